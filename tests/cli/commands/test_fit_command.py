import csv
import functools
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit

from koopjax._cli.commands import fit

EXAMPLES = Path(__file__).parents[3] / "examples"
DECAY = '[equations]\nx = "-λ*x"\n[parameters]\nλ = 1\n'
TS = np.arange(1.0, 9.0) / 2
XS = 3 * np.exp(-0.7 * TS) + np.random.default_rng(0).normal(0, 0.02, len(TS))


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


@pytest.fixture
def decay(write):
    return ["fit", write("m.toml", DECAY), write("d.csv", table("Time ($),X", TS, XS))]


@pytest.mark.quick
def test_estimates_and_errors_agree_with_scipy(koopjax, decay):
    def curve(t, rate, first):
        return first * np.exp(-rate * (t - TS[0]))

    best, covariance = curve_fit(curve, TS, XS)
    errors = np.sqrt(np.diag(covariance))
    found = json.loads(koopjax(*decay, "--json", "--out", "o.csv").out)
    assert found["converged"] is True
    assert found["params"] == {"λ": pytest.approx(best[0], rel=1e-5)}
    assert found["stderr"] == {"λ": pytest.approx(errors[0], rel=1e-3)}
    assert found["sse"] == pytest.approx(np.sum((XS - curve(TS, *best)) ** 2), rel=1e-5)
    assert found["runs"][0]["stderr"] == {"x": pytest.approx(errors[1], rel=1e-3)}
    header, *rows = csv.reader(Path("o.csv").read_text().splitlines())
    assert header == ["t", "x", "x_fit", "x_residual"]
    truth = np.c_[TS, XS, curve(TS, *best), XS - curve(TS, *best)]
    np.testing.assert_allclose(np.array(rows, float), truth, atol=1e-5)
    printed = re.search(r"^λ +(\S+) +(\S+)$", koopjax(*decay, "--plot", "p.png").out, re.MULTILINE)
    assert [float(cell) for cell in printed.groups()] == pytest.approx([best[0], errors[0]], 1e-3)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_a_fit_that_stops_short_says_so_and_fails(koopjax, decay, monkeypatch):
    monkeypatch.setattr(fit, "fit", functools.partial(fit.fit, max_steps=1))
    assert "NOT CONVERGED" in koopjax(*decay, status=3).out


def test_a_known_initial_state_needs_its_time(koopjax, decay, write):
    model = DECAY + "idle = 1\n[initial]\nx = { value = 3, fixed = true }"
    write("m.toml", model.replace("λ = 1", "λ = { value = 0.2, max = 0.5 }"))
    assert "--start 0 or --start 0.5" in koopjax(*decay, status=1).err
    printed = koopjax(*decay, "--start", 0, "--json")
    found = json.loads(printed.out)
    assert found["sse"] == pytest.approx(np.sum((XS - 3 * np.exp(-0.5 * TS)) ** 2), rel=1e-5)
    assert (found["on_bound"], found["stderr"]["idle"]) == (["λ"], None)
    assert "no equation uses the parameter idle" in printed.err


def test_time_in_the_equations_is_the_data_s_time(koopjax, write):
    model = write("m.toml", '[equations]\nx = "a*u*t"\n[parameters]\na = 1\n[inputs]\nu = "hold"')
    ts = np.r_[TS, TS + 10]
    data = table("run,t,x,u", "a" * 8 + "b" * 8, ts, 1.5 * ts**2 - (ts > 10), [2] * 16)
    found = json.loads(koopjax("fit", model, write("d.csv", data), "--json").out)
    assert found["params"]["a"] == pytest.approx(1.5, rel=1e-6)
    assert [list(run["initial"]) for run in found["runs"]] == [["x"], ["x"]]


def test_the_driven_example_recovers_the_values_that_made_its_data(koopjax):
    shutil.copytree(EXAMPLES, ".", dirs_exist_ok=True)
    out = koopjax("fit", "driven_spring.toml", "driven_spring.csv").out
    assert re.search(r"Unmeasured.*: v\.", out)
    assert re.search(r"^m +2\.0+ +fixed$", out, re.MULTILINE)
    for name, truth in {"k": 8, "ε": 3, "c": 0.8}.items():
        value, error = map(float, re.search(rf"^{name} +(\S+) +(\S+)$", out, re.M).groups())
        assert abs(value - truth) < 3 * error < 0.2 * truth


def test_the_pelt_counts_fit_as_they_are(koopjax, data):
    pelts = data / "lynx_hare" / "hudson-bay-lynx-hare.csv"
    found = json.loads(koopjax("fit", EXAMPLES / "predator_prey.toml", pelts, "--json").out)
    assert list(found["params"]) == ["alpha", "beta", "gamma", "delta"]
    optimum, errors = (
        [0.481199, 0.0248318, 0.926018, 0.027533],
        [0.03509, 1.638e-3, 0.07311, 2.093e-3],
    )
    assert list(found["params"].values()) == pytest.approx(optimum, rel=1e-4)
    assert list(found["stderr"].values()) == pytest.approx(errors, rel=1e-2)
    assert found["sse"] == pytest.approx(594.74456, rel=1e-6)


def test_an_observation_is_matched_to_a_column(koopjax, write):
    model = DECAY + '[observations]\nglow = "x^2 + t"\nidle = "log(-x)"\n[initial]\nx = 2'
    files = write("m.toml", model), write("d.csv", table("t,glow", TS, 9 * np.exp(-1.4 * TS) + TS))
    found = json.loads(koopjax("fit", *files, "--json", "--out", "o.csv", "--plot", "p.svg").out)
    assert (found["params"]["λ"], found["columns"]) == (pytest.approx(0.7, 1e-5), {"glow": "glow"})
    assert Path("o.csv").read_text().startswith("t,x,x_fit,x_residual,glow,glow_fit,")


@pytest.mark.parametrize(
    ("more", "flags", "message"),
    [
        ("", ["--profile", "k"], "'k' is not a fitted parameter"),
        ('[initial]\nx = "λ"', [], "not at what time"),
    ],
)
def test_mistakes_stop_before_the_fit(koopjax, decay, write, monkeypatch, more, flags, message):
    monkeypatch.setattr(fit, "fit", None)
    write("m.toml", DECAY + more)
    assert message in koopjax(*decay, *flags, status=1).err
