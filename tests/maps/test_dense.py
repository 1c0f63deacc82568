"""Dense maps: `flow.at` against exact solutions, with its derivatives, files and refusals."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import koopjax as kj
from koopjax._solving.planning import pieces

FIXTURE = Path(__file__).parent / "fixtures" / "version_3.npz"
TOL = 1e-7
X0 = np.linspace(-0.4, 0.6, 21)[:, None]


def cubic(x, rate):
    return rate * (x - x**3)


def exact(x0, ts, rate=1.0, xp=np):
    """The solution `(..., T, 1)` of `cubic`, from t0 = 1."""
    growth = xp.exp(rate * (ts - 1))
    return (x0 * growth / xp.sqrt(1 + x0**2 * (growth**2 - 1)))[..., None]


def close(found, expected, tol=TOL):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=tol)


@pytest.fixture(scope="module")
def single():
    """One polynomial, on both sides of t0."""
    found = kj.flow_map(cubic, [-0.4], [0.6], [2.0, 0.5, 1.2], 1.0, tol=TOL, t0=1.0, dense=True)
    assert "one polynomial" in str(found) and "any from 0.5 to 2" in str(found)
    return found


@pytest.fixture(scope="module")
def long():
    """A chain of polynomials, on both sides of t0."""
    found = kj.flow_map(cubic, [-0.4], [0.6], [5.0, 0.5, 1.2], 1.0, tol=TOL, t0=1.0, dense=True)
    assert "chain of" in str(found)
    return found


@pytest.fixture(params=["single", "long"])
def either(request):
    return request.getfixturevalue(request.param)


@given(seed=st.integers(0, 2**16))
def test_random_states_meet_the_tolerance_at_random_times(single, long, seed):
    rng = np.random.default_rng(seed)
    for flow in (single, long):
        x0, end = rng.uniform(-0.4, 0.6, (21, 1)), float(flow.ts[0])
        own = np.c_[rng.uniform(0.5, end, (21, 5)), np.tile([end, 1.0, 0.5], (21, 1))]
        close(flow.at(x0, own), exact(x0, own))
        close(flow.at(x0, own[:, :1]), exact(x0, own[:, :1]))  # A chain sorts so few by piece.
        close(jax.jit(kj.FlowMap.at)(flow, x0, own[0]), exact(x0, own[0]))


def test_the_planned_times_are_served_as_before(either):
    close(either(X0), exact(X0, np.asarray(either.ts)))
    close(either.at(X0, either.ts), either(X0), 1e-14)
    close(jax.jit(lambda x0: either.at(x0, [1.2, 0.5]))(X0), either(X0)[:, [2, 1]], 1e-14)


def test_times_outside_the_span_and_stray_states_give_nan(either):
    end = float(either.ts[0])
    ts = np.array(
        [np.nextafter(0.5, 0), np.nan, 1.5, np.nextafter(end, 9), np.inf, -np.inf, 0.5, 1]
    )
    x0 = np.r_[X0[:-1], [[0.61]]]
    expected = np.where(np.isin(ts, [1.5, 0.5, 1])[:, None], exact(x0, ts.clip(0.5, 2)), np.nan)
    expected[-1] = np.nan
    close(either.at(x0, np.tile(ts, (21, 1))), expected)
    close(jax.jit(kj.FlowMap.at)(either, x0, ts), expected)


def test_states_and_times_broadcast(single):
    ts = np.random.default_rng(0).uniform(0.5, 2, (3, 1, 2))
    close(single.at(X0[:4], ts), exact(X0[:4], ts))
    close(single.at(X0[0], ts[:, 0]), exact(X0[0], ts[:, 0]))
    close(jax.vmap(single.at)(X0[:3], ts[:, 0]), exact(X0[:3], ts[:, 0]))
    close(jax.vmap(single.at, (None, 0))(X0[:4], ts[:, 0]), exact(X0[:4], ts))
    assert single.at(X0, []).shape == (21, 0, 1) and single.at(X0[:0], [1.0]).shape == (0, 1, 1)


def test_a_large_batch_with_its_own_times(either):
    rng = np.random.default_rng(1)
    x0, ts = rng.uniform(-0.4, 0.6, (20_011, 1)), rng.uniform(0.5, 2, (20_011, 2))
    close(either.at(x0, ts), exact(x0, ts))


@pytest.mark.parametrize(
    ("ts", "words"), [(1.5, r"pass \[t\]"), (np.ones((4, 2)), "does not match"), ([1j], "real")]
)
def test_bad_times_are_refused(single, ts, words):
    with pytest.raises((ValueError, TypeError), match=words):
        single.at(X0, ts)


def test_a_map_that_is_not_dense_says_what_to_do():
    with pytest.raises(ValueError, match="dense=True"):
        kj.load(FIXTURE.with_name("version_1.npz")).at([0.1], [2.0])


def gradients(solution, x0, ts):
    """The gradient in `x0` and `ts` of a weighted sum of the values that exist."""

    def total(x0, ts):
        ys = solution(x0, ts)[..., 0]
        return jnp.where(jnp.isnan(ys), 0, ys * np.arange(1, ys.shape[-1] + 1)).sum()

    return jax.jit(jax.grad(total, (0, 1)))(x0, ts)


def test_derivatives_with_own_times_and_padding(either):
    """One polynomial has a second for its slopes, and a chain's come from the integrator."""
    x0, ts = X0[2::6], np.random.default_rng(2).uniform(0.5, 2, (4, 3))
    ts[0, 1], ts[1, 0], ts[2, 2] = np.nan, 1.0, 0.5

    def padded(x0, ts):
        return jnp.where(np.isnan(given)[..., None], 0, exact(x0, jnp.nan_to_num(ts), xp=jnp))

    given = ts
    for found, expected in zip(*(gradients(f, x0, ts) for f in (either.at, padded)), strict=True):
        close(found, expected, 20 * TOL)
    assert (either._field.dense._jacobian is None) == ("chain" in str(either))


