"""The crossing of the switches that a step has arrived at, one after the other.

The time of a switch depends on the inputs. If it comes later by `dt`, the state follows the old
field for that much longer, so a sensitivity jumps by `(f_before - f_after) dt`. The implicit
function theorem gives `dt` from the gap's derivatives. See Galan, Feehery and Barton, "Parametric
sensitivity functions for hybrid discrete/continuous systems", Applied Numerical Mathematics 31
(1999).

That jump is not written out here. Instead the state *glides* to the gap's zero, by a time whose
value is tiny but whose derivative is `dt`. There the branch changes, any reset is made, and the
switches that depend on it choose their branches anew. Once no gap is due, the state glides back to
the clock's time in the new field. Differentiating these glides gives the jump, in either mode and
to any order. The clock stands still throughout, and `LaneMotion.lag` says how far the state is
ahead of it.

The start of a segment is treated as a crossing at which no gap is due yet.

A gap is *due* if it must be crossed before the next step, and `counts` says how often each has been
crossed, which decides the branches. The *watch* is `state.GapWatch`. A *trigger* is an event or a
dose. *Jitter* is the deliberate noise that the coarse run of a round gets: see `Control` in
`job.py`. In shapes, `L` is the number of lanes and `G` the number of gaps.
"""

import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import control as controller
from koopjax._ode import gaps, timing, watching
from koopjax._ode.forward_mode import after_switch, to_order, without_infinite_derivatives
from koopjax._ode.job import Job, across_lanes, by_rows
from koopjax._ode.state import (
    GapWatch,
    LaneMotion,
    LaneState,
    SegmentPassage,
    clock_at,
    field_on,
    gaps_on,
    glide,
    select_lanes,
)
from koopjax._ode.status import PILING_UP, SLIDING, Status
from koopjax._ode.watching import ON_ZERO, OPEN, GapKinds, kinds_of
from koopjax._problem.branches import is_odd, with_slope_of
from koopjax._problem.schedule import Segment
from koopjax._problem.system import System

# A crossing is futile if its gap has not opened since the previous crossing, and the time between
# the two is less than this share of the step that the error allows. A wave that has merely decayed
# takes longer.
_FUTILE_STEP_SHARE = 0.05
# A lane fails after more futile crossings in a row than this. Knots that coincide, or a tie, cause
# a few.
_MAX_FUTILE_CROSSINGS = 32


