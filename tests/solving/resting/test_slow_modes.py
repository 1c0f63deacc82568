"""Steady states that a fast equilibrium hides. One field serves every case, to compile it once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj


def field(x, p):
    exchange = p["fast"] * (x[0] - x[1])
    slow = p["growth"] * x[1] * (1 - x[1]) - p["loss"] * x[1]
    return jnp.array([-exchange, exchange + slow, 0]) + p["matrix"] @ x + p["source"]


def at_rest(x0, tol=1e-3, x64=False, **given):
    p = {"fast": 0, "growth": 0, "loss": 0, "matrix": np.zeros((3, 3)), "source": np.zeros(3)}
    p = {name: np.array(value, float) for name, value in (p | given).items()}
    with jax.enable_x64(x64):
        return np.asarray(kj.solve(field, np.array(x0, float), [np.inf], p, tol=tol).ys[0])


@pytest.mark.parametrize(("fast", "x64"), [(1e3, False), (1e12, True)])
def test_a_slow_loss_behind_a_fast_exchange(fast, x64):
    np.testing.assert_allclose(at_rest([1, 1, 0], x64=x64, fast=fast, loss=1e-3), 0, atol=1e-3)


@pytest.mark.parametrize(("fast", "growth"), [(1e3, 0.1), (1e6, 1e-3)])
def test_a_seed_that_grows_slowly(fast, growth):
    found = at_rest([0, 1e-5, 0], growth=growth, matrix=np.diag([-fast, 0, 0]), source=[fast, 0, 0])
    np.testing.assert_allclose(found, [1, 1, 0], atol=1e-3)


def test_a_seed_that_grows_behind_a_fast_exchange():
    np.testing.assert_allclose(
        at_rest([1e-5, 1e-5, 0], fast=1e3, growth=1e-3), [1, 1, 0], atol=1e-3
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_total_that_is_conserved_only_before_rounding_is_kept(seed):
    rates = 10 ** np.random.default_rng(seed).uniform(-1, 1, (3, 3)) * (1 - np.eye(3))
    rates -= np.diag(rates.sum(0))
    expected = np.linalg.solve(np.r_[rates[:2], np.ones((1, 3))], [0, 0, 1])
    np.testing.assert_allclose(at_rest([1, 0, 0], matrix=rates), expected, atol=1e-3)


@pytest.mark.parametrize(
    "given",
    [{"fast": 1e6, "loss": 1e-3}, {"matrix": [[-1, 1, 0], [1, -1.001, 1e-3], [0, 1e-3, -1e-3]]}],
    ids=["a loss beyond the precision", "a total that rounding drains"],
)
def test_what_float32_cannot_tell_is_refused(given):
    with pytest.raises(kj.AccuracyError, match="turn on x64") as caught:
        at_rest([3, 0, 0], tol=1e-4, **given)
    assert caught.value.cause == "float32"
