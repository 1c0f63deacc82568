"""The tolerance on each value, and the integrator's first settings for it.

Arrays have a first axis of states, or of 1.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._ode.job import Job, Run, across_lanes, uneven
from koopjax._problem.system import System

LOOSEST = 1e-5
"""The highest level. Above it, steps grow too long for their estimated error to mean much."""

_RESCALED = 1e3  # Runs are made again if a component proves so many times smaller than its scale.
_HEADROOM = 1e-2  # The first level over the relative tolerance, for errors to add up and grow in.
_NOISE = 100  # A component below this many roundings of the largest may be rounding itself.
_NUDGE = 16  # Roundings by which the other components are moved, to see whether it is.
_SHARES = (1.0, 0.373, 0.107)  # Of the extremes. At one state, a rounding may happen not to show.
_STIRRED = 1e-2  # It is, if that could change it by this share over the span.
_HALF_COUNT = 0.5  # The tolerance on how often an event came.
_UNKNOWN = 1e-6  # The scale of a component that shows none yet, against the largest.
_WRITTEN_OUT = 4  # Columns. With more, tracing each of them costs what their kernel would.


class Target(NamedTuple):
    tol: Any  # (k,) For each output.
    columns: Any  # (Q,) For each of a run's values.
    scale: Any  # (m,) For the step controller.


def default_tolerance(dtype: np.dtype) -> float:
    """The default tolerance, relative to the size of each component."""
    return 1e-8 if dtype == np.float64 else 3e-4


def row_maximum(rows: Array) -> Array:
    """From `(N, n)` to `(N,)`. For flags, that is whether any is set.

    XLA compiles a kernel for each reduction, but fuses one that is written out with its neighbours.
    """
    if not 0 < rows.shape[1] <= _WRITTEN_OUT:
        return rows.max(1)
    return functools.reduce(lax.max, lax.split(rows, [1] * rows.shape[1], 1)).reshape(len(rows))


def _largest(size: Array) -> Array:
    top = row_maximum(size)[:, None]
    return jnp.where(top > 0, top, 1)


def is_tiny(size: Any) -> Any:
    """Whether each component is as small as the rounding of the largest."""
    return size <= _NOISE * np.finfo(working_dtype()).eps * size.max(-1, keepdims=True)


def rates_at_start(job: Job, states: Array) -> Array:
    """The field at the initial time, at states `(n, N, m)` that have the job's own parameters."""
    given = job.system, job.per_state, job.schedule.segments.context[:, 0]
    system, per_state, context = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), given)
    since = jnp.zeros(1, states.dtype)
    return jax.vmap(lambda x: across_lanes(System.rate, system, x.T, per_state, context, since).T)(
        states
    )


def _is_noise(job: Job, low: Array, high: Array) -> Array:
    """Which components are only the rounding of others, in a motion with these extremes.

    A trace of a species is as tiny, but its rate hardly feels the last digits of the others.
    """
    x, span = jnp.where(-low > high, low, high), job.schedule.distances.max(-1, keepdims=True)
    tiny, nudge = is_tiny(abs(x)), _NUDGE * np.finfo(working_dtype()).eps
    factors = np.outer(_SHARES, np.ones(x.shape[1]))
    factors = np.r_[factors, factors * (1 + nudge * uneven(x.shape[1], float).T)]
    nudged = jnp.where(tiny[None], x[None], x[None] * factors[:, None].astype(x.dtype))
    found = rates_at_start(job, nudged)
    change = abs(found[: len(_SHARES)] - found[len(_SHARES) :])
    return tiny & ((change * span[None] > _STIRRED * abs(x)[None]).any(0) | (x == 0))


def _by_default(size: Array, noisy: Array, relative: Array | float) -> Array:
    noise = _NOISE * np.finfo(working_dtype()).eps * _largest(size)
    return jnp.where(noisy | (relative * size == 0), noise, relative * size)


