"""Small matrices, Jacobians and unfinished work, for a batch of points at once."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._types import Mask, StateBatch

_Rows = TypeVar("_Rows")

BLOCK = 128
"""This many points are worked on together. All wait for the slowest, so a block is small."""


def times_vector(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix `(N, a, b)` by its vector `(N, b)`."""
    return (matrices * vectors[..., None, :]).sum(-1)


def times_matrix(left: Array, right: Array) -> Array:
    """Multiply each matrix `(N, a, b)` by its matrix `(N, b, c)`."""
    return jnp.matmul(left, right, precision="highest")


def length(vectors: Array) -> Array:
    """Return the Euclidean length of vectors along the last axis."""
    return jnp.sqrt((vectors * vectors).sum(-1))


def orthonormalise(matrices: Array) -> tuple[Array, Array]:
    """Return `W`, `(N, m, m)` and lower triangular, and `W @ matrices`, whose rows are orthonormal.

    This is the modified Gram-Schmidt process on matrices `(N, m, c)`. It needs no pivots, is
    indifferent to the units of the rows, and calls no library, which suits many tiny matrices.
    """
    count, m, columns = matrices.shape
    places = jnp.arange(m)[None, :, None]

    def remove_row(i: Array, work: Array) -> Array:
        """Normalise row `i`, and subtract its component from each later row."""
        row = lax.dynamic_index_in_dim(work, i, 1)
        row /= length(row[..., :columns])[..., None]
        overlaps = (work[..., :columns] * row[..., :columns]).sum(-1, keepdims=True)
        return jnp.where(places == i, row, work - jnp.where(places > i, overlaps, 0) * row)

    identity = jnp.broadcast_to(jnp.eye(m, dtype=matrices.dtype), (count, m, m))
    # The identity that is appended undergoes the same row operations, and so becomes `W`.
    work = lax.fori_loop(0, m, remove_row, jnp.concatenate([matrices, identity], -1))
    return work[..., columns:], work[..., :columns]


def inverted(matrices: Array) -> Array:
    """Return the inverse of each matrix `(N, m, m)`."""
    triangles, rotations = orthonormalise(matrices)
    return times_matrix(rotations.swapaxes(1, 2), triangles)


def log_determinant(matrices: Array) -> Array:
    """Return the logarithm of the absolute determinant of each matrix `(N, m, m)`."""
    return -jnp.log(jnp.diagonal(orthonormalise(matrices)[0], axis1=1, axis2=2)).sum(-1)


def with_jacobians(
    function: Callable[[StateBatch], StateBatch], points: StateBatch
) -> tuple[StateBatch, Array]:
    """Return the values `(N, m)` and Jacobians `(N, m, m)` of a function of each point alone."""

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (points,), (jnp.broadcast_to(direction, points.shape),))

    return jax.vmap(along, out_axes=(None, -1))(jnp.eye(points.shape[1], dtype=points.dtype))


def select(chosen: Mask, new: _Rows, old: _Rows) -> _Rows:
    """Take the `chosen` rows from `new` and the others from `old`, in each array of a pytree."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(chosen, range(1, a.ndim)), a, b), new, old
    )


def while_pending(
    pending: Callable[[_Rows], Mask], work: Callable[[_Rows], _Rows], rows: _Rows
) -> _Rows:
    """Apply `work` to one block of the `pending` rows after another, until none is pending.

    `rows` is a pytree of arrays with one row for each point. A finished point costs nothing more.
    """
    count = len(jax.tree.leaves(rows)[0])

    def one_block(rows: _Rows) -> _Rows:
        (places,) = jnp.nonzero(pending(rows), size=min(BLOCK, count), fill_value=count)
        # A short block is filled with copies of its first row, whose results are dropped.
        sources = jnp.where(places < count, places, places[0])
        block = work(jax.tree.map(lambda array: array[sources], rows))
        return jax.tree.map(lambda array, new: array.at[places].set(new, mode="drop"), rows, block)

    return lax.while_loop(lambda rows: pending(rows).any(), one_block, rows)
