"""Switches in the field, found with no word from the user."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import koopjax as kj
from koopjax._problem.branches import Holder
from koopjax._problem.capture import capture
from koopjax._problem.switches import held, switches_of

KNOTS = np.array([-1.0, -0.3, 0.2, 0.25, 1.1, 2.0])


def clock(t):
    return t


def infusion(x, p, t):
    return jnp.where((t >= p["a"]) & (t < p["a"] + p["d"]), 100 / p["d"], 0) - x / 4


def infused(a, d):
    return 400 / d * jnp.exp((a - 24) / 4) * jnp.expm1(d / 4)


@pytest.mark.quick
def test_an_infusion_is_never_skipped():
    a, d = np.r_[8.5, np.linspace(0, 22, 44)], np.r_[1.0, np.geomspace(2.4e-5, 2, 44)]
    given = {"a": 0.0, "d": 1.0}
    sol = kj.solve(infusion, [0.0], [24.0], given, inputs=clock, varying={"a": a, "d": d}, tol=1e-8)
    np.testing.assert_allclose(sol.ys.ravel(), infused(a, d), rtol=0, atol=1e-8)


@pytest.mark.parametrize("rate", [1e3, 1e-3], ids=["stiff", "slow"])
def test_a_step_in_time_is_no_singularity(rate):
    def field(x, k, t):
        return jnp.where(t >= 3600, 1, 0) - k * x

    sol = kj.solve(field, [0.0], [7200.0], rate, inputs=clock)
    assert sol.ys[0, 0] == pytest.approx(-np.expm1(-3600 * rate) / rate, rel=1e-8)


def test_two_derivatives_in_the_end_of_an_input():
    def ours(end):
        def drive(t):
            return jnp.where(t < end, 100 / end, 0)

        return kj.solve(lambda x, _, u: u - x / 4, [0.0], [6.0], inputs=drive, stiff=False).ys[0, 0]

    def exact(end):
        return 400 / end * jnp.exp(-1.5) * jnp.expm1(end / 4)

    found, expected = (jax.jit(jax.jacfwd(jax.value_and_grad(f)))(1.7) for f in (ours, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert found[0] == pytest.approx(3.721, abs=1e-3)


@jax.custom_jvp
def ruled(t):
    return jnp.where(t > 0.4, t * t, 0)


ruled.defjvps(lambda dt, _, t: jnp.where(t > 0.4, 2 * t * dt, 0))


def every_switch(t):
    pair = jnp.array([jnp.sin(3 * t), t / 2, 0.3])
    return jnp.array(
        [
            jnp.where(abs(t - 0.7) < 1e-5, 1e4, 0),
            jnp.where(t % 0.5 < 1e-4, 1e3, 0),
            jnp.fmod(t, 0.7),
            t // 0.3,
            jnp.floor(2 * t) + jnp.ceil(3 * t) * jnp.round(1.7 * t),
            jnp.asarray(KNOTS)[(2 * t).astype(int)],
            jnp.sign(jnp.sin(5 * t)) + jnp.heaviside(t - 0.1, 0.5),
            jnp.interp(t, KNOTS, KNOTS**3),
            jnp.asarray(KNOTS)[jnp.searchsorted(KNOTS, t)],
            jnp.clip(2 * t, 0.1, 1) + jax.nn.relu(t) + jax.lax.clamp(0.0, t, 0.5),
            pair.max() - pair.min() + pair.argmax() + 2 * pair.argmin(),
            jnp.arctan2(jnp.sin(4 * t), jnp.cos(4 * t)),
            jax.lax.cond(t > 0.3, lambda: jnp.where(t > 0.9, 3.0, t), lambda: abs(t)),
            jax.lax.scan(lambda total, at: (total + (t > at), None), 0.0, KNOTS)[0],
            ruled(t),
        ]
    )


@pytest.mark.quick
def test_every_kind_of_switch_is_held_and_keeps_its_value():
    function = capture(lambda x, own, t: every_switch(t), 0.0, 0.0, 0.0)
    switches = switches_of(function.program)
    assert not switches.is_loose and not any(switches.varies)

    def read(t):
        none = jnp.zeros(len(switches.varies))
        holder = Holder(none, none - 1, float)
        return (
            held(function, switches, (t, t, t), holder),
            holder.results()[0].min(),
            every_switch(t),
        )

    value, least, expected = jax.jit(jax.vmap(read))(np.random.default_rng(0).uniform(-2, 2, 999))
    np.testing.assert_allclose(value, expected, atol=1e-13)
    assert (least > 0).all()


def test_a_shift_in_time_moves_every_kind_of_switch():
    def area(shift):
        def field(x, shift, t):
            return every_switch(t + shift)

        return kj.solve(
            field, np.zeros(15), [-1.23, 1.91], shift, inputs=clock, tol=1e-9, stiff=False
        ).ys

    areas, slopes = jax.jit(lambda s: jax.jvp(area, (s,), (1.0,)))(0.013)
    read = jax.jit(jax.vmap(every_switch))
    ends = read(np.array([-1.23, 1.91, 0]) + 0.013)
    np.testing.assert_allclose(slopes, ends[:2] - ends[2], atol=1e-6)
    middles = 0.013 + 1.91 * (np.arange(400_000) + 0.5) / 400_000
    np.testing.assert_allclose(areas[1, 2:], 1.91 * read(middles).mean(0)[2:], atol=3e-4)
    np.testing.assert_allclose(areas[:, :2], [[0, -0.3], [0.2, 0.3]], rtol=0, atol=1e-9)


@pytest.mark.quick
@pytest.mark.parametrize(
    "smooth",
    [
        jax.nn.softplus,
        jax.nn.softmax,
        jax.nn.log_softmax,
        lambda x: jnp.hypot(x, 1.0),
        lambda x: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(2), x),
    ],
)
def test_a_guard_is_no_switch_and_nor_is_a_comparison_of_parameters(smooth):
    function = capture(lambda x, own, k, t: smooth(x) * (k > 0), np.ones(2), 0.0, 1.0, 0.0)
    assert switches_of(function.program)[:2] == ((), False)


def test_softplus_and_a_kink_that_no_state_meets_leave_six_axes_to_a_polynomial():
    def field(x, params):
        return -jax.nn.softplus(jnp.roll(x, 1)) * jnp.maximum(x, 0)

    x0 = np.random.default_rng(0).uniform(0.95, 1.05, (100_000, 6))
    sol = kj.solve(field, x0, [2.0], tol=1e-6)
    direct = kj.solve(field, x0, [2.0], tol=1e-6, method="direct")
    assert sol.method == "map" and abs(sol.ys - direct.ys).max() < 1e-6


def test_a_polynomial_leaves_out_the_few_states_that_meet_a_switch():
    def field(x, params):
        return jnp.array([1.0, 0.0, jnp.where(x[0] ** 2 + (x[1] - 0.3) ** 2 < 1e-8, 1e3, 0)])

    x0 = np.c_[
        np.random.default_rng(0).uniform([-2, -1], [-1, 0.30002], (100_000, 2)), np.zeros(100_000)
    ]
    sol = kj.solve(field, x0, [4.0], tol=1e-6, method="map")
    expected = 2e3 * np.sqrt(np.maximum(1e-8 - (x0[:, 1] - 0.3) ** 2, 0))
    assert 0 < np.count_nonzero(expected) < 20 and "map" in repr(sol)
    np.testing.assert_allclose(sol.ys[:, 0, 2], expected, rtol=0, atol=1e-6)


STEPS = [
    lambda z: jnp.where(z == jnp.clip(z, -10, 0), -1.0, 1.0),
    lambda z: jnp.copysign(1.0, z),
    lambda z: 1.0 - 2 * jnp.signbit(z),
    lambda z: jnp.where(abs(z) != z, -1.0, 1.0),
    lambda z: jnp.where(jax.nn.relu(z).astype(bool), 1.0, -1.0),
    lambda z: jnp.where(jnp.array([z, 0.0]).max() == z, 1.0, -1.0),
]


@pytest.mark.quick
def test_a_jump_has_its_derivative_however_it_is_written():
    def field(x, p):
        return jnp.array([p["speed"], *(step(x[0] - p["a"][i]) for i, step in enumerate(STEPS))])

    def ends(shift, speed):
        x0 = jnp.zeros(1 + len(STEPS)).at[0].set(-speed)
        return kj.solve(field, x0, [3.0], {"a": places + shift, "speed": speed}, stiff=False).ys[
            0, 1:
        ]

    places = np.linspace(0, 0.5, len(STEPS))
    both = jax.jit(lambda speed: jax.jvp(lambda shift: ends(shift, speed), (0.0,), (1.0,)))
    for speed in (1.0, -1.0):
        values, slopes = both(speed)
        np.testing.assert_allclose(values, speed - 2 * places, atol=1e-8)
        np.testing.assert_allclose(slopes, -2, atol=1e-7)


def test_a_pulse_that_is_written_with_copysign():
    def field(x, params, t):
        return 50 * (jnp.copysign(1, t - 8.5) - jnp.copysign(1, t - 9.5)) - x / 4

    assert kj.solve(field, [0.0], [24.0], inputs=clock).ys[0, 0] == pytest.approx(infused(8.5, 1))


def test_a_gap_that_comes_to_rest_on_its_zero():
    def field(x, params):
        flat = jnp.maximum(x[0], 0) ** 2
        return jnp.array([-1.0, flat == 0, flat > 0])

    starts = np.linspace(0.1, 2.9, 40)
    sol = kj.solve(field, np.outer(starts, [1, 0, 0]), [3.0], tol=1e-7)
    np.testing.assert_allclose(sol.ys[:, 0, 1:], np.c_[3 - starts, starts], rtol=0, atol=1e-7)


def test_a_gap_that_waves_faster_than_the_motion():
    def field(x, w, t):
        return jnp.where(jnp.sin(w * t) > 0.999, 1.0, 0) + 0 * x

    w = 2 * np.pi * np.arange(1.0, 33)
    sol = kj.solve(field, [0.0], [8.0], 1.0, inputs=clock, varying={"params": w}, tol=1e-9)
    np.testing.assert_allclose(sol.ys, 8 * np.arccos(0.999) / np.pi, rtol=0, atol=1e-9)


def test_a_branch_that_does_not_exist_past_its_switch():
    def field(x, k):
        return jnp.array([k, jnp.where(abs(x[0]) < 1, jnp.sqrt(1 - x[0] ** 2), 0)])

    sol = kj.solve(field, [-2.0, 0.0], [4.0], 1.0, varying={"params": np.linspace(1, 3, 500)})
    np.testing.assert_allclose(sol.ys[:, 0, 1], np.pi / 2 / np.linspace(1, 3, 500), atol=1e-8)


def test_a_state_stays_where_its_field_switches_off_until_a_dose():
    doses = kj.Jumps([5.0], [[1.0]])
    sol = kj.solve(lambda x, k: jnp.where(x > 0, -k, 0), [1.0], [4.0, 5.5, 9.0], 0.7, jumps=doses)
    np.testing.assert_allclose(sol.ys[:, 0], [0, 0.65, 0], atol=1e-12)


def test_a_kink_that_a_motion_decays_onto_is_no_sliding():
    def field(x, params):
        return jnp.array([x[1], -x[0] - 0.1 * x[1] - 0 * abs(x[1]), -1e6 * jnp.maximum(x[2], 0)])

    np.testing.assert_allclose(kj.solve(field, [1, 0, 1], [3000.0], tol=1e-5).ys, 0, atol=1e-5)


@pytest.mark.quick
def test_a_table_in_the_state():
    heights = np.linspace(0, 5, 200)

    def speed(x):
        return jnp.interp(x, heights, 1.5 + np.sin(heights**2))

    when = quad(lambda x: 1 / speed(x), 0, heights[150], points=heights[1:150], limit=200)[0]
    sol = kj.solve(lambda x, _: speed(x), [0.0], [when], tol=1e-10)
    assert sol.ys[0, 0] == pytest.approx(heights[150], abs=1e-10)


def test_a_network_has_too_many_kinks_to_land_on_but_is_solved():
    first, second = np.random.default_rng(0).normal(size=(2, 64, 2)) / 4

    def field(x, params):
        return jax.nn.relu(first @ x + 0.1) @ second + jnp.array([x[1], -x[0]])

    assert switches_of(
        capture(lambda x, own, t: field(x, 0), np.ones(2), 0.0, 0.0).program
    ).is_loose
    rate = jax.jit(field)
    truth = solve_ivp(lambda t, x: rate(x, 0), (0, 3), [1, 0], rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(kj.solve(field, [1, 0], [3.0], tol=1e-6).ys[0], truth, atol=1e-6)


def test_sliding_is_refused_where_it_begins():
    with pytest.raises(kj.AccuracyError, match="sliding along a switch") as caught:
        kj.solve(lambda x, _: 0.5 - jnp.sign(x), [1.0], [9.0], tol=1e-8)
    assert caught.value.cause == "kink" and caught.value.time == pytest.approx(2)


def test_a_flow_map_and_its_derivative_in_a_switch_and_a_dose():
    def doses(p):
        return kj.Jumps(jnp.array([2 * p["a"]]), jnp.array([[p["d"]]]))

    def exact(p):
        return 0.3 * jnp.exp(-6) + infused(p["a"], p["d"]) + p["d"] * jnp.exp((2 * p["a"] - 24) / 4)

    given = {"a": 8.5, "d": 0.01}
    flow = kj.flow_map(infusion, [0], [1], [24.0], given, inputs=clock, jumps=doses, tol=1e-8)
    assert flow([0.3])[0, 0] == pytest.approx(float(exact(given)), abs=1e-8)
    found = jax.grad(lambda p: flow([0.3], p)[0, 0])(given)
    assert found == pytest.approx(jax.tree.map(float, jax.grad(exact)(given)), abs=1e-6)


def test_a_root_that_begins_a_few_roundings_after_an_output():
    def field(x, start, t):
        return jnp.where(t >= start, jnp.sqrt(t - start), 0) + 0 * x

    starts = {"params": 1 + np.finfo(float).eps * np.arange(32)}
    sol = kj.solve(field, [0.0], [1.0, 2.0], 1.0, inputs=clock, varying=starts, tol=1e-8)
    np.testing.assert_allclose(sol.ys[:, 1], 2 / 3, rtol=0, atol=1e-8)
