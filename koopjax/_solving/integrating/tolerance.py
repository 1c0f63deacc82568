"""The tolerance on each value, and the integrator's first settings for it.

These functions serve the host and traced code alike. Arrays have a first axis of states, or of 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from koopjax._checks import working_dtype
from koopjax._compiling import kept
from koopjax._ode import batch
from koopjax._ode.job import Job, Run, across_lanes, uneven
from koopjax._problem.system import System

LOOSEST = 1e-5
"""The highest level. Above it, steps grow too long for their estimated error to mean much."""

_RESCALED = 1e3  # Runs are made again if a component proves so many times smaller than its scale.
_PADDED = 2**8  # The host reads the field at a multiple of so many states, to compile few shapes.
_HEADROOM = 1e-2  # The first level over the relative tolerance, for errors to add up and grow in.
_NOISE = 100  # A component below this many roundings of the largest may be rounding itself.
_NUDGE = 16  # Roundings by which the other components are moved, to see whether it is.
_SHARES = (1.0, 0.373, 0.107)  # Of the extremes. At one state, a rounding may happen not to show.
_STIRRED = 1e-2  # It is, if that could change it by this share over the span.
_HALF_COUNT = 0.5  # The tolerance on how often an event came.
_UNKNOWN = 1e-6  # The scale of a component that shows none yet, against the largest.


class Target(NamedTuple):
    tol: Any  # (k,) For each output.
    columns: Any  # (Q,) For each of a run's values.
    scale: Any  # (m,) For the step controller.


def default_tolerance(dtype: np.dtype) -> float:
    """The default tolerance, relative to the size of each component."""
    return 1e-8 if dtype == np.float64 else 3e-4


def _largest(size: Any, xp: Any) -> Any:
    top = size.max(-1, keepdims=True)
    return xp.where(top > 0, top, 1)


def is_tiny(size: Any, xp: Any) -> Any:
    """Whether each component is as small as the rounding of the largest."""
    return size <= _NOISE * np.finfo(working_dtype()).eps * _largest(size, xp)


def rates_at_start(job: Job, states: Any) -> Any:
    """The field at the initial time, at states `(n, N, m)` that have the job's own parameters."""
    given = job.system, job.own, job.schedule.segments.context[:, 0]
    if isinstance(states, jax.Array):
        return _rates(given, states)
    count = states.shape[1]
    rows = np.resize(np.arange(count), count + -count % _PADDED)
    return np.asarray(_compiled_rates(batch.select(given, rows), states[:, rows]))[:, :count]


def _rates(given: Any, states: Any) -> Any:
    system, own, context = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), given)
    since = jnp.zeros(1, states.dtype)
    return jax.vmap(lambda x: across_lanes(System.rate, system, x.T, own, context, since).T)(states)


_compiled_rates = kept(_rates)


def _is_noise(job: Job, low: Any, high: Any, xp: Any) -> Any:
    """Which components are only the rounding of others, in a motion with these extremes.

    A trace of a species is as tiny, but its rate hardly feels the last digits of the others.
    """
    x, span = xp.where(-low > high, low, high), job.schedule.distances.max(-1, keepdims=True)
    tiny, nudge = is_tiny(abs(x), xp), _NUDGE * np.finfo(working_dtype()).eps
    factors = np.outer(_SHARES, np.ones(x.shape[1]))
    factors = np.r_[factors, factors * (1 + nudge * uneven(x.shape[1], float).T)]
    nudged = xp.where(tiny[None], x[None], x[None] * factors[:, None].astype(x.dtype))
    found = rates_at_start(job, nudged)
    change = abs(found[: len(_SHARES)] - found[len(_SHARES) :])
    return tiny & ((change * span[None] > _STIRRED * abs(x)[None]).any(0) | (x == 0))


def _by_default(size: Any, noisy: Any, relative: Any, xp: Any) -> Any:
    noise = _NOISE * np.finfo(working_dtype()).eps * _largest(size, xp)
    return xp.where(noisy | (relative * size == 0), noise, relative * size)


