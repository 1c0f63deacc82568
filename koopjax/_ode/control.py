"""The step controller: which steps are accepted, how long the next is, and when a state gives up.

A stepper estimates the error of each step. The step is accepted if its *error ratio*, that estimate
over the allowed error, is at most 1. The error grows as a known power of the step's length, so the
ratio also predicts the longest step that would pass, and the next try is a little shorter than
that. This is the classical controller of Hairer, Norsett and Wanner, "Solving Ordinary Differential
Equations I", section II.4. Each lane has its own clock and its own step.

Two things are added. A small component that grows, called a *seed*, may come to matter, so it is
held to a relative error even while it is below its scale. And a state has no fixed limit on its
steps, but a *reserve*: each step spends one, and advancing in time earns more. A state that makes
no headway therefore stops soon, while a long integration goes on.

The *span* is the distance from t0 to the furthest time. A *rounding* of a number is the machine
epsilon times its size.

*Jitter* is deliberate noise of several roundings in each step. Only the coarse run of a round has
it, so that the two runs differ where rounding matters. In shapes, `L` is the number of lanes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode import explicit
from koopjax._ode.job import Control, Stepper, Trial
from koopjax._ode.status import POSTPONED, Status
from koopjax._types import Mask

SAFETY = 0.8
"""A step aims at this share of the longest that is predicted to pass, so that few are rejected."""

MOST_GROWTH, MOST_SHRINKING = 8.0, 0.2
"""Bounds on the factor between one step and the next, beyond which the prediction means nothing."""

RESERVE = 100_000
"""The number of steps that a state may take while making no headway."""

MOST_STEPS = 1e7
"""A state makes headway if its pace would cover the span within this many steps."""

# Motion may slow down later. So a state also makes headway if its pace would multiply the elapsed
# time by e within this many steps.
_E_FOLD_STEPS = 20_000
# The first step is at most this share of the span, which matters for a state that starts at rest.
_MAX_FIRST_STEP_SHARE = 0.25
_MAX_STRETCH = 1.01  # A step may be too long by this factor, if that takes it to the segment's end.
# The motion may start afresh in each segment, so each adds this many steps to the reserve.
_SEGMENT_STEPS = 32

# The relative error allowed in a seed is this multiple of `local_tol`.
_SEED_TOL_FACTOR = 1e3
# This many steps, divided by the eighth root of `local_tol`, resolve any growth that a float can
# hold.
_SEED_STEPS = 40
# A seed may grow by this many factors of e in one implicit step. In a much longer step, the method
# would damp what should grow.
_MAX_SEED_E_FOLDS = 2.0

# The scale of a component that starts at zero is a guess, and may be far too small. If the
# component then swings and dies away, as a velocity does, the rounding of the other components
# remains in its rate, and only ever shorter steps would hide that. So it may err by this many
# roundings of the largest size that it has had.
_FADED_ROUNDINGS = 64.0

# The rounding of the time disturbs each stage of a step, and adds up to about this many roundings
# in the step's estimate of its error.
_TIME_ROUNDINGS = 4.0
# A mode has decayed within a step that lasts this many of its time constants. With this value, the
# shortest step passes any decay.
_DECAY_TIME_CONSTANTS = 4.0
_JITTER_ROUNDING = 8.0  # Jitter makes the rounding of a step this many times the true one.
_JITTER_DRIFT = 3.0  # Jitter also makes a step's increment too large by this many roundings.
# The fractional parts of the multiples of this number spread evenly between 0 and 1.
_GOLDEN_FRACTION = 0.6180339887498949


class StepProgress(NamedTuple):
    """The controller's state, `(L,)` each. Counts are floats, so that they share its vectors."""

    t: Array  # The time since the segment began.
    h: Array  # The length of the next step.
    growth: Array  # The most by which the step after that may grow. It is 1 after a rejection.
    status: Array  # Zero while all is well, and otherwise an outcome from `status.py`.
    steps: Array  # The number of steps tried.
    reserve: Array  # The number of steps left to a state that makes no headway.
    evidence: Array  # The net number of recent steps that looked stiff: see `stiffness.py`.


