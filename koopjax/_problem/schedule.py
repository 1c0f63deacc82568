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

MANY_OUTPUTS = {True: 256, False: 16}
"""With more outputs between the knots than this, interpolating beats ending a step on each. A plain
field needs more: its steps are cheap, and its loop would no longer be one kernel."""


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


class Clock(NamedTuple):
    t0: Any
    times: Any  # (T,) Of the outputs.
    run: Any  # Its number.


class Schedule(NamedTuple):
    segments: Segment
    inside: Inside | None
    picks: Any  # (T,) Each output's place among the segments' ends, followed by `inside`.
    distances: Any  # (T,) Each output's distance from t0.
    clock: Clock | None  # None unless some function reads the time.


@dataclasses.dataclass(frozen=True)
class Timeline:
    """When one run starts, what drives it, and when it is observed."""

    t0: Any
    ts: Any
    inputs: Inputs
    jumps: Jumps
    run: int = 0
    has_clock: bool = False

    def schedule(self, interpolate: bool, is_plain: bool = True) -> Schedule:
        """With `interpolate`, many outputs are put inside the segments, not at their ends."""
        traced, known = is_traced(self.t0, self.ts, self.jumps), not is_traced(self.t0, self.ts)
        xp, t0, ts, dtype = jnp if traced else np, self.t0, self.ts, working_dtype()
        clip = np if known else jnp
        first, last = clip.minimum(ts.min(), t0), clip.maximum(ts.max(), t0)
        fixed = xp.concatenate([self.inputs.knots(self.run, first, last), self.jumps.times])
        between = interpolate and not traced and len(ts) > MANY_OUTPUTS[is_plain]
        between = between and len(np.setdiff1d(ts, fixed)) > MANY_OUTPUTS[is_plain]
        outputs = ts[:0] if between else ts
        sides = []
        if not known or first < t0:
            sides.append(self._side(fixed, outputs, first, -1.0, xp))
        if not known or ts.max() >= t0:
            sides.append(self._side(fixed, outputs, last, 1.0, xp))
        starts, ends, direction, change, fresh = (
            xp.concatenate([side[i] for side in sides]) for i in range(5)
        )
        segments = Segment(
            (direction * (ends - starts)).astype(dtype),
            direction.astype(dtype),
            (direction * (starts - t0)).astype(dtype),
            self.inputs.contexts(self.run, starts, ends, xp).astype(dtype),
            change.astype(dtype) if len(self.jumps.times) else None,
            fresh if len(sides) > 1 else None,
        )
        picks, inside = sides[0][-1], None
        if len(sides) > 1:
            picks = xp.where(ts < t0, picks, len(sides[0][0]) + sides[1][-1])
        if between:
            picks, inside = _inside(ts, starts, ends, picks)
        clock = (
            Clock(*(xp.asarray(a, dtype) for a in (t0, ts, self.run))) if self.has_clock else None
        )
        return Schedule(segments, inside, picks.astype(np.int32), abs(ts - t0).astype(dtype), clock)

    def _side(
        self, fixed: Any, outputs: Any, end: Any, direction: float, xp: Any
    ) -> tuple[Any, ...]:
        """The segments from t0 to `end`, then for each output the first that reaches it.

        They are given by their starts, ends, directions and changes, and whether each is the first.
        """
        # Times the direction, all times ascend.
        origin, end, times = (direction * t for t in (self.t0, end, self.jumps.times))
        within = ((times > origin) | ((times == origin) & (direction > 0))) & (times <= end)
        stops = xp.concatenate([direction * fixed, direction * outputs, xp.reshape(end, 1)])
        # A jump is made at the end of a segment. Going backward that is one of its own, after the
        # output at its time. Going forward one of no length follows, for the events that it causes.
        ends: Any
        places: Any
        if xp is np:
            stops = np.unique(stops[(stops >= origin) & (stops <= end)])
            ends, wanted = np.sort(np.r_[stops, np.unique(times[within])]), direction * self.ts
            places = np.searchsorted(ends, wanted)
            if direction > 0:
                places = np.maximum(places, np.searchsorted(ends, wanted, "right") - 1)
            places = np.minimum(places, len(ends) - 1)
            at = np.searchsorted(ends, times) + (direction < 0)
        else:
            first = len(fixed) - len(times) if direction > 0 else len(stops)
            stops = jnp.concatenate([stops, times]) if direction < 0 else stops
            stops = jnp.where(stops < origin, origin, jnp.where(stops > end, end, stops))
            order = jnp.argsort(stops, stable=True)
            # Each output and each jump keeps the segment that it made, which has its derivative.
            ends, ranks = stops[order], jnp.argsort(order)
            places, at = ranks[len(fixed) :][: len(outputs)], ranks[first:][: len(times)]
        amounts = xp.where(within[:, None], direction * self.jumps.changes, 0)
        change, at = xp.zeros((len(ends), amounts.shape[1])), xp.clip(at, 0, len(ends) - 1)
        if xp is np:
            np.add.at(change, at, amounts)
        else:
            change = change.at[at].add(amounts)
        starts = xp.concatenate([xp.reshape(origin, 1), ends[:-1]])
        signs, fresh = xp.full(len(ends), direction), xp.arange(len(ends)) == 0
        return direction * starts, direction * ends, signs, change, fresh, places


def _inside(
    ts: np.ndarray, starts: np.ndarray, ends: np.ndarray, picks: np.ndarray
) -> tuple[np.ndarray, Inside]:
    """Give the outputs that are at no segment's end a place inside one."""
    strays = np.flatnonzero(ends[picks] != ts)
    segment = picks[strays]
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
