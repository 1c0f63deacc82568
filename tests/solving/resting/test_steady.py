"""Infinite times. Few fields serve many cases, since each takes seconds to compile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import koopjax as kj


def planar(x, p):
    """Linear, but for infection at the rate `b`."""
    return p["matrix"] @ x + p["source"] + p["b"] * x[0] * x[1] * jnp.array([-1, 1])


def params(matrix=((0, 0), (0, 0)), source=(0, 0), b=0.0):
    return {"matrix": np.array(matrix, float), "source": np.array(source, float), "b": b}


def exchange(forth, back):
    return params([[-forth, back], [forth, -back]])


EPIDEMIC = params([[0, 0], [0, -1]], b=2.0)


def spared(s, i, b=2.0):
    """The final size of that epidemic."""
    return -lambertw(-b * s * np.exp(-b * (s + i))).real / b


@pytest.mark.parametrize(
    ("x0", "p", "expected"),
    [
        ([2, 0], exchange(1, 3), [1.5, 0.5]),
        ([2, 0], exchange(1e6, 3e6), [1.5, 0.5]),
        ([0.9, 0.1], EPIDEMIC, [spared(0.9, 0.1), 0]),
        ([1, 1e-12], EPIDEMIC, [spared(1, 1e-12), 0]),
        ([1, 0], EPIDEMIC, [1, 0]),
        ([1, 1], params([[-1, 0], [0, -1e-12]], [0, 2e-12]), [0, 2]),
        ([1, 0], params([[0, 1], [-1, -0.01]]), [0, 0]),
        ([1, 2], params(), [1, 2]),
    ],
    ids="total fast path unstable unseeded creeping ringing still".split(),
)
@pytest.mark.quick
def test_it_is_the_state_that_the_motion_reaches(x0, p, expected):
    sol = kj.solve(planar, x0, [np.inf], p)
    assert sol.ok and sol.error <= sol.tol.max()
    np.testing.assert_allclose(sol.ys[0], expected, atol=1e-8)


@pytest.mark.parametrize("p", [params([[0, 1], [-1, 0]]), params(source=[1e-20, 0])])
def test_motion_that_never_settles_is_refused(p):
    with pytest.raises(kj.AccuracyError, match="does not settle") as caught:
        kj.solve(planar, [1.0, 0.0], [np.inf], p)
    assert caught.value.cause == "unsettled"
    sol = kj.solve(planar, [1.0, 0.0], [np.inf], p, throw=False)
    assert not sol.ok and sol.status == kj.Status.UNSETTLED and np.isnan(sol.ys).all()


def test_times_batches_doses_and_observables_combine():
    rates, dose = np.array([1.0, 2.0, -1.0]), kj.Jumps([50.0], [[1.0, 0.0]])
    sol = kj.solve(
        lambda x, p: jnp.array([-1, p["k"]]) * p["k"] * x[0],
        [1.0, 0.0],
        [np.inf, 1.0],
        {"k": 0.0},
        varying={"k": rates},
        jumps=dose,
        observables=lambda x: x[1:] ** 2,
        throw=False,
    )
    expected = (rates[:2, None] * np.c_[[2, 2], 1 - np.exp(-rates[:2])]) ** 2
    np.testing.assert_allclose(sol.ys[:2, :, 0], expected, rtol=1e-7)
    assert sol.ok.tolist() == [True, True, False] and np.isnan(sol.ys[2]).all()


@jax.jit
def slopes_at_rest(x0, b, recovery, loss):
    """Of the first component. The share `loss` of those who recover stay immune."""

    def field(x, p):
        infection, back = p["b"] * x[0] * x[1], p["recovery"] * x[1]
        return jnp.array([(1 - loss) * back - infection, infection - back])

    def first(x0, p):
        return kj.solve(field, x0, [np.inf], p).ys[0, 0]

    return jax.grad(first, (0, 1))(x0, {"b": b, "recovery": recovery})


def test_derivatives_follow_the_path():
    by_state, by_rate = slopes_at_rest(np.array([0.9, 0.1]), 2.0, 1.0, 1.0)
    point, steps = np.array([0.9, 0.1, 2.0]), 1e-6 * np.eye(3)
    expected = [(spared(*point + step) - spared(*point - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose([*by_state, by_rate["b"]], expected, rtol=1e-6)


def test_derivatives_settle_though_the_state_starts_at_rest():
    # The endemic state is recovery / b, and is approached at the slow rate b x[1].
    by_state, by_rate = slopes_at_rest(np.array([0.5, 1e-3]), 2.0, 1.0, 0.0)
    np.testing.assert_allclose([*by_state, *by_rate.values()], [0, 0, -0.25, 0.5], atol=1e-7)


def test_a_derivative_that_does_not_exist_is_nan():
    # Nothing moves, but the least rate would in the end move everything.
    assert np.isnan(slopes_at_rest(np.array([0.5, 0.5]), 0.0, 0.0, 0.0)[1]["b"])


@pytest.mark.parametrize("ts", [[-np.inf], [np.nan, np.inf]])
def test_other_times_must_be_finite(ts):
    with pytest.raises(ValueError, match="ts must be finite"):
        kj.solve(planar, [1.0, 0.0], ts, params())


@pytest.mark.parametrize(
    "option", [{"inputs": jnp.sin}, {"event": lambda x: x[0]}, {"method": "map"}]
)
def test_what_cannot_go_with_an_infinite_time_is_refused(option):
    with pytest.raises(ValueError, match=r"infinite time|steady states"):
        kj.solve(planar, [1.0, 0.0], [np.inf], params(), **option)


def test_ringing_about_a_rest_point_away_from_zero():
    sol = kj.solve(planar, [2.0, 0.0], [4e4, np.inf], params([[0, 1], [-1, -0.005]], [0, 1]))
    np.testing.assert_allclose(sol.ys, [[1, 0], [1, 0]], atol=1e-8)
