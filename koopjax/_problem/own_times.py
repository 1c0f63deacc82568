"""Checking the times of a `solve` in which each state has its own."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from koopjax._checks import as_real, is_traced, working_dtype
from koopjax._problem.arguments import as_host, as_timeline
from koopjax._types import AnyArray, ArrayLike, Shape


class OwnTimes(NamedTuple):
    """Times for each state of a batch. All are finite, since any others have been replaced.

    Attributes:
        ts: `(..., T)` the output times.
        t0: `(...)` the initial times.
        is_padding: `(..., T)` where the user gave NaN, because no output is wanted.
        is_undefined: `(...)` the states that must fail, because their initial time is not finite or
            one of their output times is infinite.
    """

    ts: AnyArray
    t0: AnyArray
    is_padding: AnyArray
    is_undefined: AnyArray


def are_own(ts: ArrayLike, t0: ArrayLike) -> bool:
    """Return whether the output times or the initial time have batch axes."""
    return as_real("ts", ts).ndim > 1 or as_real("t0", t0).ndim > 0


def as_own_times(ts: ArrayLike, t0: ArrayLike, batch: Shape, *, throw: bool) -> OwnTimes:
    """Check the times, and broadcast them against the `batch` of the states.

    With `throw`, an initial time that is known and not finite is an error.
    """
    ts, t0 = (
        as_real(name, value).astype(working_dtype()) if is_traced(value) else as_host(name, value)
        for name, value in (("ts", ts), ("t0", t0))
    )
    _refuse_steady_states(ts)
    # Times that the states share keep their usual rules, and have no padding.
    as_timeline(ts if ts.ndim < 2 else np.zeros(1), 0.0 if t0.ndim else t0)
    try:
        if not ts.shape[-1]:
            raise ValueError
        batch = np.broadcast_shapes(batch, ts.shape[:-1], t0.shape)
    except ValueError:
        raise ValueError(
            f"ts has shape {ts.shape} and t0 has shape {t0.shape}, but each state's own times "
            f"need the batch's axes, {batch}, and ts needs a last axis of at least one time. "
            "Pad shorter rows of ts with NaN."
        ) from None
    if throw and not is_traced(t0) and not np.isfinite(t0).all():
        raise ValueError(
            f"t0 must be finite, but it is not at the index {np.argwhere(~np.isfinite(t0))[0]}. "
            "Only ts takes NaN as padding. With throw=False, a state with such a t0 fails alone."
        )
    return _with_stand_ins(ts, t0, batch)


def _refuse_steady_states(ts: AnyArray) -> None:
    """Refuse an infinite time, if it is known."""
    if not is_traced(ts) and np.isinf(ts).any():
        raise ValueError(
            "ts must be finite where the states have their own times. Pad with NaN, and ask for a "
            "steady state in a call of its own, with shared times."
        )


def _with_stand_ins(ts: AnyArray, t0: AnyArray, batch: Shape) -> OwnTimes:
    """Replace the times that are not finite, before any arithmetic can spread them to a gradient.

    Padding repeats the state's latest output. That costs no step, keeps ascending times in order,
    and asks for no value that the user did not ask for: an observable may be singular at `t0`.
    """
    xp = jnp if is_traced(ts, t0) else np
    ts, t0 = xp.broadcast_to(ts, (*batch, ts.shape[-1])), xp.broadcast_to(t0, batch)
    is_padding, is_undefined = xp.isnan(ts), ~xp.isfinite(t0) | xp.isinf(ts).any(-1)
    # A state that must fail borrows another state's start, which is a time that any input covers.
    latest_start = xp.where(is_undefined, -np.inf, t0).max(initial=-np.inf)
    t0 = xp.where(
        is_undefined, _without_derivative(xp.where(latest_start > -np.inf, latest_start, 0)), t0
    )
    is_replaced = is_padding | is_undefined[..., None]
    latest = xp.where(is_replaced, -np.inf, ts).max(-1)
    latest = _without_derivative(xp.where(latest > -np.inf, latest, t0))
    return OwnTimes(xp.where(is_replaced, latest[..., None], ts), t0, is_padding, is_undefined)


def _without_derivative(times: AnyArray) -> AnyArray:
    """Return the times as constants, through which no derivative flows."""
    return lax.stop_gradient(times) if is_traced(times) else times
