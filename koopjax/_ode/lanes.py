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
from koopjax._ode import dense, events, tangents
from koopjax._ode.events import Gap
from koopjax._ode.job import Job, Run, across_lanes
from koopjax._ode.status import IDLE, Status
from koopjax._ode.stepping import (
    Crossing,
    Motion,
    State,
    Watch,
    chosen,
    field_on,
    gap_at,
    is_under_way,
)
from koopjax._ode.tangents import pushed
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
        crossing = Crossing(stepper, job, segment, number, span, both)
        state = _enter(crossing, state)
        going = is_under_way(job, segment, state)
        state = loop(lambda state: crossing.running(state).any(), crossing.step, state)
        now = lax.stop_gradient(segment.direction * (segment.elapsed + state.progress.t))
        state = _leave(crossing, state)
        ends = state.motion.x, None if state.move is None else state.move.x
        return (state, jnp.where(going, now, reached)), ends

    numbers = jnp.arange(len(segments.length), dtype=np.int32)
    parts = numbers, segments, None if moves is None else moves.schedule.segments
    first = _start(job, moves, span), jnp.zeros_like(job.control.level)
    body = cross if loop is lax.while_loop else jax.checkpoint(cross, prevent_cse=False)
    return lax.scan(body, first, parts)


def _start(job: Job, moves: Job | None, span: Array) -> State:
    x, zero = lax.stop_gradient(job.x), jnp.zeros_like(job.control.level)
    finite = jnp.isfinite(x).all(0) & jnp.isfinite(job.own).all(0)
    status = jnp.where(finite, zero, float(Status.NOT_FINITE))
    status = jnp.where(job.control.level > 0, status, float(IDLE))
    motion, watch = Motion(job.x, jnp.zeros_like(x), None, None), None
    if job.system.event is not None:
        event = jnp.zeros((1 + len(x), len(zero)), x.dtype)
        motion = motion._replace(gap=Gap(zero, zero), event=event)
        watch = Watch(zero > 0, zero + jnp.inf, zero)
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


def _enter(crossing: Crossing, state: State) -> State:
    """Read the field anew: an input or the state may have jumped."""
    t = jnp.zeros_like(state.progress.t)

    def refresh(job: Job, segment: Segment, motion: Motion) -> Any:
        x = motion.x
        if segment.fresh is not None:
            x = jnp.where((segment.fresh & (state.progress.status == 0))[None], job.x, x)
        rate = field_on(job, segment)(t, x)
        return Motion(x, rate, gap_at(job, x, rate), motion.event), None

    motion, move, _ = crossing.apply(refresh, state)
    state = state._replace(motion=motion, move=move)
    motion, control = lax.stop_gradient((state.motion, crossing.job.control))
    progress = controller.enter(crossing.stepper, control, state.progress, motion.x, motion.rate)
    state = state._replace(progress=progress)
    broken = crossing.running(state) & ~jnp.isfinite(motion.rate).all(0)
    progress = progress._replace(
        status=jnp.where(broken, float(Status.SINGULARITY), progress.status)
    )
    if state.watch is None:
        return state._replace(progress=progress)
    gap, watch = motion.gap, state.watch
    limit = events.longest_step(gap, crossing.span, crossing.resolution(progress))
    # For a state that starts on its way down, all depends on which side of zero it starts.
    clearance = jnp.where((progress.steps == 0) & (gap.slope < 0), abs(gap.value), watch.clearance)
    widest = jnp.where(watch.arrived, watch.widest, jnp.maximum(watch.widest, abs(gap.value)))
    h = jnp.where(watch.arrived, progress.h, jnp.minimum(progress.h, control.stride * limit))
    return state._replace(
        progress=progress._replace(h=h), watch=Watch(watch.arrived, clearance, widest)
    )


def _leave(crossing: Crossing, state: State) -> State:
    """Add the jump at the segment's end, which may itself cause the event."""
    t, watch = state.progress.t, state.watch
    through = (state.progress.status == 0) & (t == crossing.segment.length)

    def jump(job: Job, segment: Segment, motion: Motion) -> Any:
        # The time that is left is zero, but its derivative is that of the segment's length.
        rate = jnp.where(jnp.isfinite(motion.rate), motion.rate, 0)
        x = motion.x + (segment.length - t)[None] * rate
        x = x if segment.change is None else x + segment.change
        motion = motion._replace(x=chosen(through, x, motion.x))
        if watch is None or segment.change is None:
            return motion, None
        after = across_lanes(System.gap, job.system, x, job.own)
        arrives = through & ~watch.arrived & (motion.gap.value > 0) & (after <= 0)
        when = jnp.broadcast_to(segment.elapsed + segment.length, t.shape)
        event = chosen(arrives, jnp.concatenate([when[None], x]), motion.event)
        near = jnp.where(
            through & ~watch.arrived, jnp.minimum(abs(motion.gap.value), abs(after)), jnp.inf
        )
        clearance = jnp.minimum(watch.clearance, lax.stop_gradient(near))
        return motion._replace(event=event), Watch(watch.arrived | arrives, clearance, watch.widest)

    motion, move, seen = crossing.apply(jump, state)
    x = lax.stop_gradient(motion.x)
    low, high = jnp.minimum(state.low, x), jnp.maximum(state.high, x)
    return state._replace(motion=motion, move=move, low=low, high=high, watch=seen or watch)


def _finish(
    job: Job, moves: Job | None, state: State, reached: Array, ends: Array, end_moves: Any
) -> tuple[Run, Array | None]:
    watch, progress = state.watch, state.progress

    def gather(job: Job, ends: Array, motion: Motion) -> Any:
        if state.outputs is not None:
            ends = jnp.concatenate([ends, jnp.moveaxis(state.outputs.states, 0, -1)])
        states = across_lanes(lambda ends, picks: ends[picks], ends, job.schedule.picks)
        ys = jax.vmap(lambda x: across_lanes(System.observe, job.system, x, job.own))(states)
        values = ys.reshape(-1, ys.shape[-1])
        if watch is not None:
            values = jnp.concatenate(
                [values, jnp.where(watch.arrived[None], motion.event, jnp.nan)]
            )
        return values, ys

    both = None if moves is None else (moves, end_moves, state.move)
    values, slopes, ys = pushed(gather, (job, ends, state.motion), both)
    job, motion, ys = lax.stop_gradient((job, state.motion, ys))
    blown = (progress.status == float(Status.SINGULARITY)) & controller.is_blow_up(
        job.x, *motion[:2]
    )
    status = jnp.where(blown, float(Status.BLOW_UP), progress.status).astype(np.int8)
    size, clearance = jnp.maximum(abs(state.low), abs(state.high)), jnp.zeros_like(reached)
    if job.system.observer is not None:
        size = _observable_size(job, ys, motion.x, size)
    if watch is not None:
        final = jnp.where(watch.arrived, watch.widest, abs(motion.gap.value))
        clearance = jnp.minimum(watch.clearance, final)
    extremes = state.low, state.high
    return Run(
        values, status, progress.steps, reached, motion.x, *extremes, size, clearance
    ), slopes


def _observable_size(job: Job, ys: Array, x: Array, size: Array) -> Array:
    def observe(x: Array) -> Array:
        return across_lanes(System.observe, job.system, x, job.own)

    weights = 0.5 + jnp.arange(len(x), dtype=x.dtype)[:, None] * 0.618 % 0.5  # So that none cancel.
    swing = jax.jvp(observe, (x,), (weights * size,))[1]
    sizes = abs(jnp.concatenate([ys, jnp.stack([observe(job.x), _SMALLEST_OBSERVABLE * swing])]))
    return jnp.where(jnp.isfinite(sizes), sizes, 0).max(0)
