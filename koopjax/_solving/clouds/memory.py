"""A polynomial for a cloud of states: the last one if it still serves, or else a new one."""

import collections
import threading
from typing import Any, NamedTuple

import numpy as np

from koopjax._maps.region import central_range
from koopjax._ode.status import Status
from koopjax._solving.clouds import observing
from koopjax._solving.clouds.check import CloudMap, Served, check
from koopjax._solving.clouds.cloud import Cloud
from koopjax._solving.clouds.search import Sample, search

_ALIKE = 0.15  # Of a cloud's range: how far the ends of a second sample of it may lie from those.
_KEPT, _KEPT_SIZE = 8, 2**22  # Polynomials that are remembered, and the most coefficients in one.


class _Memory(NamedTuple):
    ends: np.ndarray  # (2, D) See `central_range`.
    tol: np.ndarray
    states: int
    found: CloudMap | None = None  # None if the search failed.
    share: float = 0.0  # Of the states, that it served.

    def is_like(self, other: "_Memory") -> bool:
        is_near = abs(self.ends - other.ends) <= _ALIKE * np.ptp(self.ends, axis=0)
        return bool(is_near.all() and (abs(np.log2(self.tol / other.tol)) < 1).all())


_memories: collections.OrderedDict[Any, _Memory] = collections.OrderedDict()
_lock = threading.Lock()


def serve(cloud: Cloud, drawn: np.ndarray, sample: Sample, method: str) -> Served | None:
    """A polynomial's values, if it can be trusted for enough states. `drawn` are some at random."""
    if sample.problem.system.observer is None:
        return _serve_states(cloud, drawn, sample, method)
    problem, settings, solved, observer = observing.for_states(*sample[:4])
    plain = Sample(problem, sample.points, settings, solved, observer)
    if (served := _serve_states(cloud, drawn, plain, method)) is None:
        return None
    used = np.max(served.error / plain.settings.target.columns)
    return served._replace(error=used * sample.settings.target.columns[0])


def _serve_states(cloud: Cloud, drawn: np.ndarray, sample: Sample, method: str) -> Served | None:
    if not (sample.solved.status == Status.OK).any():
        return None
    key, tol = (*sample.problem.key(), method), sample.settings.target.columns[0]
    now = _Memory(central_range(drawn), tol, len(cloud))
    with _lock:
        memory = _memories.get(key)
        same_field = [
            m.found for (field, *_), m in _memories.items() if m.found and field == key[0]
        ]
    if memory is not None and memory.is_like(now):
        if memory.found is None and len(cloud) <= 2 * memory.states and method == "auto":
            return None
        if memory.found is not None:
            found = memory.found.observed_by(sample.observer).held_to(sample.settings)
            if served := check(cloud, found, memory.share).result:
                return served
    served = search(
        cloud, sample, method, same_field[-1].evaluator.chain.terms if same_field else ()
    )
    if served is not None:
        now = now._replace(found=served.found, share=served.evaluated.served / len(cloud))
    if served is None or served.found.evaluator.chain.table.size <= _KEPT_SIZE:
        with _lock:
            _memories[key] = now
            _memories.move_to_end(key)
            while len(_memories) > _KEPT:
                _memories.popitem(last=False)
    return served