def first_settings(
    tol: Any, size: Any, noisy: Any, dtype: np.dtype, observed: bool, xp: Any
) -> tuple[Any, Any]:
    """A level and a scale, for states whose components have this `size`, or are `noisy`."""
    scale = xp.where(noisy, _UNKNOWN * _largest(size, xp), size)
    relative = xp.full(len(size), default_tolerance(dtype))
    if tol is not None and not observed:
        # Steps then err in the proportions in which the components may.
        relative = 1 / xp.maximum((size / tol).max(-1), _HEADROOM / LOOSEST)
        # A state of zeros shows no size, and may grow far beyond its tolerance.
        relative = xp.where(size.any(-1), relative, default_tolerance(dtype))
        scale = xp.broadcast_to(tol / relative[:, None], size.shape)
    return xp.minimum(_HEADROOM * relative, LOOSEST), scale


def set_target(
    job: Job, tol: Any, size: Any, state_size: Any, noisy: Any, dtype: np.dtype, xp: Any
) -> Target:
    """The `Target`, once a first run has shown the `size` of the outputs and of the state."""
    default, observed = default_tolerance(dtype), job.system.observer is not None
    unclear = noisy
    if observed:
        unclear = is_tiny(size, xp) & (noisy & (state_size > 0)).any(-1, keepdims=True)
    outputs = (
        _by_default(size, unclear, default, xp) if tol is None else xp.broadcast_to(tol, size.shape)
    )
    columns = [xp.tile(outputs, (1, job.schedule.picks.shape[1]))]
    if job.system.events:
        span = job.schedule.distances.max(-1, keepdims=True)
        span = xp.where(span > 0, span, 1)
        time = default * span if tol is None else outputs.max(-1, keepdims=True)
        relative = 1 / xp.maximum((size / outputs).max(-1, keepdims=True), 1 / LOOSEST)
        state = _by_default(state_size, noisy, relative, xp) if observed else outputs
        columns += [xp.broadcast_to(time, (len(size), 1)), state]
        columns.append(xp.full((len(size), job.system.events), _HALF_COUNT, state.dtype))
    scale = first_settings(tol, state_size, noisy, dtype, observed, xp)[1]
    return Target(outputs, xp.concatenate(columns, 1), scale)


def target_after(
    job: Job, tol: Any, run: Run, usual: Callable[[Any], Any], dtype: np.dtype, xp: Any
) -> Target:
    """The `Target` that the sizes in a run show.

    `usual` takes the states' sizes to those of their cloud, unless each state has its own target.
    """
    state_size = usual(xp.maximum(-run.low, run.high))
    noisy, is_used = is_tiny(state_size, xp), tol is None or job.system.observer is not None
    if is_used and (xp is not np or (noisy & (state_size > 0)).any()):
        is_noise = _is_noise(job, run.low, run.high, xp)
        is_noise = is_noise if len(is_noise) == len(noisy) else is_noise.mean(0) > 0.5
        noisy &= (state_size == 0) | is_noise
    return set_target(job, tol, usual(run.size), state_size, noisy, dtype, xp)


def rescaled(job: Job, tol: Any, used: Any, shown: Any, broke_off: Any, xp: Any) -> tuple[Any, Any]:
    """The next scale, from the one that two runs `used` and the one that they have `shown`.

    Also whether they must be made again: they say little of a component that their steps took for
    far larger than it is. The scale stays where it is the user's, or where a run broke off.
    """
    stays = broke_off[:, None] | (tol is not None and job.system.observer is None)
    scale = xp.where(stays, used, shown)
    return scale, (used > _RESCALED * scale).any(1)


def by_output(error: Any, target: Target, times: int, xp: Any) -> Any:
    """From each value's error `(N, Q)` to each output's largest, `(N, k)`.

    An event's values count for every output, by the share of their tolerance that they use.
    """
    count = times * target.tol.shape[1]
    shares = (error / target.columns)[:, count:].max(1, keepdims=True, initial=0)
    outputs = error[:, :count].reshape(len(error), times, target.tol.shape[1]).max(1)
    return xp.maximum(outputs, shares * target.tol)
