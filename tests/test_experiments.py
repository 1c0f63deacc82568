"""The studies' own calculations, on samples small enough for a test."""

import numpy as np
import pytest

from experiments import conjunctions, landing
from experiments.clouds import CLOUDS


@pytest.mark.parametrize("place", [1, 3], ids=["fast", "low orbit"])
def test_a_published_collision_probability(data, place):
    mu, cases = conjunctions.load()
    found = conjunctions.probability(conjunctions.plan(mu, cases[place]), cases[place])
    assert conjunctions.agrees(cases[place], found.value, found.stderr)
    assert found.stderr < 0.02 * found.value


def test_landings_come_from_a_map_and_count_in_its_error():
    x0 = CLOUDS["projectile"].points(20_000)
    sol = landing.ours(x0)
    rows = np.argsort(sol.event_time)[[0, 1, 10_000, -2, -1]]
    error = abs(
        np.c_[sol.event_time, sol.event_state][rows] - list(map(landing.by_scipy, x0[rows]))
    )
    assert sol.method == "map" and error.max() / 3 < sol.error < landing.TOL
