import decimal

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from koopjax._galerkin.exponential import exponential_rows

EYE = np.eye(3)
in_both_libraries = pytest.mark.parametrize(
    "exponential", [jax.jit(exponential_rows), exponential_rows], ids=["jax", "numpy"]
)


def series(K, t):
    """The plain Taylor series of exp(K t) in 100 digits; SciPy's expm can be off by 1e-12."""
    exact = np.frompyfunc(decimal.Decimal, 1, 1)
    with decimal.localcontext(prec=100):
        A = exact(K) * decimal.Decimal(t)
        total = term = exact(EYE)
        for j in range(1, 300):
            term = term @ A / j
            total = total + term
    return total.astype(float)


@pytest.mark.quick
@in_both_libraries
@given(st.integers(0, 10**6), st.floats(-3, 1.2))
def test_matches_the_series_in_high_precision(exponential, seed, log_scale):
    rng = np.random.default_rng(seed)
    K, ts = rng.normal(size=(3, 3)), 10**log_scale * rng.uniform(-1, 1, 4)
    for found, t in zip(exponential(EYE, K, ts), ts, strict=True):
        expected = series(K, t)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13 * np.abs(expected).max())


@in_both_libraries
def test_a_stiff_matrix_keeps_its_slow_mode(exponential):
    rates, ts = np.array([-1e12, -1.0, 0.0]), np.array([1e-12, 0.3, 2.0, 1e4])
    expected = np.exp(ts[:, None] * rates)[:, None] * EYE
    np.testing.assert_allclose(exponential(EYE, np.diag(rates), ts), expected, atol=1e-14)


@in_both_libraries
def test_times_out_of_reach_give_nan_and_spare_the_others(exponential):
    K = np.diag([1.0, 1.0], 1)
    found = exponential(EYE, K, np.array([np.nan, 2.0, -np.inf, 1e30]))
    assert np.isnan(found[np.array([0, 2, 3])]).all()
    np.testing.assert_allclose(found[1], EYE + 2 * K + 2 * K @ K, atol=1e-15)


def test_gradients_under_vmap_with_different_numbers_of_squarings():
    """A squaring that one member needs would overflow in another, and one matrix is zero."""
    rates, ts = np.array([-1.0, 30.0, 0.0]), np.array([[1e5, -1.0], [0.5, -1e3], [2.0, 0.0]])

    def total(rate, ts):
        return exponential_rows(np.ones((1, 1)), rate.reshape(1, 1), ts).sum()

    by_rate, by_time = jax.jit(jax.vmap(jax.grad(total, (0, 1))))(rates, ts)
    growth = np.exp(rates[:, None] * ts)
    np.testing.assert_allclose(by_rate, (ts * growth).sum(1), rtol=1e-12)
    np.testing.assert_allclose(by_time, rates[:, None] * growth, rtol=1e-12, atol=1e-14)