def start(control: Control, status: Array, span: Array) -> StepProgress:
    """Return the controller's state before the first step, with each lane's initial `status`."""
    zero = jnp.zeros_like(control.local_tol)
    first = _MAX_FIRST_STEP_SHARE * control.max_step_share * span + zero
    return StepProgress(zero, first, zero + MOST_GROWTH, status, zero, zero + RESERVE, zero)


def enter(progress: StepProgress) -> StepProgress:
    """Begin a segment: set the clock to zero, and add the segment's steps to the reserve."""
    reserve = jnp.minimum(progress.reserve + _SEGMENT_STEPS, RESERVE)
    return progress._replace(t=jnp.zeros_like(progress.t), reserve=reserve)


def first_step(
    stepper: Stepper, control: Control, progress: StepProgress, x: Array, rate: Array
) -> Array:
    """Return `progress.h`, shortened to suit the state's speed if no step has been tried yet."""
    speed = (abs(rate) / jnp.maximum(abs(x), control.scale)).max(0)
    first = 2 * stepper.step_factor(jnp.maximum(control.local_tol, jnp.finfo(x.dtype).eps)) / speed
    return jnp.where((progress.steps == 0) & (first < progress.h), first, progress.h)


def shortest_step(t: Array, span: Array) -> Array:
    """Return the shortest step that still moves the clock from `t`."""
    eps = jnp.finfo(t.dtype).eps
    return 4 * eps * jnp.maximum(t, eps**2 * span)


def step_length(
    control: Control,
    progress: StepProgress,
    length: Array,
    span: Array,
    limit: Array | None,
    longest_step: Array | None,
) -> tuple[Array, Array]:
    """Return the length of the step to try, and whether it is the shortest possible.

    `length` is that of the segment. `limit` is the longest step that the gaps allow, and
    `longest_step` the longest that the `Schedule` does. Either may be None.
    """
    time_left, shortest = length - progress.t, shortest_step(progress.t, span)
    room = length if longest_step is None else jnp.minimum(length, lax.stop_gradient(longest_step))
    wanted = jnp.maximum(jnp.minimum(progress.h, control.max_step_share * room), shortest)
    # A second try is not stretched, or it might be the very step that was rejected.
    longest = jnp.where(progress.growth > 1, _MAX_STRETCH * wanted, wanted)
    if limit is not None:
        limit = jnp.maximum(limit, shortest)
        wanted, longest = jnp.minimum(wanted, limit), jnp.minimum(longest, limit)
    # The state must move by the very time that the clock does, or roundings would add up.
    return jnp.where(
        time_left <= longest, time_left, progress.t + wanted - progress.t
    ), wanted <= shortest


def effective_error(squared_ratio: Array, squared_change: Array, is_shortest: Array) -> Array:
    """Return a step's error ratio, which is infinite if anything in the step is not finite.

    No step can resolve a jump of the field that is not held. So the shortest step may cross such a
    jump with a ratio of zero, provided that the state hardly changes.

    Args:
        squared_ratio: `(L,)` The square of the estimated error over the allowed one.
        squared_change: `(L,)` The mean square of the state's relative change.
        is_shortest: Which lanes took the shortest possible step.
    """
    squared_ratio = jnp.where(
        is_shortest & (squared_change < jnp.finfo(squared_ratio.dtype).eps), 0, squared_ratio
    )
    # XLA computes a square root only once, but would repeat anything cheaper for each use.
    return lax.sqrt(jnp.where(squared_ratio + squared_change < jnp.inf, squared_ratio, jnp.inf))


