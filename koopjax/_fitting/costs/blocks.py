"""Symmetric matrices in which the runs' own unknowns meet only through the shared ones.

Such a matrix is held as `(R, D, D)`, with a block for each run. The blocks' parts in the shared
columns add up. In every function, `shared` is the number of those columns.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import numpy as np

# In a matrix with a unit diagonal, an eigenvalue this small is only rounding.
_ZERO_EIGENVALUE = 1e-14


def pooled(values: np.ndarray, shared: int) -> np.ndarray:
    """Return the `(R, D)` values, with each shared column's sum in all its rows."""
    if len(values) == 1:
        return values
    values = values.copy()
    values[:, :shared] = values[:, :shared].sum(0)
    return values


def gram(rows: np.ndarray) -> np.ndarray:
    """Return the Gram matrices `(R, D, D)` of the `rows`, which are `(R, S, D)`."""
    return rows.swapaxes(1, 2) @ rows


def root(matrix: np.ndarray, shared: int) -> np.ndarray:
    """Return rows `(R, D, D)` whose Gram matrix is `matrix` without its negative curvature."""
    # Scale the matrix to a unit diagonal, so that one threshold on the eigenvalues suits any units.
    p, scale = shared, np.sqrt(abs(pooled(matrix.diagonal(0, 1, 2), shared)))
    scale = np.where(scale > 0, scale, 1)[:, None]
    matrix, rows = matrix / scale / scale.swapaxes(1, 2), np.zeros_like(matrix)
    # Factor each run's own block, and then the Schur complement of the shared columns.
    rows[:, p:, p:], inverse = _square_root(matrix[:, p:, p:])
    rows[:, p:, :p] = inverse @ matrix[:, p:, :p]
    rows[0, :p, :p] = _square_root((matrix[:, :p, :p] - gram(rows[:, p:, :p])).sum(0))[0]
    return rows * scale


def _square_root(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `L` such that `L' L` is each matrix's positive part, and the pseudoinverse of `L'`."""
    values, vectors = np.linalg.eigh(matrices)
    is_positive, vectors = (values > _ZERO_EIGENVALUE)[..., None], vectors.swapaxes(-1, -2)
    roots = np.sqrt(np.where(is_positive, values[..., None], 1))
    return is_positive * vectors * roots, is_positive * vectors / roots
