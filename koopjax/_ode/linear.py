"""A small linear system in each lane, solved with partial pivoting.

In shapes, `L` is the number of lanes.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

LinearMap = Callable[[Array], Array]
"""A linear function from vectors `(m, L)` to vectors `(m, L)`."""

LARGEST_ACROSS_LANES = 20
"""Up to this size, elimination on all lanes at once beats a call of LAPACK for each."""


_LARGEST_INVERTED = 100  # Up to this size, an inverse costs less than the calls that solve by LU.


def uses_library(matrix: Array, in_kernel: bool) -> bool:
    """Return whether systems with this `matrix`, `(m, m, L)`, are solved by LAPACK and BLAS.

    Large matrices always are. The libraries are also quickest for a single lane, since they solve
    for all the sensitivities in one call. But they cannot be called from a loop that may be
    compiled into one kernel, which is what `in_kernel` says: see `_compiling.as_one_kernel`.
    """
    return len(matrix) > LARGEST_ACROSS_LANES or (matrix.shape[2] == 1 and not in_kernel)


def solver(matrix: Array, in_kernel: bool = True, multiply: LinearMap | None = None) -> LinearMap:
    """Factorise `matrix`, `(m, m, L)`, and return the function that solves systems with it.

    If `multiply` is given, it must compute the product with the matrix, and derivatives then go
    through it instead of through `matrix`. For `in_kernel`, see `uses_library`.
    """
    constant_matrix, is_across_lanes = (
        lax.stop_gradient(matrix),
        not uses_library(matrix, in_kernel),
    )
    product = _product if is_across_lanes else _library_product
    multiply = multiply or functools.partial(product, matrix)
    if len(matrix) <= _LARGEST_INVERTED:
        inverse = (
            _inverse(constant_matrix)
            if is_across_lanes
            else jax.vmap(jnp.linalg.inv, -1, -1)(constant_matrix)
        )

        def apply_inverse(b: Array, transposed: bool) -> Array:
            return product(inverse.swapaxes(0, 1) if transposed else inverse, b)
    else:
        factors = jax.vmap(lu_factor, -1)(constant_matrix)

        def apply_inverse(b: Array, transposed: bool) -> Array:
            solve_lanes = jax.vmap(lambda lu, b: lu_solve(lu, b, int(transposed)), (0, -1), -1)
            return solve_lanes(factors, b)

    # Derivatives reuse the factors, and do not go through the elimination.
    return lambda b: lax.custom_linear_solve(
        multiply,
        b,
        lambda _, b: apply_inverse(b, transposed=False),
        lambda _, b: apply_inverse(b, transposed=True),
    )


def _library_product(matrix: Array, x: Array) -> Array:
    """Multiply each lane's matrix by its vector, with a matrix product that BLAS can take."""
    return jnp.einsum("ijl,jl->il", matrix, x, precision="highest")


def _product(matrix: Array, x: Array) -> Array:
    """Multiply each lane's matrix by its vector, with elementwise operations across the lanes."""
    return (matrix * x[None]).sum(1)


def _inverse(matrix: Array) -> Array:
    """Invert each lane's matrix by Gauss-Jordan elimination.

    The lanes pivot on different rows, so rows are chosen by masks and not by indices.
    """
    m = len(matrix)
    rows = lax.broadcasted_iota(matrix.dtype, matrix.shape[1:], 0)
    identity = jnp.broadcast_to(jnp.eye(m, dtype=matrix.dtype)[..., None], matrix.shape)

    def eliminate(j: Array, augmented: Array) -> Array:
        """Swap the best pivot into row `j`, and clear column `j` in the other rows."""
        is_row_j = rows == j.astype(rows.dtype)
        column = lax.dynamic_index_in_dim(augmented, j, 1, keepdims=False)
        size = jnp.where(rows >= j.astype(rows.dtype), abs(column), -1)
        candidates = jnp.where(size == size.max(0, keepdims=True), rows, m)
        is_pivot = rows == candidates.min(0, keepdims=True)
        pivot_row = jnp.where(is_pivot[:, None], augmented, 0).sum(0, keepdims=True)
        pivot_row /= lax.dynamic_index_in_dim(pivot_row, j, 1)
        augmented = jnp.where(
            is_pivot[:, None], lax.dynamic_index_in_dim(augmented, j, 0), augmented
        )
        remainder = augmented - lax.dynamic_index_in_dim(augmented, j, 1) * pivot_row
        return jnp.where(is_row_j[:, None], pivot_row, remainder)

    return lax.fori_loop(0, m, eliminate, jnp.concatenate([matrix, identity], 1))[:, m:]
