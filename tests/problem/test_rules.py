"""Fields with rules of their own for derivatives, and with callbacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from koopjax._problem.capture import capture


def decayed(times, k):
    """`x(1)` for `x' = -times(k, x)` from 1."""
    return kj.solve(lambda x, k: -times(k, x), [1.0], [1.0], k, stiff=False).ys[0, 0]


def on_host(k, x):
    return jax.pure_callback(np.multiply, jax.ShapeDtypeStruct(x.shape, x.dtype), k, x)


def with_reverse_rule(rule):
    times = jax.custom_vjp(jnp.multiply)
    times.defvjp(lambda k, x: (k * x, (k, x)), lambda kept, weight: rule(*kept, weight))
    return times


def test_a_rule_that_is_corrected_and_that_solves_a_linear_system():
    def with_factor(factor):
        times = jax.custom_jvp(lambda k, x: k * x)
        times.defjvps(
            lambda dk, _, k, x: (
                dk * x * jnp.linalg.solve(jnp.eye(2) / factor, x + jnp.zeros(2))[0] / x
            ),
            lambda dx, _, k, x: k * dx,
        )
        return times

    for factor in (3.0, 1.0):
        found = jax.grad(decayed, 1)(with_factor(factor), 0.5)
        assert found == pytest.approx(-factor * np.exp(-0.5), abs=1e-7)


@pytest.mark.quick
def test_a_reverse_rule_serves_forward_mode_and_implicit_steps():
    times = with_reverse_rule(lambda k, x, weight: (weight @ x, k * weight))

    def ours(k):
        return kj.solve(lambda x, k: 1 - times(k, x), [0.0], [1.0], k).ys[0, 0]

    rates = np.array([0.5, 1e7])
    found = jax.jit(jax.vmap(jax.jacfwd(ours)))(rates)
    right = jax.vmap(jax.grad(lambda k: (1 - jnp.exp(-k)) / k))(rates)
    np.testing.assert_allclose(found, right, rtol=1e-6)


@pytest.mark.quick
def test_a_reverse_rule_that_cannot_be_transposed_serves_only_if_it_is_linear():
    def found(limit):
        def rule(k, x, weight):
            return jnp.clip(weight, -limit, limit) @ x, on_host(k, weight)

        return jax.grad(decayed, 1)(with_reverse_rule(rule), 0.5)

    assert found(np.array([np.inf])) == pytest.approx(-np.exp(-0.5), abs=1e-7)
    assert np.isnan(found(np.array([1.0])))


def test_a_callback_gives_values_even_where_it_is_stiff_and_refuses_derivatives():
    def ours(k):
        return kj.solve(lambda x, k: 1 - on_host(k, x), [0.0], [1.0], k, tol=1e-4).ys[0, 0]

    rates = np.array([0.5, 1e7])
    np.testing.assert_allclose(jax.jit(jax.vmap(ours))(rates), -np.expm1(-rates) / rates, atol=1e-4)
    with pytest.raises(TypeError, match="Give it a rule"):
        jax.grad(ours)(0.5)


def test_a_callback_with_a_rule_has_as_many_derivatives_as_that_gives():
    times = jax.custom_jvp(on_host)
    times.defjvps(lambda dk, _, k, x: dk * on_host(1.0, x), lambda dx, _, k, x: k * dx)
    assert jax.grad(decayed, 1)(times, 0.5) == pytest.approx(-np.exp(-0.5), abs=1e-7)
    with pytest.raises(TypeError, match="order 2 would go through a callback"):
        jax.hessian(decayed, 1)(times, 0.5)


def test_a_rule_inside_a_loop_serves_both_modes():
    doubled = jax.custom_jvp(jnp.sin)
    doubled.defjvps(lambda dx, _, x: 2 * jnp.cos(x) * dx)

    def looped(x):
        return jax.lax.scan(lambda x, _: (doubled(x) * x, None), x, length=2)[0]

    def plain(x):
        return doubled(doubled(x) * x) * doubled(x) * x

    for derivative in (jax.grad, lambda f: jax.jacfwd(jax.jacfwd(f))):
        assert derivative(capture(looped, 0.7))(0.7) == pytest.approx(derivative(plain)(0.7))


def test_the_rules_of_a_solve_inside_a_function_are_not_traced(monkeypatch):
    monkeypatch.setattr("koopjax._solving.integrating.traced._lowered", pytest.fail)
    monkeypatch.setattr("koopjax._solving.resting.steady.no_change", pytest.fail)
    found = capture(
        lambda k: kj.solve(lambda x, k: k - x, [0.0], [1.0, np.inf], k, stiff=False).ys, 2.0
    )
    assert found.program.size == 2


@pytest.mark.quick
@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("place", ["plain", "jit", "loop", "reverse"])
def test_the_products_in_a_rule_have_full_precision_on_a_gpu(place, order):
    matrix = np.linspace(0, 1, 81).reshape(9, 9)  # Too large to be written out as sums.
    layer = jax.custom_jvp(lambda x: jnp.sin(matrix @ x))
    layer.defjvps(lambda dx, _, x: (1 - layer(x) ** 2) ** 0.5 * (matrix @ dx))
    reverse = jax.custom_vjp(layer)
    reverse.defvjp(lambda x: (layer(x), jnp.cos(matrix @ x)), lambda c, w: ((c * w) @ matrix,))
    function = {
        "plain": layer,
        "jit": jax.jit(layer),
        "loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, x: layer(x), x),
        "reverse": reverse,
    }[place]
    derivative = capture(function, x := np.ones(9))
    for _ in range(order):
        derivative = jax.jacfwd(derivative)
    text = jax.jit(derivative).trace(x).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) > 1 and all("HIGHEST" in line for line in products)
