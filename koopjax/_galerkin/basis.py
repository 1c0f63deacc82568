"""The basis of the Galerkin projection: products of Legendre polynomials on a box."""

import dataclasses
import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import as_box, as_count, as_states, describe_count, nan_unless
from koopjax._galerkin.contraction import SameArray
from koopjax._memory import describe_memory
from koopjax._polynomials.indices import basis_size, highest_order, total_degree
from koopjax._polynomials.legendre import lift, norms
from koopjax._types import ArrayLike, StateBatch

MAX_FUNCTIONS = 20_000
"""The size of the largest basis. Its Koopman matrix alone takes 3.2 GB in float64."""


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Basis:
    """The products of Legendre polynomials of total degree at most `order`, on a box.

    With `z` the state mapped from the box to `[-1, 1]^m`, function `i` is
    `L_i(x) = prod_a p_k(z_a)` with `k = indices[i, a]`. The functions are orthonormal over
    that reference cube, whatever the box: `L_0` is always `2^(-m/2)`.

    A basis is a pytree whose leaves are `lower` and `upper`. Their dtype is the dtype of every
    matrix assembled on it.

    Args:
        lower: The box's lower corner, `(m,)`.
        upper: The box's upper corner, `(m,)`. A box that is empty, inverted or not finite is an
            error; under a JAX transformation it makes every result NaN.
        order: The highest total degree, at least 1. There are `comb(m + order, m)` functions,
            and at most 20,000 are allowed.

    Example:
        >>> basis = Basis([-1, -1], [1, 1], 3)
        >>> basis.size, basis([0.5, 0.0]).shape
        (10, (10,))
    """

    lower: Array
    upper: Array
    order: int

    def __init__(self, lower: ArrayLike, upper: ArrayLike, order: int) -> None:
        lower, upper = as_box(lower, upper)
        order, m = as_count("order", order), len(lower)
        if (size := basis_size(m, order)) > MAX_FUNCTIONS:
            raise ValueError(
                f"A basis of order {order} in {m} dimensions has {describe_count(size)} "
                f"functions, and the limit is {MAX_FUNCTIONS:,}: its Koopman matrix alone would "
                f"need {describe_memory(size**2 * lower.dtype.itemsize)} of memory. The highest "
                f"order within the limit is {highest_order(m, MAX_FUNCTIONS)}."
            )
        vars(self).update(lower=lower, upper=upper, order=order)

    @property
    def dimension(self) -> int:
        """The number of state components, `m`."""
        return self.lower.shape[-1]

    @property
    def size(self) -> int:
        """The number of functions, `n`."""
        return basis_size(self.dimension, self.order)

    @property
    def indices(self) -> np.ndarray:
        """Each function's degree along each axis, `(n, m)`: 00, 10, 01, 20, 11, 02, ..."""
        return total_degree(self.dimension, self.order)

    @property
    def monomial_coefficients(self) -> Array:
        """The matrix `C`, `(n, n)`, such that `L_i(x) = sum_j C[i, j] prod(x ** indices[j])`.

        Use it to read the functions, and call the basis to evaluate them. Sums of monomials lose
        digits at high order and on boxes far from the origin.
        """
        return _monomial_coefficients(self)

    def __call__(self, x: ArrayLike) -> Array:
        """Return the values `(..., n)` of the functions at the states `x`, `(..., m)`."""
        return _values(self, as_states("x", x, self.dimension, self.lower.dtype))

    def derivatives(self, x: ArrayLike) -> Array:
        """Return `dL_i/dx_a`, `(..., n, m)`, in the user's units, at the states `x`, `(..., m)`."""
        return _derivatives(self, as_states("x", x, self.dimension, self.lower.dtype))

    def tree_flatten(self) -> tuple[tuple[Array, Array], int]:
        """Return the corners as the pytree's leaves, and the order as its static part."""
        return (self.lower, self.upper), self.order

    @classmethod
    def tree_unflatten(cls, order: int, corners: tuple[Array, Array]) -> "Basis":
        """Rebuild a basis from its order and its corners, without checking them."""
        # JAX rebuilds pytrees around gradients and placeholders, which are not valid boxes.
        basis = object.__new__(cls)
        vars(basis).update(lower=corners[0], upper=corners[1], order=order)
        return basis


