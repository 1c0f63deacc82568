import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import koopjax as kj

# Mixed monomials up to degree 5, and a constant.
EXPONENTS = np.random.default_rng(1).multinomial(5, [0.25] * 4, (3, 4))[..., :3]
EXPONENTS[1, 2] = 0


def plain(x, coefficients):
    return [
        sum(
            coefficients[a, t] * x[0] ** i * x[1] ** j * x[2] ** k
            for t, (i, j, k) in enumerate(row)
        )
        for a, row in enumerate(EXPONENTS.tolist())
    ]


@given(st.integers(0, 10**6))
def test_exact_assembly_equals_a_fine_grid(seed):
    rng = np.random.default_rng(seed)
    coefficients, lower, x = rng.normal(size=(3, 4)), rng.uniform(-1, 0.5, 3), rng.normal(size=3)
    field = kj.PolynomialField(coefficients, EXPONENTS)
    basis = kj.Basis(lower, lower + rng.uniform(0.5, 1.5, 3), 2)
    expected = kj.koopman_matrix(plain, basis, coefficients, nodes=6)
    np.testing.assert_allclose(kj.koopman_matrix(field, basis), expected, atol=1e-12)
    np.testing.assert_allclose(field(x), plain(x, coefficients), rtol=1e-12, atol=1e-14)
    on_grid = kj.observable_matrix(
        jax.tree_util.Partial(plain, coefficients=coefficients), basis, nodes=6
    )
    np.testing.assert_allclose(kj.observable_matrix(field, basis), on_grid, atol=1e-12)


def test_ten_states_at_order_three():
    """Lorenz-96: the derivative of every function up to degree 2 lies within the basis."""
    unit = np.eye(10, dtype=int)
    exponents = [
        [unit[(a + 1) % 10] + unit[a - 1], unit[a - 2] + unit[a - 1], unit[a], 0 * unit[a]]
        for a in range(10)
    ]
    basis = kj.Basis(-np.arange(1, 11) / 5, np.ones(10), 3)
    model = kj.assemble(kj.PolynomialField([[1, -1, -1, 8]] * 10, exponents), basis)
    x = np.random.default_rng(0).uniform(0, 1, 10)
    rate = (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8
    lifted, derivative = jax.jvp(basis, (x,), (rate,))
    assert model.K.shape == (286, 286)
    np.testing.assert_allclose((model.K @ lifted)[:66], derivative[:66], atol=1e-12)


@pytest.mark.quick
def test_terms_after_a_zero_coefficient_count():
    fx = [[[0, 0, 0], [1, 0, 1], [0, 0, 0]], [[-1, 1, 0], [0, 2, 0], [-0.1, 3, 0]]]
    basis = kj.Basis([-1, -1], [1, 1], 3)
    expected = kj.koopman_matrix(kj.systems.duffing, basis, {"eps": 0.1})
    found = kj.koopman_matrix(kj.PolynomialField.from_table(fx), basis)
    np.testing.assert_allclose(found, expected, atol=1e-14)


def test_gradient_in_the_coefficients_by_both_routes():
    basis = kj.Basis([-1, 0, 0], [1, 2, 1], 2)
    weights = np.random.default_rng(0).normal(size=(10, 10))
    field = kj.PolynomialField(np.zeros((3, 4)), EXPONENTS)

    def loss(field, params=None):
        return (weights * kj.koopman_matrix(field, basis, params)).sum()

    # K is linear in the coefficients, so each derivative is the loss of one term alone.
    expected = np.reshape([loss(field, unit) for unit in np.eye(12).reshape(12, 3, 4)], (3, 4))
    np.testing.assert_allclose(jax.grad(loss)(field).coefficients, expected, atol=1e-12)
    np.testing.assert_allclose(jax.grad(loss, 1)(field, np.zeros((3, 4))), expected, atol=1e-12)


def test_as_a_static_field_with_derivatives_at_the_origin():
    monomials = list(itertools.product(range(2), range(3)))
    field = kj.PolynomialField([[1, 2, 3, 4, 5, 6]], monomials)
    hessian = jax.jit(lambda f, x: jax.hessian(f)(x), static_argnums=0)(field, np.zeros(2))
    np.testing.assert_array_equal(hessian, [[[0, 5], [5, 6]]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kj.PolynomialField([[1, 2]], [[1]]), r"shapes are \(1, 2\) and \(1, 1\)"),
        (lambda: kj.PolynomialField([[1]], [[-1]]), "whole numbers"),
        (lambda: kj.PolynomialField([[1]], [[0.5]]), "whole numbers"),
        (lambda: kj.PolynomialField.from_table(np.zeros((2, 2, 2))), r"\(m, terms, 1 \+ m\)"),
        (lambda: kj.PolynomialField([[1]], [[1]])([1, 2]), "one state of shape"),
        (lambda: kj.PolynomialField([[1]], [[1]])([1], {"a": 1}), "replace its coefficients"),
        (
            lambda: kj.assemble(kj.PolynomialField([[1]], [[1, 0]]), kj.Basis([0, 0], [1, 1], 1)),
            "1 equations in 2 variables",
        ),
        (
            lambda: kj.assemble(kj.PolynomialField([[np.nan]], [[1]]), kj.Basis([0], [1], 1)),
            "not finite",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
