"""A line of progress that appears only on a terminal, and only once the work has proved slow.

The usual libraries start a thread and take a multiprocessing lock, which fixes the start method for
the whole process. This leaves nothing behind.
"""

import contextlib
import sys
import time
from collections.abc import Iterator

DELAY = 2.0
"""Seconds of work before the line appears."""

_INTERVAL = 0.2  # Seconds between two updates.


class Progress:
    def __init__(self, description: str, total: float | None) -> None:
        self._description, self._total, self._done = description, total, 0.0
        self._start = time.monotonic()
        self._due, self._shown = self._start + DELAY, 0

    def update(self, amount: float = 1, note: str = "") -> None:
        """Count some more work as done."""
        self._done += amount
        if (now := time.monotonic()) >= self._due:
            share = f" {self._done / self._total:.0%}" if self._total else ""
            self._due = now + _INTERVAL
            self.show(f"{self._description}{share} [{now - self._start:.0f} s] {note}".rstrip())

    def show(self, line: str) -> None:
        """Put `line` in place of the one before."""
        with contextlib.suppress(AttributeError, OSError, ValueError):  # Any stand-in for stderr.
            if (line or self._shown) and sys.stderr.isatty():
                sys.stderr.write(f"\r{line:<{self._shown}}\r")
                sys.stderr.flush()
                self._shown = len(line)


@contextlib.contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Progress]:
    """A line on standard error, which is wiped at the end."""
    line = Progress(description, total)
    try:
        yield line
    finally:
        line.show("")
