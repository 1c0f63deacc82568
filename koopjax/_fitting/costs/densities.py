"""The probability density of one measurement, as a function of its residual `z`.

`z` is the model minus the data, over the noise. Each loss is twice minus the logarithm of a
density. A censored value is only a limit on the truth. Its flag is 1 if the truth is below the
limit, and -1 if it is above. In place of a density it has the probability of that *permitted* side.
A value that was measured has the flag 0.
"""

import functools
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.integrate
import scipy.special

from koopjax._fitting.posing.losses import Loss
from koopjax._types import AnyArray, ArrayModule


class LossDerivatives(NamedTuple):
    """The derivatives of minus the log density, for each value."""

    derivative: np.ndarray  # The first derivative in `z`.
    step_curvature: np.ndarray  # The curvature in `z` that a step of the search assumes.
    z_curvature: np.ndarray  # The curvature in `z` that standard errors assume.
    # The curvature in the logarithm of the noise that standard errors assume.
    log_noise_curvature: np.ndarray


def minus_log(
    loss: Loss, z: AnyArray, laplace: AnyArray, censored: AnyArray | None, xp: ArrayModule = np
) -> AnyArray:
    """Return minus the log density of each value, without the logarithm of its noise.

    `laplace` flags the values with Laplace noise, and `censored` is 1 where the truth is below the
    value, -1 where it is above, and 0 where it was measured. Both broadcast to `z`.
    """
    smooth = loss.shrink(z, 1.0, xp) ** 2 / 2 + normalisation(loss)
    uncensored = xp.where(laplace, abs(z) + np.log(2), smooth)
    if censored is None:
        return uncensored
    # The margin is how far the model lies on the permitted side of the limit, in units of the
    # noise. The probability of that side is the noise's distribution function at the margin.
    margin = -censored * z
    log_normal = (scipy.special if xp is np else jax.scipy.special).log_ndtr(margin)
    log_laplace_if_permitted = xp.log1p(-xp.exp(-xp.where(margin < 0, 0, margin)) / 2)
    log_probability = xp.where(
        laplace, xp.where(margin < 0, margin - np.log(2), log_laplace_if_permitted), log_normal
    )
    return xp.where(censored != 0, -log_probability, uncensored)


def normalisation(loss: Loss) -> float:
    """Return the logarithm of the integral of `exp(-loss / 2)`, which makes that a density."""
    return _constants(loss.name)[0]


def derivatives(
    loss: Loss, z: np.ndarray, laplace: np.ndarray, censored: np.ndarray | None
) -> LossDerivatives:
    """Return the derivatives of `minus_log`, which takes the same arguments.

    A measured value has its expected curvature, as in Fisher scoring. A censored one has its actual
    curvature, which is never negative.
    """
    _, z_curvature, log_noise_curvature = _constants(loss.name)
    one = np.ones(1)
    uncensored = LossDerivatives(
        np.where(laplace, np.sign(z), loss.influence(z, one)[0] * z),
        np.where(laplace, 0, loss.shrink_derivative(z, one) ** 2),
        np.where(laplace, 1, z_curvature),
        np.where(laplace, 1, log_noise_curvature),
    )
    if censored is None:
        return uncensored
    margin = -censored * z  # How far the model lies on the permitted side of the limit.
    # `ratio` is the density at the limit over the probability of the permitted side, in forms that
    # neither overflow nor cancel.
    normal_ratio = np.sqrt(2 / np.pi) / scipy.special.erfcx(-margin / np.sqrt(2))
    ratio = np.where(laplace, 1 / (2 * np.exp(np.maximum(margin, 0)) - 1), normal_ratio)
    curvature = np.where(laplace, (margin > 0) * (1 + ratio), margin + ratio) * ratio
    # These are the exact limits of the curvature, which rounding can cross.
    curvature = np.clip(curvature, 0, np.where(laplace, 2, 1))
    if_censored = censored * ratio, curvature, curvature, 0
    return LossDerivatives(
        *(np.where(censored != 0, a, b) for a, b in zip(if_censored, uncensored, strict=True))
    )


@functools.cache
def _constants(name: str | None) -> tuple[float, float, float]:
    """Return three constants of the density of the loss with this name, by quadrature.

    They are the logarithm of its normalising constant, and Fisher's information on its location and
    on the logarithm of its scale.
    """
    if name is None:
        return float(np.log(2 * np.pi) / 2), 1.0, 2.0
    loss, one = Loss(name), np.ones(1)

    def integrands(z: float) -> np.ndarray:
        """Return the unnormalised density at `z`, and its products with the two squared scores."""
        derivative = loss.influence(z * one, one)[0] * z
        return np.r_[1, derivative**2, (z * derivative - 1) ** 2] * np.exp(
            -(loss.shrink(z, 1.0) ** 2) / 2
        )

    # The density is even, so it is integrated over the positive half only.
    half_mass, location, scale = scipy.integrate.quad_vec(integrands, 0, np.inf, epsrel=1e-10)[0]
    return float(np.log(2 * half_mass)), float(location / half_mass), float(scale / half_mass)
