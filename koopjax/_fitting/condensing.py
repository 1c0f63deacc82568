"""Reducing any number of runs with known initial states to as many rows as a basis has functions.

If one polynomial gives the outputs from the initial state, the model's values are `L C`, with `L`
the lifted states and `C` the coefficients. With `L = Q R`, the sum of squares is that of
`R C - Q' Y` plus a constant. Only the box's Gauss nodes need be carried to get `C`.
"""

import numpy as np
import scipy.linalg

from koopjax._flow.sampling import cube_points, in_box
from koopjax._flow.stages import first_order
from koopjax._polynomials.indices import basis_size, highest_order
from koopjax._polynomials.legendre import host_lift
from koopjax._polynomials.projection import grid

_LARGEST = 800  # Basis functions.


def condensing_orders(x0: np.ndarray) -> list[int]:
    """The orders at which condensing these initial states would save work, lowest first."""
    dimension = max(1, int(np.count_nonzero(np.ptp(x0, axis=0))))
    top = min(highest_order(dimension, max(1, min(_LARGEST, len(x0) // 5))), 40)
    orders, order = (
        [],
        max(first_order(dimension), min(highest_order(dimension, 40 * dimension), top, 12)),
    )
    while order <= top:
        orders.append(order)
        order = max(order + 1, highest_order(dimension, int(1.8 * basis_size(dimension, order))))
    return orders


class Condensed:
    """The data `(N, T, k)` of runs from `x0`, reduced at one order."""

    def __init__(self, x0: np.ndarray, values: np.ndarray, order: int) -> None:
        lower, upper = x0.min(0), x0.max(0)
        axes = np.flatnonzero(upper > lower) if (upper > lower).any() else np.array([0])
        nodes = grid(len(axes), order)
        probes = cube_points(len(axes), 8 * len(axes), 0)
        self.states = np.tile(lower, (nodes.size + len(probes), 1))
        """What is carried in place of the runs: the nodes, then probes."""
        self.states[:, axes] = in_box(np.vstack([nodes.nodes.T, probes]), lower[axes], upper[axes])
        project = np.pad(nodes.project(np.eye(nodes.size)).T, ((0, 0), (0, len(probes))))
        self.misfit = host_lift(probes.T, nodes.indices).T @ project
        """From the carried values to the polynomial's error at the probes."""
        self.misfit[:, nodes.size :] -= np.eye(len(probes))
        unit = (2 * x0 - lower - upper)[:, axes] / np.where(upper > lower, upper - lower, 1)[axes]
        self._q, r = _orthogonalise(host_lift(unit.T, nodes.indices).T)
        self.matrix = r @ project
        """From the carried values to the rows."""
        self.rows = np.tensordot(self._q.T, values, 1)
        self.rest = np.zeros(values.shape[1:])
        """The sum of squares, `(T, k)`, that no polynomial of this order explains."""
        for first in range(0, len(values), 256):  # In pieces that stay in cache.
            runs = slice(first, first + 256)
            beyond = self.expand(self.rows, runs) - values[runs]
            self.rest += np.einsum("ntk,ntk->tk", beyond, beyond)

    def expand(self, rows: np.ndarray, runs: np.ndarray | slice) -> np.ndarray:
        """Some runs' values, from rows."""
        return np.tensordot(self._q[runs], rows, 1)


def _orthogonalise(lifted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Q` and `R`. States that fill their box allow the faster way, through the Gram matrix."""
    r, failed = scipy.linalg.lapack.dpotrf(lifted.T @ lifted)
    if not failed:
        inverse = scipy.linalg.lapack.dtrtri(r)[0]
        if np.linalg.norm(r, 1) * np.linalg.norm(inverse, 1) < 300:
            return lifted @ inverse, r
    return scipy.linalg.qr(lifted, mode="economic", check_finite=False)
