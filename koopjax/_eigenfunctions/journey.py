"""One move of some states towards the attractor, and the choice of their next move.

A state is first *scouted*: it is propagated in rough, short runs, until the box that it is in
promises the fastest eigenfunction that is still wanted. Then it is *checked*: one run of `solve`
takes it from its start to that time, at the tolerance which the eigenfunction's growth demands. One
run, and not several in a row, since only then does `solve` see how the motion amplifies its errors.
A value is accepted if the polynomial's error and the run's, multiplied by `exp(-lambda t)`, are
within the tolerance. Scouting goes on while a slower eigenfunction is wanted, and until the state
is in a box that lies in the basin. A *move* is one run of either kind, and a *stride* is the
duration of a scout's run.

A state's *journey* is the record of all its moves. An eigenfunction is *fast* if it decays quickly,
and a *time constant* is the reciprocal of a decay rate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._eigenfunctions.atlas import Atlas, AtlasReading, read
from koopjax._eigenfunctions.field import LEAST_TOL_ROUNDINGS, rounding
from koopjax._types import Mask, PyTree, StateBatch

SCOUT, CHECK, DONE = range(3)

_ROUGH_TOL = 1e-2
"""A scout's tolerance, over its distance from the attractor. Its error is far smaller still."""

# A scout's stride is this many time constants of the fastest eigenfunction that is wanted, but no
# fewer than `_SHORTEST_STRIDE` of the slowest's once the fastest mode has had time to die away.
_STRIDE, _SHORTEST_STRIDE = 1.5, 0.35
# Inside a box the stride shrinks by this factor, since a fast eigenfunction is there only briefly.
_STRIDE_FACTOR_IN_BOX = 0.5
# A state that has come a long way may stride by this share of its time so far.
_LONG_STRIDE = 1 / 32

# A state that covers less than this share of its distance within the horizon has met another
# equilibrium.
_AT_REST_SHARE = 1e-4
_ESCAPE_FACTOR = 1e8  # A state that is this many times larger than it was will not come back.
# Once rounding takes this share of the tolerance, an eigenfunction must be checked at once, since
# the effect of rounding grows with time.
_URGENT_ROUNDING_SHARE = 1e-3
_MOST_MOVES = 2_000  # A state is given up after this many moves, so that the loop always ends.
_CHECK_COST = 50  # A check counts as this many moves, so that a state cannot repeat it for long.


class Journey(NamedTuple):
    """How far each of `N` states has come."""

    start: Array  # (m,)
    y: Array  # (m,) The state now.
    time: Array
    error: Array  # The state's error, which is infinite after scouting.
    # The next move:
    action: Array  # `SCOUT`, `CHECK` or `DONE`.
    duration: Array
    tolerance: Array
    from_start: Mask  # Whether it begins again from `start`, and not from `y`.
    is_long: Mask  # Whether it is a stride that may overshoot the boxes.
    # For each eigenfunction:
    is_wanted: Mask  # (m,) Neither accepted nor given up.
    floors: Array  # (m,) See `Atlas`. They are those of the centre nearest to the start.
    values: Array  # (m,) The values that were accepted.
    errors: Array  # (m,) The whole error of each value, or infinity until it is accepted.
    box_errors: Array  # (m,) The polynomial's part of each error.
    positions: Array  # (m,) Where each value was read. See `AtlasReading`.
    # For the search:
    is_in_basin: Mask
    nearest: Array  # The least distance from the attractor so far.
    deadline: Array  # The time by which the state must come nearer.
    speed: Array  # The state's speed in its last stride.
    longest: Array  # A limit on long strides, after one has overshot.
    moves: Array  # How many moves it has made. See `_CHECK_COST`.


