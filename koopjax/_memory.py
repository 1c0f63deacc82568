"""Refusing, before any work, a result that could not fit in memory."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax


@functools.cache
def _capacity() -> float:
    """Bytes that all the devices of the default backend hold between them."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] * jax.device_count()
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):  # A container's limit, if there is one.
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits) * jax.process_count()


def require_room(shape: tuple[int, ...], itemsize: int) -> None:
    """Raise `MemoryError` if a result of this shape is larger than the memory."""
    size = math.prod(shape) * itemsize
    if size > 2**26 and size > _capacity():
        raise MemoryError(
            f"a result of shape {shape} would take {size / 1e9:,.1f} GB, and there is only "
            f"{_capacity() / 1e9:,.1f} GB of memory. Ask for fewer times, or plan once with "
            "flow_map and call the flow on chunks of the states."
        )
