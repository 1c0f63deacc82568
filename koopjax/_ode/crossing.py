"""Crossing the switches that a step has arrived at, one after the other.

The state glides to a gap's zero, by a time that is tiny but carries the derivative of the switch's
time. There the branch changes and any reset is made, and the switches that depend on it choose
anew. Once no gap is due, the state glides back to the clock's time in the new field. So a
sensitivity gains `(f_before - f_after) dt`, as the implicit function theorem has it. The start of a
segment is a crossing at which no gap is due yet.
"""

import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import control as controller
from koopjax._ode import gaps, timing, watching
from koopjax._ode.forward_mode import after_switch, past_infinite_slopes, to_order
from koopjax._ode.job import Job, across_lanes, by_rows
from koopjax._ode.state import (
    Motion,
    Passage,
    State,
    Watch,
    chosen,
    clock_at,
    field_on,
    gaps_on,
    glide,
)
from koopjax._ode.status import PILING_UP, SLIDING, Status
from koopjax._ode.watching import ON_ZERO, OPEN, Kinds, kinds_of
from koopjax._problem.branches import is_odd, with_slope_of
from koopjax._problem.schedule import Segment
from koopjax._problem.system import System

# A crossing is futile if its gap has not opened since the last, and that was only just now.
_JUST_NOW = 0.05  # Of the step that the error allows. A decayed wave takes longer.
_MOST_CHATTER = 32  # Futile crossings in a row. Knots that coincide, or a tie, cause a few.


def cross(passage: Passage, state: State) -> State:
    """One gap in each lane that has any due. The others that are crossing return to the clock."""
    job, segment, motion, progress = passage.job, passage.segment, state.motion, state.progress
    watch, kinds = state.watch, kinds_of(job.system)
    assert watch is not None
    active, returns = passage.is_crossing(state), ~watch.due.any(0)
    value, doubt = watch.gap.value, None
    if timing.is_timed(job):
        value, doubt = timing.gaps_now(passage, state)
    exact = watch._replace(gap=watch.gap._replace(value=value))
    picked, rest, weights = _next_gap(exact, progress.h, job.system.order > 0)
    passed = _passed(watch, picked, kinds)
    stops = (kinds.stop & (passed != 0)).any(0)
    # A gap that is on its zero keeps its side. On the way back to the clock, they all do.
    is_on_zero = (picked | (watch.gap.value <= watch.gap.noise)) & ~watch.fresh[None]
    # But one that stands exactly still, as `maximum(x, 0) ** 2` does, is in no doubt.
    is_on_zero &= (watch.gap.noise > 0) | kinds.trigger
    gap_noise = jnp.where(is_on_zero, OPEN * watch.gap.noise, -1)
    gap_noise = jnp.where((returns & ~watch.entering)[None], jnp.inf, gap_noise)

    t = progress.t + motion.lag
    if job.system.order:
        moving = _time_to_zero(job, segment, watch.counts, t, motion, weights)
        rest = with_slope_of(jnp.where(returns, 0, rest), moving)
    time = jnp.where(returns, -motion.lag, rest)
    x, t, event = _to_switch(passage, watch.counts, t, motion, time), t + time, motion.event
    if event is not None:
        event = chosen(stops, jnp.concatenate([(segment.elapsed + t)[None], x]), event)
    # Rounding must not decide whether a dose at the initial time has been given.
    clock = clock_at(job, segment, t, job.control.jitter * ~watch.fresh)
    if job.system.has_resets:
        mine = passed[kinds.trigger[:, 0].argmax() :]
        x = across_lanes(System.reset, job.system, x, job.per_state, mine, *clock[2:])
    counts = watch.counts + picked
    called_for = gaps_on(*lax.stop_gradient((job, x, clock)), counts, gap_noise)[1]
    counts, jumped = by_rows(_held_back, counts, called_for, kinds.trigger & ~watch.fresh[None])
    rate = past_infinite_slopes(passage.order, field_on(job, segment, counts)(t, x))
    # A rounding short of its switch, the new branch may not exist yet, as a root does not.
    rate = jnp.where(jnp.isfinite(rate) | watch.fresh[None], rate, motion.rate)
    if doubt is not None:
        doubt = jnp.where(weights != 0, doubt, 0).max(0)
        x += timing.mistiming(job, x, rate - motion.rate, doubt)
    motion = chosen(active, Motion(x, rate, motion.lag + time, event), motion)
    if passage.order:
        x, peak, lost = after_switch(job, state.motion.x, motion.x, state.peak, state.lost)
        state, motion = state._replace(peak=peak, lost=lost), motion._replace(x=x)

    x, rate, lag = lax.stop_gradient(motion[:3])
    gap, is_defined, _ = watching.measure(passage, counts, progress.t + lag, x, rate, [])
    after = _after(passage, state, gap, counts, picked, jumped)
    pending = after.due.any(0) | (~returns & ((lag != 0) | (job.system.order > 0)))
    fired = abs(passed[kinds.trigger[:, 0].argmax() :][: len(watch.fired)])
    after = after._replace(
        pending=pending, fired=watch.fired + fired, stopped=watch.stopped | stops
    )

    chatters = after.chatter > _MOST_CHATTER
    status = jnp.where(chatters.any(0), float(SLIDING), progress.status)
    status = jnp.where((chatters & kinds.trigger).any(0), float(PILING_UP), status)
    is_sound = is_defined & jnp.isfinite(x).all(0) & jnp.isfinite(rate).all(0)
    status = jnp.where(is_sound | after.stopped, status, float(Status.SINGULARITY))
    first = controller.first_step(passage.stepper, job.control, progress, x, rate)
    return state._replace(
        motion=motion,
        progress=chosen(active, progress._replace(status=status, h=first), progress),
        low=jnp.minimum(state.low, x),
        high=jnp.maximum(state.high, x),
        watch=chosen(active, after, watch),
    )


