"""An eigenfunction's coefficients, from the operator on a box and its known linear part.

The eigenvalue is known from the linear motion, and so are the value and the gradient at each
centre. They take the place of the constant's and the linear terms' equations, and one linear solve
gives the rest. No eigenvector of the large matrix is needed, so repeated eigenvalues do no harm.

That solve is singular at a *resonance*, where the eigenvalue is a sum of others. A product of their
eigenfunctions then has the same eigenvalue, and either no eigenfunction with this gradient exists,
or there is a whole family. One further condition picks a member of the family. If there is none,
the result has a residual that no smaller box removes.

In shapes, `K` counts the centres of the `Attractor`, `d` the local coordinates, `n` the terms, and
`r` the resonances. The first `1 + d` terms are the constant and the linear ones.
"""

import numpy as np
import scipy.linalg

from koopjax._eigenfunctions.attractor import Attractor
from koopjax._eigenfunctions.boxes.basis import LocalBasis
from koopjax._eigenfunctions.boxes.operators import BoxGenerator, SectionMaps


def resonances(attractor: Attractor, basis: LocalBasis, index: int) -> np.ndarray:
    """Return each way `(r, d)` to write eigenvalue `index` as a sum of decaying eigenvalues.

    A row says how often each of the last `d` eigenvalues, which decay, occurs in the sum. Only the
    rows that are nonlinear terms of the basis are tried.
    """
    d = basis.terms.shape[1]
    powers, is_known = basis.terms[1 + d :], np.isfinite(attractor.eigenvalue_errors[-d:])
    powers = powers[~powers[:, ~is_known].any(1)]
    eigenvalues, errors = attractor.eigenvalues, attractor.eigenvalue_errors
    misses = powers @ np.nan_to_num(eigenvalues[-d:]) - eigenvalues[index]
    if attractor.sections is not None:  # Any multiple of the cycle's frequency may be added.
        misses -= eigenvalues[0] * np.round(misses.imag / eigenvalues[0].imag)
    return powers[abs(misses) <= 10 * (powers @ np.nan_to_num(errors[-d:]) + errors[index])]


def coefficients_of(
    attractor: Attractor, operator: BoxGenerator | SectionMaps, radii: np.ndarray, index: int
) -> np.ndarray:
    """Return one eigenfunction's coefficients `(K, n)` on boxes `(K, d)`, or NaN on failure."""
    basis, eigenvalue = operator.basis, attractor.eigenvalues[index]
    (count, d), n = radii.shape, len(basis.terms)
    known = np.zeros((count, n), complex)
    known[:, 0] = attractor.values[:, index]
    known[:, 1 : 1 + d] = attractor.gradients[:, index] * radii
    # An eigenfunction's size may vary enormously round a cycle, so each section's is divided out.
    sizes, constant = abs(known).max(1), basis.taylor[0, 0]
    ahead = operator.matrices(eigenvalue if eigenvalue.imag else eigenvalue.real)
    ahead = ahead * (np.roll(sizes, -1) / sizes)[:, None, None]
    # The first `1 + d` equations are replaced by the known value and gradient at the centre.
    here = np.eye(n)
    here[: 1 + d], ahead[:, : 1 + d] = basis.taylor / constant, 0
    columns, rows = _resonant_border(attractor, basis, radii[0], index)
    try:
        solution = _cyclic_solve(here, ahead, known / sizes[:, None] / constant, columns, rows)
    except np.linalg.LinAlgError:
        return known * np.nan
    return solution * sizes[:, None]


def _resonant_border(
    attractor: Attractor, basis: LocalBasis, radii: np.ndarray, index: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a further unknown `(n, r)` and a further condition `(r, n)` for each resonance.

    The unknown is how much of the resonant product the equation is allowed to leave over. The
    condition is that the eigenfunction has no Taylor term of that product's degree along a line on
    which the product does not vanish. That is the same condition on a box of any size.
    """
    (n, d), powers = basis.terms.shape, resonances(attractor, basis, index)
    if not len(powers):
        return np.zeros((n, 0)), np.zeros((0, n))
    gradients = attractor.gradients[0, -d:]
    linear = basis.nodes @ (gradients * radii).T
    products = ((linear / abs(linear).max(0).clip(1e-300))[:, None] ** powers).prod(-1)
    columns = basis.projector @ products
    columns[: 1 + d] = 0
    lines = powers @ np.linalg.pinv(gradients).T / radii
    count = basis.terms.sum(1).max() + 1
    # A Fourier transform of the values on a complex circle gives the Taylor terms along each line.
    circle = np.exp(2j * np.pi * np.arange(count) / count) / 2
    on_circles = basis.at(circle[:, None, None] * lines / abs(lines).max(1, keepdims=True))
    rows = np.fft.fft(on_circles, axis=0)[powers.sum(1), np.arange(len(powers))]
    return columns / abs(columns).max(0), rows / abs(rows).max(1, keepdims=True)


def _cyclic_solve(
    here: np.ndarray, ahead: np.ndarray, wanted: np.ndarray, columns: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Solve `here @ c[k] - ahead[k] @ c[k + 1] = wanted[k]`, with a border on the first block.

    The *border* is the further unknowns `columns` and conditions `rows` of `_resonant_border`.

    Some terms grow round a cycle and others decay, so no marching direction is stable. Instead each
    `c[k]` is eliminated by an orthogonal transformation of the two block rows that hold it. That
    leaves one relation between `c[0]` and `c[K]`, which are the same.
    """
    (count, n), r = wanted.shape, len(rows)
    # A relation is `following @ c[k] + first @ (c[0], border's unknowns, -1) = 0`.
    following, first = -ahead[0], np.hstack([here, columns, wanted[0, :, None]])
    eliminated = []
    for k in range(1, count):
        turn, triangle = np.linalg.qr(np.vstack([following, here]), mode="complete")
        upper, lower = turn[:n].conj().T, turn[n:].conj().T
        following, first = -lower @ ahead[k], upper @ first
        first[:, -1] += lower @ wanted[k]
        eliminated.append((triangle[:n], following[:n], first[:n]))
        following, first = following[n:], first[n:]
    matrix = np.block([[first[:, :n] + following, first[:, n:-1]], [rows, np.zeros((r, r))]])
    matrix, right = matrix if matrix.imag.any() else matrix.real, np.r_[first[:, -1], np.zeros(r)]
    # The real and imaginary parts are solved for separately, so that a real matrix stays real.
    start = np.linalg.solve(matrix, np.stack([right.real, right.imag], 1)) @ [1, 1j]
    solution = [start[:n]]
    for triangle, following, first in reversed(eliminated):
        right = -following @ solution[-1] - first @ np.r_[start, -1]
        solution.append(scipy.linalg.solve_triangular(triangle, right, check_finite=False))
    # Back substitution gave `c[0]`, and then `c[K - 1]` down to `c[1]`.
    return np.array([solution[0], *solution[:0:-1]])
