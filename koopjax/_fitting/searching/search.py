"""The search from one first guess, which strings descents together to `approach` an optimum.

It works at the loosest local tolerance. `refining.py` goes on from there.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from koopjax._fitting.costs.cost import Cost, direct_cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.precision import precision
from koopjax._fitting.searching import descent, horizon, quadratic
from koopjax._fitting.searching.descent import Advance, DescentOutcome, Goal
from koopjax._fitting.searching.determined import determined
from koopjax._fitting.simulating.integration import Stepping

POOR_RESIDUAL = 0.7
"""Residuals of this size, over the spread of the data, leave half of the variance unexplained."""

# A part of the record need only be fitted well enough to go on: until this share of its cost is
# left to gain.
_PART_SHARE = 1e-2
# A part gets only this many steps, or the unknowns that it hardly determines would wander off.
_PART_STEPS = 12
# At most this many horizons are tried. Doubling needs far fewer, so more would mean that the model
# keeps blowing up.
_MAX_HORIZONS = 80
# A descent allows for an error in the solution of this many times the local tolerance.
_ERROR_FACTOR = 3.0
# For a robust loss, estimating the noise and descending alternate at most this many times.
_MAX_NOISE_ROUNDS = 30
# They stop alternating once the estimate of the noise changes by less than this share.
_NOISE_TOL = 0.02
# A second approach that gains less than this share of the cost's scale found the same optimum.
_BETTER_SHARE = 1e-3
# With this factor on the damping, only gains within a hundredth of the usual distance count.
_CLOSE_DAMPING_FACTOR = 1e4


class SearchOptions(NamedTuple):
    """The settings that all the searches of a fit share."""

    advance: Advance  # This takes a step, by Gauss-Newton or by the user's optimiser.
    max_steps: int
    show: Callable[[str], None]  # This is called with a line of text on the search's progress.


class Reached(NamedTuple):
    """The end of a descent, from which another descent may start."""

    cost: Cost
    here: Evaluation
    # Why the descent ended. It is None if the model fails at once or beyond
    # `cost.stepping.horizon`, and before the first descent.
    outcome: DescentOutcome | None
    steps: int  # The number of steps that are left.
    history: tuple[float, ...]  # The cost at first, and after each step that lowered it.
    learned_curvature: np.ndarray | None = None  # See `curvature.py`.

    @property
    def value(self) -> float:
        """The cost that was reached, which is infinite if the search failed."""
        return np.inf if self.outcome is None else self.here.cost


class SearchResult(NamedTuple):
    """The end of a search, with the verdict on it."""

    reached: Reached
    method: str
    values: np.ndarray  # (N, T, k) The model's values at the point reached.
    error: float  # Their largest difference from a second solution.
    converged: bool
    message: str

    def with_caveat(self, caveat: str) -> "SearchResult":
        """Return the result with a reason to distrust its optimum added to the message.

        The first caveat follows ", but ", which is how `reporting/table.py` finds it.
        """
        joint = "; and " if ", but " in self.message else ", but "
        return self._replace(message=self.message + joint + caveat)


def starting_at(cost: Cost, here: Evaluation, steps: int) -> Reached:
    """Return the start of a descent from `here`, which may take this many `steps`."""
    return Reached(cost, here, None, steps, ())


def descend(start: Reached, share: float, options: SearchOptions) -> Reached:
    """Descend from `start` until less than this `share` of the cost is left to gain."""
    cost = start.cost
    if np.isinf(start.here.cost):
        return start._replace(outcome=None)
    goal = Goal(share, _ERROR_FACTOR * cost.stepping.local_tol)
    state = descent.init(cost, start.here, goal, start.steps, start.learned_curvature)
    while (outcome := descent.terminate(cost, state, goal)) is None:
        if start.outcome is DescentOutcome.FLAT and descent.is_flat(cost, state.here, goal):
            outcome = DescentOutcome.FLAT  # An earlier descent has shown that this valley is slow.
            break
        state = descent.step(cost, state, goal, options.advance)
        options.show(f"cost {state.here.cost:.6g} from {cost.count:,} values")
    history = start.history[:-1] + state.history
    return Reached(
        cost, cost.fetched(state.here), outcome, state.steps, history, state.learned_curvature
    )


def _estimates_noise(cost: Cost) -> bool:
    """Return whether a robust loss takes its bend from the median residual."""
    return cost.loss.name is not None and not cost.has_sigma and cost.likelihood is None


def settle(problem: FitProblem, start: Reached, share: float, options: SearchOptions) -> Reached:
    """Descend as `descend` does, and estimate the noise along the way if a robust loss needs it."""
    if not _estimates_noise(start.cost) or np.isinf(start.here.cost):
        return descend(start, share, options)
    present, reached = np.broadcast_to(start.cost.weights > 0, start.cost.targets.shape), start
    for _ in range(_MAX_NOISE_ROUNDS):
        cost, here = reached.cost, reached.here
        noise = cost.loss.noise(here.residuals, present, determined(cost, here).rank)
        noise = np.maximum(noise, precision().negligible_error * problem.data.spread)
        if (abs(np.log(noise / cost.noise)) < _NOISE_TOL).all():
            return descend(reached, share, options) if reached is start else reached
        cost = dataclasses.replace(cost, noise=noise)
        rescaled = reached._replace(cost=cost, here=cost.from_solution(here.point, here.solved))
        reached = descend(rescaled, share, options)
    return reached


def approach(problem: FitProblem, point: np.ndarray, options: SearchOptions) -> Reached:
    """Find an optimum from `point`, at the loosest local tolerance.

    There are two ways: to fit the whole record at once, or to fit it over a growing horizon. A
    model that oscillates begins with the second, and any other with the first. If the fit is poor,
    the other way is tried too, and the better end is returned.
    """
    cost = direct_cost(problem, Stepping(precision().local_tols[0]))
    here = cost.at(point)

    def at_once() -> Reached:
        return settle(
            problem, starting_at(cost, here, options.max_steps), precision().target_share, options
        )

    def growing() -> Reached:
        return _grow(problem, cost, here, options)

    if here.fault:
        return starting_at(cost, here, options.max_steps)
    if np.isinf(here.cost):
        return growing()
    oscillates = horizon.oscillates(here.solved.values)
    ways = (growing, at_once) if oscillates else (at_once, growing)
    first = ways[0]()
    oscillates = oscillates or horizon.oscillates(first.here.solved.values)
    has_ended = first.outcome not in (None, DescentOutcome.EXHAUSTED)
    if has_ended and cost.relative_residual(first.here) <= (
        horizon.AGREEING_RESIDUAL if oscillates else POOR_RESIDUAL
    ):
        return first
    min_horizon = horizon.shortest(problem.data, problem.unknowns.count)
    if (
        horizon.next_horizon(problem.data, here.solved.values, -np.inf, min_horizon)
        == problem.data.span
    ):
        return first  # The two ways are the same.
    second = ways[1]()
    value, other_value = comparable([first, second])
    margin = _BETTER_SHARE * first.here.scale if is_optimum(first) else 0
    return second if other_value < value - margin else first


def _grow(
    problem: FitProblem, whole_cost: Cost, here: Evaluation, options: SearchOptions
) -> Reached:
    """Fit ever longer parts of the record from `here`, and finally the whole of it.

    If the horizon cannot grow, the result has no outcome, and its cost holds the last horizon that
    was fitted.
    """
    data, last_horizon, steps = problem.data, -np.inf, options.max_steps
    min_horizon = horizon.shortest(data, problem.unknowns.count)
    for _ in range(_MAX_HORIZONS):
        next_horizon = horizon.next_horizon(data, here.solved.values, last_horizon, min_horizon)
        if next_horizon == data.span and np.isfinite(here.cost):
            return settle(
                problem, starting_at(whole_cost, here, steps), precision().target_share, options
            )
        if next_horizon <= max(last_horizon, 0):
            break
        part_cost, allowed_steps = (
            direct_cost(problem, Stepping(whole_cost.stepping.local_tol, next_horizon)),
            min(steps, _PART_STEPS),
        )
        start = starting_at(
            part_cost, part_cost.from_solution(here.point, here.solved), allowed_steps
        )
        reached = settle(problem, start, _PART_SHARE, options)
        last_horizon, steps = next_horizon, steps - allowed_steps + reached.steps
        here = whole_cost.at(reached.here.point)
    failed = dataclasses.replace(
        whole_cost, stepping=whole_cost.stepping._replace(horizon=last_horizon)
    )
    return Reached(failed, here, None, steps, ())


def comparable(ends: list[Reached], noise: np.ndarray | None = None) -> list[float]:
    """Return the costs of the `ends`, in a form that can be compared.

    Each search with a robust loss may have estimated another noise. So all are then evaluated with
    this `noise`, or with the least that any of them estimated.
    """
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


def _converged_share(reached: Reached) -> float:
    """Return the share of the cost's scale that a converged search may leave to gain.

    So small a gain puts the estimates within about a hundredth of a standard error of the optimum.
    """
    cost = reached.cost
    return precision().converged_share(
        cost.count, max(reached.here.scale / cost.count, 1) if cost.has_sigma else 1
    )


def finish(problem: FitProblem, start: Reached, options: SearchOptions) -> Reached:
    """Make the last descent, which goes further where the residuals are far above `sigma`."""
    return settle(problem, start, min(precision().target_share, _converged_share(start)), options)


def final_goal(reached: Reached) -> Goal:
    """Return the goal by which the end of a search is judged."""
    return Goal(
        _converged_share(reached),
        max(precision().resolution, _ERROR_FACTOR * reached.cost.stepping.local_tol),
    )


def is_optimum(reached: Reached) -> bool:
    """Return whether too little is left to gain at the end of this descent."""
    cost, here = reached.cost, reached.here
    if reached.outcome in (None, DescentOutcome.FLAT):
        return reached.outcome is DescentOutcome.FLAT
    goal = final_goal(reached)
    # Where the Jacobian loses rank, the Gauss-Newton model promises gains that do not exist. Unless
    # the descent ran out of steps, its trials have shown this. So the model is damped more, and
    # only a gain close by counts.
    damping_factor = 1 if reached.outcome is DescentOutcome.EXHAUSTED else _CLOSE_DAMPING_FACTOR
    full_step = quadratic.around(cost, here).minimum(damping_factor * goal.damping(here))
    return full_step.gain <= goal.gain(here)
