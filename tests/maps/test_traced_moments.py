"""Moments under jit, vmap and grad, beside closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import koopjax as kj

TS = np.array([0.5, 1.0])
PLANNED = {"k": 0.5, "a": 0.0}


def field(x, params):
    """With a = 0, its moments are those of `exact`."""
    return jnp.array([-params["k"] * x[0], x[0] ** 2 + params["a"] * jnp.cos(9 * x[0])])


def exact(mean, covariance, k=0.5):
    """The mean and the covariance at `TS` of x e^(-k t) and y + c x^2, by Isserlis's theorem."""
    decay, c = jnp.exp(-k * TS), -jnp.expm1(-2 * k * TS) / (2 * k)
    (x, y), ((xx, xy), (_, yy)) = mean, (covariance + covariance.T) / 2
    across = decay * (xy + 2 * c * x * xx)
    second = yy + 4 * c * x * xy + c**2 * (4 * x**2 * xx + 2 * xx**2)
    matrix = jnp.array([[decay**2 * xx, across], [across, second]])
    return jnp.stack([decay * x, y + c * (x**2 + xx)], 1), jnp.moveaxis(matrix, -1, 0)


def both(moments):
    return moments.mean, moments.covariance


def assert_close(found, expected, atol):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=0, atol=atol), found, expected)


@pytest.fixture(scope="module")
def box():
    return kj.flow_map(field, [-2.0, -2.0], [2.0, 2.0], TS, PLANNED, tol=1e-8)


@pytest.fixture(scope="module")
def with_jacobian(box):
    """The moments for a mean and a covariance, and their derivatives in both, in reverse."""

    def moments(mean, covariance):
        return (both(box.moments(mean, covariance)),) * 2

    return jax.jit(jax.jacrev(moments, (0, 1), has_aux=True))


@pytest.mark.quick
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 2, "round"]))
def test_moments_and_their_gradients_for_any_covariance(with_jacobian, seed, rank):
    rng = np.random.default_rng(seed)
    root = 0.2 * np.eye(2) if rank == "round" else rng.uniform(-0.15, 0.15, (2, rank))
    gaussian = rng.uniform(-0.4, 0.4, 2), root @ root.T
    jacobian, moments = with_jacobian(*gaussian)
    assert_close(moments, exact(*gaussian), 1e-8)
    assert_close(jacobian, jax.jacfwd(exact, (0, 1))(*gaussian), 1e-6)


@pytest.mark.parametrize(
    "covariance",
    [np.eye(2), 0.01 * np.array([[1, 2], [2, 1]]), 0.01 * np.tri(2), -1e-9 * np.eye(2)],
    ids=["outside", "indefinite", "skew", "negative"],
)
def test_what_a_plain_call_refuses_is_nan_with_its_derivatives(box, with_jacobian, covariance):
    with pytest.raises(ValueError, match=r"outside|covariance must"):
        box.moments(np.zeros(2), covariance)
    assert all(np.isnan(a).all() for a in jax.tree.leaves(with_jacobian(np.zeros(2), covariance)))


def test_a_batch_fails_member_by_member_when_the_map_is_an_argument(box):
    means, covariance = np.array([[0.1, 0.2], [1.9, 0.0], [-0.3, 0.1]]), 0.04 * np.eye(2)
    moments = jax.jit(jax.vmap(kj.FlowMap.moments, (None, 0, None)))
    found = moments(box, means, covariance)
    assert np.isnan(found.mean[1]).all() and found.outside[1] > 0.3
    for i in (0, 2):
        assert_close((found.mean[i], found.covariance[i]), exact(means[i], covariance), 1e-8)
    moments.trace(box, means, covariance).lower(lowering_platforms=("cuda",))


def test_gradients_in_params_wait_for_a_term_that_the_values_lack(box):
    """At a = 0 three nodes a side give the values exactly, but not the derivative in a."""
    mean, covariance = np.array([0.2, 0.1]), np.diag([0.08, 0.01])

    def cost(params):
        found = box.moments(mean, covariance, params=params)
        return found.mean[-1, 1] + found.covariance[-1, 0, 0]

    def exact_cost(k):
        return exact(mean, covariance, k)[0][-1, 1] + exact(mean, covariance, k)[1][-1, 0, 0]

    def mean_cosine(t):
        rate = 9 * np.exp(-0.3 * t)
        return np.cos(rate * mean[0]) * np.exp(-(rate**2) * covariance[0, 0] / 2)

    value, gradient = jax.jit(jax.value_and_grad(cost))({"k": 0.3, "a": 0.0})
    in_a = scipy.integrate.quad(mean_cosine, 0, 1)[0]
    assert_close(value, exact_cost(0.3), 1e-8)
    assert_close(gradient, {"k": jax.grad(exact_cost)(0.3), "a": in_a}, 1e-7)


@pytest.mark.quick
def test_the_planned_distribution_under_jit(box):
    found = jax.jit(lambda: box.moments(higher=True))()
    assert_close(both(found), both(box.moments()), 1e-9)
    assert_close(found.kurtosis[:, 0], 1.8, 1e-7)


