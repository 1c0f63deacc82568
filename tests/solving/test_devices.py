import dataclasses
import functools
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from koopjax._ode import batch
from koopjax._solving.mapping import plan
from koopjax.systems import duffing

FOUR_DEVICES = """
    import re, sys, jax, jax.numpy as jnp, numpy as np, koopjax as kj
    from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

    def talks(function, *arguments):
        text = jax.jit(function).lower(*arguments).compile().as_text()
        return re.findall("all-reduce|all-gather|all-to-all|collective-permute", text)

    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, fun_name="": compiled.append((event.split("/")[-1], fun_name))
    )
    field = lambda x, k: -k * x**3
    flow = kj.flow_map(field, [-0.5], [0.5], [1.0, 2.0], 1.0)
    single, chained = map(kj.load, sys.argv[1:])
    last = kj.flow_map(field, [-0.5], [0.5], [2.0], 1.0)
    loss = lambda k, x: (flow(x, k) ** 2).mean()
    x = np.random.default_rng(0).uniform(-0.5, 0.5, (2**18, 2))
    cases = [(single, x[:64]), (single, x.reshape(2**9, 2**9, 2)), (last, x[:, :1])]
    cases.append((chained, x[: 2**16]))
    expected = [map_(states) for map_, states in cases]
    square, times = x[:40_000, :1] ** 2, np.array([1.0, 2.0])
    slope = np.mean(-2 * times * square**2 / (1 + 2 * times * square) ** 2)
    for kind in (AxisType.Auto, AxisType.Explicit):
        rows = NamedSharding(jax.make_mesh((4,), ("runs",), axis_types=(kind,)), P("runs"))
        for (map_, states), values in zip(cases, expected):
            states = jax.device_put(states, rows)
            ys = map_(states)
            assert ys.sharding.is_equivalent_to(rows, ys.ndim), (kind, ys.sharding)
            assert abs(np.asarray(ys) - values).max() < 1e-12
            assert not talks(lambda map_, x: map_(x), map_, states), (kind, states.shape)
        states = jax.device_put(x[:40_000, :1], rows)
        assert talks(jnp.sum, states)
        found = [jax.jit(jax.grad(loss))(1.0, states)]
        if kind == AxisType.Explicit:
            with jax.set_mesh(rows.mesh):
                found.append(jax.jit(jax.grad(loss))(1.0, states))
        np.testing.assert_allclose(found, slope, rtol=0, atol=1e-9)
        compiled.clear()
        for count in (8, 40_000):
            sol = kj.solve(field, jax.device_put(x[:count, :1], rows), [1.0], 1.0)
            assert sol.ys.sharding.is_equivalent_to(rows, 3)
            exact = x[:count, :1] / np.sqrt(1 + 2 * x[:count, :1] ** 2)
            assert abs(np.asarray(sol.ys)[:, 0] - exact).max() < 1e-8
        assert compiled.count(("backend_compile_duration", "jit(_evaluate)")) == 1
        few = jax.device_put(x[:8, :1], rows)
        traced = jax.jit(lambda x: kj.solve(field, x, [1.0], 1.0, stiff=False).ys)(few)
        assert traced.sharding.is_equivalent_to(rows, 3)
        assert abs(np.asarray(traced)[:, 0] - exact[:8]).max() < 1e-8
        many = jax.device_put(x[:40_000, :1], rows)
        program = jax.jit(lambda x: kj.solve(field, x, [1.0], 1.0, method="map", stiff=False))
        program = program.lower(many).compile()
        sol, text = program(many), program.as_text()
        assert sol.method == "map" and sol.ys.sharding.is_equivalent_to(rows, 3)
        assert abs(np.asarray(sol.ys)[:, 0] - exact).max() < 1e-8
        assert not re.findall("all-gather|all-to-all|collective-permute", text)
        rates = jax.device_put(np.linspace(0, 1, 8), rows)
        sol = kj.solve(field, [1.0], [1.0], 1.0, varying={"params": rates})
        assert [shard.data.shape for shard in sol.ok.addressable_shards] == [(2,)] * 4
        assert abs(np.asarray(sol.ys).ravel() - (1 + 2 * np.asarray(rates)) ** -0.5).max() < 1e-8
    alone = jax.jit(lambda x: kj.solve(field, x, [1.0], 1.0).ys).lower(x[:500, :1]).as_text()
    assert "xla_cpu_small_call" in alone  # The idle devices must not cost it its one kernel.
    print("checked")
"""

ONE_OF_TWO = """
    import sys, jax, numpy as np
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    from jax._src import distributed, xla_bridge  # Only to keep the collectives on loopback.
    from jax._src.lib import xla_client
    collectives = xla_client._xla.make_gloo_tcp_collectives(
        distributed.global_state.client, hostname="127.0.0.1"
    )
    xla_bridge.register_backend_factory(
        "cpu", lambda: xla_bridge.make_cpu_client(collectives), priority=0, fail_quietly=False
    )
    import koopjax as kj
    from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

    flow = kj.flow_map(lambda x, k: -k * x**2, [0.5], [1.0], [2.0], 1.0, tol=1e-10)
    x = np.linspace(0.5, 1, 5000)[:, None]
    rows = NamedSharding(jax.make_mesh((2,), ("runs",), axis_types=(AxisType.Auto,)), P("runs"))
    states = jax.make_array_from_callback(x.shape, rows, lambda index: x[index])
    (mine,) = flow(states).addressable_shards
    assert mine.data.shape == (2500, 1, 1)
    assert abs(mine.data[:, 0] - (x / (1 + 2 * x))[mine.index[0]]).max() < 1e-10
    sol = kj.solve(lambda x, k: -k * x**2, states, [2.0], 1.0, tol=1e-10)
    (mine,) = sol.ys.addressable_shards
    assert abs(mine.data[:, 0] - (x / (1 + 2 * x))[mine.index[0]]).max() < 1e-10
    assert "ok: 5,000 of 5,000" in str(sol) and sol.error < 1e-10
    slope = jax.jit(jax.grad(lambda k, x: flow(x, k).mean()))(1.0, states)
    print(float(slope.addressable_data(0)) / np.mean(-2 * x**2 / (1 + 2 * x) ** 2))
"""


