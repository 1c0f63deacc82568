import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from koopjax import _compiling
from koopjax._problem.capture import capture
from koopjax._problem.rewrites import is_steep


def decayed(field, params=None):
    return float(kj.solve(field, [1.0], [1.0], params).ys[0, 0])


@pytest.mark.quick
def test_a_changed_global_is_seen_even_inside_a_jitted_helper():
    held = {}

    def field(x, params):
        return -held["helper"](x) * held["rate"]

    for entry, held["rate"] in ((1.0, 1.0), (2.0, 1.0), (2.0, 1.5)):
        matrix = jnp.array([[entry]])
        held["helper"] = jax.jit(lambda x, matrix=matrix: matrix @ x)
        assert decayed(field) == pytest.approx(np.exp(-entry * held["rate"]), abs=1e-8)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_changed_random_key_is_seen(wrap):
    for seed in (0, 1):
        key = jax.random.key(seed)
        draw = wrap(lambda key=key: jax.random.uniform(key))
        assert decayed(lambda x, _, draw=draw: -draw() * x) == pytest.approx(
            np.exp(-draw()), abs=1e-8
        )


def test_a_map_keeps_its_field_and_its_times_as_they_were_planned():
    factor, ts = np.ones(1), np.array([1.0])

    def field(x, k):
        return -factor * k * x

    flow = kj.flow_map(field, [0.5], [1.5], ts, 1.0)
    factor[:] = 2
    ts += 10
    assert flow([1.0], 1.0) == pytest.approx(np.exp(-1), abs=1e-8) and flow.ts == 1
    assert kj.flow_map(field, [0.5], [1.5], [1.0], 1.0)([1.0], 1.0) == pytest.approx(
        np.exp(-2), abs=1e-8
    )


@pytest.mark.quick
def test_a_new_lambda_for_the_same_field_compiles_nothing(compilations):
    for rate in (1.0, 2.0):
        compilations.clear()
        found = decayed(lambda x, k: -k * jax.nn.relu(x) + 0 * jnp.sin(x), rate)
        assert found == pytest.approx(np.exp(-rate), abs=1e-8)
    assert not compilations


@pytest.mark.quick
def test_captures_that_close_over_different_arrays_share_one_program_that_holds_neither():
    twos, threes = np.full(2, 2.0), np.full(2, 3.0)
    first, second = capture(lambda x: twos * x, twos), capture(lambda x: threes * x, twos)
    assert first.program is second.program
    assert all(value is None for value in getattr(first.program.jaxpr, "consts", ()))
    assert first(np.ones(2))[0] == 2 and second(np.ones(2))[0] == 3


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
def test_programs_that_are_forgotten_are_freed():
    counts = []
    for rate in (1.1, 1.2, 1.3, 1.4):
        decayed(lambda x, _, rate=rate: -rate * x)
        _compiling.forget_programs()
        gc.collect()
        counts.append(len(Path("/proc/self/maps").read_text().splitlines()))
    assert counts[-1] - counts[1] < 20


def test_a_while_loop_in_the_field():
    def field(x, k):
        root = jax.lax.while_loop(lambda r: abs(r * r - k) > 1e-14, lambda r: (r + k / r) / 2, k)
        return -root * x

    flow = kj.flow_map(field, [0.5], [1.5], [1.0], 4.0)
    value, slope = jax.value_and_grad(lambda k: flow([1.0], k).sum())(4.0)
    assert (value, slope) == pytest.approx((np.exp(-2), -np.exp(-2) / 4), abs=1e-8)


def test_flags_in_params():
    params = {"on": np.array([True, False]), "k": 1.0}
    flow = kj.flow_map(
        lambda x, p: -jnp.where(p["on"], p["k"] * x, 0), [0, 0], [1, 1], [1.0], params
    )
    other = {"on": np.array([False, True]), "k": 2.0}
    np.testing.assert_allclose(jax.jit(flow)(jnp.ones(2), other), [[1, np.exp(-2)]], atol=1e-8)
    flow = kj.flow_map(lambda x, p: -p["k"] * x[p["on"]] + 0 * x, [0, 0], [1, 1], [1.0], params)
    np.testing.assert_allclose(flow([1.0, 1.0], params), [[np.exp(-1)] * 2], atol=1e-8)
    assert np.isnan(flow([1.0, 1.0], other)).all()


