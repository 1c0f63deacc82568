"""The model's values, and their exact derivatives in the unknowns, through the integrator.

Runs do not affect one another, so one direction moves a column of the point in every run at once,
and the work is in proportion to the number of runs.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import LOOPS, QUICK
from koopjax._fitting.posing.runs import Runs, Setting, program
from koopjax._fitting.precision import precision
from koopjax._fitting.simulating import steady
from koopjax._ode import batch, stiffness
from koopjax._ode.job import Job, columns_of, control
from koopjax._ode.status import NOT_STIFF, POSTPONED, STIFF, Status
from koopjax._solving.integrating.comparison import STRIDE

_PATIENCE = 5.0  # A trial point may take this many times the steps of the point that it left...
_GRACE = 1500.0  # ...and these, in which the explicit method can find out that it is stiff.
_FIRST_STEPS = 2e5  # A point with no neighbour may take so many steps...
_SEGMENT_STEPS = 100.0  # ...and these for each segment.
_IMPLICIT_SLACK = 10.0  # On the level. The implicit method's estimates are far above its errors.
_UNKNOWN = 1e-6  # The size of a component that shows none yet, against the largest.
_VANISHING = 1e4  # A component within this many roundings of the largest may be rounding itself.


class Care(NamedTuple):
    """How to integrate."""

    level: float  # The error allowed in a step, relative to the state: one of `Precision.levels`.
    horizon: float = np.inf  # How far, after each run's start.
    stiff: bool = False  # Whether to begin with the implicit method.
    size: np.ndarray | None = None  # (N or 1, m) Of the components along a similar motion.
    patience: float | None = None  # The most steps.
    outlook: float = 0.0  # See `Control`.

    def after(self, solved: "Solved") -> "Care":
        """For trial points near one that has been solved."""
        patience = _PATIENCE * solved.steps + _GRACE
        return self._replace(
            stiff=solved.stiff,
            size=abs(solved.extremes).max(0),
            patience=patience,
            outlook=solved.outlook,
        )


class Solved(NamedTuple):
    values: np.ndarray  # (N, T, k) NaN from where a run fails. Meaningless beyond the horizon.
    slopes: np.ndarray  # (N, T, k, D) In the user's units.
    extremes: np.ndarray  # (2, N, m) Of the motion.
    steps: float  # Of the slowest run.
    stiff: bool
    outlook: float = 0.0  # Where the implicit method proved dearer: see `Control`.


def integrate(runs: Runs, values: np.ndarray, care: Care) -> Solved:
    """All the runs at the unknowns `values`, `(R, D)` in the user's units."""
    dtype, (count, m) = working_dtype(), runs.x0.shape
    size = abs(runs.x0) if care.size is None else np.nan_to_num(care.size, posinf=0)
    size = np.broadcast_to(size, (count, m))
    largest = size.max(1, keepdims=True)
    largest = np.where(largest > 0, largest, 1)
    size = np.where(size > _VANISHING * np.finfo(dtype).eps * largest, size, _UNKNOWN * largest)
    # A component keeps its relative accuracy until it has fallen far: its logarithm may be fitted.
    scale = (size * care.level**0.5).astype(dtype)
    segments = runs.schedule.segments.length.shape[1]
    patience = care.patience or _FIRST_STEPS + _SEGMENT_STEPS * segments
    level = care.level * (_IMPLICIT_SLACK if care.stiff else 1)
    # Each lower level has shorter steps, even where the outputs would dictate the same ones.
    stride = STRIDE ** precision().levels.index(care.level)
    dials = np.array([level, stride, patience, care.horizon, care.outlook], dtype)
    point, begun = (runs, values.astype(dtype)), None
    if runs.initial is not None and not runs.initial.program.is_reversible:
        # Initial states that take a loop, as steady ones do, are compiled once for both methods.
        begun = program(_begin, QUICK, *point)(*point)
    arguments = *point, scale, dials, begun
    outputs, report = program(_METHODS[care.stiff], LOOPS, *arguments)(*arguments)
    report = np.asarray(report, float)
    status, steps = report[:, 0], float(report[:, 1].max())
    if not care.stiff and status.any():
        slow = (status == Status.TOO_MANY_STEPS) | (status == POSTPONED)
        if (status == STIFF).any() or (care.patience is None and slow.any()):
            outlook = stiffness.outlook_after(status, report[:, 1])[(status == STIFF) | slow]
            outlook = outlook.max() * outlook.all()
            return integrate(runs, values, care._replace(stiff=True, outlook=outlook))
    if (status == NOT_STIFF).any():
        patience = care.patience and care.patience + care.outlook
        return integrate(runs, values, care._replace(stiff=False, patience=patience))
    outputs = np.asarray(outputs, float).reshape(count, -1, runs.system.k, 1 + values.shape[1])
    outputs = outputs if runs.at_rest is None else steady.put_in(runs, values, outputs)
    extremes = report[:, 2:].reshape(count, 2, m).swapaxes(0, 1)
    return Solved(
        outputs[..., 0],
        outputs[..., 1:],
        extremes,
        steps,
        care.stiff,
        0.0 if care.stiff else care.outlook,
    )