def begin(atlas: Atlas, start: StateBatch) -> Journey:
    """Return the states' journeys before their first move, which is a check that takes no time."""
    zero, blank = jnp.zeros(len(start), start.dtype), jnp.zeros(start.shape, start.dtype)
    is_finite, no = jnp.isfinite(start).all(1), zero > 0
    start = jnp.where(is_finite[:, None], start, atlas.centres[:1])
    action = jnp.where(is_finite, CHECK, DONE).astype(np.int32)
    # These three tuples fill the three commented groups of `Journey`'s fields, in order.
    move = action, zero, zero + 1, no, no
    is_wanted, values = (blank == 0) & atlas.exists[None], blank.astype(atlas.eigenvalues.dtype)
    results = is_wanted, blank, values, blank + jnp.inf, blank, blank
    search = no, zero + jnp.inf, zero + atlas.horizon, zero, zero + jnp.inf, zero
    return Journey(start, start, zero, zero, *move, *results, *search)


def _choose(mask: Mask, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """Select between two pytrees as `where` does, with one flag for each state."""

    def each(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(mask, range(1, a.ndim)), a, b)

    return jax.tree.map(each, chosen, otherwise)


def _fastest(flags: Mask) -> Mask:
    """Keep only the last flag that is set in each row of `(N, m)`: the fastest eigenfunction."""
    return flags & (lax.cumsum(flags.astype(np.int32), 1, reverse=True) == 1)


def advance(atlas: Atlas, before: Journey, strictness: float) -> Journey:
    """Make each state's move, accept what values it gives, and choose the next.

    A polynomial's error is kept below `strictness` times the tolerance, where a smaller box can.
    """
    journey, has_failed = _moved(atlas, before)
    reading = read(atlas, journey.y)
    overshot = before.is_long & reading.is_inside & journey.is_wanted.any(1)
    journey, is_ready, is_urgent, tolerance = _judged(atlas, journey, reading, strictness)
    after = _next_move(atlas, journey, reading, is_ready, is_urgent, tolerance)

    # Give up a state whose scouting failed, or that rests elsewhere, misses its deadline, makes too
    # many moves or escapes.
    is_scouted = (before.action == SCOUT) & ~has_failed
    displacement = lax.stop_gradient(abs(journey.y - before.y).max(1))
    size = lax.stop_gradient(abs(journey.y).max(1))
    speed = jnp.where(is_scouted, displacement / before.duration, before.speed)
    resting_displacement = _AT_REST_SHARE * reading.distance * before.duration / atlas.horizon
    is_at_rest = is_scouted & ~reading.is_inside & (speed <= before.speed)
    is_at_rest &= displacement <= resting_displacement + 8 * rounding() * size
    is_at_rest &= before.duration >= _SHORTEST_STRIDE * atlas.time_constant
    is_nearer = reading.distance < 0.999 * before.nearest
    deadline = jnp.where(is_nearer, journey.time + atlas.horizon, before.deadline)
    moves = before.moves + jnp.where(before.action == CHECK, _CHECK_COST, 1)
    is_lost = (has_failed & (before.action == SCOUT)) | is_at_rest | (journey.time > deadline)
    is_lost |= (moves > _MOST_MOVES) | (size > _ESCAPE_FACTOR * (1 + abs(before.start).max(1)))
    after = after._replace(
        action=jnp.where(is_lost, DONE, after.action),
        nearest=jnp.where(is_nearer, reading.distance, before.nearest),
        deadline=deadline,
        speed=speed,
        moves=moves,
    )
    # A long stride into the boxes may have passed the place for a fast eigenfunction: take it back.
    shorter = before.duration / 4
    is_long = shorter > 2 * _STRIDE * atlas.time_constant
    retry = before._replace(duration=shorter, longest=shorter, is_long=is_long, moves=moves)
    return _choose(before.action == DONE, before, _choose(overshot, retry, after))


def _moved(atlas: Atlas, before: Journey) -> tuple[Journey, Mask]:
    """Return the states after their moves, and a mask of the failed ones, which do not move."""
    origin = _choose(before.from_start, before.start, before.y)
    duration = lax.stop_gradient(jnp.where(before.action == DONE, 0, before.duration))
    is_still = duration == 0
    # A state that does not move gives the integrator a harmless stand-in: the first centre, with a
    # loose tolerance.
    arguments = _choose(is_still, atlas.centres[:1] + 0 * origin, origin), duration
    y, error = lax.cond(
        is_still.all(),
        lambda y, duration, _: (y, duration),
        atlas.field.propagate,
        *arguments,
        lax.stop_gradient(jnp.where(is_still, 1 + jnp.abs(atlas.centres).max(), before.tolerance)),
    )
    y, error = _choose(is_still, (origin, 0 * duration), (y, lax.stop_gradient(error)))
    has_failed, is_check = ~jnp.isfinite(y).all(1), before.action == CHECK
    error += jnp.where(before.from_start, 0, before.error)
    time = jnp.where(before.from_start, 0, before.time) + duration
    # If a check failed, the fastest wanted eigenfunction asked for more accuracy than this motion
    # allows, so it is given up.
    is_dropped = _fastest(before.is_wanted) & (has_failed & is_check)[:, None]
    journey = before._replace(
        y=_choose(has_failed, before.y, y),
        time=jnp.where(has_failed, before.time, time),
        error=jnp.where(is_check & ~has_failed, error, jnp.inf),
        is_wanted=before.is_wanted & ~is_dropped,
        is_in_basin=before.is_in_basin & ~before.from_start,
    )
    return journey, has_failed


def _judged(
    atlas: Atlas, journey: Journey, reading: AtlasReading, strictness: float
) -> tuple[Journey, Mask, Mask, Array]:
    """Accept the values that meet the tolerance, and give up those that never will.

    Returns the journey, two masks `(N, m)` and a tolerance `(N,)`. The first mask marks the wanted
    eigenfunctions that a check would give now, and the second marks those of them that cannot wait.
    The tolerance is what such a check needs.
    """
    time = (journey.time + reading.delay)[:, None]
    exponents = -atlas.eigenvalues[None] * time
    has_overflowed = exponents.real > 0.8 * np.log(jnp.finfo(time.dtype).max)
    growth = jnp.exp(jnp.where(has_overflowed, 0, exponents))
    values = growth * reading.values
    gain, size, time, y = map(abs, lax.stop_gradient((growth, values, time, journey.y)))
    floors = _choose(journey.moves == 0, atlas.floors[reading.centre], journey.floors)

    # An error in the state reaches a value multiplied by `amplification`. `least_error` is what
    # even an exact run would leave: the errors of the polynomial, of rounding and of the
    # eigenvalue.
    allowed, amplification = atlas.tol * jnp.maximum(size, 1), gain * reading.steepness
    box_errors, noise = gain * reading.errors, amplification * rounding() * y.max(1, keepdims=True)
    least_error = box_errors + noise + size * time * atlas.eigenvalue_errors[None]
    errors = least_error + amplification * journey.error[:, None]
    is_possible = journey.is_wanted & reading.is_inside[:, None] & ~has_overflowed
    aim = strictness * atlas.tol * jnp.maximum(size, floors) / 2
    is_ready = (
        is_possible
        & (least_error + 2 * noise <= allowed)
        & ((box_errors <= aim) | ~reading.improves)
    )
    is_accepted = is_ready & reading.has_landed[:, None] & (errors <= allowed)

    is_lost_in_rounding = is_possible & (noise > atlas.tol * jnp.maximum(size + box_errors, 1))
    has_tried = (jnp.isfinite(journey.error) & reading.has_landed)[:, None]
    has_no_better_box = reading.is_in_last[:, None] & (~is_ready | has_tried)
    is_wanted = journey.is_wanted & ~(
        is_accepted | is_lost_in_rounding | has_no_better_box | has_overflowed
    )
    is_ready &= is_wanted
    journey = journey._replace(
        is_wanted=is_wanted,
        floors=floors,
        values=jnp.where(is_accepted, values, journey.values),
        errors=jnp.where(is_accepted, errors, journey.errors),
        box_errors=jnp.where(is_accepted, box_errors, journey.box_errors),
        positions=jnp.where(is_accepted, reading.position[:, None], journey.positions),
        is_in_basin=journey.is_in_basin | reading.is_in_basin,
    )
    tolerance = jnp.where(is_ready, (allowed - least_error) / amplification, jnp.inf).min(1)
    return journey, is_ready, is_ready & (noise > _URGENT_ROUNDING_SHARE * allowed), tolerance


def _next_move(
    atlas: Atlas,
    journey: Journey,
    reading: AtlasReading,
    is_ready: Mask,
    is_urgent: Mask,
    tolerance: Array,
) -> Journey:
    """Choose whether each state scouts, is checked or is done, and for how long and how exactly.

    `is_ready`, `is_urgent` and `tolerance` are the results of `_judged`.
    """
    fastest_wanted, time, delay = (
        _fastest(journey.is_wanted),
        journey.time,
        lax.stop_gradient(reading.delay),
    )
    is_checked = jnp.isfinite(journey.error)
    will_check = ((is_ready & fastest_wanted) | is_urgent).any(1) & ~(
        is_checked & reading.has_landed
    )
    from_start = ~is_checked

    rate = -(fastest_wanted * atlas.eigenvalues.real[None]).sum(1)
    usual = _STRIDE / jnp.where(rate > 0, rate, 1 / atlas.time_constant)
    stride = jnp.maximum(usual, jnp.minimum(time / 2, _SHORTEST_STRIDE * atlas.time_constant))
    stride *= jnp.where(reading.is_inside & (rate > 0), _STRIDE_FACTOR_IN_BOX, 1)
    long = jnp.minimum(_LONG_STRIDE * time, journey.longest)
    is_long = (long > 2 * _STRIDE * atlas.time_constant) & (rate > 0)
    stride = jnp.maximum(stride, long)
    if (sections := atlas.sections) is not None:
        # The rate is zero when no decaying eigenfunction is wanted.
        stride = jnp.where(rate > 0, stride, jnp.maximum(stride, sections.period / 8))
        # Lengthen the stride so that it ends on a section.
        spacing = sections.gaps[reading.centre]
        phase = sections.times[reading.centre] - jnp.clip(jnp.nan_to_num(delay), -spacing, spacing)
        ahead = sections.times[0] + (phase + stride - sections.times[0]) % sections.period
        waits = sections.times[None] - ahead[:, None]
        stride += jnp.where(waits >= 0, waits, sections.period).min(1)
        # A fast mode would explode backward in time, so a state that went too far starts again.
        earliest = -1 / sections.fastest[reading.centre]
        from_start |= delay < earliest
        will_check &= ~from_start | (time + delay >= earliest)

    size = lax.stop_gradient(abs(journey.y).max(1))
    smallest = atlas.radii[-1, reading.centre].max(1)
    rough = _ROUGH_TOL * jnp.maximum(jnp.minimum(reading.distance, size), smallest)
    tightest = LEAST_TOL_ROUNDINGS * rounding() * jnp.maximum(size, smallest)
    is_finished = journey.is_in_basin & ~journey.is_wanted.any(1)
    return journey._replace(
        action=jnp.where(is_finished, DONE, jnp.where(will_check, CHECK, SCOUT)).astype(np.int32),
        duration=jnp.where(will_check, jnp.where(from_start, time, 0) + delay, stride),
        tolerance=jnp.where(
            will_check,
            jnp.maximum(jnp.minimum(tolerance, rough), tightest),
            jnp.maximum(rough, 16 * tightest),
        ),
        from_start=will_check & from_start,
        is_long=is_long & ~will_check,
    )
