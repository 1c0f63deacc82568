import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from koopjax._solving.integrating import sharing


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
    assert (
        sol.ok.all()
        and np.isnan(sol.event_time[2:4]).all()
        and np.isnan(sol.event_state[2:4]).all()
    )
    np.testing.assert_allclose(
        np.array(sol.event_time)[lands], 5 + landing(x0[lands]), rtol=0, atol=1e-10
    )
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
        np.testing.assert_allclose(
            sol.event_time, 371.3 - np.sqrt(1e-8 - miss**2), rtol=0, atol=1e-8
        )


def test_the_first_of_many_crossings_of_a_function_faster_than_the_motion():
    x0 = np.c_[np.linspace(0, 0.05, 30), np.zeros(30)]
    sol = kj.solve(drifting, x0, [100.0], event=lambda x: jnp.cos(50 * x[0]) + 0.999, tol=1e-9)
    np.testing.assert_allclose(sol.event_time, np.arccos(-0.999) / 50 - x0[:, 0], rtol=0, atol=1e-9)


def test_a_stiff_state_and_a_threshold_that_varies():
    def field(x, p):
        return jnp.array([-x[0], 1e7 * (x[0] - x[1])])

    levels = np.array([0.5, 0.1])
    sol = kj.solve(
        field, [1, 1], [9.0], {"c": 0.0}, varying={"c": levels}, event=lambda x, p: x[1] - p["c"]
    )
    np.testing.assert_allclose(sol.event_time, -np.log(levels * (1 - 1e-7)), atol=1e-7)


def test_a_jump_can_cause_the_event():
    sol = kj.solve(
        drifting, [1.0, 0.0], [1.0, 3.0], jumps=kj.Jumps([2.0], [[-5.0, 1.0]]), event=height
    )
    assert sol.event_time == 2 and np.isnan(sol.ys[1]).all()
    np.testing.assert_allclose(sol.event_state, [-2, 1], atol=1e-12)


