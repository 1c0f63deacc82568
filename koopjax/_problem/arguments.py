"""Checks on the arguments that say what to solve."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from koopjax._checks import as_real, is_traced, is_transformed, nan_unless, refuse_complex
from koopjax._problem.jumps import Jumps
from koopjax._problem.parameters import Layout


def result_dtype(*arrays: Any) -> np.dtype:
    """The precision of the user's arrays, as far as JAX offers it."""
    given = [a.dtype for a in arrays if hasattr(a, "dtype") and not getattr(a, "weak_type", False)]
    floats = [dtype for dtype in given if jnp.issubdtype(dtype, jnp.floating)]
    narrow = floats and max(dtype.itemsize for dtype in floats) < 8
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else float))


def as_host(name: str, value: Any) -> np.ndarray:
    """Real numbers as a float64 NumPy array, with all their digits even where x64 is off."""
    as_real(name, value)
    return np.asarray(value, float)


def as_closed_box(lower: Any, upper: Any) -> tuple[np.ndarray, np.dtype]:
    """A box as `(2, m)`, and the dtype of the results. Its sides may have no width."""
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


def require_concrete(message: str, *values: Any) -> None:
    """Refuse to plan under a transformation."""
    if is_transformed(values):
        raise TypeError(message)


def as_timeline(ts: Any, t0: Any) -> tuple[Any, Any]:
    """Output times `(T,)` and the initial time. Either may be traced.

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


def failing_at_bad_times(x0: Any, ts: Any, t0: Any, jumps: Any) -> Any:
    """The initial states, or NaN if a traced time leaves their motion undefined.

    Such a time cannot raise an error, as it would if it were known. So the states fail instead.
    """
    is_bad = []
    if is_traced(t0):
        is_bad.append(~jnp.isfinite(as_real("t0", t0)).all())
    if is_traced(ts):  # A steady state needs another program, so it must be asked for openly.
        is_bad.append(jnp.isinf(as_real("ts", ts)).any())
    if isinstance(jumps, Jumps) and is_traced(jumps.times):
        is_bad.append(jnp.isnan(jumps.times).any())
    return nan_unless(~jnp.stack(is_bad).any(), x0) if is_bad else x0


def without_missing_times(ys: Any, ts: Any) -> Any:
    """The outputs `(..., T, k)`, with NaN at each traced time that is NaN."""
    if not is_traced(ts):
        return ys
    is_missing = jnp.isnan(as_real("ts", ts)).reshape(*[1] * (ys.ndim - 2), -1, 1)
    return jnp.where(is_missing, jnp.nan, ys)


def as_tolerance(tol: Any, count: int) -> Any:
    """Check the user's `tol`, for `count` outputs. None asks for the default."""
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


def as_method(method: Any, known: Sequence[str]) -> str:
    if method != "auto" and method not in known:
        raise ValueError(f'method must be "auto" or one of {list(known)}, but got {method!r}.')
    return method


def as_varying(
    layout: Layout, varying: Any, batch: tuple[int, ...]
) -> tuple[tuple[int, ...], list[Any], tuple[int, ...]]:
    """The entries that `varying` names, their values, and the batch that they make with `batch`.

    Each of the values has the shape `(..., entries)`, and broadcasts against the batch.
    """
    if not isinstance(varying, Mapping | None):
        raise TypeError(
            "varying must be a dict from names of parameters to their values, such as "
            f"{{'k': ks}}, but got {type(varying).__name__}."
        )
    entries: list[int] = []
    parts = []
    for name, given in (varying or {}).items():
        named, shape = layout.named(name, "varying"), layout.shape_of(name)
        values = as_real(f"varying[{name!r}]", given)
        lead = values.shape[: max(values.ndim - len(shape), 0)]
        try:
            if values.shape[len(lead) :] != shape:
                raise ValueError
            batch = np.broadcast_shapes(batch, lead)
        except ValueError:
            raise ValueError(
                f"varying[{name!r}] has shape {values.shape}, but needs the batch's axes, "
                f"{batch}, followed by the parameter's own, {shape}."
            ) from None
        entries += named.tolist()
        parts.append(values.reshape(*lead, len(named)))
    if len(set(entries)) < len(entries):
        raise ValueError(f"varying names a parameter twice: {list(varying or ())}.")
    return tuple(entries), parts, batch


def parameter_axes(params: Any, uncertain: Any) -> tuple[Any, tuple[int, ...], np.ndarray]:
    """The parameters, which of their entries become axes of the box, and those axes' ranges."""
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