def _to_switch(passage: Passage, counts: Array, t: Array, motion: Motion, time: Array) -> Array:
    """`glide`, by a method of one order more in float32, where `time` is long enough to matter.

    A straight glide errs by the square of that time, but its derivative errs by the time itself,
    times the whole field. So it takes the mean of the slopes at its two ends. With jitter it errs
    as a straight one does, so that a check sees a glide which outlasts a stiff mode.
    """
    job, segment, order = passage.job, passage.segment, passage.job.system.order
    if time.dtype != jnp.float32:
        return glide(job, segment, counts, t, motion, time)
    x = glide(job if order < 2 else to_order(job, order + 1), segment, counts, t, motion, time)
    bend = time[None] / 2 * (field_on(job, segment, counts)(t + time, x) - motion.rate)
    bend, jitter = jnp.where(jnp.isfinite(bend), bend, 0), job.control.jitter[None]
    # The second derivative of such an error is not small, however short the time is.
    return x + ((1 + jitter) * bend if order < 2 else jitter * lax.stop_gradient(bend))


def _held_back(counts: Array, called_for: Array, waits: Array) -> tuple[Array, Array]:
    """A trigger that was carried across its zero must be crossed in its turn, so that it fires."""
    return jnp.where(waits, counts, called_for), waits & (called_for != counts)


def _next_gap(watch: Watch, h: Array, singly: bool) -> tuple[Array, Array, Array]:
    """The gaps that close first, the time until then, and weights that give it from the gaps.

    A gap that was carried past zero, by a reset or another switch, takes the time of its cause.
    Gaps that close together have derivatives of their own, so those need them `singly`.
    """
    value, slope, noise = watch.gap
    is_root = (slope < 0) & (abs(value) <= jnp.minimum(ON_ZERO * noise, -slope * h[None]))
    weights = jnp.where(is_root, -1 / slope, 0)
    times = jnp.where(watch.due, value * weights, jnp.inf)
    rest = times.min(0)
    picked = watch.due & (times == rest[None])
    if singly:
        rows = lax.broadcasted_iota(value.dtype, value.shape, 0)
        picked &= rows == jnp.where(picked, rows, jnp.inf).min(0)[None]
    return picked, rest, jnp.where(picked, weights, 0)