def test_a_derivative_is_nan_where_the_value_is(single):
    x0, ts = np.array([[0.1], [0.7]]), np.array([1.5, 2.5])
    expected = np.array([[False, True], [True, True]])[..., None]
    for change in (
        jax.jvp(lambda x0: single.at(x0, ts), (x0,), (np.ones_like(x0),))[1],
        jax.jvp(lambda ts: single.at(x0, ts), (ts,), (np.ones_like(ts),))[1],
    ):
        np.testing.assert_array_equal(np.isnan(change), expected)


def test_second_derivatives(single):
    def hessian(solution):
        return jax.jit(jax.hessian(lambda v: solution(v[:1], v[1:])[0, 0]))(np.array([0.3, 1.7]))

    close(hessian(single.at), hessian(lambda x0, ts: exact(x0, ts, xp=jnp)), 50 * TOL)


def test_slopes_get_their_own_pieces_where_the_states_rest():
    """The box is the equilibrium alone. Its values need no series, but its slopes grow."""
    flow = kj.flow_map(cubic, [0.0], [0.0], [5.0, 0.5, 1.2], 1.0, tol=TOL, t0=1.0, dense=True)
    ts = np.linspace(0.5, 5, 8)
    slopes = jax.jacfwd(flow.at)(np.zeros(1), ts)[:, 0, 0]
    np.testing.assert_allclose(slopes, np.exp(ts - 1), rtol=20 * TOL)
    assert flow._field.dense._jacobian is not None


def test_a_stiff_field_does_not_magnify_the_error_into_the_rates():
    """The second component follows the square of the first, at the rate 1e6."""

    def field(x, fast):
        return jnp.array([-(x[0] ** 2), fast * (x[0] ** 2 - x[1]) - 2 * x[0] ** 3])

    def solution(ts):
        slow = 0.8 / (1 + 0.8 * ts)
        return jnp.stack([slow, slow**2 + (0.1 - 0.64) * jnp.exp(-1e6 * ts)], -1)

    flow = kj.flow_map(field, [0.5, 0.0], [1.0, 0.2], [1.0], 1e6, tol=1e-6, dense=True)
    ts = np.r_[0, np.logspace(-8, 0, 200)]
    close(flow.at([0.8, 0.1], ts), solution(ts), 1e-6)
    assert not flow._field.dense._field_is_accurate
    late = np.array([0.3, 0.9])
    rates = jax.jvp(lambda ts: flow.at([0.8, 0.1], ts), (late,), (np.ones(2),))[1]
    close(rates, jax.jvp(solution, (late,), (np.ones(2),))[1], 1e-5)


