"""Measurements at an infinite time."""

import jax.numpy as jnp
import numpy as np
import pytest

import koopjax as kj


def logistic(x, p):
    return p["rate"] * x * (1 - x / p["size"])


def test_a_steady_value_determines_what_the_early_ones_cannot():
    ts = [np.array([np.inf, 0.0, 1.0]), np.array([0.0, 0.5])]
    ys = [2 / (1 + (2 / x0 - 1) * np.exp(-0.9 * t)) for x0, t in zip([1e-9, 3e-9], ts, strict=True)]
    found = kj.fit(
        logistic, ts, list(map(np.log, ys)), {"rate": 0.5, "size": 5.0}, observe=jnp.log, log=True
    )
    assert found.converged and found.params == pytest.approx({"rate": 0.9, "size": 2}, rel=1e-5)
    assert found.ys[0][0] == pytest.approx(np.log(2))
    assert found.objective(found.params | {"size": 2 * np.e}) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"jumps": kj.Jumps([1.0], [[1.0]])}, "infinite time cannot go with jumps"),
        ({"fit_x0": False}, "the data do not hold all of it"),
    ],
)
def test_what_cannot_go_with_a_steady_value_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        kj.fit(logistic, [np.inf] * 3, np.ones((3, 1)), {"rate": 0.5, "size": 5.0}, **options)
