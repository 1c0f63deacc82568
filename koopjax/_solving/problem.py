"""What `solve` and `flow_map` are asked, apart from the states and the tolerance."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from koopjax._checks import is_traced, working_dtype
from koopjax._compiling import kept
from koopjax._ode.job import Columns, Control, Job, Options, across_lanes, columns_of, shared
from koopjax._problem.arguments import as_timeline
from koopjax._problem.capture import digest
from koopjax._problem.inputs import Inputs
from koopjax._problem.jumps import as_jumps
from koopjax._problem.own_times import OwnTimes
from koopjax._problem.parameters import Layout
from koopjax._problem.schedule import Schedule, Timeline, padded
from koopjax._problem.system import System, capture_system
from koopjax._types import AnyArray

_CALL = 1024  # States in one call of a function from the host.


@dataclasses.dataclass(frozen=True)
class OdeProblem:
    """A *point* is an initial state followed by its own values of the parameters that vary."""

    system: System
    timeline: Timeline
    dtype: np.dtype  # Of the result, which may be narrower than the working precision.
    segments: int | None = None  # Pad the schedule to so many, to reuse a compiled program.
    options: Options = dataclasses.field(default_factory=Options)
    per_state: tuple[int, ...] = ()  # The entries of the parameters' vector that vary.

    @property
    def m(self) -> int:
        return self.system.m

    @property
    def shape(self) -> tuple[int, int]:
        """`(T, k)` of one state's outputs."""
        return self.timeline.ts.shape[-1], self.system.k

    @property
    def width(self) -> int:
        """How many values the integrator gives for a state: see `Run.values`."""
        return self.columns.counts.stop

    @property
    def columns(self) -> Columns:
        return columns_of(self.system, self.shape[0])

    @property
    def is_autonomous(self) -> bool:
        """Whether the field alone moves the state, to the last time."""
        driven = self.timeline.inputs.width or len(self.timeline.jumps.times)
        return not driven and self.system.triggers is None and not self.system.reads_time

    @property
    def operator_times(self) -> np.ndarray | None:
        """The output times counted from `t0`, if they are known and the operator could serve."""
        ts, t0 = self.timeline.ts, self.timeline.t0
        is_known = not (is_traced(ts, t0) or self.timeline.has_own_times)
        return ts - t0 if self.is_autonomous and is_known else None

    def schedule(self, interpolate: bool) -> Schedule:
        """The schedule with a first axis of states, whose length is 1 if they share it."""
        if interpolate not in self._schedules:
            # An output at the time of a reset must come after it, so it needs a step's end.
            inside = interpolate and self.segments is None and not self.system.has_resets
            schedule = self.timeline.schedule(inside, self.system.field.program.is_plain)
            schedule = schedule if self.segments is None else padded(schedule, self.segments)
            self._schedules[interpolate] = (
                schedule if self.timeline.has_own_times else shared(schedule)
            )
        return self._schedules[interpolate]

    def undefined_states(self) -> AnyArray:
        """Which states have traced times or samples that would be refused if they were known.

        The result is `(N,)`, or `(1,)` for shared times. Such a state's motion leaves the range of
        a signal, or is driven by one that is NaN, or has events and goes both ways from `t0`.
        """
        context = self.schedule(False).segments.context
        xp = jnp if is_traced(context) else np
        is_undefined = xp.isnan(context).any((1, 2))
        if self.system.events:
            is_undefined = is_undefined | _goes_both_ways(self.timeline).reshape(-1)
        return is_undefined

    @functools.cached_property
    def _schedules(self) -> dict[bool, Schedule]:
        return {}

    def job(self, points: Any, control: Control | None, interpolate: bool) -> Job:
        points = points.astype(working_dtype(), copy=False)
        x, per_state = points[:, : self.m], points[:, self.m :]
        return Job(
            shared(self.system), self.schedule(interpolate), x, per_state, control, self.options
        )

    def key(self) -> tuple[Any, ...]:
        """Equal for problems that have the same solutions."""
        leaves, structure = jax.tree.flatten((self.system, self.schedule(True)))
        return structure, tuple(map(digest, leaves)), self.dtype, self.options

    def rates(self, points: np.ndarray, segment: int = 0) -> np.ndarray:
        """The field `(N, m)` at some points, at the start of a segment."""
        context = self.schedule(True).segments.context[0, segment]
        return self._at(System.rate, points, context, np.zeros((), context.dtype))

    def observed(self, points: np.ndarray) -> np.ndarray:
        """The outputs `(N, k)` of the states in some points, at the initial time."""
        if self.system.observer is None:
            return points[:, : self.m]
        return self._at(System.observe, points, np.asarray(self.timeline.t0, working_dtype()))

    def fixed_switches(self, points: np.ndarray) -> list[np.ndarray]:
        """The gaps `(N, G)` of the switches on the points' own parameters, and their counts."""
        if not self.system.has_fixed_switches:
            return [points[:, :0], points[:, :0]]
        return np.split(self._at(System.fixed_switches, points), 2, axis=1)

    def _at(self, function: Callable[..., Any], points: np.ndarray, *rest: Any) -> np.ndarray:
        system, rest = jax.tree.map(lambda leaf: leaf[..., None], (self.system, rest))
        rows = np.minimum(np.arange(len(points) + -len(points) % _CALL), len(points) - 1)
        parts = points.astype(working_dtype())[rows].reshape(-1, _CALL, points.shape[1])
        values = [_on_lanes(function, system, p.T[: self.m], p.T[self.m :], *rest) for p in parts]
        return np.concatenate(values, axis=1).T[: len(points)].astype(float)


_on_lanes = kept(across_lanes, static=1)


def pose(
    f: Callable[..., Any],
    m: int,
    ts: Any,
    layout: Layout,
    dtype: np.dtype,
    *,
    t0: Any,
    inputs: Any,
    jumps: Any,
    per_state: tuple[int, ...] = (),
    observables: Callable[..., Any] | None = None,
    event: Any = None,
) -> OdeProblem:
    """Check the arguments, and capture the functions.

    `ts` may be `OwnTimes`, which are checked already and hold the initial times too.
    """
    ts, t0 = (ts.ts, ts.t0) if isinstance(ts, OwnTimes) else as_timeline(ts, t0)
    drive, doses = Inputs([inputs]), [jumps] if callable(jumps) else []
    jumps = as_jumps(None if doses else jumps, m)
    system = capture_system(f, layout, m, drive, per_state, observables, event, doses)
    timeline = Timeline(t0, ts, drive, jumps, 0, system.needs_clock)
    if system.events and not is_traced(ts, t0) and _goes_both_ways(timeline).any():
        raise ValueError(
            "with an event, the times must all lie on one side of t0, since the motion stops at "
            "the first crossing. Solve each direction in a call of its own."
        )
    return OdeProblem(system, timeline, dtype, per_state=per_state)


def _goes_both_ways(timeline: Timeline) -> AnyArray:
    """Whether each state has outputs both before and after its initial time."""
    return (timeline.ts.min(-1) < timeline.t0) & (timeline.t0 < timeline.ts.max(-1))


def as_options(stiff: object, check: object) -> Options:
    """Check the arguments `stiff` and `check`, which decide what is compiled."""
    if not isinstance(stiff, bool | np.bool_ | None) or not isinstance(check, bool | np.bool_):
        raise TypeError(
            f"stiff must be True, False or None, and check True or False, but they are {stiff!r} "
            f"and {check!r}. They decide which code is compiled, so they cannot be traced: under "
            "jax.jit, list them in static_argnames."
        )
    return Options(None if stiff is None else bool(stiff), bool(check))
