"""The integrator on one set of lanes: through the schedule's segments, and then to the outputs."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import as_one_kernel
from koopjax._ode import control as controller
from koopjax._ode import crossing, dense, stepping, tangents, watching
from koopjax._ode.job import Job, Run, across_lanes, uneven
from koopjax._ode.state import Motion, Passage, State, chosen, field_on, glide, past_infinite_slopes
from koopjax._ode.status import IDLE, Status
from koopjax._ode.tangents import pushed
from koopjax._problem.rewrites import is_steep
from koopjax._problem.schedule import Segment
from koopjax._problem.system import System

Loop = Callable[[Callable[[State], Array], Callable[[State], State], State], State]
"""`lax.while_loop`, or something that works like it."""

_SMALLEST_OBSERVABLE = 1e-3  # Of what the state's size could make it: it may be zero throughout.


def integrate(
    stepper: ModuleType, job: Job, moves: Job | None, *, loop: Loop, one_kernel: bool
) -> tuple[Run, Array | None]:
    """The run, and its values' derivative along `moves`, a direction in the job's arrays."""
    span = lax.stop_gradient((job.schedule.segments.elapsed + job.schedule.segments.length).max(0))
    arguments = job, moves, jnp.where(span > 0, span, 1)
    march = functools.partial(_march, stepper, loop)
    if one_kernel:
        copies = 1 if moves is None else lax.axis_size(tangents.DIRECTIONS)
        (state, reached), ends = as_one_kernel(march, arguments, copies)
    else:
        (state, reached), ends = march(*arguments)
    return _finish(job, moves, state, reached, *ends)


def _march(stepper: ModuleType, loop: Loop, job: Job, moves: Job | None, span: Array) -> Any:
    """The last state and its time, then the states at the segments' ends and their derivatives."""
    segments = job.schedule.segments

    def cross(carry: tuple[State, Array], part: Any) -> Any:
        (state, reached), (number, segment, its_move) = carry, part
        both = None if moves is None else (moves, its_move)
        passage = Passage(stepper, job, segment, number, span, both)
        state = _enter(passage, state)
        going = passage.is_under_way(state)
        state = _through(passage, state, loop)
        now = lax.stop_gradient(segment.direction * (segment.elapsed + state.progress.t))
        state = _leave(passage, state)
        ends = state.motion.x, None if state.move is None else state.move.x
        return (state, jnp.where(going, now, reached)), ends

    numbers = jnp.arange(len(segments.length), dtype=np.int32)
    parts = numbers, segments, None if moves is None else moves.schedule.segments
    first = _start(job, moves, span), jnp.zeros_like(job.control.level)
    body = cross if loop is lax.while_loop else jax.checkpoint(cross, prevent_cse=False)
    return lax.scan(body, first, parts)


def _through(passage: Passage, state: State, loop: Loop) -> State:
    """Steps to the segment's end, and between them the crossings that they arrive at."""
    step = functools.partial(stepping.step, passage)
    if state.watch is None:
        return loop(lambda state: passage.is_stepping(state).any(), step, state)
    cross = functools.partial(crossing.cross, passage)

    def is_crossing(state: State) -> Array:
        return passage.is_crossing(state).any()

    def advance(state: State) -> State:
        if loop is not lax.while_loop:  # Reverse mode cannot go through an inner loop.
            return step(lax.cond(is_crossing(state), cross, lambda state: state, state))
        crossed = lax.while_loop(is_crossing, cross, state._replace(outputs=None))
        return step(crossed._replace(outputs=state.outputs))

    return loop(lambda state: is_crossing(state) | passage.is_stepping(state).any(), advance, state)


def _start(job: Job, moves: Job | None, span: Array) -> State:
    x, zero = lax.stop_gradient(job.x), jnp.zeros_like(job.control.level)
    finite = jnp.isfinite(x).all(0) & jnp.isfinite(job.own).all(0)
    status = jnp.where(finite, zero, float(Status.NOT_FINITE))
    status = jnp.where(job.control.level > 0, status, float(IDLE))
    motion, watch = Motion(job.x, jnp.zeros_like(x), None, None), None
    if job.system.varies:
        motion, watch = motion._replace(lag=zero), watching.start(job, span)
    if job.system.events:
        motion = motion._replace(event=jnp.zeros((1 + len(x), len(zero)), x.dtype))
    inside = job.schedule.inside
    outputs = None if inside is None else dense.blank(inside, x)
    state = State(
        motion, controller.start(job.control, status, span), x, x, watch, outputs, None, None
    )
    if moves is None:
        return state
    move = jax.tree.map(jnp.zeros_like, motion)
    move = move if moves.x is None else move._replace(x=jnp.broadcast_to(moves.x, x.shape))
    return state._replace(move=move, peak=zero + tangents.NEGLIGIBLE)


