import json

import numpy as np
import pytest

LINEAR = '[equations]\nx = "v"\nv = "-5*x - 2*v"\n'
QUADRATIC = '[equations]\nx = "-k*x + x^2"\n[parameters]\nk = 1\n[box]\nx = [-0.1, 0.1]\n'


@pytest.mark.quick
def test_a_linear_system_has_sums_of_its_own_eigenvalues(koopjax, write):
    printed = koopjax("spectrum", write("m.toml", LINEAR), "--order", 2, "--json")
    assert "[-1, 1] is used" in printed.err
    rows = json.loads(printed.out)["eigenvalues"]
    found = np.sort_complex(np.round([complex(row["real"], row["imag"]) for row in rows], 9))
    np.testing.assert_allclose(found, [-2 - 4j, -2, -2 + 4j, -1 - 2j, -1 + 2j, 0])
    assert max(row["residual"] for row in rows) < 1e-10


def test_the_table_lists_the_best_eigenvalues_on_the_box(koopjax, write):
    model = write("m.toml", QUADRATIC)
    out = koopjax("spectrum", model, "--best", 3).out
    assert "6 eigenvalues at order 5, for x in [-0.1, 0.1]" in out
    rows = np.array([line.split() for line in out.split("\n\n")[1].split("\n")[1:]], float)
    np.testing.assert_allclose(rows[:, 1], [0, -1, -2], atol=1e-3)
    assert 0 < rows[1, 3] < rows[2, 3] < 1e-2


def test_a_driven_system_has_no_spectrum(koopjax, write):
    model = write("m.toml", '[equations]\nx = "sin(t)"')
    assert "depends on the time" in koopjax("spectrum", model, status=1).err


def test_the_principal_eigenvalues_are_those_of_the_attractor_from_initial(koopjax, write):
    def spectrum(initial, *options):
        model = write("m.toml", f"{QUADRATIC}[initial]\nx = {initial}")
        return koopjax("spectrum", model, *options).out

    found = json.loads(spectrum('"k/2"', "--json"))["principal"]
    assert found["point"] == pytest.approx({"x": 0}) and found["period"] is None
    assert found["eigenvalues"] == [pytest.approx({"real": -1, "imag": 0})]
    out = spectrum(0.5)
    assert "stable equilibrium x = 0\n\n  -1\n" in out and "small one does not show" in out
    assert json.loads(spectrum('"2*k"', "--json"))["no_attractor"] == "escape"
    assert "no principal eigenvalues" in spectrum(2)
