import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import koopjax as kj

corners = st.tuples(st.floats(-3, 3), st.floats(-3, 3))
widths = st.tuples(st.floats(0.5, 4), st.floats(0.5, 4))


@pytest.mark.quick
@given(corners, widths)
def test_orthonormal_on_the_reference_cube_for_any_box(lower, width):
    z, weights = np.polynomial.legendre.leggauss(4)
    x = np.array(lower) + np.array(width) * (np.stack(np.meshgrid(z, z), -1) + 1) / 2
    values = np.asarray(kj.Basis(lower, np.add(lower, width), 3)(x))
    gram = np.einsum("a,b,abi,abj->ij", weights, weights, values, values)
    np.testing.assert_allclose(gram, np.eye(10), atol=1e-13)


def test_derivatives_and_monomials_are_in_the_users_units():
    basis = kj.Basis([0.5, -3], [2, 1], 3)
    x = np.random.default_rng(0).uniform([0.5, -3], [2, 1], (4, 4, 2))
    monomials = (x[..., None, :] ** basis.indices).prod(-1)
    from_monomials = monomials @ np.asarray(basis.monomial_coefficients).T
    np.testing.assert_allclose(from_monomials, basis(x), atol=1e-12)
    differences = [(basis(x + h) - basis(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(basis.derivatives(x), np.stack(differences, -1), atol=1e-7)


def test_a_basis_does_not_share_the_callers_arrays():
    lower = np.zeros(2)
    basis = kj.Basis(lower, [1, 1], 1)
    lower[:] = 5
    assert basis.lower.tolist() == [0, 0]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("lower", "upper", "order", "error", "message"),
    [
        ([0, 1], [1, 1], 3, ValueError, "empty along axis 1"),
        ([2, 0], [1, 1], 3, ValueError, "inverted along axis 0"),
        (np.ones(1, "f4"), [1 + 1e-9], 3, ValueError, "empty .* float32"),
        ([0, np.nan], [1, 1], 3, ValueError, "must be finite"),
        ([0], [np.inf], 3, ValueError, "must be finite"),
        ([0, 0], [1], 3, ValueError, r"shapes are \(2,\) and \(1,\)"),
        (0, 1, 3, ValueError, r"shape \(m,\)"),
        ([], [], 3, ValueError, r"shape \(m,\)"),
        ([0, [1]], [1, 2], 3, ValueError, "rows of equal length"),
        ([0j], [1], 3, TypeError, "real numbers"),
        ([0], [1], 0, ValueError, "order must be at least 1"),
        ([0], [1], 2.5, TypeError, "order must be an integer"),
        ([0] * 10, [1] * 10, 10, ValueError, "184,756 functions.* 273.1 GB.* is 7"),
        ([0] * 900, [1] * 900, 900, ValueError, r"e\+\d+ GB"),
    ],
)
def test_bad_input_is_named(lower, upper, order, error, message):
    with pytest.raises(error, match=message):
        kj.Basis(lower, upper, order)


def test_a_traced_order_is_named():
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(lambda order: kj.Basis([0], [1], order))(3)


def test_a_bad_box_gives_nan_under_a_trace():
    @jax.jit
    def results(upper):
        basis = kj.Basis([0.0], [upper], 1)
        return [
            basis([0.5]),
            basis.derivatives([0.5]),
            basis.monomial_coefficients,
            kj.koopman_matrix(lambda x, _: -x, basis),
            kj.koopman_matrix(kj.PolynomialField([[-1]], [[1]]), basis),
            kj.observable_matrix(None, basis),
            kj.observable_matrix(lambda x: x, basis),
        ]

    assert all(np.isfinite(result).all() for result in results(1.0))
    for upper in (0.0, -1.0, np.inf):
        assert all(np.isnan(result).all() for result in results(upper))
