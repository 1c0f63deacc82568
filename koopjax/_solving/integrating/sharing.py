"""One round for any number of points on the host, shared out between calls of one shape.

Each new shape costs a second or more of compiling. So a sample, the nodes, the checks and the rest
of a cloud are all cut or padded to one, and the calls run on all the cores.
"""

import math
from typing import TypeVar

import jax
import numpy as np

from koopjax._checks import working_dtype
from koopjax._compiling import cores, kept, on_all_cores, on_cpu
from koopjax._ode import batch
from koopjax._ode.job import Job
from koopjax._ode.status import IDLE
from koopjax._solving.integrating import calls
from koopjax._solving.integrating.calls import Lanes, Settings
from koopjax._solving.integrating.pairs import Attempt, Runs
from koopjax._solving.problem import OdeProblem

_Tree = TypeVar("_Tree")

_NUMBERS = 2**18  # That one call returns, where there is a choice.
_SETS = 32  # The most sets of lanes in one call. They take some milliseconds.
_JUDGED = {1: 1, 2**4: 2**4, 2**11: 2**8, math.inf: 2**12}
"""The states that one call judges, in a cloud of up to so many. Small calls compile sooner."""

_FEW = 16  # Up to so many states are integrated one set of lanes at a time, which compiles sooner.
_FEW_NUMBERS = 2**12  # Optimising the verdicts on so few would never pay for its compiling.
_SORTED = 2**12  # States from which the two runs are made one after the other.
_DEVICE_LANES = (2**10, 2**14)  # On an accelerator, fewer runs are padded only to these.

_runs = kept(calls.runs, static=2)
_verdicts = {flag: kept(calls.verdicts, static=1, optimised=flag) for flag in (False, True)}


def runs(
    problem: OdeProblem,
    points: np.ndarray,
    before: Attempt,
    settings: Settings,
    directions: np.ndarray | None = None,
) -> list[Runs]:
    """The coarse and the fine runs of a round, by the method of `settings`: see `direct.integrate`.

    All the points must be due for that method, `before` the round.
    """
    count, job = len(points), problem.job(points[:0], None, not settings.stiff)
    moves = [] if directions is None else [_moves(job, directions.astype(job.x.dtype))]
    points, shared = points.astype(job.x.dtype, copy=False), (job, settings.limits(), moves)

    def integrate(rows: np.ndarray, is_coarse: np.ndarray) -> Runs:
        width, size = _shape(job, moves, settings, len(rows))
        # A few states are spread over all the cores. The lanes that they leave idle cost little.
        length = min(size, width * math.ceil(len(rows) / width / cores())) if on_cpu() else size
        lanes = Lanes(*_rows((points, before.local_tol, before.explicit_steps), rows), is_coarse)

        def call(first: int) -> Runs:
            used = min(length, len(rows) - first)
            mine = _padded(lanes, first, used, size)
            mine.local_tol[used:] = 0
            return _trimmed(_runs(settings.stiff, width, mine, *shared), used)

        firsts = range(0, len(rows), length)
        return _joined(on_all_cores(call, firsts) if on_cpu() else list(map(call, firsts)))

    rows = np.arange(count)
    if not job.options.check:
        return [integrate(rows, np.ones(count, bool))]
    if count < _SORTED:
        both = integrate(np.tile(rows, 2), np.arange(2 * count) < count)
        return [jax.tree.map(lambda a: a[:count], both), jax.tree.map(lambda a: a[count:], both)]
    # Lanes wait for their slowest, so states that took alike many steps go side by side.
    coarse = integrate(rows, np.ones(count, bool))
    order = np.argsort(np.minimum(coarse[0].steps, 2**15 - 1).astype(np.int16), kind="stable")
    places = np.empty_like(order)
    places[order] = rows
    return [coarse, _rows(integrate(order, np.zeros(count, bool)), places)]


def verdicts(
    problem: OdeProblem, points: np.ndarray, before: Attempt, found: list[Runs], settings: Settings
) -> Attempt:
    """The points after a round, from the `runs` that it has `found`."""
    job, dtype = problem.job(points[:0], None, True), working_dtype()
    target = jax.tree.map(lambda a: np.asarray(a, dtype), settings.target)
    numbers = (1 + found[0][1].sensitivities.shape[1]) * problem.width + points.shape[1]
    wanted = next(size for most, size in _JUDGED.items() if settings.most <= most)
    size = batch.power_of_two(min(wanted, _NUMBERS / numbers))
    program = _verdicts[size * numbers > _FEW_NUMBERS]
    per_state, parts = (points.astype(dtype, copy=False), before, found), []
    for first in range(0, len(points), size):
        used = min(size, len(points) - first)
        mine = _padded(per_state, first, used, size)
        mine[2][-1][0].status[used:] = IDLE  # The copies that fill up a call are not counted.
        with jax.debug_nans(False), jax.debug_infs(False):  # A verdict may hold either.
            parts.append(_trimmed(program(problem.dtype, mine, job, target), used))
    return calls.with_run(_joined(parts), found[-1][0])


def _moves(job: Job, directions: np.ndarray) -> Job:
    """Directions `(n, m + v)` of a point, as the integrator takes them."""
    x, per_state = np.split(directions[None], [job.system.m], axis=2)
    return jax.tree.map(lambda _: None, job)._replace(
        x=x, per_state=per_state if per_state.size else None
    )


def _rows(tree: _Tree, rows: np.ndarray) -> _Tree:
    return jax.tree.map(lambda a: a.take(rows, axis=0), tree)


def _padded(tree: _Tree, first: int, used: int, size: int) -> _Tree:
    """`used` rows of each array from the `first` on, with copies of the last up to this `size`."""

    def pad(rows: np.ndarray) -> np.ndarray:
        if used == size:
            return rows[first : first + used]
        whole = np.empty((size, *rows.shape[1:]), rows.dtype)
        whole[:used], whole[used:] = rows[first : first + used], rows[first + used - 1]
        return whole

    return jax.tree.map(pad, tree)


def _trimmed(tree: _Tree, used: int) -> _Tree:
    return jax.tree.map(lambda a: np.asarray(a)[:used], tree)


def _joined(parts: list[_Tree]) -> _Tree:
    """The results of all the calls, in arrays that may be written to."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _shape(job: Job, moves: list[Job], settings: Settings, count: int) -> tuple[int, int]:
    """The lanes side by side, and those in one call, for `count` runs."""
    widest = batch.lane_count(job, moves, settings.stiff)
    most = settings.most * (2 if job.options.check else 1)
    if not on_cpu():
        enough = next((lanes for lanes in _DEVICE_LANES if lanes >= count), widest)
        return (min(widest, enough, 2 ** math.ceil(math.log2(most))),) * 2
    if settings.most == 1:
        # A large state fills the vectors alone, and each of its two runs gets a core.
        is_large = not job.system.field.program.is_plain and job.system.m > batch.FEWEST_LANES
        return (1 if is_large else min(widest, most),) * 2
    if settings.most <= _FEW:
        return (min(widest, batch.FEWEST_LANES),) * 2
    numbers = batch.sizes_of(job, moves)[2] * widest
    return widest, widest * batch.power_of_two(min(_SETS, _NUMBERS / numbers))
