"""The one routine that makes a polynomial: a domain, its nodes, a projection, and a check.

`solve`, the flow maps, their derivatives and `fit` differ only in their `Task` and their check.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from koopjax._maps import projection
from koopjax._maps.domain import Domain
from koopjax._maps.projection import (
    FIRST_BASIS,
    LARGEST_BASIS,
    MOST_NODES,
    Budget,
    Projection,
    node_count,
)
from koopjax._maps.stages import Stage
from koopjax._maps.terms import HIGHEST_DEGREE
from koopjax._polynomials.indices import Terms, as_terms
from koopjax._solving.planning.galerkin import Carried

LIMIT = 0.5
"""The share of the tolerance that a checked point may use. The rest is for those not checked."""

GOAL = 0.75 * LIMIT
"""The share that the nodes may use, if they cover the domain."""

ATTEMPTS = 4
"""Each has a lower goal, and has the worst points of the last check among its nodes."""

_TIGHTENING = 0.6  # Of the goal, from one attempt to the next.


class Task(NamedTuple):
    domain: Domain
    carried: Carried  # What gives the values at the nodes. NaN where it has none.
    tol: np.ndarray  # (Q,)
    goal: float = GOAL
    limit: float = LIMIT  # A polynomial that is further off on its nodes is not checked.
    nodes: np.ndarray | None = None  # (N, d) In the unit cube. By default they cover the domain.
    largest: float = np.inf  # Terms.
    order: int | None = None  # For Gauss's rule. By default the basis grows as far as it must.
    first: int = FIRST_BASIS
    attempts: int = ATTEMPTS
    prune: bool = True


class Polynomial(NamedTuple):
    stage: Stage
    error: np.ndarray  # (Q,) The largest on its nodes.
    probes: np.ndarray  # See `Projection`.
    nodes: np.ndarray  # (N, D) In the domain's coordinates.
    weights: np.ndarray | None


class CheckResult(NamedTuple):
    """What a check says of a polynomial."""

    result: Any  # What the check made of it, or None if it failed.
    error: np.ndarray  # (Q,)
    worst: Any = None  # Points of the unit cube at which it errs most, if the check knows them.


def unchecked(polynomial: Polynomial) -> CheckResult:
    """For a polynomial whose user checks it later, as part of a whole."""
    return CheckResult(polynomial, polynomial.error)


def plan(task: Task, budget: Budget, check: Callable[[Polynomial], CheckResult]) -> CheckResult:
    """The verdict on the first polynomial that passes, or else on the last."""
    domain, carried, goal, d = task.domain, task.carried, task.goal, task.domain.dimension
    # In one or two dimensions, a chain of smaller polynomials is quicker than the largest one.
    largest = int(min(task.largest, {1: HIGHEST_DEGREE + 1, 2: 1000}.get(d, LARGEST_BASIS)))
    z = domain.sample(node_count(max(largest, d + 1), d), 0) if task.nodes is None else task.nodes

    def carry(z: np.ndarray) -> np.ndarray:
        return carried.values(domain.states(domain.coordinates(z)))

    order = carried.order if carried.is_polynomial else task.order  # It is then only re-expanded.
    verdict = CheckResult(None, np.full(len(task.tol), np.inf))
    for _ in range(task.attempts):
        found: Projection | None
        if order is not None and (order + 1) ** d <= MOST_NODES:
            found = projection.by_quadrature(carry, d, order, goal * task.tol)
        else:
            options: Any = {"first": task.first, "prune": task.prune}
            options["is_ragged"] = task.nodes is not None
            found = projection.project(
                z, carry, goal * task.tol, budget, carried.seconds, largest, **options
            )
        if found is None:
            break
        if found.excess * goal > task.limit:
            return CheckResult(None, found.error)
        verdict = check(_on_all_axes(found, domain))
        if verdict.result is not None or verdict.worst is None:
            break
        z = np.insert(z, np.arange(len(verdict.worst)) * 2 % len(z), verdict.worst, axis=0)
        goal *= _TIGHTENING
    return verdict


def _on_all_axes(found: Projection, domain: Domain) -> Polynomial:
    """The polynomial is constant across the domain's flat sides."""
    indices = np.zeros((len(found.indices), len(domain.flat)), int)
    indices[:, ~domain.flat], factor = found.indices, 2 ** (domain.flat.sum() / 2)
    table = factor * found.coefficients
    stage = Stage(domain.span, indices, table, table[:, :0], np.arange(1), True)
    nodes, weights = domain.coordinates(found.nodes), found.weights
    return Polynomial(
        stage,
        found.error,
        factor * found.probes,
        nodes,
        None if weights is None else factor**2 * weights,
    )


class Projector(NamedTuple):
    """A polynomial's terms and nodes, to project other values on: those at other parameters."""

    terms: Terms
    nodes: np.ndarray  # (N, D) As states.
    lifted: np.ndarray  # (N, n)
    matrix: np.ndarray  # (n, N) From values to coefficients. It ignores the nodes held back.


def projector(polynomial: Polynomial, domain: Domain) -> Projector:
    lifted = polynomial.stage.lifted(polynomial.nodes)
    if polynomial.weights is None:
        used = ~projection.held_back(len(lifted))
        matrix = np.linalg.pinv(lifted * used[:, None], rcond=1e-13)
    else:
        matrix = lifted.T * polynomial.weights
    return Projector(
        as_terms(polynomial.stage.indices), domain.states(polynomial.nodes), lifted, matrix
    )
