"""Parameters that were given as integers, in the form that each of the user's functions needs.

In JAX's integers `10 ** -n` is 0 and `k ** 4` overflows, where Python's are right. So a Python
`int`, like integers in `varying`, travels as a float, and may later take any value. A function that
cannot take a float there, because it indexes or counts with it, is given an integer.

So such a parameter has one of three *forms*, from the loosest to the strictest: a float, a JAX
integer, or the Python integer that it was at first, which then cannot change. The function is
traced with one choice after another, to find the loosest forms that it accepts.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._checks import is_traced, nan_unless
from koopjax._jax_internals import RANDOM_SEED, array_type, equations
from koopjax._problem.parameters import Layout, is_known_signal
from koopjax._types import DType, Params

_Form: TypeAlias = Callable[[Array], tuple[Array | int, Array]]
"""Takes a float, and returns what the function is given and whether that is the same number."""

_UNLIKE_PYTHON = ("mul", "pow", "integer_pow", "shift_left")
"""Operations that can overflow or truncate on JAX's integers, where they would not on Python's."""


def with_integers(
    function: Callable[..., Array], layout: Layout, per_state: tuple[int, ...]
) -> Callable[..., Array]:
    """Adapt `function(x, params, *others)` to `params` that hold floats in place of integers.

    The new function gives NaN for a value that the form it needs cannot hold, such as 2.5 for an
    index. `per_state` has the entries of the layout's vector that differ between states.
    """
    candidates = layout.integers(per_state)

    def adapted(x: Array, params: Params, *others: Array) -> Array:
        def call_with(forms: dict[int, _Form]) -> Array:
            """Call the function with the leaves at these positions converted to their forms."""
            leaves, structure = jax.tree.flatten(params, is_known_signal)
            are_exact = []
            for leaf, form in forms.items():
                leaves[leaf], is_exact = form(leaves[leaf])
                are_exact.append(is_exact)
            value = function(x, jax.tree.unflatten(structure, leaves), *others)
            return nan_unless(jnp.array(are_exact).all(), value) if are_exact else value

        return call_with(_loosest_forms(call_with, candidates))

    return adapted if candidates else function


def _loosest_forms(
    call_with: Callable[[dict[int, _Form]], Array], candidates: dict[int, Any]
) -> dict[int, _Form]:
    """Return the form of each leaf that cannot stay a float, by its position among the leaves.

    Args:
        call_with: Calls the user's function, with some leaves in the forms that it is given.
        candidates: The value of each leaf that was given as an integer, or None if it varies.
    """

    def count_hazards(forms: dict[int, _Form]) -> float:
        """Count the operations on integers that may differ from Python's. A failure gives inf."""
        try:
            jaxpr = jax.make_jaxpr(lambda: call_with(forms))().jaxpr
        except Exception:  # If no form will do, the real call raises this error again.
            return jnp.inf
        seeds = (
            equation.invars[0]
            for equation in equations(jaxpr)
            if equation.primitive.name == RANDOM_SEED
        )
        if any(jnp.issubdtype(array_type(seed).dtype, jnp.floating) for seed in seeds):
            return jnp.inf  # JAX refuses a float as a seed too, but only when it compiles.
        risky = (
            equation for equation in equations(jaxpr) if equation.primitive.name in _UNLIKE_PYTHON
        )
        return sum(
            jnp.issubdtype(array_type(equation.outvars[0]).dtype, jnp.integer) for equation in risky
        )

    if count_hazards({}) < jnp.inf:
        return {}
    # Start from the strictest forms.
    forms = {
        leaf: _as_integer if value is None or is_traced(value) else _as_constant(value)
        for leaf, value in candidates.items()
    }
    # A Python integer's power may be too large for JAX. So turn the integers back into floats,
    # largest first, until the call works.
    known = [leaf for leaf, value in candidates.items() if isinstance(value, int)]
    largest, strictest = sorted(known, key=lambda leaf: abs(candidates[leaf])), dict(forms)
    while (hazard_count := count_hazards(forms)) == jnp.inf:
        if not largest:
            return strictest
        del forms[largest.pop()]
    # Loosen each leaf in turn: to a float if that works, or to a JAX integer if that adds no risk.
    for leaf in list(forms):
        value = candidates[leaf]
        as_float = {other: form for other, form in forms.items() if other != leaf}
        if (count := count_hazards(as_float)) < jnp.inf:
            forms, hazard_count = as_float, count
        elif isinstance(value, int) and abs(value) < _exact_below(float):
            looser = forms | {leaf: _as_integer}
            forms = looser if count_hazards(looser) <= hazard_count else forms
    return forms


def _exact_below(dtype: DType) -> int:
    """Return the bound below which floats of this type, as JAX offers it, hold every integer."""
    return 2 ** (jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).nmant + 1)


def _as_integer(value: Array) -> tuple[Array, Array]:
    """Return a float as a JAX integer, and whether the conversion is exact."""
    integer = jnp.asarray(value).astype(int)
    return integer, ((integer == value) & (abs(value) < _exact_below(value.dtype))).all()


def _as_constant(known: int) -> _Form:
    """Return the form that always gives the `known` Python integer, and is exact only for that."""
    return lambda value: (known, value == float(known))
