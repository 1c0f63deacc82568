"""The figure of `--plot`, drawn without a display."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from koopjax._cli.commands.output import created, suffix
from koopjax._cli.messages import Mistake, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")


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


def time_label(unit: str | None, heading: str = "t") -> str:
    """The time's axis by its unit, since a table's own heading may name another."""
    return f"time ({unit})" if unit else literal(heading)


def literal(text: str) -> str:
    """A user's text as a label, in which `$` must not start mathematics."""
    return printable(text).replace("$", r"\$")
