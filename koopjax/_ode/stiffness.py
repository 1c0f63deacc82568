"""The choice between explicit and implicit steps, by what they cost.

When a fast mode holds the explicit steps back, their length shows how many more of them the span
would take. If that is more than a typical implicit solution costs, the state starts again with the
implicit method. That may prove more costly still, as when the fast mode is a wave that must be
followed. So the implicit method gets a share of the explicit one's cost, and hands the state back
if it has not finished by then. The explicit method keeps it from there on, unless its own cost
turns out far higher than it had seemed.

A *mode* is an eigenvector of the field's Jacobian, and its time scale is the reciprocal of its
rate. The *span* is the distance from t0 to the furthest time. In shapes, `L` is the number of
lanes.
"""

import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode.control import MOST_STEPS, StepProgress
from koopjax._ode.job import Control
from koopjax._ode.status import NOT_STIFF, STIFF, Status
from koopjax._problem.system import System

# A step that lasts this many of the fastest mode's time scales is held back by stability.
_STABILITY_LIMIT = 2.5
# At a tight `local_tol` the fastest mode limits the steps sooner, through their error. Such a step
# is *strained*. It lasts more than `_STRAINED_STEP` of the mode's time scales, the motion is slower
# than the mode by `_STRAINED_RATE_RATIO`, and the next step grows by less than `_STRAINED_GROWTH`.
_STRAINED_STEP, _STRAINED_RATE_RATIO, _STRAINED_GROWTH = 0.2, 100.0, 1.5
# A state counts as stiff once the steps that look stiff outnumber the others by this many.
_REQUIRED_EVIDENCE = 20

# A typical implicit solution takes this many steps, divided by the fourth root of `local_tol`.
_TYPICAL_IMPLICIT_STEPS = 1.5
_WAVE_DAMPING = 0.5  # A mode that decays at less than this share of its rate is a wave.
# A wave may have to be followed, which takes this many times more implicit steps.
_WAVE_STEP_FACTOR = 30.0
# The implicit method must finish within this share of the explicit method's cost.
_IMPLICIT_COST_SHARE = 0.5
# The explicit cost must then rise by this factor before the implicit method is tried again.
_RETRY_COST_FACTOR = 4.0


def cost_ratio(system: System) -> float:
    """Estimate the cost of an implicit step, in explicit steps, from counts of their operations."""
    m, operations = system.m, system.field.program.operations
    # The numerator counts the factorisation, the Jacobian and the solves of an implicit step. The
    # denominator counts the twelve stages of an explicit one.
    return 2 + (m**3 / 3 + m * operations + 32 * m**2) / (12 * (operations + 24 * m))


def watch_explicit(
    system: System,
    control: Control,
    progress: StepProgress,
    h: Array,
    rates: tuple[Array, Array, Array],
    time_left: Array,
    is_cut: Array | bool,
) -> StepProgress:
    """Weigh one explicit step as evidence of stiffness, and stop the lanes that have enough.

    Those lanes get the status `STIFF`, and their `steps` become the number they would have needed.

    Args:
        system: The equations, which decide what an implicit step costs.
        control: The settings of the run.
        progress: The controller's state after the step.
        h: `(L,)` The step's length.
        rates: The step's `explicit.mode_rates`.
        time_left: `(L,)` The rest of the span.
        is_cut: Which steps were cut short for a switch or an event. Such a step is no evidence
            against stiffness.
    """
    (fastest, motion_rate, decay), steps_left = rates, time_left / h
    strained = (fastest > jnp.maximum(_STRAINED_STEP, _STRAINED_RATE_RATIO * motion_rate)) & (
        progress.h < _STRAINED_GROWTH * h
    )
    implicit_cost: Array | float = _TYPICAL_IMPLICIT_STEPS * cost_ratio(system)
    # For a small field an implicit try costs so little that waves need not be told apart.
    if not system.field.program.is_small:
        implicit_cost *= jnp.where(decay < _WAVE_DAMPING * fastest, _WAVE_STEP_FACTOR, 1)
    tol_root = lax.sqrt(lax.sqrt(jnp.maximum(control.local_tol, jnp.finfo(h.dtype).eps)))
    looks_stiff = (steps_left * tol_root > implicit_cost) & (
        steps_left > _RETRY_COST_FACTOR * control.explicit_steps
    )
    looks_stiff = (looks_stiff | (steps_left > MOST_STEPS)) & (
        (fastest > _STABILITY_LIMIT) | strained
    )
    vote = jnp.where(looks_stiff, 1, jnp.where(is_cut, 0, -1)).astype(h.dtype)
    evidence = jnp.clip(progress.evidence + vote, 0, _REQUIRED_EVIDENCE)
    stiff = evidence >= _REQUIRED_EVIDENCE
    return progress._replace(
        evidence=evidence,
        status=jnp.where(stiff, float(STIFF), progress.status),
        steps=jnp.where(stiff, progress.steps + steps_left, progress.steps),
    )


def watch_implicit(system: System, control: Control, progress: StepProgress) -> StepProgress:
    """Give the status `NOT_STIFF` to lanes that have used up their share of the explicit cost."""
    is_over_budget = (control.explicit_steps > 0) & (
        progress.steps * cost_ratio(system) > _IMPLICIT_COST_SHARE * control.explicit_steps
    )
    return progress._replace(status=jnp.where(is_over_budget, float(NOT_STIFF), progress.status))


def explicit_steps_after(status: Array, steps: Array) -> Array:
    """Return `Control.explicit_steps`, from the status and the steps of an explicit run.

    It is zero unless the run was stiff and the explicit method could have finished it.
    """
    return jnp.where((status == STIFF) & (steps < MOST_STEPS), steps, 0)


def wants_implicit(status: Array) -> Array:
    """Return which explicit runs, given their `status`, should be made again implicitly."""
    return (status == STIFF) | (status == int(Status.TOO_MANY_STEPS))
