"""Polynomial fields, and their exact inner products, which need no grid.

In shapes, `n` counts the basis functions `L`, and `k` the observables `g`. The `p_i` are the
orthonormal Legendre polynomials in one variable.
"""

import dataclasses
import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import as_real, is_traced
from koopjax._compiling import compiled
from koopjax._galerkin.basis import Basis, centre_and_radius
from koopjax._memory import require_memory
from koopjax._polynomials.indices import Terms, as_terms, basis_size, total_degree
from koopjax._polynomials.legendre import derivative_matrix
from koopjax._types import ArrayLike

MAX_EXPONENT = 1000
"""The highest power of a variable. The tables of exact integrals grow with its square."""


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class PolynomialField:
    """The field `f_a(x) = sum_t coefficients[a, t] prod(x ** exponents[a, t])`.

    It is assembled exactly and without a grid, so it reaches many more dimensions than a
    general field does. It is also an ordinary field `f(x, params)`, where `params` is `None` or
    an array that replaces the coefficients, and a pytree whose one leaf is the coefficients.
    Gradients work by either route. With any number of rows, it can serve as `observables`.

    Args:
        coefficients: `(m, terms)`, with one row for each equation. Zeros may pad a row anywhere.
        exponents: Whole numbers, `(m, terms, m)`, or `(terms, m)` if all the equations share
            their monomials. They are static.

    Example:
        >>> # q' = p, p' = -q - 0.1 q^3, over the monomials q, p and q^3
        >>> f = PolynomialField([[0, 1, 0], [-1, 0, -0.1]], [[1, 0], [0, 1], [3, 0]])
        >>> f([0.0, 2.0]).tolist()
        [2.0, 0.0]
    """

    coefficients: Array
    _monomials: tuple[Terms, ...]

    def __init__(self, coefficients: ArrayLike, exponents: ArrayLike) -> None:
        if is_traced(exponents):
            raise TypeError(
                "exponents are static and cannot be traced. Build the PolynomialField outside "
                "the transformation, and pass it, or new coefficients as params, as an argument."
            )
        coefficients = as_real("coefficients", coefficients)
        powers = np.asarray(as_real("exponents", jax.device_get(exponents)))
        if (
            coefficients.ndim != 2
            or powers.shape[:-1] not in (coefficients.shape, coefficients.shape[1:])
            or 0 in (coefficients.size, powers.size)
        ):
            raise ValueError(
                "coefficients must have shape (m, terms) and exponents (m, terms, m) or "
                f"(terms, m), but their shapes are {coefficients.shape} and {powers.shape}."
            )
        wrong = ~((powers >= 0) & (powers <= MAX_EXPONENT) & (powers == np.floor(powers)))
        if wrong.any():
            raise ValueError(
                f"exponents must be whole numbers from 0 to {MAX_EXPONENT}, but one is "
                f"{powers[wrong][0]}. Write any other field as a function f(x, params)."
            )
        powers = np.broadcast_to(powers.astype(int), (*coefficients.shape, powers.shape[-1]))
        monomials = tuple(as_terms(row) for row in powers)
        vars(self).update(coefficients=jnp.asarray(coefficients), _monomials=monomials)

    @classmethod
    def from_table(cls, fx: ArrayLike) -> "PolynomialField":
        """Return the field in the table `fx` of Servadio, Arnas and Linares, `(m, terms, 1 + m)`.

        `fx[a, t, 0]` is the coefficient of term `t` of equation `a`, and `fx[a, t, 1:]` are its
        exponents. A zero coefficient does not end an equation: every term counts.
        """
        table = as_real("fx", fx)
        if table.ndim != 3 or table.shape[2] != len(table) + 1:
            raise ValueError(
                "fx must have shape (m, terms, 1 + m), a coefficient and m exponents for each "
                f"term, but its shape is {table.shape}."
            )
        table = table if is_traced(table) else np.asarray(table)
        return cls(table[..., 0], table[..., 1:])

    @property
    def exponents(self) -> np.ndarray:
        """The exponents of every term of every equation, `(m, terms, m)`."""
        return np.array(self._monomials)

    def __call__(self, x: ArrayLike, params: ArrayLike | None = None) -> Array:
        """Return the field at one state, with `params`, if given, in place of the coefficients."""
        coefficients, exponents = with_params(self, params).coefficients, self.exponents
        x = jnp.asarray(as_real("x", x, coefficients.dtype))
        if x.shape != exponents.shape[2:]:
            raise ValueError(
                f"This polynomial takes one state of shape {exponents.shape[2:]}, but got shape "
                f"{x.shape}. Use jax.vmap for a batch."
            )
        # Static integer powers have finite derivatives of every order at zero.
        used = np.unique(exponents)
        powers = jnp.stack([x**power for power in used.tolist()])
        factors = powers[np.searchsorted(used, exponents), np.indices(exponents.shape)[2]]
        return jnp.sum(coefficients.astype(x.dtype) * factors.prod(axis=2), axis=1)

    def tree_flatten(self) -> tuple[tuple[Array], tuple[Terms, ...]]:
        """Return the coefficients as the pytree's leaf, and the monomials as its static part."""
        return (self.coefficients,), self._monomials

    @classmethod
    def tree_unflatten(
        cls, monomials: tuple[Terms, ...], leaves: tuple[Array]
    ) -> "PolynomialField":
        """Rebuild a field from its monomials and its coefficients, without checking them."""
        field = object.__new__(cls)
        vars(field).update(coefficients=leaves[0], _monomials=monomials)
        return field


