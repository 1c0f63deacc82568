"""One pass of the integrator's loop: try a step in every lane, judge it, and move on or not."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import control as controller
from koopjax._ode import dense, events, explicit, tangents
from koopjax._ode.control import Progress
from koopjax._ode.events import Gap
from koopjax._ode.job import FEW_ROWS, Job, Rate, Trial, across_lanes, mean_square
from koopjax._ode.tangents import pushed
from koopjax._problem.schedule import Segment
from koopjax._problem.system import System


class Motion(NamedTuple):
    """The part of a lane's state that has derivatives."""

    x: Array
    rate: Array  # The field at `x`, along the direction of time.
    gap: Any  # A `Gap`. This and the next are None if there is no event.
    event: Any  # (1 + m, L) Its distance from t0, then its state.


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
    peak: Any  # ...and its largest size so far.


class Outcome(NamedTuple):
    """What becomes of a step in each lane."""

    accepted: Array
    arrives: Array  # Whether it ends on the event.
    following: Array  # The length to try next.
    watch: Watch | None


def field_on(job: Job, segment: Segment) -> Rate:
    """The field against the time that has passed in the segment, which always runs forward."""

    m = job.system.m
    sizes = [1] * m if m <= FEW_ROWS else [m]

    def of_one(*arguments: Any) -> list[Array]:
        rate = System.rate(*arguments)
        return [lax.slice_in_dim(rate, i, i + size) for i, size in enumerate(sizes)]

    def blocks(t: Array, x: Array) -> list[Array]:
        if segment.margin is not None:  # At a switch on either end, read this segment's side of it.
            t += lax.stop_gradient(jnp.clip(t, segment.margin, segment.length - segment.margin) - t)
        rows = across_lanes(of_one, job.system, x, job.own, segment.context, segment.direction * t)
        return [segment.direction[None] * block for block in rows]

    return Rate(blocks)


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

    def apply(self, change: Callable[..., Any], state: State, *both: Any) -> tuple[Any, Any, Any]:
        """`pushed` for `change(job, segment, motion, ...)`. `both` are more values and tangents."""
        values = self.job, self.segment, state.motion, *both[::2]
        return pushed(change, values, self.moves and (*self.moves, state.move, *both[1::2]))

    def step(self, state: State) -> State:
        """Try one step in every lane that is running."""
        fixed = self.job.control, self.segment.length, self.span, state.motion.x
        control, length, span, x = lax.stop_gradient(fixed)
        progress, running = state.progress, self.running(state)
        h, is_shortest = controller.step_length(control, progress, length, span)
        h, size = jnp.where(running, h, 0), jnp.maximum(abs(x), control.scale)

        def attempt(job: Job, segment: Segment, motion: Motion) -> Any:
            rate = field_on(job, segment)
            trial = self.stepper.step(rate, progress.t, motion.x, motion.rate, h, size)
            return (trial._replace(stages=None), gap_at(job, trial.x, trial.rate)), trial.stages

        tried, moved, stages = self.apply(attempt, state)
        trial, gap = lax.stop_gradient((tried[0]._replace(stages=stages), tried[1]))
        allowed = controller.allowed_error(self.stepper, control, x, trial.x, h, span)
        square = self.stepper.squared_error(trial.errors, allowed, self.job.system.has_smooth_field)
        peak = state.peak
        if moved is not None:
            theirs, peak = tangents.squared_error(
                self.stepper, control, size, moved[0], peak, h, span
            )
            square = jnp.maximum(square, theirs)
        # It is NaN if anything at the step's end is not finite.
        change = mean_square((trial.x - x) * (1 / size) + 0 * trial.rate)
        change += 0 if gap is None else 0 * gap.value
        error = controller.effective_error(square, change, is_shortest)
        accurate = running & (error <= 1)
        following = controller.next_step(self.stepper, control, progress, h, error, span)
        outcome = Outcome(accurate, jnp.zeros_like(running), following, state.watch)
        if gap is not None:
            outcome = self._reviewed(state, outcome, gap, h)
        t = jnp.where(h == length - progress.t, length, progress.t + h)
        t = jnp.where(outcome.accepted, t, progress.t)
        after = controller.account(
            control, progress, t, outcome.following, ~accurate & is_shortest, span
        )
        if self.stepper is explicit:
            after = self._with_stiffness(after, trial, size, h)
        motion, move = self._settled(state, outcome, t, tried, moved)
        now = lax.stop_gradient(motion.x)
        return State(
            motion,
            chosen(running, after, progress),
            jnp.minimum(state.low, now),
            jnp.maximum(state.high, now),
            outcome.watch,
            self._recorded(state, trial, t, h),
            move,
            None if peak is None else jnp.where(outcome.accepted, peak, state.peak),
        )

    def resolution(self, progress: Progress) -> Array:
        shortest = controller.shortest_step(progress.t + progress.h, self.span)
        return events.resolution(self.job.control.level, shortest, self.span)

    def _reviewed(self, state: State, outcome: Outcome, gap: Gap, h: Array) -> Outcome:
        """The outcome of an accurate step, once the event has had its say."""
        before, watch = lax.stop_gradient(state.motion.gap), outcome.watch
        assert before is not None and watch is not None
        review = events.review(before, gap, h, self.span, self.resolution(state.progress))
        watching = outcome.accepted & ~watch.arrived
        accepted, arrives = (
            outcome.accepted & (review.passes | ~watching),
            watching & review.arrives,
        )
        limit = jnp.where(watching & ~arrives, review.limit, jnp.inf)
        widest = jnp.maximum(watch.widest, abs(gap.value))
        seen = Watch(arrives, jnp.minimum(watch.clearance, review.turn), widest)
        watch = chosen(watching & accepted, seen, watch)
        return Outcome(accepted, arrives, jnp.minimum(outcome.following, limit), watch)

    def _with_stiffness(self, progress: Progress, trial: Trial, size: Array, h: Array) -> Progress:
        even = controller.break_even(len(size), self.job.system.field.program.operations)
        left = self.span - lax.stop_gradient(self.segment.elapsed) - progress.t
        return controller.watch_stiffness(progress, h, explicit.paces(trial, size), left, even)

    def _settled(
        self, state: State, outcome: Outcome, t: Array, tried: Any, moved: Any
    ) -> tuple[Motion, Motion | None]:
        """The motion and its derivative, moved to the trial's end where that was accepted."""

        def settle(job: Job, segment: Segment, motion: Motion, tried: tuple[Trial, Gap]) -> Any:
            (trial, gap), event = tried, motion.event
            if event is not None:
                rest = events.remaining_time(gap, self.resolution(state.progress))[None]
                found = (segment.elapsed + t)[None] + rest, trial.x + rest * trial.rate
                event = chosen(outcome.arrives, jnp.concatenate(found), event)
            x = trial.x + controller.noise(job.control, state.progress, lax.stop_gradient(trial.x))
            return chosen(outcome.accepted, Motion(x, trial.rate, gap, event), motion), None

        return self.apply(settle, state, tried, moved)[:2]

    def _recorded(self, state: State, trial: Trial, t: Array, h: Array) -> dense.Outputs | None:
        if state.outputs is None:
            return None
        start, inside = state.progress.t, self.job.schedule.inside
        assert inside is not None
        curve = explicit.interpolant(
            field_on(self.job, self.segment), start, state.motion.x, h, trial
        )
        return dense.record(state.outputs, inside, self.number, curve, start, t, h)
