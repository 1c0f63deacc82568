"""Complex, matrix and pytree states, turned into real vectors for `solve` and back again.

Everything below `solve` takes a state to be a real vector. The *form* of a state is its pytree
structure, with the shape of each array and whether it is complex. `form_of` flattens the user's
states, `on_vectors` wraps their functions to match, and `in_form` restores the form in the result.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from koopjax._checks import as_count, is_traced, refuse_complex
from koopjax._problem.arguments import result_dtype
from koopjax._problem.events import as_events, call_on_state
from koopjax._problem.jumps import Jumps
from koopjax._solving.solution import Solution
from koopjax._types import AnyArray, Field, PyTree, Shape, StateVector


def _as_array(value: PyTree) -> Any:
    """Return an array as it is, nested lists and tuples of numbers as one array, and else None."""
    if isinstance(value, jax.Array | np.ndarray):
        return value
    leaves = jax.tree.leaves(value, lambda node: not isinstance(node, list | tuple))
    if not all(jax.tree_util.all_leaves([leaf]) or leaf is None for leaf in leaves):
        return None
    try:
        return jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):  # Its parts have different shapes.
        return None


def is_vector(x0: PyTree, batch_dims: int | None) -> bool:
    """Return whether `x0` is to be read as real vectors, with no change of form.

    That includes ragged lists of numbers, so that they get the error for a malformed array.
    """
    array = _as_array(x0)
    if array is None:  # Rows of numbers that differ in length are a mistake, and no pytree.
        return isinstance(x0, list) and all(isinstance(row, list | int | float) for row in x0)
    is_one_axis = (
        batch_dims is None or as_count("batch_dims", batch_dims, least=0) == array.ndim - 1
    )
    return is_one_axis and not jnp.iscomplexobj(array)


@dataclasses.dataclass(frozen=True)
class Form:
    """The form of one state.

    In the state's vector the arrays follow each other, and a complex array's real parts come before
    its imaginary ones. `shapes` and `is_complex` have an entry for each array.
    """

    structure: PyTreeDef
    shapes: tuple[Shape, ...]
    is_complex: tuple[bool, ...]

    def __str__(self) -> str:
        return f"the shapes {self.structure.unflatten(map(list, self.shapes))}"

    def parts(self, name: str, state: PyTree, axes: int = 0) -> list[AnyArray]:
        """Return the arrays of `state`, or raise a `ValueError` if it does not have this form.

        Each array may have this many further `axes` in front. `name` says what `state` is, for the
        message.
        """
        try:
            parts = [_as_array(part) for part in self.structure.flatten_up_to(state)]
        except (TypeError, ValueError):
            parts = [None]
        fits = all(part is not None and part.dtype != object for part in parts)
        if not fits or tuple(part.shape[axes:] for part in parts) != self.shapes:
            raise ValueError(
                f"{name} must be like one state{', after a first axis' * axes}. That has "
                f"{self}, but this has {jax.tree.map(lambda a: list(np.shape(a)), state)}."
            )
        pairs = zip(parts, self.is_complex, strict=True)
        if any(jnp.iscomplexobj(part) and not allowed for part, allowed in pairs):
            raise ValueError(f"{name} is complex where the state is real. Make x0 complex there.")
        return parts

    def vectors(self, parts: list[AnyArray]) -> AnyArray:
        """Join the arrays of some states, whose first axes broadcast, into vectors `(..., m)`."""
        xp, columns = jnp if any(isinstance(part, jax.Array) for part in parts) else np, []
        for part, shape, is_complex in zip(parts, self.shapes, self.is_complex, strict=True):
            flat = part.reshape(*part.shape[: part.ndim - len(shape)], math.prod(shape))
            columns += [flat.real, flat.imag] if is_complex else [flat]
        batch = np.broadcast_shapes(*(column.shape[:-1] for column in columns))
        return xp.concatenate([xp.broadcast_to(c, (*batch, c.shape[-1])) for c in columns], -1)

    def states(
        self, vectors: AnyArray, join: Callable[[AnyArray, AnyArray], Array] = jax.lax.complex
    ) -> PyTree:
        """Turn `vectors` `(..., m)` back into states of this form.

        `join` combines the real parts and the imaginary parts of each complex array.
        """
        parts, first = [], 0
        for shape, is_complex in zip(self.shapes, self.is_complex, strict=True):
            size, halves = math.prod(shape), []
            for _ in range(1 + is_complex):
                halves.append(
                    vectors[..., first : first + size].reshape(vectors.shape[:-1] + shape)
                )
                first += size
            parts.append(join(*halves) if is_complex else halves[0])
        return self.structure.unflatten(parts)


def form_of(x0: PyTree, batch_dims: int | None, as_pytree: bool) -> tuple[Form, AnyArray]:
    """Return the form of the states in `x0`, and their vectors `(..., m)`.

    `batch_dims` is the argument of `solve`. With `as_pytree`, `x0` is never read as one array, even
    if it is a tuple of numbers.
    """
    as_one_array = None if as_pytree else _as_array(x0)
    leaves, structure = jax.tree.flatten(
        x0 if as_one_array is None else as_one_array,
        lambda node: isinstance(node, list) and _is_numbers(node),
    )
    parts = [_as_array(part) for part in leaves]
    if not all(jnp.issubdtype(part.dtype, jnp.number) for part in parts):
        raise TypeError(f"x0 must hold only numbers, but it is {x0!r}. Put the rest in params.")
    if batch_dims is None:
        batch_dims = 0 if as_one_array is None else max(as_one_array.ndim - 1, 0)
    axes, shapes = as_count("batch_dims", batch_dims, least=0), [part.shape for part in parts]
    try:
        if any(len(shape) < axes for shape in shapes):
            raise ValueError
        np.broadcast_shapes(*(shape[:axes] for shape in shapes))
    except ValueError:
        raise ValueError(
            f"batch_dims={axes} needs every array of x0 to begin with the same {axes} axes, but "
            f"their shapes are {shapes}."
        ) from None
    form = Form(structure, tuple(s[axes:] for s in shapes), tuple(map(jnp.iscomplexobj, parts)))
    if not any(map(math.prod, form.shapes)):
        raise ValueError(f"x0 must hold at least one number, but it is {x0!r}.")
    # Python's numbers take the precision of the arrays beside them.
    precisions = (jnp.finfo(a.dtype).dtype for a in jax.tree.leaves(x0) if _has_precision(a))
    return form, form.vectors(parts).astype(
        result_dtype(*(np.empty(0, dtype) for dtype in precisions))
    )


def _is_numbers(node: list[Any]) -> bool:
    """Return whether a list holds only Python's numbers, in the shape of an array."""
    return all(isinstance(leaf, int | float | complex) for leaf in jax.tree.leaves(node)) and (
        _as_array(node) is not None
    )


