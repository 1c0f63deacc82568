"""A small linear system in each lane, solved with partial pivoting."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

Linear = Callable[[Array], Array]

LARGEST_ACROSS_LANES = 20
"""Up to this size, elimination on all lanes at once beats a call of LAPACK for each."""


_LARGEST_INVERTED = 100  # Up to this size, an inverse costs less than the calls that solve by LU.


def uses_library(matrix: Array, in_kernel: bool) -> bool:
    """One lane does best by LAPACK and BLAS, which solve for all the sensitivities in one call.

    They cannot be called from a loop that may be `in_kernel`: see `as_one_kernel`.
    """
    return len(matrix) > LARGEST_ACROSS_LANES or (matrix.shape[2] == 1 and not in_kernel)


def solver(matrix: Array, in_kernel: bool = True, times: Linear | None = None) -> Linear:
    """For `matrix`, `(m, m, L)`, the function from right-hand sides `(m, L)` to solutions.

    If the product with the matrix is given as `times`, derivatives go through that.
    """
    fixed, across = lax.stop_gradient(matrix), not uses_library(matrix, in_kernel)
    product = _product if across else _library_product
    times = times or functools.partial(product, matrix)
    if len(matrix) <= _LARGEST_INVERTED:
        inverse = _inverse(fixed) if across else jax.vmap(jnp.linalg.inv, -1, -1)(fixed)

        def apply(b: Array, transposed: bool) -> Array:
            return product(inverse.swapaxes(0, 1) if transposed else inverse, b)
    else:
        factors = jax.vmap(lu_factor, -1)(fixed)

        def apply(b: Array, transposed: bool) -> Array:
            each = jax.vmap(lambda lu, b: lu_solve(lu, b, int(transposed)), (0, -1), -1)
            return each(factors, b)

    # Derivatives reuse the factors, and do not go through the elimination.
    return lambda b: lax.custom_linear_solve(
        times, b, lambda _, b: apply(b, False), lambda _, b: apply(b, True)
    )


def _library_product(matrix: Array, x: Array) -> Array:
    return jnp.einsum("ijl,jl->il", matrix, x, precision="highest")


def _product(matrix: Array, x: Array) -> Array:
    return (matrix * x[None]).sum(1)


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
