"""26 measured runs of a double pendulum, each from its first sample."""

import jax.numpy as jnp
import numpy as np

import koopjax as kj
from experiments.identification import draw, setup, shown

M1, M2, A2, L1 = 0.0938, 0.1376, 0.1168, 0.1727
GUESS = {"a1": 0.1, "I1": 5e-4, "I2": 1.5e-3, "k1": 3e-4, "k2": 1e-4, "g": 9.81}


def field(x, p, xp=jnp):
    theta1, theta2, w1, w2 = x  # The angles are from upright.
    a, b, c = p["I1"] + M1 * p["a1"] ** 2 + M2 * L1**2, M2 * L1 * A2, p["I2"] + M2 * A2**2
    along, across = b * xp.cos(theta1 - theta2), b * xp.sin(theta1 - theta2)
    joint = p["k2"] * (w1 - w2)
    first = (
        (M1 * p["a1"] + M2 * L1) * p["g"] * xp.sin(theta1) - across * w2**2 - p["k1"] * w1 - joint
    )
    second = M2 * A2 * p["g"] * xp.sin(theta2) + across * w1**2 + joint
    det = a * c - along**2
    return xp.array(
        [w1, w2, (c * first - along * second) / det, (a * second - along * first) / det]
    )


def double_pendulum(data):
    """The arguments of `fit`."""
    table = np.loadtxt(data / "pendulum" / "double_pendulum.csv", delimiter=",", skiprows=1)
    runs = table.reshape(26, -1, 6)
    model = {"f": field, "x0": runs[:, 0, 2:], "fit_x0": False}
    search = {"params": GUESS, "bounds": dict.fromkeys(GUESS, (0, np.inf))}
    return {"ts": runs[..., 1], "ys": runs[..., 2:]} | model | search


if __name__ == "__main__":
    found = shown("double pendulum", kj.fit, **double_pendulum(setup()))
    names = [["θ1", "θ2", "ω1 (rad/s)", "ω2 (rad/s)"]]
    draw("fit_double_pendulum", {"The first of 26 runs": found}, names, runs=[0], components=[2, 3])
