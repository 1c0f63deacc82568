"""Every figure of a result belongs to the returned parameters, converged or not."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import koopjax as kj

TS = np.array([0, 0.2, 0.5, 0.9, 1.4, 2, 2.7, 3.5])


def network(rng, xp):
    """Three species that interact at random. The last two parameters are powers of ten."""
    weights, sinks = rng.uniform(-1, 1, (3, 3)), rng.uniform(0.1, 1, 3)

    def field(x, p):
        rates = xp.concatenate([p[:3], 10 ** p[3:]])
        gain = rates[:3] + rates[3] * xp.tanh((weights * x).sum(1)) - sinks * x
        return gain * x + rates[4] / (1 + x[::-1] ** 2)

    return field


def by_scipy(field, x0, params):
    def run(x):
        options = {"method": "DOP853", "t_eval": TS, "rtol": 1e-12, "atol": 1e-14}
        return solve_ivp(lambda _, x: field(x, params), TS[[0, -1]], x, **options).y.T

    return np.array([run(x) for x in x0])


REACH = st.sampled_from([1e-3, 0.2, 1.0, 8.0, 1e6, np.inf])


@settings(max_examples=30)
@given(
    seed=st.integers(0, 2**16),
    reach=st.lists(st.tuples(REACH, REACH), min_size=5, max_size=5),
    logs=st.lists(st.booleans(), min_size=3, max_size=3),
    noise=st.sampled_from([1e-5, 0.02, 0.3]),
    max_steps=st.sampled_from([1, 4, 300]),
    starts=st.sampled_from([1, 1, 2]),
)
def test_all_the_figures_agree_with_scipy_there(seed, reach, logs, noise, max_steps, starts):
    field, plain = (network(np.random.default_rng(seed), xp) for xp in (jnp, np))
    rng = np.random.default_rng(seed + 1)
    # The last parameter may have next to no effect, and is then free to drift towards a bound.
    true = np.r_[rng.uniform(0.3, 1.5, 3), rng.uniform(-1, 0), rng.uniform(-9, 0)]
    guess, x0 = true * rng.uniform(0.6, 1.5, 5), rng.uniform(0.3, 2, (2, 3))
    ys, sigma = by_scipy(plain, x0, true), noise * rng.uniform(0.5, 2, 3)
    ys += sigma * rng.normal(size=ys.shape)
    ys[:, 1:][rng.random(ys[:, 1:].shape) < 0.15] = np.nan
    lower, upper = guess + np.transpose(reach) * [[-1], [1]]
    if starts > 1:  # Keep the guesses to rates that SciPy's explicit method can follow.
        lower, upper = np.maximum(lower, guess - 2), np.minimum(upper, guess + 2)
    log = [f"params[{i}]" for i in np.flatnonzero(logs)]
    search = {"bounds": (lower, upper), "log": log, "max_steps": max_steps, "starts": starts}

    found = kj.fit(field, TS, ys, guess, x0=x0, sigma=sigma, **search)

    assert ((lower <= found.params) & (found.params <= upper)).all()
    assert found.converged or max_steps < 300
    model = by_scipy(plain, found.x0, found.params)
    sse = pytest.approx(np.nansum(((ys - model) / sigma) ** 2), rel=1e-4)
    assert found.sse == sse and found.starts[0] == sse and found.objective(found.params) == sse
    np.testing.assert_allclose(found.ys, model, rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(found.residuals, ys - model, atol=1e-7 * abs(model).max())
    np.testing.assert_allclose(found.predict(TS, run=1), model[1], rtol=1e-7, atol=1e-8)
    at_bound = (found.params == lower) | (found.params == upper)
    assert found.on_bound == tuple(np.array(found.names)[at_bound])
