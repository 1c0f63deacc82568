"""One pass of the integrator's loop: try a step in every lane, judge it, and move on or not."""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import control as controller
from koopjax._ode import dense, events, explicit, tangents
from koopjax._ode.control import Progress
from koopjax._ode.events import Gap
from koopjax._ode.job import Job, Rate, Trial, across_lanes
from koopjax._ode.tangents import pushed
from koopjax._problem.schedule import Segment
from koopjax._problem.system import System


class Motion(NamedTuple):
    """The part of a lane's state that has derivatives."""

    x: Array
    rate: Array  # The field at `x`, along the direction of time.
    gap: Gap | None
    event: Array | None  # (1 + m, L) Its distance from t0, then its state.


class Watch(NamedTuple):
    """What is known of the event in each lane."""

    arrived: Array
    clearance: Array
    widest: Array  # The function's largest size.


class State(NamedTuple):
    motion: Motion
    progress: Progress
    low: Array
    high: Array
    watch: Watch | None
    outputs: dense.Outputs | None
    move: Motion | None  # The derivative of `motion` along one direction...
    peak: Array | None  # ...and its largest size so far.


def field_on(job: Job, segment: Segment) -> Rate:
    """The field against the time that has passed in the segment, which always runs forward."""

    def rate(t: Array, x: Array) -> Array:
        since = segment.direction * t
        forward = across_lanes(System.rate, job.system, x, job.own, segment.context, since)
        return segment.direction[None] * forward

    return rate


def gap_at(job: Job, x: Array, rate: Array) -> Gap | None:
    if job.system.event is None:
        return None
    value, slope = jax.jvp(
        lambda x: across_lanes(System.gap, job.system, x, job.own), (x,), (rate,)
    )
    return Gap(value, jnp.where(jnp.isfinite(slope), slope, 0))


def is_under_way(job: Job, segment: Segment, state: State) -> Array:
    """The lanes that have neither failed nor stopped at their event."""
    going = state.progress.status == 0
    if state.watch is None:
        return going
    lingering = segment.elapsed + state.progress.t <= job.control.linger
    return going & (~state.watch.arrived | lingering)


def chosen(mask: Array, new: Any, old: Any) -> Any:
    """`new` in the lanes of `mask`, and `old` in the others."""

    def choose(new: Array, old: Array) -> Array:
        return lax.select(lax.broadcast_in_dim(mask, old.shape, (old.ndim - 1,)), new, old)

    return jax.tree.map(choose, new, old)


