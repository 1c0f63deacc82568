"""The step controller: which steps stand, how long the next one is, and when a state gives up."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode import explicit
from koopjax._ode.job import Control, Trial
from koopjax._ode.status import POSTPONED, Status

SAFETY = 0.8
"""A step aims this far short of the longest that is predicted to pass, so that few are rejected."""

MOST_GROWTH, MOST_SHRINKING = 8.0, 0.2
"""Bounds on the change of a step, beyond which the prediction means nothing."""

RESERVE = 100_000
"""Steps that a state may take while making no headway."""

MOST_STEPS = 1e7
"""Headway is a pace that would cover the span within this many steps..."""

_E_FOLD_STEPS = 20_000  # ...or multiply the elapsed time by e in so many: motion may slow down.
_LONGEST_FIRST = 0.25  # Of the span, for a state that starts at rest.
_STRETCH = 1.01  # A step may be this much too long, if that ends the segment.
_SEGMENT_STEPS = 32  # A segment's end may be a fresh start, so it earns steps of its own.

# A small component that grows may come to matter, so it is held to a relative error as well.
_SEED_SLACK = 1e3  # That error, over the level.
_SEED_STEPS = 40  # Over the level's eighth root: steps that resolve any growth a float can hold.
_SEED_GROWTH = 2.0  # E-folds in an implicit step. In many more, it would damp what should grow.

# The scale of a component that starts at zero is a guess, and may be far too small. If it then
# swings and dies away, as a velocity does, the rounding of the other components remains in its
# rate, and only ever shorter steps would hide that.
_FADED = 64.0  # So it may err by this many roundings of the largest size that it has had.

_TICKS = 4.0  # Roundings of the time, as the stages' weights add them up in an error estimate.
_DECAYED = 4.0  # Time constants in a step. With this many, the shortest step passes any decay.
_JITTER_ROUNDING = 8.0  # The rounding of a step with jitter, in units of the true one.
_JITTER_DRIFT = 3.0  # Roundings by which it goes too far.
_GOLDEN = 0.6180339887498949  # Its multiples' fractions spread evenly.


class Progress(NamedTuple):
    """The controller's state in each lane. Counts are floats, so that they share its vectors."""

    t: Array  # The time since the segment began.
    h: Array  # The next step's length.
    growth: Array  # The most by which it may then grow: not at all after a rejection.
    status: Array
    steps: Array
    reserve: Array
    evidence: Array  # Of stiffness.


def start(control: Control, status: Array, span: Array) -> Progress:
    zero = jnp.zeros_like(control.local_tol)
    first = _LONGEST_FIRST * control.max_step_share * span + zero
    return Progress(zero, first, zero + MOST_GROWTH, status, zero, zero + RESERVE, zero)


def enter(progress: Progress) -> Progress:
    """Begin a segment."""
    reserve = jnp.minimum(progress.reserve + _SEGMENT_STEPS, RESERVE)
    return progress._replace(t=jnp.zeros_like(progress.t), reserve=reserve)


def first_step(
    stepper: ModuleType, control: Control, progress: Progress, x: Array, rate: Array
) -> Array:
    """The next step's length. That of the very first follows from how fast the state moves."""
    speed = (abs(rate) / jnp.maximum(abs(x), control.scale)).max(0)
    first = 2 * stepper.root(jnp.maximum(control.local_tol, jnp.finfo(x.dtype).eps)) / speed
    return jnp.where((progress.steps == 0) & (first < progress.h), first, progress.h)


def shortest_step(t: Array, span: Array) -> Array:
    """The shortest step that still moves the clock."""
    eps = jnp.finfo(t.dtype).eps
    return 4 * eps * jnp.maximum(t, eps**2 * span)


def step_length(
    control: Control,
    progress: Progress,
    length: Array,
    span: Array,
    limit: Array | None,
    longest_step: Array | None,
) -> tuple[Array, Array]:
    """The step to try in a segment of this `length`, and whether none could be shorter.

    `limit` is what the gaps allow, and `longest_step` is that of the `Schedule`.
    """
    left, shortest = length - progress.t, shortest_step(progress.t, span)
    room = length if longest_step is None else jnp.minimum(length, lax.stop_gradient(longest_step))
    wanted = jnp.maximum(jnp.minimum(progress.h, control.max_step_share * room), shortest)
    # A second try is not stretched, or it might be the very step that was rejected.
    longest = jnp.where(progress.growth > 1, _STRETCH * wanted, wanted)
    if limit is not None:
        limit = jnp.maximum(limit, shortest)
        wanted, longest = jnp.minimum(wanted, limit), jnp.minimum(longest, limit)
    # The state must move by the very time that the clock does, or roundings would add up.
    return jnp.where(left <= longest, left, progress.t + wanted - progress.t), wanted <= shortest


def effective_error(square: Array, change: Array, is_shortest: Array) -> Array:
    """A step's error over what is allowed, from its square and the square of the state's change.

    No step resolves a jump that is not held, so the shortest may cross it, if little else happens.
    """
    square = jnp.where(is_shortest & (change < jnp.finfo(square.dtype).eps), 0, square)
    # XLA computes a root once, and would repeat anything cheaper for each use.
    return lax.sqrt(jnp.where(square + change < jnp.inf, square, jnp.inf))


def _seed_step(control: Control, span: Array) -> Array:
    """No step is cut below this for a seed's sake: a component may be mere noise.

    It follows the level, or the two runs of a check would take the same steps and err alike.
    """
    local_tol = jnp.maximum(control.local_tol, jnp.finfo(span.dtype).eps / _SEED_SLACK)
    return span * explicit.root(local_tol) / _SEED_STEPS


