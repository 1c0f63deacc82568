"""Ensembles of the kind that users bring, which the tests and the benchmark share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import koopjax as kj

GM, RADIUS, J2 = 398600.4418, 6378.137, 1.08262668e-3  # The Earth, in km and s.


class Cloud(NamedTuple):
    f: Callable
    draw: Callable  # From a generator and a count, to `(N, m)` states and then any parameters.
    until: float
    tol: Any
    varying: tuple[str, ...] = ()
    stiff: bool = False

    def points(self, count: int, seed: int = 0) -> np.ndarray:
        return self.draw(np.random.default_rng(seed), count)

    def solve(self, points: np.ndarray, **options) -> kj.Solution:
        m = points.shape[1] - len(self.varying)
        own = dict(zip(self.varying, points[:, m:].T, strict=True))
        params = dict.fromkeys(self.varying, 0.0)
        return kj.solve(
            self.f, points[:, :m], [self.until], params, tol=self.tol, varying=own, **options
        )

    def field(self, point, _=None):
        """The field of a point whose parameters are components that do not move."""
        m = len(point) - len(self.varying)
        rate = self.f(point[:m], dict(zip(self.varying, point[m:], strict=True)))
        return jnp.pad(rate, (0, len(self.varying)))


def satellite(x, params):
    r, square = x[:3], x[:3] @ x[:3]
    flattening = 1.5 * J2 * RADIUS**2 / square * (jnp.array([1.0, 1, 3]) - 5 * r[2] ** 2 / square)
    return jnp.concatenate([x[3:], -GM * r * square**-1.5 * (1 + flattening)])


def kepler(x, params):
    return jnp.concatenate([x[2:], -x[:2] * (x[:2] @ x[:2]) ** -1.5])


def projectile(x, params):
    v = x[2:]
    return jnp.concatenate([v, jnp.array([0, -9.81]) - 0.005 * jnp.linalg.norm(v) * v])


def lorenz96(x, params):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def robertson(x, params):
    gain, loss = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return jnp.array([-gain, gain - loss, loss])


def epidemic(x, params):
    infected, onset = params["b"] * x[0] * x[2], params["s"] * x[1]
    return jnp.array([-infected, infected - onset, onset - params["g"] * x[2]])


def separatrix(x, params):
    return jnp.array([x[1], -jnp.sin(x[0])])


def uniform(lower, upper):
    return lambda rng, count: rng.uniform(lower, upper, (count, len(lower)))


def normal(mean, deviation):
    return lambda rng, count: rng.normal(mean, deviation, (count, len(mean)))


CLOUDS = {
    "satellite": Cloud(
        satellite,
        normal([6878, 0, 0, 0, 4.73, 5.97], [0.1] * 3 + [1e-4] * 3),
        86_400,
        [1e-3] * 3 + [1e-6] * 3,
    ),
    "kepler": Cloud(
        kepler, uniform([0.992, -0.08, 0, 1.5**0.5], [1.008, 0.08, 0, 1.5**0.5]), 50, 1e-6
    ),
    "projectile": Cloud(projectile, uniform([0, 0, 45, 45], [0, 0, 55, 55]), 6, 1e-6),
    "lorenz96": Cloud(lorenz96, normal(8 + np.sin(np.arange(40)), 1e-4), 0.5, 1e-6),
    "robertson": Cloud(
        robertson, uniform([0.8, 0, 0], [1.2, 0, 0.1]), 1e4, [1e-6, 1e-10, 1e-6], stiff=True
    ),
    "epidemic": Cloud(
        epidemic,
        uniform([0.99, 0, 1e-4, 0.3, 0.15, 0.08], [0.99, 5e-3, 5e-3, 0.6, 0.35, 0.2]),
        120,
        1e-6,
        ("b", "s", "g"),
    ),
    "separatrix": Cloud(separatrix, uniform([-3, -2.5], [3, 2.5]), 10, 1e-6),
}
