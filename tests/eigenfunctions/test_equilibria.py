import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import koopjax as kj
from experiments import curved
from experiments.common import truth


def assert_exact(known, everywhere=slice(None)):
    phi = known.solved()
    np.testing.assert_allclose(phi.eigenvalues, known.eigenvalues, rtol=1e-9)
    np.testing.assert_allclose(phi.point, known.params["centre"] * known.params["units"], rtol=1e-9)
    errors = known.errors(phi)
    assert phi.period is None and np.isfinite(errors[:, everywhere]).all()
    assert np.nanmax(errors) < 1
    return phi


@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    ratio=st.sampled_from([1.13, 1.7, 2.4, 3.57, 4.6, 0.5j, 7j]),
    time_unit=st.sampled_from([1e-6, 1.0, 1e5]),
    units=st.sampled_from([(1.0, 1.0), (1e-7, 1e-7), (1e-6, 1e5)]),
)
def test_nodes_and_foci_through_curved_coordinates_in_any_units(seed, ratio, time_unit, units):
    rates = [-1 + ratio] if isinstance(ratio, complex) else [-1, -ratio]
    assert_exact(curved.equilibrium(time_unit * np.array(rates), seed, np.array(units), count=60))


def test_six_states():
    known = curved.equilibrium([-0.3, -0.47, -0.71 + 1.1j, -0.83, -1.19], count=40)
    assert_exact(known, everywhere=slice(5))


def test_a_stiff_systems_fast_eigenfunction_fails_alone_and_says_why():
    known = curved.equilibrium([-1, -1003.7], count=60)
    phi = assert_exact(known, everywhere=0)
    assert "NaN far from the attractor" in str(phi).split("phi[1]")[1]
    near = known._replace(states=np.asarray(phi.point) + known.states / 30)
    assert (near.errors(phi) < 1).all()


@pytest.fixture(scope="module")
def well(planar):
    system = planar({"b": 1}, {"a": 1, "aaa": -1, "b": -0.5})
    return system, system.eigenfunctions([1.0, 0.0])  # It starts at rest.


@pytest.mark.quick
def test_a_double_well_obeys_the_law_in_its_basin_and_is_nan_in_the_other(well, states):
    system, phi = well
    is_right = system.later(states, 80.0)[:, 0] > 0
    assert 10 < is_right.sum() < 50
    assert (np.isfinite(phi(states)) == is_right[:, None]).all()
    assert (system.defects(phi, states[is_right], 2.3) < 1).all()


def test_shapes_and_states_that_have_no_value(well):
    phi = well[1]
    assert phi([1.2, 0]).shape == (2,) and phi(np.ones((3, 0, 2))).shape == (3, 0, 2)
    assert abs(phi(phi.point)).max() < 1e-12
    assert np.isnan(phi([[np.nan, 0], [np.inf, 0], [0, 0], [-1, 0]])).all()
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        phi([1.0, 2.0, 3.0])


def test_the_figure_greys_out_the_other_basin(well):
    ax = kj.plot.eigenfunction(
        well[1], ax=Figure().add_subplot(), lower=[-1.4, -0.2], upper=[1.4, 0.2]
    )
    is_blank = np.ma.getmaskarray(ax.collections[0].get_array())
    assert is_blank[:, :80].all() and not is_blank[:, 100:].any()
    assert "isostables" in ax.get_title()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["outside the basin"]
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_the_eigenvalues_that_residuals_miss_are_found_in_any_unit_of_time(planar, unit):
    phi = planar({"b": -1}, {"a": 1, "b": -1, "aab": 1}, unit).eigenfunctions([0.5, 0.0])
    np.testing.assert_allclose(phi.eigenvalues, unit * (-0.5 + 0.75**0.5 * np.array([1j, -1j])))
    assert np.isnan(phi([3.0, 3.0])).all()  # It is beyond the unstable cycle, and blows up.