@dataclasses.dataclass(frozen=True)
class Crossing:
    """The steps across one segment."""

    stepper: ModuleType  # `explicit` or `implicit`.
    job: Job
    segment: Segment
    number: Array  # The segment's.
    span: Array
    moves: tuple[Job, Segment] | None  # The derivatives of the job and the segment.

    def running(self, state: State) -> Array:
        going = is_under_way(self.job, self.segment, state)
        return going & (state.progress.t < self.segment.length)

    def resolution(self, progress: Progress) -> Array:
        """How closely a step must land on the event. What is left is covered to first order."""
        shortest = controller.shortest_step(progress.t + progress.h, self.span)
        finest = jnp.finfo(shortest.dtype).eps * self.span
        return jnp.maximum(
            2 * shortest, finest * (1 + 1e-3 * self.job.control.level / 1e-16) ** 0.5
        )

    def step(self, state: State) -> State:
        job, segment, span = lax.stop_gradient((self.job, self.segment, self.span))
        progress, running, x = (
            state.progress,
            self.running(state),
            lax.stop_gradient(state.motion.x),
        )
        left, shortest = segment.length - progress.t, controller.shortest_step(progress.t, span)
        # Stretching the last step by a hair saves one of next to no length.
        wanted = jnp.maximum(progress.h, shortest)
        h = jnp.where(running, jnp.where(left <= 1.01 * wanted, left, wanted), 0)
        size = jnp.maximum(abs(x), job.control.scale)

        def attempt(job: Job, segment: Segment, motion: Motion) -> Any:
            rate = field_on(job, segment)
            trial = self.stepper.step(rate, progress.t, motion.x, motion.rate, h, size)
            return (trial._replace(stages=None), gap_at(job, trial.x, trial.rate)), trial.stages

        moves = None if self.moves is None else (*self.moves, state.move)
        tried, moved, stages = pushed(attempt, (self.job, self.segment, state.motion), moves)
        trial, gap = lax.stop_gradient((tried[0]._replace(stages=stages), tried[1]))
        allowed = controller.allowed_error(self.stepper, job.control, x, trial.x, h, span)
        error, estimate = self.stepper.error(trial.errors, allowed)
        change = (abs(trial.x - x) / size + 0 * trial.rate).sum(0)  # NaN if either is not finite.
        finite = jnp.isfinite(error + change + (0 if gap is None else gap.value))
        peak = state.peak
        if moved is not None:
            theirs, peak = tangents.error(self.stepper, job.control, size, moved[0], peak, h, span)
            error = jnp.maximum(error, theirs)
        error = jnp.where(finite, error, jnp.inf)
        # No step resolves a jump in the field. The shortest one may cross it, if little happens.
        forced = (wanted <= shortest) & finite & (change < jnp.finfo(h.dtype).eps ** 0.5)
        accurate = running & ((error <= 1) | forced)
        following = controller.next_step(self.stepper, progress, h, error, accurate, span)
        accepted, arrives, watch = accurate, jnp.zeros_like(running), state.watch
        resolution = self.resolution(progress)
        if watch is not None:
            before = lax.stop_gradient(state.motion.gap)
            review = events.review(before, gap, h, span, resolution)
            watching = accurate & ~watch.arrived
            accepted, arrives = accurate & (review.passes | ~watching), watching & review.arrives
            following = jnp.where(
                watching & ~arrives, jnp.minimum(following, review.limit), following
            )
            clearance = jnp.minimum(watch.clearance, review.turn)
            widest = jnp.maximum(watch.widest, abs(gap.value))
            watch = chosen(watching & accepted, Watch(arrives, clearance, widest), watch)
        t = jnp.where(accepted, jnp.where(h == left, segment.length, progress.t + h), progress.t)
        spoiling = controller.spoiling(job.control, progress, trial.x, estimate)

        def settle(_: Job, segment: Segment, motion: Motion, tried: tuple[Trial, Gap]) -> Any:
            (trial, gap), event = tried, motion.event
            if event is not None:
                rest = events.remaining_time(gap, resolution)[None]
                found = jnp.concatenate(
                    [(segment.elapsed + t)[None] + rest, trial.x + rest * trial.rate]
                )
                event = chosen(arrives, found, event)
            return chosen(
                accepted, Motion(trial.x + spoiling, trial.rate, gap, event), motion
            ), None

        moves = None if moves is None else (*moves, moved)
        motion, move, _ = pushed(settle, (self.job, self.segment, state.motion, tried), moves)
        outputs = state.outputs
        if outputs is not None:
            curve = explicit.interpolant(field_on(job, segment), progress.t, x, h, trial)
            outputs = dense.record(
                outputs, job.schedule.inside, self.number, curve, progress.t, t, h
            )
        stuck = ~accurate & (wanted <= shortest)
        after = controller.account(job.control, progress, t - progress.t, stuck, span)
        growth = jnp.where(accepted, controller.MOST_GROWTH, 1).astype(h.dtype)
        after = after._replace(t=t, h=following, growth=growth)
        if self.stepper is explicit:
            stiffness = explicit.stiffness(trial, jnp.maximum(size, abs(trial.x)))
            even = controller.break_even(len(x), job.system.field.program.operations)
            steps_left = (span - segment.elapsed - t) / h
            after = controller.watch_stiffness(after, stiffness, steps_left, even)
        now = lax.stop_gradient(motion.x)
        return State(
            motion,
            chosen(running, after, progress),
            jnp.minimum(state.low, now),
            jnp.maximum(state.high, now),
            watch,
            outputs,
            move,
            None if peak is None else jnp.where(accepted, peak, state.peak),
        )
