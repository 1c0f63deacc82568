"""The direct method for a cloud's pending states: from the host, on a device, and as on a GPU."""

import jax
import numpy as np
import pytest

import koopjax as kj
from koopjax import _compiling
from koopjax._problem.parameters import Layout
from koopjax._problem.system import System
from koopjax._solving import refusals
from koopjax._solving.integrating import blocks, calls, direct, finishing, pairs, sharing
from koopjax._solving.problem import pose

TOL = 1e-7


@pytest.fixture(scope="module")
def problem():
    options = {"t0": 0.0, "inputs": None, "jumps": None}
    return pose(lambda x, _: x**2, 1, [1.0], Layout(None), np.dtype(float), **options)


@pytest.fixture(scope="module")
def settings(problem):
    """From easy states, so that the others need further rounds."""
    return direct.calibrate(problem, np.linspace(-1, 0, 20)[:, None], np.array([TOL]), 10**6)[0]


@pytest.fixture(params=[True, False], ids=["host", "device"])
def on_host(request, monkeypatch):
    monkeypatch.setattr(blocks, "is_viewable", lambda _: request.param)
    monkeypatch.setattr(finishing, "_CPU_BLOCK_NUMBERS", 2**14)
    monkeypatch.setattr(finishing, "_DEVICE_BLOCK_NUMBERS", 2**14)


def finish(problem, settings, x0, pending, **options):
    arrays = jax.device_put((x0[:, None], pending, np.full((len(x0), 1), 7.0)))
    return finishing.finish(problem, *arrays, settings, **options)


def test_each_pending_state_is_right_or_marked_and_no_other_is_touched(problem, settings, on_host):
    x0, pending = np.linspace(-1, 0.99, 6000), np.arange(6000) % 7 > 0
    x0[[100, 5000]], x0[2000] = (2.0, 4.0), np.nan
    found = finish(problem, settings, x0, pending)
    expected = np.where(pending, np.where(x0 < 1, x0 / (1 - x0), np.nan), 7)
    np.testing.assert_allclose(found.values[:, 0], expected, rtol=0, atol=TOL)
    status = np.where(np.isnan(x0), kj.Status.NOT_FINITE, (x0 > 1) * kj.Status.BLOW_UP)
    np.testing.assert_array_equal(found.status, status)
    assert (found.passed, found.failed) == (pending.sum() - 3, 3)
    assert np.nanmax(abs(found.values[:, 0] - expected)) < found.error[0] <= TOL

    x0[2000] = 0
    points, failed = finish(problem, settings, x0, pending, throw=True).failures
    assert "blows up near t = 0.5" in str(refusals.of_states(problem, points, settings, failed))
    assert (finish(problem, settings, x0, pending & False).values == 7).all()


def test_only_a_sample_and_a_few_counts_for_each_block_come_to_the_host(
    problem, settings, monkeypatch, host_bytes
):
    monkeypatch.setattr(blocks, "is_viewable", lambda _: False)
    monkeypatch.setattr(finishing, "_CPU_BLOCK_NUMBERS", 2**14)
    monkeypatch.setattr(finishing, "_DEVICE_BLOCK_NUMBERS", 2**14)

    def crossing(count):
        host_bytes.clear()
        assert finish(problem, settings, np.linspace(-1, 0.9, count), np.ones(count, bool)).passed
        return sum(host_bytes)

    few, many = crossing(6000), crossing(60_000)
    assert 0 < few < 50_000 and many - few < 54_000 / 8  # Less than a bit for each further state.


def test_a_gpu_pads_a_few_hundred_nodes_to_few_lanes_and_its_rounds_lower(
    problem, settings, monkeypatch
):
    class Lowered(Exception):
        pass

    def lowering(function, *options, **keywords):
        def call(*arguments):
            traced = jax.jit(function).trace(*arguments)
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
            if "stablehlo.while" in text and "stablehlo.sqrt" in text:  # It is the integrator.
                raise Lowered(text)
            return jax.jit(function)(*arguments)

        return call

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(System, "is_small", False)  # As a large field, which needs the GPU.
    monkeypatch.setattr(_compiling, "compiled", lowering)
    monkeypatch.setattr(sharing, "_runs", _compiling.kept(calls.runs, static=2))
    monkeypatch.setattr(_compiling, "_keeping", _compiling.kept(_compiling._laid_out, static=3))
    x0 = np.zeros(300)
    for call in (
        lambda: direct.integrate(problem, x0[:, None], settings),
        lambda: finish(problem, settings, x0, x0 == 0),
    ):
        with pytest.raises(Lowered) as caught:
            call()
        text = str(caught.value)
        assert "x1024xf64" in text and "131072" not in text
        assert "callback" not in text and "xla_cpu" not in text


