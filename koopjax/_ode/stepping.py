"""One pass of the integrator's loop: try a step in every lane, judge it, and move on or not.

`passage` holds what is fixed during the segment, and a *watch* is what the lanes know of their
gaps: see `state.py`. In shapes, `L` is the number of lanes.
"""

import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import control as controller
from koopjax._ode import dense, explicit, forward_mode, stiffness, tape, watching
from koopjax._ode.job import Trial, mean_square
from koopjax._ode.state import LaneState, SegmentPassage, clock_at, field_on, select_lanes


def attempt(passage: SegmentPassage, state: LaneState, h: Array) -> Trial:
    """Try a step of length `h` in every lane, with every branch held."""
    job, (x, rate) = passage.job, state.motion[:2]
    field = field_on(job, passage.segment, state.watch and state.watch.counts)
    return passage.stepper.step(field, state.progress.t, x, rate, h, _size(passage, state))


def interpolant(passage: SegmentPassage, state: LaneState, trial: Trial, h: Array) -> Array:
    """Return the coefficients of the polynomial through an explicit step, for the dense outputs."""
    field = field_on(passage.job, passage.segment, state.watch and state.watch.counts)
    return explicit.interpolant(field, state.progress.t, state.motion.x, h, trial)


def _size(passage: SegmentPassage, state: LaneState) -> Array:
    """Return each component's size `(m, L)`, which is at least its scale."""
    return jnp.maximum(abs(lax.stop_gradient(state.motion.x)), passage.job.control.scale)


def _compensated_sum(state: LaneState, trial: Trial, noise: Array) -> tuple[Array, Array | None]:
    """Return the state after a step with this `noise`, and the new compensation for its rounding.

    In float32 this is Kahan's compensated sum: the part of each increment that rounding keeps out
    of the state is added to the next. A slow component may move by less than its last digit in each
    step that a fast one allows. It would otherwise stand still, and in both runs of a round alike.
    """
    if state.compensation is None:
        return trial.x + noise, None
    x = state.motion.x
    # A compensation that exceeds a rounding of the state is stale: a reset or a jump has replaced
    # the state since.
    is_current = abs(state.compensation) <= jnp.finfo(x.dtype).eps * abs(x)
    increment = trial.increment + jnp.where(is_current, state.compensation, 0) + noise
    end = x + increment
    return end, increment - (end - x)


def step(passage: SegmentPassage, state: LaneState) -> LaneState:
    """Try one step in every lane that is stepping, and return the state after it.

    A lane whose step is rejected stays where it is, with a shorter step for the next pass. The
    lanes that are not stepping compute a step of length zero, which is discarded.
    """
    stepper, job, watch, peak = passage.stepper, passage.job, state.watch, state.derivative_peak
    system, control, span = job.system, job.control, passage.span
    segment, (x, rate) = lax.stop_gradient((passage.segment, state.motion[:2]))
    progress, running = state.progress, passage.is_stepping(state)
    limit = watch and jnp.minimum(watch.limit, watch.resolved_step)
    h, is_shortest = controller.step_length(
        control, progress, segment.length, span, limit, job.schedule.longest_step
    )
    h, size = jnp.where(running, h, 0), _size(passage, state)
    trial = attempt(passage, state, h)

    # Measure the error. No decision about a step is differentiated.
    trial_values, now = lax.stop_gradient(trial), None
    if system.has_clock:
        # The last part of the clock's reading is the absolute time.
        now = lax.stop_gradient(clock_at(job, segment, progress.t)[-1])
    largest = jnp.maximum(-state.low, state.high)
    allowed = controller.allowed_error(
        stepper, control, (x, rate), largest, trial_values, h, span, now
    )
    squared_ratio = stepper.squared_error(
        trial_values.errors, allowed, is_smooth=not system.switches.is_loose
    )
    if passage.order:
        assert peak is not None
        worst_squared_ratio, fastest, peak = forward_mode.judge_derivatives(
            stepper, job, state.motion.x, trial, size, peak
        )
        squared_ratio = jnp.maximum(squared_ratio, worst_squared_ratio)
    # The product with zero makes this NaN if the field at the step's end is not finite.
    squared_change = mean_square((trial_values.x - x) * (1 / size) + 0 * trial_values.rate)
    if watch is not None:
        gap, is_defined, samples = watching.at_end(passage, state, trial_values, h)
        squared_change = jnp.where(is_defined | watch.stopped, squared_change, jnp.nan)
    error_ratio = controller.effective_error(squared_ratio, squared_change, is_shortest)
    accepted = accurate = running & (error_ratio <= 1)
    if watch is not None:
        accepted, watch = watching.review_step(passage, state, gap, samples, h, accurate)

    # Advance the clock, plan the next step, and see whether the other method would be cheaper.
    t = jnp.where(h == segment.length - progress.t, segment.length, progress.t + h)
    t = jnp.where(accepted, t, progress.t)
    next_h = controller.next_step(stepper, control, progress, h, error_ratio, span)
    new_progress = controller.count_step(
        control, progress, t, next_h, ~accurate & is_shortest, segment.elapsed, span
    )
    may_change_method = job.options.stiff is None
    if may_change_method and stepper is explicit:
        rates = explicit.mode_rates(trial_values, size)
        if passage.order:  # At rest, only the derivatives show the stiffness.
            rates = jnp.fmax(rates[0], fastest), *rates[1:]  # The first is the fastest mode's.
        time_left = span - segment.elapsed - t
        is_cut = limit is not None and limit < progress.h
        new_progress = stiffness.watch_explicit(
            system, control, new_progress, h, rates, time_left, is_cut
        )
    elif may_change_method:
        new_progress = stiffness.watch_implicit(system, control, new_progress)

    # Move the lanes whose step was accepted, and record the outputs that they passed.
    end, compensation = _compensated_sum(
        state, trial, controller.jitter_noise(control, progress, x, trial_values.x)
    )
    x, rate = select_lanes(accepted, (end, trial.rate), state.motion[:2])
    outputs, inside, x_values = state.outputs, job.schedule.inside, lax.stop_gradient(x)
    if outputs is not None and inside is not None:
        coefficients = interpolant(passage, state, trial, h)
        outputs = dense.record(outputs, inside, passage.number, coefficients, progress.t, t, h)
    return LaneState(
        state.motion._replace(x=x, rate=rate),
        select_lanes(running, new_progress, progress),
        jnp.minimum(state.low, x_values),
        jnp.maximum(state.high, x_values),
        watch,
        outputs,
        select_lanes(accepted, peak, state.derivative_peak),
        tape.with_entry(tape.STEP, passage, state, (jnp.where(accepted, h, 0), t)).tape,
        select_lanes(accepted, compensation, state.compensation),
        state.lost,
    )
