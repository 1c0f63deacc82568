"""Fits of dosing records, of censored values, and with noise that is a formula."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from koopjax._cli.models.doses import empty_at_first
from koopjax._cli.models.model_file import read_model

DECAY = '[equations]\nx = "-k*x"\n[parameters]\nk = 0.5\n'
TS = np.arange(1.0, 9)


def test_doses_and_infusions_are_given_and_troughs_come_before_them(koopjax, write):
    def infused(t):
        return 20 / 0.3 * (np.exp(-0.3 * max(t - 2.5, 0)) - np.exp(-0.3 * t))

    rows = ["ID,TIME,AMT,RATE,DV,EVID,MDV", "1,0,100,0,0,1,1"]
    for t in TS:
        rows.append(
            f"1,{t},0,0,{100 * np.exp(-0.3 * t) + 50 * (t > 4) * np.exp(1.2 - 0.3 * t)},0,0"
        )
        rows += ["1,4,50,0,0,1,1"] * bool(t == 4)
    rows += ["2,10,50,20,0,1,1", *(f"2,{10 + t},0,0,{infused(t)},0,0" for t in TS)]
    model = write("m.toml", DECAY + '[time]\nunit = "h"')
    printed = koopjax("fit", model, write("d.csv", "\n".join(rows)), "--json", "--plot", "p.svg")
    found = json.loads(printed.out)
    assert found["params"]["k"] == pytest.approx(0.3, rel=1e-6) and found["sse"] < 1e-8
    assert [(run["start"], run["initial"]["x"]) for run in found["runs"]] == [(0, 0), (10, 0)]
    assert [len(run["doses"]) for run in found["read"]["runs"]] == [2, 1]
    assert "10 to 18, 8 measurements, 1 infusion into x" in printed.err
    assert all(label in Path("p.svg").read_text() for label in ("time (h)", "ID 2"))


def test_a_state_grows_from_the_first_record_and_again_from_a_reset(koopjax, write):
    def size(t):
        return 10 * np.exp(0.05 * t) + 5 * np.exp(0.05 * (t - 14))

    rows = ["ID,TIME,EVID,AMT,DV"]
    for start, event in ((0, 2), (100, 3)):
        rows += [f"1,{start},{event},.,.", f"1,{start + 14},1,5,."]
        rows += [f"1,{start + t},0,.,{size(t)}" for t in 14 + TS]
    model = DECAY.replace("0.5", "-0.1") + "[initial]\nx = { value = 10, fixed = true }"
    command = "fit", write("m.toml", model), write("d.csv", "\n".join(rows)), "--dose", "x"
    assert json.loads(koopjax(*command, "--json").out)["params"]["k"] == pytest.approx(-0.05)
    assert "resets run '1 / 2' at 100" in koopjax(*command, "--start", 0, status=1).err


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("[initial]\nx = { value = 9, fixed = true }", "--ignore 'AMT'"),
        ("[doses]\nx = { amount = 9, at = 0 }", "--dose x"),
        ("[time]\nstart = 0.5", "before the start"),
    ],
)
def test_a_dose_is_neither_doubled_nor_lost(koopjax, write, entry, message):
    files = write("m.toml", DECAY + entry), write("d.csv", "TIME,AMT,DV\n0,9,.\n1,.,5\n2,.,3")
    assert message in koopjax("fit", *files, status=1).err


def test_only_the_states_that_doses_alone_fill_start_empty(write):
    equations = {"gut": "-gut", "body": "gut - body", "made": "1 - body*made"}
    equations |= {"cells": "cells*(1 - body)", "listed": "body"}
    text = "".join(f'{name} = "{rate}"\n' for name, rate in equations.items())
    model = read_model(write("m.toml", f"[equations]\n{text}[initial]\nlisted = 3"))
    assert empty_at_first(model, ["gut"]).known_initial == ["gut", "body"]


@pytest.mark.parametrize(("before", "fitted"), [(5, True), (0, False)])
def test_what_is_measured_before_the_first_dose_is_fitted(fit_call, write, before, fitted):
    data = write("d.csv", f"TIME,AMT,DV\n1,.,{before}\n2,9,.\n3,.,7")
    assert fit_call(write("m.toml", DECAY), data)["fit_x0"] == [fitted]


def test_censored_values_and_fitted_noise_maximise_the_likelihood(koopjax, write):
    xs = 10 * np.exp(-0.4 * TS) * np.random.default_rng(0).normal(1, 0.1, len(TS))
    low = xs < 0.8

    def nll(values):
        k, share, first = values
        model = first * np.exp(-k * (TS - 1))
        noise = stats.norm(model, 0.01 + share * model)
        return -np.where(low, noise.logcdf(0.8), noise.logpdf(xs)).sum()

    best = optimize.minimize(nll, [0.4, 0.1, 7], method="Nelder-Mead", tol=1e-9)
    model = DECAY + 'share = { value = 0.2, log = true }\n[sigma]\nx = "0.01 + share*x"'
    cells = np.where(low, "BLQ", xs.astype(str))
    data = "t,x\n" + "".join(f"{t},{cell}\n" for t, cell in zip(TS, cells, strict=True))
    files = write("m.toml", model), write("d.csv", data)
    printed = koopjax("fit", *files, "--limit", 0.8, "--json", "--out", "o.csv")
    found = json.loads(printed.out)
    assert list(found["params"].values()) == pytest.approx(best.x[:2], rel=1e-3)
    assert (found["nll"], found["censored"]) == (pytest.approx(best.fun, abs=1e-5), 2)
    assert np.genfromtxt("o.csv", delimiter=",", names=True)["x_censored"].tolist() == low.tolist()
    assert "no equation uses" not in printed.err


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        ('x = "err"\nv = 1', "no column 'err' for [sigma]"),
        ('x = "k*u"\nv = 1', "cannot use the input u"),
        ('x = "k*x"\nv = "sd"', "cannot be mixed with formulas"),
    ],
)
def test_noise_that_cannot_be_computed_is_refused(koopjax, write, sigma, message):
    model = DECAY.replace("[par", 'v = "u"\n[par') + f'[inputs]\nu = "hold"\n[sigma]\n{sigma}'
    files = write("m.toml", model), write("d.csv", "t,x,v,u,sd\n0,1,2,3,4\n1,1,2,3,4")
    assert message in koopjax("fit", *files, status=1).err