def allowed_error(
    stepper: ModuleType,
    control: Control,
    start: tuple[Array, Array],
    largest: Array,
    trial: Trial,
    h: Array,
    span: Array,
    now: Array | None,
) -> Array:
    """The error allowed in each component, `(m, L)`, for a step from a state and its rate.

    `largest` is the size that each has had so far. `now` is the time, if the field reads it.
    """
    (x, rate), end, limits = start, trial.x, jnp.finfo(h.dtype)
    size, local_tol = jnp.maximum(abs(x), abs(end)), control.local_tol[None]
    faded = jnp.minimum(local_tol, _FADED * least_error(stepper, control)[None]) * largest
    allowed = jnp.maximum(local_tol * jnp.maximum(size, control.scale), faded)
    seeds = (abs(end) > abs(x)) & (h > _seed_step(control, span))[None]
    if stepper is not explicit:  # Noise does not grow at one rate at both ends of a step.
        growth = rate / x
        is_exponential = (growth > 0) & (abs(trial.rate - growth * end) < abs(growth * end) / 2)
        size = jnp.where(is_exponential & (h[None] * growth > _SEED_GROWTH), 0, size)
        seeds |= is_exponential
    allowed = jnp.where(seeds, jnp.minimum(allowed, _SEED_SLACK * local_tol * size), allowed)
    if now is not None:  # Late in time, its rounding makes the field noisy.
        change = abs(trial.rate - rate)
        change = change if stepper is explicit else _without_decay(change, trial.move, h)
        allowed = jnp.maximum(allowed, _TICKS * limits.eps * abs(now)[None] * change)
    return jnp.maximum(allowed, least_error(stepper, control)[None] * size + limits.tiny)


def _without_decay(change: Array, move: Array, h: Array) -> Array:
    """The field's `change` over an implicit step, less the part that a stiff mode's decay makes.

    That part is huge, and is no noise of the clock's. It shows in a `move` that is far smaller than
    such a change would bring. Stepping over the decay leaves an error that falls as their ratio, so
    what excuses an error must fall faster.
    """
    moved, expected = _DECAYED * abs(move), h[None] * change
    return jnp.where(moved < expected, change * (moved / expected) ** 2, change)


def least_error(stepper: ModuleType, control: Control) -> Array:
    """`(L,)` the smallest relative error that rounding lets a step be held to."""
    eps = jnp.finfo(control.jitter.dtype).eps
    return eps * stepper.ROUNDING * (1 + (_JITTER_ROUNDING - 1) * control.jitter)


def noise(control: Control, progress: Progress, start: Array, x: Array) -> Array:
    """What a step with jitter adds to its result `x`: an exaggeration of its rounding.

    Part of that has one sign, as has the rounding of the method's weights.
    """
    draw = progress.steps * progress.steps * _GOLDEN
    draw -= lax.floor(draw) + 0.5  # Irregular, so that it adds up as rounding does.
    signs = np.where(np.arange(len(x)) % 3, 1.0, -1.0)[:, None] * _JITTER_ROUNDING
    drift = _JITTER_DRIFT * (x - start) + x * signs.astype(x.dtype) * draw[None]
    return drift * (jnp.finfo(x.dtype).eps * control.jitter)[None]


def next_step(
    stepper: ModuleType, control: Control, progress: Progress, h: Array, error: Array, span: Array
) -> Array:
    """The length to try after a step of length `h`, whose error was this share of the allowed."""
    accepted, least = error <= 1, _seed_step(control, span)
    wanted = h * jnp.maximum(SAFETY * stepper.root(1 / error), MOST_SHRINKING)
    # A step that was cut short by the segment's end says little about a longer one.
    longest = jnp.maximum(progress.growth * h, progress.h)
    wanted = jnp.where(accepted & (h < progress.h / 2), jnp.maximum(wanted, progress.h), wanted)
    wanted = jnp.where(~accepted & (h > least), jnp.maximum(wanted, least / 2), wanted)
    return jnp.minimum(wanted, longest)


def account(
    control: Control,
    progress: Progress,
    t: Array,
    following: Array,
    stuck: Array,
    elapsed: Array,
    span: Array,
) -> Progress:
    """Count a step that left the clock at `t`, and stop a state that should not go on."""
    pace = MOST_STEPS / span + _E_FOLD_STEPS / jnp.maximum(elapsed + t, shortest_step(t, span))
    reserve = jnp.minimum(
        progress.reserve + jnp.where(t > progress.t, (t - progress.t) * pace, 0) - 1, RESERVE
    )
    status = jnp.where(progress.steps >= control.max_steps, float(POSTPONED), progress.status)
    status = jnp.where(reserve < 0, float(Status.TOO_MANY_STEPS), status)
    status = jnp.where(stuck, float(Status.SINGULARITY), status)
    growth = jnp.where(t > progress.t, MOST_GROWTH, 1).astype(t.dtype)
    return Progress(t, following, growth, status, progress.steps + 1, reserve, progress.evidence)


def is_blow_up(x0: Array, x: Array, rate: Array) -> Array:
    """Whether a state that can go no further is running off to infinity, and not into a pole."""
    pace = abs(rate) / jnp.maximum(abs(x), abs(x0))
    pace = jnp.where(pace > 0, pace, 0)
    escaping = (x * rate > 0) & (abs(x) > 4 * abs(x0))
    collapsing = (x * rate < 0) & (abs(rate / x) > 1e-2 * pace.max(0, keepdims=True))
    fastest = pace >= pace.max(0, keepdims=True)
    return (fastest & escaping).any(0) & ~(collapsing & (abs(x) < abs(x0))).any(0)
