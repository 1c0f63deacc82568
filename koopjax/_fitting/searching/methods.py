"""Choosing the method that serves a fit, and searching with it.

Hundreds of runs that differ only in their known initial states get a polynomial: from the Koopman
matrix where that is accurate cheaply, and otherwise from integrated nodes. A few of the runs, the
*sample*, are fitted first. That shows where the motion goes, and the integrator's values for
them check the polynomial. All other fits, and those whose polynomial fails, are direct.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from koopjax._fitting.costs import polynomial
from koopjax._fitting.costs.cost import MANY_RUNS, direct_cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.costs.polynomial import PlannedCost
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.precision import MAX_ERROR_SHARE, precision
from koopjax._fitting.searching import refining, search
from koopjax._fitting.searching.search import Reached, SearchOptions, SearchResult
from koopjax._fitting.simulating import koopman
from koopjax._fitting.simulating.integration import Stepping
from koopjax._solving.refusals import AccuracyError

# The sample has this many runs for each component of the state, counting at least two components.
_SAMPLE_PER_COMPONENT = 8
# This share of the sample lies on the edge of the cloud of initial states, where errors are
# largest.
_OUTERMOST_SHARE = 0.75
# A plan may have only this share of the error that the final check allows, since the point has yet
# to move.
_PLAN_ERROR_SHARE = 0.3
# The optimum of one plan may lie where that plan fails the check. Then another is made, up to this
# many in all.
_MAX_PLANS = 3


def search_from(
    problem: FitProblem, point: np.ndarray, method: str, options: SearchOptions
) -> SearchResult:
    """Search from the first guess `point`, by the user's `method` or by the best that serves."""
    insist = method in ("galerkin", "map")
    if insist and (obstacle := _obstacle(problem, method)):
        raise ValueError(f"method={method!r} cannot take {obstacle}. Leave method out.")
    pays = len(problem.runs.x0) >= MANY_RUNS and polynomial.can_condense(problem)
    pays = pays and problem.runs.system.is_smooth  # Runs may cross a switch differently.
    if insist or (method == "auto" and pays and not _obstacle(problem, "map")):
        result, point = _by_polynomial(problem, point, method, options)
        if result is not None and (insist or result.converged):
            return result
        if insist:
            raise AccuracyError(
                f"method={method!r} does not match the integrator closely enough on these runs: "
                "their motion is too wide or too nonlinear for it. Leave method out.",
                error=np.inf,
                time=problem.data.span,
                cause="spread",
            )
    return refining.refine(problem, search.approach(problem, point, options), options)


def _obstacle(problem: FitProblem, method: str) -> str | None:
    """Return the words for what keeps `method` from serving this fit, or None if nothing does."""
    runs = problem.runs
    if runs.at_rest is not None:
        return "an infinite time, since only the integrator finds steady states"
    if runs.per_run.shape[1] or runs.initial is not None:
        return "varying, per_run or a function as x0, since one polynomial serves all the runs"
    if not problem.has_one_timeline:
        return "runs with times, inputs or jumps of their own, since one polynomial serves them all"
    if problem.is_driven and method == "galerkin":
        return "inputs, jumps, events or the time, since it needs one operator for the whole motion"
    return None


def _choose_sample(problem: FitProblem) -> np.ndarray:
    """Return the indices of the sample: the outermost runs, and then some evenly spaced ones.

    The sample is all the runs if they are few, if their initial states are fitted, or if the field
    has switches.
    """
    x0, count = problem.runs.x0, _SAMPLE_PER_COMPONENT * max(problem.runs.system.m, 2)
    if len(x0) <= count or problem.runs.places.state or not problem.runs.system.is_smooth:
        return np.arange(len(x0))
    # The outermost runs lie furthest along some random directions, and along their opposites.
    half = np.random.default_rng(0).normal(size=(int(_OUTERMOST_SHARE * count / 2), x0.shape[1]))
    directions = np.vstack([half, -half]) / np.where((width := np.ptp(x0, axis=0)) > 0, width, 1)
    others = np.linspace(0, len(x0) - 1, count - len(directions)).astype(int)
    return np.r_[(directions @ x0.T).argmax(1), others]


def _run_squares(problem: FitProblem, values: np.ndarray) -> np.ndarray:
    """Return each run's sum of squared, weighted residuals, from the model's `values`."""
    residuals, weights = values - problem.data.values, problem.data.weights
    residuals *= weights
    if not weights.all():  # The model need not be finite where nothing was measured.
        residuals[np.broadcast_to(weights == 0, values.shape)] = 0
    return np.vecdot(*[residuals.reshape(len(values), -1)] * 2)


