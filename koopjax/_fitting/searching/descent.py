"""A trust-region Gauss-Newton descent: `init`, then `step` until `terminate` gives an outcome.

See Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978). The radius bounds
the largest change of any unknown, in units of its size, whatever the user's bounds.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.costs.on_device import pull
from koopjax._fitting.searching import curvature, quadratic
from koopjax._fitting.searching.quadratic import Quadratic, Step

FIRST_RADIUS = 1.0
"""The first step may double an unknown, or take it to zero."""

_POOR, _GOOD = 0.25, 0.75  # Shares of the predicted gain at which the radius shrinks, and grows.
_SHRINKING, _GROWTH = 0.35, 2.0
_LONGEST_LOG_STEP = 3.0  # E-folds. Further out lie plateaus with no slope to come back by.
_SHORTEST = 1e-13  # A step that changes nothing but the last digits.
_STALLS = 2  # One may be the fault of the learned curvature, which it then corrects.
_FIT = 0.7  # A damped step that is at least this share of the radius is long enough.
_DAMPINGS = 40  # That are tried for one radius. Two or three find it as a rule.
_BRACKET = 4.0  # Steps whose dampings are within this factor may be blended.
_VIEW = 3.0  # The gain that is left is looked for within about so many sizes of each unknown.
_HOPELESS = 1e4  # Of the cost's scale. A trial point so much higher is no place to go on from.
_CORRECTIONS = 4  # Of one step...
_CONTRACTION = 0.5  # ...for as long as each leaves less than this share of the squared distance.
_FAST = 0.2  # While steps gain this share of the cost's scale, Gauss-Newton needs no help.

# Some valleys go on falling, by amounts that no data could tell apart, for thousands of steps.
_CREEP_STEPS = 8  # So a descent ends once this many steps together...
_CREEP = 1e-3  # ...have gained less than this share of a standard error's cost...
FLAT = 1e-2
"""...and less than this share is left, which is a tenth of a standard error."""


class Outcome(enum.Enum):
    ARRIVED = enum.auto()  # Too little is left to gain.
    FLAT = enum.auto()  # More is left, but it is insignificant and slow to get.
    STALLED = enum.auto()  # Even steps that promise next to nothing do not keep their promise.
    EXHAUSTED = enum.auto()  # There are no steps left.


class Goal(NamedTuple):
    share: float  # Of the cost's scale. A gain below this is not worth a step...
    error: float  # ...nor is one that the solver's error explains: this share of the data's spread.

    def floor(self, here: Evaluation) -> float:
        """The cost of that error."""
        return self.error**2 * here.total

    def gain(self, here: Evaluation) -> float:
        # On a kink of the noise, an error costs its size and not its square.
        kinked = here.kink_terms is not None
        return self.share * here.scale + self.floor(here) + kinked * np.sqrt(self.floor(here))

    def damping(self, here: Evaluation) -> float:
        """So much that a direction with no curvature counts only if it gains within the view."""
        return self.gain(here) / _VIEW**2


class State(NamedTuple):
    here: Evaluation
    extra: np.ndarray  # (R, D, D) See `curvature`.
    model: Quadratic
    whole: Step  # The step that no radius limits.
    radius: float
    damping: float  # Of the last step.
    steps: int  # Those that are left.
    stalls: int  # Steps in a row that promised next to nothing, and did not keep that promise.
    history: tuple[float, ...]  # The cost at first, and after each step that lowered it.


Advance = Callable[[Cost, State, Step], Evaluation]
"""Where an optimiser gets to, if the model proposes this step."""


def init(cost: Cost, here: Evaluation, goal: Goal, steps: int, extra: np.ndarray | None) -> State:
    """`extra` is the curvature that an earlier descent to this point learned, if there was one."""
    model = quadratic.around(cost, here, extra)
    whole = model.minimum(goal.damping(here))
    extra = np.zeros_like(here.hessian) if extra is None else extra
    return State(here, extra, model, whole, FIRST_RADIUS, whole.damping, steps, 0, (here.cost,))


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
    rough = 2 * np.sqrt(goal.floor(state.here) * state.here.scale)
    futile = proposal.gain <= (rough if ratio <= 0 else 0) + goal.gain(state.here)
    stalls = state.stalls + 1 if (futile and ratio < _GOOD) or radius < _SHORTEST else 0
    state = state._replace(radius=radius, damping=proposal.damping, stalls=stalls)
    if not trial.cost - state.here.cost < _HOPELESS * state.here.scale:
        return state
    before, moved = state.here, trial.cost < state.here.cost
    here, there = (trial, before) if moved else (before, trial)
    extra = curvature.updated(state.extra, here, there, state.model.sizes, proposal.signs)
    is_fast = before.cost - here.cost > _FAST * before.scale
    model = quadratic.around(cost, here, None if is_fast else extra)
    return state._replace(
        here=here,
        extra=extra,
        model=model,
        whole=model.minimum(goal.damping(here)),
        steps=state.steps - moved,
        history=(*state.history, here.cost) if moved else state.history,
    )


def terminate(cost: Cost, state: State, goal: Goal) -> Outcome | None:
    here, recent = state.here, state.history[-1 - _CREEP_STEPS :]
    if state.whole.gain <= goal.gain(here):
        return Outcome.ARRIVED
    creeps = len(recent) > _CREEP_STEPS and recent[0] - here.cost < _CREEP * cost.variance(here)
    if creeps and is_flat(cost, here, goal):
        return Outcome.FLAT
    if state.stalls >= _STALLS:
        return Outcome.STALLED
    return Outcome.EXHAUSTED if state.steps <= 0 else None


def is_flat(cost: Cost, here: Evaluation, goal: Goal) -> bool:
    """Whether the Gauss-Newton model puts the optimum within a tenth of a standard error."""
    left = quadratic.around(cost, here).minimum(goal.damping(here))
    return left.gain <= FLAT * cost.variance(here)


def within(model: Quadratic, whole: Step, radius: float, damping: float) -> Step:
    """The step that is about as long as the radius allows. `damping` is a first try."""
    if whole.length <= radius:
        return whole
    low, high, found = whole.damping, np.inf, None
    damping = max(damping, 2 * low, 1e-3 * whole.gain / whole.length**2)
    if model.kinks is not None:
        return _between_kinks(model, whole, radius, damping)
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


def _between_kinks(model: Quadratic, whole: Step, radius: float, damping: float) -> Step:
    """`within`, where the step leaps from kink to kink as the damping changes.

    It blends one that is too long with one that is too short. The model is convex, so the blend
    gains at least its share of what they do.
    """
    long, short, factor = whole, None, _BRACKET
    for _ in range(_DAMPINGS):
        tried = model.minimum(damping)
        long, short = (tried, short) if tried.length > radius else (long, tried)
        if short is None:
            damping *= factor
        elif short.length >= _FIT * radius:
            return short
        elif short.damping <= _BRACKET * long.damping:
            return _blend(short, long, (radius - short.length) / (long.length - short.length))
        else:
            damping = max(short.damping / factor, np.sqrt(short.damping * long.damping))
        factor *= 2
    return short or tried


def _blend(short: Step, long: Step, share: float) -> Step:
    """Its damping is the one that would hold it back as hard as theirs hold them."""
    change = (1 - share) * short.change + share * long.change
    pull = (1 - share) * short.damping * short.change + share * long.damping * long.change
    return short._replace(
        change=change,
        gain=(1 - share) * short.gain + share * long.gain,
        length=float(abs(change).max()),
        damping=float(np.linalg.norm(pull) / np.linalg.norm(change)),
    )


def gauss_newton(cost: Cost, state: State, proposal: Step) -> Evaluation:
    """Take the step. If it does poorly, correct it towards the residuals that it promised.

    A straight step climbs the wall of a curved valley. Newton's method brings it down again, so
    the steps stay long where a plain method would creep.
    """
    here = state.here
    best = trial = cost.trial(state.model.moved(proposal.change), here)
    aim = _towards_promise if cost.likelihood is None else _towards_minimum
    correction = aim(cost, state, proposal, trial.point - here.point)
    before, enough = _HOPELESS * here.scale, here.cost - _GOOD * proposal.gain
    for _ in range(_CORRECTIONS):
        if best.cost < enough or np.isinf(trial.cost):
            break
        distance, model = correction(trial)
        if not distance < _CONTRACTION * before:
            break
        back = within(model, model.minimum(proposal.damping), proposal.length / 2, proposal.damping)
        gain = _gain(trial, back.change * model.sizes)
        if trial.cost - gain > min(best.cost, here.cost) - _POOR * proposal.gain:
            break
        trial, before = cost.trial(model.moved(back.change), here), distance
        best = min(best, trial, key=lambda found: found.cost)
    return best


_Correction = Callable[[Evaluation], tuple[float, Quadratic]]
"""How far a trial point has strayed, as a cost, and the model whose minimum brings it back."""


def _towards_promise(cost: Cost, state: State, _: Step, step: np.ndarray) -> _Correction:
    promised = state.here.terms + (state.here.slopes * step[:, None]).sum(2)[:, None]

    def correction(trial: Evaluation) -> tuple[float, Quadratic]:
        stray = trial.terms - promised
        towards = trial._replace(gradient=pull(stray, trial.slopes))
        return float((stray * stray).sum()), quadratic.around(cost, towards)

    return correction


def _towards_minimum(cost: Cost, state: State, proposal: Step, step: np.ndarray) -> _Correction:
    """A likelihood promises no residuals, but a slope: the one that the damping held back."""
    here = state.here
    restraint = state.model.restraint(proposal.change, proposal.damping) / state.model.sizes

    def correction(trial: Evaluation) -> tuple[float, Quadratic]:
        towards = trial._replace(gradient=trial.gradient + restraint)
        return trial.cost - here.cost + proposal.gain, quadratic.around(cost, towards)

    return correction


def _gain(here: Evaluation, step: np.ndarray) -> float:
    """The fall in cost that the Gauss-Newton model predicts."""
    change = step[..., None]
    gain = -float(np.vdot(2 * here.gradient[..., None] + here.hessian @ change, change))
    if here.kinks is None:
        return gain
    return gain + 2 * float((abs(here.kinks.gaps) - abs(here.kinks.after(step).gaps)).sum())
