"""Evaluating a captured jaxpr, with some operations in forms that a CPU can vectorise.

XLA calls the C library once for each element of `pow`, `sin` and `cos`. The forms here are as
accurate, and run on whole vectors of states. A short dot product is written out, since a field that
might call a library for it could not be part of `as_one_kernel`.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from koopjax._jax_internals import CALLBACK, CALLS, as_function, body_of
from koopjax._problem import rules

POLYNOMIAL = frozenset(
    "add add_any sub mul neg integer_pow square eq ne and or not select_n is_finite copy slice "
    "convert_element_type stop_gradient dynamic_slice squeeze reshape rev broadcast_in_dim stack "
    "concatenate unstack split pad transpose iota reduce_sum jit pjit custom_jvp_call".split()
)
"""Operations that only add, multiply, choose or rearrange."""

_HIGHEST_POWER = 8  # Past this, repeated products lose more than an ulp or two.
_SHORT = 64  # Multiply-adds in a product that is written out.

# Pi as a sum. The first three parts have 26 bits or fewer, so their products with a whole number
# of half turns are exact up to 2^26, and past that err by less than the argument's own rounding.
_PI_PARTS = (
    3.1415926218032837,
    3.1786509424591713e-08,
    1.2246467864107189e-16,
    1.27366343270219e-24,
)
_SINE_SERIES = [(-1) ** j / math.factorial(2 * j + 1) for j in range(1, 11)]


def evaluate(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    """The results of `jaxpr`, from its constants followed by its arguments."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = apply(jaxpr, equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def apply(jaxpr: Jaxpr, equation: Any, operands: list[Any]) -> Sequence[Any]:
    """The results of one of the equations of `jaxpr`."""
    name, settings = equation.primitive.name, equation.params
    if name in CALLS:
        body = body_of(equation)
        return evaluate(body.jaxpr, [*body.consts, *operands])
    if name == "pow" and _is_half_integer(equation):
        return [_half_integer_power(operands[0], float(operands[1]))]
    if name in ("sqrt", "pow") and all(a.aval.dtype.kind == "f" for a in equation.invars):
        return [(_sqrt if name == "sqrt" else _power)(*operands)]
    if name in ("sin", "cos") and equation.outvars[0].aval.dtype == np.float64:
        return [(_sin if name == "sin" else _cos)(operands[0])]
    if is_short_product(equation) and _has_only_short_products(jaxpr):
        return [_short_product(operands[0], operands[1], settings["dimension_numbers"][0])]
    has_body = any(isinstance(value, Jaxpr | ClosedJaxpr) for value in settings.values())
    if has_body or name in ("cond", CALLBACK):
        function = rules.rewritten(jaxpr, equation, evaluate) or as_function(jaxpr, equation)
        return function(*operands)
    results = equation.primitive.bind(*operands, **settings)
    return results if equation.primitive.multiple_results else [results]


def _is_half_integer(equation: Any) -> bool:
    base, exponent = equation.invars
    return (
        isinstance(exponent, Literal)
        and np.ndim(exponent.val) == 0
        and jnp.issubdtype(base.aval.dtype, jnp.floating)
        and abs(float(exponent.val)) <= _HIGHEST_POWER
        and float(exponent.val) % 0.5 == 0
    )


def _half_integer_power(x: Array, exponent: float) -> Array:
    if exponent % 1 == 0:
        return lax.integer_pow(x, int(exponent))
    if exponent == 0.5:
        return _sqrt(x)

    @jax.custom_jvp
    def power(x: Array) -> Array:
        whole = lax.integer_pow(x, int(abs(exponent))) * lax.sqrt(x)
        return whole if exponent > 0 else 1 / whole

    # The product rule would give 0 * inf at zero, where the derivative of x^1.5 is plain 0.
    power.defjvps(lambda dx, _, x: dx * exponent * _half_integer_power(x, exponent - 1))
    return power(x)


