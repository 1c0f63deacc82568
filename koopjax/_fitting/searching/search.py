"""From one first guess to an optimum: `approach` it loosely, then `refine` and `judge` it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from koopjax._fitting.costs.cost import Cost, direct_cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.precision import CHECK, precision
from koopjax._fitting.searching import descent, edge, horizon, quadratic
from koopjax._fitting.searching.descent import Advance, Goal, Outcome
from koopjax._fitting.searching.determined import determined
from koopjax._fitting.simulating.sensitivities import Stepping

POOR = 0.7
"""Residuals, over the spread, that leave half of the variance unexplained."""

_PART_SHARE = 1e-2  # Of the cost. A part of the record need only be fitted well enough to go on...
_PART_STEPS = 12  # ...and with few steps, or what it hardly determines would wander off.
_PARTS = 80  # Horizons that are tried. Doubling needs far fewer, so the model keeps blowing up.
_ERROR = 3.0  # The solution's error, over the level, that a descent allows for.
_NOISE_ROUNDS = 30  # Of estimating the noise for a robust loss, and descending...
_NOISE_SETTLED = 0.02  # ...until the estimate changes by less than this share.
_BETTER = 1e-3  # Of the cost's scale. A second approach that gains less found the same optimum.
_CLOSE_VIEW = 1e4  # The factor on the damping that looks a hundred times less far.


class Options(NamedTuple):
    advance: Advance
    max_steps: int
    show: Callable[[str], None]  # Told how the search is going.


class Reached(NamedTuple):
    """The end of a descent."""

    cost: Cost
    here: Evaluation
    outcome: Outcome | None  # None if the model fails beyond `cost.stepping.horizon`, or at once.
    steps: int  # Those that are left.
    history: tuple[float, ...]
    extra: np.ndarray | None = None  # The curvature that it learned.

    @property
    def value(self) -> float:
        return np.inf if self.outcome is None else self.here.cost


class Found(NamedTuple):
    reached: Reached
    method: str
    values: np.ndarray  # (N, T, k) The model at the point reached.
    error: float  # Their largest error.
    converged: bool
    message: str

    def doubted(self, doubt: str) -> "Found":
        """With a reason to distrust an optimum that was reached. It follows ", but "."""
        joint = "; and " if ", but " in self.message else ", but "
        return self._replace(message=self.message + joint + doubt)


def at(cost: Cost, here: Evaluation, steps: int) -> Reached:
    """A point to descend from."""
    return Reached(cost, here, None, steps, ())


def descend(start: Reached, share: float, options: Options) -> Reached:
    """Until less than this share of the cost is left to gain."""
    cost = start.cost
    if np.isinf(start.here.cost):
        return start._replace(outcome=None)
    goal = Goal(share, _ERROR * cost.stepping.level)
    state = descent.init(cost, start.here, goal, start.steps, start.extra)
    while (outcome := descent.terminate(cost, state, goal)) is None:
        if start.outcome is Outcome.FLAT and descent.is_flat(cost, state.here, goal):
            outcome = Outcome.FLAT  # An earlier descent has shown that this valley is slow.
            break
        state = descent.step(cost, state, goal, options.advance)
        options.show(f"cost {state.here.cost:.6g} from {cost.count:,} values")
    history = start.history[:-1] + state.history
    return Reached(cost, cost.fetched(state.here), outcome, state.steps, history, state.extra)


def _estimates_noise(cost: Cost) -> bool:
    """Whether a robust loss takes its bend from the median residual."""
    return cost.loss.name is not None and not cost.has_sigma and cost.likelihood is None


def settle(problem: Problem, start: Reached, share: float, options: Options) -> Reached:
    """`descend`, with the noise estimated along the way if a robust loss needs it."""
    if not _estimates_noise(start.cost) or np.isinf(start.here.cost):
        return descend(start, share, options)
    present, reached = np.broadcast_to(start.cost.weights > 0, start.cost.targets.shape), start
    for _ in range(_NOISE_ROUNDS):
        cost, here = reached.cost, reached.here
        noise = cost.loss.noise(here.residuals, present, determined(cost, here).rank)
        noise = np.maximum(noise, precision().exact * problem.data.spread)
        if (abs(np.log(noise / cost.noise)) < _NOISE_SETTLED).all():
            return descend(reached, share, options) if reached is start else reached
        cost = dataclasses.replace(cost, noise=noise)
        rescaled = reached._replace(cost=cost, here=cost.of(here.point, here.solved))
        reached = descend(rescaled, share, options)
    return reached


def approach(problem: Problem, point: np.ndarray, options: Options) -> Reached:
    """Fit the whole record at once, or over a growing horizon. If that does poorly, try both."""
    cost = direct_cost(problem, Stepping(precision().levels[0]))
    here = cost.at(point)

    def at_once() -> Reached:
        return settle(problem, at(cost, here, options.max_steps), precision().aim, options)

    def growing() -> Reached:
        return _grow(problem, cost, here, options)

    if here.fault:
        return at(cost, here, options.max_steps)
    if np.isinf(here.cost):
        return growing()
    oscillates = horizon.oscillates(here.solved.values)
    ways = (growing, at_once) if oscillates else (at_once, growing)
    first = ways[0]()
    oscillates = oscillates or horizon.oscillates(first.here.solved.values)
    ended = first.outcome not in (None, Outcome.EXHAUSTED)
    if ended and cost.size(first.here) <= (horizon.AGREEMENT if oscillates else POOR):
        return first
    least = horizon.shortest(problem.data, problem.unknowns.count)
    if horizon.following(problem.data, here.solved.values, -np.inf, least) == problem.data.span:
        return first  # The two ways are the same.
    second = ways[1]()
    value, other = comparable([first, second])
    margin = _BETTER * first.here.scale if is_optimum(first) else 0
    return second if other < value - margin else first


def _grow(problem: Problem, whole: Cost, here: Evaluation, options: Options) -> Reached:
    data, fitted, steps = problem.data, -np.inf, options.max_steps
    least = horizon.shortest(data, problem.unknowns.count)
    for _ in range(_PARTS):
        reach = horizon.following(data, here.solved.values, fitted, least)
        if reach == data.span and np.isfinite(here.cost):
            return settle(problem, at(whole, here, steps), precision().aim, options)
        if reach <= max(fitted, 0):
            break
        part, allowed = (
            direct_cost(problem, Stepping(whole.stepping.level, reach)),
            min(steps, _PART_STEPS),
        )
        start = at(part, part.of(here.point, here.solved), allowed)
        reached = settle(problem, start, _PART_SHARE, options)
        fitted, steps = reach, steps - allowed + reached.steps
        here = whole.at(reached.here.point)
    failed = dataclasses.replace(whole, stepping=whole.stepping._replace(horizon=fitted))
    return Reached(failed, here, None, steps, ())


def comparable(ends: list[Reached], noise: np.ndarray | None = None) -> list[float]:
    """Their costs. A robust loss takes this `noise`, or the least that any of them estimated."""
    solved = [end for end in ends if end.outcome is not None]
    if not solved or not _estimates_noise(solved[0].cost):
        return [end.value for end in ends]
    loss = solved[0].cost.loss
    noise = np.min([end.cost.noise for end in solved], axis=0) if noise is None else noise
    return [
        np.inf
        if end.outcome is None
        else float((loss.shrink(end.here.residuals, noise) ** 2).sum())
        for end in ends
    ]


def _enough(reached: Reached) -> float:
    """The share of the cost's scale that a hundredth of a standard error is worth."""
    cost = reached.cost
    return precision().enough(
        cost.count, max(reached.here.scale / cost.count, 1) if cost.has_sigma else 1
    )


