"""Ending a step on the first moment at which a gap closes.

Each gap and its rate of change are known at both ends of a step, which makes a cubic. A step is
shortened if a gap falls through zero, if the cubic leaves room for a crossing that the step would
hide, or if samples inside the step show that the gap is no cubic. So a switch is found by the
integrator's own steps, at their full order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode.control import MOST_SHRINKING, SAFETY

SHARES = (0.382, 0.707)
"""Where a step is sampled. They are in no simple ratio, so that no period fits both."""

_MISMATCH = 0.06  # Of a gap's swing: how far it may depart from the cubic. A sine does in 2.5 rad.
_ROUNDINGS = 1e3  # Of its value, below which that departure says nothing.
_PAST = 0.01  # Of the way to a zero: the most by which a step aims beyond it.


class Gap(NamedTuple):
    """`(G, L)` each."""

    value: Array
    slope: Array  # Along the direction of time.
    noise: Array  # What the error of one step, and the rounding of the time, leave unknown.


class Review(NamedTuple):
    """What each gap says of a step."""

    fails: Array  # Whether the step must be tried again.
    arrives: Array  # Whether the step ends on its zero.
    limit: Array  # The longest next step, or the longest second try.
    resolved: Array  # The longest step over which it should still be a cubic.
    turn: Array  # Its distance from zero where it turns in the step, or infinity.


def is_closing(gap: Gap, instant: Array) -> Array:
    """Whether it reaches zero within a time that is too short to step over."""
    return (gap.slope < 0) & (gap.value <= -gap.slope * instant)


def time_to_zero(gap: Gap, bend: Array | float, strict: Array) -> Array:
    """By the parabola with half the second derivative `bend`, or failing that by the tangent.

    No step then passes over a convex dip. It is a little more, so that the step arrives. A gap that
    is mere noise sets no limit, unless it is `strict`: an event must not fire because a step
    overshot a function that only decays toward zero.
    """
    room = gap.value + jnp.minimum(gap.noise / 2, _PAST * gap.value)
    square = gap.slope * gap.slope - 4 * bend * room
    speed = jnp.where(square > 0, lax.sqrt(abs(square)), -gap.slope) - gap.slope
    is_open = gap.value > jnp.where(strict, 0, gap.noise)
    return jnp.where(is_open & (speed > 0), 2 * room / speed, jnp.inf)


def review(
    before: Gap,
    after: Gap,
    samples: list[Array],
    strict: Array,
    h: Array,
    instant: Array,
    max_step_share: Array,
) -> Review:
    """Judge a step of length `h`, in which the gaps had the values `samples` at the `SHARES`.

    A gap may start a rounding below zero, from its last crossing. It is then measured from there.
    """
    floor = jnp.minimum(before.value, 0)
    start, end, noise = before.value - floor, after.value - floor, after.noise
    first, last, rise = h * before.slope, h * after.slope, end - start
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise

    def cubic(share: Array | float) -> Array:
        return start + share * (first + share * (square + share * cube))

    is_brief = h <= 2 * instant
    overshoots = (end < -noise) & ~is_brief
    arrives = (end < 0) | is_closing(after._replace(value=end), instant)

    # The fine run resolves the gap more finely, so that the two runs do not miss alike.
    mismatch = jnp.maximum(*(abs(samples[i] - floor - cubic(s)) for i, s in enumerate(SHARES)))
    swing = jnp.maximum(abs(rise), jnp.maximum(*(abs(a - before.value) for a in samples)))
    allowed = _MISMATCH * max_step_share * max_step_share * swing
    limits = jnp.finfo(h.dtype)
    allowed += 4 * jnp.maximum(noise, before.noise) + _ROUNDINGS * limits.eps * start + limits.tiny
    resolved = h * jnp.maximum(SAFETY * lax.sqrt(lax.sqrt(allowed / mismatch)), MOST_SHRINKING)
    is_wavy = (mismatch > allowed) & ~is_brief

    # The cubic's lowest point is trusted to within its own depth, and twice the mismatch.
    root = lax.sqrt(square * square - 3 * cube * first)
    lowest = jnp.where(square > 0, -first / (square + root), (root - square) / (3 * cube))
    least = cubic(lowest)
    dip = jnp.where(arrives, start, jnp.minimum(start, end)) - least
    hides = (lowest > 0) & (lowest < 1) & (least < dip + 2 * mismatch) & ~is_brief
    hides &= dip > jnp.minimum(noise, before.noise)

    # The first zero of a parabola through both ends, then Newton's method on the cubic.
    above = start + noise / 2
    share = 2 * above / (lax.sqrt(first * first - 4 * (rise - first) * above) - first)
    for _ in range(2):
        better = share - (cubic(share) + noise / 2) / (
            first + share * (2 * square + 3 * share * cube)
        )
        share = jnp.where((better > 0) & (better < 1), better, share)
    share = jnp.where(overshoots, jnp.where(share < 1, share, 0.5), jnp.inf)
    share = jnp.where(hides, jnp.minimum(share, jnp.clip(lowest, 0.05, 0.95)), share)

    bend = square + 3 * cube
    bend = jnp.where(abs(bend) > 4 * noise, bend / (h * h), 0)
    ahead = jnp.where(arrives, jnp.inf, time_to_zero(after._replace(value=end), bend, strict))
    fails = overshoots | hides | is_wavy
    turn = jnp.where(first * last < 0, abs(cubic(first / (first - last))), jnp.inf)
    return Review(fails, arrives, jnp.where(fails, share * h, ahead), resolved, turn)
