"""The operator as `solve`, `flow_map` and `fit` use it, against exact solutions."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import koopjax as kj
from koopjax._galerkin import legs

BOX, ORDER = np.array([[0.5, 0.05], [2.5, 0.15]]), 11  # A state, and the k of x' = -k x^2.
POINTS = np.random.default_rng(0).uniform([1, 0.05], [1.5, 0.15], (5, 2))
TS = np.array([2.0, -1.5, 0.0, 0.01, 0.02, 2.0, 1.0])


def decayed(scale, count):
    x, k = legs.grid(BOX, ORDER).T
    cut = legs.cut(TS, count)
    rows = legs.series(-scale * (k * x**2)[:, None], BOX, ORDER, cut.since)
    return legs.propagate(rows, BOX, ORDER, cut, POINTS)


def exact(scale):
    x, k = POINTS.T[..., None]
    return (x / (1 + scale * k * x * TS))[..., None]


@pytest.mark.parametrize("count", [1, 4, 64])
def test_legs_in_numpy_reach_times_of_either_sign(count, compilations):
    np.testing.assert_allclose(decayed(1.0, count), exact(1.0), atol=1e-7)
    assert not compilations


def test_the_same_legs_have_a_gradient_in_jax():
    value, slope = jax.jit(jax.value_and_grad(lambda scale: decayed(scale, 4).sum()))(1.0)
    assert value == pytest.approx(decayed(1.0, 4).sum(), rel=1e-13)
    assert slope == pytest.approx(-(POINTS[:, 1:] * TS * exact(1.0)[..., 0] ** 2).sum(), rel=1e-6)


def test_one_leg_is_the_public_formula():
    box = np.array([[-1.0, -0.5], [1.5, 1.0]])
    model = kj.assemble(kj.systems.duffing, kj.Basis(*box, 3), {"eps": 0.3})
    q, p = legs.grid(box, 3).T
    found = legs.series(np.stack([p, -q - 0.3 * q**3], 1), box, 3, np.array([2.0]))
    expected = np.asarray(model.H) @ expm(2 * np.asarray(model.K))
    np.testing.assert_allclose(found[0], expected, atol=1e-12)
