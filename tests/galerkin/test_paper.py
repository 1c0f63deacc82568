"""The numbers that the tutorial's own listings produce."""

import json

import numpy as np
import pytest

import koopjax as kj


@pytest.mark.parametrize("setting", [pytest.param(0, marks=pytest.mark.quick), 1, 2])
def test_duffing_tutorial(data, setting):
    case = json.loads((data / "tutorial" / "duffing.json").read_text())[setting]
    params = {name: float(case[name]) for name in ("mass", "stiffness", "scale", "eps")}
    mass, k, a, eps = params.values()
    fx = [[[1 / mass, 0, 1], [0, 0, 0]], [[-k, 1, 0], [-k * a**2 * eps, 3, 0]]]
    basis = kj.Basis([-1, -1], [1, 1], case["order"])
    model = kj.assemble(kj.systems.duffing, basis, params)

    assert basis.indices.tolist() == case["indices"]
    for name, found in [
        ("monomial_coefficients", basis.monomial_coefficients),
        ("K", model.K),
        ("K", kj.koopman_matrix(kj.PolynomialField.from_table(fx), basis)),
        ("H", model.H),
        ("x", kj.propagate(model, case["x0"], case["t"])),
        ("x", kj.spectrum(model).propagate(case["x0"], case["t"])),
    ]:
        np.testing.assert_allclose(found, case[name], rtol=0, atol=1e-9, err_msg=name)
