"""Parameters that were given as integers, in the form that each of the user's functions needs.

In JAX's integers `10 ** -n` is 0 and `k ** 4` overflows, where Python's are right. So a Python
`int`, like integers in `varying`, travels as a float, and may later take any value. A function that
cannot take a float there, because it indexes or counts with it, is given an integer.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._checks import is_traced, nan_unless
from koopjax._jax_internals import array_type, equations
from koopjax._problem.parameters import Layout, is_known_signal

_Form = Callable[[Array], tuple[Any, Any]]
"""From a float: what the function is given, and whether that is the same number."""

_UNLIKE_PYTHON = ("mul", "pow", "integer_pow", "shift_left")  # These can overflow, or truncate.


def with_integers(
    function: Callable[..., Array], layout: Layout, per_state: tuple[int, ...]
) -> Callable[..., Array]:
    """`function(x, params, *rest)`, for `params` that hold floats in place of integers.

    It gives NaN for a value that the form it needs cannot hold. The entries at `per_state` vary.
    """
    candidates = layout.integers(per_state)

    def adapted(x: Array, params: Any, *rest: Any) -> Array:
        def called(forms: dict[int, _Form]) -> Array:
            leaves, structure = jax.tree.flatten(params, is_known_signal)
            same = []
            for at, form in forms.items():
                leaves[at], is_same = form(leaves[at])
                same.append(is_same)
            value = function(x, jax.tree.unflatten(structure, leaves), *rest)
            return nan_unless(jnp.array(same).all(), value) if same else value

        return called(_loosest_forms(called, candidates))

    return adapted if candidates else function


def _loosest_forms(
    called: Callable[[dict[int, _Form]], Array], candidates: dict[int, Any]
) -> dict[int, _Form]:
    """For each leaf that cannot stay a float: a JAX integer, or failing that its Python value.

    `candidates` has those values, with None for one that varies.
    """

    def hazards(forms: dict[int, _Form]) -> float:
        """How many operations on integers may differ from Python's. Infinite if the call fails."""
        try:
            jaxpr = jax.make_jaxpr(lambda: called(forms))().jaxpr
        except Exception:  # If no form will do, the real call raises it.
            return jnp.inf
        seeds = (
            each.invars[0] for each in equations(jaxpr) if each.primitive.name == "random_seed"
        )
        if any(jnp.issubdtype(array_type(seed).dtype, jnp.floating) for seed in seeds):
            return jnp.inf  # JAX refuses these only when it compiles.
        risky = (each for each in equations(jaxpr) if each.primitive.name in _UNLIKE_PYTHON)
        return sum(jnp.issubdtype(array_type(each.outvars[0]).dtype, jnp.integer) for each in risky)

    if hazards({}) < jnp.inf:
        return {}
    forms = {
        at: _as_integer if value is None or is_traced(value) else _as_constant(value)
        for at, value in candidates.items()
    }
    # A Python integer's power may be too large for JAX, so let the largest go until the call works.
    known = [at for at, value in candidates.items() if isinstance(value, int)]
    largest, strictest = sorted(known, key=lambda at: abs(candidates[at])), dict(forms)
    while (least := hazards(forms)) == jnp.inf:
        if not largest:
            return strictest
        del forms[largest.pop()]
    for at in list(forms):
        value = candidates[at]
        as_float = {other: form for other, form in forms.items() if other != at}
        if (count := hazards(as_float)) < jnp.inf:
            forms, least = as_float, count
        elif isinstance(value, int) and abs(value) < _exact_below(float):
            forms = looser if hazards(looser := forms | {at: _as_integer}) <= least else forms
    return forms


def _exact_below(dtype: Any) -> int:
    """Every integer below this is a float of that type, as JAX offers it."""
    return 2 ** (jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).nmant + 1)


def _as_integer(value: Array) -> tuple[Array, Array]:
    whole = jnp.asarray(value).astype(int)
    return whole, ((whole == value) & (abs(value) < _exact_below(value.dtype))).all()


def _as_constant(known: int) -> _Form:
    return lambda value: (known, value == float(known))
