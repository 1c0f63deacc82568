"""Scanning an input that is given as a function, so that no step strides over a smooth bump in it.

The error control sees an input only at a step's stages, and would miss a narrow pulse between them.
So the function is sampled once on a fine, even grid, and the horizon is halved, again and again,
wherever coarser samples would miss a feature. The cuts become knots, which no step crosses.

The input's switches need no scan, since the integrator locates them.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import is_traced, working_dtype
from koopjax._compiling import kept, outside_traces
from koopjax._problem.branches import Holder
from koopjax._problem.capture import Captured, capture, digest
from koopjax._problem.switches import held, switches_of
from koopjax._types import ArrayLike, Scalar

CELLS = 2**18
"""The number of cells in the scan's grid. A bump of 1e-5 of the horizon covers more than two."""

BLIND_STEPS = 2**10
"""Where the function or the times are traced, the horizon takes at least this many steps."""

_TIMES_PER_CALL = 2**12  # The grid is read in blocks of this size, which bounds the memory.
_SAMPLES_PER_SEGMENT = 16  # A segment is short enough if this many even samples show its features.
_MIN_FEATURE_SHARE = 1e-3  # A feature counts if it is larger than this share of the input's range.


def breaks(u: Callable[[Array], ArrayLike], start: Scalar, end: Scalar) -> np.ndarray | None:
    """Return the times between `start` and `end` that cut `u` into gently varying parts.

    A piecewise polynomial needs none. For any other function the result is None if the function or
    the times are traced, since it cannot then be sampled.
    """
    dtype = working_dtype()

    def channels(x: Array, per_state: Array, t: Array) -> Array:
        """Return the input as a real vector. The first two arguments only mimic a field's."""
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
    key: tuple[object, ...] = captured.program, tuple(map(digest, captured.constants)), start, end
    slot = _cache_slot(key)
    if not slot:
        slot.append(outside_traces(_scan, captured, start, end, dtype))
    return slot[0]


@functools.lru_cache(maxsize=64)
def _cache_slot(key: tuple[object, ...]) -> list[np.ndarray]:
    """Return the list that keeps the result of the scan with this key. It is empty at first."""
    return []


@kept
def _read(u: Captured, ts: Array) -> tuple[Array, Array]:
    """Return the input at the times `ts`, and the counts that give its branches there."""
    switches = switches_of(u.program)

    def read_at(t: Array) -> tuple[Array, Array]:
        zeros = jnp.zeros(len(switches.varies), t.dtype)
        # A negative noise lets every switch take the branch that its operands call for.
        holder = Holder(zeros, zeros - 1, t.dtype)
        # The input ignores its first two arguments, so the time stands in for them.
        return held(u, switches, (t, t, t), holder), holder.results()[1]

    return jax.vmap(read_at)(ts)


def _scan(u: Captured, start: float, end: float, dtype: np.dtype) -> np.ndarray:
    """Sample the input on the grid, and return the times at which to cut it."""
    ts = np.linspace(start, end, CELLS + 1).astype(dtype)
    padded = np.pad(ts, (0, -len(ts) % _TIMES_PER_CALL), "edge").reshape(-1, _TIMES_PER_CALL)
    parts = zip(*(_read(u, part) for part in padded), strict=True)
    values, branches = (np.concatenate(blocks)[: len(ts)] for blocks in parts)
    values = np.where(np.isfinite(values), values, 0).astype(float)
    ranges = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), np.inf)
    switch_cells = np.flatnonzero(np.diff(branches, axis=0).any(1))
    cuts = np.unique(ts[_partition(values / ranges, switch_cells)].astype(float))
    return cuts[(cuts > start) & (cuts < end)]


def _partition(values: np.ndarray, switch_cells: np.ndarray) -> np.ndarray:
    """Return the indices of the samples that halve the record until each part is resolved.

    Every second sample is predicted from the others, at strides of 1, 2, 4 and so on. Where that
    fails, the part around it is halved, and so is each larger part that holds it.

    Args:
        values: `(CELLS + 1, channels)` the samples, each channel divided by its range.
        switch_cells: The cells in which a branch changes. A poor prediction beside such a cell is
            due to the switch, and is no feature.
    """
    edges, unresolved, stride = [np.empty(0, int)], np.empty(0, int), 1
    while 2 * stride * _SAMPLES_PER_SEGMENT <= CELLS:
        # Find what a cubic through every second sample misses at the samples between.
        even, odd = values[:: 2 * stride], values[3 * stride : -3 * stride + 1 : 2 * stride]
        guess = (9 * (even[1:-2] + even[2:-1]) - even[:-3] - even[3:]) / 16
        # These are the indices of the poorly predicted samples. `near` has equal ends for a sample
        # that has no switch within three strides.
        places = (2 * np.flatnonzero(abs(odd - guess).max(1) > _MIN_FEATURE_SHARE) + 3) * stride
        near = np.searchsorted(switch_cells, [places - 3 * stride, places + 3 * stride])
        width = 2 * stride * _SAMPLES_PER_SEGMENT
        # Number the parts of this `width` that must be halved, including those that hold a smaller
        # part which was.
        unresolved = np.union1d(unresolved // 2, places[near[0] == near[1]] // width)
        edges.append(unresolved * width + width // 2)
        stride *= 2
    return np.concatenate(edges)
