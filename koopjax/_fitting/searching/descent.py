"""A trust-region Gauss-Newton descent: `init`, then `step` until `terminate` gives an outcome.

Each step minimises a quadratic model of the cost within a radius, and damping keeps it there.
The radius grows if the cost falls as the model predicted, and shrinks if it does not. A fall in
cost is called a *gain*.

See Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978). The radius bounds
the largest change of any unknown, in units of its size, whatever the user's bounds.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.costs.on_device import gradient_of
from koopjax._fitting.searching import curvature, quadratic
from koopjax._fitting.searching.quadratic import Quadratic, Step

FIRST_RADIUS = 1.0
"""The first step may double an unknown, or take it to zero."""

# The radius shrinks if a step achieves less than the first of these shares of its predicted gain,
# and grows if it achieves more than the second.
_POOR_RATIO, _GOOD_RATIO = 0.25, 0.75
# The new radius is then the step's length times one of these factors.
_RADIUS_SHRINKAGE, _RADIUS_GROWTH = 0.35, 2.0
# A logarithm changes by at most this much in a step. Further out lie plateaus, with no gradient to
# come back by.
_MAX_LOG_STEP = 3.0
# A step shorter than this changes nothing but the last digits.
_MIN_RADIUS = 1e-13
# A *stall* is a step that promises next to nothing, and does not gain even that. A descent ends
# after this many in a row. A single stall may be the fault of the learned curvature, which the
# trial then corrects.
_MAX_STALLS = 2
# A damped step that is at least this share of the radius is long enough.
_MIN_RADIUS_SHARE = 0.7
# At most this many dampings are tried for one radius. Two or three are enough as a rule.
_MAX_DAMPINGS = 40
# Two steps whose dampings are within this factor may be blended.
_BLEND_FACTOR = 4.0
# In judging how much is left to gain, each unknown may move by about this many times its size.
_VIEW_RADIUS = 3.0
# A trial point whose cost is higher by this many times the cost's scale is no place to go on from.
_HOPELESS_RISE = 1e4
# One step is corrected at most this many times, since each correction costs a solution.
_MAX_CORRECTIONS = 4
# Corrections go on only while each leaves less than this share of the squared distance from their
# aim.
_CONTRACTION = 0.5
# While steps gain this share of the cost's scale, Gauss-Newton needs no learned curvature.
_FAST_GAIN_SHARE = 0.2

# Some valleys go on falling, by amounts that no data could tell apart, for thousands of steps.
# A descent is *creeping* if this many steps together gain less than `_CREEP_SHARE`.
_CREEP_STEPS = 8
# This is the gain of a creeping descent, as a share of the cost of one standard error.
_CREEP_SHARE = 1e-3
FLAT_SHARE = 1e-2
"""A creeping descent ends once less than this share of a standard error's cost is left to gain. The
optimum is then within a tenth of a standard error."""


class DescentOutcome(enum.Enum):
    """The reason why a descent ended."""

    ARRIVED = enum.auto()  # Too little is left to gain.
    FLAT = enum.auto()  # More is left, but it is insignificant and slow to get.
    STALLED = enum.auto()  # Even steps that promise next to nothing do not keep their promise.
    EXHAUSTED = enum.auto()  # There are no steps left.


class Goal(NamedTuple):
    """How small a gain must be for a descent to stop."""

    share: float  # A gain below this share of `Evaluation.scale` is not worth a step.
    # The solver's error, as a share of the data's spread. A gain that it explains is not worth a
    # step either.
    error: float

    def floor(self, here: Evaluation) -> float:
        """Return the cost of residuals that are as large as the solver's error."""
        return self.error**2 * here.spread_cost

    def gain(self, here: Evaluation) -> float:
        """Return the least gain that is worth a step from `here`."""
        # With Laplace noise, an error in a value costs its magnitude and not its square.
        kinked = here.kink_terms is not None
        return self.share * here.scale + self.floor(here) + kinked * np.sqrt(self.floor(here))

    def damping(self, here: Evaluation) -> float:
        """Return the least damping of a step from `here`.

        With it, a direction that has no curvature counts only if it gains enough within
        `_VIEW_RADIUS`.
        """
        return self.gain(here) / _VIEW_RADIUS**2


class DescentState(NamedTuple):
    """What a descent keeps from one step to the next."""

    here: Evaluation  # The best point so far.
    learned_curvature: np.ndarray  # (R, D, D) See `curvature.py`.
    model: Quadratic  # The quadratic model around that point.
    full_step: Step  # The step that no radius limits.
    radius: float  # The longest step that the model is trusted for.
    damping: float  # The damping of the last step.
    steps: int  # The number of steps that are left.
    # The number of steps in a row that promised next to nothing, and did not keep that promise.
    stalls: int
    history: tuple[float, ...]  # The cost at first, and after each step that lowered it.


Advance = Callable[[Cost, DescentState, Step], Evaluation]
"""Returns the point that an optimiser reaches, when the quadratic model proposes this step."""


