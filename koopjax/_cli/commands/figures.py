"""The figure of `--plot`, drawn without a display."""

import contextlib
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from koopjax import FitResult, plot
from koopjax._cli.commands.output import created, suffix
from koopjax._cli.messages import Mistake, note, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")
_PANELS = 12  # More would be too small to read.


@contextlib.contextmanager
def drawn(path: str | None, others: Iterable[str | None]) -> Iterator["Figure | None"]:
    """A figure that is saved when the block ends, or `None` if there is no `path`."""
    if path is None:
        yield None
        return
    if suffix(path) not in _FORMATS:
        raise Mistake(f"--plot cannot tell the format of {path}. End it with .png, .pdf or .svg.")
    from matplotlib.figure import Figure

    with created(path, others) as file:
        assert file is not None
        figure = Figure(layout="constrained")
        yield figure
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure.savefig(file, format=suffix(path)[1:], dpi=150)


def draw_fit(
    figure: "Figure", found: FitResult, panels: list[dict[str, Any]], **options: Any
) -> None:
    """A grid of fits above their residuals. Each panel has options of its own for `plot.fit`."""
    if len(panels) > _PANELS:
        note(f"the figure shows the first {_PANELS} of {len(panels)} quantities. --out has all.")
    panels = panels[:_PANELS]
    across = min(len(panels), 2 if len(panels) == 4 else 3)
    down = math.ceil(len(panels) / across)
    figure.set_size_inches(2 + 4.5 * across, 4.6 * down)
    grid = figure.add_gridspec(2 * down, across, height_ratios=[3, 1] * down)
    for at, panel in enumerate(panels):
        row, column = divmod(at, across)
        top = figure.add_subplot(grid[2 * row, column])
        bottom = figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        plot.fit(found, ax=(top, bottom), **panel, **options)


def time_label(unit: str | None, heading: str = "t") -> str:
    """The time's axis by its unit, since a table's own heading may name another."""
    return f"time ({unit})" if unit else literal(heading)


def literal(text: str) -> str:
    """A user's text as a label, in which `$` must not start mathematics."""
    return printable(text).replace("$", r"\$")
