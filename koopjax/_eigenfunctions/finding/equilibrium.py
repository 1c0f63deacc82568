"""The equilibrium at which a motion has come to rest, and the linear motion about it."""

import numpy as np

from koopjax._eigenfunctions.attractor import Attractor, normalising_factor
from koopjax._eigenfunctions.field import LEAST_TOL_ROUNDINGS, ScaledField, rounding
from koopjax._eigenfunctions.finding.modes import DEFECTIVE, LinearModes, linear_modes

# Newton's method takes this many steps. It starts so near that a simple root needs only three.
_NEWTON_STEPS = 8
_MAX_MISSED_SHARE = 1e-2  # The share of the way to the root that Newton's first step may miss.


def root_near(field: ScaledField, y: np.ndarray, noise: float) -> np.ndarray | None:
    """Return the equilibrium near `y` if the field is as good as linear between them, or None.

    Differences below `noise`, the error of `y`, count for nothing.
    """
    points = [y]
    for _ in range(_NEWTON_STEPS):
        rate, jacobian = field.rates(points[-1][None])[0], field.jacobians(points[-1][None])[0]
        if not np.isfinite(rate.sum() + jacobian.sum()):
            return None
        # With each equation on its own scale, a slow one is not lost beside a fast one.
        weights = abs(jacobian) @ np.maximum(abs(points[-1]), 1) + np.finfo(float).tiny
        scaled = jacobian / weights[:, None]
        step = np.linalg.lstsq(scaled, np.clip(rate / weights, -1, 1), rcond=rounding())[0]
        points.append(points[-1] - step)
    is_root = (abs(rate) <= LEAST_TOL_ROUNDINGS * rounding() * weights).all()
    is_linear = (
        abs(points[1] - points[-1]).max() <= _MAX_MISSED_SHARE * abs(y - points[-1]).max() + noise
    )
    return points[-1] if is_root and is_linear else None


def modes_at(field: ScaledField, y: np.ndarray) -> LinearModes:
    """Return the modes of the field's Jacobian at `y`, the slowest to decay first."""
    jacobian = field.jacobians(y[None])[0]
    modes = linear_modes(jacobian, rounding() * abs(jacobian))
    return modes.ordered(modes.eigenvalues)


def stability(field: ScaledField, y: np.ndarray) -> tuple[str, float]:
    """Return an equilibrium's kind, and its growth rate.

    The kind is "stable", "unstable", "centre" or "neutral".

    Rounding leaves the equilibrium itself in doubt, so a rate counts only if it is much the same a
    little way off.
    """
    modes, nudge = modes_at(field, y), LEAST_TOL_ROUNDINGS * rounding() * np.maximum(abs(y), 1)
    leading = modes.eigenvalues[0]
    nearby = [modes_at(field, y + sign * nudge).eigenvalues[0].real for sign in (-1, 1)]
    uncertainty = 8 * (modes.errors[0] + abs(np.subtract(nearby, leading.real)).max())
    if abs(leading.real) <= uncertainty:
        return "centre" if abs(leading.imag) > uncertainty else "neutral", 0.0
    return "stable" if leading.real < 0 else "unstable", float(leading.real)


def about_equilibrium(field: ScaledField, y: np.ndarray) -> Attractor:
    """Return the attractor that describes the linear motion about the stable equilibrium `y`.

    The local coordinates are those of an ordered Schur form: the first ones span the slowest modes.
    Unlike eigenvectors, they are orthogonal however close two eigenvalues are.
    """
    modes, m = modes_at(field, y), len(y)
    # A conjugate pair gives the real and the imaginary part of its eigenvector.
    spanning = np.where(modes.eigenvalues.imag[:, None] < 0, modes.right.imag, modes.right.real)
    frame = np.linalg.qr(spanning.T)[0]
    left = [row * normalising_factor(field, row[None]) if row.any() else row for row in modes.left]
    return Attractor(
        field=field.with_stiffness(modes.eigenvalues[-1].real / modes.eigenvalues[0].real),
        point=y * field.sizes,
        centres=y[None],
        frames=frame[None],
        axes=frame.T[None],
        steps=frame.T @ field.jacobians(y[None]) @ frame,
        shapes=np.ones((1, m)),
        eigenvalues=modes.eigenvalues,
        eigenvalue_errors=modes.errors,
        values=np.zeros((1, m), complex),
        gradients=(np.array(left) @ frame)[None],
        reasons=tuple("" if row.any() else DEFECTIVE for row in modes.left),
        sections=None,
    )
