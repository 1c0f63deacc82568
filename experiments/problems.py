"""The propagation problems that the tests and the benchmark share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from koopjax import systems


class Problem(NamedTuple):
    f: Callable
    params: Any
    centre: Any
    radius: Any
    until: float
    tol: float

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return np.subtract(self.centre, self.radius), np.add(self.centre, self.radius)


# An Earth-Moon L1 halo orbit from JPL's periodic orbit catalogue.
HALO = np.array([0.823865158824473, 0, 0.05056043381044019, 0, 0.16031556098967822, 0])
HALO_PERIOD = 2.758845123776598

PROBLEMS = {
    "weak": Problem(systems.duffing, {"eps": 0.01}, [0, 0], 0.7, 10, 1e-8),
    "strong": Problem(systems.duffing, {"eps": 1.0}, [0, 0], 0.7, 10, 1e-8),
    "pendulum": Problem(systems.pendulum, None, [0, 0], [1.2, 1], 10, 1e-8),
    "van der Pol": Problem(systems.van_der_pol, None, [2, 0], 0.5, 10, 1e-8),
    "Lotka-Volterra": Problem(systems.lotka_volterra, None, [32.5, 5.5], [7.5, 2.5], 20, 1e-6),
    "Lorenz": Problem(systems.lorenz, None, [-8, -8, 27], 1.0, 2, 1e-6),
    "Henon-Heiles": Problem(systems.henon_heiles, None, [0, 0, 0, 0], 0.1, 10, 1e-8),
    "halo": Problem(systems.cr3bp, None, HALO, 1e-4, HALO_PERIOD / 2, 1e-7),
}


def corners_and_random(lower, upper, count: int, seed: int = 0) -> np.ndarray:
    """`count` states in a box: its corners first, then uniform ones."""
    x = np.random.default_rng(seed).uniform(lower, upper, (count, len(lower)))
    corners = np.indices((2,) * len(lower)).reshape(len(lower), -1).T[:count]
    x[: len(corners)] = np.where(corners, upper, lower)
    return x
