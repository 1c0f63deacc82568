"""Fits with observations of parameters, formulas for initial states, doses, starts and profiles."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[3] / "examples"
DECAY = '[equations]\nx = "-k*x"\n[parameters]\nk = { value = 1, min = 0.1, max = 5, log = true }\n'
TS = np.arange(8) / 2


def table(header, *columns):
    rows = np.column_stack(np.broadcast_arrays(*columns))
    return header + "".join("\n" + ",".join(map(repr, row)) for row in rows.tolist())


def test_boehm_fits_as_it_is(koopjax, data):
    printed = koopjax("fit", EXAMPLES / "boehm.toml", data / "petab" / "boehm.csv", "--json")
    found = json.loads(printed.out)
    assert (found["measurements"], found["sse"]) == (48, pytest.approx(47.9765, abs=0.02))
    assert found["converged"] and found["method"] == "direct"


@pytest.mark.parametrize(("per_run", "sse"), [("true", 47.065825), ("false", 274.44913)])
def test_theophylline_fits_as_it_is(koopjax, write, data, per_run, sse):
    model = (EXAMPLES / "theophylline.toml").read_text().replace("run = true", f"run = {per_run}")
    printed = koopjax("fit", write("m.toml", model), data / "theophylline" / "theoph.csv", "--json")
    found = json.loads(printed.out)
    assert found["sse"] == pytest.approx(sse, rel=1e-5)
    assert np.shape(found["params"]["ka"]) == ((12,) if per_run == "true" else ())
    assert found["params"]["dose"][0] == found["runs"][0]["initial"]["gut"] == 4.02
    assert "local minimum" not in printed.err


def test_formulas_and_fitted_states_share_an_initial_state(koopjax, write):
    model = DECAY.replace(
        "[parameters]", 'y = "-y"\n[parameters]\na = { value = 1, per_run = true }'
    )
    ts, a = np.r_[TS, TS], np.repeat([2.0, 3.0], len(TS))
    data = table("run,t,x,y", a, ts, 2 * a * np.exp(-0.7 * ts), (a + 5) * np.exp(-ts))
    files = write("m.toml", model + '[initial]\nx = "2*a"'), write("d.csv", data)
    out = koopjax("fit", *files, "--plot", "p.svg").out
    for name, values in {"k": [0.7], "a": [2, 3], "x": [4, 6], "y": [7, 8]}.items():
        printed = re.findall(rf"^{name} +(\S+)", out, re.MULTILINE)
        assert list(map(float, printed)) == pytest.approx(values, rel=1e-4)


def test_each_run_gets_the_dose_in_its_column(koopjax, write):
    model = DECAY + "dose = 1\n[initial]\nx = { value = 0, fixed = true }\n[doses]\n"
    model += 'x = { amount = "dose", at = [0, 2] }'
    ts, dose = np.r_[TS, TS], np.repeat([2.0, 3.0], len(TS))
    xs = dose * (np.exp(-0.7 * ts) + (ts >= 2) * np.exp(-0.7 * (ts - 2)))
    files = write("m.toml", model), write("d.csv", table("dose,t,x", dose, ts, xs))
    found = json.loads(koopjax("fit", *files, "--run", "dose", "--json").out)
    assert found["params"] == {"k": pytest.approx(0.7, rel=1e-5), "dose": [2, 3]}


def test_the_lag_and_the_amount_of_a_dose_are_fitted(koopjax, write):
    model = '[equations]\nx = "y"\ny = "-y"\n[parameters]\ndose = 1\nlag = 0.2\n[initial]\n'
    model += "x = { value = 0, fixed = true }\ny = { value = 0, fixed = true }\n[doses]\n"
    model += 'y = { amount = "dose", at = "lag", every = 2, count = 2 }'
    xs = sum(-3 * np.expm1(-np.maximum(TS - at, 0)) for at in (0.63, 2.63))
    found = koopjax("fit", write("m.toml", model), write("d.csv", table("t,x", TS, xs)), "--json")
    assert json.loads(found.out)["params"] == pytest.approx({"dose": 3, "lag": 0.63}, rel=1e-5)


def test_starts_and_a_profile(koopjax, write):
    xs = 3 * np.exp(-0.7 * TS) + np.random.default_rng(0).normal(0, 0.01, len(TS))
    files = write("m.toml", DECAY + "[sigma]\nx = 0.01"), write("d.csv", table("t,x", TS, xs))
    found = json.loads(koopjax("fit", *files, "--starts", 3, "--profile", "--json").out)
    assert found["starts"][0] == pytest.approx(found["sse"], rel=1e-4)
    profile = found["profiles"]["k"]
    assert profile["upper"] - profile["lower"] == pytest.approx(3.92 * found["stderr"]["k"], 0.05)
    out = koopjax("fit", *files, "--starts", 3, "--profile", "k").out
    assert "starts reached the best SSE" in out
    assert re.search(rf"^k +{profile['lower']:#.6g} ", out, re.MULTILINE)


def test_an_open_end_is_told_from_an_unknown_one(koopjax, write):
    data = table("t,x", TS, 3 * np.exp(-6 * TS))
    files = write("m.toml", DECAY + "[sigma]\nx = 0.2"), write("d.csv", data)
    profile = json.loads(koopjax("fit", *files, "--profile", "--json").out)["profiles"]["k"]
    assert (profile["upper"], profile["open"]) == (None, ["upper"]) and profile["lower"] > 1
    assert re.search(r"^k +\S+ +open$", koopjax("fit", *files, "--profile").out, re.MULTILINE)


def test_a_column_named_like_a_parameter_that_changes_is_only_noted(koopjax, write):
    files = write("m.toml", DECAY), write("d.csv", table("t,x,k", TS, np.exp(-0.7 * TS), TS))
    printed = koopjax("fit", *files, "--json")
    assert json.loads(printed.out)["params"]["k"] == pytest.approx(0.7, rel=1e-6)
    assert "changes within a run" in printed.err


def test_equally_good_optima_are_printed_and_written(koopjax, write):
    model = '[equations]\nx = "-k*k*x"\n[parameters]\nk = { value = 1, min = -2, max = 2 }\n'
    files = write("m.toml", model), write("d.csv", table("t,x", TS, np.exp(-0.64 * TS)))
    printed = koopjax("fit", *files, "--starts", 5, "--json", "--out", "fit.csv")
    optima = json.loads(printed.out)["optima"]
    assert sorted(each["params"]["k"] for each in optima) == pytest.approx([-0.8, 0.8])
    assert "2 equally good optima" in printed.err
    written = np.genfromtxt("fit.csv", delimiter=",", names=True)
    np.testing.assert_allclose(written["x_fit_2"], np.exp(-0.64 * TS), atol=1e-6)
    out = koopjax("fit", *files, "--starts", 5).out
    assert "But 2 equally good optima disagree on k." in out
    assert re.search(r"^k +(0.8 +-0.8|-0.8 +0.8)$", out, re.MULTILINE)
