"""Each state's own output times and initial time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import koopjax as kj

N, T = 7, 5


def growth(x, k):
    return k * x**2


def exact_growth(x0, ts, t0, k):
    return x0[..., None, :] / (1 - k * x0[..., None, :] * (ts - t0[..., None])[..., None])


def ragged(rng, count=N):
    """Times on both sides of t0, unsorted, with ties, a time at t0, and padding anywhere."""
    t0 = rng.uniform(-2, 2, count)
    ts = t0[:, None] + rng.choice([0, -0.5, 1, *rng.uniform(-1, 1, 4)], (count, T))
    ts[rng.random(ts.shape) < 0.25] = np.nan
    ts[0] = np.nan
    return ts, t0


@pytest.mark.quick
@given(st.integers(0, 2**32 - 1))
def test_every_state_is_right_at_its_own_times(seed):
    rng = np.random.default_rng(seed)
    (ts, t0), x0 = ragged(rng), rng.uniform(-1, 1, (N, 1))
    sol = kj.solve(growth, x0, ts, 0.7, t0=t0, tol=1e-9, stiff=False)
    assert sol.ok.all() and sol.method == "direct" and sol.error < 1e-9
    np.testing.assert_allclose(sol.ys, exact_growth(x0, ts, t0, 0.7), rtol=0, atol=1e-9)


@pytest.mark.parametrize(("count", "times"), [(1100, 2), (3, 300)], ids=["blocks", "many times"])
def test_many_states_and_many_times(count, times):
    rng = np.random.default_rng(5)
    x0, t0 = rng.uniform(-1, 1, (count, 1)), rng.uniform(-2, 2, count)
    ts = t0[:, None] + rng.uniform(-1, 1, (count, times))
    ts[0] = np.minimum(ts[0], t0[0])
    sol = kj.solve(growth, x0, ts, 0.7, t0=t0, tol=1e-9, stiff=False)
    assert f"ok: {count:,} of {count:,}" in repr(sol)
    np.testing.assert_allclose(sol.ys, exact_growth(x0, ts, t0, 0.7), rtol=0, atol=1e-9)


def test_either_alone_broadcasts_against_the_states():
    rng, options = np.random.default_rng(0), {"tol": 1e-9, "stiff": False}
    x0, ts, t0 = rng.uniform(0, 0.4, (3, 1, 1)), rng.uniform(-1, 1, (2, T)), np.array([-0.3, 0.4])
    own_ts = kj.solve(growth, x0, ts, 0.7, **options).ys
    np.testing.assert_allclose(own_ts, exact_growth(x0, ts, np.zeros(2), 0.7), atol=1e-9)
    own_t0 = kj.solve(growth, x0, ts[0], 0.7, t0=t0, **options).ys
    np.testing.assert_allclose(own_t0, exact_growth(x0, ts[0], t0, 0.7), atol=1e-9)
    assert kj.solve(growth, [1.0], np.ones((0, T)), 0.7).ys.shape == (0, T, 1)


def test_a_state_fails_alone_or_is_explained():
    x0, ts = np.full((N, 1), 0.5), np.tile([-1.0, 0.5, 1.0, np.nan, np.nan], (N, 1))
    ts[3, 2], t0 = 9.0, np.zeros(N)
    options = {"t0": t0, "tol": 1e-9, "stiff": False}
    with pytest.raises(kj.AccuracyError, match="blows up near t = 2") as refusal:
        kj.solve(growth, x0, ts, 1.0, **options)
    assert "number 3" in refusal.value.__notes__[0]
    t0[5] = np.nan
    sol = kj.solve(growth, x0, ts, 1.0, throw=False, **options)
    assert sol.status.tolist() == [0, 0, 0, kj.Status.BLOW_UP, 0, kj.Status.NOT_FINITE, 0]
    assert np.isnan(sol.ys[~sol.ok]).all() and np.isfinite(sol.ys[sol.ok, :3]).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ts": np.ones((4, 2))}, r"batch's axes, \(3,\)"),
        ({"ts": np.ones((3, 0))}, "at least one time"),
        ({"ts": [1.0, np.nan], "t0": np.zeros(3)}, r"ts\[1\] is not"),
        ({"ts": [1.0, np.nan]}, r"ts\[1\] is not"),
        ({"ts": [[1.0, np.inf]]}, "steady state"),
        ({"t0": [0, np.nan, 0]}, r"index \[1\].*throw=False"),
        ({"t0": np.nan, "throw": False}, "finite"),
        ({"method": "map"}, "own times"),
        ({"t0": [0, 1.5, 3], "event": lambda x: x[0]}, "one side"),
        ({"t0": [0, -1, 0], "inputs": kj.Signal([0, 2], [0, 1])}, "t = -1 lies outside"),
    ],
    ids=range(10),
)
def test_bad_times_name_the_cause(options, words):
    with pytest.raises(ValueError, match=words):
        kj.solve(lambda x, *_: -x, np.ones((3, 1)), **{"ts": [[1.0, 2.0]]} | options)


def test_derivatives_are_right_and_neither_padding_nor_a_failure_poisons_them():
    ts, t0 = ragged(np.random.default_rng(1))
    is_used = ~np.isnan(ts)
    t0[1], ts[2, 0], is_used[1:3] = np.nan, np.inf, False

    def ours(x0, ts, t0, k):
        sol = kj.solve(growth, x0, ts, k, t0=t0, tol=1e-9, stiff=False)
        return jnp.where(is_used[..., None], sol.ys**2, 0).sum(), sol

    def exact(x0, ts, t0, k):
        ys = exact_growth(x0, jnp.where(is_used, ts, 0), jnp.where(is_used.any(1), t0, 0), k)
        return jnp.where(is_used[..., None], ys**2, 0).sum()

    arguments = jnp.array([0.6]), ts, t0, 0.7
    found, sol = jax.jit(jax.grad(ours, range(4), has_aux=True))(*arguments)
    assert sol.status.tolist() == [0, 1, 1, 0, 0, 0, 0]
    assert (np.isnan(sol.ys[..., 0]) == ~is_used).all()
    for each, right in zip(found, jax.jit(jax.grad(exact, range(4)))(*arguments), strict=True):
        np.testing.assert_allclose(each, right, rtol=0, atol=1e-7, equal_nan=False)


def test_a_gradient_in_many_parameters_survives_a_state_that_leaves_its_signal():
    rng = np.random.default_rng(4)
    t0, ts, weights = rng.uniform(0, 1, 3), rng.uniform(0, 3, (3, T)), rng.uniform(0, 0.02, 60)
    ts[2, 1], ramp = 7.0, kj.Signal([0, 1, 3], [0, 1, 3], "linear")

    def ours(weights):
        options = {"t0": t0, "inputs": ramp, "stiff": False}
        traced_ts = ts + jax.lax.stop_gradient(0 * weights[0])
        return kj.solve(lambda x, w, u: -w.sum() * u * x, [1.0], traced_ts, weights, **options)

    exponents = -(ts[:2] ** 2 - t0[:2, None] ** 2) / 2
    found = jax.jit(jax.grad(lambda weights: ours(weights).ys[:2].sum()))(weights)
    np.testing.assert_allclose(found, (exponents * np.exp(weights.sum() * exponents)).sum())


def test_a_signal_doses_and_own_rates_in_a_pytree_state_with_late_times():
    rng, late = np.random.default_rng(2), 1e3
    knots, levels, k = np.arange(41.0), rng.normal(size=41), rng.uniform(0.1, 0.5, N)
    t0 = np.r_[10.0, 12.5, rng.uniform(8, 14, N - 2)]
    ts = t0[:, None] + rng.uniform(-3, 3, (N, T))
    ts[:, 0], ts[:, 1], ts[0, 2] = 10.0, 12.5, np.nan
    when, doses = np.array([10.0, 12.5]), np.array([2.0, -1.0])
    sol = kj.solve(
        lambda x, p, u: {"c": u - p["k"] * x["c"]},
        {"c": 1.0},
        late + ts,
        {"k": 1.0},
        t0=late + t0,
        inputs=kj.Signal(late + knots, levels, "hold"),
        jumps=kj.Jumps(late + when, {"c": doses}),
        varying={"k": k},
        tol=1e-8,
        stiff=False,
    )
    t, start, k = ts[..., None], t0[:, None, None], k[:, None, None]
    growth_to = np.exp(k * (np.clip(knots, np.minimum(t, start), np.maximum(t, start)) - t))
    driven = np.sign(t - start) * np.diff(growth_to) / k * levels[:-1]
    dosed = ((t >= when) * 1.0 - (start > when)) * doses * np.exp(k * (when - t))
    expected = np.exp(k * (start - t))[..., 0] + driven.sum(-1) + dosed.sum(-1)
    np.testing.assert_allclose(sol.ys["c"], expected, rtol=0, atol=1e-8)


def test_events_either_way_under_jit_and_an_observable_that_is_singular_at_the_start():
    t0 = np.array([1.0, 2.0, 3.0, 4.0])
    since = np.array([[0.5, np.nan, 3], [-0.5, -3, np.nan], [0.1, 0.2, 0.3], [-0.5, 0.5, 3]])
    since = np.c_[since, since[:, 0] / 2]

    @jax.jit
    def run(ts, t0):
        return kj.solve(
            lambda x, _: jnp.ones(1),
            [0.0],
            ts,
            t0=t0,
            event=lambda x: 1 - x[0] ** 2,
            observables=lambda x, _, t: t / x,
            tol=1e-8,
            stiff=False,
        )

    sol = run(t0[:, None] + since, t0)
    expected = np.where(abs(since) < 1, (t0[:, None] + since) / since, np.nan)
    expected[3] = np.nan  # Its times lie on both sides, which a plain call would refuse.
    assert sol.ok.tolist() == [True, True, True, False]
    np.testing.assert_allclose(sol.ys[..., 0], expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(sol.event_time, [2, 1, np.nan, np.nan], rtol=0, atol=1e-8)


def test_an_output_at_the_instant_of_the_event_has_its_state():
    # An empty dose ends a segment a few roundings before the event, so no step passes the output.
    ts, dose = [[0.5, 0.75, 1 - 2e-16, 2.0]] * 2, kj.Jumps([1 - 4e-16], [[0.0]])
    options = {"jumps": dose, "event": lambda x, _, t: 1 - t, "stiff": False}
    ys = kj.solve(lambda x, _: 1 + 0 * x, [1.0], ts, **options).ys[..., 0]
    np.testing.assert_allclose(ys, [[1.5, 1.75, 2, np.nan]] * 2, rtol=0, atol=1e-8)


def test_a_narrow_bump_that_cannot_be_scanned_is_not_missed():
    def bump(t):
        return jnp.exp(-(((t - 6.17) / 2e-3) ** 2)) / (2e-3 * np.sqrt(np.pi))

    def run(ts):
        return kj.solve(lambda x, _, u: u + 0 * x, [1.0], ts, inputs=bump, stiff=False).ys

    np.testing.assert_allclose(jax.jit(run)(np.array([[10.0], [5]])).ravel(), [2, 1], atol=1e-7)
