"""Figures of trajectories, clouds of states, spectra, eigenfunctions and fits.

Each function draws on `ax`, or on a new figure, and returns the axes. `names` are those of the
components, and default to `x[0]`, `x[1]` and so on. `components` chooses some of them, by position
or by name. Matplotlib is imported only when something is drawn.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from koopjax._solving.refusals import AccuracyError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from koopjax._fitting.result import FitResult
    from koopjax._galerkin.spectrum import Spectrum

__all__ = ["cloud", "eigenfunction", "fit", "spectrum", "trajectories"]

Names = Sequence[str] | None
Components = Sequence[int | str] | None

_PARTS: dict[str, Any] = {"real": np.real, "imag": np.imag, "abs": np.abs, "phase": np.angle}
_LEGEND = 10  # The number of colours in matplotlib's cycle.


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
    names = _names(names, ys.shape[-1])
    chosen = _pair(components, names) if phase else _chosen(components, names)
    ax = _axes(ax)
    style: dict[str, Any] = {"alpha": float(np.clip(3 / len(ys) ** 0.6, 0.15, 1))}
    style |= {"linewidth": 1.5 if len(ys) < 10 else 0.8, "marker": "o" if len(ts) == 1 else ""}
    by_path = (phase or len(chosen) == 1) and 1 < len(ys) <= _LEGEND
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
    ax.set(xlabel="t", ylabel=_title(names, chosen))
    if len(chosen) > 1:
        _legend(ax, [(names[k], {"color": f"C{k}"}) for k in chosen])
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
    names = _names(names, ys.shape[-1])
    chosen = _pair(components, names, or_one=True)
    shown = _spaced(len(ts), snapshots, "snapshots")
    times = np.repeat(ts[shown], len(ys))
    axes = [("t", times), *((names[k], ys[:, shown, k].T.ravel()) for k in chosen)]
    (xlabel, x), (ylabel, y) = axes[-2:]
    ax = _axes(ax)
    size = float(np.clip(3000 / len(ys), 3, 25))
    dots = ax.scatter(x, y, c=times, s=size, linewidths=0, rasterized=len(x) > 5000)
    if len(shown) > 1:
        ticks = ts[shown] if len(shown) <= 12 else None
        ax.figure.colorbar(dots, ax=ax, label="t", ticks=ticks, format="%.6g")
    else:
        ax.set_title(f"t = {times[0]:g}")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def spectrum(spec: Spectrum, *, ax: Axes | None = None, names: Names = None) -> Axes:
    """The eigenvalues in the complex plane, coloured by residual. The dark ones can be trusted.

    Args:
        spec: The result of `koopjax.spectrum`.
        names: Those of the states, for the title, which gives the box.
    """
    from matplotlib.colors import LogNorm

    basis = spec.model.basis
    names = _names(names, basis.dimension)
    values, residuals = np.asarray(spec.eigenvalues), np.asarray(spec.residuals)
    # Exact eigenpairs, such as the constant's, would take up most of a logarithmic scale.
    size = abs(values).max() or 1.0
    inexact = residuals[residuals > np.finfo(residuals.dtype).eps ** 0.75 * size]
    low, high = (inexact.min(), inexact.max()) if len(inexact) else (1e-12 * size, size)
    norm = LogNorm(min(low, high / 100), high)
    order = np.argsort(-residuals)
    ax = _axes(ax)
    for line in (ax.axhline, ax.axvline):
        line(0, color="0.85", linewidth=0.8, zorder=0)
    colours = np.maximum(residuals[order], low / 1e3)
    dots = ax.scatter(
        values.real[order], values.imag[order], c=colours, norm=norm, edgecolors="0.3", lw=0.4
    )
    ax.figure.colorbar(dots, ax=ax, label="residual", extend="min")
    # Left to itself, an axis would magnify the rounding error in a part that is zero.
    for part, limits in ((values.real, ax.set_xlim), (values.imag, ax.set_ylim)):
        if abs(part).max() < 1e-4 * size:
            limits(-size / 10, size / 10)
    ends = zip(names, np.asarray(basis.lower), np.asarray(basis.upper), strict=True)
    ranges = [f"{name} in [{lower:g}, {upper:g}]" for name, lower, upper in ends]
    lines = [", ".join(ranges[at : at + 3]) for at in range(0, len(ranges), 3)]
    ax.set_title(f"order {basis.order}, " + ",\n".join(lines), fontsize="medium")
    ax.set(xlabel="Re λ", ylabel="Im λ")
    return ax


def eigenfunction(
    spec: Spectrum,
    index: int,
    *,
    ax: Axes | None = None,
    names: Names = None,
    components: Components = None,
    part: str = "real",
    at: Any = None,
) -> Axes:
    """An eigenfunction over the box: a map over two components, or a curve over one.

    Args:
        spec: The result of `koopjax.spectrum`.
        index: Its position in `spec.eigenvalues`.
        components: The two to vary, by default the first two.
        part: `"real"`, `"imag"`, `"abs"` or `"phase"`.
        at: `(m,)` a state that gives the other components. The default is the box's centre.
    """
    basis, count = spec.model.basis, len(spec.eigenvalues)
    if part not in _PARTS:
        raise ValueError(f"part must be one of {list(_PARTS)}, not {part!r}.")
    if not -count <= index < count:
        raise ValueError(f"index must be below {count}, the number of eigenvalues, not {index}.")
    names = _names(names, basis.dimension)
    chosen = _pair(components, names, or_one=True)
    lower, upper = np.asarray(basis.lower), np.asarray(basis.upper)
    at = (lower + upper) / 2 if at is None else np.asarray(at, lower.dtype)
    if at.shape != lower.shape:
        raise ValueError(f"at must be one state, of shape {lower.shape}, not {at.shape}.")
    grid = np.meshgrid(*(np.linspace(lower[k], upper[k], 121) for k in chosen))
    x = np.tile(at, (*grid[0].shape, 1))
    x[..., chosen] = np.stack(grid, axis=-1)
    values = _PARTS[part](np.asarray(basis(x)) @ np.asarray(spec.eigenvectors)[index])
    label = {"real": "Re φ", "imag": "Im φ", "abs": "|φ|", "phase": "arg φ"}[part]
    ax = _axes(ax)
    if len(chosen) == 1:
        ax.plot(grid[0], values)
        ax.set(xlabel=names[chosen[0]], ylabel=label)
    else:
        top = np.pi if part == "phase" else abs(values).max() or 1.0
        cmap = {"abs": "viridis", "phase": "twilight"}.get(part, "RdBu_r")
        bottom = 0 if part == "abs" else -top
        mesh = ax.pcolormesh(*grid, values, cmap=cmap, vmin=bottom, vmax=top, rasterized=True)
        if part != "phase" and np.ptp(values) > 1e-6 * top:
            ax.contour(*grid, values, 10, colors="k", linewidths=0.4, alpha=0.5)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.set(xlabel=names[chosen[0]], ylabel=names[chosen[1]])
    value = complex(spec.eigenvalues[index])
    real, imag = (v if abs(v) > 1e-9 * abs(value) else 0.0 for v in (value.real, value.imag))
    title = f"λ = {real:.4g} {'−' if imag < 0 else '+'} {abs(imag):.4g}i"
    title += f", residual {float(spec.residuals[index]):.1e}"
    if rest := [f"{name} = {at[k]:g}" for k, name in enumerate(names) if k not in chosen]:
        title += "\nat " + ", ".join(rest)
    ax.set_title(title, fontsize="medium")
    return ax


def fit(
    found: FitResult,
    *,
    ax: Axes | Sequence[Axes] | None = None,
    names: Names = None,
    components: Components = None,
    runs: Sequence[int] | None = None,
    run_names: Names = None,
) -> tuple[Axes, Axes]:
    """The measurements as dots and the fitted model as curves, above the residuals.

    Colour tells the components apart, or the runs if only one component is drawn.

    Args:
        found: The result of `koopjax.fit`.
        ax: Two axes, for the fit and the residuals, or one to divide between them.
        names: Those of the columns of the data.
        components: Those to draw, by default all that have measurements.
        runs: The positions of the runs to draw. The default is all, or 20 evenly spaced ones.
        run_names: A name for each run, for the legend.

    Returns:
        The axes of the fit and those of the residuals.
    """
    data, residuals = _by_run(found.data, 2), _by_run(found.residuals, 2)
    times = _by_run(found.ts, 1)
    names = _names(names, data[0].shape[-1])
    chosen = _chosen(components, names)
    if components is None:
        chosen = [k for k in chosen if any(np.isfinite(each[:, k]).any() for each in data)]
    shown = list(_spaced(len(data), 20, "runs") if runs is None else runs)
    if not all(0 <= run < len(data) for run in shown):
        raise ValueError(f"runs must be positions from 0 to {len(data) - 1}, but got {runs}.")
    top, bottom = _stacked(ax)
    by_run = len(chosen) == 1 and len(shown) > 1
    for place, run in enumerate(shown):
        ts = times[run if len(times) > 1 else 0]
        fine = np.linspace(ts.min(), ts.max(), 400) if len(ts) < 400 else np.sort(ts)
        try:
            curves = np.asarray(found.predict(fine, run=int(run))).reshape(len(fine), -1)
        except AccuracyError:  # A fit that went wrong is the one most worth seeing.
            fine, curves = np.sort(ts), (data[run] - residuals[run])[np.argsort(ts)]
        dots: dict[str, Any] = {"markersize": 4 if len(ts) < 200 else 1.5, "alpha": 0.7, "mew": 0}
        for k in chosen:
            colour = f"C{place if by_run else k}"
            top.plot(ts, data[run][:, k], "o", color=colour, **dots)
            top.plot(fine, curves[:, k], color=colour, linewidth=1.2)
            bottom.plot(ts, residuals[run][:, k], "o", color=colour, **dots)
    keys = [(names[k], k) for k in chosen] if len(chosen) > 1 else []
    if by_run:
        keys = [(run_names[r] if run_names else f"run {r}", i) for i, r in enumerate(shown)]
    entries = [(name, {"color": f"C{i}", "marker": "o", "markersize": 4}) for name, i in keys]
    if not 0 < len(entries) <= _LEGEND:
        grey = "0.3" if entries else f"C{chosen[0]}"
        measured = {"color": grey, "marker": "o", "markersize": 4, "linestyle": ""}
        entries = [("data", measured), ("fit", {"color": grey})]
    _legend(top, entries)
    bottom.axhline(0, color="0.5", linewidth=0.8, zorder=0)
    top.set_ylabel(_title(names, chosen))
    top.tick_params(labelbottom=False)
    bottom.locator_params(axis="x", steps=[1, 2, 5, 10])  # No ticks at half years.
    bottom.set(xlabel="t", ylabel="data − fit")
    return top, bottom


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def _stacked(ax: Any) -> tuple[Axes, Axes]:
    """Tall axes above short ones."""
    if np.shape(ax) == (2,):
        return ax[0], ax[1]
    if np.ndim(ax):
        raise ValueError(f"ax must be one Axes or two, but it has shape {np.shape(ax)}.")
    top = _axes(ax)
    if (place := top.get_subplotspec()) is None:
        raise ValueError("these axes are not a subplot, and cannot be divided. Pass two axes.")
    grid = place.subgridspec(2, 1, height_ratios=[3, 1], hspace=0.05)
    top.set_subplotspec(grid[0])
    return top, top.figure.add_subplot(grid[1], sharex=top)


def _legend(ax: Axes, entries: Sequence[tuple[str, dict[str, Any]]]) -> None:
    """A legend with one solid sample for each entry, however many faint lines it stands for."""
    for label, style in entries:
        # Matplotlib hides a label that starts with an underscore.
        ax.plot([], [], label=" " * label.startswith("_") + label, **style)
    ax.legend(loc="best", fontsize="small", ncols=1 + len(entries) // 7)


def _paths(ts: Any, ys: Any, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Times in order, and at most `limit` trajectories as `(N, T, m)`."""
    ts, ys = np.asarray(ts, float), np.asarray(getattr(ys, "ys", ys))
    if ts.ndim != 1 or ys.ndim < 2 or ys.shape[-2] != len(ts) or not ys.size:
        raise ValueError(
            f"ts must have shape (T,) and ys (T, m) or (..., T, m), neither empty, but they have "
            f"{ts.shape} and {ys.shape}."
        )
    ys, order = ys.reshape(-1, *ys.shape[-2:]), np.argsort(ts)
    return ts[order], ys[_spaced(len(ys), limit, "limit")][:, order]


