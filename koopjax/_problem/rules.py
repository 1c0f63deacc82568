"""Users' rules for derivatives, and their callbacks, in forms that the integrator can transform.

The integrator differentiates a field in forward mode, even when only values are wanted, since an
implicit step needs the Jacobian. It also maps every function over lanes. But a `jax.custom_vjp`
allows no forward mode, and a `jax.pure_callback` allows neither forward mode nor `vmap`. So
`rewritten` wraps each such call in a new `jax.custom_jvp`, which computes the same values and finds
their tangents thus:

- A user's forward rule is used as it is, but traced at full precision.
- A reverse rule computes `J.T @ w`, for the Jacobian `J` and a cotangent `w`. This is linear in
  `w`, and its transpose is the `J @ dx` that forward mode needs. If JAX cannot transpose it, `J` is
  built row by row.
- A callback with no rule gets central differences. They are good enough for an implicit step, but
  a user's derivative that would rest on them is refused: see `uses_differences`.

JAX traces a rule only when a derivative is taken, so a function's jaxpr does not show what its
rules compute. `traced_rules` traces them early, so that two fields which differ only in a rule are
not taken for the same one.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jax.flatten_util import ravel_pytree

from koopjax._checks import nan_unless
from koopjax._jax_internals import (
    CALLBACK,
    FORWARD_RULE,
    REVERSE_RULE,
    as_function,
    as_mappable_callback,
    body_of,
    calls_jax_function,
    closed_over_count,
    equations,
    inner_equations,
    name_of,
    where_body_is_defined,
    where_defined,
)
from koopjax._types import PyTree, Tangents

Evaluate: TypeAlias = Callable[[Jaxpr, Sequence[Array]], list[Array]]
"""The type of `rewrites.evaluate`, which is passed in because that module imports this one."""

Operation: TypeAlias = Callable[..., Sequence[Array]]
"""An equation of a jaxpr, as a function from its operands to its results."""

_Operands: TypeAlias = dict[int, Array]
"""Some of an equation's operands, or their tangents, by their positions among all of them."""

_Partial: TypeAlias = Callable[[_Operands], list[Array]]
"""An equation as a function of some operands, which returns its real and complex results."""

_Differentiate: TypeAlias = Callable[[_Partial, _Operands, _Operands], list[Array]]
"""Takes a function, a point `x` and a tangent `dx`, and returns the tangents of the results."""

# This is the size of the cotangent that tests a reverse rule for linearity. It is far from 1, so
# that a rule which clips or normalises fails the test.
_TEST_WEIGHT = 1234.5

# This holds the file and the line of each function that `follows_from_its_body` has marked.
_marked_functions: set[str] = set()


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Return the context in which to trace a user's code.

    Outside it, a GPU would round the code's float32 products to TF32.
    """
    return jax.default_matmul_precision("highest")


def follows_from_its_body(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark one of koopjax's functions whose rule for derivatives is decided by its body's jaxpr.

    Two calls with equal bodies then have equal rules, so `traced_rules` skips the rule. Apply this
    decorator before the function gets its rule.

    Skipping matters because a user's function may call `solve`, whose rules take far longer to
    trace than its values.
    """
    _marked_functions.add(where_defined(function))
    return function


def _is_users_call(equation: JaxprEqn) -> bool:
    """Return whether a call with a rule is of a user's function, whose rule must be read."""
    return where_body_is_defined(equation) not in _marked_functions and not calls_jax_function(
        equation
    )


def _contains(equation: JaxprEqn, primitive: str) -> bool:
    """Return whether an equation is the named primitive, or has it inside at any depth."""
    return any(e.primitive.name == primitive for e in (equation, *inner_equations(equation)))


def _has_users_rule(equation: JaxprEqn) -> bool:
    """Return whether an equation is, or has inside it, a call with a user's forward rule."""
    if equation.primitive.name == FORWARD_RULE:
        return _is_users_call(equation)
    return any(_has_users_rule(e) for body in jaxprs_in_params(equation.params) for e in body.eqns)


def _is_inexact(value: Array | jax.ShapeDtypeStruct) -> bool:
    """Return whether a value is real or complex, and not an integer or a flag."""
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)


def _as_function_of(
    function: Operation, operands: Sequence[Array], places: Iterable[int]
) -> tuple[_Partial, _Operands]:
    """Fix all the operands of `function` but those at `places`, in order to differentiate it.

    Return the function of the free operands, without its integer results, and their values.
    """

    def of_free(free: _Operands) -> list[Array]:
        """Call `function`, with each operand taken from `free` if its position is there."""
        return list(filter(_is_inexact, function(*(free.get(*p) for p in enumerate(operands)))))

    return of_free, {i: operands[i] for i in places}


