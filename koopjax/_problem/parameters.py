"""A pytree of parameters as one vector: its entries' names, and ranges given for them.

The *vector* is all the numeric leaves, flattened and joined in order, and an *entry* is one number
in it. *Flags* are arrays of booleans: they are not in the vector, but may change without compiling.
Any other leaf, such as a string or a function, is passed on as it is.
"""

import difflib
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath

from koopjax._checks import as_inexact, is_traced, refuse_complex, working_dtype
from koopjax._problem.signal import Signal
from koopjax._types import AnyArray, ArrayLike, Params, PyTree, Shape

_Vector = TypeVar("_Vector", Array, np.ndarray)


def is_numeric(leaf: Any) -> bool:
    """Return whether a leaf is a number or an array of them, and not a flag, name or function."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def is_python_int(leaf: Any) -> bool:
    """Return whether a leaf is an `int`, or what a JAX transformation has made of one."""
    if isinstance(leaf, jax.Array):
        return leaf.weak_type and not leaf.ndim and jnp.issubdtype(leaf.dtype, jnp.integer)
    return isinstance(leaf, int) and not isinstance(leaf, bool)


def holds_integers(values: ArrayLike) -> bool:
    """Return whether a number, an array or a nested list has only integers."""
    leaves: list[Any] = jax.tree.leaves(values) if isinstance(values, list | tuple) else [values]
    arrays = (leaf if is_traced(leaf) else np.asarray(leaf) for leaf in leaves)
    return all(np.dtype(array.dtype).kind in "iu" for array in arrays)


def _is_flags(leaf: Any) -> bool:
    """Return whether a leaf is an array of booleans."""
    return isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype == bool


def is_known_signal(node: PyTree) -> bool:
    """Return whether a node of a pytree is a `Signal` that is not traced.

    Among the parameters, such a signal counts as one leaf that is not numeric, so that a fit leaves
    its samples alone.
    """
    return isinstance(node, Signal) and not is_traced(node)


def _is_same(leaf: Any, other: Any) -> bool:
    """Return whether two leaves that are neither numbers nor flags are known to be equal."""
    return leaf is other or (not is_traced(leaf, other) and bool(np.all(leaf == other)))


class Layout:
    """Where each number of a pytree of parameters sits in the flat vector.

    Args:
        params: The parameters. NumPy arrays among them are copied.
        varying: The user's `varying`. Its values say which of the parameters it names are integers.

    Attributes:
        shapes: The shape of each numeric leaf.
    """

    def __init__(self, params: Params, varying: object = None) -> None:
        self._structure: Any
        paths, self._structure = jax.tree.flatten_with_path(params, is_known_signal)
        self._leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for _, leaf in paths]
        # `_numeric` and `_flags` hold positions among all the leaves.
        self._numeric = [i for i, leaf in enumerate(self._leaves) if is_numeric(leaf)]
        self.shapes = [np.shape(self._leaves[i]) for i in self._numeric]
        self._flags = [i for i, leaf in enumerate(self._leaves) if _is_flags(leaf)]
        self._paths = [paths[i][0] for i in self._numeric]
        self._varying = varying if isinstance(varying, Mapping) else {}

    @functools.cached_property
    def names(self) -> list[str]:
        """A name for each entry of the vector, such as `rates.k[0]`."""
        stems = map(_path_name, self._paths)
        return [
            stem + (str(list(index)) if index else "")
            for stem, shape in zip(stems, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def integers(self, per_state: Sequence[int]) -> dict[int, Any]:
        """Return the leaves that hold integers but travel as floats, by position among all leaves.

        Each position maps to the leaf's value, or to None if the leaf differs between states.
        `per_state` lists the entries of the vector that differ between states.
        """
        integer_names = [name for name, values in self._varying.items() if holds_integers(values)]
        python_ints = {i: self._leaves[i] for i in self._numeric if is_python_int(self._leaves[i])}
        if not per_state:
            return python_ints
        # For each entry of the vector, this is the position of its leaf.
        leaf_of = np.repeat(self._numeric, list(map(math.prod, self.shapes)))
        varying_ints = {
            int(leaf_of[e]) for name in integer_names for e in self.named(name, "varying")
        }
        varying_leaves = set(leaf_of[list(per_state)].tolist())
        return {
            i: value for i, value in python_ints.items() if i not in varying_leaves
        } | dict.fromkeys(varying_ints)

    def arrays(self) -> tuple[Array, ...]:
        """Return the numeric leaves and then the flags: all that may change without compiling.

        Floats take the working dtype, and a Python integer becomes a float: see `integers.py`. The
        arrays stay on the host unless they are traced.
        """

        def convert(leaf: Any) -> Any:
            if is_python_int(leaf):
                leaf = leaf.astype(float) if isinstance(leaf, jax.Array) else float(leaf)
            array = leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)
            floating = jnp.issubdtype(array.dtype, jnp.floating)
            dtype = working_dtype() if floating else jax.dtypes.canonicalize_dtype(array.dtype)
            return array.astype(dtype)

        return tuple(convert(self._leaves[i]) for i in self._numeric + self._flags)

    def arrays_of(self, params: Params) -> tuple[Array, ...]:
        """Return `arrays` for new values of the same parameters, in the dtypes of the old ones."""
        other, planned = Layout(params), self.arrays()
        if other._form() == self._form():
            pairs = enumerate(zip(self._leaves, other._leaves, strict=True))
            if all(i in self._numeric + self._flags or _is_same(*pair) for i, pair in pairs):
                return tuple(map(_cast, other.arrays(), planned, [*self._paths, *self._flags]))
        raise ValueError(
            "params must have the structure, the shapes and the non-numeric entries of the ones "
            f"that were planned for: {self.rebuilt(self.numbers)!r}."
        )

    def _form(self) -> tuple[object, ...]:
        """Return the structure and the shapes, which new values of the parameters must share."""
        return self._structure, self._numeric, self._flags, [a.shape for a in self.arrays()]

    def overridden(
        self, arrays: Sequence[AnyArray], entries: Sequence[int], values: Array
    ) -> Params:
        """Return the parameters that have these `arrays`, but `values` at some `entries`."""
        leaves, first = list(arrays), 0
        for i, shape in enumerate(self.shapes):
            size = math.prod(shape)
            # This maps positions in the flattened leaf to positions in `values`.
            replaced = {e - first: j for j, e in enumerate(entries) if first <= e < first + size}
            if len(replaced) == size > 0:
                leaves[i] = jnp.stack([values[replaced[e]] for e in range(size)]).reshape(shape)
            elif replaced:
                new_values = values[np.array(list(replaced.values()))]
                flat = jnp.ravel(leaves[i])
                flat = flat if jnp.iscomplexobj(flat) else flat.astype(values.dtype)
                flat = flat.at[np.array(list(replaced))].set(new_values.astype(flat.dtype))
                leaves[i] = flat.reshape(shape)
            first += size
        return self.rebuilt(leaves)

    def flatten(self, params: PyTree) -> np.ndarray:
        """Return the vector of `params`, or of a prefix of that pytree whose leaves broadcast."""
        template = self._structure.unflatten([0] * len(self._leaves))
        if isinstance(params, list | tuple) and not isinstance(template, list | tuple):
            params = np.asarray(params)
        # Copy each leaf of the prefix to all the leaves below it in the full pytree.
        spread = jax.tree.map(
            lambda v, sub: jax.tree.map(lambda _: v, sub), params, template, is_leaf=is_known_signal
        )
        leaves = self._structure.flatten_up_to(spread)
        parts = [
            np.broadcast_to(as_inexact(leaves[i]), shape).ravel()
            for i, shape in zip(self._numeric, self.shapes, strict=True)
        ]
        return np.concatenate([np.empty(0), *parts])

    @property
    def numbers(self) -> list[Any]:
        """The numeric leaves, as the user gave them."""
        return [self._leaves[i] for i in self._numeric]

    def split(self, vector: _Vector) -> list[_Vector]:
        """Cut a flat vector into the numeric leaves."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        return [vector[ends[i] : ends[i + 1]].reshape(s) for i, s in enumerate(self.shapes)]

    def rebuilt(self, numbers: Sequence[ArrayLike]) -> Params:
        """Return the parameters with `numbers` in place of their numeric leaves.

        If there are more `numbers` than numeric leaves, the rest replace the flags.
        """
        leaves = list(self._leaves)
        for i, number in zip(self._numeric + self._flags, numbers, strict=False):
            leaves[i] = number
        return self._structure.unflatten(leaves)

    def with_values(self, vector: np.ndarray) -> Params:
        """Return the parameters with the numbers of `vector`. Unchanged leaves keep their types."""
        parts = (part if part.imag.any() else part.real for part in self.split(vector))
        pairs = zip(self.numbers, parts, strict=True)
        return self.rebuilt([old if np.array_equal(old, new) else new for old, new in pairs])

    def named(self, name: str, option: str) -> np.ndarray:
        """Return the positions in the vector of the entry, array or subtree called `name`.

        `option` is the user's argument in which the name stands, for the error message.
        """
        prefixes = (name + "[", name + ".")
        positions = [
            i for i, entry in enumerate(self.names) if entry == name or entry.startswith(prefixes)
        ]
        if not positions:
            near = difflib.get_close_matches(name, self.names, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"They are {self.names[:12]}."
            raise ValueError(f"{option} names {name!r}, which is not a parameter. {hint}")
        return np.array(positions)

    def shape_of(self, name: str) -> Shape:
        """Return the shape of what is called `name`. A subtree or part of an array is a vector."""
        shapes = dict(zip(map(_path_name, self._paths), self.shapes, strict=True))
        return shapes.get(name, () if name in self.names else (len(self.named(name, "")),))

    def ranges(self, given: PyTree, option: str) -> np.ndarray:
        """Return the lower and upper ends `(2, entries)` of a user's ranges. Missing ends are NaN.

        Args:
            given: A dict from names to pairs, or one pair of numbers or of pytrees like the
                parameters. None stands for a missing end.
            option: The name of the user's argument, for error messages.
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


def _cast(array: Array, planned: Array, path: Any) -> Array:
    """Return `array` in the dtype of the `planned` one, and refuse to lose part of a value.

    `path` is the leaf's place in the pytree, which names it in the error.
    """
    kinds = np.dtype(array.dtype).kind + np.dtype(planned.dtype).kind
    # These are the casts from float to integer, and from complex to real.
    narrows = kinds in ("fi", "fu", "ci", "cu", "cf")
    if narrows and (is_traced(array) or (array.real.astype(planned.dtype) != array).any()):
        raise TypeError(
            f"{_path_name(path)} was planned as an array of {planned.dtype}, which cannot hold "
            f"these values of {array.dtype}. Plan with {array.dtype}, or pass {planned.dtype}."
        )
    return (array.real if narrows else array).astype(planned.dtype)


def _none_as_nan(tree: PyTree) -> PyTree:
    """Return the pytree with NaN in place of each None."""
    return jax.tree.map(lambda v: np.nan if v is None else v, tree, is_leaf=lambda v: v is None)


def _path_name(path: KeyPath) -> str:
    """Return the name of a leaf, such as `a.b[0]` for `params["a"]["b"][0]`."""
    name = ""
    for key in path:
        if isinstance(key, jax.tree_util.SequenceKey):
            name = f"{name or 'params'}[{key.idx}]"
        else:
            part = jax.tree_util.keystr((key,), simple=True)
            name = f"{name}.{part}" if name else part
    return name or "params"
