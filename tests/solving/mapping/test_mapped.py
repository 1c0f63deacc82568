"""The polynomial method under a transformation. Every state is compared with an exact solution."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

import koopjax as kj

COUNT, TOL, TS = 20_000, 1e-7, np.array([1.0, 2.5, 4.0])
X0 = np.random.default_rng(0).uniform(-0.5, 0.5, (COUNT, 2))
WEAK, STRONG, TORN = (np.array([1.0, twist]) for twist in (0.002, 2.5, 10.0))
BY_NODES = {"tol": 1e-6, "method": "map", "stiff": False}  # These compile the least.


def spiral(x, p):
    """Each state turns at a rate that depends on its radius."""
    return jnp.array([-x[1], x[0]]) * (p[0] + p[1] * (x @ x))


def exact(x0, p, ts=TS):
    angle = (p[0] + p[1] * (x0 * x0).sum(-1))[..., None] * ts
    z = (x0[..., :1] + 1j * x0[..., 1:]) * jnp.exp(1j * angle)
    return jnp.stack([z.real, z.imag], -1)


def solved(x0, p, **options):
    return kj.solve(spiral, x0, TS, p, **{"tol": TOL, "stiff": False} | options)


def ours(x0, p):
    return solved(x0, p).ys


jitted = jax.jit(solved)


@pytest.mark.quick
def test_one_program_uses_the_operator_the_nodes_or_the_integrator(compilations):
    for p, method in ((WEAK, "galerkin"), (STRONG, "map"), (TORN, "direct")):
        sol = jitted(X0, p)
        assert sol.method == method and sol.ok.all() and f"{method}: 20,000" in str(sol)
        error = abs(sol.ys - exact(X0, p)).max()
        assert error < TOL and error / 3 < sol.error < TOL
    assert compilations.count("jit(solved)") <= 1


def test_outliers_go_direct_and_states_that_are_not_finite_fail_alone():
    x0 = X0 / 10
    x0[[3, 777, COUNT - 1]], x0[5:200, 1] = [[2, 0], [0, -3], [1, 1]], np.nan
    sol = jitted(x0, STRONG)
    assert sol._counts[-1] == 3 and sol._counts.sum() == COUNT - 195
    assert (sol.status[5:200] == kj.Status.NOT_FINITE).all() and sol.ok.sum() == COUNT - 195
    expected = np.where(sol.ok[:, None, None], exact(x0, STRONG), np.nan)
    np.testing.assert_allclose(sol.ys, expected, rtol=0, atol=TOL)


@pytest.mark.parametrize("x0", [X0 * [1, 0] + 0.1, X0 * [0, 1], X0 * 0 + 0.3, np.sort(X0, 0)])
def test_clouds_that_are_flat_or_thin(x0):
    sol = jitted(x0, STRONG)
    assert sol.method != "direct" and abs(sol.ys - exact(x0, STRONG)).max() < TOL


def test_a_cloud_with_no_finite_state():
    sol = jitted(np.full_like(X0, np.nan), WEAK)
    assert not sol.ok.any() and np.isnan(sol.ys).all() and sol.error == np.inf


@pytest.mark.quick
def test_derivatives_in_the_parameters_in_both_modes_wherever_they_wander():
    x0, weights = X0.copy(), np.random.default_rng(1).normal(size=(COUNT, 3, 2))
    x0[7], x0[8] = [3.5, 0], np.nan

    @jax.jit
    def both_modes(x0, p):
        sol, linear = jax.linearize(functools.partial(solved, x0), p)
        change = jax.vmap(lambda move: linear(move).ys)(jnp.eye(2))
        masked = jnp.where(sol.ok[:, None, None], weights, 0)
        return sol, change, jax.linear_transpose(lambda move: linear(move).ys, p)(masked)[0]

    for p, method in ((WEAK, "galerkin"), (STRONG, "map"), (TORN, "direct")):
        x0[7, 0] = 3.5 if method != "direct" else 0.1
        sol, change, gradient = both_modes(x0, p)
        slopes = np.moveaxis(jax.jacfwd(exact, 1)(x0, p), -1, 0)
        assert sol.method == method and np.isnan(change[:, 8]).all()
        apart = abs(change - slopes) * np.minimum(p, 1)[:, None, None, None]
        assert np.nanmax(apart / np.maximum(1, abs(slopes).max((2, 3), keepdims=True))) < TOL
        np.testing.assert_allclose(gradient, np.nansum(slopes * weights, (1, 2, 3)), rtol=1e-6)


def test_derivatives_in_the_states_and_their_own_parameters():
    twists = np.random.default_rng(2).uniform(0.1, 0.2, COUNT)

    def total(function, x0, twists):
        ys, counts = function(x0, twists)
        return jnp.sin(ys).sum(), counts

    def mapped(x0, twists):
        field = lambda x, p: spiral(x, (1.0, p))  # noqa: E731
        sol = kj.solve(field, x0, TS, 0.0, varying={"params": twists}, **BY_NODES)
        return sol.ys, sol._counts

    gradient = jax.jit(jax.grad(total, (1, 2), has_aux=True), static_argnums=0)
    found, counts = gradient(mapped, X0, twists)
    expected, _ = gradient(lambda x0, twists: (exact(x0, (1.0, twists)), None), X0, twists)
    assert counts[:2].sum() == COUNT
    for each, right in zip(found, expected, strict=True):
        np.testing.assert_allclose(each, right, rtol=0, atol=1e-5)


def test_a_derivative_that_the_polynomial_of_the_values_would_miss():
    """The ripple is zero at this parameter, so only the slopes show it."""

    def field(x, height):
        return jnp.array([0.0, height * jnp.sin(300 * x[0])])

    def change(x0):
        ys = lambda height: kj.solve(field, x0, [1.0], height, tol=TOL, stiff=False).ys  # noqa: E731
        return jax.jvp(ys, (0.0,), (1.0,))[1]

    assert abs(jax.jit(change)(X0)[:, 0, 1] - np.sin(300 * X0[:, 0])).max() < TOL


def test_vmap_over_parameters_gives_each_its_own_polynomial_and_gradient():
    def loss(p):
        sol = solved(X0[:4096], p, method="map")
        return jnp.sin(sol.ys).mean(), sol._counts

    ps = np.stack([WEAK, TORN, STRONG / 12])
    found, counts = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(ps)
    expected = jax.vmap(jax.grad(lambda p: jnp.sin(exact(X0[:4096], p)).mean()))(ps)
    assert counts.argmax(1).tolist() == [1, 2, 1]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def test_a_second_derivative():
    def loss(function, twist):
        return jnp.sin(function(X0[:2048], jnp.array([1.0, twist]))).mean()

    curvature = jax.jit(jax.grad(jax.grad(loss, 1), 1), static_argnums=0)
    assert curvature(ours, 0.3) == pytest.approx(float(curvature(exact, 0.3)), abs=1e-7)


def test_the_check_finds_a_narrow_source_that_the_pilots_and_the_nodes_miss():
    def field(x, place):
        return jnp.array([0.0, jnp.exp(-(((x[0] - place) / 5e-4) ** 2))])

    solve = jax.jit(lambda place: kj.solve(field, X0, [1.0], place, **BY_NODES))
    for place in np.random.default_rng(3).uniform(-0.5, 0.5, 12):
        gain = np.exp(-(((X0[:, 0] - place) / 5e-4) ** 2))
        assert 0.002 < np.mean(gain > 1e-6) < 0.006
        assert abs(solve(place).ys[:, 0, 1] - X0[:, 1] - gain).max() < 1e-6


@pytest.mark.parametrize(
    ("observables", "is_mapped"),
    [
        (lambda x, p: x[0] / p[0] + x[1] ** 2, True),
        (lambda x: jnp.exp(-1e6 * (x[0] ** 2 + x[1] ** 2)), False),
        (lambda x: 1e-9 / (1e-9 + x @ x), False),
        (lambda x: 1e-9 * (1e-9 + x @ x) ** -1, False),
        (lambda x: jnp.where(x[0] > 0.7, 1.0, 0.0), False),
    ],
)
def test_only_an_observable_that_cannot_hide_a_peak_is_mapped(observables, is_mapped):
    text = str(jax.make_jaxpr(functools.partial(solved, observables=observables))(X0, WEAK))
    assert ("argmax" in text) == is_mapped  # Only the survey of a cloud looks for its outermost.


def test_a_stiff_cloud_with_an_input_and_an_observable():
    def field(x, rate, t):
        return jnp.array([-rate * (x[0] - x[1]), jnp.exp(-(t**2)) * x[1] ** 2])

    solve = functools.partial(kj.solve, inputs=lambda t: t, observables=lambda x: 2 * x[1])
    sol = jax.jit(lambda x0: solve(field, x0, TS, 1e5, tol=1e-6))(X0[:4096])
    expected = X0[:4096, 1:] / (1 - X0[:4096, 1:] * np.sqrt(np.pi) / 2 * erf(TS))
    assert sol.method == "map" and abs(sol.ys[..., 0] - 2 * expected).max() < 1e-6


def test_the_operator_can_be_insisted_on_for_a_few_states():
    sol = jax.jit(functools.partial(solved, method="galerkin"))(X0[:10], STRONG / 2)
    assert sol.method == "galerkin" and abs(sol.ys - exact(X0[:10], STRONG / 2)).max() < TOL


def test_float32_with_the_default_tolerance_and_no_alarm_about_constants(capfd):
    def loss(p):
        sol = solved(X0, p, tol=None)
        return jnp.sin(sol.ys).mean(), sol

    with jax.enable_x64(False):
        gradient, sol = jax.jit(jax.grad(loss, has_aux=True))(jnp.asarray(STRONG, np.float32))
    assert sol.ys.dtype == np.float32 and sol.method != "direct" and (sol.tol < 3e-4).all()
    assert (abs(np.asarray(sol.ys) - exact(X0, STRONG)) < np.asarray(sol.tol)).all()
    expected = jax.grad(lambda p: jnp.sin(exact(X0, p)).mean())(STRONG)
    np.testing.assert_allclose(gradient, expected, rtol=0, atol=1e-5)
    assert "folding" not in capfd.readouterr().err


def test_it_traces_under_the_strictest_rules_of_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(jax.grad(lambda p: ours(X0, p).sum()), WEAK).shape == (2,)
