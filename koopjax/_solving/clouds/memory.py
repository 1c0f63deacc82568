"""A polynomial for a cloud of states: the last one if it still serves, or else a new one."""

import collections
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from koopjax._maps.region import central_range
from koopjax._solving.clouds.check import CloudMap, Served, check
from koopjax._solving.clouds.cloud import Cloud
from koopjax._solving.clouds.search import Sample, search
from koopjax._solving.problem import OdeProblem

_ALIKE = 0.15  # Of a cloud's range: how far the ends of a second sample of it may lie from those.
_KEPT, _KEPT_SIZE = 8, 2**22  # Polynomials that are remembered, and the most coefficients in one.


class _Memory(NamedTuple):
    ends: np.ndarray  # (2, D) See `central_range`.
    states: int
    sample: Sample
    found: CloudMap | None  # None if the search failed.
    share: float  # Of the states, that it served.


_memories: collections.OrderedDict[Any, _Memory] = collections.OrderedDict()
_lock = threading.Lock()


def serve(
    cloud: Cloud,
    drawn: np.ndarray,
    problem: OdeProblem,
    tol: Any,
    method: str,
    solve_sample: Callable[[], Sample],
) -> tuple[Sample, Served | None]:
    """A sample, and a polynomial's values if it can be trusted for enough of the states.

    `drawn` are some of those at random. The sample of an earlier cloud like them may stand in.
    """
    field, *numbers = problem.key()
    key = field, *numbers, method, None if tol is None else repr(np.asarray(tol).tolist())
    ends = central_range(drawn)
    with _lock:
        memory = _memories.get(key)
        same_field = [m.found for k, m in _memories.items() if m.found and k[0] == field]
    is_hopeless = False
    if memory and (abs(ends - memory.ends) <= _ALIKE * np.ptp(memory.ends, axis=0)).all():
        if memory.found and (served := check(cloud, memory.found, memory.share).result):
            return memory.sample, _as_asked(served, memory.sample)
        is_hopeless = not memory.found and len(cloud) <= 2 * memory.states and method == "auto"
    sample = solve_sample()
    if is_hopeless:
        return sample, None
    compiled = same_field[-1].evaluator.chain.terms if same_field else ()
    served = search(cloud, sample, method, compiled)
    if served is None:
        _remember(key, _Memory(ends, len(cloud), sample, None, 0.0))
        return sample, None
    if served.found.evaluator.chain.table.size <= _KEPT_SIZE:
        share = served.evaluated.served / len(cloud)
        _remember(key, _Memory(ends, len(cloud), sample, served.found, share))
    return sample, _as_asked(served, sample)


def _remember(key: Any, memory: _Memory) -> None:
    with _lock:
        _memories[key] = memory
        _memories.move_to_end(key)
        while len(_memories) > _KEPT:
            _memories.popitem(last=False)


def _as_asked(served: Served, sample: Sample) -> Served:
    """Observables are taken to use as much of their tolerance as the states do of theirs."""
    if sample.problem.system.observer is None:
        return served
    used = np.max(served.error / served.found.tol[: len(served.error)])
    return served._replace(error=used * sample.settings.target.columns[0])
