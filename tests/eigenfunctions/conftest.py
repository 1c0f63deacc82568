"""One planar field serves many systems through its parameters, so that it is compiled only once."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import koopjax as kj

MONOMIALS = ["1", "a", "b", "aa", "ab", "bb", "aaa", "aab"]


def planar_field(x, coefficients, xp=jnp):
    a, b = x
    return coefficients @ xp.array([1 + 0 * a, a, b, a * a, a * b, b * b, a**3, a * a * b])


class Planar:
    """The system whose two equations have these coefficients, by the names of the monomials."""

    def __init__(self, first, second, time_unit=1.0):
        rows = [[row.get(name, 0.0) for name in MONOMIALS] for row in (first, second)]
        self.coefficients = time_unit * np.array(rows)

    def eigenfunctions(self, start, **options):
        return kj.eigenfunctions(planar_field, start, self.coefficients, **options)

    def rates(self, x):
        return planar_field(np.asarray(x, float).T, self.coefficients, np).T

    def later(self, x, time):
        """The states `(N, 2)` after some time, by SciPy."""

        def rate(_, flat):
            return self.rates(flat.reshape(-1, 2)).ravel()

        run = solve_ivp(rate, (0, time), np.ravel(x), "DOP853", rtol=1e-13, atol=1e-14)
        return run.y[:, -1].reshape(-1, 2)

    def defects(self, phi, x, time):
        """`(N, 2)` how far each eigenfunction is from its law, over the tolerance."""
        before, after = np.asarray(phi(x)), np.asarray(phi(self.later(x, time)))
        expected = np.exp(np.asarray(phi.eigenvalues) * time) * before
        return abs(after - expected) / np.maximum(abs(after), 1) / float(phi.tol)


@pytest.fixture(scope="session")
def planar():
    return Planar


@pytest.fixture(scope="session")
def states():
    return np.random.default_rng(0).uniform(-2.5, 2.5, (60, 2))
