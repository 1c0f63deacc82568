"""The end of a search: `refine` the optimum at tighter tolerances, and `judge` the result."""

import numpy as np

from koopjax._fitting.costs.cost import direct_cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.precision import MAX_ERROR_SHARE, precision
from koopjax._fitting.searching import descent, edge
from koopjax._fitting.searching.descent import DescentOutcome
from koopjax._fitting.searching.search import (
    Reached,
    SearchOptions,
    SearchResult,
    final_goal,
    finish,
    is_optimum,
)
from koopjax._fitting.simulating.integration import Stepping


def refine(problem: FitProblem, reached: Reached, options: SearchOptions) -> SearchResult:
    """Descend again at tighter local tolerances, and judge the end.

    The error of a solution is taken to be its difference from the one at the previous tolerance.
    Refining stops once that is negligible beside the residuals.
    """
    difference, second_solution = np.full(problem.data.values.shape, np.nan), reached.here
    for local_tol in precision().local_tols[1:] if reached.outcome else ():
        rough_cost, rough_end = reached.cost, reached.here
        stepping = Stepping(local_tol).again(rough_end.solved)
        cost = direct_cost(problem, stepping, rough_cost.noise)
        start = reached._replace(cost=cost, here=cost.at(rough_end.point))
        if np.isinf((second_solution := start.here).cost):
            break
        reached = finish(problem, start, options)
        if reached.here.point is not rough_end.point:
            rough_end = rough_cost.at(reached.here.point, reached.here)
        difference, second_solution = (
            rough_end.solved.values - reached.here.solved.values,
            rough_end,
        )
        if relative_error(reached.here, difference) <= MAX_ERROR_SHARE * cost.relative_residual(
            reached.here
        ):
            break
    result = judge(reached.here, reached, "direct", reached.here.solved.values, difference, options)
    return result if result.converged else _with_cause(problem, result, second_solution)


def _with_cause(problem: FitProblem, result: SearchResult, second: Evaluation) -> SearchResult:
    """Return the result of a search that fell short, with the cause if the model fails nearby.

    `second` is the evaluation at another local tolerance that the end was checked against.
    """
    reached = result.reached
    if reached.here.fault:
        return result
    if reached.outcome is None:
        return result._replace(message=f"{result.message}. {edge.explain(problem, reached.here)}")
    if np.isfinite(second.cost):
        second = edge.step_further(reached.cost, reached.here, final_goal(reached))
    if np.isfinite(second.cost) or second.fault:
        return result
    return result._replace(
        message="it stopped at the edge of the parameters for which the model can be solved. "
        f"{edge.explain(problem, second)}. Otherwise try bounds that keep the model stable"
    )


def relative_error(here: Evaluation, difference: np.ndarray) -> float:
    """Return the root mean square `difference` of two solutions, over the spread of the data."""
    weighted = np.where(here.weights > 0, difference * here.weights, 0)
    return float(np.sqrt(np.vdot(weighted, weighted) / here.spread_cost))


def is_accurate(here: Evaluation, difference: np.ndarray, relative_residual: float) -> bool:
    """Return whether a solution's error, `difference`, is negligible beside the residuals.

    `relative_residual` is their root mean square, over the spread of the data.
    """
    return relative_error(here, difference) <= max(
        MAX_ERROR_SHARE * relative_residual, precision().negligible_error
    )


def judge(
    checked: Evaluation,
    reached: Reached,
    method: str,
    values: np.ndarray,
    difference: np.ndarray,
    options: SearchOptions,
) -> SearchResult:
    """Decide whether a search converged, and word the message.

    It converged if it reached an optimum, and the solution there is accurate.

    Args:
        checked: The evaluation of the runs that were solved twice: all of them, or a sample.
        reached: The end of the search.
        method: The name of the method that gave the values.
        values: `(N, T, k)` the model's values for all the runs.
        difference: The difference between the two solutions of the checked runs.
        options: The settings of the search, on which the advice depends.
    """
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
        return SearchResult(reached, method, np.full_like(values, np.nan), np.nan, False, message)
    error = float(abs(np.where(checked.weights > 0, difference, 0)).max())
    optimal = is_optimum(reached)
    # An optimum may lie on a kink, as where a fitted lag meets a sample's time, and there the
    # gradient need not vanish.
    is_stuck_close = not optimal and reached.outcome is DescentOutcome.STALLED
    is_stuck_close = is_stuck_close and descent.is_flat(
        reached.cost, reached.here, final_goal(reached)
    )
    accurate = is_accurate(checked, difference, reached.cost.relative_residual(reached.here))
    if not optimal and reached.outcome is DescentOutcome.EXHAUSTED:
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
    elif reached.outcome is DescentOutcome.FLAT:
        message = "converged to within a tenth of a standard error, along a nearly flat valley"
    else:
        message = "converged"
    return SearchResult(reached, method, values, error, optimal and accurate, message)
