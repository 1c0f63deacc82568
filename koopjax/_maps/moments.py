"""Moments of the state or of observables at every time, for uniform or Gaussian initial states."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import kept
from koopjax._maps.cubature import Ladder
from koopjax._maps.distribution import Distribution
from koopjax._maps.expectation import expectation
from koopjax._problem.capture import Captured
from koopjax._types import AnyArray, Scalar, StateBatch, Trajectories

# Moving the share `outside` to the domain's surface may shift the moments by this many times that
# share.
_SURFACE_SHIFT_FACTOR = 100
# An observable is not known more closely than this many roundings of its value.
_ROUNDINGS = 100

Numbers = tuple[Array, ...]
"""The arrays in `params`: see `Layout.arrays`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Moments:
    """What `FlowMap.moments` returns, for the `k` components of the state or of the observables.

    It is a pytree. A plain call gives NumPy arrays.

    Attributes:
        mean: `(T, k)`.
        covariance: `(T, k, k)`.
        skewness, kurtosis: `(T, k)` standardised third and fourth moments, 0 and 3 for a Gaussian.
            `None` unless asked for, and NaN for a component whose spread is within the tolerance.
        outside: The share of the initial states that lies outside the map's domain. For another
            Gaussian than the planned one it is an estimate, which errs on the high side for a box.
    """

    mean: AnyArray
    covariance: AnyArray
    skewness: AnyArray | None = None
    kurtosis: AnyArray | None = None
    outside: Scalar = 0.0


class _Inputs(NamedTuple):
    """What moments can be differentiated in."""

    centre: AnyArray  # This and `axes` are those of the `Distribution`.
    axes: AnyArray
    numbers: Numbers
    observer: Captured | None  # Its leaves are the arrays that the observables close over.


class _Sums(NamedTuple):
    """Weighted sums over the nodes. A *change* is an output less that of the central state.

    `k` is the number of outputs at one time.
    """

    outputs: Array  # (T, k) The sums of the outputs.
    # (T, k, k) The sums of products of two changes. Little cancels in them, since the changes are
    # taken about the centre.
    products: Array
    powers: Array  # (4 or 2, T, k) The sums of the changes' powers, from the first on.
    tol: Array  # (T, k) The sums of the outputs' tolerances, by the weights' absolute values.
    weight: Array  # The sum of the weights' absolute values.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MomentIntegrand:
    """The sums from which moments follow, as an `Integrand`."""

    propagate: Callable[[StateBatch, Numbers], Trajectories]  # It must be a pytree.
    distribution: Distribution
    ts: Array
    tol: Array  # (m,) The tolerance of the states that `propagate` gives.
    share: float = dataclasses.field(metadata={"static": True})
    """The share of the tolerance by which two rules may differ."""
    higher: bool = dataclasses.field(metadata={"static": True})
    """Whether the third and the fourth moments are wanted."""

    def sums(self, inputs: _Inputs, nodes: Array, weights: Array) -> _Sums:
        """Return the sums over `nodes`, `(N, d)`, of which the first is the centre."""
        distribution = dataclasses.replace(
            self.distribution, centre=inputs.centre, axes=inputs.axes
        )
        x0 = distribution.states(nodes)
        outputs = self.propagate(x0, inputs.numbers).astype(weights.dtype)
        tol = jnp.broadcast_to(self.tol, outputs.shape).astype(weights.dtype)
        if inputs.observer is not None:
            outputs, tol = self._observed(inputs, outputs, x0[:, outputs.shape[-1] :])

        def total(weights: Array, values: Array) -> Array:
            return jnp.tensordot(weights, values, 1, precision="highest")

        change = outputs - outputs[:1]
        weighted = weights[:, None, None] * change
        return _Sums(
            outputs=total(weights, outputs),
            products=jnp.einsum("nti,ntj->tij", weighted, change, precision="highest"),
            powers=jnp.stack(
                [total(weights, change**n) for n in range(1, 5 if self.higher else 3)]
            ),
            tol=total(abs(weights), tol),
            weight=abs(weights).sum(),
        )

    def _observed(self, inputs: _Inputs, states: Array, per_state: Array) -> tuple[Array, Array]:
        """Return the observables `(N, T, k)`, and how far the states' tolerance could move them."""

        def observe(inputs: _Inputs, states: Array, per_state: Array) -> Array:
            """Return the observables for every state and time."""

            def at_one_time(x: Array, per_state: Array, t: Array) -> Array:
                assert inputs.observer is not None
                return inputs.observer(x, per_state, inputs.numbers, t)

            along_motion = jax.vmap(at_one_time, (0, None, 0))
            return jax.vmap(along_motion, (0, 0, None))(
                states, per_state, self.ts.astype(states.dtype)
            )

        values = observe(inputs, states, per_state)
        inputs, states, per_state, usual = lax.stop_gradient((inputs, states, per_state, values))
        # Move each component of the state by its tolerance in turn, and add up the effects.
        steps = jnp.diag(self.tol.astype(states.dtype))[:, None, None]
        effects = jax.vmap(lambda step: abs(observe(inputs, states + step, per_state) - usual))(
            steps
        )
        rounding = _ROUNDINGS * jnp.finfo(values).eps * abs(usual)
        return values, jnp.nansum(effects, axis=0) + rounding

    def tolerance(self, sums: _Sums) -> tuple[_Sums, _Sums]:
        """Return by how much two rules may differ in each sum, and the size of each.

        Dividing a moment of order `n` by the spread to the power `n - 1` gives it the units of the
        output, so that it can be compared with the output's tolerance.
        """
        tol, spread = sums.tol / sums.weight, jnp.sqrt(abs(sums.powers[1]))
        mean_allowance = (
            self.share * tol + _SURFACE_SHIFT_FACTOR * self.distribution.outside * spread
        )
        spread += tol
        lower_powers = jnp.stack([spread**n for n in range(len(sums.powers))])
        pairs = mean_allowance[:, :, None] * spread[:, None, :]
        # The sums `tol` and `weight` need not agree between two rules.
        unlimited = jnp.full_like(tol, jnp.inf), jnp.full_like(sums.weight, jnp.inf)
        allowed = (
            mean_allowance,
            jnp.minimum(pairs, pairs.swapaxes(1, 2)),
            mean_allowance[None] * lower_powers,
        )
        sizes = abs(sums.outputs) + spread, spread[:, :, None] * spread[:, None, :]
        return _Sums(*allowed, *unlimited), _Sums(*sizes, spread[None] * lower_powers, *unlimited)