@pytest.mark.quick
@pytest.mark.parametrize("name", ["sin", "cos"])
def test_the_vectorised_sine_keeps_full_accuracy(name):
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=9000) * 10.0 ** rng.uniform(-9, 7, 9000), np.pi / 2 * np.arange(99)]
    found = jax.jit(capture(getattr(jnp, name), x))(x)
    np.testing.assert_allclose(found, getattr(np, name)(x), rtol=7e-16, atol=0)
    assert abs(jax.jit(capture(getattr(jnp, name), 1e300))(1e300)) <= 1.001


@pytest.mark.parametrize("exponent", [-1.5, -0.5, 0.5, 1.5, 2.0, 2.5])
def test_powers_keep_their_values_and_slopes(exponent):
    x = np.array([0.0, 0.3, 7.0, -2.0])
    pair = [
        jax.jvp(f, (x,), (1 + 0 * x,))
        for f in (capture(lambda x: x**exponent, x), lambda x: x**exponent)
    ]
    pair[0] = pair[0][0], np.where(is_steep(pair[0][1]) & (pair[0][1] > 0), np.inf, pair[0][1])
    np.testing.assert_allclose(*pair, rtol=1e-15)


@pytest.mark.parametrize("shapes", [((3,), (3,)), ((2, 3), (3,)), ((3,), (3, 2)), ((2, 3), (3, 4))])
def test_short_products_are_written_out_rightly(shapes):
    a, b = (np.random.default_rng(0).normal(size=shape) for shape in shapes)
    np.testing.assert_allclose(capture(jnp.matmul, a, b)(a, b), a @ b, atol=1e-15)


def test_solve_leaves_no_trace_in_the_process(python):
    script = """
        import multiprocessing, sys, threading, numpy as np, threadpoolctl, koopjax as kj
        from concurrent.futures import ThreadPoolExecutor
        blas = lambda: [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        before, threads = blas(), threading.active_count()
        sys.stderr, kj._progress.DELAY = object(), 0
        x0 = np.linspace(0, 1, 9000)[:, None]
        with ThreadPoolExecutor(2) as pool:
            solve = lambda k: kj.solve(lambda x, k: -k * x**2, x0, [1.0], k)
            found = list(pool.map(solve, range(6)))
        kj.solve(lambda x, k: -k * x**2, x0, [1.0], 1, method="direct")
        sys.stderr = sys.__stderr__
        assert all(abs(s.ys[:, 0] - x0 / (1 + k * x0)).max() < 1e-8 for k, s in enumerate(found))
        multiprocessing.set_start_method("spawn")
        print(blas() == before, threading.active_count() == threads)
    """
    assert python(script).split() == ["True", "True"]


@pytest.mark.usefixtures("cpu")
def test_an_option_that_xla_no_longer_knows_is_dropped(monkeypatch):
    monkeypatch.setattr(_compiling, "_OPTIONS", (("xla_cpu_gone", 1), *_compiling._OPTIONS))
    monkeypatch.setattr(_compiling, "_unknown_options", set())
    assert _compiling.compiled(lambda x: 2 * x)(3.0) == 6
    assert _compiling._unknown_options == {"xla_cpu_gone"}


def test_a_kept_function_compiles_once_for_each_shape_and_keeps_only_the_latest(compilations):
    scaled = _compiling.kept(lambda factor, x: factor * x, static=1)
    on_device = jax.device_put(np.ones(2))
    compilations.clear()
    found = _compiling.in_threads(lambda x: scaled(2, x), [np.ones(2), on_device] * 2, 4)
    assert (np.array(found) == 2).all() and len(compilations) == 1
    for factor in range(3, 3 + _compiling.PROGRAMS_KEPT):
        assert jax.eval_shape(lambda x, factor=factor: scaled(factor, x), on_device).shape == (2,)
    assert scaled(2, on_device)[0] == 2 and compilations.count("jit(<lambda>)") == 2


def test_captures_with_reverse_rules_are_equal_only_if_the_rules_are():
    def captured(factor):
        ruled = jax.custom_vjp(lambda x: 2 * x)
        ruled.defvjp(lambda x: (2 * x, None), lambda _, weights: (factor * weights,))
        return capture(ruled, np.ones(2)).program

    assert captured(2.0) == captured(2.0) != captured(3.0)