def _seed_step(control: Control, span: Array) -> Array:
    """Return the length below which no step is cut for a seed's sake, since a seed may be noise.

    It depends on `local_tol`, or the two runs of a round would take the same steps and err alike.
    """
    local_tol = jnp.maximum(control.local_tol, jnp.finfo(span.dtype).eps / _SEED_TOL_FACTOR)
    return span * explicit.step_factor(local_tol) / _SEED_STEPS


def allowed_error(
    stepper: Stepper,
    control: Control,
    start: tuple[Array, Array],
    largest: Array,
    trial: Trial,
    h: Array,
    span: Array,
    now: Array | None,
) -> Array:
    """Return the error `(m, L)` that is allowed in each component of a trial step.

    That is `local_tol` times the component's size or its scale, whichever is larger. It is
    tightened for seeds, and is never less than what rounding makes unavoidable.

    Args:
        stepper: The method that made the step.
        control: The tolerance and the scales.
        start: The state and the field at the step's start, both `(m, L)`.
        largest: `(m, L)` The largest size that each component has had so far.
        trial: The step.
        h: `(L,)` The step's length.
        span: The distance to the furthest time.
        now: The absolute time, or None if the field does not read it.
    """
    (x, rate), end, limits = start, trial.x, jnp.finfo(h.dtype)
    size, local_tol = jnp.maximum(abs(x), abs(end)), control.local_tol[None]
    # This is the allowance for a component that has died away: see `_FADED_ROUNDINGS`.
    faded_error = (
        jnp.minimum(local_tol, _FADED_ROUNDINGS * least_error(stepper, control)[None]) * largest
    )
    allowed = jnp.maximum(local_tol * jnp.maximum(size, control.scale), faded_error)
    is_seed = (abs(end) > abs(x)) & (h > _seed_step(control, span))[None]
    # Unlike noise, a true seed grows at the same rate at both ends of a step.
    if stepper is not explicit:
        growth = rate / x
        is_exponential = (growth > 0) & (abs(trial.rate - growth * end) < abs(growth * end) / 2)
        # A size of zero allows a seed no error, and so rejects a step that is too long for it.
        size = jnp.where(is_exponential & (h[None] * growth > _MAX_SEED_E_FOLDS), 0, size)
        is_seed |= is_exponential
    allowed = jnp.where(is_seed, jnp.minimum(allowed, _SEED_TOL_FACTOR * local_tol * size), allowed)
    if now is not None:  # The rounding of a large time makes the field noisy.
        change = abs(trial.rate - rate)
        change = change if stepper is explicit else _without_decay(change, trial.increment, h)
        allowed = jnp.maximum(allowed, _TIME_ROUNDINGS * limits.eps * abs(now)[None] * change)
    return jnp.maximum(allowed, least_error(stepper, control)[None] * size + limits.tiny)


def _without_decay(change: Array, increment: Array, h: Array) -> Array:
    """Return the field's `change` over an implicit step, less the part due to a stiff mode's decay.

    The decay's part is huge, and is not noise from the clock, so it must not excuse an error. It is
    recognised by an `increment` of the state that is far smaller than `h * change`. Stepping over
    the decay leaves an error that falls as the ratio of the increment to `h * change`. The allowed
    error must fall faster, so the change is scaled by the square of that ratio.
    """
    moved, expected = _DECAY_TIME_CONSTANTS * abs(increment), h[None] * change
    return jnp.where(moved < expected, change * (moved / expected) ** 2, change)


def least_error(stepper: Stepper, control: Control) -> Array:
    """Return the smallest relative error `(L,)` that rounding lets a step be held to."""
    eps = jnp.finfo(control.jitter.dtype).eps
    return eps * stepper.ROUNDING * (1 + (_JITTER_ROUNDING - 1) * control.jitter)


