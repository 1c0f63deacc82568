"""`flow.inverse` and `flow.density`, against flows whose inverse and determinant are known."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import koopjax as kj
from koopjax._maps.inversion import search, seeds
from koopjax._solving.flows import targeting
from koopjax._solving.planning import covering

SIDE = 64
COUNT = SIDE**2
SPIRAL = {"spin": 3.0, "drag": 0.1}
MEAN = np.array([0.8, 0.1, 1.0])
COVARIANCE = np.array([[9, 2, 1], [2, 4, 0], [1, 0, 4]]) * 1e-4
WIDE = np.array([[0.04, 0.01], [0.01, 0.02]])
RATES = np.array([20.0, 1.0])


def spiral(x, p):
    """Outer states turn faster, and sink faster, so a box is wound up and shrinks unevenly."""
    return (x @ x) * (p["spin"] * jnp.array([-x[1], x[0]]) - p["drag"] * x)


def spiral_flow(x, t, spin=SPIRAL["spin"], drag=SPIRAL["drag"], xp=np):
    """The exact states after the time `t`, and the determinant of that map."""
    shrinking = 1 + 2 * drag * (x**2).sum(-1) * t
    with np.errstate(invalid="ignore"):  # Backward in time, far states blow up.
        turn = xp.exp((1j * spin / drag - 1) / 2 * xp.log(shrinking))
    z = (x[..., 0] + 1j * x[..., 1]) * turn
    return xp.stack([z.real, z.imag], -1), shrinking**-2.0


def decay(x, _):
    return -RATES.astype(x.dtype) * x


def grid(reach):
    centres = (np.arange(SIDE) + 0.5) / SIDE * 2 * reach - reach
    return np.stack(np.meshgrid(centres, centres, indexing="ij"), -1).reshape(COUNT, 2)


def in_square(seed):
    """Points of `[-1, 1]^2`, many of them on its sides and corners."""
    return np.random.default_rng(seed).uniform(-1.1, 1.1, (COUNT, 2)).clip(-1, 1)


@pytest.fixture(scope="module")
def wound():
    """One polynomial, whose corners are half a turn ahead of its centre at the last time."""
    return kj.flow_map(spiral, [-1, -1], [1, 1], [0.3, 0.7], SPIRAL, tol=1e-7)


@pytest.fixture(scope="module")
def gaussian_chain():
    """A dense chain on both sides of t0, for a correlated Gaussian with an uncertain parameter."""

    def no_polynomial(request, budget, propagator):
        return covering.Plan(None, np.full(request.problem.width, np.inf))

    with pytest.MonkeyPatch.context() as patch:  # A horizon that needs a chain is slow to plan.
        patch.setattr(covering, "single", no_polynomial)
        options = {"uncertain": ["spin"], "tol": 1e-6, "method": "map", "dense": True}
        flow = kj.gaussian_map(spiral, MEAN, COVARIANCE, [-0.3, 0.6], SPIRAL, **options)
    assert "chain of" in repr(flow)
    return flow


@pytest.fixture(scope="module")
def contracting():
    """A float32 map of a Gaussian, planned with x64 off, which collapses along its first axis."""
    with jax.enable_x64(False):
        return kj.gaussian_map(decay, MEAN[:2], WIDE, [0.05, 0.5, 2.0])


def test_the_inverse_is_right_on_a_wound_up_box_and_on_its_edge(wound):
    x0 = in_square(0)
    for t in (0.3, 0.7):
        y = spiral_flow(x0, t)[0]
        found = np.asarray(wound.inverse(y, t))
        assert abs(found - x0).max() < 1e-6 and abs(found).max() <= 1
        assert abs(spiral_flow(found, t)[0] - y).max() < 3e-7


def test_a_density_is_exact_with_no_false_zero_and_integrates_to_one(wound):
    y = grid(1.3)
    x0, determinant = spiral_flow(y, -0.7)
    inside = abs(x0).max(1) <= 1
    density = np.asarray(wound.density(y, 0.7))
    np.testing.assert_allclose(density, np.where(inside, determinant / 4, 0), rtol=1e-4)
    assert (np.isfinite(wound.inverse(y, 0.7)).all(1) == inside).all()
    assert abs(density.mean() * 2.6**2 - 1) < 1e-2  # The grid's own error, at a jump to zero.


def test_a_density_agrees_with_a_histogram(wound):
    samples = np.asarray(wound(np.random.default_rng(1).uniform(-1, 1, (100_000, 2))))[:, 1]
    counts = np.histogram2d(*samples.T, bins=4, range=[[-1.3, 1.3]] * 2)[0]
    cells = np.asarray(wound.density(grid(1.3), 0.7)).reshape(4, 16, 4, 16).mean((1, 3))
    np.testing.assert_allclose(counts / 100_000, cells * 0.65**2, atol=3e-3)


def test_a_target_just_beyond_the_edge_is_outside(wound):
    x0 = in_square(2)
    x0 *= (1 + 10 ** np.linspace(-5, -1, COUNT)[:, None]) / abs(x0).max(1, keepdims=True)
    y = spiral_flow(x0, 0.7)[0]
    y[:3] = [[1e300, 0], [np.inf, 0], [np.nan, 0]]
    expected = np.where(np.isnan(y).any(1), np.nan, 0)
    np.testing.assert_array_equal(wound.density(y, 0.7), expected)
    assert np.isnan(wound.inverse(y, 0.7)).all()


def test_a_search_from_poor_seeds_gives_no_false_zero(wound, monkeypatch):
    cube, signs = seeds._samples(2)
    in_one_corner = np.vstack([0.95 + 0.05 * cube[: seeds.SEEDS], cube[seeds.SEEDS :]])
    monkeypatch.setattr(seeds, "_samples", lambda m: (in_one_corner, signs))
    passage, y = targeting._pose(wound._parts(), spiral_flow(in_square(0)[:256], 0.7)[0], 0.7)
    found = jax.jit(lambda *both: search.preimages(*both))(passage, y)
    assert not found.is_outside.any() and not found.is_found.all()


def test_derivatives_under_jit_and_vmap_match_the_exact_ones(wound):
    def exact(y):
        x0, determinant = spiral_flow(y, -0.7, xp=jnp)
        return jnp.append(x0, determinant / 4)

    @jax.jit
    def slopes(flow, y, t):
        density = jax.grad(lambda y: flow.density(y, t).sum())(y)
        return jax.vmap(jax.jacfwd(flow.inverse), (0, None))(y, t), density

    y = spiral_flow(0.9 * in_square(3), 0.7)[0]
    y[:2] = [[1.5, 1.5], [np.nan, 0]]
    of_inverse, of_density = slopes(wound, y, 0.7)
    expected = jax.jit(jax.vmap(jax.jacfwd(exact)))(y)
    np.testing.assert_allclose(of_inverse[2:], expected[2:, :2], atol=1e-4)
    np.testing.assert_allclose(of_density[2:], expected[2:, 2], atol=1e-3)
    assert np.isnan(of_inverse[:2]).all()
    np.testing.assert_array_equal(of_density[:2], [[0, 0], [np.nan, np.nan]])
    assert all(np.isnan(part).all() for part in slopes(wound, y, 0.5))  # It was not planned.


def test_a_loaded_map_gives_the_same_answers(wound, tmp_path):
    wound.save(tmp_path / "map.npz")
    loaded, y = kj.load(tmp_path / "map.npz"), grid(1.3)
    np.testing.assert_array_equal(loaded.density(y, 0.1 + 0.2), wound.density(y, 0.3))


def gaussian_case(t, seed):
    """Targets from within and beyond the ellipsoid, their initial states, and their radii."""
    rng = np.random.default_rng(seed)
    directions, radii = rng.normal(size=(500, 3)), rng.uniform(0, 8, 500)
    directions *= (radii / np.linalg.norm(directions, axis=1))[:, None]
    x0 = MEAN + directions @ np.linalg.cholesky(COVARIANCE).T
    states, determinant = spiral_flow(x0[:, :2], t, x0[:, 2])
    density = multivariate_normal(MEAN, COVARIANCE).pdf(x0) / determinant
    return np.c_[states, x0[:, 2]], x0, density, radii


@pytest.mark.parametrize("t", [0.6, 0.41, 0.05, 0.0, -0.3])
def test_a_gaussian_chain_with_a_parameter_is_right_at_any_time(gaussian_chain, t):
    y, x0, density, radii = gaussian_case(t, seed=4)
    gap = radii - float(gaussian_chain._frame.radius)
    inside, clear = gap < 0, abs(gap) > 1e-3
    found = np.asarray(gaussian_chain.inverse(y, t))[clear]
    np.testing.assert_allclose(found, np.where(inside[:, None], x0, np.nan)[clear], atol=3e-6)
    found = np.asarray(gaussian_chain.density(y, t))[clear]
    np.testing.assert_allclose(found, np.where(inside, density, 0)[clear], rtol=1e-3)


def test_a_dense_map_has_derivatives_in_mapped_times(gaussian_chain):
    ts, y = np.array([0.02, -0.01, 0.7]), np.array([0.8, 0.12, 1.0])
    rates = jax.jit(jax.vmap(jax.jacfwd(gaussian_chain.inverse, 1), (None, 0)))(y, ts)
    for t, rate in zip(ts[:2], rates, strict=False):
        later, earlier = (spiral_flow(y[:2], -t - h, 1.0)[0] for h in (1e-6, -1e-6))
        np.testing.assert_allclose(rate, np.r_[later - earlier, 0] / 2e-6, atol=1e-4)
    assert np.isnan(rates[2]).all()


@pytest.mark.quick
def test_contraction_gives_nan_and_never_a_wrong_number(contracting):
    x0 = MEAN[:2] + 0.4 * in_square(5)[:200]
    with jax.enable_x64(False):
        for t in (0.5, 2.0):
            y = x0 * np.exp(-RATES * t)
            assert np.isnan(contracting.inverse(y, t)).all()
            assert np.isnan(contracting.density(y, t)).all()
            assert not contracting.density(y + np.array([0.1, 0]), t).any()


def test_slopes_that_tol_leaves_in_doubt_give_no_density(wound):
    coarse = dataclasses.replace(wound, tol=np.full(2, 1e-3), error=np.array(1e-3))
    x0 = in_square(6)
    y = spiral_flow(x0, 0.7)[0]
    density, at_corner = np.asarray(coarse.density(y, 0.7)), (abs(x0) == 1).all(1)
    assert np.isfinite(coarse.inverse(y, 0.7)).all()
    assert np.isnan(density[at_corner]).all() and np.isfinite(density[abs(x0).max(1) < 0.5]).all()


def test_a_flat_box_has_an_inverse_on_its_image_and_no_density(wound):
    box = jnp.array([[0.2, 0.5], [1.0, 0.5]])
    chain = dataclasses.replace(wound._chain, limits=box)  # The same polynomial, on a segment.
    flow = dataclasses.replace(wound, lower=box[0], upper=box[1], _chain=chain)
    x0 = np.stack([np.linspace(0.2, 1, 20), np.full(20, 0.5)], 1)
    y = spiral_flow(np.stack([x0, x0 + np.array([0, 1e-5])]), 0.7)[0]
    on_image, beside = flow.inverse(y, 0.7)
    assert abs(on_image - x0).max() < 1e-6 and (on_image[:, 1] == 0.5).all()
    assert np.isnan(beside).all()
    with pytest.raises(ValueError, match=r"no density.*no width along the axes \[1\]"):
        flow.density(y, 0.7)


@pytest.mark.quick
def test_a_gaussian_in_float32_is_exact_and_integrates_to_one(contracting):
    scales = np.exp(-RATES * 0.05)
    exact = multivariate_normal(MEAN[:2] * scales, WIDE * np.outer(scales, scales))
    y = exact.mean + grid(1.5) * scales
    with jax.enable_x64(False):
        density, found = map(
            np.asarray, (contracting.density(y, 0.05), contracting.inverse(y, 0.05))
        )
    assert density.dtype == found.dtype == np.float32
    np.testing.assert_allclose(density, exact.pdf(y), rtol=1e-3, atol=1e-7)
    assert abs(density.mean() * 3**2 * scales.prod() - 1) < 1e-4
    assert np.nanmax(abs(found - y / scales)) < 1e-4


def test_bad_input_gets_a_clear_error(wound, gaussian_chain):
    for method in (wound.inverse, wound.density):
        with pytest.raises(ValueError, match=r"not one of the map's planned times.*0\.3, 0\.7"):
            method([0.0, 0.0], 0.5)
        with pytest.raises(ValueError, match=r"y must have shape \(2,\)"):
            method(np.zeros((2, 3)), 0.3)
        with pytest.raises(ValueError, match="t must be one time"):
            method([0.0, 0.0], [0.3, 0.7])
    with pytest.raises(ValueError, match="not one of the map's planned times"):
        jax.jit(lambda y: wound.inverse(y, 0.5))(np.zeros(2))
    with pytest.raises(TypeError, match="no derivative in t"):
        jax.grad(wound.density, 1)(np.zeros(2), 0.3)
    with pytest.raises(ValueError, match="outside the map's planned span"):
        gaussian_chain.density(MEAN, 0.7)
    with pytest.raises(ValueError, match="1 uncertain parameter"):
        gaussian_chain.density(MEAN[:2], 0.6)
    with jax.enable_x64(False):
        singular = kj.gaussian_map(decay, [1.0, 1.0], np.ones((2, 2)), [0.05, 0.5, 2.0])
    with pytest.raises(ValueError, match=r"no density.*rank 1 in 2"):
        singular.density([0.0, 0.0], 0.5)
    assert wound.inverse(np.zeros((0, 2)), 0.3).shape == (0, 2)


def test_both_methods_lower_for_cuda(wound):
    both = jax.jit(lambda y: (wound.inverse(y, 0.3), wound.density(y, 0.3)))
    assert "callback" not in both.trace(grid(1)).lower(lowering_platforms=("cuda",)).as_text()
