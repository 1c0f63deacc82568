import jax
import numpy as np
import pytest

from experiments.common import truth
from koopjax import systems

SIZES = {"lorenz": 3, "henon_heiles": 4, "cr3bp": 6}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "params", "x", "expected"),
    [
        ("duffing", None, [2, 3], [3, -2.008]),
        (
            "duffing",
            {"mass": 2, "stiffness": 3, "scale": 0.5, "eps": 0.1, "damping": 0.2},
            [2, 3],
            [1.5, -6.9],
        ),
        ("pendulum", None, [np.pi / 6, 2], [2, -0.5]),
        ("pendulum", {"w2": 4, "damping": 0.1}, [np.pi / 6, 2], [2, -2.2]),
        ("van_der_pol", None, [2, 3], [3, -11]),
        ("van_der_pol", {"mu": 2}, [2, 3], [3, -20]),
        ("lotka_volterra", None, [10, 5], [4.1, -2.8]),
        ("lorenz", None, [1, 2, 3], [10, 23, -6]),
        ("lorenz", {"rho": 10}, [1, 2, 3], [10, 5, -6]),
        ("henon_heiles", None, [2, 3, 4, 5], [4, 5, -14, 2]),
    ],
)
def test_values_worked_out_on_paper(name, params, x, expected):
    np.testing.assert_allclose(getattr(systems, name)(np.array(x, float), params), expected)


def test_the_catalogued_halo_orbit_closes():
    x0 = [0.823865158824473, 0, 0.05056043381044019, 0, 0.16031556098967822, 0]
    np.testing.assert_allclose(truth(systems.cr3bp, x0, [2.758845123776598])[0], x0, atol=1e-8)


@pytest.mark.parametrize("name", systems.__all__)
def test_dtype_and_bad_input(name):
    f, x = getattr(systems, name), np.ones(SIZES.get(name, 2), np.float32)
    assert jax.eval_shape(f, x).dtype == np.float32
    with pytest.raises(ValueError, match=f"{name} has no parameter 'typo'"):
        f(x, {"typo": 1.0})
    with pytest.raises(TypeError, match="None or a dict"):
        f(x, 0.1)
    with pytest.raises(ValueError, match="one state of shape"):
        f(np.ones(5))
