"""The Koopman matrix, the observable matrix, and the model that holds them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from koopjax._checks import as_count, is_traced, nan_unless
from koopjax._galerkin import contraction
from koopjax._galerkin.basis import Basis, is_valid, state_matrix
from koopjax._galerkin.polynomial import (
    PolynomialField,
    exact_generator,
    exact_projection,
    with_params,
)
from koopjax._galerkin.sampling import captured, check_grid, sample
from koopjax._types import Field, Observable, Params

BoundField = PolynomialField | Partial
"""A field with its parameters, as a pytree that is called on one state."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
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
    field: BoundField | None = None
    nodes: int | None = dataclasses.field(default=None, metadata={"static": True})

    def __repr__(self) -> str:
        corners = getattr(self.basis, "lower", None), getattr(self.basis, "upper", None)
        arrays = *corners, self.K, self.H
        if is_traced(arrays) or not all(isinstance(a, Array | np.ndarray) for a in arrays):
            return "Model(traced)"
        box = "one for each model of a batch"
        if self.basis.lower.ndim == 1:
            sides = [f"[{a:.6g}, {b:.6g}]" for a, b in np.array(corners).T]
            box = " x ".join(sides[:8]) + f" x {len(sides) - 8} more" * (len(sides) > 8)
        return (
            f"Model ({self.K.dtype}, unchecked)\n"
            f"  box    {box}\n"
            f"  basis  {self.basis.size:,} Legendre products, up to order {self.basis.order}\n"
            f"  K      {self.K.shape}\n"
            f"  H      {self.H.shape}"
        )


def koopman_matrix(
    f: Field, basis: Basis, params: Params = None, *, nodes: int | None = None
) -> Array:
    """Return the Galerkin projection of the Koopman generator: `K[i, j] = <dL_i/dt, L_j>`.

    `K` has shape `(n, n)` for a basis of `n` functions.

    Args:
        f: The field `f(x, params)`, for one state of shape `(m,)`. A number that changes
            between calls belongs in `params`, or else each new value is compiled anew.
        basis: The functions `L`, and the box to integrate over.
        params: The field's parameters, as any pytree, or `None`.
        nodes: Gauss-Legendre nodes along each axis. The default, `order + 2`, is exact for a
            cubic field, and each further node for two more degrees. A `PolynomialField` is
            integrated exactly, with no grid.

    Raises:
        ValueError: If `f` returns the wrong shape, if the grid would need more than 8 GB, or if
            `f` is not finite on it. Under a JAX transformation, such an `f` gives NaN instead.
    """
    return _field_and_matrix(f, basis, params, nodes)[1]


def _field_and_matrix(
    f: Field, basis: Basis, params: Params, nodes: int | None
) -> tuple[BoundField, Array]:
    """Check the arguments, and return the field bound to `params` and its Koopman matrix."""
    _check_arguments("f", f, basis)
    count = _node_count(basis, nodes)
    if isinstance(f, PolynomialField):
        _check_polynomial(f, basis, rows=basis.dimension)
        polynomial = with_params(f, params)
        K = exact_generator(polynomial, basis, basis.order)
        return polynomial, _require_finite(K, basis)
    check_grid(basis, count, contraction.generator_entries(basis.dimension, basis.order, count))
    field = captured("field", basis, f, params)
    rates = sample("field", field, basis, count)
    return field, contraction.compiled_generator(rates, order=basis.order, nodes=count)


def observable_matrix(g: Observable | None, basis: Basis, *, nodes: int | None = None) -> Array:
    """Return the projection of observables on the basis: `H[i, j] = <g_i, L_j>`, `(k, n)`.

    Args:
        g: A function from one state to `(k,)` or to a scalar, or `None` for the state itself.
            The state, and the rows of a `PolynomialField`, are projected with no grid.
        basis: The functions `L`, and the box to integrate over.
        nodes: Gauss-Legendre nodes along each axis. The default, `order + 2`, is exact up to
            degree `order + 3`.

    Raises:
        ValueError: For the same reasons as in `koopman_matrix`.
    """
    _check_arguments("The observable g", state_matrix if g is None else g, basis)
    count = _node_count(basis, nodes)
    if g is None:
        return state_matrix(basis)
    if isinstance(g, PolynomialField):
        _check_polynomial(g, basis, rows=len(g.coefficients))
        return _require_finite(exact_projection(g, basis), basis)
    check_grid(basis, count, contraction.project_entries(basis.dimension, count, 1))
    values = sample("observable", captured("observable", basis, g), basis, count)
    return contraction.project(values, dimension=basis.dimension, order=basis.order, nodes=count)


def assemble(
    f: Field,
    basis: Basis,
    params: Params = None,
    *,
    observables: Observable | None = None,
    nodes: int | None = None,
) -> Model:
    """Return the `Model` that holds a field's Koopman matrix and its observable matrix.

    See `koopman_matrix` and `observable_matrix` for the arguments. Without `observables`, the model
    observes the state.

    Example:
        >>> from koopjax.systems import duffing
        >>> model = assemble(duffing, Basis([-1, -1], [1, 1], 3), {"eps": 0.01})
        >>> model.K.shape, model.H.shape
        ((10, 10), (2, 10))
    """
    field, K = _field_and_matrix(f, basis, params, nodes)
    H = observable_matrix(observables, basis, nodes=nodes)
    return Model(basis, K, H, field, None if nodes is None else int(nodes))


def check_model(model: object) -> None:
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


def _node_count(basis: Basis, nodes: int | None) -> int:
    """Return the number of quadrature nodes along each axis: `nodes`, checked, or the default."""
    # With fewer than order + 1 nodes, the basis is not even orthonormal on the grid.
    return basis.order + 2 if nodes is None else as_count("nodes", nodes, least=basis.order + 1)


def _check_arguments(name: str, function: object, basis: object) -> None:
    """Refuse a `basis` or a `function` of the wrong type. The message calls the latter `name`."""
    if not isinstance(basis, Basis):
        raise TypeError(
            f"basis must be a koopjax.Basis(lower, upper, order), but got {type(basis).__name__}."
        )
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of the state, but got {type(function).__name__}. For a "
            "table of coefficients and exponents, use koopjax.PolynomialField."
        )


def _check_polynomial(polynomial: PolynomialField, basis: Basis, rows: int) -> None:
    """Refuse a polynomial unless it has `rows` equations, and a variable for each axis."""
    equations, _, variables = polynomial.exponents.shape
    if (equations, variables) != (rows, basis.dimension):
        raise ValueError(
            f"The polynomial has {equations} equations in {variables} variables, but this box "
            f"needs {rows} in {basis.dimension}."
        )


def _require_finite(matrix: Array, basis: Basis) -> Array:
    """Return a polynomial's `matrix` if it is finite. Otherwise raise, or give NaN if traced."""
    matrix, ok = _nan_unless_finite(matrix, basis)
    if not is_traced(matrix) and not ok:
        raise ValueError(
            "The polynomial is not finite on the box. Check its coefficients for NaN and "
            "infinity, and rescale the state if its powers overflow."
        )
    return matrix


@jax.jit
def _nan_unless_finite(matrix: Array, basis: Basis) -> tuple[Array, Array]:
    """Return `matrix`, and whether it is finite and the box valid. If not, every entry is NaN."""
    ok = jnp.isfinite(matrix).all() & is_valid(basis)
    return nan_unless(ok, matrix), ok
