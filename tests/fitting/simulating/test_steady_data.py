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


def test_a_run_that_starts_at_rest_has_the_slopes_of_its_slowest_mode():
    def field(x, p):
        return jnp.array([p - x[0], 1e-4 * (x[0] - x[1])])

    x0, ys = np.ones(2), np.array([[np.nan, 1.0]] * 2)
    found = kj.fit(field, [np.inf] * 2, ys, 1.0, x0=x0, fit_x0=False, t0=0, sigma=1.0)
    assert found.converged and found.stderr == pytest.approx(0.5**0.5)


def test_a_run_that_never_settles_gives_no_value():
    def field(x, p):
        return jnp.array([p - x[1], x[0]])

    found = kj.fit(field, [np.inf] * 2, np.ones((2, 2)), 0.5, x0=np.ones(2), fit_x0=False, t0=0)
    assert not found.converged and np.isnan(found.ys).all() and "come to rest" in found.message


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
