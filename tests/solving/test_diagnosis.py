import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from koopjax.systems import lorenz, pendulum


def robertson(x, params):
    gain, loss = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return jnp.array([-gain, gain - loss, loss])


def kinked(x, params):
    return jnp.array([x[1], -x[0] - abs(x[0]) / 2])


def ring(x, params):
    return jnp.sin(3 * jnp.roll(x, 1)) * jnp.roll(x, 2) - x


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
        ("stiffness", kj.solve, (robertson, [1, 0, 0], [1e5]), 1e-8),
        ("dimension", kj.flow_map, (ring, -np.ones(16), np.ones(16), [3]), 1e-8),
        ("float32", kj.solve, (pendulum, np.float32([1, 0]), [3]), 1e-8),
        ("rounding", kj.solve, (pendulum, [1, 0], [3]), 1e-17),
    ],
)
def test_each_cause_is_named(cause, call, arguments, tol):
    error = refusal(call, *arguments, tol=tol)
    assert error.cause == cause
    assert ("x64" in str(error)) == (cause == "float32")


def test_thousands_of_dimensions_are_refused_before_any_table_is_built():
    assert refusal(kj.solve, ring, np.ones(3000), [1.0]).cause == "dimension"
