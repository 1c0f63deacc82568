"""Filling a large result on a CPU, a cache-sized piece at a time.

Most of the time of a large evaluation goes to the first touch of the result's memory pages. NumPy
asks the system for huge pages and XLA does not, so the pieces are gathered in NumPy's memory,
which JAX then adopts without a copy. Every large batch also shares one compiled program.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from koopjax._checks import is_transformed
from koopjax._compiling import on_cpu
from koopjax._memory import aligned
from koopjax._types import AnyArray, PyTree

PIECE = 2**22
"""Bytes of the result in one piece."""

RECYCLED = 2**25
"""The size in bytes up to which the allocator reuses memory, whose pages are already touched."""

# A piece has at least this many states. With fewer, reading the coefficients again costs too much.
_MIN_PIECE_STATES = 2**12


def is_for_host(shared: PyTree, x: AnyArray, outputs: int) -> bool:
    """Return whether a result of `outputs` numbers for each state is best gathered in NumPy."""
    is_large = math.prod(x.shape[:-1]) * outputs * x.dtype.itemsize > RECYCLED
    return is_large and not is_transformed(shared, x) and on_cpu() and jax.device_count() == 1


def stream(
    function: Callable[[PyTree, AnyArray], Array], shared: PyTree, x: AnyArray, outputs: int
) -> Array:
    """Return `function(shared, x)`, computed in pieces if the result is large and on a lone CPU.

    `function` must treat each of the states `x`, `(..., m)`, on its own, and give `outputs` numbers
    for it. `shared` holds the operands that all the states have in common.
    """
    count, row_bytes = math.prod(x.shape[:-1]), outputs * x.dtype.itemsize
    # The states in a piece are a power of two, and they or their results take about `PIECE` bytes.
    size = max(
        _MIN_PIECE_STATES,
        2 ** int(math.log2(PIECE / max(row_bytes, x.shape[-1] * x.dtype.itemsize))),
    )
    if size * row_bytes >= RECYCLED or not is_for_host(shared, x, outputs):
        return function(shared, x)
    states = np.asarray(x).reshape(count, -1)
    starts = [*range(0, count - size, size), count - size]  # The last overlaps the one before.
    pieces = (function(shared, states[start : start + size]) for start in starts)
    piece = next(pieces)
    result = aligned((count, *piece.shape[1:]), piece.dtype)
    for start in starts:
        following = next(pieces, piece)  # JAX computes it while `piece` is being copied.
        result[start : start + size], piece = piece, following
    return jax.device_put(result.reshape(*x.shape[:-1], *piece.shape[1:]), may_alias=True)