def jitter_noise(control: Control, progress: StepProgress, start: Array, x: Array) -> Array:
    """Return what jitter adds to a step from `start` to `x`: an exaggeration of its rounding.

    One part is irregular. The other always lengthens the step, because the rounding of the method's
    weights has one sign too. Both are zero in a lane without jitter.
    """
    draw = progress.steps * progress.steps * _GOLDEN_FRACTION
    # The draws are irregular, so that they add up as rounding errors do.
    draw -= lax.floor(draw) + 0.5
    # Every third component is pushed the other way, so that the noise does not merely scale `x`.
    signs = np.where(np.arange(len(x)) % 3, 1.0, -1.0)[:, None] * _JITTER_ROUNDING
    drift = _JITTER_DRIFT * (x - start) + x * signs.astype(x.dtype) * draw[None]
    return drift * (jnp.finfo(x.dtype).eps * control.jitter)[None]


def next_step(
    stepper: Stepper,
    control: Control,
    progress: StepProgress,
    h: Array,
    error_ratio: Array,
    span: Array,
) -> Array:
    """Return the length to try after a step of length `h` that had this `error_ratio`."""
    accepted, seed_step = error_ratio <= 1, _seed_step(control, span)
    wanted = h * jnp.maximum(SAFETY * stepper.step_factor(1 / error_ratio), MOST_SHRINKING)
    # A step that was cut short by the segment's end says little about a longer one.
    longest = jnp.maximum(progress.growth * h, progress.h)
    wanted = jnp.where(accepted & (h < progress.h / 2), jnp.maximum(wanted, progress.h), wanted)
    # A seed may have caused the rejection, so do not fall far below `seed_step` at once.
    wanted = jnp.where(~accepted & (h > seed_step), jnp.maximum(wanted, seed_step / 2), wanted)
    return jnp.minimum(wanted, longest)


def count_step(
    control: Control,
    progress: StepProgress,
    t: Array,
    next_h: Array,
    is_stuck: Array,
    elapsed: Array,
    span: Array,
) -> StepProgress:
    """Count a step, and return the new progress, with a status for each lane that must stop.

    Args:
        control: The settings, of which `max_steps` is used.
        progress: The controller's state before the step.
        t: The clock after the step, which has not moved if the step was rejected.
        next_h: The length of the next step.
        is_stuck: Which lanes failed even with the shortest possible step.
        elapsed: The distance from t0 to the segment's start.
        span: The distance to the furthest time.
    """
    # The reserve grows with the time covered, by the two rates that define headway.
    earned_per_time = MOST_STEPS / span + _E_FOLD_STEPS / jnp.maximum(
        elapsed + t, shortest_step(t, span)
    )
    reserve = jnp.minimum(
        progress.reserve + jnp.where(t > progress.t, (t - progress.t) * earned_per_time, 0) - 1,
        RESERVE,
    )
    status = jnp.where(progress.steps >= control.max_steps, float(POSTPONED), progress.status)
    status = jnp.where(reserve < 0, float(Status.TOO_MANY_STEPS), status)
    status = jnp.where(is_stuck, float(Status.SINGULARITY), status)
    growth = jnp.where(t > progress.t, MOST_GROWTH, 1).astype(t.dtype)
    return StepProgress(t, next_h, growth, status, progress.steps + 1, reserve, progress.evidence)


def is_blow_up(x0: Array, x: Array, rate: Array) -> Mask:
    """Return which stuck states are running off to infinity, and not into a pole.

    The component that changes fastest for its size must be growing, and be well above its initial
    size in `x0`. No other may be collapsing toward zero at a comparable rate.
    """
    relative_rate = abs(rate) / jnp.maximum(abs(x), abs(x0))
    relative_rate = jnp.where(relative_rate > 0, relative_rate, 0)
    escaping = (x * rate > 0) & (abs(x) > 4 * abs(x0))
    collapsing = (x * rate < 0) & (abs(rate / x) > 1e-2 * relative_rate.max(0, keepdims=True))
    fastest = relative_rate >= relative_rate.max(0, keepdims=True)
    return (fastest & escaping).any(0) & ~(collapsing & (abs(x) < abs(x0))).any(0)