KNOTS = np.linspace(-1, 4, 11)
LEVELS = np.random.default_rng(3).normal(size=11)
DOSES = kj.Jumps([-0.5, 0.0, 1.25, 4.0], [[1.0], [2.0], [-1.5], [3.0]])


def responses(x0, ts, steps, sizes, doses, rate=1.0):
    """The solution `(N, T, 1)` of `x' = u - rate x` from t = 0, if `u` is a sum of steps."""

    def total(t):
        since, after = np.maximum(t[..., None] - steps, 0), t[..., None] - doses.times
        doses_left = (after >= 0) * np.exp(-np.asarray(rate)[..., None] * abs(after))
        filled = -np.expm1(-np.asarray(rate)[..., None] * since) @ sizes / rate
        return filled + doses_left @ doses.changes[:, 0]

    before = total(np.full(1, -1e-300))
    return ((x0 - before) * np.exp(-rate * ts) + total(ts))[..., None]


def test_jumps_and_the_knots_of_a_signal_are_respected():
    drive = kj.Signal(KNOTS, LEVELS, "hold")
    flow = kj.flow_map(
        lambda x, _, u: u - x, [0], [1], [-1, 4], tol=1e-9, inputs=drive, jumps=DOSES, dense=True
    )
    x0, steps = np.linspace(0, 1, 5)[:, None], np.diff(LEVELS, prepend=0)
    ts = np.r_[KNOTS, DOSES.times, DOSES.times - 1e-12, np.random.default_rng(0).uniform(-1, 4, 99)]
    close(flow.at(x0, ts), responses(x0, ts, KNOTS, steps, DOSES), 1e-9)
    x0, own = np.linspace(0, 1, len(ts))[:, None], ts[:, None]
    close(flow.at(x0, own), responses(x0, own, KNOTS, steps, DOSES), 1e-9)
    ys, rates = jax.jvp(lambda ts: flow.at(x0, ts), (own,), (np.ones_like(own),))
    close(rates[ts < 4], (drive(own)[..., None] - ys)[ts < 4], 1e-12)


def test_a_short_pulse_and_doses_from_the_parameters_of_a_gaussian():
    def field(x, p, t):
        return jnp.where((t >= 1.3) & (t < 1.3 + 2**-20), 2.0**20, 0) - p["rate"] * x

    def doses(p):
        return kj.Jumps(jnp.array([p["lag"]]), jnp.array([[2.0]]))

    spread, params = np.diag([0.01, 0.0001]), {"rate": 1.0, "lag": 0.7}
    options = {"inputs": lambda t: t, "jumps": doses, "uncertain": ["rate"], "dense": True}
    flow = kj.gaussian_map(field, [1.0, 1.0], spread, [2.0], params, tol=TOL, **options)
    x0 = np.random.default_rng(4).multivariate_normal([1.0, 1.0], spread, 30)
    ts = np.r_[np.linspace(0, 2, 41), 0.7, 0.7 - 1e-12, 1.3 + 2.0 ** np.arange(-24, -18)]
    steps, sizes = 1.3 + np.array([0, 2**-20]), np.array([1, -1]) * 2.0**20
    expected = responses(x0[:, :1], ts, steps, sizes, kj.Jumps([0.7], [[2.0]]), x0[:, 1:])
    close(flow.at(x0, ts), expected)
    close(pickle.loads(pickle.dumps(flow)).at(x0, np.tile(ts, (30, 1))), expected)
    assert len(flow._dense.edges) < 8  # The switches were located, and not closed in on.


def test_a_jump_at_an_uncertain_time_is_refused():
    options = {"jumps": lambda lag: kj.Jumps(jnp.array([lag["t"]]), jnp.ones((1, 1)))}
    options |= {"uncertain": {"t": (0.2, 0.4)}, "dense": True}
    with pytest.raises(ValueError, match="same times for all states"):
        kj.flow_map(lambda x, _: -x, [0.0], [1.0], [1.0], {"t": 0.3}, **options)


def test_the_check_refuses_pieces_that_are_too_long(monkeypatch):
    monkeypatch.setattr(pieces, "_SHARE", 1e4)
    with pytest.raises(kj.AccuracyError):
        options = {"t0": 1.0, "method": "galerkin", "dense": True}
        kj.flow_map(cubic, [0.1], [0.11], [2.0, 0.5, 1.2], 1.0, tol=TOL, **options)


