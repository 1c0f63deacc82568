"""The promise for derivatives: right, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from experiments import derivative_sweep
from experiments.common import truth
from koopjax._ode import adjoint
from koopjax._solving.integrating import derivatives


@pytest.fixture
def in_many(monkeypatch):
    """Takes the steps backward however few the inputs are, from a tape that runs out."""
    monkeypatch.setattr(derivatives, "MOST_DIRECTIONS", 0)
    monkeypatch.setattr(adjoint, "_PASSES", 16)
    monkeypatch.setattr(adjoint, "_FEWEST_NUMBERS", 0)


@pytest.mark.parametrize("mode", ["jacfwd", "grad in many"])
def test_systems_with_exact_solutions(mode):
    # In the last, stability limits the explicit steps. Taken backward, they amplify rounding.
    cases = derivative_sweep.stacked([*range(48), 20228])
    assert (derivative_sweep.excess(cases, mode) <= 1).all()


def test_second_derivatives_at_rest_in_both_modes_and_stiff_or_not():
    def last(a, damping):
        def field(x, a):
            return jnp.array([x[1], a**2 - 25 * x[0] - damping * x[1]])

        return kj.solve(field, jnp.zeros(2), [7.0], a).ys[0, 0]

    found = jax.jit(jax.vmap(jax.grad(jax.grad(last)), (None, 0)))(0.0, jnp.array([0, 1e7]))
    right = 2 * np.array([1 - np.cos(35), -np.expm1(-175e-7)]) / 25
    np.testing.assert_allclose(found, right, rtol=1e-6)


def test_a_third_derivative_in_the_time():
    def value(t):
        return kj.solve(lambda x, _: -(x**2), [1.0], t[None], stiff=False).ys[0, 0]

    assert jax.jit(jax.jacfwd(jax.jacfwd(jax.grad(value))))(1.0) == pytest.approx(-6 / 16, abs=1e-7)


def test_fields_whose_slopes_are_undefined_at_the_start():
    def field(x, p):
        drag = jnp.array([0, -9.81]) - p[0] * jnp.linalg.norm(x[:2]) * x[:2]
        return jnp.r_[drag, p[1] - x[2], x[2] ** p[2] / (1 + x[2] ** p[2]) - x[3]]

    p, step = np.array([0.05, 1.0, 0.7]), 1e-4 * np.diag([0.05, 1, 1])
    found = jax.jit(
        jax.jacrev(lambda p: kj.solve(field, jnp.zeros(4), [3.0], p, stiff=False).ys[0])
    )(p)

    def reference(p):
        return truth(lambda x, p: field(jnp.r_[x[:2], abs(x[2]), x[3]], p), np.zeros(4), [3], p)[0]

    right = np.array([(reference(p + h) - reference(p - h)) / (2 * h.sum()) for h in step])
    np.testing.assert_allclose(found, right.T, rtol=1e-6, atol=1e-7)


@pytest.mark.quick
def test_a_derivative_that_cannot_be_had_is_nan_and_leaves_the_value():
    # The first start blows up.
    def field(x, k):
        return jnp.array([k * x[0] ** 2, x[2], -x[1] + 2 * x[1] * x[3], 0.0])

    def last(x0, k):
        return kj.solve(field, x0, [150.0], k, tol=1e-7, stiff=False).ys[0]

    # The second start rests on a saddle, whose derivatives grow past the largest float. The third
    # is so near rest that its values pass at a level at which its derivatives are far off.
    starts = jnp.array([[1.0, 0, 0, 0], [0, 0, 0, 20], [0, 1e-9, 0, 0]])
    (slopes, in_k), values = jax.jit(
        jax.vmap(jax.jacfwd(lambda *a: (last(*a),) * 2, (0, 1), has_aux=True), (0, None))
    )(starts, 1.0)
    assert np.isnan(values[0]).all() and np.isnan(slopes[0]).all() and np.isnan(in_k[0]).all()
    assert (values[1] == starts[1]).all() and np.isnan(slopes[1, 1, 1])
    assert slopes[2, 1, 2] == pytest.approx(np.sin(150), abs=1e-7)


@pytest.mark.usefixtures("in_many")
def test_the_steps_backward_through_a_switch_a_reset_a_dose_and_a_stop():
    def loss(x0, p):
        def field(x, p, t):
            return jnp.array([x[1], jnp.where(t < p["until"], 3, 0) - p["g"], -1])

        sol = kj.solve(
            field,
            x0,
            [0.5, 2.0, 9.0],
            p,
            inputs=lambda t: t,
            jumps=kj.Jumps(p["when"][None], np.array([[0, 1.0, 0]])),
            event=[
                kj.Event(lambda x: x[0], reset=lambda x: x.at[1].multiply(-0.9)),
                lambda x: x[2] - 1,
            ],
            stiff=False,
        )
        return (sol.ys[:2, :2, 0] ** 2).sum() + sol.event_state[:2, 0].sum(), sol.ok

    x0 = np.array([[2.0, 0, 3.5], [3, 1, 4], [np.nan, 0, 0]])
    p = {"g": jnp.array(10.0), "until": jnp.array(0.3), "when": jnp.array(0.4)}
    call = jax.jit(jax.value_and_grad(loss, (0, 1), has_aux=True))
    (_, ok), found = call(x0, p)
    assert ok.tolist() == [True, True, False]
    rng = np.random.default_rng(0)
    for _ in range(3):
        way = jax.tree.map(lambda a: rng.normal(size=a.shape), (x0, p))
        above, below = (
            call(*jax.tree.map(lambda a, d, h=h: a + h * d, (x0, p), way))[0][0]
            for h in (1e-5, -1e-5)
        )
        slope = sum(map(np.vdot, jax.tree.leaves(found), jax.tree.leaves(way)))
        assert slope == pytest.approx(float(above - below) / 2e-5, rel=1e-6)


@pytest.mark.usefixtures("in_many")
@pytest.mark.quick
def test_many_inputs_under_vmap_in_both_modes_with_outputs_inside_the_steps():
    ts, x0 = np.linspace(0, 20, 300), np.linspace(0.1, 1, 70)[:, None]

    def loss(solution, k):
        return jnp.sum(jax.vmap(solution, (0, None))(x0, k) ** 2)

    def ours(x, k):
        return kj.solve(lambda x, k: -k * x**2, x, ts, k, stiff=False).ys[:, 0]

    right = float(jax.grad(loss, 1)(lambda x, k: x / (1 + k * x * ts), 0.7))
    for mode in (jax.grad, jax.jacfwd):
        assert jax.jit(mode(loss, 1), static_argnums=0)(ours, 0.7) == pytest.approx(right, rel=1e-8)


@pytest.mark.usefixtures("in_many")
def test_a_second_derivative_in_many_inputs_at_rest():
    def last(a):
        return kj.solve(
            lambda x, a: jnp.array([x[1], a**2 - 25 * x[0]]), [0.0, 0], [7.0], a, stiff=False
        ).ys[0, 0]

    assert jax.jit(jax.hessian(last))(0.0) == pytest.approx(2 * (1 - np.cos(35)) / 25, abs=1e-7)
