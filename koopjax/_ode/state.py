"""The state of the integrator's loop, and the functions that read the field and the gaps from it.

A *gap* is a function that is positive while a branch of a switch holds, and the *counts* of the
gaps' crossings decide which branches are held. A *trigger* is an event or a dose, and has a gap
too. The lanes' clock `t` is the time since the segment began, and increases even when the
integration runs backward.

*Jitter* is the deliberate noise that the coarse run of a round gets: see `Control` in `job.py`. In
shapes, `L` is the number of lanes and `G` the number of gaps.
"""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import dense, explicit
from koopjax._ode.control import StepProgress
from koopjax._ode.gaps import Gap
from koopjax._ode.job import FEW_ROWS, Job, Rate, Stepper, across_lanes
from koopjax._problem.schedule import Segment
from koopjax._problem.system import System
from koopjax._types import Mask, PyTree

ClockReading: TypeAlias = tuple[Array, ...]
"""The time as `System.gaps` takes it.

Its parts are the segment's context, the signed time since the segment began, the run's number, and
the absolute time. The last two are zero if the schedule has no clock. The *context* gives the input
within the segment (see `_problem/inputs.py`), and the run's number picks a fit's doses.
"""


class LaneMotion(NamedTuple):
    """The part of a lane's state that has derivatives."""

    x: Array  # (m, L) The solution.
    rate: Array  # (m, L) The field at `x`, along the direction of time.
    # (L,) The time by which `x` is ahead of the clock while it crosses a switch. None without gaps.
    lag: Array | None
    # (1 + m, L) The distance from t0 at which an event stopped the lane, and the state there. None
    # without events.
    event: Array | None


class GapWatch(NamedTuple):
    """What each lane knows of its gaps.

    These attributes are `(G, L)`:
        gap: The gaps at the lane's present state.
        counts: How often each gap was crossed, which decides the branches.
        due: Whether the gap must be crossed before the next step.
        peak: The gap's largest value since it was last crossed. Negative once it has underflowed.
        age: The time since that crossing.
        chatter: How many crossings in a row were futile: see `crossing.py`.
        clearance: How near the gap has come to a different number of crossings: see `Run`.
        crossings: The `counts`, frozen when an event stops the lane. They become `Run.course`.

    `fired` has a row for each event, and the others are `(L,)`:
        fired: How often each event has fired.
        limit: The longest next step that does not pass a predicted zero of a gap.
        resolved_step: The longest next step over which every gap should stay close to a cubic.
        pending: Whether the lane is in the middle of a crossing.
        entering: Whether the lane is at the start of a segment.
        fresh: Whether the lane is at its initial state.
        stopped: Whether an event has stopped the lane.
    """

    gap: Gap
    counts: Array
    due: Mask
    peak: Array
    age: Array
    chatter: Array
    clearance: Array
    crossings: Array
    fired: Array
    limit: Array
    resolved_step: Array
    pending: Mask
    entering: Mask
    fresh: Mask
    stopped: Mask


class Tape(NamedTuple):
    """A ring buffer of the last passes before a given one: see `tape`."""

    rows: Array  # (length, numbers, L) The packed entries. The last row is a spare.
    passes: Array  # The number of passes so far.
    end: Array  # Passes from this number on are counted, but not kept.


class LaneState(NamedTuple):
    """The carry of the integrator's loop, for one set of lanes. A part that is not needed is None.

    Attributes:
        motion: The solution, and all else that is differentiated with it.
        progress: The step controller's state.
        low: `(m, L)` Each component's smallest value so far.
        high: `(m, L)` Each component's largest value so far.
        watch: What is known of the gaps, if there are any.
        outputs: The states at the output times inside segments, if there are any.
        derivative_peak: `(m, L)` Only the derivatives of this array matter. They hold the largest
            size that each derivative of the solution has had: see `forward_mode.judge_derivatives`.
        tape: The record of passes, for reverse mode.
        compensation: `(m, L)` In float32, the part of the steps' increments that rounding has so
            far kept out of the solution: see `stepping.py`.
        lost: `(m, L)` In float32 with gaps, the derivatives of this array hold the rounding that
            switches have left in those of the solution: see `forward_mode.after_switch`.
    """

    motion: LaneMotion
    progress: StepProgress
    low: Array
    high: Array
    watch: GapWatch | None
    outputs: dense.DenseOutputs | None
    derivative_peak: Array | None
    tape: Tape | None
    compensation: Array | None
    lost: Array | None


@dataclasses.dataclass(frozen=True)
class SegmentPassage:
    """Everything that stays fixed while the lanes pass through one segment."""

    stepper: Stepper
    job: Job
    segment: Segment
    number: Array  # The segment's index in the schedule.
    span: Array  # The distance from t0 to the furthest time of the whole schedule.
    order: int  # The order of the derivatives that `forward_mode.along` is propagating.

    def is_under_way(self, state: LaneState) -> Mask:
        """Return which lanes have not failed, and are not held up by an event that stopped them."""
        going = state.progress.status == 0
        if state.watch is None:
            return going
        overruns = self.segment.elapsed + state.progress.t <= self.job.control.overrun
        return going & (~state.watch.stopped | overruns)

    def is_stepping(self, state: LaneState) -> Mask:
        """Return which lanes need another step in this segment, and are not crossing a switch."""
        going = self.is_under_way(state) & (state.progress.t < self.segment.length)
        return going if state.watch is None else going & ~state.watch.pending

    def is_crossing(self, state: LaneState) -> Mask:
        """Return which lanes are in the middle of crossing a switch."""
        assert state.watch is not None
        return self.is_under_way(state) & state.watch.pending


