"""The watch that is kept on the gaps while the lanes step.

During a step every switch is held on its branch, so the stepper sees a smooth field and keeps its
order. This is known as discontinuity locking: see Park and Barton, "State event location in
differential-algebraic models", ACM Transactions on Modeling and Computer Simulation 6 (1996). The
gaps then show whether the held branches are still the right ones.

After each trial step, `at_end` measures the gaps at its end and at two points inside it.
`review_step` has `gaps.review` judge each, and combines the verdicts: it rejects the step, or
limits the next one, or marks a gap as *due*. A lane with a gap that is due takes no further step
until `crossing.py` has crossed it. A *trigger* is an event or a dose, whose gap is watched like any
other.

A gap's *noise* is the uncertainty of its value, and its *clearance* is how near it has come to a
different number of crossings. *Jitter* is the deliberate noise that the coarse run of a round gets:
see `Control` in `job.py`. In shapes, `L` is the number of lanes and `G` the number of gaps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode import gaps
from koopjax._ode.gaps import Gap
from koopjax._ode.job import UNDERFLOW, Job, Trial, by_rows, uneven
from koopjax._ode.state import GapWatch, LaneState, SegmentPassage, clock_at, gaps_on, select_lanes
from koopjax._problem.rewrites import is_steep
from koopjax._problem.system import System
from koopjax._types import AnyArray

ON_ZERO = 4.0
"""A gap within this many times its noise of zero counts as being on its zero."""

OPEN = 2 * ON_ZERO
"""A gap beyond this many times its noise counts as open: it has clearly left its zero."""

# An instant lasts this many roundings of the time since t0, keyed by the bytes in a float. A switch
# that is nearer is crossed along a straight line, without a step. In float32 an instant must be as
# short as the shortest steps allow.
_INSTANT_ROUNDINGS = {4: 8, 8: 64}
# The first step is at most this share of the span. A simple fraction is avoided, since the step
# might then be a whole number of a wave's periods.
_FIRST_STEP_SHARE = 1 / 61
# `GapWatch.resolved_step` grows to at most this multiple of the last step. A leap could land on a
# wave just where it looks smooth.
_MAX_RESOLVED_GROWTH = 2.0
# With events, a step is at most this share of the span. A simple motion would otherwise let one
# step pass over them all.
_MAX_EVENT_STEP_SHARE = 1 / 16


class GapKinds(NamedTuple):
    """What each gap belongs to. Each array is `(G, 1)`."""

    trigger: np.ndarray  # Whether it is the gap of an event or a dose.
    dose: np.ndarray  # Whether it is the gap of a dose.
    stop: np.ndarray  # Whether it is the gap of an event that stops the state.
    direction: np.ndarray  # 1 for an event that fires only as it rises, -1 as it falls, else 0.


def kinds_of(system: System) -> GapKinds:
    """Return what each of the system's gaps belongs to."""
    triggers, count = system.triggers, len(system.varies)
    # The triggers' gaps come last, with the events before the doses. Other gaps get a negative
    # place.
    place = np.arange(count) - count + (0 if triggers is None else triggers.values.program.size)
    stop, direction = np.zeros(count, bool), np.zeros(count, np.int8)
    if triggers is not None:
        events = (place >= 0) & (place < system.events)
        stop[events], direction[events] = triggers.stops, triggers.directions
    return GapKinds(*(a[:, None] for a in (place >= 0, place >= system.events, stop, direction)))


def start(job: Job, span: Array) -> GapWatch:
    """Return the watch before the first segment, on entering which the gaps are first measured."""
    lane = jnp.zeros_like(job.control.local_tol)
    zero = jnp.zeros((len(job.system.varies), len(lane)), lane.dtype)
    return GapWatch(
        Gap(zero, zero, zero),
        counts=zero,
        due=zero > 0,
        peak=zero,
        age=zero,
        chatter=zero,
        clearance=zero + jnp.inf,
        crossings=zero,
        fired=zero[: job.system.events],
        limit=lane + jnp.inf,
        resolved_step=lane + _FIRST_STEP_SHARE * job.control.max_step_share * span,
        pending=lane > 0,
        entering=lane > 0,
        fresh=lane == 0,
        stopped=lane > 0,
    )


