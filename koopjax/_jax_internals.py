"""Everything that koopjax assumes about JAX beyond its public interface.

The library reads the jaxprs of users' functions, and so it depends on details that JAX does not
promise to keep: the names of its private functions, where an operation stores its body, and the
tables in which a new primitive's rules go. Those details are written here and nowhere else.
`tests/test_jax_internals.py` has a test for each, which fails on a release of JAX that changes it.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    Var,
    find_top_trace,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from jax.extend.linear_util import WrappedFun
from jax.interpreters import ad, batching, mlir

Atom: TypeAlias = Var | Literal
"""An operand or a result in a jaxpr: a variable, or a number that is written in place."""

# Operations that hold other jaxprs, by the names of their primitives.

CALLS = ("jit", "pjit")
"""A call of a jitted function."""

FORWARD_RULE, REVERSE_RULE = "custom_jvp_call", "custom_vjp_call"
"""A call of a function that has a `jax.custom_jvp`, and of one that has a `jax.custom_vjp`."""

CALLBACK = "pure_callback"
"""A call of `jax.pure_callback`."""

RANDOM_SEED = "random_seed"
"""The operation that makes a random key from its first operand, which must be an integer."""

STOP_GRADIENT = "stop_gradient"
"""The operation that `lax.stop_gradient` leaves in a jaxpr."""

PLAIN_CALLS = (*CALLS, "remat2", "closed_call")
"""The operations that do nothing but evaluate their body once."""

# JAX's own functions, by the names that their calls have in a jaxpr.

SMOOTH_FUNCTIONS = frozenset(
    "softplus logaddexp logaddexp2 log_softmax softmax _softmax hypot sinc xlogy xlog1py det _det "
    "ndtr _ndtr log_ndtr _log_ndtr _ndtri".split()
)
"""Smooth functions whose code has switches. Those only guard against overflow or 0 / 0, or choose
between two formulas for one value."""

CONTINUOUS_FUNCTIONS = frozenset("relu relu6 leaky_relu elu celu selu hard_tanh".split())
"""Functions whose comparisons make kinks, and no jumps."""

GUARDED_FUNCTIONS = frozenset(["_interp"])
"""Functions with true switches, whose tests for equality and for NaN only guard against 0 / 0."""

TABLE_SEARCH = "searchsorted"

SWITCH_FUNCTIONS = frozenset([TABLE_SEARCH, "remainder", "floor_divide", "signbit", "heaviside"])
"""Functions that are each treated as one switch, whatever operations they are made of."""


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield all the equations of a jaxpr, those inside its loops and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def inner_equations(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """Yield all the equations in the bodies that an equation calls, at any depth."""
    for body in jaxprs_in_params(equation.params):
        yield from equations(body)


def array_type(atom: Atom) -> jax.core.ShapedArray:
    """Return the shape and the dtype of a variable or a literal in a jaxpr."""
    return cast(jax.core.ShapedArray, atom.aval)


def without_values(closed: ClosedJaxpr) -> Jaxpr:
    """Return a jaxpr that has the variables for its constants, but holds none of their values.

    From jax 0.11 on, `closed.jaxpr` is `closed` itself, and a variable counts as a constant only if
    something is attached to it. So None is attached in place of each value.
    """
    return ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr


def body_of(equation: JaxprEqn) -> ClosedJaxpr:
    """Return the jaxpr that a call evaluates, or that each pass of a `scan` does."""
    settings = equation.params
    body = settings["call_jaxpr"] if "call_jaxpr" in settings else settings["jaxpr"]
    return body if hasattr(body, "consts") else ClosedJaxpr(body, ())


def cases_of(cond: JaxprEqn) -> tuple[ClosedJaxpr, ...]:
    """Return the bodies of a `cond`. Its first operand picks one, which gets the other operands."""
    return cond.params["branches"]


class ScanLayout(NamedTuple):
    """How a `scan` runs, and what its operands and results are.

    The operands are the constants, then the carry, then the arrays that are scanned over. The
    results are the carry, then the stacked outputs.
    """

    constant_count: int
    carry_count: int
    length: int
    reverse: bool


def scan_layout(scan: JaxprEqn) -> ScanLayout | None:
    """Return the layout of a `scan`, or None if its body does not match it operand for operand.

    The counts are read from the shapes: what is scanned over or stacked has one more axis outside
    the body than inside it.
    """
    body = body_of(scan).jaxpr
    if (len(body.invars), len(body.outvars)) != (len(scan.invars), len(scan.outvars)):
        return None

    def count_unstacked(inner: Sequence[Atom], outer: Sequence[Atom]) -> int:
        pairs = zip(inner, outer, strict=True)
        return sum(array_type(a).ndim == array_type(b).ndim for a, b in pairs)

    carry_count = count_unstacked(body.outvars, scan.outvars)
    constant_count = count_unstacked(body.invars, scan.invars) - carry_count
    return ScanLayout(constant_count, carry_count, scan.params["length"], scan.params["reverse"])


def is_negative_power(equation: JaxprEqn) -> bool:
    """Return whether an equation is an `integer_pow` whose exponent is negative."""
    return equation.params.get("y", 0) < 0


def product_axes(product: JaxprEqn) -> jax.lax.DotDimensionNumbers:
    """Return the contracted axes and the batch axes of a `dot_general`, each for both operands."""
    return product.params["dimension_numbers"]


def settings_without_sharding(equation: JaxprEqn) -> dict[str, Any]:
    """Return an equation's parameters, apart from those that only place its result on devices."""
    return {name: value for name, value in equation.params.items() if "sharding" not in name}


