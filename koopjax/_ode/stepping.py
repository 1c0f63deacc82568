"""One pass of the integrator's loop: try a step in every lane, judge it, and move on or not."""

import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import control as controller
from koopjax._ode import dense, explicit, forward_mode, stiffness, tape, watching
from koopjax._ode.job import Trial, mean_square
from koopjax._ode.state import Passage, State, chosen, clock_at, field_on


def attempt(passage: Passage, state: State, h: Array) -> Trial:
    """A step of length `h`, with every branch held."""
    job, (x, rate) = passage.job, state.motion[:2]
    field = field_on(job, passage.segment, state.watch and state.watch.counts)
    return passage.stepper.step(field, state.progress.t, x, rate, h, _size(passage, state))


def curve(passage: Passage, state: State, trial: Trial, h: Array) -> Array:
    """The polynomial through an explicit step."""
    field = field_on(passage.job, passage.segment, state.watch and state.watch.counts)
    return explicit.interpolant(field, state.progress.t, state.motion.x, h, trial)


def _size(passage: Passage, state: State) -> Array:
    return jnp.maximum(abs(lax.stop_gradient(state.motion.x)), passage.job.control.scale)


def _summed(state: State, tried: Trial, noise: Array) -> tuple[Array, Array | None]:
    """The state after a step, and the part of its moves that rounding has so far kept out of it.

    This is Kahan's compensated sum. In float32, a slow component may move by less than its last
    digit in each step that a fast one allows. It would then stand still in both runs of a check.
    """
    if state.unspent is None:
        return tried.x + noise, None
    x = state.motion.x
    # If it is more than a rounding of the state, a reset or a jump has replaced the state since.
    is_current = abs(state.unspent) <= jnp.finfo(x.dtype).eps * abs(x)
    move = tried.move + jnp.where(is_current, state.unspent, 0) + noise
    end = x + move
    return end, move - (end - x)


def step(passage: Passage, state: State) -> State:
    """Try one step in every lane that is stepping."""
    stepper, job, watch, peak = passage.stepper, passage.job, state.watch, state.peak
    system, control, span = job.system, job.control, passage.span
    segment, (x, rate) = lax.stop_gradient((passage.segment, state.motion[:2]))
    progress, running = state.progress, passage.is_stepping(state)
    limit = watch and jnp.minimum(watch.limit, watch.reach)
    h, is_shortest = controller.step_length(
        control, progress, segment.length, span, limit, job.schedule.longest_step
    )
    h, size = jnp.where(running, h, 0), _size(passage, state)
    tried = attempt(passage, state, h)

    trial, now = lax.stop_gradient(tried), None
    if system.has_clock:
        now = lax.stop_gradient(clock_at(job, segment, progress.t)[-1])
    largest = jnp.maximum(-state.low, state.high)
    allowed = controller.allowed_error(stepper, control, (x, rate), largest, trial, h, span, now)
    square = stepper.squared_error(trial.errors, allowed, not system.switches.is_loose)
    if passage.order:
        theirs, fastest, peak = forward_mode.judged(stepper, job, state.motion.x, tried, size, peak)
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

    t = jnp.where(h == segment.length - progress.t, segment.length, progress.t + h)
    t = jnp.where(accepted, t, progress.t)
    following = controller.next_step(stepper, control, progress, h, error, span)
    after = controller.account(
        control, progress, t, following, ~accurate & is_shortest, segment.elapsed, span
    )
    may_change_method = job.options.stiff is None
    if may_change_method and stepper is explicit:
        paces = explicit.paces(trial, size)
        if passage.order:  # At rest, only the derivatives show the stiffness.
            paces = jnp.fmax(paces[0], fastest), *paces[1:]
        left = span - segment.elapsed - t
        is_cut = limit is not None and limit < progress.h
        after = stiffness.watch_explicit(system, control, after, h, paces, left, is_cut)
    elif may_change_method:
        after = stiffness.watch_implicit(system, control, after)

    end, unspent = _summed(state, tried, controller.noise(control, progress, x, trial.x))
    x, rate = chosen(accepted, (end, tried.rate), state.motion[:2])
    outputs, inside, reached = state.outputs, job.schedule.inside, lax.stop_gradient(x)
    if outputs is not None and inside is not None:
        through = curve(passage, state, tried, h)
        outputs = dense.record(outputs, inside, passage.number, through, progress.t, t, h)
    return State(
        state.motion._replace(x=x, rate=rate),
        chosen(running, after, progress),
        jnp.minimum(state.low, reached),
        jnp.maximum(state.high, reached),
        watch,
        outputs,
        chosen(accepted, peak, state.peak),
        tape.noted(tape.STEP, passage, state, (jnp.where(accepted, h, 0), t)).tape,
        chosen(accepted, unspent, state.unspent),
        state.lost,
    )
