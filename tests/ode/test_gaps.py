import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from koopjax._ode import gaps


@given(st.integers(0, 10**6))
def test_no_step_stands_in_which_a_cubic_gap_dips_below_zero(seed):
    coefficients, one = np.random.default_rng(seed).normal(size=(4, 500)), jnp.ones(500)
    shares = np.linspace(0, 1, 201)[:, None]
    coefficients[-1] -= np.polyval(coefficients, shares).min(0) + 1e-3

    def gap(share):
        slope = np.polyval(coefficients[:-1] * np.array([[3], [2], [1]]), share)
        return gaps.Gap(one * np.polyval(coefficients, share), one * slope, 1e-12 * one)

    samples = [gap(share).value for share in gaps.SHARES]
    review = gaps.review(gap(0), gap(1), samples, one > 0, one, 1e-14 * one, one)
    starts_open = gap(0).value > 0
    assert (starts_open & (gap(1).value > 0)).any()
    assert (review.fails & (review.limit < 1))[starts_open].all()