def first_settings(
    tol: Array | None, size: Array, noisy: Array, dtype: np.dtype, observed: bool
) -> tuple[Array, Array]:
    """A level and a scale, for states whose components have this `size`, or are `noisy`."""
    scale = jnp.where(noisy, _UNKNOWN * _largest(size), size)
    relative = jnp.full(len(size), default_tolerance(dtype))
    if tol is not None and not observed:
        # Steps then err in the proportions in which the components may.
        relative = 1 / jnp.maximum(row_maximum(size / tol), _HEADROOM / LOOSEST)
        # A state of zeros shows no size, and may grow far beyond its tolerance.
        relative = jnp.where(row_maximum(size) > 0, relative, default_tolerance(dtype))
        scale = jnp.broadcast_to(tol / relative[:, None], size.shape)
    return jnp.minimum(_HEADROOM * relative, LOOSEST), scale


def set_target(
    job: Job, tol: Array | None, size: Array, state_size: Array, noisy: Array, dtype: np.dtype
) -> Target:
    """The `Target`, once a first run has shown the `size` of the outputs and of the state."""
    default, observed = default_tolerance(dtype), job.system.observer is not None
    unclear = noisy
    if observed:
        unclear = is_tiny(size) & (noisy & (state_size > 0)).any(-1, keepdims=True)
    outputs = (
        _by_default(size, unclear, default) if tol is None else jnp.broadcast_to(tol, size.shape)
    )
    columns = [jnp.tile(outputs, (1, job.schedule.picks.shape[1]))]
    if job.system.events:
        span = job.schedule.distances.max(-1, keepdims=True)
        span = jnp.where(span > 0, span, 1)
        time = default * span if tol is None else outputs.max(-1, keepdims=True)
        relative = 1 / jnp.maximum((size / outputs).max(-1, keepdims=True), 1 / LOOSEST)
        state = _by_default(state_size, noisy, relative) if observed else outputs
        columns += [jnp.broadcast_to(time, (len(size), 1)), state]
        columns.append(jnp.full((len(size), job.system.events), _HALF_COUNT, state.dtype))
    scale = first_settings(tol, state_size, noisy, dtype, observed)[1]
    return Target(outputs, jnp.concatenate(columns, 1), scale)


def target_after(
    job: Job, tol: Array | None, run: Run, dtype: np.dtype, *, may_be_noise: bool = True
) -> Target:
    """The `Target` that the sizes in a run show. For a cloud, that is the run of its usual state.

    A caller who knows that no component `is_tiny` without being zero can say so by `may_be_noise`,
    and spares the program a copy of the field.
    """
    state_size = jnp.maximum(-run.low, run.high)
    noisy, is_used = is_tiny(state_size), tol is None or job.system.observer is not None
    if is_used and may_be_noise:
        noisy &= (state_size == 0) | _is_noise(job, run.low, run.high)
    return set_target(job, tol, run.size, state_size, noisy, dtype)


def rescaled(
    job: Job, tol: Array | None, used: Array, shown: Array, broke_off: Array
) -> tuple[Array, Array]:
    """The next scale, from the one that two runs `used` and the one that they have `shown`.

    Also whether they must be made again: they say little of a component that their steps took for
    far larger than it is. The scale stays where it is the user's, or where a run broke off.
    """
    stays = broke_off[:, None] | (tol is not None and job.system.observer is None)
    scale = jnp.where(stays, used, shown)
    return scale, row_maximum(used > _RESCALED * scale)


def by_output(error: Any, target: Target, times: int, xp: Any) -> Any:
    """From each value's error `(N, Q)` to each output's largest, `(N, k)`.

    An event's values count for every output, by the share of their tolerance that they use.
    """
    count = times * target.tol.shape[1]
    shares = (error / target.columns)[:, count:].max(1, keepdims=True, initial=0)
    outputs = error[:, :count].reshape(len(error), times, target.tol.shape[1]).max(1)
    return xp.maximum(outputs, shares * target.tol)
