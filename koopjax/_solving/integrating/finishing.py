"""The direct method for the states of a cloud that are still pending, a block at a time."""

import math
import threading
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from koopjax._compiling import cores, in_threads, on_cpu
from koopjax._memory import is_viewable
from koopjax._progress import progress
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.blocks import Block, Pending, Summary
from koopjax._solving.integrating.direct import Attempt, Settings
from koopjax._solving.problem import OdeProblem

INTEGRATING = "koopjax: integrating"
"""The line of progress."""

_SAMPLE = 2**10  # States, spread over the cloud, that go first to refine the settings.
_BLOCK, _DEVICE_BLOCK = 2**20, 2**26  # Numbers that a block holds, on a CPU and on an accelerator.
_HELD = 8  # Those of a state, besides its values, for each number in its point.
_SMALLEST_BLOCK = 64  # States, however many values each has.


class Finished(NamedTuple):
    """The result of `finish`. Only the first two are on the devices."""

    values: Array  # (N, Q) NaN for a state that failed, and for what comes after an event's stop.
    status: Array  # (N,) Zero for a state that was not pending.
    passed: int
    failed: int
    error: np.ndarray  # (Q,) Each value's largest, among the states that passed.
    failures: tuple[np.ndarray, Attempt] | None  # With `throw`: see `refusals.of_states`.


def finish(
    problem: OdeProblem,
    points: Array,
    pending: Array,
    values: Array,
    settings: Settings,
    *,
    throw: bool = False,
) -> Finished:
    """Integrate the `points`, `(N, m + v)`, that are `pending`, into their rows of `values`.

    `values` is used up. The three arrays may be sharded alike along their first axis. With
    `throw`, the work stops once a state has failed.
    """
    cloud = Pending(problem, points, pending, values)
    # Devices that wait for each other must all be given their programs in one order.
    threads = cores() if is_viewable(points) else 1
    size = _block_size(problem, points.shape[1], cloud.count)
    summaries, failures = [Summary(0, 0, np.zeros(problem.width))], dict[int, Block]()
    lock = threading.Lock()

    def solved(ranks: np.ndarray) -> Block:
        with jax.debug_nans(False), jax.debug_infs(False):  # Each thread has its own switches.
            block = cloud.integrate(ranks, size, settings)
            with lock:
                summaries.append(summary := cloud.keep(block, size))
                if throw and summary.failed:
                    failures[ranks[0]] = cloud.failures(block)
                bar.update(len(ranks))
        return block

    def solve_others(part: range) -> None:
        if not failures:
            others = np.arange(part.start, part.stop)
            solved(others + others // (spacing - 1) + 1)  # The ranks between those of the sample.

    with progress(INTEGRATING, cloud.count) as bar, np.errstate(all="ignore"):
        spacing = max(math.ceil(cloud.count / min(_SAMPLE, size)), 1)
        sample = np.arange(0, cloud.count, spacing)
        first = solved(sample) if len(sample) else None
        if first is not None and (left := cloud.count - len(sample)):
            settings = direct.learned(settings, cloud.verdicts(first, len(sample)))
            length = math.ceil(left / (threads * math.ceil(left / size / threads)))
            parts = [range(i, min(i + length, left)) for i in range(0, left, length)]
            in_threads(solve_others, parts, threads)
    passed, failed, errors = zip(*summaries, strict=True)
    earliest = failures[min(failures)][1:] if failures else None
    values, status = cloud.results
    return Finished(values, status, int(sum(passed)), int(sum(failed)), np.max(errors, 0), earliest)


def _block_size(problem: OdeProblem, dimension: int, count: int) -> int:
    """A power of four, since each size compiles anew."""
    room = (_BLOCK if on_cpu() else _DEVICE_BLOCK) / (problem.width + _HELD * dimension)
    exponent = min(math.floor(math.log(room, 4)), math.ceil(math.log(max(count, _SAMPLE), 4)))
    return max(4**exponent, _SMALLEST_BLOCK)
