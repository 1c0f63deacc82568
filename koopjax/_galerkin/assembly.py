"""The Koopman matrix, the observable matrix, and the model that holds them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import as_count, describe_count, is_traced, nan_unless
from koopjax._galerkin import contraction
from koopjax._galerkin.basis import Basis, centre_and_radius, is_valid, state_matrix
from koopjax._galerkin.closure import Closure
from koopjax._galerkin.polynomial import (
    PolynomialField,
    exact_generator,
    exact_projection,
    with_params,
)
from koopjax._memory import require_memory
from koopjax._polynomials.quadrature import box_grid

MAX_NODES = 4096


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A linear model of a nonlinear system: `dL/dt = K L` and `g = H L`. It is a pytree.

    Attributes:
        basis: The functions `L`.
        K: The Koopman matrix, `(n, n)`.
        H: The observable matrix, `(k, n)`.
        field: The field with its parameters, against which `spectrum` measures residuals.
        nodes: The `nodes` that `assemble` was given.
    """

    basis: Basis
    K: Array
    H: Array
    field: Closure | None = dataclasses.field(default=None, repr=False)
    nodes: int | None = dataclasses.field(default=None, metadata={"static": True})


def koopman_matrix(
    f: Callable[..., Any], basis: Basis, params: Any = None, *, nodes: int | None = None
) -> Array:
    """The Galerkin projection of the Koopman generator: `K[i, j] = <dL_i/dt, L_j>`, `(n, n)`.

    Args:
        f: The field `f(x, params)`, for one state of shape `(m,)`. It is compiled once, so
            whatever changes between calls belongs in `params`, not in a global variable.
        basis: The functions `L`, and the box to integrate over.
        params: Any pytree, or `None`.
        nodes: Gauss-Legendre nodes along each axis. The default, `order + 2`, is exact for a
            cubic field, and each further node for two more degrees. A `PolynomialField` is
            integrated exactly, with no grid.

    Raises:
        ValueError: If `f` returns the wrong shape, if the grid would need more than 8 GB, or if
            `f` is not finite on it. Under a JAX transformation the last gives NaN instead.
    """
    _check_arguments("f", f, basis)
    count = _node_count(basis, nodes)
    if isinstance(f, PolynomialField):
        _check_polynomial(f, basis, rows=basis.dimension)
        K = exact_generator(with_params(f, params), basis, basis.order)
        return _finite_polynomial(K, basis)
    entries = contraction.generator_entries(basis.dimension, basis.order, count)
    _check_grid(basis, count, entries)
    rates, ok = _sample(Closure.of(f, params), basis, count, is_field=True)
    _check_finite("field", rates, ok, basis, count)
    return contraction.compiled_generator(rates, order=basis.order, nodes=count)


def observable_matrix(
    g: Callable[..., Any] | None, basis: Basis, *, nodes: int | None = None
) -> Array:
    """The projection of observables on the basis: `H[i, j] = <g_i, L_j>`, `(k, n)`.

    Args:
        g: A function from one state to `(k,)` or to a scalar, or `None` for the state itself.
            The state, and the rows of a `PolynomialField`, are projected with no grid.
        basis: The functions `L`, and the box to integrate over.
        nodes: Gauss-Legendre nodes along each axis. The default, `order + 2`, is exact up to
            degree `order + 3`.

    Raises:
        ValueError: As `koopman_matrix` does.
    """
    _check_arguments("The observable g", state_matrix if g is None else g, basis)
    count = _node_count(basis, nodes)
    if g is None:
        return state_matrix(basis)
    if isinstance(g, PolynomialField):
        _check_polynomial(g, basis, rows=len(g.coefficients))
        return _finite_polynomial(exact_projection(g, basis), basis)
    values, ok = _sample(Closure.of(g), basis, count, is_field=False)
    _check_finite("observable", values, ok, basis, count)
    return contraction.project(values, dimension=basis.dimension, order=basis.order, nodes=count)


def assemble(
    f: Callable[..., Any],
    basis: Basis,
    params: Any = None,
    *,
    observables: Callable[..., Any] | None = None,
    nodes: int | None = None,
) -> Model:
    """The `Model` made of `koopman_matrix` and `observable_matrix`; see those for the arguments.

    Without `observables`, the model observes the state.

    Example:
        >>> from koopjax.systems import duffing
        >>> model = assemble(duffing, Basis([-1, -1], [1, 1], 3), {"eps": 0.01})
        >>> model.K.shape, model.H.shape
        ((10, 10), (2, 10))
    """
    K = koopman_matrix(f, basis, params, nodes=nodes)
    H = observable_matrix(observables, basis, nodes=nodes)
    return Model(basis, K, H, Closure.of(f, params), None if nodes is None else int(nodes))


