"""The Legendre products on a box around the attractor, and the nodes that project on them."""

import functools
import heapq
from typing import NamedTuple

import numpy as np

from koopjax._polynomials.legendre import host_lift, host_table
from koopjax._polynomials.quadrature import box_grid, gauss_legendre

_NODES_PER_TERM = 3
"""Where a tensor grid would have more nodes than this for each term, only some are drawn."""

_CORNERS = 64  # This many random corners of the box are drawn, since a polynomial errs most there.
_COMPLEX_STEP = 1e-30  # A complex-step derivative subtracts nothing, so its step can be this small.


class LocalBasis(NamedTuple):
    """`n` Legendre products on the cube `[-1, 1]^d`, with `N` nodes.

    The constant comes first, and then the linear term of each axis.
    """

    terms: np.ndarray  # (n, d) Each function's degree along each axis.
    nodes: np.ndarray  # (N, d)
    values: np.ndarray  # (N, n) The functions at the nodes.
    projector: np.ndarray  # (n, N) From values at the nodes to coefficients.
    taylor: np.ndarray  # (1 + d, n) From coefficients to the value and the gradient at the centre.
    corners: np.ndarray  # (_CORNERS, d)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the functions `(..., n)` at points `(..., d)`, which may be complex."""
        flat = host_lift(points.reshape(-1, points.shape[-1]).T, self.terms)
        return flat.T.reshape(*points.shape[:-1], -1)

    def rates_of_change(self, points: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """Return the functions' time derivatives `(N, n)` at points with these velocities."""
        # This is a complex-step derivative along the velocities, which are scaled to at most one.
        unit = abs(velocities).max() or 1.0
        return self.at(points + 1j * _COMPLEX_STEP / unit * velocities).imag * (
            unit / _COMPLEX_STEP
        )


@functools.lru_cache(maxsize=2)
def local_basis(weights: tuple[float, ...], most_terms: int, order: int) -> LocalBasis:
    """Return the basis of the lowest terms, by a degree in which each axis has its weight.

    An axis along which the box is thin needs fewer terms, and has a larger weight. The total degree
    is at most `order`. The linear terms are included even if they are more than `most_terms`.
    """
    terms, d = _lowest_terms(weights, most_terms, order), len(weights)
    rng, count = np.random.default_rng(0), terms.max() + 2
    line, line_weights = gauss_legendre(int(count))
    if d * np.log(count) <= np.log(_NODES_PER_TERM * len(terms) + 64):
        nodes = box_grid(-np.ones(d), np.ones(d), count)
        node_weights = line_weights[abs(nodes[..., None] - line).argmin(-1)].prod(1)
        values = host_lift(nodes.T, terms).T
    else:
        # Each term draws nodes of the grid where its own square is large. Least squares on those is
        # well conditioned (Cohen and Migliorati's optimal weighted least squares).
        chances = np.cumsum(host_table(line, count - 2).T ** 2 * line_weights, axis=1)
        drawn = np.tile(terms, (_NODES_PER_TERM + 64 // len(terms), 1))
        places = (rng.random((*drawn.shape, 1)) > chances[drawn]).sum(-1)
        nodes = line[places.clip(0, count - 1)]
        values = host_lift(nodes.T, terms).T
        node_weights = 1 / (values**2).sum(1)
    weighted = values.T * node_weights
    projector = np.linalg.solve(weighted @ values, weighted)
    corners = rng.choice([-1.0, 1.0], (_CORNERS, d))
    basis = LocalBasis(terms, nodes, values, projector, np.empty(0), corners)
    gradients = basis.rates_of_change(np.zeros((d, d)), np.eye(d))
    return basis._replace(taylor=np.vstack([basis.at(np.zeros(d)), gradients]))


def _lowest_terms(weights: tuple[float, ...], most: int, order: int) -> np.ndarray:
    """Return the degrees `(n, d)` of about `most` terms of the lowest weighted degree.

    Terms of equal weighted degree are all kept or all left out, since rotation mixes them.
    """
    d = len(weights)
    # A term is the sorted list of its factors' axes, so each has just one parent: the list without
    # its last axis. The heap holds the terms whose parents were taken, by their weighted degree.
    waiting: list[tuple[float, tuple[int, ...]]]
    waiting = [(weights[a] + weights[b], (a, b)) for a in range(d) for b in range(a, d)]
    heapq.heapify(waiting)
    taken: list[tuple[float, tuple[int, ...]]] = []
    while waiting and 1 + d + len(taken) < most:
        taken.append(heapq.heappop(waiting))
        degree, axes = taken[-1]
        for axis in range(axes[-1], d if len(axes) < order else 0):
            heapq.heappush(waiting, (degree + weights[axis], (*axes, axis)))
    limit = waiting[0][0] if waiting else np.inf
    higher = sorted((axes for degree, axes in taken if degree < limit), key=lambda a: (len(a), a))
    listed = [(), *((axis,) for axis in range(d)), *higher]
    return np.array([np.bincount(np.array(axes, int), minlength=d) for axes in listed])
