"""What all the figures share: their axes, their legends, and the choice of components."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Names = Sequence[str] | None
"""A name for each component or run, or None for the default names."""

Components = Sequence[int | str] | None
"""Some components, by position or by name, or None for the figure's default choice."""

Style = dict[str, Any]
"""Keyword arguments for one of matplotlib's drawing functions."""

COLOURS = 10
"""The number of colours in matplotlib's cycle."""

MAX_NAMED_RUNS = 2 * COLOURS
"""The most runs that a figure names. Each colour serves twice, with another marker and line."""

# This many characters fit along a short axis. The legend has the names if the label does not.
_MAX_LABEL_LENGTH = 28


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def legend(ax: Axes, entries: Sequence[tuple[str, Style]]) -> None:
    """Add a legend with one solid sample for each label and style in `entries`.

    The samples are empty lines, so they stay legible however faint the real lines are.
    """
    for label, style in entries:
        # Matplotlib hides a label that starts with an underscore.
        ax.plot([], [], label=" " * label.startswith("_") + label, **style)
    ax.legend(loc="best", fontsize="small", ncols=1 + len(entries) // 7)


def distinct_style(index: int) -> Style:
    """Return the style of run `index`. When the colours repeat, the marker and line change."""
    variant = index // COLOURS % 2
    return {"color": f"C{index}", "marker": "os"[variant], "linestyle": ("-", "--")[variant]}


def spaced(count: int, most: int, option: str) -> np.ndarray:
    """Return at most `most` evenly spaced positions below `count`, including the last.

    `option` is the name by which the user knows `most`, for the error message.
    """
    if most < 1:
        raise ValueError(f"{option} must be at least 1, but it is {most}.")
    return np.linspace(count - 1, 0, min(count, most)).round().astype(int)[::-1]


def names_for(names: Names, count: int) -> list[str]:
    """Return a list of `count` names: the user's, checked, or else `x[0]`, `x[1]` and so on."""
    if names is None:
        return [f"x[{k}]" for k in range(count)]
    names = [names] if isinstance(names, str) else list(map(str, names))
    if len(names) != count:
        raise ValueError(f"names must have one entry for each of {count} components: {names}.")
    return names


def positions(components: Components, names: list[str]) -> list[int]:
    """Return the positions in `names` of the chosen `components`, or of all by default."""
    # A negative position counts from the end.
    known: dict[int | str, int] = {k: k % len(names) for k in range(-len(names), len(names))}
    known |= {name: k for k, name in enumerate(names)}
    wanted = range(len(names)) if components is None else components
    wanted = [wanted] if isinstance(wanted, int | str) else list(wanted)
    if not wanted or not all(component in known for component in wanted):
        raise ValueError(f"components must be positions or names in {names}, not {components}.")
    return [known[component] for component in wanted]


def plane(components: Components, names: list[str], *, or_one: bool = False) -> list[int]:
    """Return the positions of two different components to draw, by default the first two.

    With `or_one`, a single component is accepted too.
    """
    chosen = positions(range(len(names))[:2] if components is None else components, names)
    if len(set(chosen)) != len(chosen) or len(chosen) not in (2, 2 - or_one):
        raise ValueError(f"a plane needs two different components, but got {chosen} of {names}.")
    return chosen


def title_for(names: list[str], chosen: list[int]) -> str:
    """Return an axis label that lists the chosen names, or "value" if the list is too long."""
    title = ", ".join(names[k] for k in chosen)
    return title if len(chosen) == 1 or len(title) <= _MAX_LABEL_LENGTH else "value"