def instant(passage: SegmentPassage, t: Array) -> Array:
    """Return a time that is too short to step over, once `t` has passed in the segment.

    With jitter it is twice as long, so that the two runs of a round do not cut the same corners.
    """
    eps, elapsed = jnp.finfo(t.dtype).eps, lax.stop_gradient(passage.segment.elapsed)
    roundings = _INSTANT_ROUNDINGS[t.dtype.itemsize] * (
        1 + lax.stop_gradient(passage.job.control.jitter)
    )
    return roundings * eps * jnp.maximum(elapsed + t, eps * passage.span)


def measure(
    passage: SegmentPassage, counts: Array, t: Array, x: Array, rate: Array, inside: list[Array]
) -> tuple[Gap, Array, list[Array]]:
    """Measure the gaps, with their slopes and their noise, at one state of each lane.

    Args:
        passage: The segment that the lanes are in.
        counts: `(G, L)` The counts that hold the branches.
        t: `(L,)` The time in the segment.
        x: `(m, L)` The state.
        rate: `(m, L)` The field at that state.
        inside: Further points at which only the values are wanted: a time, a state, a time, and so
            on.

    Returns:
        The gaps, a mask `(L,)` of the lanes in which no trigger's function is NaN, and a list of
        the gaps' values `(G, L)` at each further point.
    """
    job, segment, t, x, rate, inside = lax.stop_gradient(
        (passage.job, passage.segment, t, x, rate, inside)
    )

    def gap_values(t: Array, x: Array) -> Array:
        return gaps_on(job, x, clock_at(job, segment, t), counts)[0]

    eps, control = jnp.finfo(x.dtype).eps, job.control
    state_error = control.local_tol[None] * jnp.maximum(abs(x), control.scale) + eps * abs(x)
    time_error = jnp.zeros_like(t) + 2 * eps * abs(clock_at(job, segment, t)[-1])
    # The point is taken twice. The derivative along the motion gives the slope, and that along the
    # errors of the time and the state gives the noise.
    points = jnp.stack([t, t, *inside[::2]]), jnp.stack([x, x, *inside[1::2]])
    tangents: tuple[Array, ...] = (
        jnp.stack([jnp.ones_like(t), time_error]),
        jnp.stack([rate, state_error * uneven(len(x), x.dtype)]),
    )
    tangents = tuple(
        jnp.concatenate([a, jnp.zeros_like(p[2:])]) for a, p in zip(tangents, points, strict=True)
    )
    readings, changes = jax.jvp(jax.vmap(gap_values), points, tangents)
    one_instant = instant(passage, t)

    def cleaned(readings: list[Array], changes: list[Array]) -> tuple[Gap, Array, list[Array]]:
        """Return one gap, the mask of the lanes in which it was NaN, and its samples.

        Numbers that are not finite are replaced. `readings` holds the gap's value twice and then
        the samples, and `changes` holds the two derivatives that give the slope and the noise.
        """
        # An infinite gap, as at the end of a table, stands still.
        value, _, *samples = (
            jnp.where(jnp.isfinite(a), a, jnp.where(a < 0, -1.0, 1.0)) for a in readings
        )
        slope, noise = (jnp.where(jnp.isfinite(readings[0]) & ~is_steep(a), a, 0) for a in changes)
        noise = abs(noise) + abs(slope) * one_instant
        gap = Gap(*map(_flushed, (value, slope, noise)))
        return gap, jnp.isnan(readings[0]), [_flushed(sample) for sample in samples]

    gap, undefined, samples = by_rows(cleaned, list(readings), list(changes[:2]))
    return gap, ~(undefined & kinds_of(job.system).trigger).any(0), samples


def _flushed(values: Array) -> Array:
    """Return `values` with zero for each subnormal number, whose reciprocal would overflow.

    XLA does that by itself on a CPU, but not on a GPU.
    """
    return jnp.where(abs(values) < jnp.finfo(values.dtype).tiny, 0, values)


def at_end(
    passage: SegmentPassage, state: LaneState, trial: Trial, h: Array
) -> tuple[Gap, Array, list[Array]]:
    """Return what `measure` does at the end of a trial step, with samples inside the step.

    The states for the samples lie on the cubic Hermite polynomial through the step's ends.
    """
    assert state.watch is not None
    t, (x, rate) = state.progress.t, lax.stop_gradient(state.motion[:2])
    increment, first, last = trial.x - x, h[None] * rate, h[None] * trial.rate
    inside = []
    for share in gaps.SHARES:
        bow = (1 - share) * (first - increment) + share * (increment - last)
        inside += [t + share * h, x + share * increment + share * (1 - share) * bow]
    return measure(passage, state.watch.counts, t + h, trial.x, trial.rate, inside)


