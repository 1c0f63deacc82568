"""The settings of NumPy, BLAS and JAX while a polynomial is planned on the host."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
# There is an entry for each caller that is planning. The first entry is the function that lifts the
# limit on BLAS, and the others are None, so whichever caller finishes last lifts it.
_planners: list[Callable[[], None] | None] = []


@functools.cache
def _blas() -> ThreadpoolController:
    """Return a controller for the BLAS libraries. It is cached because finding them is slow."""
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

    # This is a plain thread, since an executor takes no work once the main thread has ended.
    holder = threading.Thread(target=hold, daemon=True)
    try:
        holder.start()
    except RuntimeError:  # Some releases of Python start no thread then either.
        return lambda: None
    held.wait()
    return release


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread until the last caller, in any thread, has left this block."""
    with _lock:
        _planners.append(None if _planners else _hold_for_process())
    try:
        # With OpenMP or MKL each thread has a limit of its own, so this one's is not yet set.
        unlimited = [pool["filepath"] for pool in _blas().info() if pool["num_threads"] != 1]
        with _blas().select(filepath=unlimited).limit(limits=1):
            yield
    finally:
        with _lock:
            if (release := _planners.pop()) is not None:
                release()


@contextlib.contextmanager
def planning() -> Iterator[None]:
    """Hold BLAS to one thread, and silence the warnings and errors about NaN and infinity.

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
