import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import koopjax as kj
from experiments.clouds import satellite
from experiments.common import truth
from koopjax.systems import duffing

MATRIX = np.array([[0, 1, 0], [-1, -0.1, 0.3], [0.2, 0, -1.0]])


def linear(x, matrix):
    return matrix @ x


@given(st.integers(0, 10**6), st.integers(0, 3))
def test_a_linear_system_carries_any_covariance_exactly(seed, rank):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-4, 4, 3)
    root, mean = units[:, None] * rng.normal(size=(3, rank)), units * rng.normal(size=3)
    matrix = units[:, None] * MATRIX / units
    flow = kj.gaussian_map(linear, mean, root @ root.T, [2.0], matrix, tol=1e-8 * units)
    step = units[:, None] * scipy.linalg.expm(2 * MATRIX) / units
    x0, found = mean + rng.normal(size=(50, rank)) @ root.T, flow.moments()
    np.testing.assert_allclose(flow(x0)[:, 0] / units, x0 @ step.T / units, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.mean[0] / units, step @ mean / units, rtol=0, atol=1e-8)
    spread = step @ root / units[:, None]
    np.testing.assert_allclose(
        found.covariance[0] / np.outer(units, units), spread @ spread.T, atol=1e-7
    )


@pytest.mark.quick
def test_moments_other_parameters_and_a_saved_copy(tmp_path):
    mean, covariance = np.array([0.5, 0.1]), 0.03**2 * np.array([[1, 0.95], [0.95, 1.2]])
    flow = kj.gaussian_map(duffing, mean, covariance, [4.0], {"eps": 1.0}, tol=1e-8)
    z, w = np.polynomial.hermite_e.hermegauss(9)
    offsets = np.stack(np.meshgrid(z, z), -1).reshape(-1, 2) @ np.linalg.cholesky(covariance).T
    weights = np.outer(w, w).ravel() / w.sum() ** 2
    flow.save(tmp_path / "flow.npz")
    loaded = kj.load(tmp_path / "flow.npz")
    for scale, found in (
        (1, flow.moments()),
        (1, loaded.moments(higher=True)),
        (0.5, flow.moments(mean, covariance / 4)),
    ):
        ys = truth(duffing, mean + scale * offsets, [4.0], {"eps": 1.0})[:, 0]
        np.testing.assert_allclose(found.mean[0], weights @ ys, atol=1e-8)
        np.testing.assert_allclose(
            found.covariance[0], np.cov(ys.T, aweights=weights, ddof=0), atol=1e-8
        )
    x0 = mean + offsets[30:50]
    np.testing.assert_array_equal(loaded(x0), flow(x0))
    np.testing.assert_allclose(
        flow(x0, {"eps": 1.2}), truth(duffing, x0, [4.0], {"eps": 1.2}), atol=1e-8
    )
    with pytest.raises(ValueError, match="outside"):
        flow.moments(mean, 9 * covariance)


def test_it_leaves_out_the_share_that_it_may():
    flow = kj.gaussian_map(linear, np.ones(3), np.diag([1, 4, 9.0]), [1.0], MATRIX, outside=0.01)
    x0 = np.random.default_rng(0).normal(1, [1, 2, 3], (100_000, 3))
    assert np.isnan(flow(x0)[:, 0, 0]).mean() == pytest.approx(0.01, abs=1e-3)
    assert flow.moments().outside == pytest.approx(0.01)


def test_a_singular_gaussian_serves_numpys_samples_and_keeps_every_derivative():
    root = np.array([[1.0, 2, -1]]).T / 10
    flow = kj.gaussian_map(linear, np.ones(3), root @ root.T, [1.0], MATRIX)
    assert np.isfinite(
        flow(np.random.default_rng(0).multivariate_normal(np.ones(3), root @ root.T, 5000))
    ).all()
    assert np.isnan(flow([1.0, 1.0, 1.001])).all()
    np.testing.assert_allclose(
        jax.jacfwd(flow)(jnp.ones(3))[0], scipy.linalg.expm(MATRIX), atol=1e-6
    )


def test_an_orbit_to_the_rim_of_its_ellipsoid():
    rng, mean = np.random.default_rng(0), np.array([6878, 0, 0, 0, 4.73, 5.97])
    root = np.repeat([0.05, 5e-5], 3)[:, None] * rng.normal(size=(6, 6))
    tol = np.repeat([1e-4, 1e-7], 3)
    flow = kj.gaussian_map(satellite, mean, root @ root.T, [20_000.0], tol=tol)
    z = rng.normal(size=(300, 6))
    x0 = mean + 7.3 * z / np.linalg.norm(z, axis=1, keepdims=True) @ root.T
    assert (abs(flow(x0) - truth(satellite, x0, [20_000.0])) <= tol).all()


def test_an_uncertain_parameter():
    flow = kj.gaussian_map(
        lambda x, p: -p["k"] * x, [2, 1], np.diag([0, 0.04]), [1.0], {"k": 0.0}, uncertain=["k"]
    )
    assert flow.moments().mean[0, 0] == pytest.approx(2 * np.exp(-1 + 0.02), abs=1e-7)


@pytest.mark.parametrize(
    ("covariance", "options", "words"),
    [
        ([[1, 0.5], [0.4, 1]], {}, r"symmetric.*\[0, 1\]"),
        ([[1e-12, 2e-3], [2e-3, 1e6]], {}, "positive semi-definite"),
        ([[1, 0], [0, -1e-20]], {}, "positive semi-definite"),
        ([[0, 1e-9], [1e-9, 1]], {}, "positive semi-definite"),
        ([1, 1], {}, "np.diag"),
        (np.eye(2), {"outside": 0}, "between 0 and 1"),
    ],
)
def test_a_bad_gaussian_names_the_cause(covariance, options, words):
    with pytest.raises(ValueError, match=words):
        kj.gaussian_map(duffing, [0, 0], covariance, [1.0], **options)
