import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import koopjax as kj


def growth(x, k):
    return k * x**2


@pytest.mark.quick
def test_under_jit_and_vmap_failure_is_data():
    solve = jax.jit(jax.vmap(lambda x, k: kj.solve(growth, x, [-1.0, 2.0], k, tol=1e-9)))
    x0, ks = jnp.array([[[0.1], [1.0], [np.nan]]] * 2), jnp.array([1.0, 0.25])
    sol = solve(x0, ks)
    assert sol.status.tolist() == [
        [0, kj.Status.BLOW_UP, kj.Status.NOT_FINITE],
        [0, 0, kj.Status.NOT_FINITE],
    ]
    expected = x0 / (1 - ks[:, None, None] * x0 * jnp.array([-1.0, 2.0]))
    np.testing.assert_allclose(
        sol.ys[..., 0], np.where(sol.ok[..., None], expected, np.nan), atol=1e-9
    )
    assert sol.method == "direct" and (sol.error < 1e-9).all()


@pytest.mark.quick
def test_a_failed_state_leaves_the_gradient_of_the_others_alone():
    x0 = np.array([[0.1], [9.0], [0.2]])

    def loss(k):
        sol = kj.solve(
            lambda x, _: k * x**2, x0, [2.0], stiff=False
        )  # The field closes over the tracer.
        return jnp.where(sol.ok, sol.ys.ravel(), 0).sum()

    good = x0[::2]
    assert jax.grad(loss)(1.0) == pytest.approx((2 * good**2 / (1 - 2 * good) ** 2).sum(), abs=1e-8)


def test_derivatives_in_the_times_the_jumps_and_the_varying_values():
    def ours(ts, t0, when, dose, ks):
        jumps = kj.Jumps(when[None], dose[None, None])
        return kj.solve(
            lambda x, k: -k * x,
            [1.0],
            ts,
            1.0,
            t0=t0,
            jumps=jumps,
            varying={"params": ks},
            stiff=False,
        ).ys

    def exact(ts, t0, when, dose, ks):
        k = ks[:, None]
        return (jnp.exp(-k * (ts - t0)) + (ts >= when) * dose * jnp.exp(-k * (ts - when)))[
            ..., None
        ]

    arguments = (*map(jnp.array, ([2.0, 0.5, -1.0, 2.0], 0.5, 1.2, 3.0, [0.3, 0.7])),)
    found, expected = (jax.jit(jax.jacrev(f, range(5)))(*arguments) for f in (ours, exact))
    for each, right in zip(found, expected, strict=True):
        np.testing.assert_allclose(each, right, atol=1e-7)


def test_many_times_in_float32_under_jit():
    ts = np.linspace(0, 3, 300)
    sol = jax.jit(lambda x: kj.solve(growth, x, ts, -1.0, stiff=False))(
        jnp.ones((70, 1), np.float32)
    )
    assert sol.ys.dtype == np.float32
    np.testing.assert_allclose(sol.ys[-1, :, 0], 1 / (1 + ts), atol=3e-4)


def test_what_must_plan_says_so():
    with pytest.raises(TypeError, match="Plan once outside"):
        jax.grad(lambda k: kj.flow_map(lambda x, _: -k * x, [0], [1], [1.0])([1.0]).sum())(1.0)


def test_a_derivative_that_is_stiff_where_the_motion_is_not():
    def exchange(x, p):
        flow = p["k"] * (x[0] - x[1])
        return jnp.array([-flow - p["e"] * x[0], flow])

    @jax.jit
    @jax.vmap
    @jax.grad
    def slopes(p):
        return kj.solve(exchange, [1.0, 1.0], [24.0], p).ys[0, 0]

    def exact(k, e):
        matrix, change = np.array([[-k - e, k], [k, -k]]), np.diag([-1.0, 0])
        return scipy.linalg.expm_frechet(24 * matrix, 24 * change)[1][0].sum()

    rng = np.random.default_rng(0)
    k, e = np.r_[20, 10 ** rng.uniform(0, 4, 49)], np.r_[0.01, 10 ** rng.uniform(-6, -1, 49)]
    np.testing.assert_allclose(slopes({"k": k, "e": e})["e"], list(map(exact, k, e)), rtol=1e-6)
