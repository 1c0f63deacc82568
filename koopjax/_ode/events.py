"""Landing a step on the first moment at which the event's function falls through zero.

The function and its rate of change are known at both ends of a step. A step is shortened if it
crosses zero, or if those four numbers leave room for a crossing that it would hide. So the event is
found by the integrator's own steps, at their full order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_LONGEST = 1 / 16  # Of the span. A simple motion would let one step pass over everything.
_SHORTEST_DOUBT = 2.0**-16  # Of the span. A function that is mere noise must not stall the steps.
_CLOSENESS = 1e-3  # Of the level times the span. It costs one step more at most.
_BEND = 0.5  # How far the function may depart from a parabola, against its distance from zero.


class Gap(NamedTuple):
    """The event's function in each lane, and its rate of change."""

    value: Array
    slope: Array


class Review(NamedTuple):
    passes: Array  # Whether the step may stand.
    arrives: Array  # Whether it ends on the event.
    limit: Array  # The longest next step, or the longest second try.
    turn: Array  # The function's distance from zero where it turns in the step, or infinity.


def resolution(level: Array, shortest: Array, span: Array) -> Array:
    """How closely a step must land on the event. What is left is covered to first order."""
    return jnp.maximum(2 * shortest, jnp.maximum(_CLOSENESS * level, jnp.finfo(span.dtype).eps) * span)


def longest_step(gap: Gap, span: Array, resolution: Array) -> Array:
    """No step goes past the zero of the tangent, so none passes over a convex dip."""
    ahead = jnp.where((gap.value > 0) & (gap.slope < 0), -gap.value / gap.slope, jnp.inf)
    return jnp.minimum(jnp.maximum(ahead, resolution), _LONGEST * span)


def review(before: Gap, after: Gap, h: Array, span: Array, resolution: Array) -> Review:
    """Judge a step of length `h`. An event is placed to within the time `resolution`."""
    first, last, rise = h * before.slope, h * after.slope, after.value - before.value
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise

    def cubic(share: Array) -> Array:
        return before.value + share * (first + share * (square + share * cube))

    # A function that only decays toward zero will underflow to it, which is no crossing.
    above = before.value > jnp.finfo(h.dtype).tiny / jnp.finfo(h.dtype).eps
    side, stays = jnp.where(above, 1, -1).astype(h.dtype), above == (after.value > 0)
    reach = jnp.minimum(side * (before.value + 0.9 * first), side * (after.value - last))
    margin = jnp.minimum(abs(before.value), abs(after.value)) + abs(rise) / 2
    doubtful = ((stays & (reach < 0)) | (abs(cube) > _BEND * margin)) & (h > _SHORTEST_DOUBT * span)
    falls = above & ~stays
    near = (abs(after.value) <= -after.slope * resolution) | (falls & (h <= 2 * resolution))
    share = before.value / -rise
    for _ in range(2):  # Newton's method on the cubic, from the chord's zero.
        better = share - cubic(share) / (first + share * (2 * square + 3 * share * cube))
        share = jnp.where((better > 0) & (better < 1), better, share)
    passes = ~doubtful & (near | ~falls)
    shorter = jnp.where(doubtful, h / 2, jnp.minimum(share * h, h - resolution))
    limit = jnp.where(passes, longest_step(after, span, resolution), shorter)
    turn = jnp.where(first * last < 0, abs(cubic(first / (first - last))), jnp.inf)
    return Review(passes, passes & above & near, jnp.maximum(limit, resolution), turn)


def remaining_time(gap: Gap, resolution: Array) -> Array:
    """The time to the zero, from a step that ended on it. It carries the event's derivatives."""
    usable = (gap.slope < 0) & (abs(gap.value) <= -2 * gap.slope * resolution)
    return jnp.where(usable, -gap.value / jnp.where(usable, gap.slope, -1), 0)
