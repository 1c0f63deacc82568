"""A user's own rules for derivatives, and callbacks, in forms that the integrator can transform.

It needs forward mode even for values, in an implicit step's Jacobian, and it maps every function
over lanes. A `custom_vjp` allows no forward mode, and a callback allows neither.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params
from jax.flatten_util import ravel_pytree

from koopjax._checks import nan_unless
from koopjax._jax_internals import (
    CALLBACK,
    FORWARD_RULE,
    REVERSE_RULE,
    as_function,
    body_of,
    calls_jax_function,
    closed_over_count,
    equations,
    name_of,
    where_body_is_defined,
    where_defined,
)

Evaluate = Callable[[Jaxpr, Sequence[Any]], list[Any]]
"""`rewrites.evaluate`."""

_TEST_WEIGHT = 1234.5  # Far from one, so that a rule which clips or normalises shows it.

_known: set[str] = set()  # Where the functions are that `follows_from_its_body` has marked.


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Trace a user's code in this context, or a GPU would round its float32 products to TF32."""
    return jax.default_matmul_precision("highest")


def follows_from_its_body(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function of ours, before it gets its rule: equal bodies will have equal rules.

    A user's function may call `solve`, whose rules take far longer to trace than its values.
    """
    _known.add(where_defined(function))
    return function


def _is_users(equation: Any) -> bool:
    """Whether a call with a rule needs that rule to be read."""
    return where_body_is_defined(equation) not in _known and not calls_jax_function(equation)


def _has(equation: Any, kind: str) -> bool:
    inner = (e for body in jaxprs_in_params(equation.params) for e in equations(body))
    return any(each.primitive.name == kind for each in (equation, *inner))


def _has_users_rule(equation: Any) -> bool:
    if equation.primitive.name == FORWARD_RULE:
        return _is_users(equation)
    return any(_has_users_rule(e) for body in jaxprs_in_params(equation.params) for e in body.eqns)


def _is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(jax.typeof(atom).dtype, jnp.inexact)


def _of_some(
    function: Callable[..., Any], operands: Any, places: Any
) -> tuple[Any, dict[int, Any]]:
    """`function` of the operands at some places, with its inexact results, and those operands."""

    def of_given(given: dict[int, Any]) -> list[Any]:
        return list(filter(_is_inexact, function(*(given.get(*p) for p in enumerate(operands)))))

    return of_given, {i: operands[i] for i in places}


def traced_rules(jaxpr: Jaxpr, depth: int = 2) -> list[ClosedJaxpr]:
    """What a user's rules in `jaxpr` compute, and those in them, for so many derivatives."""
    found = []
    for equation in jaxpr.eqns if depth else ():
        found += [
            r for body in jaxprs_in_params(equation.params) for r in traced_rules(body, depth)
        ]
        if equation.primitive.name in (FORWARD_RULE, REVERSE_RULE) and _is_users(equation):
            # A rule that fails does so again when it is needed, with JAX's own message.
            with contextlib.suppress(Exception), full_precision():
                types = (atom.aval for atom in equation.invars)
                rule = jax.make_jaxpr(functools.partial(_rule, jaxpr, equation))(*types)
                found += [rule, *traced_rules(rule.jaxpr, depth - 1)]
    return found


def _rule(jaxpr: Jaxpr, equation: Any, *operands: Any) -> Any:
    places = range(closed_over_count(equation), len(operands))
    places = [i for i in places if _is_inexact(operands[i])]  # type: ignore[assignment]
    function, given = _of_some(as_function(jaxpr, equation), operands, places)
    if equation.primitive.name == FORWARD_RULE:
        return jax.jvp(function, (given,), (given,))
    values, pull = jax.vjp(function, given)
    return pull(values)


def rewritten(jaxpr: Jaxpr, equation: Any, evaluate: Evaluate) -> Callable[..., Any] | None:
    """An equation as a function of its operands, or None if it needs no other form."""
    kind, original = equation.primitive.name, as_function(jaxpr, equation)

    def through(function: Callable[..., Any], *arguments: Any) -> Any:
        """`function`, with whatever it calls rewritten in its turn."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = evaluate(closed.jaxpr, [*closed.consts, *jax.tree.leaves(arguments)])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def body(*operands: Any) -> list[Any]:
        closed = body_of(equation)
        return evaluate(closed.jaxpr, [*closed.consts, *operands])

    def by_forward_mode(function: Callable[..., Any], x: Any, dx: Any) -> Any:
        return through(functools.partial(_jvp, function), x, dx)

    if kind == CALLBACK:
        settings = equation.params | {"vmap_method": equation.params["vmap_method"] or "sequential"}
        call = functools.partial(equation.primitive.bind, **settings)
        return _with_rule(call, call, _by_differences)
    if kind == FORWARD_RULE and _is_users(equation):
        return _with_rule(body, original, by_forward_mode)
    if kind == REVERSE_RULE:
        return _with_rule(body, original, functools.partial(_by_reverse_mode, through))
    if _has(equation, REVERSE_RULE):  # In a loop or a branch, which reverse mode must take whole.
        return _with_rule(original, original, functools.partial(_by_reverse_mode, _called))
    if _has_users_rule(equation):  # In a loop or a branch, where it needs `full_precision` too.
        return _with_rule(original, original, by_forward_mode)
    return None


def _called(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _jvp(function: Callable[..., Any], x: Any, dx: Any) -> Any:
    return jax.jvp(function, (x,), (dx,))[1]


def _with_rule(
    function: Callable[..., Any], original: Callable[..., Any], change: Callable[..., Any]
) -> Callable[..., Any]:
    """`function`, whose results change by `change(original, x, dx)` in the operands that move."""
    ruled = jax.custom_jvp(lambda *operands: list(function(*operands)))

    def rule(operands: Any, moves: Any) -> tuple[list[Any], list[Any]]:
        moves = {i: move for i, move in enumerate(moves) if not isinstance(move, SymbolicZero)}
        values = ruled(*operands)
        with full_precision():  # JAX traces a rule only now, long after the function's capture.
            changes = iter(change(*_of_some(original, operands, moves), moves))
        still = functools.partial(np.zeros, dtype=jax.dtypes.float0)
        return values, [next(changes) if _is_inexact(v) else still(v.shape) for v in values]

    ruled.defjvp(rule, symbolic_zeros=True)
    return ruled


def _by_reverse_mode(
    call: Callable[..., Any], function: Callable[..., Any], x: Any, dx: Any
) -> Any:
    """The transpose of a reverse rule, or else its matrix, row by row. NaN if it is not linear."""

    def pulled(x: Any, weights: Any) -> Any:
        return jax.vjp(function, x)[1](weights)[0]

    def transposed(x: Any, dx: Any) -> Any:
        values, pull = jax.vjp(function, x)
        return jax.linear_transpose(pull, values)((dx,))[0]

    with contextlib.suppress(Exception):  # JAX has no one way to say that it cannot transpose.
        return call(transposed, x, dx)
    zeros, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, jax.eval_shape(function, x)))
    test = _TEST_WEIGHT * np.cos(np.arange(len(zeros)))
    weights = np.vstack([np.eye(len(zeros)), test]).astype(zeros.dtype)
    rows = jax.vmap(lambda row: ravel_pytree(call(pulled, x, unravel(row)))[0])(weights)
    terms, noise = weights[-1, :, None] * rows[:-1], jnp.finfo(zeros.dtype).eps ** 0.5
    is_linear = (abs(terms.sum(0) - rows[-1]) <= noise * abs(terms).sum(0)).all()
    return unravel(_applied(nan_unless(is_linear, rows[:-1]), dx))


def _applied(matrix: Array, dx: Any) -> Array:
    return jnp.matmul(matrix, ravel_pytree(dx)[0], precision="highest")


def _by_differences(function: Callable[..., Any], x: Any, dx: Any) -> Any:
    """Central differences, for an implicit step and never for a user: see `uses_differences`."""
    point, unravel = ravel_pytree(x)
    zeros, results = ravel_pytree(jax.tree.map(jnp.zeros_like, jax.eval_shape(function, x)))

    @jax.jit
    def koopjax_differences(point: Array) -> Array:
        sizes = jax.lax.stop_gradient(abs(point))
        sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(), 1))
        steps = jnp.finfo(point.dtype).eps ** (1 / 3) * sizes  # It balances rounding and curvature.
        at = jax.vmap(lambda step: ravel_pytree(function(unravel(point + step)))[0])
        return ((at(jnp.diag(steps)) - at(-jnp.diag(steps))) / (2 * steps[:, None])).T

    return results(_applied(koopjax_differences(point), dx).astype(zeros.dtype))


def calls_back(jaxprs: Sequence[Jaxpr]) -> bool:
    return any(_has(equation, CALLBACK) for jaxpr in jaxprs for equation in jaxpr.eqns)


def uses_differences(function: Callable[..., Any], inputs: Any, places: Any, order: int) -> bool:
    """Whether a derivative of this `order`, in some of the `inputs`, meets a bare callback."""

    def derivative(*inputs: Any) -> Any:
        lower, given = _of_some(function, inputs, [i for i in places if _is_inexact(inputs[i])])
        for _ in range(order):
            lower = functools.partial(_jvp, lower, dx=given)
        return lower(given)

    found = equations(jax.make_jaxpr(derivative)(*inputs).jaxpr)
    return any(name_of(equation) == "koopjax_differences" for equation in found)
