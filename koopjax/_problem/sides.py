"""Cutting the time on one side of `t0` into segments.

A *stop* is a time at which a segment must end: a knot, a jump, the furthest output, and every other
output unless they are interpolated.

Every array here has a first axis of states, whose length is 1 if they share their times. Where the
times are known and shared, stops that coincide are merged. Otherwise the number of segments must
not depend on the times. Then each stop makes a segment, which has no length if the stop repeats
another or lies out of range.

A jump is made at the end of a segment. Going backward, the jump has a segment of its own, after the
output at its time. Going forward, a segment of no length follows it, for the events that it causes.

In shapes, `S` counts the segments, `K` the knots and `J` the jumps.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import is_traced
from koopjax._compiling import batch_maximum
from koopjax._problem.jumps import Jumps
from koopjax._types import AnyArray

_MAX_ENDS_TO_COMPARE = 32  # Among so few, comparing with each is quicker than a binary search.


class TimeSpan(NamedTuple):
    """The time from `t0` to the furthest output in one direction, and what happens in it.

    Attributes:
        direction: 1 for forward, and -1 for backward.
        t0: `(N, 1)` the initial times.
        end: `(N, 1)` the furthest time that each state reaches in this direction.
        ts: `(N, T)` all the output times, on either side of `t0`.
        knots: `(N, K)` the input's knots, or `(1, K)` if the states share them.
        jumps: All the jumps, on either side of `t0`.
    """

    direction: float
    t0: AnyArray
    end: AnyArray
    ts: AnyArray
    knots: AnyArray
    jumps: Jumps


class SpanSegments(NamedTuple):
    """The `S` segments of a span, in the order in which they are crossed.

    Attributes:
        starts: `(N, S)` the time at which each starts.
        ends: `(N, S)` the time at which each ends.
        change: `(N, S, m)` what is added to the state at each end.
        places: `(N, T)` the segment in which, or at whose end, each output is reached.
    """

    starts: AnyArray
    ends: AnyArray
    change: AnyArray
    places: AnyArray


def merged(span: TimeSpan, *, stop_at_outputs: bool) -> SpanSegments:
    """Cut a span into the fewest segments, for times that are known and shared."""
    # Multiplied by the direction, the times ascend in the order in which they are passed.
    direction = span.direction
    origin, end, ts, knots = (direction * a[0] for a in span[1:5])
    times, (is_made,) = direction * span.jumps.times, _jumps_made(span)
    stops = np.concatenate([knots, times, ts if stop_at_outputs else [], end])
    stops = np.unique(stops[(stops >= origin) & (stops <= end)])
    # Each jump's time is listed a second time, which makes its segment of no length.
    ends = np.sort(np.r_[stops, np.unique(times[is_made])])
    change = np.zeros((len(ends), span.jumps.changes.shape[1]))
    jump_segments = np.searchsorted(ends, times[is_made]) + (direction < 0)
    np.add.at(change, jump_segments, direction * span.jumps.changes[is_made])
    starts, places = np.r_[origin, ends[:-1]], _places(ends[None], ts[None], direction)
    return SpanSegments(direction * starts[None], direction * ends[None], change[None], places)


def unmerged(span: TimeSpan, *, stop_at_outputs: bool) -> SpanSegments:
    """Cut a span into a segment for each stop, for times that are traced or each state's own."""
    xp, direction, count = jnp if is_traced(span) else np, span.direction, len(span.t0)
    origin, end, ts, knots = (direction * a for a in span[1:5])
    times = direction * span.jumps.times[None]
    # Going backward, the jumps are listed again, last, for the segments in which they are made.
    groups = [knots, times, ts if stop_at_outputs else ts[:, :0], end] + [times] * (direction < 0)
    # The groups are 0 for the knots, 1 the jumps, 2 the outputs, 3 the end, and 4 the jumps again.
    group_starts = np.cumsum([0, *(group.shape[1] for group in groups)])
    stops = xp.concatenate([xp.broadcast_to(g, (count, g.shape[1])) for g in groups], 1)
    stops = xp.where(stops < origin, origin, xp.where(stops > end, end, stops))
    # Each output and each jump keeps the segment that it made, which has its derivative.
    (ends,), ranks = in_order(stops)
    places = (
        ranks[:, group_starts[2] : group_starts[3]]
        if stop_at_outputs
        else _places(ends, ts, direction)
    )

    amounts = xp.where(_jumps_made(span)[..., None], direction * span.jumps.changes[None], 0)
    first_jump = group_starts[1 if direction > 0 else 4]
    change = xp.zeros((*stops.shape, amounts.shape[2]), amounts.dtype)
    made_at = (
        np.arange(count, dtype=np.int32)[:, None],
        ranks[:, first_jump : first_jump + times.shape[1]],
    )
    if xp is np:
        change[made_at] = amounts
    else:
        change = change.at[made_at].set(amounts)  # type: ignore[attr-defined]
    return SpanSegments(
        direction * xp.concatenate([origin, ends[:, :-1]], 1), direction * ends, change, places
    )


