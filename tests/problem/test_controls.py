"""A `Signal` as a pytree, with samples that are traced."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

import koopjax as kj

DEGREES = {"hold": 0, "linear": 1, "cubic": 3}


def uneven(count, seed=0):
    gaps = np.random.default_rng(seed).uniform(0.5, 1.5, count - 1)
    return np.r_[0, 3 * np.cumsum(gaps)[:-1] / gaps.sum(), 3]


def relaxing(x, params, u):
    return u - x


def response(knots, kind, ts):
    """`(T, S)` what each sample adds to the state of `relaxing`, by quadrature."""
    cardinal = make_interp_spline(knots, np.eye(len(knots)), k=DEGREES[kind])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    rows = []
    for t in ts:
        edges = np.r_[knots[knots < t], t]
        halves = np.diff(edges)[:, None] / 2
        s = edges[:-1, None] + halves * (nodes + 1)
        rows.append(np.einsum("ij,ijk->k", halves * weights * np.exp(s - t), cardinal(s)))
    return np.array(rows)


@pytest.mark.quick
@pytest.mark.parametrize("count", [2, 3, 4, 25])
def test_a_spline_through_traced_samples_is_scipys(count):
    knots, ts = uneven(count), np.linspace(0, 3, 50)
    values = np.random.default_rng(1).normal(size=(count, 2, 2)) @ [1, 1j]
    expected = make_interp_spline(knots, values, k=min(3, count - 1))(ts)
    signal = kj.Signal(knots, values)
    for found in (signal(ts), jax.jit(lambda signal: signal(ts))(signal)):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "count", "mode"),
    [("cubic", 60, jax.jacrev), ("linear", 40, jax.jacfwd), ("hold", 5, jax.jacrev)],
    ids=["many in reverse", "many forward", "few"],
)
def test_derivatives_in_the_samples_are_exact(kind, count, mode):
    knots, ts = uneven(count), [3.0, 1.3]
    signal = kj.Signal(knots, np.sin(2 * knots), kind)

    def run(signal):
        return kj.solve(relaxing, [0.0], ts, inputs=signal, tol=1e-9, stiff=False).ys[:, 0]

    found = jax.jit(mode(run))(signal)
    np.testing.assert_allclose(found.values, response(knots, kind, ts), rtol=0, atol=1e-9)


def test_vmap_gives_each_state_its_own_and_new_values_compile_nothing(compilations):
    knots, values = uneven(6), np.random.default_rng(2).normal(size=(4, 6))
    values[2, -1] = np.nan  # A held signal never uses it, but a plain call would refuse it.
    ts = np.array([[2.0], [3.0], [1.0], [3.5]])

    @jax.jit
    @jax.vmap
    def run(signal, ts):
        return kj.solve(relaxing, [0.0], ts, inputs=signal, tol=1e-9, stiff=False)

    def batch(values):
        return jax.tree.map(lambda _: values, kj.Signal(knots, np.zeros(6), "hold"))

    run(batch(0 * values), ts)
    compilations.clear()
    sol = run(batch(values), ts)
    assert not compilations
    assert sol.ok.tolist() == [True, True, False, False] and np.isnan(sol.ys[2:]).all()
    expected = (response(knots, "hold", ts[:2, 0]) * values[:2]).sum(1)
    np.testing.assert_allclose(sol.ys[:2, 0, 0], expected, rtol=0, atol=1e-9)


def test_traced_samples_that_would_be_refused_make_the_signal_nan():
    read = jax.jit(lambda ts, values: kj.Signal(ts, values)(0.5))
    step = np.array([0.0, 0, 1, 1])
    assert np.isfinite(read(np.arange(4.0), step))
    assert np.isnan(read(np.array([0, 1, 1 + 1e-9, 2]), step))
    assert np.isnan(read(np.array([0.0, 2, 1, 3]), step))


def test_a_signal_that_jax_has_rebuilt_is_checked_and_can_be_pickled():
    signal = kj.Signal([0, 1, 2], [0, 1, 4])
    doubled = pickle.loads(pickle.dumps(jax.tree.map(lambda v: 2 * jnp.asarray(v), signal)))
    assert doubled(1.5) == pytest.approx(4.5) and repr(doubled) == repr(signal)
    with pytest.raises(ValueError, match="sample 0 of the Signal is not finite"):
        jax.tree.map(lambda v: v * np.nan, signal)(1.0)
    with pytest.raises(ValueError, match="vmap"):
        kj.solve(relaxing, [0.0], [1.0], inputs=jax.tree.map(lambda v: np.stack([v, v]), signal))


def test_a_known_signal_among_the_parameters_is_no_parameter():
    params = {"drive": kj.Signal([0, 1], [0, 1]), "gain": 2.0}
    with pytest.raises(ValueError, match=r"They are \['gain'\]"):
        kj.solve(lambda x, p: -x, [0.0], [1.0], params, varying={"x": [1.0]})


@pytest.mark.parametrize(
    "plan",
    [
        lambda u: kj.flow_map(relaxing, [0], [1], [1.0], inputs=u)([0.5]).sum(),
        lambda u: kj.objective(lambda x, k, u: u - k * x, [0, 1], [0, 1], 1.0, inputs=u)(1.0),
    ],
    ids=["flow_map", "objective"],
)
def test_what_must_plan_refuses_traced_samples(plan):
    with pytest.raises(TypeError, match="concrete values"):
        jax.grad(plan)(kj.Signal([0, 1], [0, 1]))
