"""Whether the map is accurate enough for an initial state that was found, and for its density.

Where the flow contracts, a small error in the map is a large one in its inverse. So the map's
error is propagated back through the Jacobian, and a result that it could spoil is withheld.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._maps.inversion.batches import length, times_matrix
from koopjax._maps.inversion.passage import Passage
from koopjax._maps.inversion.search import Preimages
from koopjax._types import Mask, StateBatch


class Allowance(NamedTuple):
    """The relative error that a result may have. A coarse map is allowed more than a fine one."""

    always: float  # Any map is allowed this much.
    # A map is also allowed this multiple of its own error over the domain's half-width.
    growth: float
    at_most: float  # No map is allowed more than this.


STATE_ALLOWANCE = Allowance(always=1e-3, growth=100, at_most=0.03)
"""The allowance for an initial state, relative to the domain's half-width."""

DENSITY_ALLOWANCE = Allowance(always=1e-2, growth=1000, at_most=0.2)
"""The allowance for a density, and for the derivatives of an initial state. A map's derivatives are
less accurate than its values, by a factor of about its order."""

# The map's accuracy includes a margin, so its first omitted terms are taken to be this share of it.
_OMITTED_SHARE = 0.5
# A term below this share of the accuracy is there only for the sake of other times.
_NEGLIGIBLE_SHARE = 0.1


class Located(NamedTuple):
    """The point that reaches each target, and what may be said about it."""

    points: StateBatch  # (..., m) In unit coordinates. They are zero where `has_state` is false.
    is_outside: Mask  # Whether no point of the domain reaches the target.
    has_state: Mask  # Whether the point was found, and is accurate enough.
    has_derivatives: Mask  # Whether its derivatives are accurate enough too.
    has_density: Mask  # Whether the density there is accurate enough.


def judge(passage: Passage, preimages: Preimages) -> Located:
    """Say which results can be given for the points that the search found."""
    half_widths, accuracy = (passage.bounds[1] - passage.bounds[0]) / 2, passage.accuracy
    always, growth, at_most = STATE_ALLOWANCE
    allowed = jnp.clip(growth * accuracy, always * half_widths, at_most * half_widths)
    errors = abs(times_matrix(passage.axes.T[None], preimages.uncertainty)).sum(2)
    is_accurate = errors <= jnp.maximum(allowed, 2 * accuracy)[None]
    # The true state is in the domain too, so across a thin side any point is near enough.
    is_thin = half_widths <= accuracy
    has_state = preimages.is_found & (is_accurate | is_thin[None]).all(1)

    jacobian_error, density_error, height = relative_errors(passage, preimages)
    always, growth, at_most = DENSITY_ALLOWANCE
    coarseness = (accuracy / abs(passage.axes).sum(0)).max()
    # In a Gaussian's tails the upper limit is a share of the peak, and not of the density there.
    limit = jnp.maximum(always, jnp.minimum(growth * coarseness, at_most / height))
    # Where the errors exceed the plain allowance, the target may well lie beyond a thin side of the
    # domain, so its density is withheld.
    is_wide = (errors <= allowed[None]).all(1)
    return Located(
        points=jnp.where(has_state[:, None], preimages.points, 0),
        is_outside=preimages.is_outside,
        has_state=has_state,
        has_derivatives=has_state
        & (jacobian_error <= jnp.clip(growth * coarseness, always, at_most)),
        has_density=has_state & (density_error <= limit) & is_wide,
    )


def relative_errors(passage: Passage, preimages: Preimages) -> tuple[Array, Array, Array]:
    """Estimate the relative errors `(N,)` of the Jacobian's inverse and of the density.

    The error of a truncated series is mostly its first omitted terms. If those have degree `d`
    and size `e`, their slope at `z` is at most `e d / sqrt(1 - z^2)` by Bernstein's inequality, and
    at most `e d^2` by Markov's. The third result is the initial density over its peak.
    """
    points, is_round = preimages.points, passage.domain.is_round[None]
    errors = _OMITTED_SHARE * length(preimages.uncertainty)
    degrees = _highest_degrees(passage)[None] + 1
    radius = length(jnp.where(is_round, points, 0))[:, None]
    bernstein_factor = jnp.sqrt(jnp.maximum(1 - jnp.where(is_round, radius, points) ** 2, 0))
    jacobian_error = length(errors * degrees / jnp.maximum(bernstein_factor, 1 / degrees))
    if passage.frame is None:
        return jacobian_error, jacobian_error, jnp.ones_like(jacobian_error)
    gradient = points * passage.frame.radius**2  # It is the gradient of minus the log density.
    shift_error = length(times_matrix(gradient[:, None], preimages.uncertainty)[:, 0])
    return jacobian_error, jacobian_error + shift_error, jnp.exp(-(gradient * points).sum(1) / 2)


def _highest_degrees(passage: Passage) -> Array:
    """Return the highest degree `(m,)` along each axis among the terms that the passage needs."""
    terms, dtype = np.array(passage.terms), passage.rows.dtype
    peaks = jnp.asarray(np.sqrt(terms + 0.5).prod(1), dtype)  # Each term's largest value.
    sizes = abs(passage.rows) * peaks[None, None] / passage.accuracy[None, :, None]
    stages = jnp.arange(len(sizes))[:, None, None]
    is_needed = (sizes > _NEGLIGIBLE_SHARE) & (passage.first <= stages) & (stages <= passage.last)
    return jnp.where(is_needed.any((0, 1))[:, None], jnp.asarray(terms, dtype), 0).max(0)
