"""The eigenfunctions as polynomials on a *ladder* of nested boxes, each with its error.

A small box gives an accurate polynomial. But a state takes longer to get there, and an error is
multiplied by `exp(-lambda t)` on the way back. So a fast eigenfunction is best read in a large box,
and a slow one in any. Each size is one *rung* of the ladder, and a state uses whichever serves it.

In shapes, `K` counts the centres of the `Attractor`, `d` the local coordinates, and `n` the terms.
"""

from typing import NamedTuple

import numpy as np

from koopjax._eigenfunctions.attractor import Attractor
from koopjax._eigenfunctions.boxes.basis import LocalBasis, local_basis
from koopjax._eigenfunctions.boxes.coefficients import coefficients_of
from koopjax._eigenfunctions.boxes.operators import axis_weights, operator_on, radii_for
from koopjax._eigenfunctions.field import rounding

_WIDENING_FACTOR = 1.2
"""Each polynomial is made again on a box that is wider by this factor, and the two are compared."""

_RESOLVED_ERROR = 1e-4
"""A box on which every eigenfunction has a relative error below this lies in the basin, since at
the basin's edge some eigenfunction is infinite."""

_MAX_RUNG_ERROR = 1e-2  # A rung whose best relative error is larger than this is not kept.
_FIRST_SIZE_ON_CYCLE = 0.4  # The size to begin with. A larger box would reach across the cycle.
_LARGEST_SIZE = 16.0  # The size of the largest box that is tried. The motion's own size is one.

_DEPTH = 8.0
"""The smallest box is at least this many times smaller than one that is known to lie in the basin.
Motion from it then stays where the field has been seen."""

# The budget of terms. About an equilibrium, a solve is dense and costs their cube. About a cycle it
# costs that on every section, and each node must be integrated.
_TERMS_PER_AXIS, _MOST_TERMS, _CYCLE_WORK = 150, 900, 2.5e7


class Rung(NamedTuple):
    """Boxes of one size, about each of the `K` centres, for the `m` eigenfunctions."""

    size: float
    radii: np.ndarray  # (K, d)
    coefficients: np.ndarray  # (K, n, m)
    errors: np.ndarray  # (K, m) Bounds over the box. Infinite where there is no polynomial.
    magnitudes: np.ndarray  # (K, m) The largest values on the box.
    is_in_basin: bool

    @property
    def relative_errors(self) -> np.ndarray:
        """Each eigenfunction's relative error on the worst of the boxes, `(m,)`."""
        return np.nan_to_num(self.errors / self.magnitudes, nan=np.inf, posinf=np.inf).max(0)


def basis_for(attractor: Attractor) -> LocalBasis:
    """Return the largest basis that the dimension and the precision allow."""
    weights, is_double = axis_weights(attractor), rounding() < 1e-10
    if attractor.sections is None:
        most, order = min(_TERMS_PER_AXIS * len(weights), _MOST_TERMS), 14 if is_double else 7
    else:
        most = int((_CYCLE_WORK / len(attractor.centres)) ** (1 / 3))
        order = 10 if is_double and attractor.field.stiff is False else 6
    return local_basis(tuple(weights.tolist()), most, order)


def log_far_errors(attractor: Attractor, rung: Rung) -> np.ndarray:
    """Return the logarithms `(m,)` of the errors for a state that comes from a distance of one.

    While the distance shrinks to the rung's size, an eigenfunction that decays `p` times as fast as
    the slowest shrinks by the `p`-th power of that, and its error grows by as much on the way back.
    """
    typical_sizes = np.linalg.norm(attractor.gradients, axis=2) + abs(attractor.values)
    errors = np.nan_to_num(rung.errors / typical_sizes, nan=np.inf, posinf=np.inf).max(0)
    powers = np.nan_to_num(attractor.decay_rates / attractor.slowest_rate, nan=1, posinf=1e9)
    return np.log(errors + np.finfo(float).tiny) - powers * np.log(rung.size)


