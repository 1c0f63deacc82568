import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from experiments.clouds import CLOUDS
from experiments.common import truth
from koopjax._solving.planning import polynomial
from koopjax.systems import duffing, pendulum


def outermost(points, count):
    spread = np.where(np.ptp(points, axis=0) > 0, points.std(0), 1)
    return np.r_[np.argsort(-(((points - points.mean(0)) / spread) ** 2).sum(1))[:count], :count]


def square(count, half=0.7, seed=0):
    return np.random.default_rng(seed).uniform(-half, half, (count, 2))


@pytest.mark.parametrize("name", CLOUDS)
def test_a_reference_cloud_meets_its_tolerance_on_its_outermost_states(name):
    cloud = CLOUDS[name]
    points = cloud.points(100_000)
    sol, rows = cloud.solve(points), outermost(points, 12)
    expected = truth(cloud.field, points[rows], [cloud.until], stiff=cloud.stiff)
    assert sol.ok.all() and sol.method == (
        "direct" if name in ("epidemic", "separatrix") else "map"
    )
    assert (abs(sol.ys[rows] - expected[..., : sol.ys.shape[-1]]) <= np.array(cloud.tol)).all()


@pytest.mark.quick
@pytest.mark.parametrize("eps", [0.01, 0.05])
def test_weak_nonlinearity_runs_on_the_koopman_matrix(eps):
    x0, ts = square(20_000), np.linspace(0, 10, 11)
    sol, rows = kj.solve(duffing, x0, ts, {"eps": eps}, tol=1e-8), outermost(x0, 50)
    assert sol.method == "galerkin" and "galerkin: " in str(sol)
    np.testing.assert_allclose(
        sol.ys[rows], truth(duffing, x0[rows], ts, {"eps": eps}), rtol=0, atol=1e-8
    )


@pytest.mark.parametrize("count", [1, 7, 5000])
@pytest.mark.parametrize("method", ["galerkin", "map", "direct"])
def test_a_method_can_be_insisted_on(method, count):
    x0 = square(count)
    sol = kj.solve(pendulum, x0, [-1.0, 3.0], method=method, tol=1e-7)
    assert sol.method == method
    np.testing.assert_allclose(
        sol.ys[:50], truth(pendulum, x0[:50], [-1.0, 3.0]), rtol=0, atol=1e-7
    )


def test_outliers_and_heavy_tails_go_direct_and_the_rest_keep_their_polynomial():
    x0 = 0.02 * np.random.default_rng(0).standard_t(3, (60_000, 2)) + [1, 0]
    x0[::500] += 3
    sol = kj.solve(pendulum, x0, [20.0], tol=1e-7)
    assert sol.method == "map" and "direct: " in str(sol)
    np.testing.assert_allclose(
        sol.ys, kj.solve(pendulum, x0, [20.0], tol=1e-9, method="direct").ys, atol=1e-7
    )


def test_a_flat_oblique_cloud_in_many_dimensions_gets_a_small_polynomial():
    rng, field = np.random.default_rng(0), CLOUDS["lorenz96"].f
    x0 = 8 + np.sin(np.arange(40)) + 1e-2 * rng.normal(size=(20_000, 2)) @ rng.normal(size=(2, 40))
    x0[5, 7] += 1e-4  # Off the plane.
    sol, rows = kj.solve(field, x0, [0.3], tol=1e-7), outermost(x0, 10)
    assert sol.method == "map"
    np.testing.assert_allclose(sol.ys[rows], truth(field, x0[rows], [0.3]), rtol=0, atol=1e-7)


def test_the_few_states_that_meet_a_kink_are_found():
    def walled(x, params):
        return jnp.array([x[1], -x[0] - 20 * jnp.maximum(x[0] - 1.19, 0)])

    x0 = 0.05 * np.random.default_rng(0).normal(size=(100_000, 2)) + [0, 1]
    hit = np.hypot(*x0.T) > 1.19
    sol, rotated = kj.solve(walled, x0, [4.0], tol=1e-7), (x0[:, 0] + 1j * x0[:, 1]) * np.exp(-4j)
    assert 2 < hit.sum() < 30
    np.testing.assert_allclose(
        sol.ys[hit, 0], [truth(walled, x, [4.0])[0] for x in x0[hit]], atol=1e-7
    )
    np.testing.assert_allclose(sol.ys[~hit, 0, 0], rotated.real[~hit], rtol=0, atol=1e-7)


def test_a_later_call_keeps_the_polynomial_only_while_it_serves(monkeypatch):
    def error(x0, eps=1.0):
        sol, rows = kj.solve(duffing, x0, [3.0], {"eps": eps}, tol=1e-7), outermost(x0, 30)
        assert sol.method != "direct"
        return abs(sol.ys[rows] - truth(duffing, x0[rows], [3.0], {"eps": eps})).max()

    fits, project = [], polynomial.project
    monkeypatch.setattr(polynomial, "project", lambda *a, **k: fits.append(1) or project(*a, **k))
    assert error(square(50_000)) < 1e-7 and error(square(50_000, seed=1)) < 1e-7 and len(fits) == 1
    assert error(square(50_000, 0.8)) < 1e-7
    assert error(square(50_000), eps=1.001) < 1e-7 and len(fits) > 1


def test_identical_states():
    sol = kj.solve(pendulum, np.r_[np.ones((5000, 2)), [[1.0, 0.5]]], [2.0])
    np.testing.assert_allclose(sol.ys[-2:], truth(pendulum, [[1, 1], [1, 0.5]], [2.0]), atol=1e-8)


def test_a_long_horizon_gets_a_chain():
    x0 = square(20_000, 0.9)
    sol = kj.solve(duffing, x0, [25.0], {"eps": 1.0}, tol=1e-5, method="map")
    rows = outermost(x0, 50)
    assert sol.method == "map"
    np.testing.assert_allclose(
        sol.ys[rows], truth(duffing, x0[rows], [25.0], {"eps": 1.0}), atol=1e-5
    )


def test_a_cloud_that_is_checked_in_parts_is_right_in_each():
    x0 = np.linspace(0.5, 1, 2**20 + 9)[:, None]
    x0[[3, -3]] = 40.0
    sol = kj.solve(lambda x, _: -(x**2), x0, [1.0], tol=1e-9)
    assert sol.method != "direct" and abs(sol.ys[:, 0] - x0 / (1 + x0)).max() <= 1e-9
