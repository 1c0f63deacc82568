import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from koopjax._polynomials.quadrature import box_grid, gauss_legendre


@pytest.mark.quick
@given(st.integers(1, 60))
def test_exact_up_to_its_degree(count):
    z, weights = gauss_legendre(count)
    powers = np.arange(2 * count)
    exact = np.where(powers % 2 == 0, 2 / (powers + 1), 0)
    np.testing.assert_allclose(z ** powers[:, None] @ weights, exact, rtol=0, atol=2e-15)


def test_three_point_rule():
    z, weights = gauss_legendre(3)
    np.testing.assert_allclose(z, [-(0.6**0.5), 0, 0.6**0.5], rtol=0, atol=2e-16)
    np.testing.assert_allclose(weights, [5 / 9, 8 / 9, 5 / 9], rtol=0, atol=4e-16)


def test_the_first_component_of_a_grid_varies_fastest():
    r = 3**-0.5
    expected = [[1 + a * r, 12 + 2 * b * r] for b in (-1, 1) for a in (-1, 1)]
    np.testing.assert_allclose(box_grid(jnp.array([0.0, 10]), jnp.array([2.0, 14]), 2), expected)
