"""The integrator on one set of lanes: through the schedule's segments, and then to the outputs."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import as_one_kernel
from koopjax._ode import control as controller
from koopjax._ode import crossing, dense, forward_mode, stepping, tape, watching
from koopjax._ode.job import Job, Run, across_lanes, uneven
from koopjax._ode.state import Motion, Passage, State, chosen, field_on, glide
from koopjax._ode.status import IDLE, Status
from koopjax._problem.rewrites import is_steep
from koopjax._problem.system import System

Loop = Callable[[Callable[[State], Array], Callable[[State], State], State], State]
"""`lax.while_loop`, or something that works like it."""

_SMALLEST_OBSERVABLE = 1e-3  # Of what the state's size could make it: it may be zero throughout.
_ROUNDINGS_APART = 4  # Two sums that give the same time may differ by so many roundings.


class Passed(NamedTuple):
    """The states that the values are read from."""

    ends: Array  # At the segments' ends...
    inside: Any  # ...and inside them.
    event: Any  # See `Motion`.


class Derivatives(NamedTuple):
    """Of a run, in the order that `forward_mode.along` gives them."""

    sensitivities: Any  # (C, Q) Of its values. NaN where they are infinite.
    peaks: Any  # (C, m) The largest size of each component's, along the way.
    lost: Any = None  # (C, k) In float32 with gaps, the error that cancelling may leave in each.


def integrate(
    stepper: ModuleType, job: Job, directions: Sequence[Job], *, loop: Loop, one_kernel: bool
) -> tuple[Run, Derivatives]:
    """The run, and its derivatives along the `directions`: see `forward_mode.along`."""

    def marched(job: Job, _: Any) -> Any:
        state, reached, passed = march(stepper, loop, job, start(job))
        motion = state.motion._replace(event=None)
        return (passed, state.peak, state.lost), (
            state._replace(motion=motion, outputs=None, peak=None, unspent=None, lost=None),
            reached,
        )

    whole = functools.partial(forward_mode.along, marched)
    whole = functools.partial(as_one_kernel, whole) if one_kernel else whole
    (passed, peaks, lost), (state, reached) = whole(job, directions)
    read = functools.partial(values_of, last=state)
    values, ys = forward_mode.along(read, job, directions, passed)
    sensitivities = jnp.where(is_steep(values[1:]), jnp.nan, values[1:])
    job = forward_mode.to_order(lax.stop_gradient(job), len(directions))
    run = _run(job, state, reached, values[0], ys)
    lost = None if lost is None else _in_outputs(job, run, lost[1:])
    return run, Derivatives(sensitivities, sensitivities if peaks is None else peaks[1:], lost)


def span_of(job: Job) -> Array:
    """The distance to the furthest time."""
    span = lax.stop_gradient((job.schedule.segments.elapsed + job.schedule.segments.length).max(0))
    return jnp.where(span > 0, span, 1)


def march(stepper: ModuleType, loop: Loop, job: Job, first: State) -> tuple[State, Array, Passed]:
    """The last state, its time, and the states on the way."""
    segments, span = job.schedule.segments, span_of(job)

    def cross(carry: tuple[State, Array], part: Any) -> Any:
        (state, reached), (number, segment) = carry, part
        passage = Passage(stepper, job, segment, number, span, job.system.order)
        state = enter(passage, tape.noted(tape.ENTER, passage, state))
        going = passage.is_under_way(state)
        state = _through(passage, state, loop)
        now = lax.stop_gradient(segment.direction * (segment.elapsed + state.progress.t))
        state = leave(passage, tape.noted(tape.LEAVE, passage, state))
        return (state, jnp.where(going, now, reached)), state.motion.x

    parts = jnp.arange(len(segments.length), dtype=np.int32), segments
    body = cross if loop is lax.while_loop else jax.checkpoint(cross, prevent_cse=False)
    (last, reached), ends = lax.scan(body, (first, jnp.zeros_like(job.control.local_tol)), parts)
    return last, reached, Passed(ends, last.outputs and last.outputs.states, last.motion.event)


def _through(passage: Passage, state: State, loop: Loop) -> State:
    """Steps to the segment's end, and between them the crossings that they arrive at."""
    step = functools.partial(stepping.step, passage)
    if state.watch is None:
        return loop(lambda state: passage.is_stepping(state).any(), step, state)

    def cross(state: State) -> State:
        return crossing.cross(passage, tape.noted(tape.CROSS, passage, state))

    def is_crossing(state: State) -> Array:
        return passage.is_crossing(state).any()

    def advance(state: State) -> State:
        if loop is not lax.while_loop:  # Reverse mode cannot go through an inner loop.
            return step(lax.cond(is_crossing(state), cross, lambda state: state, state))
        crossed = lax.while_loop(is_crossing, cross, state._replace(outputs=None))
        return step(crossed._replace(outputs=state.outputs))

    return loop(lambda state: is_crossing(state) | passage.is_stepping(state).any(), advance, state)