def init(
    cost: Cost, here: Evaluation, goal: Goal, steps: int, learned_curvature: np.ndarray | None
) -> DescentState:
    """Start a descent from `here`, which may take this many `steps`.

    `learned_curvature` comes from an earlier descent to this point, if there was one.
    """
    model = quadratic.around(cost, here, learned_curvature)
    full_step = model.minimum(goal.damping(here))
    learned_curvature = (
        np.zeros_like(here.hessian) if learned_curvature is None else learned_curvature
    )
    return DescentState(
        here,
        learned_curvature,
        model,
        full_step,
        FIRST_RADIUS,
        full_step.damping,
        steps,
        0,
        (here.cost,),
    )


def step(cost: Cost, state: DescentState, goal: Goal, advance: Advance) -> DescentState:
    """Try one step, accept it if it lowers the cost, and update the radius and the model."""
    proposal = within(state.model, state.full_step, state.radius, state.damping)
    trial = advance(cost, state, proposal)
    ratio = (state.here.cost - trial.cost) / proposal.gain if proposal.gain > 0 else -np.inf
    radius = state.radius
    if ratio < _POOR_RATIO:
        radius = _RADIUS_SHRINKAGE * proposal.length
    elif ratio > _GOOD_RATIO:
        radius = max(radius, _RADIUS_GROWTH * proposal.length)
    if cost.unknowns.logs.any():
        radius = min(radius, _MAX_LOG_STEP)
    # The solver's error makes the cost rough, by about twice its product with the residuals.
    roughness = 2 * np.sqrt(goal.floor(state.here) * state.here.scale)
    is_futile = proposal.gain <= (roughness if ratio <= 0 else 0) + goal.gain(state.here)
    stalls = state.stalls + 1 if (is_futile and ratio < _GOOD_RATIO) or radius < _MIN_RADIUS else 0
    state = state._replace(radius=radius, damping=proposal.damping, stalls=stalls)
    # A trial teaches something about the curvature even if it is rejected, unless it is hopeless.
    if not trial.cost - state.here.cost < _HOPELESS_RISE * state.here.scale:
        return state
    previous, moved = state.here, trial.cost < state.here.cost
    here, there = (trial, previous) if moved else (previous, trial)
    learned_curvature = curvature.updated(
        state.learned_curvature, here, there, state.model.sizes, proposal.signs
    )
    is_fast = previous.cost - here.cost > _FAST_GAIN_SHARE * previous.scale
    model = quadratic.around(cost, here, None if is_fast else learned_curvature)
    return state._replace(
        here=here,
        learned_curvature=learned_curvature,
        model=model,
        full_step=model.minimum(goal.damping(here)),
        steps=state.steps - moved,
        history=(*state.history, here.cost) if moved else state.history,
    )


def terminate(cost: Cost, state: DescentState, goal: Goal) -> DescentOutcome | None:
    """Return the reason to end the descent, or None if it should go on."""
    here, recent = state.here, state.history[-1 - _CREEP_STEPS :]
    if state.full_step.gain <= goal.gain(here):
        return DescentOutcome.ARRIVED
    creeps = len(recent) > _CREEP_STEPS and recent[0] - here.cost < _CREEP_SHARE * cost.variance(
        here
    )
    if creeps and is_flat(cost, here, goal):
        return DescentOutcome.FLAT
    if state.stalls >= _MAX_STALLS:
        return DescentOutcome.STALLED
    return DescentOutcome.EXHAUSTED if state.steps <= 0 else None


def is_flat(cost: Cost, here: Evaluation, goal: Goal) -> bool:
    """Return whether the Gauss-Newton model puts the optimum within 0.1 standard errors."""
    full_step = quadratic.around(cost, here).minimum(goal.damping(here))
    return full_step.gain <= FLAT_SHARE * cost.variance(here)


def within(model: Quadratic, full_step: Step, radius: float, damping: float) -> Step:
    """Return the model's step that is about as long as the radius allows.

    That is the `full_step` if it is short enough. Otherwise a damping is searched for that shortens
    it to the radius, with `damping` as the first try.
    """
    if full_step.length <= radius:
        return full_step
    low, high, best = full_step.damping, np.inf, None
    damping = max(damping, 2 * low, 1e-3 * full_step.gain / full_step.length**2)
    if model.kinks is not None:
        return _between_kinks(model, full_step, radius, damping)
    for _ in range(_MAX_DAMPINGS):
        tried = model.minimum(damping)
        if tried.length > radius or tried.gain <= 0:
            low = damping
        else:
            high, best = damping, tried
            if tried.length >= _MIN_RADIUS_SHARE * radius or high < 1.5 * low:
                break
        # The length falls with the damping no faster than in inverse proportion.
        damping *= (
            (tried.length / (radius * (1 + _MIN_RADIUS_SHARE) / 2)) ** 2 if tried.gain > 0 else 10
        )
        if not low < damping < high:
            damping = np.sqrt(low * high)
    return best or tried