def _time_to_zero(
    job: Job, segment: Segment, counts: Array, t: Array, motion: Motion, weights: Array
) -> Array:
    """By Newton's method with a fixed slope. Each round makes one more derivative right."""

    def left(t: Array, x: Array) -> Array:
        values = gaps_on(job, x, clock_at(job, segment, t), counts)[0]
        return (jnp.where(weights != 0, values, 0) * weights).sum(0)

    time = left(t, motion.x)
    for _ in range(1, job.system.order):
        time += left(t + time, glide(job, segment, counts, t, motion, time))
    return time


def _passed(watch: Watch, picked: Array, kinds: Kinds) -> Array:
    """1 for each trigger that fires as it rises, -1 for one that fires as it falls, and else 0.

    An event's function must have left zero since it last passed it, or since the start.
    """
    way = jnp.where(is_odd(watch.counts), -1, 1).astype(watch.counts.dtype)
    is_armed = ((watch.peak > 0) | kinds.dose) & kinds.trigger & ~watch.stopped[None]
    return jnp.where(picked & is_armed & (way * kinds.direction >= 0), way, 0)


def _after(
    passage: Passage, state: State, gap: gaps.Gap, counts: Array, picked: Array, jumped: Array
) -> Watch:
    """The watch once the gaps that were `picked` are crossed, and the branches are chosen anew."""
    watch, t, kinds = state.watch, state.progress.t, kinds_of(passage.job.system)
    assert watch is not None
    is_futile = (watch.peak <= OPEN * gap.noise) & (watch.age <= _JUST_NOW * state.progress.h[None])
    peak = jnp.where(
        watch.fresh[None], 0, jnp.where(picked, jnp.minimum(watch.peak, 0), watch.peak)
    )
    # A gap has left its zero if it is open, or is rising.
    is_open = gap.value > jnp.where(watch.fresh[None], 0, OPEN * gap.noise)
    rise = gap.slope * watching.instant(passage, t)
    peak = watching.raised(peak, jnp.where(is_open, gap.value, rise), gap)
    # After a bounce, an event's function returns at once to the side that it came from.
    rebounds = kinds.trigger & ~kinds.dose & (peak == 0) & (gap.slope < 0)
    closing = gaps.is_closing(gap, watching.instant(passage, t)) | rebounds
    due = (watch.due & ~picked) | jumped | (closing & ~watching.is_early(passage, t))
    heeded = ~(kinds.trigger & watch.stopped[None])
    # A first step that goes only a part of the way keeps the fine run's steps its own.
    ahead = passage.job.control.max_step_share * gaps.time_to_zero(
        gap, 0.0, watching.is_strict(passage, watch)
    )
    # Going on to a new segment changes nothing. At the start, only a gap that closes is at stake.
    has_moved = picked.any(0)[None] | (abs(gap.value - watch.gap.value) > ON_ZERO * gap.noise)
    matters = jnp.where(watch.fresh[None], gap.slope < 0, has_moved)
    clearance = watching.nearer(watch, abs(watch.gap.value), has_moved)
    after = watch._replace(gap=gap, clearance=clearance)
    return after._replace(
        counts=counts,
        due=due & heeded,
        peak=peak,
        age=jnp.where(picked, 0, watch.age),
        chatter=jnp.where(picked, jnp.where(is_futile, watch.chatter + 1, 0), watch.chatter),
        clearance=watching.nearer(after, abs(gap.value), matters),
        course=jnp.where(watch.stopped[None], watch.course, counts),
        limit=jnp.where(heeded, ahead, jnp.inf).min(0),
        entering=jnp.zeros_like(watch.entering),
        fresh=jnp.zeros_like(watch.fresh),
    )