def cross(passage: SegmentPassage, state: LaneState) -> LaneState:
    """Make one pass of the crossing in every lane that is in the middle of one.

    A lane with gaps that are due crosses the one that closes first. A lane with none left glides
    back to the clock's time. The caller repeats this until no lane is crossing.
    """
    job, segment, motion, progress = passage.job, passage.segment, state.motion, state.progress
    watch, kinds = state.watch, kinds_of(job.system)
    assert watch is not None and motion.lag is not None
    active, is_returning = passage.is_crossing(state), ~watch.due.any(0)

    # Pick the gap to cross, and see which triggers fire.
    value, time_error = watch.gap.value, None
    if timing.is_timed(job):
        value, time_error = timing.gaps_now(passage, state)
    exact_watch = watch._replace(gap=watch.gap._replace(value=value))
    picked, time_to_switch, weights = _next_gap(
        exact_watch, progress.h, singly=job.system.order > 0
    )
    firings = _firings(watch, picked, kinds)
    stops = (kinds.stop & (firings != 0)).any(0)
    # When the branches are chosen anew, a gap that is on its zero keeps its side. On the way back
    # to the clock, every gap keeps its side.
    is_on_zero = (picked | (watch.gap.value <= watch.gap.noise)) & ~watch.fresh[None]
    # A gap that stands exactly still, as `maximum(x, 0) ** 2` does, has no noise, and so its side
    # is not in doubt.
    is_on_zero &= (watch.gap.noise > 0) | kinds.trigger
    # A negative `gap_noise` frees a branch, and an infinite one holds it: see `gaps_on`.
    gap_noise = jnp.where(is_on_zero, OPEN * watch.gap.noise, -1)
    gap_noise = jnp.where((is_returning & ~watch.entering)[None], jnp.inf, gap_noise)

    # Glide to the switch, or back to the clock.
    t = progress.t + motion.lag
    if job.system.order:
        differentiable_time = _time_to_zero(job, segment, watch.counts, t, motion, weights)
        time_to_switch = with_slope_of(
            jnp.where(is_returning, 0, time_to_switch), differentiable_time
        )
    time = jnp.where(is_returning, -motion.lag, time_to_switch)
    x, t, event = _glide_to_switch(passage, watch.counts, t, motion, time), t + time, motion.event
    if event is not None:
        event = select_lanes(stops, jnp.concatenate([(segment.elapsed + t)[None], x]), event)
    # Rounding must not decide whether a dose at the initial time has been given.
    clock = clock_at(job, segment, t, job.control.jitter * ~watch.fresh)
    if job.system.has_resets:
        # The triggers' gaps are the last rows, and `clock[2:]` is the run's number and the time.
        trigger_firings = firings[kinds.trigger[:, 0].argmax() :]
        x = across_lanes(System.reset, job.system, x, job.per_state, trigger_firings, *clock[2:])

    # Change the branch, let the other switches follow, and evaluate the new field.
    counts = watch.counts + picked
    called_for = gaps_on(*lax.stop_gradient((job, x, clock)), counts, gap_noise)[1]
    counts, jumped = by_rows(_held_back, counts, called_for, kinds.trigger & ~watch.fresh[None])
    rate = without_infinite_derivatives(passage.order, field_on(job, segment, counts)(t, x))
    # A rounding short of its switch, the new branch may not exist yet, as with a square root.
    rate = jnp.where(jnp.isfinite(rate) | watch.fresh[None], rate, motion.rate)
    if time_error is not None:
        time_error = jnp.where(weights != 0, time_error, 0).max(0)
        x += timing.mistiming(job, x, rate - motion.rate, time_error)
    motion = select_lanes(active, LaneMotion(x, rate, motion.lag + time, event), motion)
    if passage.order:
        assert state.derivative_peak is not None
        x, peak, lost = after_switch(
            job, state.motion.x, motion.x, state.derivative_peak, state.lost
        )
        state, motion = state._replace(derivative_peak=peak, lost=lost), motion._replace(x=x)

    # Measure the gaps on the new branches, and see whether the crossing goes on.
    x, rate, lag = lax.stop_gradient(motion[:3])
    gap, is_defined, _ = watching.measure(passage, counts, progress.t + lag, x, rate, [])
    new_watch = _watch_after(passage, state, gap, counts, picked, jumped)
    # A lane that has just crossed needs another pass to glide back, if it is off the clock or has
    # derivatives.
    pending = new_watch.due.any(0) | (~is_returning & ((lag != 0) | (job.system.order > 0)))
    # Only the events' firings are counted. Their rows come first among those of the triggers.
    fired = abs(firings[kinds.trigger[:, 0].argmax() :][: len(watch.fired)])
    new_watch = new_watch._replace(
        pending=pending, fired=watch.fired + fired, stopped=watch.stopped | stops
    )

    # Stop the lanes that cross back and forth without end, or whose state is no longer finite.
    chatters = new_watch.chatter > _MAX_FUTILE_CROSSINGS
    status = jnp.where(chatters.any(0), float(SLIDING), progress.status)
    status = jnp.where((chatters & kinds.trigger).any(0), float(PILING_UP), status)
    is_sound = is_defined & jnp.isfinite(x).all(0) & jnp.isfinite(rate).all(0)
    status = jnp.where(is_sound | new_watch.stopped, status, float(Status.SINGULARITY))
    next_h = controller.first_step(passage.stepper, job.control, progress, x, rate)
    return state._replace(
        motion=motion,
        progress=select_lanes(active, progress._replace(status=status, h=next_h), progress),
        low=jnp.minimum(state.low, x),
        high=jnp.maximum(state.high, x),
        watch=select_lanes(active, new_watch, watch),
    )


def _glide_to_switch(
    passage: SegmentPassage, counts: Array, t: Array, motion: LaneMotion, time: Array
) -> Array:
    """Return the state after a `glide` by `time`, with a method of one order more in float32.

    In float32 the glide is long enough to matter. A straight glide errs by the square of the time,
    but its derivative errs by the time itself, times the whole field. So this takes the mean of the
    field at the glide's two ends. With jitter it errs as much as a straight glide does, so that the
    two runs of a round differ if a glide outlasts a stiff mode.
    """
    job, segment, order = passage.job, passage.segment, passage.job.system.order
    if time.dtype != jnp.float32:
        return glide(job, segment, counts, t, motion, time)
    x = glide(job if order < 2 else to_order(job, order + 1), segment, counts, t, motion, time)
    bend = time[None] / 2 * (field_on(job, segment, counts)(t + time, x) - motion.rate)
    bend, jitter = jnp.where(jnp.isfinite(bend), bend, 0), job.control.jitter[None]
    # From order 2 on, `glide` has followed the curve already, so `bend` is added only as jitter's
    # error. It is not differentiated, since its second derivative is not small, however short the
    # time is.
    return x + ((1 + jitter) * bend if order < 2 else jitter * lax.stop_gradient(bend))


def _held_back(counts: Array, called_for: Array, waits: Array) -> tuple[Array, Array]:
    """Return the counts to use, and which gaps were held back from the counts `called_for`.

    A trigger that a reset or another switch has pushed across its zero must be crossed in its own
    turn, so that it fires. So the gaps marked by `waits` keep their `counts` for now.
    """
    return jnp.where(waits, counts, called_for), waits & (called_for != counts)


