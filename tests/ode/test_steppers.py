from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import DOP853

from koopjax._ode import explicit, implicit, linear
from koopjax._ode.job import Rate

rate = Rate(lambda t, x: [-2 * t[None] * x**2])


def exact(t):
    return 1 / (1 + t**2)


def first_step(stepper, h):
    t = jnp.full(len(h), 0.5)
    x = exact(t)[None]
    return t, x, stepper.step(rate, t, x, rate(t, x), h, jnp.ones_like(x))


@pytest.mark.quick
@pytest.mark.parametrize(("stepper", "order", "h"), [(explicit, 8, 0.2), (implicit, 5, 0.015)])
def test_a_step_has_its_order(stepper, order, h):
    h = jnp.array([h, h / 2])
    t, _, trial = first_step(stepper, h)
    error = abs(trial.x[0] - exact(t + h))
    assert np.log2(error[0] / error[1]) > order + 0.5


def test_the_interpolant_has_order_seven():
    h, shares = jnp.array([0.2, 0.1]), jnp.linspace(0, 1, 9)[:, None] * jnp.ones(2)
    t, x, trial = first_step(explicit, h)
    values = explicit.interpolate(explicit.interpolant(rate, t, x, h, trial), shares)
    error = abs(values[:, 0] - exact(t + shares * h)).max(0)
    assert np.log2(error[0] / error[1]) > 7.3


def test_an_implicit_step_by_the_libraries_has_derivatives_in_both_modes_and_twice():
    program = SimpleNamespace(is_small=False, is_reversible=True)

    def end(k):
        rate = Rate(lambda t, x: [k * t[None] * x[::-1] - k**2 * x**2], False, program)
        t, x = jnp.ones(1), jnp.array([[1.0], [2.0]])
        return implicit.step(rate, t, x, rate(t, x), t / 2, x).x[0, 0]

    slope, d = jax.value_and_grad(end), 1e-4
    (values, slopes), (forward, bends) = jax.jit(jax.vmap(lambda k: jax.jvp(slope, (k,), (1.0,))))(
        2 + d * jnp.arange(-1, 2)
    )
    np.testing.assert_allclose([slopes[1], forward[1]], (values[2] - values[0]) / (2 * d), 1e-6)
    assert bends[1] == pytest.approx((slopes[2] - slopes[0]) / (2 * d))


solve = jax.jit(lambda matrix, b: linear.solver(matrix)(b))


@given(st.integers(0, 10**6), st.sampled_from([2, 5, 21, 101]))
def test_each_lane_pivots_for_itself(seed, m):
    rng = np.random.default_rng(seed)
    # Shuffled triangles have zeros on the diagonal, in other places in each lane.
    matrices = [
        rng.permutation(np.triu(rng.normal(size=(m, m))) / m + np.eye(m) * 4) for _ in range(3)
    ]
    b = rng.normal(size=(m, 3))
    expected = np.linalg.solve(matrices, b.T[..., None])[..., 0].T
    np.testing.assert_allclose(solve(np.stack(matrices, -1), b), expected, atol=1e-12)


def test_the_second_estimate_cancels_every_term_up_to_order_five():
    weights = np.zeros((13, 13))
    weights[:12, :12], weights[12, :12] = DOP853.A, DOP853.B
    trees = {1: [np.ones(13)]}
    for n in range(2, 7):
        trees[n] = [u * (weights @ v) for k in range(1, n) for u in trees[n - k] for v in trees[k]]
    sizes = [abs(np.array(trees[n]) @ explicit.SECOND_ESTIMATE).max() for n in trees]
    assert max(sizes[:5]) < 1e-14 < 1e-4 < sizes[5]
