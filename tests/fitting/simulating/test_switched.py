"""Lags, doses and resets as unknowns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj

TS = np.linspace(0.25, 6, 24)


def absorbed(p, ts):
    """The second of two compartments, after a dose at `lag` and an infusion from `start` on."""
    dosed, infused = (jnp.maximum(ts - p[name], 0) for name in ("lag", "start"))
    return p["dose"] * dosed * jnp.exp(-dosed) - jnp.expm1(-infused)


def test_a_lag_an_amount_and_the_time_of_a_switch_with_their_standard_errors():
    def field(x, p, t):
        return jnp.array([-x[0], x[0] - x[1] + jnp.where(t < p["start"], 0, 1)])

    def doses(p):
        return kj.Jumps(jnp.array([p["lag"]]), jnp.array([[p["dose"], 0]]))

    truth, guess = {"dose": 3.0, "lag": 0.6, "start": 3.1}, {"dose": 2.0, "lag": 0.3, "start": 2.4}
    ys = np.asarray(absorbed(truth, TS))[:, None]
    options = {"x0": lambda p: jnp.zeros(2), "t0": 0, "observe": lambda x: x[1:], "sigma": 0.01}
    found = kj.fit(field, TS, ys, guess, inputs=lambda t: t, jumps=doses, **options)
    assert found.converged and found.params == pytest.approx(truth, abs=1e-7)
    slopes = np.array(list(jax.jacfwd(absorbed)(truth, TS).values())) / 0.01
    np.testing.assert_allclose(found.covariance, np.linalg.inv(slopes @ slopes.T), rtol=1e-5)
    expected = jax.grad(lambda p: (((absorbed(p, TS) - ys[:, 0]) / 0.01) ** 2).sum())(guess)
    np.testing.assert_allclose(
        *map(jax.tree.leaves, (jax.grad(found.objective)(guess), expected)), rtol=1e-6
    )


def test_a_bounce_from_two_runs_with_their_own_doses_and_an_observer_of_the_time():
    def heights(p, h):
        first = np.sqrt(2 * h / p["g"])
        since = np.maximum(ts - first, 0)
        return np.where(
            since, p["g"] * since * (p["e"] * first - since / 2), h - p["g"] * ts**2 / 2
        )

    ts, truth = np.linspace(0, 2, 21), {"e": 0.8, "g": 9.81}
    ys = np.array([heights(truth, h) + ts for h in (4, 9.81)])[..., None]
    found = kj.fit(
        lambda x, p: jnp.array([x[1], -p["g"]]),
        ts,
        ys,
        {"e": 0.7, "g": 9.0},
        x0=[[3.0, 0], [0, 0]],
        fit_x0=False,
        observe=lambda x, p, t: x[:1] + t,
        jumps=[kj.Jumps([0], [[1, 0]]), lambda p: kj.Jumps([0], jnp.array([[p["g"], 0]]))],
        event=[kj.Event(lambda x: x[0], reset=lambda x, p: x * jnp.array([1, -p["e"]]))],
    )
    assert found.converged and found.params == pytest.approx(truth, abs=1e-7)
    np.testing.assert_allclose(found.predict(ts, 1), ys[1], atol=1e-6)


def test_an_event_that_stops_a_run_is_refused():
    with pytest.raises(ValueError, match="needs a reset"):
        kj.fit(lambda x, k: -k * x, TS, np.exp(-TS)[:, None], 0.5, event=lambda x: x[0])