def _by_run(values: Any, ndim: int) -> list[np.ndarray]:
    """A list with an array of `ndim` axes for each run."""
    if not isinstance(values, list | tuple) and np.ndim(values) <= ndim:
        values = [values]
    arrays = [np.asarray(each) for each in values]
    return [each if each.ndim == ndim else each[:, None] for each in arrays]


def _spaced(count: int, most: int, option: str) -> np.ndarray:
    """At most `most` positions out of `count`, evenly spaced, with the last among them."""
    if most < 1:
        raise ValueError(f"{option} must be at least 1, but it is {most}.")
    return np.linspace(count - 1, 0, min(count, most)).round().astype(int)[::-1]


def _names(names: Names, count: int) -> list[str]:
    if names is None:
        return [f"x[{k}]" for k in range(count)]
    names = [names] if isinstance(names, str) else list(map(str, names))
    if len(names) != count:
        raise ValueError(f"names must have one entry for each of {count} components: {names}.")
    return names


def _chosen(components: Components, names: list[str]) -> list[int]:
    positions: dict[int | str, int] = {k: k % len(names) for k in range(-len(names), len(names))}
    positions |= {name: k for k, name in enumerate(names)}
    wanted = range(len(names)) if components is None else components
    wanted = [wanted] if isinstance(wanted, int | str) else list(wanted)
    if not wanted or not all(each in positions for each in wanted):
        raise ValueError(f"components must be positions or names in {names}, not {components}.")
    return [positions[each] for each in wanted]


def _pair(components: Components, names: list[str], or_one: bool = False) -> list[int]:
    chosen = _chosen(range(len(names))[:2] if components is None else components, names)
    if len(set(chosen)) != len(chosen) or len(chosen) not in (2, 2 - or_one):
        raise ValueError(f"a plane needs two different components, but got {chosen} of {names}.")
    return chosen


def _title(names: list[str], chosen: list[int]) -> str:
    return ", ".join(names[k] for k in chosen) if len(chosen) <= 4 else "value"
