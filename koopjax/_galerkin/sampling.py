"""Capturing a user's field or observable with its parameters, and sampling it on the grid.

An argument called `role` is `"field"` or `"observable"`, and says which the function is.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from koopjax._checks import describe_count, is_traced, nan_unless
from koopjax._galerkin import contraction
from koopjax._galerkin.basis import Basis, centre_and_radius, is_valid
from koopjax._memory import require_memory
from koopjax._polynomials.quadrature import box_grid
from koopjax._problem.capture import Captured, capture
from koopjax._types import Field, Mask, Observable, PyTree, StateVector

MAX_NODES = 4096
"""The most nodes along one axis. A finer rule is slow to compute, even if its grid would fit."""


def captured(role: str, basis: Basis, function: Field | Observable, *arguments: PyTree) -> Partial:
    """Return `x -> function(x, *arguments)` as a pytree. It gives vectors of the basis's dtype.

    Its leaves are the numbers in the arguments, and in the function if that is a pytree itself.
    """
    leaves, structure = jax.tree.flatten((function, *arguments))
    numbers = {i: leaf for i, leaf in enumerate(leaves) if _is_number(leaf)}

    # The `jit` keeps the function's constants inside the program. As leaves of the result, any
    # integer constants would make `jax.grad` refuse it.
    @jax.jit
    def checked(x: Array, numbers: dict[int, Array]) -> Array:
        """Call the user's function with `numbers` as its numerical leaves, and check the result."""
        all_leaves = [numbers.get(i, leaf) for i, leaf in enumerate(leaves)]
        user_function, *user_arguments = jax.tree.unflatten(structure, all_leaves)
        return _as_vector(role, user_function(x, *user_arguments), len(x)).astype(x.dtype)

    x = jax.ShapeDtypeStruct((basis.dimension,), basis.lower.dtype)
    return Partial(_call, capture(checked, x, numbers), numbers)


def _call(function: Captured, numbers: dict[int, Array], x: StateVector) -> Array:
    """Evaluate a captured function at the state `x`, with `numbers` as its numerical leaves."""
    # A model may have been cast to another precision since it was assembled.
    expected = function.program.jaxpr.invars
    pairs = zip(jax.tree.leaves((x, numbers)), expected, strict=True)
    return function([_cast(value, variable.aval) for value, variable in pairs])


def _cast(value: Array, like: Any) -> Array:
    """Return `value` in the dtype of the abstract value `like`, untouched if it has that."""
    return value if jax.typeof(value).dtype == like.dtype else jnp.asarray(value, like.dtype)


def _is_number(leaf: object) -> bool:
    """Return whether a leaf is traced as an input of the function, and not fixed within it."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    # A Python integer stays as it is, since `10 ** -n` would fail for an array of integers.
    return isinstance(leaf, jax.Array | float | complex)


def _as_vector(role: str, result: PyTree, m: int) -> Array:
    """Check what the user's function returned for a state `(m,)`, and return it as a vector."""
    if result is None or isinstance(result, dict):
        raise TypeError(
            f"The {role} must return an array or a list of numbers, but it returned "
            f"{type(result).__name__}."
        )
    value = jnp.asarray(result)
    if role == "field" and value.shape != (m,):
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
    return jnp.atleast_1d(value)


def sample(role: str, function: Partial, basis: Basis, count: int) -> Array:
    """Return a captured function's values `(k, count**m)` on the grid of `count` nodes an axis.

    A field is converted to the units of the reference cube.

    A node where it is not finite is an error, or under a transformation makes every value NaN.
    """
    values, ok = _sample(function, basis, count, is_field=role == "field")
    if is_traced(values) or (finite := np.asarray(ok)).all():
        return values
    state = box_grid(basis.lower, basis.upper, count)[finite.argmin()]
    raise ValueError(
        f"The {role} is not finite at {np.sum(~finite):,} of the grid's {finite.size:,} nodes, "
        f"for example at x = {state}. Check its parameters, and choose a box on which it is "
        "defined and smooth."
    )


@functools.partial(jax.jit, static_argnames=("count", "is_field"))
def _sample(function: Partial, basis: Basis, count: int, is_field: bool) -> tuple[Array, Mask]:
    """Return the values that `sample` describes, and whether they are finite at each node."""
    values = jax.vmap(function, out_axes=1)(box_grid(basis.lower, basis.upper, count))
    check_grid(basis, count, contraction.project_entries(basis.dimension, count, len(values)))
    ok = jnp.isfinite(values).all(axis=0)
    if is_field:
        values /= centre_and_radius(basis)[1][:, None]
    return nan_unless(ok.all() & is_valid(basis), values), ok


def check_grid(basis: Basis, count: int, entries: int) -> None:
    """Refuse a grid with too many nodes an axis, or whose `entries` numbers would not fit.

    `count` is the nodes along each axis, and `entries` the most numbers held in memory at once.
    """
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
