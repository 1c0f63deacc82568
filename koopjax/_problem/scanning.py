"""Scanning an input that is given as a function, so that no step strides over a part of it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from koopjax._checks import is_traced, working_dtype
from koopjax._compiling import outside_traces, remembered
from koopjax._problem.capture import Captured, Program, capture, digest

CELLS = 2**18
"""Cells of the scan. A pulse of 1e-5 of the horizon covers more than two."""

_BLIND_CELLS = 2**10  # Segments for a function that cannot be scanned, since it or the times are traced.
_CALL = 2**12  # Times in one call of the function.
_SEEN = 16  # A segment is short enough if this many even samples of it show all its features...
_FEATURE = 1e-3  # ...that are larger than this share of the input's range.
_PROMINENCE = 8  # How far a switch stands above the roughness a few cells away.
_NEIGHBOURHOOD = 6  # That distance, in cells.

Reader = Callable[[np.ndarray], np.ndarray]


def breaks(u: Callable[..., Any], start: Any, end: Any) -> Any:
    """The times at which `u` switches, and others that cut it into gently varying parts."""
    dtype = working_dtype()
    captured = capture(lambda t: jnp.asarray(u(t), dtype).ravel(), np.zeros((), dtype))
    if is_traced(captured, start, end):
        return start + (end - start) * (np.arange(1, _BLIND_CELLS) / _BLIND_CELLS)
    key = captured.program, tuple(map(digest, captured.constants)), start, end
    known = _memory(key)
    if not known:
        known.append(outside_traces(_scan, captured, start, end, dtype))
    return known[0]


@functools.lru_cache(maxsize=64)
def _memory(key: Any) -> list[np.ndarray]:
    return []


@remembered
def _batched(program: Program) -> Callable[..., Any]:
    return jax.jit(jax.vmap(Captured.__call__, (None, 0)))


def _scan(u: Captured, start: float, end: float, dtype: np.dtype) -> np.ndarray:
    def read(ts: np.ndarray) -> np.ndarray:
        padded = np.pad(ts.astype(dtype), (0, -len(ts) % _CALL), "edge").reshape(-1, _CALL)
        values = np.concatenate([_batched(u.program)(u, part) for part in padded])[: len(ts)]
        return np.where(np.isfinite(values), values, 0).astype(float)

    ts = np.linspace(start, end, CELLS + 1).astype(dtype)
    values = read(ts)
    if not np.ptp(values, axis=0).any():
        return np.empty(0)
    unit = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), np.inf)
    noise = 16 * np.finfo(dtype).eps * (abs(values) / unit).max()
    cells, switches = _switches(lambda ts: read(ts) / unit, ts, values / unit, noise)
    found = np.unique(np.r_[switches, ts[_partition(values / unit, cells)]].astype(float))
    return found[(found > start) & (found < end)]


def _switches(
    read: Reader, ts: np.ndarray, values: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The cells that hold a jump, and the first time after each jump."""
    rises = np.diff(values, axis=0)
    roughness = abs(np.diff(np.pad(rises, ((1, 1), (0, 0)), "reflect"), 2, axis=0)).max(1)
    around = np.pad(roughness, _NEIGHBOURHOOD)
    calm = np.minimum(around[: -2 * _NEIGHBOURHOOD], around[2 * _NEIGHBOURHOOD :])
    cells = np.flatnonzero(roughness > _PROMINENCE * np.maximum(calm, noise))
    if not len(cells):
        return cells, np.empty(0)
    nearby = np.clip(cells[:, None] + np.arange(-3, 4), 0, CELLS - 1)
    trend = np.median(rises[nearby], axis=1)  # What the cell would rise by without a jump.
    left, right, before, after = ts[cells], ts[cells + 1], values[cells], values[cells + 1]
    for _ in range(np.finfo(ts.dtype).nmant):  # Bisect, keeping the half that departs more.
        middle, trend = left + (right - left) / 2, trend / 2
        value = read(middle)
        first = abs(value - before - trend).max(1) > abs(after - value - trend).max(1)
        left, before = np.where(first, left, middle), np.where(first[:, None], before, value)
        right, after = np.where(first, middle, right), np.where(first[:, None], value, after)
    real = abs(after - before).max(1) > np.maximum(roughness[cells] / _PROMINENCE, noise)
    return cells[real], right[real]


def _partition(values: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Samples that halve the record until each part is resolved, apart from the `jumps`."""
    edges, unresolved, stride = [np.empty(0, int)], np.empty(0, int), 1
    while 2 * stride * _SEEN <= CELLS:
        # What a cubic through every second sample misses at the samples between.
        even, odd = values[:: 2 * stride], values[3 * stride : -3 * stride + 1 : 2 * stride]
        guess = (9 * (even[1:-2] + even[2:-1]) - even[:-3] - even[3:]) / 16
        places = (2 * np.flatnonzero(abs(odd - guess).max(1) > _FEATURE) + 3) * stride
        near = np.searchsorted(jumps, [places - 3 * stride, places + 3 * stride])
        width = 2 * stride * _SEEN
        unresolved = np.union1d(unresolved // 2, places[near[0] == near[1]] // width)
        edges.append(unresolved * width + width // 2)
        stride *= 2
    return np.concatenate(edges)
