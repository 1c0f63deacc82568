"""A progress bar that appears only on a terminal, and only once the work has proved slow."""

import sys

from tqdm import tqdm

DELAY = 2.0
"""Seconds of work before the bar appears."""


def progress(description: str, total: float | None = None) -> tqdm:
    """A bar on standard error, to use as a context manager. It leaves nothing behind."""
    layout = "{desc} [{elapsed}{postfix}]"
    if total is not None:
        layout = "{desc} {percentage:3.0f}%|{bar}| [{elapsed}{postfix}]"
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        desc=description,
        total=total,
        bar_format=layout,
        delay=DELAY,
        miniters=0,
        leave=False,
        disable=not on_terminal,
    )
