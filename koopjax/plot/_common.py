"""What all the figures share: their axes, their legends, and the choice of components."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Names = Sequence[str] | None
Components = Sequence[int | str] | None

COLOURS = 10
"""The number of colours in matplotlib's cycle."""

NAMED = 2 * COLOURS
"""The most runs that a figure tells apart, and names."""

_LONGEST_TITLE = 28  # Characters that fit along a short axis. The legend has the names anyway.


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def legend(ax: Axes, entries: Sequence[tuple[str, dict[str, Any]]]) -> None:
    """A legend with one solid sample for each entry, however many faint lines it stands for."""
    for label, style in entries:
        # Matplotlib hides a label that starts with an underscore.
        ax.plot([], [], label=" " * label.startswith("_") + label, **style)
    ax.legend(loc="best", fontsize="small", ncols=1 + len(entries) // 7)


def distinct_style(index: int) -> dict[str, Any]:
    """A colour, and past the end of the colours another marker and line, for one of many runs."""
    lap = index // COLOURS % 2
    return {"color": f"C{index}", "marker": "os"[lap], "linestyle": ("-", "--")[lap]}


def spaced(count: int, most: int, option: str) -> np.ndarray:
    """At most `most` positions out of `count`, evenly spaced, with the last among them."""
    if most < 1:
        raise ValueError(f"{option} must be at least 1, but it is {most}.")
    return np.linspace(count - 1, 0, min(count, most)).round().astype(int)[::-1]


def names_for(names: Names, count: int) -> list[str]:
    if names is None:
        return [f"x[{k}]" for k in range(count)]
    names = [names] if isinstance(names, str) else list(map(str, names))
    if len(names) != count:
        raise ValueError(f"names must have one entry for each of {count} components: {names}.")
    return names


def positions(components: Components, names: list[str]) -> list[int]:
    known: dict[int | str, int] = {k: k % len(names) for k in range(-len(names), len(names))}
    known |= {name: k for k, name in enumerate(names)}
    wanted = range(len(names)) if components is None else components
    wanted = [wanted] if isinstance(wanted, int | str) else list(wanted)
    if not wanted or not all(each in known for each in wanted):
        raise ValueError(f"components must be positions or names in {names}, not {components}.")
    return [known[each] for each in wanted]


def plane(components: Components, names: list[str], or_one: bool = False) -> list[int]:
    chosen = positions(range(len(names))[:2] if components is None else components, names)
    if len(set(chosen)) != len(chosen) or len(chosen) not in (2, 2 - or_one):
        raise ValueError(f"a plane needs two different components, but got {chosen} of {names}.")
    return chosen


def title_for(names: list[str], chosen: list[int]) -> str:
    title = ", ".join(names[k] for k in chosen)
    return title if len(chosen) == 1 or len(title) <= _LONGEST_TITLE else "value"