def raised_peak(peak: Array, value: Array, gap: Gap) -> Array:
    """Return the gaps' `peak`, raised to `value` where that is higher.

    A negative peak marks a gap that has underflowed, and a value that is mere noise leaves it so.
    """
    return jnp.where((peak < 0) & (value <= OPEN * gap.noise), peak, jnp.maximum(peak, value))


def is_strict(passage: SegmentPassage, watch: GapWatch) -> Array:
    """Return which gaps belong to triggers that could fire: see `gaps.time_to_zero`."""
    return kinds_of(passage.job.system).trigger & ~watch.stopped[None] & (watch.peak >= 0)


def review_step(
    passage: SegmentPassage,
    state: LaneState,
    gap: Gap,
    samples: list[Array],
    h: Array,
    accurate: Array,
) -> tuple[Array, GapWatch]:
    """Return which trial steps are accepted once the gaps are heeded, and the watch after them.

    `gap` and `samples` come from `at_end`, for steps of length `h`. `accurate` says which of the
    steps passed the test of their error.
    """
    watch, t, kinds = state.watch, state.progress.t + h, kinds_of(passage.job.system)
    assert watch is not None
    max_step_share, strict = passage.job.control.max_step_share, is_strict(passage, watch)
    judge = functools.partial(
        gaps.review, h=h, instant=instant(passage, t), max_step_share=max_step_share
    )
    review = by_rows(judge, watch.gap, gap, samples, strict)
    # A lane that an event has stopped may go on (see `Control.overrun`), but its triggers no longer
    # matter.
    heeded = ~(kinds.trigger & watch.stopped[None])
    fails = (review.fails & heeded).any(0)
    accepted, due = accurate & ~fails, review.arrives & heeded & ~is_early(passage, t)
    # A step that failed for its error still shows where it met a kink. Its other limits lapse.
    limit_applies = (
        heeded & (accepted[None] | review.fails) & (accurate[None] | (gap.value < -gap.noise))
    )
    limit = jnp.where(limit_applies, review.limit, jnp.inf).min(0)
    resolved = jnp.where(heeded & ~jnp.isnan(review.resolved), review.resolved, jnp.inf).min(0)
    resolved_step = jnp.minimum(
        resolved, jnp.maximum(watch.resolved_step, _MAX_RESOLVED_GROWTH * h)
    )
    resolved_step = (
        jnp.minimum(resolved_step, _MAX_EVENT_STEP_SHARE * passage.span)
        if passage.job.system.events
        else resolved_step
    )
    # A function that only decays toward zero will underflow to it, which is no crossing.
    has_decayed = (gap.value > 0) & (gap.value < jnp.finfo(h.dtype).tiny ** UNDERFLOW)
    # A gap that left zero and came back within the step, on a parabola, rose to `h * slope / 4`.
    peak = raised_peak(watch.peak, jnp.maximum(gap.value, h * watch.gap.slope / 4), gap)
    updated = watch._replace(
        gap=gap,
        due=due,
        peak=jnp.where(has_decayed & (gap.slope < 0) & ~due, -1, peak),
        age=watch.age + h[None],
        clearance=lowered_clearance(watch, review.turn, is_relevant=True),
        pending=due.any(0),
    )
    watch = select_lanes(accepted, updated, watch)
    return accepted, watch._replace(
        limit=jnp.where(h > 0, limit, watch.limit),
        resolved_step=jnp.where(accurate, resolved_step, watch.resolved_step),
    )


def is_early(passage: SegmentPassage, t: Array) -> Array | np.ndarray:
    """Return which gaps must not be crossed yet.

    Going backward, a dose at a segment's end is taken away only after the output at that time.
    """
    doses, segment = kinds_of(passage.job.system).dose, lax.stop_gradient(passage.segment)
    if not doses.any():
        return doses
    return doses & ((segment.direction < 0) & (t >= segment.length - instant(passage, t)))[None]


def lowered_clearance(watch: GapWatch, distance: Array, is_relevant: AnyArray | bool) -> Array:
    """Return the clearance, lowered to `distance` for the gaps where that `is_relevant`.

    A gap that is on its own zero does not count, and nor does a lane that has stopped.
    """
    is_relevant &= (distance > ON_ZERO * watch.gap.noise) & ~watch.stopped[None]
    return jnp.where(is_relevant, jnp.minimum(watch.clearance, distance), watch.clearance)
