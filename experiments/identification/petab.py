"""Three models of the PEtab benchmark collection, fitted in logarithms from the stated guesses."""

import csv

import jax.numpy as jnp
import numpy as np

import koopjax as kj
from experiments.identification import draw, setup, shown

BOEHM_OUTPUTS = ["pSTAT5A_rel", "pSTAT5B_rel", "rSTAT5A_rel"]
CRAUSTE_OUTPUTS = ["Naive", "EarlyEffector", "LateEffector", "Memory"]


def read(data, name, outputs):
    """A long table as times, values and noise levels. NaN marks what was not measured."""
    with open(data / "petab" / f"{name}.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    ts = np.unique([float(row["time"]) for row in rows])
    ys, sigma = np.full((2, len(ts), len(outputs)), np.nan)
    for row in rows:
        at = np.searchsorted(ts, float(row["time"])), outputs.index(row["observable"])
        ys[at], sigma[at] = float(row["value"]), float(row["sigma"])
    return ts, ys, sigma


def boehm_field(x, p, t, xp=jnp):
    a, b, ab, aa, bb, n_ab, n_aa, n_bb = x
    k, v = 1.25e-7 * p["phos"] * xp.exp(-p["deg"] * t), 0.45 / 1.4
    return xp.array(
        [
            -k * a * (2 * a + b) + v * (2 * p["out_same"] * n_aa + p["out_mixed"] * n_ab),
            -k * b * (2 * b + a) + v * (2 * p["out_same"] * n_bb + p["out_mixed"] * n_ab),
            k * a * b - p["in_mixed"] * ab,
            k * a**2 - p["in_same"] * aa,
            k * b**2 - p["in_same"] * bb,
            p["in_mixed"] * ab / v - p["out_mixed"] * n_ab,
            p["in_same"] * aa / v - p["out_same"] * n_aa,
            p["in_same"] * bb / v - p["out_same"] * n_bb,
        ]
    )


def boehm_outputs(x, p, xp=jnp):
    s = 0.107
    a, b = x[2] + 2 * s * x[3], x[2] + 2 * (1 - s) * x[4]
    total_a, total_b = a + s * x[0], b + (1 - s) * x[1]
    return 100 * xp.array([a / total_a, b / total_b, total_a / (total_a + total_b)])


def clock(t):
    return t


def boehm(data):
    """The arguments of `fit`."""
    ts, ys, sigma = read(data, "boehm", BOEHM_OUTPUTS)
    names = "deg", "out_mixed", "out_same", "in_mixed", "in_same", "phos"
    guess = dict(zip(names, [0.01, 0.001, 0.01, 0.01, 1.0, 1e4], strict=True))
    x0 = 207.6 * np.array([0.693, 0.307, 0, 0, 0, 0, 0, 0])
    model = {"f": boehm_field, "observe": boehm_outputs, "inputs": clock, "x0": x0, "fit_x0": False}
    search = {"params": guess, "log": True, "bounds": dict.fromkeys(names, (1e-5, 1e5))}
    return {"ts": ts, "ys": ys, "sigma": sigma} | model | search


def crauste_field(x, p, xp=jnp):
    naive, early, late, _, pathogen = x
    return xp.array(
        [
            -(p["mN"] + p["dNE"] * pathogen) * naive,
            p["dNE"] * pathogen * naive
            + (p["rE"] * pathogen - p["mEE"] * early - p["dEL"]) * early,
            p["dEL"] * early - (p["mLL"] * late + p["mLE"] * early + p["dLM"]) * late,
            p["dLM"] * late,
            (p["rP"] * pathogen - p["mPE"] * early - p["mPL"] * late - p["mP"]) * pathogen,
        ]
    )


def crauste_outputs(x, p, xp=jnp):
    return x[:4]


def crauste(data):
    ts, ys, sigma = read(data, "crauste", CRAUSTE_OUTPUTS)
    names = "dEL", "dLM", "dNE", "mEE", "mLE", "mLL", "mN", "mP", "mPE", "mPL", "rE", "rP"
    values = 0.5, 0.02, 0.01, 3e-5, 1e-8, 1e-5, 0.7, 1e-3, 1e-8, 5e-5, 0.5, 0.12
    bounds = {name: (1e-10 if name in ("mLE", "mLL", "mPE") else 1e-5, 1e3) for name in names}
    x0 = np.array([8090.0, 0, 0, 0, 1])
    model = {"f": crauste_field, "observe": crauste_outputs, "x0": x0, "fit_x0": False, "t0": 0.0}
    search = {"params": dict(zip(names, values, strict=True)), "log": True, "bounds": bounds}
    return {"ts": ts, "ys": ys, "sigma": sigma} | model | search


def perelson_field(x, p, xp=jnp):
    cells, infectious, inert = x
    return xp.array(
        [
            4.29e-3 * infectious - p["d"] * cells,
            -p["c"] * infectious,
            480 * p["d"] * cells - p["c"] * inert,
        ]
    )


def perelson_outputs(x, p, xp=jnp):
    return xp.log10(x[1:2] + x[2:])


def perelson(data):
    ts, ys, _ = read(data, "perelson", ["V"])
    x0 = np.array([15061.32075, 1.86e6, 0])
    model = {"f": perelson_field, "observe": perelson_outputs, "x0": x0, "fit_x0": False}
    return {"ts": ts, "ys": np.log10(ys), "params": {"c": 1.0, "d": 0.1}, "log": True} | model


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    from experiments.common import save_figure

    data = setup()
    fits = {
        model.__name__.title(): shown(model.__name__, kj.fit, **model(data))
        for model in (boehm, crauste, perelson)
    }
    draw("fit_petab", fits, [BOEHM_OUTPUTS, CRAUSTE_OUTPUTS, ["log10 viral load"]], ["Crauste"])
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    for ax, name in zip(axes, ("phos", "in_same"), strict=False):
        print(profile := fits["Boehm"].profile(name))
        kj.plot.profile(profile, ax=ax)
    kj.plot.starts(shown("boehm from 32 starts", kj.fit, **boehm(data), starts=32), ax=axes[2])
    save_figure(figure, "fit_profiles")
