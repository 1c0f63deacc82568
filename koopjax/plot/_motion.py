"""Figures of trajectories and of clouds of states."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from koopjax.plot._common import (
    COLOURS,
    Components,
    Names,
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


_TICKS = 12  # The most times that a colour bar names.


def trajectories(
    ts: Any,
    ys: Any,
    *,
    ax: Axes | None = None,
    names: Names = None,
    components: Components = None,
    phase: bool = False,
    limit: int = 200,
) -> Axes:
    """Lines of each component against time, or with `phase` of one component against another.

    Colour tells the components apart, or a few trajectories if each has just one line.

    Args:
        ts: `(T,)` times.
        ys: `(T, m)` or `(..., T, m)` states, or the result of `solve`.
        components: Those to draw: by default all, or with `phase` the first two.
        phase: Draw the plane of two components, with a dot at the earliest time.
        limit: The most trajectories to draw. Of more, an evenly spaced choice is drawn.
    """
    ts, ys = _paths(ts, ys, limit)
    names = names_for(names, ys.shape[-1])
    chosen = plane(components, names) if phase else positions(components, names)
    ax = axes_or_new(ax)
    style: dict[str, Any] = {"alpha": float(np.clip(3 / len(ys) ** 0.6, 0.15, 1))}
    style |= {"linewidth": 1.5 if len(ys) < 10 else 0.8, "marker": "o" if len(ts) == 1 else ""}
    by_path = (phase or len(chosen) == 1) and 1 < len(ys) <= COLOURS
    if phase:
        a, b = chosen
        for i, path in enumerate(ys):
            ax.plot(path[:, a], path[:, b], color=f"C{i * by_path}", **style)
        colours = [f"C{i * by_path}" for i in range(len(ys))]
        ax.scatter(ys[:, 0, a], ys[:, 0, b], s=16, c=colours, zorder=3)
        ax.set(xlabel=names[a], ylabel=names[b])
        return ax
    for k in chosen:
        for i, path in enumerate(ys):
            ax.plot(ts, path[:, k], color=f"C{i if by_path else k}", **style)
    ax.set(xlabel="t", ylabel=title_for(names, chosen))
    if len(chosen) > 1:
        legend(ax, [(names[k], {"color": f"C{k}"}) for k in chosen])
    return ax


def cloud(
    ts: Any,
    ys: Any,
    *,
    ax: Axes | None = None,
    names: Names = None,
    components: Components = None,
    snapshots: int = 6,
    limit: int = 5000,
) -> Axes:
    """Many states in the plane of two components, at a few times that are told by colour.

    A single component is drawn against time.

    Args:
        ts: `(T,)` times.
        ys: `(..., T, m)` states, or the result of `solve`.
        components: The two to draw, by default the first two.
        snapshots: How many of the times to show, evenly spaced from the first to the last.
        limit: The most states to draw. Of more, an evenly spaced choice is drawn.
    """
    ts, ys = _paths(ts, ys, limit)
    names = names_for(names, ys.shape[-1])
    chosen = plane(components, names, or_one=True)
    shown = spaced(len(ts), snapshots, "snapshots")
    times = np.repeat(ts[shown], len(ys))
    axes = [("t", times), *((names[k], ys[:, shown, k].T.ravel()) for k in chosen)]
    (xlabel, x), (ylabel, y) = axes[-2:]
    ax = axes_or_new(ax)
    size = float(np.clip(3000 / len(ys), 3, 25))
    colours = _by_time(np.unique(times))
    dots = ax.scatter(x, y, c=times, s=size, linewidths=0, rasterized=len(x) > 5000, **colours)
    if len(shown) > 1:
        ticks = np.unique(ts[shown][spaced(len(shown), _TICKS, "snapshots")])
        ax.figure.colorbar(dots, ax=ax, label="t", ticks=ticks, format="%.6g").minorticks_off()
    else:
        ax.set_title(f"t = {times[0]:g}")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _by_time(times: np.ndarray) -> dict[str, Any]:
    """A hue of its own for each time, in order from blue to red, however unevenly they lie."""
    from matplotlib import colormaps
    from matplotlib.colors import BoundaryNorm, ListedColormap

    gaps = np.diff(times) / 2 if len(times) > 1 else np.ones(1)
    edges = np.r_[times[0] - gaps[0], times + np.r_[gaps, gaps[-1]][: len(times)]]
    hues = colormaps["turbo"](np.linspace(0.08, 0.92, len(times)))  # Its ends are both dark.
    return {"cmap": ListedColormap(hues), "norm": BoundaryNorm(edges, len(times))}


def _paths(ts: Any, ys: Any, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Times in order, and at most `limit` trajectories as `(N, T, m)`."""
    ts, ys = np.asarray(ts, float), np.asarray(getattr(ys, "ys", ys))
    if ts.ndim != 1 or ys.ndim < 2 or ys.shape[-2] != len(ts) or not ys.size:
        raise ValueError(
            f"ts must have shape (T,) and ys (T, m) or (..., T, m), neither empty, but they have "
            f"{ts.shape} and {ys.shape}."
        )
    ys, order = ys.reshape(-1, *ys.shape[-2:]), np.argsort(ts)
    return ts[order], ys[spaced(len(ys), limit, "limit")][:, order]
