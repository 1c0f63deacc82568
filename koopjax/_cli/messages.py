"""Telling the user about a mistake, or about a choice that was made for them."""

import difflib
import sys
import unicodedata
from collections.abc import Iterable, Sequence


class Mistake(ValueError):
    """Something wrong in a user's file or options. Its message gives the cause and the remedy."""


def note(message: str) -> None:
    """A remark on standard error, where it does not mix with results."""
    print(f"note: {printable(message)}", file=sys.stderr)


def printable(text: str) -> str:
    """`text` on one line, and without the characters that a terminal would act on."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def quoted(text: str) -> str:
    """A piece of the user's file, short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Iterable[str], last: str = "and") -> str:
    """`a, b and c`, cut short if there are many."""
    items = list(items)
    if len(items) > 12:
        items = [*items[:10], f"{len(items) - 10} more"]
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def spans(numbers: Iterable[int]) -> str:
    """`1-3 and 7` for these numbers of lines."""
    return listing(str(a) if a == b else f"{a}-{b}" for a, b in ranges(numbers))


def ranges(numbers: Iterable[int]) -> list[list[int]]:
    """The first and the last of each stretch of consecutive numbers."""
    found: list[list[int]] = []
    for number in sorted(numbers):
        if found and found[-1][1] == number - 1:
            found[-1][1] = number
        else:
            found.append([number, number])
    return found


def fold(name: str) -> str:
    """A name without the differences that people overlook: case, spacing and Unicode form."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return "_".join(name.replace("_", " ").split())


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a slip for, if any."""
    folded = {fold(each): each for each in reversed(list(known))}
    close = difflib.get_close_matches(fold(name), folded, n=1)
    return folded[close[0]] if close else None


def suggestion(name: str, known: Sequence[str]) -> str:
    """A sentence with the nearest match, or else with all the choices."""
    if near := nearest(name, known):
        return f"Did you mean {near!r}?"
    return f"The choices are {listing(map(quoted, known))}." if known else ""


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """A table for the terminal. The first `left` columns hold text, and the others numbers."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust] * left + [str.rjust] * (len(widths) - left)
    return "\n".join(
        "  ".join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)).rstrip()
        for row in rows
    )
