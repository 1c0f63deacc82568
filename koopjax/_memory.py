"""Memory for large results, and refusing beforehand what could not fit."""

import contextlib
import functools
import math
import os
from decimal import Decimal
from pathlib import Path

import jax
import numpy as np
from jax.sharding import NamedSharding

from koopjax._compiling import on_cpu

MEMORY_LIMIT = 8 * 10**9
"""The most working memory, in bytes, that one assembly may ask for."""

_ALIGNMENT = 64  # JAX copies a buffer whose address is not a multiple of this many bytes.
_ALWAYS_FITS = 2**26  # A result of up to this many bytes is not worth asking the devices about.


def is_viewable(array: jax.Array) -> bool:
    """Return whether `array` is on a lone CPU, where NumPy can view it with no copy."""
    is_alone = not isinstance(array.sharding, NamedSharding)
    return on_cpu() and is_alone and all(device.platform == "cpu" for device in array.devices())


def describe_memory(size: int) -> str:
    """Format a number of bytes for a message, however large it is."""
    return f"{size / 1e9:,.1f} GB" if size < 10**18 else f"{Decimal(size) / 10**9:.1e} GB"


def require_memory(task: str, size: int, remedy: str) -> None:
    """Refuse a `task` that needs more than `MEMORY_LIMIT` bytes."""
    if size > MEMORY_LIMIT:
        raise ValueError(
            f"{task} would need about {describe_memory(size)} of memory, and the limit is "
            f"{describe_memory(MEMORY_LIMIT)}. {remedy}"
        )


@functools.cache
def _capacity() -> float:
    """Return how many bytes all the devices of the default backend hold between them."""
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
    if size > _ALWAYS_FITS and size > _capacity():
        raise MemoryError(
            f"a result of shape {shape} would take {describe_memory(size)}, and there is only "
            f"{describe_memory(int(_capacity()))} of memory. Ask for fewer times, or plan once "
            "with flow_map and call the flow on chunks of the states."
        )


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an uninitialised array that JAX can adopt on a CPU without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
