"""Each assumption in `_jax_internals` holds on the installed jax.

A failure here means that JAX has changed a detail on which koopjax relies. Mend that module.
"""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

from koopjax import _jax_internals as internals
from koopjax._checks import is_staging
from koopjax._transforming import Linear

pytestmark = pytest.mark.quick

X = np.array([0.3, 0.7])


def only_equation(function, *arguments):
    (equation,) = jax.make_jaxpr(function)(*arguments or [X]).eqns
    return equation


def double(x):
    return 2 * x


def with_forward_rule(function):
    ruled = jax.custom_jvp(function)
    ruled.defjvps(lambda dx, *_: 2 * dx)
    return ruled


def with_reverse_rule(function):
    ruled = jax.custom_vjp(function)
    ruled.defvjp(lambda x: (function(x), None), lambda _, weights: (2 * weights,))
    return ruled


@pytest.mark.parametrize(
    ("wrap", "names"),
    [
        (jax.jit, internals.CALLS),
        (jax.checkpoint, internals.PLAIN_CALLS),
        (with_forward_rule, [internals.FORWARD_RULE]),
        (with_reverse_rule, [internals.REVERSE_RULE]),
    ],
)
def test_a_call_has_its_name_its_body_and_its_source(wrap, names):
    closed = jax.make_jaxpr(wrap(double))(X)
    (equation,) = closed.eqns
    assert equation.primitive.name in names
    assert [each.primitive.name for each in internals.body_of(equation).jaxpr.eqns] == ["mul"]
    assert [each.primitive.name for each in internals.equations(closed.jaxpr)][1:] == ["mul"]
    assert internals.where_body_is_defined(equation) == internals.where_defined(double)
    assert not internals.calls_jax_function(equation)
    np.testing.assert_allclose(internals.as_function(closed.jaxpr, equation)(X)[0], 2 * X)


def test_a_call_goes_by_the_name_of_its_function():
    for wrap in (jax.jit, with_forward_rule):
        assert internals.name_of(only_equation(wrap(double))) == "double"
    assert internals.name_of(only_equation(jax.lax.sin)) == "sin"


def test_a_callback_has_its_name_and_its_setting_for_vmap():
    equation = only_equation(lambda x: jax.pure_callback(np.sin, x, x))
    assert equation.primitive.name == internals.CALLBACK and "vmap_method" in equation.params


def test_a_callback_can_be_made_mappable():
    equation = only_equation(lambda x: jax.pure_callback(np.sin, x, x))
    (values,) = jax.vmap(internals.as_mappable_callback(equation))(np.stack([X, -X]))
    np.testing.assert_allclose(values, np.sin([X, -X]))


def test_a_seed_and_a_stopped_gradient_have_their_names():
    seeding = only_equation(jax.random.key, np.int32(1))
    assert seeding.primitive.name == internals.RANDOM_SEED
    assert internals.array_type(seeding.invars[0]).dtype == np.int32
    assert only_equation(jax.lax.stop_gradient).primitive.name == internals.STOP_GRADIENT


def test_a_cond_has_its_index_first_and_its_cases_in_order():
    closed = jax.make_jaxpr(lambda i, x: jax.lax.switch(i, [jax.lax.sin, jax.lax.cos], x))(0, X)
    cond = closed.eqns[-1]
    assert cond.primitive.name == "cond" and cond.invars[1:] == closed.jaxpr.invars[1:]
    cases = internals.cases_of(cond)
    assert [case.eqns[0].primitive.name for case in cases] == ["sin", "cos"]
    assert list(internals.inner_equations(cond)) == [case.eqns[0] for case in cases]


def test_a_scan_has_its_constants_then_its_carry_then_its_arrays():
    def loop(xs, carry, constant):
        def one_pass(carry, x):
            return (carry[0] * x, carry[1] + constant.sum()), x * constant

        return jax.lax.scan(one_pass, carry, xs, reverse=True)

    scan = only_equation(loop, np.ones(5), (np.ones(2), np.ones(3)), np.ones(4))
    assert scan.primitive.name == "scan" and internals.scan_layout(scan) == (1, 2, 5, True)
    assert [atom.aval.shape for atom in scan.invars] == [(4,), (2,), (3,), (5,)]
    assert [atom.aval.shape for atom in scan.outvars] == [(2,), (3,), (5, 4)]


