"""A plain `solve` of states that have their own times.

No polynomial can serve such states, and each needs a schedule of its own. So they take the rounds
of a traced `solve`, which hold a schedule for each state, as under `vmap`. The host cuts them into
blocks of one shape, which bounds the memory, uses all the cores and stops at the first failure.
"""

import dataclasses
import functools
import math

import jax
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept, on_all_cores, on_cpu
from koopjax._ode import batch
from koopjax._ode.job import Job
from koopjax._ode.status import Status
from koopjax._problem.schedule import Schedule
from koopjax._progress import progress
from koopjax._solving import refusals
from koopjax._solving.answers import in_batch, no_answer, solution_of, with_padding
from koopjax._solving.clouds.cloud import joined, placement
from koopjax._solving.integrating import direct, finishing, traced
from koopjax._solving.mapping.mapped import Answer, answer_of
from koopjax._solving.problem import OdeProblem
from koopjax._solving.solution import Solution
from koopjax._types import AnyArray

_CPU_BLOCKS = (1, 8, 64, 1024)  # The sizes to which states are padded. Each is compiled anew.
_DEVICE_BLOCKS = (1, 2**10, 2**13, 2**16)  # An accelerator needs many states to be busy.
_NUMBERS_PER_STATE = 2**11  # Where the states store more than this, a block has fewer of them.


def solve_at_own_times(
    problem: OdeProblem,
    parts: list[AnyArray],
    is_padding: np.ndarray,
    tol: np.ndarray | None,
    *,
    throw: bool,
) -> Solution:
    """Solve the points that `parts` make side by side, each at its own times.

    `parts` are the initial states and then the per-state parameters. `is_padding` `(..., T)` marks
    the times that are padding, whose outputs are NaN.
    """
    batch = is_padding.shape[:-1]
    sharding, device = placement(parts, batch)
    with jax.default_device(device or jax.default_device.value), np.errstate(all="ignore"):
        if math.prod(batch):
            answer = _in_blocks(problem, joined(parts, batch), tol, throw=throw)
        else:
            answer = no_answer(problem, np)
        solution = solution_of(problem, in_batch(answer, batch), tol, np)
        solution = dataclasses.replace(solution, ys=with_padding(solution.ys, is_padding))
    # The summaries have no batch axes to share out.
    names = [name for name in vars(solution) if name not in ("error", "tol", "_counts")]
    fields = jax.device_put({name: getattr(solution, name) for name in names}, sharding or device)
    error, tol_used = jax.device_put((solution.error, solution.tol))
    return dataclasses.replace(solution, error=error, tol=tol_used, **fields)


def _in_blocks(
    problem: OdeProblem, points: np.ndarray, tol: np.ndarray | None, *, throw: bool
) -> Answer:
    """Solve the `points` `(N, m + v)`, each at its own row of the problem's times."""
    if throw and not np.isfinite(points).all():
        raise refusals.not_finite(points, problem.m)
    size, timeline = _block_size(problem, len(points)), problem.timeline
    tol = None if tol is None else np.full((1, problem.system.k), tol, working_dtype())

    def one_block(first: int) -> Answer:
        """Solve the block of states that starts at the row `first`."""
        used = min(size, len(points) - first)
        rows = first + np.minimum(np.arange(size), used - 1)
        # The rows that fill up a block are not finite, so they take no step and are not counted.
        block_points = np.where((np.arange(size) < used)[:, None], points[rows], np.nan)
        block_problem = dataclasses.replace(problem, timeline=timeline.of_states(rows))
        with jax.debug_nans(False), jax.debug_infs(False):
            answer = _integrate(
                problem.dtype,
                block_problem.job(block_points, None, interpolate=True),
                block_problem.schedule(interpolate=False),
                tol,
            )
        values, status, *summaries = map(np.asarray, answer)
        if throw and status[:used].any():
            failed = int(np.flatnonzero(status)[0])
            raise _refusal(problem, points, first + failed, tol, status[failed])
        bar.update(used)
        return Answer._make([values[:used], status[:used], *summaries])

    firsts = range(0, len(points), size)
    with progress(finishing.INTEGRATING, len(points)) as bar:
        blocks = on_all_cores(one_block, firsts) if on_cpu() else list(map(one_block, firsts))
    values, status, errors, tols, counts = zip(*blocks, strict=True)
    summaries = np.max(errors, 0), np.max(tols, 0), np.sum(counts, 0)
    return Answer._make([np.concatenate(values), np.concatenate(status), *summaries])


@functools.partial(kept, static=1)
def _integrate(dtype: np.dtype, job: Job, stops: Schedule, tol: Array | None) -> Answer:
    """Solve one block. The arguments are those of `traced.integrate`."""
    return answer_of(job, traced.integrate(job, stops, tol, dtype))


def _block_size(problem: OdeProblem, count: int) -> int:
    """Return how many states go into one call, of `count` in all."""
    one = dataclasses.replace(problem, timeline=problem.timeline.of_states(np.zeros(1, int)))
    stored = problem.width + sum(
        leaf.size for leaf in jax.tree.leaves(one.schedule(interpolate=False))
    )
    sizes = _CPU_BLOCKS if on_cpu() else _DEVICE_BLOCKS
    size = next((size for size in sizes if size >= count), sizes[-1])
    return min(size, batch.power_of_two(sizes[-1] / math.ceil(stored / _NUMBERS_PER_STATE)))


def _refusal(
    problem: OdeProblem, points: np.ndarray, row: int, tol: np.ndarray | None, status: int
) -> refusals.AccuracyError:
    """Return the error that explains why the state in this `row` failed with this `status`.

    The state is solved again. Taken alone, it is a problem with ordinary times.
    """
    alone = dataclasses.replace(problem, timeline=problem.timeline.of_state(row))
    point = points[row : row + 1]
    settings, attempt = direct.calibrate(alone, point, tol, 1)
    # Solved alone, the state may narrowly pass. It then keeps the status of its failure.
    attempt.status[attempt.status == Status.OK] = status
    error = refusals.of_states(alone, point, settings, attempt)
    error.add_note(f"This is state number {row} of the batch, at its own times.")
    return error
