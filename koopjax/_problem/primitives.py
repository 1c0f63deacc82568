"""Which of JAX's operations are smooth. Every other one counts as a switch.

An operation is smooth if it has no kink and no jump wherever it is finite, apart from an isolated
point such as the zero of a square root. Because the list is of the smooth ones, an operation that
a later JAX adds costs some speed until it is listed, and never a wrong result.
"""

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from koopjax._jax_internals import (
    FORWARD_RULE,
    PLAIN_CALLS,
    REVERSE_RULE,
    SMOOTH_FUNCTIONS,
    SWITCH_FUNCTIONS,
    Atom,
    calls_jax_function,
    name_of,
)


def _names(*groups: str) -> frozenset[str]:
    """Return the set of all the words in some strings."""
    return frozenset(" ".join(groups).split())


_WITH_BRANCH_CUTS = _names(
    "sqrt rsqrt cbrt pow log log1p log2 log2p1 asin acos atan asinh acosh atanh asinpi acospi",
    "atanpi",
)
"""Operations that are smooth on real numbers, but jump across a line in the complex plane."""

SMOOTH = _WITH_BRANCH_CUTS | _names(
    # Arithmetic. Rounding to another float moves a value too little to count as a jump.
    "add add_any sub mul div neg square integer_pow one_minus_square fma fmuladd polynomial",
    "complex real imag conj nextafter reduce_precision",
    # Elementary and special functions.
    "exp exp2 expm1 exp2m1 logistic sin cos tan sinpi cospi tanpi sinh cosh tanh erf erfc erf_inv",
    "lgamma digamma polygamma zeta igamma igammac igamma_grad_a regularized_incomplete_beta",
    "bessel_i0e bessel_i1e",
    # Sums and products. The pivots of `lu` do jump, but no solution or determinant shows that.
    "reduce_sum reduce_prod cumsum cumprod cumlogsumexp reduce_window_sum dot_general fft",
    "conv_general_dilated ragged_dot_general symmetric_product cholesky cholesky_update lu",
    "triangular_solve tridiagonal_solve householder_product ormqr",
    # Rearranging, and choosing by integers. The switch is whatever made the integers.
    "broadcast_in_dim broadcast_to reshape squeeze transpose rev tile pad concatenate stack split",
    "unstack slice dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-sub",
    "scatter-mul select_n",
    # Operations that pass their operands on, or only print them.
    "copy stop_gradient name stage device_put optimization_barrier sharding_constraint reshard",
    "layout_constraint pvary zeros_like debug_callback debug_print",
    # Calls and loops, which are as smooth as their bodies.
    *PLAIN_CALLS,
    FORWARD_RULE,
    REVERSE_RULE,
    "composite custom_vmap_call custom_linear_solve linear_call cond scan while reduce",
    "reduce_window",
)
"""The names of the primitives that are smooth on real numbers."""

UNLOCATED = _names(
    "is_finite bitcast_convert_type eq_to lt_to le_to atan2pi sort top_k approx_top_k cummax",
    "cummin scatter-max scatter-min reduce_window_max reduce_window_min select_and_scatter",
    "select_and_scatter_add select_and_gather_add eig eigh svd schur qr hessenberg tridiagonal",
)
"""Switches for which `branches.py` has no rule, so that the integrator cannot locate them.

An operation that is in no list is treated in the same way. This list lets a test show that every
primitive of the installed JAX has been considered.
"""


def has_kind(atom: Atom, kind: type) -> bool:
    """Return whether a value's dtype is of this kind, such as `jnp.floating`."""
    dtype = getattr(atom.aval, "dtype", None)  # A token has none.
    return dtype is not None and jnp.issubdtype(dtype, kind)


def is_switch(equation: JaxprEqn) -> bool:
    """Return whether an operation itself may kink or jump, whatever the bodies that it calls do."""
    name, operands = name_of(equation), equation.invars
    if not any(has_kind(atom, jnp.inexact) for atom in operands):
        return False  # Integers and flags change only where an earlier switch changes them.
    if name != equation.primitive.name:  # The equation calls a function with this name.
        return name in SWITCH_FUNCTIONS and calls_jax_function(equation)
    if name == "convert_element_type":
        return not has_kind(equation.outvars[0], jnp.inexact)
    if name in ("eq", "ne", "max", "min") and any(map(_is_infinity, operands)):
        return False  # No finite value ever reaches a switch at infinity.
    if any(has_kind(atom, jnp.complexfloating) for atom in operands):
        # The modulus and the sign of a complex number are singular at one point alone.
        return name in _WITH_BRANCH_CUTS or name not in SMOOTH | {"abs", "sign"}
    return name not in SMOOTH


def is_smooth(equation: JaxprEqn) -> bool:
    """Return whether an operation is no switch, and has none in the bodies that it calls."""
    if is_switch(equation):
        return False
    if name_of(equation) in SMOOTH_FUNCTIONS and calls_jax_function(equation):
        return True
    return not any(map(may_switch, jaxprs_in_params(equation.params)))


def may_switch(jaxpr: Jaxpr) -> bool:
    """Return whether a jaxpr has a switch, at any depth."""
    return not all(map(is_smooth, jaxpr.eqns))


def _is_infinity(atom: Atom) -> bool:
    """Return whether an operand is a constant that is infinite throughout."""
    return isinstance(atom, Literal) and bool(np.isinf(atom.val).all())