def test_a_power_has_its_exponent_and_a_product_its_axes():
    assert internals.is_negative_power(only_equation(lambda x: jax.lax.integer_pow(x, -2)))
    assert not internals.is_negative_power(only_equation(lambda x: jax.lax.integer_pow(x, 3)))
    axes, cube = (((2,), (1,)), ((0,), (0,))), np.ones((2, 2, 2))
    product = only_equation(lambda a: jax.lax.dot_general(a, a, axes), cube)
    assert internals.product_axes(product) == axes


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (jnp.max, {"axes"}),
        (lambda x: jax.lax.argmax(x, 0, np.int32), {"axes", "index_dtype"}),
        (lambda x: x.astype(np.int32), {"new_dtype", "weak_type"}),
        (jax.lax.round, {"rounding_method"}),
        (jax.lax.floor, set()),
    ],
)
def test_a_switch_has_the_settings_that_its_rule_takes(function, names):
    assert set(internals.settings_without_sharding(only_equation(function))) == names


@pytest.mark.parametrize("wrap", [with_forward_rule, with_reverse_rule])
def test_the_constants_of_a_body_are_the_first_operands(wrap):
    equation = only_equation(lambda a, x: wrap(lambda x: a * x)(x), 3.0, X)
    assert internals.closed_over_count(equation) == 1
    assert [atom.aval.shape for atom in equation.invars] == [(), (2,)]


@pytest.mark.parametrize("wrap", [with_forward_rule, with_reverse_rule])
def test_only_the_untraced_rules_differ_between_two_traces(wrap):
    """Otherwise each call with such a field would be compiled anew."""
    first, second = (only_equation(wrap(double)).params for _ in range(2))
    differing = [name for name in first if name != "call_jaxpr" and first[name] != second[name]]
    assert differing and all(internals.is_untraced_rule(first[name]) for name in differing)


def of_pair(function):
    return lambda x: function(x, x)


@pytest.mark.parametrize(
    ("functions", "names"),
    [
        (
            [jax.nn.softplus, jnp.sinc, lambda x: jnp.linalg.det(jnp.diag(jnp.tile(x, 2)))],
            internals.SMOOTH_FUNCTIONS,
        ),
        (
            map(
                of_pair, [jnp.logaddexp, jnp.logaddexp2, jnp.hypot, special.xlogy, special.xlog1py]
            ),
            internals.SMOOTH_FUNCTIONS,
        ),
        ([jax.nn.log_softmax, special.log_ndtr], internals.SMOOTH_FUNCTIONS),
        (
            [getattr(jax.nn, name) for name in sorted(internals.CONTINUOUS_FUNCTIONS)],
            internals.CONTINUOUS_FUNCTIONS,
        ),
        ([lambda x: jnp.interp(x, X, X)], internals.GUARDED_FUNCTIONS),
        ([jnp.signbit], internals.SWITCH_FUNCTIONS),
        (
            map(of_pair, [jnp.searchsorted, jnp.remainder, jnp.floor_divide, jnp.heaviside]),
            internals.SWITCH_FUNCTIONS,
        ),
    ],
)
def test_each_listed_function_is_a_call_of_that_name(functions, names):
    for function in functions:
        calls = internals.equations(jax.make_jaxpr(function)(X).jaxpr)
        listed = [call for call in calls if internals.name_of(call) in names]
        assert listed and internals.calls_jax_function(listed[0]), function


def test_a_transformation_is_seen():
    assert internals.is_outside_transformations() and not is_staging()
    seen = []
    jax.make_jaxpr(lambda: seen.append((internals.is_outside_transformations(), is_staging())))()
    jax.grad(lambda x: seen.append((internals.is_outside_transformations(), is_staging())) or x)(
        1.0
    )
    assert seen == [(False, True), (False, False)]


def test_the_settings_of_a_thread_are_its_own():
    before, elsewhere, device = internals.thread_settings(), [], jax.devices()[0]
    with jax.enable_x64(not before[0]), jax.default_device(device):
        assert internals.thread_settings() == (not before[0], device)
        thread = threading.Thread(target=lambda: elsewhere.append(internals.thread_settings()))
        thread.start()
        thread.join()
    assert elsewhere == [before]


def test_the_mark_for_one_kernel_reaches_the_lowered_call():
    marked = jax.jit(lambda x: internals.marked_as_one_kernel(jax.jit(double)(x)))
    lines = marked.lower(X).as_text().splitlines()
    assert any("call @" in line and 'xla_cpu_small_call = "true"' in line for line in lines)


def test_a_new_primitive_gets_its_rules():
    """The transpose is wrong on purpose, to show that reverse mode takes it from the table."""
    scaled = Linear(lambda a, x, like: a * x, lambda a, weights, like: 10 * a * weights)

    def function(x):
        return scaled(3.0, x, x)

    np.testing.assert_allclose(jax.jit(jax.vmap(function))(X), 3 * X)
    assert (jax.jacfwd(function)(1.0), jax.grad(function)(1.0)) == (3, 30)
