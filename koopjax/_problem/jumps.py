"""`Jumps`: sudden changes of the state at known times."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from koopjax._checks import as_real, is_traced
from koopjax._types import AnyArray, ArrayLike, Params, PyTree


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Jumps:
    """Changes that are added to the state at known times, such as doses or impulsive burns.

    An output at the time of a jump is the state after it, and the initial state is the state
    before a jump at `t0`. Going backward in time, a jump is taken away again.

    Args:
        times: `(J,)` for `J` jumps, in any order. Jumps at one time add up.
        changes: `(J, m)`, a row for each time. For a complex, matrix or pytree state they have its
            form, with a first axis of times.

    Example:
        >>> doses = Jumps([0.0, 12.0], [[100.0, 0.0], [50.0, 0.0]])
        >>> doses.changes.shape
        (2, 2)
    """

    times: AnyArray
    changes: PyTree

    def __init__(self, times: ArrayLike, changes: PyTree) -> None:
        times, is_array = _checked_copy("the times of Jumps", times), _is_array(changes)
        changes = jax.tree.map(_checked_changes, changes, is_leaf=_is_array)
        if is_array and times.shape == changes.shape == (0,):
            changes = changes.reshape(0, 0)
        shapes = [part.shape for part in jax.tree.leaves(changes)]
        is_flat = is_array and changes.ndim < 2
        if times.ndim != 1 or is_flat or any(shape[:1] != times.shape for shape in shapes):
            raise ValueError(
                "Jumps needs times of shape (J,) and changes of shape (J, m), a row for each time "
                f"and a column for each component, but got {times.shape} and "
                f"{shapes[0] if is_array else shapes}."
            )
        vars(self).update(times=times, changes=changes)  # A frozen class forbids assignment.

    def tree_flatten(self) -> tuple[tuple[AnyArray, PyTree], None]:
        """Return the children of this pytree, which has no static part."""
        return (self.times, self.changes), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[AnyArray, PyTree]) -> "Jumps":
        """Rebuild the pytree from its children, without checking them."""
        jumps = object.__new__(cls)  # JAX also rebuilds pytrees around placeholders.
        vars(jumps).update(times=leaves[0], changes=leaves[1])
        return jumps


JumpsOption: TypeAlias = Jumps | Callable[[Params], Jumps] | None
"""What a user may pass as `jumps`: the jumps, or a function that makes them from the parameters."""


def _is_array(value: PyTree) -> bool:
    """Return whether a value is an array or nested lists of numbers, and not some other pytree.

    Ordinary tuples count as lists, but named tuples do not.
    """
    if isinstance(value, list | tuple):
        return not hasattr(value, "_fields") and all(map(_is_array, value))
    return value is None or jax.tree_util.all_leaves([value])


def _checked_changes(value: ArrayLike) -> AnyArray:
    """Return a checked copy of one array of changes, which may be complex."""
    name = "the changes of Jumps"
    if not any(map(jnp.iscomplexobj, jax.tree.leaves(value))):
        return _checked_copy(name, value)
    value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    return _checked_copy(name, value.real) + 1j * _checked_copy(name, value.imag)


def _checked_copy(name: str, value: ArrayLike) -> AnyArray:
    """Return a float64 copy of real, finite numbers. Traced ones cannot be checked or copied."""
    array = as_real(name, value)
    if is_traced(array):
        return array
    if not np.isfinite(np.asarray(array)).all():
        raise ValueError(f"{name} must be finite, but got {array}.")
    return np.array(value, float)


def as_jumps(jumps: object, m: int) -> Jumps:
    """Check and return the user's `jumps`, for states of `m` components. None means no jumps."""
    if jumps is not None and not isinstance(jumps, Jumps):
        raise TypeError(
            f"jumps must be a koopjax.Jumps(times, changes), or a function of params that returns "
            f"one, but got {type(jumps).__name__}."
        )
    if jumps is None or not len(jumps.times):
        return Jumps.tree_unflatten(None, (np.empty(0), np.empty((0, m))))
    if getattr(jumps.changes, "ndim", 0) != 2 or jnp.iscomplexobj(jumps.changes):
        raise ValueError(
            f"the state is a real vector, so Jumps needs real changes of shape (J, {m})."
        )
    if jumps.changes.shape[1] != m:
        raise ValueError(
            f"the changes of Jumps have {jumps.changes.shape[1]} columns, but the state has {m} "
            "components. Give a column for each, with zeros where nothing jumps."
        )
    return jumps
