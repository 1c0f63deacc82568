"""An attractor with the linear motion about it, and the sections that cross a cycle."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._eigenfunctions.field import ScaledField, rounding
from koopjax._types import AnyArray, StateVector

_UNIT_STEP = 1000.0
"""Units are powers of this, so that states of ordinary size keep the user's own."""


class Sections(NamedTuple):
    """Hyperplanes that cross a cycle at `K` of its points. Each is tangent to an isochron.

    An isochron is the set of states that approach the cycle with the same phase.
    """

    normals: AnyArray  # (K, m) The gradient of the phase, in units of time.
    times: AnyArray  # (K + 1,) When the cycle meets each section, and then the first again.
    gaps: AnyArray  # (K,) The time to the farther of each section's two neighbours.
    fastest: AnyArray  # (K,) A bound on the rates at which the velocity changes there.
    period: AnyArray


class Attractor(NamedTuple):
    """A stable equilibrium or a limit cycle, with its `m` eigenfunctions to first order.

    It has `K` *centres*: the equilibrium alone, or one point of the cycle on each section. Near a
    centre, `d` local coordinates `z` give the state `y = centre + frame @ z`. At an equilibrium `d`
    is `m`, and on a section it is `m - 1`. All but `point` is in the field's scaled coordinates.
    """

    field: ScaledField
    point: np.ndarray  # (m,) The equilibrium, or the point of the cycle whose phase is zero.
    centres: np.ndarray  # (K, m)
    frames: np.ndarray  # (K, m, d) With orthonormal columns.
    axes: np.ndarray  # (K, d, m) They give `z = axes @ (y - centre)`.
    steps: np.ndarray  # (K, d, d) The Jacobian of the field, or of the map to the next section.
    shapes: np.ndarray  # (K, d) The relative half-widths of the boxes, each at most one.
    eigenvalues: np.ndarray  # (m,) The slowest to decay first.
    eigenvalue_errors: np.ndarray  # (m,)
    values: np.ndarray  # (K, m) The eigenfunctions at the centres.
    gradients: np.ndarray  # (K, m, d) The eigenfunctions' gradients in `z` at the centres.
    reasons: tuple[str, ...]  # For each eigenfunction, why it cannot be had, or "".
    sections: Sections | None

    @property
    def decay_rates(self) -> np.ndarray:
        """The decay rate of each eigenfunction, `(m,)`. One too fast to measure is infinite."""
        return np.nan_to_num(-self.eigenvalues.real, nan=np.inf)

    @property
    def slowest_rate(self) -> float:
        """The rate at which the motion approaches the attractor in the end."""
        # A cycle's first eigenfunction is its phase, which does not decay.
        return float(self.decay_rates[0 if self.sections is None else 1])


def units_of(field: ScaledField) -> np.ndarray:
    """Return the units `(m,)` of the state in which an eigenfunction's gradient has length 1."""
    return _UNIT_STEP ** np.round(np.log(field.sizes) / np.log(_UNIT_STEP))


def normalising_factor(field: ScaledField, gradients: np.ndarray) -> complex:
    """Return the factor that scales an eigenfunction with `gradients` `(K, m)` in the state `y`.

    It gives the longest gradient length one, and makes the first gradient's largest entry positive.
    """
    gradients = gradients * units_of(field) / field.sizes
    # Entries that are equal by symmetry must not leave the choice between them to rounding.
    sizes = abs(gradients[0])
    largest = gradients[0, np.argmax(sizes >= 0.999 * sizes.max())]
    return abs(largest) / largest / np.linalg.norm(gradients, axis=1).max()


def land(
    field: ScaledField, y: StateVector, centre: Array, normal: Array, fastest: Array
) -> tuple[StateVector, Array, Array]:
    """Move a state that is close to a section onto it, along the motion.

    The section passes through `centre`. `normal` and `fastest` are its entries in `Sections`.

    Returns the state, the signed time that this takes, and whether both are right to rounding. They
    are if that time is so short that two terms of the motion's Taylor series suffice. Otherwise the
    time is an estimate, and propagating the state for that long is a step of Newton's method.
    """
    beyond = jnp.sum(normal * (y - centre))
    velocity = field(y)
    acceleration = jax.jvp(field, (y,), (velocity,))[1]
    pace = jnp.sum(normal * velocity)  # The rate at which `beyond` grows: one on the cycle itself.
    is_near = (abs(beyond) * fastest < 0.5) & (pace > 0.25)
    pace = jnp.where(is_near, pace, 1)
    delay = -beyond / pace
    delay -= jnp.where(is_near, delay**2 * jnp.sum(normal * acceleration) / (2 * pace), 0)
    moved = y + jnp.where(is_near, delay * velocity + delay**2 / 2 * acceleration, 0)
    # The Taylor series omits a cubic term, hence the cube root of the rounding.
    is_short = is_near & (abs(delay) * fastest < 2 * rounding() ** (1 / 3))
    is_rounding = abs(beyond) <= 4 * rounding() * jnp.sum(abs(normal * y))
    return moved, delay, is_short | is_rounding
