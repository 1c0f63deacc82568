"""Messages to the user: mistakes, notes on choices made for them, and the wording of both."""

import difflib
import sys
import unicodedata
from collections.abc import Iterable, Sequence


class Mistake(ValueError):
    """Something wrong in a user's file or options. Its message gives the cause and the remedy."""


def note(message: str) -> None:
    """Print a remark on standard error, where it does not mix with results."""
    print(f"note: {printable(message)}", file=sys.stderr)


def printable(text: str) -> str:
    """Return `text` on one line, and without the characters that a terminal would act on."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def quoted(text: str) -> str:
    """Return a piece of the user's file in quotes, cut short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Iterable[str], last: str = "and") -> str:
    """Return the items as `a, b and c`, cut short if there are many. `last` replaces `and`."""
    items = list(items)
    if len(items) > 12:
        items = [*items[:10], f"{len(items) - 10} more"]
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def spans(numbers: Iterable[int]) -> str:
    """Return line numbers as text, with consecutive ones joined: `1-3 and 7`."""
    return listing(
        str(first) if first == last else f"{first}-{last}" for first, last in ranges(numbers)
    )


def ranges(numbers: Iterable[int]) -> list[list[int]]:
    """Return `[first, last]` for each stretch of consecutive numbers, in rising order."""
    stretches: list[list[int]] = []
    for number in sorted(numbers):
        if stretches and stretches[-1][1] == number - 1:
            stretches[-1][1] = number
        else:
            stretches.append([number, number])
    return stretches


def fold(name: str) -> str:
    """Return a name without the differences that people overlook: case, spacing, Unicode form."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return "_".join(name.replace("_", " ").split())


def nearest(name: str, known: Iterable[str]) -> str | None:
    """Return the `known` name of which `name` is most likely a misspelling, or None."""
    # The names are reversed, so that the first wins among those that fold alike.
    folded = {fold(candidate): candidate for candidate in reversed(list(known))}
    close = difflib.get_close_matches(fold(name), folded, n=1)
    return folded[close[0]] if close else None


def suggestion(name: str, known: Sequence[str]) -> str:
    """Return a sentence that offers the nearest `known` name, or else lists them all."""
    if near := nearest(name, known):
        return f"Did you mean {near!r}?"
    return f"The choices are {listing(map(quoted, known))}." if known else ""


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Return the rows as a table for the terminal.

    The first `left` columns hold text and are aligned left. The others hold numbers.
    """
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust] * left + [str.rjust] * (len(widths) - left)
    return "\n".join(
        "  ".join(
            pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)
        ).rstrip()
        for row in rows
    )
