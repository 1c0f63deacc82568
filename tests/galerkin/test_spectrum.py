import jax
import numpy as np
import pytest

import koopjax as kj
from koopjax.systems import duffing

SQUARE = ([-1, -1], [1, 1])
TS = np.array([2.0, -1.3, 0.0, 0.01, 2.0])
X0 = np.random.default_rng(0).uniform(-0.6, 0.6, (6, 2))


def linear(x, A):
    return A @ x


def linear_model(A):
    return kj.assemble(linear, kj.Basis(*SQUARE, 3), np.array(A, float))


@pytest.mark.quick
def test_a_linear_system_has_exact_eigenpairs_on_a_lattice():
    A = [[-0.1, 1], [-2, -0.3]]
    model = linear_model(A)
    spec = kj.spectrum(model)
    lattice = model.basis.indices @ np.linalg.eigvals(A)
    assert np.abs(np.subtract.outer(np.asarray(spec.eigenvalues), lattice)).min(0).max() < 1e-12
    assert np.all(np.diff(np.abs(spec.eigenvalues)) >= 0)
    assert spec.residuals.max() < 1e-13

    start = np.asarray(spec.eigenfunctions(X0))
    later = spec.eigenfunctions(kj.propagate(model, X0, TS)[:, 0])
    np.testing.assert_allclose(later, start * np.exp(TS[0] * spec.eigenvalues), atol=1e-12)
    np.testing.assert_allclose(start @ np.asarray(spec.modes).T, X0, atol=1e-13)
    np.testing.assert_allclose(spec.condition, np.linalg.cond(spec.eigenvectors))


def test_repeated_eigenvalues_still_give_the_closed_form():
    model = linear_model([[0, 1], [-1, 0]])
    found = kj.spectrum(model).propagate(X0, TS)
    np.testing.assert_allclose(found, kj.propagate(model, X0, TS), atol=1e-13)


@pytest.mark.parametrize("A", [[[0, 1], [0, 0]], [[-1, 1], [0, -1]], [[0, 1], [-1, -2]]])
def test_a_defective_matrix_points_to_propagate(A):
    spec = kj.spectrum(linear_model(A))
    assert not spec.diagonalizable
    with pytest.raises(ValueError, match=r"cannot be diagonalised.*koopjax\.propagate"):
        spec.propagate(X0, TS)


def test_under_a_trace_only_the_defective_member_is_nan():
    run = jax.jit(jax.vmap(lambda A: kj.spectrum(kj.assemble(linear, basis, A)).propagate(X0, TS)))
    basis = kj.Basis(*SQUARE, 3)
    found = run(np.array([[[-1.0, 0], [0, -1]], [[-1, 1], [0, -1]]]))
    np.testing.assert_allclose(found[0], X0[:, None] * np.exp(-TS)[:, None], atol=1e-12)
    assert np.isnan(found[1]).all()


@pytest.mark.parametrize(
    ("f", "nodes"),
    [
        (lambda x, _: duffing(x, {"eps": 0.3}), None),
        (lambda x, _: duffing(x, {"eps": 0.3}), 34),  # The grid takes more than one chunk.
        (kj.PolynomialField([[0, 1, 0], [-1, 0, -0.3]], [[1, 0], [0, 1], [3, 0]]), None),
    ],
)
def test_residuals_match_their_definition(f, nodes):
    basis = kj.Basis([-1, -2], [1.5, 1], 3)
    spec = kj.spectrum(kj.assemble(f, basis, nodes=nodes))
    z, weights = np.polynomial.legendre.leggauss(9)
    x = np.stack(np.meshgrid(0.25 + 1.25 * z, -0.5 + 1.5 * z), -1)
    step = 1e-6 * np.stack([x[..., 1], -x[..., 0] - 0.3 * x[..., 0] ** 3], -1)
    behind, here, ahead = (np.asarray(spec.eigenfunctions(x + s * step)) for s in (-1, 0, 1))
    gap = (ahead - behind) / 2e-6 - np.asarray(spec.eigenvalues) * here
    expected = np.sqrt(np.einsum("a,b,abi->i", weights, weights, np.abs(gap) ** 2))
    assert expected.max() > 0.1
    np.testing.assert_allclose(spec.residuals, expected, atol=1e-8)


def test_skew_defect():
    model = linear_model(np.eye(2))
    upper = np.triu(np.ones((10, 10)), 1)
    for K, expected in [
        (upper - upper.T, 0),
        (upper + upper.T, 1),
        (upper, 0.5**0.5),
        (0 * upper, 0),
    ]:
        spec = kj.spectrum(kj.Model(model.basis, K, model.H))
        np.testing.assert_allclose(spec.skew_defect, expected, atol=1e-15)
    with pytest.raises(ValueError, match="Residuals need the field"):
        _ = spec.residuals


def test_gradients_are_refused():
    basis = kj.Basis(*SQUARE, 3)
    with pytest.raises(TypeError, match=r"Differentiate koopjax\.propagate"):
        jax.jacfwd(lambda A: kj.spectrum(kj.assemble(linear, basis, A)).condition)(np.eye(2))


def test_a_model_prints_as_a_short_summary():
    model = kj.assemble(linear, kj.Basis([-1.0, 0.0], [1.0, 3.0], 2), np.eye(2))
    assert "[-1, 1] x [0, 3]" in str(model) and "(6, 6)" in str(model) and len(str(model)) < 200
    assert str(jax.tree.map(lambda _: None, model)) == "Model(traced)"
