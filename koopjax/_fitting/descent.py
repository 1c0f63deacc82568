"""A trust-region Gauss-Newton descent: `init`, then `step` until `terminate` gives an outcome.

See Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978). The radius bounds
the largest change of any unknown, in units of its size, whatever the user's bounds.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from koopjax._fitting import curvature, quadratic
from koopjax._fitting.cost import Cost, Evaluation
from koopjax._fitting.quadratic import Quadratic, Step

FIRST_RADIUS = 1.0
"""The first step may double an unknown, or take it to zero."""

_POOR, _GOOD = 0.25, 0.75  # Shares of the predicted gain at which the radius shrinks, and grows.
_SHRINKING, _GROWTH = 0.35, 2.0
_LONGEST_LOG_STEP = 3.0  # E-folds. Further out lie plateaus with no slope to come back by.
_SHORTEST = 1e-13  # A step that changes nothing but the last digits.
_FIT = 0.7  # A damped step that is at least this share of the radius is long enough.
_DAMPINGS = 40  # That are tried for one radius. Two or three find it as a rule.
_VIEW = 3.0  # The gain that is left is looked for within about so many sizes of each unknown.
_LARGE=0.8
_SOUND=0.1
_HOPELESS = 1e4  # A trial point that multiplies the cost by this is no place to go on from.


class Outcome(enum.Enum):
    ARRIVED = enum.auto()  # Too little is left to gain.
    STALLED = enum.auto()  # Even steps that promise next to nothing do not keep their promise.
    EXHAUSTED = enum.auto()  # There are no steps left.


class Goal(NamedTuple):
    share: float  # Of the cost. A gain below this is not worth a step...
    floor: float  # ...nor is one below this cost, which is the solver's own error.

    def gain(self, cost: float) -> float:
        return self.share * cost + self.floor

    def damping(self, cost: float) -> float:
        """So much that a direction with no curvature counts only if it gains within the view."""
        return self.gain(cost) / _VIEW**2


class State(NamedTuple):
    here: Evaluation
    model: Quadratic
    whole: Step  # The step that no radius limits.
    radius: float
    damping: float  # Of the last step.
    steps: int  # Those that are left.
    stalled: bool
    extra: np.ndarray  # (R, D, D) See `curvature`.
    history: tuple[float, ...]  # The cost at first, and after each step that lowered it.


Advance = Callable[[Cost, State, Step], Evaluation]
"""Where an optimiser gets to, if the Gauss-Newton model proposes this step."""


def init(cost: Cost, here: Evaluation, goal: Goal, steps: int) -> State:
    model = quadratic.around(cost, here)
    whole = model.minimum(goal.damping(here.cost))
    extra = np.zeros_like(here.hessian)
    return State(here, model, whole, FIRST_RADIUS, whole.damping, steps, False, extra, (here.cost,))


def step(cost: Cost, state: State, goal: Goal, advance: Advance) -> State:
    proposal = within(state.model, state.whole, state.radius, state.damping)
    trial = advance(cost, state, proposal)
    ratio = (state.here.cost - trial.cost) / proposal.gain if proposal.gain > 0 else -np.inf
    radius = state.radius
    if ratio < _POOR:
        radius = _SHRINKING * proposal.length
    elif ratio > _GOOD:
        radius = max(radius, _GROWTH * proposal.length)
    if cost.unknowns.logs.any():
        radius = min(radius, _LONGEST_LOG_STEP)
    # The solver's error makes the cost rough, by about twice its product with the residuals.
    rough = 2 * np.sqrt(goal.floor * state.here.cost)
    futile = proposal.gain <= (rough if ratio <= 0 else 0) + goal.gain(state.here.cost)
    stalled = (futile and ratio < _GOOD) or radius < _SHORTEST
    state = state._replace(radius=radius, damping=proposal.damping, stalled=stalled)
    return _informed(cost, state, goal, trial) if trial.cost < _HOPELESS * state.here.cost else state


def _informed(cost: Cost, state: State, goal: Goal, trial: Evaluation) -> State:
    """At the better of the two points, with the model that would have foretold the trial best."""
    before, moved = state.here, trial.cost < state.here.cost
    here, there = (trial, before) if moved else (before, trial)
    change = (trial.point - before.point)[..., None]
    plain = float(np.vdot(2 * before.gradient[..., None] + before.hessian @ change, change))
    miss = trial.cost - before.cost - plain
    extra = curvature.updated(state.extra, here, there, state.model.sizes)
    helps = here.cost > _LARGE * before.cost and abs(miss) > _SOUND * abs(plain)
    helps |= here.cost > _LARGE * before.cost and abs(miss - np.vdot(state.extra @ change, change)) < abs(miss)
    model = quadratic.around(cost, here, extra if helps else None)
    whole = model.minimum(goal.damping(here.cost))
    history = (*state.history, here.cost) if moved else state.history
    return state._replace(
        here=here, model=model, whole=whole, steps=state.steps - moved, extra=extra, history=history
    )


def terminate(state: State, goal: Goal) -> Outcome | None:
    if state.whole.gain <= goal.gain(state.here.cost):
        return Outcome.ARRIVED
    if state.stalled:
        return Outcome.STALLED
    return Outcome.EXHAUSTED if state.steps <= 0 else None


def within(model: Quadratic, whole: Step, radius: float, damping: float) -> Step:
    """The step that is about as long as the radius allows. `damping` is a first try."""
    if whole.length <= radius:
        return whole
    low, high, found = whole.damping, np.inf, None
    damping = max(damping, 2 * low, 1e-3 * whole.gain / whole.length**2)
    for _ in range(_DAMPINGS):
        tried = model.minimum(damping)
        if tried.length > radius or tried.gain <= 0:
            low = damping
        else:
            high, found = damping, tried
            if tried.length >= _FIT * radius or high < 1.5 * low:
                break
        # The length falls with the damping no faster than in inverse proportion.
        damping *= (tried.length / (radius * (1 + _FIT) / 2)) ** 2 if tried.gain > 0 else 10
        if not low < damping < high:
            damping = np.sqrt(low * high)
    return found or tried


def gauss_newton(cost: Cost, state: State, proposal: Step) -> Evaluation:
    """Take the step. If it does poorly, take a second from where it ends, and keep the better.

    A straight step climbs the wall of a curved valley. The second comes down again further along,
    so the steps stay long where a plain method would creep.
    """
    here = state.here
    trial = cost.at(state.model.moved(proposal.change), here)
    if here.cost - trial.cost > _POOR * proposal.gain or not trial.cost < _HOPELESS * here.cost:
        return trial
    model = quadratic.around(cost, trial)
    back = within(model, model.minimum(proposal.damping), proposal.length, proposal.damping)
    if trial.cost - back.gain > here.cost - _POOR * proposal.gain:
        return trial
    return min(trial, cost.at(model.moved(back.change), here), key=lambda found: found.cost)
