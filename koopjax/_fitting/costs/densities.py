"""The probability density of one measurement, as a function of its residual `z`.

`z` is the model minus the data, over the noise. Each loss is twice minus the logarithm of a
density. A censored value has, in place of a density, the probability of the side that its flag
names.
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
    step_curvature: np.ndarray  # The curvature in `z` that a step assumes.
    location: np.ndarray  # The curvature in `z` that standard errors assume.
    # The curvature in the logarithm of the noise that standard errors assume.
    scale: np.ndarray


def minus_log(
    loss: Loss, z: AnyArray, laplace: AnyArray, censored: AnyArray | None, xp: ArrayModule = np
) -> AnyArray:
    """Return minus the log density of each value, without the logarithm of its noise.

    `laplace` flags the values with Laplace noise, and `censored` holds the flags of `fit`. Both
    broadcast to `z`.
    """
    smooth = loss.shrink(z, 1.0, xp) ** 2 / 2 + normalisation(loss)
    uncensored = xp.where(laplace, abs(z) + np.log(2), smooth)
    if censored is None:
        return uncensored
    inside = -censored * z
    normal = (scipy.special if xp is np else jax.scipy.special).log_ndtr(inside)
    beyond = xp.log1p(-xp.exp(-xp.where(inside < 0, 0, inside)) / 2)
    tail = xp.where(laplace, xp.where(inside < 0, inside - np.log(2), beyond), normal)
    return xp.where(censored != 0, -tail, uncensored)


def normalisation(loss: Loss) -> float:
    """Return the logarithm of the integral of `exp(-loss / 2)`, which makes that a density."""
    return _constants(loss.name)[0]


def derivatives(
    loss: Loss, z: np.ndarray, laplace: np.ndarray, censored: np.ndarray | None
) -> LossDerivatives:
    """Return the derivatives of `minus_log`.

    A measured value has its expected curvature, as in Fisher scoring. A censored one has its actual
    curvature, which is never negative.
    """
    _, location, scale = _constants(loss.name)
    one = np.ones(1)
    uncensored = LossDerivatives(
        np.where(laplace, np.sign(z), loss.influence(z, one)[0] * z),
        np.where(laplace, 0, loss.shrink_derivative(z, one) ** 2),
        np.where(laplace, 1, location),
        np.where(laplace, 1, scale),
    )
    if censored is None:
        return uncensored
    inside = -censored * z
    # This is the density over the probability, in forms that neither overflow nor cancel.
    normal = np.sqrt(2 / np.pi) / scipy.special.erfcx(-inside / np.sqrt(2))
    ratio = np.where(laplace, 1 / (2 * np.exp(np.maximum(inside, 0)) - 1), normal)
    curvature = np.where(laplace, (inside > 0) * (1 + ratio), inside + ratio) * ratio
    # These are the exact limits of the curvature, which rounding can cross.
    curvature = np.clip(curvature, 0, np.where(laplace, 2, 1))
    tail = censored * ratio, curvature, curvature, 0
    return LossDerivatives(
        *(np.where(censored != 0, a, b) for a, b in zip(tail, uncensored, strict=True))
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

    def moments(z: float) -> np.ndarray:
        derivative = loss.influence(z * one, one)[0] * z
        return np.r_[1, derivative**2, (z * derivative - 1) ** 2] * np.exp(
            -(loss.shrink(z, 1.0) ** 2) / 2
        )

    half, location, scale = scipy.integrate.quad_vec(moments, 0, np.inf, epsrel=1e-10)[0]
    return float(np.log(2 * half)), float(location / half), float(scale / half)
