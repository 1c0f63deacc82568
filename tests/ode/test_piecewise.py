"""Random piecewise linear models, against their exact values and derivatives."""

import numpy as np

from experiments import piecewise


def test_values_and_first_derivatives_are_the_exact_ones():
    rng = np.random.default_rng(0)
    for part in range(8):
        found, right = piecewise.compared(rng, 250, stiff=64 if part == 0 else 0)
        np.testing.assert_allclose(found.values, right.values, rtol=0, atol=1e-8)
        np.testing.assert_allclose(found.slopes, right.slopes, rtol=1e-7, atol=1e-7)
        np.testing.assert_array_equal(found.resets, right.resets)
