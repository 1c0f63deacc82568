"""Figures of trajectories and of clouds of states."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from koopjax._types import AnyArray, ArrayLike
from koopjax.plot._common import (
    COLOURS,
    Components,
    Names,
    Style,
    axes_or_new,
    legend,
    names_for,
    plane,
    positions,
    spaced,
    title_for,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MAX_TICKS = 12  # A colour bar names at most this many times, so that its labels do not overlap.
_STOPPED = "stopped"  # This is the legend's label for the crosses at events.


class SolvedStates(Protocol):
    """A result like that of `solve`. Its `event_time` and `event_state` are used if it has them."""

    @property
    def ys(self) -> AnyArray:
        """The states, `(..., T, m)`."""


def trajectories(
    ts: ArrayLike,
    ys: ArrayLike | SolvedStates,
    *,
    ax: Axes | None = None,
    names: Names = None,
    components: Components = None,
    phase: bool = False,
    limit: int = 200,
    run_names: Names = None,
    time_label: str = "t",
) -> Axes:
    """Draw each component against time, or with `phase` one component against another.

    Colour tells the components apart, or a few trajectories if each has just one line. A cross
    marks where an event stopped a trajectory, if `ys` is the result of `solve`.

    Args:
        ts: `(T,)` times.
        ys: `(T, m)` or `(..., T, m)` states, or the result of `solve`.
        components: The components to draw: by default all, or with `phase` the first two.
        phase: Draw the plane of two components, with a dot at the earliest time.
        limit: The most trajectories to draw. If there are more, they are thinned evenly.
        run_names: A name for each trajectory, for a legend if colour tells them apart.
        time_label: The label of the time axis, such as `"time (h)"`.
    """
    ts, ys, stops, kept = _paths(ts, ys, limit)
    if run_names is not None and len(run_names) != kept[-1] + 1:
        raise ValueError(f"run_names must have one entry for each of {kept[-1] + 1} trajectories.")
    names = names_for(names, ys.shape[-1])
    chosen = plane(components, names) if phase else positions(components, names)
    ax = axes_or_new(ax)
    style: Style = {"alpha": float(np.clip(3 / len(ys) ** 0.6, 0.15, 1))}
    style |= {"linewidth": 1.5 if len(ys) < 10 else 0.8, "marker": "o" if len(ts) == 1 else ""}
    colour_by_path = (phase or len(chosen) == 1) and 1 < len(ys) <= COLOURS
    # Each pair holds the columns of a path that give one line its x and y. Column 0 is the time,
    # and column `1 + k` is component `k`.
    pairs = [(1 + chosen[0], 1 + chosen[1])] if phase else [(0, 1 + k) for k in chosen]
    for x_column, y_column in pairs:
        colours = np.array(
            [f"C{i if colour_by_path else 0 if phase else y_column - 1}" for i in range(len(ys))]
        )
        for path, stop, colour in zip(ys, stops, colours, strict=True):
            ax.plot(
                *_with_stop(np.c_[ts, path], stop)[:, [x_column, y_column]].T, color=colour, **style
            )
        if phase:
            ax.scatter(ys[:, 0, x_column - 1], ys[:, 0, y_column - 1], s=16, c=colours, zorder=3)
        _mark_stops(ax, stops[:, x_column], stops[:, y_column])
    if phase:
        ax.set(xlabel=names[chosen[0]], ylabel=names[chosen[1]])
    else:
        ax.set(xlabel=time_label, ylabel=title_for(names, chosen))
    # Each pair holds a label for the legend, and the index of its colour.
    labelled = [(names[k], k) for k in chosen] if len(pairs) > 1 else []
    if colour_by_path and run_names is not None:
        labelled = [(run_names[run], i) for i, run in enumerate(kept)]
    if labelled or ax.get_legend_handles_labels()[1].count(_STOPPED):
        legend(ax, [(name, {"color": f"C{i}"}) for name, i in labelled])
    return ax


def cloud(
    ts: ArrayLike,
    ys: ArrayLike | SolvedStates,
    *,
    ax: Axes | None = None,
    names: Names = None,
    components: Components = None,
    snapshots: int = 6,
    limit: int = 5000,
    time_label: str = "t",
) -> Axes:
    """Draw many states in the plane of two components, at a few times, each in its own colour.

    A single component is drawn against time. A cross marks where an event stopped a state, if
    `ys` is the result of `solve`.

    Args:
        ts: `(T,)` times.
        ys: `(..., T, m)` states, or the result of `solve`.
        components: The two components to draw, by default the first two.
        snapshots: How many of the times to show, evenly spaced from the first to the last.
        limit: The most states to draw. If there are more, they are thinned evenly.
        time_label: The label of the colour bar, such as `"time (h)"`.
    """
    ts, ys, stops, _ = _paths(ts, ys, limit)
    names = names_for(names, ys.shape[-1])
    chosen = plane(components, names, or_one=True)
    # No snapshot is spent on a time at which all the states have stopped.
    moving = np.flatnonzero(~np.isnan(ys).all((0, 2)))
    moving = moving if len(moving) else np.arange(len(ts))
    shown = moving[spaced(len(moving), snapshots, "snapshots")]
    times = np.repeat(ts[shown], len(ys))
    # The last two entries become the x and y axes. So the time is an axis only if a single
    # component is chosen.
    axes = [(time_label, times), *((names[k], ys[:, shown, k].T.ravel()) for k in chosen)]
    (xlabel, x), (ylabel, y) = axes[-2:]
    ax = axes_or_new(ax)
    size = float(np.clip(3000 / len(ys), 3, 25))
    colours = _colours_by_time(np.unique(times))
    dots = ax.scatter(x, y, c=times, s=size, linewidths=0, rasterized=len(x) > 5000, **colours)
    if len(shown) > 1:
        ticks = np.unique(ts[shown][spaced(len(shown), _MAX_TICKS, "snapshots")])
        ax.figure.colorbar(
            dots, ax=ax, label=time_label, ticks=ticks, format="%.6g"
        ).minorticks_off()
    else:
        ax.set_title(f"{time_label} = {times[0]:g}")
    # Take the same two axes from the stops, whose column 0 is the time.
    if _mark_stops(ax, *stops[:, [0, *(1 + k for k in chosen)][-2:]].T):
        legend(ax, [])
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _mark_stops(ax: Axes, x: np.ndarray, y: np.ndarray) -> bool:
    """Put a cross where each state stopped, and return whether any did. NaN means no stop."""
    if stopped := np.count_nonzero(~np.isnan(x)):
        label = None if _STOPPED in ax.get_legend_handles_labels()[1] else _STOPPED
        size = float(np.clip(1000 / stopped, 10, 36))
        ax.scatter(x, y, size, "black", marker="x", linewidths=size / 30, label=label, zorder=4)
    return bool(stopped)


def _with_stop(path: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Return `path`, `(T, 1 + m)`, with the row `stop`, if any, inserted at its time.

    Each row is a time followed by a state.
    """
    if np.isnan(stop[0]):
        return path
    return np.insert(path, np.searchsorted(path[:, 0], stop[0]), stop, axis=0)


