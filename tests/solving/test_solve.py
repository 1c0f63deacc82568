import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import koopjax as kj
from experiments.common import truth
from koopjax.systems import pendulum


def states(count, seed=0):
    return np.random.default_rng(seed).uniform(-0.8, 0.8, (count, 2))


def square(x, params):
    return x * x


def linear(x, matrix):
    return matrix @ x


@pytest.mark.quick
@pytest.mark.parametrize(
    "x0", [[1.0, 0.0], [0, 0], states(6).reshape(2, 3, 2)], ids=["one", "at rest", "grid"]
)
def test_any_batch_at_any_times_around_t0(x0):
    ts = [4.0, -3.0, 1.5, 4.0, 10.0]
    sol = kj.solve(pendulum, x0, ts, t0=1.5, tol=1e-10)
    assert sol.ok.shape == np.shape(x0)[:-1] and sol.ok.all()
    error = abs(sol.ys - truth(pendulum, x0, ts, t0=1.5)).max()
    assert error <= min(1e-10, 3 * sol.error + 1e-13)


@given(st.integers(0, 10**6), st.floats(-4, 4), st.integers(5, 11))
def test_linear_systems_match_the_matrix_exponential(seed, t, digits):
    matrix = np.random.default_rng(seed).normal(size=(2, 2)) / 3
    sol = kj.solve(linear, states(3, seed), [t], matrix, tol=10.0**-digits)
    expected = states(3, seed) @ scipy.linalg.expm(matrix * t).T
    np.testing.assert_allclose(sol.ys[:, 0], expected, rtol=0, atol=10.0**-digits)


def test_a_large_batch_with_a_flat_component_and_a_repeat_that_compiles_nothing(compilations):
    x0 = states(20_000) * [1, 0]
    sol = kj.solve(pendulum, x0, [2.0, -1.0], tol=1e-8)
    assert sol.ok.all()
    np.testing.assert_allclose(sol.ys[:100], truth(pendulum, x0[:100], [2.0, -1.0]), atol=1e-8)
    assert compilations
    compilations.clear()
    kj.solve(pendulum, x0, [2.0, -1.0], tol=1e-8)
    assert not compilations


def test_units_that_differ_by_a_million():
    units = np.array([1e3, 1e-3])

    def field(x, params):
        return units * pendulum(x / units)

    expected = truth(pendulum, states(20), [6.0])
    for tol in (None, 1e-9 * units):
        sol = kj.solve(field, states(20) * units, [6.0], tol=tol)
        np.testing.assert_allclose(sol.ys / units, expected, atol=2e-8 if tol is None else 1e-9)
    assert sol.error.shape == (2,)


def test_a_hundred_thousand_times():
    ts = np.linspace(0, 30, 100_000)
    sol = kj.solve(linear, [[1.0, 0.0]], ts, np.array([[0.0, 1], [-1, 0]]), tol=1e-10)
    np.testing.assert_allclose(sol.ys[0], np.c_[np.cos(ts), -np.sin(ts)], atol=1e-10)