def _has_precision(leaf: Any) -> bool:
    """Return whether a leaf is a real or complex float with a dtype that is not weak."""
    is_typed = hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False)
    return is_typed and jnp.issubdtype(leaf.dtype, jnp.inexact)


def on_vectors(form: Form, f: Field, options: dict[str, Any]) -> tuple[Field, dict[str, Any]]:
    """Return the field and the keyword `options` of `solve`, changed to work on vectors.

    The user's functions still get states of their own `form`. What they return is checked against
    it.
    """

    def field(x: StateVector, *arguments: PyTree) -> AnyArray:
        """Call the user's field on the state that the vector `x` holds, and return a vector."""
        try:
            rates = f(form.states(x), *arguments)
        except (TypeError, KeyError, ValueError) as error:
            error.add_note(f"The field got one state in the form of x0, with {form}.")
            raise
        return form.vectors(form.parts("what the field returns", rates))

    def of_state(function: Callable[..., PyTree], name: str) -> Callable[..., PyTree]:
        """Wrap a user's function of one state so that it takes `(vector, params, t)`."""
        return lambda x, params, t: call_on_state(function, name, form.states(x), params, t)

    def reset(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Wrap an event's reset so that it takes a vector, and returns one."""
        call = of_state(function, "reset")
        return lambda x, params, t: form.vectors(form.parts("a reset's result", call(x, params, t)))

    def jumps(given_jumps: object) -> object:
        """Turn the changes of a `Jumps` into vectors. Anything else is left for a later check."""
        if not isinstance(given_jumps, Jumps) or not len(given_jumps.times):
            return given_jumps
        return Jumps(
            given_jumps.times,
            form.vectors(form.parts("the changes of Jumps", given_jumps.changes, 1)),
        )

    doses, observables, tol = options["jumps"], options["observables"], options["tol"]
    events = [
        dataclasses.replace(
            event,
            function=of_state(event.function, "an event"),
            reset=event.reset and reset(event.reset),
        )
        for event in as_events(options["event"])
    ]
    return field if callable(f) else f, options | {
        "event": events,
        "jumps": (lambda params: jumps(doses(params))) if callable(doses) else jumps(doses),
        "observables": None if observables is None else of_state(observables, "observables"),
        "tol": _tolerances(form, tol) if observables is None and _is_shaped(tol) else tol,
    }


def _is_shaped(tol: PyTree) -> bool:
    """Return whether `tol` is an array or a pytree, and not one number or None."""
    return tol is not None and getattr(_as_array(tol), "ndim", 1) > 0


def _tolerances(form: Form, tol: PyTree) -> AnyArray:
    """Return the tolerances `(m,)` on a state's vector, from a `tol` in the state's form.

    One number may stand for a whole array, and holds for both parts of a complex one.
    """
    refuse_complex("tol", tol)
    try:
        leaves = map(_as_array, form.structure.flatten_up_to(tol))
        xp = jnp if is_traced(tol) else np
        parts = [xp.broadcast_to(*pair) for pair in zip(leaves, form.shapes, strict=True)]
    except (TypeError, ValueError):
        shapes = form.structure.unflatten(map(list, form.shapes))
        raise ValueError(
            f"tol must be one number, or have the shapes {shapes} of one state, but got {tol}."
        ) from None
    pairs = zip(parts, form.is_complex, strict=True)
    return form.vectors([part * (1 + 1j) if is_complex else part for part, is_complex in pairs])


def in_form(form: Form, solution: Solution, is_observed: bool) -> Solution:
    """Return a `solution` for vectors with its states, tolerances and errors in the states' form.

    If it `is_observed`, only the state at an event changes, since the outputs are observables. A
    complex number gets the larger tolerance of its real and imaginary parts, and likewise the
    larger error.
    """
    fields = (
        {} if solution.event_state is None else {"event_state": form.states(solution.event_state)}
    )
    if not is_observed:
        fields |= {"ys": form.states(solution.ys), "tol": form.states(solution.tol, jnp.maximum)}
        if solution.error.ndim:
            fields["error"] = form.states(solution.error, jnp.maximum)
    return dataclasses.replace(solution, **fields)
