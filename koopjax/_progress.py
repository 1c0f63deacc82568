"""A line of progress that appears only on a terminal, and only once the work has proved slow.

The usual libraries start a thread and take a multiprocessing lock, which fixes the start method for
the whole process. This leaves nothing behind.
"""

import contextlib
import sys
import time
from collections.abc import Iterator

DELAY = 2.0
"""The seconds of work before the line appears."""

_UPDATE_SECONDS = 0.2  # The line is redrawn at most this often, so that drawing costs little.


class ProgressLine:
    """A line on standard error with the time so far, and the share done if the `total` is known."""

    def __init__(self, description: str, total: float | None) -> None:
        self._description, self._total, self._done = description, total, 0.0
        self._start = time.monotonic()
        self._due, self._shown_length = self._start + DELAY, 0

    def update(self, amount: float = 1, note: str = "") -> None:
        """Count `amount` more work as done, and redraw the line with the `note` if that is due."""
        self._done += amount
        if (now := time.monotonic()) >= self._due:
            share = f" {self._done / self._total:.0%}" if self._total else ""
            self._due = now + _UPDATE_SECONDS
            self.show(f"{self._description}{share} [{now - self._start:.0f} s] {note}".rstrip())

    def show(self, line: str) -> None:
        """Put `line` in place of the one before."""
        # Standard error may be closed, or replaced by an object that lacks these methods.
        with contextlib.suppress(AttributeError, OSError, ValueError):
            if (line or self._shown_length) and sys.stderr.isatty():
                sys.stderr.write(f"\r{line:<{self._shown_length}}\r")
                sys.stderr.flush()
                self._shown_length = len(line)


@contextlib.contextmanager
def progress(description: str, total: float | None = None) -> Iterator[ProgressLine]:
    """Yield a line of progress on standard error, and wipe it when the block ends."""
    line = ProgressLine(description, total)
    try:
        yield line
    finally:
        line.show("")