@pytest.mark.parametrize("count", [5, 5000])
def test_the_tolerance_applies_to_the_observables(count):
    def g(x):
        return jnp.array([1e4 * x[0], jnp.exp(x[1]), abs(x[0])])

    sol = kj.solve(pendulum, states(count), [1.0, 2.0], observables=g, tol=1e-5)
    expected = jax.vmap(jax.vmap(g))(truth(pendulum, states(count)[:100], [1.0, 2.0]))
    np.testing.assert_allclose(sol.ys[:100], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("count", [40, 5000])
def test_states_that_fail_do_so_alone(count):
    x0, ts = np.linspace(-1, 0.4, count)[:, None], np.array([1.0, 2.0])
    x0[[3, 7, 11], 0] = np.nan, 0.7, 30.0
    sol = kj.solve(square, x0, ts, tol=1e-8, throw=False)
    assert np.flatnonzero(~sol.ok).tolist() == [3, 7, 11]
    assert np.isnan(sol.ys[~sol.ok]).all()
    np.testing.assert_allclose(sol.ys[sol.ok][..., 0], (x0 / (1 - x0 * ts))[sol.ok], atol=1e-8)


def test_no_states_and_no_good_states():
    assert kj.solve(square, np.empty((0, 1)), [1.0]).ys.shape == (0, 1, 1)
    sol = kj.solve(square, [[np.nan], [5.0]], [1.0], throw=False)
    assert not sol.ok.any() and np.isnan(sol.ys).all() and np.isinf(sol.error)


def test_a_batch_around_a_singularity():
    def vortex(x, params):
        return jnp.array([-x[1], x[0]]) / (x @ x)

    start = np.linspace(0.8, 1.2, 12) * np.exp(1j * np.arange(12))
    sol = kj.solve(vortex, np.c_[start.real, start.imag], [2.0], tol=1e-7)
    end = start * np.exp(2j / abs(start) ** 2)
    np.testing.assert_allclose(sol.ys[:, 0], np.c_[end.real, end.imag], atol=1e-7)


@pytest.mark.parametrize("seed", [1e-10, 1e-100, 1e-290])
def test_growth_from_next_to_nothing(seed):
    sol = kj.solve(lambda x, _: x * (1 - x), [seed], [-np.log(seed)], tol=1e-8)
    np.testing.assert_allclose(sol.ys[0, 0], 1 / (2 - seed), rtol=0, atol=1e-8)


def test_float32_states_give_float32_results():
    x0 = states(5).astype(np.float32)
    sol = kj.solve(pendulum, x0, [3.0], tol=1e-5)
    assert sol.ys.dtype == np.float32
    np.testing.assert_allclose(sol.ys, truth(pendulum, x0, [3.0]), atol=1e-5)


def test_without_x64_everything_runs_in_float32_and_says_so(python):
    script = """
        import jax, numpy as np, koopjax as kj
        f, ts = (lambda x, k: -k * x**2), np.linspace(0, 3, 12)
        exact = lambda x, k=1.0: (x / (1 + k * x * ts))[..., None]
        x0 = np.linspace(0.5, 1, 3000)[:, None]
        for x in (x0[::1000], x0):
            sol = kj.solve(f, x, ts, 1.0)
            assert sol.ys.dtype == "float32" and abs(sol.ys - exact(x)).max() < 3e-4
        flow = kj.flow_map(f, [0.5], [1], ts, 1.0, tol=2e-5)
        assert abs(flow(x0, 1.1) - exact(x0, 1.1)).max() < 1e-4
        found = kj.fit(f, ts, exact(1.0, 0.7), 0.2)
        assert found.converged and abs(found.params - 0.7) < 1e-4, found
        try:
            kj.solve(f, x0, ts, 1.0, tol=1e-8)
        except kj.AccuracyError as error:
            print(error)
        assert not jax.config.jax_enable_x64
    """
    assert "jax_enable_x64" in python(script, JAX_ENABLE_X64="0")


@pytest.mark.parametrize(
    ("f", "x0", "kind", "words"),
    [
        (pendulum, 1.0, ValueError, "shape"),
        (pendulum, [[0, 1], [np.nan, 0]], ValueError, "number 1.*throw=False"),
        (lambda x, p: x[:1], [0, 1], ValueError, "one real derivative for each"),
        (lambda x: x, [0, 1], TypeError, r"f\(x, params\)"),
        (lambda x, p: np.sin(x), [0, 1], TypeError, "jax.numpy"),
        (pendulum, {"q": 0.0, "p": 1.0}, TypeError, "in the form of x0.*'q'"),
        ("pendulum", [0, 1], TypeError, "must be a function"),
        (pendulum, np.broadcast_to([0.0, 1], (10**12, 2)), MemoryError, "chunks"),
    ],
    ids=range(8),
)
def test_bad_input_names_the_cause(f, x0, kind, words):
    with pytest.raises(kind, match=words):
        kj.solve(f, x0, [1.0])


def test_strict_promotion_rules_are_obeyed():
    def field(x, k):
        return -k * x**2

    ts = np.linspace(0, 2, 6)
    ys = (1 / (1 + 0.7 * ts))[:, None]
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        flow = kj.flow_map(field, [0.5], [1.0], ts, 0.7)
        np.testing.assert_allclose(flow([1.0], 0.7), ys, atol=1e-8)
        np.testing.assert_allclose(kj.solve(field, [1.0], ts, 0.7).ys, ys, atol=1e-8)
        assert kj.fit(field, ts, ys, 0.3).params == pytest.approx(0.7, rel=1e-6)
