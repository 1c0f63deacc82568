"""A pytree of parameters as one vector: its entries' names, and ranges given for them."""

import difflib
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from koopjax._checks import as_inexact, is_traced, refuse_complex, working_dtype
from koopjax._problem.signal import Signal


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is a number or an array of numbers, and not a flag, a name or a function."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def is_python_int(leaf: Any) -> bool:
    """Whether a leaf is an `int`, or what a JAX transformation has made of one."""
    if isinstance(leaf, jax.Array):
        return leaf.weak_type and not leaf.ndim and jnp.issubdtype(leaf.dtype, jnp.integer)
    return isinstance(leaf, int) and not isinstance(leaf, bool)


def holds_integers(values: Any) -> bool:
    """Whether a number, an array or a nested list has only integers."""
    leaves = jax.tree.leaves(values) if isinstance(values, list | tuple) else [values]
    arrays = (leaf if is_traced(leaf) else np.asarray(leaf) for leaf in leaves)
    return all(np.dtype(array.dtype).kind in "iu" for array in arrays)


def _is_flags(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype == bool


def is_known_signal(node: Any) -> bool:
    """A signal among the parameters rides along whole, so that a fit leaves its samples alone."""
    return isinstance(node, Signal) and not is_traced(node)


def _is_same(leaf: Any, other: Any) -> bool:
    """Whether two leaves that are neither numbers nor flags are known to be equal."""
    return leaf is other or (not is_traced(leaf, other) and bool(np.all(leaf == other)))


class Layout:
    """Where each number of a pytree sits in the flat vector. Other leaves ride along unchanged.

    The values in `varying` say which of the parameters that it names are integers.
    """

    def __init__(self, params: Any, varying: Any = None) -> None:
        self._structure: Any
        paths, self._structure = jax.tree.flatten_with_path(params, is_known_signal)
        self._leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for _, leaf in paths]
        self._numeric = [i for i, leaf in enumerate(self._leaves) if is_numeric(leaf)]
        self.shapes = [np.shape(self._leaves[i]) for i in self._numeric]
        self._flags = [i for i, leaf in enumerate(self._leaves) if _is_flags(leaf)]
        self._paths = [paths[i][0] for i in self._numeric]
        self._varying = varying if isinstance(varying, Mapping) else {}

    @functools.cached_property
    def names(self) -> list[str]:
        """A name for each entry of the vector."""
        stems = map(_path_name, self._paths)
        return [
            stem + (str(list(at)) if at else "")
            for stem, shape in zip(stems, self.shapes, strict=True)
            for at in np.ndindex(shape)
        ]

    def integers(self, per_state: Sequence[int]) -> dict[int, Any]:
        """The leaves that hold integers but travel as floats, by their position among all leaves.

        Each has its value, or None if it varies. The entries at `per_state` differ between states.
        """
        given = [name for name, values in self._varying.items() if holds_integers(values)]
        found = {i: self._leaves[i] for i in self._numeric if is_python_int(self._leaves[i])}
        if not per_state:
            return found
        leaf_of = np.repeat(self._numeric, list(map(math.prod, self.shapes)))
        whole = {int(leaf_of[e]) for name in given for e in self.named(name, "varying")}
        varies = set(leaf_of[list(per_state)].tolist())
        return {i: value for i, value in found.items() if i not in varies} | dict.fromkeys(whole)

    def arrays(self) -> tuple[Any, ...]:
        """The numeric leaves, then any arrays of flags: all that may change without compiling.

        A Python integer becomes a float: see `integers.py`.
        """

        def convert(leaf: Any) -> Any:
            if is_python_int(leaf):
                leaf = leaf.astype(float) if isinstance(leaf, jax.Array) else float(leaf)
            array = leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)
            floating = jnp.issubdtype(array.dtype, jnp.floating)
            dtype = working_dtype() if floating else jax.dtypes.canonicalize_dtype(array.dtype)
            return array.astype(dtype)

        return tuple(convert(self._leaves[i]) for i in self._numeric + self._flags)

    def arrays_of(self, params: Any) -> tuple[Any, ...]:
        """`arrays` for other values of the same parameters."""
        other, kept = Layout(params), self.arrays()
        if other._form() == self._form():
            pairs = enumerate(zip(self._leaves, other._leaves, strict=True))
            if all(i in self._numeric + self._flags or _is_same(*pair) for i, pair in pairs):
                return tuple(map(_cast, other.arrays(), kept, [*self._paths, *self._flags]))
        raise ValueError(
            "params must have the structure, the shapes and the non-numeric entries of the ones "
            f"that were planned for: {self.rebuilt(self.numbers)!r}."
        )

    def _form(self) -> tuple[Any, ...]:
        return self._structure, self._numeric, self._flags, [a.shape for a in self.arrays()]

    def overridden(self, arrays: Sequence[Any], entries: Sequence[int], values: Any) -> Any:
        """A pytree of these `arrays`, but with `values` at some entries of the vector."""
        leaves, first = list(arrays), 0
        for i, shape in enumerate(self.shapes):
            size = math.prod(shape)
            mine = {e - first: j for j, e in enumerate(entries) if first <= e < first + size}
            if len(mine) == size > 0:
                leaves[i] = jnp.stack([values[mine[e]] for e in range(size)]).reshape(shape)
            elif mine:
                given = values[np.array(list(mine.values()))]
                flat = jnp.ravel(leaves[i])
                flat = flat if jnp.iscomplexobj(flat) else flat.astype(values.dtype)
                flat = flat.at[np.array(list(mine))].set(given.astype(flat.dtype))
                leaves[i] = flat.reshape(shape)
            first += size
        return self.rebuilt(leaves)

    def flatten(self, params: Any) -> np.ndarray:
        """The numbers in `params`, or in a prefix of it whose leaves broadcast."""
        outer = self._structure.unflatten([0] * len(self._leaves))
        if isinstance(params, list | tuple) and not isinstance(outer, list | tuple):
            params = np.asarray(params)
        spread = jax.tree.map(
            lambda v, sub: jax.tree.map(lambda _: v, sub), params, outer, is_leaf=is_known_signal
        )
        leaves = self._structure.flatten_up_to(spread)
        parts = [
            np.broadcast_to(as_inexact(leaves[i]), shape).ravel()
            for i, shape in zip(self._numeric, self.shapes, strict=True)
        ]
        return np.concatenate([np.empty(0), *parts])

    @property
    def numbers(self) -> list[Any]:
        """The numeric leaves."""
        return [self._leaves[i] for i in self._numeric]

    def split(self, vector: Any) -> list[Any]:
        """A flat vector as numeric leaves."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        return [vector[ends[i] : ends[i + 1]].reshape(s) for i, s in enumerate(self.shapes)]

    def rebuilt(self, numbers: list[Any]) -> Any:
        """A pytree like the original, with other numeric leaves, and perhaps other flags."""
        leaves = list(self._leaves)
        for i, number in zip(self._numeric + self._flags, numbers, strict=False):
            leaves[i] = number
        return self._structure.unflatten(leaves)

    def with_values(self, vector: np.ndarray) -> Any:
        """A pytree like the original, with the numbers of `vector`. Unchanged leaves are kept."""
        parts = (part if part.imag.any() else part.real for part in self.split(vector))
        pairs = zip(self.numbers, parts, strict=True)
        return self.rebuilt([old if np.array_equal(old, new) else new for old, new in pairs])

    def named(self, name: str, option: str) -> np.ndarray:
        """The positions of the entry, array or subtree called `name`."""
        prefixes = (name + "[", name + ".")
        found = [
            i
            for i, per_state in enumerate(self.names)
            if per_state == name or per_state.startswith(prefixes)
        ]
        if not found:
            near = difflib.get_close_matches(name, self.names, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"They are {self.names[:12]}."
            raise ValueError(f"{option} names {name!r}, which is not a parameter. {hint}")
        return np.array(found)

    def shape_of(self, name: str) -> tuple[int, ...]:
        """The shape of what is called `name`. A subtree, or a part of an array, is a vector."""
        shapes = dict(zip(map(_path_name, self._paths), self.shapes, strict=True))
        return shapes.get(name, () if name in self.names else (len(self.named(name, "")),))

    def ranges(self, given: Any, option: str) -> np.ndarray:
        """`(2, p)` lower and upper ends, NaN where `given` has none.

        `given` maps names to pairs, or is a pair of pytrees like the parameters (or of numbers).
        """
        ends = np.full((2, len(self.names)), np.nan)
        pairs = given.items() if isinstance(given, Mapping) else [(None, given)]
        for name, pair in pairs:
            at = slice(None) if name is None else self.named(name, option)
            refuse_complex(option, pair)
            try:
                for row, end in zip(ends, () if pair is None else pair, strict=pair is not None):
                    if name is None:
                        row[:] = self.flatten(_none_as_nan(end))
                    else:
                        row[at] = np.asarray(_none_as_nan(end), float).ravel()
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"{option} must be a pair (lower, upper) of numbers or of pytrees shaped like "
                    f"params, or a dict from names to such pairs, but got {given!r}."
                ) from error
        if (inverted := ends[0] > ends[1]).any():
            at = inverted.argmax()
            raise ValueError(
                f"{option} for {self.names[at]} has its lower end {ends[0, at]:g} above its upper "
                f"end {ends[1, at]:g}. Swap them."
            )
        return ends


def _cast(array: Any, planned: Any, path: Any) -> Any:
    """`array` in the type of the `planned` one, if that holds it."""
    kinds = np.dtype(array.dtype).kind + np.dtype(planned.dtype).kind
    narrows = kinds in ("fi", "fu", "ci", "cu", "cf")
    if narrows and (is_traced(array) or (array.real.astype(planned.dtype) != array).any()):
        raise TypeError(
            f"{_path_name(path)} was planned as an array of {planned.dtype}, which cannot hold "
            f"these values of {array.dtype}. Plan with {array.dtype}, or pass {planned.dtype}."
        )
    return (array.real if narrows else array).astype(planned.dtype)


def _none_as_nan(tree: Any) -> Any:
    return jax.tree.map(lambda v: np.nan if v is None else v, tree, is_leaf=lambda v: v is None)


def _path_name(path: tuple[Any, ...]) -> str:
    """`a.b[0]` for `params["a"]["b"][0]`."""
    name = ""
    for key in path:
        if isinstance(key, jax.tree_util.SequenceKey):
            name = f"{name or 'params'}[{key.idx}]"
        else:
            part = jax.tree_util.keystr((key,), simple=True)
            name = f"{name}.{part}" if name else part
    return name or "params"