def start(job: Job) -> State:
    span = span_of(job)
    x, zero = lax.stop_gradient(job.x), jnp.zeros_like(job.control.local_tol)
    finite = jnp.isfinite(x).all(0) & jnp.isfinite(job.per_state).all(0)
    status = jnp.where(finite, zero, float(Status.NOT_FINITE))
    status = jnp.where(job.control.local_tol > 0, status, float(IDLE))
    # What will have derivatives starts with them, or JAX would trace each loop again to add them.
    blank = 0 * job.x if job.system.order else jnp.zeros_like(x)
    motion, watch = Motion(job.x, blank, None, None), None
    if job.system.varies:
        motion, watch = motion._replace(lag=blank[0]), watching.start(job, span)
    if job.system.events:
        motion = motion._replace(event=jnp.concatenate([blank[:1], blank]))
    inside, peak = job.schedule.inside, blank if job.system.order else None
    outputs = None if inside is None else dense.blank(inside, blank)
    progress = controller.start(job.control, status, span)
    unspent = blank if x.dtype == np.float32 else None
    lost = unspent if job.system.order and job.system.varies else None
    return State(motion, progress, x, x, watch, outputs, peak, None, unspent, lost)


def enter(passage: Passage, state: State) -> State:
    """Read the field anew: an input or the state may have jumped. With gaps, that is a crossing."""
    progress, watch, fresh = controller.enter(state.progress), state.watch, passage.segment.fresh
    job, motion = passage.job, state.motion
    if fresh is not None:
        fresh &= progress.status == 0
        motion = motion._replace(x=jnp.where(fresh[None], job.x, motion.x))
    if watch is None:
        rate = field_on(job, passage.segment, None)(progress.t, motion.x)
        motion = motion._replace(rate=forward_mode.past_infinite_slopes(passage.order, rate))
    state = state._replace(motion=motion, progress=progress)
    if watch is not None:
        everywhere = jnp.ones_like(watch.pending)
        fresh = watch.fresh if fresh is None else watch.fresh | fresh
        watch = watch._replace(pending=everywhere, entering=everywhere, fresh=fresh)
        return state._replace(watch=watch)
    x, rate, control = lax.stop_gradient((*motion[:2], job.control))
    broken = passage.is_stepping(state) & ~jnp.isfinite(rate).all(0)
    return state._replace(
        progress=progress._replace(
            h=controller.first_step(passage.stepper, control, progress, x, rate),
            status=jnp.where(broken, float(Status.SINGULARITY), progress.status),
        )
    )


def leave(passage: Passage, state: State) -> State:
    """Add the jump at the segment's end."""
    t, watch, motion, segment = state.progress.t, state.watch, state.motion, passage.segment
    through = (state.progress.status == 0) & (t == segment.length)
    # The time that is left is zero, but its derivative is that of the segment's length.
    left = jnp.where(through, segment.length - t, 0)
    x = glide(passage.job, segment, watch and watch.counts, t, motion, left)
    x = x if segment.change is None else x + segment.change
    motion = motion._replace(x=chosen(through, x, motion.x))
    if watch is not None:
        # An output has a kink where a switch passes its time. Past a stop, nodes overrun instead.
        others = ~watching.kinds_of(passage.job.system).stop
        watch = watch._replace(clearance=watching.nearer(watch, abs(watch.gap.value), others))
    x = lax.stop_gradient(motion.x)
    low, high = jnp.minimum(state.low, x), jnp.maximum(state.high, x)
    return state._replace(motion=motion, low=low, high=high, watch=watch)