def traced_rules(jaxpr: Jaxpr, depth: int = 2) -> list[ClosedJaxpr]:
    """Return the jaxprs of the user's rules for derivatives in `jaxpr`.

    A rule may call functions that have rules too. Those are followed as far as a derivative of
    order `depth` would need them.
    """
    rules = []
    for equation in jaxpr.eqns if depth else ():
        rules += [
            r for body in jaxprs_in_params(equation.params) for r in traced_rules(body, depth)
        ]
        if equation.primitive.name in (FORWARD_RULE, REVERSE_RULE) and _is_users_call(equation):
            # A rule that fails does so again when it is needed, with JAX's own message.
            with contextlib.suppress(Exception), full_precision():
                types = (atom.aval for atom in equation.invars)
                rule = jax.make_jaxpr(functools.partial(_apply_rule, jaxpr, equation))(*types)
                rules += [rule, *traced_rules(rule.jaxpr, depth - 1)]
    return rules


def _apply_rule(jaxpr: Jaxpr, equation: JaxprEqn, *operands: Array) -> PyTree:
    """Differentiate a call once, in the mode of its rule, so that a trace records the rule.

    Only the trace matters, so the values themselves serve as tangents or cotangents.
    """
    arguments = range(closed_over_count(equation), len(operands))
    places = [i for i in arguments if _is_inexact(operands[i])]
    function, x = _as_function_of(as_function(jaxpr, equation), operands, places)
    if equation.primitive.name == FORWARD_RULE:
        return jax.jvp(function, (x,), (x,))
    values, pull_back = jax.vjp(function, x)
    return pull_back(values)


