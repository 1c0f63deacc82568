"""Integers in `params` and in `varying` act as they do in plain Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from koopjax._problem.inputs import Inputs
from koopjax._problem.parameters import Layout
from koopjax._problem.system import capture_system

X = np.array([-2.0, 3.0, 5.0])


def rate(f, params, later=None):
    """The field as it is captured for `params`, at `X` and the `later` ones."""
    layout = Layout(params)
    system = capture_system(f, layout, len(X), Inputs([None]))
    numbers = layout.arrays_of(params if later is None else later)
    return system.field(X, np.zeros(0), numbers, np.zeros(0), np.zeros(()))


@pytest.mark.parametrize("i", [1, -1])
@pytest.mark.parametrize(
    "f",
    [
        lambda x, p: x * 10 ** -p["n"],
        lambda x, p: x * p["K"] ** 4,
        lambda x, p: x ** p["n"] + p["n"] // 2 + p["K"] % 7,
        lambda x, p: x * x[p["i"]] * 10 ** -p["n"] * p["K"] ** 4,
        lambda x, p: x * x[p["i"]] * 10 ** -abs(p["i"]),
        lambda x, p: sum(x * j for j in range(p["n"])) + x[: p["i"]].sum() * p["K"] ** 4,
        lambda x, p: x * p["huge"],
    ],
)
def test_a_python_integer_acts_as_in_python(f, i):
    params = {"n": 7, "K": 100_000, "i": i, "huge": 10**30}
    np.testing.assert_allclose(rate(f, params), f(X, params), rtol=1e-14)


def test_an_integer_that_jit_traces():
    def f(x, p):
        return x[p["i"]] * x * 10 ** -p["n"]

    params = {"n": 7, "i": 2}
    np.testing.assert_allclose(jax.jit(lambda p: rate(f, p))(params), f(X, params), rtol=1e-14)


def test_later_values_are_right_or_marked():
    def f(x, p):
        return p["k"] * x[p["i"]] * sum(x for _ in range(p["n"]))

    planned, later = {"k": 1, "i": 0, "n": 2}, {"k": 1.9, "i": 2, "n": 2}
    np.testing.assert_allclose(rate(f, planned, later), f(X, later))
    assert np.isnan(rate(f, planned, later | {"n": 3})).all()
    assert np.isnan(rate(f, planned, later | {"i": 1.5})).all()


def test_an_array_of_integers_is_not_given_fractions():
    np.testing.assert_allclose(rate(jnp.multiply, np.arange(3), np.ones(3)), X)
    with pytest.raises(TypeError, match="Plan with float64"):
        rate(jnp.multiply, np.arange(3), np.full(3, 1.9))


def test_a_seed_that_single_precision_cannot_hold():
    def f(x, seed):
        return jax.random.normal(jax.random.key(seed), x.shape)

    with jax.enable_x64(False):
        np.testing.assert_allclose(rate(f, 2**24 + 1), f(X, 2**24 + 1), rtol=1e-6)


def test_a_flow_map_planned_with_an_integer_takes_a_fraction():
    flow = kj.flow_map(lambda x, p: -p["k"] * x, [1.0], [2.0], [1.0], {"k": 1})
    assert float(flow([1.5], {"k": 1.9})[0, 0]) == pytest.approx(1.5 * np.exp(-1.9), rel=1e-6)


def test_the_koopman_matrix_takes_a_python_integer():
    K = kj.koopman_matrix(lambda x, n: x * 10**-n, kj.Basis([-1.0], [1.0], 1), 7)
    np.testing.assert_allclose(K, np.diag([0, 1e-7]), atol=1e-20)


def by_group(x, p):
    return -p["k"][p["group"]] * 10 ** -p["n"] * x


def test_integers_in_varying_pick_a_parameter_and_still_make_powers():
    params = {"k": np.array([4.0, 9.0]), "group": 0.0, "n": 0}
    varying = {"group": [0, 1, 1], "n": np.array([1, 1, 2])}
    found = kj.solve(by_group, np.ones((3, 1)), [1.0], params, varying=varying)
    np.testing.assert_allclose(found.ys[:, 0, 0], np.exp([-0.4, -0.9, -0.09]), rtol=1e-6)


def test_a_fit_by_groups_from_integer_guesses():
    ts = np.linspace(0, 2, 5)
    ys = np.exp(-np.outer([0.45, 0.95, 0.95], ts))[..., None]
    params = {"k": np.array([1, 2]), "group": 0, "n": 1, "seen": 0}
    options = {"varying": {"group": [0, 1, 1]}, "observe": lambda x, p: x[p["seen"]], "x0": [1.0]}
    found = kj.fit(by_group, ts, ys, params, fixed=["n"], fit_x0=False, **options)
    assert found.converged and found.params["k"] == pytest.approx([4.5, 9.5], rel=1e-6)
    assert type(found.params["n"]) is type(found.params["seen"]) is int and not found.inseparable
    cost = kj.objective(by_group, ts, ys, params, **options, stiff=False)
    expected = ((np.exp(-np.outer([0.15, 0.2, 0.2], ts)) - ys[..., 0]) ** 2).sum()
    assert cost(params | {"k": np.array([1.5, 2])}) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("call", [kj.fit, kj.objective])
def test_a_complex_parameter_is_refused(call):
    with pytest.raises(TypeError, match=r"k\[0\] is complex"):
        call(lambda x, p: -abs(p["k"]) * x, [0, 1, 2], [3, 2, 1], {"k": np.array([1 + 1j])})
