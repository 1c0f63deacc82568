"""Small inputs that can mislead a search, or its verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq, least_squares

import koopjax as kj
from experiments.common import truth
from koopjax._fitting.searching import descent
from koopjax._fitting.simulating import integration

TS = np.linspace(0, 4, 9)
YS = np.exp(-0.7 * TS)


def decay(x, k):
    return -k * x


@pytest.mark.parametrize("form", [lambda ys: ys, lambda ys: [ys[:, None]], list])
def test_a_masked_value_is_missing(form):
    ys = np.ma.masked_equal(np.where(TS == 1, -9, YS), -9)
    found = kj.fit(decay, TS, form(ys), 0.1)
    assert found.converged and found.params == pytest.approx(0.7, rel=1e-7)


def test_a_masked_sigma_is_refused_where_there_is_a_value():
    with pytest.raises(ValueError, match="sigma must be positive"):
        kj.fit(decay, TS, YS, 0.1, sigma=np.ma.masked_array(np.ones(9), TS == 1))


@pytest.mark.parametrize("params", [{}, None, ()])
def test_only_the_initial_state_is_fitted(params):
    found = kj.fit(lambda x, _: -0.7 * x, TS, 3 * YS, params, x0=[1.0])
    assert found.converged and found.params == params and found.x0 == pytest.approx([3])
    assert found.covariance.shape == (0, 0) and "x0[0]" in str(found)


@pytest.mark.parametrize("seed", range(12))
def test_growth_from_almost_nothing(seed):
    def exact(rate, size, log_x0):
        return size / (1 + (size * np.exp(-log_x0) - 1) * np.exp(-rate * ts))

    ts, true = np.arange(40.0), [0.8, 1, np.log(3e-8)]
    ys = exact(*true) + 0.004 * np.random.default_rng(seed).normal(size=40)
    best = least_squares(lambda v: exact(*v) - ys, true, xtol=1e-14, ftol=1e-14)
    found = kj.fit(lambda x, p: p[0] * x * (1 - x / p[1]), ts, ys, np.array([0.5, 1.2]))
    assert found.converged and found.sse == pytest.approx(2 * best.cost, rel=1e-5)


def test_a_chaotic_record_is_not_called_converged():
    ts, true = np.linspace(0, 40, 81), {"rho": 28.0}
    ys = truth(kj.systems.lorenz, [-8.0, -8, 27], ts, true)
    found = kj.fit(kj.systems.lorenz, ts, ys, true, x0=ys[0], fit_x0=False, max_steps=20)
    assert not found.converged


def test_advice_to_try_elsewhere_needs_evidence():
    noise = np.random.default_rng(0).normal(size=9)
    assert "try" not in str(kj.fit(decay, TS, YS + 0.15 * noise, 0.1)).lower()
    right, small = (str(kj.fit(decay, TS, YS + 0.02 * noise, 0.1, sigma=s)) for s in (0.02, 1e-3))
    assert "times sigma" in small and "times sigma" not in right
    assert "local minimum" in str(kj.fit(decay, TS, 1 + np.cos(2 * np.pi * TS), 0.1))


@pytest.mark.parametrize("bound", [None, 1e3, 1e12])
def test_the_first_step_does_not_depend_on_distant_bounds(monkeypatch, bound):
    tried, integrate = [], integration.integrate

    def recording(runs, values, stepping):
        tried.append(values[0, 0])
        return integrate(runs, values, stepping)

    monkeypatch.setattr(integration, "integrate", recording)
    found = kj.fit(decay, TS, YS, 0.1, bounds=bound and (-bound, bound))
    assert found.converged and 0 < tried[1] - 0.1 <= 0.1 * descent.FIRST_RADIUS + 1e-12


def test_an_optimizer_that_looks_ahead():
    found = kj.fit(decay, TS, YS, 0.1, optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5))
    assert found.converged and found.params == pytest.approx(0.7, rel=1e-6)


def test_an_optimizer_that_cannot_serve_says_why():
    inner = optax.chain(optax.clip(1.0), optax.lookahead(optax.adam(0.1), 5, 0.5))
    with pytest.raises(TypeError, match="lookahead outermost"):
        kj.fit(decay, TS, YS, 0.1, optimizer=inner)
    with pytest.raises(TypeError, match="optax transformation"):
        kj.fit(decay, TS, YS, 0.1, optimizer="adam")


@pytest.mark.parametrize("transform", [jax.vmap, jax.jit, jax.jacfwd])
def test_a_transformed_fit_points_to_starts_and_objective(transform):
    with pytest.raises(TypeError, match=r"starts=.*objective"):
        transform(lambda k: kj.fit(decay, TS, YS, k).params)(jnp.ones(2))


def test_single_precision():
    with jax.enable_x64(False):
        found = kj.fit(decay, TS, YS, 0.1)
        assert found.converged and found.params == pytest.approx(0.7, rel=1e-4)


@pytest.mark.parametrize("log", [None, True])
def test_a_plateau_is_not_called_an_optimum(log):
    def sir(x, p):
        return jnp.array([-p["beta"] * x[0] * x[1], (p["beta"] * x[0] - p["gamma"]) * x[1]])

    ts, x0 = np.arange(0, 120.0, 6), [1.4e9, 1e4]
    ys = truth(sir, x0, ts, {"beta": 0.4 / 1.4e9, "gamma": 0.1})
    options = {"x0": x0, "fit_x0": False, "log": log}
    found = kj.fit(sir, ts, ys, {"beta": 0.5, "gamma": 0.2}, **options)
    assert not found.converged and "barely responds to beta" in found.message
    assert "starts" in str(found)


def test_noise_and_an_idle_parameter_make_no_plateau():
    ts = np.linspace(0, 4, 40)
    noise, wave = np.random.default_rng(0).normal(size=40), np.sin(3 * ts)
    noisy, rough = (
        kj.fit(lambda x, p: -p["k"] * x, ts, np.exp(-0.7 * ts) + error, {"k": 0.5, "idle": 1.0})
        for error in (0.5 * noise, 0.15 * wave)
    )
    assert noisy.relative_residual > 0.7 and noisy.converged and "barely" not in str(noisy)
    assert rough.converged and "But the model barely responds to idle" in str(rough)


def test_convergence_is_in_the_standard_errors_that_are_reported():
    """The residuals are 1e4 times sigma, so that a small share of the cost is many errors."""
    ys = YS + 0.3 * np.cos(5 * TS)

    def slope(k):
        return (np.exp(-k * TS) - ys) @ (TS * np.exp(-k * TS))

    best = brentq(slope, 0.1, 3, xtol=1e-14)
    for steps in (2, 3, 4, 5, 6, 300):
        found = kj.fit(decay, TS, ys, 0.1, sigma=2e-5, x0=[1.0], fit_x0=False, max_steps=steps)
        assert not found.converged or abs(found.params - best) < 0.02 * found.stderr
    assert found.converged


def test_a_valley_is_flat_in_the_standard_errors_that_are_reported():
    found = kj.fit(decay, TS, YS + 0.3 * np.cos(5 * TS), 0.1, sigma=0.01, x0=[1.0], fit_x0=False)
    cost, optimum = found._reached[:2]
    for errors, is_flat in ((0.05, True), (1, False)):
        here = cost.at(optimum.point + errors * found.stderr)
        assert descent.is_flat(cost, here, descent.Goal(1e-9, 0)) == is_flat


def test_a_fit_under_debug_nans():
    with jax.debug_nans(True), jax.debug_infs(True):
        assert not kj.fit(decay, TS, YS, -4e3, max_steps=1).converged
        found = kj.fit(decay, TS, np.where(TS == 1, np.nan, YS), 0.1)
        assert found.converged and found.objective(found.params) == pytest.approx(0, abs=1e-12)
        assert found.predict([1.0]) == pytest.approx(np.exp(-0.7))
        assert kj.objective(decay, TS, YS, 0.5)(0.7) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("pull", "converged"), [(0.01, True), (1.0, False)])
def test_an_optimum_on_a_kink_counts_if_its_slopes_are_slight(pull, converged):
    # The sample at 1 holds the lag from below, and the two later ones from above.
    ts, ys = np.array([0.0, 1, 2, 3]), np.array([2, -5 * pull, 1 + pull, 2 + pull])
    options = {"x0": [0.0], "fit_x0": False, "observe": lambda x, lag: jnp.maximum(x - lag, 0)}
    found = kj.fit(lambda x, lag: 0 * x + 1, ts, ys, 0.8, sigma=1.0, **options)
    assert found.converged == converged and found.params == pytest.approx(1, abs=1e-3)