def with_params(field: PolynomialField, params: ArrayLike | None) -> PolynomialField:
    """Return `field` with `params` as its coefficients, or unchanged if `params` is `None`."""
    if params is None:
        return field
    shape = field.coefficients.shape
    coefficients = None if isinstance(params, dict) else as_real("params", params)
    if coefficients is None or coefficients.shape != shape:
        got = "a dict" if coefficients is None else f"shape {coefficients.shape}"
        raise ValueError(
            "A PolynomialField's params replace its coefficients, so they must be None or an "
            f"array of shape {shape}, but got {got}."
        )
    return jax.tree.map(lambda _: jnp.asarray(coefficients), field)


def _moments(basis: Basis, highest: int, column_order: int) -> Array:
    """Return the integrals `<x_a^e p_i, p_j>` in one variable, indexed `[e, a, i, j]`.

    The power `e` goes up to `highest`, the degree `i` to the basis's order, and `j` to
    `column_order`. They come from multiplying the Legendre series of each `p_i` by `x_a`
    repeatedly.
    """
    centre, radius = (part[:, None, None] for part in centre_and_radius(basis))
    width = max(basis.order + highest, column_order) + 1
    degree = np.arange(1, width)
    # For orthonormal Legendre polynomials, z p[k] = links[k] p[k+1] + links[k-1] p[k-1].
    links = jnp.asarray(degree / np.sqrt(4.0 * degree**2 - 1), centre.dtype)[None, None]

    def times_x(series: Array, _: None) -> tuple[Array, Array]:
        raised = jnp.pad(series[..., :-1] * links, ((0, 0), (0, 0), (1, 0)))
        lowered = jnp.pad(series[..., 1:] * links, ((0, 0), (0, 0), (0, 1)))
        return centre * series + radius * (raised + lowered), series[..., : column_order + 1]

    start = jnp.tile(jnp.eye(basis.order + 1, width, dtype=centre.dtype), (basis.dimension, 1, 1))
    return jax.lax.scan(times_x, start, length=highest + 1)[1]


