"""One call of the integrator: every run's states, and their slopes along the directions."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import LOOPS, on_cpu, remembered
from koopjax._fitting.posing.runs import program
from koopjax._fitting.simulating import directions
from koopjax._fitting.simulating.directions import Start
from koopjax._ode import batch, stiffness
from koopjax._ode.job import Job, control
from koopjax._ode.status import NOT_STIFF, POSTPONED, STIFF, Status
from koopjax._problem.schedule import Schedule

_UNKNOWN = 1e-6  # The size of a component that shows none yet, against the largest.
_VANISHING = 1e4  # A component within this many roundings of the largest may be rounding itself.
_VECTOR = 4  # Directions that fill a CPU's vector.
_FEW_RUNS = 64  # With more, sets of lanes gain more on wide vectors than they lose by waiting.


class Dials(NamedTuple):
    """See `Control`."""

    level: float
    stride: float
    patience: float
    outlook: float
    horizon: float  # How far, after each run's start.


class Summary(NamedTuple):
    """All that the host learns of the runs."""

    steps: float  # Of the slowest.
    is_stiff: float  # Whether any stopped for the implicit method...
    is_slow: float  # ...or ran out of steps...
    is_not_stiff: float  # ...or stopped for the explicit method.
    outlook: float  # For the implicit method, if it takes over.


class Motion(NamedTuple):
    states: Array  # (N, T, m) NaN from where a run fails.
    slopes: Array  # (N, D, T, m)
    extremes: Array  # (2, N, m)


def follow(
    start: Start, schedule: Schedule, size: Any, active: Any, dials: Dials, stiff: bool, width: int
) -> tuple[Motion, Summary]:
    """The runs that are `active`, `(N,)`, whose components have the `size` `(N, m)`.

    At most `width` directions reach a run.
    """
    arguments = start, schedule, size, active, np.array(dials, working_dtype())
    motion, summary = program(_method(stiff, width), LOOPS, *arguments)(*arguments)
    return motion, Summary(*np.asarray(summary).tolist())


def usable(size: Array) -> Array:
    """The sizes `(N, m)` of the components, with a guess for those that show none."""
    size = jnp.where(jnp.isfinite(size), size, 0)
    largest = size.max(1, keepdims=True)
    largest = jnp.where(largest > 0, largest, 1)
    is_seen = size > _VANISHING * jnp.finfo(size.dtype).eps * largest
    return jnp.where(is_seen, size, _UNKNOWN * largest)


@remembered
def _method(stiff: bool, width: int) -> Any:
    return functools.partial(_follow, stiff, width)


def _follow(
    stiff: bool,
    width: int,
    start: Start,
    schedule: Schedule,
    size: Array,
    active: Array,
    dials: Array,
) -> tuple[Motion, Array]:
    level, stride, patience, outlook, horizon = dials[:, None]
    segments, (count, m) = schedule.segments, start.states.x.shape
    length = jnp.where(segments.elapsed < horizon[None], segments.length, 0)
    schedule = schedule._replace(segments=segments._replace(length=length))
    # A component keeps its relative accuracy until it has fallen far: its logarithm may be fitted.
    scale = usable(size) * jnp.sqrt(level)[None]
    level = jnp.where(active, level, 0)
    job, moves = start.job(
        schedule, control(level, scale, stride=stride, patience=patience, outlook=outlook)
    )
    moves, spread = directions.packed(moves, width)
    lanes = 1 if _goes_alone(job, stiff, width) else batch.lane_count(job, moves, stiff)
    run, slopes = batch.integrate(job, moves, stiff=stiff, width=lanes, one_kernel=True)
    valid = (run.status == 0)[:, None] | (schedule.distances < run.reached[:, None])
    wanted = valid.shape[1] * m  # Any events' columns come after.
    states = jnp.where(valid[..., None], run.values[:, :wanted].reshape(count, -1, m), jnp.nan)
    slopes = spread(slopes[..., :wanted]).reshape(count, -1, *states.shape[1:])
    return Motion(states, slopes, jnp.stack([run.low, run.high])), _summary(run.status, run.steps)


def _goes_alone(job: Job, stiff: bool, width: int) -> bool:
    """Whether to take one run at a time. It then waits for no other run's steps or switches."""
    is_uneven = stiff or bool(job.system.varies) or not job.system.field.program.is_plain
    return on_cpu() and is_uneven and width >= _VECTOR and len(job.x) < _FEW_RUNS


def _summary(status: Array, steps: Array) -> Array:
    is_stiff = status == STIFF
    is_slow = (status == int(Status.TOO_MANY_STEPS)) | (status == POSTPONED)
    outlooks = stiffness.outlook_after(status, steps, jnp)
    outlook = jnp.where(((is_stiff | is_slow) & (outlooks == 0)).any(), 0, outlooks.max())
    parts = steps.max(), is_stiff.any(), is_slow.any(), (status == NOT_STIFF).any(), outlook
    return jnp.stack([part.astype(steps.dtype) for part in parts])
