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
_VERDICT_CALL_SIZES = {1: 1, 2**4: 2**4, 2**11: 2**8, math.inf: 2**12}
"""How many states one call of `calls.verdicts` judges. Each key is an upper bound on
`Settings.max_states`, and the first bound that holds gives the size. Small calls compile sooner."""

_FEW_STATES = 16  # Up to this many states go one set of lanes at a time, which compiles sooner.
_FEW_NUMBERS = 2**12  # Optimising the verdicts on so few numbers would never pay for its compiling.
# From this many states on, the coarse runs are made first, and the fine runs are then sorted by the
# number of steps that the coarse ones took.
_SORTED_FROM = 2**12
# On an accelerator, a small call is padded to the least of these sizes that holds its runs.
_DEVICE_LANES = (2**10, 2**14)

_runs = kept(calls.runs, static=2)
_verdicts = {flag: kept(calls.verdicts, static=1, optimised=flag) for flag in (False, True)}


def runs(
    problem: OdeProblem,
    points: np.ndarray,
    before: Attempt,
    settings: Settings,
    directions: np.ndarray | None = None,
) -> list[Runs]:
    """Integrate the `points` for one round, and return the coarse runs and then the fine ones.

    With `check=False` the list has one entry, since each point gets only one run. `before` is the
    record of each point's progress so far, and gives its local tolerance. Every point must be due
    for the method, explicit or implicit, that `settings.stiff` names. See `direct.integrate` for
    the other arguments.
    """
    count, job = len(points), problem.job(points[:0], None, interpolate=not settings.stiff)
    tangents = (
        [] if directions is None else [_directions_as_job(job, directions.astype(job.x.dtype))]
    )
    points, shared = points.astype(job.x.dtype, copy=False), (job, settings.limits(), tangents)

    def integrate(rows: np.ndarray, is_coarse: np.ndarray) -> Runs:
        """Make a run for each of these `rows` of the points, in as many calls as that takes.

        `is_coarse` says for each row whether its run is the coarse one.
        """
        width, size = _width_and_call_size(job, tangents, settings, len(rows))
        # A few states are spread over all the cores. The lanes that they leave idle cost little.
        per_call = min(size, width * math.ceil(len(rows) / width / cores())) if on_cpu() else size
        lanes = Lanes(*_rows((points, before.local_tol, before.explicit_steps), rows), is_coarse)

        def call(first: int) -> Runs:
            """Make the runs from number `first` on in one call, padded to `size` lanes."""
            used = min(per_call, len(rows) - first)
            call_lanes = _padded(lanes, first, used, size)
            call_lanes.local_tol[used:] = 0  # A local tolerance of zero leaves the padding idle.
            return _trimmed(_runs(settings.stiff, width, call_lanes, *shared), used)

        firsts = range(0, len(rows), per_call)
        return _joined(on_all_cores(call, firsts) if on_cpu() else list(map(call, firsts)))

    with _on_best_device(problem):
        return _each_run(integrate, count, is_checked=job.options.check)


def _on_best_device(problem: OdeProblem) -> contextlib.AbstractContextManager[object]:
    """Return a context whose default device is the quickest for a round on the host's points."""
    return on_host() if problem.system.is_small else contextlib.nullcontext()


def _each_run(
    integrate: Callable[[np.ndarray, np.ndarray], Runs], count: int, *, is_checked: bool
) -> list[Runs]:
    """Return the coarse and the fine runs of `count` states, or their only runs if unchecked.

    `integrate(rows, is_coarse)` makes one run, coarse or fine, for each state in `rows`.
    """
    rows = np.arange(count)
    if not is_checked:
        return [integrate(rows, np.ones(count, bool))]
    if count < _SORTED_FROM:
        both = integrate(np.tile(rows, 2), np.arange(2 * count) < count)
        return [jax.tree.map(lambda a: a[:count], both), jax.tree.map(lambda a: a[count:], both)]
    # Lanes wait for their slowest, so states with similar numbers of steps go side by side.
    coarse = integrate(rows, np.ones(count, bool))
    # `coarse[0]` is the `Run`, without its derivatives. NumPy sorts 16-bit integers by radix, which
    # is fast.
    order = np.argsort(np.minimum(coarse[0].steps, 2**15 - 1).astype(np.int16), kind="stable")
    places = np.empty_like(order)  # This inverts `order`, to put the fine runs back in place.
    places[order] = rows
    return [coarse, _rows(integrate(order, np.zeros(count, bool)), places)]


