"""Fits to reference and measured data. Run each as `python -m experiments.identification.NAME`.

docs/data.md says where the public data comes from, and whom to credit.
"""

import sys
import time
from pathlib import Path

import jax

from experiments.common import data_folder


def setup(needs_data: bool = True) -> Path:
    """Turn x64 on, and find the data."""
    jax.config.update("jax_enable_x64", True)
    if needs_data and not data_folder().is_dir():
        sys.exit("The public data was not found. Set KOOPJAX_DATA to its folder: see docs/data.md.")
    return data_folder()


def shown(title: str, fit, *arguments, **options):
    """Run a fit, and print its table and its time."""
    start = time.perf_counter()
    found = fit(*arguments, **options)
    print(f"{title} ({time.perf_counter() - start:.1f} s)\n{found}\n", flush=True)
    return found


def draw(name: str, fits: dict, names: list, logs=(), **options) -> None:
    """A column for each fit: the data and the model, above the residuals.

    The fits named in `logs` get a logarithmic axis.
    """
    import matplotlib.pyplot as plt

    from experiments.common import save_figure
    from koopjax import plot

    size = (max(5.5 * len(fits), 9), 4.6)
    figure, axes = plt.subplots(
        2,
        len(fits),
        figsize=size,
        sharex="col",
        height_ratios=[3, 1],
        squeeze=False,
        layout="constrained",
    )
    for (title, found), column, labels in zip(fits.items(), axes.T, names, strict=True):
        plot.fit(found, ax=tuple(column), names=labels, **options)
        column[0].set_title(title)
        if title in logs:
            column[0].set(yscale="log", ylim=(1, None))
    save_figure(figure, name)
