"""What `solve` and `flow_map` are asked, apart from the states and the tolerance.

A *point* is an initial state of `m` components, followed by its own values of the `v` parameters
that differ between states. Arrays of points are `(N, m + v)`.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import is_traced, working_dtype
from koopjax._compiling import kept
from koopjax._ode.job import Columns, Control, Job, Options, across_lanes, columns_of, shared
from koopjax._problem.arguments import as_timeline
from koopjax._problem.capture import digest
from koopjax._problem.events import EventOption
from koopjax._problem.inputs import Inputs
from koopjax._problem.jumps import JumpsOption, as_jumps
from koopjax._problem.own_times import OwnTimes
from koopjax._problem.parameters import Layout
from koopjax._problem.schedule import Schedule, Timeline, padded
from koopjax._problem.system import System, capture_system
from koopjax._types import AnyArray, ArrayLike, Field, InputsOption, Observable

# The host evaluates a captured function on this many points at once, so one shape is compiled.
_POINTS_PER_CALL = 1024


@dataclasses.dataclass(frozen=True)
class OdeProblem:
    """The captured functions, the times and the options, with which any point can be solved."""

    system: System
    timeline: Timeline
    dtype: np.dtype  # The type of the result, which may be narrower than the working precision.
    segments: int | None = None  # The schedule is padded to this many, to reuse a compiled program.
    options: Options = dataclasses.field(default_factory=Options)
    per_state: tuple[int, ...] = ()  # The entries of the parameters' vector that vary.

    @property
    def m(self) -> int:
        """The number of components of a state."""
        return self.system.m

    @property
    def shape(self) -> tuple[int, int]:
        """The shape `(T, k)` of one state's outputs."""
        return self.timeline.ts.shape[-1], self.system.k

    @property
    def width(self) -> int:
        """The number `Q` of values that the integrator gives for a state: see `Run.values`."""
        return self.columns.counts.stop

    @property
    def columns(self) -> Columns:
        """The places of the outputs, and of what describes the events, among those values."""
        return columns_of(self.system, self.shape[0])

    @property
    def is_autonomous(self) -> bool:
        """Whether the field alone moves the state, to the last time."""
        driven = self.timeline.inputs.width or len(self.timeline.jumps.times)
        return not driven and self.system.triggers is None and not self.system.reads_time

    @property
    def operator_times(self) -> np.ndarray | None:
        """The output times counted from `t0`, or None if the Koopman matrix cannot serve.

        It needs an autonomous problem, and times that are known and shared by all the states.
        """
        ts, t0 = self.timeline.ts, self.timeline.t0
        is_known = not (is_traced(ts, t0) or self.timeline.has_own_times)
        return ts - t0 if self.is_autonomous and is_known else None

    def schedule(self, interpolate: bool) -> Schedule:
        """Return the schedule, with a first axis of states whose length is 1 if they share it.

        With `interpolate`, outputs may lie inside its segments. Otherwise each ends a segment.
        """
        if interpolate not in self._schedules:
            # An output at the time of a reset must come after it, so it needs a step's end.
            inside = interpolate and self.segments is None and not self.system.has_resets
            schedule = self.timeline.schedule(inside, self.system.field.program.is_small)
            schedule = schedule if self.segments is None else padded(schedule, self.segments)
            self._schedules[interpolate] = (
                schedule if self.timeline.has_own_times else shared(schedule)
            )
        return self._schedules[interpolate]

    def undefined_states(self) -> AnyArray:
        """Return which states have traced times or samples that would be refused if known.

        The result is `(N,)`, or `(1,)` for shared times. Such a state's motion leaves the range of
        a signal, or is driven by one that is NaN, or has events and goes both ways from `t0`.
        """
        context = self.schedule(interpolate=False).segments.context
        xp = jnp if is_traced(context) else np
        is_undefined = xp.isnan(context).any((1, 2))
        if self.system.events:
            is_undefined = is_undefined | _goes_both_ways(self.timeline).reshape(-1)
        return is_undefined

    @functools.cached_property
    def _schedules(self) -> dict[bool, Schedule]:
        """The schedules that have been made so far, by the value of `interpolate`."""
        return {}

    def job(self, points: AnyArray, control: Control | None, interpolate: bool) -> Job:
        """Return the integrator's job for these `points`. `interpolate` chooses the `schedule`."""
        points = points.astype(working_dtype(), copy=False)
        x, per_state = points[:, : self.m], points[:, self.m :]
        return Job(
            shared(self.system), self.schedule(interpolate), x, per_state, control, self.options
        )

    def key(self) -> tuple[Hashable, ...]:
        """Return a key that is equal for problems that have the same solutions.

        Its first entry is the structure of the system and the schedule, without their numbers.
        """
        leaves, structure = jax.tree.flatten((self.system, self.schedule(interpolate=True)))
        return structure, tuple(map(digest, leaves)), self.dtype, self.options

    def rates(self, points: np.ndarray, segment: int = 0) -> np.ndarray:
        """Return the field `(N, m)` at some points, at the start of a `segment`."""
        context = self.schedule(interpolate=True).segments.context[0, segment]
        return self._at(System.rate, points, context, np.zeros((), context.dtype))

    def observed(self, points: np.ndarray) -> np.ndarray:
        """Return the outputs `(N, k)` of some points, at the initial time."""
        if self.system.observer is None:
            return points[:, : self.m]
        return self._at(System.observe, points, np.asarray(self.timeline.t0, working_dtype()))

    def fixed_switches(self, points: np.ndarray) -> list[np.ndarray]:
        """Return the gaps `(N, G)` of the switches on per-state parameters, and their counts.

        There are `G` gaps, and each has a count that names its branch. Two points take the same
        branches of those switches if, and only if, their counts are equal.
        """
        if not self.system.has_fixed_switches:
            return [points[:, :0], points[:, :0]]
        return np.split(self._at(System.fixed_switches, points), 2, axis=1)

    def _at(
        self, function: Callable[..., Array], points: np.ndarray, *arguments: AnyArray
    ) -> np.ndarray:
        """Evaluate `function(system, x, per_state, *arguments)` at each point, from the host."""
        system, arguments = jax.tree.map(lambda leaf: leaf[..., None], (self.system, arguments))
        # The last point is repeated until the points fill a whole number of calls.
        rows = np.minimum(np.arange(len(points) + -len(points) % _POINTS_PER_CALL), len(points) - 1)
        parts = points.astype(working_dtype())[rows].reshape(-1, _POINTS_PER_CALL, points.shape[1])
        values = [
            _on_lanes(function, system, p.T[: self.m], p.T[self.m :], *arguments) for p in parts
        ]
        return np.concatenate(values, axis=1).T[: len(points)].astype(float)


_on_lanes = kept(across_lanes, static=1)


def pose(
    f: Field,
    m: int,
    ts: ArrayLike | OwnTimes,
    layout: Layout,
    dtype: np.dtype,
    *,
    t0: ArrayLike,
    inputs: InputsOption,
    jumps: JumpsOption,
    per_state: tuple[int, ...] = (),
    observables: Observable | None = None,
    event: EventOption = None,
) -> OdeProblem:
    """Check the arguments, capture the user's functions, and return the problem.

    Args:
        f: The field.
        m: The number of components of a state.
        ts: The output times, or `OwnTimes`, which are checked already and hold the initial times
            too.
        layout: The parameters, and their places in one vector.
        dtype: The type of the result.
        per_state: The entries of the parameters' vector that differ between states.

    The other arguments are those of `solve`, as the user gave them.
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
    """Return whether each state has outputs both before and after its initial time."""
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
