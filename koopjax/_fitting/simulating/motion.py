"""One call of the integrator, which gives every run's states and their sensitivities.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import cores, kept, on_all_cores, on_cpu
from koopjax._fitting.simulating import directions
from koopjax._fitting.simulating.directions import Launch
from koopjax._ode import batch, stiffness
from koopjax._ode.job import control
from koopjax._ode.status import NOT_STIFF, POSTPONED, STIFF, Status
from koopjax._problem.schedule import Schedule
from koopjax._types import AnyArray, ArrayModule, PyTree

# A component that has shown no size yet is taken to be this share of the largest.
_UNSEEN_SHARE = 1e-6
# A component within this many roundings of the largest may be nothing but rounding.
_ROUNDING_FACTOR = 1e4
# This many directions fill a CPU's vector, so that a single run keeps it busy.
_VECTOR_WIDTH = 4
# From this many runs on, stepping them side by side gains more from wide vectors than it loses by
# making them wait for one another.
_FEW_RUNS = 64
# If one evaluation of the field and its derivatives has this many operations, a run outlasts the
# 3 ms that it costs to share the runs among the cores.
_SHARED_WORK = 1e4

_Rows = TypeVar("_Rows", np.ndarray, Array)


class StepLimits(NamedTuple):
    """The limits on one call's steps. The first four go into the integrator's `Control`."""

    local_tol: float  # The error allowed in a step, relative to the state.
    max_step_share: float  # The longest step, as a share of its segment.
    max_steps: float  # The number of steps after which a run is given up.
    # The explicit steps that a stiff run would need, or 0 if that is not known.
    explicit_steps: float
    horizon: float  # How far to integrate, after each run's start.


class MotionSummary(NamedTuple):
    """What the host learns of one call, over all its runs. The flags are 0 or 1."""

    steps: float  # The number of steps of the slowest run.
    is_stiff: float  # Whether any run stopped because it needs the implicit method.
    is_slow: float  # Whether any run ran out of steps.
    is_not_stiff: float  # Whether any run stopped because the explicit method would be cheaper.
    # How many steps the explicit method would need. The implicit method is told this if it takes
    # over.
    explicit_steps: float


class RunMotion(NamedTuple):
    """The states of every run at its output times."""

    states: Array  # (N, T, m) They are NaN from where a run fails.
    sensitivities: Array  # (N, D, T, m)
    # (2, N, m) The least and the greatest value of each component along the way.
    extremes: Array


def follow(
    launch: Launch,
    schedule: Schedule,
    size: AnyArray,
    active: AnyArray,
    limits: StepLimits,
    *,
    stiff: bool,
    width: int,
) -> tuple[RunMotion, MotionSummary]:
    """Integrate the runs, on several cores if they are few and large.

    Args:
        launch: The system and the initial states, with their tangents.
        schedule: The segments and the output times.
        size: `(N, m)` how large each component is expected to be, which scales its error.
        active: `(N,)` which runs to integrate.
        limits: The tolerance, and the limits on the steps.
        stiff: Whether to use the implicit method.
        width: The number of directions to integrate, which is at least as many as reach any run.
    """
    settings = np.array(limits, working_dtype())

    def call(*runs: PyTree) -> tuple[RunMotion, Array]:
        return _follow(stiff, width, *runs, settings)

    summary: AnyArray
    shares = min(cores(), len(launch.states.x))
    work = launch.system.field.program.operations * (1 + width)
    if shares > 1 and work >= _SHARED_WORK and _one_run_at_a_time(launch, stiff, width):
        motion, summary = _shared_out(call, (launch, schedule, size), np.asarray(active), shares)
    else:
        motion, summary = call(launch, schedule, size, active)
    return motion, MotionSummary(*np.asarray(summary).tolist())


def _shared_out(
    call: Callable[..., tuple[RunMotion, Array]], runs: PyTree, active: np.ndarray, shares: int
) -> tuple[RunMotion, np.ndarray]:
    """Divide the `runs` into `shares`, apply `call` to each on its own core, and join the results.

    The runs are dealt out in turn. Inactive ones pad the shares to one size, so that one compiled
    program serves them all.
    """
    count, runs = len(active), jax.tree.map(lambda a: a if len(a) == 1 else np.asarray(a), runs)

    def one_share(rows: np.ndarray) -> tuple[tuple[AnyArray, ...], AnyArray]:
        is_active = active[rows % count] & (rows < count)
        motion, summary = jax.device_get(call(*batch.select(runs, rows % count), is_active))
        return (motion.states, motion.sensitivities, *motion.extremes), summary

    def joined(*parts: np.ndarray) -> np.ndarray:
        """Put the shares' results back in the order of the runs, and drop the padding."""
        return np.stack(parts, 1).reshape(-1, *parts[0].shape[1:])[:count]

    rows = np.arange(count + -count % shares).reshape(-1, shares).T
    parts, summaries = zip(*on_all_cores(one_share, rows), strict=True)
    states, sensitivities, low, high = jax.tree.map(joined, *parts)
    motion = RunMotion(*jax.device_put((states, sensitivities, np.stack([low, high]))))
    return motion, _combined(np.stack(summaries), np)


