"""Where a scalar function has kinks, read from its jaxpr.

`abs`, `maximum`, `minimum` and a `where` on a comparison each choose one of two values by the sign
of a *gap*. Adding `bump` times half the difference of the two to the chosen one changes nothing
while `bump` is zero, but the function's derivative in it is half of what the choice is worth. Near
a kink of the form `w abs(gap)`, that is `w gap`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from koopjax._jax_internals import CALLS, as_function, body_of

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}  # Of `left - right`, where a comparison holds.


class Choices(NamedTuple):
    gaps: Array  # (J,)
    signs: Array  # (J,) 1 where the value for a positive gap was chosen, and otherwise -1.


class _Compared(NamedTuple):
    holds: Array
    gap: Array


def evaluate(closed: ClosedJaxpr, arguments: Sequence[Any], bumps: Any) -> tuple[Array, Choices]:
    """The function's value, and its choices. `bumps` is `(J,)`, or None for none."""
    made: list[Choices] = []

    def choose(test: _Compared, if_true: Array, if_false: Array) -> Array:
        holds, gap, if_true, if_false = jnp.broadcast_arrays(*test, if_true, if_false)
        first = sum(each.gaps.size for each in made)
        made.append(Choices(gap.ravel(), jnp.where(holds, 1, -1).ravel()))
        chosen = jnp.where(holds, if_true, if_false)
        if bumps is None:
            return chosen
        half = jnp.where(jnp.isfinite(if_true - if_false), if_true - if_false, 0) / 2
        return chosen + bumps[first : first + gap.size].reshape(gap.shape).astype(half.dtype) * half

    def apply(jaxpr: Jaxpr, equation: Any, given: list[Any]) -> Sequence[Any]:
        name, settings = equation.primitive.name, equation.params
        if name in CALLS:
            return run(body_of(equation), given)
        plain = [each.holds if isinstance(each, _Compared) else each for each in given]
        if given and isinstance(given[0], _Compared) and name == "broadcast_in_dim":
            return [_Compared(*(equation.primitive.bind(a, **settings) for a in given[0]))]
        if given and jnp.issubdtype(equation.invars[-1].aval.dtype, jnp.floating):
            a, b = plain[0], plain[-1]
            if name in _SIGNS:
                return [_Compared(equation.primitive.bind(a, b), _SIGNS[name] * (a - b))]
            if name == "select_n" and isinstance(given[0], _Compared):
                return [choose(given[0], plain[2], plain[1])]
            if name in ("abs", "max", "min"):
                b = -a if name == "abs" else b
                test = _Compared(jnp.isnan(a) | (a >= b), a - b)
                return [choose(test, b, a) if name == "min" else choose(test, a, b)]
        return as_function(jaxpr, equation)(*plain)

    def run(closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        variables = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(variables, [*closed.consts, *arguments], strict=True))

        def read(atom: Any) -> Any:
            return jnp.asarray(atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = apply(jaxpr, equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    (value,) = run(closed, arguments)
    none = Choices(jnp.zeros(0), jnp.zeros(0, int))
    return value, jax.tree.map(lambda *parts: jnp.concatenate(parts), none, *made)