def _next_gap(watch: GapWatch, h: Array, singly: bool) -> tuple[Array, Array, Array]:
    """Pick, in each lane, the gaps that close first among those that are due.

    A gap that was pushed past zero, by a reset or another switch, takes the time of its cause. Gaps
    that close together have derivatives of their own, so with derivatives they are picked `singly`.
    `h` is the length of the next step, which bounds how far away a zero may be.

    Returns:
        The mask `(G, L)` of the picked gaps, the time `(L,)` until they close, and weights
        `(G, L)`. A picked gap's value times its weight is that time.
    """
    value, slope, noise = watch.gap
    # Only a gap that is falling, and is near its zero, has a time of its own. The others get 0.
    is_root = (slope < 0) & (abs(value) <= jnp.minimum(ON_ZERO * noise, -slope * h[None]))
    weights = jnp.where(is_root, -1 / slope, 0)
    times = jnp.where(watch.due, value * weights, jnp.inf)
    earliest = times.min(0)
    picked = watch.due & (times == earliest[None])
    if singly:
        rows = lax.broadcasted_iota(value.dtype, value.shape, 0)
        picked &= rows == jnp.where(picked, rows, jnp.inf).min(0)[None]
    return picked, earliest, jnp.where(picked, weights, 0)


def _time_to_zero(
    job: Job, segment: Segment, counts: Array, t: Array, motion: LaneMotion, weights: Array
) -> Array:
    """Return the time until the picked gap closes, in a form that can be differentiated.

    This is Newton's method with a fixed slope, which the `weights` of `_next_gap` hold. Each
    iteration makes one more order of derivative right.
    """

    def newton_step(t: Array, x: Array) -> Array:
        values = gaps_on(job, x, clock_at(job, segment, t), counts)[0]
        return (jnp.where(weights != 0, values, 0) * weights).sum(0)

    time = newton_step(t, motion.x)
    for _ in range(1, job.system.order):
        time += newton_step(t + time, glide(job, segment, counts, t, motion, time))
    return time


def _firings(watch: GapWatch, picked: Array, kinds: GapKinds) -> Array:
    """Return 1 for each trigger that fires as it rises, -1 as it falls, and otherwise 0.

    An event fires only if its function has left zero since it last passed zero, or since the start.
    """
    # An odd count means that the trigger's function is positive, so it can only fall through zero.
    sign = jnp.where(is_odd(watch.counts), -1, 1).astype(watch.counts.dtype)
    is_armed = ((watch.peak > 0) | kinds.dose) & kinds.trigger & ~watch.stopped[None]
    return jnp.where(picked & is_armed & (sign * kinds.direction >= 0), sign, 0)


def _watch_after(
    passage: SegmentPassage,
    state: LaneState,
    gap: gaps.Gap,
    counts: Array,
    picked: Array,
    jumped: Array,
) -> GapWatch:
    """Return the watch once the `picked` gaps are crossed, and the branches are chosen anew.

    `gap` and `counts` are those on the new branches. `jumped` marks the triggers that were pushed
    across their zeros, and so become due.
    """
    watch, t, kinds = state.watch, state.progress.t, kinds_of(passage.job.system)
    assert watch is not None
    has_not_opened = watch.peak <= OPEN * gap.noise
    is_futile = has_not_opened & (watch.age <= _FUTILE_STEP_SHARE * state.progress.h[None])
    peak = jnp.where(
        watch.fresh[None], 0, jnp.where(picked, jnp.minimum(watch.peak, 0), watch.peak)
    )
    # A gap has left its zero if it is open, or is rising.
    is_open = gap.value > jnp.where(watch.fresh[None], 0, OPEN * gap.noise)
    rise = gap.slope * watching.instant(passage, t)
    peak = watching.raised_peak(peak, jnp.where(is_open, gap.value, rise), gap)
    # After a bounce, an event's function returns at once to the side that it came from.
    rebounds = kinds.trigger & ~kinds.dose & (peak == 0) & (gap.slope < 0)
    closing = gaps.is_closing(gap, watching.instant(passage, t)) | rebounds
    due = (watch.due & ~picked) | jumped | (closing & ~watching.is_early(passage, t))
    heeded = ~(kinds.trigger & watch.stopped[None])
    # The fine run's first step goes only a part of the way to the next zero, so that its steps
    # differ from the coarse run's.
    time_ahead = passage.job.control.max_step_share * gaps.time_to_zero(
        gap, 0.0, watching.is_strict(passage, watch)
    )
    # Update the clearance (see `Run`) with the gaps before and after the crossing. Merely going on
    # to a new segment changes nothing, and at the initial state only a gap that is closing counts.
    has_moved = picked.any(0)[None] | (abs(gap.value - watch.gap.value) > ON_ZERO * gap.noise)
    matters = jnp.where(watch.fresh[None], gap.slope < 0, has_moved)
    clearance = watching.lowered_clearance(watch, abs(watch.gap.value), has_moved)
    measured = watch._replace(gap=gap, clearance=clearance)
    return measured._replace(
        counts=counts,
        due=due & heeded,
        peak=peak,
        age=jnp.where(picked, 0, watch.age),
        chatter=jnp.where(picked, jnp.where(is_futile, watch.chatter + 1, 0), watch.chatter),
        clearance=watching.lowered_clearance(measured, abs(gap.value), matters),
        crossings=jnp.where(watch.stopped[None], watch.crossings, counts),
        limit=jnp.where(heeded, time_ahead, jnp.inf).min(0),
        entering=jnp.zeros_like(watch.entering),
        fresh=jnp.zeros_like(watch.fresh),
    )
