"""Printing notes about a table, without repeating the same note for line after line."""

import contextlib
import contextvars
import re
from collections.abc import Iterator

from koopjax._cli import messages

# This many notes of one kind are enough to show the pattern. Further ones are only counted.
_MAX_NOTES_OF_A_KIND = 3
# Notes are of one kind if they differ only in quoted cells and in numbers.
_PARTICULARS = re.compile(r"'.*'|\".*\"|\b\d[.\d]*")
_notes_by_kind: contextvars.ContextVar[dict[str, list[str]]] = contextvars.ContextVar("notes")


def note(message: str) -> None:
    """Print a note, unless `counting_notes` is active and enough of its kind have been printed."""
    same_kind = _notes_by_kind.get({}).setdefault(_PARTICULARS.sub("", message), [])
    same_kind.append(message)
    if len(same_kind) <= _MAX_NOTES_OF_A_KIND:
        messages.note(message)


@contextlib.contextmanager
def counting_notes() -> Iterator[None]:
    """Hold back all but the first few notes of each kind, in a block or a decorated function.

    On leaving, the last note of each kind that was held back is printed, with a count of the rest.
    """
    token = _notes_by_kind.set({})
    try:
        yield
    finally:
        for same_kind in _notes_by_kind.get().values():
            if held := same_kind[_MAX_NOTES_OF_A_KIND:]:
                messages.note(held[-1] + f" ({len(held) - 1} more are like it.)" * (len(held) > 1))
        _notes_by_kind.reset(token)
