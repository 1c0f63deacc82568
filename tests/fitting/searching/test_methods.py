"""Each way to the values and gradients: the operator, a map, and the integrator, stiff or not."""

import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import koopjax as kj
from experiments.common import truth
from koopjax import _compiling

TS = np.linspace(0, 4, 11)


def duffing_runs(count, eps):
    x0 = np.random.default_rng(0).uniform(-0.7, 0.7, (count, 2))
    return x0, truth(kj.systems.duffing, x0, TS, {"eps": eps})


def test_the_three_methods_agree():
    x0, ys = duffing_runs(16, 0.05)
    ys += 1e-3 * np.random.default_rng(1).normal(size=ys.shape)
    direct, *others = (
        kj.fit(kj.systems.duffing, TS, ys, {"eps": 0.0}, x0=x0, fit_x0=False, method=method)
        for method in ("auto", "galerkin", "map")
    )
    assert [found.method for found in (direct, *others)] == ["direct", "galerkin", "map"]
    for found in others:
        assert found.converged and found.sse == pytest.approx(direct.sse, rel=1e-4)
        assert abs(found.params["eps"] - direct.params["eps"]) < 0.01 * direct.stderr["eps"]
        assert found.stderr == pytest.approx(direct.stderr, rel=1e-3)


@pytest.mark.parametrize("method", ["galerkin", "map"])
def test_a_polynomial_can_fit_the_initial_states_too(method):
    x0 = np.linspace(1, 2, 3)[:, None]
    ys = (x0 / (1 + 0.1 * x0 * TS))[..., None]
    found = kj.fit(lambda x, k: -k * x**2, TS, ys, 0.2, x0=1.1 * x0, method=method)
    assert found.converged and found.method == method
    assert found.params == pytest.approx(0.1, rel=1e-6) and found.x0 == pytest.approx(x0, rel=1e-6)


def test_the_operator_serves_thousands_of_weakly_nonlinear_runs():
    x0, ys = duffing_runs(2000, 0.05)
    found = kj.fit(kj.systems.duffing, TS, ys, {"eps": 0.001}, x0=x0, fit_x0=False)
    assert found.converged and found.method == "galerkin" and "galerkin" in str(found)
    assert found.params["eps"] == pytest.approx(0.05, abs=1e-8)
    np.testing.assert_allclose(found.ys, ys, atol=1e-7)
    assert found.sse == pytest.approx((found.residuals**2).sum(), rel=1e-6, abs=0)


def test_runs_that_no_polynomial_fits_are_integrated_or_refused():
    """The runs part at an unstable equilibrium."""
    x0, ts = np.linspace(-1, 1, 250)[:, None], 3 * TS
    growth = np.exp(2 * ts)
    ys = (x0 * growth / np.sqrt(1 + x0**2 * (growth**2 - 1)))[..., None]
    arguments = (lambda x, k: k * (x - x**3), ts, ys, 1.5)
    found = kj.fit(*arguments, x0=x0, fit_x0=False)
    assert found.converged and found.method == "direct"
    assert found.params == pytest.approx(2, rel=1e-7)
    with pytest.raises(kj.AccuracyError, match="Leave method out"):
        kj.fit(*arguments, x0=x0, fit_x0=False, method="map")


def test_a_narrow_feature_between_the_nodes_is_not_missed():
    def speed(b, xp):
        return 1 + xp.exp(-(((b - 0.3217) / 0.002) ** 2))

    def field(x, k):
        return jnp.array([-k * speed(x[1], jnp) * x[0], 0])

    b = np.linspace(0, 1, 1000)[:, None]
    ys = np.stack([np.exp(-0.7 * speed(b, np) * TS), b + 0 * TS], 2)
    found = kj.fit(field, TS, ys, 0.5, x0=ys[:, 0], fit_x0=False)
    assert found.converged and found.params == pytest.approx(0.7, rel=1e-7)
    np.testing.assert_allclose(found.ys, ys, atol=1e-7)


