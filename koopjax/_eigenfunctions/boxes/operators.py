"""The Koopman operator on the boxes of one size: about an equilibrium, or on a cycle's sections.

Either way an eigenfunction's coefficients obey `c[k] = matrices(lambda)[k] @ c[k + 1]`, where `k`
counts the centres and wraps round. At an equilibrium the matrix is the Koopman matrix, transposed
and divided by `lambda`. On a cycle it is the projection of the map from one section to the next.

In shapes, `K` counts the centres, `d` the local coordinates, `n` the terms, and `N` the nodes.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from koopjax._compiling import kept
from koopjax._eigenfunctions.attractor import Attractor, land
from koopjax._eigenfunctions.boxes.basis import LocalBasis
from koopjax._eigenfunctions.field import LEAST_TOL_ROUNDINGS, ScaledField, in_blocks, rounding

_NEARLY_LINEAR = 0.02
"""A box certainly lies in the basin if the field's nonlinear part is below this share of the
linear part's pull towards the attractor."""

# No side of a box is below this share of the longest, so that a rough run can still end inside it.
_MIN_SIDE_SHARE = 1e-4
# Newton's method has this many steps to find the time at which a node meets the next section.
_LANDING_STEPS = 6


def axis_weights(attractor: Attractor) -> np.ndarray:
    """Return the power `(d,)` of the slowest coordinate that each local coordinate decays like.

    It is at most two, since the square of the slowest drives the others. On a cycle's sections
    all are one. The weights are rounded, so that similar systems share a basis.
    """
    if attractor.sections is not None:
        return np.ones(attractor.frames.shape[2])
    return np.floor(8 * np.minimum(attractor.decay_rates / attractor.slowest_rate, 2)) / 8


def radii_for(attractor: Attractor, basis: LocalBasis, size: float) -> np.ndarray:
    """Return the half-widths `(K, d)` of boxes of this `size`, shaped like the arriving states."""
    if attractor.sections is not None:
        return size * attractor.shapes
    radii = size * np.maximum(min(size, 1) ** (axis_weights(attractor) - 1), _MIN_SIDE_SHARE)
    # The box must hold the curved manifold on which the faster coordinates settle.
    driven = _velocities(attractor, basis.nodes * radii)[1] / attractor.decay_rates
    noise = LEAST_TOL_ROUNDINGS * rounding() * abs(attractor.centres).max()
    radii = np.fmin(np.maximum(radii, 2 * driven + noise), size)
    # Coordinates that decay at the same rate, as those of a complex pair do, share one radius.
    is_pair = attractor.decay_rates == attractor.decay_rates[:, None]
    return (radii * is_pair).max(1)[None]


