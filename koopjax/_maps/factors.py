"""The triangular factor of a least-squares problem, for any subset of its terms."""

import functools

import numpy as np
import scipy.linalg

from koopjax._checks import working_dtype

_RIDGE = 1e-14  # Keeps the Gram matrix positive where the nodes leave terms undetermined.
_FINER_RIDGE = 1e-22  # The same for QR, which does not square the matrix.


class Factors:
    """Cholesky's method is the quicker. But nodes that leave much of their box empty, as those of
    a Gaussian or of one side of a switch do, make the terms nearly dependent. The Gram matrix then
    holds a fit to about seven digits, and QR is needed."""

    def __init__(self, lifted: np.ndarray) -> None:
        """`lifted` is `(n, N)`: each term at each node."""
        self._lifted, self._gram = lifted, lifted @ lifted.T

    def of(self, kept: np.ndarray) -> np.ndarray:
        """The upper triangle `R` for which `R' R` is the Gram matrix of the terms `kept`."""
        gram = self._gram[np.ix_(kept, kept)]
        squares, ridge = np.diag(gram).copy(), _RIDGE * len(self._gram) ** 0.5
        gram[np.diag_indices_from(gram)] += ridge * squares
        norm = np.linalg.norm(gram, 1)
        factor, failed = scipy.linalg.lapack.dpotrf(gram.T, overwrite_a=True)
        # In float32, the large coefficients that QR allows could not be summed.
        is_wide = working_dtype() == np.float64
        if not failed and (not is_wide or scipy.linalg.lapack.dpocon(factor, norm)[0] > ridge):
            return factor
        damping = np.diag(np.sqrt((_FINER_RIDGE if is_wide else ridge) * squares))
        return _triangle(np.vstack([self._whole[:, kept], damping]))

    @functools.cached_property
    def _whole(self) -> np.ndarray:
        return _triangle(self._lifted.T)


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))
