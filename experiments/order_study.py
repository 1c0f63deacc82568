"""The tutorial's closing study: the Duffing oscillator's error against the order and eps.

    python -m experiments.order_study [--out DIR]

The error is the largest difference from SciPy's DOP853 over 100 times up to t = 10, from the
tutorial's initial state (1, 0) on its box [-1, 1]^2.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import koopjax as kj
from experiments.common import ROOT, truth

ORDERS = range(1, 16)
EPSILONS = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
X0, TS = [1.0, 0.0], np.linspace(0, 10, 100)
STEPS = 40


def errors(steps):
    """The largest error for each order (rows) and each eps (columns)."""
    expected = [truth(kj.systems.duffing, X0, TS, {"eps": eps}) for eps in EPSILONS]
    table = np.empty((len(ORDERS), len(EPSILONS)))
    for row, order in enumerate(ORDERS):
        basis = kj.Basis([-1, -1], [1, 1], order)
        for column, eps in enumerate(EPSILONS):
            model = kj.assemble(kj.systems.duffing, basis, {"eps": eps})
            ys = kj.propagate(model, X0, TS, steps=steps)
            table[row, column] = np.abs(ys - expected[column]).max()
    return table


def draw(tables):
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    panels = figure.subplots(1, len(tables), sharey=True)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(EPSILONS)))
    for axes, (title, table) in zip(panels, tables.items(), strict=True):
        for eps, column, colour in zip(EPSILONS, table.T, colours, strict=True):
            axes.semilogy(ORDERS, column, "o-", color=colour, markersize=4, label=f"{eps:g}")
        axes.set(title=title, xlabel="order", xticks=ORDERS[::2])
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("largest error up to t = 10")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles[::-1], labels[::-1], title="eps", loc="outside right center")
    figure.suptitle("Duffing oscillator from (1, 0), on the box [-1, 1]²")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=ROOT / "docs" / "figures")
    folder = parser.parse_args().out
    jax.config.update("jax_enable_x64", True)
    tables = {"One leg: the tutorial's formula": errors(1), f"{STEPS} legs": errors(STEPS)}
    for title, table in tables.items():
        print(f"\n{title}\norder" + "".join(f"{eps:>10g}" for eps in EPSILONS))
        for order, row in zip(ORDERS, table, strict=True):
            print(f"{order:5}" + "".join(f"{error:10.1e}" for error in row))
    folder.mkdir(parents=True, exist_ok=True)
    draw(tables).savefig(folder / "order_study.png", dpi=130)
    print(f"\nSaved {folder / 'order_study.png'}")


if __name__ == "__main__":
    main()
