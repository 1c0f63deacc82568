import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from koopjax.systems import lorenz, pendulum


def kinked(x, params):
    return jnp.array([x[1], -x[0] - abs(x[0]) / 2])


def relaxing(x, params):
    return jnp.array([x[1], 1e6 * ((1 - x[0] ** 2) * x[1] - x[0])])


def ring(x, params):
    return jnp.sin(3 * jnp.roll(x, 1)) * jnp.roll(x, 2) - x


def insisting(*arguments, tol):
    return kj.flow_map(*arguments, tol=tol, method="galerkin")


def refusal(call, *arguments, **options):
    with pytest.raises(kj.AccuracyError) as caught:
        call(*arguments, **options)
    text = str(caught.value)
    assert all(part in text for part in ("error reached", "held up to t", "cause", "Remedy"))
    return caught.value


@pytest.mark.quick
def test_blow_up_is_placed_in_time_and_the_time_before_it_can_be_solved():
    def field(x, params):
        return x * x

    error = refusal(kj.solve, field, [1.0], [12.0], t0=10.0, tol=1e-8)
    assert error.cause == "blow-up" and "near t = 11" in str(error) and 10.9 < error.time < 11
    sol = kj.solve(field, [1.0], [error.time], t0=10.0, tol=1e-8)
    np.testing.assert_allclose(sol.ys, [[1 / (11 - error.time)]], rtol=0, atol=1e-8)
    assert pickle.loads(pickle.dumps(error)).time == error.time


def test_chaos_is_refused_and_a_shorter_horizon_is_not():
    error = refusal(kj.solve, lorenz, [1.0, 1.0, 1.0], [100.0], tol=1e-6)
    assert error.cause == "chaos" and error.error > 1e-6 and 10 < error.time < 40
    assert kj.solve(lorenz, [1.0, 1.0, 1.0], [error.time / 2], tol=1e-6).ok


@pytest.mark.parametrize(
    ("cause", "call", "arguments", "tol"),
    [
        ("singularity", kj.flow_map, (lambda x, _: 1 / x, [-1], [1.3], [1]), None),
        ("singularity", kj.solve, (lambda x, _: -1 / x, [1.0], [1]), None),
        ("singularity", kj.solve, (lambda x, _: jnp.log(x), [-1.0], [1]), None),
        ("kink", kj.flow_map, (kinked, [-1, -1], [1, 1], [5]), 1e-8),
        ("chaos", kj.flow_map, (lambda x, _: 5 * x * (1 - x), [0], [1], [5]), 1e-6),
        ("stiffness", insisting, (relaxing, [1.9, 0], [2.1, 0], [0.7]), 1e-8),
        ("kink", kj.solve, (lambda x, _: 0.5 - jnp.sign(x), [1.0], [9]), 1e-8),
        ("steps", kj.solve, (lambda x, _: 1e9 * jnp.array([x[1], -x[0]]), [1, 0], [9]), 1e-3),
        ("blow-up", kj.solve, (lambda x, _: jnp.exp(x), [0.0], [2]), None),
        ("dimension", kj.flow_map, (ring, -np.ones(16), np.ones(16), [3]), 1e-8),
        ("float32", kj.solve, (pendulum, np.float32([1, 0]), [3]), 1e-8),
        ("rounding", kj.solve, (pendulum, [1, 0], [3]), 1e-17),
    ],
)
def test_each_cause_is_named(cause, call, arguments, tol):
    error = refusal(call, *arguments, tol=tol)
    assert error.cause == cause
    assert ("x64" in str(error)) == (cause == "float32")


def test_a_box_that_no_polynomial_fits_points_to_solve_which_works():
    assert "Use solve" in str(refusal(kj.flow_map, kinked, [-1, -1], [1, 1], [5], tol=1e-8))
    assert kj.solve(kinked, [[-1, -1], [1, 1]], [5], tol=1e-8).ok.all()


def test_a_box_with_states_that_blow_up_is_refused_for_that():
    error = refusal(kj.flow_map, lambda x, _: x * x, [0], [1], [2.0])
    assert error.cause == "blow-up" and "Use solve" not in str(error)
