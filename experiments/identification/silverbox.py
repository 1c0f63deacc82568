"""Silverbox, a measured electronic Duffing oscillator: fitted on 65,062 samples, then run free."""

import time

import jax.numpy as jnp
import numpy as np
import scipy.io

import koopjax as kj
from experiments.common import publish, save_figure
from experiments.identification import setup, shown

GUESS = {"g": 2, "a": 1.8, "b": 5, "d": 40, "c": 0, "u0": 0}
TRAINING = slice(40650, 105712)
TESTS = {
    "multisine": slice(105712, 127400),
    "arrow": slice(100, 40575),
    "arrow, within the training range": slice(100, 32100),
}


def field(x, p, u):
    y, rate = x
    force = p["g"] * (u - p["u0"]) - p["a"] * y - p["b"] * y**3 - p["c"] * y**2
    return jnp.array([rate, 1e5 * force - p["d"] * rate])


def voltage(x):
    return x[:1]


def read(data):
    record = scipy.io.loadmat(data / "silverbox" / "SNLS80mV.mat")
    ts = np.arange(record["V1"].size) * 2**14 / 1e7
    return ts, kj.Signal(ts, record["V1"][0]), record["V2"].T


def fit(data, part=TRAINING):
    ts, drive, ys = read(data)
    return kj.fit(field, ts[part], ys[part], GUESS, observe=voltage, inputs=drive)


def free_run_errors(data, params, part):
    """Measured minus simulated volts, without the first 50 samples.

    The unmeasured rate at the start comes from a fit to those 50, with the parameters fixed.
    """
    ts, drive, ys = read(data)
    ts, ys = ts[part], ys[part]
    x0 = kj.fit(
        field, ts[:50], ys[:50], params, fixed=list(params), observe=voltage, inputs=drive
    ).x0
    run = kj.solve(field, x0, ts, params, t0=ts[0], inputs=drive, observables=voltage, tol=1e-6)
    return (ys - np.asarray(run.ys))[50:, 0]


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    data = setup()
    start = time.perf_counter()
    found = shown("training", fit, data)
    cells = {"First call": f"{time.perf_counter() - start:.1f} s"}
    ts, _, ys = read(data)
    figure, (top, bottom) = plt.subplots(2, figsize=(9, 4.6), sharex=True, layout="constrained")
    top.plot(ts, 1e3 * ys, lw=0.2, color="grey")
    bottom.plot(ts[TRAINING], 1e3 * found.residuals, lw=0.3, label="training")
    for name, part in TESTS.items():
        errors = 1e3 * free_run_errors(data, found.params, part)
        cells[f"RMSE: {name}"] = f"{np.sqrt(np.mean(errors**2)):.3f} mV"
        if "," not in name:
            bottom.plot(ts[part][50:], errors, lw=0.3, label=f"test: {name}")
    top.set(ylabel="measured (mV)", title="Silverbox, simulated from its input alone")
    bottom.set(xlabel="t (s)", ylabel="measured − simulated (mV)")
    for line in bottom.legend(ncols=3, loc="upper right").get_lines():
        line.set_linewidth(2)
    publish("identification.md", "silverbox", [list(cells), list(cells.values())])
    save_figure(figure, "fit_silverbox")