@compiled
def exact_projection(polynomial: PolynomialField, basis: Basis) -> Array:
    """Return `<g_i, L_j>`, `(k, n)`, for the rows `g_i` of `polynomial`."""
    exponents = polynomial.exponents
    # `p_0` is `1 / sqrt(2)`, so the entries with `i = 0`, times `sqrt(2)`, are `<x_a^e, p_j>`.
    integrals = _moments(basis, int(exponents.max()), basis.order)[:, :, 0] * 2**0.5
    factors = (
        integrals[:, axis][:, degrees][exponents[..., axis]]
        for axis, degrees in enumerate(basis.indices.T)
    )
    monomials = functools.reduce(operator.mul, factors)
    coefficients = polynomial.coefficients.astype(monomials.dtype)
    return jnp.einsum("kt,ktn->kn", coefficients, monomials, precision="highest")


@functools.partial(compiled, static_argnames="column_order")
def exact_generator(field: PolynomialField, basis: Basis, column_order: int) -> Array:
    """Return `<dL_i/dt, L_j>` for `L_i` in the basis and `L_j` of degree up to `column_order`.

    Each term of the field contributes a product of one-variable integrals. Along an axis that
    the term neither contains nor differentiates, that integral is 1 if the two degrees agree
    and 0 otherwise, so only a few axes need looking up however many states there are.
    """
    m, n, dtype = basis.dimension, basis.size, basis.lower.dtype
    width = basis_size(m, column_order)
    require_memory(
        f"The polynomial's {n:,} by {width:,} table of inner products",
        2 * n * width * dtype.itemsize,
        "Lower the order.",
    )
    columns = total_degree(m, column_order).astype(np.int32)
    exponents = field.exponents.reshape(-1, m)
    equations = np.repeat(np.arange(m), len(exponents) // m)

    # A term's own equation comes first among its axes, then those that it contains.
    rank = np.where(equations[:, None] == np.arange(m), 0, np.where(exponents > 0, 1, 2))
    axes = np.argsort(rank, axis=1, kind="stable")[:, : (rank < 2).sum(axis=1).max()]
    # Two basis functions with the same label have the same degrees outside a term's axes.
    subsets, subset_of_term = np.unique(np.sort(axes, axis=1), axis=0, return_inverse=True)
    labels = jnp.asarray(np.stack([_labels_outside(columns, subset) for subset in subsets]))

    # Each term has a table of integrals for each of its axes. The first also takes the derivative
    # of `L_i`, and the term's coefficient in the units of the reference cube.
    moments = _moments(basis, int(exponents.max()), column_order)
    tables = moments[np.take_along_axis(exponents, axes, axis=1), axes]
    derivative = jnp.asarray(derivative_matrix(basis.order), dtype)
    differentiated = jnp.einsum("il,tlj->tij", derivative, tables[:, 0], precision="highest")
    scales = field.coefficients.astype(dtype).ravel() / centre_and_radius(basis)[1][equations]
    tables = tables.at[:, 0].set(scales[:, None, None] * differentiated)

    @jax.checkpoint
    def contribution(table: Array, term_axes: Array, subset: Array) -> Array:
        """Return one term's part of the matrix, from its tables along the axes `term_axes`."""
        degrees, label = jnp.asarray(columns.T)[term_axes], labels[subset]
        factors = (t[k[:n]][:, k] for t, k in zip(table, degrees, strict=True))
        return jnp.where(label[:n, None] == label[None], functools.reduce(operator.mul, factors), 0)

    return jax.lax.scan(
        lambda total, term: (total + contribution(*term), None),
        jnp.zeros((n, width), dtype),
        (tables, axes, subset_of_term.ravel()),
    )[0]


def _labels_outside(indices: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Label the rows of `indices`, so that two match exactly when they agree outside `axes`."""
    others = indices.copy()
    others[:, axes] = 0
    # Viewing each row as one string of bytes lets `unique` compare whole rows.
    rows = others.view(np.dtype((np.void, others[0].nbytes))).ravel()
    return np.unique(rows, return_inverse=True)[1].astype(np.int32)
