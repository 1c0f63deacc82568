"""Costs whose values come from the Koopman matrix, or from a polynomial through integrated nodes.

The polynomial is one in the initial state, so a few nodes stand in for many runs. Each such cost is
*planned* at one point, and must match the integrator there on some of the runs, the *sample*.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from koopjax._fitting.costs.condensing import condense
from koopjax._fitting.costs.cost import Cost, Solver
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.posing.runs import Runs
from koopjax._fitting.simulating import integration
from koopjax._fitting.simulating.integration import Solved, Stepping
from koopjax._maps.domain import bounding_domain
from koopjax._maps.projection import MOST_NODES, Budget
from koopjax._polynomials.indices import basis_size, highest_order
from koopjax._solving.planning import planner
from koopjax._solving.planning.galerkin import NodePropagator
from koopjax._solving.planning.planner import CheckResult, Polynomial, Projector, Task

Propagator = Callable[[Runs, np.ndarray, Stepping], Solved]
"""Solves runs at the unknowns, by the integrator or by the Koopman matrix."""

# A mildly nonlinear motion needs about this order for each digit of accuracy, so the first try
# starts there.
_ORDER_PER_DIGIT = 1.6
# A basis has at most this many terms, which bounds the work of projecting and condensing.
_MAX_TERMS = 1000
# A polynomial through nodes has at most this order.
_MAX_ORDER = 48
# With fewer runs than this for each node, the nodes do not pay.
_MIN_RUNS_PER_NODE = 3
# The number of terms grows by about this factor from one try to the next.
_BASIS_GROWTH = 1.8
# A change of the unknowns needs no new solution if its square is below this share of the allowed
# error.
_LINEAR_ERROR_SHARE = 0.01


class PlanCheck(NamedTuple):
    """The test that a planned cost must pass."""

    point: np.ndarray  # The point at which the cost is planned.
    sample: np.ndarray  # The indices of the runs that are compared with the integrator.
    error: float  # The error that is allowed, as a share of the spread of the data.
    # This returns the error of the sample's values, over the error that is allowed.
    error_ratio: Callable[[np.ndarray], float]

    def passes(self, values: np.ndarray) -> bool:
        """Return whether these values of the sample's runs are accurate enough."""
        return self.error_ratio(values) <= 1


class PlannedCost(NamedTuple):
    """A cost that has passed its check, and its evaluation at the point where it was planned."""

    cost: Cost
    here: Evaluation
    # This takes values for the cost's rows, which may be condensed, to values for each run.
    by_run: Callable[[np.ndarray], np.ndarray]


def integrator(sample: Runs) -> Propagator:
    """Return a propagator that uses the integrator.

    It takes as many states at a time as the `sample` of runs has, and so compiles nothing new. The
    last batch is filled up with repeats.
    """
    width = len(sample.x0)

    def propagate(runs: Runs, values: np.ndarray, stepping: Stepping) -> Solved:
        count, parts = len(runs.x0), []
        for rows in np.resize(np.arange(count), (math.ceil(count / width), width)):
            batch = dataclasses.replace(sample, x0=runs.x0[rows])
            parts.append(integration.integrate(batch, values[rows % len(values)], stepping))
        # The first two fields of a `Solved` are its values and their sensitivities.
        outputs, sensitivities = (
            np.concatenate([part[i] for part in parts])[:count] for i in (0, 1)
        )
        extremes = np.concatenate([part.extremes for part in parts], 1)[:, :count]
        steps, stiff = max(part.steps for part in parts), any(part.stiff for part in parts)
        return Solved(outputs, sensitivities, extremes, steps, stiff)

    return propagate


def node_orders(x0: np.ndarray, error: float, *, insist: bool) -> Iterator[int]:
    """Yield the orders of polynomial that are worth trying, for initial states `x0`.

    They rise from what a mild motion needs for the relative `error`, to the highest whose nodes
    are still far fewer than the runs. With `insist`, the nodes may outnumber the runs.
    """
    dimension = max(bounding_domain(x0).dimension, 1)
    count = MOST_NODES if insist else min(len(x0) / _MIN_RUNS_PER_NODE, MOST_NODES)
    # This is the highest order whose grid, with `order + 1` nodes on each axis, is affordable.
    affordable = int(count ** (1 / dimension)) - 1
    top = min(highest_order(dimension, _MAX_TERMS), affordable, _MAX_ORDER)
    order = max(math.ceil(-_ORDER_PER_DIGIT * math.log10(error)), 2)
    while order < top:
        yield order
        larger = int(_BASIS_GROWTH * basis_size(dimension, order))
        order = max(order + 1, highest_order(dimension, larger))
    if top > 0:
        yield top


def can_condense(problem: FitProblem) -> bool:
    """Return whether the cost is a plain sum of squares of runs that can be condensed.

    All the runs must have the same weights, and start from known states.
    """
    alike = len(problem.data.weights) == 1 and problem.loss.name is None
    return alike and not problem.is_likelihood and not problem.runs.places.state


def _at_nodes(
    propagate: Propagator, runs: Runs, nodes: np.ndarray, values: np.ndarray, stepping: Stepping
) -> Solved:
    """Solve runs that start from the `nodes`, with the shared unknowns in `values`."""
    p, states = len(runs.places.shared), nodes.astype(runs.x0.dtype)
    if runs.places.state:
        values = np.hstack([np.tile(values[0, :p], (len(states), 1)), states[:, runs.places.state]])
    if stepping.size is not None:
        stepping = stepping._replace(size=stepping.size.max(0, keepdims=True))
    return propagate(dataclasses.replace(runs, x0=states, derived=None), values, stepping)