def _with_sse(reached: Reached, sse: float) -> Reached:
    """Return the end of a descent with its cost corrected to the true sum of squares, `sse`.

    The correction goes into the part of the cost that condensing set aside, which was known only
    roughly, and into the history.
    """
    here = reached.here
    change = sse - float(np.vdot(here.residuals, here.residuals)) - reached.cost.set_aside
    return reached._replace(
        cost=dataclasses.replace(reached.cost, set_aside=reached.cost.set_aside + change),
        here=here._replace(cost=sse, scale=sse),
        history=(*(cost + change for cost in reached.history[:-1]), sse),
    )


def _with_the_worst(sample: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return a new sample: the outermost runs of this one, and the runs that fit worst.

    A polynomial may miss a narrow feature between its nodes. The runs there then stand out.
    `squares` holds each run's sum of squared residuals.
    """
    if len(sample) == len(squares):
        return sample
    outermost = int(_OUTERMOST_SHARE * len(sample))
    return np.r_[sample[:outermost], np.argsort(-squares)[: len(sample) - outermost]]


def _by_polynomial(
    problem: FitProblem, point: np.ndarray, method: str, options: SearchOptions
) -> tuple[SearchResult | None, np.ndarray]:
    """Fit the sample by the integrator, and then all the runs by a polynomial planned there.

    Returns:
        The result, or None if no polynomial is accurate enough, and the best point so far.
    """
    sample = _choose_sample(problem)
    sample_problem = problem.of_runs(sample)
    reached = search.approach(sample_problem, point, options)
    if reached.outcome is None:
        blank = np.full(problem.data.values.shape, np.nan)
        failed = reached._replace(cost=direct_cost(problem, reached.cost.stepping))
        return refining.judge(reached.here, failed, method, blank, blank, options), point
    point, rough = reached.here.point, reached.here.solved
    stepping = Stepping(
        precision().local_tols[1], stiff=rough.stiff, size=abs(rough.extremes).max((0, 1))[None]
    )
    reference = direct_cost(sample_problem, stepping).at(point)
    for _ in range(_MAX_PLANS):
        plans = _plans(problem, sample_problem, sample, reached, reference, method)
        name, planned = next((pair for pair in plans if pair[1] is not None), (method, None))
        if planned is None:
            break
        start = search.starting_at(planned.cost, planned.here, reached.steps)
        reached = search.finish(problem, start, options)
        if reached.outcome is None:
            break
        point, values = reached.here.point, planned.by_run(reached.here.solved.values)
        sample = _with_the_worst(sample, squares := _run_squares(problem, values))
        if polynomial.can_condense(problem):
            reached = _with_sse(reached, float(squares.sum()))
        sample_problem = problem.of_runs(sample)
        reference = direct_cost(sample_problem, stepping).at(point)
        difference = values[sample] - reference.solved.values
        relative_residual = reached.cost.relative_residual(reached.here)
        if refining.is_accurate(reference, difference, relative_residual):
            return refining.judge(reference, reached, name, values, difference, options), point
    return None, point


def _plans(
    problem: FitProblem,
    sample_problem: FitProblem,
    sample: np.ndarray,
    reached: Reached,
    reference: Evaluation,
    method: str,
) -> Iterator[tuple[str, PlannedCost | None]]:
    """Yield each attempt to plan a cost at the point `reached`, with the name of its method.

    An attempt that fails its check is None. `reference` is the integrator's evaluation of the
    sample at that point.
    """
    insist, point = method != "auto", reached.here.point
    error = _PLAN_ERROR_SHARE * max(
        MAX_ERROR_SHARE * reached.cost.relative_residual(reached.here), precision().negligible_error
    )
    cost = direct_cost(
        problem,
        Stepping(precision().local_tols[1], stiff=reference.solved.stiff),
        reached.cost.noise,
    )
    runs = problem.alike_runs

    def error_ratio(values: np.ndarray) -> float:
        return refining.relative_error(reference, values - reference.solved.values) / error

    check = polynomial.PlanCheck(point, sample, error, error_ratio)

    def by_nodes(propagate: polynomial.Propagator, *, insist: bool) -> Iterator[PlannedCost | None]:
        """Yield an attempt for each order of polynomial, with its nodes solved by `propagate`."""
        for order in polynomial.node_orders(runs.x0, error, insist=insist):
            yield polynomial.through_nodes(propagate, order, problem, cost, check)

    may_serve = not _obstacle(problem, "galerkin") and (insist or not reference.solved.stiff)
    if method != "map" and may_serve:
        timeline = problem.timelines[0]
        operator = koopman.cheapest(
            sample_problem, timeline, point, reference.solved, error_ratio, insist=insist
        )
        if operator is not None:
            if polynomial.can_condense(problem):
                yield from (("galerkin", planned) for planned in by_nodes(operator, insist=False))
            if insist:
                solver = functools.partial(operator, runs)
                yield "galerkin", polynomial.through_solver(solver, cost, check)
            # Where these nodes fail, the same nodes propagated by the integrator would fail too.
            return
    if method != "galerkin":
        integrator = polynomial.integrator(sample_problem.runs)
        yield from (("map", planned) for planned in by_nodes(integrator, insist=insist))
