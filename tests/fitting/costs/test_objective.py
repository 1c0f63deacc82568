"""The cost inside a user's own transformations, with all the vocabulary of an experiment."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj

TS, DOSES = np.linspace(0, 4, 9), np.array([1.0, 2.0])
YS = np.random.default_rng(0).uniform(0, 2, (2, 9))
PARAMS = {"dose": 0.0, "gain": 1.5, "k": np.array([0.4, 0.9])}


def exact(params):
    k = params["k"][:, None]
    x = DOSES[:, None] * jnp.exp(-k * TS) + (TS >= 2) * jnp.exp(-k * jnp.maximum(TS - 2, 0))
    return ((params["gain"] * x - YS) ** 2).sum() + 0 * params["dose"]


@pytest.fixture(scope="module")
def cost():
    return kj.objective(
        lambda x, p: -p["k"] * x,
        TS,
        YS[..., None],
        PARAMS,
        x0=lambda p: p["dose"][None],
        observe=lambda x, p: p["gain"] * x,
        varying={"dose": DOSES},
        per_run=["k"],
        jumps=kj.Jumps([2.0], [[1.0]]),
    )


def test_a_batch_of_values_and_gradients_stiff_or_not(cost):
    batch = {"dose": np.zeros(2), "gain": np.array([1.5, 0.7]), "k": np.array([[0.4, 2], [1, 1e6]])}
    found = jax.jit(lambda cost: jax.vmap(jax.value_and_grad(cost))(batch))(cost)
    expected = jax.vmap(jax.value_and_grad(exact))(batch)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


def test_it_lowers_for_cuda_as_it_would_there(cost, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    text = jax.jit(jax.grad(cost)).trace(PARAMS).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text


def test_a_model_that_cannot_be_solved_costs_nan(cost):
    assert np.isnan(cost(PARAMS | {"k": np.array([0.4, -1e3])}))
    with pytest.raises(ValueError, match="structure"):
        cost(PARAMS | {"k": 0.4})