@pytest.mark.parametrize(
    "ts", [[9.0], np.linspace(0, 9, 50), [1.0, 2.6]], ids=["late", "many", "early"]
)
def test_landing_points_come_from_one_polynomial(ts):
    x0 = np.random.default_rng(0).uniform([1, 9], [2, 12], (50_000, 2))
    sol, when = kj.solve(falling, x0, ts, 9.81, event=height, tol=1e-8), landing(x0)
    assert sol.method == "map"
    np.testing.assert_allclose(
        sol.event_time, np.where(when <= ts[-1], when, np.nan), rtol=0, atol=1e-8
    )
    heights = x0[:, :1] + x0[:, 1:] * ts - 9.81 / 2 * np.square(ts)
    np.testing.assert_allclose(
        sol.ys[..., 0], np.where(heights > 0, heights, np.nan), rtol=0, atol=1e-8
    )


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
        sol = kj.solve(falling, x0, [1.0, 9.0], g, event=height, tol=1e-10, stiff=False)
        return jnp.r_[sol.event_time, sol.event_state[1]]

    def exact(x0, g):
        speed = jnp.sqrt(x0[1] ** 2 + 2 * g * x0[0])
        return jnp.r_[(x0[1] + speed) / g, -speed]

    arguments = jnp.array([2.0, 7.0]), 9.81
    for ours, theirs in zip(
        *(jax.jacrev(f, (0, 1))(*arguments) for f in (found, exact)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_each_event_of_a_list_is_watched_on_its_own():
    x0 = [[20.0, -10.0], [20.0, 10.0], [2000.0, -1.0]]
    sol = kj.solve(falling, x0, [5.0], 10.0, event=[lambda x: x[0], lambda x: x[1]])
    np.testing.assert_allclose(sol.event_time, [5**0.5 - 1, 1, np.nan], atol=1e-9)
    assert sol.event_index.tolist() == [0, 1, -1]
    assert sol.event_count.tolist() == [[1, 0], [0, 1], [0, 0]]


def test_a_throw_far_shorter_than_the_first_step_lands():
    sol = kj.solve(falling, [0.0, 0.05], [1000.0], 10.0, event=height, tol=1e-3)
    assert sol.event_time == pytest.approx(0.01, abs=1e-5)


def test_no_state_skips_the_first_crest_that_reaches_it():
    def field(x, params):
        return jnp.array([1.0, -0.01])

    x0 = np.random.default_rng(0).uniform([0, 1.1], [6, 1.5], (2000, 2))
    sol = kj.solve(field, x0, [100.0], event=lambda x: x[1] - jnp.sin(10 * x[0]))

    def gap(t):
        return x0[:, 1:] - 0.01 * t - np.sin(10 * (x0[:, :1] + t))

    troughs = (np.arccos(-0.001) + 2 * np.pi * np.arange(200)) / 10 - x0[:, :1]
    high = np.where(gap(troughs) < 0, troughs, np.inf).min(1, keepdims=True)
    low = high - 0.3
    for _ in range(50):
        middle = (low + high) / 2
        low, high = np.where(gap(middle) > 0, [middle, high], [low, middle])
    np.testing.assert_allclose(sol.event_time, low[:, 0], rtol=0, atol=1e-6)


def test_a_small_sphere_is_hit_though_its_function_is_flat_far_away():
    miss = 1e-3 * np.linspace(0, 2, 40)
    x0 = np.c_[np.full(40, -37.13), miss]
    sol = kj.solve(drifting, x0, [100.0], event=lambda x: 1 - 1e-6 / (x @ x), tol=1e-8)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(sol.event_time, 37.13 - np.sqrt(1e-6 - miss**2), atol=1e-8)


def test_a_kink_inside_an_event_and_a_function_that_only_decays():
    events = [lambda x: abs(1 - x[0]) - 1e-4, lambda x: x[1]]
    rates = {"params": np.geomspace(1e2, 1e7, 32)}
    sol = kj.solve(
        lambda x, k: jnp.array([1 - x[0], -k * x[1]]),
        [0.5, 1],
        [20.0],
        1.0,
        varying=rates,
        event=events,
    )
    assert not sol.event_index.any()
    np.testing.assert_allclose(sol.event_time, np.log(5000), rtol=0, atol=2e-7)


def test_a_late_event_in_float32_is_refused_and_in_float64_is_placed():
    def decayed(x0):
        return kj.solve(
            lambda x, _: -0.01 * x, x0, [1.7e9 + 200], t0=1.7e9, event=lambda x: x[0] - 0.5
        )

    assert decayed([1.0]).event_time - 1.7e9 == pytest.approx(100 * np.log(2), abs=2e-6)
    with pytest.raises(kj.AccuracyError, match="Count the time from t0"):
        decayed(np.float32([1]))


BOUNCE = kj.Event(height, reset=lambda x, p: jnp.array([0, -p["e"] * x[1]]))


def ball(x, p):
    return falling(x, p["g"])


def bounced(p, h, t, bounces):
    first, speed = jnp.sqrt(2 * h / p["g"]), jnp.sqrt(2 * h * p["g"])
    since = t - first * (1 + 2 * sum(p["e"] ** n for n in range(1, bounces)))
    speed *= p["e"] ** bounces
    return jnp.array([speed * since - p["g"] * since**2 / 2, speed - p["g"] * since])


@pytest.mark.parametrize("direction", [-1, 0])
def test_an_output_at_a_bounce_is_the_state_after_it(direction):
    p, event = {"g": 10.0, "e": 0.5}, dataclasses.replace(BOUNCE, direction=direction)
    sol = kj.solve(ball, [5.0, 0.0], [1.0, 2.0, 2.6], p, event=event)
    np.testing.assert_allclose(sol.ys, [[0, 5], [0, 2.5], bounced(p, 5, 2.6, 3)], atol=1e-9)
    assert sol.event_count.tolist() == [3] and sol.event_index == -1 and np.isnan(sol.event_time)


def test_two_derivatives_through_bounces_and_in_the_time():
    def ours(a):
        return kj.solve(
            ball, jnp.array([a[2], 0]), a[3:], {"g": a[0], "e": a[1]}, event=BOUNCE, stiff=False
        ).ys[0]

    def exact(a):
        return bounced({"g": a[0], "e": a[1]}, a[2], a[3], 3)

    found, expected = (jax.jit(jax.hessian(f))(jnp.array([10, 0.5, 5, 2.6])) for f in (ours, exact))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_endless_bouncing_is_refused_where_it_ends():
    with pytest.raises(kj.AccuracyError, match="endless bouncing") as caught:
        kj.solve(ball, [5.0, 0.0], [1.0, 2.0, 9.0], {"g": 10.0, "e": 0.5}, event=BOUNCE)
    assert caught.value.time == pytest.approx(3, abs=1e-3)


def test_a_cloud_that_bounces_alike_gets_a_polynomial_and_its_counts():
    h, p = np.random.default_rng(0).uniform(5, 6.8, 50_000), {"g": 10.0, "e": 0.5}
    sol = kj.solve(ball, np.c_[h, 0 * h], [2.33], p, event=BOUNCE, tol=1e-8, method="map")
    bounces = np.where(2 * np.sqrt(h / 5) < 2.33, 2, 1)
    expected = np.where(bounces == 2, bounced(p, h, 2.33, 2), bounced(p, h, 2.33, 1))
    assert sol.method == "map" and (sol.event_count[:, 0] == bounces).all()
    np.testing.assert_allclose(sol.ys[:, 0], expected.T, rtol=0, atol=1e-8)


def test_directions_and_the_time_as_an_argument():
    def counted(direction):
        return kj.Event(height, reset=lambda x: x, direction=direction)

    events = [counted(-1), counted(1), counted(0), kj.Event(lambda x, p, t: t - 11, direction=1)]
    sol = kj.solve(
        oscillating, [0, 1], [3.0, 20.0], t0=1.0, event=events, observables=lambda x, p, t: t * x[0]
    )
    assert sol.event_count.tolist() == [2, 1, 3, 1] and sol.event_index == 3
    np.testing.assert_allclose(sol.ys[:, 0], [3 * np.sin(2), np.nan], atol=1e-7)
    assert sol.event_time == pytest.approx(11)


def test_a_dose_causes_a_reset_before_the_output_at_its_time():
    spill = kj.Event(lambda x: 3 - x[0], reset=lambda x: x.at[0].set(0))
    sol = kj.solve(drifting, [0, 0], [1.0, 2.0], jumps=kj.Jumps([1.0], [[5, 1]]), event=spill)
    np.testing.assert_allclose(sol.ys, [[0, 1], [1, 1]], atol=1e-12)


def test_doses_that_depend_on_parameters_on_both_sides_of_t0():
    def doses(p):
        return kj.Jumps(jnp.array([-1.0, 1.0]) + p["lag"], p["size"] * jnp.ones((2, 1)))

    lag, ts = np.array([-1, 0, 0.3, 1, 2]), np.array([-2.0, -1, 0, 1, 2])
    given, varying = {"lag": 0.0, "size": 1.0}, {"lag": lag, "size": 3 + lag}
    sol = kj.solve(lambda x, p: -x, [1.0], ts, given, jumps=doses, varying=varying, tol=1e-9)
    times = lag[:, None, None] + [-1, 1]
    passed = 1.0 * (times <= ts[:, None]) - (times < 0)
    expected = np.exp(-ts) * (1 + (3 + lag[:, None]) * (passed * np.exp(times)).sum(2))
    np.testing.assert_allclose(sol.ys[..., 0], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("through_params", [False, True])
def test_two_doses_at_one_time_each_have_their_own_derivative(through_params):
    def left(times):
        def doses(times):
            return kj.Jumps(times, [[1.0], [5.0]])

        jumps = doses if through_params else doses(times)
        return kj.solve(lambda x, _: -x, [0.0], [2.0], times, jumps=jumps, stiff=False).ys[0, 0]

    np.testing.assert_allclose(jax.grad(left)(jnp.ones(2)), np.array([1, 5]) / np.e, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda: {"event": kj.Event(height, direction=2)}, "-1 .falls"),
        (lambda: {"event": kj.Event(height, reset=0.5)}, "reset must be a function"),
        (lambda: {"event": kj.Event(height, reset=lambda x: x[0])}, "whole new state"),
        (lambda: {"event": [height, 3.0]}, "must be a function"),
        (lambda: {"event": lambda x: x}, "as a list"),
        (lambda: {"event": lambda a, b, c, d: a}, r"\(x, params, t\)"),
        (lambda: {"jumps": lambda p: ([1.0], [[1.0, 0.0]])}, "must return a koopjax.Jumps"),
    ],
)
def test_a_bad_event_names_the_cause(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        kj.solve(falling, [1.0, 0.0], [1.0], 10.0, **options())


@pytest.mark.parametrize("power", [1, 8])
def test_a_function_that_underflows_causes_no_event(power, monkeypatch):
    monkeypatch.setattr(sharing, "on_host", contextlib.nullcontext)  # A GPU has subnormal numbers.
    options = {
        "varying": {"params": np.geomspace(1e2, 1e8, 32)},
        "event": lambda x, _: x[0] ** power,
    }
    sol = kj.solve(lambda x, k: -k * x, [1.0], [20.0], 1.0, **options)
    assert not sol.event_count.any() and abs(sol.ys).max() < 1e-8


def test_steps_that_an_event_cuts_short_do_not_hide_stiffness(methods_run):
    sol = kj.solve(lambda x, k: -k * x, [1.0], [20.0], 1e4, event=lambda x, _: x[0] ** 8)
    assert any(methods_run) and not sol.event_count and abs(sol.ys).max() < 1e-8
