"""The linear motion about a limit cycle: the gradient of its phase, and its Floquet modes.

The Floquet multipliers are the eigenvalues of the product of the segments' Jacobians. They may
differ by hundreds of orders of magnitude, and the product holds only the largest. So those are
taken from it, their subspace is followed round the cycle and removed from every factor, and what
remains is multiplied again. This is the deflation of a periodic Schur form.

In shapes, `K` counts the segments, each of which begins on a section, and `d = m - 1` counts the
coordinates on a section.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from koopjax._eigenfunctions.attractor import Attractor, Sections, normalising_factor
from koopjax._eigenfunctions.field import RUN_ERROR_SHARE, rounding
from koopjax._eigenfunctions.finding.cycle import Orbit
from koopjax._eigenfunctions.finding.modes import DEFECTIVE, linear_modes
from koopjax._polynomials.quadrature import gauss_legendre

_TOO_FAST = "the cycle attracts too strongly in this direction for the precision to follow"

# Multipliers are deflated together until one is below this share of the one before.
_MULTIPLIER_GAP = 0.5
_MAX_MULTIPLIER_ERROR = 1e-2  # A multiplier with a larger relative error than this is not reported.

_LAPS = 3  # The shapes of the boxes settle in this many laps backward round the cycle.

_MOST_OBLIQUE = 100.0
"""Where an isochron meets the cycle at an angle this many times smaller than elsewhere, as in
the jump of a relaxation oscillator, it is a poor section and is left out."""


class _FloquetMode(NamedTuple):
    """One Floquet exponent, with its error, and the reason if it has no eigenfunction."""

    exponent: complex
    error: float
    gradients: np.ndarray  # (K, d) Its eigenfunction's gradient on each section.
    reason: str


def about_cycle(orbit: Orbit, point: np.ndarray, lead: float) -> Attractor:
    """Return the attractor that describes the linear motion about a stable orbit.

    The phase is zero at `point`, which is in the user's units and comes the time `lead` before the
    orbit's first point.
    """
    field, points, durations, runs, jacobians = orbit[:5]
    m, period = points.shape[1], durations.sum()
    velocities = field.rates(points)
    normals, obliqueness = _phase_gradients(jacobians.matrices, velocities)
    # The first column of each `Q` is along the normal, and the others span the section.
    frames = np.linalg.qr(normals[..., None], mode="complete")[0][..., 1:]
    paces = (normals * velocities).sum(1)[:, None, None]
    # A state's coordinates on a section are those of its projection along the velocity.
    axes = frames.mT @ (np.eye(m) - velocities[:, :, None] * normals[:, None, :] / paces)
    steps = np.roll(axes, -1, 0) @ jacobians.matrices @ frames
    noise = jacobians.errors * np.roll(abs(axes).max((1, 2)), -1)
    modes = list(_floquet_modes(steps, durations, noise))
    modes = _completed(orbit, modes)

    times = lead + np.cumsum(durations) - durations
    used = np.flatnonzero(obliqueness <= _MOST_OBLIQUE * obliqueness.min())
    gradients = np.zeros((len(used), m, m - 1), complex)
    for j, mode in enumerate(modes, 1):
        if not mode.reason:
            factor = normalising_factor(field, (mode.gradients[used, None] @ axes[used])[:, 0])
            gradients[:, j] = factor * mode.gradients[used]
    values = np.zeros((len(used), m), complex)
    values[:, 0] = np.exp(2j * np.pi * times[used] / period)

    meetings = np.r_[times[used], times[used[0]] + period]
    gaps = np.maximum(np.diff(meetings), np.roll(np.diff(meetings), 1))
    fastest = np.maximum(abs(field.jacobians(points)).sum(2).max(1), 0.25 / durations)[used]
    # Multiply together the maps that lead from each section in use to the next.
    between = np.split(np.roll(steps, -used[0], 0), used[1:] - used[0])
    steps = np.array([functools.reduce(np.matmul, factors[::-1]) for factors in between])
    rotations, shapes = _nested_ellipsoids(steps)
    delays = RUN_ERROR_SHARE * runs.tolerances * np.roll(np.linalg.norm(normals, axis=1), -1)
    period_error = np.linalg.norm(delays)
    return Attractor(
        field=field,
        point=point,
        centres=points[used],
        frames=frames[used] @ rotations,
        axes=rotations.mT @ axes[used],
        steps=np.roll(rotations, -1, 0).mT @ steps @ rotations,
        shapes=shapes,
        eigenvalues=np.array([2j * np.pi / period, *(mode.exponent for mode in modes)]),
        eigenvalue_errors=np.array(
            [2 * np.pi * period_error / period**2, *(mode.error for mode in modes)]
        ),
        values=values,
        gradients=gradients @ rotations,
        reasons=("", *(mode.reason for mode in modes)),
        sections=Sections(normals[used], meetings, gaps, fastest, np.asarray(period)),
    )


def _nested_ellipsoids(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the axes `(K, d, d)` and half-widths `(K, d)` of an ellipsoid on each section.

    Each is the largest within the unit ball that the linear map takes into the next. Boxes of these
    shapes need no polynomial to be read far outside its own box, which would magnify its noise.
    """
    rotations, widths = np.empty_like(steps), np.empty(steps.shape[:2])
    gauge = np.eye(steps.shape[1])  # The ellipsoid is where `|gauge @ z| <= 1`.
    for k in [*reversed(range(len(steps)))] * _LAPS:
        stretches, rows = np.linalg.svd(gauge @ steps[k])[1:]
        rotations[k], widths[k] = rows.T, 1 / np.maximum(stretches, 1)
        gauge = rows / widths[k][:, None]
    return rotations, widths


