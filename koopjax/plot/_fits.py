"""The figure of a fit: its data, its model and its residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from koopjax._solving.refusals import AccuracyError
from koopjax._types import ArrayLike
from koopjax.plot._common import (
    MAX_NAMED_RUNS,
    Components,
    Names,
    Style,
    axes_or_new,
    distinct_style,
    legend,
    names_for,
    positions,
    spaced,
    title_for,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from koopjax._fitting.reporting.result import FitResult


def fit(
    found: FitResult,
    *,
    ax: Axes | Sequence[Axes] | None = None,
    names: Names = None,
    components: Components = None,
    runs: Sequence[int] | None = None,
    run_names: Names = None,
    time_label: str = "t",
    censored: ArrayLike | None = None,
) -> tuple[Axes, Axes]:
    """Draw the measurements as dots and the fitted model as curves, above the residuals.

    Colour tells the components apart, or the runs if only one component is drawn.

    Args:
        found: The result of `koopjax.fit`.
        ax: Two axes, for the fit and the residuals, or one to divide between them.
        names: The names of the columns of the data.
        components: The columns to draw, by default all that have measurements.
        runs: The positions of the runs to draw. The default is all, or 20 evenly spaced ones.
        run_names: A name for each run, for the legend.
        time_label: The label of the time axis, such as `"time (h)"`.
        censored: The flags that `fit` was given. Such a value is drawn as a triangle that points
            to where the truth is, and has no residual.

    Returns:
        The axes of the fit, and the axes of the residuals.
    """
    data, residuals = _by_run(found.data, 2), _by_run(found.residuals, 2)
    times = _by_run(found.ts, 1)
    names = names_for(names, data[0].shape[-1])
    chosen = positions(components, names)
    if components is None:
        chosen = [k for k in chosen if any(np.isfinite(run_data[:, k]).any() for run_data in data)]
    shown = list(spaced(len(data), MAX_NAMED_RUNS, "runs") if runs is None else runs)
    if not all(0 <= run < len(data) for run in shown):
        raise ValueError(f"runs must be positions from 0 to {len(data) - 1}, but got {runs}.")
    if run_names is not None and len(run_names) != len(data):
        raise ValueError(f"run_names must have one entry for each of {len(data)} runs.")
    flags = (
        [np.zeros(run_data.shape) for run_data in data]
        if censored is None
        else _by_run(censored, 2)
    )
    top, bottom = _stacked(ax)
    colour_by_run = len(chosen) == 1 and len(shown) > 1
    for place, run in enumerate(shown):
        ts = times[run if len(times) > 1 else 0]
        if not len(finite := ts[np.isfinite(ts)]):  # A steady state has no place on the axis.
            continue
        curve_ts = (
            np.linspace(finite.min(), finite.max(), 400) if len(ts) < 400 else np.sort(finite)
        )
        try:
            curves = np.asarray(found.predict(curve_ts, run=int(run))).reshape(len(curve_ts), -1)
        except AccuracyError:
            # The model cannot be solved on the fine grid. A fit that went wrong is the one most
            # worth seeing, so draw lines between its values at the times of the data.
            curve_ts, curves = np.sort(ts), (data[run] - residuals[run])[np.argsort(ts)]
        dots: Style = {"markersize": 4 if len(ts) < 200 else 1.5, "alpha": 0.7, "mew": 0}
        for k in chosen:
            style = distinct_style(place if colour_by_run else k)
            colour, marker, censoring = style["color"], style["marker"], flags[run][:, k]
            top.plot(ts[censoring == 0], data[run][censoring == 0, k], marker, color=colour, **dots)
            top.plot(curve_ts, curves[:, k], style["linestyle"], color=colour, linewidth=1.2)
            bottom.plot(
                ts[censoring == 0], residuals[run][censoring == 0, k], marker, color=colour, **dots
            )
            for sign in np.unique(censoring[censoring != 0]):
                limits = ts[censoring == sign], data[run][censoring == sign, k]
                top.plot(*limits, "v" if sign > 0 else "^", color=colour, fillstyle="none")
    # Each pair holds a label for the legend, and the index of its style.
    labelled = [(names[k], k) for k in chosen] if len(chosen) > 1 else []
    if colour_by_run:
        labelled = [(run_names[r] if run_names else f"run {r}", i) for i, r in enumerate(shown)]
    elif run_names and len(shown) == 1:
        top.set_title(run_names[shown[0]])
    entries = [(name, distinct_style(i) | {"markersize": 4}) for name, i in labelled]
    if not 0 < len(entries) <= MAX_NAMED_RUNS:
        grey = "0.3" if entries else f"C{chosen[0]}"
        measured = {"color": grey, "marker": "o", "markersize": 4, "linestyle": ""}
        entries = [("data", measured), ("fit", {"color": grey})]
    for sign, name, marker in ((1, "below the limit", "v"), (-1, "above the limit", "^")):
        if any((flags[run][:, chosen] == sign).any() for run in shown):
            hollow: Style = {"color": "0.3", "marker": marker, "fillstyle": "none", "linestyle": ""}
            entries.append((name, hollow))
    legend(top, entries)
    bottom.axhline(0, color="0.5", linewidth=0.8, zorder=0)
    top.set_ylabel(title_for(names, chosen))
    top.tick_params(labelbottom=False)
    bottom.locator_params(axis="x", steps=[1, 2, 5, 10])  # This avoids ticks such as 2012.5.
    bottom.set(xlabel=time_label, ylabel="data − fit")
    return top, bottom


def _stacked(ax: Any) -> tuple[Axes, Axes]:
    """Return tall axes for the fit, and short ones below them for the residuals.

    `ax` is as in `fit`: two axes are returned as they are, and one is divided.
    """
    if np.shape(ax) == (2,):
        return ax[0], ax[1]
    if np.ndim(ax):
        raise ValueError(f"ax must be one Axes or two, but it has shape {np.shape(ax)}.")
    top = axes_or_new(ax)
    if (place := top.get_subplotspec()) is None:
        raise ValueError("these axes are not a subplot, and cannot be divided. Pass two axes.")
    grid = place.subgridspec(2, 1, height_ratios=[3, 1], hspace=0.05)
    top.set_subplotspec(grid[0])
    return top, top.figure.add_subplot(grid[1], sharex=top)


def _by_run(values: Any, ndim: int) -> list[np.ndarray]:
    """Return a list with an array of `ndim` axes for each run.

    `values` is the array of a single run, or the arrays of several in a list or along a first axis.
    An array that lacks its axis of components gets one of length 1.
    """
    if not isinstance(values, list | tuple) and np.ndim(values) <= ndim:
        values = [values]
    arrays = [np.asarray(run) for run in values]
    return [run if run.ndim == ndim else run[:, None] for run in arrays]
