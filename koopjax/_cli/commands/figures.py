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
# More panels than this would be too small to read.
_MAX_PANELS = 12


@contextlib.contextmanager
def drawn(path: str | None, others: Iterable[str | None]) -> Iterator["Figure | None"]:
    """Yield a figure that is saved when the block ends, or None if there is no `path`.

    The path must not be one of `others`, which are the command's other files.
    """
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
    figure: "Figure", result: FitResult, panels: list[dict[str, Any]], **options: Any
) -> None:
    """Draw a grid of fits, each above its residuals.

    Each of the `panels` holds its own options for `plot.fit`, and the `options` apply to all.
    """
    if len(panels) > _MAX_PANELS:
        note(
            f"the figure shows the first {_MAX_PANELS} of {len(panels)} quantities. --out has all."
        )
    panels = panels[:_MAX_PANELS]
    across = min(len(panels), 2 if len(panels) == 4 else 3)
    down = math.ceil(len(panels) / across)
    figure.set_size_inches(2 + 4.5 * across, 4.6 * down)
    grid = figure.add_gridspec(2 * down, across, height_ratios=[3, 1] * down)
    for i, panel in enumerate(panels):
        row, column = divmod(i, across)
        top = figure.add_subplot(grid[2 * row, column])
        bottom = figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        plot.fit(result, ax=(top, bottom), **panel, **options)


def time_label(unit: str | None, heading: str = "t") -> str:
    """Return the label of the time's axis.

    The label gives the equations' `unit` if that is known, since the table's own `heading` may name
    another unit.
    """
    return f"time ({unit})" if unit else literal(heading)


def literal(text: str) -> str:
    """Return a user's text as a label, in which `$` does not start mathematics."""
    return printable(text).replace("$", r"\$")
