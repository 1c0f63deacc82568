import jax
import numpy as np
import pytest

import koopjax as kj

MOTIONS = {
    "Duffing": ("centre", {"b": 1}, {"a": -1, "aaa": -1}, [1, 0]),
    "Lotka-Volterra": ("centre", {"a": 1, "ab": -1}, {"b": -1, "ab": 1}, [1, 2]),
    "at the centre itself": ("centre", {"b": 1}, {"a": -1}, [0, 0]),
    "a growing spiral": ("escape", {"b": 1}, {"a": -1, "b": 0.1}, [1, 0]),
    "a blow-up": ("escape", {"aa": 1}, {"b": -1}, [2, 0]),
    "Van der Pol's origin": ("unstable", {"b": 1}, {"a": -1, "b": 1, "aab": -1}, [0, 0]),
    "a conserved total": ("neutral", {"a": -1, "b": 2}, {"a": 1, "b": -2}, [1, 0]),
    "a cubic decay": ("neutral", {"aaa": -1}, {"b": -1}, [1, 1]),
}


@pytest.mark.parametrize("name", MOTIONS)
def test_a_motion_with_no_attractor_is_refused_by_name(planar, name):
    cause, first, second, start = MOTIONS[name]
    with pytest.raises(kj.AccuracyError, match="no principal eigenfunctions") as refusal:
        planar(first, second).eigenfunctions(start)
    assert refusal.value.cause == cause
    assert cause in str(refusal.value) or cause == "neutral"


def test_chaos_is_refused_by_name():
    with pytest.raises(kj.AccuracyError, match="chaos"):
        kj.eigenfunctions(kj.systems.lorenz, [1.0, 1.0, 1.0])


@pytest.mark.quick
def test_bad_arguments(planar):
    system = planar({"a": -1}, {"b": -1})
    for start in ([[1.0, 0.0]], [np.nan, 0.0], 1.0):
        with pytest.raises(ValueError, match="one finite state"):
            system.eigenfunctions(start)
    for tol in (0, [1e-3, 1e-3], np.nan):
        with pytest.raises(ValueError, match="tol must be one number"):
            system.eigenfunctions([1.0, 0.0], tol=tol)
    with pytest.raises(kj.AccuracyError, match="rounding of float64"):
        system.eigenfunctions([1.0, 0.0], tol=1e-15)
    with pytest.raises(TypeError, match="Call it outside"):
        jax.jit(system.eigenfunctions)(np.ones(2))