def from_coefficients(coefficients: np.ndarray, outside: float) -> Moments:
    """Return the moments of a series `(T, k, n)` in an orthonormal basis: see `expansion`."""
    varying = coefficients[..., 1:]
    return Moments(coefficients[..., 0], varying @ varying.swapaxes(1, 2), outside=outside)


@kept
def by_quadrature(
    integrand: MomentIntegrand,
    numbers: Numbers,
    observer: Captured | None,
    ladder: Ladder,
    most_outside: Scalar,
) -> tuple[Moments, Array]:
    """Return the moments, and whether they settled.

    They settle when two quadrature rules in a row agree. They are NaN if no two did, or if more
    than the share `most_outside` lies outside the domain.
    """
    distribution = integrand.distribution
    inputs = _Inputs(distribution.centre, distribution.axes, numbers, observer)
    sizes = jax.tree.map(lambda array: jnp.where(array == 0, 1, abs(array)), inputs)._replace(
        centre=distribution.reach, axes=jnp.broadcast_to(distribution.reach, inputs.axes.shape)
    )
    is_wanted = jnp.less_equal(distribution.outside, most_outside)
    sums, is_settled = expectation(integrand, inputs, sizes, ladder, is_wanted)
    # The sums are about the output of the central state. `shift` is the mean less that output.
    shift, powers = sums.powers[0], [1, *sums.powers]
    covariance = sums.products - shift[:, :, None] * shift[:, None, :]
    covariance = (covariance + covariance.swapaxes(1, 2)) / 2
    moments = Moments(sums.outputs, covariance, outside=distribution.outside)
    if not integrand.higher:
        return moments, is_settled
    # The binomial theorem gives the central moments.
    variance, third, fourth = (
        sum(math.comb(n, j) * powers[j] * (-shift) ** (n - j) for j in range(n + 1))
        for n in (2, 3, 4)
    )
    # The variance is replaced first, or an output with no spread would spoil every gradient.
    is_flat = variance <= lax.stop_gradient(sums.tol / sums.weight) ** 2
    variance = jnp.where(is_flat, 1, variance)
    skewness = jnp.where(is_flat, jnp.nan, third / variance**1.5)
    kurtosis = jnp.where(is_flat, jnp.nan, fourth / variance**2)
    return dataclasses.replace(moments, skewness=skewness, kurtosis=kurtosis), is_settled
