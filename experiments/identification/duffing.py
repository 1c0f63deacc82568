"""Duffing's eps from clean trajectories, by the default optimiser and by Adam."""

import numpy as np
import optax

import koopjax as kj
from experiments.common import truth
from experiments.identification import draw, setup, shown

EPS = 0.05


def recover(optimizer=None):
    ts, x0 = np.linspace(0, 10, 41), np.random.default_rng(0).uniform(-0.7, 0.7, (4, 2))
    ys = truth(kj.systems.duffing, x0, ts, {"eps": EPS})
    guess = {"eps": 0.001}
    return kj.fit(kj.systems.duffing, ts, ys, guess, x0=x0, fit_x0=False, optimizer=optimizer)


if __name__ == "__main__":
    setup(needs_data=False)
    optimizers = {
        "default": None,
        "optax.adam(1e-2)": optax.adam(1e-2),
        "optax.lbfgs()": optax.lbfgs(),
    }
    fits = {}
    for name, optimizer in optimizers.items():
        shown(f"{name}, first call", recover, optimizer)
        fits[name] = shown(f"{name}, second call", recover, optimizer)
        print(f"relative error {abs(fits[name].params['eps'] / EPS - 1):.1e}\n")
    del fits["optax.lbfgs()"]
    draw("fit_duffing", fits, [["q", "p"]] * 2, components=[0])
