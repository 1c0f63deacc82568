import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import koopjax as kj
from experiments.clouds import robertson
from experiments.common import truth


def decay(x, k):
    return -k * x


@pytest.mark.quick
def test_a_stiff_field_is_detected_and_solved():
    ts, tol = [1e-3, 1.0, 1e5], [1e-8, 1e-12, 1e-8]
    sol = kj.solve(robertson, [1, 0, 0], ts, tol=tol)
    assert (abs(sol.ys - truth(robertson, [1, 0, 0], ts, stiff=True)) <= np.array(tol)).all()


def test_stiff_and_other_states_side_by_side_at_many_times():
    rates, ts = np.logspace(-1, 9, 30), np.linspace(0, 5, 300)
    sol = kj.solve(
        lambda x, k, u: k * (u - x), [1.0], ts, 1.0, inputs=jnp.cos, varying={"params": rates}
    )
    k = rates[:, None]
    expected = (k * k * np.cos(ts) + k * np.sin(ts) + np.exp(-k * ts)) / (1 + k * k)
    np.testing.assert_allclose(sol.ys[..., 0], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("m", [12, 200])
def test_a_stiff_rod_of_many_states(m):
    matrix = (np.eye(m, k=1) + np.eye(m, k=-1) - 2 * np.eye(m)) * 1e5
    x0 = np.random.default_rng(0).random((2, m))
    sol = kj.solve(lambda x, A: A @ x, x0, [0.1], matrix, tol=1e-7)
    np.testing.assert_allclose(
        sol.ys[:, 0], x0 @ scipy.linalg.expm(0.1 * matrix), rtol=0, atol=1e-7
    )


def test_a_relaxation_oscillation():
    def field(x, params):
        return jnp.array([x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]])

    sol = kj.solve(field, [2.0, 0.0], [2000.0], tol=1e-6)
    # The value of the test set for initial value problems (Mazzia and Magherini), at mu = 1000.
    np.testing.assert_allclose(sol.ys[0], [1.706167732170483, -8.92809701024796e-4], atol=1e-6)


def test_a_hundred_thousand_members_of_which_some_are_bad():
    rng, count = np.random.default_rng(0), 100_000
    r, c = rng.lognormal(0, 0.4, count), rng.normal(1, 0.45, count)
    r[::1000] = np.nan
    sol = kj.solve(
        lambda x, p: p["r"] * x * (1 - p["c"] * x),
        [0.2],
        [2.0],
        {"r": 1.0, "c": 1.0},
        varying={"r": r, "c": c},
        tol=1e-6,
        throw=False,
    )
    inverse = c + (5 - c) * np.exp(-2 * r)
    expected = np.where(
        np.isnan(r), kj.Status.NOT_FINITE, np.where(inverse < 0, kj.Status.BLOW_UP, 0)
    )
    clear = ~(abs(inverse) < 1e-3)
    np.testing.assert_array_equal(sol.status[clear], expected[clear])
    np.testing.assert_allclose(sol.ys[sol.ok].ravel(), 1 / inverse[sol.ok], rtol=0, atol=1e-6)
    assert "BLOW_UP" in str(sol) and np.isnan(sol.ys[~sol.ok]).all()


@pytest.mark.parametrize(
    ("field", "until"),
    [(lambda h, _: -jnp.sqrt(h), 1.99), (lambda h, _: -jnp.sqrt(jnp.maximum(h, 0)), 4.0)],
    ids=["nearly empty", "empty"],
)
def test_draining_tanks(field, until):
    h0 = np.linspace(1, 2.25, 20)[:, None]
    expected = np.maximum(np.sqrt(h0) - until / 2, 0) ** 2
    np.testing.assert_allclose(kj.solve(field, h0, [until]).ys[:, 0], expected, rtol=0, atol=2e-8)


def test_a_start_where_the_field_has_no_slope():
    assert kj.solve(lambda h, _: 1 - jnp.sqrt(h), [0.0], [3.0]).ys == pytest.approx(
        0.828469, abs=1e-6
    )


def test_growth_in_logarithms():
    def field(x, params):
        a, b = x
        return jnp.array([np.e * (jnp.exp(0.5 - a - b) - 1), np.exp(-0.5) * (jnp.exp(-3 - b) - 1)])

    np.testing.assert_allclose(kj.solve(field, [-6, -6], [50.0]).ys[0], [3.5, -3], atol=1e-7)


def test_a_jump_in_the_field_is_crossed_to_the_tolerance():
    x0 = np.linspace(0.01, 0.99, 500)[:, None]
    sol = kj.solve(lambda x, _: jnp.where(x < 1, 1.0, 3.0), x0, [2.0], tol=1e-11)
    np.testing.assert_allclose(sol.ys[:, 0], 1 + 3 * (1 + x0), rtol=0, atol=1e-11)


