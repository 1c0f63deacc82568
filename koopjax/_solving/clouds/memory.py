"""A polynomial for a cloud of states: the last polynomial if it still serves, or a new one.

Users often solve one problem for cloud after cloud. So the outcome of each search is remembered, by
the problem, the method and the tolerance. A remembered polynomial is never trusted as it is: it is
checked again on each new cloud.
"""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from koopjax._maps.region import central_range
from koopjax._solving.clouds.check import CloudMap, Served, check
from koopjax._solving.clouds.cloud import Cloud
from koopjax._solving.clouds.search import Sample, search
from koopjax._solving.problem import OdeProblem

# Two clouds are alike if the ends of their ranges differ by at most this share of the range, as
# those of two samples of one cloud may.
_MAX_END_SHIFT = 0.15
# To bound the memory, only this many searches are remembered, and no larger polynomial than this.
_MAX_MEMORIES, _MAX_COEFFICIENTS = 8, 2**22


class _Memory(NamedTuple):
    """The outcome of one search, and the cloud that it was made for."""

    ends: np.ndarray  # (2, m + v) The cloud's range along each axis: see `central_range`.
    states: int  # How many states the cloud had.
    sample: Sample
    cloud_map: CloudMap | None  # It is None if the search failed.
    share: float  # The share of the states that the polynomial served.


_memories: collections.OrderedDict[tuple[Hashable, ...], _Memory] = collections.OrderedDict()
_lock = threading.Lock()


def serve(
    cloud: Cloud,
    drawn: np.ndarray,
    problem: OdeProblem,
    tol: np.ndarray | None,
    method: str,
    solve_sample: Callable[[], Sample],
) -> tuple[Sample, Served | None]:
    """Return a solved sample, and a polynomial's values if it can be trusted for enough states.

    `drawn` are some of the cloud's points, at random. `solve_sample` solves a sample of the cloud.
    It is not called if the polynomial of an earlier, similar cloud serves, whose sample stands in.
    """
    # `field` is the problem's structure without its numbers, so a sweep over parameters shares it.
    field, *numbers = problem.key()
    key = field, *numbers, method, None if tol is None else repr(np.asarray(tol).tolist())
    ends = central_range(drawn)
    with _lock:
        memory = _memories.get(key)
        same_field = [m.cloud_map for k, m in _memories.items() if m.cloud_map and k[0] == field]
    is_hopeless = False
    if memory and (abs(ends - memory.ends) <= _MAX_END_SHIFT * np.ptp(memory.ends, axis=0)).all():
        if memory.cloud_map and (served := check(cloud, memory.cloud_map, memory.share).result):
            return memory.sample, _as_asked(served, memory.sample)
        # A search that failed is repeated only for a much larger cloud, or if the user insists.
        is_hopeless = not memory.cloud_map and len(cloud) <= 2 * memory.states and method == "auto"
    sample = solve_sample()
    if is_hopeless:
        return sample, None
    compiled = same_field[-1].evaluator.chain.terms if same_field else ()
    served = search(cloud, sample, method, compiled)
    if served is None:
        _remember(key, _Memory(ends, len(cloud), sample, None, 0.0))
        return sample, None
    if served.cloud_map.evaluator.chain.table.size <= _MAX_COEFFICIENTS:
        share = served.evaluated.served / len(cloud)
        _remember(key, _Memory(ends, len(cloud), sample, served.cloud_map, share))
    return sample, _as_asked(served, sample)


def _remember(key: tuple[Hashable, ...], memory: _Memory) -> None:
    """Store a `memory`, and forget the oldest if there are too many."""
    with _lock:
        _memories[key] = memory
        _memories.move_to_end(key)
        while len(_memories) > _MAX_MEMORIES:
            _memories.popitem(last=False)


def _as_asked(served: Served, sample: Sample) -> Served:
    """Return `served` with the error of the outputs that the user asked for.

    The polynomial gives states. Observables are taken to use as much of their tolerance as the
    states do of theirs.
    """
    if sample.problem.system.observer is None:
        return served
    share_used = np.max(served.error / served.cloud_map.tol[: len(served.error)])
    return served._replace(error=share_used * sample.settings.target.columns[0])
