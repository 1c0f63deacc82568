"""Checks on what users pass in, and on whether JAX is tracing.

Shapes are always checked, and values only where they are known. An argument called `name` is what
the user knows the value as, for the error message.
"""

import operator
from decimal import Decimal
from typing import Any, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import DTypeLike

from koopjax._jax_internals import is_outside_transformations
from koopjax._types import ArrayLike, PyTree


def is_traced(*trees: PyTree) -> bool:
    """Return whether any value in `trees` belongs to a transformation, and so may be unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Return whether operations are being recorded, as under `jit`, even those on known values."""
    if is_outside_transformations():  # This is the usual case, and far quicker to test.
        return False
    # Apply the cheapest operation there is to a known value, and see whether it is recorded.
    return is_traced(checkpoint_name(np.float32(0), ""))


def is_transformed(*trees: PyTree) -> bool:
    """Return whether the values in `trees`, or operations on them, belong to a transformation."""
    return is_traced(*trees) or is_staging()


def working_dtype() -> np.dtype:
    """Return the widest float that JAX offers. All integration and planning uses it."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def nan_unless(ok: Array, value: Array) -> Array:
    """Return `value`, or NaN where `ok` is false. Unlike with `where`, the gradient is NaN too."""
    return value * jnp.where(ok, 1, jnp.nan).astype(value.dtype)


def as_count(name: str, value: SupportsIndex, *, least: int = 1) -> int:
    """Return `value` as a Python integer, after checking that it is one of at least `least`."""
    if is_traced(value):
        raise TypeError(
            f"{name} fixes the shape of the computation, so it cannot be traced. Pass a Python "
            "integer, and under jax.jit list it in static_argnames."
        )
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but got {count}.")
    return count


def refuse_complex(name: str, value: PyTree) -> None:
    """Raise a `TypeError` if any leaf of `value` is complex, which a cast to floats would hide."""
    if any(map(np.iscomplexobj, jax.tree.leaves(value))):
        raise TypeError(
            f"{name} must be real, but it is complex. Pass its real part, if you mean that."
        )


def as_inexact(value: ArrayLike) -> np.ndarray:
    """Return a copy of some numbers on the host, in double precision. Complex ones stay complex."""
    return np.array(value, complex if np.iscomplexobj(value) else float)


def as_real(name: str, value: ArrayLike, dtype: DTypeLike = float) -> Any:
    """Return `value` as a real floating-point array. Host data stays on the host, uncopied.

    An array of floats keeps its precision, but is widened to at least float32. Lists, Python
    numbers and integers take `dtype`. The result is an `AnyArray`. It is typed `Any`, here and in
    `as_states` and `as_times`, since a caller often knows which library it is of.
    """
    has_dtype = hasattr(value, "dtype") and not getattr(value, "weak_type", False)
    if not isinstance(value, jax.Array):
        try:
            try:
                value = np.asarray(value)
            except jax.errors.TracerArrayConversionError:
                value = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be an array of numbers, with rows of equal length: {error}"
            ) from None
    floating = jnp.issubdtype(value.dtype, jnp.floating)
    if value.dtype == object and value.ndim == 0:
        raise TypeError(
            f"{name} must be an array of numbers, but it is a {type(value.item()).__name__}. Only "
            "solve takes a pytree as a state. Put the components in one vector, as "
            "jax.flatten_util.ravel_pytree does, and unpack it in the field."
        )
    if not floating and not jnp.issubdtype(value.dtype, jnp.integer):
        remedy = (
            " List the real and imaginary parts apart. Only solve takes a complex state, and "
            "complex parameters must be the same for all states."
        )
        raise TypeError(
            f"{name} must hold real numbers, but its dtype is {value.dtype}."
            + (remedy if value.dtype.kind == "c" else "")
        )
    if has_dtype and floating:
        return value if value.dtype.itemsize >= 4 else value.astype(np.float32)
    return value.astype(jax.dtypes.canonicalize_dtype(dtype))


def as_box(lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
    """Check the corners of a box, and return them as two `(m,)` arrays of one float dtype."""
    float_dtypes = [d for c in (lower, upper) if (d := getattr(c, "dtype", "")) in ("f4", "f8")]
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*float_dtypes) if float_dtypes else float)
    lower, upper = as_real("lower", lower, dtype), as_real("upper", upper, dtype)
    lower, upper = (c.astype(dtype) if is_traced(c) else np.array(c, dtype) for c in (lower, upper))
    if lower.ndim != 1 or lower.shape != upper.shape or lower.size == 0:
        raise ValueError(
            "lower and upper must both have shape (m,), one bound for each of the m >= 1 state "
            f"components, but their shapes are {lower.shape} and {upper.shape}."
        )
    if not is_traced(lower, upper):
        if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
            raise ValueError(f"The box must be finite, but lower is {lower} and upper is {upper}.")
        for axis in np.flatnonzero(lower >= upper):
            raise ValueError(
                f"The box is {'empty' if lower[axis] == upper[axis] else 'inverted'} along axis "
                f"{axis}: lower is {lower[axis]} and upper is {upper[axis]} in {dtype}. Make "
                "lower < upper in every component."
            )
    return jnp.asarray(lower), jnp.asarray(upper)


def as_states(name: str, value: ArrayLike, dimension: int, dtype: DTypeLike = float) -> Any:
    """Return `value` as real states `(..., dimension)`. Only their shape and dtype are checked."""
    states = as_real(name, value, dtype)
    if states.shape[-1:] != (dimension,):
        raise ValueError(
            f"{name} must have shape ({dimension},) or (..., {dimension}), with the state's "
            f"components along its last axis, but its shape is {states.shape}."
        )
    return states


def as_times(name: str, value: ArrayLike, dtype: DTypeLike = float) -> Any:
    """Return `value` as real times `(T,)`."""
    times = as_real(name, value, dtype)
    if times.ndim != 1:
        raise ValueError(
            f"{name} must be a one-dimensional array of times, but its shape is {times.shape}. "
            "For a single time, pass [t]."
        )
    return times


def describe_count(count: int) -> str:
    """Format a count for a message, however large it is."""
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.1e}"
