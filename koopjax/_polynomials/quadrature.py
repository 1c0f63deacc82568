"""Gauss-Legendre rules, and the tensor grids built from them."""

import functools
from typing import Any

import numpy as np
from scipy.special import roots_legendre


@functools.lru_cache(maxsize=64)
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Read-only nodes and weights on [-1, 1], exact up to degree `2 * count - 1`."""
    # SciPy's weights lose digits as the count grows. One Newton step, in extended precision
    # where the platform has it, gives nodes and weights that are right to rounding.
    z = roots_legendre(count)[0].astype(np.longdouble)
    value, slope = _value_and_slope(z, count)
    z -= value / slope
    weights = 2 / ((1 - z * z) * _value_and_slope(z, count)[1] ** 2)
    rule = z.astype(float), weights.astype(float)
    for array in rule:
        array.flags.writeable = False
    return rule


def _value_and_slope(z: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The classical Legendre polynomial and its derivative, strictly inside [-1, 1]."""
    below, value = np.ones_like(z), z
    for k in range(1, degree):
        below, value = value, ((2 * k + 1) * z * value - k * below) / (k + 1)
    return value, degree * (below - z * value) / (1 - z * z)


def box_grid(lower: Any, upper: Any, count: int) -> Any:
    """The `(count**m, m)` Gauss nodes of a box. The first component varies fastest."""
    xp = lower.__array_namespace__()
    z = xp.asarray(gauss_legendre(count)[0], lower.dtype)
    lines = (lower + upper)[:, None] / 2 + (upper - lower)[:, None] / 2 * z[None]
    mesh = xp.meshgrid(*lines[::-1], indexing="ij")
    return xp.stack([component.ravel() for component in mesh[::-1]], axis=1)
