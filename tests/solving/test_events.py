import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj


def falling(x, g):
    return jnp.array([x[1], -g])


def height(x, params):
    return x[0]


def drifting(x, params):
    return jnp.array([1.0, 0.0])


def oscillating(x, params):
    return jnp.array([x[1], -x[0]])


def landing(x0, g=9.81):
    return (x0[..., 1] + np.sqrt(x0[..., 1] ** 2 + 2 * g * x0[..., 0])) / g


@pytest.mark.quick
def test_a_throw_from_the_ground_must_rise_first_and_has_no_outputs_after_it_lands():
    x0 = np.array([[0.0, 10.0], [5.0, 0.0], [0.0, 99.0], [-1.0, 1.0], [-1.0, 10.0]])
    sol = kj.solve(falling, x0, [6.5, 15.0], 9.81, t0=5.0, event=height, tol=1e-10)
    lands = [0, 1, 4]
    assert sol.ok.all() and np.isnan(sol.event_time[2:4]).all() and np.isnan(sol.event_state[2:4]).all()
    np.testing.assert_allclose(np.array(sol.event_time)[lands], 5 + landing(x0[lands]), rtol=0, atol=1e-10)
    np.testing.assert_allclose(sol.event_state[0], [0, -10], atol=1e-10)
    assert np.isnan(sol.ys[..., 0]).tolist() == [[0, 1], [1, 1], [0, 0], [0, 0], [0, 1]]


def test_backward_in_time():
    sol = kj.solve(falling, [5.0, 0.0], [-9.0], 9.81, event=height, tol=1e-10)
    assert sol.event_time == pytest.approx(-np.sqrt(10 / 9.81), abs=1e-10)


@pytest.mark.parametrize("power", [1, 0.5], ids=["squared distance", "distance"])
def test_a_brief_crossing_is_not_stepped_over(power):
    miss = 1e-4 * np.linspace(0, 2, 40)
    x0 = np.c_[np.full(40, -371.3), miss]
    sol = kj.solve(drifting, x0, [1000.0], event=lambda x: (x @ x) ** power - 1e-8**power, tol=1e-8)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(sol.event_time, 371.3 - np.sqrt(1e-8 - miss**2), rtol=0, atol=1e-8)


def test_the_first_of_many_crossings_of_a_function_faster_than_the_motion():
    x0 = np.c_[np.linspace(0, 0.05, 30), np.zeros(30)]
    sol = kj.solve(drifting, x0, [100.0], event=lambda x: jnp.cos(50 * x[0]) + 0.999, tol=1e-9)
    np.testing.assert_allclose(sol.event_time, np.arccos(-0.999) / 50 - x0[:, 0], rtol=0, atol=1e-9)


def test_a_stiff_state_and_a_threshold_that_varies():
    def field(x, p):
        return jnp.array([-x[0], 1e7 * (x[0] - x[1])])

    levels = np.array([0.5, 0.1])
    sol = kj.solve(field, [1, 1], [9.0], {"c": 0.0}, varying={"c": levels}, event=lambda x, p: x[1] - p["c"])
    np.testing.assert_allclose(sol.event_time, -np.log(levels * (1 - 1e-7)), atol=1e-7)


def test_a_jump_can_cause_the_event():
    sol = kj.solve(drifting, [1.0, 0.0], [1.0, 3.0], jumps=kj.Jumps([2.0], [[-5.0, 1.0]]), event=height)
    assert sol.event_time == 2 and np.isnan(sol.ys[1]).all()
    np.testing.assert_allclose(sol.event_state, [-2, 1], atol=1e-12)


@pytest.mark.parametrize("ts", [[9.0], np.linspace(0, 9, 50), [1.0, 2.6]], ids=["late", "many", "early"])
def test_landing_points_come_from_one_polynomial(ts):
    x0 = np.random.default_rng(0).uniform([1, 9], [2, 12], (50_000, 2))
    sol, when = kj.solve(falling, x0, ts, 9.81, event=height, tol=1e-8), landing(x0)
    assert sol.method == "map"
    np.testing.assert_allclose(sol.event_time, np.where(when <= ts[-1], when, np.nan), rtol=0, atol=1e-8)
    heights = x0[:, :1] + x0[:, 1:] * ts - 9.81 / 2 * np.square(ts)
    np.testing.assert_allclose(sol.ys[..., 0], np.where(heights > 0, heights, np.nan), rtol=0, atol=1e-8)


@pytest.mark.parametrize("wall", [1.0, 1.19, 0.81], ids=["half", "few arrive", "few do not"])
def test_states_near_a_graze_go_direct(wall):
    x0 = 0.05 * np.random.default_rng(0).normal(size=(50_000, 2)) + [0, 1]
    sol = kj.solve(oscillating, x0, [4.0], event=lambda x: wall - x[0], tol=1e-7)
    with np.errstate(invalid="ignore"):
        expected = np.arcsin(wall / np.hypot(*x0.T)) - np.arctan2(*x0.T)
    assert 0 < np.isnan(expected).sum() < len(x0)
    np.testing.assert_allclose(sol.event_time, expected, rtol=0, atol=1e-7)


def test_derivatives_of_the_time_and_the_state_of_the_event():
    def found(x0, g):
        sol = kj.solve(falling, x0, [1.0, 9.0], g, event=height, tol=1e-10)
        return jnp.r_[sol.event_time, sol.event_state[1]]

    def exact(x0, g):
        speed = jnp.sqrt(x0[1] ** 2 + 2 * g * x0[0])
        return jnp.r_[(x0[1] + speed) / g, -speed]

    arguments = jnp.array([2.0, 7.0]), 9.81
    for ours, theirs in zip(*(jax.jacrev(f, (0, 1))(*arguments) for f in (found, exact)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
