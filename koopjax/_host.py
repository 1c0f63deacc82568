"""NumPy, set up for planning."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_thread_pools = functools.cache(ThreadpoolController)
_lock = threading.Lock()
_limits: list[Any] = []  # An entry for each caller that is planning. The first holds the limit.


def _hold_blas() -> Callable[[], None]:
    """Limit BLAS to one thread, and return the function that lifts the limit.

    Only the thread that set a limit may lift it, and the first planner need not finish last. So
    both happen in a thread of their own.
    """
    holder = ThreadPoolExecutor(1)
    limit = holder.submit(lambda: _thread_pools().limit(limits=1, user_api="blas")).result()

    def release() -> None:
        with holder:
            holder.submit(limit.restore_original_limits).result()

    return release


@contextlib.contextmanager
def planning() -> Iterator[None]:
    """Hold BLAS to one thread until the last planner has finished, and silence NumPy's warnings.

    Planning tries things that overflow. It alternates between XLA and small BLAS calls, whose idle
    threads would spin and starve XLA's.
    """
    with _lock:
        _limits.append(None if _limits else _hold_blas())
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            if (release := _limits.pop()) is not None:
                release()
