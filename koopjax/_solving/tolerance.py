"""The tolerance on each value, and the integrator's first settings for it.

These functions serve the host and traced code alike. Arrays have a first axis of states, or of 1.
"""

from typing import Any, NamedTuple

import numpy as np

from koopjax._checks import working_dtype
from koopjax._ode.job import Job

LOOSEST = 1e-5
"""The highest level. Above it, steps grow too long for their estimated error to mean much."""

_HEADROOM = 1e-2  # The first level over the relative tolerance, for errors to add up and grow in.
_NOISE = 100  # A component below this many roundings of the largest may be rounding itself.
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


def _is_noise(size: Any, xp: Any) -> Any:
    return size <= _NOISE * np.finfo(working_dtype()).eps * _largest(size, xp)


def _by_default(size: Any, relative: Any, xp: Any) -> Any:
    noise = _NOISE * np.finfo(working_dtype()).eps * _largest(size, xp)
    return xp.where(_is_noise(size, xp), noise, relative * size)


def first_settings(
    tol: Any, size: Any, dtype: np.dtype, observed: bool, xp: Any
) -> tuple[Any, Any]:
    """A level and a scale, for states whose components have this `size`."""
    scale = xp.where(_is_noise(size, xp), _UNKNOWN * _largest(size, xp), size)
    relative = xp.full(len(size), default_tolerance(dtype))
    if tol is not None and not observed:
        # Steps then err in the proportions in which the components may.
        relative = 1 / xp.maximum((size / tol).max(-1), _HEADROOM / LOOSEST)
        scale = xp.broadcast_to(tol / relative[:, None], size.shape)
    return xp.minimum(_HEADROOM * relative, LOOSEST), scale


def set_target(job: Job, tol: Any, size: Any, state_size: Any, dtype: np.dtype, xp: Any) -> Target:
    """The `Target`, once a first run has shown the `size` of the outputs and of the state."""
    default, observed = default_tolerance(dtype), job.system.observer is not None
    outputs = _by_default(size, default, xp) if tol is None else xp.broadcast_to(tol, size.shape)
    columns = [xp.tile(outputs, (1, job.schedule.picks.shape[1]))]
    if job.system.event is not None:
        span = job.schedule.distances.max(-1, keepdims=True)
        span = xp.where(span > 0, span, 1)
        time = default * span if tol is None else outputs.max(-1, keepdims=True)
        relative = 1 / xp.maximum((size / outputs).max(-1, keepdims=True), 1 / LOOSEST)
        state = _by_default(state_size, relative, xp) if observed else outputs
        columns += [xp.broadcast_to(time, (len(size), 1)), state]
    scale = first_settings(tol, state_size, dtype, observed, xp)[1]
    return Target(outputs, xp.concatenate(columns, 1), scale)


def by_output(error: Any, target: Target, times: int, xp: Any) -> Any:
    """From each value's error `(N, Q)` to each output's largest, `(N, k)`.

    An event's time and state count for every output, by the share of their tolerance that they use.
    """
    count = times * target.tol.shape[1]
    shares = (error / target.columns)[:, count:].max(1, keepdims=True, initial=0)
    outputs = error[:, :count].reshape(len(error), times, target.tol.shape[1]).max(1)
    return xp.maximum(outputs, shares * target.tol)
