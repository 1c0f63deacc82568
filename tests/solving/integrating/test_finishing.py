"""Motion that slows down, starts from nothing, starts late, or all but vanishes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from experiments.clouds import robertson


def clock(t):
    return t


def both_ways(solve, x0):
    """Plainly, and under jit."""
    return [np.asarray(each(jnp.asarray(x0, float))) for each in (solve, jax.jit(solve))]


@pytest.mark.parametrize("until", [1e11, 1e18])
def test_a_motion_that_slows_down_over_many_decades(until):
    tol = np.array([1e-10, 1e-14, 1e-6])
    sol = kj.solve(robertson, [1, 0, 0], [1e11, until], tol=tol)
    assert (abs(sol.ys[0] - np.array([2.083340e-8, 8.33336e-14, 0.99999998])) < tol).all()


def test_an_oscillation_that_slows_down_takes_more_steps_than_the_reserve():
    def field(x, params, t):
        return 5e3 / (1 + t) * jnp.array([x[1], -x[0]])

    sol, angle = kj.solve(field, [0, 1], [1e12], inputs=clock, tol=1e-4), 5e3 * np.log1p(1e12)
    np.testing.assert_allclose(sol.ys[0], [np.sin(angle), np.cos(angle)], atol=1e-4)


def swaying(x, t0, t):
    return jnp.sin(t - t0) - x


@pytest.mark.parametrize("t0", [1e4, 1e7])
@pytest.mark.usefixtures("optimised")
def test_a_late_start_from_zero(t0):
    sol = kj.solve(swaying, [0.0], [t0 + 10], t0, t0=t0, inputs=clock)
    assert sol.ys[0, 0] == pytest.approx((np.sin(10) - np.cos(10) + np.exp(-10)) / 2, abs=7e-9)


@pytest.mark.parametrize("x64", [True, False])
def test_a_start_too_late_for_the_clock_is_refused_for_that(x64):
    with (
        jax.enable_x64(x64),
        pytest.raises(kj.AccuracyError, match="the default tolerance") as caught,
    ):
        kj.solve(swaying, [0.0], [1.7e9 + 10], 1.7e9, t0=1.7e9, inputs=clock)
    assert "rounding of the time itself" in str(caught.value)


@pytest.mark.parametrize(("rate", "until"), [(1.0, 100.0), (1 + 0.99 * 2.0**-24, 1000.0)])
def test_no_state_of_a_long_oscillation_in_float32_is_wrong(rate, until):
    """The second rate is rounded to 1, so every step errs the same way."""

    def turning(x, params):
        return rate * jnp.array([x[1], -x[0]])

    x0 = np.random.default_rng(0).uniform(-1, 1, (2000, 2)).astype(np.float32)
    cos, sin = np.cos(rate * until), np.sin(rate * until)
    turn = np.array([[cos, -sin], [sin, cos]])
    for tol in until * np.array([3e-6, 6e-7, 3e-7, 2e-7, 1e-7]):
        with jax.enable_x64(False):
            sol = kj.solve(turning, x0, [until], tol=tol, throw=False)
        assert not (abs(np.asarray(sol.ys)[:, 0] - x0 @ turn) > tol).any()
        assert tol < 1e-6 * until or sol.ok.all()


def test_a_trace_of_a_species_keeps_its_own_tolerance():
    def solve(x0):
        def field(x, k):
            return jnp.array([-0.01 * (x[0] - 290), -k * x[1]])

        return kj.solve(field, x0, [1e-4, 0.5, 10.0], 1.0, varying={"params": rates}).ys[..., 1]

    rates = np.array([5.0, 1e4])
    for found in both_ways(solve, [300, 1e-12]):
        np.testing.assert_allclose(
            found / 1e-12, np.exp(-np.outer(rates, [1e-4, 0.5, 10])), atol=1e-8
        )


def test_a_component_that_is_only_rounding_is_not_held_to_its_own_size():
    def field(x, params):
        return jnp.array([x[1], -x[0], (x[0] + 0.3) - x[0] - 0.3])

    sol = kj.solve(field, [0.0, 1.0, 0.0], [3.0])
    np.testing.assert_allclose(sol.ys[0], [np.sin(3), np.cos(3), 0], atol=1e-8)


def test_an_implicit_step_does_not_damp_a_seed_that_grows():
    def field(x, params):
        return jnp.array([x[0] * (1 - x[0]), -1e6 * (x[1] - 1)])

    seeds = np.array([1e-18, 1e-60, 1e-200])
    sol = kj.solve(field, np.c_[seeds, 0 * seeds], [1e4], tol=1e-6)
    np.testing.assert_allclose(sol.ys, 1, atol=1e-6)


def test_a_root_of_one_minus_a_cosine_as_its_angle_decays():
    def field(x, params):
        return jnp.array([-x[0], jnp.sqrt(2 * (1 - jnp.cos(x[0])))])

    # The integral of 2 sin(x / 2) / x. The field's own rounding drops its last 1e-8.
    assert kj.solve(field, [1, 0], [50.0], tol=1e-7).ys[0, 1] == pytest.approx(0.98621484, abs=1e-7)


def test_a_population_that_all_but_vanishes_and_regrows():
    def regrown(half):
        return kj.solve(
            lambda x, half, t: (t - half) * x * (1 - x), [0.5], [2 * half], half, inputs=clock
        )

    for half in (11.75, 15.0, 25.0):  # It falls to 1e-30, and far lower.
        assert regrown(half).ys[0, 0] == pytest.approx(0.5, abs=5e-9)
    with pytest.raises(kj.AccuracyError, match="Use logarithms"):
        regrown(40.0)  # It would fall to 1e-348.


def test_the_explicit_method_takes_over_again_where_the_implicit_one_is_dearer(methods_run):
    def field(x, params):
        # A mode that holds back explicit steps, beside a wave that any method must follow.
        return jnp.array([-3e4 * (x[0] - 1), 300 * x[2], -300 * x[1]])

    sol = kj.solve(field, [0, 0, 1], [20.0], tol=1e-4)
    np.testing.assert_allclose(sol.ys[0], [1, np.sin(6e3), np.cos(6e3)], atol=1e-4)
    assert any(methods_run) and not methods_run[-1]


@pytest.mark.parametrize("sampled", [False, True], ids=["switch", "signal"])
def test_a_state_that_is_refilled_after_it_vanished_has_not_regrown(sampled):
    def step(t):
        return jnp.where(t >= 3600, 1.0, 0)

    drive = kj.Signal([0, 3600, 7200], [0, 1, 1], "hold") if sampled else step
    sol = kj.solve(lambda x, _, u: u - 1e3 * x, [1.0], [7200.0], inputs=drive)
    assert sol.ys[0, 0] == pytest.approx(1e-3, abs=1e-8)
