"""Time, cut into segments at the outputs, the jumps and the input's knots.

A `Timeline` holds the times as the user gave them. Its `Schedule` holds the same as arrays that the
integrator loops over. No step crosses the end of a segment. An output is read at such an end, or,
if there are many, interpolated inside a segment.

The segments before `t0` come first, going backward. Then the state starts afresh and goes forward.
`sides.py` cuts the time in each of the two directions.

An output is *inside* a segment if it is interpolated. A run's number says which of a fit's measured
trajectories this is, and is otherwise 0. In shapes, `S` counts the segments and `K` the knots.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import is_traced, working_dtype
from koopjax._problem import sides
from koopjax._problem.inputs import Inputs
from koopjax._problem.jumps import Jumps
from koopjax._problem.scanning import BLIND_STEPS
from koopjax._types import AnyArray, EitherArray

MANY_OUTPUTS = {True: 256, False: 16}
"""With more outputs between the knots than this, interpolating beats ending a step on each.

The key is the field's `Program.is_small`. A small field needs more outputs, since its steps are
cheap, and with interpolation its loop would no longer be one kernel.
"""

MANY_OWN_OUTPUTS = 3
"""Where each state has its own times, interpolating pays with more outputs than this.

So few suffice because, at each segment's end, all the lanes wait for the slowest among them.
"""


class Segment(NamedTuple):
    """A stretch of time that no step leaves. In a `Schedule`, each field has an axis of segments.

    Attributes:
        length: Its duration, which is never negative.
        direction: 1 if it goes forward in time, and -1 if backward.
        elapsed: The distance from `t0` to its start.
        context: `(width,)` the numbers that give the input within it: see `inputs.py`.
        change: `(m,)` what is added to the state at its end, or None if there are no jumps.
        fresh: Whether it starts from the initial state, or None if only the first segment does.
    """

    length: Array
    direction: Array
    elapsed: Array
    context: Array
    change: Array | None
    fresh: Array | None


class Inside(NamedTuple):
    """The outputs to interpolate, in the order in which they are passed.

    A last entry, which is never reached, marks the end of the list.

    Attributes:
        segment: `(T + 1,)` the segment in which each lies.
        since: `(T + 1,)` its distance from the start of that segment.
    """

    segment: Array
    since: Array


class Clock(NamedTuple):
    """The absolute times, for functions that read them. Segments only count from `t0`.

    Attributes:
        t0: The initial time.
        times: `(T,)` the output times.
        run: The number of the run, as a float.
    """

    t0: Array
    times: Array
    run: Array


class Schedule(NamedTuple):
    """All that the integrator needs to know about time.

    The types are those that compiled code sees. Until then, known times stay in NumPy arrays.

    Attributes:
        segments: The segments, in the order in which they are crossed.
        inside: The outputs to interpolate, or None if each is at the end of a segment.
        picks: `(T,)` each output's place in a list of the segments' ends followed by `inside`.
        distances: `(T,)` each output's distance from `t0`.
        clock: The absolute times, or None if no function reads them.
        longest_step: The limit on a step if the input could not be scanned (see `BLIND_STEPS`), and
            otherwise None.
    """

    segments: Segment
    inside: Inside | None
    picks: Array
    distances: Array
    clock: Clock | None
    longest_step: Array | None = None


class ScheduleOutline(NamedTuple):
    """What decides the shape of a schedule. It is worked out once for all the states of a batch.

    Attributes:
        directions: The directions in which some output may lie, the backward one first.
        knots: `(K,)` the result of `Inputs.knots`.
        max_knots: The most knots that any one state meets. It is None unless there are knots, the
            states have their own times, and all of those are known.
    """

    directions: tuple[float, ...]
    knots: AnyArray | None
    max_knots: int | None


@dataclasses.dataclass(frozen=True)
class Timeline:
    """When a run starts, what drives it, and when it is observed.

    Attributes:
        t0: The initial time: one number, or `(...)` if each state has its own times.
        ts: The output times: `(T,)`, or `(..., T)` if each state has its own.
        inputs: The inputs of all the runs.
        jumps: The jumps at fixed times.
        run: The number of this run, which picks its input and its doses.
        has_clock: Whether the schedule must have a `Clock`.
        outline: The outline of the whole batch, if these states are a part of one.
    """

    # The times may be traced, but the host's planner reads them as a float and a NumPy array.
    t0: EitherArray
    ts: EitherArray
    inputs: Inputs
    jumps: Jumps
    run: int = 0
    has_clock: bool = False
    outline: ScheduleOutline | None = None

    @property
    def has_own_times(self) -> bool:
        """Whether the times have batch axes."""
        return self.ts.ndim > 1

    def of_state(self, row: int) -> "Timeline":
        """Return the timeline of one state of the flattened batch, with no batch axis."""
        t0, ts = self._rows
        return dataclasses.replace(self, t0=float(t0[row, 0]), ts=ts[row], outline=None)

    def of_states(self, rows: np.ndarray) -> "Timeline":
        """Return the timeline of some states of the flattened batch, with the batch's outline."""
        t0, ts = self._rows
        return dataclasses.replace(self, t0=t0[rows, 0], ts=ts[rows], outline=self._outline)

    def schedule(self, interpolate: bool, is_small: bool = True) -> Schedule:
        """Return the schedule, with a first axis of states if they have their own times.

        Args:
            interpolate: Whether many outputs may be put inside the segments, not at their ends.
            is_small: The field's `Program.is_small`, which decides how many are many.
        """
        traced = is_traced(self.t0, self.ts, self.jumps, self._outline)
        xp, (t0, ts), dtype = jnp if traced else np, self._rows, working_dtype()

        def as_floats(array: AnyArray) -> Array:
            """Return an array in the working dtype. One on the host stays there."""
            return cast(Array, array.astype(dtype))

        interpolates = interpolate and self._has_many_outputs(is_small, traced=traced)
        cut = sides.unmerged if traced or self.has_own_times else sides.merged
        parts = [cut(span, stop_at_outputs=not interpolates) for span in self._spans()]
        starts, ends, change = (xp.concatenate([side[i] for side in parts], 1) for i in range(3))
        counts = [side.ends.shape[1] for side in parts]
        direction = as_floats(np.repeat(self._outline.directions, counts)[None])
        fresh = np.concatenate([np.arange(count) == 0 for count in counts])[None]
        segments = Segment(
            length=as_floats(direction * (ends - starts)),
            direction=direction,
            elapsed=as_floats(direction * (starts - t0)),
            context=as_floats(self.inputs.contexts(self.run, starts, ends, xp)),
            change=as_floats(change) if len(self.jumps.times) else None,
            fresh=cast(Array, fresh) if len(parts) > 1 else None,
        )
        # With two parts, the backward one is first, and has the outputs before `t0`.
        picks, inside = parts[0].places, None
        if len(parts) > 1:
            picks = xp.where(ts < t0, picks, counts[0] + parts[1].places)
        if interpolates:
            picks, inside = _outputs_inside(ts, starts, ends, picks)
        clock = longest_step = None
        if self.has_clock:
            clock = Clock(as_floats(t0[:, 0]), as_floats(ts), as_floats(np.full(1, self.run)))
        if self._outline.knots is None:
            first, last = self._ranges()
            longest_step = as_floats((last - first)[:, 0] / BLIND_STEPS)
            longest_step = lax.stop_gradient(longest_step) if traced else longest_step
        places, distances = cast(Array, picks.astype(np.int32)), as_floats(xp.abs(ts - t0))
        batched = Schedule(segments, inside, places, distances, clock, longest_step)
        return batched if self.has_own_times else jax.tree.map(lambda a: a[0, ...], batched)

    @functools.cached_property
    def _rows(self) -> tuple[AnyArray, AnyArray]:
        """The initial times `(N, 1)` and the output times `(N, T)`, where N is 1 if shared."""
        xp = jnp if is_traced(self.t0, self.ts) else np
        return xp.reshape(self.t0, (-1, 1)), xp.reshape(self.ts, (-1, self.ts.shape[-1]))

    def _ranges(self) -> tuple[AnyArray, AnyArray]:
        """Return the earliest and the latest time that each state reaches, each as `(N, 1)`."""
        (t0, ts), xp = self._rows, jnp if is_traced(self.t0, self.ts) else np
        return xp.minimum(ts.min(1, keepdims=True), t0), xp.maximum(ts.max(1, keepdims=True), t0)

    @functools.cached_property
    def _outline(self) -> ScheduleOutline:
        """The `outline` that was given, or else the outline of these states."""
        if self.outline is not None:
            return self.outline
        (t0, ts), (first, last) = self._rows, self._ranges()
        knots = self.inputs.knots(self.run, first.min(), last.max())
        if is_traced(t0, ts):
            return ScheduleOutline((-1.0, 1.0), knots, None)
        directions = (-1.0,) * bool((ts < t0).any()) + (1.0,) * bool((ts >= t0).any())
        if not self.has_own_times or knots is None or is_traced(knots) or not len(knots):
            return ScheduleOutline(directions, knots, None)
        met = np.searchsorted(knots, last) - np.searchsorted(knots, first)
        return ScheduleOutline(directions, knots, int(met.max()))

    def _spans(self) -> list[sides.TimeSpan]:
        """Return the span of time that the states cross in each direction."""
        (t0, ts), (first, last), outline = self._rows, self._ranges(), self._outline
        knots = np.empty((1, 0)) if outline.knots is None else outline.knots[None]
        if outline.max_knots is not None:  # Each state takes only the knots in its own range.
            window = np.searchsorted(knots[0], first) + np.arange(outline.max_knots)
            knots = knots[0].take(window, mode="clip")
        ends = {-1.0: first, 1.0: last}
        return [sides.TimeSpan(d, t0, ends[d], ts, knots, self.jumps) for d in outline.directions]

    def _has_many_outputs(self, is_small: bool, *, traced: bool) -> bool:
        """Return whether interpolating the outputs is quicker than ending a step on each."""
        if self.has_own_times:
            return self.ts.shape[-1] > MANY_OWN_OUTPUTS
        if traced or len(self.ts) <= MANY_OUTPUTS[is_small]:
            return False
        knots = () if self._outline.knots is None else self._outline.knots
        return len(np.setdiff1d(self.ts, np.r_[knots, self.jumps.times])) > MANY_OUTPUTS[is_small]


