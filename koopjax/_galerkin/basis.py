"""Legendre products on a box."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import as_box, as_count, as_states, describe_count, nan_unless
from koopjax._galerkin.contraction import AnyArray
from koopjax._memory import describe_memory
from koopjax._polynomials.indices import basis_size, highest_order, total_degree
from koopjax._polynomials.legendre import lift, norms

MAX_FUNCTIONS = 20_000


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
        upper: Its upper corner, `(m,)`. A box that is empty, inverted or not finite is an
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

    def __init__(self, lower: Any, upper: Any, order: int) -> None:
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
        """`C`, `(n, n)`, such that `L_i(x) = sum_j C[i, j] prod(x ** indices[j])`.

        It is there for reading. Sums of monomials lose digits at high order and on boxes far
        from the origin, so call the basis to evaluate it.
        """
        return _monomial_coefficients(self)

    def __call__(self, x: Any) -> Array:
        """The functions at states `x`, from `(..., m)` to `(..., n)`."""
        return _values(self, as_states("x", x, self.dimension, self.lower.dtype))

    def derivatives(self, x: Any) -> Array:
        """`dL_i/dx_a` in the user's units, at states `x`, from `(..., m)` to `(..., n, m)`."""
        return _derivatives(self, as_states("x", x, self.dimension, self.lower.dtype))

    def tree_flatten(self) -> tuple[tuple[Array, Array], int]:
        return (self.lower, self.upper), self.order

    @classmethod
    def tree_unflatten(cls, order: int, corners: tuple[Array, Array]) -> "Basis":
        # JAX rebuilds pytrees around gradients and placeholders, which are not valid boxes.
        basis = object.__new__(cls)
        vars(basis).update(lower=corners[0], upper=corners[1], order=order)
        return basis


def is_valid(basis: Basis) -> Array:
    """Whether the box is finite and has volume, which the constructor cannot see in a trace."""
    width = basis.upper - basis.lower
    return jnp.all(jnp.isfinite(width) & (width > 0))


def centre_and_radius(basis: Basis) -> tuple[Array, Array]:
    """The map from the reference cube, `x = centre + radius * z`; NaN for an invalid box."""
    ends = jnp.stack([basis.upper + basis.lower, basis.upper - basis.lower])
    centre, radius = nan_unless(is_valid(basis), ends / 2)
    return centre, radius


@jax.jit
def state_matrix(basis: Basis) -> Array:
    """`S`, `(m, n)`, such that `x = S L(x)`."""
    return nan_unless(is_valid(basis), state_rows(*centre_and_radius(basis), basis.size))


def state_rows(centre: AnyArray, radius: AnyArray, size: int) -> AnyArray:
    """`state_matrix` for the first `size` functions on the box with this centre and radius."""
    xp, m = centre.__array_namespace__(), len(centre)
    linear = xp.concatenate([centre[:, None], xp.diag(radius) / 3**0.5], axis=1) * 2 ** (m / 2)
    return xp.pad(linear, ((0, 0), (0, size - m - 1)))


@jax.jit
def _values(basis: Basis, x: Array) -> Array:
    centre, radius = (
        jnp.expand_dims(part.astype(x.dtype), range(x.ndim - 1))
        for part in centre_and_radius(basis)
    )
    values = lift(jnp.moveaxis((x - centre) / radius, -1, 0), basis.indices)
    return nan_unless(is_valid(basis), jnp.moveaxis(values, 0, -1))


@jax.jit
def _derivatives(basis: Basis, x: Array) -> Array:
    def shifted(shift: Array) -> Array:
        return _values(basis, x + jnp.expand_dims(shift, range(x.ndim - 1)))

    return jax.jacfwd(shifted)(jnp.zeros(basis.dimension, x.dtype))


@jax.jit
def _monomial_coefficients(basis: Basis) -> Array:
    centre, radius = centre_and_radius(basis)

    def next_degree(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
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
