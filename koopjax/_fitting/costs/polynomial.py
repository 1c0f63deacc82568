"""Costs whose values come from the Koopman matrix, or from a polynomial through integrated nodes.

Each is planned at a point, and must match the integrator there on some runs, the *sample*.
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
from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.posing.runs import Runs
from koopjax._fitting.simulating import sensitivities
from koopjax._fitting.simulating.sensitivities import Solved, Stepping
from koopjax._maps.domain import bounding_domain
from koopjax._maps.projection import MOST_NODES, Budget
from koopjax._polynomials.indices import basis_size, highest_order
from koopjax._solving.planning import planner
from koopjax._solving.planning.galerkin import Carried
from koopjax._solving.planning.planner import Polynomial, Projector, Task, Verdict

Carrier = Callable[[Runs, np.ndarray, Stepping], Solved]
"""What solves runs: the integrator, or the Koopman matrix."""

_ORDER_PER_DIGIT = 1.6  # What a mildly nonlinear motion needs. A first try starts there.
_LARGEST_BASIS = 1000  # Terms.
_HIGHEST_DEGREE = 48  # Of a polynomial through nodes.
_SAVING = 3  # Runs for each node, below which nodes do not pay.
_GROWTH = 1.8  # Of a basis, from one try to the next.
_LINEAR = 0.01  # Of the allowed error: the square of a move that needs no new solution.


class Check(NamedTuple):
    """What a plan must meet."""

    point: np.ndarray  # Where it is made.
    sample: np.ndarray  # Their positions among the runs.
    error: float  # That is allowed, as a share of the spread of the data.
    excess: Callable[[np.ndarray], float]  # The error of the sample's values, over that.

    def passes(self, values: np.ndarray) -> bool:
        return self.excess(values) <= 1


class Planned(NamedTuple):
    cost: Cost
    here: Evaluation
    by_run: Callable[[np.ndarray], np.ndarray]  # Each run's values, from the cost's rows.


def integrator(sample: Runs) -> Carrier:
    """It takes as many states at a time as the sample has, and so compiles nothing new."""
    width = len(sample.x0)

    def carry(runs: Runs, values: np.ndarray, stepping: Stepping) -> Solved:
        count, parts = len(runs.x0), []
        for rows in np.resize(np.arange(count), (math.ceil(count / width), width)):
            some = dataclasses.replace(sample, x0=runs.x0[rows])
            parts.append(sensitivities.integrate(some, values[rows % len(values)], stepping))
        outputs, slopes = (np.concatenate([part[i] for part in parts])[:count] for i in (0, 1))
        extremes = np.concatenate([part.extremes for part in parts], 1)[:, :count]
        steps, stiff = max(part.steps for part in parts), any(part.stiff for part in parts)
        return Solved(outputs, slopes, extremes, steps, stiff)

    return carry


def node_orders(x0: np.ndarray, error: float, insist: bool) -> Iterator[int]:
    """Yield the orders of polynomial that are worth trying, for initial states `x0`.

    They rise from what a mild motion needs for the relative `error`, to the highest whose nodes
    are still far fewer than the runs.
    """
    dimension = max(bounding_domain(x0).dimension, 1)
    count = MOST_NODES if insist else min(len(x0) / _SAVING, MOST_NODES)
    affordable = int(count ** (1 / dimension)) - 1
    top = min(highest_order(dimension, _LARGEST_BASIS), affordable, _HIGHEST_DEGREE)
    order = max(math.ceil(-_ORDER_PER_DIGIT * math.log10(error)), 2)
    while order < top:
        yield order
        larger = int(_GROWTH * basis_size(dimension, order))
        order = max(order + 1, highest_order(dimension, larger))
    if top > 0:
        yield top


def can_condense(problem: Problem) -> bool:
    """Whether all the runs count alike, and start from known states."""
    alike = len(problem.data.weights) == 1 and problem.loss.name is None
    return alike and not problem.is_likelihood and not problem.runs.places.state


def _at_nodes(
    carry: Carrier, runs: Runs, nodes: np.ndarray, values: np.ndarray, stepping: Stepping
) -> Solved:
    p, states = len(runs.places.shared), nodes.astype(runs.x0.dtype)
    if runs.places.state:
        values = np.hstack([np.tile(values[0, :p], (len(states), 1)), states[:, runs.places.state]])
    if stepping.size is not None:
        stepping = stepping._replace(size=stepping.size.max(0, keepdims=True))
    return carry(dataclasses.replace(runs, x0=states, derived=None), values, stepping)


def _projected(
    solve: Callable[[np.ndarray], Solved],
    x0: np.ndarray,
    order: int,
    tol: np.ndarray,
    check: Callable[[Polynomial], Verdict],
) -> tuple[Projector, np.ndarray, Solved] | None:
    """A polynomial on the box of `x0`: its projector, those states lifted, and its coefficients."""
    domain, solutions = bounding_domain(x0), []

    def values(nodes: np.ndarray) -> np.ndarray:
        solutions.append(solve(nodes))
        return np.where(tol < np.inf, solutions[-1].values.reshape(len(nodes), -1), 0)

    task = Task(domain, Carried(values, 0.0, 0, 0), tol, order=order)
    if (found := planner.plan(task, Budget(0.0), check).result) is None:
        return None
    projector = planner.projector(found, domain)
    return projector, found.stage.lifted(x0.astype(float)), _times(projector.matrix, solutions[-1])


def _times(matrix: np.ndarray, solved: Solved) -> Solved:
    values, slopes = (np.tensordot(matrix, a, 1) for a in solved[:2])
    return solved._replace(values=values, slopes=slopes)


def through_nodes(
    carry: Carrier, order: int, problem: Problem, cost: Cost, check: Check
) -> Planned | None:
    """`cost` by a polynomial of this order, if its values for the sample pass."""
    runs, first = problem.alike_runs, cost.unknowns.values(check.point)
    if not can_condense(problem):
        return through(functools.partial(_interpolated, carry, order, runs), cost, check)

    def on_sample(new: Polynomial) -> Verdict:
        values = new.stage(runs.x0[check.sample].astype(float))[0]
        passes = check.passes(values.reshape(len(values), *cost.targets.shape[1:]))
        return Verdict(new if passes else None, new.error)

    solve = functools.partial(_at_nodes, carry, runs, values=first, stepping=cost.stepping)
    with np.errstate(divide="ignore"):  # What was not measured has no tolerance.
        tol = check.error * np.sqrt(cost.total / cost.count) / cost.weights[0].ravel()
    if (found := _projected(solve, runs.x0, order, tol, on_sample)) is None:
        return None
    projector, lifted, coefficients = found
    condensed = condense(lifted, cost.targets)
    planned, tiny = _times(condensed.r, coefficients), np.sqrt(_LINEAR * check.error)

    def solver(values: np.ndarray, stepping: Stepping) -> Solved:
        # The error of following the slopes is about the square of the move.
        move = planned.slopes @ (values - first)[0]
        is_near = np.allclose(values, first, rtol=tiny, atol=0)
        if is_near and np.linalg.norm(move * cost.weights) < tiny * np.sqrt(cost.total):
            return planned._replace(values=planned.values + move)
        return _times(
            condensed.r @ projector.matrix,
            _at_nodes(carry, runs, projector.nodes, values, stepping),
        )

    # Rounding leaves this good enough for a search. The result's comes from the runs' residuals.
    whole, explained = (np.einsum("ntk,ntk->tk", a, a) for a in (cost.targets, condensed.rows))
    rest = max(float(((whole - explained) * cost.weights[0] ** 2).sum()), 0.0)
    rows = dataclasses.replace(cost, solver=solver, targets=condensed.rows, rest=rest)
    return Planned(rows, rows.of(check.point, planned), lambda a: np.tensordot(condensed.q, a, 1))


def _interpolated(
    carry: Carrier, order: int, runs: Runs, values: np.ndarray, stepping: Stepping
) -> Solved:
    """Every run's values, by a polynomial on the box that the initial states now fill."""
    x0 = runs.x0.astype(float)
    x0[:, list(runs.places.state)] = values[:, len(runs.places.shared) :]
    solve = functools.partial(_at_nodes, carry, runs, values=values, stepping=stepping)
    found = _projected(solve, x0, order, np.zeros(1), planner.unchecked)  # `through` checks it.
    assert found is not None
    return _times(found[1], found[2])


def through(solver: Solver, cost: Cost, check: Check) -> Planned | None:
    """`cost` by a solver of every run, if its values for the sample pass."""
    cost = dataclasses.replace(cost, solver=solver)
    here = cost.at(check.point)
    if not check.passes(here.solved.values[check.sample]):
        return None
    return Planned(cost, here, np.asarray)