def verdicts(
    problem: OdeProblem,
    points: np.ndarray,
    before: Attempt,
    round_runs: list[Runs],
    settings: Settings,
) -> Attempt:
    """Judge one round of the `points`, and return the record of their progress after it.

    `before` is that record before the round. `round_runs` is the result of `runs`: a pair
    `(run, derivatives)` for the coarse runs, and then one for the fine runs.
    """
    job, dtype = problem.job(points[:0], None, interpolate=True), working_dtype()
    target = jax.tree.map(lambda a: np.asarray(a, dtype), settings.target)
    # Count the numbers of one state: its values, their derivatives, and its point.
    # `round_runs[0][1]` holds the derivatives of the coarse runs, which are as many as those of the
    # fine runs.
    numbers = (1 + round_runs[0][1].sensitivities.shape[1]) * problem.width + points.shape[1]
    wanted = next(
        size for limit, size in _VERDICT_CALL_SIZES.items() if settings.max_states <= limit
    )
    size = batch.power_of_two(min(wanted, _NUMBERS_PER_CALL / numbers))
    program = _verdicts[size * numbers > _FEW_NUMBERS]
    per_state, parts = (points.astype(dtype, copy=False), before, round_runs), []
    for first in range(0, len(points), size):
        used = min(size, len(points) - first)
        padded = _padded(per_state, first, used, size)
        # `padded[2]` is the padded `round_runs`. Its last pair starts with the fine `Run`.
        fine_run = padded[2][-1][0]
        fine_run.status[used:] = IDLE  # The copies that fill up a call are not counted.
        # A verdict may hold a NaN or an infinity.
        with jax.debug_nans(False), jax.debug_infs(False), _on_best_device(problem):
            parts.append(_trimmed(program(problem.dtype, padded, job, target), used))
    # The record also keeps the fine `Run`, which is `round_runs[-1][0]`.
    return calls.with_run(_joined(parts), round_runs[-1][0])


def _directions_as_job(job: Job, directions: np.ndarray) -> Job:
    """Return the `directions` as a `Job` of tangents, which is how the integrator takes them.

    `directions` is `(n, m + v)`: each of its `n` rows is a change in a point. The result has
    tangents for the state and for any per-state parameters, and None for every other array.
    """
    x, per_state = np.split(directions[None], [job.system.m], axis=2)
    return jax.tree.map(lambda _: None, job)._replace(
        x=x, per_state=per_state if per_state.size else None
    )


def _rows(tree: _Tree, rows: np.ndarray) -> _Tree:
    """Return the given `rows` of each array in `tree`."""
    return jax.tree.map(lambda a: a.take(rows, axis=0), tree)


def _padded(tree: _Tree, first: int, used: int, size: int) -> _Tree:
    """Return `used` rows of each array from row `first`, with the last repeated to fill `size`."""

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


def _width_and_call_size(
    job: Job, tangents: list[Job], settings: Settings, count: int
) -> tuple[int, int]:
    """Return the width and the size of the calls that make `count` runs.

    The width is the number of lanes that are stepped side by side. The size is the number of runs
    in one call, padding included, and is a multiple of the width.
    """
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
    numbers = batch.sizes_of(job, tangents)[2] * widest  # The numbers that one set of lanes stores.
    return widest, widest * batch.power_of_two(min(_MAX_SETS_PER_CALL, _NUMBERS_PER_CALL / numbers))