def check_model(model: Any) -> None:
    """Refuse anything but one model whose matrices fit its basis."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be the result of koopjax.assemble, but got {type(model).__name__}."
        )
    n = model.basis.size
    if model.K.shape != (n, n) or model.H.shape[1:] != (n,):
        raise ValueError(
            f"A basis of {n} functions needs K of shape ({n}, {n}) and H of shape (k, {n}), but "
            f"they are {model.K.shape} and {model.H.shape}. Use jax.vmap over a batch of models."
        )


@functools.partial(jax.jit, static_argnames=("count", "is_field"))
def _sample(function: Closure, basis: Basis, count: int, is_field: bool) -> tuple[Array, Array]:
    """A function on the grid, `(k, count**m)`, and the nodes at which it is finite.

    A field is returned in the reference cube's units. One bad node makes every value NaN.
    """
    m, dtype = basis.dimension, basis.lower.dtype
    role = "field" if is_field else "observable"

    def checked(x: Array) -> Array:
        value = function(x)
        if is_field and value.shape != (m,):
            raise ValueError(
                f"The field must return one derivative for each of the box's {m} components, "
                f"shape ({m},), but it returned shape {value.shape}."
            )
        if value.ndim > 1 or value.size == 0:
            raise ValueError(
                "The observable must return a scalar or shape (k,) for one state, but it "
                f"returned shape {value.shape}. Return k >= 1 values along one axis."
            )
        if jnp.iscomplexobj(value):
            raise TypeError(
                f"The {role} returned complex numbers. Treat their real and imaginary parts as "
                "separate components."
            )
        _check_grid(basis, count, contraction.project_entries(m, count, value.size))
        return jnp.atleast_1d(value).astype(dtype)

    _check_grid(basis, count, contraction.project_entries(m, count, 1))
    values = jax.vmap(checked, out_axes=1)(box_grid(basis.lower, basis.upper, count))
    ok = jnp.isfinite(values).all(axis=0)
    if is_field:
        values /= centre_and_radius(basis)[1][:, None]
    return nan_unless(ok.all() & is_valid(basis), values), ok


def _node_count(basis: Basis, nodes: int | None) -> int:
    # With fewer than order + 1 nodes, the basis is not even orthonormal on the grid.
    return basis.order + 2 if nodes is None else as_count("nodes", nodes, least=basis.order + 1)


def _check_arguments(name: str, function: Any, basis: Any) -> None:
    if not isinstance(basis, Basis):
        raise TypeError(
            f"basis must be a koopjax.Basis(lower, upper, order), but got {type(basis).__name__}."
        )
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of the state, but got {type(function).__name__}. For a "
            "table of coefficients and exponents, use koopjax.PolynomialField."
        )


def _check_grid(basis: Basis, count: int, entries: int) -> None:
    m = basis.dimension
    require_memory(
        f"Order {basis.order} on a grid of {count}^{m} = {describe_count(count**m)} nodes",
        entries * basis.lower.dtype.itemsize,
        "Lower the order or nodes, or, for a polynomial, use koopjax.PolynomialField, which "
        "needs no grid.",
    )
    if count > MAX_NODES:
        raise ValueError(
            f"The grid has {count:,} nodes along each axis, and the limit is {MAX_NODES:,}. "
            "Lower the order or nodes."
        )


def _check_finite(role: str, values: Array, ok: Array, basis: Basis, count: int) -> None:
    if is_traced(values) or (finite := np.asarray(ok)).all():
        return
    state = box_grid(basis.lower, basis.upper, count)[finite.argmin()]
    raise ValueError(
        f"The {role} is not finite at {np.sum(~finite):,} of the grid's {finite.size:,} nodes, "
        f"for example at x = {state}. Check its parameters, and choose a box on which it is "
        "defined and smooth."
    )


def _check_polynomial(polynomial: PolynomialField, basis: Basis, rows: int) -> None:
    equations, _, variables = polynomial.exponents.shape
    if (equations, variables) != (rows, basis.dimension):
        raise ValueError(
            f"The polynomial has {equations} equations in {variables} variables, but this box "
            f"needs {rows} in {basis.dimension}."
        )


def _finite_polynomial(matrix: Array, basis: Basis) -> Array:
    matrix, ok = _all_or_nothing(matrix, basis)
    if not is_traced(matrix) and not ok:
        raise ValueError(
            "The polynomial is not finite on the box. Check its coefficients for NaN and "
            "infinity, and rescale the state if its powers overflow."
        )
    return matrix


@jax.jit
def _all_or_nothing(matrix: Array, basis: Basis) -> tuple[Array, Array]:
    ok = jnp.isfinite(matrix).all() & is_valid(basis)
    return nan_unless(ok, matrix), ok