def test_beside_a_gpu_the_nodes_of_a_small_field_are_integrated_on_the_cpu(
    problem, settings, monkeypatch
):
    calls_made, runs = [], sharing._runs

    def noting(stiff, width, *arguments):
        calls_made.append((jax.default_device.value.platform, width))
        return runs(stiff, width, *arguments)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(sharing, "_runs", noting)
    x0 = np.linspace(-1, 0, 300)[:, None]
    found = direct.integrate(problem, x0, settings)
    np.testing.assert_allclose(found.values, x0 / (1 - x0), rtol=0, atol=TOL)
    assert set(calls_made) == {("cpu", 64)} and not _compiling.on_cpu()


@pytest.fixture(scope="module")
def agreeing(problem, settings):
    """A hundred points, and runs of them that agree."""
    points = np.linspace(-1, -0.5, 100)[:, None]
    return points, sharing.runs(problem, points, calls.untried(100, settings), settings)[1]


def with_misses(fine, missed):
    values = fine[0].values + 100 * TOL * (np.arange(100) < missed)[:, None]
    return [(fine[0]._replace(values=values), fine[1]), fine]


@pytest.mark.parametrize(("missed", "passes"), [(5, True), (20, False)])
def test_runs_that_agree_by_luck_count_for_nothing_in_plain_and_traced_rounds(
    problem, settings, agreeing, missed, passes
):
    (points, fine), before = agreeing, calls.untried(100, settings)
    runs, job = with_misses(fine, missed), problem.job(points, None, True)
    plain = sharing.verdicts(problem, points, before, runs, settings)
    traced = traced_verdicts(job, jax.tree.map(lambda *a: np.concatenate(a), *runs), 1.0)
    for found in (plain, traced):
        is_ok = found.status == kj.Status.OK
        np.testing.assert_array_equal(is_ok, passes & (np.arange(100) >= missed))


@jax.jit
def traced_verdicts(job, runs, magnified):
    """At the default tolerance, of runs that were made on a scale so many times too large."""
    first = pairs.untried(np.dtype(float), job, None, [])
    first = first._replace(target=first.target._replace(scale=magnified * first.target.scale))
    return pairs.judged(np.dtype(float), job, None, first, runs)


def test_runs_that_agree_on_the_wrong_scale_count_for_nothing(problem, agreeing):
    points, fine = agreeing
    runs = jax.tree.map(lambda a: np.concatenate([a, a]), fine)
    assert traced_verdicts(problem.job(points, None, True), runs, 1e4).status.all()


@pytest.mark.usefixtures("cpu")
def test_a_first_call_on_a_cloud_compiles_the_integrator_and_the_verdicts_once(compilations):
    x0 = np.linspace(0.5, 1, 50_000)[:, None]
    x0[7] = 40.0
    sol = kj.solve(lambda x, _: -1.25 * x**2, x0, [1.0], tol=1e-9)
    assert sol.method != "direct" and sol._counts[-1]
    assert compilations.count("jit(runs)") == compilations.count("jit(verdicts)") == 1
    np.testing.assert_allclose(sol.ys[:, 0], x0 / (1 + 1.25 * x0), rtol=0, atol=1e-9)


ON_A_MESH = """
    import jax, numpy as np, koopjax as kj
    from jax.sharding import NamedSharding, PartitionSpec

    rows = NamedSharding(jax.make_mesh((2,), ("states",)), PartitionSpec("states"))
    x0 = np.linspace(-1, 0.9, 6000)[:, None]
    x0[4001] = 2.0

    options = {"method": "direct", "tol": 1e-7, "throw": False}
    sol = kj.solve(lambda x, _: x * x, jax.device_put(x0, rows), [1.0], **options)
    exact = np.where(x0 < 1, x0 / (1 - x0), np.nan)
    np.testing.assert_allclose(np.asarray(sol.ys)[:, 0], exact, rtol=0, atol=1e-7)
    assert sol.ys.sharding.is_equivalent_to(rows, 3)
    print(sol)
"""


@pytest.mark.quick
def test_a_cloud_on_a_mesh_is_integrated_where_it_lies(python):
    assert "ok: 5,999 of 6,000" in python(ON_A_MESH, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
