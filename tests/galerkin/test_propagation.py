import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import example, given
from hypothesis import strategies as st

import koopjax as kj
from experiments.common import truth
from koopjax.systems import duffing, pendulum

SQUARE = ([-1, -1], [1, 1])
TS = np.array([2.0, -1.3, 0.0, 0.01, 2.0])
X0 = np.random.default_rng(0).uniform(-0.6, 0.6, (6, 2))


def linear(x, A):
    return A @ x


@pytest.mark.quick
@given(st.lists(st.floats(-1, 1), min_size=4, max_size=4))
@example([0, 1, 0, 0])  # nilpotent
@example([0, 1, -1, -2])  # critically damped
@example([-1, 0, 0, -1])  # repeated
@example([1, 1, 1, 1])  # singular and growing
@example([0, 0, 0, 0])
def test_linear_systems_are_exact(entries):
    A = np.reshape(entries, (2, 2)).astype(float)
    model = kj.assemble(linear, kj.Basis([-1, -2], [3, 1], 3), A)
    # SciPy's expm is right to rounding only for small arguments.
    flows = [np.linalg.matrix_power(scipy.linalg.expm(A * t / 16), 16) for t in TS]
    expected = np.stack([X0 @ flow.T for flow in flows], axis=1)
    np.testing.assert_allclose(kj.propagate(model, X0, TS), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("order", [3, 7])
def test_a_rotation_holds_over_long_horizons(order):
    ts = np.array([10.7, 85, 687, 1e6, -1e6])
    model = kj.assemble(duffing, kj.Basis(*SQUARE, order), {"eps": 0.0})
    ys = np.asarray(kj.propagate(model, X0, ts))
    expected = (X0[:, :1] + 1j * X0[:, 1:]) * np.exp(-1j * ts)
    assert (np.abs(ys[..., 0] + 1j * ys[..., 1] - expected) < 1e-13 * np.abs(ts)).all()


def test_error_falls_with_the_order():
    ts, params = 5 * TS, {"eps": 0.01}
    expected = truth(duffing, X0, ts, params)
    models = [kj.assemble(duffing, kj.Basis(*SQUARE, order), params) for order in (3, 5, 7)]
    errors = [np.abs(kj.propagate(model, X0, ts) - expected).max() for model in models]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    assert errors[2] < 1e-7


def test_legs_rescue_a_strong_nonlinearity_for_any_observable():
    def g(x):
        return jnp.cos(x[0]) * x[1]

    ts, basis = np.array([10.0, -7.0]), kj.Basis([-2, -2], [2, 2], 13)
    states = truth(pendulum, 1.5 * X0, ts)
    expected = np.cos(states[..., :1]) * states[..., 1:]
    model = kj.assemble(pendulum, basis, observables=g)
    assert np.abs(kj.propagate(model, 1.5 * X0, ts) - expected).max() > 1
    np.testing.assert_allclose(kj.propagate(model, 1.5 * X0, ts, steps=80), expected, atol=1e-8)


def test_legs_are_repeated_single_steps():
    model = kj.assemble(duffing, kj.Basis(*SQUARE, 3), {"eps": 0.5})
    found = kj.propagate(model, X0, TS, steps=3)
    for i in (0, 1):
        x = X0
        for _ in range(3):
            x = kj.propagate(model, x, TS / 3)[:, i]
        np.testing.assert_allclose(found[:, i], x, atol=1e-14)


@pytest.mark.parametrize("steps", [1, 3])
def test_batch_shapes(steps):
    model = kj.assemble(duffing, kj.Basis(*SQUARE, 3), {"eps": 0.5})
    flat = np.asarray(kj.propagate(model, X0, TS, steps=steps))
    for x0, expected in [
        (X0[0].tolist(), flat[0]),
        (X0.reshape(3, 2, 2), flat.reshape(3, 2, 5, 2)),
        (X0[:0], flat[:0]),
    ]:
        found = kj.propagate(model, x0, TS.tolist(), steps=steps)
        np.testing.assert_allclose(found, expected, atol=1e-14, strict=True)
    assert jax.eval_shape(lambda: kj.propagate(model, X0, [], steps=steps)).shape == (6, 0, 2)


def test_legs_need_memory_of_the_order_of_input_and_output():
    model = kj.assemble(duffing, kj.Basis(*SQUARE, 7))
    run = jax.jit(lambda model, x0: kj.propagate(model, x0, TS, steps=50))
    use = run.lower(model, jax.ShapeDtypeStruct((2**20, 2), float)).compile().memory_analysis()
    assert use.temp_size_in_bytes < 2 * (use.argument_size_in_bytes + use.output_size_in_bytes)


@pytest.mark.parametrize(
    ("x0", "ts", "steps", "error", "message"),
    [
        (X0.T, TS, 1, ValueError, r"x0 must have shape .* its shape is \(2, 6\)"),
        (1.0, TS, 1, ValueError, "x0 must have shape"),
        (1j * X0, TS, 1, TypeError, "x0 must hold real numbers"),
        (X0, 1.0, 1, ValueError, r"pass \[t\]"),
        (X0, [TS], 1, ValueError, "one-dimensional"),
        (X0, TS, 0, ValueError, "steps must be at least 1"),
        (X0, TS, 2.0, TypeError, "steps must be an integer"),
    ],
)
def test_bad_input_is_named(x0, ts, steps, error, message):
    model = kj.assemble(duffing, kj.Basis(*SQUARE, 3))
    with pytest.raises(error, match=message):
        kj.propagate(model, x0, ts, steps=steps)


def test_a_wrong_model_is_named():
    model = kj.assemble(duffing, kj.Basis(*SQUARE, 3))
    with pytest.raises(TypeError, match=r"result of koopjax\.assemble"):
        kj.propagate(model.K, X0, TS)
    with pytest.raises(ValueError, match="basis of 6 functions"):
        kj.propagate(kj.Model(kj.Basis(*SQUARE, 2), model.K, model.H), X0, TS)
