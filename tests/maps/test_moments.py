import numpy as np
import pytest

import koopjax as kj
from experiments.common import truth
from koopjax.systems import duffing


def dense(rule, centre, axes, values):
    """Moments by a tensor rule over an independent integrator."""
    z = np.stack(np.meshgrid(rule[0], rule[0], indexing="ij"), -1).reshape(-1, 2)
    w = np.outer(rule[1], rule[1]).ravel() / rule[1].sum() ** 2
    ys = values(centre + z @ axes)
    mean = np.tensordot(w, ys, 1)
    covariance = np.einsum("n,nti,ntj->tij", w, ys - mean, ys - mean)
    scaled = (ys - mean) / np.sqrt(np.einsum("tii->ti", covariance))
    return mean, covariance, np.tensordot(w, scaled**3, 1), np.tensordot(w, scaled**4, 1)


def uniform(flow, values, count=40):
    lower, upper = np.array(flow.lower[-2:]), np.array(flow.upper[-2:])
    rule = np.polynomial.legendre.leggauss(count)
    return dense(rule, (lower + upper) / 2, np.diag(upper - lower) / 2, values)


def agree(found, expected, atol):
    values = found.mean, found.covariance, found.skewness, found.kurtosis
    for value, reference, factor in zip(values, expected, (1, 1, 10, 10), strict=False):
        np.testing.assert_allclose(value, reference, rtol=0, atol=factor * atol)


@pytest.mark.quick
def test_uniform_moments_from_the_coefficients_and_by_quadrature(flow):
    expected = uniform(flow, lambda x: truth(duffing, x, flow.ts, {"eps": 0.1}))
    assert flow.moments().skewness is None
    agree(flow.moments(), expected[:2], 1e-9)
    agree(flow.moments(higher=True), expected, 1e-9)


def test_uniform_moments_of_a_chain(chained):
    expected = uniform(chained, lambda x: truth(duffing, x, chained.ts, {"eps": 1.0}), 90)
    agree(chained.moments(), expected[:2], 1e-6)


def test_a_correlated_gaussian(flow):
    mean, covariance = np.array([0.1, 0.05]), 0.07**2 * np.array([[1, 0.6], [0.6, 1.2]])
    rule, axes = np.polynomial.hermite_e.hermegauss(20), np.linalg.cholesky(covariance).T
    expected = dense(rule, mean, axes, lambda x: truth(duffing, x, flow.ts, {"eps": 0.1}))
    agree(flow.moments(mean, covariance, higher=True), expected, 1e-8)


def test_an_uncertain_parameter_beside_a_known_state():
    flow = kj.flow_map(
        lambda x, k: -k * x, [2.0], [2.0], [1.0], 1.0, uncertain=(0.5, 1.5), tol=1e-10
    )
    mean, square = 2 * (np.exp(-0.5) - np.exp(-1.5)), 2 * (np.exp(-1) - np.exp(-3))
    agree(flow.moments(), ([[mean]], [[[square - mean**2]]]), 1e-9)


def test_a_gaussian_that_spills_over_the_box_says_so(flow):
    with pytest.warns(UserWarning, match="outside the box"):
        assert 1e-5 < flow.moments(covariance=0.14**2 * np.eye(2)).outside < 1e-3
    with pytest.raises(ValueError, match="outside the box"):
        flow.moments(covariance=0.3**2 * np.eye(2))
    with pytest.raises(ValueError, match="negative eigenvalue"):
        flow.moments(covariance=1e-4 * np.array([[1, 2], [2, 1]]))
    with pytest.raises(ValueError, match="shape"):
        flow.moments([0, 0], [1e-3, 1e-3])
