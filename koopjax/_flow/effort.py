"""The planning budget, which makes every refusal come in bounded time and memory."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from koopjax._progress import progress

BUDGET = 60.0
"""Work allowed for one plan. It is counted from the sizes of the operations, in units of about a
second on two cores, and not read from a clock, so a plan does not depend on the machine's load."""

LARGEST_BASIS = 2400
"""The most basis functions in a leg or a stage. Tables for that many take about 300 MB."""

LARGEST_TABLE = 2**27
"""The most coefficients in a flow map: 1 GiB in float64."""


class Effort:
    """Counts the work done, and shows it on a terminal."""

    def __init__(self, limit: float = BUDGET, bar: Any = None) -> None:
        self.left = limit
        self._bar = bar

    def spend(self, work: float, note: str | None = None) -> None:
        self.left -= work
        if self._bar is not None:
            if note is not None:
                self._bar.set_postfix_str(note, refresh=False)
            self._bar.update()

    def branch(self, limit: float) -> "Effort":
        """A separate budget that shows on the same bar."""
        return Effort(limit, self._bar)


_thread_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def planning(description: str = "koopjax: planning") -> Iterator[Effort]:
    """An `Effort` with a progress bar, and NumPy set up for planning.

    Planning tries things that overflow, so warnings are off. It alternates between XLA and small
    BLAS calls, whose idle threads spin and starve XLA's, so BLAS gets one thread.
    """
    one_thread = _thread_pools().limit(limits=1, user_api="blas")
    with one_thread, progress(description) as bar, np.errstate(all="ignore"):
        yield Effort(BUDGET, bar)
