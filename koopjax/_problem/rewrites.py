"""Evaluating a captured jaxpr, with some operations in forms that a CPU can vectorise.

XLA calls the C library once for each element of `pow`, `sin` and `cos`. The forms here are as
accurate, and run on whole vectors of states. A short dot product is written out as products and a
sum, since a field that might call a library for it could not be part of `_compiling.as_one_kernel`.

Roots also get a finite derivative at zero (see `steepest`), and callbacks and users' rules for
derivatives take the forms in `rules.py`.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from koopjax._jax_internals import (
    CALLBACK,
    CALLS,
    FORWARD_RULE,
    Atom,
    array_type,
    as_function,
    body_of,
    product_axes,
)
from koopjax._problem import rules
from koopjax._types import DType, Tangents

POLYNOMIAL = frozenset(
    "add add_any sub mul neg integer_pow square eq ne and or not select_n is_finite copy slice "
    "convert_element_type stop_gradient dynamic_slice squeeze reshape rev broadcast_in_dim stack "
    "concatenate unstack split pad transpose iota reduce_sum".split()
) | {*CALLS, FORWARD_RULE}
"""Operations that only add, multiply, choose or rearrange."""

_MAX_EXPANDED_POWER = 8  # Past this exponent, repeated products lose more than an ulp or two.
_MAX_SHORT_PRODUCT = 64  # A dot product is written out if it has at most this many multiply-adds.

# These parts add up to pi, for the argument reduction of Cody and Waite. The first three have 26
# bits or fewer, so their products with a whole number of half turns are exact up to 2^26, and past
# that err by less than the argument's own rounding.
_PI_PARTS = (
    3.1415926218032837,
    3.1786509424591713e-08,
    1.2246467864107189e-16,
    1.27366343270219e-24,
)
# These are the Taylor coefficients of x^3 to x^21, which suffice for float64 up to pi / 2.
_SINE_SERIES = [(-1) ** j / math.factorial(2 * j + 1) for j in range(1, 11)]


def evaluate(jaxpr: Jaxpr, inputs: Sequence[Array]) -> list[Array]:
    """Return the results of `jaxpr`, from its constants followed by its arguments."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Atom) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = apply(jaxpr, equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    """Return the results of one equation of `jaxpr`, by its rewritten form if it has one."""
    name, settings = equation.primitive.name, equation.params
    if name in CALLS:
        body = body_of(equation)
        return evaluate(body.jaxpr, [*body.consts, *operands])
    if name == "pow" and _is_half_integer(equation):
        return [_half_integer_power(operands[0], float(operands[1]))]
    if name in ("sqrt", "pow") and all(array_type(a).dtype.kind == "f" for a in equation.invars):
        return [(_sqrt if name == "sqrt" else _power)(*operands)]
    if name in ("sin", "cos") and array_type(equation.outvars[0]).dtype == np.float64:
        return [(_sin if name == "sin" else _cos)(operands[0])]
    if is_short_product(equation) and _has_only_short_products(jaxpr):
        return [_short_product(operands[0], operands[1], product_axes(equation)[0])]
    has_body = any(isinstance(value, Jaxpr | ClosedJaxpr) for value in settings.values())
    if has_body or name in ("cond", CALLBACK):
        function = rules.rewritten(jaxpr, equation, evaluate) or as_function(jaxpr, equation)
        return function(*operands)
    results = equation.primitive.bind(*operands, **settings)
    return results if equation.primitive.multiple_results else [results]


def _is_half_integer(equation: JaxprEqn) -> bool:
    """Return whether a `pow` raises a real base to a small, constant multiple of 1/2."""
    base, exponent = equation.invars
    return (
        isinstance(exponent, Literal)
        and np.ndim(exponent.val) == 0
        and jnp.issubdtype(array_type(base).dtype, jnp.floating)
        and abs(float(exponent.val)) <= _MAX_EXPANDED_POWER
        and float(exponent.val) % 0.5 == 0
    )


def _half_integer_power(x: Array, exponent: float) -> Array:
    """Return `x ** exponent` by products and at most one square root."""
    if exponent % 1 == 0:
        return lax.integer_pow(x, int(exponent))
    if exponent == 0.5:
        return _sqrt(x)

    @jax.custom_jvp
    def power(x: Array) -> Array:
        positive_power = lax.integer_pow(x, int(abs(exponent))) * lax.sqrt(x)
        return positive_power if exponent > 0 else 1 / positive_power

    # The product rule would give 0 * inf at zero, where the derivative of x^1.5 is just 0.
    power.defjvps(lambda dx, _, x: dx * exponent * _half_integer_power(x, exponent - 1))
    return power(x)


def steepest(dtype: DType) -> float:
    """Return the huge number that stands for the infinite derivative of a root at zero.

    Times a tangent of zero it gives zero, where infinity would give NaN. Its product with any
    other tangent is still so large that it is unmistakable: see `is_steep`.
    """
    return float(jnp.finfo(dtype).max) ** 0.75


def is_steep(derivative: Array) -> Array:
    """Return where a derivative is not finite, or is so large that it stands for infinity."""
    return ~(abs(derivative) < float(jnp.finfo(derivative.dtype).max) ** 0.5)


# This is `lax.sqrt`, with a derivative at zero that is huge but finite: see `steepest`.
_sqrt = jax.custom_jvp(lax.sqrt)
_sqrt.defjvps(lambda dx, root, _: dx * (0.5 / jnp.maximum(root, 1 / steepest(root.dtype))))


@jax.custom_jvp
def _power(x: Array, y: Array) -> Array:
    """Return `x ** y`, with `steepest` in place of an infinite derivative at `x = 0`."""
    return lax.pow(x, y)


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _power_jvp(primals: tuple[Array, Array], tangents: Tangents) -> tuple[Array, Array]:
    """Return the power and its tangent, leaving out the term of an operand that is constant."""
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
    """Return `sin(x + shift * pi)`, for a shift of 0 or 1/2.

    Whole half turns are taken from the argument until it is within pi / 2 of zero, where the Taylor
    series is summed. An odd number of half turns changes the sign.
    """
    half_turns = lax.floor(x * (1 / math.pi) + (shift + 0.5))
    for part in _PI_PARTS:
        x = x - (half_turns - shift) * part
    square, total = x * x, _SINE_SERIES[-1]
    for coefficient in reversed(_SINE_SERIES[:-1]):
        total = total * square + coefficient
    # Rounding may lift a crest past 1, and an argument with no digits left gives anything.
    sine = lax.clamp(-1.0, x + x * square * total, 1.0)
    # The sign is applied by dividing, since XLA computes a quotient once, but would repeat a
    # product, and all that leads to it, for each row and each derivative.
    return sine / (1 - 2 * (half_turns - 2 * lax.floor(half_turns * 0.5)))


_sin = jax.custom_jvp(jax.jit(lambda x: _shifted_sine(x, 0.0)))
_cos = jax.custom_jvp(jax.jit(lambda x: _shifted_sine(x, 0.5)))
_sin.defjvps(lambda dx, _, x: dx * _cos(x))
_cos.defjvps(lambda dx, _, x: -dx * _sin(x))


def contracted_length(equation: JaxprEqn) -> int:
    """Return the number of terms in each sum of a `dot_general`."""
    (axes, _), _ = product_axes(equation)
    return math.prod(array_type(equation.invars[0]).shape[axis] for axis in axes)


def is_short_product(equation: JaxprEqn) -> bool:
    """Return whether this is a small product along one axis, with no batch or change of type."""
    if equation.primitive.name != "dot_general":
        return False
    (axes, _), (batch, _) = product_axes(equation)
    result = array_type(equation.outvars[0])
    return (
        len(axes) == 1
        and not batch
        and 0 < contracted_length(equation) * result.size <= _MAX_SHORT_PRODUCT
        and all(array_type(atom).dtype == result.dtype for atom in equation.invars)
    )


@functools.lru_cache(maxsize=8)
def _has_only_short_products(jaxpr: Jaxpr) -> bool:
    """Return whether all of a jaxpr's dot products are short, so that writing them out pays.

    Beside a long product, which calls a library anyway, XLA's sums are far slower than the library.
    """
    return all(is_short_product(e) for e in jaxpr.eqns if e.primitive.name == "dot_general")


def _short_product(a: Array, b: Array, axes: tuple[Sequence[int], Sequence[int]]) -> Array:
    """Return a dot product as a sum of elementwise products. `axes` has one axis of each array."""
    a, b = jnp.moveaxis(a, axes[0][0], 0), jnp.moveaxis(b, axes[1][0], 0)
    shape = a.shape[1:] + b.shape[1:]
    a = lax.broadcast_in_dim(a, (len(a), *shape), range(a.ndim))
    # The summed axis is first, then come the other axes of `a`, and then the other axes of `b`.
    b = lax.broadcast_in_dim(b, (len(b), *shape), (0, *range(len(shape) + 2 - b.ndim, a.ndim)))
    return (a * b).sum(0)
