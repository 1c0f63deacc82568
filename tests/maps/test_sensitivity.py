import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj
from experiments.common import truth
from koopjax.systems import duffing


def test_ishigamis_function_with_a_state_and_two_parameters():
    def field(x, p):
        return jnp.array([jnp.sin(x[1]) * (1 + 0.1 * p["c"] ** 4) + 7 * jnp.sin(p["b"]) ** 2, 0])

    ranges = dict.fromkeys("bc", (-np.pi, np.pi))
    flow = kj.flow_map(
        field, [0, -np.pi], [0, np.pi], [0.0, 1.0], {"b": 0, "c": 0}, uncertain=ranges, tol=1e-4
    )
    a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    found = flow.sensitivity()
    assert found.first.shape == found.total.shape == (2, 2, 4) and found.method == "coefficients"
    np.testing.assert_allclose(
        found.first[1, 0], np.array([0, a, b, 0]) / (a + b + ac), atol=found.error[1, 0]
    )
    np.testing.assert_allclose(
        found.total[1, 0], np.array([0, a + ac, b, ac]) / (a + b + ac), atol=found.error[1, 0]
    )
    assert found.error[1, 0] < 1e-4 and np.isnan(found.first[0, 0]).all()


@pytest.mark.quick
def test_a_product_of_gaussians():
    def field(x, params):
        return jnp.array([x[1] * x[2], 0, 0])

    found = kj.gaussian_map(field, [0, 1, 2], np.diag([1, 4, 9.0]), [1.0], tol=1e-7).sensitivity()
    np.testing.assert_allclose(found.first[0, 0], np.array([1, 16, 9]) / 62, atol=1e-7)
    np.testing.assert_allclose(found.total[0, 0], np.array([1, 16 + 36, 9 + 36]) / 62, atol=1e-7)
    np.testing.assert_allclose(found.axes, np.diag([1, 2, 3]))


def test_a_chain_is_sampled_within_its_stated_error(chained):
    z, w = np.polynomial.legendre.leggauss(60)
    ys = truth(duffing, np.stack(np.meshgrid(z, z, indexing="ij"), -1), chained.ts, {"eps": 1.0})
    ys, w = ys - np.einsum("i,j,ijtk->tk", w, w, ys) / 4, w / 2
    alone = [np.tensordot(w, np.tensordot(w, ys, (0, other)) ** 2, 1) for other in (1, 0)]
    first = np.stack(alone, -1) / np.einsum("i,j,ijtk->tk", w, w, ys**2)[..., None]
    found = chained.sensitivity()
    assert found.method == "sampling" and found.error.max() < 0.01
    assert (abs(found.first - first) < 5 * found.error[..., None]).all()
    assert (abs(found.total - (1 - first[..., ::-1])) < 5 * found.error[..., None]).all()
