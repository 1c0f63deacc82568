"""One pass of the integrator's loop: try a step in every lane, judge it, and move on or not."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import control as controller
from koopjax._ode import dense, explicit, stiffness, tangents, watching
from koopjax._ode.job import Job, Trial, mean_square
from koopjax._ode.state import Motion, Passage, State, chosen, clock_at, field_on
from koopjax._problem.schedule import Segment


def step(passage: Passage, state: State) -> State:
    """Try one step in every lane that is stepping. Every branch is held."""
    stepper, system, watch = passage.stepper, passage.job.system, state.watch
    fixed = passage.job.control, passage.segment.length, passage.span, state.motion[:2]
    control, length, span, (x, rate) = lax.stop_gradient(fixed)
    progress, running = state.progress, passage.is_stepping(state)
    h, is_shortest = controller.step_length(
        control, progress, length, span, watch and jnp.minimum(watch.limit, watch.reach)
    )
    h, size = jnp.where(running, h, 0), jnp.maximum(abs(x), control.scale)

    def attempt(job: Job, segment: Segment, motion: Motion) -> Any:
        field = field_on(job, segment, watch and watch.counts)
        trial = stepper.step(field, progress.t, motion.x, motion.rate, h, size)
        return trial._replace(stages=None), trial.stages

    tried, moved, stages = passage.apply(attempt, state)
    trial = lax.stop_gradient(tried._replace(stages=stages))
    now = None
    if system.has_clock:
        now = lax.stop_gradient(clock_at(passage.job, passage.segment, progress.t)[-1])
    allowed = controller.allowed_error(stepper, control, (x, rate), trial, h, span, now)
    square, peak = stepper.squared_error(trial.errors, allowed, not system.switches.is_loose), None
    if moved is not None:
        theirs, peak = tangents.squared_error(stepper, control, size, moved, state.peak, h, span)
        square = jnp.maximum(square, theirs)
    # It is NaN if anything at the step's end is not finite.
    change = mean_square((trial.x - x) * (1 / size) + 0 * trial.rate)
    if watch is not None:
        gap, is_defined, samples = watching.at_end(passage, state, trial, h)
        change = jnp.where(is_defined | watch.stopped, change, jnp.nan)
    error = controller.effective_error(square, change, is_shortest)
    accepted = accurate = running & (error <= 1)
    if watch is not None:
        accepted, watch = watching.reviewed(passage, state, gap, samples, h, accurate)
    t = jnp.where(h == length - progress.t, length, progress.t + h)
    t = jnp.where(accepted, t, progress.t)
    following = controller.next_step(stepper, control, progress, h, error, span)
    elapsed = lax.stop_gradient(passage.segment.elapsed)
    after = controller.account(
        control, progress, t, following, ~accurate & is_shortest, elapsed, span
    )
    if stepper is explicit:
        paces = explicit.paces(trial, size)
        after = stiffness.watch_explicit(system, control, after, h, paces, span - elapsed - t)
    else:
        after = stiffness.watch_implicit(system, control, after)

    def settle(job: Job, segment: Segment, motion: Motion, tried: Trial) -> Any:
        x = tried.x + controller.noise(
            job.control, progress, *lax.stop_gradient((motion.x, tried.x))
        )
        x, rate = chosen(accepted, (x, tried.rate), (motion.x, motion.rate))
        return motion._replace(x=x, rate=rate), None

    motion, move, _ = passage.apply(settle, state, tried, moved)
    reached = lax.stop_gradient(motion.x)
    return State(
        motion,
        chosen(running, after, progress),
        jnp.minimum(state.low, reached),
        jnp.maximum(state.high, reached),
        watch,
        _recorded(passage, state, trial, t, h),
        move,
        None if peak is None else jnp.where(accepted, peak, state.peak),
    )


def _recorded(passage: Passage, state: State, trial: Trial, t: Array, h: Array) -> Any:
    """The outputs, with those inside a step that ended at `t`."""
    if state.outputs is None:
        return None
    start, inside = state.progress.t, passage.job.schedule.inside
    assert inside is not None
    field = field_on(passage.job, passage.segment, state.watch and state.watch.counts)
    curve = explicit.interpolant(field, start, state.motion.x, h, trial)
    return dense.record(state.outputs, inside, passage.number, curve, start, t, h)