def values_of(job: Job, passed: Passed, last: State) -> tuple[Array, Array]:
    """`Run.values`, and the outputs among them as `(T, k, L)`, for a run that ended as `last`."""
    ends, clock, watch = passed.ends, job.schedule.clock, last.watch
    if job.schedule.inside is not None:
        ends = jnp.concatenate([ends, dense.lanes_last(job.schedule.inside, passed.inside)])
    states = across_lanes(lambda ends, picks: ends[picks], ends, job.schedule.picks)
    if job.schedule.inside is not None and watch is not None and job.system.events:
        # A lane glides the last instant to its event, so no step has passed an output there.
        when, eps = lax.stop_gradient(passed.event[0]), jnp.finfo(states.dtype).eps
        instant = abs(last.motion.lag) + _ROUNDINGS_APART * eps * when
        is_at_stop = (abs(job.schedule.distances - when[None]) <= instant[None]) & watch.stopped[
            None
        ]
        states = jnp.where(is_at_stop[:, None], passed.event[None, 1:], states)
    ys = jax.vmap(functools.partial(_observed, job))(states, clock and clock.times)
    values = ys.reshape(-1, ys.shape[-1])
    if watch is not None and job.system.events:
        event = jnp.where(watch.stopped[None], passed.event, jnp.nan)
        values = jnp.concatenate([values, event, watch.fired])
    return values, ys


def _run(job: Job, state: State, reached: Array, values: Array, ys: Array) -> Run:
    watch, progress, motion = state.watch, state.progress, state.motion
    blown = (progress.status == float(Status.SINGULARITY)) & controller.is_blow_up(
        job.x, *motion[:2]
    )
    status = jnp.where(blown, float(Status.BLOW_UP), progress.status).astype(np.int8)
    size = jnp.maximum(abs(state.low), abs(state.high))
    if job.system.observer is not None:
        size = _observable_size(job, ys, motion.x, reached, size)
    course = clearance = size[:0]
    if watch is not None:
        varies = np.flatnonzero(job.system.varies)
        course, clearance = (
            watch.course[varies],
            watching.nearer(watch, abs(watch.gap.value), True)[varies],
        )
    extremes = state.low, state.high
    return Run(
        values, status, progress.steps, reached, motion.x, *extremes, size, course, clearance
    )


def _observed(job: Job, x: Array, t: Array | None) -> Array:
    return across_lanes(System.observe, job.system, x, job.per_state, t)


def _in_outputs(job: Job, run: Run, errors: Array) -> Array:
    """The most that these `errors` in the state, `(C, m, L)`, could change the last outputs by."""
    if job.system.observer is None:
        return errors
    observe = _observer_at(job, run.reached)

    def gain(unit: Array) -> Array:
        return abs(jax.jvp(observe, (run.last,), (unit[:, None] + jnp.zeros_like(run.last),))[1])

    gains = jax.vmap(gain)(jnp.eye(job.system.m, dtype=errors.dtype))
    return (jnp.where(is_steep(gains), 0, gains)[None] * errors[:, :, None]).sum(1)


def _observer_at(job: Job, reached: Array) -> Callable[[Array], Array]:
    t0 = job.schedule.clock and job.schedule.clock.t0
    return functools.partial(_observed, job, t=None if t0 is None else t0 + reached)


def _observable_size(job: Job, ys: Array, x: Array, reached: Array, size: Array) -> Array:
    t0 = job.schedule.clock and job.schedule.clock.t0
    swing = jax.jvp(_observer_at(job, reached), (x,), (uneven(len(x), x.dtype) * size,))[1]
    swing = _SMALLEST_OBSERVABLE * jnp.where(is_steep(swing), 0, swing)
    sizes = abs(jnp.concatenate([ys, jnp.stack([_observed(job, job.x, t0), swing])]))
    return jnp.where(jnp.isfinite(sizes), sizes, 0).max(0)
