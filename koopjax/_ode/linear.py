"""A small linear system in each lane, solved with partial pivoting."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

LARGEST_ACROSS_LANES = 20
"""Up to this size, elimination on all lanes at once beats a call of LAPACK for each."""


def solver(matrix: Array) -> Callable[[Array], Array]:
    """For `matrix`, `(m, m, L)`, the function from right-hand sides `(m, L)` to solutions."""
    small, fixed = len(matrix) <= LARGEST_ACROSS_LANES, lax.stop_gradient(matrix)
    factors = _inverse(fixed) if small else jax.vmap(lu_factor, -1)(fixed)

    def apply(b: Array, transposed: bool) -> Array:
        if small:
            return _product(factors.swapaxes(0, 1) if transposed else factors, b)  # type: ignore[union-attr]
        return jax.vmap(lambda lu, b: lu_solve(lu, b, int(transposed)), (0, -1), -1)(factors, b)

    # Derivatives reuse the factors, and do not go through the elimination.
    return lambda b: lax.custom_linear_solve(
        lambda x: _product(matrix, x), b, lambda _, b: apply(b, False), lambda _, b: apply(b, True)
    )


def _product(matrix: Array, x: Array) -> Array:
    if len(x) > LARGEST_ACROSS_LANES:
        return jnp.einsum("ijl,jl->il", matrix, x, precision="highest")
    return sum((matrix[:, j] * x[j : j + 1] for j in range(1, len(x))), matrix[:, 0] * x[:1])


def _inverse(matrix: Array) -> Array:
    """Gauss-Jordan elimination. Lanes pivot on different rows, so rows are chosen by masks."""
    m = len(matrix)
    rows = lax.broadcasted_iota(matrix.dtype, matrix.shape[1:], 0)
    identity = jnp.broadcast_to(jnp.eye(m, dtype=matrix.dtype)[..., None], matrix.shape)

    def eliminate(j: Array, work: Array) -> Array:
        here = rows == j.astype(rows.dtype)
        column = lax.dynamic_index_in_dim(work, j, 1, keepdims=False)
        size = jnp.where(rows >= j.astype(rows.dtype), abs(column), -1)
        chosen = rows == jnp.where(size == size.max(0, keepdims=True), rows, m).min(
            0, keepdims=True
        )
        pivot_row = jnp.where(chosen[:, None], work, 0).sum(0, keepdims=True)
        pivot_row /= lax.dynamic_index_in_dim(pivot_row, j, 1)
        work = jnp.where(chosen[:, None], lax.dynamic_index_in_dim(work, j, 0), work)
        remainder = work - lax.dynamic_index_in_dim(work, j, 1) * pivot_row
        return jnp.where(here[:, None], pivot_row, remainder)

    return lax.fori_loop(0, m, eliminate, jnp.concatenate([matrix, identity], 1))[:, m:]
