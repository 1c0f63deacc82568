"""The density of one measurement, in its residual `z`: model minus data, over the noise.

Each loss is twice minus the logarithm of a density. A censored value has the probability of the
side that its flag names in place of a density.
"""

import functools
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.integrate
import scipy.special

from koopjax._fitting.posing.losses import Loss


class Shape(NamedTuple):
    """Of minus the log density, for each value."""

    slope: np.ndarray  # In `z`.
    search: np.ndarray  # The curvature in `z` that a step assumes.
    location: np.ndarray  # The curvature in `z` that standard errors assume...
    scale: np.ndarray  # ...and that in the logarithm of the noise.


def minus_log(loss: Loss, z: Any, laplace: Any, censored: Any, xp: Any = np) -> Any:
    """Without the logarithm of the noise. `laplace` and `censored` are flags shaped like `z`."""
    smooth = loss.shrink(z, 1.0, xp) ** 2 / 2 + normalisation(loss)
    found = xp.where(laplace, abs(z) + np.log(2), smooth)
    if censored is None:
        return found
    inside = -censored * z
    normal = (scipy.special if xp is np else jax.scipy.special).log_ndtr(inside)
    beyond = xp.log1p(-xp.exp(-xp.where(inside < 0, 0, inside)) / 2)
    tail = xp.where(laplace, xp.where(inside < 0, inside - np.log(2), beyond), normal)
    return xp.where(censored != 0, -tail, found)


def normalisation(loss: Loss) -> float:
    """The logarithm of the integral of `exp(-loss / 2)`."""
    return _constants(loss.name)[0]


def shape(loss: Loss, z: np.ndarray, laplace: np.ndarray, censored: np.ndarray | None) -> Shape:
    """A measured value has its expected curvature, which is Fisher scoring. A censored one has
    its actual curvature, which is never negative."""
    _, location, scale = _constants(loss.name)
    one = np.ones(1)
    found = Shape(
        np.where(laplace, np.sign(z), loss.influence(z, one)[0] * z),
        np.where(laplace, 0, loss.slope(z, one) ** 2),
        np.where(laplace, 1, location),
        np.where(laplace, 1, scale),
    )
    if censored is None:
        return found
    inside = -censored * z
    # The density over the probability, in forms that neither overflow nor cancel.
    normal = np.sqrt(2 / np.pi) / scipy.special.erfcx(-inside / np.sqrt(2))
    ratio = np.where(laplace, 1 / (2 * np.exp(np.maximum(inside, 0)) - 1), normal)
    bend = np.where(laplace, (inside > 0) * (1 + ratio), inside + ratio) * ratio
    bend = np.clip(bend, 0, np.where(laplace, 2, 1))  # Its limits, which rounding can cross.
    tail = censored * ratio, bend, bend, 0
    return Shape(*(np.where(censored != 0, a, b) for a, b in zip(tail, found, strict=True)))


@functools.cache
def _constants(name: str | None) -> tuple[float, float, float]:
    """The logarithm of the normalising constant, and the information on location and scale."""
    if name is None:
        return float(np.log(2 * np.pi) / 2), 1.0, 2.0
    loss, one = Loss(name), np.ones(1)

    def moments(z: Any) -> np.ndarray:
        slope = loss.influence(z * one, one)[0] * z
        return np.r_[1, slope**2, (z * slope - 1) ** 2] * np.exp(-(loss.shrink(z, 1.0) ** 2) / 2)

    half, location, scale = scipy.integrate.quad_vec(moments, 0, np.inf, epsrel=1e-10)[0]
    return float(np.log(2 * half)), float(location / half), float(scale / half)
