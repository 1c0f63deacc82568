"""Checks on the arguments that say what to solve."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import as_real, is_traced, is_transformed, nan_unless, refuse_complex
from koopjax._problem.jumps import Jumps
from koopjax._problem.parameters import Layout
from koopjax._types import AnyArray, ArrayLike, Params, PyTree, Scalar, Shape


def result_dtype(*arrays: ArrayLike) -> np.dtype:
    """Return the precision of the user's arrays, as far as JAX offers it.

    That is float32 if they have floats and none is wider. Python numbers and lists do not count.
    """
    dtypes = [a.dtype for a in arrays if hasattr(a, "dtype") and not getattr(a, "weak_type", False)]
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    is_single = floats and max(dtype.itemsize for dtype in floats) < 8
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if is_single else float))


def as_host(name: str, value: ArrayLike) -> np.ndarray:
    """Return real numbers as a float64 NumPy array, with all their digits even where x64 is off."""
    as_real(name, value)
    return np.asarray(value, float)


def as_closed_box(lower: ArrayLike, upper: ArrayLike) -> tuple[np.ndarray, np.dtype]:
    """Check a box, and return its corners `(2, m)` and the dtype of the results.

    The sides of the box may have no width. Its corners are rounded to that dtype.
    """
    dtype = result_dtype(lower, upper)
    lower, upper = as_host("lower", lower), as_host("upper", upper)
    if lower.ndim != 1 or lower.shape != upper.shape or lower.size == 0:
        raise ValueError(
            "lower and upper must both have shape (m,), with a bound for each component of the "
            f"state, but their shapes are {lower.shape} and {upper.shape}. Only solve takes a "
            "matrix as a state: flatten it, and reshape it in the field."
        )
    if not np.isfinite([lower, upper]).all():
        raise ValueError(f"the box must be finite, but lower is {lower} and upper is {upper}.")
    if (lower > upper).any():
        axis = (lower > upper).argmax()
        raise ValueError(
            f"the box is inverted along axis {axis}: lower is {lower[axis]:g} and upper is "
            f"{upper[axis]:g}. Swap them."
        )
    return np.stack([lower, upper]).astype(dtype).astype(float), dtype


def require_concrete(message: str, *values: PyTree) -> None:
    """Raise a `TypeError` under a JAX transformation, where the host cannot see the `values`."""
    if is_transformed(values):
        raise TypeError(message)


def as_timeline(ts: ArrayLike, t0: ArrayLike) -> tuple[AnyArray, Scalar]:
    """Check and return the output times `(T,)` and the initial time. Either may be traced.

    A traced output time that is not finite becomes `t0`, where it costs no step. The caller must
    see that it gives no value: see `failing_at_bad_times` and `without_missing_times`.
    """
    ts, t0 = (
        as_real(name, value) if is_traced(value) else as_host(name, value).copy()
        for name, value in (("ts", ts), ("t0", t0))
    )
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(
            f"ts must be a one-dimensional array of at least one time, but its shape is "
            f"{ts.shape}. For a single time, pass [t]."
        )
    if t0.ndim != 0 or not (is_traced(t0) or np.isfinite(t0)):
        raise ValueError(f"t0 must be one finite number, but it is {t0}.")
    if not is_traced(ts) and not np.isfinite(ts).all():
        raise ValueError(f"ts must be finite, but ts[{np.isfinite(ts).argmin()}] is not.")
    t0 = t0 if is_traced(t0) else float(t0)
    return jnp.where(jnp.isfinite(ts), ts, t0) if is_traced(ts) else ts, t0


def failing_at_bad_times(
    x0: Array, ts: ArrayLike | None, t0: ArrayLike | None, jumps: object
) -> Array:
    """Return the initial states, or NaN if a traced time leaves their motion undefined.

    Such a time cannot raise an error, as it would if it were known. So the states fail instead.
    `ts`, `t0` and `jumps` are the arguments as the user gave them.
    """
    is_bad = []
    if t0 is not None and is_traced(t0):
        is_bad.append(~jnp.isfinite(as_real("t0", t0)).all())
    # An infinite time asks for a steady state, which needs another program. So it is allowed only
    # if it is known, and not traced.
    if ts is not None and is_traced(ts):
        is_bad.append(jnp.isinf(as_real("ts", ts)).any())
    if isinstance(jumps, Jumps) and is_traced(jumps.times):
        is_bad.append(jnp.isnan(jumps.times).any())
    return nan_unless(~jnp.stack(is_bad).any(), x0) if is_bad else x0


def without_missing_times(ys: Array, ts: ArrayLike) -> Array:
    """Return the outputs `(..., T, q)`, with NaN at each traced time that is NaN."""
    if not is_traced(ts):
        return ys
    is_missing = jnp.isnan(as_real("ts", ts)).reshape(*[1] * (ys.ndim - 2), -1, 1)
    return jnp.where(is_missing, jnp.nan, ys)


def as_tolerance(tol: ArrayLike | None, count: int) -> Any:
    """Check the user's `tol`, and return it as an array `()` or `(count,)`, traced if it was.

    None asks for the default, and is returned as it is.
    """
    if tol is None:
        return None
    refuse_complex("tol", tol)
    tol = as_real("tol", tol) if is_traced(tol) else np.asarray(tol, float)
    if tol.shape not in ((), (count,)) or not (
        is_traced(tol) or (np.isfinite(tol) & (tol > 0)).all()
    ):
        raise ValueError(
            f"tol must be one positive, finite number, or one for each of the {count} outputs, "
            f"but got {tol}."
        )
    return tol


def as_method(method: str, known: Sequence[str]) -> str:
    """Return `method`, after checking that it is "auto" or one of the `known` ones."""
    if method != "auto" and method not in known:
        raise ValueError(f'method must be "auto" or one of {list(known)}, but got {method!r}.')
    return method


def as_varying(
    layout: Layout, varying: Mapping[str, ArrayLike] | None, batch: Shape
) -> tuple[tuple[int, ...], list[AnyArray], Shape]:
    """Check the user's `varying`, which gives each state its own values of some parameters.

    Returns:
        The positions of those parameters' entries in the layout's vector; for each name, its values
        `(..., entries)`; and the shape of the batch, broadcast against those of the values.
    """
    if not isinstance(varying, Mapping | None):
        raise TypeError(
            "varying must be a dict from names of parameters to their values, such as "
            f"{{'k': ks}}, but got {type(varying).__name__}."
        )
    entries: list[int] = []
    parts = []
    for name, user_values in (varying or {}).items():
        positions, shape = layout.named(name, "varying"), layout.shape_of(name)
        values = as_real(f"varying[{name!r}]", user_values)
        batch_axes = values.shape[: max(values.ndim - len(shape), 0)]
        try:
            if values.shape[len(batch_axes) :] != shape:
                raise ValueError
            batch = np.broadcast_shapes(batch, batch_axes)
        except ValueError:
            raise ValueError(
                f"varying[{name!r}] has shape {values.shape}, but needs the batch's axes, "
                f"{batch}, followed by the parameter's own, {shape}."
            ) from None
        entries += positions.tolist()
        parts.append(values.reshape(*batch_axes, len(positions)))
    if len(set(entries)) < len(entries):
        raise ValueError(f"varying names a parameter twice: {list(varying or ())}.")
    return tuple(entries), parts, batch


def parameter_axes(params: Params, uncertain: PyTree) -> tuple[Params, tuple[int, ...], np.ndarray]:
    """Check the user's `uncertain`, which makes some parameters further axes of a flow map's box.

    It maps names to ranges, or is a pair of pytrees like `params`. In a pair, an entry whose two
    ends are equal is set to that value, and makes no axis.

    Returns:
        The parameters, the positions in their vector of the entries that become axes, and the
        lower and upper ends `(2, axes)` of those entries' ranges.
    """
    if uncertain is None:
        return params, (), np.empty((2, 0))
    layout = Layout(params)
    ranges = layout.ranges(uncertain, "uncertain")
    if isinstance(uncertain, Mapping):
        axes = [int(i) for name in uncertain for i in layout.named(name, "uncertain")]
    else:
        axes = np.flatnonzero((ranges[0] != ranges[1]) & ~np.isnan(ranges).all(0)).tolist()
        pinned = ranges[0] == ranges[1]
        params = layout.with_values(np.where(pinned, ranges[0], layout.flatten(params)))
    if len(set(axes)) < len(axes) or not np.isfinite(ranges[:, axes]).all():
        raise ValueError(
            f"uncertain must give each of its parameters one finite range, but got {uncertain!r}."
        )
    return params, tuple(axes), ranges[:, axes]
