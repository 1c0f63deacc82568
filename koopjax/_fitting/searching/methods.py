"""Which method serves a fit.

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
from koopjax._fitting.costs.polynomial import Planned
from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.precision import CHECK, precision
from koopjax._fitting.searching import search
from koopjax._fitting.searching.search import Found, Options, Reached
from koopjax._fitting.simulating import koopman
from koopjax._fitting.simulating.sensitivities import Stepping
from koopjax._solving.refusals import AccuracyError

_CHECKED_RUNS = 8  # For each component of the state, and for at least two.
_OUTERMOST = 0.75  # The share of them that lie on the edge of the cloud, where errors are largest.
_MARGIN = 0.3  # A plan's error over what the final check lets pass: the point has yet to move.
_PLANS = 3  # The optimum of one plan may lie where it fails the check, and need another.


def search_from(problem: Problem, point: np.ndarray, method: str, options: Options) -> Found:
    """The optimum that this first guess leads to."""
    insist = method in ("galerkin", "map")
    if insist and (obstacle := _obstacle(problem, method)):
        raise ValueError(f"method={method!r} cannot take {obstacle}. Leave method out.")
    pays = len(problem.runs.x0) >= MANY_RUNS and polynomial.can_condense(problem)
    pays = pays and problem.runs.system.is_smooth  # Runs may cross a switch differently.
    if insist or (method == "auto" and pays and not _obstacle(problem, "map")):
        found, point = _by_polynomial(problem, point, method, options)
        if found is not None and (insist or found.converged):
            return found
        if insist:
            raise AccuracyError(
                f"method={method!r} does not match the integrator closely enough on these runs: "
                "their motion is too wide or too nonlinear for it. Leave method out.",
                error=np.inf,
                time=problem.data.span,
                cause="spread",
            )
    return search.refine(problem, search.approach(problem, point, options), options)


def _obstacle(problem: Problem, method: str) -> str | None:
    runs = problem.runs
    if runs.at_rest is not None:
        return "an infinite time, since only the integrator finds steady states"
    if runs.own.shape[1] or runs.initial is not None:
        return "varying, per_run or a function as x0, since one polynomial serves all the runs"
    if not problem.has_one_timeline:
        return "runs with times, inputs or jumps of their own, since one polynomial serves them all"
    if problem.is_driven and method == "galerkin":
        return "inputs, jumps, events or the time, since it needs one operator for the whole motion"
    return None


def _checked_runs(problem: Problem) -> np.ndarray:
    x0, count = problem.runs.x0, _CHECKED_RUNS * max(problem.runs.system.m, 2)
    if len(x0) <= count or problem.runs.places.state or not problem.runs.system.is_smooth:
        return np.arange(len(x0))
    half = np.random.default_rng(0).normal(size=(int(_OUTERMOST * count / 2), x0.shape[1]))
    directions = np.vstack([half, -half]) / np.where((width := np.ptp(x0, axis=0)) > 0, width, 1)
    others = np.linspace(0, len(x0) - 1, count - len(directions)).astype(int)
    return np.r_[(directions @ x0.T).argmax(1), others]


def _squares(problem: Problem, values: np.ndarray) -> np.ndarray:
    """Each run's sum of squared, weighted residuals."""
    residuals, weights = values - problem.data.values, problem.data.weights
    residuals *= weights
    if not weights.all():  # The model need not be finite where nothing was measured.
        residuals[np.broadcast_to(weights == 0, values.shape)] = 0
    return np.vecdot(*[residuals.reshape(len(values), -1)] * 2)


def _with_sse(reached: Reached, sse: float) -> Reached:
    """With the part of the cost that condensing set aside, from the whole."""
    here = reached.here
    change = sse - float(np.vdot(here.residuals, here.residuals)) - reached.cost.rest
    return reached._replace(
        cost=dataclasses.replace(reached.cost, rest=reached.cost.rest + change),
        here=here._replace(cost=sse, scale=sse),
        history=(*(cost + change for cost in reached.history[:-1]), sse),
    )


