import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import koopjax as kj
from experiments import curved
from koopjax._eigenfunctions.finding import cycle, floquet, sensitivities

PERIOD, EXPONENT = 6.66328685932313, -1.0593769948  # Van der Pol's at mu = 1.


def van_der_pol(planar, mu, time_unit=1.0):
    return planar({"b": 1}, {"a": -1, "b": mu, "aab": -mu}, time_unit)


@pytest.fixture(scope="module")
def oscillator(planar):
    system = van_der_pol(planar, 1.0)
    return system, system.eigenfunctions([0.1, 0.0])


def test_van_der_pol_obeys_the_law_and_has_the_known_period(oscillator, states):
    system, phi = oscillator
    assert phi.period == pytest.approx(PERIOD, rel=1e-11)
    np.testing.assert_allclose(phi.eigenvalues, [2j * np.pi / PERIOD, EXPONENT], rtol=1e-9)
    assert (system.defects(phi, np.r_[states, states / 1e3], 1.7) < 1).all()
    np.testing.assert_allclose(phi.point, [2.00861986, 0], atol=1e-8)
    np.testing.assert_allclose(phi(phi.point), [1, 0], atol=1e-9)
    assert np.isnan(phi([0.0, 0.0])).all()


def test_neither_the_start_nor_the_unit_of_time_matters(oscillator, planar, states):
    phi, other = oscillator[1], van_der_pol(planar, 1.0, 1e-3).eigenfunctions([-3.0, 20.0])
    np.testing.assert_allclose(other.eigenvalues, 1e-3 * phi.eigenvalues, rtol=1e-9)
    np.testing.assert_allclose(other(states), phi(states), rtol=2e-6, atol=2e-6)


def test_fitzhugh_nagumo_obeys_the_law(planar, states):
    system = planar(
        {"1": 0.5, "a": 1, "aaa": -1 / 3, "b": -1}, {"1": 0.056, "a": 0.08, "b": -0.064}
    )
    phi, x = system.eigenfunctions([0.0, 0.0]), states / [1, 2] + [0, 0.7]
    assert (system.defects(phi, x, 1.3) < 1).all()
    # The multiplier is 1e-17, so only the mean divergence can confirm its exponent.
    path = [np.asarray(phi.point)[None]]
    for _ in range(199):
        path.append(system.later(path[-1], float(phi.period) / 200))
    assert phi.eigenvalues[1] == pytest.approx(np.mean(0.936 - np.vstack(path)[:, 0] ** 2))


@pytest.fixture(scope="module")
def twice(oscillator):
    """Van der Pol's cycle, traced twice."""
    atlas = jax.device_get(oscillator[1]._atlas)
    return cycle.refined(cycle.orbit_through(atlas.field, atlas.centres[0], 2 * PERIOD))


def test_a_cycle_that_was_traced_twice_gets_its_least_period(twice):
    assert cycle.least_period(twice) == pytest.approx(PERIOD)


def test_an_exponent_that_is_lost_in_noise_comes_from_the_divergence(twice):
    noisy = twice.jacobians._replace(errors=np.ones(len(twice.points)))
    attractor = floquet.about_cycle(twice._replace(jacobians=noisy), twice.points[0], 0.0)
    assert attractor.eigenvalues[1] == pytest.approx(EXPONENT, rel=1e-9)
    assert "attracts too strongly" in attractor.reasons[1]


def test_differences_can_stand_in_for_the_exact_jacobians(twice):
    found = sensitivities.segment_jacobians(*twice[:4], exactly=False)
    assert twice.jacobians.are_exact and found.errors.max() < 1e-10
    np.testing.assert_allclose(found.matrices, twice.jacobians.matrices, rtol=0, atol=1e-10)


def test_the_figure_has_the_isochrons(oscillator):
    phi = oscillator[1]
    ax = kj.plot.eigenfunction(phi, ax=Figure().add_subplot())
    points = np.vstack([path.vertices for each in ax.collections[1:] for path in each.get_paths()])
    points = points[np.hypot(*points.T) > 1][::20]
    twelfths = np.angle(phi(points)[:, 0]) * 6 / np.pi
    assert abs(twelfths - twelfths.round()).max() < 0.01 and len(set(twelfths.round() % 12)) == 12
    assert "isochrons" in ax.get_title()


def test_a_known_phase_in_three_badly_scaled_states():
    units = np.array([1e4, 1e-5, 1.0])
    known = curved.cycle(5e2, 1.3e3, [-610.0], units=units, count=60)
    phi = known.solved()
    np.testing.assert_allclose(phi.eigenvalues, known.eigenvalues, rtol=1e-9)
    assert (known.errors(phi) < 1).all()


@pytest.mark.usefixtures("cpu")  # The share that can be had depends on the device's rounding.
def test_float32_with_x64_off(planar, states):
    system = van_der_pol(planar, 1.0)
    with jax.enable_x64(False):
        phi = system.eigenfunctions([1.0, 0.0])
        assert phi(states).dtype == np.complex64 and phi.tol == np.float32(1e-3)
        defects = system.defects(phi, states, 1.7)
        assert (defects[:, 0] < 1).all() and (defects[:, 1] < 1).mean() > 0.9
        assert np.nanmax(defects) < 1
        with pytest.raises(kj.AccuracyError, match="turn on x64"):
            system.eigenfunctions([1.0, 0.0], tol=1e-6)
    with pytest.raises(ValueError, match="made in float32"):
        phi(states)