def _enter(passage: Passage, state: State) -> State:
    """Read the field anew: an input or the state may have jumped. With gaps, that is a crossing."""
    progress, watch, fresh = controller.enter(state.progress), state.watch, passage.segment.fresh
    fresh = None if fresh is None else fresh & (progress.status == 0)

    def refresh(job: Job, segment: Segment, motion: Motion) -> Any:
        x = motion.x if fresh is None else jnp.where(fresh[None], job.x, motion.x)
        rate = field_on(job, segment, None)(progress.t, x) if watch is None else motion.rate
        return motion._replace(x=x, rate=rate), None

    motion, move, _ = passage.apply(refresh, state)
    state = state._replace(motion=motion, move=past_infinite_slopes(move), progress=progress)
    if watch is not None:
        everywhere = jnp.ones_like(watch.pending)
        fresh = watch.fresh if fresh is None else watch.fresh | fresh
        watch = watch._replace(pending=everywhere, entering=everywhere, fresh=fresh)
        return state._replace(watch=watch)
    x, rate, control = lax.stop_gradient((*motion[:2], passage.job.control))
    broken = passage.is_stepping(state) & ~jnp.isfinite(rate).all(0)
    return state._replace(
        progress=progress._replace(
            h=controller.first_step(passage.stepper, control, progress, x, rate),
            status=jnp.where(broken, float(Status.SINGULARITY), progress.status),
        )
    )


def _leave(passage: Passage, state: State) -> State:
    """Add the jump at the segment's end."""
    t, watch = state.progress.t, state.watch
    through = (state.progress.status == 0) & (t == passage.segment.length)

    def jump(job: Job, segment: Segment, motion: Motion) -> Any:
        # The time that is left is zero, but its derivative is that of the segment's length.
        x = glide(job, segment, watch and watch.counts, t, motion, segment.length - t)
        x = x if segment.change is None else x + segment.change
        return motion._replace(x=chosen(through, x, motion.x)), None

    motion, move, _ = passage.apply(jump, state)
    if watch is not None:
        # An output has a kink where a switch passes its time. Past a stop, nodes linger instead.
        others = ~watching.kinds_of(passage.job.system).stop
        watch = watch._replace(clearance=watching.nearer(watch, abs(watch.gap.value), others))
    x = lax.stop_gradient(motion.x)
    low, high = jnp.minimum(state.low, x), jnp.maximum(state.high, x)
    return state._replace(motion=motion, move=move, low=low, high=high, watch=watch)


def _finish(
    job: Job, moves: Job | None, state: State, reached: Array, ends: Array, end_moves: Any
) -> tuple[Run, Array | None]:
    watch, progress = state.watch, state.progress

    def gather(job: Job, ends: Array, motion: Motion) -> Any:
        if state.outputs is not None:
            ends = jnp.concatenate([ends, jnp.moveaxis(state.outputs.states, 0, -1)])
        states = across_lanes(lambda ends, picks: ends[picks], ends, job.schedule.picks)
        clock = job.schedule.clock
        ys = jax.vmap(functools.partial(_observed, job))(states, clock and clock.times)
        values = ys.reshape(-1, ys.shape[-1])
        if watch is not None and job.system.events:
            event = jnp.where(watch.stopped[None], motion.event, jnp.nan)
            values = jnp.concatenate([values, event, watch.fired])
        return values, ys

    both = None if moves is None else (moves, end_moves, state.move)
    values, slopes, ys = pushed(gather, (job, ends, state.motion), both)
    job, motion, ys = lax.stop_gradient((job, state.motion, ys))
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
    run = Run(values, status, progress.steps, reached, motion.x, *extremes, size, course, clearance)
    return run, None if slopes is None else jnp.where(is_steep(slopes), jnp.nan, slopes)


def _observed(job: Job, x: Array, t: Array | None) -> Array:
    return across_lanes(System.observe, job.system, x, job.own, t)


def _observable_size(job: Job, ys: Array, x: Array, reached: Array, size: Array) -> Array:
    t0 = job.schedule.clock and job.schedule.clock.t0
    observe = functools.partial(_observed, job, t=None if t0 is None else t0 + reached)
    swing = jax.jvp(observe, (x,), (uneven(len(x), x.dtype) * size,))[1]
    swing = _SMALLEST_OBSERVABLE * jnp.where(is_steep(swing), 0, swing)
    sizes = abs(jnp.concatenate([ys, jnp.stack([_observed(job, job.x, t0), swing])]))
    return jnp.where(jnp.isfinite(sizes), sizes, 0).max(0)
