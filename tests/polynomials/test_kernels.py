import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import eval_legendre

from koopjax._polynomials import batching, kernels, streaming
from koopjax._polynomials.indices import as_terms, total_degree
from koopjax._polynomials.legendre import host_series


def lifted(z, indices):
    return (eval_legendre(indices, z[..., None, :]) * np.sqrt(indices + 0.5)).prod(-1)


@pytest.mark.parametrize("cpu", [True, False])
@pytest.mark.parametrize(
    ("m", "order", "outputs", "batch"),
    [
        (2, 5, 2, (5000,)),
        (2, 16, 3, (70, 70)),
        (2, 16, 40, (5001,)),
        (3, 3, 1, ()),
        (3, 5, 6, (67, 67)),
        (1, 60, 1, (4096,)),
    ],
)
def test_every_kernel_matches_scipy_and_marks_stray_points(
    monkeypatch, cpu, m, order, outputs, batch
):
    monkeypatch.setattr(kernels, "on_cpu", lambda: cpu)
    rng = np.random.default_rng(0)
    indices = total_degree(m, order)[:: 1 if m == 3 else 2]
    coefficients, z = (
        rng.normal(size=(outputs, len(indices))),
        rng.uniform(-1.02, 1.02, (*batch, m)),
    )
    box = jnp.full(m, 2.0), jnp.full(m, 6.0)
    found = jax.jit(lambda c, x: kernels.evaluate(as_terms(indices), c, x, *box, box))(
        coefficients, 4 + 2 * z
    )
    expected = np.where(
        (abs(z) <= 1).all(-1, keepdims=True), lifted(z, indices) @ coefficients.T, np.nan
    )
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.quick
@pytest.mark.parametrize("batch", [(103,), (3, 50), (41, 2, 2)])
def test_chunks_change_neither_values_nor_gradients(batch):
    def function(weights, x):
        return jnp.sin(x @ weights)

    def chunked(weights, x):
        return batching.map_chunks(function, weights, x, 20)

    def with_gradients(f):
        return jax.jit(lambda *a: (f(*a), jax.grad(lambda *a: (f(*a) ** 2).sum(), (0, 1))(*a)))

    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(2, 3)), rng.normal(size=(*batch, 2))
    found, expected = (jax.tree.leaves(with_gradients(f)(*arguments)) for f in (chunked, function))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-12)


@pytest.mark.quick
@pytest.mark.parametrize("place", [np.asarray, jnp.asarray])
@pytest.mark.parametrize(("batch", "dtype"), [((10_001,), "f8"), ((3, 4096), "f4")])
@pytest.mark.usefixtures("cpu")
def test_streaming_in_pieces_changes_nothing(monkeypatch, place, batch, dtype):
    monkeypatch.setattr(streaming, "PIECE", 2**10)
    monkeypatch.setattr(streaming, "RECYCLED", 2**18)
    x, shapes = np.random.default_rng(0).normal(size=(*batch, 2)).astype(dtype), []

    def function(scales, x):
        shapes.append(x.shape)
        return jnp.asarray(x)[..., None, :] * scales

    scales = np.array([[1], [2], [4]], dtype)
    found = streaming.stream(function, scales, place(x), 6)
    assert isinstance(found, jax.Array) and found.dtype == dtype
    assert shapes == [(4096, 2)] * 3
    np.testing.assert_array_equal(found, x[..., None, :] * scales)
    doubled = jax.jit(lambda y: 2 * y, donate_argnums=0)(found)
    np.testing.assert_array_equal(doubled, 2 * x[..., None, :] * scales)


@given(st.integers(1, 4), st.integers(0, 20), st.integers(1, 9), st.integers(0, 1000))
def test_a_series_on_the_host_matches_scipy(m, order, outputs, seed):
    rng, indices = np.random.default_rng(seed), total_degree(m, order // max(m - 1, 1))
    indices = indices[(rng.random(len(indices)) < 0.8) | (indices.sum(1) == 0)]
    coefficients, z = rng.normal(size=(len(indices), outputs)), rng.uniform(-1, 1, (4100, m))
    values = host_series(indices, coefficients, z, np.outer([-1, 1], np.ones(z.shape[1])))
    np.testing.assert_allclose(values[::41], lifted(z[::41], indices) @ coefficients, atol=1e-11)
