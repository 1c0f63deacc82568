"""Standing in for many runs by the nodes of a polynomial in the initial state.

The model's values are then `L C`, with `L` the lifted initial states and `C` the coefficients. With
`L = Q R`, the sum of squares is that of `R C - Q' Y` plus a constant. So any number of runs is
*condensed* to as many rows as the basis has functions.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from koopjax._polynomials.indices import total_degree
from koopjax._polynomials.legendre import host_lift
from koopjax._polynomials.quadrature import box_grid, gauss_legendre

_WELL_CONDITIONED = 300.0  # Of the lifted states. The Gram matrix loses the square of this.


class Nodes(NamedTuple):
    """The Gauss nodes of the box around some initial states, on the axes along which they vary."""

    box: np.ndarray  # (2, m)
    indices: np.ndarray  # (n, axes)
    states: np.ndarray  # (nodes, m)
    project: np.ndarray  # (n, nodes) From values at the nodes to coefficients.

    def lift(self, x0: np.ndarray) -> np.ndarray:
        """`(N, n)` from `(N, m)`."""
        lower, upper = self.box[:, axes := varying_axes(self.box)]
        z = (2 * x0[:, axes] - lower - upper) / np.where(upper > lower, upper - lower, 1)
        return host_lift(z.T, self.indices).T

    def needed(self, squares: np.ndarray, allowed: float) -> np.ndarray:
        """The terms to keep, if each coefficient's square is given, and the others may have this
        mean square over the box."""
        ascending, volume = np.argsort(squares), 2.0 ** self.indices.shape[1]
        dropped = np.searchsorted(np.cumsum(squares[ascending]), allowed * volume)
        return np.union1d(ascending[dropped:], [0])

    def only(self, terms: np.ndarray) -> "Nodes":
        return self._replace(indices=self.indices[terms], project=self.project[terms])


def varying_axes(x0: np.ndarray) -> np.ndarray:
    """At least one."""
    varies = np.ptp(x0, axis=0) > 0
    return np.flatnonzero(varies) if varies.any() else np.array([0])


def around(x0: np.ndarray, order: int) -> Nodes:
    box = np.stack([x0.min(0), x0.max(0)]).astype(float)
    axes = varying_axes(box)
    ones, indices = np.ones(len(axes)), total_degree(len(axes), order)
    z, weights = box_grid(-ones, ones, order + 1), gauss_legendre(order + 1)[1]
    weights = np.prod(np.meshgrid(*[weights] * len(axes)), axis=0).ravel()
    states = np.tile(box.mean(0), (len(z), 1))
    states[:, axes] += z * np.diff(box[:, axes], axis=0) / 2
    return Nodes(box, indices, states, host_lift(z.T, indices) * weights)


class Condensed(NamedTuple):
    q: np.ndarray  # (N, n) From the rows to the runs.
    r: np.ndarray  # (n, n) From the coefficients to the rows.
    rows: np.ndarray  # (n, T, k) The data.


def condense(lifted: np.ndarray, values: np.ndarray) -> Condensed:
    """The data `(N, T, k)` of runs whose initial states lift to `(N, n)`."""
    q, r = _orthogonalise(lifted)
    return Condensed(q, r, np.tensordot(q.T, values, 1))


def _orthogonalise(lifted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Q` and `R`. States that fill their box allow the faster way, through the Gram matrix."""
    r, failed = scipy.linalg.lapack.dpotrf(lifted.T @ lifted)
    if not failed:
        inverse = scipy.linalg.lapack.dtrtri(r)[0]
        if np.linalg.norm(r, 1) * np.linalg.norm(inverse, 1) < _WELL_CONDITIONED:
            return lifted @ inverse, r
    return scipy.linalg.qr(lifted, mode="economic", check_finite=False)
