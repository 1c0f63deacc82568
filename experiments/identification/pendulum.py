"""A measured free swing, fitted from its angle alone, and from frequencies that are 30% off."""

import jax.numpy as jnp
import scipy.io

import koopjax as kj
from experiments.identification import draw, setup, shown


def field(x, p):
    return jnp.array([x[1], p["w2"] * jnp.sin(x[0]) - p["c"] * x[1]])  # pi is straight down.


def angle(x):
    return x[:1]


def fit(data, w2=64.0):
    record = scipy.io.loadmat(data / "pendulum" / "SinglePendulumDataForParameterEstimation.mat")
    ts = [piece[::20, 0] for piece in record["Time_id"][:, 0]]
    ys = [piece[:1, ::20].T for piece in record["Y_id"][:, 0]]
    return kj.fit(field, ts, ys, {"w2": w2, "c": 0.06}, observe=angle)


if __name__ == "__main__":
    data = setup()
    for w2 in (0.7 * 64, 1.3 * 64, 64):
        found = shown(f"from w2 = {w2:g}", fit, data, w2)
    draw("fit_pendulum", {"Four pieces of one swing": found}, [["angle (rad)"]])
