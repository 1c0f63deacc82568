"""One round for any number of points on the host, shared out between calls of one shape.

Each new shape costs a second or more of compiling. So a sample, the nodes, the checks and the rest
of a cloud are all cut or padded to one shape, and the calls run on all the cores. The programs that
are called are those of `calls.py`.

An accelerator waits for many kernels at every step, however few the states are. So these rounds run
on the host's CPU there too, unless the field is large enough to need the accelerator.
"""

import contextlib
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from koopjax._checks import working_dtype
from koopjax._compiling import cores, kept, on_all_cores, on_cpu, on_host
from koopjax._ode import batch
from koopjax._ode.job import Job
from koopjax._ode.status import IDLE
from koopjax._solving.integrating import calls
from koopjax._solving.integrating.calls import Lanes, Settings
from koopjax._solving.integrating.pairs import Attempt, Runs
from koopjax._solving.problem import OdeProblem

_Tree = TypeVar("_Tree")

_NUMBERS_PER_CALL = 2**18  # One call returns at most this many numbers, where there is a choice.
_MAX_SETS_PER_CALL = 32  # This many sets of lanes keep one call busy for some milliseconds.
_VERDICTS_PER_CALL = {1: 1, 2**4: 2**4, 2**11: 2**8, math.inf: 2**12}
"""How many states one call judges, by the most that the cloud has. Small calls compile sooner."""

_FEW_STATES = 16  # Up to this many states go one set of lanes at a time, which compiles sooner.
_FEW_NUMBERS = 2**12  # Optimising the verdicts on so few numbers would never pay for its compiling.
# From this many states on, the coarse runs are made first, and their steps sort the fine ones.
_SORTED_FROM = 2**12
_DEVICE_LANES = (2**10, 2**14)  # On an accelerator, a few runs are padded only to these sizes.

_runs = kept(calls.runs, static=2)
_verdicts = {flag: kept(calls.verdicts, static=1, optimised=flag) for flag in (False, True)}


def runs(
    problem: OdeProblem,
    points: np.ndarray,
    before: Attempt,
    settings: Settings,
    directions: np.ndarray | None = None,
) -> list[Runs]:
    """Return the coarse and the fine runs of a round, or the only ones if they are unchecked.

    `before` holds the states before the round, which must all be due for the method of `settings`.
    See `direct.integrate` for the other arguments.
    """
    count, job = len(points), problem.job(points[:0], None, interpolate=not settings.stiff)
    tangents = [] if directions is None else [_as_tangents(job, directions.astype(job.x.dtype))]
    points, shared = points.astype(job.x.dtype, copy=False), (job, settings.limits(), tangents)

    def integrate(rows: np.ndarray, is_coarse: np.ndarray) -> Runs:
        """Make a run for each of these `rows` of the points, in as many calls as that takes."""
        width, size = _shape(job, tangents, settings, len(rows))
        # A few states are spread over all the cores. The lanes that they leave idle cost little.
        length = min(size, width * math.ceil(len(rows) / width / cores())) if on_cpu() else size
        lanes = Lanes(*_rows((points, before.local_tol, before.explicit_steps), rows), is_coarse)

        def call(first: int) -> Runs:
            used = min(length, len(rows) - first)
            call_lanes = _padded(lanes, first, used, size)
            call_lanes.local_tol[used:] = 0
            return _trimmed(_runs(settings.stiff, width, call_lanes, *shared), used)

        firsts = range(0, len(rows), length)
        return _joined(on_all_cores(call, firsts) if on_cpu() else list(map(call, firsts)))

    with _on_best_device(problem):
        return _each_run(integrate, count, is_checked=job.options.check)


def _on_best_device(problem: OdeProblem) -> contextlib.AbstractContextManager[object]:
    """Return a context whose default device is the quickest for a round on the host's points."""
    return on_host() if problem.system.is_small else contextlib.nullcontext()


def _each_run(
    integrate: Callable[[np.ndarray, np.ndarray], Runs], count: int, *, is_checked: bool
) -> list[Runs]:
    """Return the runs of a round for `count` states. `integrate(rows, is_coarse)` makes some."""
    rows = np.arange(count)
    if not is_checked:
        return [integrate(rows, np.ones(count, bool))]
    if count < _SORTED_FROM:
        both = integrate(np.tile(rows, 2), np.arange(2 * count) < count)
        return [jax.tree.map(lambda a: a[:count], both), jax.tree.map(lambda a: a[count:], both)]
    # Lanes wait for their slowest, so states with similar numbers of steps go side by side.
    coarse = integrate(rows, np.ones(count, bool))
    order = np.argsort(np.minimum(coarse[0].steps, 2**15 - 1).astype(np.int16), kind="stable")
    places = np.empty_like(order)
    places[order] = rows
    return [coarse, _rows(integrate(order, np.zeros(count, bool)), places)]