def _velocities(attractor: Attractor, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `dz/dt` at points `(N, d)` near an equilibrium, and its largest nonlinear part."""
    points = attractor.centres + z @ attractor.frames[0].T
    velocities = attractor.field.rates(points) @ attractor.axes[0].T
    return velocities, abs(velocities - z @ attractor.steps[0].T).max(0)


class BoxGenerator(NamedTuple):
    """The generator of the Koopman operator, on a box around an equilibrium."""

    basis: LocalBasis
    rates: np.ndarray  # (N, n) The time derivatives of the basis functions, at the nodes.
    K: np.ndarray  # (n, n) Their projection, so that `dL/dt = K L`.
    slowest_rate: float
    is_nearly_linear: bool

    def matrices(self, eigenvalue: complex) -> np.ndarray:
        """Return the matrix `(1, n, n)` of the equation `c = matrix @ c` for this eigenvalue."""
        return self.K.T[None] / eigenvalue

    def implied_errors(self, eigenvalue: complex, coefficients: np.ndarray) -> np.ndarray:
        """Return the error `(1,)` of an eigenfunction `(1, n)` that its residual implies.

        A residual adds up along the motion, for about as long as the terms left out take to decay.
        """
        # The real and imaginary parts are two columns, and `@ [1, 1j]` joins them again.
        c = np.stack([coefficients[0].real, coefficients[0].imag], 1)
        residuals = (self.rates @ c) @ [1, 1j] - eigenvalue * (self.basis.values @ c) @ [1, 1j]
        order, slowest, decay_rate = self.basis.terms.max(), self.slowest_rate, -eigenvalue.real
        rate = max(slowest, (order + 1) * slowest - decay_rate, decay_rate / order)
        return abs(residuals).max(keepdims=True) / rate


class SectionMaps(NamedTuple):
    """The Koopman operator of the maps from each section of a cycle to the next."""

    basis: LocalBasis
    images: np.ndarray  # (K, N, n) The next section's basis functions, where the nodes meet it.
    times: np.ndarray  # (K, N) How long the nodes take to reach the next section.
    laps: float  # About how many periods an error takes to die away.
    is_nearly_linear: bool

    def _ahead(self, eigenvalue: complex) -> np.ndarray:
        """Return the `images` times `exp(-lambda t)`, which brings them back to the nodes."""
        return np.exp(-eigenvalue * self.times)[..., None] * self.images

    def matrices(self, eigenvalue: complex) -> np.ndarray:
        """Return the matrices `(K, n, n)` of the equations `c[k] = matrices[k] @ c[k + 1]`."""
        return self.basis.projector @ self._ahead(eigenvalue)

    def implied_errors(self, eigenvalue: complex, coefficients: np.ndarray) -> np.ndarray:
        """Return the errors `(K,)` of an eigenfunction `(K, n)` that its residuals imply.

        Each section's relative residual is handed on to all those before it. With few terms, the
        residuals are those of the terms left out, and may all have one sign. With more, comparing
        two boxes shows that part, and what remains adds up as noise does.
        """
        here = coefficients @ self.basis.values.T
        ahead = (self._ahead(eigenvalue) @ np.roll(coefficients, -1, 0)[..., None])[..., 0]
        sizes = abs(here).max(1)
        residuals, norm = abs(here - ahead).max(1) / sizes, 1 if self.basis.terms.max() < 3 else 2
        return sizes * self.laps * np.linalg.norm(residuals, norm)


def operator_on(
    attractor: Attractor, basis: LocalBasis, radii: np.ndarray
) -> BoxGenerator | SectionMaps | None:
    """Return the operator on boxes with these `radii`, or None if a node has no finite motion."""
    if attractor.sections is not None:
        return _section_maps(attractor, basis, radii)
    velocities, nonlinear = _velocities(attractor, basis.nodes * radii)
    if not np.isfinite(velocities).all():
        return None
    rates = basis.rates_of_change(basis.nodes, velocities / radii)
    is_nearly_linear = (nonlinear <= _NEARLY_LINEAR * attractor.decay_rates * radii.max()).all()
    K = (basis.projector @ rates).T
    return BoxGenerator(basis, rates, K, attractor.slowest_rate, bool(is_nearly_linear))


def _section_maps(attractor: Attractor, basis: LocalBasis, radii: np.ndarray) -> SectionMaps | None:
    """Propagate each section's nodes to the next section, and return the operator of those maps.

    The result is None if some node does not land there.
    """
    field, sections, z = attractor.field, attractor.sections, basis.nodes * radii[:, None]
    assert sections is not None
    (count, nodes), m = z.shape[:2], attractor.centres.shape[1]
    starts = (attractor.centres[:, None] + z @ attractor.frames.mT).reshape(-1, m)
    following = np.repeat(np.roll(np.arange(count), -1), nodes)
    # For each node, these are the centre, the normal and the fastest rate of its next section.
    planes = [a[following] for a in (attractor.centres, sections.normals, sections.fastest)]
    states, times = starts.copy(), np.zeros(len(starts))
    delays, rows = np.repeat(np.diff(sections.times), nodes), np.arange(len(starts))
    for _ in range(_LANDING_STEPS):
        times[rows] += delays
        # A fast mode would explode backward in time, so a node that went too far starts again. The
        # backward time is measured against the section's fastest rate, `planes[2]`.
        again = delays * planes[2][rows] < -1
        origins = np.where(again[:, None], starts[rows], states[rows])
        durations = np.where(again, times[rows], delays)
        states[rows] = field.solved(origins, durations).states
        moved, delays, landed = in_blocks(_land, field, 256, *(a[rows] for a in (states, *planes)))
        if not (abs(delays) < sections.gaps[following[rows]]).all():
            return None
        done = landed > 0
        states[rows[done]], times[rows[done]] = moved[done], times[rows[done]] + delays[done]
        rows, delays = rows[~done], delays[~done]
        if not len(rows):
            break
    else:
        return None
    offsets = (states - planes[0]).reshape(count, nodes, m)
    arrivals, next_radii = offsets @ np.roll(attractor.axes, -1, 0).mT, np.roll(radii, -1, 0)
    nonlinear = (abs(arrivals - z @ attractor.steps.mT) / next_radii[:, None]).max((1, 2))
    decay_per_period = attractor.slowest_rate * float(sections.period)
    is_nearly_linear = max(nonlinear.sum() / decay_per_period, nonlinear.max()) <= _NEARLY_LINEAR
    images, laps = basis.at(arrivals / next_radii[:, None]), -1 / np.expm1(-decay_per_period)
    return SectionMaps(basis, images, times.reshape(count, nodes), laps, bool(is_nearly_linear))


def _land_each(field: ScaledField, *states_and_planes: Array) -> tuple[Array, Array, Array]:
    """Apply `land` to a batch of states, each with a section of its own."""
    return jax.vmap(land, (None, 0, 0, 0, 0))(field, *states_and_planes)


_land = kept(_land_each, optimised=False)
