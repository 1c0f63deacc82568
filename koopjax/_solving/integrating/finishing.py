"""The direct method for the states of a cloud that are still pending, a block at a time.

A state is *pending* if no polynomial has served it. The first block is a sample of those states,
which refines the settings for the others. `blocks.py` integrates each block where its states are.
"""

import math
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from koopjax._compiling import cores, in_threads, on_cpu
from koopjax._memory import is_viewable
from koopjax._progress import progress
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.blocks import Block, BlockSummary, Pending
from koopjax._solving.integrating.direct import Attempt, Settings
from koopjax._solving.problem import OdeProblem
from koopjax._types import Mask

INTEGRATING = "koopjax: integrating"
"""The label of the progress bar."""

_SAMPLE_SIZE = 2**10  # This many states, spread over the cloud, go first to refine the settings.
# A block holds at most this many numbers on a CPU, and on an accelerator. That bounds the memory.
_CPU_BLOCK_NUMBERS, _DEVICE_BLOCK_NUMBERS = 2**20, 2**26
# Besides its values, a state holds about this many numbers for each number in its point.
_NUMBERS_PER_AXIS = 8
_SMALLEST_BLOCK = 64  # A block has room for this many states, however many values each has.


class Finished(NamedTuple):
    """The result of `finish`. Only `values` and `status` are on the devices."""

    values: Array  # (N, Q) They are NaN for a state that failed, and after an event's stop.
    status: Array  # (N,) It is zero for a state that was not pending.
    passed: int  # How many of the pending states met the tolerance.
    failed: int  # How many of them did not.
    error: np.ndarray  # (Q,) Each value's largest error, among the states that passed.
    # With `throw`, some points that failed and their attempt, for `refusals.of_states`.
    failures: tuple[Any, Attempt] | None


def finish(
    problem: OdeProblem,
    points: Array,
    pending: Mask,
    values: Array,
    settings: Settings,
    *,
    throw: bool = False,
) -> Finished:
    """Integrate the `points` `(N, m + v)` that are `pending`, into their rows of `values`.

    The memory of `values` is reused, so the caller must not read it again. The three arrays may be
    sharded alike along their first axis. With `throw`, the work stops once a state has failed.
    """
    cloud = Pending(problem, points, pending, values)
    # Devices that wait for each other must all be given their programs in one order.
    threads = cores() if is_viewable(points) else 1
    size = _block_size(problem, points.shape[1], cloud.count)
    summaries, failures = [BlockSummary(0, 0, np.zeros(problem.width))], dict[int, Block]()
    lock = threading.Lock()

    def solve_block(ranks: np.ndarray) -> Block:
        """Integrate the states with these `ranks` among the pending ones, and store the results."""
        with jax.debug_nans(False), jax.debug_infs(False):  # Each thread has its own flags.
            block = cloud.integrate(ranks, size, settings)
            with lock:
                summaries.append(summary := cloud.keep(block, size))
                if throw and summary.failed:
                    failures[ranks[0]] = cloud.failures(block)
                bar.update(len(ranks))
        return block

    def solve_others(part: range) -> None:
        """Solve a `part` of the states outside the sample, unless a failure has ended the work."""
        if not failures:
            others = np.arange(part.start, part.stop)
            # The sample has every rank that is a multiple of `spacing`, so skip over those.
            solve_block(others + others // (spacing - 1) + 1)

    with progress(INTEGRATING, cloud.count) as bar, np.errstate(all="ignore"):
        # An accelerator takes as long for a sample as for a full block, so one block needs none.
        is_one_block = not on_cpu() and cloud.count <= size
        spacing = 1 if is_one_block else max(math.ceil(cloud.count / min(_SAMPLE_SIZE, size)), 1)
        sample = np.arange(0, cloud.count, spacing)
        first_block = solve_block(sample) if len(sample) else None
        if first_block is not None and (remaining := cloud.count - len(sample)):
            settings = direct.learned(settings, cloud.verdicts(first_block, len(sample)))
            length = math.ceil(remaining / (threads * math.ceil(remaining / size / threads)))
            parts = [range(i, min(i + length, remaining)) for i in range(0, remaining, length)]
            in_threads(solve_others, parts, threads)
    passed, failed, errors = zip(*summaries, strict=True)
    # Of the blocks that failed, take the one that starts first, without its `rows`.
    earliest = failures[min(failures)][1:] if failures else None
    values, status = cloud.results
    return Finished(values, status, int(sum(passed)), int(sum(failed)), np.max(errors, 0), earliest)


def _block_size(problem: OdeProblem, dimension: int, count: int) -> int:
    """Return how many states a block holds, for `count` points of this `dimension`.

    It is a power of four, since each size compiles anew.
    """
    room = (_CPU_BLOCK_NUMBERS if on_cpu() else _DEVICE_BLOCK_NUMBERS) / (
        problem.width + _NUMBERS_PER_AXIS * dimension
    )
    exponent = min(math.floor(math.log(room, 4)), math.ceil(math.log(max(count, _SAMPLE_SIZE), 4)))
    return max(4**exponent, _SMALLEST_BLOCK)
