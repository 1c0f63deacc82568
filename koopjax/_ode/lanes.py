"""The integrator on one set of lanes: through the schedule's segments, and then to the outputs.

`march` makes a scan over the segments. In each, the lanes `enter`, take steps and cross switches
until all have reached its end, and `leave`. Then `values_of` turns the states that they passed into
the run's values. Every array here has its axis of lanes last.

In shapes, `L` is the number of lanes, `k` the number of outputs at one time, and `C` the number of
derivatives of all orders. A *watch* is what the lanes know of their gaps: see `state.GapWatch`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import as_one_kernel
from koopjax._ode import control as controller
from koopjax._ode import crossing, dense, forward_mode, stepping, tape, watching
from koopjax._ode.job import Job, Run, Stepper, across_lanes, uneven
from koopjax._ode.state import LaneMotion, LaneState, SegmentPassage, field_on, glide, select_lanes
from koopjax._ode.status import IDLE, Status
from koopjax._problem.rewrites import is_steep
from koopjax._problem.schedule import Segment
from koopjax._problem.system import System
from koopjax._types import PyTree

Loop = Callable[
    [Callable[[LaneState], Array], Callable[[LaneState], LaneState], LaneState], LaneState
]
"""`lax.while_loop`, or a function that is called in the same way."""

# An observable may be zero throughout. So its size is taken to be at least this share of the change
# that the state's size could make in it.
_MIN_OBSERVABLE_SHARE = 1e-3
_ROUNDINGS_APART = 4  # Two sums that give the same time may differ by this many roundings.


class PassedStates(NamedTuple):
    """The states along a run from which its values are read."""

    ends: Array  # (segments, m, L) The state at each segment's end.
    inside: Array | None  # The states at outputs inside the segments: see `dense.DenseOutputs`.
    event: Array | None  # When and where an event stopped each lane: see `LaneMotion`.


class Derivatives(NamedTuple):
    """The `C` derivatives of a run, in the order that `forward_mode.along` gives them.

    The shapes leave out the axis of states.
    """

    sensitivities: Array  # (C, Q) The derivatives of the values. NaN where they are infinite.
    peaks: Array  # (C, m) The largest size of each component's derivative along the way.
    # (C, k) In float32 with gaps, the error that cancellation at a switch may leave in each
    # output's derivative.
    lost: Array | None = None


def integrate(
    stepper: Stepper, job: Job, directions: Sequence[Job], *, loop: Loop, one_kernel: bool
) -> tuple[Run, Derivatives]:
    """Integrate one set of lanes, and return the run with its derivatives along the `directions`.

    The directions are as `forward_mode.along` takes them. For `loop` and `one_kernel`, see
    `batch.differentiate`.
    """

    def march_and_split(job: Job, _: tuple[()]) -> tuple[PyTree, tuple[LaneState, Array]]:
        """March, and return the results whose derivatives are wanted, and then the others."""
        state, reached, passed = march(stepper, loop, job, start(job))
        motion = state.motion._replace(event=None)
        return (passed, state.derivative_peak, state.lost), (
            state._replace(
                motion=motion, outputs=None, derivative_peak=None, compensation=None, lost=None
            ),
            reached,
        )

    march_with_derivatives = functools.partial(forward_mode.along, march_and_split)
    march_with_derivatives = (
        functools.partial(as_one_kernel, march_with_derivatives)
        if one_kernel
        else march_with_derivatives
    )
    (passed, peaks, lost), (state, reached) = march_with_derivatives(job, directions)
    read_values = functools.partial(values_of, last=state)
    values, ys = forward_mode.along(read_values, job, directions, passed)
    # Along the first axis, entry 0 is the value and the other entries are its derivatives.
    sensitivities = jnp.where(is_steep(values[1:]), jnp.nan, values[1:])
    job = forward_mode.to_order(lax.stop_gradient(job), len(directions))
    run = _assemble_run(job, state, reached, values[0], ys)
    lost = None if lost is None else _output_errors(job, run, lost[1:])
    return run, Derivatives(sensitivities, sensitivities if peaks is None else peaks[1:], lost)


def span_of(job: Job) -> Array:
    """Return the distance from t0 to the furthest time, or 1 if that is zero."""
    span = lax.stop_gradient((job.schedule.segments.elapsed + job.schedule.segments.length).max(0))
    return jnp.where(span > 0, span, 1)


def march(
    stepper: Stepper, loop: Loop, job: Job, first: LaneState
) -> tuple[LaneState, Array, PassedStates]:
    """Take the lanes through all the segments, from the state `first`.

    Return their last state, the signed time from t0 that each reached, and the states on the way.
    """
    segments, span = job.schedule.segments, span_of(job)

    def one_segment(
        carry: tuple[LaneState, Array], part: tuple[Array, Segment]
    ) -> tuple[tuple[LaneState, Array], Array]:
        """Take the lanes through one segment, and emit their states at its end."""
        (state, reached), (number, segment) = carry, part
        passage = SegmentPassage(stepper, job, segment, number, span, job.system.order)
        state = enter(passage, tape.with_entry(tape.ENTER, passage, state))
        going = passage.is_under_way(state)
        state = _step_to_end(passage, state, loop)
        now = lax.stop_gradient(segment.direction * (segment.elapsed + state.progress.t))
        state = leave(passage, tape.with_entry(tape.LEAVE, passage, state))
        return (state, jnp.where(going, now, reached)), state.motion.x

    parts = jnp.arange(len(segments.length), dtype=np.int32), segments
    body = one_segment if loop is lax.while_loop else jax.checkpoint(one_segment, prevent_cse=False)
    (last, reached), ends = lax.scan(body, (first, jnp.zeros_like(job.control.local_tol)), parts)
    return (
        last,
        reached,
        PassedStates(ends, last.outputs and last.outputs.states, last.motion.event),
    )


def _step_to_end(passage: SegmentPassage, state: LaneState, loop: Loop) -> LaneState:
    """Step the lanes to the segment's end, and cross each switch that they arrive at."""
    step = functools.partial(stepping.step, passage)
    if state.watch is None:
        return loop(lambda state: passage.is_stepping(state).any(), step, state)

    def cross(state: LaneState) -> LaneState:
        return crossing.cross(passage, tape.with_entry(tape.CROSS, passage, state))

    def is_crossing(state: LaneState) -> Array:
        return passage.is_crossing(state).any()

    def advance(state: LaneState) -> LaneState:
        """Make any crossings that are under way, and then one step."""
        if loop is not lax.while_loop:  # Reverse mode cannot go through an inner loop.
            return step(lax.cond(is_crossing(state), cross, lambda state: state, state))
        # A crossing writes no outputs, so they stay out of the inner loop's carry.
        crossed = lax.while_loop(is_crossing, cross, state._replace(outputs=None))
        return step(crossed._replace(outputs=state.outputs))

    return loop(lambda state: is_crossing(state) | passage.is_stepping(state).any(), advance, state)


def start(job: Job) -> LaneState:
    """Return the lanes' state before the first segment, with only the parts that the job needs."""
    span = span_of(job)
    x, zero = lax.stop_gradient(job.x), jnp.zeros_like(job.control.local_tol)
    finite = jnp.isfinite(x).all(0) & jnp.isfinite(job.per_state).all(0)
    status = jnp.where(finite, zero, float(Status.NOT_FINITE))
    status = jnp.where(job.control.local_tol > 0, status, float(IDLE))
    # An array that will have derivatives must start with them, or JAX would trace each loop again
    # to add them. A product with zero has derivatives, and `zeros_like` does not.
    blank = 0 * job.x if job.system.order else jnp.zeros_like(x)
    motion, watch = LaneMotion(job.x, blank, None, None), None
    if job.system.varies:
        motion, watch = motion._replace(lag=blank[0]), watching.start(job, span)
    if job.system.events:
        motion = motion._replace(event=jnp.concatenate([blank[:1], blank]))
    inside, peak = job.schedule.inside, blank if job.system.order else None
    outputs = None if inside is None else dense.blank(inside, blank)
    progress = controller.start(job.control, status, span)
    compensation = blank if x.dtype == np.float32 else None
    lost = compensation if job.system.order and job.system.varies else None
    return LaneState(motion, progress, x, x, watch, outputs, peak, None, compensation, lost)


def enter(passage: SegmentPassage, state: LaneState) -> LaneState:
    """Begin a segment, and evaluate the field anew, since an input or the state may have jumped.

    With gaps, the branches must be chosen anew too. So the lanes are only marked as crossing, and
    `crossing.cross` does the rest.
    """
    progress, watch, fresh = controller.enter(state.progress), state.watch, passage.segment.fresh
    job, motion = passage.job, state.motion
    # A fresh segment starts again from the initial state, as the first forward one does after the
    # backward ones.
    if fresh is not None:
        fresh &= progress.status == 0
        motion = motion._replace(x=jnp.where(fresh[None], job.x, motion.x))
    if watch is None:
        rate = field_on(job, passage.segment, None)(progress.t, motion.x)
        motion = motion._replace(
            rate=forward_mode.without_infinite_derivatives(passage.order, rate)
        )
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


def leave(passage: SegmentPassage, state: LaneState) -> LaneState:
    """End a segment, and add its jump to the lanes that have reached its end."""
    t, watch, motion, segment = state.progress.t, state.watch, state.motion, passage.segment
    is_at_end = (state.progress.status == 0) & (t == segment.length)
    # The time that is left is zero, but its derivative is that of the segment's length.
    time_left = jnp.where(is_at_end, segment.length - t, 0)
    x = glide(passage.job, segment, watch and watch.counts, t, motion, time_left)
    x = x if segment.change is None else x + segment.change
    motion = motion._replace(x=select_lanes(is_at_end, x, motion.x))
    if watch is not None:
        # An output has a kink where a switch passes its time, so each gap's distance from zero
        # counts toward its clearance. Events that stop a state are left out, because nodes are
        # integrated past them instead: see `Control.overrun`.
        is_relevant = ~watching.kinds_of(passage.job.system).stop
        watch = watch._replace(
            clearance=watching.lowered_clearance(watch, abs(watch.gap.value), is_relevant)
        )
    x = lax.stop_gradient(motion.x)
    low, high = jnp.minimum(state.low, x), jnp.maximum(state.high, x)
    return state._replace(motion=motion, low=low, high=high, watch=watch)


def values_of(job: Job, passed: PassedStates, last: LaneState) -> tuple[Array, Array]:
    """Return `Run.values` as `(Q, L)`, and the outputs among them as `(T, k, L)`.

    `last` is the state in which the run ended.
    """
    ends, clock, watch = passed.ends, job.schedule.clock, last.watch
    if job.schedule.inside is not None:
        assert passed.inside is not None
        ends = jnp.concatenate([ends, dense.lanes_last(job.schedule.inside, passed.inside)])
    states = across_lanes(lambda ends, picks: ends[picks], ends, job.schedule.picks)
    if job.schedule.inside is not None and watch is not None and job.system.events:
        assert passed.event is not None and last.motion.lag is not None
        # A lane glides the last instant to its event, so no step has passed an output there.
        when, eps = lax.stop_gradient(passed.event[0]), jnp.finfo(states.dtype).eps
        instant = abs(last.motion.lag) + _ROUNDINGS_APART * eps * when
        is_near = abs(job.schedule.distances - when[None]) <= instant[None]
        is_at_stop = is_near & watch.stopped[None]
        states = jnp.where(is_at_stop[:, None], passed.event[None, 1:], states)
    ys = jax.vmap(functools.partial(_observed, job))(states, clock and clock.times)
    values = ys.reshape(-1, ys.shape[-1])
    if watch is not None and job.system.events:
        assert passed.event is not None
        event = jnp.where(watch.stopped[None], passed.event, jnp.nan)
        values = jnp.concatenate([values, event, watch.fired])
    return values, ys


def _assemble_run(job: Job, state: LaneState, reached: Array, values: Array, ys: Array) -> Run:
    """Build the `Run` from the lanes' last `state`, and from the two results of `values_of`."""
    watch, progress, motion = state.watch, state.progress, state.motion
    has_blown_up = (progress.status == float(Status.SINGULARITY)) & controller.is_blow_up(
        job.x, *motion[:2]
    )
    status = jnp.where(has_blown_up, float(Status.BLOW_UP), progress.status).astype(np.int8)
    size = jnp.maximum(abs(state.low), abs(state.high))
    if job.system.observer is not None:
        size = _observable_size(job, ys, motion.x, reached, size)
    crossings = clearance = size[:0]
    if watch is not None:
        varies = np.flatnonzero(job.system.varies)
        crossings, clearance = (
            watch.crossings[varies],
            watching.lowered_clearance(watch, abs(watch.gap.value), is_relevant=True)[varies],
        )
    extremes = state.low, state.high
    return Run(
        values, status, progress.steps, reached, motion.x, *extremes, size, crossings, clearance
    )


def _observed(job: Job, x: Array, t: Array | None) -> Array:
    """Return the outputs `(k, L)` for the states `x`, `(m, L)`, at the absolute time `t`."""
    return across_lanes(System.observe, job.system, x, job.per_state, t)


def _output_errors(job: Job, run: Run, errors: Array) -> Array:
    """Return the most `(C, k, L)` by which `errors` in the last state could change its outputs.

    The errors are `(C, m, L)`.
    """
    if job.system.observer is None:
        return errors
    observe = _observer_at(job, run.reached)

    def gain(unit_vector: Array) -> Array:
        """Return how strongly each output responds to one component of the last state."""
        return abs(
            jax.jvp(observe, (run.last,), (unit_vector[:, None] + jnp.zeros_like(run.last),))[1]
        )

    gains = jax.vmap(gain)(jnp.eye(job.system.m, dtype=errors.dtype))
    return (jnp.where(is_steep(gains), 0, gains)[None] * errors[:, :, None]).sum(1)


def _observer_at(job: Job, reached: Array) -> Callable[[Array], Array]:
    """Return the function from states to outputs, at the signed time `reached` from t0."""
    t0 = job.schedule.clock and job.schedule.clock.t0
    return functools.partial(_observed, job, t=None if t0 is None else t0 + reached)


def _observable_size(job: Job, ys: Array, x: Array, reached: Array, size: Array) -> Array:
    """Return how large each observable is along the run, as `(k, L)`.

    That is the largest of its outputs `ys`, its initial value, and a small share of the change that
    it would see if the last state `x` moved by the components' `size`.
    """
    t0 = job.schedule.clock and job.schedule.clock.t0
    swing = jax.jvp(_observer_at(job, reached), (x,), (uneven(len(x), x.dtype) * size,))[1]
    swing = _MIN_OBSERVABLE_SHARE * jnp.where(is_steep(swing), 0, swing)
    sizes = abs(jnp.concatenate([ys, jnp.stack([_observed(job, job.x, t0), swing])]))
    return jnp.where(jnp.isfinite(sizes), sizes, 0).max(0)
