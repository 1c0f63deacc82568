"""Symmetric matrices in which the runs' own unknowns meet only through the shared ones.

One is held as `(R, D, D)`: a block for each run, whose parts in the shared columns add up.
"""

import numpy as np

_ROUNDING = 1e-14  # An eigenvalue this small, of a matrix with a unit diagonal, is zero.


def pooled(values: np.ndarray, shared: int) -> np.ndarray:
    """`(R, D)` values, with each shared column's sum in all its rows."""
    if len(values) == 1:
        return values
    values = values.copy()
    values[:, :shared] = values[:, :shared].sum(0)
    return values


def gram(rows: np.ndarray) -> np.ndarray:
    """`(R, D, D)` from `(R, S, D)`."""
    return rows.swapaxes(1, 2) @ rows


def root(matrix: np.ndarray, shared: int) -> np.ndarray:
    """Rows `(R, D, D)` whose Gram matrix is this one, without its negative curvature."""
    p, scale = shared, np.sqrt(abs(pooled(matrix.diagonal(0, 1, 2), shared)))
    scale = np.where(scale > 0, scale, 1)[:, None]
    matrix, rows = matrix / scale / scale.swapaxes(1, 2), np.zeros_like(matrix)
    rows[:, p:, p:], inverse = _square_root(matrix[:, p:, p:])
    rows[:, p:, :p] = inverse @ matrix[:, p:, :p]
    rows[0, :p, :p] = _square_root((matrix[:, :p, :p] - gram(rows[:, p:, :p])).sum(0))[0]
    return rows * scale


def _square_root(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`L` with `L' L` their positive part, and the pseudoinverse of `L'`."""
    values, vectors = np.linalg.eigh(matrices)
    kept, vectors = (values > _ROUNDING)[..., None], vectors.swapaxes(-1, -2)
    roots = np.sqrt(np.where(kept, values[..., None], 1))
    return kept * vectors * roots, kept * vectors / roots