def test_a_state_at_rest_but_for_rounding():
    sol = kj.solve(
        lambda x, _: jnp.array([x[1], -jnp.sin(x[0]) - x[1]]), [2 * np.pi, 1e-17], [100.0]
    )
    np.testing.assert_allclose(sol.ys[0], [2 * np.pi, 0], atol=1e-12)


def test_thousands_of_components():
    rates = np.linspace(0, 2, 3000)
    np.testing.assert_allclose(
        kj.solve(decay, np.ones(3000), [1.0], rates).ys[0], np.exp(-rates), atol=1e-8
    )


def test_varying_values_broadcast_and_may_be_arrays_or_entries():
    params = {"k": np.array([1, 2]), "gain": {"a": 1.0}}

    def field(x, p):
        return -p["gain"]["a"] * p["k"] * x

    ks, gains = np.random.default_rng(0).random((4, 1, 2)), np.arange(3.0)
    sol = kj.solve(field, [1.0, 2.0], [1.0], params, varying={"k": ks, "gain.a": gains})
    np.testing.assert_allclose(sol.ys[..., 0, :], [1, 2] * np.exp(-ks * gains[:, None]), atol=1e-7)
    sol = kj.solve(field, [1.0, 2.0], [1.0], params, varying={"k[1]": [0.5, 1.5]})
    np.testing.assert_allclose(sol.ys[:, 0], [1, 2] * np.exp([[-1, -0.5], [-1, -1.5]]), atol=1e-7)


@pytest.mark.parametrize("extra", [0, 50], ids=["few times", "many"])
@given(seed=st.integers(0, 10**6))
def test_jumps_on_both_sides_of_t0(extra, seed):
    rng = np.random.default_rng(seed)
    times, changes = np.array([-1.0, 0.0, 1.0, 1.0, 2.0, 9.0]), rng.normal(size=(6, 1))
    ts = np.r_[-2, -1, 0, 1, 2, rng.uniform(-2, 2, 2 + extra)]
    passed = 1.0 * (times <= ts[:, None]) - (times < 0)
    expected = np.exp(-ts) * (1 + passed * np.exp(times) @ changes[:, 0])
    order = rng.permutation(6)
    sol = kj.solve(decay, [1.0], ts, 1.0, jumps=kj.Jumps(times[order], changes[order]), tol=1e-9)
    np.testing.assert_allclose(sol.ys[:, 0], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"method": "rk4"}, ValueError, "direct"),
        ({"varying": {"kk": [1.0]}}, ValueError, "Did you mean 'k'"),
        ({"varying": {"k": np.ones(4)}}, ValueError, r"\(4,\).*\(3,\)"),
        ({"varying": {"k": [1, np.nan, 1]}}, ValueError, "varying is not finite.*number 1"),
        ({"varying": [1.0]}, TypeError, "dict"),
        ({"jumps": ([1.0], [[1.0]])}, TypeError, "Jumps"),
        ({"jumps": kj.Jumps([1.0], [[1.0, 2.0]])}, ValueError, "2 columns"),
        ({"jumps": kj.Jumps([1.0], [[1.0]]), "method": "galerkin"}, ValueError, "Leave method out"),
        ({"event": lambda x, p: x[0] < 1}, ValueError, "falls through zero"),
        ({"event": lambda x, p: x[0], "t0": 1.5}, ValueError, "one side"),
    ],
)
def test_a_bad_option_names_the_cause(options, kind, words):
    with pytest.raises(kind, match=words):
        kj.solve(lambda x, p: -p["k"] * x, np.ones((3, 1)), [1.0, 2.0], {"k": 1.0}, **options)


def test_jumps_need_a_row_for_each_time():
    with pytest.raises(ValueError, match=r"\(J, m\)"):
        kj.Jumps([1.0, 2.0], [1.0, 2.0])


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_no_state_of_many_slips_past_a_kink(tol):
    x0 = np.linspace(-1.7, 0, 100_000)[:, None]
    sol = kj.solve(lambda x, _: jnp.where(x < 0, 1 - x, 1 + 2 * x), x0, [1.0], tol=tol)
    np.testing.assert_allclose(sol.ys[:, 0], (np.e**2 / (1 - x0) ** 2 - 1) / 2, rtol=0, atol=tol)


def test_stiffness_is_seen_where_a_tight_tolerance_keeps_the_steps_stable():
    def field(x, rates):
        return jnp.concatenate([jnp.ones(1), -rates * (x[1:] - jnp.sin(x[0])) + jnp.cos(x[0])])

    sol = kj.solve(field, np.zeros(31), [3.0], np.geomspace(1e3, 3e6, 30), tol=1e-12)
    np.testing.assert_allclose(sol.ys[0, 1:], np.sin(3), rtol=0, atol=1e-12)