def ladder_for(attractor: Attractor, basis: LocalBasis, tol: float) -> list[Rung]:
    """Return the rungs, from the largest down to where smaller ones would gain nothing."""
    is_cycle = attractor.sections is not None
    # Finer steps serve more states, but a rung is costly if it is large or its nodes are stiff.
    is_costly = attractor.field.stiff is None if is_cycle else len(basis.terms) > _MOST_TERMS / 2
    ratio = 2.5 if is_costly else 2.0
    top = size = _FIRST_SIZE_ON_CYCLE if is_cycle else 1.0
    # If only the phase, which comes first, can be computed, it gains nothing from a large box.
    if is_cycle and all(attractor.reasons[1:]):
        top = size = _FIRST_SIZE_ON_CYCLE / 20
    smallest = rounding() ** 0.6 * max(abs(attractor.centres).max(), 1)
    rungs: list[Rung] = []
    while size > smallest and not _is_deep_enough(attractor, rungs, tol):
        rung = _rung(attractor, basis, size)
        rungs += [] if rung is None else [rung]
        size /= ratio if rung is not None else ratio**2
    # Only an eigenfunction that is faster than the slowest can gain from a box beyond the first.
    is_fast = attractor.decay_rates > attractor.slowest_rate
    while rungs and rungs[0].size == top and (top := top * ratio) <= _LARGEST_SIZE:
        if (rungs[0].relative_errors[is_fast] < tol / 100).any():
            rung = _rung(attractor, basis, top)
            rungs[:0] = [] if rung is None else [rung]
    if rungs:  # Nothing smaller can be resolved, so a state in the last box has arrived.
        rungs[-1] = rungs[-1]._replace(is_in_basin=True)
    return rungs


def _is_deep_enough(attractor: Attractor, rungs: list[Rung], tol: float) -> bool:
    """Return whether the last rung is well inside the basin, and gained little on the one above."""
    if not any(rung.is_in_basin and rung.size >= _DEPTH * rungs[-1].size for rung in rungs):
        return False
    before, last = rungs[-2:]
    gains_near = (last.errors.max(0) < before.errors.max(0) / 2) & (last.errors.max(0) > tol / 1e4)
    far = log_far_errors(attractor, last)
    gains_far = (far < log_far_errors(attractor, before) - np.log(2)) & (far > np.log(tol / 1e4))
    return not (gains_near | gains_far).any()


def _rung(attractor: Attractor, basis: LocalBasis, size: float) -> Rung | None:
    """Return the rung of this size, or None if it would be of no use."""
    radii = radii_for(attractor, basis, size)
    wider = operator_on(attractor, basis, _WIDENING_FACTOR * radii)
    operator = wider and operator_on(attractor, basis, radii)
    if operator is None or wider is None:
        return None
    count, m = attractor.values.shape
    coefficients = np.zeros((count, len(basis.terms), m), complex)
    wider_coefficients, errors = np.zeros_like(coefficients), np.full((count, m), np.inf)
    for j in (j for j, reason in enumerate(attractor.reasons) if not reason):
        if j and _are_conjugate(attractor, j - 1, j):
            coefficients[..., j] = coefficients[..., j - 1].conj()
            wider_coefficients[..., j], errors[:, j] = (
                wider_coefficients[..., j - 1].conj(),
                errors[:, j - 1],
            )
            continue
        coefficients[..., j] = coefficients_of(attractor, operator, radii, j)
        wider_coefficients[..., j] = coefficients_of(attractor, wider, _WIDENING_FACTOR * radii, j)
        errors[:, j] = operator.implied_errors(attractor.eigenvalues[j], coefficients[..., j])
    points = np.vstack([basis.corners, basis.nodes[:: 1 + len(basis.nodes) // 512]])
    values = basis.at(points) @ coefficients
    errors += abs(values - basis.at(points / _WIDENING_FACTOR) @ wider_coefficients).max(1)
    errors = np.nan_to_num(2 * errors, nan=np.inf, posinf=np.inf)
    coefficients = np.where(np.isfinite(errors)[:, None], coefficients, 0)
    rung = Rung(size, radii, coefficients, errors, abs(values).max(1), wider.is_nearly_linear)
    if rung.relative_errors.min() > _MAX_RUNG_ERROR and not rung.is_in_basin:
        return None
    return rung._replace(
        is_in_basin=rung.is_in_basin or rung.relative_errors.max() < _RESOLVED_ERROR
    )


def _are_conjugate(attractor: Attractor, first: int, second: int) -> bool:
    """Return whether eigenfunction `second` is the complex conjugate of eigenfunction `first`."""
    eigenvalues, gradients = attractor.eigenvalues, attractor.gradients
    is_pair = eigenvalues[first].imag > 0 and eigenvalues[first].conj() == eigenvalues[second]
    return is_pair and np.allclose(gradients[:, first].conj(), gradients[:, second], 1e-12, 0)