def test_an_eigenfunction_that_is_one_polynomial_everywhere_still_ends_with_the_basin(
    planar, states
):
    phi = planar({"a": -1}, {"b": -2.3, "bb": 4.6}).eigenfunctions([2.0, 0.1])
    a, b = np.where(states[:, 1] < 0.5, states.T, np.nan)
    np.testing.assert_allclose(phi(states), np.c_[a, b / (1 - 2 * b)], rtol=1e-6, atol=1e-6)


def test_a_repeated_eigenvalue_has_an_eigenfunction_for_each_eigenvector(planar, states):
    phi = planar({"a": -1}, {"b": -1, "aa": 1}).eigenfunctions([1.0, 1.0])
    exact = np.c_[states[:, 0], states[:, 1] + states[:, 0] ** 2]
    mix = np.linalg.lstsq(exact, phi(states))[0]
    np.testing.assert_allclose(phi(states), exact @ mix, rtol=1e-6, atol=1e-6)
    assert np.linalg.cond(mix) < 1.1

    critical = planar({"b": 1}, {"a": -1, "b": -2, "aaa": -1})
    phi = critical.eigenfunctions([1.0, 0.0])
    np.testing.assert_allclose(phi.eigenvalues, [-1, -1], rtol=1e-12)
    assert (critical.defects(phi, states, 1.0)[:, 0] < 1).all()
    assert np.isnan(phi(states)[:, 1]).all() and "defective" in str(phi)


def test_a_resonance_is_nan_unless_an_eigenfunction_exists(planar, states):
    phi = planar({"a": -1}, {"b": -2, "aa": 1}).eigenfunctions([1.0, 1.0])
    assert np.isnan(phi(np.r_[states, states / 1e4])[:, 1]).all()
    assert "resonance, lambda[1] = 2 lambda[0]" in str(phi)
    np.testing.assert_allclose(phi(states)[:, 0], states[:, 0], atol=1e-6)

    phi = planar({"a": -1}, {"b": -2, "aaa": 1}).eigenfunctions([1.0, 1.0])
    exact = states[:, 1] + states[:, 0] ** 3
    np.testing.assert_allclose(phi(states)[:, 1], exact, rtol=1e-6, atol=1e-6)
    assert "one of many" in str(phi)


def test_a_switch_that_only_the_motion_from_a_box_meets():
    """The field is linear on the box of size one, but the motion from its corners swings wider."""

    def field(x, _):
        return jnp.array([x[1], -x[0] - 0.1 * x[1] + jnp.maximum(x[0] - 1.25, 0) ** 2])

    phi, side = kj.eigenfunctions(field, [0.9, 0.0]), np.linspace(-1.1, 1.1, 45)
    x = np.stack(np.meshgrid(side, side), -1).reshape(-1, 2)
    later = truth(field, x, [20.0])[:, 0]
    np.testing.assert_allclose(phi(later), np.exp(20 * phi.eigenvalues) * phi(x), atol=1e-6)


def test_derivatives_in_both_modes_where_another_eigenfunction_is_nan(planar):
    phi = planar({"a": -1, "aa": -1}, {"b": -2, "aa": 1}).eigenfunctions([1.0, 1.0])
    x = np.array([[0.0, 0.0], [0.7, -1.0], [-0.6, 2.0], [3.0, 0.5], [-2.0, 0.0]])
    slopes = np.c_[1 / (1 + x[:4, 0]) ** 2, np.zeros(4)]  # The slow one is a / (1 + a).

    def total(x):
        return jnp.nansum(phi(x).real)

    gradient, forward = jax.jit(lambda x: (jax.grad(total)(x), jax.jvp(phi, (x,), (x**0,))[1]))(x)
    np.testing.assert_allclose(gradient, np.r_[slopes, [[0, 0]]], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(forward[:4, 0], slopes[:, 0], rtol=1e-5)
    assert np.isnan(forward[:, 1]).all() and np.isnan(forward[4]).all()
    jax.jit(phi.__call__).trace(x).lower(lowering_platforms=("cuda",))