def clock_at(job: Job, segment: Segment, t: Array, jitter: Array | None = None) -> ClockReading:
    """Return the clock's reading when the time `t` has passed in the segment.

    With jitter the time is read one rounding late, so that the two runs of a round differ where
    that matters. `jitter` defaults to the job's.
    """
    return _clock(job, segment, t, job.control.jitter if jitter is None else jitter)[0]


def _clock(job: Job, segment: Segment, t: Array, jitter: Array) -> tuple[ClockReading, Array]:
    """Return the reading of `clock_at`, and the time by which jitter has made it late."""
    since, clock, zero = segment.direction * t, job.schedule.clock, jnp.zeros(1, t.dtype)
    if clock is None:
        return (segment.context, since, zero, zero), zero
    now = clock.t0 + segment.direction * (segment.elapsed + t)
    late = lax.stop_gradient(jitter * jnp.finfo(t.dtype).eps * abs(now))
    since = since + late if job.system.has_clock else since
    return (segment.context, since, clock.run, now + late), late


def read_clock(
    job: Job, segment: Segment, t: Array, lag: Array
) -> tuple[ClockReading, tuple[Array, Array]]:
    """Return the clock's reading at the time `t + lag`, and its two rounding errors.

    Each error is what must be added to a rounded time to make it exact. The first is for the time
    that the field's input reads, and the second for the time that the triggers read.
    """
    (clock, late), direction = _clock(job, segment, t + lag, job.control.jitter), segment.direction
    # The input reads the sum of `context[0]` and `clock[1]`, the time since the segment began. The
    # triggers read `clock[3]`, the absolute time.
    start = segment.context[0] if len(segment.context) else jnp.zeros(1, t.dtype)
    input_error = (
        _shortfall(start + clock[1], start, direction * t)
        + direction * lag
        + job.system.has_clock * late
    )
    t0 = jnp.zeros(1, t.dtype) if job.schedule.clock is None else job.schedule.clock.t0
    elapsed = segment.elapsed + t
    trigger_error = _shortfall(clock[3], t0, direction * elapsed) + late
    return clock, (
        input_error,
        trigger_error + direction * (_shortfall(elapsed, segment.elapsed, t) + lag),
    )


def _shortfall(total: Array, a: Array, b: Array) -> Array:
    """Return `a + b - total` with no rounding, for a `total` near the sum (Dekker's Fast2Sum)."""
    is_a_larger = abs(a) > abs(b)
    return (jnp.where(is_a_larger, a, b) - total) + jnp.where(is_a_larger, b, a)


def gaps_on(
    job: Job, x: Array, clock: ClockReading, counts: Array, gap_noise: Array | None = None
) -> tuple[Array, Array]:
    """Return the gaps of all the lanes and the counts that were used for them, both `(G, L)`.

    Without `gap_noise`, the branches are those of `counts`. With it, each switch chooses its branch
    anew, unless its gap is within that distance of zero. The blocks that `System.gaps` returns are
    joined only after the `vmap`, which keeps the lanes side by side.
    """
    gaps, used_counts = across_lanes(
        System.gaps, job.system, x, job.per_state, clock, counts, gap_noise
    )
    return jnp.concatenate(gaps), jnp.concatenate(used_counts)


def field_on(job: Job, segment: Segment, counts: Array | None) -> Rate:
    """Return the field on all the lanes, with its branches held by `counts`.

    It is a function of the time that has passed in the segment, which always increases. So its sign
    is reversed in a segment that runs backward.
    """
    m = job.system.m
    sizes = [1] * m if m <= FEW_ROWS else [m]
    counts = counts if job.system.switches.varies else None

    def blocks_of_one_state(*arguments: PyTree) -> list[Array]:
        rate = System.rate(*arguments)
        return [lax.slice_in_dim(rate, i, i + size) for i, size in enumerate(sizes)]

    def blocks(t: Array, x: Array) -> list[Array]:
        rows = across_lanes(
            blocks_of_one_state,
            job.system,
            x,
            job.per_state,
            *clock_at(job, segment, t)[:2],
            counts,
        )
        return [segment.direction[None] * block for block in rows]

    return Rate(blocks, counts is not None, job.system.field.program)


def glide(
    job: Job, segment: Segment, counts: Array | None, t: Array, motion: LaneMotion, time: Array
) -> Array:
    """Return the state after a `time` that is zero but for rounding, and whose derivative is not.

    Such a *glide* is how a change in the time of a switch, or of a segment's end, reaches the
    state's derivatives. The method's order must be that of the derivatives. So it is Euler's for
    the first order, the midpoint rule for the second, and a whole explicit step beyond.
    """
    rate = jnp.where(jnp.isfinite(motion.rate), motion.rate, 0)
    straight, field = motion.x + time[None] * rate, field_on(job, segment, counts)
    if job.system.order < 2:
        return straight
    if job.system.order == 2:
        curved = motion.x + time[None] * field(t + time / 2, motion.x + time[None] / 2 * rate)
    else:
        # The explicit step ignores its last argument, so any array will do there.
        curved = explicit.step(field, t, motion.x, rate, time, rate).x
    return jnp.where(jnp.isfinite(curved), curved, straight)


def select_lanes(mask: Mask, new: PyTree, old: PyTree) -> PyTree:
    """Return `new` in the lanes of `mask`, and `old` in the others."""

    def choose(new: Array, old: Array) -> Array:
        return lax.select(lax.broadcast_in_dim(mask, old.shape, (old.ndim - 1,)), new, old)

    return jax.tree.map(choose, new, old)
