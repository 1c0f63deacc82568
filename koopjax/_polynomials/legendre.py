"""Legendre polynomials, orthonormal on [-1, 1], and their products."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def norms(order: int) -> np.ndarray:
    """The factors that turn the classical polynomials, with `P(1) = 1`, into orthonormal ones."""
    return np.sqrt(np.arange(order + 1) + 0.5)


def table(z: Array, order: int) -> Array:
    """The orthonormal polynomials up to `order` at `z`, along a new first axis."""
    degree = np.arange(1, order + 1)
    links = degree / np.sqrt(4.0 * degree**2 - 1)  # z p_k = links[k] p_k+1 + links[k-1] p_k-1
    weights = jnp.asarray(np.stack([1 / links, np.r_[0, links[:-1]][:order] / links], 1), z.dtype)

    def next_degree(pair: tuple[Array, Array], w: Array) -> tuple[tuple[Array, Array], Array]:
        below, current = pair
        return (current, w[0] * z * current - w[1] * below), current

    start = (jnp.zeros_like(z), jnp.full_like(z, 0.5**0.5))
    # One padding step makes the scan emit the last degree too, which saves a concatenation.
    return jax.lax.scan(next_degree, start, jnp.pad(weights, ((0, 1), (0, 0))))[1]


def lift(z: Array, indices: np.ndarray) -> Array:
    """The products named by `indices`, `(n, m)`, at points `z`, `(m, ...)`, as `(n, ...)`.

    The points' axes come last, so that each gather copies whole rows.
    """
    values = table(z, int(indices.max()))
    factors = (values[:, axis][degrees] for axis, degrees in enumerate(indices.T.astype(np.int32)))
    return functools.reduce(operator.mul, factors)


def host_table(z: np.ndarray, order: int) -> np.ndarray:
    """The orthonormal polynomials up to `order` at `z`, along a new last axis, in NumPy."""
    return np.polynomial.legendre.legvander(z, order) * norms(order)


def host_lift(z: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """`lift` in NumPy, for planning and for tables: `(m, N)` to `(n, N)`."""
    values = np.ascontiguousarray(host_table(z, int(indices.max())).swapaxes(1, 2))
    lifted = values[0][indices[:, 0]]
    for axis in range(1, len(values)):
        lifted *= values[axis][indices[:, axis]]
    return lifted


def derivative_matrix(order: int) -> np.ndarray:
    """`D` such that `p_i' = sum_j D[i, j] p_j`."""
    gap = np.subtract.outer(np.arange(order + 1), np.arange(order + 1))
    return np.where((gap > 0) & (gap % 2 == 1), 2 * np.outer(norms(order), norms(order)), 0.0)
