"""A polynomial that grows inside a compiled program, a block of terms at a time.

It interpolates values at *nested* nodes: the polynomial with more terms keeps all the nodes and all
the coefficients of the one with fewer. So a program can add terms until they are enough, and it
pays only for those that it has added. Neither their number nor the number of axes need be known
when the program is compiled.

Along each axis the nodes are Leja's points, and the terms are Newton's polynomials for them. The
terms of several axes are their products, by rising total degree, and each term has one node. See
Chkifa, Cohen and Schwab, "High-dimensional adaptive sparse polynomial interpolation and
applications to parametric PDEs", Foundations of Computational Mathematics 14 (2014).

In the shapes below, `n` counts the terms, `A` the axes and `N` the points. Points are the columns
of an array `z`, `(A, N)`, and lie in the cube [-1, 1]^A. A *table*, `(degrees, A, N)`, holds
Newton's polynomials of each degree at each coordinate.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from koopjax._compiling import batch_maximum, on_cpu
from koopjax._polynomials.indices import highest_order, total_degree

_State = TypeVar("_State")

BLOCK = 64
"""How many terms are added, and evaluated, at once. With fewer, the matrix products are slow."""

# One axis has this many degrees, so that a polynomial in one variable is a single block.
_MAX_DEGREES = BLOCK
# Leja's points are chosen from a grid of this many, which is far finer than their own spacing.
_LEJA_CANDIDATES = 2**12 + 1
# This many points are evaluated at once: few on a CPU, for its cache, and many on an accelerator.
_CPU_CHUNK, _DEVICE_CHUNK = 2**11, 2**17
# A chunk's result stays in a CPU's cache if it has at most this many numbers.
_CACHED_VALUES = 2**17
# With up to this many values for each point, XLA's product is faster if the points run along the
# rows of its result.
_NARROW_WIDTH = 16


class Interpolant(NamedTuple):
    """A polynomial with room for `n` terms in `A` variables. It uses the first `blocks * BLOCK`."""

    degrees: Array  # (n, A) Each term's degree along each axis.
    blocks: Array  # How many blocks of terms are in use.
    coefficients: Array  # (n, ...) They are zero for a term that is not in use.


@functools.cache
def _leja_rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return Leja's points, the factors of Newton's recurrence, and the divided differences.

    Each point is where the product of the distances to the earlier ones is largest. Newton's
    polynomial `k` is that product, scaled to be 1 at point `k`, so it never exceeds 1 in size. The
    divided differences are the matrix from values at the points to Newton's coefficients.
    """
    candidates = np.sin(np.linspace(np.pi / 2, -np.pi / 2, _LEJA_CANDIDATES))
    places, polynomials, factors = [_LEJA_CANDIDATES // 2], [np.ones(_LEJA_CANDIDATES)], []
    for _ in range(_MAX_DEGREES):
        product = polynomials[-1] * (candidates - candidates[places[-1]])
        places.append(int(abs(product).argmax()))
        factors.append(1 / product[places[-1]])
        polynomials.append(product * factors[-1])
    at_points = np.array(polynomials[:-1])[:, places[:-1]].T
    differences = scipy.linalg.solve_triangular(at_points, np.eye(_MAX_DEGREES), lower=True)
    return candidates[places[:-1]], np.array(factors), differences


@functools.cache
def terms_by_dimension(axes: int, size: int) -> np.ndarray:
    """Return the degrees of the first `size` terms, for each number of axes that may vary.

    The result is `(axes, size, axes)`, and its entry `i` is for a polynomial in the first `i + 1`
    axes. Where there are fewer than `size` terms, the remaining rows are zero.
    """
    table = np.zeros((axes, size, axes), np.int32)
    for used in range(1, axes + 1):
        order = min(highest_order(used, size) + 1, _MAX_DEGREES - 1)
        degrees = total_degree(used, order)[:size]
        table[used - 1, : len(degrees), :used] = degrees
    return table


def most_blocks(polynomial: Interpolant) -> Array:
    """Return how many blocks of terms the polynomial has room for."""
    # A block exists if its first term has a non-zero degree, since rows beyond the last term are
    # zero. The first block starts with the constant term, and is counted by the 1.
    return polynomial.degrees[::BLOCK].any(1).sum(dtype=np.int32) + 1


def zero(dimension: Array, axes: int, coefficients: Array) -> Interpolant:
    """Return a polynomial with no terms yet, in the first `dimension` of its `axes`.

    `dimension` may be traced. `coefficients`, `(n, ...)`, must be zeros, and sets the room for
    terms.
    """
    degrees = jnp.asarray(terms_by_dimension(axes, len(coefficients)))
    return Interpolant(degrees[jnp.clip(dimension, 1, axes) - 1], jnp.int32(0), coefficients)


def without_spare_terms(polynomial: Interpolant) -> Interpolant:
    """Zero the coefficients of the terms not in use, as is needed after lowering `blocks`."""
    is_used = jnp.arange(len(polynomial.degrees), dtype=np.int32) < polynomial.blocks * BLOCK
    is_used = jnp.expand_dims(is_used, range(1, polynomial.coefficients.ndim))
    return polynomial._replace(coefficients=jnp.where(is_used, polynomial.coefficients, 0))


def nodes(polynomial: Interpolant, terms: Array) -> Array:
    """Return the nodes `(A, N)` of the terms at the positions `terms`, `(N,)`."""
    leja_points = jnp.asarray(_leja_rule()[0], polynomial.coefficients.dtype)
    return leja_points[polynomial.degrees.take(terms, axis=0, mode="clip").T]


def extended(polynomial: Interpolant, misfit: Array, is_wanted: Array) -> Interpolant:
    """Return the polynomial with one more block of terms, or unchanged unless `is_wanted`.

    `misfit`, `(BLOCK, ...)`, is the true values minus the polynomial's at that block's nodes. The
    new terms remove that misfit, and vanish at all the earlier nodes.
    """
    first, dtype = polynomial.blocks * BLOCK, misfit.dtype
    degrees = lax.dynamic_slice_in_dim(polynomial.degrees, first, BLOCK)
    # The divided differences in several variables are products of those along each axis.
    differences = jnp.asarray(_leja_rule()[2], dtype)
    matrix = differences[degrees.T[:, :, None], degrees.T[:, None, :]].prod(0)
    new = jnp.tensordot(matrix, misfit, 1, precision="highest")
    new = jnp.where(is_wanted, new, lax.dynamic_slice_in_dim(polynomial.coefficients, first, BLOCK))
    return polynomial._replace(
        blocks=polynomial.blocks + is_wanted.astype(np.int32),
        coefficients=lax.dynamic_update_slice_in_dim(polynomial.coefficients, new, first, 0),
    )


def _newton_table(polynomial: Interpolant, z: Array, table: Array) -> Array:
    """Fill `table`, `(degrees, A, N)`, with Newton's polynomials at `z`, as far as is needed."""
    points, factors = (jnp.asarray(a, z.dtype) for a in _leja_rule()[:2])
    last = jnp.maximum(polynomial.blocks * BLOCK - 1, 0)

    def next_degree(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Store Newton's polynomial of degree `k`, and compute the next from it."""
        table, current = state
        following = current * (z - points[k]) * factors[k]
        return lax.dynamic_update_index_in_dim(table, current, k, 0), following

    # The terms rise in total degree, so the last one's total bounds the degree along every axis.
    count = batch_maximum(polynomial.degrees[last].sum(dtype=np.int32) + 1)
    return lax.fori_loop(np.int32(0), count, next_degree, (table, jnp.ones_like(z)))[0]


def _over_blocks(
    polynomial: Interpolant,
    table: Array,
    visit: Callable[[_State, Array, Array], _State],
    start: _State,
) -> _State:
    """Fold `visit(state, first, terms)` over the blocks in use, from the state `start`.

    `first` is the position of the block's first term, and `terms`, `(BLOCK, N)`, holds the values
    of its terms at the points of the `table`.
    """
    rows, axes = table.reshape(-1, table.shape[2]), table.shape[1]

    def one_block(number: Array, state: _State) -> _State:
        degrees = lax.dynamic_slice_in_dim(polynomial.degrees, number * BLOCK, BLOCK)
        # Row `degree * axes + axis` of the flattened table holds a term's factor for that axis.
        places = (rows.at[degrees[:, axis] * axes + axis] for axis in range(axes))
        factors = (p.get(mode="promise_in_bounds", wrap_negative_indices=False) for p in places)
        return visit(state, number * BLOCK, functools.reduce(operator.mul, factors))

    return lax.fori_loop(np.int32(0), batch_maximum(polynomial.blocks), one_block, start)


def _values(polynomial: Interpolant, table: Array) -> Array:
    """Return the polynomial's values `(N, ...)` at the points whose `table` is given."""
    count, coefficients = table.shape[2], polynomial.coefficients
    columns = coefficients.reshape(len(coefficients), -1)
    is_narrow = columns.shape[1] <= _NARROW_WIDTH

    def add_block(total: Array, first: Array, terms: Array) -> Array:
        block = lax.dynamic_slice_in_dim(columns, first, BLOCK)
        left, right = (block, terms) if is_narrow else (terms, block)
        return total + jnp.matmul(left.T, right, precision="highest")

    start = jnp.zeros((count, columns.shape[1]), columns.dtype)
    total = _over_blocks(polynomial, table, add_block, start.T if is_narrow else start)
    return (total.T if is_narrow else total).reshape(count, *coefficients.shape[1:])


def _blank_table(z: Array, count: int) -> Array:
    """Return a table of zeros for `count` points with the axes and the dtype of `z`."""
    return jnp.zeros((_MAX_DEGREES, len(z), count), z.dtype)


def evaluate(polynomial: Interpolant, z: Array) -> Array:
    """Return the values `(N, ...)` at a few points `z`, `(A, N)`, of the cube [-1, 1]^A."""
    return _values(polynomial, _newton_table(polynomial, z, _blank_table(z, z.shape[1])))


def _over_chunks(
    polynomial: Interpolant,
    z: Array,
    is_used: Array,
    visit: Callable[[_State, Array, Array, Array], _State],
    start: _State,
) -> _State:
    """Fold `visit(state, first, is_counted, table)` over chunks of the points `z`, from `start`.

    `first` is the position of the chunk's first point. `is_counted` marks those of its points that
    are used and were in no earlier chunk, since the last chunk overlaps the one before it. Nothing
    is visited if the polynomial has no terms.
    """
    cached_points = max(_CACHED_VALUES // polynomial.coefficients[0].size, BLOCK)
    count = len(is_used)
    length = min(count, min(_CPU_CHUNK, cached_points) if on_cpu() else _DEVICE_CHUNK)

    def one_chunk(number: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
        first = jnp.minimum(number * length, count - length)
        points, is_counted = (lax.dynamic_slice_in_dim(a, first, length, -1) for a in (z, is_used))
        is_counted &= first + jnp.arange(length, dtype=first.dtype) >= number * length
        table = _newton_table(polynomial, points, carry[1])
        return visit(carry[0], first, is_counted, table), table

    chunks = jnp.where(batch_maximum(polynomial.blocks) > 0, math.ceil(count / length), 0)
    carry = start, _blank_table(z, length)
    return lax.fori_loop(np.int32(0), chunks.astype(np.int32), one_chunk, carry)[0]


def evaluate_into(polynomial: Interpolant, z: Array, is_used: Array, values: Array) -> Array:
    """Return `values`, `(N, ...)`, with the polynomial's values in the rows `is_used` marks."""

    def write(values: Array, first: Array, is_counted: Array, table: Array) -> Array:
        old = lax.dynamic_slice_in_dim(values, first, len(is_counted))
        is_counted = jnp.expand_dims(is_counted, range(1, values.ndim))
        new = jnp.where(is_counted, _values(polynomial, table), old)
        return lax.dynamic_update_slice_in_dim(values, new, first, 0)

    return _over_chunks(polynomial, z, is_used, write, values)


def gradient(polynomial: Interpolant, z: Array, is_used: Array, weights: Array) -> Array:
    """Return the gradient `(n, Q)` of `sum(weights * values)` in the coefficients.

    This is the transpose of `evaluate_into`, for a polynomial whose values are `(N, Q)`.
    """

    def add_chunk(total: Array, first: Array, is_counted: Array, table: Array) -> Array:
        chunk = lax.dynamic_slice_in_dim(weights, first, len(is_counted))
        chunk = jnp.where(is_counted[:, None], chunk, 0)

        def add_block(total: Array, first_term: Array, terms: Array) -> Array:
            block = lax.dynamic_slice_in_dim(total, first_term, BLOCK)
            block += jnp.matmul(terms, chunk, precision="highest")
            return lax.dynamic_update_slice_in_dim(total, block, first_term, 0)

        return _over_blocks(polynomial, table, add_block, total)

    start = jnp.zeros((len(polynomial.degrees), weights.shape[1]), weights.dtype)
    return _over_chunks(polynomial._replace(coefficients=start), z, is_used, add_chunk, start)


def host_terms(degrees: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the values `(N, n)` of the terms with these `degrees` at `z`, in NumPy's float64."""
    points, factors, _ = _leja_rule()
    count = degrees.max()
    # Each of Newton's polynomials is the one below it times a linear factor, starting from 1.
    steps = (z[:, None].astype(float) - points[:count, None]) * factors[:count, None]
    tables = np.cumprod(np.pad(steps, ((0, 0), (1, 0), (0, 0)), constant_values=1), axis=1)
    return functools.reduce(np.multiply, (a[b] for a, b in zip(tables, degrees.T, strict=True))).T
