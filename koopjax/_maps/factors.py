"""The triangular factor of a least-squares problem, for any subset of its terms."""

import functools

import numpy as np
import scipy.linalg

from koopjax._checks import working_dtype

# This share of the diagonal is added to the Gram matrix. It keeps the matrix positive definite
# where the nodes leave some terms undetermined.
_CHOLESKY_RIDGE = 1e-14
# QR does not square the matrix, so it can do with a much smaller ridge.
_QR_RIDGE = 1e-22


class Factors:
    """Factors the Gram matrix of any subset of a basis, by Cholesky's method or else by QR.

    Cholesky's method is the quicker. But nodes that leave much of their box empty, as those of a
    Gaussian or of one side of a switch do, make the terms nearly dependent. The Gram matrix then
    limits a fit to about seven digits, and QR is needed.
    """

    def __init__(self, lifted: np.ndarray) -> None:
        """Form the Gram matrix of `lifted`, `(n, N)`, the values of `n` terms at `N` nodes."""
        self._lifted, self._gram = lifted, lifted @ lifted.T

    def of(self, kept: np.ndarray) -> np.ndarray:
        """Return the upper triangle `R` for which `R' R` is the Gram matrix of the terms `kept`."""
        gram = self._gram[np.ix_(kept, kept)]
        squares, ridge = np.diag(gram).copy(), _CHOLESKY_RIDGE * len(self._gram) ** 0.5
        gram[np.diag_indices_from(gram)] += ridge * squares
        norm = np.linalg.norm(gram, 1)
        factor, failed = scipy.linalg.lapack.dpotrf(gram.T, overwrite_a=True)
        # In float32, the large coefficients that QR allows could not be summed.
        is_float64 = working_dtype() == np.float64
        # LAPACK's `dpocon` estimates the reciprocal of the condition number.
        if not failed and (not is_float64 or scipy.linalg.lapack.dpocon(factor, norm)[0] > ridge):
            return factor
        damping = np.diag(np.sqrt((_QR_RIDGE if is_float64 else ridge) * squares))
        return _qr_triangle(np.vstack([self._full_factor[:, kept], damping]))

    @functools.cached_property
    def _full_factor(self) -> np.ndarray:
        """The QR factor for all the terms. A subset's factor follows from its columns."""
        return _qr_triangle(self._lifted.T)


def _qr_triangle(matrix: np.ndarray) -> np.ndarray:
    """Return the triangle `R` of the matrix's QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))
