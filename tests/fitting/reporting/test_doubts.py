"""A fit says what it does not know: other optima, unseen unknowns, and why it stopped."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, least_squares

import koopjax as kj

HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16])
TS = np.linspace(0, 4, 12)
NOISE = np.random.default_rng(0).normal(size=12)
FROM_ONE = {"x0": [1.0], "fit_x0": False}


def oral(x, p):
    return jnp.array([-p["ka"] * x[0], p["ka"] * x[0] - p["ke"] * x[1]])


def bateman(ka, ke, volume):
    return 10 * ka / (ka - ke) * (np.exp(-ke * HOURS) - np.exp(-ka * HOURS)) / volume


def fit_oral(noise=0.05, **options):
    ys = bateman(1.5, 0.3, 2.0) + noise * NOISE
    known = {"x0": [10.0, 0.0], "fit_x0": False, "t0": 0, "log": True, "starts": 8}
    guess = {"ka": 1.0, "ke": 0.5, "volume": 1.0}
    return kj.fit(
        oral, HOURS, ys, guess, observe=lambda x, p: x[1] / p["volume"], **known | options
    )


def by_absorption(found):
    return sorted([float(each.params[n]) for n in ("ka", "ke", "volume")] for each in found.optima)


@pytest.mark.quick
def test_swapped_rates_are_two_optima():
    found = fit_oral()
    ka, ke, volume = least_squares(lambda p: bateman(*p) - found.data, [1.5, 0.3, 2]).x
    expected = [[ke, ka, volume * ke / ka], [ka, ke, volume]]
    np.testing.assert_allclose(by_absorption(found), expected, rtol=1e-4)
    assert found.converged and found.optima[0].params == found.params
    assert "2 equally good optima disagree on ka, ke and volume" in found.message
    for each in found.optima:
        assert "optima disagree" in str(each) and f"{each.params['volume']:.6g}" in str(found)
        np.testing.assert_allclose(each.predict(HOURS)[:, 0], bateman(ka, ke, volume), atol=1e-4)
    assert "2 equally good optima" in kj.plot.starts(found).get_title()


def test_a_profile_spans_the_optima():
    found = fit_oral()
    profile = found.optima[1].profile("ka")

    def excess(ka, others):
        refit = least_squares(lambda p: bateman(ka, *p) - found.data, others)
        return 2 * refit.cost - found.sse * (1 + scipy.stats.f.ppf(0.95, 1, 9) / 9)

    slow, fast = by_absorption(found)
    ends = brentq(excess, 0.2, slow[0], (slow[1:],)), brentq(excess, fast[0], 2, (fast[1:],))
    assert (profile.lower, profile.upper) == pytest.approx(ends, rel=1e-3)
    assert profile.estimate == pytest.approx(found.optima[1].params["ka"])
    assert "several optima" in repr(profile) and (np.diff(profile.values) > 0).all()


@pytest.mark.parametrize(
    "options", [{"noise": 0}, {"sigma": 1e-4}, {"loss": "huber"}, {"loss": "laplace"}], ids=str
)
def test_every_kind_of_cost_has_both_optima(options):
    slow, fast = by_absorption(fit_oral(**options))
    assert (slow[:2], fast[:2]) == (pytest.approx([0.3, 1.5], 0.1), pytest.approx([1.5, 0.3], 0.1))


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_the_seed_does_not_change_the_optima(seed):
    assert len(fit_oral(seed=seed).optima) == 2


def test_bounds_choose_an_optimum():
    found = fit_oral(bounds={"ka": (0.7, None)})
    assert found.optima == (found,) and found.message == "converged"


def test_float32_finds_both_optima():
    with jax.enable_x64(False):
        assert len(fit_oral().optima) == 2


def touching(x, p):
    """The rate passes through 0.7 at `k` = -1. At 1 it turns back there, and so has no slope."""
    return -(0.7 + (p["k"] - 1) ** 2 * (p["k"] + 1) / 4) * x


@pytest.mark.parametrize(("rate", "expected"), [(0.695, [-1, 1]), (0.67, [-1])])
def test_an_optimum_counts_unless_the_data_reject_it(rate, expected):
    options = {"bounds": {"k": (-1.3, 2)}, "sigma": 0.01, "starts": 6} | FROM_ONE
    found = kj.fit(touching, TS, np.exp(-rate * TS), {"k": 0.5}, **options)
    assert [round(float(each.params["k"])) for each in found.optima] == expected
    assert found.reached_best < 6


def test_wide_standard_errors_do_not_hide_a_ridge():
    options = {"bounds": (-2, 2), "sigma": 6, "starts": 5} | FROM_ONE
    found = kj.fit(lambda x, k: -(k**2) * x, TS, np.exp(-0.64 * TS), 1.0, **options)
    assert sorted(each.params for each in found.optima) == pytest.approx([-0.8, 0.8], rel=1e-3)
    assert found.stderr > 1.6


def product(x, p):
    return -p["a"] * p["b"] * x


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("options", [{"log": True}, {"bounds": (0.3, 1.5)}], ids=str)
def test_a_flat_valley_is_one_optimum(options, noise):
    """It is curved, and where it ends on a bound the other parameter seems to be determined."""
    ys = np.exp(-1.4 * TS) + noise * NOISE
    found = kj.fit(product, TS, ys, {"a": 1.5, "b": 0.3}, starts=10, **FROM_ONE, **options)
    assert found.reached_best == 10 and found.optima == (found,) and "optima" not in str(found)


def test_a_valley_that_flattens_out_is_one_optimum():
    """Beyond `k` = 1 the rate stays a little above the data's, and a search there stays too."""
    options = {"bounds": {"k": (0, 9)}, "sigma": 0.01, "starts": 6} | FROM_ONE
    ys = np.exp(-0.99 * TS)
    found = kj.fit(lambda x, p: -jnp.minimum(p["k"], 1) * x, TS, ys, {"k": 0.5}, **options)
    assert found.reached_best < 6 and found.starts[-1] < 1 and len(found.optima) == 1


