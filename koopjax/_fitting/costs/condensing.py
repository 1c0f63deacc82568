"""Many runs as a few rows, where the model is a polynomial in the initial state.

The model's values are then `L C`, with `L` the lifted initial states and `C` the coefficients. With
`L = Q R`, the sum of squares is that of `R C - Q' Y` plus a constant. So any number of runs is
*condensed* to as many rows as the basis has functions.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

_WELL_CONDITIONED = 300.0  # Of the lifted states. The Gram matrix loses the square of this.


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
