"""The paper's operator as the first choice: whether it can carry a cloud, and in how many legs."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from koopjax._galerkin import contraction, legs
from koopjax._galerkin.contraction import AnyArray
from koopjax._maps.projection import Budget
from koopjax._ode.status import Status
from koopjax._polynomials.indices import basis_size, highest_order
from koopjax._solving.integrating.direct import Attempt, Settings
from koopjax._solving.problem import OdeProblem

OPERATOR_SHARE = 0.05
"""Of the tolerance, for the operator's own error. The rest is for the projection."""

_MARGIN = 0.03  # Of the box around the motion, for the turning points between a sample's steps.
_THINNEST = 1e-3  # Of a component's size, for a box around one that does not move.

# What is cheap: few dimensions, a basis that assembles in milliseconds, and few legs.
_CHEAP_ORDERS = {1: 16, 2: 11, 3: 7, 4: 5}
_CHEAP_LEGS = (1, 4, 16)
_PROMISING = 1e6  # More legs gain less than this, so a first leg that is further off ends the try.

# What is tried when the user insists.
_LARGEST = 1000  # Basis functions.
_HIGHEST_ORDER = 24
_MOST_ENTRIES = 2**26  # Numbers held while assembling.
_ALL_LEGS = (1, 4, 16, 64, 256, 1024)


class Carried(NamedTuple):
    values: Callable[[np.ndarray], np.ndarray]  # From points to `(N, Q)`.
    seconds: float  # For one point.
    legs: int
    order: int
    is_polynomial: bool = False  # It is, of that order, for one leg and with no observables.


def require_applicable(problem: OdeProblem) -> None:
    if not problem.is_autonomous:
        raise ValueError(
            'method="galerkin" needs one operator for the whole motion, so it cannot take inputs, '
            'jumps, events or observables of the time. Leave method out, or pass method="map".'
        )


def orders(dimension: int, insist: bool) -> Iterator[int]:
    """The orders of the basis that are worth trying."""
    if dimension in _CHEAP_ORDERS:
        yield _CHEAP_ORDERS[dimension]
    if not insist:
        return
    tried = _CHEAP_ORDERS.get(dimension, 0)
    for size in (_LARGEST // 3, _LARGEST):
        order = min(highest_order(dimension, size), _HIGHEST_ORDER)
        while order and contraction.generator_entries(dimension, order, order + 2) > _MOST_ENTRIES:
            order -= 1
        if order > tried:
            yield (tried := order)


def motion_box(low: AnyArray, high: AnyArray) -> AnyArray:
    """The box `(2, D)` around some trajectories' extremes, `(N, D)`."""
    xp, low, high = low.__array_namespace__(), low.min(0), high.max(0)
    size = xp.maximum(abs(low), abs(high))
    half = xp.where(high == low, _THINNEST * size, (1 + _MARGIN) * (high - low) / 2)
    half = xp.where(half > 0, half, _THINNEST * xp.where(size.any(), size.max(), 1))
    return ((low + high) / 2)[None] + xp.stack([-half, half])


def find(
    problem: OdeProblem,
    points: np.ndarray,
    solved: Attempt,
    settings: Settings,
    budget: Budget,
    insist: bool,
) -> Carried | None:
    """An operator that matches the integrator on a sample, which was `solved` from `points`."""
    good = solved.status == Status.OK
    if (
        not problem.is_autonomous
        or not good.any()
        or not (insist or (good.all() and not settings.stiff))
    ):
        return None
    points, truth, m = points[good].astype(float), solved.run.values[good], problem.m
    box = motion_box(
        *(np.hstack([a[good], points[:, m:]]) for a in (solved.run.low, solved.run.high))
    )

    def excess_of(values: np.ndarray) -> float:
        return float(np.max(abs(values - truth) / settings.target.columns) / OPERATOR_SHARE)

    return cheapest(problem, box, points, excess_of, budget, insist=insist)


def cheapest(
    problem: OdeProblem,
    box: np.ndarray,
    points: np.ndarray,
    excess_of: Callable[[np.ndarray], float],
    budget: Budget,
    *,
    insist: bool,
) -> Carried | None:
    """Try ever dearer operators, and return the first that is accurate enough, or None.

    The search runs in NumPy, so that nothing is compiled for an operator that is rejected.

    Args:
        problem: An autonomous problem.
        box: `(2, D)` the box on which the Koopman matrix is assembled. It holds the whole motion.
        points: `(N, D)` the points on which each operator is tried.
        excess_of: From the outputs `(N, T q)` that an operator gives for those points to their
            error, as a multiple of the error that is allowed.
        budget: The time that the search may take.
        insist: Whether the user asked for the operator, so that dear ones are tried too.
    """
    ts, dimension = problem.timeline.ts - problem.timeline.t0, points.shape[1]
    for order in orders(dimension, insist):
        n = basis_size(dimension, order)
        entries = contraction.generator_entries(dimension, order, order + 2)
        if not budget.spend(5e-9 * entries):
            return None
        rates = problem.rates(legs.grid(box, order))
        if not np.isfinite(rates).all():
            return None
        for count in _ALL_LEGS if insist else _CHEAP_LEGS:
            each = n * (3e-9 * count + 1e-10 * len(ts) * dimension)
            if not budget.spend(1e-9 * n**2 * (n + len(ts) * dimension) + each * len(points)):
                return None
            cut = legs.cut(ts, count)
            rows = legs.series(rates, box, order, cut.since)
            carry = functools.partial(_outputs, problem, rows, box, order, cut)
            if (excess := excess_of(carry(points))) <= 1:
                is_polynomial = count == 1 and problem.system.observer is None
                return Carried(carry, each, count, order, is_polynomial)
            if not insist and not excess < _PROMISING:
                break
    return None


def _outputs(
    problem: OdeProblem,
    rows: np.ndarray,
    box: np.ndarray,
    order: int,
    cut: legs.Cut,
    points: np.ndarray,
) -> np.ndarray:
    states = legs.carry(rows, box, order, cut, points)
    if problem.system.observer is not None:
        per_state = np.repeat(points[:, problem.m :], states.shape[1], axis=0)
        states = problem.observed(np.hstack([states.reshape(len(per_state), -1), per_state]))
    return states.reshape(len(points), -1)
