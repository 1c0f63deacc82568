"""One call of the integrator: every run's states, and their slopes along the directions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import cores, kept, on_all_cores, on_cpu
from koopjax._fitting.simulating import directions
from koopjax._fitting.simulating.directions import Start
from koopjax._ode import batch, stiffness
from koopjax._ode.job import control
from koopjax._ode.status import NOT_STIFF, POSTPONED, STIFF, Status
from koopjax._problem.schedule import Schedule

_UNKNOWN = 1e-6  # The size of a component that shows none yet, against the largest.
_VANISHING = 1e4  # A component within this many roundings of the largest may be rounding itself.
_VECTOR = 4  # Directions that fill a CPU's vector.
_FEW_RUNS = 64  # With more, sets of lanes gain more on wide vectors than they lose by waiting.
_SHARED_WORK = 1e4  # Operations in a stage, from which a run outlasts the 3 ms that sharing costs.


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
    settings = np.array(dials, working_dtype())

    def call(*runs: Any) -> Any:
        return _follow(stiff, width, *runs, settings)

    shares = min(cores(), len(start.states.x))
    work = start.system.field.program.operations * (1 + width)
    if shares > 1 and work >= _SHARED_WORK and _goes_alone(start, stiff, width):
        motion, summary = _shared_out(call, (start, schedule, size), np.asarray(active), shares)
    else:
        motion, summary = call(start, schedule, size, active)
    return motion, Summary(*np.asarray(summary).tolist())


def _shared_out(
    call: Callable[..., Any], runs: Any, active: np.ndarray, shares: int
) -> tuple[Motion, np.ndarray]:
    """Each core takes every so-manyth run. Idle ones fill up the shares, so one program serves."""
    count, runs = len(active), jax.tree.map(lambda a: a if len(a) == 1 else np.asarray(a), runs)

    def one_share(rows: np.ndarray) -> Any:
        is_active = active[rows % count] & (rows < count)
        motion, summary = jax.device_get(call(*batch.select(runs, rows % count), is_active))
        return (motion.states, motion.slopes, *motion.extremes), summary

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.stack(parts, 1).reshape(-1, *parts[0].shape[1:])[:count]

    rows = np.arange(count + -count % shares).reshape(-1, shares).T
    parts, summaries = zip(*on_all_cores(one_share, rows), strict=True)
    states, slopes, low, high = jax.tree.map(joined, *parts)
    motion = Motion(*jax.device_put((states, slopes, np.stack([low, high]))))
    return motion, _combined(np.stack(summaries), np)


def usable(size: Array) -> Array:
    """The sizes `(N, m)` of the components, with a guess for those that show none."""
    size = jnp.where(jnp.isfinite(size), size, 0)
    largest = size.max(1, keepdims=True)
    largest = jnp.where(largest > 0, largest, 1)
    is_seen = size > _VANISHING * jnp.finfo(size.dtype).eps * largest
    return jnp.where(is_seen, size, _UNKNOWN * largest)


@functools.partial(kept, static=2)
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
    lanes = 1 if _goes_alone(start, stiff, width) else batch.lane_count(job, moves, stiff)
    run, slopes = batch.integrate(job, moves, stiff=stiff, width=lanes, one_kernel=True)
    valid = (run.status == 0)[:, None] | (schedule.distances < run.reached[:, None])
    wanted = valid.shape[1] * m  # Any events' columns come after.
    states = jnp.where(valid[..., None], run.values[:, :wanted].reshape(count, -1, m), jnp.nan)
    slopes = spread(slopes[..., :wanted]).reshape(count, -1, *states.shape[1:])
    summary = _combined(_summaries(run.status, run.steps), jnp)
    return Motion(states, slopes, jnp.stack([run.low, run.high])), summary


def _goes_alone(start: Start, stiff: bool, width: int) -> bool:
    """Whether to take one run at a time. It then waits for no other run's steps or switches."""
    is_uneven = stiff or bool(start.system.varies) or not start.system.field.program.is_plain
    return on_cpu() and is_uneven and width >= _VECTOR and len(start.states.x) < _FEW_RUNS


def _summaries(status: Array, steps: Array) -> Array:
    """A row for each run, with the fields of its `Summary`."""
    is_slow = (status == int(Status.TOO_MANY_STEPS)) | (status == POSTPONED)
    outlook = stiffness.outlook_after(status, steps)
    parts = steps, status == STIFF, is_slow, status == NOT_STIFF, outlook
    return jnp.stack([part.astype(steps.dtype) for part in parts], 1)


def _combined(summaries: Any, xp: Any) -> Any:
    """The largest of each field, but no outlook if a run that must change its method has none."""
    each, largest = Summary(*summaries.T), Summary(*summaries.max(0))
    is_blind = xp.any((each.is_stiff + each.is_slow > 0) & (each.outlook == 0))
    return xp.stack(largest._replace(outlook=xp.where(is_blind, 0, largest.outlook)))