def rewritten(jaxpr: Jaxpr, equation: JaxprEqn, evaluate: Evaluate) -> Operation | None:
    """Return an equation of `jaxpr` as a function that forward mode and `vmap` can transform.

    The result is None if the equation has no callback or rule that needs another form.
    """
    primitive, original = equation.primitive.name, as_function(jaxpr, equation)

    def call_rewritten(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """Call `function`, with whatever it calls rewritten in its turn."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = evaluate(closed.jaxpr, [*closed.consts, *jax.tree.leaves(arguments)])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def body(*operands: Array) -> list[Array]:
        """Evaluate the call's body, without its rule."""
        closed = body_of(equation)
        return evaluate(closed.jaxpr, [*closed.consts, *operands])

    def by_forward_mode(function: _Partial, x: _Operands, dx: _Operands) -> list[Array]:
        return call_rewritten(functools.partial(_jvp, function), x, dx)

    if primitive == CALLBACK:
        call = as_mappable_callback(equation)
        return _with_rule(call, call, _by_differences)
    if primitive == FORWARD_RULE and _is_users_call(equation):
        return _with_rule(body, original, by_forward_mode)
    if primitive == REVERSE_RULE:
        return _with_rule(body, original, functools.partial(_by_reverse_mode, call_rewritten))
    if _contains(equation, REVERSE_RULE):
        # The rule is inside a loop or a branch, so reverse mode must go through all of that.
        return _with_rule(original, original, functools.partial(_by_reverse_mode, _call_directly))
    if _has_users_rule(equation):
        # The rule is inside a loop or a branch, where it needs `full_precision` too.
        return _with_rule(original, original, by_forward_mode)
    return None


def _call_directly(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call `function` as it is, where `call_rewritten` would rewrite what it calls."""
    return function(*arguments)


def _jvp(function: Callable[..., PyTree], x: PyTree, dx: Tangents) -> Tangents:
    """Return the derivative of `function` at `x`, along `dx`."""
    return jax.jvp(function, (x,), (dx,))[1]


def _with_rule(
    function: Operation, original: Operation, differentiate: _Differentiate
) -> Operation:
    """Return `function` with a forward rule, which applies `differentiate` to `original`.

    The two compute the same values, but only `original` need have the user's rule. It is
    differentiated only in the operands whose tangents are not known to be zero.
    """
    ruled = jax.custom_jvp(lambda *operands: list(function(*operands)))

    def rule(operands: Sequence[Array], tangents: Tangents) -> tuple[list[Array], Tangents]:
        tangents = {i: dx for i, dx in enumerate(tangents) if not isinstance(dx, SymbolicZero)}
        values = ruled(*operands)
        with full_precision():  # JAX traces a rule only now, long after the function's capture.
            changes = iter(differentiate(*_as_function_of(original, operands, tangents), tangents))
        # JAX requires the tangent of an integer or a flag to have the dtype `float0`.
        no_change = functools.partial(np.zeros, dtype=jax.dtypes.float0)
        return values, [next(changes) if _is_inexact(v) else no_change(v.shape) for v in values]

    ruled.defjvp(rule, symbolic_zeros=True)
    return ruled


def _by_reverse_mode(
    call: Callable[..., PyTree], function: _Partial, x: _Operands, dx: _Operands
) -> list[Array]:
    """Return the derivative of `function` at `x` along `dx`, using only its reverse mode.

    The reverse rule is transposed if JAX can do that. Otherwise it gives the Jacobian row by row,
    and the result is NaN if the rule is not linear, for example because it clips gradients.
    Each use of the rule goes through `call(f, *arguments)`, which may rewrite what is in it.
    """

    def pulled_back(x: _Operands, weights: list[Array]) -> _Operands:
        """Return `J.T @ weights`, by the reverse rule."""
        return jax.vjp(function, x)[1](weights)[0]

    def transposed(x: _Operands, dx: _Operands) -> list[Array]:
        """Return `J @ dx`, by transposing the reverse rule."""
        values, pull_back = jax.vjp(function, x)
        return jax.linear_transpose(pull_back, values)((dx,))[0]

    with contextlib.suppress(Exception):  # JAX has no one way to say that it cannot transpose.
        return call(transposed, x, dx)
    zeros, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, jax.eval_shape(function, x)))
    # Unit weights give the rows. A linear rule turns the test weights into that mix of the rows.
    test = _TEST_WEIGHT * np.cos(np.arange(len(zeros)))
    weights = jnp.asarray(np.vstack([np.eye(len(zeros)), test]), zeros.dtype)
    rows = jax.vmap(lambda row: ravel_pytree(call(pulled_back, x, unravel(row)))[0])(weights)
    terms, noise = weights[-1, :, None] * rows[:-1], jnp.finfo(zeros.dtype).eps ** 0.5
    is_linear = (abs(terms.sum(0) - rows[-1]) <= noise * abs(terms).sum(0)).all()
    return unravel(_matrix_times(nan_unless(is_linear, rows[:-1]), dx))


def _matrix_times(matrix: Array, dx: _Operands) -> Array:
    """Return the product of a Jacobian and the flattened tangents."""
    return jnp.matmul(matrix, ravel_pytree(dx)[0], precision="highest")


def _by_differences(function: _Partial, x: _Operands, dx: _Operands) -> list[Array]:
    """Return the derivative of `function` at `x` along `dx`, by central differences.

    This serves an implicit step, and never a user's own derivative: see `uses_differences`.
    """
    point, unravel = ravel_pytree(x)
    zeros, unravel_results = ravel_pytree(jax.tree.map(jnp.zeros_like, jax.eval_shape(function, x)))

    @jax.jit
    def koopjax_differences(point: Array) -> Array:
        """Return the Jacobian. `uses_differences` looks for this function's name in a jaxpr."""
        sizes = jax.lax.stop_gradient(abs(point))
        sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(), 1))
        # The cube root balances the error of rounding against that of truncation.
        steps = jnp.finfo(point.dtype).eps ** (1 / 3) * sizes
        values_at = jax.vmap(lambda step: ravel_pytree(function(unravel(point + step)))[0])
        return ((values_at(jnp.diag(steps)) - values_at(-jnp.diag(steps))) / (2 * steps[:, None])).T

    return unravel_results(_matrix_times(koopjax_differences(point), dx).astype(zeros.dtype))


def calls_back(jaxprs: Sequence[Jaxpr]) -> bool:
    """Return whether any of the jaxprs has a callback, at any depth."""
    return any(_contains(equation, CALLBACK) for jaxpr in jaxprs for equation in jaxpr.eqns)


def uses_differences(
    function: Operation, inputs: Sequence[jax.ShapeDtypeStruct], places: Sequence[int], order: int
) -> bool:
    """Return whether a derivative of `function` would go through a callback that has no rule.

    The derivative is of this `order`, in the `inputs` at `places`. It is traced, and not computed.
    """

    def derivative(*inputs: Array) -> list[Array]:
        differentiated, x = _as_function_of(
            function, inputs, [i for i in places if _is_inexact(inputs[i])]
        )
        for _ in range(order):
            differentiated = functools.partial(_jvp, differentiated, dx=x)
        return differentiated(x)

    traced = equations(jax.make_jaxpr(derivative)(*inputs).jaxpr)
    return any(name_of(equation) == "koopjax_differences" for equation in traced)
