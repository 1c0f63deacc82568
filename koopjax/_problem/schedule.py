"""Time, cut into segments at the outputs, the jumps and the input's knots.

The segments before `t0` come first, going backward. Then the state starts afresh and goes forward.
Times that are traced cannot be merged or dropped, so their schedule has segments of no length.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from koopjax._checks import is_traced, working_dtype
from koopjax._problem.inputs import Inputs
from koopjax._problem.jumps import Jumps

_MANY_OUTPUTS = 32
"""With more outputs between the knots than this, interpolating beats ending a step on each."""


class Segment(NamedTuple):
    """In a `Schedule`, each field has a first axis of segments."""

    length: Any  # Never negative.
    direction: Any  # 1 forward, -1 backward.
    elapsed: Any  # The distance from t0 to the start.
    context: Any  # (width,) See `inputs`.
    change: Any  # (m,) Added to the state at the end. None where there are no jumps.
    fresh: Any  # Whether it starts from the initial state. None where only the first does.


class Inside(NamedTuple):
    """Outputs that fall inside segments, in order, and one more that is never reached."""

    segment: Any
    since: Any  # The time from the segment's start.


class Schedule(NamedTuple):
    segments: Segment
    inside: Inside | None
    picks: Any  # (T,) Each output's place among the segments' ends, followed by `inside`.
    distances: Any  # (T,) Each output's distance from t0.


@dataclasses.dataclass(frozen=True)
class Timeline:
    """When one run starts, what drives it, and when it is observed."""

    t0: Any
    ts: Any
    inputs: Inputs
    jumps: Jumps
    run: int = 0

    def schedule(self, interpolate: bool) -> Schedule:
        """With `interpolate`, many outputs are put inside the segments, not at their ends."""
        traced = is_traced(self.t0, self.ts, self.jumps)
        xp, t0, ts = jnp if traced else np, self.t0, self.ts
        known = not is_traced(t0, ts)
        knots = self.inputs.knots(
            self.run, (min(t0, ts.min()), max(t0, ts.max())) if known else None
        )
        fixed = xp.concatenate([xp.asarray(knots), self.jumps.times])
        between = interpolate and not traced and len(np.setdiff1d(ts, fixed)) > _MANY_OUTPUTS
        stops = fixed if between else xp.concatenate([fixed, ts])
        sides = []
        if not known or ts.min() < t0:
            sides.append(self._backward(stops, xp))
        if not known or ts.max() >= t0:
            sides.append(self._forward(stops, xp))
        starts, ends, direction, change, fresh = map(xp.concatenate, zip(*sides, strict=True))
        dtype = working_dtype()
        segments = Segment(
            (direction * (ends - starts)).astype(dtype),
            direction.astype(dtype),
            (direction * (starts - t0)).astype(dtype),
            self.inputs.contexts(self.run, starts, ends, dtype, xp).astype(dtype),
            change.astype(dtype) if len(self.jumps.times) else None,
            fresh if len(sides) > 1 else None,
        )
        turn = len(sides[0][0]) if len(sides) > 1 or ts.max() < t0 else 0
        # Of the segments that end at an output, the one that ends after any jump there.
        back = xp.searchsorted(-ends[:turn], -ts, side="left")
        ahead = turn + xp.searchsorted(ends[turn:], ts, side="right") - 1
        picks, inside = xp.where(ts < t0, back, ahead), None
        if between:
            picks, inside = _inside(ts, t0, starts, ends, picks)
        distances = abs(ts - t0).astype(dtype)
        return Schedule(segments, inside, picks.astype(np.int32), distances)

    def _forward(self, stops: Any, xp: Any) -> tuple[Any, ...]:
        times, last = self.jumps.times, xp.maximum(self.ts.max(), self.t0)
        stops = xp.concatenate([stops, xp.reshape(last, 1)])
        ends = _ordered(stops, self.t0, last, xp)
        within = (times >= self.t0) & (times <= last)
        return self._side(ends, 1.0, xp.searchsorted(ends, times, side="right") - 1, within, xp)

    def _backward(self, stops: Any, xp: Any) -> tuple[Any, ...]:
        times, first = self.jumps.times, xp.minimum(self.ts.min(), self.t0)
        stops = xp.concatenate([stops, xp.reshape(first, 1)])
        within = (times >= first) & (times < self.t0)
        # A jump is undone at the end of a segment of its own, after the output at its time.
        undone = times[within] if xp is np else xp.clip(times, first, self.t0)
        ends = -xp.sort(-xp.concatenate([_ordered(stops, first, self.t0, xp), undone]))
        return self._side(ends, -1.0, xp.searchsorted(-ends, -times, side="right") - 1, within, xp)

    def _side(
        self, ends: Any, direction: float, places: Any, within: Any, xp: Any
    ) -> tuple[Any, ...]:
        starts = xp.concatenate([xp.reshape(self.t0, 1), ends[:-1]])
        amounts = xp.where(within[:, None], direction * self.jumps.changes, 0)
        change = xp.zeros((len(ends), amounts.shape[1]))
        if xp is np:
            np.add.at(change, places, amounts)
        else:
            change = change.at[places].add(amounts)
        return starts, ends, xp.full(len(ends), direction), change, xp.arange(len(ends)) == 0


def _ordered(times: Any, low: Any, high: Any, xp: Any) -> Any:
    """The times from `low` to `high`, ascending. Under a trace the others pile up on the ends."""
    if xp is np:
        return np.unique(times[(times >= low) & (times <= high)])
    return jnp.sort(jnp.where(times < low, low, jnp.where(times > high, high, times)))


def _inside(
    ts: np.ndarray, t0: float, starts: np.ndarray, ends: np.ndarray, picks: np.ndarray
) -> tuple[np.ndarray, Inside]:
    """Give the outputs that are at no segment's end a place inside one."""
    strays = np.flatnonzero((ends[picks] != ts) | ((ends[picks] < t0) != (ts < t0)) | (picks < 0))
    segment = picks[strays] + (ts[strays] >= t0)
    since = abs(ts[strays] - starts[segment])
    order = np.lexsort((since, segment))
    picks = picks.copy()
    picks[strays[order]] = len(ends) + np.arange(len(order))
    segment, since = np.r_[segment[order], -1], np.r_[since[order], 0]
    return picks, Inside(segment.astype(np.int32), since.astype(working_dtype()))


def padded(schedule: Schedule, count: int) -> Schedule:
    """The schedule with `count` segments. The spare ones have no length, and change nothing."""
    used = len(schedule.segments.length)
    kept = np.arange(count) < used
    segments = jax.tree.map(lambda a: a[np.minimum(np.arange(count), used - 1)], schedule.segments)
    segments = segments._replace(
        length=segments.length * kept,
        change=None if segments.change is None else segments.change * kept[:, None],
        fresh=None if segments.fresh is None else segments.fresh & kept,
    )
    return schedule._replace(segments=segments)


def stack(schedules: Sequence[Schedule]) -> Schedule:
    """Forward schedules, with equally many outputs and none inside, along a first axis of runs."""
    count = max(len(schedule.segments.length) for schedule in schedules)
    schedules = [padded(schedule, count) for schedule in schedules]
    changes = [s.segments.change for s in schedules if s.segments.change is not None]
    if changes:
        blank = np.zeros_like(changes[0])
        schedules = [
            s._replace(segments=s.segments._replace(change=blank))
            if s.segments.change is None
            else s
            for s in schedules
        ]
    return jax.tree.map(lambda *fields: np.stack(fields), *schedules)
