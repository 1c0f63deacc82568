"""Most cases share one small model, whose exact solution SciPy can fit independently."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import koopjax as kj
from experiments.common import truth

TS = np.linspace(0, 6, 25)
GUESS = {"rate": 0.5, "size": 3.0}


def logistic(x, p):
    return p["rate"] * x * (1 - x / p["size"])


def exact(ts, x0=0.4, rate=0.9, size=2.0):
    return (size / (1 + (size / x0 - 1) * np.exp(-rate * ts)))[..., None]


def noisy(ys, seed=0, sigma=0.02):
    return ys + sigma * np.random.default_rng(seed).normal(size=ys.shape)


YS = noisy(exact(TS))


def by_scipy(residuals, guess, **options):
    found = scipy.optimize.least_squares(
        residuals, guess, xtol=1e-14, ftol=1e-14, gtol=1e-14, **options
    )
    return found, np.linalg.inv(found.jac.T @ found.jac)


def one_run(v):
    return (exact(TS, v[2], v[0], v[1]) - YS).ravel()


@pytest.mark.quick
def test_estimates_and_their_covariance_match_scipy():
    found = kj.fit(logistic, 1900 + TS, YS, GUESS)
    expected, inverse = by_scipy(one_run, [1, 2, 0.4])
    covariance = inverse * 2 * expected.cost / (len(TS) - 3)
    assert found.converged and found.sse == pytest.approx(2 * expected.cost, rel=1e-6)
    np.testing.assert_allclose([*found.params.values(), *found.x0], expected.x, rtol=1e-5)
    np.testing.assert_allclose(found.covariance, covariance[:2, :2], rtol=1e-3)
    np.testing.assert_allclose(found.x0_stderr, np.sqrt(covariance[2, 2]), rtol=1e-3)
    np.testing.assert_allclose(found.ys, exact(TS, expected.x[2], *expected.x[:2]), atol=1e-5)
    np.testing.assert_allclose(found.predict(1900 + TS), found.ys, atol=1e-6)
    assert found.history[-1] == pytest.approx(found.sse) and found.history[0] >= found.history[-1]
    assert f"{found.stderr['rate']:.3g}" in str(found).splitlines()[1]


def test_ragged_shuffled_runs_with_gaps_and_a_sigma_for_each_value():
    rng, starts = np.random.default_rng(1), [0.2, 3.0, 1.0]
    ts = [np.r_[0, rng.uniform(0, 6, count)] for count in (20, 7, 12)]
    ts = [rng.permutation(t) for t in ts]
    sigma = [rng.uniform(0.01, 0.05, (len(t), 1)) for t in ts]
    ys = [noisy(exact(t, x0), 2, s) for t, x0, s in zip(ts, starts, sigma, strict=True)]
    ys[0][3:6] = np.nan

    def residuals(v):
        runs = zip(ts, v[2:], ys, sigma, strict=True)
        return np.nan_to_num(
            np.concatenate([(exact(t, x0, *v[:2]) - y) / s for t, x0, y, s in runs])
        ).ravel()

    found = kj.fit(logistic, [t + 10 * i for i, t in enumerate(ts)], ys, GUESS, sigma=sigma)
    expected, covariance = by_scipy(residuals, [1, 2, *starts])
    np.testing.assert_allclose([*found.params.values(), *found.x0[:, 0]], expected.x, rtol=1e-5)
    np.testing.assert_allclose(found.covariance, covariance[:2, :2], rtol=1e-3)
    np.testing.assert_allclose(found.ys[1], exact(ts[1], expected.x[3], *expected.x[:2]), atol=1e-5)
    assert found.sse == pytest.approx(2 * expected.cost, rel=1e-6)


def test_hundreds_of_runs_with_their_own_initial_states():
    x0 = np.random.default_rng(3).uniform(0.2, 3, (300, 1))
    ys = noisy(exact(TS, x0))
    found = kj.fit(logistic, TS, ys, GUESS)
    assert found.converged and found.x0.shape == (300, 1)
    for name, value in {"rate": 0.9, "size": 2.0}.items():
        assert abs(found.params[name] - value) < 4 * found.stderr[name] < 0.02
    assert np.std((found.x0 - x0) / found.x0_stderr) == pytest.approx(1, abs=0.15)


def test_condensing_many_known_states_changes_nothing():
    x0 = np.random.default_rng(3).uniform(0.2, 3, (600, 1))
    ys = noisy(exact(TS, x0))
    ys[:, 4] = np.nan
    found = kj.fit(logistic, TS, ys, GUESS, x0=x0, fit_x0=False)
    expected, inverse = by_scipy(lambda v: np.nan_to_num(exact(TS, x0, *v) - ys).ravel(), [1, 2])
    assert found.converged and found.sse == pytest.approx(2 * expected.cost, rel=1e-6)
    np.testing.assert_allclose(list(found.params.values()), expected.x, rtol=1e-6)
    np.testing.assert_allclose(found.covariance, inverse * found.sse / (600 * 24 - 2), rtol=1e-3)
    np.testing.assert_allclose(found.ys, exact(TS, x0, *expected.x), atol=1e-5)


@pytest.mark.parametrize(
    "bounds", [{"rate": (None, 0.7)}, ({"rate": 0, "size": 0}, {"rate": 0.7, "size": np.inf})]
)
def test_a_parameter_on_its_bound_is_named(bounds):
    found = kj.fit(logistic, TS, YS, GUESS, bounds=bounds)
    expected, _ = by_scipy(one_run, [0.5, 2, 0.4], bounds=(0, [0.7, 9, 9]))
    assert found.converged and found.on_bound == ("rate",) and "on a bound" in str(found)
    assert found.params == pytest.approx({"rate": 0.7, "size": expected.x[1]}, rel=1e-5)
    assert np.isnan(found.stderr["rate"]) and found.stderr["size"] > 0


@pytest.mark.parametrize("fixed", [["size"], {"rate": False, "size": True}])
def test_a_fixed_parameter_stays(fixed):
    found = kj.fit(logistic, TS, exact(TS), {"rate": 0, "size": 2.0}, fixed=fixed)
    assert found.params == pytest.approx({"rate": 0.9, "size": 2.0}, rel=1e-6)
    assert found.stderr["size"] == 0


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_loss_resists_outliers(loss):
    ys = YS.copy()
    ys[[5, 17]] += 2.0
    plain, robust = (kj.fit(logistic, TS, ys, GUESS, loss=each) for each in (None, loss))
    assert robust.converged and abs(robust.params["size"] - 2) < 0.03 < abs(
        plain.params["size"] - 2
    )
    assert 0.003 < robust.stderr["size"] < 0.03
    assert robust.sse == pytest.approx((robust.residuals**2).sum())


def test_the_robust_optimum_is_scipys():
    ys = YS + 2.0 * (np.arange(25) % 9 == 5)[:, None]
    found = kj.fit(logistic, TS, ys, GUESS, sigma=0.02, loss="huber")
    expected, _ = by_scipy(
        lambda v: (one_run(v) + (YS - ys).ravel()) / 0.02, [1, 2, 0.4], loss="huber", f_scale=1.345
    )
    np.testing.assert_allclose(list(found.params.values()), expected.x[:2], rtol=1e-4)


class Scaled(NamedTuple):
    tiny: float
    rest: dict


def scaled(x, p):
    assert p.rest["kind"] == "logistic"
    return logistic(x, {"rate": 1e5 * p.tiny, "size": jnp.sqrt(p.rest["large"][0] / 1e5)})


@pytest.mark.parametrize(
    "optimizer", [None, optax.adam(1e-2), optax.lbfgs()], ids=["default", "adam", "lbfgs"]
)
def test_any_pytree_of_badly_scaled_parameters(optimizer):
    guess = Scaled(6e-6, {"large": np.array([6e5]), "kind": "logistic"})
    found = kj.fit(scaled, TS, YS, guess, optimizer=optimizer)
    expected, _ = by_scipy(one_run, [1, 2, 0.4])
    assert found.converged and found.names == ("tiny", "rest.large[0]")
    assert found.params.tiny == pytest.approx(expected.x[0] / 1e5, rel=1e-4)
    assert found.params.rest["large"] == pytest.approx(expected.x[1:2] ** 2 * 1e5, rel=1e-4)


def test_parameters_that_the_data_cannot_separate_are_named():
    def field(x, p):
        return logistic(x, {"rate": p["a"] * p["b"], "size": p["size"]})

    found = kj.fit(field, TS, YS, {"a": 1.0, "b": 0.5, "size": 3.0, "unused": 1.0})
    assert found.converged and found.inseparable == ("a", "b", "unused")
    assert np.isinf(found.stderr["a"]) and "cannot separate" in str(found)
    assert found.stderr["size"] == pytest.approx(
        kj.fit(logistic, TS, YS, GUESS).stderr["size"], rel=0.1
    )


def test_a_guess_that_blows_up_within_the_record_still_fits():
    found = kj.fit(lambda x, k: k * x**2, TS, 1 / (1 + 0.5 * TS), 0.6)
    assert found.converged and found.params == pytest.approx(-0.5, rel=1e-6)


def test_a_fit_that_stops_short_says_why():
    found = kj.fit(logistic, TS, YS, GUESS, max_steps=1)
    assert not found.converged and "max_steps" in found.message and "NOT CONVERGED" in str(found)
    known = {"x0": [0.4], "fit_x0": False, "bounds": {"rate": (1, 2), "size": (-1, -0.5)}}
    found = kj.fit(logistic, TS, YS, {"rate": 1.5, "size": -0.7}, **known)
    assert not found.converged and "blows up" in str(found) and np.isinf(found.sse)


def test_runs_with_their_own_inputs():
    def field(x, p, u):
        return p["gain"] * u - p["rate"] * x**3

    true, rng = {"gain": 0.7, "rate": 1.3}, np.random.default_rng(4)
    signals = [kj.Signal(TS, rng.normal(size=25), "linear") for _ in range(2)]
    for drives in (signals, [jnp.sin, jnp.cos]):
        ys = [truth(field, [0.1], TS, true, inputs=u) for u in drives]
        found = kj.fit(field, TS, np.array(ys), {"gain": 1.0, "rate": 1.0}, inputs=drives)
        assert found.converged and found.params == pytest.approx(true, rel=1e-6)


def test_an_orbit_around_a_singularity_with_channels_at_different_times():
    def kepler(x, mu):
        return jnp.concatenate([x[2:], -mu * x[:2] / jnp.sum(x[:2] ** 2) ** 1.5])

    ts, x0 = np.linspace(0, 7000, 30), [7000, 0, 0, 7.7]
    ys = noisy(truth(kepler, x0, ts, 398600.0)[:, :2], sigma=1.0)
    ys[::2, 0] = ys[1::2, 1] = np.nan
    found = kj.fit(kepler, ts, ys, 3.9e5, x0=x0, fit_x0=False, observe=lambda x: x[:2], sigma=1.0)
    assert found.converged and abs(found.params - 398600) < 4 * found.stderr < 40


def test_the_objective_is_pure_and_differentiable(compilations):
    def expected(rate, x0=0.4):
        return (((exact(TS, x0, rate) - YS) / 0.02) ** 2).sum()

    cost = kj.objective(
        logistic, TS, YS, {"rate": 0.5, "size": 2.0}, x0=[0.4], sigma=0.02, stiff=False
    )
    both = jax.jit(
        jax.value_and_grad(lambda rate, x0: cost({"rate": rate, "size": 2.0}, x0), (0, 1))
    )
    # At the planned values, and at twice the planned rate.
    for point, share in ((np.array([0.5, 0.4]), 1e-8), (np.array([1.1, 0.3]), 1e-6)):
        value, slopes = both(point[0], point[1:])
        assert value == pytest.approx(expected(*point), rel=share)
        exact_slopes = [expected(*point + 1e-20j * axis).imag / 1e-20 for axis in np.eye(2)]
        error = np.linalg.norm(np.hstack(slopes) - exact_slopes)
        assert error < 10 * share * np.linalg.norm(exact_slopes)
    found = kj.fit(logistic, TS, YS, GUESS)
    assert found.objective(found.params) == pytest.approx(found.sse, rel=1e-6)
    compilations.clear()
    kj.fit(logistic, TS, YS, GUESS)
    assert not compilations


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ts": TS[1:]}, r"ts has shape \(24,\)"),
        ({"ts": [TS, TS], "ys": [YS]}, "1 runs, but ts has times for 2"),
        ({"ts": [TS, TS], "ys": [YS, YS[1:]]}, "in run 1"),
        ({"ys": YS * np.nan}, "no finite"),
        ({"ys": YS * np.inf}, "infinite"),
        ({"ts": TS[:2], "ys": YS[:2]}, "fewer values than unknowns"),
        ({"bounds": {"rate": (1, 2)}}, "rate, 0.5, is outside its bounds"),
        ({"bounds": {"rate": (1, 0)}}, "Swap"),
        ({"bounds": 3}, "pair"),
        ({"fixed": ["rat"]}, "Did you mean 'rate'"),
        ({"params": {"rate": 1.0, "size": 0.0}}, "not finite at the guess"),
        ({"params": {"rate": np.nan, "size": 1.0}}, "guess for rate"),
        ({"ts": TS + 5, "x0": [0.4], "fit_x0": False}, "t0=5"),
        ({"t0": 1.0}, "t0 is later"),
        ({"x0": [1.0, 2.0]}, "observe="),
        ({"x0": np.ones((3, 1))}, "x0 must"),
        ({"sigma": -1.0}, "positive"),
        ({"sigma": [1.0, 2.0]}, "sigma has shape"),
        ({"loss": "l1"}, "huber"),
        ({"fixed": ["rate", "size"], "fit_x0": False}, "nothing to fit"),
        ({"t0": -1.0, "fit_x0": False}, "needs the initial state"),
    ],
)
def test_bad_input_names_the_cause(changes, words):
    with pytest.raises(ValueError, match=words):
        kj.fit(logistic, **{"ts": TS, "ys": YS, "params": GUESS} | changes)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"x0": [1j, 1]}, "x0 is complex.*real and imaginary parts"),
        ({"ys": np.ones((3, 4), complex)}, "ys is complex"),
        ({"x0": lambda k: 1j * k * np.ones(4)}, r"x0\(params\) is complex"),
        ({"x0": {"a": 1.0}}, "x0 is a pytree.*ravel_pytree"),
        ({"ys": {"a": np.ones(3)}}, "ys is a pytree"),
        ({"x0": lambda k: {"a": k}}, r"x0\(params\) is a pytree"),
        ({"x0": np.eye(2)}, "matrix as a state.*flatten"),
        ({"ys": np.ones((3, 2, 2))}, "matrix as a state"),
        ({"x0": lambda k: k * np.eye(2)}, "matrix as a state"),
    ],
)
def test_the_states_that_only_solve_takes_are_refused_by_name(given, words):
    with pytest.raises((TypeError, ValueError), match=words):
        kj.fit(lambda x, k: -k * x, [0, 1, 2], params=1.0, **{"ys": np.ones((3, 4))} | given)


def test_data_for_part_of_the_state_ask_for_observe():
    with pytest.raises(ValueError, match=r"a state of 2 components.*observe="):
        kj.fit(lambda x, k: jnp.array([x[1], -k * x[0]]), TS, np.cos(TS), 1.2)
