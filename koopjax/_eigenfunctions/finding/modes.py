"""The eigenvalues and left eigenvectors of a matrix whose entries are known only roughly."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from koopjax._eigenfunctions.field import rounding

DEFECTIVE = "its eigenvalue is repeated and defective, so there is no further eigenfunction"

_MARGIN = 10.0  # Two numbers count as different if they are this many first-order errors apart.


class LinearModes(NamedTuple):
    """The eigenvalues of a `(d, d)` matrix, with their errors and their eigenvectors."""

    eigenvalues: np.ndarray  # (d,)
    errors: np.ndarray  # (d,) The error of each eigenvalue.
    left: np.ndarray  # (d, d) A left eigenvector in each row, or zeros where there is none.
    right: np.ndarray  # (d, d) A right eigenvector in each row. They may be nearly parallel.

    def ordered(self, exponents: np.ndarray) -> "LinearModes":
        """Sort the modes by the falling real parts of `exponents`.

        In a conjugate pair, the member with the positive imaginary part comes first.
        """
        order = np.lexsort((-exponents.imag, abs(exponents.imag), -exponents.real))
        return LinearModes(*(part[order] for part in self))


def linear_modes(matrix: np.ndarray, noise: np.ndarray | float) -> LinearModes:
    """Decompose a real matrix, whose entries may be off by `noise`.

    Noise splits a repeated eigenvalue, and a defective one by far more than the noise itself. So
    eigenvalues that lie within each other's errors are replaced by their mean, which is accurate.
    The singular values at that mean then tell how many eigenvectors there really are.
    """
    values, left, right = scipy.linalg.eig(matrix, left=True, right=True)
    left, right = left.conj().T.astype(complex), right.T.astype(complex)
    noise = noise + np.full(matrix.shape, np.finfo(float).eps * abs(matrix).max())
    overlaps = np.maximum(abs((left * right).sum(1)), np.finfo(float).eps)
    errors = ((abs(left) @ noise) * abs(right)).sum(1) / overlaps
    # A defective eigenvalue's first-order error is unbounded, but noise splits it only by a root
    # of the noise. So the distance within which eigenvalues are merged is capped.
    within = np.minimum(_MARGIN * (errors + errors[:, None]), rounding() ** 0.25 * abs(values))
    count, labels = connected_components(abs(values - values[:, None]) <= within, directed=False)
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        if len(members) > 1:
            mean, error = values[members].mean(), _MARGIN * np.linalg.norm(noise)
            spread = abs(values[members] - mean).max()
            mean = mean.real if abs(mean.imag) <= spread else mean
            vectors, singular, _ = np.linalg.svd(matrix - mean * np.eye(len(matrix)))
            is_null = singular[::-1][: len(members)] <= _MARGIN * (error + spread)
            is_null[0] = True  # Every eigenvalue has at least one eigenvector.
            left[members] = vectors.conj().T[::-1][: len(members)] * is_null[:, None]
            values[members], errors[members] = mean, error + spread * is_null.all()
    return LinearModes(values, errors, left, right)