def verdicts(
    problem: OdeProblem,
    points: np.ndarray,
    before: Attempt,
    round_runs: list[Runs],
    settings: Settings,
) -> Attempt:
    """Judge the `round_runs` that `runs` has made, and return the states after the round."""
    job, dtype = problem.job(points[:0], None, interpolate=True), working_dtype()
    target = jax.tree.map(lambda a: np.asarray(a, dtype), settings.target)
    numbers = (1 + round_runs[0][1].sensitivities.shape[1]) * problem.width + points.shape[1]
    wanted = next(
        size for limit, size in _VERDICTS_PER_CALL.items() if settings.max_states <= limit
    )
    size = batch.power_of_two(min(wanted, _NUMBERS_PER_CALL / numbers))
    program = _verdicts[size * numbers > _FEW_NUMBERS]
    per_state, parts = (points.astype(dtype, copy=False), before, round_runs), []
    for first in range(0, len(points), size):
        used = min(size, len(points) - first)
        padded = _padded(per_state, first, used, size)
        fine_run = padded[2][-1][0]
        fine_run.status[used:] = IDLE  # The copies that fill up a call are not counted.
        # A verdict may hold a NaN or an infinity.
        with jax.debug_nans(False), jax.debug_infs(False), _on_best_device(problem):
            parts.append(_trimmed(program(problem.dtype, padded, job, target), used))
    return calls.with_run(_joined(parts), round_runs[-1][0])


def _as_tangents(job: Job, directions: np.ndarray) -> Job:
    """Return `n` directions `(n, m + v)` of a point as the integrator takes them: like a job."""
    x, per_state = np.split(directions[None], [job.system.m], axis=2)
    return jax.tree.map(lambda _: None, job)._replace(
        x=x, per_state=per_state if per_state.size else None
    )


def _rows(tree: _Tree, rows: np.ndarray) -> _Tree:
    """Return the given `rows` of each array in `tree`."""
    return jax.tree.map(lambda a: a.take(rows, axis=0), tree)


def _padded(tree: _Tree, first: int, used: int, size: int) -> _Tree:
    """Return `used` rows of each array from the `first` on, padded to `size` with the last."""

    def pad(rows: np.ndarray) -> np.ndarray:
        if used == size:
            return rows[first : first + used]
        padded = np.empty((size, *rows.shape[1:]), rows.dtype)
        padded[:used], padded[used:] = rows[first : first + used], rows[first + used - 1]
        return padded

    return jax.tree.map(pad, tree)


def _trimmed(tree: _Tree, used: int) -> _Tree:
    """Return the first `used` rows of each array, on the host."""
    return jax.tree.map(lambda a: np.asarray(a)[:used], tree)


def _joined(parts: list[_Tree]) -> _Tree:
    """Join the results of all the calls, in arrays that may be written to."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _shape(job: Job, tangents: list[Job], settings: Settings, count: int) -> tuple[int, int]:
    """Return how many lanes go side by side, and how many go in one call, for `count` runs."""
    widest = batch.lane_count(job, tangents, settings.stiff)
    max_runs = settings.max_states * (2 if job.options.check else 1)
    if not on_cpu():
        enough = next((lanes for lanes in _DEVICE_LANES if lanes >= count), widest)
        return (min(widest, enough, 2 ** math.ceil(math.log2(max_runs))),) * 2
    if settings.max_states == 1:
        # A large state fills the vectors alone, and each of its two runs gets a core.
        is_large = not job.system.field.program.is_small and job.system.m > batch.FEWEST_LANES
        return (1 if is_large else min(widest, max_runs),) * 2
    if settings.max_states <= _FEW_STATES:
        return (min(widest, batch.FEWEST_LANES),) * 2
    numbers = batch.sizes_of(job, tangents)[2] * widest
    return widest, widest * batch.power_of_two(min(_MAX_SETS_PER_CALL, _NUMBERS_PER_CALL / numbers))