def steepest(dtype: Any) -> float:
    """What stands for the infinite slope of a root at zero.

    Times a change of zero it gives zero, where infinity would give NaN. Anything else that it
    multiplies is still unmistakable: see `is_steep`.
    """
    return float(jnp.finfo(dtype).max) ** 0.75


def is_steep(slope: Array) -> Array:
    """Whether a derivative is not finite, or stands for one that is not."""
    return ~(abs(slope) < float(jnp.finfo(slope.dtype).max) ** 0.5)


_sqrt = jax.custom_jvp(lax.sqrt)
_sqrt.defjvps(lambda dx, root, _: dx * (0.5 / jnp.maximum(root, 1 / steepest(root.dtype))))


@jax.custom_jvp
def _power(x: Array, y: Array) -> Array:
    return lax.pow(x, y)


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _power_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, y), (dx, dy), value = primals, tangents, _power(*primals)
    change = jnp.zeros_like(value)
    if not isinstance(dx, SymbolicZero):
        vertical = (x == 0) & (y < 1)
        slope = jnp.where(vertical, steepest(value.dtype), _power(jnp.where(vertical, 1, x), y - 1))
        change += dx * (y * slope)
    if not isinstance(dy, SymbolicZero):
        change += dy * (value * jnp.log(jnp.where(x == 0, 1, x)))
    return value, change


def _shifted_sine(x: Array, shift: float) -> Array:
    """`sin(x + shift * pi)`, for a shift of 0 or 1/2."""
    turns = lax.floor(x * (1 / math.pi) + (shift + 0.5))
    for part in _PI_PARTS:
        x = x - (turns - shift) * part
    square, total = x * x, _SINE_SERIES[-1]
    for coefficient in reversed(_SINE_SERIES[:-1]):
        total = total * square + coefficient
    # Rounding may lift a crest past 1, and an argument with no digits left gives anything.
    sine = lax.clamp(-1.0, x + x * square * total, 1.0)
    # XLA computes a quotient once, and would repeat a product for each row and each derivative.
    return sine / (1 - 2 * (turns - 2 * lax.floor(turns * 0.5)))


_sin = jax.custom_jvp(jax.jit(lambda x: _shifted_sine(x, 0.0)))
_cos = jax.custom_jvp(jax.jit(lambda x: _shifted_sine(x, 0.5)))
_sin.defjvps(lambda dx, _, x: dx * _cos(x))
_cos.defjvps(lambda dx, _, x: -dx * _sin(x))


def contracted(equation: Any) -> int:
    """The length of the sums in a `dot_general`."""
    (axes, _), _ = equation.params["dimension_numbers"]
    return math.prod(equation.invars[0].aval.shape[axis] for axis in axes)


def is_short_product(equation: Any) -> bool:
    """Whether this is a small product along one axis, with no batch and no change of type."""
    if equation.primitive.name != "dot_general":
        return False
    (axes, _), (batch, _) = equation.params["dimension_numbers"]
    result = equation.outvars[0].aval
    return (
        len(axes) == 1
        and not batch
        and 0 < contracted(equation) * result.size <= _SHORT
        and all(atom.aval.dtype == result.dtype for atom in equation.invars)
    )


@functools.lru_cache(maxsize=8)
def _has_only_short_products(jaxpr: Jaxpr) -> bool:
    """Beside a long product, which calls a library anyway, XLA's sums are far slower than it."""
    return all(is_short_product(e) for e in jaxpr.eqns if e.primitive.name == "dot_general")


def _short_product(a: Array, b: Array, axes: Any) -> Array:
    a, b = jnp.moveaxis(a, axes[0][0], 0), jnp.moveaxis(b, axes[1][0], 0)
    shape = a.shape[1:] + b.shape[1:]
    a = lax.broadcast_in_dim(a, (len(a), *shape), range(a.ndim))
    b = lax.broadcast_in_dim(b, (len(b), *shape), (0, *range(len(shape) + 2 - b.ndim, a.ndim)))
    return (a * b).sum(0)
