"""Projecting a flow on Legendre polynomials, from its values at some nodes.

If the order is known, Gauss's rule gives the coefficients. Otherwise least squares does, on a basis
that grows until the fit also matches some nodes that were *held back* from it. Either result is
then pruned to the fewest terms that meet the tolerance.

Nodes are *ragged* if they are a cloud's own states, and so may leave parts of their box empty. A
point's *leverage* then shows how well the nodes determine the fit there. It is the variance of the
fit at that point, if the value at each node had a variance of 1.

In shapes, `n` counts the terms, `d` the axes, `N` the nodes, and `Q` the values at one node.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from koopjax._checks import working_dtype
from koopjax._maps import terms
from koopjax._maps.factors import Factors
from koopjax._polynomials.indices import highest_order, total_degree
from koopjax._polynomials.legendre import host_lift
from koopjax._polynomials.quadrature import box_grid, gauss_legendre

LARGEST_BASIS = 2400
"""The most terms in a basis. The tables for that many take about 300 MB and a second or two."""

MOST_NODES = 4 * LARGEST_BASIS + 64
"""The most nodes in a projection, which is the largest `node_count` of the largest basis."""

FIRST_BASIS = 36
"""The most terms in the first basis that is tried, unless even the linear ones are more."""

REACH = 30.0
"""The largest leverage at which a fit is trusted. Beyond it, the nodes say too little."""

PROBES = 4
"""This many random polynomials estimate the leverage. With fewer, a large one could pass unseen."""

# From one try to the next, the basis grows by a factor between these two.
_LEAST_GROWTH, _MOST_GROWTH = 1.3, 3.0
# The search gives up on good evidence that it would need this many times the terms it can afford.
_HOPELESS_SIZE_FACTOR = 3.0
# A fit within this factor of the tolerance is nearly there: one more try gains about that factor.
_NEAR_ERROR_RATIO = 30.0
# One node in this many is held back to test the fit.
_HELD_BACK_PERIOD = 5
# At least this share of a cloud's nodes must have values.
_MIN_USABLE_SHARE = 0.4
# A fit, or its test, can do without this share of its nodes.
_SPARE_NODE_SHARE = 0.25
# One multiply-add in a large matrix product takes this many seconds on one core.
_PRODUCT_SECONDS = 5e-11
# Forming one term at one node takes this many seconds, with the passes over it that follow.
_LIFT_SECONDS = 5e-9

NodeValues = Callable[[np.ndarray], np.ndarray]
"""Gives the values `(N, Q)` at nodes `(N, d)`. A row of NaN marks a node that has none."""


@dataclasses.dataclass
class Budget:
    """Seconds that a search may still use. They are counted, not timed, so plans are repeatable."""

    seconds: float
    # These further seconds are granted once the error is falling fast and is nearly small enough.
    reserve: float = 0.0

    def spend(self, seconds: float) -> bool:
        """Take these seconds from the budget if it has this many, and return whether it had."""
        if seconds > self.seconds:
            return False
        self.seconds -= seconds
        return True


class Projection(NamedTuple):
    """A polynomial that was fitted to the values at some nodes, and how well it fits them."""

    indices: np.ndarray  # (n, d) Each term's degree along each axis.
    coefficients: np.ndarray  # (n, Q)
    error: np.ndarray  # (Q,) The largest error on the nodes, those held back included.
    error_ratio: float  # The largest error over its tolerance. The fit passes if this is at most 1.
    # (n, PROBES) Random polynomials, whose mean square at a point estimates its leverage. There are
    # no columns unless the nodes are ragged.
    probes: np.ndarray
    nodes: np.ndarray  # (N, d) The nodes that were used.
    weights: np.ndarray | None = None  # (N,) The nodes' weights, if they are those of Gauss's rule.


def node_count(terms: int, dimension: int) -> int:
    """Return the number of nodes that a least-squares fit of this many terms needs.

    High degrees in few dimensions need more nodes for each term, or they swing between the nodes.
    """
    return int((4 if dimension <= 3 else 2.75) * terms) + 64


def _held_back(count: int) -> np.ndarray:
    """Return a mask of the nodes, among `count`, that only test a fit."""
    return np.arange(count) % _HELD_BACK_PERIOD == _HELD_BACK_PERIOD - 2


def by_quadrature(values_at: NodeValues, dimension: int, order: int, tol: np.ndarray) -> Projection:
    """Project on the terms up to this `order` by Gauss's rule, and drop any not needed for `tol`.

    The rule is exact for a polynomial of that order. The result's error counts only the terms that
    were dropped, so the caller must check that the order was high enough.
    """
    ones, indices = np.ones(dimension), total_degree(dimension, order if dimension else 0)
    z = box_grid(-ones, ones, order + 1) if dimension else np.empty((1, 0))
    weights = np.ravel(np.prod(np.meshgrid(*[gauss_legendre(order + 1)[1]] * dimension), axis=0))
    coefficients = (host_lift(z.T, indices) * weights) @ values_at(z)
    # Each term is largest at the corner `(1, ..., 1)`. The smallest nonlinear terms are dropped for
    # as long as the sum of their peaks stays below the tolerance.
    peaks = abs(coefficients) * host_lift(ones[:, None], indices)
    higher = np.flatnonzero(indices.sum(1) > 1)
    spared = higher[np.argsort((peaks[higher] / tol).max(1))]
    spared = spared[(np.cumsum(peaks[spared], axis=0) < tol).all(1)]
    kept, error = np.setdiff1d(range(len(indices)), spared), peaks[spared].sum(0)
    probes = np.empty((len(kept), 0))
    return Projection(indices[kept], coefficients[kept], error, 0.0, probes, z, weights)


def project(
    z: np.ndarray,
    values_at: NodeValues,
    tol: np.ndarray,
    budget: Budget,
    node_seconds: float,
    largest: int = LARGEST_BASIS,
    *,
    first: int = FIRST_BASIS,
    is_ragged: bool = False,
    prune: bool = True,
) -> Projection | None:
    """Fit ever larger bases by least squares, until one meets the tolerance or none can.

    Args:
        z: `(N, d)` the nodes in unit coordinates. Each fit uses as many of the first as it needs.
        values_at: Gives the values at some nodes. It is asked for each node only once.
        tol: `(Q,)` the error allowed in each value.
        budget: The time that the search may take.
        node_seconds: The time that `values_at` takes for one node.
        largest: The most terms in a basis.
        first: The rough number of terms in the first basis.
        is_ragged: Whether the nodes are a cloud's states. Some may then have no values, and one
            that is held back counts only if its leverage is within `REACH`.
        prune: Whether to drop the terms that a passing fit does not need.

    Returns:
        The best fit, whose `error_ratio` says whether it passed, or None if none could be made.
    """
    d, best = z.shape[1], None
    indices = total_degree(d, max(1, highest_order(d, min(first, largest))) if d else 0)
    values, usable_share = np.empty((0, len(tol))), 1.0
    while True:
        n = len(indices)
        count = max(int(node_count(n, d) / usable_share), len(values) + 1)
        if count > len(z) or not budget.spend(_fit_seconds(n, count, values, node_seconds)):
            return best
        values = np.vstack([values, values_at(z[len(values) : count])])
        usable = np.isfinite(values).all(1)
        if (usable_share := usable.mean()) < (_MIN_USABLE_SHARE if is_ragged else 1):
            return best
        if usable.sum() < (1 - _SPARE_NODE_SHARE) * node_count(n, d):
            continue
        fit = _Fit(
            host_lift(z[:count][usable].T, indices), values[usable], tol, is_ragged=is_ragged
        )
        full_fit = fit.through(np.arange(n), indices, z[:count])
        if full_fit.error_ratio <= 1:
            return fit.pruned(full_fit) if prune else full_fit
        stalled = best is not None and full_fit.error_ratio > best.error_ratio / 2
        best = full_fit if best is None or full_fit.error_ratio < best.error_ratio else best
        if full_fit.error_ratio < _NEAR_ERROR_RATIO and not stalled:
            budget.seconds, budget.reserve = budget.seconds + budget.reserve, 0.0
        # Find the largest basis for which there are enough nodes and enough time.
        affordable = (
            k for k in _basis_sizes(largest, n) if node_count(k, d) <= usable_share * len(z)
        )
        costs = (
            (k, _fit_seconds(k, int(node_count(k, d) / usable_share), values, node_seconds))
            for k in affordable
        )
        most_terms = next((k for k, cost in costs if cost <= budget.seconds), 0)
        larger = fit.larger_basis(full_fit, most_terms, stalled=stalled)
        if larger is None:
            return best
        indices = larger


def _basis_sizes(largest: int, least: int) -> list[int]:
    """Return sizes of a basis, in steps of 7% from the `largest` to a little over the `least`."""
    sizes = (int(largest * 0.93**i) for i in range(100))
    return [size for size in sizes if size > 1.05 * least]


def _fit_seconds(n: int, count: int, known: np.ndarray, node_seconds: float) -> float:
    """Estimate the time to fit `n` terms on `count` nodes, given the values already `known`."""
    # Count the multiply-adds of the Gram matrix, the products with the values, and the factoring.
    products = count * n * (n / 2 + 8 * known.shape[1]) + n**3 / 3
    return (
        (count - len(known)) * node_seconds
        + count * n * _LIFT_SECONDS
        + products * _PRODUCT_SECONDS
    )


class _Fit:
    """Least squares on one basis, or on a part of it."""

    def __init__(
        self, lifted: np.ndarray, values: np.ndarray, tol: np.ndarray, *, is_ragged: bool
    ) -> None:
        """Prepare to fit `values`, `(N, Q)`.

        `lifted`, `(n, N)`, holds each term at each node. It is scaled in place.
        """
        self.is_ragged = is_ragged
        is_held_back = _held_back(len(values))
        self.tol, self.peaks = tol, np.maximum(lifted.max(1), -lifted.min(1))
        lifted /= self.peaks[:, None]
        # An offset would leak into every coefficient through rounding: take it out first.
        self.offset = values.mean(0)
        self.used, self.held_back = lifted[:, ~is_held_back], lifted[:, is_held_back]
        self.used_values, self.held_back_values = (
            values[rows] - self.offset for rows in (~is_held_back, is_held_back)
        )
        self.factors = Factors(self.used)

    def through(self, kept: np.ndarray, indices: np.ndarray, nodes: np.ndarray) -> Projection:
        """Return the fit that uses only the terms `kept`, of which the first is the constant.

        `indices` are those of the whole basis. They and the `nodes` only go into the result.
        """
        factor = self.factors.of(kept)
        coefficients, misfit = np.zeros((len(self.used), len(self.tol))), self.used_values
        for _ in range(3):  # Refining recovers the digits that the normal equations lose.
            step = scipy.linalg.cho_solve(
                (factor, False), (self.used @ misfit)[kept], check_finite=False
            )
            coefficients[kept] += step
            before, misfit = misfit, self.used_values - self.used.T @ coefficients
            # Refine again only if this step cut some value's misfit a thousandfold.
            if (abs(misfit) >= 1e-3 * abs(before).max(0)).any(0).all():
                break
        draws = np.random.default_rng(0).normal(size=(len(kept), PROBES))
        probes = scipy.linalg.solve_triangular(factor, draws, check_finite=False)
        test_errors = abs(self.held_back_values - self.held_back.T @ coefficients)
        if self.is_ragged:
            is_within_reach = np.square(probes.T @ self.held_back[kept]).mean(0) <= REACH
            if is_within_reach.mean() >= 1 - _SPARE_NODE_SHARE:
                test_errors = test_errors[is_within_reach]
        error = np.maximum(abs(misfit).max(0), test_errors.max(0))
        # Where large terms cancel, the rounding of their sum counts too.
        error += np.finfo(working_dtype()).eps * abs(coefficients).sum(0)
        coefficients[0] += self.offset
        error_ratio = float(np.nan_to_num(np.max(error / self.tol), nan=np.inf, posinf=np.inf))
        peaks = self.peaks[kept, None]
        probes = probes[:, : PROBES * self.is_ragged]
        return Projection(
            indices[kept], coefficients[kept] / peaks, error, error_ratio, probes / peaks, nodes
        )

    def term_sizes(self, full_fit: Projection) -> np.ndarray:
        """Return the most `(n,)` that each term adds to any value, over the tolerance."""
        return (abs(full_fit.coefficients) / self.tol).max(1) * self.peaks

    def pruned(self, full_fit: Projection) -> Projection:
        """Return the fit with the fewest terms, to within a few percent, that still passes.

        The terms are ranked by size, and their number is found by bisection. The constant and the
        linear terms always stay.
        """
        sizes = np.where(full_fit.indices.sum(1) <= 1, np.inf, self.term_sizes(full_fit))
        order = np.argsort(-sizes, kind="stable")
        # These counts of terms bracket the answer. A term over four times the tolerance is taken to
        # be needed.
        failing, passing = int((sizes > 4).sum()) - 1, len(order)
        best = full_fit
        while passing - failing > max(1, passing / (40 if passing < 500 else 10)):
            middle = (failing + passing) // 2
            trial = self.through(np.sort(order[:middle]), full_fit.indices, full_fit.nodes)
            if trial.error_ratio <= 1:
                best, passing = trial, middle
            else:
                failing = middle
        return best

    def larger_basis(self, full_fit: Projection, most: int, *, stalled: bool) -> np.ndarray | None:
        """Return the next basis to try, of at most `most` terms, or None if none has a chance.

        The terms are chosen by a model of how fast the coefficients decay along each axis.
        `stalled` says that the last growth did not even halve the error.
        """
        n = len(full_fit.indices)
        if not most or not np.isfinite(full_fit.error_ratio):
            return None
        decay = terms.decay_rates(
            full_fit.indices, self.term_sizes(full_fit), full_fit.error_ratio / 2
        )
        candidates, depths = terms.likeliest(
            decay,
            int(min(_HOPELESS_SIZE_FACTOR * most, 4 * _MOST_GROWTH * n + 2 * len(decay) ** 2)),
        )
        # A term's depth is minus the logarithm of its modelled size. The new terms must go deeper
        # by the logarithm of the factor by which the error has to fall.
        needed_depth = depths[min(n, len(depths) - 1)] + np.log(full_fit.error_ratio)
        needed = int(np.searchsorted(depths, needed_depth + 0.5))
        if needed >= int(_HOPELESS_SIZE_FACTOR * most) and (stalled or n > most / 3):
            return None
        # A whole degree more must be allowed: in many dimensions a part of one helps little.
        # The second number counts the terms up to degree two.
        largest_step = max(_MOST_GROWTH * n, len(decay) * (len(decay) + 3) // 2 + 1)
        size = min(int(np.clip(needed, _LEAST_GROWTH * n, largest_step)), most)
        larger = terms.with_lowest(candidates[:size])
        return larger if len(larger) > n else None
