"""A polynomial respects the switches on everything that differs between its states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj

COUNT = 50_000
RNG = np.random.default_rng(0)
X0, W = RNG.uniform(0.5, 1, (COUNT, 1)), RNG.uniform(0, 1, COUNT)


def rate(w):
    """It is 5 in a band that holds about ten of the states."""
    return jnp.where((w > 0.3) & (w < 0.3002), 5.0, 1.0)


def assert_decayed(ys, rates):
    assert 0 < np.count_nonzero(rates != 1) < 30
    np.testing.assert_allclose(ys[:, 0, 0], X0[:, 0] * np.exp(-rates), rtol=0, atol=1e-7)


@pytest.mark.quick
def test_a_band_in_a_varying_value():
    sol = kj.solve(lambda x, p: -rate(p["w"]) * x, X0, [1.0], {"w": 0.0}, varying={"w": W})
    assert_decayed(sol.ys, rate(W))
    assert sol.method != "direct"


def test_a_look_up_by_a_rare_group():
    table, group = jnp.array([1.0, 5.0, 1.0]), np.where(rate(W) > 1, 1, 2 * (W > 0.7))
    sol = kj.solve(lambda x, p: -table[p["g"]] * x, X0, [1.0], {"g": 0}, varying={"g": group})
    assert_decayed(sol.ys, table[group])


def test_a_code_that_only_a_later_cloud_has():
    def field(x, p):
        return -jnp.where(p["code"] == 2, 5.0, 1.0) * x

    code = np.array([0, 1, 3, 4])[(4 * W).astype(int)]
    assert kj.solve(field, X0, [1.0], {"code": 0}, varying={"code": code}).method != "direct"
    code = np.where(rate(W) > 1, 2, code)
    assert_decayed(kj.solve(field, X0, [1.0], {"code": 0}, varying={"code": code}).ys, rate(W))


@pytest.mark.parametrize("reads", [lambda x, p: p["w"], lambda x, p: x[1]], ids=["own", "state"])
def test_a_band_inside_a_reset(reads):
    def reset(x, p):
        return x.at[0].multiply(jnp.exp(1 - rate(reads(x, p))))

    def field(x, p):
        return jnp.array([-x[0], 0])

    event = kj.Event(lambda x, p, t: 0.5 - t, reset=reset)
    sol = kj.solve(field, np.c_[X0, W], [1.0], {"w": 0.0}, varying={"w": W}, event=event)
    assert_decayed(sol.ys, rate(W))


def test_a_band_that_a_held_signal_moves():
    def field(x, p, u):
        return -rate(p["w"] + u) * x

    drive = kj.Signal([0.0, 0.5, 1.0], [0.1, 5.0, 5.0], "hold")
    sol = kj.solve(field, X0, [1.0], {"w": 0.0}, varying={"w": W}, inputs=drive)
    assert_decayed(sol.ys, (rate(W + 0.1) + 1) / 2)


def test_a_hidden_switch_gets_no_polynomial_unless_every_state_is_checked():
    def field(x, p):
        return jnp.array([-jnp.where(x[1] == 0, 5.0, 1.0) * x[0], 0])

    points, rates = np.c_[X0, W - W[7]], np.where(np.arange(COUNT) == 7, 5.0, 1.0)
    sol = kj.solve(field, points, [1.0])
    assert sol.method == "direct"
    assert_decayed(sol.ys, rates)
    assert_decayed(kj.solve(field, points, [1.0], method="map", throw=False).ys, rates)


BANDS = {
    "band": rate,
    "well": lambda w: jnp.where((w - 0.3) ** 2 < 1e-10, 5.0, 1.0),
    "code": lambda w: jnp.where(w == 1 / 3, 5.0, 1.0),
    "table": lambda w: jnp.ones(3000).at[1234].set(5)[(2999 * w).astype(int)],
}


@pytest.mark.parametrize("band", BANDS.values(), ids=BANDS)
def test_a_flow_map_refuses_a_band_in_an_uncertain_value(band):
    with pytest.raises(kj.AccuracyError, match="Use solve") as caught:
        kj.flow_map(
            lambda x, p: -band(p["w"]) * x, [0.5], [1], [1.0], {"w": 0.0}, uncertain={"w": (0, 1)}
        )
    assert caught.value.cause == "kink"


def test_a_gaussian_map_refuses_a_small_disc_of_states():
    def field(x, params):
        return jnp.array([jnp.where((x[1] - 0.3) ** 2 + (x[2] - 0.1) ** 2 < 1e-8, 1.0, 0), 0, 0])

    with pytest.raises(kj.AccuracyError, match="not smooth"):
        kj.gaussian_map(field, np.zeros(3), 0.04 * np.eye(3), [1.0], tol=1e-6)


def test_a_map_stands_where_its_switches_do_no_harm_and_respects_them_at_other_parameters():
    def field(x, p):
        return -abs(p["w"]) * rate(p["w"] - p["shift"]) * x

    given = {"w": 1.0, "shift": 5.0}
    flow = kj.flow_map(field, [0.5], [1], [1.0], given, uncertain={"w": (0.01, 1)}, tol=1e-7)
    w = np.maximum(W, 0.01)
    for shift, ys in [(5, flow(np.c_[X0, w])), (0, flow(np.c_[X0, w], given | {"shift": 0.0}))]:
        exact = X0[:, 0] * np.exp(-w * rate(w - shift))
        np.testing.assert_allclose(ys[:, 0, 0], exact, rtol=0, atol=1e-7)


def test_a_fit_of_many_runs_uses_no_polynomial_across_a_switch_in_its_observable():
    def observe(x):
        return x[:1] * rate(x[1])

    x0, ts = np.c_[X0, W][:400], np.array([0.5, 1.0])
    x0[7, 1] = 0.3001
    ys = jax.vmap(jax.vmap(observe))(x0[:, None] * np.exp(-np.outer(ts, [0.7, 0])))
    found = kj.fit(
        lambda x, k: jnp.array([-k * x[0], 0]),
        ts,
        ys,
        0.5,
        x0=x0,
        fit_x0=False,
        t0=0,
        observe=observe,
    )
    assert found.method == "direct" and found.params == pytest.approx(0.7, rel=1e-6)


def test_a_fit_that_insists_on_a_polynomial_checks_every_run_where_there_is_a_switch():
    def field(x, k):
        return jnp.array([-k * rate(x[1]) * x[0], 0])

    x0, ts = np.c_[X0, 0.4 + W][:400], np.array([0.5, 1.0])
    ys = x0[:, None] * np.exp(-np.outer(ts, [0.7, 0]))
    known = {"fit_x0": False, "t0": 0, "method": "map"}
    assert kj.fit(field, ts, ys, 0.5, x0=x0, **known).params == pytest.approx(0.7, rel=1e-6)
    # The data hide this run: they follow the others, and so the polynomial, and not the model.
    x0[:, 1] = ys[:, 0, 1] = ys[:, 1, 1] = np.where(np.arange(400) == 7, 0.3001, W[:400])
    with pytest.raises(kj.AccuracyError, match="does not match the integrator"):
        kj.fit(field, ts, ys, 0.5, x0=x0, **known)