def as_mappable_callback(callback: JaxprEqn) -> Callable[..., list[Array]]:
    """Return a callback as a function that `vmap` accepts.

    Unless the user chose another method, `vmap` calls it once for each member of the batch.
    """
    settings = callback.params | {"vmap_method": callback.params["vmap_method"] or "sequential"}
    return functools.partial(callback.primitive.bind, **settings)


def name_of(equation: JaxprEqn) -> str:
    """Return the name of the function that an equation calls, or else that of its primitive."""
    if equation.primitive.name in CALLS:
        return equation.params["name"]
    if equation.primitive.name == FORWARD_RULE:
        return body_of(equation).jaxpr.debug_info.func_name
    return equation.primitive.name


def calls_jax_function(equation: JaxprEqn) -> bool:
    """Return whether a call is of one of JAX's functions, and not of a user's namesake."""
    return all(
        "/jax/_src/" in (inner.debug_info.func_src_info or "").replace("\\", "/")
        for inner in jaxprs_in_params(equation.params)
    )


def where_defined(function: Callable[..., Any]) -> str:
    """Return the file and the line of a function, as `where_body_is_defined` writes them."""
    return f"{function.__code__.co_filename}:{function.__code__.co_firstlineno}"


def where_body_is_defined(equation: JaxprEqn) -> str:
    """Return the file and the line of the Python function that an equation calls."""
    return (body_of(equation).jaxpr.debug_info.func_src_info or "").partition(" at ")[2]


def closed_over_count(equation: JaxprEqn) -> int:
    """Return how many of the first operands of a call with a rule are constants of its body."""
    return equation.params["num_consts"]


def is_untraced_rule(setting: object) -> bool:
    """Return whether a parameter of an equation is a rule for derivatives, not yet traced.

    JAX makes such an object anew at each trace, so it says nothing about what a function computes.
    """
    name = getattr(setting, "__name__", "")
    return isinstance(setting, WrappedFun) or name.startswith("out_trees")


def as_function(jaxpr: Jaxpr, equation: JaxprEqn) -> Callable[..., list[Array]]:
    """Return one equation of `jaxpr` as a function of its operands.

    JAX's releases differ in how an operation with a body is bound, so JAX itself evaluates it.
    """

    def call(*operands: Array) -> list[Array]:
        pairs = zip(equation.invars, operands, strict=True)
        arguments = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
        alone = jaxpr.replace(
            constvars=[], invars=list(arguments), outvars=equation.outvars, eqns=[equation]
        )
        return jaxpr_as_fun(ClosedJaxpr(alone, ()))(*arguments.values())

    return call


def is_outside_transformations() -> bool:
    """Return whether JAX is evaluating operations as they come, under no transformation at all."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def thread_settings() -> tuple[bool, jax.Device | str | None]:
    """Return whether x64 is on in this thread, and the thread's default device."""
    return jax.enable_x64.value, jax.default_device.value


def marked_as_one_kernel(results: Any) -> Any:
    """Ask XLA to compile the jitted call that gave these `results` into a single CPU kernel."""
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


# What a new primitive needs.


def register_rules(
    primitive: Primitive,
    *,
    evaluate: Callable[..., Any],
    jvp: Callable[..., Any],
    transpose: Callable[..., Any],
    batch: Callable[..., Any],
) -> None:
    """Tell JAX how to compile, differentiate, transpose and `vmap` a new primitive."""
    primitive.def_impl(evaluate)
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate), cacheable=False)
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    batching.fancy_primitive_batchers[primitive] = batch


def is_zero(tangent: object) -> bool:
    """Return whether a tangent in a primitive's rule is JAX's symbol for zero."""
    return isinstance(tangent, ad.Zero)


def as_array(tangent: object) -> Array:
    """Return a tangent in a primitive's rule as an array, even if it is JAX's symbol for zero."""
    return ad.instantiate_zeros(tangent)


def is_unknown(operand: object) -> bool:
    """Return whether an operand in a transpose rule is one whose cotangent is wanted."""
    return ad.is_undefined_primal(operand)


def zeros_for(unknown: ad.UndefinedPrimal) -> Array:
    """Return zeros in the shape of an operand that `is_unknown`."""
    return ad.zeros_like_aval(unknown.aval)