def inflow(x, p):
    return p["b"] - p["k"] * x


def with_downstream(x, p):
    return jnp.concatenate([inflow(x[:1], p), p["k"] * x[:-1] - x[1:]])


@pytest.mark.parametrize("loss", [None, "huber"])
def test_unknowns_that_the_data_cannot_see_cost_no_degrees_of_freedom(loss):
    ys, guess = 2 - 1.5 * np.exp(-0.8 * TS) + 0.02 * NOISE, {"b": 1.0, "k": 1.0}
    alone = kj.fit(inflow, TS, ys, guess, loss=loss)
    more = kj.fit(with_downstream, TS, ys, guess, x0=np.ones(4), observe=lambda x: x[0], loss=loss)
    assert more.stderr == pytest.approx(alone.stderr, rel=1e-3 if loss is None else 0.02)
    assert np.isinf(more.x0_stderr[1:]).all()
    a, b = alone.profile("k"), more.profile("k")
    assert b.upper - b.lower == pytest.approx(a.upper - a.lower, rel=1e-3 if loss is None else 0.02)


def test_a_product_costs_one_degree_of_freedom():
    ys = np.exp(-0.7 * TS) + 0.01 * NOISE
    found = kj.fit(product, TS, ys, {"a": 1.0, "b": 1.0})
    exact = least_squares(lambda p: p[0] * np.exp(-p[1] * TS) - ys, [1, 1])
    variance = 2 * exact.cost / 10 * np.linalg.inv(exact.jac.T @ exact.jac)[0, 0]
    assert found.x0_stderr[0] == pytest.approx(np.sqrt(variance), rel=1e-4)


RUNNING_OUT = np.maximum(1 - TS / 2, 0) ** 2 + 0.005 * NOISE


@pytest.mark.parametrize("guess", [{"k": 0.5, "n": 1.0}, {"k": 1.0, "n": 0.5}], ids=str)
def test_a_state_that_runs_out_under_a_power_is_named(guess):
    found = kj.fit(lambda x, p: -p["k"] * x ** p["n"], TS, RUNNING_OUT, guess, **FROM_ONE)
    assert not found.converged and "chao" not in found.message
    assert "component 0 of the state has fallen to zero" in found.message
    assert "maximum(x, 0)" in found.message


def test_the_remedy_for_a_state_that_runs_out_works():
    def field(x, p):
        return -p["k"] * jnp.maximum(x, 0) ** p["n"]

    found = kj.fit(field, TS, RUNNING_OUT, {"k": 0.5, "n": 1.0}, **FROM_ONE)
    assert found.converged and found.params == pytest.approx({"k": 1, "n": 0.5}, abs=0.03)