def in_order(*keys: AnyArray) -> tuple[Sequence[AnyArray], AnyArray]:
    """Sort each row of some arrays `(N, n)` together: by the first, and at a tie by the next.

    The result is the sorted arrays, and the place that each entry went to. Equal entries keep their
    order. Sorting can cost more than the integration, so it is skipped if all rows ascend already.
    """
    if is_traced(keys):
        return _in_order_traced(keys)
    places = np.broadcast_to(np.arange(keys[0].shape[1], dtype=np.int32), keys[0].shape)
    if not _is_unsorted(keys):
        return keys, places
    order, ranks = np.lexsort(keys[::-1]), np.empty_like(places)
    np.put_along_axis(ranks, order, places, 1)
    return [row_by_row(key, order) for key in keys], ranks


@jax.jit
def _in_order_traced(keys: tuple[Array, ...]) -> tuple[Sequence[Array], Array]:
    """Do the work of `in_order` in traced code."""
    places = lax.broadcasted_iota(np.int32, keys[0].shape, 1)

    def sort() -> tuple[Sequence[Array], Array]:
        *arrays, order = lax.sort((*keys, places), num_keys=len(keys))
        return arrays, jnp.put_along_axis(places, order, places, 1, inplace=False)

    is_needed = batch_maximum(_is_unsorted(keys).astype(np.int32)) > 0
    return lax.cond(is_needed, sort, lambda: (list(keys), places))


def _is_unsorted(keys: Sequence[AnyArray]) -> Array | np.bool_:
    """Return whether any row is not yet in the order that `in_order` would give it."""
    falls = keys[-1][:, 1:] < keys[-1][:, :-1]
    for key in keys[-2::-1]:
        falls = (key[:, 1:] < key[:, :-1]) | ((key[:, 1:] == key[:, :-1]) & falls)
    return falls.any()


def row_by_row(array: AnyArray, places: AnyArray) -> AnyArray:
    """Return the entries of each row of `array` `(N, n)` at that row's `places`."""
    if is_traced(array, places):
        return jnp.take_along_axis(array, places, 1, mode="clip")
    firsts = np.arange(len(array))[:, None] * array.shape[1]
    return np.take(np.asarray(array), firsts + np.asarray(places))


def _jumps_made(span: TimeSpan) -> AnyArray:
    """Return `(N, J)` which jumps lie in the span.

    A jump at `t0` belongs to the forward span, and counts if some output is at or after it.
    """
    direction, t0 = span.direction, span.t0
    times = span.jumps.times[None]
    is_first = (times == t0) & (span.ts >= t0).any(1, keepdims=True) & (direction > 0)
    return ((direction * times > direction * t0) | is_first) & (
        direction * times <= direction * span.end
    )


def _places(ends: AnyArray, ts: AnyArray, direction: float) -> AnyArray:
    """Return, for each of the times `(N, T)`, the index of the first of the `ends` to reach it.

    The `ends` ascend. Going forward, a time at which several segments end takes the last segment,
    which is after any jump.
    """
    xp = jnp if is_traced(ends, ts) else np
    places = _count_before(ends, ts, "left")
    if direction > 0:
        places = xp.maximum(places, _count_before(ends, ts, "right") - 1)
    return xp.minimum(places, ends.shape[1] - 1)


def _count_before(ends: AnyArray, ts: AnyArray, side: str) -> AnyArray:
    """Count the `ends` `(N, S)` before each of the times `(N, T)`: `searchsorted`, row by row."""
    if ends.shape[1] <= _MAX_ENDS_TO_COMPARE:
        columns = (ends[:, i : i + 1] for i in range(ends.shape[1]))
        are_before = (end < ts if side == "left" else end <= ts for end in columns)
        return functools.reduce(
            operator.add, (is_before.astype(np.int32) for is_before in are_before)
        )
    if is_traced(ends, ts):
        return jax.vmap(lambda row, times: jnp.searchsorted(row, times, side))(ends, ts)
    return np.stack([row.searchsorted(times, side) for row, times in zip(ends, ts, strict=True)])
