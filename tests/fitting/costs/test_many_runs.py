"""`objective` for thousands of runs, and for minibatches, against an exact solution."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj

COUNT, TS = 8000, np.linspace(0, 3, 7)
_rng = np.random.default_rng(0)
X0 = np.r_[_rng.uniform(-0.5, 0.5, (COUNT - 1, 2)), [[3.0, 0.0]]]  # The last is an outlier.
GUESS = np.array([1.1, 0.01])


def spiral(x, p):
    return jnp.array([-x[1], x[0]]) * (p[0] + p[1] * (x @ x))


def exact(x0, p):
    z = (x0[:, :1] + 1j * x0[:, 1:]) * jnp.exp(1j * (p[0] + p[1] * (x0 * x0).sum(1))[:, None] * TS)
    return jnp.stack([z.real, z.imag], -1)


def noisy_data(gaps):
    rng = np.random.default_rng(1)
    ys = np.array(exact(X0, [1.0, 0.2])) + 0.01 * rng.normal(size=(COUNT, len(TS), 2))
    if gaps:
        ys[rng.random(ys.shape) < 0.2], ys[:, 3, 1], ys[5:, 4, 0] = np.nan, np.nan, np.nan
        ys[:, 0] = X0
    return ys


def sum_of_squares(ys, p, x0=X0, sigma=1.0):
    return (jnp.where(np.isnan(ys), 0, (exact(x0, p) - np.nan_to_num(ys)) / sigma) ** 2).sum()


@jax.jit
def with_gradient(cost, p):
    return jax.value_and_grad(cost)(p)


def assert_same(found, expected):
    for each, right in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(each, right, rtol=2e-7)


@pytest.mark.parametrize("gaps", [pytest.param(False, marks=pytest.mark.quick), True])
def test_the_cost_and_its_gradient_are_right_wherever_the_parameters_go(gaps):
    ys, sigma = noisy_data(gaps), np.array([0.5, 2.0])
    cost = kj.objective(spiral, TS, ys, GUESS, x0=X0, sigma=sigma, stiff=False)
    assert (cost._shortcut.condensed.gaps is not None) == gaps
    expected = jax.value_and_grad(lambda p, x0: sum_of_squares(ys, p, x0, sigma))
    # These take the condensed data, then more terms than those hold, and then no polynomial.
    for p in ([1.0, 0.2], GUESS, [1.0, 1.5], [1.0, 8.0]):
        assert_same(with_gradient(cost, np.array(p)), expected(np.array(p), X0))
    moved = dataclasses.replace(cost, x0=jnp.asarray(X0[::-1]))
    assert_same(with_gradient(moved, GUESS), expected(GUESS, X0[::-1]))
    assert np.isnan(with_gradient(cost, np.array([1.0, np.nan]))[1]).all()
    text = with_gradient.trace(cost, GUESS).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and all("HIGHEST" in p for p in re.findall("dot_general.*", text))


def test_a_second_derivative_of_one_observed_component_with_gaps():
    ys = noisy_data(True)[:2048]
    ys[..., 1] = np.nan
    options = {"x0": X0[:2048], "observe": lambda x: x[0], "stiff": False}
    cost = kj.objective(spiral, TS, ys[..., :1], GUESS, **options)
    assert cost._shortcut.condensed is not None
    expected = jax.hessian(lambda p: sum_of_squares(ys, p, X0[:2048]))(GUESS)
    assert_same(jax.jit(jax.hessian(cost))(GUESS), expected)


def test_a_minibatch_with_traced_and_repeated_indices():
    ys, x0 = noisy_data(True)[:50], X0[:50]
    cost = kj.objective(spiral, TS, ys, GUESS, x0=x0, stiff=False)
    step = jax.jit(jax.value_and_grad(lambda p, rows: cost(p, runs=rows)))
    rows = np.array([7, 3, 3, 49, -2])
    expected = jax.value_and_grad(lambda p: sum_of_squares(ys[rows], p, x0[rows]))(GUESS)
    assert_same(step(GUESS, rows), expected)
    assert np.isnan(step(GUESS, rows + 1)[0])
    for bad, words in (([50], "only 50 runs"), ([0.5], "integer"), (rows > 3, "flatnonzero")):
        with pytest.raises(ValueError, match=words):
            cost(GUESS, runs=bad)


def test_minibatches_of_runs_with_their_own_times_and_rates_add_up_with_the_prior():
    ts = [np.array([0.0, 1, 2]), np.array([0.0, 0.5]), np.array([0.0, 3]), np.array([0.0, 1, 4])]
    ys, rates = [np.exp(-t)[:, None] for t in ts], {"k": np.array([0.5, 1.5, 2.0, 0.7])}
    options = {"per_run": ["k"], "sigma": 0.1, "prior": lambda p: (p["k"] ** 2).sum()}
    cost = kj.objective(lambda x, p: -p["k"] * x, ts, ys, {"k": 1.0}, stiff=False, **options)
    parts = cost(rates, runs=[2, 1]), cost(rates, runs=[0, 3])
    assert sum(parts) == pytest.approx(float(cost(rates)), rel=1e-8)
    squares = sum(((np.exp(-rates["k"][i] * ts[i]) - np.exp(-ts[i])) ** 2).sum() for i in (1, 2))
    constant = 4 * np.log(2 * np.pi * 0.01)
    assert parts[0] == pytest.approx(squares / 0.01 + constant + (rates["k"] ** 2).sum(), rel=1e-7)