def usable_sizes(size: Array) -> Array:
    """Return the sizes `(N, m)` of the components, with a guess for those that show none."""
    size = jnp.where(jnp.isfinite(size), size, 0)
    largest = size.max(1, keepdims=True)
    largest = jnp.where(largest > 0, largest, 1)
    is_seen = size > _ROUNDING_FACTOR * jnp.finfo(size.dtype).eps * largest
    return jnp.where(is_seen, size, _UNSEEN_SHARE * largest)


@functools.partial(kept, static=2)
def _follow(
    stiff: bool,
    width: int,
    launch: Launch,
    schedule: Schedule,
    size: Array,
    active: Array,
    limits: Array,
) -> tuple[RunMotion, Array]:
    """Run the compiled part of `follow`, whose limits and summary are passed as arrays."""
    local_tol, max_step_share, max_steps, explicit_steps, horizon = limits[:, None]
    segments, (count, m) = schedule.segments, launch.states.x.shape
    # Segments that begin beyond the horizon are given no length, so they cost no steps.
    length = jnp.where(segments.elapsed < horizon[None], segments.length, 0)
    schedule = schedule._replace(segments=segments._replace(length=length))
    # The scale is far below a component's size, so that the component keeps its relative accuracy
    # until it has fallen that far. The data may be of its logarithm.
    scale = usable_sizes(size) * jnp.sqrt(local_tol)[None]
    local_tol = jnp.where(active, local_tol, 0)  # A tolerance of zero leaves a lane idle.
    job, tangents = launch.job(
        schedule,
        control(
            local_tol,
            scale,
            max_step_share=max_step_share,
            max_steps=max_steps,
            explicit_steps=explicit_steps,
        ),
    )
    tangents, unpack = directions.packed(tangents, width)
    lanes = (
        1 if _one_run_at_a_time(launch, stiff, width) else batch.lane_count(job, tangents, stiff)
    )
    result, sensitivities = batch.integrate(
        job, tangents, stiff=stiff, width=lanes, one_kernel=True
    )
    valid = (result.status == 0)[:, None] | (schedule.distances < result.reached[:, None])
    # A run's values are its states at all the times, followed by those of any events.
    output_count = valid.shape[1] * m
    states = jnp.where(
        valid[..., None], result.values[:, :output_count].reshape(count, -1, m), jnp.nan
    )
    sensitivities = unpack(sensitivities[..., :output_count]).reshape(count, -1, *states.shape[1:])
    summary = _combined(_summaries(result.status, result.steps), jnp)
    return RunMotion(states, sensitivities, jnp.stack([result.low, result.high])), summary


def _one_run_at_a_time(launch: Launch, stiff: bool, width: int) -> bool:
    """Return whether to integrate one run at a time.

    A run then waits for no other run's steps or switches, and its directions fill the CPU's
    vectors.
    """
    is_uneven = stiff or bool(launch.system.varies) or not launch.system.field.program.is_small
    return on_cpu() and is_uneven and width >= _VECTOR_WIDTH and len(launch.states.x) < _FEW_RUNS


def _summaries(status: Array, steps: Array) -> Array:
    """Return a row for each run, which holds the fields of its `MotionSummary`."""
    is_slow = (status == int(Status.TOO_MANY_STEPS)) | (status == POSTPONED)
    explicit_steps = stiffness.explicit_steps_after(status, steps)
    parts = steps, status == STIFF, is_slow, status == NOT_STIFF, explicit_steps
    return jnp.stack([part.astype(steps.dtype) for part in parts], 1)


def _combined(summaries: _Rows, xp: ArrayModule) -> _Rows:
    """Reduce rows of summaries to one, by taking the largest value of each field.

    The number of explicit steps becomes 0, for unknown, if it is unknown for any run that must
    change its method.
    """
    by_row, largest = MotionSummary(*summaries.T), MotionSummary(*summaries.max(0))
    is_unknown = xp.any((by_row.is_stiff + by_row.is_slow > 0) & (by_row.explicit_steps == 0))
    return xp.stack(
        largest._replace(explicit_steps=xp.where(is_unknown, 0, largest.explicit_steps))
    )