def robertson(x, k, xp=jnp):
    slow, fast, back = k[0] * x[0], k[1] * x[1] ** 2, k[2] * x[1] * x[2]
    return xp.array([back - slow, slow - back - fast, fast])


@pytest.mark.parametrize("log", [True, None])
def test_a_stiff_model_over_nine_decades_of_time(log):
    ts, true, x0 = np.r_[0, np.logspace(-4, 5, 20)], np.array([0.04, 3e7, 1e4]), [1.0, 0, 0]
    options = {"method": "LSODA", "t_eval": ts, "rtol": 1e-12, "atol": 1e-18}
    ys = solve_ivp(lambda _, x: robertson(x, true, np), (0, 1e5), x0, **options).y.T
    known = {"x0": x0, "fit_x0": False, "sigma": [1, 3e-5, 1]}
    found = kj.fit(robertson, ts, ys, true * [3, 0.2, 4], **known, log=log)
    assert found.converged and found.params == pytest.approx(true, rel=1e-6)


def test_a_while_loop_in_the_field():
    def field(x, k):
        root = jax.lax.while_loop(lambda r: abs(r * r - k) > 1e-14, lambda r: (r + k / r) / 2, k)
        return -root * x

    found = kj.fit(field, TS, np.exp(-0.7 * TS), 1.0)
    assert found.converged and found.params == pytest.approx(0.49, rel=1e-7)


def test_a_slope_that_is_infinite_at_the_start():
    """A tank that fills from empty, and an exponent whose base starts at zero."""

    def field(x, p):
        return jnp.array([p[0] - p[1] * jnp.sqrt(x[0]), x[0] ** p[2] - x[1]])

    true = np.array([1.0, 0.8, 1.7])
    ys = truth(field, [0.0, 0.0], TS, true)
    found = kj.fit(field, TS, ys, np.array([1.4, 0.5, 1.2]), x0=[0, 0], fit_x0=False)
    assert found.converged and found.params == pytest.approx(true, rel=1e-5)


def test_a_lag_and_a_threshold_at_which_the_field_jumps():
    """Differentiating the field gives neither of them any effect."""

    def field(x, p, t):
        return jnp.where(t > p["lag"], jnp.where(x < p["full"], p["rate"], 0.25), 0.0)

    def exact(full, lag, rate):
        since = np.maximum(TS - lag, 0)
        return np.minimum(rate * since, full + 0.25 * (since - full / rate))

    ys = exact(3, 0.7, 2) + 0.02 * np.random.default_rng(0).normal(size=len(TS))
    guess, known = {"full": 2.5, "lag": 0.3, "rate": 1.5}, {"x0": [0], "fit_x0": False}
    found = kj.fit(field, TS, ys, guess, inputs=lambda t: t, sigma=0.02, **known)
    best = least_squares(lambda v: (exact(*v) - ys) / 0.02, [3, 0.7, 2], xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    assert found.converged and list(found.params.values()) == pytest.approx(best.x, rel=1e-5)
    assert list(found.stderr.values()) == pytest.approx(errors, rel=1e-2)


def test_a_new_lambda_compiles_nothing_and_reads_its_globals_anew(compilations):
    for scale in np.array([[1.0], [2.0], [4.0]]):
        compilations.clear()
        found = kj.fit(lambda x, k: -scale * k * x, TS, np.exp(-0.7 * TS), 0.1)  # noqa: B023
        assert found.params == pytest.approx(0.7 / scale[0], rel=1e-7)
    assert not compilations


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
def test_programs_that_are_forgotten_are_freed():
    counts = []
    for scale in (1.1, 1.2):
        kj.fit(lambda x, k, scale=scale: -scale * k * x, TS, np.exp(-0.7 * TS), 0.1)
        _compiling.forget_programs()
        gc.collect()
        counts.append(len(Path("/proc/self/maps").read_text().splitlines()))
    assert counts[-1] - counts[0] < 20
