"""JAX's transformations, dtypes and devices, through assembly and propagation together."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from experiments.common import ROOT
from koopjax.systems import duffing

SQUARE = ([-1, -1], [1, 1])
TS = np.array([2.0, -1.3, 0.0, 0.01, 2.0])
X0 = np.random.default_rng(0).uniform(-0.6, 0.6, (6, 2))
POLYNOMIAL = kj.PolynomialField([[0, 1, 0], [-1, 0, -0.3]], [[1, 0], [0, 1], [3, 0]])


def position(v, steps):
    """A scalar function of eps, the state, a time, and one corner of the box."""
    model = kj.assemble(duffing, kj.Basis([-1, -1], [v[4], 1], 2), {"eps": v[0]})
    return kj.propagate(model, v[1:3], [v[3]], steps=steps)[0, 0]


def check_cuda_lowering(traced):
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text


def differences(function, v, h=1e-5):
    return np.array([(function(v + step) - function(v - step)) / (2 * h) for step in h * np.eye(5)])


@pytest.mark.parametrize(
    ("transform", "steps"),
    [pytest.param(jax.grad, 1, marks=pytest.mark.quick), (jax.jacfwd, 1), (jax.grad, 2)],
)
def test_first_derivatives_match_finite_differences(transform, steps):
    derivative = jax.jit(transform(lambda v: position(v, steps)))
    for eps, t in [(0.0, 3.0), (0.2, -4.0), (0.2, 0.0)]:
        v = np.array([eps, 0.5, 0.0, t, 1.1])
        expected = differences(lambda v: position(v, steps), v)
        np.testing.assert_allclose(derivative(v), expected, atol=1e-8)


def test_hessian_at_zero_eps_matches_finite_differences():
    v = np.array([0.0, 0.5, 0.0, 3.0, 1.1])
    expected = differences(lambda v: differences(lambda v: position(v, 1), v, 1e-4), v, 1e-4)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(lambda v: position(v, 1)))(v), expected, atol=1e-6
    )


def test_vmap_over_parameters_states_times_and_boxes():
    vs = np.array([[0.0, 0.5, 0.1, 300.0, 1.1], [0.2, -0.3, 0.4, -0.1, 0.9]])
    found = jax.jit(jax.vmap(lambda v: position(v, 1)))(vs)
    np.testing.assert_allclose(found, [position(v, 1) for v in vs], atol=1e-12)


def test_new_values_compile_nothing(compilations):
    def run(value):
        basis = kj.Basis([-1, -value], [1, 1], 3)
        model = kj.assemble(duffing, basis, {"eps": value})
        kj.koopman_matrix(
            kj.PolynomialField([[0, 1, 0], [-1, 0, -value]], POLYNOMIAL.exponents), basis
        )
        kj.propagate(model, value * X0, 100 * value * TS)

    run(0.5)
    compilations.clear()
    run(0.9)
    assert not compilations


def test_float32_stays_float32():
    basis = kj.Basis(*np.float32(SQUARE), 3)
    model = kj.assemble(duffing, basis, {"eps": np.float64(0.01)})
    with jax.numpy_dtype_promotion("strict"):
        found = kj.propagate(model, X0.tolist(), TS)
    others = jax.eval_shape(
        lambda: [
            basis(X0.tolist()),
            kj.koopman_matrix(POLYNOMIAL, basis),
            kj.observable_matrix(jnp.sin, basis),
            kj.propagate(model, X0.astype("f4"), TS, steps=2),
            kj.spectrum(model).residuals,
            kj.spectrum(model).propagate(X0.astype("f4"), TS),
        ]
    )
    assert {a.dtype for a in [model.K, model.H, found, *others]} == {np.dtype("f4")}
    expected = kj.propagate(kj.assemble(duffing, kj.Basis(*SQUARE, 3), {"eps": 0.01}), X0, TS)
    np.testing.assert_allclose(found, expected, atol=2e-6)


@pytest.mark.parametrize(
    ("f", "params", "steps"),
    [
        pytest.param(duffing, {"eps": 0.1}, 1, marks=pytest.mark.quick),
        (POLYNOMIAL, np.ones((2, 3)), 2),
    ],
)
def test_value_and_gradient_lower_for_cuda_at_full_precision(f, params, steps):
    def loss(params, x0, ts):
        model = kj.assemble(f, kj.Basis(*np.float32(SQUARE), 3), params, observables=jnp.sin)
        return kj.propagate(model, x0, ts, steps=steps).sum()

    traced = jax.jit(jax.value_and_grad(loss, (0, 1, 2))).trace(params, X0.astype("f4"), TS)
    check_cuda_lowering(traced)


def test_the_spectrum_lowers_for_cuda_at_full_precision():
    def analyse(model):
        spec = kj.spectrum(model)
        return spec.residuals, spec.eigenfunctions(X0), spec.propagate(X0, TS)

    traced = jax.jit(analyse).trace(kj.assemble(duffing, kj.Basis(*SQUARE, 3)))
    check_cuda_lowering(traced)


SHARDED = """
import jax, numpy as np, koopjax as kj
from jax.sharding import AxisType, NamedSharding, PartitionSpec

model = kj.assemble(kj.systems.duffing, kj.Basis([-1, -1], [1, 1], 2), {"eps": 0.0})
x0, ts = np.random.default_rng(0).uniform(-0.6, 0.6, (8, 2)), np.array([1.0, -2.0])
expected = x0[:, :1] * np.cos(ts) + x0[:, 1:] * np.sin(ts)
for kind, steps in [(AxisType.Auto, 2), (AxisType.Explicit, 1), (AxisType.Explicit, 2)]:
    sharding = NamedSharding(jax.make_mesh((4,), ("n",), axis_types=(kind,)), PartitionSpec("n"))
    ys = kj.propagate(model, jax.device_put(x0, sharding), ts, steps=steps)
    assert ys.dtype == np.float32 and ys.sharding.shard_shape(ys.shape) == (2, 2, 2)
    np.testing.assert_allclose(np.asarray(ys)[..., 0], expected, atol=2e-6)

    run = jax.jit(kj.propagate, static_argnames="steps")
    text = run.lower(model, jax.device_put(x0, sharding), ts, steps=steps).compile().as_text()
    assert not any(name in text for name in ("all-reduce", "all-gather", "all-to-all", "permute"))
"""


def test_sharded_states_without_x64():
    env = os.environ | {"JAX_ENABLE_X64": "0", "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=env, cwd=ROOT, check=True)
