"""Twelve subjects after one oral dose, with shared parameters and with each subject's own."""

import jax.numpy as jnp
import numpy as np

import koopjax as kj
from experiments.identification import draw, setup, shown

GUESS = {"ka": 1.0, "ke": 0.1, "cl": 0.1}


def field(x, p, xp=jnp):
    gut, body = x
    return xp.array([-p["ka"] * gut, p["ka"] * gut - p["ke"] * body])


def concentration(x, p, xp=jnp):
    return x[1:] * p["ke"] / p["cl"]


def dosed(p, xp=jnp):
    return xp.array([p["dose"], 0.0])


def shared(data):
    """The arguments of `fit`."""
    table = np.loadtxt(data / "theophylline" / "theoph.csv", delimiter=",", skiprows=1)
    _, _, dose, ts, conc = table.reshape(12, -1, 5).transpose(2, 0, 1)
    model = {"f": field, "observe": concentration, "x0": dosed, "varying": {"dose": dose[:, 0]}}
    return {"ts": ts, "ys": conc[..., None], "params": GUESS | {"dose": 0.0}, "log": True} | model


def by_subject(data):
    return shared(data) | {"per_run": list(GUESS)}


if __name__ == "__main__":
    data = setup()
    ways = {"Shared parameters": shared, "Each subject's own": by_subject}
    fits = {title: shown(title, kj.fit, **way(data)) for title, way in ways.items()}
    draw("fit_theophylline", fits, [["concentration (mg/L)"]] * 2)
