"""Projecting a flow on Legendre polynomials, from its values at some nodes.

If the order is known, Gauss's rule does it. Otherwise least squares does, on a basis that grows
until it also fits nodes that were held back. Either is then pruned to the tolerance.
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
"""The most terms. The tables for that many take about 300 MB and a second or two."""

MOST_NODES = 4 * LARGEST_BASIS + 64

FIRST_BASIS = 36
"""Terms of the first try, unless even the linear ones are more."""

REACH = 30.0
"""A point's *leverage* is the variance of the fit there, if that of a node were 1. Beyond this, the
nodes say too little about it."""

PROBES = 4
"""Random polynomials that estimate the leverage. With fewer, a large one could pass unseen."""

_LEAST_GROWTH, _MOST_GROWTH = 1.3, 3.0  # Of the basis, from one try to the next.
_HOPELESS = 3.0  # Give up if so many times the largest basis would be needed, on good evidence.
_NEARLY = 30.0  # Times the tolerance: about what one more try gains.
_HELD_BACK = 5  # One node in so many.
_FEWEST_USABLE = 0.4  # The share of a cloud's nodes that must have values.
_SPARE = 0.25  # The share of the nodes that a fit, or its test, can do without.
_PRODUCT_SECONDS = 5e-11  # For one multiply-add in a large matrix product, on one core.
_LIFT_SECONDS = 5e-9  # For one term at one node, with the passes that follow.

Carry = Callable[[np.ndarray], np.ndarray]
"""The values `(N, Q)` at nodes `(N, d)`. A row of NaN marks a node that has none."""


@dataclasses.dataclass
class Budget:
    """Seconds that a search may still use. They are counted, not timed, so plans are repeatable."""

    seconds: float
    reserve: float = 0.0  # So many more, once the error is falling fast and nearly small enough.

    def spend(self, seconds: float) -> bool:
        """Take so many, if they are there."""
        if seconds > self.seconds:
            return False
        self.seconds -= seconds
        return True


class Projection(NamedTuple):
    indices: np.ndarray  # (n, d)
    coefficients: np.ndarray  # (n, Q)
    error: np.ndarray  # (Q,) The largest on the nodes, those held back included.
    excess: float  # The largest error over its tolerance.
    probes: np.ndarray  # (n, 4) Their mean square is the leverage. None are needed unless ragged.
    nodes: np.ndarray  # (N, d) Those that were used...
    weights: np.ndarray | None = None  # ...and their weights, if they are those of Gauss's rule.


def node_count(terms: int, dimension: int) -> int:
    """High degrees in few dimensions need more nodes a term, or they swing between them."""
    return int((4 if dimension <= 3 else 2.75) * terms) + 64


def held_back(count: int) -> np.ndarray:
    """Which of so many nodes only test a fit."""
    return np.arange(count) % _HELD_BACK == _HELD_BACK - 2


def by_quadrature(carry: Carry, dimension: int, order: int, tol: np.ndarray) -> Projection:
    """The projection on the terms up to this order by Gauss's rule, less those that `tol` spares.

    It is exact for a polynomial of that order. Its error counts only the terms that were left out.
    """
    ones, indices = np.ones(dimension), total_degree(dimension, order if dimension else 0)
    z = box_grid(-ones, ones, order + 1) if dimension else np.empty((1, 0))
    weights = np.ravel(np.prod(np.meshgrid(*[gauss_legendre(order + 1)[1]] * dimension), axis=0))
    coefficients = (host_lift(z.T, indices) * weights) @ carry(z)
    peaks = abs(coefficients) * host_lift(ones[:, None], indices)
    higher = np.flatnonzero(indices.sum(1) > 1)
    spared = higher[np.argsort((peaks[higher] / tol).max(1))]
    spared = spared[(np.cumsum(peaks[spared], axis=0) < tol).all(1)]
    kept, error = np.setdiff1d(range(len(indices)), spared), peaks[spared].sum(0)
    probes = np.empty((len(kept), 0))
    return Projection(indices[kept], coefficients[kept], error, 0.0, probes, z, weights)


def project(
    z: np.ndarray,
    carry: Carry,
    tol: np.ndarray,
    budget: Budget,
    node_seconds: float,
    largest: int = LARGEST_BASIS,
    *,
    first: int = FIRST_BASIS,
    is_ragged: bool = False,
    prune: bool = True,
) -> Projection | None:
    """The best polynomial found on the first of the nodes `z`, `(N, d)`. See its `excess`.

    The basis grows from about `first` terms to at most `largest`. Nodes from a cloud are
    `is_ragged`: some may have no values, and one that is held back counts only within `REACH`.
    """
    d, best = z.shape[1], None
    indices = total_degree(d, max(1, highest_order(d, min(first, largest))) if d else 0)
    values, share = np.empty((0, len(tol))), 1.0  # The share of the nodes that have values.
    while True:
        n = len(indices)
        count = max(int(node_count(n, d) / share), len(values) + 1)
        if count > len(z) or not budget.spend(_seconds(n, count, values, node_seconds)):
            return best
        values = np.vstack([values, carry(z[len(values) : count])])
        usable = np.isfinite(values).all(1)
        if (share := usable.mean()) < (_FEWEST_USABLE if is_ragged else 1):
            return best
        if usable.sum() < (1 - _SPARE) * node_count(n, d):
            continue
        fit = _Fit(host_lift(z[:count][usable].T, indices), values[usable], tol, is_ragged)
        whole = fit.through(np.arange(n), indices, z[:count])
        if whole.excess <= 1:
            return fit.pruned(whole) if prune else whole
        stalled = best is not None and whole.excess > best.excess / 2
        best = whole if best is None or whole.excess < best.excess else best
        if whole.excess < _NEARLY and not stalled:
            budget.seconds, budget.reserve = budget.seconds + budget.reserve, 0.0
        affordable = (k for k in _sizes(largest, n) if node_count(k, d) <= share * len(z))
        costs = (
            (k, _seconds(k, int(node_count(k, d) / share), values, node_seconds))
            for k in affordable
        )
        most = next((k for k, cost in costs if cost <= budget.seconds), 0)
        larger = fit.larger_basis(whole, most, stalled)
        if larger is None:
            return best
        indices = larger


def _sizes(largest: int, least: int) -> list[int]:
    """Sizes of a basis, from the largest down to a little over the `least`."""
    sizes = (int(largest * 0.93**i) for i in range(100))
    return [size for size in sizes if size > 1.05 * least]


def _seconds(n: int, count: int, known: np.ndarray, node_seconds: float) -> float:
    products = count * n * (n / 2 + 8 * known.shape[1]) + n**3 / 3
    return (
        (count - len(known)) * node_seconds
        + count * n * _LIFT_SECONDS
        + products * _PRODUCT_SECONDS
    )


class _Fit:
    """Least squares on one basis, or on a part of it."""

    def __init__(
        self, lifted: np.ndarray, values: np.ndarray, tol: np.ndarray, is_ragged: bool
    ) -> None:
        self.is_ragged = is_ragged
        held = held_back(len(values))
        self.tol, self.peaks = tol, np.maximum(lifted.max(1), -lifted.min(1))
        lifted /= self.peaks[:, None]
        # An offset would leak into every coefficient through rounding: take it out first.
        self.offset = values.mean(0)
        self.used, self.held = lifted[:, ~held], lifted[:, held]
        self.targets, self.checks = (values[rows] - self.offset for rows in (~held, held))
        self.factors = Factors(self.used)

    def through(self, kept: np.ndarray, indices: np.ndarray, nodes: np.ndarray) -> Projection:
        """The fit on the terms `kept`, of which the first is the constant."""
        factor = self.factors.of(kept)
        weights, misfit = np.zeros((len(self.used), len(self.tol))), self.targets
        for _ in range(3):  # Refining recovers the digits that the normal equations lose.
            step = scipy.linalg.cho_solve(
                (factor, False), (self.used @ misfit)[kept], check_finite=False
            )
            weights[kept] += step
            before, misfit = misfit, self.targets - self.used.T @ weights
            if (abs(misfit) >= 1e-3 * abs(before).max(0)).any(0).all():
                break
        draws = np.random.default_rng(0).normal(size=(len(kept), PROBES))
        probes = scipy.linalg.solve_triangular(factor, draws, check_finite=False)
        checks = abs(self.checks - self.held.T @ weights)
        if self.is_ragged:
            near = np.square(probes.T @ self.held[kept]).mean(0) <= REACH
            checks = checks[near] if near.mean() >= 1 - _SPARE else checks
        error = np.maximum(abs(misfit).max(0), checks.max(0))
        # Where large terms cancel, the rounding of their sum counts too.
        error += np.finfo(working_dtype()).eps * abs(weights).sum(0)
        weights[0] += self.offset
        excess = float(np.nan_to_num(np.max(error / self.tol), nan=np.inf, posinf=np.inf))
        peaks = self.peaks[kept, None]
        probes = probes[:, : PROBES * self.is_ragged]
        return Projection(
            indices[kept], weights[kept] / peaks, error, excess, probes / peaks, nodes
        )

    def sizes(self, whole: Projection) -> np.ndarray:
        """The most that each term adds to any value, over the tolerance."""
        return (abs(whole.coefficients) / self.tol).max(1) * self.peaks

    def pruned(self, whole: Projection) -> Projection:
        """The fewest of the terms, to within a few percent, that still meet the tolerance."""
        sizes = np.where(whole.indices.sum(1) <= 1, np.inf, self.sizes(whole))
        order = np.argsort(-sizes, kind="stable")
        failing, passing = int((sizes > 4).sum()) - 1, len(order)
        best = whole
        while passing - failing > max(1, passing / (40 if passing < 500 else 10)):
            middle = (failing + passing) // 2
            trial = self.through(np.sort(order[:middle]), whole.indices, whole.nodes)
            if trial.excess <= 1:
                best, passing = trial, middle
            else:
                failing = middle
        return best

    def larger_basis(self, whole: Projection, most: int, stalled: bool) -> np.ndarray | None:
        """The next basis to try, of at most `most` terms, or None if none has a chance."""
        n = len(whole.indices)
        if not most or not np.isfinite(whole.excess):
            return None
        decay = terms.decay_rates(whole.indices, self.sizes(whole), whole.excess / 2)
        candidates, sums = terms.likeliest(
            decay, int(min(_HOPELESS * most, 4 * _MOST_GROWTH * n + 2 * len(decay) ** 2))
        )
        # Terms must reach as much further down the model as the error has to fall.
        reach = sums[min(n, len(sums) - 1)] + np.log(whole.excess)
        needed = int(np.searchsorted(sums, reach + 0.5))
        if needed >= int(_HOPELESS * most) and (stalled or n > most / 3):
            return None
        # A whole degree more must be allowed: in many dimensions a part of one helps little.
        leap = max(_MOST_GROWTH * n, len(decay) * (len(decay) + 3) // 2 + 1)
        size = min(int(np.clip(needed, _LEAST_GROWTH * n, leap)), most)
        larger = terms.with_lowest(candidates[:size])
        return larger if len(larger) > n else None
