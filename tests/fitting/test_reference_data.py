import jax.numpy as jnp
import numpy as np
import optax
import pytest

import koopjax as kj
from experiments.identification import (
    cops,
    coverage,
    double_pendulum,
    duffing,
    lynx_hare,
    peers,
    pendulum,
    petab,
    silverbox,
    theophylline,
)

NAMES = ("alpha", "beta", "gamma", "delta")


def test_duffing_from_clean_trajectories():
    found = duffing.recover()
    assert found.converged and found.params["eps"] == pytest.approx(duffing.EPS, rel=1e-6)


def test_duffing_by_adam():
    found = duffing.recover(optax.adam(1e-2))
    assert found.converged and found.params["eps"] == pytest.approx(duffing.EPS, rel=1e-3)


@pytest.mark.quick
def test_lynx_and_hare(data):
    found = lynx_hare.fit(data)
    assert found.converged and found.sse == pytest.approx(594.74456, rel=1e-5)
    estimates, errors = ([tree[name] for name in NAMES] for tree in (found.params, found.stderr))
    assert estimates == pytest.approx([0.481199, 0.0248318, 0.926018, 0.0275330], rel=1e-4)
    assert errors == pytest.approx([0.03509, 0.001638, 0.07311, 0.002093], rel=0.02)


def test_lynx_and_hare_in_logarithms(data):
    found = lynx_hare.fit(data, logarithms=True)
    assert found.converged and found.sse == pytest.approx(2.018661, rel=1e-5)


@pytest.mark.parametrize(("fit", "sse"), [(cops.gas_oil, 5.2366e-3), (cops.pinene, 19.8721)])
def test_cops_from_zero(data, fit, sse):
    found = fit(data)
    assert found.converged and found.sse == pytest.approx(sse, rel=1e-5)


@pytest.mark.parametrize("share", [1.0, 0.7, 1.3])
def test_the_measured_pendulum_from_its_angle(data, share):
    found = pendulum.fit(data, share * 64)
    assert found.converged
    assert found.params == pytest.approx({"w2": 64.0477, "c": 0.05640}, rel=1e-4)
    assert np.sqrt(np.mean(np.concatenate(found.residuals) ** 2)) == pytest.approx(
        0.00397, rel=2e-3
    )


def test_silverbox_from_a_tenth_of_its_training_samples(data):
    found = silverbox.fit(data, slice(40650, 47150))
    assert found.converged
    assert [found.params[name] for name in "gad"] == pytest.approx([1.861, 1.843, 41.9], rel=3e-3)
    assert np.sqrt(np.mean(found.residuals**2)) < 0.35e-3


def test_the_intervals_cover_the_truth():
    shares = coverage.coverage(coverage.scores(200))
    assert ((shares >= 0.91) & (shares <= 0.99)).all()


@pytest.mark.parametrize(
    ("model", "most"),
    [
        (petab.boehm, 48.0),
        (petab.crauste, 19.70),
        (petab.perelson, 0.2414042),
        (theophylline.shared, 274.44914),
        (theophylline.by_subject, 47.065826),
        (double_pendulum.double_pendulum, 123.6335),
    ],
)
def test_a_published_model_reaches_its_optimum(data, model, most):
    found, posed = kj.fit(**model(data)), peers.Posed(model(data))
    assert found.converged and found.sse <= most and "try" not in str(found).lower()
    assert found.sse == pytest.approx(peers.true_sse(posed, posed.vector(found.params)), rel=1e-6)


def test_crauste_with_powers_of_ten_in_the_field(data):
    """Some exponents have no effect far from their bounds, and a great one near them."""
    given = petab.crauste(data)
    changes = {
        "f": lambda x, p: petab.crauste_field(x, {name: jnp.power(10, p[name]) for name in p}),
        "params": {name: np.log10(value) for name, value in given["params"].items()},
        "bounds": {name: np.log10(ends) for name, ends in given["bounds"].items()},
        "log": None,
    }
    found, posed = kj.fit(**given | changes), peers.Posed(given)
    rates = {name: 10**value for name, value in found.params.items()}
    assert found.converged and found.sse <= 19.70
    assert found.sse == pytest.approx(peers.true_sse(posed, posed.vector(rates)), rel=1e-6)
