"""The figure of Sobol's indices over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from koopjax.plot._common import Names, Style, axes_or_new, legend, names_for, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from koopjax._maps.sensitivity import Sensitivity

# Up to this many times, each gets a marker. More would crowd the lines.
_MAX_MARKED_TIMES = 12


def sensitivity(
    indices: Sensitivity,
    *,
    ax: Axes | None = None,
    names: Names = None,
    component: int | str = 0,
    axis_names: Names = None,
) -> Axes:
    """Draw the share of one output's variance that each uncertain axis accounts for, over time.

    A solid line is an axis alone, and the band above it adds its interactions. Axes that do not
    vary are left out.

    Args:
        indices: The result of `FlowMap.sensitivity`.
        names: The names of the outputs, optionally followed by the uncertain parameters' names.
        component: The output to draw, by position or by name.
        axis_names: A name for each axis. By default an axis along one component takes its name.
    """
    _, output_count, axis_count = indices.first.shape
    all_names = None if names is None or isinstance(names, str) else list(names)
    parameters: list[str] = []
    if all_names is not None and len(all_names) == axis_count > output_count:
        names, parameters = all_names[:output_count], all_names[output_count:]
    names = names_for(names, output_count)
    (chosen,) = positions([component], names)
    labels = _axis_names(indices, [f"initial {name}" for name in names] + parameters)
    labels = labels if axis_names is None else names_for(axis_names, axis_count)
    order = np.argsort(indices.ts)
    ts, first, total = indices.ts[order], indices.first[order, chosen], indices.total[order, chosen]
    shown, ax = np.flatnonzero((total > 0).any(0)), axes_or_new(ax)
    for place, axis in enumerate(shown):
        colour, is_marked = f"C{place}", len(ts) <= _MAX_MARKED_TIMES
        ax.plot(ts, first[:, axis], color=colour, marker="o" * is_marked, markersize=4)
        ax.plot(ts, total[:, axis], "--", color=colour, linewidth=0.8, marker="_" * is_marked)
        ax.fill_between(ts, first[:, axis], total[:, axis], color=colour, alpha=0.15, linewidth=0)
    entries: list[tuple[str, Style]] = [
        (labels[axis], {"color": f"C{place}"}) for place, axis in enumerate(shown)
    ]
    legend(ax, [*entries, ("with interactions", {"color": "0.3", "linestyle": "--", "lw": 0.8})])
    ax.set(xlabel="t", ylabel=f"share of the variance of {names[chosen]}", ylim=(-0.02, 1.02))
    return ax


def _axis_names(indices: Sensitivity, names: list[str]) -> list[str]:
    """Return a label for each uncertain axis: its component's name, or else its number."""
    labels = []
    for i, axis in enumerate(indices.axes):
        along = np.flatnonzero(axis)
        is_component = len(along) == 1 and along[0] < len(names)
        labels.append(names[along[0]] if is_component else f"axis {i}")
    return labels