def finish(problem: Problem, start: Reached, options: Options) -> Reached:
    """The last descent. Where the residuals are far above `sigma`, it must go further."""
    return settle(problem, start, min(precision().aim, _enough(start)), options)


def _goal(reached: Reached) -> Goal:
    return Goal(_enough(reached), max(precision().resolution, _ERROR * reached.cost.stepping.level))


def is_optimum(reached: Reached) -> bool:
    cost, here = reached.cost, reached.here
    if reached.outcome in (None, Outcome.FLAT):
        return reached.outcome is Outcome.FLAT
    goal = _goal(reached)
    # Where the Jacobian loses rank, the Gauss-Newton model promises gains that do not exist. Once
    # trial steps have shown that, the slope close by decides.
    view = 1 if reached.outcome is Outcome.EXHAUSTED else _CLOSE_VIEW
    left = quadratic.around(cost, here).minimum(view * goal.damping(here))
    return left.gain <= goal.gain(here)


def refine(problem: Problem, reached: Reached, options: Options) -> Found:
    """Go on at lower levels, until the solution's error is negligible beside the residuals."""
    gap, second = np.full(problem.data.values.shape, np.nan), reached.here
    for level in precision().levels[1:] if reached.outcome else ():
        rough, before = reached.cost, reached.here
        stepping = Stepping(level).again(before.solved)
        cost = direct_cost(problem, stepping, rough.noise)
        start = reached._replace(cost=cost, here=cost.at(before.point))
        if np.isinf((second := start.here).cost):
            break
        reached = finish(problem, start, options)
        if reached.here.point is not before.point:
            before = rough.at(reached.here.point, reached.here)
        gap, second = before.solved.values - reached.here.solved.values, before
        if relative_error(reached.here, gap) <= CHECK * cost.size(reached.here):
            break
    found = judge(reached.here, reached, "direct", reached.here.solved.values, gap, options)
    return found if found.converged else _with_cause(problem, found, second)