def test_too_many_pieces_are_refused(monkeypatch):
    monkeypatch.setattr(pieces, "MOST_VALUES", 16)
    with pytest.raises(kj.AccuracyError, match="too many for a dense map"):
        kj.flow_map(cubic, [-0.4], [0.6], [5.0, 0.5, 1.2], 1.0, tol=TOL, t0=1.0, dense=True)


def test_kinks_at_each_states_own_time_get_few_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "MOST_HALVINGS_WITH_KINKS", 2)
    with pytest.raises(kj.AccuracyError, match=r"would need \d or more pieces") as caught:
        kj.flow_map(lambda x, _: -1 - abs(x), [0.2], [1.0], [1.0], tol=1e-8, dense=True)
    assert caught.value.cause == "kink"


def test_float32_keeps_the_digits_of_late_times():
    """A float32 near t0 is only known to 5e-4, over which the state moves by more than `tol`."""
    t0, x0 = 10_000.1, np.float32([[0.5], [1.0]])
    doses, ts = kj.Jumps([t0 + 0.7], [[2.0]]), t0 + np.r_[np.linspace(0, 2, 30), 0.7, 0.6999]
    with jax.enable_x64(False):
        options = {"tol": 2e-5, "t0": t0, "jumps": doses, "dense": True}
        flow = kj.flow_map(lambda x, _: -x, *x0, [t0 + 2], **options)
        shared, own = flow.at(x0, ts), flow.at(x0, np.tile(ts, (2, 1)))
        at_dose = flow.at(x0, np.float32(doses.times))
    expected = (x0 * np.exp(t0 - ts) + 2 * (ts >= t0 + 0.7) * np.exp(t0 + 0.7 - ts))[..., None]
    assert shared.dtype == own.dtype == np.float32
    close(shared, expected, 2e-5)
    close(own, expected, 2e-5)
    close(at_dose, expected[:, -2:-1], 2e-5)
    close(jax.jit(flow.at)(x0, ts), expected, 2e-5)


def test_a_saved_map_gives_the_same_values(long, tmp_path):
    long.save(tmp_path / "long.npz")
    loaded, ts = kj.load(tmp_path / "long.npz"), np.linspace(0.5, 5, 8 * 21).reshape(21, 8)
    np.testing.assert_array_equal(loaded.at(X0, ts), long.at(X0, ts))
    assert str(loaded) == str(long)


@pytest.mark.quick
def test_a_file_of_version_3_still_loads():
    """It holds `cubic` for a Gaussian about 0.2 with the deviation 0.05, from t = 0.5 to 2."""
    flow, x0, ts = kj.load(FIXTURE), np.linspace(0, 0.4, 5)[:, None], np.linspace(0.5, 2, 9)
    close(flow.at(x0, ts), exact(x0, ts), 1e-6)
    assert np.isnan(flow.at([0.6], [1.0])).all() and np.isnan(flow.at([0.2], [2.1])).all()
    pairs = (gradients(f, x0, ts) for f in (flow.at, lambda *a: exact(*a, xp=jnp)))
    for found, expected in zip(*pairs, strict=True):  # With no field, nothing checks these.
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        lambda stored: {"edges": stored["edges"][::-1]},
        lambda stored: {"series": stored["series"][1:], "series_owner": stored["series_owner"][1:]},
        lambda stored: {"series_owner": stored["series_owner"] + 1},
        lambda stored: {"mean": None},
    ],
)
def test_damaged_pieces_are_refused(tmp_path, changes):
    with np.load(FIXTURE) as stored:
        arrays = dict(stored) | changes(stored)
    np.savez(tmp_path / "flow.npz", **{name: a for name, a in arrays.items() if a is not None})
    with pytest.raises(ValueError, match="damaged"):
        kj.load(tmp_path / "flow.npz")


def test_it_lowers_for_a_gpu(long):
    for ts in (np.ones(3), np.ones((21, 3))):
        text = jax.jit(kj.FlowMap.at).trace(long, X0, ts).lower(lowering_platforms=("cuda",))
        assert "callback" not in text.as_text()
