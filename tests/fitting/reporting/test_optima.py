"""Starts and profiles, against exact solutions."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from scipy.optimize import brentq

import koopjax as kj
from koopjax._fitting.posing.unknowns import Unknowns
from koopjax._fitting.searching.starts import spread

TS = np.linspace(0, 4, 9)
NOISE = 0.1 * np.random.default_rng(0).normal(size=len(TS))
YS = 2 * np.exp(-0.7 * TS) + NOISE


def decay(x, p):
    return -p["k"] * x


def least_sse(k, ys=YS):
    """With the best initial state, in which the model is linear."""
    curve = np.exp(-k * TS)
    return ys @ ys - (curve @ ys) ** 2 / (curve @ curve)


def exact_ends(found, threshold, ys=YS):
    k = float(found.params["k"])
    return [brentq(lambda k: least_sse(k, ys) - threshold, k, far) for far in (1e-3, 9)]


def two_valleys(x, p):
    """The rate reaches the data's near 4, and only comes close to it near -1."""
    return -(0.7 + 0.02 * (p["k"] + 1) ** 2 * (p["k"] - 4) ** 2 - 0.2 * jnp.tanh(p["k"] - 3)) * x


def test_starts_find_the_better_valley_with_one_program(compilations):
    ys, options = 2 * np.exp(-0.7 * TS), {"bounds": {"k": (-3, 6)}}
    alone = kj.fit(two_valleys, TS, ys, {"k": -1.5}, **options)
    compilations.clear()
    found, again, other = (
        kj.fit(two_valleys, TS, ys, {"k": -1.5}, **options, starts=9, seed=seed)
        for seed in (0, 0, 1)
    )
    assert not compilations
    assert found.converged and found.sse < 1e-12 and alone.sse > 0.1
    assert found.starts[0] == found.sse and (np.diff(found.starts) >= 0).all()
    assert found.starts[-1] == pytest.approx(alone.sse, rel=1e-6)
    assert 1 < found.reached_best == (found.starts < 1e-9).sum() < 9
    assert f"{found.reached_best} of 9 starts" in str(found)
    assert (again.starts == found.starts).all() and (other.starts != found.starts).any()


def test_guesses_fill_the_bounds_evenly_and_in_logarithms_where_asked():
    limits = np.array([[[1e-4, -1.0, -np.inf]], [[1e4, 7.0, np.inf]]])
    unknowns = Unknowns(3, 3, np.array([True, False, False]), limits, np.array([[1.0, 0, -2]]))
    first, *others = (unknowns.values(point)[0] for point in spread(unknowns, 9, 0))
    logs, plain, unbounded = np.transpose(others)
    assert first.tolist() == [1, 0, -2]
    assert sorted(np.floor(np.log10(logs))) == list(range(-4, 4))
    assert sorted(np.floor(plain)) == list(range(-1, 7))
    assert ((unbounded >= -20) & (unbounded <= -0.2)).all()


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(("sigma", "level"), [(0.1, 0.95), (None, 0.8)])
def test_a_profile_ends_where_the_exact_likelihood_does(sigma, level, log):
    found = kj.fit(decay, TS, YS, {"k": 1.0}, sigma=sigma, log=log or None)
    profile, unit = found.profile("k", level), (sigma or 1) ** 2
    if sigma:
        threshold = found.sse + scipy.stats.chi2.ppf(level, 1)
    else:
        threshold = found.sse * (1 + scipy.stats.f.ppf(level, 1, len(TS) - 2) / (len(TS) - 2))
    assert profile.threshold == pytest.approx(threshold, rel=1e-6)
    ends = exact_ends(found, threshold * unit)
    assert [profile.lower, profile.upper] == pytest.approx(ends, rel=1e-4)
    assert profile.sse * unit == pytest.approx(list(map(least_sse, profile.values)), rel=1e-4)
    assert (np.diff(profile.values) > 0).all() and f"{100 * level:g}%" in repr(profile)


@pytest.mark.parametrize("log", [None, True])
def test_a_profile_is_open_where_the_data_set_no_bound(log):
    ys = 2 * np.exp(-6 * TS) + np.r_[0, 0, NOISE[2:]]  # It has all but gone by the second sample.
    found = kj.fit(decay, TS, ys, {"k": 1.0}, sigma=0.1, log=log)
    profile = found.profile("k")
    assert np.isfinite(found.stderr["k"]) and profile.upper == np.inf
    lower = brentq(lambda k: least_sse(k, ys) / 0.01 - profile.threshold, 0.1, found.params["k"])
    assert profile.lower == pytest.approx(lower, rel=1e-4)


def test_a_profile_stays_within_the_bounds():
    found = kj.fit(decay, TS, YS, {"k": 0.3}, sigma=0.1, bounds={"k": (0, 0.6)})
    profile = found.profile("k")
    assert found.on_bound == ("k",) and profile.values.max() == 0.6 and profile.upper == np.inf
    assert least_sse(profile.lower) / 0.01 == pytest.approx(profile.threshold, rel=1e-4)


def test_a_product_is_open_on_both_sides():
    found = kj.fit(lambda x, p: -p["a"] * p["b"] * x, TS, YS, {"a": 1.0, "b": 1.0}, log=True)
    profile = found.profile("a")
    assert (profile.lower, profile.upper) == (-np.inf, np.inf)


def test_the_profile_of_one_run_s_own_parameter():
    ys = np.stack([np.exp(-0.3 * TS) - NOISE, YS])[..., None]
    found = kj.fit(decay, TS, ys, {"k": 1.0}, sigma=0.1, per_run=["k"])
    alone, own = kj.fit(decay, TS, YS, {"k": 1.0}, sigma=0.1).profile("k"), found.profile("k[1]")
    assert (own.lower, own.upper) == pytest.approx((alone.lower, alone.upper), rel=1e-4)
    with pytest.raises(ValueError, match=r"Name it, as in 'k\[0\]'"):
        found.profile("k")


def test_a_profile_says_why_there_is_none():
    with pytest.raises(ValueError, match="between 0 and 1"):
        kj.fit(decay, TS, YS, {"k": 1.0}).profile("k", 95)
    with pytest.raises(ValueError, match="did not converge"):
        kj.fit(decay, TS, YS, {"k": 9.0}, max_steps=1).profile("k")
    with pytest.raises(ValueError, match="was not fitted"):
        kj.fit(decay, TS, YS, {"k": 1.0}, fixed=["k"]).profile("k")