def _colours_by_time(times: np.ndarray) -> Style:
    """Return options for `scatter` that give each of the sorted `times` a hue of its own.

    The hues run evenly from blue to red, however unevenly the times lie.
    """
    from matplotlib import colormaps
    from matplotlib.colors import BoundaryNorm, ListedColormap

    # The edges between the hues lie halfway between the times.
    half_steps = np.diff(times) / 2 if len(times) > 1 else np.ones(1)
    edges = np.r_[times[0] - half_steps[0], times + np.r_[half_steps, half_steps[-1]][: len(times)]]
    hues = colormaps["turbo"](np.linspace(0.08, 0.92, len(times)))  # The map's ends are too dark.
    return {"cmap": ListedColormap(hues), "norm": BoundaryNorm(edges, len(times))}


def _paths(ts: ArrayLike, result: Any, limit: int) -> tuple[np.ndarray, ...]:
    """Check the times and states, sort them by time, and choose at most `limit` trajectories.

    Returns:
        The times `(T,)`, the chosen trajectories `(N, T, m)`, their stops `(N, 1 + m)`, and their
        positions `(N,)` among all the trajectories. A stop is the time and the state at which an
        event ended a trajectory, or NaN.
    """
    ts, ys = np.asarray(ts, float), np.asarray(getattr(result, "ys", result))
    if ts.ndim != 1 or ys.ndim < 2 or ys.shape[-2] != len(ts) or not ys.size:
        raise ValueError(
            f"ts must have shape (T,) and ys (T, m) or (..., T, m), neither empty, but they have "
            f"{ts.shape} and {ys.shape}."
        )
    ys, order = ys.reshape(-1, *ys.shape[-2:]), np.argsort(ts)
    kept = spaced(len(ys), limit, "limit")
    stops = np.full((len(kept), 1 + ys.shape[-1]), np.nan)
    event_states = getattr(result, "event_state", None)
    # If the widths differ, `ys` holds observables, among which an event's state cannot be drawn.
    if event_states is not None and np.shape(event_states)[-1] == ys.shape[-1]:
        times, states = np.ravel(result.event_time), np.reshape(event_states, (len(ys), -1))
        stops = np.c_[times[kept], states[kept]]
    return ts[order], ys[kept][:, order], stops, kept
