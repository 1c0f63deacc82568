"""NumPy, set up for planning."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_thread_pools = functools.cache(ThreadpoolController)
_lock = threading.Lock()
_limits: list[Any] = []  # An entry for each caller that is planning. The first holds the limit.


@contextlib.contextmanager
def planning() -> Iterator[None]:
    """Hold BLAS to one thread until the last planner has finished, and silence NumPy's warnings.

    Planning tries things that overflow. It alternates between XLA and small BLAS calls, whose idle
    threads would spin and starve XLA's.
    """
    with _lock:
        _limits.append(None if _limits else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