def test_four_devices_on_automatic_and_explicit_meshes(flow, chained, python, tmp_path):
    paths = tmp_path / "single.npz", tmp_path / "chained.npz"
    flow.save(paths[0])
    chained.save(paths[1])
    assert "checked" in python(FOUR_DEVICES, *paths, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")


def test_two_processes_over_loopback(python):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        run = functools.partial(python, ONE_OF_TWO, address, JAX_PLATFORMS="cpu")
        outputs = list(pool.map(run, (0, 1)))
    for output in outputs:
        assert float(output.splitlines()[-1]) == pytest.approx(1, abs=1e-8)


def lowers_for_cuda(function, *arguments):
    def total(*arguments):
        return function(*arguments).sum()

    for each in (function, jax.grad(total, tuple(range(len(arguments))))):
        text = jax.jit(each).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text
        products = re.findall(r"dot_general.*", text)
        assert all("HIGHEST" in product for product in products)
    return products


def test_flows_and_their_gradients_lower_for_cuda(flow, chained):
    x0 = jnp.zeros((5000, 2))
    for each in (flow, dataclasses.replace(chained, _field=None)):  # The second is as if loaded.
        assert lowers_for_cuda(each, x0)
    lowers_for_cuda(lambda x, eps: flow(x, {"eps": eps}), x0, 0.1)


@pytest.mark.parametrize("m", [2, 24])
def test_solve_and_its_gradient_lower_for_cuda_as_they_would_there(monkeypatch, m):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def run(x0, matrix):
        return kj.solve(lambda x, A: A @ x, x0, [1.0, 2.0], matrix, event=lambda x: x[0]).ys

    with jax.enable_x64(False):
        products = lowers_for_cuda(run, jnp.ones((5000, m)), jnp.eye(m))
    assert m == 2 or products


@pytest.mark.quick
def test_a_cloud_under_jit_lowers_for_cuda_and_is_right_with_the_blocks_it_has_there(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(plan, "_MAX_SEARCH_BLOCK", 512)
    monkeypatch.setattr(batch, "_MAX_DEVICE_LANES", 2048)
    x0, ts = np.random.default_rng(0).uniform(0.5, 1, (3001, 2)), np.array([1.0, 2.0])
    x0[9] = 40

    def run(x0, k):
        return kj.solve(lambda x, k: -k * x**2, x0, ts, k, tol=1e-8, stiff=False)

    assert lowers_for_cuda(lambda k: run(x0, k).ys, 1.0)
    program = jax.jit(run)
    sol, exact = program(x0, 1.0), x0[:, None] / (1 + ts[:, None] * x0[:, None])
    assert sol._counts[:2].sum() == 3000 and abs(sol.ys - exact).max() < 1e-8

    x0 = np.random.default_rng(1).uniform(0, 200, x0.shape)  # No polynomial fits so wide a cloud.
    sol, exact = program(x0, 1.0), x0[:, None] / (1 + ts[:, None] * x0[:, None])
    assert sol._counts[2] == 3001 and abs(sol.ys - exact).max() < 1e-8


@pytest.mark.quick
def test_the_objective_and_its_gradient_lower_for_cuda():
    ts = np.linspace(0, 3, 8)
    cost = kj.objective(duffing, ts, np.c_[np.cos(ts), -np.sin(ts)], {"eps": 0.1})
    lowers_for_cuda(lambda eps, x0: cost({"eps": eps}, x0), 0.1, cost.x0)


def test_ten_million_states_need_little_beyond_the_input_and_the_output(flow, chained):
    x0 = jax.ShapeDtypeStruct((10**7, 2), float)
    for each in (flow, chained):
        compiled = jax.jit(lambda flow, x: flow(x)).lower(each, x0).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 300e6


def test_a_single_time_costs_no_copy_of_the_result():
    model = kj.assemble(duffing, kj.Basis([-1, -1], [1, 1], 3))
    lowered = jax.jit(kj.propagate).lower(
        model, jax.ShapeDtypeStruct((10**7, 2), float), np.ones(1)
    )
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 1e6


def test_a_gradient_over_ten_thousand_samples_of_a_signal_needs_little_memory():
    ts = 0.01 * np.arange(10_001)
    drive = kj.Signal(ts, np.ones_like(ts), "hold")
    flow = kj.flow_map(lambda x, k, u: u - k * x, [0], [1], [100.0], 2.0, inputs=drive, tol=1e-6)
    slope = jax.jit(jax.grad(lambda k: flow(jnp.array([0.5]), k).sum())).lower(2.0).compile()
    assert slope.memory_analysis().temp_size_in_bytes < 30e6
    assert slope(2.0) == pytest.approx(-1 / 4, abs=1e-6)
