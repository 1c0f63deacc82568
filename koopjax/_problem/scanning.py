"""Scanning an input that is given as a function, so that no step strides over a smooth bump in it.

Its switches need no scan: the integrator locates them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import is_traced, working_dtype
from koopjax._compiling import kept, outside_traces
from koopjax._problem.branches import Holder
from koopjax._problem.capture import Captured, capture, digest
from koopjax._problem.switches import held, switches_of

CELLS = 2**18
"""Cells of the scan. A bump of 1e-5 of the horizon covers more than two."""

BLIND_STEPS = 2**10
"""Where the function or the times are traced, no step is longer than the horizon over this."""

_CALL = 2**12  # Times in one call of the function.
_SEEN = 16  # A segment is short enough if this many even samples of it show all its features...
_FEATURE = 1e-3  # ...that are larger than this share of the input's range.


def breaks(u: Callable[..., Any], start: Any, end: Any) -> Any:
    """Times that cut `u` into gently varying parts, or None if it is curved and cannot be read."""
    dtype = working_dtype()

    def channels(x: Array, per_state: Array, t: Array) -> Array:
        """The input as a real vector. It takes a field's arguments, and uses only the time."""
        leaves = jax.tree.leaves(value := u(t))
        if not any(map(jnp.iscomplexobj, leaves)):
            return jnp.asarray(value, dtype).ravel()
        value = jnp.asarray(value).ravel()
        return jnp.concatenate([value.real, value.imag]).astype(dtype)

    captured = capture(channels, *np.zeros(3, dtype))
    if not switches_of(captured.program).is_curved:
        return np.empty(0)
    if is_traced(captured, start, end):
        return None
    key = captured.program, tuple(map(digest, captured.constants)), start, end
    known = _memory(key)
    if not known:
        known.append(outside_traces(_scan, captured, start, end, dtype))
    return known[0]


@functools.lru_cache(maxsize=64)
def _memory(key: Any) -> list[np.ndarray]:
    return []


@kept
def _read(u: Captured, ts: Array) -> tuple[Array, Array]:
    """The input at some times, and the branches that it takes there."""
    switches = switches_of(u.program)

    def at(t: Array) -> tuple[Array, Array]:
        none = jnp.zeros(len(switches.varies), t.dtype)
        holder = Holder(none, none - 1, t.dtype)
        return held(u, switches, (t, t, t), holder), holder.results()[1]

    return jax.vmap(at)(ts)


def _scan(u: Captured, start: float, end: float, dtype: np.dtype) -> np.ndarray:
    ts = np.linspace(start, end, CELLS + 1).astype(dtype)
    padded = np.pad(ts, (0, -len(ts) % _CALL), "edge").reshape(-1, _CALL)
    parts = zip(*(_read(u, part) for part in padded), strict=True)
    values, branches = (np.concatenate(each)[: len(ts)] for each in parts)
    values = np.where(np.isfinite(values), values, 0).astype(float)
    unit = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), np.inf)
    switches = np.flatnonzero(np.diff(branches, axis=0).any(1))
    found = np.unique(ts[_partition(values / unit, switches)].astype(float))
    return found[(found > start) & (found < end)]


def _partition(values: np.ndarray, switches: np.ndarray) -> np.ndarray:
    """Samples that halve the record until each part is resolved, but in the cells of `switches`."""
    edges, unresolved, stride = [np.empty(0, int)], np.empty(0, int), 1
    while 2 * stride * _SEEN <= CELLS:
        # What a cubic through every second sample misses at the samples between.
        even, odd = values[:: 2 * stride], values[3 * stride : -3 * stride + 1 : 2 * stride]
        guess = (9 * (even[1:-2] + even[2:-1]) - even[:-3] - even[3:]) / 16
        places = (2 * np.flatnonzero(abs(odd - guess).max(1) > _FEATURE) + 3) * stride
        near = np.searchsorted(switches, [places - 3 * stride, places + 3 * stride])
        width = 2 * stride * _SEEN
        unresolved = np.union1d(unresolved // 2, places[near[0] == near[1]] // width)
        edges.append(unresolved * width + width // 2)
        stride *= 2
    return np.concatenate(edges)
