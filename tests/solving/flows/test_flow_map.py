import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from experiments.clouds import lorenz96, robertson
from experiments.common import truth
from experiments.problems import corners_and_random
from koopjax.systems import duffing

X0 = np.array([[0.3, -0.2], [-0.5, 0.4], [0.65, 0.55]])


@pytest.fixture(params=["flow", "chained"])
def either(request):
    return request.getfixturevalue(request.param), {"flow": 0.1, "chained": 1.0}[request.param]


def slope(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.quick
def test_it_meets_the_tolerance_and_reports_an_honest_error(flow):
    x0 = corners_and_random(flow.lower, flow.upper, 300)
    error = abs(flow(x0) - truth(duffing, x0, flow.ts, {"eps": 0.1})).max()
    assert error <= min(1e-9, 3 * flow.error)


def test_a_chain_is_right_on_a_batch_that_takes_several_chunks(chained):
    x0 = corners_and_random(chained.lower, chained.upper, 200_003)
    some = np.r_[:50, 100_000:100_020, -50:0]
    ys = np.asarray(chained(x0))
    assert np.isfinite(ys).all()
    error = abs(ys[some] - truth(duffing, x0[some], chained.ts, {"eps": 1.0})).max()
    assert error <= min(1e-6, 3 * chained.error)


def test_any_batch_shape_and_transformation_gives_the_same_values(either):
    flow, _ = either
    expected = flow(X0)
    np.testing.assert_allclose(flow(X0[0].tolist()), expected[0], atol=1e-12)
    np.testing.assert_allclose(flow(X0[:, None])[:, 0], expected, atol=1e-12)
    np.testing.assert_allclose(
        jax.jit(lambda flow, x: jax.vmap(flow)(x))(flow, X0), expected, atol=1e-12
    )
    assert flow(np.empty((0, 2))).shape == (0, 4, 2)


@pytest.mark.quick
def test_a_large_constant_batch_works_inside_jit(flow):
    x0 = np.tile(X0, (4000, 1))
    np.testing.assert_allclose(jax.jit(lambda: flow(x0))(), flow(x0), atol=1e-13)


def test_both_modes_give_the_state_transition_matrix(either):
    flow, eps = either
    columns = [
        slope(lambda h, e=e: truth(duffing, X0[0] + h * e, flow.ts, {"eps": eps}))
        for e in np.eye(2)
    ]
    # A chain's derivatives are the integrator's, which takes long to compile.
    for mode in (jax.jacrev,) if eps == 1 else (jax.jacfwd, jax.jacrev):
        found, outside = jax.jit(jax.vmap(mode(flow)))(np.array([X0[0], [1.001, 0.0]]))
        np.testing.assert_allclose(found, np.stack(columns, -1), atol=flow.tol[0] + 1e-8)
        assert np.isnan(outside).all()


def test_a_state_outside_the_box_is_nan_and_harms_no_other(either):
    flow, _ = either
    x0 = np.array([X0[0], [1.001, 0.0], [np.nan, 0.0]])
    ys = flow(x0)
    assert np.isfinite(ys[0]).all() and np.isnan(ys[1:]).all()
    as_loaded = dataclasses.replace(flow, _field=None)
    assert np.isnan(jax.jit(jax.jacfwd(as_loaded))(x0[1])).all()
    gradient = jax.jit(jax.grad(lambda x: as_loaded(x)[0].sum()))(x0)
    assert np.isfinite(gradient[0]).all()


def test_other_parameters_meet_the_tolerance_near_and_far(either):
    flow, eps = either
    for other in ({"eps": eps}, {"eps": 1.1 * eps}, {"eps": 30.0}):
        expected = truth(duffing, X0, flow.ts, other)
        np.testing.assert_allclose(flow(X0, other), expected, rtol=0, atol=flow.tol[0])


def test_a_large_batch_at_other_parameters_and_a_term_that_was_planned_at_zero():
    def field(x, eps):
        ripple = (10 * eps) ** 12 * (eps - 0.05) * jnp.sin(8 * x[0])
        return jnp.array([x[1], ripple - x[0] - eps * x[0] ** 3])

    flow = kj.flow_map(field, [-0.7, -0.7], [0.7, 0.7], [4.0], 0.0, tol=1e-8)
    x0 = np.r_[np.tile(X0, (3000, 1)), [[5.0, 0.0]]]
    both = jax.jit(lambda eps: jax.jvp(lambda eps: flow(x0, eps), (eps,), (1.0,)))
    assert flow.method == "galerkin"
    # The operator serves the first. Its slopes fail at the second, and its values at the third.
    for eps in (0.0, 0.05, 0.06):
        ys, slopes = both(eps)
        expected = slope(lambda h, eps=eps: truth(field, X0, [4.0], eps + h))
        np.testing.assert_allclose(ys[:3], truth(field, X0, [4.0], eps), rtol=0, atol=1e-8)
        np.testing.assert_allclose(slopes[:3], expected, rtol=0, atol=1e-7)
        assert np.isnan(ys[-1]).all()


def test_many_flat_sides_leave_a_small_polynomial():
    centre = 8 + np.sin(np.arange(40))
    half = np.where(np.arange(40) < 2, 1e-2, 0)
    flow = kj.flow_map(lorenz96, centre - half, centre + half, [0.3], tol=1e-7)
    x0 = centre + half * np.array([[1], [-0.4]])
    np.testing.assert_allclose(flow(x0), truth(lorenz96, x0, [0.3]), rtol=0, atol=1e-7)


def test_a_stiff_field_with_jumps():
    doses = kj.Jumps([5.0], [[0.5, 0, 0]])
    flow = kj.flow_map(robertson, [0.9, 0, 0], [1, 0, 0.1], [5.0, 100.0], jumps=doses, tol=1e-7)
    after = truth(robertson, [0.93, 0, 0.1], [5.0], stiff=True)[0] + [0.5, 0, 0]
    expected = [after, truth(robertson, after, [95.0], stiff=True)[0]]
    np.testing.assert_allclose(flow([0.93, 0, 0.1]), expected, rtol=0, atol=1e-7)
    assert flow.method == "map"


@pytest.mark.parametrize("method", ["galerkin", "map"])
def test_a_method_can_be_insisted_on(method):
    flow = kj.flow_map(duffing, [-0.7, -0.7], [0.7, 0.7], [-2.0, 5.0], {"eps": 1.0}, method=method)
    assert flow.method == method and method in str(flow)
    np.testing.assert_allclose(flow(X0), truth(duffing, X0, flow.ts, {"eps": 1.0}), atol=1e-8)


def test_the_gradient_in_the_parameters_matches_finite_differences(either):
    flow, eps = either
    x0 = np.r_[X0, [[5.0, 5.0]]]  # The last is outside the box, and masked by the user.
    found = jax.grad(lambda eps: flow(x0, {"eps": eps})[:3].sum())(eps)
    expected = slope(lambda h: truth(duffing, X0, flow.ts, {"eps": eps + h}).sum())
    np.testing.assert_allclose(found, expected, rtol=1e-4 if eps == 1 else 1e-7)


def test_a_flat_side_keeps_its_derivative_and_its_limit(tmp_path):
    def field(x, params):
        return jnp.array([-(x[0] ** 2), 15 * x[0] * x[1] * (1 - x[1])])

    flow, x0 = kj.flow_map(field, [1.5, 0], [2, 0], [1.0], tol=1e-9), np.array([1.7, 0])
    flow.save(tmp_path / "flow.npz")
    exact = np.diag([2.7**-2, 2.7**15])  # The second component grows by three million.
    np.testing.assert_allclose(jax.jacfwd(flow)(x0)[0], exact, rtol=1e-9, atol=1e-9)
    loaded = jax.jacfwd(kj.load(tmp_path / "flow.npz"))(x0)
    np.testing.assert_allclose(loaded[0], exact, rtol=1e-8, atol=1e-7)
    assert np.isnan(flow([1.7, 1e-5])).all()


def test_a_narrow_box_has_derivatives_that_its_values_cannot_show():
    """A straight line meets the tolerance on it, while the slope changes by a thousand times it."""
    flow = kj.flow_map(lambda x, _: -(x**2), [1.0], [1.0001], [1.0], tol=1e-8)
    x0 = np.linspace(1, 1.0001, 9)[:, None]
    slopes = jax.grad(lambda x: flow(x).sum())(x0)
    assert len(flow._chain.terms) == 2
    np.testing.assert_allclose(slopes, (1 + x0) ** -2, rtol=0, atol=1e-8)


def test_uncertain_parameters_become_axes_in_the_order_given():
    params, ranges = {"damping": 0.1, "eps": 0.1}, {"eps": (0, 0.2), "damping": (0.05, 0.1)}
    flow = kj.flow_map(duffing, [0.4, 0], [0.6, 0], [2.0], params, tol=1e-7, uncertain=ranges)
    for row in corners_and_random(flow.lower, flow.upper, 20)[::3]:
        expected = truth(duffing, row[:2], [2.0], {"eps": row[2], "damping": row[3]})
        np.testing.assert_allclose(flow(row), expected, atol=1e-7)


def test_new_values_compile_nothing(flow, compilations):
    flow(X0, {"eps": 0.1})
    compilations.clear()
    flow(X0 / 2, {"eps": np.float64(0.11)})
    assert not compilations


def test_printing_shows_the_plan_and_the_error_in_a_few_lines(flow):
    text = str(flow)
    assert len(text.splitlines()) <= 6
    assert "legs of order" in text and f"{flow.error:.1e}" in text


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (([0, 0], [1], [1.0]), {}, "shape"),
        (([1, 0], [0, 1], [1.0]), {}, "inverted along axis 0"),
        (([0, 0], [1, np.inf], [1.0]), {}, "finite"),
        (([0, 0], [1, 1], []), {}, "at least one time"),
        (([0, 0], [1, 1], [np.nan]), {}, "finite"),
        (([0, 0], [1, 1], [1.0]), {"tol": 0}, "positive"),
        (([0, 0], [1, 1], [1.0]), {"tol": [1e-3] * 3}, "each of the 2"),
        (
            ([0, 0], [1, 1], [1.0], {"eps": 0.1}),
            {"uncertain": {"epz": (0, 1)}},
            "Did you mean 'eps'",
        ),
        (([0, 0], [1, 1], [1.0], {"eps": 0.1}), {"uncertain": {"eps": (0, None)}}, "finite range"),
    ],
)
def test_bad_arguments_name_the_cause(arguments, options, words):
    with pytest.raises(ValueError, match=words):
        kj.flow_map(duffing, *arguments, **options)


def test_bad_calls_name_the_cause(flow):
    with pytest.raises(ValueError, match="shape"):
        flow(np.zeros((4, 3)))
    with pytest.raises(ValueError, match="structure"):
        flow(X0, {"damping": 0.1})
    with pytest.raises(MemoryError, match="chunks"):
        flow(np.broadcast_to(X0[0], (10**12, 2)))


def test_a_large_result_at_many_times_is_exact_and_marks_stray_states():
    ts, x0 = np.linspace(0, 2, 100), np.linspace(0.5, 1.01, 50_000).reshape(2, -1, 1)
    ys = kj.flow_map(lambda x, _: -(x**2), [0.5], [1.0], ts, tol=1e-9)(x0)
    exact = np.where(x0 <= 1, x0 / (1 + x0 * ts), np.nan)
    np.testing.assert_allclose(ys, exact[..., None], rtol=0, atol=1e-9)
