"""The direct method for a cloud's pending states: in NumPy, on a device, and as on a GPU."""

import jax
import numpy as np
import pytest

import koopjax as kj
from koopjax._ode import batch
from koopjax._problem.parameters import Layout
from koopjax._solving import refusals
from koopjax._solving.integrating import blocks, direct, finishing, rounds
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


@pytest.fixture(params=[True, False], ids=["numpy", "device"])
def in_numpy(request, monkeypatch):
    monkeypatch.setattr(finishing, "MOST_IN_NUMPY", np.inf if request.param else -1)
    monkeypatch.setattr(finishing, "_BLOCK", 2**14)


def finish(problem, settings, x0, pending, **options):
    arrays = jax.device_put((x0[:, None], pending, np.full((len(x0), 1), 7.0)))
    return finishing.finish(problem, *arrays, settings, **options)


def test_each_pending_state_is_right_or_marked_and_no_other_is_touched(problem, settings, in_numpy):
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
    monkeypatch.setattr(finishing, "MOST_IN_NUMPY", -1)
    monkeypatch.setattr(finishing, "_BLOCK", 2**14)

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
    for module in (batch, blocks):
        monkeypatch.setattr(module, "compiled", lowering)
        monkeypatch.setattr(module, "_program", module._program.__wrapped__)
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


@pytest.mark.parametrize(
    ("missed", "is_blind", "passes"), [(5, False, True), (20, False, False), (0, True, False)]
)
def test_runs_that_agree_count_for_nothing_by_luck_or_on_the_wrong_scale(
    problem, settings, missed, is_blind, passes
):
    points = np.linspace(-1, -0.5, 100)[:, None]
    fine = direct.integrate(problem, points, settings).run
    coarse = fine._replace(values=fine.values + 100 * TOL * (np.arange(100) < missed)[:, None])
    job, before = problem.job(points, None, True), rounds.untried(100, 1e-6, False, 0.0, np)
    after = rounds.judged(
        job, before, (coarse, fine), settings.target, problem.dtype, np, is_blind=is_blind
    )
    status = rounds.without_flukes(before, after, np).status
    np.testing.assert_array_equal(status == kj.Status.OK, passes & (np.arange(100) >= missed))
