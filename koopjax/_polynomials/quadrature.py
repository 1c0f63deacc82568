"""Gauss-Legendre rules, and the tensor grids built from them."""

import functools
from typing import TypeVar

import numpy as np
from scipy.special import roots_legendre

from koopjax._types import AnyArray

_Array = TypeVar("_Array", bound=AnyArray)


@functools.lru_cache(maxsize=64)
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return read-only nodes and weights on [-1, 1], exact up to degree `2 * count - 1`."""
    # SciPy's weights lose digits as the count grows. One Newton step, in extended precision
    # where the platform has it, gives nodes and weights that are right to rounding.
    z = roots_legendre(count)[0].astype(np.longdouble)
    value, derivative = _value_and_derivative(z, count)
    z -= value / derivative
    weights = 2 / ((1 - z * z) * _value_and_derivative(z, count)[1] ** 2)
    rule = z.astype(float), weights.astype(float)
    for array in rule:
        array.flags.writeable = False
    return rule


def _value_and_derivative(z: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the classical Legendre polynomial and its derivative, strictly inside [-1, 1]."""
    below, value = np.ones_like(z), z
    for k in range(1, degree):
        below, value = value, ((2 * k + 1) * z * value - k * below) / (k + 1)
    return value, degree * (below - z * value) / (1 - z * z)


def box_grid(lower: _Array, upper: _Array, count: int) -> _Array:
    """Return the `(count**m, m)` Gauss nodes of a box, as the same kind of array as its corners.

    The first component varies fastest.
    """
    xp = lower.__array_namespace__()
    z = xp.asarray(gauss_legendre(count)[0], lower.dtype)
    lines = (lower + upper)[:, None] / 2 + (upper - lower)[:, None] / 2 * z[None]
    mesh = xp.meshgrid(*lines[::-1], indexing="ij")
    return xp.stack([component.ravel() for component in mesh[::-1]], axis=1)