def _outputs_inside(
    ts: AnyArray, starts: AnyArray, ends: AnyArray, picks: AnyArray
) -> tuple[AnyArray, Inside]:
    """Return the `picks` and the `inside` of a schedule whose outputs `ts` are interpolated.

    `starts` and `ends` `(N, S)` are those of the segments, and `picks` `(N, T)` holds each output's
    segment. An output at that segment's end is still read from there.
    """
    xp, count = jnp if is_traced(ts, ends) else np, ends.shape[1]
    is_at_end = sides.row_by_row(ends, picks) == ts
    (segment, since), ranks = sides.in_order(picks, xp.abs(ts - sides.row_by_row(starts, picks)))
    # The entry that ends the list is in a segment beyond the last.
    segment = xp.pad(segment, ((0, 0), (0, 1)), constant_values=count).astype(np.int32)
    since = xp.pad(since, ((0, 0), (0, 1))).astype(working_dtype())
    return xp.where(is_at_end, picks, count + ranks), Inside(segment, since)


def padded(schedule: Schedule, count: int) -> Schedule:
    """Return the schedule with `count` segments. The added ones have no length and no effect."""
    used = len(schedule.segments.length)
    is_used = np.arange(count) < used
    segments = jax.tree.map(lambda a: a[np.minimum(np.arange(count), used - 1)], schedule.segments)
    segments = segments._replace(
        length=segments.length * is_used,
        change=None if segments.change is None else segments.change * is_used[:, None],
        fresh=None if segments.fresh is None else segments.fresh & is_used,
    )
    return schedule._replace(segments=segments)


def stack(schedules: Sequence[Schedule]) -> Schedule:
    """Stack the schedules of several runs along a new first axis, padding the shorter ones.

    They must all go forward, and have equally many outputs, of which none is interpolated.
    """
    count = max(len(schedule.segments.length) for schedule in schedules)
    schedules = [padded(schedule, count) for schedule in schedules]
    changes = [s.segments.change for s in schedules if s.segments.change is not None]
    if changes:
        blank = cast(Array, np.zeros_like(changes[0]))
        schedules = [
            s._replace(segments=s.segments._replace(change=blank))
            if s.segments.change is None
            else s
            for s in schedules
        ]
    return jax.tree.map(lambda *fields: np.stack(fields), *schedules)
