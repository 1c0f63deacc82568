"""Cutting the time on one side of `t0` into segments.

Every array here has a first axis of states, whose length is 1 if they share their times. Where the
times are known and shared, those that coincide are merged. Otherwise the number of segments must
not depend on the times. Then each stop makes a segment, which has no length if the stop repeats
another or lies out of range.

A jump is made at the end of a segment. Going backward that is a segment of its own, after the
output at its time. Going forward one of no length follows, for the events that the jump causes.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import is_traced
from koopjax._compiling import batch_maximum
from koopjax._problem.jumps import Jumps
from koopjax._types import AnyArray

_FEW_TO_COMPARE = 32  # Among so few, comparing with each is quicker than a binary search.


class Course(NamedTuple):
    """The way from `t0` to the furthest output in one direction."""

    direction: float  # 1 forward, -1 backward.
    t0: AnyArray  # (N, 1)
    end: AnyArray  # (N, 1)
    ts: AnyArray  # (N, T) All the output times, on whichever side.
    knots: AnyArray  # (N, K) Other times at which a segment must end.
    jumps: Jumps


class Side(NamedTuple):
    """The `S` segments of a course, in the order in which they are crossed."""

    starts: AnyArray  # (N, S)
    ends: AnyArray  # (N, S)
    change: AnyArray  # (N, S, m) What is added to the state at each end.
    places: AnyArray  # (N, T) The segment in which each output is reached, or at whose end.


def merged(course: Course, *, stop_at_outputs: bool) -> Side:
    """The fewest segments, for times that are known and shared."""
    # Times the direction, all times ascend.
    way = course.direction
    origin, end, ts, knots = (way * a[0] for a in course[1:5])
    times, (is_made,) = way * course.jumps.times, _jumps_made(course)
    stops = np.concatenate([knots, times, ts if stop_at_outputs else [], end])
    stops = np.unique(stops[(stops >= origin) & (stops <= end)])
    ends = np.sort(np.r_[stops, np.unique(times[is_made])])
    change = np.zeros((len(ends), course.jumps.changes.shape[1]))
    at = np.searchsorted(ends, times[is_made]) + (way < 0)
    np.add.at(change, at, way * course.jumps.changes[is_made])
    starts, places = np.r_[origin, ends[:-1]], _places(ends[None], ts[None], way)
    return Side(way * starts[None], way * ends[None], change[None], places)


def unmerged(course: Course, *, stop_at_outputs: bool) -> Side:
    """A segment for each stop, for times that are traced or are each state's own."""
    xp, way, count = jnp if is_traced(course) else np, course.direction, len(course.t0)
    origin, end, ts, knots = (way * a for a in course[1:5])
    times = way * course.jumps.times[None]
    groups = [knots, times, ts if stop_at_outputs else ts[:, :0], end] + [times] * (way < 0)
    firsts = np.cumsum([0, *(group.shape[1] for group in groups)])
    stops = xp.concatenate([xp.broadcast_to(g, (count, g.shape[1])) for g in groups], 1)
    stops = xp.where(stops < origin, origin, xp.where(stops > end, end, stops))
    # Each output and each jump keeps the segment that it made, which has its derivative.
    (ends,), ranks = in_order(stops)
    places = ranks[:, firsts[2] : firsts[3]] if stop_at_outputs else _places(ends, ts, way)

    amounts = xp.where(_jumps_made(course)[..., None], way * course.jumps.changes[None], 0)
    first = firsts[1 if way > 0 else 4]
    change = xp.zeros((*stops.shape, amounts.shape[2]), amounts.dtype)
    made_at = np.arange(count, dtype=np.int32)[:, None], ranks[:, first : first + times.shape[1]]
    if xp is np:
        change[made_at] = amounts
    else:
        change = change.at[made_at].set(amounts)  # type: ignore[attr-defined]
    return Side(way * xp.concatenate([origin, ends[:, :-1]], 1), way * ends, change, places)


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
    """`in_order`, in traced code."""
    places = lax.broadcasted_iota(np.int32, keys[0].shape, 1)

    def sort() -> tuple[Sequence[Array], Array]:
        *arrays, order = lax.sort((*keys, places), num_keys=len(keys))
        return arrays, jnp.put_along_axis(places, order, places, 1, inplace=False)

    is_needed = batch_maximum(_is_unsorted(keys).astype(np.int32)) > 0
    return lax.cond(is_needed, sort, lambda: (list(keys), places))


def _is_unsorted(keys: Sequence[AnyArray]) -> Any:
    """Whether any row is out of the order of `in_order`."""
    falls = keys[-1][:, 1:] < keys[-1][:, :-1]
    for key in keys[-2::-1]:
        falls = (key[:, 1:] < key[:, :-1]) | ((key[:, 1:] == key[:, :-1]) & falls)
    return falls.any()


def row_by_row(array: AnyArray, places: AnyArray) -> AnyArray:
    """The entries of each row of `array` `(N, n)` at that row's `places`."""
    if is_traced(array, places):
        return jnp.take_along_axis(array, places, 1, mode="clip")
    firsts = np.arange(len(array))[:, None] * array.shape[1]
    return np.take(np.asarray(array), firsts + np.asarray(places))


def _jumps_made(course: Course) -> AnyArray:
    """`(N, J)` which jumps lie on the course. One at `t0` counts if some output comes after it."""
    way, t0 = course.direction, course.t0
    times = course.jumps.times[None]
    is_first = (times == t0) & (course.ts >= t0).any(1, keepdims=True) & (way > 0)
    return ((way * times > way * t0) | is_first) & (way * times <= way * course.end)


def _places(ends: AnyArray, ts: AnyArray, way: float) -> AnyArray:
    """For each of the times `(N, T)`, the first of the ascending `ends` `(N, S)` to reach it.

    Going forward, a time at which several segments end takes the last, which is after any jump.
    """
    xp = jnp if is_traced(ends, ts) else np
    places = _count_before(ends, ts, "left")
    if way > 0:
        places = xp.maximum(places, _count_before(ends, ts, "right") - 1)
    return xp.minimum(places, ends.shape[1] - 1)


def _count_before(ends: AnyArray, ts: AnyArray, side: str) -> AnyArray:
    """`searchsorted`, row by row."""
    if ends.shape[1] <= _FEW_TO_COMPARE:
        columns = (ends[:, i : i + 1] for i in range(ends.shape[1]))
        are_before = (end < ts if side == "left" else end <= ts for end in columns)
        return functools.reduce(operator.add, (each.astype(np.int32) for each in are_before))
    if is_traced(ends, ts):
        return jax.vmap(lambda row, times: jnp.searchsorted(row, times, side))(ends, ts)
    return np.stack([row.searchsorted(times, side) for row, times in zip(ends, ts, strict=True)])