def _begin(runs: Runs, values: Array) -> tuple[Setting, Setting, Array]:
    """The setting, how it moves along a direction for each unknown, and their lengths."""
    # A direction is as long as its unknown is large, so that its slope compares with the state.
    units = jnp.where(values != 0, abs(values), 1)
    directions = jnp.eye(values.shape[1], dtype=values.dtype)[:, None] * units[None]
    setting, moved = jax.vmap(
        lambda direction: jax.jvp(runs.setting, (values,), (direction,)), out_axes=(None, 0)
    )(directions)
    return setting, moved, units


def _solve(
    stiff: bool, runs: Runs, values: Array, scale: Array, dials: Array, begun: Any
) -> tuple[Array, ...]:
    """Each value followed by its slopes, and each run's status, steps and extremes."""
    level, stride, patience, horizon, outlook = dials[:, None]
    setting, moved, units = begun or _begin(runs, values)
    job = runs.job(
        setting, control(level, scale, stride=stride, patience=patience, outlook=outlook)
    )
    segments = job.schedule.segments
    length = jnp.where(segments.elapsed < horizon[None], segments.length, 0)
    job = job._replace(schedule=job.schedule._replace(segments=segments._replace(length=length)))
    moves = _moves(runs, job, moved)
    width = batch.lane_count(job, moves, stiff)
    run, slopes = batch.integrate(job, moves, stiff=stiff, width=width, one_kernel=True)
    assert slopes is not None
    valid = (run.status == 0)[:, None] | (job.schedule.distances < run.reached[:, None])
    wanted = columns_of(runs.system, valid.shape[1]).outputs
    found = jnp.where(jnp.repeat(valid, runs.system.k, axis=1), run.values[:, wanted], jnp.nan)
    slopes = slopes[..., wanted]
    outputs = jnp.concatenate([found[..., None], slopes.swapaxes(1, 2) / units[:, None]], 2)
    counts = jnp.stack([run.status.astype(values.dtype), run.steps], 1)
    return outputs, jnp.concatenate([counts, run.low, run.high], 1)


_METHODS = {stiff: functools.partial(_solve, stiff) for stiff in (False, True)}


def _moves(runs: Runs, job: Job, moved: Setting) -> Job:
    """The job's directions, from those of the setting. What no unknown reaches does not move."""
    still: Any = jax.tree.map(lambda _: None, job)
    numbers = [moved.numbers.get(i) for i in range(len(runs.system.numbers))]
    numbers = [None if move is None else move[None] for move in numbers]
    return still._replace(
        system=dataclasses.replace(still.system, numbers=tuple(numbers)),
        x=moved.x0.swapaxes(0, 1) if runs.places.state or runs.initial else None,
        own=moved.own.swapaxes(0, 1) if runs.places.own else None,
    )