def test_observables_read_uncertain_parameters_the_time_and_traced_constants():
    flow = kj.gaussian_map(
        lambda x, p: jnp.array([p["v"], 0.0]),
        [0.0, 1.0, 0.5],
        np.diag([0.04, 0.0, 0.01]),
        TS,
        {"v": 0.0, "gain": 2.0},
        uncertain=["v"],
        tol=1e-9,
        outside=1e-14,
    )

    def mean(rate):
        def observables(x, p, t):
            return jnp.exp(rate * x[0]), p["gain"] * (x[0] - p["v"] * t) ** 2

        return flow.moments(observables=observables).mean

    def expected(rate):
        lognormal = jnp.exp(rate * 0.5 * TS + rate**2 * (0.04 + 0.01 * TS**2) / 2)
        return jnp.stack([lognormal, jnp.full(2, 0.08)], 1)

    assert isinstance(mean(1.5), np.ndarray)
    assert_close(mean(1.5), expected(1.5), 1e-8)
    assert_close(jax.jit(jax.jacrev(mean))(1.5), jax.jacrev(expected)(1.5), 1e-8)


def test_second_derivatives_of_a_loaded_map(box):
    loaded, mean = pickle.loads(pickle.dumps(box)), np.array([0.3, -0.1])

    def variance(moments, s):
        return moments(mean * s, s**2 * jnp.array([[0.03, 0.01 * s], [0.01 * s, 0.02]]))[1][
            -1, 1, 1
        ]

    second = jax.grad(jax.grad(variance, 1), 1)
    found = jax.jit(lambda s: second(lambda *a: both(loaded.moments(*a)), s))(1.0)
    assert_close(found, second(exact, 1.0), 1e-6)
    with pytest.raises(ValueError, match="does not hold its field"):
        loaded.moments(params=PLANNED)


def test_a_kink_does_not_settle_even_where_small_rules_miss_it(box):
    def moments(kink):
        return box.moments(
            [0.0, 0.0], 0.04 * np.eye(2), observables=lambda x: jnp.maximum(x[0] - kink, 0)
        )

    with pytest.raises(ValueError, match=r"did not converge.*smooth"):
        moments(np.array(0.5))
    assert np.isnan(jax.vmap(moments)(np.array([0.5])).mean).all()


def test_many_axes_and_a_singular_gaussian_among_them():
    rng = np.random.default_rng(0)
    matrix, root = rng.normal(size=(16, 16)) / 4, 0.02 * rng.normal(size=(16, 16))
    flow = kj.flow_map(lambda x, a: a @ x, -np.ones(16), np.ones(16), [1.0], matrix, tol=1e-8)
    step, mean = scipy.linalg.expm(matrix), np.full(16, 0.1)
    for covariance in (root @ root.T, root[:, :2] @ root[:, :2].T):
        spread = step @ covariance @ step.T
        assert_close(flow.moments(mean, covariance).covariance[0], spread, 1e-8)
    wave = jax.jit(lambda c: flow.moments(mean, c, observables=lambda x: x[0] ** 2).mean)(
        covariance
    )
    assert_close(wave[0, 0], (step @ mean)[0] ** 2 + spread[0, 0], 1e-8)


def test_the_share_outside_an_ellipsoid_and_a_scaled_singular_covariance():
    root = np.array([[1.0, 0], [2, 1], [-1, 3]]) / 10
    mean, covariance = np.ones(3), root @ root.T
    flow = kj.gaussian_map(lambda x, k: -k * x, mean, covariance, [1.0], 1.0, tol=1e-8)
    loaded = pickle.loads(pickle.dumps(flow))

    def spread(scale, shift):
        found = loaded.moments(mean + shift * root[:, 0], scale * covariance)
        return found.covariance[0, 2, 2], found.outside

    run = jax.jit(jax.value_and_grad(spread, has_aux=True))
    for scale, shift in [(1.0, 0.0), (0.5, 1.5), (1.7, 0.5)]:
        (value, outside), slope = run(scale, shift)
        limit = scipy.stats.chi2.isf(1e-9, 2) / scale
        assert outside == pytest.approx(scipy.stats.ncx2.sf(limit, 2, shift**2 / scale), rel=0.1)
        assert_close((value / scale, slope), (covariance[2, 2] * np.exp(-2),) * 2, 1e-8)


def test_float32():
    with jax.enable_x64(False):
        flow = kj.flow_map(field, [-2.0, -2.0], [2.0, 2.0], TS, PLANNED)
        flow, mean = pickle.loads(pickle.dumps(flow)), jnp.array([0.3, 0.1])

        def variance(moments, s):
            return moments(mean, jnp.diag(jnp.array([s, 0.0])))[1][-1, 1, 1]

        run = jax.value_and_grad(variance, 1)
        found = run(lambda *a: both(flow.moments(*a)), 0.05)
        assert found[0].dtype == np.float32
        assert_close(found, run(exact, 0.05), 3e-4)


def test_bad_input_names_the_cause(box):
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        jax.jit(box.moments)(np.zeros(2), np.ones(2))
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        jax.jit(box.moments)(np.zeros(3), np.eye(2))
    with pytest.raises(ValueError, match="structure"):
        box.moments(params={"k": 1.0})
    with pytest.raises(TypeError, match="observables must be a function"):
        box.moments(observables=[0])
    with pytest.raises(ValueError, match="observables are not finite"):
        box.moments(observables=lambda x: jnp.log(x[0]))
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(lambda higher: box.moments(higher=higher))(True)
