"""Lotka-Volterra on the Hudson's Bay Company's pelt counts, and on their logarithms."""

import jax.numpy as jnp
import numpy as np

import koopjax as kj
from experiments.identification import draw, setup, shown

GUESS = {"alpha": 0.5, "beta": 0.03, "gamma": 0.8, "delta": 0.03}


def field(x, p):
    hare, lynx = x
    return jnp.array(
        [(p["alpha"] - p["beta"] * lynx) * hare, (p["delta"] * hare - p["gamma"]) * lynx]
    )


def fit(data, logarithms=False, **options):
    path = data / "lynx_hare" / "hudson-bay-lynx-hare.csv"
    years, lynx, hare = np.loadtxt(path, delimiter=",", skiprows=3, unpack=True)
    counts = np.c_[hare, lynx]
    if logarithms:
        return kj.fit(field, years, np.log(counts), GUESS, observe=jnp.log, **options)
    return kj.fit(field, years, counts, GUESS, **options)


if __name__ == "__main__":
    data = setup()
    fits = {
        "Pelts, in thousands": shown("plain residuals", fit, data),
        "Their logarithms": shown("residuals of logarithms", fit, data, logarithms=True),
    }
    draw("fit_lynx_hare", fits, [["hare", "lynx"], ["log hare", "log lynx"]])