def _projected(
    solve: Callable[[np.ndarray], Solved],
    x0: np.ndarray,
    order: int,
    tol: np.ndarray,
    check: Callable[[Polynomial], CheckResult],
) -> tuple[Projector, np.ndarray, Solved] | None:
    """Project the solution on polynomials of this `order`, over the box around the states `x0`.

    `solve` gives the solution from some nodes. `tol` is the error allowed in each of a run's
    values, and is infinite for one that was not measured.

    Returns:
        The projector, which takes values at the nodes to coefficients; the basis functions at the
        states `x0`; and the coefficients of the values and of their sensitivities. The result is
        None if the polynomial fails the `check`.
    """
    domain, solutions = bounding_domain(x0), []

    def values(nodes: np.ndarray) -> np.ndarray:
        """Return the values for the planner, and keep the solution for its sensitivities."""
        solutions.append(solve(nodes))
        return np.where(tol < np.inf, solutions[-1].values.reshape(len(nodes), -1), 0)

    task = Task(domain, NodePropagator(values, 0.0, 0, 0), tol, order=order)
    if (polynomial := planner.plan(task, Budget(0.0), check).result) is None:
        return None
    projector = planner.projector(polynomial, domain)
    return (
        projector,
        polynomial.stage.lifted(x0.astype(float)),
        _multiplied(projector.matrix, solutions[-1]),
    )


def _multiplied(matrix: np.ndarray, solved: Solved) -> Solved:
    """Return the solution with its values and sensitivities multiplied by `matrix` on the left."""
    values, sensitivities = (np.tensordot(matrix, a, 1) for a in solved[:2])
    return solved._replace(values=values, sensitivities=sensitivities)


def through_nodes(
    propagate: Propagator, order: int, problem: FitProblem, cost: Cost, check: PlanCheck
) -> PlannedCost | None:
    """Return `cost` computed by a polynomial of this order, or None if that fails the `check`.

    The runs are condensed if they can be.
    """
    runs, planned_values = problem.alike_runs, cost.unknowns.values(check.point)
    if not can_condense(problem):
        return through_solver(functools.partial(_interpolated, propagate, order, runs), cost, check)

    def on_sample(candidate: Polynomial) -> CheckResult:
        """Accept the polynomial if its values for the sample's runs pass the check."""
        values = candidate.stage(runs.x0[check.sample].astype(float))[0]
        passes = check.passes(values.reshape(len(values), *cost.targets.shape[1:]))
        return CheckResult(candidate if passes else None, candidate.error)

    solve = functools.partial(
        _at_nodes, propagate, runs, values=planned_values, stepping=cost.stepping
    )
    with np.errstate(divide="ignore"):  # What was not measured has no tolerance.
        tol = check.error * np.sqrt(cost.spread_cost / cost.count) / cost.weights[0].ravel()
    if (projection := _projected(solve, runs.x0, order, tol, on_sample)) is None:
        return None
    projector, lifted, coefficients = projection
    condensed = condense(lifted, cost.targets)
    planned, max_change = (
        _multiplied(condensed.r, coefficients),
        np.sqrt(_LINEAR_ERROR_SHARE * check.error),
    )

    def solver(values: np.ndarray, stepping: Stepping) -> Solved:
        """Return the model's values for the condensed rows."""
        # Near the planned point, extrapolate linearly. That errs by about the square of the change.
        change = planned.sensitivities @ (values - planned_values)[0]
        is_near = np.allclose(values, planned_values, rtol=max_change, atol=0)
        if is_near and np.linalg.norm(change * cost.weights) < max_change * np.sqrt(
            cost.spread_cost
        ):
            return planned._replace(values=planned.values + change)
        return _multiplied(
            condensed.r @ projector.matrix,
            _at_nodes(propagate, runs, projector.nodes, values, stepping),
        )

    # This difference suffers from rounding, but is good enough for a search. The result's sum of
    # squares comes from the runs' residuals.
    all_squares, explained = (
        np.einsum("ntk,ntk->tk", a, a) for a in (cost.targets, condensed.rows)
    )
    set_aside = max(float(((all_squares - explained) * cost.weights[0] ** 2).sum()), 0.0)
    condensed_cost = dataclasses.replace(
        cost, solver=solver, targets=condensed.rows, set_aside=set_aside
    )
    return PlannedCost(
        condensed_cost,
        condensed_cost.from_solution(check.point, planned),
        lambda a: np.tensordot(condensed.q, a, 1),
    )


def _interpolated(
    propagate: Propagator, order: int, runs: Runs, values: np.ndarray, stepping: Stepping
) -> Solved:
    """Return every run's values, by a polynomial on the box that the initial states now fill."""
    x0 = runs.x0.astype(float)
    x0[:, list(runs.places.state)] = values[:, len(runs.places.shared) :]
    solve = functools.partial(_at_nodes, propagate, runs, values=values, stepping=stepping)
    # No check is needed here, since `through_solver` makes one.
    projection = _projected(solve, x0, order, np.zeros(1), planner.unchecked)
    assert projection is not None
    # The basis functions at the runs' initial states, times the coefficients, give the values.
    return _multiplied(projection[1], projection[2])


def through_solver(solver: Solver, cost: Cost, check: PlanCheck) -> PlannedCost | None:
    """Return `cost` computed by a `solver` of every run, or None if that fails the `check`."""
    cost = dataclasses.replace(cost, solver=solver)
    here = cost.at(check.point)
    if not check.passes(here.solved.values[check.sample]):
        return None
    return PlannedCost(cost, here, np.asarray)
