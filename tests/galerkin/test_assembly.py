import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import spherical_jn

import koopjax as kj
from koopjax._galerkin import contraction

SQUARE = ([-1, -1], [1, 1])


def by_definition(f, basis, count):
    """K from NumPy's Legendre series, with one row for each node of the grid."""
    lower, upper, m = np.asarray(basis.lower), np.asarray(basis.upper), basis.dimension
    z, weights = np.polynomial.legendre.leggauss(count)
    grid = np.indices((count,) * m).reshape(m, -1)
    series = [np.polynomial.Legendre.basis(k) * np.sqrt(k + 0.5) for k in range(basis.order + 1)]
    values, slopes = (np.array([p.deriv(d)(z) for p in series]) for d in (0, 1))
    rates = np.array(f((lower + (upper - lower) * (z[grid.T] + 1) / 2).T, None))

    def products(derived):
        tables = [slopes if a == derived else values for a in range(m)]
        return np.prod([tables[a][basis.indices[:, a]][:, grid[a]] for a in range(m)], axis=0)

    rate = sum(products(a) * rates[a] * 2 / (upper - lower)[a] for a in range(m))
    return (rate * weights[grid].prod(0)) @ products(None).T


def cubic(x, _):
    m = len(x)
    return [x[a] ** 3 - (a + 1) * x[(a + 1) % m] * x[a - 1] ** 2 + x[0] + 1 for a in range(m)]


@pytest.mark.parametrize(
    ("m", "order"), [(1, 6), pytest.param(3, 3, marks=pytest.mark.quick), (4, 2)]
)
def test_the_default_grid_is_exact_for_a_cubic_field(m, order):
    basis = kj.Basis(-0.3 * np.arange(m) - 0.2, 0.5 * np.arange(m) + 1, order)
    expected = by_definition(cubic, basis, order + 5)
    np.testing.assert_allclose(kj.koopman_matrix(cubic, basis), expected, rtol=0, atol=1e-11)


def test_a_finer_grid_resolves_a_general_field():
    def field(x, _):
        return [x[1], -1 / (2 + x[0])]

    basis = kj.Basis(*SQUARE, 3)
    expected = by_definition(field, basis, 30)
    assert np.abs(kj.koopman_matrix(field, basis) - expected).max() > 1e-5
    np.testing.assert_allclose(kj.koopman_matrix(field, basis, nodes=18), expected, atol=1e-12)


def test_a_scalar_observable_has_its_known_series():
    degree = np.arange(7)
    sine = 2 * np.sqrt(degree + 0.5) * spherical_jn(degree, 1.0) * np.sin(degree * np.pi / 2)
    H = kj.observable_matrix(lambda x: jnp.sin(x[0]), kj.Basis([-1], [1], 6), nodes=12)
    np.testing.assert_allclose(H, [sine], atol=1e-14)


def test_observables_within_the_order_are_reproduced():
    def g(x):
        return [x[0] * x[2] ** 2, x[1] - 2 * x[0] ** 2]

    basis, x = kj.Basis([0, -2, 1], [1, 1, 4], 3), np.array([0.3, -1.2, 2.0])
    np.testing.assert_allclose(kj.observable_matrix(g, basis) @ basis(x), g(x), atol=1e-13)
    np.testing.assert_allclose(kj.observable_matrix(None, basis) @ basis(x), x, atol=1e-14)


def test_params_may_hold_strings_flags_and_unhashable_objects():
    def field(x, params):
        assert params["label"] == "spring"
        return kj.systems.duffing(x, {"eps": params["box"].eps if params["on"] else 0.0})

    basis, box = kj.Basis(*SQUARE, 3), types.SimpleNamespace()
    for eps in (0.1, 0.2):
        box.eps = eps
        found = kj.koopman_matrix(field, basis, {"label": "spring", "on": True, "box": box})
        expected = kj.koopman_matrix(kj.systems.duffing, basis, {"eps": eps})
        np.testing.assert_allclose(found, expected, atol=1e-14)


def test_a_field_s_constants_are_read_anew_and_are_no_leaves_of_the_model():
    basis, swap = kj.Basis(*SQUARE, 1), np.array([1, 0])

    def field(x, k):
        return k * x[swap]

    first = kj.assemble(field, basis, 2.0)
    assert jax.tree.leaves(first.field) == [2.0]
    assert jax.tree.structure(kj.assemble(field, basis, 3.0)) == jax.tree.structure(first)
    swap = np.array([0, 1])
    np.testing.assert_allclose(first.K[1:, 1:], [[0, 2], [2, 0]], atol=1e-14)
    np.testing.assert_allclose(kj.koopman_matrix(field, basis, 2.0), np.diag([0, 2, 2]), atol=1e-14)


@pytest.mark.parametrize(
    ("f", "options", "error", "message"),
    [
        (lambda x, _: x[:1], {}, ValueError, r"shape \(2,\), but it returned shape \(1,\)"),
        (lambda x, _: x[0], {}, ValueError, r"returned shape \(\)"),
        (lambda x, _: None, {}, TypeError, "returned NoneType"),
        (lambda x, _: 1j * x, {}, TypeError, "complex"),
        (lambda x, _: 1 / x, {}, ValueError, "field is not finite at 9 of the grid's 25 nodes"),
        (np.eye(2), {}, TypeError, "must be a function"),
        (cubic, {"nodes": 3}, ValueError, "nodes must be at least 4"),
        (cubic, {"nodes": 5000}, ValueError, "limit is 4,096"),
        (cubic, {"nodes": 10**5}, ValueError, "GB of memory"),
        (cubic, {"observables": jnp.log}, ValueError, "observable is not finite"),
        (cubic, {"observables": jnp.diag}, ValueError, r"returned shape \(2, 2\)"),
    ],
)
def test_bad_input_is_named(f, options, error, message):
    with pytest.raises(error, match=message):
        kj.assemble(f, kj.Basis(*SQUARE, 3), **options)


def test_a_field_that_is_not_finite_gives_nan_under_a_trace():
    basis = kj.Basis(*SQUARE, 3)
    K = jax.jit(lambda shift: kj.koopman_matrix(lambda x, s: jnp.log(x + s), basis, shift))
    assert np.isfinite(K(2.0)).all()
    assert np.isnan(K(0.0)).all()


def test_a_grid_too_large_is_refused_before_the_field_is_called():
    basis = kj.Basis([-1] * 14, [1] * 14, 3)
    with pytest.raises(ValueError, match=r"5\^14 .* GB of memory.*PolynomialField"):
        kj.koopman_matrix(lambda x, _: pytest.fail("called"), basis)
    with pytest.raises(ValueError, match="GB of memory"):
        kj.observable_matrix(lambda x: pytest.fail("called"), basis)


@pytest.mark.parametrize(("order", "limit"), [(5, 2e9), (7, 8e9)])
def test_six_dimensions_fit_in_the_estimated_memory(order, limit):
    rates = jax.ShapeDtypeStruct((6, (order + 2) ** 6), np.float64)
    run = functools.partial(contraction.generator, order=order, nodes=order + 2)
    use = jax.jit(run).lower(rates).compile().memory_analysis()
    needed = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    assert needed < 8 * contraction.generator_entries(6, order, order + 2) < limit
