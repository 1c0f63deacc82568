"""Choosing between explicit and implicit steps, by what they cost.

Explicit steps that a fast mode holds back show how many more of them the span would take. If that
is more than a typical implicit solution costs, the state starts again implicitly. That may prove
dearer still, as when the fast mode is a wave that must be followed. So the implicit method gets a
share of the explicit one's cost, and then hands the state back. The explicit method keeps it
unless its own cost turns out far higher than it had seemed.
"""

import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode.control import MOST_STEPS, Progress
from koopjax._ode.job import Control
from koopjax._ode.status import NOT_STIFF, STIFF, Status
from koopjax._problem.system import System

_UNSTABLE = 2.5  # A step this many times the fastest time scale is held back by stability.
# At a tight level the fastest mode limits the steps sooner, through their error. That shows in a
# step that cannot grow, while the motion itself is far slower than that mode.
_STRAINED, _SLOWER, _STEADY = 0.2, 100.0, 1.5
_EVIDENCE = 20  # Such steps that must accumulate before a state counts as stiff.

_TYPICAL = 1.5  # The steps of an implicit solution, times the fourth root of its level.
_DAMPED = 0.5  # A mode that decays at less than this share of its rate is a wave...
_WAVE = 30.0  # ...which may have to be followed, in so many times more steps.
_SHARE = 0.5  # Of the explicit method's cost, for the implicit one to finish in.
_SURPRISE = 4.0  # The factor by which that cost must then rise, for another implicit try.


def cost_ratio(system: System) -> float:
    """What an implicit step costs, in explicit steps."""
    m, operations = system.m, system.field.program.operations
    return 2 + (m**3 / 3 + m * operations + 32 * m**2) / (12 * (operations + 24 * m))


def watch_explicit(
    system: System,
    control: Control,
    progress: Progress,
    h: Array,
    paces: tuple[Array, Array, Array],
    time_left: Array,
    is_cut: Array | bool,
) -> Progress:
    """Stop a state for the implicit method. Its `steps` are then those that it would have needed.

    `paces` are those of `explicit`, for the step `h`. One that `is_cut` short for a switch or an
    event is no evidence against stiffness.
    """
    (fastest, own, decay), steps_left = paces, time_left / h
    strained = (fastest > jnp.maximum(_STRAINED, _SLOWER * own)) & (progress.h < _STEADY * h)
    typical: Array | float = _TYPICAL * cost_ratio(system)
    if not system.field.program.is_plain:  # Otherwise an implicit try costs too little to ask.
        typical *= jnp.where(decay < _DAMPED * fastest, _WAVE, 1)
    fineness = lax.sqrt(lax.sqrt(jnp.maximum(control.local_tol, jnp.finfo(h.dtype).eps)))
    is_dear = (steps_left * fineness > typical) & (steps_left > _SURPRISE * control.explicit_steps)
    is_dear = (is_dear | (steps_left > MOST_STEPS)) & ((fastest > _UNSTABLE) | strained)
    vote = jnp.where(is_dear, 1, jnp.where(is_cut, 0, -1)).astype(h.dtype)
    evidence = jnp.clip(progress.evidence + vote, 0, _EVIDENCE)
    stiff = evidence >= _EVIDENCE
    return progress._replace(
        evidence=evidence,
        status=jnp.where(stiff, float(STIFF), progress.status),
        steps=jnp.where(stiff, progress.steps + steps_left, progress.steps),
    )


def watch_implicit(system: System, control: Control, progress: Progress) -> Progress:
    """Stop a state that has used up its share."""
    dearer = (control.explicit_steps > 0) & (
        progress.steps * cost_ratio(system) > _SHARE * control.explicit_steps
    )
    return progress._replace(status=jnp.where(dearer, float(NOT_STIFF), progress.status))


def explicit_steps_after(status: Array, steps: Array) -> Array:
    """`Control.explicit_steps`, from an explicit run that ended so."""
    return jnp.where((status == STIFF) & (steps < MOST_STEPS), steps, 0)


def wants_implicit(status: Array) -> Array:
    """Whether an explicit run that ended so should be made again implicitly."""
    return (status == STIFF) | (status == int(Status.TOO_MANY_STEPS))
