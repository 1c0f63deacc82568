import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

import koopjax as kj
from experiments.common import truth

KNOTS = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.4, 30))
VALUES = np.random.default_rng(1).normal(size=(30, 2))
X0 = np.array([[0.3, -0.2], [-0.1, 0.25]])


def driven(x, gain, u):
    return jnp.array([x[1], -x[0] - 0.2 * x[1] - x[0] ** 3 + gain * jnp.sum(u * (1 + x[0] / 4))])


def relaxing(x, params, u):
    return u - x


@pytest.mark.quick
@pytest.mark.parametrize(("kind", "degree"), [("hold", 0), ("linear", 1), ("cubic", 3)])
def test_a_signal_interpolates_as_scipy_does(kind, degree):
    ts = np.r_[KNOTS, np.linspace(KNOTS[0], KNOTS[-1], 101)]
    expected = make_interp_spline(KNOTS, VALUES, k=degree)(ts)
    np.testing.assert_allclose(kj.Signal(KNOTS, VALUES, kind)(ts), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "values"),
    [("cubic", VALUES), ("linear", VALUES[:, 0]), ("hold", VALUES)],
    ids=["cubic", "linear", "hold"],
)
def test_solve_meets_the_tolerance_in_both_directions(kind, values):
    drive, ts = kj.Signal(KNOTS, values, kind), [KNOTS[-1], KNOTS[0], 2.0, 5.5]
    sol = kj.solve(driven, X0, ts, 0.5, t0=3.0, inputs=drive, tol=1e-9)
    expected = truth(driven, X0, ts, 0.5, t0=3.0, inputs=drive, breaks=KNOTS)
    np.testing.assert_allclose(sol.ys, expected, rtol=0, atol=1e-9)


def test_a_driven_flow_map_also_at_other_parameters():
    drive, ts = kj.Signal(KNOTS, VALUES), [0.5, 3.0]
    flow = kj.flow_map(driven, [-0.3, -0.3], [0.3, 0.3], ts, 0.2, t0=1.0, inputs=drive, tol=1e-8)
    for gain, ys in ((0.2, flow(X0)), (0.22, flow(X0, 0.22))):
        expected = truth(driven, X0, ts, gain, t0=1.0, inputs=drive, breaks=KNOTS)
        np.testing.assert_allclose(ys, expected, rtol=0, atol=1e-8)


def test_a_long_signal_matches_the_exact_recurrence():
    samples = np.random.default_rng(2).normal(size=3001)
    ts, expected = 0.1 * np.arange(3001), [0.0]
    for u in samples[:-1]:
        expected.append(u + (expected[-1] - u) * np.exp(-0.1))
    sol = kj.solve(relaxing, [0.0], ts, inputs=kj.Signal(ts, samples, "hold"), tol=1e-9)
    np.testing.assert_allclose(sol.ys[:, 0], expected, rtol=0, atol=1e-9)


def test_a_function_of_time_backward_and_forward():
    ts = np.array([-2.0, 9.0])
    sol = kj.solve(relaxing, [(np.cos(1) + np.sin(1)) / 2], ts, t0=1.0, inputs=jnp.cos, tol=1e-10)
    np.testing.assert_allclose(sol.ys[:, 0], (np.cos(ts) + np.sin(ts)) / 2, rtol=0, atol=1e-10)


def test_a_pulse_on_a_state_at_rest_is_not_missed():
    def pulse(t):
        return jnp.where((t > 7.3) & (t < 7.35), 1.0, 0.0)

    sol = kj.solve(relaxing, [0.0], [8.0], inputs=pulse, tol=1e-8)
    np.testing.assert_allclose(sol.ys, [[np.exp(-0.65) - np.exp(-0.7)]], rtol=0, atol=1e-8)


def test_times_outside_a_signal_are_an_error():
    drive = kj.Signal([1.0, 2.0, 3.0], [0.0, 1.0, 0.0])
    for call in (
        lambda: drive(3.1),
        lambda: kj.solve(relaxing, [0.0], [2.0], inputs=drive),
        lambda: kj.flow_map(relaxing, [0], [1], [3.5], t0=1.0, inputs=drive),
        lambda: kj.fit(relaxing, [1, 2, 4], [0, 1, 2], None, inputs=drive),
    ):
        with pytest.raises(ValueError, match="covers the range t = 1 to 3"):
            call()
    assert np.isnan(jax.jit(lambda t: drive(t))(3.1))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, 1], [1, 2, 3]), "shape"),
        (([0, 1, 1], [1, 2, 3]), "increase"),
        (([0, 1, 2], [1, np.nan, 3]), "sample 1"),
        (([0, 1], [1, 2], "spline"), "cubic"),
    ],
)
def test_a_bad_signal_names_the_cause(arguments, words):
    with pytest.raises(ValueError, match=words):
        kj.Signal(*arguments)


def test_bare_samples_are_not_an_input():
    with pytest.raises(TypeError, match="Signal"):
        kj.solve(relaxing, [0.0], [1.0], inputs=np.ones(5))


@pytest.mark.parametrize("width", [2, 0.5, 0.25, 1 / 60, 1e-3])
def test_a_pulse_down_to_a_hundred_thousandth_of_the_horizon(width):
    def pulse(t):
        return jnp.where((t > 37.3) & (t < 37.3 + width), 1 / width, 0.0)

    def field(x, params, u):
        return u - 0.05 * x

    expected = np.exp(-5) + np.exp(-0.05 * 62.7) * np.expm1(0.05 * width) / (0.05 * width)
    assert abs(kj.solve(field, [1.0], [100.0], inputs=pulse, tol=1e-9).ys - expected) < 1e-9


def test_a_narrow_smooth_bump_and_a_small_step_on_a_large_wave_also_under_jit():
    def drive(t):
        bump = jnp.exp(-(((t - 61.7) / 2e-3) ** 2)) / (2e-3 * np.sqrt(np.pi))
        return 100 * jnp.cos(t) + bump + jnp.where(abs(t - 20) < 1e-3, 1e-2, 0)

    def run(x0):
        return kj.solve(
            lambda x, _, u: u + 0 * x, x0, [100.0], inputs=drive, tol=1e-8, stiff=False
        ).ys

    for each in (run, jax.jit(run)):
        assert abs(each(jnp.zeros(1)) - (100 * np.sin(100) + 1 + 2e-5)) < 1e-8


def test_a_step_in_a_signal_points_to_hold():
    for ts in ([0, 1, 1, 2], [0, 1, 1 + 1e-9, 2]):
        with pytest.raises(ValueError, match='"hold"'):
            kj.Signal(ts, [0, 0, 1, 1])
