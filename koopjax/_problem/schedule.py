"""Time, cut into segments at the outputs, the jumps and the input's knots.

The segments before `t0` come first, going backward. Then the state starts afresh and goes forward.
`sides.py` cuts the time in each of the two directions.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from koopjax._checks import is_traced, working_dtype
from koopjax._problem import sides
from koopjax._problem.inputs import Inputs
from koopjax._problem.jumps import Jumps
from koopjax._problem.scanning import BLIND_STEPS
from koopjax._types import AnyArray

MANY_OUTPUTS = {True: 256, False: 16}
"""With more outputs between the knots than this, interpolating beats ending a step on each. A plain
field needs more: its steps are cheap, and its loop would no longer be one kernel."""

MANY_OWN_OUTPUTS = 3
"""The same, where each state has its own times. Far fewer suffice, since at each segment's end all
the lanes would wait for the one with the longest segment."""


class Segment(NamedTuple):
    """In a `Schedule`, each field has a first axis of segments."""

    length: Any  # Never negative.
    direction: Any  # 1 forward, -1 backward.
    elapsed: Any  # The distance from t0 to the start.
    context: Any  # (width,) See `inputs`.
    change: Any  # (m,) Added to the state at the end. None where there are no jumps.
    fresh: Any  # Whether it starts from the initial state. None where only the first does.


class Inside(NamedTuple):
    """The outputs in the order in which they are passed, and one more that is never reached."""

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
    longest_step: Any = None  # For an input that could not be scanned: see `BLIND_STEPS`.


class Outline(NamedTuple):
    """What decides the shape of a schedule. It is worked out once for all the states of a batch."""

    directions: tuple[float, ...]  # Those in which some output may lie, the backward one first.
    knots: AnyArray | None  # (K,) See `Inputs.knots`.
    most_knots: int | None  # That any one state meets, if they have their own times, all known.


@dataclasses.dataclass(frozen=True)
class Timeline:
    """When a run starts, what drives it, and when it is observed.

    `t0` is a number and `ts` is `(T,)`. Or each state has its own, as `(...)` and `(..., T)`.
    """

    t0: Any
    ts: Any
    inputs: Inputs
    jumps: Jumps
    run: int = 0
    has_clock: bool = False
    outline: Outline | None = None  # That of the whole batch, if these states are a part of it.

    @property
    def has_own_times(self) -> bool:
        """Whether the times have batch axes."""
        return self.ts.ndim > 1

    def of_state(self, row: int) -> "Timeline":
        """The timeline of one state of the flattened batch, with no batch axis."""
        t0, ts = self._rows
        return dataclasses.replace(self, t0=float(t0[row, 0]), ts=ts[row], outline=None)

    def of_states(self, rows: np.ndarray) -> "Timeline":
        """The timeline of some states of the flattened batch. Their schedule has the same shape."""
        t0, ts = self._rows
        return dataclasses.replace(self, t0=t0[rows, 0], ts=ts[rows], outline=self._outline)

    def schedule(self, interpolate: bool, is_plain: bool = True) -> Schedule:
        """The schedule, with a first axis of states if they have their own times.

        Args:
            interpolate: Whether many outputs may be put inside the segments, not at their ends.
            is_plain: Whether the field is: see `MANY_OUTPUTS`.
        """
        traced = is_traced(self.t0, self.ts, self.jumps, self._outline)
        xp, (t0, ts), dtype = jnp if traced else np, self._rows, working_dtype()
        between = interpolate and self._has_many_outputs(is_plain, traced=traced)
        cut = sides.unmerged if traced or self.has_own_times else sides.merged
        parts = [cut(course, stop_at_outputs=not between) for course in self._courses()]
        starts, ends, change = (xp.concatenate([side[i] for side in parts], 1) for i in range(3))
        counts = [side.ends.shape[1] for side in parts]
        direction = np.repeat(self._outline.directions, counts)[None].astype(dtype)
        fresh = np.concatenate([np.arange(count) == 0 for count in counts])[None]
        segments = Segment(
            (direction * (ends - starts)).astype(dtype),
            direction,
            (direction * (starts - t0)).astype(dtype),
            self.inputs.contexts(self.run, starts, ends, xp).astype(dtype),
            change.astype(dtype) if len(self.jumps.times) else None,
            fresh if len(parts) > 1 else None,
        )
        picks, inside = parts[0].places, None
        if len(parts) > 1:
            picks = xp.where(ts < t0, picks, counts[0] + parts[1].places)
        if between:
            picks, inside = _inside(ts, starts, ends, picks)
        clock = longest_step = None
        if self.has_clock:
            clock = Clock(t0[:, 0].astype(dtype), ts.astype(dtype), np.full(1, self.run, dtype))
        if self._outline.knots is None:
            first, last = self._ranges()
            longest_step = ((last - first)[:, 0] / BLIND_STEPS).astype(dtype)
            longest_step = lax.stop_gradient(longest_step) if traced else longest_step
        distances = xp.abs(ts - t0).astype(dtype)
        whole = Schedule(segments, inside, picks.astype(np.int32), distances, clock, longest_step)
        return whole if self.has_own_times else jax.tree.map(lambda a: a[0, ...], whole)

    @functools.cached_property
    def _rows(self) -> tuple[AnyArray, AnyArray]:
        """The initial times `(N, 1)` and the output times `(N, T)`, where N is 1 if shared."""
        xp = jnp if is_traced(self.t0, self.ts) else np
        return xp.reshape(self.t0, (-1, 1)), xp.reshape(self.ts, (-1, self.ts.shape[-1]))

    def _ranges(self) -> tuple[AnyArray, AnyArray]:
        """The first and the last time that each state reaches, as `(N, 1)`."""
        (t0, ts), xp = self._rows, jnp if is_traced(self.t0, self.ts) else np
        return xp.minimum(ts.min(1, keepdims=True), t0), xp.maximum(ts.max(1, keepdims=True), t0)

    @functools.cached_property
    def _outline(self) -> Outline:
        """The `outline` that was given, or else that of these states."""
        if self.outline is not None:
            return self.outline
        (t0, ts), (first, last) = self._rows, self._ranges()
        knots = self.inputs.knots(self.run, first.min(), last.max())
        if is_traced(t0, ts):
            return Outline((-1.0, 1.0), knots, None)
        directions = (-1.0,) * bool((ts < t0).any()) + (1.0,) * bool((ts >= t0).any())
        if not self.has_own_times or knots is None or is_traced(knots) or not len(knots):
            return Outline(directions, knots, None)
        met = np.searchsorted(knots, last) - np.searchsorted(knots, first)
        return Outline(directions, knots, int(met.max()))

    def _courses(self) -> list[sides.Course]:
        """The way that the states go in each direction."""
        (t0, ts), (first, last), outline = self._rows, self._ranges(), self._outline
        knots = np.empty((1, 0)) if outline.knots is None else outline.knots[None]
        if outline.most_knots is not None:  # Of a long record, a state takes only its own stretch.
            window = np.searchsorted(knots[0], first) + np.arange(outline.most_knots)
            knots = knots[0].take(window, mode="clip")
        ends = {-1.0: first, 1.0: last}
        return [sides.Course(d, t0, ends[d], ts, knots, self.jumps) for d in outline.directions]

    def _has_many_outputs(self, is_plain: bool, *, traced: bool) -> bool:
        """Whether interpolating the outputs is quicker than ending a step on each."""
        if self.has_own_times:
            return self.ts.shape[-1] > MANY_OWN_OUTPUTS
        if traced or len(self.ts) <= MANY_OUTPUTS[is_plain]:
            return False
        knots = () if self._outline.knots is None else self._outline.knots
        return len(np.setdiff1d(self.ts, np.r_[knots, self.jumps.times])) > MANY_OUTPUTS[is_plain]


def _inside(
    ts: AnyArray, starts: AnyArray, ends: AnyArray, picks: AnyArray
) -> tuple[AnyArray, Inside]:
    """List the outputs `(N, T)` in the order in which they are passed, and give each its place.

    `picks` holds each output's segment. An output at that segment's end is still read from there.
    """
    xp, count = jnp if is_traced(ts, ends) else np, ends.shape[1]
    is_at_end = sides.row_by_row(ends, picks) == ts
    (segment, since), ranks = sides.in_order(picks, xp.abs(ts - sides.row_by_row(starts, picks)))
    segment = xp.pad(segment, ((0, 0), (0, 1)), constant_values=count).astype(np.int32)
    since = xp.pad(since, ((0, 0), (0, 1))).astype(working_dtype())
    return xp.where(is_at_end, picks, count + ranks), Inside(segment, since)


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
