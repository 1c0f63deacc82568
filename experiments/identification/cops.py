"""Two kinetics problems of the COPS test set, from a guess of zero for every rate."""

import jax.numpy as jnp
import numpy as np

import koopjax as kj
from experiments.identification import draw, setup, shown


def gas_oil_field(y, p):
    return jnp.array([-(p[0] + p[2]) * y[0] ** 2, p[0] * y[0] ** 2 - p[1] * y[1]])


def pinene_field(y, p):
    exchange = p[3] * y[2] - p[4] * y[4]
    third = p[1] * y[0] - p[2] * y[2] - exchange
    return jnp.array([-(p[0] + p[1]) * y[0], p[0] * y[0], third, p[2] * y[2], exchange])


def _fit(field, path, count, x0, **options):
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    known = {"x0": x0, "fit_x0": False, "t0": 0, "bounds": (0, np.inf)}
    return kj.fit(field, table[:, 0], table[:, 1:], np.zeros(count), **known, **options)


def gas_oil(data, **options):
    return _fit(gas_oil_field, data / "cops" / "gasoil.csv", 3, [1, 0], **options)


def pinene(data, **options):
    return _fit(pinene_field, data / "cops" / "pinene.csv", 5, [100, 0, 0, 0, 0], **options)


if __name__ == "__main__":
    data = setup()
    fits = {"Gas oil": shown("gas oil", gas_oil, data), "Pinene": shown("pinene", pinene, data)}
    draw("fit_cops", fits, [["y1", "y2"], ["y1", "y2", "y3", "y4", "y5"]])
