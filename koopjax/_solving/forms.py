"""Complex, matrix and pytree states, turned into real vectors for `solve` and back again."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from koopjax._checks import as_count, is_traced, refuse_complex
from koopjax._problem.arguments import result_dtype
from koopjax._problem.events import as_events, call_on_state
from koopjax._problem.jumps import Jumps
from koopjax._solving.solution import Solution


def _as_array(value: Any) -> Any:
    """An array, or nested lists and tuples of numbers as one. None for any other pytree."""
    if isinstance(value, jax.Array | np.ndarray):
        return value
    leaves = jax.tree.leaves(value, lambda node: not isinstance(node, list | tuple))
    if not all(jax.tree_util.all_leaves([leaf]) or leaf is None for leaf in leaves):
        return None
    try:
        return jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):  # Its parts have different shapes.
        return None


def is_vector(x0: Any, batch_dims: Any) -> bool:
    """Whether each state is already a real vector, or `x0` is no state of any form."""
    array = _as_array(x0)
    if array is None:  # Rows of numbers that differ in length are a mistake, and no pytree.
        return isinstance(x0, list) and all(isinstance(row, list | int | float) for row in x0)
    is_last = batch_dims is None or as_count("batch_dims", batch_dims, least=0) == array.ndim - 1
    return is_last and not jnp.iscomplexobj(array)


@dataclasses.dataclass(frozen=True)
class Form:
    """That of one state. In its vector, a complex array's real parts come before the imaginary."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]

    def __str__(self) -> str:
        return f"the shapes {self.structure.unflatten(map(list, self.shapes))}"

    def parts(self, name: str, state: Any, axes: int = 0) -> list[Any]:
        """The arrays of something that must be like a state, after some first `axes`."""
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

    def vectors(self, parts: list[Any]) -> Any:
        """`(..., m)` from the arrays of some states, whose first axes broadcast."""
        xp, columns = jnp if any(isinstance(part, jax.Array) for part in parts) else np, []
        for part, shape, is_complex in zip(parts, self.shapes, self.is_complex, strict=True):
            flat = part.reshape(*part.shape[: part.ndim - len(shape)], math.prod(shape))
            columns += [flat.real, flat.imag] if is_complex else [flat]
        batch = np.broadcast_shapes(*(column.shape[:-1] for column in columns))
        return xp.concatenate([xp.broadcast_to(c, (*batch, c.shape[-1])) for c in columns], -1)

    def states(self, vectors: Any, join: Callable[[Any, Any], Any] = jax.lax.complex) -> Any:
        """The reverse of `vectors`, as a pytree. `join` takes real parts and imaginary ones."""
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


def form_of(x0: Any, batch_dims: Any, as_pytree: bool) -> tuple[Form, Any]:
    """The form of the states in `x0`, and their vectors."""
    whole = None if as_pytree else _as_array(x0)
    given, structure = jax.tree.flatten(
        x0 if whole is None else whole, lambda node: isinstance(node, list) and _is_numbers(node)
    )
    parts = [_as_array(part) for part in given]
    if not all(jnp.issubdtype(part.dtype, jnp.number) for part in parts):
        raise TypeError(f"x0 must hold only numbers, but it is {x0!r}. Put the rest in params.")
    if batch_dims is None:
        batch_dims = 0 if whole is None else max(whole.ndim - 1, 0)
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
    typed = (jnp.finfo(a.dtype).dtype for a in jax.tree.leaves(x0) if _has_precision(a))
    return form, form.vectors(parts).astype(result_dtype(*(np.empty(0, each) for each in typed)))


def _is_numbers(node: list[Any]) -> bool:
    return all(isinstance(leaf, int | float | complex) for leaf in jax.tree.leaves(node)) and (
        _as_array(node) is not None
    )


def _has_precision(leaf: Any) -> bool:
    is_typed = hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False)
    return is_typed and jnp.issubdtype(leaf.dtype, jnp.inexact)


def on_vectors(form: Form, f: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The field and the options of `solve`, for the states' vectors."""

    def field(x: Any, *rest: Any) -> Any:
        try:
            rates = f(form.states(x), *rest)
        except (TypeError, KeyError, ValueError) as error:
            error.add_note(f"The field got one state in the form of x0, with {form}.")
            raise
        return form.vectors(form.parts("what the field returns", rates))

    def of_state(function: Any, name: str) -> Callable[..., Any]:
        return lambda x, params, t: call_on_state(function, name, form.states(x), params, t)

    def reset(function: Any) -> Callable[..., Any]:
        call = of_state(function, "reset")
        return lambda x, params, t: form.vectors(form.parts("a reset's result", call(x, params, t)))

    def jumps(given: Any) -> Any:
        if not isinstance(given, Jumps) or not len(given.times):
            return given
        return Jumps(
            given.times, form.vectors(form.parts("the changes of Jumps", given.changes, 1))
        )

    doses, observables, tol = options["jumps"], options["observables"], options["tol"]
    events = [
        dataclasses.replace(
            each,
            function=of_state(each.function, "an event"),
            reset=each.reset and reset(each.reset),
        )
        for each in as_events(options["event"])
    ]
    return field if callable(f) else f, options | {
        "event": events,
        "jumps": (lambda params: jumps(doses(params))) if callable(doses) else jumps(doses),
        "observables": None if observables is None else of_state(observables, "observables"),
        "tol": _tolerances(form, tol) if observables is None and _is_shaped(tol) else tol,
    }


def _is_shaped(tol: Any) -> bool:
    return tol is not None and getattr(_as_array(tol), "ndim", 1) > 0


def _tolerances(form: Form, tol: Any) -> Any:
    """`(m,)`. One number may stand for a whole array, and holds for both parts of a complex one."""
    refuse_complex("tol", tol)
    try:
        given = map(_as_array, form.structure.flatten_up_to(tol))
        xp = jnp if is_traced(tol) else np
        parts = [xp.broadcast_to(*pair) for pair in zip(given, form.shapes, strict=True)]
    except (TypeError, ValueError):
        shapes = form.structure.unflatten(map(list, form.shapes))
        raise ValueError(
            f"tol must be one number, or have the shapes {shapes} of one state, but got {tol}."
        ) from None
    pairs = zip(parts, form.is_complex, strict=True)
    return form.vectors([part * (1 + 1j) if is_complex else part for part, is_complex in pairs])


def in_form(form: Form, found: Solution, is_observed: bool) -> Solution:
    """A solution for vectors, with its states in their own form."""
    fields = {} if found.event_state is None else {"event_state": form.states(found.event_state)}
    if not is_observed:
        fields |= {"ys": form.states(found.ys), "tol": form.states(found.tol, jnp.maximum)}
        if found.error.ndim:
            fields["error"] = form.states(found.error, jnp.maximum)
    return dataclasses.replace(found, **fields)
