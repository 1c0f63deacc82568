"""Noise, censoring and priors, against SciPy's distributions and optimisers on a closed form."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import integrate, optimize, stats

import koopjax as kj

TS = np.linspace(0, 4, 40)
RANDOM = np.random.default_rng(1).normal(size=(3, len(TS)))
CLEAN = 2 * np.exp(-0.7 * TS)
YS = CLEAN + (0.03 + 0.1 * CLEAN) * RANDOM[0]
FLAGS = 1 * (YS < 0.3) - 1 * (YS > 1.7)
CLIPPED = np.clip(YS, 0.3, 1.7)
GUESS = {"a": 0.5, "b": 0.5, "k": 0.2}


def decay(x, p):
    return -p["k"] * x


def mixed(y, p):
    return p["a"] + p["b"] * y


def curve(k, x0):
    return x0 * np.exp(-k * TS)


def nll(family, model, sigma, ys=YS, flags=0):
    noise = family(model, sigma)
    sides = [flags == 1, flags == -1], [noise.logcdf(ys), noise.logsf(ys)]
    return -np.select(*sides, noise.logpdf(ys)).sum()


def least(function, guess):
    """By a method that needs no smoothness, restarted since it can stop on a kink."""
    for _ in range(3):
        options = {"xatol": 1e-8, "fatol": 1e-10, "maxfev": 1500}
        guess = optimize.minimize(function, guess, method="Nelder-Mead", options=options).x
    return guess, function(guess)


def slopes(function, at, step=1e-5):
    moves = step * np.eye(len(at))
    return np.stack([(function(at + m) - function(at - m)) / (2 * step) for m in moves], -1)


def observed_errors(function, at):
    return np.sqrt(np.diag(np.linalg.inv(slopes(lambda v: slopes(function, v), at))))


def estimates(found, *names):
    return np.array([*(found.params[name] for name in names), *found.x0])


def errors(found, *names):
    return np.array([*(found.stderr[name] for name in names), *found.x0_stderr])


def with_mixed_noise(v, family=stats.norm, ys=YS, flags=0):
    return nll(family, curve(*v[2:]), v[0] + v[1] * curve(*v[2:]), ys, flags)


@pytest.fixture(scope="module")
def fitted():
    return kj.fit(decay, TS, YS, GUESS, sigma=mixed)


@pytest.mark.quick
def test_noise_that_follows_the_prediction_is_fitted(fitted):
    best, value = least(with_mixed_noise, [0.03, 0.1, 0.7, 2])
    assert fitted.converged and fitted.nll == pytest.approx(value, abs=1e-6)
    np.testing.assert_allclose(estimates(fitted, *"abk"), best, rtol=1e-3)
    model, noise = (lambda v: curve(*v[2:])), (lambda v: v[0] + v[1] * curve(*v[2:]))
    rows = np.vstack([slopes(f, best) / noise(best)[:, None] for f in (model, noise, noise)])
    fisher = np.sqrt(np.diag(np.linalg.inv(rows.T @ rows)))
    np.testing.assert_allclose(errors(fitted, *"abk"), fisher, rtol=1e-3)
    assert fitted.sse == pytest.approx((((model(best) - YS) / noise(best)) ** 2).sum(), rel=1e-3)
    assert f"Negative log-likelihood {fitted.nll:.8g}" in str(fitted) and len(fitted.history) < 25


def test_the_observed_hessian_is_exact_but_for_the_model_s_curvature():
    """The model is linear in the initial state, and the logarithm of the noise in `a`."""
    found = kj.fit(
        decay, TS, CLIPPED, GUESS, sigma=lambda y, p: jnp.exp(-p["a"]), censored=FLAGS, fixed=["b"]
    )
    point = found._reached.here.point + 0.1
    here = found._reached.cost.at(point)

    def exact(v):
        return nll(stats.norm, curve(point[0, 1], v[1]), np.exp(-v[0]), CLIPPED, FLAGS)

    expected = slopes(lambda v: slopes(exact, v), point[0, ::2])
    np.testing.assert_allclose((here.hessian + here.surprise)[0, ::2, ::2], expected, rtol=1e-3)


def test_a_profile_of_the_noise_ends_where_the_likelihood_does(fitted):
    profile = fitted.profile("b")
    for end in (profile.lower, profile.upper):
        _, value = least(lambda v, b=end: with_mixed_noise([v[0], b, *v[1:]]), [0.03, 0.7, 2])
        assert 2 * (value - fitted.nll) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-3)


def test_starts_are_ranked_by_the_likelihood(fitted):
    found = kj.fit(decay, TS, YS, GUESS, sigma=mixed, log=True, starts=3)
    assert found.reached_best == 3 and found.starts == pytest.approx([2 * fitted.nll] * 3)
    np.testing.assert_allclose(errors(found, *"abk"), errors(fitted, *"abk"), rtol=1e-3)


@pytest.mark.parametrize("flags", [None, FLAGS])
@pytest.mark.parametrize(("loss", "family"), [(None, stats.norm), ("laplace", stats.laplace)])
def test_each_density_with_and_without_censoring(loss, family, flags):
    ys, sides = (YS, 0) if flags is None else (CLIPPED, flags)
    order = np.random.default_rng(0).permutation(len(TS))
    options = {"loss": loss, "censored": None if flags is None else flags[order], "x0": [1.5]}
    found = kj.fit(decay, TS[order], ys[order], GUESS, sigma=mixed, **options)
    at = estimates(found, *"abk")
    assert found.nll == pytest.approx(with_mixed_noise(at, family, ys, sides), abs=1e-6)
    _, value = least(lambda v: with_mixed_noise(v, family, ys, sides), [0.03, 0.1, 0.7, 2])
    assert found.converged and found.nll < value + 1e-6 and len(found.history) < 40


def test_censored_values_with_the_noise_left_to_estimate():
    def exact(v):
        return nll(stats.norm, curve(*v[:2]), v[2], CLIPPED, FLAGS)

    found = kj.fit(decay, TS, CLIPPED, GUESS, fixed=["a", "b"], censored=FLAGS)
    best, value = least(exact, [0.7, 2, 0.1])
    assert found.converged and found.nll == pytest.approx(value, abs=1e-6)
    np.testing.assert_allclose(errors(found, "k"), observed_errors(exact, best)[:2], rtol=0.03)
    assert found.sse == pytest.approx(((curve(*best[:2]) - YS)[FLAGS == 0] ** 2).sum(), rel=1e-4)
    assert f"({np.count_nonzero(FLAGS)} censored)" in str(found)
    assert found.objective(found.params) == pytest.approx(2 * value, abs=1e-5)


def test_a_limit_that_the_guess_misses_by_many_deviations():
    found = kj.fit(decay, TS, np.maximum(CLEAN, 0.3), GUESS, sigma=1e-4, censored=CLEAN < 0.3)
    assert found.converged and found.params["k"] == pytest.approx(0.7, rel=1e-6)


def test_laplace_noise_of_unknown_scale_gives_the_least_absolute_deviations():
    found = kj.fit(decay, TS, YS, GUESS, fixed=["a", "b"], loss="laplace")
    best, total = least(lambda v: abs(curve(*v) - YS).sum(), [0.7, 2])
    assert found.converged and len(found.history) < 12
    np.testing.assert_allclose(estimates(found, "k"), best, rtol=1e-6)
    assert found.nll == pytest.approx(nll(stats.laplace, curve(*best), total / len(TS)), abs=1e-6)
    rows = slopes(lambda v: curve(*v), best) / (total / len(TS))
    fisher = np.sqrt(np.diag(np.linalg.inv(rows.T @ rows)))
    np.testing.assert_allclose(errors(found, "k"), fisher, rtol=1e-4)
    profile = found.profile("k")
    for end in (profile.lower, profile.upper):
        _, there = least(lambda v, k=end: abs(curve(k, *v) - YS).sum(), [2])
        assert 2 * len(TS) * np.log(there / total) == pytest.approx(3.8415, rel=1e-2)


@pytest.mark.parametrize("sigma", [None, 0.1 + 0.01 * TS])
def test_least_squares_reports_its_likelihood(sigma):
    found = kj.fit(decay, TS, YS, GUESS, fixed=["a", "b"], sigma=sigma)
    noise = np.sqrt(found.sse / len(TS)) if sigma is None else sigma
    assert found.nll == pytest.approx(nll(stats.norm, found.ys, noise))


def test_a_robust_loss_is_a_density_too():
    def density(z):
        return np.exp(-np.where(abs(z) < 1.345, z**2 / 2, 1.345 * (abs(z) - 1.345 / 2)))

    def exact(v):
        noise = v[0] + v[1] * curve(*v[2:])
        return -np.log(density((curve(*v[2:]) - YS) / noise) / noise / area).sum()

    area = integrate.quad(density, -40, 40, points=[-1.345, 1.345])[0]
    found = kj.fit(decay, TS, YS, GUESS, sigma=mixed, loss="huber")
    assert found.converged and found.nll == pytest.approx(least(exact, [0.03, 0.1, 0.7, 2])[1])
    known = kj.fit(decay, TS, YS, GUESS, fixed=["a", "b"], sigma=0.1, loss="huber")
    assert known.nll == pytest.approx(exact([0.1, 0, *estimates(known, "k")]))


def test_a_root_of_a_prediction_that_is_zero():
    def noise(y, p):
        return p["a"] + p["b"] * jnp.sqrt(y)

    options = {"x0": [2.0], "fit_x0": False, "observe": lambda x: 2 - x}
    found = kj.fit(decay, TS, 2 - YS, GUESS, sigma=noise, **options)
    assert found.converged and found.ys[0] == 0
    assert found.nll == pytest.approx(
        nll(stats.norm, found.ys, noise(found.ys, found.params), 2 - YS)
    )


def test_relative_noise_over_ten_decades():
    ys = np.exp(-6 * TS) * (1 + 0.05 * RANDOM[0])
    found = kj.fit(decay, TS, ys, GUESS | {"a": 0, "k": 4}, sigma=mixed, fixed=["a"])
    _, value = least(lambda v: with_mixed_noise([0, *v], ys=ys), [0.05, 6, 1])
    assert found.converged and found.nll == pytest.approx(value, abs=1e-5)


def test_many_runs_are_not_condensed_to_a_sum_of_squares():
    random = np.random.default_rng(0)
    x0 = random.uniform(1, 2, (200, 1))
    ys = x0 * np.exp(-0.7 * TS[:4]) * random.normal(1, 0.1, (200, 4))
    options = {"x0": x0, "fit_x0": False, "sigma": mixed, "method": "galerkin", "fixed": ["a"]}
    found = kj.fit(decay, TS[:4], ys[..., None], GUESS | {"a": 0}, **options)

    def exact(v):
        model = x0 * np.exp(-v[1] * TS[:4])
        return nll(stats.norm, model, v[0] * model, ys)

    assert found.converged and found.nll == pytest.approx(least(exact, [0.1, 0.7])[1], abs=1e-4)


PRIORS = {
    "normal": lambda k: -jax.scipy.stats.norm.logpdf(k, 0.6, 0.02),
    "tail": lambda k: jnp.log1p(((k - 0.55) / 0.02) ** 2),
    "on a kink": lambda k: -jax.scipy.stats.laplace.logpdf(jnp.log(k), np.log(0.65), 0.01),
    "off a kink": lambda k: jnp.maximum(k - 0.5, 0) * 10,
    "where": lambda k: jnp.where(k > 0.65, 300 * (k - 0.65), 0.65 - k),
    "no kink": lambda k: 1e4 * (abs(0.2 - k) + jnp.log1p(jnp.exp(-2 * abs(0.2 - k)))),
}


@pytest.mark.parametrize("name", PRIORS)
def test_priors_smooth_or_not(name):
    def exact(v):
        return ((curve(*v) - YS) ** 2).sum() / 0.02 + float(prior(v[0]))

    prior = jax.jit(PRIORS[name])
    options = {"fixed": ["a", "b"], "sigma": 0.1, "prior": lambda p: prior(p["k"])}
    found = kj.fit(decay, TS, YS, GUESS, **options)
    best, value = least(exact, [0.7, 2])
    assert found.converged and exact(estimates(found, "k")) < value + 1e-6
    assert found.nll == pytest.approx(nll(stats.norm, found.ys, 0.1)) and len(found.history) < 15
    printed = float(re.search(r"The prior adds (.*)\.", str(found))[1])
    assert printed == pytest.approx(float(prior(found.params["k"])), 1e-7, 1e-6)
    if name in ("on a kink", "where"):
        assert found.params["k"] == pytest.approx(0.65, abs=1e-8)
        return
    rows = slopes(lambda v: curve(*v), best) / 0.1
    information = rows.T @ rows + np.diag([jax.hessian(prior)(best[0]), 0])
    np.testing.assert_allclose(errors(found, "k"), np.diag(np.linalg.inv(information)) ** 0.5, 1e-3)


RATES = np.array([0.5, 0.7, 1.0])
RUNS = (2 * np.exp(-RATES[:, None] * TS) + 0.2 * RANDOM)[..., None]
STUDY = {"x0": [2.0], "fit_x0": False, "sigma": 0.2, "per_run": ["k"], "fixed": ["b"]}


def test_a_prior_ties_each_run_to_a_fitted_mean():
    def residuals(v):
        misses = 2 * np.exp(-v[1:, None] * TS) - RUNS[..., 0]
        return np.r_[misses.ravel() / 0.2, (v[1:] - v[0]) / 0.05]

    found = kj.fit(
        decay, TS, RUNS, GUESS, prior=lambda p: (((p["k"] - p["a"]) / 0.05) ** 2).sum() / 2, **STUDY
    )
    best = optimize.least_squares(residuals, np.ones(4), xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(np.r_[found.params["a"], found.params["k"]], best.x, rtol=1e-4)
    covariance = np.delete(np.delete(found.covariance, 1, 0), 1, 1)
    np.testing.assert_allclose(covariance, np.linalg.inv(best.jac.T @ best.jac), rtol=1e-3)


def test_kinks_in_each_run_s_own_parameter():
    def exact(v):
        misses = 2 * np.exp(-v[:, None] * TS) - RUNS[..., 0]
        return (misses**2).sum() / 0.08 + 60 * abs(v - 0.72).sum()

    options = STUDY | {"fixed": ["a", "b"], "prior": lambda p: 60 * abs(p["k"] - 0.72).sum()}
    found = kj.fit(decay, TS, RUNS, GUESS, **options)
    np.testing.assert_allclose(found.params["k"], least(exact, RATES)[0], rtol=1e-5)
    assert found.converged and found.params["k"][1] == pytest.approx(0.72, abs=1e-8)


@pytest.mark.parametrize("prior", [jnp.var, lambda k: abs(k[0] - k[1]), lambda k: abs(k.sum() - 2)])
def test_a_prior_that_ties_runs_directly_is_refused(prior):
    with pytest.raises(ValueError, match="shared parameter"):
        kj.fit(decay, TS, RUNS, GUESS, prior=lambda p: prior(p["k"]), **STUDY)


def test_an_objective_with_every_option():
    """Two ragged runs and two channels, of which one is missing where its noise is undefined."""
    ts, gains = [TS[:6], TS[:9]], np.array([1.0, 3.0])
    ys = [np.c_[YS[: len(t)], np.where(t < 0.5, 0.3, np.nan)] for t in ts]
    flags = [np.c_[np.arange(len(t)) % 3 - 1, 1 * (t == 0)] for t in ts]

    def noise(y, p, t):
        return p["gain"] * (p["a"] + p["b"] * jnp.sqrt(y) + t)

    def exact(v):
        total = 3 * abs(v[2] - 1)
        for t, y, sides, gain in zip(ts, ys, flags, gains, strict=True):
            x, seen = 2 * np.exp(-v[2] * t), t < 0.5
            for i, family, model, at in (
                (0, stats.norm, x, t >= 0),
                (1, stats.laplace, x - 1.3, seen),
            ):
                sigma = gain * (v[0] + v[1] * np.sqrt(model[at]) + t[at])
                total += nll(family, model[at], sigma, y[at, i], sides[at, i])
        return 2 * total

    params = {"a": 0.1, "b": 0.2, "k": 0.7, "gain": 1.0}
    options = {"x0": lambda p: jnp.array([2.0]), "observe": lambda x: jnp.r_[x, x - 1.3]}
    options |= {"sigma": noise, "censored": flags, "loss": [None, "laplace"]}
    options |= {"varying": {"gain": gains}, "prior": lambda p: 3 * abs(p["k"] - 1)}
    cost, at = (
        kj.objective(decay, ts, ys, params, **options, stiff=False),
        np.array([0.1, 0.2, 0.7]),
    )
    value, gradient = jax.value_and_grad(cost)(params)
    assert value == pytest.approx(exact(at), rel=1e-7)
    np.testing.assert_allclose([gradient[name] for name in "abk"], slopes(exact, at), rtol=1e-5)
    assert np.isnan(cost(params | {"a": -1.0}))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigma": lambda y, p: jnp.ones(2)}, "each of the 1 channels"),
        ({"sigma": lambda: 1}, r"sigma must take .*params"),
        ({"sigma": lambda y, p: p["a"] * (y - 1)}, "for channel 0 of run 0 at the time"),
        ({"censored": np.where(FLAGS, 0.3, 0)}, "holds 0.3"),
        ({"censored": FLAGS[1:]}, "censored has shape"),
        ({"censored": np.ones(len(TS))}, "every value is censored"),
        ({"censored": FLAGS, "loss": "huber"}, "pass loss='laplace'"),
        ({"loss": ["laplace", None]}, "each of the 1 channels"),
        ({"loss": "laplace", "optimizer": optax.adam(0.1)}, "Leave optimizer out"),
        ({"prior": {"k": (0, 1)}}, "must be a function"),
        ({"prior": lambda p: jnp.ones(2)}, "Sum its terms"),
        ({"prior": lambda p: -jnp.log(p["k"] - 1)}, "not finite at the guess"),
    ],
)
def test_bad_options_name_the_cause(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        kj.fit(decay, TS, YS, GUESS, **options)
