import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import eval_legendre

from koopjax._polynomials.indices import total_degree
from koopjax._polynomials.legendre import derivative_matrix, host_lift, host_table, lift, table

Z = np.linspace(-1, 1, 17)


def orthonormal(degree, z):
    return eval_legendre(degree, z) * np.sqrt(degree + 0.5)


@pytest.mark.parametrize("order", [0, 1, 40])
def test_tables_match_scipy(order):
    expected = orthonormal(np.arange(order + 1)[:, None], Z)
    np.testing.assert_allclose(table(jnp.asarray(Z), order), expected, rtol=0, atol=1e-12)
    np.testing.assert_allclose(host_table(Z, order).T, expected, rtol=0, atol=1e-12)


@pytest.mark.quick
def test_lifts_are_products_of_one_variable_polynomials():
    indices = total_degree(3, 4)
    z = np.random.default_rng(0).uniform(-1, 1, (3, 5))
    expected = orthonormal(indices[:, :, None], z).prod(axis=1)
    np.testing.assert_allclose(lift(jnp.asarray(z), indices), expected, rtol=0, atol=1e-13)
    np.testing.assert_allclose(host_lift(z, indices), expected, rtol=0, atol=1e-13)


def test_derivative_matrix_matches_numpy():
    expected = [np.polynomial.Legendre.basis(k).deriv()(Z) * np.sqrt(k + 0.5) for k in range(10)]
    found = derivative_matrix(9) @ host_table(Z, 9).T
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
