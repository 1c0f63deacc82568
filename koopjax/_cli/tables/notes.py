"""Notes on a table. One that would come for line after line is counted, and not listed."""

import contextlib
import contextvars
import re
from collections.abc import Iterator

from koopjax._cli import messages

_SHOWN = 3  # Notes of one kind that are printed.
_PARTICULARS = re.compile(r"'.*'|\".*\"|\b\d[.\d]*")  # Quoted cells, and numbers.
_given: contextvars.ContextVar[dict[str, list[str]]] = contextvars.ContextVar("notes")


def note(message: str) -> None:
    alike = _given.get({}).setdefault(_PARTICULARS.sub("", message), [])
    alike.append(message)
    if len(alike) <= _SHOWN:
        messages.note(message)


@contextlib.contextmanager
def counting_notes() -> Iterator[None]:
    """Within this, notes that differ only in their particulars are of one kind."""
    token = _given.set({})
    try:
        yield
    finally:
        for alike in _given.get().values():
            if more := alike[_SHOWN:]:
                messages.note(more[-1] + f" ({len(more) - 1} more are like it.)" * (len(more) > 1))
        _given.reset(token)
