"""Legendre polynomials, orthonormal on [-1, 1], and their products.

To *lift* a point is to evaluate every product of a basis there. The functions whose names begin
with `host_` work in NumPy, and compile nothing.

`indices`, `(n, m)`, gives the degree of each of `n` products along each of `m` axes. `p_k` is the
orthonormal polynomial of degree `k`, so `p_0` is the constant `sqrt(1/2)`. The *links* are the
coefficients of the three-term recurrence between these polynomials.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._compiling import on_all_cores
from koopjax._memory import aligned

# One pass on the host makes about this many basis values, so that they stay in the cache.
_CACHED_VALUES = 2**16


def norms(order: int) -> np.ndarray:
    """Return the factors that make the classical polynomials, with `P(1) = 1`, orthonormal."""
    return np.sqrt(np.arange(order + 1) + 0.5)


def table(z: Array, order: int) -> Array:
    """Return the orthonormal polynomials up to `order` at `z`, along a new first axis."""
    degree = np.arange(1, order + 1)
    links = degree / np.sqrt(4.0 * degree**2 - 1)  # z p_k = links[k] p_k+1 + links[k-1] p_k-1
    weights = jnp.asarray(np.stack([1 / links, np.r_[0, links[:-1]][:order] / links], 1), z.dtype)

    def next_degree(pair: tuple[Array, Array], w: Array) -> tuple[tuple[Array, Array], Array]:
        """Advance the pair `(p_k-1, p_k)` by one degree, and emit `p_k`."""
        below, current = pair
        return (current, w[0] * z * current - w[1] * below), current

    start = (jnp.zeros_like(z), jnp.full_like(z, 0.5**0.5))
    # One padding step makes the scan emit the last degree too, which saves a concatenation.
    return jax.lax.scan(next_degree, start, jnp.pad(weights, ((0, 1), (0, 0))))[1]


def series(coefficient: Callable[[int], Array], z: Array, order: int) -> Array:
    """Return the sum of `coefficient(j)` times the orthonormal polynomial of degree `j` at `z`.

    This is Clenshaw's recurrence, written out so that XLA fuses it into one loop. The result is NaN
    wherever `z` is, provided that the `order` is at least 1.
    """
    degree = np.arange(1, order + 3)
    links = (degree / np.sqrt(4.0 * degree**2 - 1)).tolist()
    # `total` is Clenshaw's partial sum for degree `j + 1`, and `above` is the one for `j + 2`.
    total, above = coefficient(order), None
    for j in reversed(range(order)):
        lower = coefficient(j) + (z * (1 / links[j])) * total
        total, above = lower if above is None else lower - links[j] / links[j + 1] * above, total
    return total * 0.5**0.5


def _factor_rows(indices: np.ndarray) -> np.ndarray:
    """Return where each product's non-constant factors are in a table flattened over the axes.

    The result is `(width, n)`, and each entry is `degree * m + axis`. In many dimensions nearly all
    factors are constant, so only `width` are listed: the most non-constant ones that any product
    has. A product with fewer is padded with factors of degree zero.
    """
    width = max(1, int(np.count_nonzero(indices, axis=1).max()))
    axes = np.argsort(indices == 0, axis=1, kind="stable")[:, :width]
    return (np.take_along_axis(indices, axes, 1) * indices.shape[1] + axes).T.astype(np.int32)


def lift(z: Array, indices: np.ndarray) -> Array:
    """Return the products `(n, ...)` that `indices`, `(n, m)`, name, at the points `z`, `(m, ...)`.

    The points' axes come last, so that each gather copies whole rows.
    """
    values, m = table(z, int(indices.max())), len(z)
    rows = _factor_rows(indices)
    product = functools.reduce(operator.mul, (values[row // m, row % m] for row in rows))
    # Each factor that `rows` leaves out is the constant `p_0`.
    return product if len(rows) == m else product * 0.5 ** ((m - len(rows)) / 2)


def host_table(z: np.ndarray, order: int) -> np.ndarray:
    """Return the orthonormal polynomials up to `order` at `z`, along a new last axis, in NumPy."""
    return np.polynomial.legendre.legvander(z, order) * norms(order)


def host_lifter(indices: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that does what `lift` does in NumPy, from `(m, N)` to `(n, N)`."""
    (_, m), order = indices.shape, int(indices.max(initial=0))
    if not m:
        return lambda z: np.ones((1, z.shape[1]))
    first, *others = rows = _factor_rows(indices)
    # `constant` is the product of the factors `p_0` that `rows` leaves out.
    constant, degree = 0.5 ** ((m - len(rows)) / 2), np.arange(1, order + 1)
    links = np.r_[0, degree / np.sqrt(4.0 * degree**2 - 1)]

    def lifted(z: np.ndarray) -> np.ndarray:
        values = np.empty((order + 1, *z.shape), np.result_type(z, float))
        values[0] = 0.5**0.5
        for k in range(order):
            np.multiply(z, values[k], out=values[k + 1])
            if k:
                values[k + 1] -= links[k] * values[k - 1]
            values[k + 1] *= 1 / links[k + 1]
        values = values.reshape(-1, z.shape[1])
        product = (values if constant == 1 else constant * values)[first]
        for row in others:
            product *= values[row]
        return product

    return lifted


def host_lift(z: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return the products `(n, N)` that `indices` name, at the points `z`, `(m, N)`, in NumPy."""
    return host_lifter(indices)(z)


def host_series(
    indices: np.ndarray,
    coefficients: np.ndarray,
    x: np.ndarray,
    box: np.ndarray,
    limits: np.ndarray | None = None,
) -> np.ndarray:
    """Return the values `(N, Q)` of series with `coefficients` `(n, Q)` at points `x`, `(N, m)`.

    `box` and `limits` each hold a lower and an upper corner, `(2, m)`. The basis is that of the
    `box`, and points beyond the `limits` give NaN. Nothing is compiled, and JAX can adopt the
    result without a copy.
    """
    lift, length = host_lifter(indices), int(np.clip(_CACHED_VALUES // len(indices), 512, 4096))
    values = aligned((len(x), coefficients.shape[1]), np.dtype(float))
    centre, radius = box.mean(0)[:, None], (box[1] - box[0])[:, None] / 2

    def fill(first: int) -> None:
        """Write the values for the `length` points from position `first` on."""
        piece = x[first : first + length]
        z = np.subtract(piece.T, centre, order="C") / radius
        if limits is not None:
            z[:, ~((piece >= limits[0]) & (piece <= limits[1])).all(1)] = np.nan
        np.matmul(lift(z).T, coefficients, out=values[first : first + length])

    on_all_cores(fill, range(0, len(x), length))
    return values


def derivative_matrix(order: int) -> np.ndarray:
    """Return `D` such that the orthonormal polynomials have `p_i' = sum_j D[i, j] p_j`."""
    degrees_apart = np.subtract.outer(np.arange(order + 1), np.arange(order + 1))
    return np.where(
        (degrees_apart > 0) & (degrees_apart % 2 == 1),
        2 * np.outer(norms(order), norms(order)),
        0.0,
    )
