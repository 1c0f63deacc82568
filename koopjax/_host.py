"""NumPy and JAX, set up for planning."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_planners: list[Any] = []  # An entry for each caller that is planning. The first holds the limit.


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _hold_for_process() -> Callable[[], None]:
    """Limit BLAS to one thread from a thread of its own, and return what lifts the limit.

    Where the limit is the whole process's, only the thread that set it may lift it, and the first
    planner need not finish last.
    """
    held, finished = threading.Event(), threading.Event()

    def hold() -> None:
        try:
            with _blas().limit(limits=1):
                held.set()
                finished.wait()
        finally:
            held.set()

    def release() -> None:
        finished.set()
        holder.join()

    # Not a pool of `concurrent.futures`, which takes no work once the main thread has ended.
    holder = threading.Thread(target=hold, daemon=True)
    try:
        holder.start()
    except RuntimeError:  # Some releases of Python start no thread then either.
        return lambda: None
    held.wait()
    return release


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    with _lock:
        _planners.append(None if _planners else _hold_for_process())
    try:
        # With OpenMP or MKL each thread has a limit of its own, so this one's is not yet set.
        left = [pool["filepath"] for pool in _blas().info() if pool["num_threads"] != 1]
        with _blas().select(filepath=left).limit(limits=1):
            yield
    finally:
        with _lock:
            if (release := _planners.pop()) is not None:
                release()


@contextlib.contextmanager
def planning() -> Iterator[None]:
    """Hold BLAS to one thread, and let numbers that are not finite pass without a word.

    Planning tries things that overflow, and reads NaN as failure. It alternates between XLA and
    small BLAS calls, whose idle threads would spin and starve XLA's.
    """
    with (
        _one_blas_thread(),
        np.errstate(all="ignore"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield
