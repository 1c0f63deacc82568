"""A polynomial on the unit cube that grows inside a compiled program, a block of terms at a time.

It interpolates values at *nested* nodes: the polynomial with more terms keeps all the nodes and all
the coefficients of the one with fewer. So a program can add terms until they are enough, and it
pays only for those that it has added. Neither their number nor the number of axes need be known
when the program is compiled.

Along each axis the nodes are Leja's points, and the terms are Newton's polynomials for them. The
terms of several axes are their products, by rising total degree, and each term has one node. See
Chkifa, Cohen and Schwab, "High-dimensional adaptive sparse polynomial interpolation and
applications to parametric PDEs", Foundations of Computational Mathematics 14 (2014).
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
"""Terms are added, and evaluated, so many at a time. Fewer would make poor matrix products."""

_DEGREES = BLOCK  # Along one axis. A polynomial in one variable is then a single block.
_CANDIDATES = 2**12 + 1  # Points among which Leja's are chosen, far closer together than they are.
_CHUNK, _DEVICE_CHUNK = 2**11, 2**17  # Points evaluated at once, on a CPU and on an accelerator.
_CACHED_VALUES = 2**17  # Numbers in the result for one chunk that stay in a CPU's cache.
_NARROW = 16  # With up to so many values, XLA's product is faster with the points along its rows.


class Interpolant(NamedTuple):
    """Room for `n` terms in `A` variables, of which the first `blocks * BLOCK` are in use."""

    degrees: Array  # (n, A) Each term's degree along each axis.
    blocks: Array
    coefficients: Array  # (n, ...) Those of a term that is not in use are zero.


@functools.cache
def _one_axis() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Leja's points, the factors of Newton's recurrence, and the matrix of divided differences.

    Each point is where the product of the distances to the earlier ones is largest. Newton's
    polynomial `k` is that product, scaled to be 1 at point `k`, so it never exceeds 1 in size.
    """
    candidates = np.sin(np.linspace(np.pi / 2, -np.pi / 2, _CANDIDATES))
    places, polynomials, factors = [_CANDIDATES // 2], [np.ones(_CANDIDATES)], []
    for _ in range(_DEGREES):
        product = polynomials[-1] * (candidates - candidates[places[-1]])
        places.append(int(abs(product).argmax()))
        factors.append(1 / product[places[-1]])
        polynomials.append(product * factors[-1])
    at_points = np.array(polynomials[:-1])[:, places[:-1]].T
    differences = scipy.linalg.solve_triangular(at_points, np.eye(_DEGREES), lower=True)
    return candidates[places[:-1]], np.array(factors), differences


@functools.cache
def terms_by_dimension(axes: int, size: int) -> np.ndarray:
    """`(axes, size, axes)` the degrees of the first terms, if 1, 2, ... of the axes vary."""
    table = np.zeros((axes, size, axes), np.int32)
    for used in range(1, axes + 1):
        order = min(highest_order(used, size) + 1, _DEGREES - 1)
        degrees = total_degree(used, order)[:size]
        table[used - 1, : len(degrees), :used] = degrees
    return table


def most_blocks(polynomial: Interpolant) -> Array:
    """How many blocks of terms there is room for."""
    return polynomial.degrees[::BLOCK].any(1).sum(dtype=np.int32) + 1


def zero(dimension: Array, axes: int, coefficients: Array) -> Interpolant:
    """A polynomial with no terms yet, in the first `dimension` of so many `axes`."""
    degrees = jnp.asarray(terms_by_dimension(axes, len(coefficients)))
    return Interpolant(degrees[jnp.clip(dimension, 1, axes) - 1], jnp.int32(0), coefficients)


def without_spare_terms(polynomial: Interpolant) -> Interpolant:
    """The polynomial with zeros for the terms that are not in use, since `blocks` was lowered."""
    is_used = jnp.arange(len(polynomial.degrees), dtype=np.int32) < polynomial.blocks * BLOCK
    is_used = jnp.expand_dims(is_used, range(1, polynomial.coefficients.ndim))
    return polynomial._replace(coefficients=jnp.where(is_used, polynomial.coefficients, 0))


def nodes(polynomial: Interpolant, terms: Array) -> Array:
    """`(A, N)` the nodes that belong to some terms."""
    points = jnp.asarray(_one_axis()[0], polynomial.coefficients.dtype)
    return points[polynomial.degrees.take(terms, axis=0, mode="clip").T]


def extended(polynomial: Interpolant, misfit: Array, is_wanted: Array) -> Interpolant:
    """With one more block of terms, which removes the `misfit` `(BLOCK, ...)` at their nodes."""
    first, dtype = polynomial.blocks * BLOCK, misfit.dtype
    degrees = lax.dynamic_slice_in_dim(polynomial.degrees, first, BLOCK)
    # The divided differences in several variables are products of those along each axis.
    differences = jnp.asarray(_one_axis()[2], dtype)
    matrix = differences[degrees.T[:, :, None], degrees.T[:, None, :]].prod(0)
    new = jnp.tensordot(matrix, misfit, 1, precision="highest")
    new = jnp.where(is_wanted, new, lax.dynamic_slice_in_dim(polynomial.coefficients, first, BLOCK))
    return polynomial._replace(
        blocks=polynomial.blocks + is_wanted.astype(np.int32),
        coefficients=lax.dynamic_update_slice_in_dim(polynomial.coefficients, new, first, 0),
    )


def _one_variable(polynomial: Interpolant, z: Array, table: Array) -> Array:
    """`table`, `(degrees, A, N)`, filled with Newton's polynomials as far as they are in use."""
    points, factors = (jnp.asarray(a, z.dtype) for a in _one_axis()[:2])
    last = jnp.maximum(polynomial.blocks * BLOCK - 1, 0)

    def next_degree(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, current = state
        following = current * (z - points[k]) * factors[k]
        return lax.dynamic_update_index_in_dim(table, current, k, 0), following

    count = batch_maximum(polynomial.degrees[last].sum(dtype=np.int32) + 1)
    return lax.fori_loop(np.int32(0), count, next_degree, (table, jnp.ones_like(z)))[0]


def _over_blocks(
    polynomial: Interpolant,
    table: Array,
    visit: Callable[[_State, Array, Array], _State],
    start: _State,
) -> _State:
    """Call `visit(state, first term, the terms' values (BLOCK, N))` for each block in use."""
    rows, axes = table.reshape(-1, table.shape[2]), table.shape[1]

    def one_block(number: Array, state: _State) -> _State:
        degrees = lax.dynamic_slice_in_dim(polynomial.degrees, number * BLOCK, BLOCK)
        places = (rows.at[degrees[:, axis] * axes + axis] for axis in range(axes))
        factors = (p.get(mode="promise_in_bounds", wrap_negative_indices=False) for p in places)
        return visit(state, number * BLOCK, functools.reduce(operator.mul, factors))

    return lax.fori_loop(np.int32(0), batch_maximum(polynomial.blocks), one_block, start)


def _values(polynomial: Interpolant, table: Array) -> Array:
    count, coefficients = table.shape[2], polynomial.coefficients
    columns = coefficients.reshape(len(coefficients), -1)
    is_narrow = columns.shape[1] <= _NARROW

    def add_block(total: Array, first: Array, terms: Array) -> Array:
        block = lax.dynamic_slice_in_dim(columns, first, BLOCK)
        left, right = (block, terms) if is_narrow else (terms, block)
        return total + jnp.matmul(left.T, right, precision="highest")

    start = jnp.zeros((count, columns.shape[1]), columns.dtype)
    total = _over_blocks(polynomial, table, add_block, start.T if is_narrow else start)
    return (total.T if is_narrow else total).reshape(count, *coefficients.shape[1:])


def _blank_table(z: Array, count: int) -> Array:
    return jnp.zeros((_DEGREES, len(z), count), z.dtype)


def evaluate(polynomial: Interpolant, z: Array) -> Array:
    """The values `(N, ...)` at a few points `z`, `(A, N)`, of the unit cube."""
    return _values(polynomial, _one_variable(polynomial, z, _blank_table(z, z.shape[1])))


def _over_chunks(
    polynomial: Interpolant,
    z: Array,
    is_used: Array,
    visit: Callable[[_State, Array, Array, Array], _State],
    start: _State,
) -> _State:
    """Call `visit(state, first row, which rows count, table)` for one chunk of `z` after another.

    The last chunk overlaps the one before it, and the rows that they share count only once.
    """
    fits = max(_CACHED_VALUES // polynomial.coefficients[0].size, BLOCK)
    count = len(is_used)
    length = min(count, min(_CHUNK, fits) if on_cpu() else _DEVICE_CHUNK)

    def one_chunk(number: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
        first = jnp.minimum(number * length, count - length)
        points, counts = (lax.dynamic_slice_in_dim(a, first, length, -1) for a in (z, is_used))
        counts &= first + jnp.arange(length, dtype=first.dtype) >= number * length
        table = _one_variable(polynomial, points, carry[1])
        return visit(carry[0], first, counts, table), table

    chunks = jnp.where(batch_maximum(polynomial.blocks) > 0, math.ceil(count / length), 0)
    carry = start, _blank_table(z, length)
    return lax.fori_loop(np.int32(0), chunks.astype(np.int32), one_chunk, carry)[0]


def evaluate_into(polynomial: Interpolant, z: Array, is_used: Array, values: Array) -> Array:
    """`values`, `(N, ...)`, with the polynomial's own in the rows that `is_used` marks."""

    def write(values: Array, first: Array, counts: Array, table: Array) -> Array:
        old = lax.dynamic_slice_in_dim(values, first, len(counts))
        counts = jnp.expand_dims(counts, range(1, values.ndim))
        new = jnp.where(counts, _values(polynomial, table), old)
        return lax.dynamic_update_slice_in_dim(values, new, first, 0)

    return _over_chunks(polynomial, z, is_used, write, values)


def gradient(polynomial: Interpolant, z: Array, is_used: Array, weights: Array) -> Array:
    """The gradient `(n, Q)` in the coefficients of the sum of the values times their `weights`.

    This is the transpose of `evaluate_into`, for a polynomial whose values are `(N, Q)`.
    """

    def add_chunk(total: Array, first: Array, counts: Array, table: Array) -> Array:
        chunk = lax.dynamic_slice_in_dim(weights, first, len(counts))
        chunk = jnp.where(counts[:, None], chunk, 0)

        def add_block(total: Array, term: Array, terms: Array) -> Array:
            block = lax.dynamic_slice_in_dim(total, term, BLOCK)
            block += jnp.matmul(terms, chunk, precision="highest")
            return lax.dynamic_update_slice_in_dim(total, block, term, 0)

        return _over_blocks(polynomial, table, add_block, total)

    start = jnp.zeros((len(polynomial.degrees), weights.shape[1]), weights.dtype)
    return _over_chunks(polynomial._replace(coefficients=start), z, is_used, add_chunk, start)


def host_terms(degrees: np.ndarray, z: np.ndarray) -> np.ndarray:
    """`(N, n)` the values of the terms with these `degrees` at points `z`, in NumPy's float64."""
    points, factors, _ = _one_axis()
    count = degrees.max()
    steps = (z[:, None].astype(float) - points[:count, None]) * factors[:count, None]
    tables = np.cumprod(np.pad(steps, ((0, 0), (1, 0), (0, 0)), constant_values=1), axis=1)
    return functools.reduce(np.multiply, (a[b] for a, b in zip(tables, degrees.T, strict=True))).T
