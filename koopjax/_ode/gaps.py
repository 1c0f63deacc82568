"""The search for the first moment at which a gap closes, so that a step can end there.

A *gap* is a function of the state and the time that is positive while a branch of a switch holds.
Its value and its slope are known at both ends of a step, and they define a cubic Hermite
polynomial. A step is tried again, shorter, if a gap falls through zero, if the cubic leaves room
for a crossing that the step would hide, or if samples inside the step show that the gap is no
cubic. After a good step, the next is aimed at the gap's predicted zero. So a switch is found by the
integrator's own steps, at their full order, and not by a root of an interpolated state.

For the problem of event location, and the crossings that a test of signs misses, see Shampine and
Thompson, "Event location for ordinary differential equations", Computers and Mathematics with
Applications 39 (2000).

The functions here are elementwise, so they take one gap `(L,)` or all of them `(G, L)`, where `L`
is the number of lanes and `G` the number of gaps. A *share* of a step is a fraction of its length.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode.control import MOST_SHRINKING, SAFETY
from koopjax._types import Mask

SHARES = (0.382, 0.707)
"""The shares of a step at which the gaps are sampled.

They are in no simple ratio, so that no period fits both.
"""

# A gap may depart from the cubic by this share of its swing. A sine does so over 2.5 radians.
_MAX_MISMATCH_SHARE = 0.06
# A departure of fewer than this many roundings of the gap's value says nothing.
_NEGLIGIBLE_ROUNDINGS = 1e3
_MAX_OVERSHOOT_SHARE = 0.01  # A step aims beyond a zero by at most this share of the way to it.


class Gap(NamedTuple):
    """The gaps at one moment. Each array is `(G, L)`."""

    value: Array
    slope: Array  # The value's rate of change, along the direction of time.
    # The uncertainty that one step's error and the time's rounding leave in the value.
    noise: Array


class GapReview(NamedTuple):
    """The verdict of each gap on one step."""

    fails: Mask  # Whether the step must be tried again.
    arrives: Mask  # Whether the step ends on the gap's zero.
    limit: Array  # The longest next step, or the longest second try if this one fails.
    resolved: Array  # The longest step over which the gap should still be close to a cubic.
    turn: Array  # The gap's distance from zero where it turns in the step, or else infinity.


def is_closing(gap: Gap, instant: Array) -> Mask:
    """Return which gaps reach zero within an `instant`, a time that is too short to step over."""
    return (gap.slope < 0) & (gap.value <= -gap.slope * instant)


def time_to_zero(gap: Gap, bend: Array | float, strict: Array) -> Array:
    """Predict the time until each gap closes, or return infinity if it sets no limit.

    The prediction follows a parabola whose second derivative is twice `bend`, or the tangent if
    that parabola has no zero. So no step passes over a convex dip. The time is a little too long,
    so that the step does arrive.

    A gap that is within its noise of zero sets no limit, unless it is `strict`: an event must not
    fire because a step overshot a function that only decays toward zero.
    """
    distance = gap.value + jnp.minimum(gap.noise / 2, _MAX_OVERSHOOT_SHARE * gap.value)
    discriminant = gap.slope * gap.slope - 4 * bend * distance
    speed = jnp.where(discriminant > 0, lax.sqrt(abs(discriminant)), -gap.slope) - gap.slope
    is_open = gap.value > jnp.where(strict, 0, gap.noise)
    return jnp.where(is_open & (speed > 0), 2 * distance / speed, jnp.inf)


def review(
    before: Gap,
    after: Gap,
    samples: list[Array],
    strict: Array,
    h: Array,
    instant: Array,
    max_step_share: Array,
) -> GapReview:
    """Judge a step by what each gap did in it.

    A gap may start a rounding below zero, from its last crossing. It is then measured from there.

    Args:
        before: The gaps at the step's start.
        after: The gaps at its end.
        samples: Their values at each of the `SHARES` of the step.
        strict: Which gaps belong to events or doses that could fire: see `time_to_zero`.
        h: The step's length.
        instant: A time that is too short to step over.
        max_step_share: The setting in `Control`, which is smaller in the fine run of a round.
    """
    # The cubic is a function of the share of the step, so its slopes are the gap's times `h`.
    floor = jnp.minimum(before.value, 0)
    start, end, noise = before.value - floor, after.value - floor, after.noise
    start_slope, end_slope, rise = h * before.slope, h * after.slope, end - start
    square_term, cube_term = (
        3 * rise - 2 * start_slope - end_slope,
        start_slope + end_slope - 2 * rise,
    )

    def cubic(share: Array | float) -> Array:
        """Return the gap's Hermite polynomial at a `share` of the step."""
        return start + share * (start_slope + share * (square_term + share * cube_term))

    is_brief = h <= 2 * instant
    overshoots = (end < -noise) & ~is_brief
    arrives = (end < 0) | is_closing(after._replace(value=end), instant)

    # Compare the samples with the cubic. The fine run resolves the gap more finely, so that the two
    # runs of a round do not miss the same crossing.
    mismatch = jnp.maximum(*(abs(samples[i] - floor - cubic(s)) for i, s in enumerate(SHARES)))
    swing = jnp.maximum(abs(rise), jnp.maximum(*(abs(a - before.value) for a in samples)))
    allowed = _MAX_MISMATCH_SHARE * max_step_share * max_step_share * swing
    limits = jnp.finfo(h.dtype)
    allowed += (
        4 * jnp.maximum(noise, before.noise)
        + _NEGLIGIBLE_ROUNDINGS * limits.eps * start
        + limits.tiny
    )
    # The mismatch grows as the fourth power of the step's length.
    resolved = h * jnp.maximum(SAFETY * lax.sqrt(lax.sqrt(allowed / mismatch)), MOST_SHRINKING)
    is_wavy = (mismatch > allowed) & ~is_brief

    # Look for a dip that may hide a crossing. The cubic's lowest point is trusted only to within
    # its own depth, plus twice the mismatch.
    root = lax.sqrt(square_term * square_term - 3 * cube_term * start_slope)
    lowest_share = jnp.where(
        square_term > 0, -start_slope / (square_term + root), (root - square_term) / (3 * cube_term)
    )
    lowest_value = cubic(lowest_share)
    dip = jnp.where(arrives, start, jnp.minimum(start, end)) - lowest_value
    hides = (
        (lowest_share > 0) & (lowest_share < 1) & (lowest_value < dip + 2 * mismatch) & ~is_brief
    )
    hides &= dip > jnp.minimum(noise, before.noise)

    # Find the share of the step at which a second try should end. Start from the first zero of a
    # parabola through both ends, and refine it by Newton's method on the cubic.
    above = start + noise / 2
    share = (
        2
        * above
        / (lax.sqrt(start_slope * start_slope - 4 * (rise - start_slope) * above) - start_slope)
    )
    for _ in range(2):
        better = share - (cubic(share) + noise / 2) / (
            start_slope + share * (2 * square_term + 3 * share * cube_term)
        )
        share = jnp.where((better > 0) & (better < 1), better, share)
    share = jnp.where(overshoots, jnp.where(share < 1, share, 0.5), jnp.inf)
    share = jnp.where(hides, jnp.minimum(share, jnp.clip(lowest_share, 0.05, 0.95)), share)

    # Predict the next zero from the cubic's curvature at the step's end, unless that is noise.
    bend = square_term + 3 * cube_term
    bend = jnp.where(abs(bend) > 4 * noise, bend / (h * h), 0)
    time_ahead = jnp.where(arrives, jnp.inf, time_to_zero(after._replace(value=end), bend, strict))
    fails = overshoots | hides | is_wavy
    # Where the slope changes sign, read the cubic at the zero of the linearly interpolated slope.
    turn = jnp.where(
        start_slope * end_slope < 0, abs(cubic(start_slope / (start_slope - end_slope))), jnp.inf
    )
    return GapReview(fails, arrives, jnp.where(fails, share * h, time_ahead), resolved, turn)