def _phase_gradients(
    jacobians: np.ndarray, velocities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the phase's gradient at each point, and the secant of its angle with the velocity.

    The gradient is the periodic solution of the adjoint equation, which is stable backward in time.
    """
    monodromy = functools.reduce(np.matmul, jacobians[::-1])
    normal = np.linalg.svd(monodromy - np.eye(len(monodromy)))[0][:, -1]
    normals = np.empty_like(velocities)
    for k in reversed(range(len(jacobians))):
        normal = normals[k] = normal @ jacobians[k]
    paces = (normals * velocities).sum(1)
    secants = np.linalg.norm(normals, axis=1) * np.linalg.norm(velocities, axis=1) / abs(paces)
    return normals / paces[secants.argmin()], secants


def _floquet_modes(
    steps: np.ndarray, durations: np.ndarray, noise: np.ndarray
) -> Iterator[_FloquetMode]:
    """Yield the resolvable modes, slowest first, of maps `(K, d, d)` with errors `(K,)`."""
    period, bases = durations.sum(), np.broadcast_to(np.eye(steps.shape[1]), steps.shape)
    while steps.shape[1]:
        relative_noise = np.linalg.norm(noise / np.linalg.norm(steps, axis=(1, 2)))
        if not relative_noise < _MAX_MULTIPLIER_ERROR:
            return
        product, log_scale = np.eye(steps.shape[1]), 0.0
        for step in steps:
            product = step @ product
            log_scale += np.log(size := np.linalg.norm(product))
            product /= size
        modes = linear_modes(product, float(relative_noise))
        modes = modes.ordered(np.log(modes.eigenvalues + np.finfo(float).tiny))
        sizes = np.r_[abs(modes.eigenvalues), 0]
        count = int(np.argmax(sizes[1:] < _MULTIPLIER_GAP * sizes[:-1])) + 1
        # `modes[:3]` holds the eigenvalues, their errors and the left eigenvectors.
        for value, error, left in zip(*(part[:count] for part in modes[:3]), strict=True):
            # Adding 0.0 turns -0.0 into 0.0, so that a negative multiplier has the angle +pi.
            exponent = (np.log(complex(value.real, value.imag + 0.0)) + log_scale) / period
            rows, reason = _gradients_on_sections(left, steps, exponent * durations)
            gradients = (bases @ rows[..., None])[..., 0]
            yield _FloquetMode(exponent, error / abs(value) / period, gradients, reason)

        # Deflate: follow the subspace of these multipliers round the cycle, and restrict each map
        # to its orthogonal complement.
        least = _MULTIPLIER_GAP**0.5 * sizes[count - 1]
        schur_bases = [
            scipy.linalg.schur(product, sort=lambda a, b, c=least: np.hypot(a, b) > c)[1]
        ]
        for step in steps[:-1]:
            schur_bases.append(np.linalg.qr(step @ schur_bases[-1])[0])
        complement = np.array(schur_bases)[..., count:]
        steps, bases = np.roll(complement, -1, 0).mT @ steps @ complement, bases @ complement


def _gradients_on_sections(
    left: np.ndarray, steps: np.ndarray, folds: np.ndarray
) -> tuple[np.ndarray, str]:
    """Return an eigenfunction's gradient on each section, given its gradient `left` on the first.

    `folds`, `(K,)`, is the Floquet exponent times each segment's duration.
    The second result is the reason why the eigenfunction cannot be had, or the empty string.
    """
    rows, log_sizes = np.zeros(steps.shape[:2], complex), np.zeros(len(steps) + 1, complex)
    if not left.any():
        return rows, DEFECTIVE
    for k in reversed(range(len(steps))):
        left = left @ steps[k]
        log_sizes[k] = log_sizes[k + 1] + np.log(size := np.linalg.norm(left)) - folds[k]
        left = rows[k] = left / size
    # The gradient's square must not underflow anywhere on the cycle.
    is_representable = np.ptp(log_sizes.real) < -np.log(rounding()) * 4
    rows *= np.exp(log_sizes[:-1, None] - log_sizes.real.max())
    return rows, "" if is_representable else _TOO_FAST


def _completed(orbit: Orbit, modes: list[_FloquetMode]) -> list[_FloquetMode]:
    """Return the modes, followed by those that contract too fast to be resolved.

    If only one is missing, Liouville's formula gives its exponent: they all add up to the mean
    divergence of the field. That does not hold across a jump in the field.
    """
    field, points, durations = orbit[:3]
    missing, exponent = points.shape[1] - 1 - len(modes), np.nan
    if missing == 1 and field.system.is_smooth:
        nodes, weights = gauss_legendre(12)
        times = np.outer(durations, (nodes + 1) / 2).ravel()
        states = field.solved(np.repeat(points, len(nodes), 0), times).states
        divergence = np.trace(field.jacobians(states), axis1=1, axis2=2)
        mean = np.average(divergence, weights=np.outer(durations, weights).ravel())
        exponent = mean - sum(mode.exponent.real for mode in modes)
    # `points[:, 1:]` only fills the place of the gradients, which are not read for such a mode.
    return modes + [_FloquetMode(complex(exponent), np.nan, points[:, 1:], _TOO_FAST)] * missing
