"""The one routine that makes a polynomial: a domain, its nodes, a projection, and a check.

`solve`, the flow maps, their derivatives and `fit` differ only in their `Task` and their check.

In the shapes, `D` is the length of a point, `d` is the number of the domain's axes that are not
flat, and `n` is the number of terms. Unit coordinates span `[-1, 1]` on those `d` axes.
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
from koopjax._solving.planning.galerkin import NodePropagator

LIMIT = 0.5
"""The share of the tolerance that a checked point may use. The rest is for those not checked."""

GOAL = 0.75 * LIMIT
"""The share of the tolerance that the nodes may use, if they cover the domain."""

ATTEMPTS = 4
"""The most projections for one task. Each has a lower goal than the last, and has the worst points
of the last check among its nodes."""

# The goal is multiplied by this factor from one attempt to the next.
_TIGHTENING = 0.6


class Task(NamedTuple):
    """What to project, on which domain, and how accurately.

    Attributes:
        domain: Where the polynomial must hold.
        propagator: Gives the values at the nodes, and NaN where it has none.
        tol: `(Q,)` the tolerance of each value.
        goal: The share of the tolerance that the first projection aims at.
        limit: A polynomial that uses a larger share on its own nodes is not even checked.
        nodes: `(N, d)` the nodes in unit coordinates. By default they cover the domain.
        largest: The most terms in the basis.
        order: The order for Gauss's rule. By default the basis grows as far as it must.
        first: The rough number of terms in the first basis that is tried.
        attempts: The most projections that are made.
        prune: Whether a least-squares fit drops the terms that it does not need.
    """

    domain: Domain
    propagator: NodePropagator
    tol: np.ndarray
    goal: float = GOAL
    limit: float = LIMIT
    nodes: np.ndarray | None = None
    largest: float = np.inf
    order: int | None = None
    first: int = FIRST_BASIS
    attempts: int = ATTEMPTS
    prune: bool = True


class Polynomial(NamedTuple):
    """A projection on all the axes of its domain, ready to be checked."""

    stage: Stage
    error: np.ndarray  # (Q,) The largest error on its nodes.
    probes: np.ndarray  # The random polynomials that estimate leverage: see `Projection`.
    nodes: np.ndarray  # (N, D) The nodes, in the domain's coordinates.
    weights: np.ndarray | None  # (N,) The nodes' weights, if they are those of Gauss's rule.


class CheckResult(NamedTuple):
    """What a check says of a polynomial."""

    result: Any  # Whatever the check made of the polynomial, or None if it failed.
    error: np.ndarray  # (Q,) The largest error that was found in each value.
    # The unit coordinates of the points at which it errs most, if the check knows them.
    worst: np.ndarray | None = None


def unchecked(polynomial: Polynomial) -> CheckResult:
    """Accept any polynomial. Use this if it is checked later, as part of a whole map."""
    return CheckResult(polynomial, polynomial.error)


def plan(task: Task, budget: Budget, check: Callable[[Polynomial], CheckResult]) -> CheckResult:
    """Project and check until a polynomial passes, and return the verdict on the last one.

    A check that fails may name its worst points. They join the nodes, and the goal is lowered.
    """
    domain, propagator, goal, d = task.domain, task.propagator, task.goal, task.domain.dimension
    # In one or two dimensions, a chain of smaller polynomials is quicker than the largest one.
    largest = int(min(task.largest, {1: HIGHEST_DEGREE + 1, 2: 1000}.get(d, LARGEST_BASIS)))
    z = domain.sample(node_count(max(largest, d + 1), d), 0) if task.nodes is None else task.nodes

    def values_at(z: np.ndarray) -> np.ndarray:
        """Return the propagated values at nodes `z`, given in unit coordinates."""
        return propagator.values(domain.states(domain.coordinates(z)))

    # Values that are a polynomial already need only be expanded anew on this domain.
    order = propagator.order if propagator.is_polynomial else task.order
    verdict = CheckResult(None, np.full(len(task.tol), np.inf))
    for _ in range(task.attempts):
        projected: Projection | None
        if order is not None and (order + 1) ** d <= MOST_NODES:
            projected = projection.by_quadrature(values_at, d, order, goal * task.tol)
        else:
            projected = projection.project(
                z,
                values_at,
                goal * task.tol,
                budget,
                propagator.seconds,
                largest,
                first=task.first,
                is_ragged=task.nodes is not None,
                prune=task.prune,
            )
        if projected is None:
            break
        if projected.error_ratio * goal > task.limit:
            return CheckResult(None, projected.error)
        verdict = check(_on_all_axes(projected, domain))
        if verdict.result is not None or verdict.worst is None:
            break
        # The worst points go among the first nodes, so that even a small basis sees them.
        z = np.insert(z, np.arange(len(verdict.worst)) * 2 % len(z), verdict.worst, axis=0)
        goal *= _TIGHTENING
    return verdict


def _on_all_axes(projected: Projection, domain: Domain) -> Polynomial:
    """Extend a projection to all the domain's axes, as a constant across the flat ones."""
    # The normalised Legendre polynomial of degree 0 is 2^-0.5, which `factor` makes up for.
    indices = np.zeros((len(projected.indices), len(domain.flat)), int)
    indices[:, ~domain.flat], factor = projected.indices, 2 ** (domain.flat.sum() / 2)
    table = factor * projected.coefficients
    stage = Stage(domain.span, indices, table, table[:, :0], np.arange(1), fresh=True)
    nodes, weights = domain.coordinates(projected.nodes), projected.weights
    return Polynomial(
        stage,
        projected.error,
        factor * projected.probes,
        nodes,
        None if weights is None else factor**2 * weights,
    )


class Projector(NamedTuple):
    """Gauss's rule for a polynomial's terms, to find their coefficients at other parameters."""

    nodes: np.ndarray  # (N, D) The nodes, as states.
    matrix: np.ndarray  # (n, N) It takes the values at the nodes to the coefficients.


def projector(polynomial: Polynomial, domain: Domain) -> Projector:
    """Return the projector of a polynomial that was made by Gauss's rule."""
    assert polynomial.weights is not None
    lifted = polynomial.stage.lifted(polynomial.nodes)
    return Projector(domain.states(polynomial.nodes), lifted.T * polynomial.weights)
