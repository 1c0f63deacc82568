"""Fields with rules of their own for derivatives, and with callbacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from koopjax._problem.capture import capture


def decayed(times, k):
    """`x(1)` for `x' = -times(k, x)` from 1."""
    return kj.solve(lambda x, k: -times(k, x), [1.0], [1.0], k).ys[0, 0]


def on_host(k, x):
    return jax.pure_callback(np.multiply, jax.ShapeDtypeStruct(x.shape, x.dtype), k, x)


def with_reverse_rule(rule):
    times = jax.custom_vjp(jnp.multiply)
    times.defvjp(lambda k, x: (k * x, (k, x)), lambda kept, weight: rule(*kept, weight))
    return times


@pytest.mark.usefixtures("explicit_only")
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


@pytest.mark.usefixtures("explicit_only")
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


@pytest.mark.usefixtures("explicit_only")
def test_a_callback_with_a_rule_has_as_many_derivatives_as_that_gives():
    times = jax.custom_jvp(on_host)
    times.defjvps(lambda dk, _, k, x: dk * on_host(1.0, x), lambda dx, _, k, x: k * dx)
    assert jax.grad(decayed, 1)(times, 0.5) == pytest.approx(-np.exp(-0.5), abs=1e-7)
    with pytest.raises(TypeError, match="order 2 would go through a callback"):
        jax.hessian(decayed, 1)(times, 0.5)


def test_the_rules_of_a_solve_inside_a_function_are_not_traced(explicit_only, monkeypatch):
    monkeypatch.setattr("koopjax._solving.integrating.traced._lowered", pytest.fail)
    monkeypatch.setattr("koopjax._solving.resting.steady.decay_time", pytest.fail)
    found = capture(lambda k: kj.solve(lambda x, k: k - x, [0.0], [1.0, np.inf], k).ys, 2.0)
    assert found.program.size == 2
