"""The Koopman matrix, or *operator*, as the first choice for propagating a polynomial's nodes.

The Koopman matrix is assembled on a box around the whole motion, and the horizon is cut into legs,
after each of which the state is lifted to the basis anew. This file finds the lowest order and the
fewest legs that match the integrator on a sample, if any do.

This is the paper's method. In the shapes, `D` is the length of a point.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from koopjax._galerkin import contraction, legs
from koopjax._galerkin.contraction import SameArray
from koopjax._maps.projection import Budget
from koopjax._ode.status import Status
from koopjax._polynomials.indices import basis_size, highest_order
from koopjax._solving.integrating.direct import Attempt, Settings
from koopjax._solving.problem import OdeProblem

OPERATOR_SHARE = 0.05
"""The share of the tolerance for the operator's own error. The rest is for the projection."""

# The box around the motion is widened by this share, for the turning points between a sample's
# steps.
_BOX_MARGIN = 0.03
# A component that does not move gets a half-width of this share of its size.
_MIN_WIDTH_SHARE = 1e-3

# Unless the user insists, only what is cheap is tried: few dimensions, an order for each whose
# matrix is assembled in milliseconds, and few legs.
_CHEAP_ORDERS = {1: 16, 2: 11, 3: 7, 4: 5}
_CHEAP_LEGS = (1, 4, 16)
# More legs gain less than this factor, so a larger ratio of error to tolerance ends the try.
_MAX_PROMISING_RATIO = 1e6

# These limits hold when the user insists on the operator.
_LARGEST_BASIS = 1000  # The most functions in a basis.
_HIGHEST_ORDER = 24
_MOST_ENTRIES = 2**26  # The most numbers that are held while the matrix is assembled.
_ALL_LEGS = (1, 4, 16, 64, 256, 1024)


class NodePropagator(NamedTuple):
    """A way to propagate points, by the Koopman matrix or by the integrator, and its cost."""

    values: Callable[[np.ndarray], np.ndarray]  # It takes points `(N, D)` to values `(N, Q)`.
    seconds: float  # The counted seconds for one point.
    legs: int  # The number of legs, or 0 for the integrator.
    order: int  # The order of the Koopman matrix's basis, or 0 for the integrator.
    # Whether the values are a polynomial of degree `order`, as for one leg with no observables.
    is_polynomial: bool = False


def require_applicable(problem: OdeProblem) -> None:
    """Raise an error if the user insists on the operator for a problem that it cannot take."""
    if not problem.is_autonomous:
        raise ValueError(
            'method="galerkin" needs one operator for the whole motion, so it cannot take inputs, '
            'jumps, events or observables of the time. Leave method out, or pass method="map".'
        )


def orders(dimension: int, insist: bool) -> Iterator[int]:
    """Yield the orders of basis that are worth trying, the costly ones only if `insist`."""
    if dimension in _CHEAP_ORDERS:
        yield _CHEAP_ORDERS[dimension]
    if not insist:
        return
    tried = _CHEAP_ORDERS.get(dimension, 0)
    for size in (_LARGEST_BASIS // 3, _LARGEST_BASIS):
        order = min(highest_order(dimension, size), _HIGHEST_ORDER)
        while order and contraction.generator_entries(dimension, order, order + 2) > _MOST_ENTRIES:
            order -= 1
        if order > tried:
            yield (tried := order)


def motion_box(low: SameArray, high: SameArray) -> SameArray:
    """Return a box `(2, D)` around trajectories, from their least and greatest values `(N, D)`.

    It works on NumPy's arrays and on traced ones.
    """
    xp, low, high = low.__array_namespace__(), low.min(0), high.max(0)
    size = xp.maximum(abs(low), abs(high))
    half = xp.where(high == low, _MIN_WIDTH_SHARE * size, (1 + _BOX_MARGIN) * (high - low) / 2)
    half = xp.where(half > 0, half, _MIN_WIDTH_SHARE * xp.where(size.any(), size.max(), 1))
    return ((low + high) / 2)[None] + xp.stack([-half, half])


def find(
    problem: OdeProblem,
    points: np.ndarray,
    solved: Attempt,
    settings: Settings,
    budget: Budget,
    insist: bool,
) -> NodePropagator | None:
    """Return an operator that matches the integrator on a sample, or None.

    `solved` is the integrator's solution from the sample's `points`. Unless the user asked for the
    operator, which `insist` says, a stiff problem or a sample with a failure is not tried.
    """
    is_finished = solved.status == Status.OK
    if (
        not problem.is_autonomous
        or not is_finished.any()
        or not (insist or (is_finished.all() and not settings.stiff))
    ):
        return None
    points, truth, m = points[is_finished].astype(float), solved.run.values[is_finished], problem.m
    box = motion_box(
        *(np.hstack([a[is_finished], points[:, m:]]) for a in (solved.run.low, solved.run.high))
    )

    def error_ratio_of(values: np.ndarray) -> float:
        return float(np.max(abs(values - truth) / settings.target.columns) / OPERATOR_SHARE)

    return cheapest(problem, box, points, error_ratio_of, budget, insist=insist)


def cheapest(
    problem: OdeProblem,
    box: np.ndarray,
    points: np.ndarray,
    error_ratio_of: Callable[[np.ndarray], float],
    budget: Budget,
    *,
    insist: bool,
) -> NodePropagator | None:
    """Try ever costlier operators, and return the first that is accurate enough, or None.

    The search runs in NumPy, so that nothing is compiled for an operator that is rejected.

    Args:
        problem: An autonomous problem.
        box: `(2, D)` the box on which the Koopman matrix is assembled. It holds the whole motion.
        points: `(N, D)` the points on which each operator is tried.
        error_ratio_of: A function that takes an operator's outputs `(N, T q)` for the `points`, and
            returns their error as a multiple of the error that is allowed.
        budget: The time that the search may take.
        insist: Whether the user asked for the operator, so that costly ones are tried too.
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
            point_seconds = n * (3e-9 * count + 1e-10 * len(ts) * dimension)
            if not budget.spend(
                1e-9 * n**2 * (n + len(ts) * dimension) + point_seconds * len(points)
            ):
                return None
            cut = legs.cut(ts, count)
            rows = legs.series(rates, box, order, cut.since)
            propagate = functools.partial(_outputs, problem, rows, box, order, cut)
            if (error_ratio := error_ratio_of(propagate(points))) <= 1:
                is_polynomial = count == 1 and problem.system.observer is None
                return NodePropagator(propagate, point_seconds, count, order, is_polynomial)
            if not insist and not error_ratio < _MAX_PROMISING_RATIO:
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
    """Return the outputs `(N, T q)` of points, by the series `rows` that `legs.series` made."""
    states = legs.propagate(rows, box, order, cut, points)
    if problem.system.observer is not None:
        per_state = np.repeat(points[:, problem.m :], states.shape[1], axis=0)
        states = problem.observed(np.hstack([states.reshape(len(per_state), -1), per_state]))
    return states.reshape(len(points), -1)