def is_valid(basis: Basis) -> Array:
    """Return whether the box is finite and has volume. A traced box is checked only here."""
    width = basis.upper - basis.lower
    return jnp.all(jnp.isfinite(width) & (width > 0))


def centre_and_radius(basis: Basis) -> tuple[Array, Array]:
    """Return the box's centre and half-widths, each `(m,)`, or NaN if the box is not valid.

    They give the map from the reference cube `[-1, 1]^m` to the box, `x = centre + radius * z`.
    """
    ends = jnp.stack([basis.upper + basis.lower, basis.upper - basis.lower])
    centre, radius = nan_unless(is_valid(basis), ends / 2)
    return centre, radius


@jax.jit
def state_matrix(basis: Basis) -> Array:
    """Return the matrix `S`, `(m, n)`, that reads the state back from the basis: `x = S L(x)`."""
    return nan_unless(is_valid(basis), state_rows(*centre_and_radius(basis), basis.size))


def state_rows(centre: SameArray, radius: SameArray, size: int) -> SameArray:
    """Return `state_matrix` for `size` functions on a box, in the array library of `centre`.

    Only the constant and the `m` linear functions, which come first, have coefficients.
    """
    xp, m = centre.__array_namespace__(), len(centre)
    # The constant function is `2^(-m/2)`, and each linear one is that times `sqrt(3) z`.
    linear = xp.concatenate([centre[:, None], xp.diag(radius) / 3**0.5], axis=1) * 2 ** (m / 2)
    return xp.pad(linear, ((0, 0), (0, size - m - 1)))


@jax.jit
def _values(basis: Basis, x: StateBatch) -> Array:
    """Return the functions `(..., n)` at the states `(..., m)`, or NaN for an invalid box."""
    centre, radius = (
        jnp.expand_dims(part.astype(x.dtype), range(x.ndim - 1))
        for part in centre_and_radius(basis)
    )
    values = lift(jnp.moveaxis((x - centre) / radius, -1, 0), basis.indices)
    return nan_unless(is_valid(basis), jnp.moveaxis(values, 0, -1))


@jax.jit
def _derivatives(basis: Basis, x: StateBatch) -> Array:
    """Return the functions' gradients `(..., n, m)` at the states `(..., m)`.

    Each value depends on one state alone, so a shift of all the states gives every gradient.
    """

    def shifted(shift: Array) -> Array:
        return _values(basis, x + jnp.expand_dims(shift, range(x.ndim - 1)))

    return jax.jacfwd(shifted)(jnp.zeros(basis.dimension, x.dtype))


@jax.jit
def _monomial_coefficients(basis: Basis) -> Array:
    """Return `Basis.monomial_coefficients`.

    The recurrence `(k + 1) P[k+1] = (2k + 1) z P[k] - k P[k-1]` is run on the coefficients of the
    powers of `x`, along every axis at once. A product's coefficients are products of the results.
    """
    centre, radius = centre_and_radius(basis)

    def next_degree(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        """Advance the coefficients of `P[k-1]` and `P[k]` by one degree, and output `P[k]`."""
        below, current = pair
        times_x = jnp.pad(current[:, :-1], ((0, 0), (1, 0)))
        times_z = (times_x - centre[:, None] * current) / radius[:, None]
        return (current, ((2 * k + 1) * times_z - k * below) / (k + 1)), current

    zero = jnp.zeros((basis.dimension, basis.order + 1), centre.dtype)
    degrees = jnp.arange(basis.order + 1, dtype=centre.dtype)
    _, classical = jax.lax.scan(next_degree, (zero, zero.at[:, 0].set(1)), degrees)
    tables = classical * jnp.asarray(norms(basis.order), centre.dtype)[:, None, None]
    factors = (tables[:, axis][k][:, k] for axis, k in enumerate(basis.indices.T))
    return nan_unless(is_valid(basis), functools.reduce(operator.mul, factors))
