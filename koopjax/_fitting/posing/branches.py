"""Finding where a scalar function, such as a prior, has kinks, by interpreting its jaxpr.

`abs`, `maximum`, `minimum` and a `where` on a comparison each choose one of two values by the sign
of a *gap*. To learn how much a choice matters, we add a *bump* times half the difference of the two
values to the chosen one. That changes nothing while the bump is zero, but the function's derivative
in the bump, which is called the choice's *worth*, is half of the difference that the choice makes.
Near a kink of the form `w abs(gap)`, the worth is `w gap`, which reveals the weight `w`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from koopjax._jax_internals import CALLS, array_type, as_function, body_of

# For each comparison, this is the sign that `left - right` has where it holds.
_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class Choices(NamedTuple):
    """The `J` choices between two values that one evaluation of a function made."""

    gaps: Array  # (J,) The quantity whose sign decided each choice.
    signs: Array  # (J,) 1 where the value for a positive gap was chosen, and otherwise -1.


class _Comparison(NamedTuple):
    """The result of a comparison, together with a gap that is positive where it holds."""

    holds: Array
    gap: Array


def evaluate(
    closed: ClosedJaxpr, arguments: Sequence[Array], bumps: Array | None
) -> tuple[Array, Choices]:
    """Evaluate the scalar function `closed`, and return its value and the choices that it made.

    `bumps` is `(J,)`, with one entry for each choice, or None if no derivative in them is needed.
    """
    choices: list[Choices] = []

    def choose(test: _Comparison, if_true: Array, if_false: Array) -> Array:
        """Record a choice, and return the chosen value with its bump added."""
        holds, gap, if_true, if_false = jnp.broadcast_arrays(*test, if_true, if_false)
        offset = sum(item.gaps.size for item in choices)
        choices.append(Choices(gap.ravel(), jnp.where(holds, 1, -1).ravel()))
        chosen = jnp.where(holds, if_true, if_false)
        if bumps is None:
            return chosen
        half_difference = jnp.where(jnp.isfinite(if_true - if_false), if_true - if_false, 0) / 2
        return (
            chosen
            + bumps[offset : offset + gap.size].reshape(gap.shape).astype(half_difference.dtype)
            * half_difference
        )

    def apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        """Evaluate one equation, whose operands and results are arrays or `_Comparison`s."""
        name, settings = equation.primitive.name, equation.params
        if name in CALLS:
            return evaluate_jaxpr(body_of(equation), operands)
        plain_operands = [
            item.holds if isinstance(item, _Comparison) else item for item in operands
        ]
        if operands and isinstance(operands[0], _Comparison) and name == "broadcast_in_dim":
            return [_Comparison(*(equation.primitive.bind(a, **settings) for a in operands[0]))]
        if operands and jnp.issubdtype(array_type(equation.invars[-1]).dtype, jnp.floating):
            a, b = plain_operands[0], plain_operands[-1]
            if name in _SIGNS:
                return [_Comparison(equation.primitive.bind(a, b), _SIGNS[name] * (a - b))]
            if name == "select_n" and isinstance(operands[0], _Comparison):
                # `select_n` takes the test, the value if it is false, and the value if it is true.
                return [choose(operands[0], plain_operands[2], plain_operands[1])]
            if name in ("abs", "max", "min"):
                b = -a if name == "abs" else b
                test = _Comparison(jnp.isnan(a) | (a >= b), a - b)
                return [choose(test, b, a) if name == "min" else choose(test, a, b)]
        return as_function(jaxpr, equation)(*plain_operands)

    def evaluate_jaxpr(closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
        """Evaluate each equation of a jaxpr in turn, and return its results."""
        jaxpr = closed.jaxpr
        variables = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(variables, [*closed.consts, *arguments], strict=True))

        def read(atom: Var | Literal) -> Any:
            return jnp.asarray(atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = apply(jaxpr, equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    (value,) = evaluate_jaxpr(closed, arguments)
    no_choices = Choices(jnp.zeros(0), jnp.zeros(0, int))
    return value, jax.tree.map(lambda *parts: jnp.concatenate(parts), no_choices, *choices)
