"""Reducing many runs to a few rows, where the model is a polynomial in the initial state.

The model's values are then `L C`, where `L` holds the `n` basis functions at each run's initial
state (the *lifted* states) and `C` the coefficients. With `L = Q R` and the data `Y`, the sum of
squares is that of `R C - Q' Y` plus a constant. So any number of runs is *condensed* to `n` rows.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

# The Gram matrix loses accuracy by the square of the lifted states' condition number, so it is used
# only if that number is below this limit.
_MAX_CONDITION = 300.0


class CondensedRuns(NamedTuple):
    """The factors `Q R` of the lifted states, and the data as `n` rows."""

    q: np.ndarray  # (N, n) It takes values for the rows to values for the runs.
    r: np.ndarray  # (n, n) It takes the coefficients to values for the rows.
    rows: np.ndarray  # (n, T, k) The condensed data, `Q' Y`.


def condense(lifted: np.ndarray, values: np.ndarray) -> CondensedRuns:
    """Condense the data `(N, T, k)` of runs whose lifted initial states are `(N, n)`."""
    q, r = _orthogonalise(lifted)
    return CondensedRuns(q, r, np.tensordot(q.T, values, 1))


def _orthogonalise(lifted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors `Q` and `R` of the lifted states.

    States that fill their box are well conditioned, which allows the faster way: a Cholesky
    factorisation of their Gram matrix.
    """
    # LAPACK's `dpotrf` is the Cholesky factorisation, and `dtrtri` inverts a triangular matrix.
    r, failed = scipy.linalg.lapack.dpotrf(lifted.T @ lifted)
    if not failed:
        inverse = scipy.linalg.lapack.dtrtri(r)[0]
        if np.linalg.norm(r, 1) * np.linalg.norm(inverse, 1) < _MAX_CONDITION:
            return lifted @ inverse, r
    return scipy.linalg.qr(lifted, mode="economic", check_finite=False)