def _with_the_worst(sample: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The outermost of the sample, and the runs that fit worst.

    A polynomial may miss a narrow feature between its nodes. The runs there then stand out.
    """
    if len(sample) == len(squares):
        return sample
    kept = int(_OUTERMOST * len(sample))
    return np.r_[sample[:kept], np.argsort(-squares)[: len(sample) - kept]]


def _by_polynomial(
    problem: Problem, point: np.ndarray, method: str, options: Options
) -> tuple[Found | None, np.ndarray]:
    """The result, unless no polynomial will do, and the best point so far."""
    sample = _checked_runs(problem)
    few = problem.of_runs(sample)
    reached = search.approach(few, point, options)
    if reached.outcome is None:
        blank = np.full(problem.data.values.shape, np.nan)
        failed = reached._replace(cost=direct_cost(problem, reached.cost.stepping))
        return search.judge(reached.here, failed, method, blank, blank, options), point
    point, rough = reached.here.point, reached.here.solved
    stepping = Stepping(
        precision().levels[1], stiff=rough.stiff, size=abs(rough.extremes).max((0, 1))[None]
    )
    truth = direct_cost(few, stepping).at(point)
    for _ in range(_PLANS):
        plans = _plans(problem, few, sample, reached, truth, method)
        name, planned = next((pair for pair in plans if pair[1] is not None), (method, None))
        if planned is None:
            break
        start = search.at(planned.cost, planned.here, reached.steps)
        reached = search.finish(problem, start, options)
        if reached.outcome is None:
            break
        point, values = reached.here.point, planned.by_run(reached.here.solved.values)
        sample = _with_the_worst(sample, squares := _squares(problem, values))
        if polynomial.can_condense(problem):
            reached = _with_sse(reached, float(squares.sum()))
        few = problem.of_runs(sample)
        truth = direct_cost(few, stepping).at(point)
        gap = values[sample] - truth.solved.values
        size = reached.cost.size(reached.here)
        if search.is_accurate(truth, gap, size):
            return search.judge(truth, reached, name, values, gap, options), point
    return None, point


def _plans(
    problem: Problem,
    few: Problem,
    sample: np.ndarray,
    reached: Reached,
    truth: Evaluation,
    method: str,
) -> Iterator[tuple[str, Planned | None]]:
    """Each try at a plan for the point `reached`, where the sample's solution is `truth`."""
    insist, point = method != "auto", reached.here.point
    error = _MARGIN * max(CHECK * reached.cost.size(reached.here), precision().exact)
    cost = direct_cost(
        problem, Stepping(precision().levels[1], stiff=truth.solved.stiff), reached.cost.noise
    )
    runs = problem.alike_runs

    def excess(values: np.ndarray) -> float:
        return search.relative_error(truth, values - truth.solved.values) / error

    check = polynomial.Check(point, sample, error, excess)

    def by_nodes(carry: polynomial.Carrier, insist: bool) -> Iterator[Planned | None]:
        for order in polynomial.node_orders(runs.x0, error, insist):
            yield polynomial.through_nodes(carry, order, problem, cost, check)

    may_serve = not _obstacle(problem, "galerkin") and (insist or not truth.solved.stiff)
    if method != "map" and may_serve:
        timeline = problem.timelines[0]
        operator = koopman.cheapest(few, timeline, point, truth.solved, excess, insist=insist)
        if operator is not None:
            if polynomial.can_condense(problem):
                yield from (("galerkin", planned) for planned in by_nodes(operator, False))
            if insist:
                solver = functools.partial(operator, runs)
                yield "galerkin", polynomial.through(solver, cost, check)
            return  # Where these nodes fail, the same ones carried by the integrator fail too.
    if method != "galerkin":
        integrator = polynomial.integrator(few.runs)
        yield from (("map", planned) for planned in by_nodes(integrator, insist))