def _between_kinks(model: Quadratic, full_step: Step, radius: float, damping: float) -> Step:
    """Do the work of `within` for a model with kinks.

    Such a model's step leaps from kink to kink as the damping changes, so there may be none of
    the right length. A step that is too long is then blended with one that is too short. The model
    is convex, so the blend gains at least the weighted mean of their gains.
    """
    long, short, factor = full_step, None, _BLEND_FACTOR
    for _ in range(_MAX_DAMPINGS):
        tried = model.minimum(damping)
        long, short = (tried, short) if tried.length > radius else (long, tried)
        if short is None:
            damping *= factor
        elif short.length >= _MIN_RADIUS_SHARE * radius:
            return short
        elif short.damping <= _BLEND_FACTOR * long.damping:
            return _blend(short, long, (radius - short.length) / (long.length - short.length))
        else:
            damping = max(short.damping / factor, np.sqrt(short.damping * long.damping))
        factor *= 2
    return short or tried


def _blend(short: Step, long: Step, share: float) -> Step:
    """Return the step that lies this `share` of the way from `short` to `long`.

    A damping holds a step back with a force of the damping times the step. The blend's damping is
    chosen so that its force is as large as the blend of the two steps' forces.
    """
    change = (1 - share) * short.change + share * long.change
    restraint = (1 - share) * short.damping * short.change + share * long.damping * long.change
    return short._replace(
        change=change,
        gain=(1 - share) * short.gain + share * long.gain,
        length=float(abs(change).max()),
        damping=float(np.linalg.norm(restraint) / np.linalg.norm(change)),
    )


def gauss_newton(cost: Cost, state: DescentState, proposal: Step) -> Evaluation:
    """Take the step. If it does poorly, correct it towards the residuals that it promised.

    A straight step climbs the wall of a curved valley. Newton's method brings it down again, so
    the steps stay long where a plain method would creep.
    """
    here = state.here
    best = trial = cost.trial(state.model.moved(proposal.change), here)
    aim = _towards_promise if cost.likelihood is None else _towards_minimum
    correction = aim(cost, state, proposal, trial.point - here.point)
    last_distance, good_cost = _HOPELESS_RISE * here.scale, here.cost - _GOOD_RATIO * proposal.gain
    for _ in range(_MAX_CORRECTIONS):
        if best.cost < good_cost or np.isinf(trial.cost):
            break
        distance, model = correction(trial)
        if not distance < _CONTRACTION * last_distance:
            break
        step_back = within(
            model, model.minimum(proposal.damping), proposal.length / 2, proposal.damping
        )
        gain = _predicted_gain(trial, step_back.change * model.sizes)
        if trial.cost - gain > min(best.cost, here.cost) - _POOR_RATIO * proposal.gain:
            break
        trial, last_distance = cost.trial(model.moved(step_back.change), here), distance
        best = min(best, trial, key=lambda evaluation: evaluation.cost)
    return best


_Correction = Callable[[Evaluation], tuple[float, Quadratic]]
"""Returns how far a trial point has strayed, as a cost, and the model whose minimum brings it
back."""


def _towards_promise(cost: Cost, state: DescentState, _: Step, step: np.ndarray) -> _Correction:
    """Return the correction that aims at the residuals which the linear model promised."""
    promised = state.here.terms + (state.here.jacobian * step[:, None]).sum(2)[:, None]

    def correction(trial: Evaluation) -> tuple[float, Quadratic]:
        deviation = trial.terms - promised
        # With this gradient, the model's minimum has the residuals nearest to those promised.
        redirected = trial._replace(gradient=gradient_of(deviation, trial.jacobian))
        return float((deviation * deviation).sum()), quadratic.around(cost, redirected)

    return correction


def _towards_minimum(
    cost: Cost, state: DescentState, proposal: Step, step: np.ndarray
) -> _Correction:
    """Return the correction for a likelihood.

    A likelihood's model predicts no residuals. But it does predict the gradient at the end of the
    step, which just balances the damping. The correction aims at that gradient.
    """
    here = state.here
    restraint = state.model.restraint(proposal.change, proposal.damping) / state.model.sizes

    def correction(trial: Evaluation) -> tuple[float, Quadratic]:
        redirected = trial._replace(gradient=trial.gradient + restraint)
        return trial.cost - here.cost + proposal.gain, quadratic.around(cost, redirected)

    return correction


def _predicted_gain(here: Evaluation, step: np.ndarray) -> float:
    """Return the fall in cost that the Gauss-Newton model predicts for a `step` from `here`."""
    change = step[..., None]
    gain = -float(np.vdot(2 * here.gradient[..., None] + here.hessian @ change, change))
    if here.kinks is None:
        return gain
    return gain + 2 * float((abs(here.kinks.gaps) - abs(here.kinks.after(step).gaps)).sum())
