"""Systems whose eigenfunctions are known: simple ones, seen through random curved coordinates.

The coordinates are two shears, each of which moves half of the components by a sine of the other
half. So they have an exact inverse everywhere. All the systems of one kind and size share a field.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import koopjax as kj


def straightened(x, p):
    """The coordinates in which the system is simple."""
    a, b = jnp.split(x / p["units"] - p["centre"], [len(x) // 2])
    b = b + p["bend"] * jnp.sin(p["first"] @ a)
    return jnp.concatenate([a + p["bend"] * jnp.sin(p["second"] @ b), b])


def curved(z, p):
    """The inverse of `straightened`."""
    a, b = jnp.split(z, [len(z) // 2])
    a = a - p["bend"] * jnp.sin(p["second"] @ b)
    b = b - p["bend"] * jnp.sin(p["first"] @ a)
    return (jnp.concatenate([a, b]) + p["centre"]) * p["units"]


def linear_field(x, p):
    z = straightened(x, p)
    return jax.jvp(lambda z: curved(z, p), (z,), (p["matrix"] @ z,))[1]


def cycle_field(x, p):
    """A circle in the first two coordinates, which turns faster inside. The others decay."""
    z = straightened(x, p)
    gap = 1 - z[0] ** 2 - z[1] ** 2
    growth, turn = p["pull"] * gap, p["frequency"] + p["shear"] * p["pull"] * gap
    plane = jnp.array([growth * z[0] - turn * z[1], growth * z[1] + turn * z[0]])
    return jax.jvp(lambda z: curved(z, p), (z,), (jnp.r_[plane, p["matrix"] @ z[2:]],))[1]


class Known(NamedTuple):
    field: object
    params: dict
    start: np.ndarray
    states: np.ndarray  # (N, m) In the basin.
    eigenvalues: np.ndarray  # (m,) In the order of `phi.eigenvalues`.
    left: np.ndarray  # The left eigenvectors of the linear part, in rows.

    def exact(self, x):
        """The eigenfunctions at one state, up to their scales."""
        z = straightened(x, self.params)
        if self.field is linear_field:
            return self.left @ z
        square = z[0] ** 2 + z[1] ** 2
        phase = (z[0] + 1j * z[1]) * square ** (-0.5 - 0.5j * self.params["shear"])
        rates = np.r_[
            -2 * self.params["pull"],
            np.diag(self.left @ self.params["matrix"] @ np.linalg.inv(self.left)),
        ]
        return jnp.r_[phase, jnp.r_[1 - 1 / square, self.left @ z[2:]][_order(rates)]]

    def solved(self, **options):
        return kj.eigenfunctions(self.field, self.start, self.params, **options)

    def scales(self, values):
        """`(m,)` the factors that bring the exact eigenfunctions nearest to these values."""
        exact = np.asarray(jax.vmap(self.exact)(self.states))
        weights = (
            np.isfinite(values) * exact.conj() / np.maximum(abs(np.nan_to_num(values)), 1) ** 2
        )
        with np.errstate(invalid="ignore"):
            return (weights * np.nan_to_num(values)).sum(0) / (weights * exact).sum(0)

    def errors(self, phi):
        """`(N, m)` the error at each of the `states`, over what `tol` allows. NaN for no value."""
        values = np.asarray(phi(self.states))
        exact = self.scales(values) * np.asarray(jax.vmap(self.exact)(self.states))
        return abs(values - exact) / np.maximum(abs(values), 1) / float(phi.tol)


def _order(eigenvalues):
    rounded = np.array([complex(f"{v.real:.9g}") + 1j * v.imag for v in eigenvalues + 0j])
    return np.lexsort((-rounded.imag, abs(rounded.imag).round(12), -rounded.real))


def _matrix(rates, rng):
    """A random matrix with these eigenvalues and their conjugates, and its left eigenvectors."""
    blocks = [
        [[r.real, r.imag], [-r.imag, r.real]] if r.imag else r.real for r in np.array(rates) + 0j
    ]
    normal = scipy.linalg.block_diag(*blocks) if blocks else np.zeros((0, 0))
    size = len(normal)
    mix = np.linalg.qr(rng.normal(size=(size, size)))[0] + rng.normal(size=(size, size)) / (
        4 * size or 1
    )
    eigenvalues, vectors = np.linalg.eig(normal.T)
    order = _order(eigenvalues)
    return np.linalg.solve(mix, normal @ mix), eigenvalues[order], vectors.T[order] @ mix


def _coordinates(m, rng, units):
    shape = m - m // 2, m // 2
    first, second = rng.normal(size=shape), rng.normal(size=shape[::-1])
    first, second = (a / np.linalg.norm(a, axis=1, keepdims=True) for a in (first, second))
    centre, units = rng.uniform(-0.5, 0.5, m), np.ones(m) * units
    return {"first": first, "second": second, "bend": 0.3, "centre": centre, "units": units}


def equilibrium(rates, seed=0, units=1.0, count=200):
    """A stable equilibrium with these eigenvalues, and the conjugates of the complex ones."""
    rng = np.random.default_rng(seed)
    matrix, eigenvalues, left = _matrix(rates, rng)
    params = _coordinates(len(matrix), rng, units) | {"matrix": matrix}
    states = rng.uniform(-2, 2, (count, len(matrix))) * units
    return Known(linear_field, params, states[0], states, eigenvalues, left)


def cycle(pull, frequency, others=(), seed=0, units=1.0, count=200):
    """A limit cycle with the Floquet exponents `-2 pull` and the `others`."""
    rng = np.random.default_rng(seed)
    matrix, eigenvalues, left = _matrix(others, rng)
    params = _coordinates(2 + len(matrix), rng, units) | {"matrix": matrix}
    params |= {"pull": pull, "frequency": frequency, "shear": rng.uniform(-1, 1)}
    states = rng.uniform(-2, 2, (count, 2 + len(matrix))) * units
    exponents = np.r_[-2 * pull, eigenvalues]
    eigenvalues = np.r_[1j * frequency, exponents[_order(exponents)]]
    return Known(cycle_field, params, states[0], states, eigenvalues, left)
