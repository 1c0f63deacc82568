"""What the integrator knows of each lane, and the segment that the lanes are crossing."""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import dense, explicit
from koopjax._ode.control import Progress
from koopjax._ode.gaps import Gap
from koopjax._ode.job import FEW_ROWS, Job, Rate, across_lanes
from koopjax._problem.schedule import Segment
from koopjax._problem.system import System


class Motion(NamedTuple):
    """The part of a lane's state that has derivatives."""

    x: Array
    rate: Array  # The field at `x`, along the direction of time.
    lag: Any  # How far `x` is ahead of the clock, while it crosses a switch. None without gaps.
    event: Any  # (1 + m, L) The distance from t0 and the state at which it stopped, with events.


class Watch(NamedTuple):
    """What is known of the gaps. Arrays are `(G, L)` down to `course`."""

    gap: Gap
    counts: Array  # How often each was crossed, which decides the branches.
    due: Array  # Whether it must be crossed before the next step.
    peak: Array  # Its largest value since it was last crossed. Negative once it has underflowed.
    age: Array  # The time since that crossing.
    chatter: Array  # Crossings in a row that came at once, before it had opened.
    clearance: Array  # See `Run`.
    course: Array  # The counts, up to the event that stopped the lane.
    fired: Array  # (E, L) How often each event came.
    limit: Array  # (L,) The longest next step, for the zeros that lie ahead...
    reach: Array  # ...and for the gaps to be resolved.
    pending: Array  # (L,) Whether the lane is in the middle of a crossing...
    entering: Array  # ...or at the start of a segment...
    fresh: Array  # ...or at the initial state.
    stopped: Array  # (L,) By an event.


class State(NamedTuple):
    motion: Motion
    progress: Progress
    low: Array
    high: Array
    watch: Watch | None
    outputs: dense.Outputs | None
    peak: Any  # With derivatives: see `sensitivities.judged`.
    tape: Any  # For reverse mode: see `tape`.
    unspent: Array | None  # In float32, what rounding has kept out of the state: see `stepping`.
    lost: Array | None  # In float32, with derivatives and gaps: see `sensitivities.after_switch`.


@dataclasses.dataclass(frozen=True)
class Passage:
    """The lanes' way across one segment."""

    stepper: ModuleType  # `explicit` or `implicit`.
    job: Job
    segment: Segment
    number: Array  # The segment's.
    span: Array
    order: int  # That of the derivatives which `sensitivities.along` carries.

    def is_under_way(self, state: State) -> Array:
        """The lanes that have neither failed nor stopped at an event."""
        going = state.progress.status == 0
        if state.watch is None:
            return going
        overruns = self.segment.elapsed + state.progress.t <= self.job.control.overrun
        return going & (~state.watch.stopped | overruns)

    def is_stepping(self, state: State) -> Array:
        going = self.is_under_way(state) & (state.progress.t < self.segment.length)
        return going if state.watch is None else going & ~state.watch.pending

    def is_crossing(self, state: State) -> Array:
        assert state.watch is not None
        return self.is_under_way(state) & state.watch.pending


def clock_at(job: Job, segment: Segment, t: Array, jitter: Any = None) -> tuple[Array, ...]:
    """That of `System.gaps`, when the time `t` has passed in the segment.

    With jitter the time is read a rounding late, so that the two runs differ where that matters.
    """
    return _clock(job, segment, t, job.control.jitter if jitter is None else jitter)[0]


def _clock(job: Job, segment: Segment, t: Array, jitter: Array) -> tuple[tuple[Array, ...], Array]:
    """`clock_at`, and by how much it is late on purpose."""
    since, clock, zero = segment.direction * t, job.schedule.clock, jnp.zeros(1, t.dtype)
    if clock is None:
        return (segment.context, since, zero, zero), zero
    now = clock.t0 + segment.direction * (segment.elapsed + t)
    late = lax.stop_gradient(jitter * jnp.finfo(t.dtype).eps * abs(now))
    since = since + late if job.system.has_clock else since
    return (segment.context, since, clock.run, now + late), late


def read_clock(
    job: Job, segment: Segment, t: Array, lag: Array
) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
    """`clock_at` the time `t + lag`, and what rounding takes from the two times that it gives.

    Those are the one that the field's input reads, and the one that the triggers read.
    """
    (clock, late), way = _clock(job, segment, t + lag, job.control.jitter), segment.direction
    start = segment.context[0] if len(segment.context) else jnp.zeros(1, t.dtype)
    of_input = (
        _shortfall(start + clock[1], start, way * t) + way * lag + job.system.has_clock * late
    )
    t0 = jnp.zeros(1, t.dtype) if job.schedule.clock is None else job.schedule.clock.t0
    passed = segment.elapsed + t
    of_triggers = _shortfall(clock[3], t0, way * passed) + late
    return clock, (of_input, of_triggers + way * (_shortfall(passed, segment.elapsed, t) + lag))


def _shortfall(total: Array, a: Array, b: Array) -> Array:
    """`a + b - total` with no rounding, for a `total` that is near the sum."""
    is_first = abs(a) > abs(b)
    return (jnp.where(is_first, a, b) - total) + jnp.where(is_first, b, a)


def gaps_on(
    job: Job, x: Array, clock: tuple[Array, ...], counts: Array, gap_noise: Array | None = None
) -> tuple[Array, Array]:
    """`System.gaps` on all the lanes. Joining its blocks only now keeps the lanes side by side."""
    gaps, used = across_lanes(System.gaps, job.system, x, job.per_state, clock, counts, gap_noise)
    return jnp.concatenate(gaps), jnp.concatenate(used)


def field_on(job: Job, segment: Segment, counts: Array | None) -> Rate:
    """The field against the time that has passed in the segment, which always runs forward."""
    m = job.system.m
    sizes = [1] * m if m <= FEW_ROWS else [m]
    counts = counts if job.system.switches.varies else None

    def of_one(*arguments: Any) -> list[Array]:
        rate = System.rate(*arguments)
        return [lax.slice_in_dim(rate, i, i + size) for i, size in enumerate(sizes)]

    def blocks(t: Array, x: Array) -> list[Array]:
        rows = across_lanes(
            of_one, job.system, x, job.per_state, *clock_at(job, segment, t)[:2], counts
        )
        return [segment.direction[None] * block for block in rows]

    return Rate(blocks, counts is not None, job.system.field.program)


def glide(
    job: Job, segment: Segment, counts: Array | None, t: Array, motion: Motion, time: Array
) -> Array:
    """The state after a `time` that is zero but for rounding, and whose derivative is not.

    The method's order must be that of the derivative: Euler's, the midpoint rule, or a whole step.
    """
    rate = jnp.where(jnp.isfinite(motion.rate), motion.rate, 0)
    straight, field = motion.x + time[None] * rate, field_on(job, segment, counts)
    if job.system.order < 2:
        return straight
    if job.system.order == 2:
        curved = motion.x + time[None] * field(t + time / 2, motion.x + time[None] / 2 * rate)
    else:
        curved = explicit.step(field, t, motion.x, rate, time, rate).x
    return jnp.where(jnp.isfinite(curved), curved, straight)


def chosen(mask: Array, new: Any, old: Any) -> Any:
    """`new` in the lanes of `mask`, and `old` in the others."""

    def choose(new: Array, old: Array) -> Array:
        return lax.select(lax.broadcast_in_dim(mask, old.shape, (old.ndim - 1,)), new, old)

    return jax.tree.map(choose, new, old)
