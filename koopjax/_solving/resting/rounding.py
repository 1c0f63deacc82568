"""How much of a field's value is rounding, measured by evaluating it again with small changes.

The size of a field's terms bounds its rounding, but the bound can be far too high. In
`a' = -k (a - b)`, `b' = k (a - b) - d b`, the exchange is rounded alike in both rates, so the loss
`d b` from the total is known to every digit, however large `k` is.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from koopjax._problem import rewrites

Rate = Callable[[Array], Array]
"""A field as a function of the state `(m,)` alone."""

_NEARBY_STATES = 8  # The rounding of the arithmetic is sampled at this many states nearby.
# Those states lie within this relative distance, in units of the square root of one rounding. The
# field's curvature then adds far less than one rounding.
_NEARBY_DISTANCE = 1 / 8
# These are the operations whose constant operands are nudged.
_ARITHMETIC = frozenset("add sub mul div dot_general".split())
# A constant is taken to be exact if this many of its last bits are zero, as a whole number's are.
_EXACT_ZERO_BITS = 8


def scatter(rate: Rate, x: Array, jacobian: Array) -> tuple[Array, Array]:
    """Return samples of the rounding in `rate(x)`: from its arithmetic, and from its constants.

    Each of the two results is `(samples, m)`. The constants matter where a total is conserved only
    on paper: the columns of a matrix of rates no longer sum to zero once they are rounded.
    """
    eps = float(jnp.finfo(x.dtype).eps)
    # Row 0 is the field as it is, rows 1 and 2 nudge its constants, and the others move the state.
    shares = np.zeros((_NEARBY_STATES + 3, len(x)))
    shares[3:] = (
        _NEARBY_DISTANCE
        * eps**0.5
        * np.random.default_rng(0).uniform(-1, 1, (_NEARBY_STATES, len(x)))
    )
    nudges = np.r_[0, eps, -eps, np.zeros(_NEARBY_STATES)]
    states = x + x * shares.astype(x.dtype)
    rates = jax.vmap(_with_constants_nudged(rate, x))(states, nudges.astype(x.dtype))
    errors = rates - rates[:1] - jnp.matmul(states - x[None], jacobian.T, precision="highest")
    errors = jnp.where(jnp.isfinite(errors), errors, 0)
    return errors[3:], errors[1:3]


def _with_constants_nudged(rate: Rate, example: Array) -> Callable[[Array, Array], Array]:
    """Return `rate` as a function of the state and of a relative change in each inexact constant.

    `example` gives the shape and the dtype of the state.
    """
    closed = jax.make_jaxpr(rate)(example)
    jaxpr, limits = closed.jaxpr, jnp.finfo(example.dtype)

    def nudged(constant: Array, nudge: Array) -> Array:
        """Return `constant * (1 + nudge)`, except where the constant looks exact."""
        if jnp.result_type(constant) != example.dtype:
            return constant
        constant = jnp.asarray(constant, example.dtype)
        shortened = lax.reduce_precision(constant, limits.nexp, limits.nmant - _EXACT_ZERO_BITS)
        return jnp.where(shortened == constant, constant, constant * (1 + nudge))

    def evaluate(x: Array, nudge: Array) -> Array:
        """Evaluate the field at `x`, nudging each constant that meets the state in arithmetic."""
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, x], strict=True))
        moving = set(jaxpr.invars)  # The variables that depend on the state.

        def read(atom: object) -> Array:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            operands = [read(atom) for atom in equation.invars]
            reads_state = [
                not isinstance(atom, Literal) and atom in moving for atom in equation.invars
            ]
            if any(reads_state):
                moving.update(equation.outvars)
            if any(reads_state) and equation.primitive.name in _ARITHMETIC:
                pairs = zip(operands, reads_state, strict=True)
                operands = [a if is_moving else nudged(a, nudge) for a, is_moving in pairs]
            results = rewrites.apply(jaxpr, equation, operands)
            values.update(zip(equation.outvars, results, strict=True))
        return jnp.asarray(read(jaxpr.outvars[0]))

    return evaluate
