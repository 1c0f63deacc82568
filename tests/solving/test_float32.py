"""With x64 off, a result is within the tolerance or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from experiments import derivative_sweep, piecewise, rare_members, sweep


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def excess(sol, exact):
    """The largest error over the tolerance. It is NaN for a refusal."""
    assert sol.ys.dtype == np.float32
    return (abs(np.asarray(sol.ys) - exact) / np.asarray(sol.tol)).max()


def ringing(x, decay):
    return jnp.array([x[1], -x[0], -decay * x[2]])


def test_a_long_stiff_run_keeps_its_phase():
    sol = kj.solve(ringing, [1.0, 0.0, 1.0], [300.0], 1e4)
    assert excess(sol, [np.cos(300), -np.sin(300), 0]) < 0.3


def test_a_component_that_moves_less_than_its_last_digit_in_each_step():
    sol = kj.solve(ringing, [1.0, 0.0, 1.0], [3000.0], 1e-8, tol=np.array([0.1, 0.1, 1e-4]))
    assert abs(sol.ys[0, 2] - np.exp(-3e-5)) < 1e-6


def after_pulses(t, width, period, first=0.0):
    starts = np.arange(first, t, period)
    return 16 / width * (np.exp((starts + width - t) / 16) - np.exp((starts - t) / 16)).sum()


def test_late_pulses_are_placed_exactly():
    def field(x, p, t):
        return jnp.where(t % p[1] < p[0], 1 / p[0], 0) - x / 16

    # The times are traced, so the clock is a sum that rounds.
    solve = jax.jit(lambda p, ts: kj.solve(field, jnp.zeros(1), ts, p, inputs=lambda t: t))
    for p in np.float32([[1 / 8, 24], [0.3, 23.7], [1e-3, 24]]):
        sol = solve(p, np.float32([4001, 8749]))
        assert excess(sol, [[after_pulses(t, *p.astype(float))] for t in (4001, 8749)]) < 0.2


def test_late_pulses_whose_edges_are_rounded_are_refused():
    def field(x, _, t):
        return jnp.where(t - 24 * jnp.floor(t / 24) < 1 / 8, 8, 0) - x / 16

    early, late = (
        kj.solve(field, [0.0], [t], inputs=lambda t: t, throw=False) for t in (719.0, 8759.0)
    )
    assert excess(early, after_pulses(719, 1 / 8, 24)) < 1
    assert not excess(late, after_pulses(8759, 1 / 8, 24)) > 1


@pytest.mark.parametrize(("x64", "rates", "tol"), [(False, (4, 7), 2e-4), (True, (8, 12), 1e-10)])
def test_a_stiff_decay_after_a_switch_is_not_taken_for_the_clocks_noise(x64, rates, tol):
    def field(x, p, t):
        return jnp.where(t < p["switch"], 0, -p["rate"] * x)

    def at_end(rate, switch):
        p = {"rate": rate, "switch": switch}
        return kj.solve(field, jnp.ones(1), [1.0], p, inputs=lambda t: t, tol=tol, stiff=True).ys

    rng = np.random.default_rng(0)
    rate, switch = 10 ** rng.uniform(*rates, 64), 1 - 10 ** rng.uniform(-2.5, -1, 64)
    with jax.enable_x64(x64):
        found = np.asarray(jax.jit(jax.vmap(at_end))(rate, switch))
    assert abs(found).max() < tol


@jax.jit
@jax.vmap
def slope_in_start(start, width, decay, weights):
    """A pulse drives two components, and their weighted sum is read at the time 1."""

    def field(x, start, t):
        is_on = (t - start >= 0) & (t - start < width)
        return jnp.where(is_on, jnp.array([0.7, 0.9]) / width, 0) - decay * x

    def output(start):
        options = {"inputs": lambda t: t, "observables": lambda x: weights @ x, "stiff": False}
        return kj.solve(field, jnp.zeros(2), [1.0], start, tol=2e-4, **options).ys[0, 0]

    return jax.jvp(output, (start,), (start,))[1]


def test_the_derivative_in_the_start_of_a_pulse_keeps_its_digits():
    start, one = np.linspace(0.95, 0.99, 256, dtype=np.float32), np.ones(256, np.float32)
    found = slope_in_start(start, one / 256, 32 * one, np.outer(one, np.float32([1, 0])))
    start = start.astype(float)
    exact = start * 0.7 * 256 * np.expm1(32 / 256) * np.exp(32 * (start - 1))
    np.testing.assert_allclose(found, exact, rtol=2e-5)


def test_the_second_derivative_in_the_start_of_a_pulse():
    def output(start):
        def field(x, start, t):
            return jnp.where((t >= start) & (t - start < 1 / 64), 64, 0) - 4 * x

        return kj.solve(field, jnp.zeros(1), [1.0], start, inputs=lambda t: t, stiff=False).ys[0, 0]

    curvature = jax.jit(jax.jacfwd(jax.jacfwd(output)))
    for start in np.float32([0.5, 0.71, 0.93]):
        exact = 256 * np.expm1(1 / 16) * np.exp(4 * (float(start) - 1))
        assert curvature(start) == pytest.approx(exact, rel=3e-5)


def test_a_derivative_that_rounding_has_taken_does_not_pass_by_luck():
    # These weights hide the pulse, and so any error in its direction. They do not hide rounding.
    start, one = np.linspace(0.5, 0.9, 256, dtype=np.float32), np.ones(256, np.float32)
    found = slope_in_start(start, 1e-4 * one, one, np.outer(one, np.float32([0.9, -0.7])))
    assert not (abs(found) > 2e-4).any()


def test_a_slice_of_the_sweep_of_values():
    outcome = sweep.attempt(12)
    assert outcome.solved and not outcome.wrong


def test_a_slice_of_the_sweep_of_derivatives():
    found = derivative_sweep.excess(derivative_sweep.stacked(range(10_000, 10_024)), "jacfwd")
    assert np.isnan(found).mean() < 0.2 and np.nanmax(found) <= 1


def test_a_slice_of_the_rare_members():
    outcome = rare_members.clusters(np.random.default_rng(0), 50_000)
    assert outcome.rare.any() and outcome.solution.ok.all() and outcome.excess.max() <= 1


def test_a_slice_of_the_piecewise_models():
    rng = np.random.default_rng(0)

    def excesses(widths):
        return piecewise.excess(*piecewise.compared(rng, 100, 0, widths, explicit=True))

    values, slopes = excesses((-2, -1))
    assert values.max() <= 1 and slopes.max() <= 1
    # The derivative in the start of a shorter pulse is lost in rounding, and may then be NaN.
    for widths in [(-3, -2), (-3.5, -3), (-4.5, -3.5), (-6, -4.5)]:
        values, slopes = excesses(widths)
        assert values.max() <= 1 and not (slopes > 1).any()


def test_a_slice_of_the_stiff_piecewise_models():
    """After a switch a stiff mode's derivative is briefly huge, which must excuse no error."""
    values, slopes = piecewise.excess(*piecewise.compared(np.random.default_rng(0), 100, 100))
    assert values.max() <= 1 and not (slopes > 1).any() and np.isfinite(slopes).sum() > 20
