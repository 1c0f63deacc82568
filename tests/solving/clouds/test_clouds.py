import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from experiments.clouds import CLOUDS
from experiments.common import truth
from koopjax._maps import projection
from koopjax._solving.clouds import concrete, evaluation, memory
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


def test_many_times_still_get_a_polynomial():
    cloud, ts = CLOUDS["kepler"], np.linspace(0, 50, 200)
    x0 = cloud.points(100_000)
    sol, rows = kj.solve(cloud.f, x0, ts, tol=cloud.tol), outermost(x0, 2)
    assert sol.method == "map"
    np.testing.assert_allclose(sol.ys[rows], truth(cloud.f, x0[rows], ts), rtol=0, atol=cloud.tol)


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

    fits, project = [], projection.project
    monkeypatch.setattr(projection, "project", lambda *a, **k: fits.append(1) or project(*a, **k))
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


def decay(x, params):
    return -(x**2)


def test_a_cloud_that_is_evaluated_in_pieces_is_right_in_each(monkeypatch):
    monkeypatch.setattr(evaluation, "RECYCLED", 2**18)
    x0 = np.random.default_rng(0).normal(1, 0.05, (3, 20_003, 1))
    x0[[0, -1], [3, -3]] = 40.0
    sol = kj.solve(decay, x0, [1.0], tol=1e-9)
    assert sol.method != "direct" and abs(sol.ys[..., 0, :] - x0 / (1 + x0)).max() <= 1e-9


def test_states_that_are_not_finite_are_found_however_few_or_many():
    x0 = np.linspace(0.5, 1, 2**16)[:, None]
    x0[12_345] = np.nan
    for method in ("auto", "direct"):
        with pytest.raises(ValueError, match="number 12345"):
            kj.solve(decay, x0, [1.0], method=method)
    x0[3:] = np.inf
    sol = kj.solve(decay, x0, [1.0], throw=False)
    assert sol.ok.sum() == 3 and (sol.status[3:] == kj.Status.NOT_FINITE).all()
    assert sol.tol == pytest.approx(0.5e-8, rel=0.01)


def test_what_comes_to_the_host_does_not_grow_with_the_cloud(monkeypatch, host_bytes):
    monkeypatch.setattr("koopjax._memory.on_cpu", lambda: False)  # NumPy can then view nothing.

    def crossing(count):
        x0 = np.linspace(0.5, 1, count)[:, None]
        x0[7] = 40.0
        x0 = jax.device_put(x0)
        memory._memories.clear()
        host_bytes.clear()
        sol = kj.solve(decay, x0, [1.0], tol=1e-9)
        assert sol.method != "direct" and sol._counts[-1]
        return sum(host_bytes)

    few, many = crossing(2**16), crossing(2**21)
    assert 0 < few < 2**21 and many - few < 2**21 / 8  # Less than a bit for each further state.


def test_a_result_takes_its_shape_with_no_copy_and_can_be_donated(monkeypatch):
    shape, places = concrete._cloud_fields, []

    def watched(problem, cloud, values, status):
        places.append(values.unsafe_buffer_pointer())
        return shape(problem, cloud, values, status)

    monkeypatch.setattr(concrete, "_cloud_fields", watched)
    x0 = np.linspace(0.5, 1, 2**16)[:, None]
    ys = kj.solve(decay, x0, [1.0], tol=1e-9).ys
    assert ys.unsafe_buffer_pointer() == places[0] and not ys.committed
    expected = 2 * np.array(ys)
    assert np.array_equal(jax.jit(lambda y: 2 * y, donate_argnums=0)(ys), expected)


def test_the_programs_on_a_cloud_lower_for_cuda_as_they_would_there(monkeypatch):
    x0 = np.random.default_rng(0).normal(1, 0.05, (2**16, 1))
    memory._memories.clear()
    kj.solve(decay, x0, [1.0], tol=1e-9)
    evaluator = next(reversed(memory._memories.values())).cloud_map.evaluator
    static, points = (np.dtype(float), ()), jnp.asarray(x0)
    on_cpu = jax.jit(lambda: evaluation._evaluate(*static, evaluator, points))()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    program = jax.jit(lambda *arguments: evaluation._evaluate(*static, *arguments))
    text = program.trace(evaluator, points).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "stablehlo.while" not in text
    (values, pending), (served, extremes, rows) = program(evaluator, points)
    np.testing.assert_allclose(values, x0 / (1 + x0), rtol=0, atol=1e-8)
    assert served == on_cpu[1][0] == (~pending).sum()
    np.testing.assert_array_equal(rows[0], on_cpu[1][2][0])
    assert rows[0, extremes[0].argmax()] == np.where(pending, 0, x0[:, 0]).argmax()