def _with_cause(problem: Problem, found: Found, second: Evaluation) -> Found:
    """The verdict on a search that fell short, with the cause if the model fails near its end.

    `second` is the solution at another level that the end was checked against.
    """
    reached = found.reached
    if reached.here.fault:
        return found
    if reached.outcome is None:
        return found._replace(message=f"{found.message}. {edge.explain(problem, reached.here)}")
    if np.isfinite(second.cost):
        second = edge.step_further(reached.cost, reached.here, _goal(reached))
    if np.isfinite(second.cost) or second.fault:
        return found
    return found._replace(
        message="it stopped at the edge of the parameters for which the model can be solved. "
        f"{edge.explain(problem, second)}. Otherwise try bounds that keep the model stable"
    )


def relative_error(here: Evaluation, gap: np.ndarray) -> float:
    """The root mean square of a gap between two solutions, over the spread of the data."""
    weighted = np.where(here.weights > 0, gap * here.weights, 0)
    return float(np.sqrt(np.vdot(weighted, weighted) / here.total))


def is_accurate(here: Evaluation, gap: np.ndarray, size: float) -> bool:
    """Whether a solution that errs by `gap` will do, beside residuals of this size."""
    return relative_error(here, gap) <= max(CHECK * size, precision().exact)


def judge(
    checked: Evaluation,
    reached: Reached,
    method: str,
    values: np.ndarray,
    gap: np.ndarray,
    options: Options,
) -> Found:
    """The verdict, from the `gap` to a second solution of the runs that were `checked`."""
    if reached.outcome is None:
        fitted = reached.cost.stepping.horizon
        where = (
            f"beyond a time of {fitted:.6g} into the record"
            if 0 < fitted < np.inf
            else "at the guess"
        )
        message = reached.here.fault or (
            f"the model blows up, or cannot be solved, {where}. Try another guess, or bounds that "
            "keep the model stable and let it come to rest where it must"
        )
        return Found(reached, method, np.full_like(values, np.nan), np.nan, False, message)
    error = float(abs(np.where(checked.weights > 0, gap, 0)).max())
    optimal = is_optimum(reached)
    # An optimum may lie on a kink, as where a fitted lag meets a sample's time, and keep a slope.
    is_stuck_close = not optimal and reached.outcome is Outcome.STALLED
    is_stuck_close = is_stuck_close and descent.is_flat(reached.cost, reached.here, _goal(reached))
    accurate = is_accurate(checked, gap, reached.cost.size(reached.here))
    if not optimal and reached.outcome is Outcome.EXHAUSTED:
        message = "it reached max_steps with more to gain. Raise it, or start from this result"
    elif not accurate:
        message = (
            f"the error of the solution, {error:.1e}, is not negligible beside the residuals, so "
            "the optimum may not be the ODE's. If the motion is chaotic, cut the record into "
            "shorter runs"
        )
    elif is_stuck_close:
        optimal, message = True, "converged to within a tenth of a standard error"
    elif not optimal:
        message = "the optimiser made no more progress, though the cost still has a slope. Try " + (
            "another guess, or bounds that keep the model smooth and stable"
            if options.advance is descent.gauss_newton
            else "another learning rate, or the default optimiser"
        )
    elif reached.outcome is Outcome.FLAT:
        message = "converged to within a tenth of a standard error, along a nearly flat valley"
    else:
        message = "converged"
    return Found(reached, method, values, error, optimal and accurate, message)
