"""A polynomial for a cloud of states: the last one if it still serves, or else a new one.

It is fitted through some of the cloud's own states. The paper's operator carries those where it
can, and the integrator otherwise.
"""

import collections
import threading
from typing import Any, NamedTuple

import numpy as np

from koopjax._maps import stages
from koopjax._maps.domain import Domain
from koopjax._maps.projection import MOST_NODES, Budget, node_count, project
from koopjax._maps.region import Region, node_order, region_of
from koopjax._maps.sampling import drawn
from koopjax._ode.status import Status
from koopjax._solving import arrivals, direct, galerkin, planner, vouching
from koopjax._solving.direct import Checked, Settings
from koopjax._solving.problem import Problem
from koopjax._solving.staging import Request, largest_basis
from koopjax._solving.vouching import CloudMap, Served

FEWEST_STATES = 2048
"""With fewer, the nodes and the check would be much of the cloud."""

SEARCH_SHARE = 0.15
"""The share of the direct method's cost that a search may use. The counts are rough, and a search
that fails must stay within a quarter."""

_GOAL = 0.1  # The error on the nodes, over the tolerance. Other states may err several times more.
_GLANCE = 0.01  # Seconds that the paper's operator gets, however small the cloud.
_POOL = 2**15  # States from which the nodes are chosen.
_CORES = 2  # That the direct method is assumed to have.
_KINKED_AXES = 4  # With more, a check could miss the few states that cross a kink.
_CHAINED_AXES = 3  # With more, no chain pays.
_TERM_SECONDS = 2e-9  # For one term at one state...
_VALUE_SECONDS = 5e-11  # ...and for each value that it adds to.
_KEPT, _KEPT_SIZE = 8, 2**22  # Polynomials that are remembered, and the most coefficients in one.


class _Memory(NamedTuple):
    region: Region
    count: int
    found: CloudMap | None  # None if the search failed.


_memories: collections.OrderedDict[Any, _Memory] = collections.OrderedDict()
_lock = threading.Lock()


def is_worth_trying(method: str, count: int) -> bool:
    return method != "direct" and (method != "auto" or count >= FEWEST_STATES)


def serve(
    problem: Problem,
    points: np.ndarray,
    usable: np.ndarray,
    settings: Settings,
    scouts: tuple[np.ndarray, Checked],
    method: str,
    values: np.ndarray,
) -> Served | None:
    """Write a polynomial's `values` for the `usable` points, and say which of them can be trusted."""
    count, insist, scouted = np.count_nonzero(usable), method != "auto", scouts[1]
    pool = drawn(usable, _POOL)
    region, inside = region_of(points[pool].astype(float))
    if not insist and not problem.system.is_smooth and region.dimension > _KINKED_AXES:
        return None
    key = problem.key(), method, np.frexp(settings.target.columns)[1].tobytes()
    with _lock:
        memory = _memories.get(key)
    if memory is not None and memory.region.resembles(region):
        if memory.found is None and count <= 2 * memory.count and not insist:
            return None
        served = memory.found and vouching.vouch(
            problem, memory.found, points, usable, settings, values
        )
        if served:
            return served
    each = direct.seconds_per_state(problem, settings, scouted) / _CORES
    budget = Budget(planner.SECONDS if insist else SEARCH_SHARE * each * count)
    carried = None
    if method != "map":
        allowance = budget if insist else Budget(max(budget.seconds / 2, _GLANCE))
        carried = galerkin.find(problem, points[scouts[0]], scouted, settings, allowance, insist)
    if carried is None and method == "galerkin":
        return None
    nodes = pool[inside][node_order(region.unit(points[pool[inside]]), min(MOST_NODES, count // 2))]
    # Evaluating must cost well under integrating.
    largest = each * _CORES / 3 / (_TERM_SECONDS + _VALUE_SECONDS * problem.width)
    served = found = None
    for source in (carried, None)[carried is None : 1 if method == "galerkin" else 2]:
        allowance = Budget(max(budget.seconds, 10 * _GLANCE)) if source else budget
        size = np.inf if insist or source else largest
        found = _fit(
            problem, region, points[nodes], settings, scouted, source, allowance, each, size
        )
        served = found and vouching.vouch(problem, found, points, usable, settings, values, nodes)
        if served:
            break
    if not served and (insist or points.shape[1] <= _CHAINED_AXES):
        chosen = carried if method == "galerkin" else None
        served = _by_box(
            problem,
            points,
            usable,
            pool[inside],
            settings,
            scouted,
            budget,
            each,
            chosen,
            insist,
            values,
        )
        if served:
            return served
    with _lock:
        if not served or found.projection.coefficients.size <= _KEPT_SIZE:  # type: ignore[union-attr]
            _memories[key] = _Memory(region, count, found if served else None)
            _memories.move_to_end(key)
        while len(_memories) > _KEPT:
            _memories.popitem(last=False)
    return served or None


def _fit(
    problem: Problem,
    region: Region,
    nodes: np.ndarray,
    settings: Settings,
    scouted: Checked,
    carried: galerkin.Carried | None,
    budget: Budget,
    each: float,
    largest: float,
) -> CloudMap | None:
    pattern = arrivals.pattern_of(problem, scouted)
    settings = settings._replace(linger=pattern.linger)

    def carry(rows: slice) -> np.ndarray:
        if carried is not None:
            return carried.values(nodes[rows].astype(float))
        found = direct.integrate(problem, nodes[rows], settings)
        return np.where((found.status == Status.OK)[:, None], pattern.columns(found.run), np.nan)

    tol, seconds = pattern.tolerances(_GOAL * settings.target.columns[0]), 2 * each
    most = int(min(largest, largest_basis(region.dimension)))
    if most <= region.dimension or node_count(region.dimension + 1, region.dimension) > len(nodes):
        return None
    found = project(
        region.unit(nodes).T, carry, tol, budget, carried.seconds if carried else seconds, most
    )
    if found is None or found.excess > vouching.LIMIT / _GOAL / 2:
        return None
    return CloudMap(region, found, pattern, "galerkin" if carried else "map")


def _by_box(
    problem: Problem,
    points: np.ndarray,
    usable: np.ndarray,
    core: np.ndarray,
    settings: Settings,
    scouted: Checked,
    budget: Budget,
    each: float,
    carried: galerkin.Carried | None,
    insist: bool,
    values: np.ndarray,
) -> Served | None:
    """A flow map on the box around the `core` of the cloud: for a chain, or for a few states."""
    chains = problem.system.observer is None and problem.system.event is None
    if not insist and not (
        chains and problem.system.is_smooth and budget.seconds > planner.CHAIN_SECONDS
    ):
        return None
    box = np.stack([points[core].min(0), points[core].max(0)]).astype(float)
    domain = Domain(box, box[0] == box[1], np.ones(box.shape[1]))
    request = Request(problem, domain, settings, 2 * each, False, direct.state_sizes(scouted))
    plan = planner.plan(request, budget, carried, skip_single=not insist)
    if plan.stages is None:
        return None
    states, slab = np.zeros(len(points), bool), max(2**22 // problem.width, 256)
    for first in range(0, len(points), slab):
        part = slice(first, first + slab)
        values[part] = found = stages.evaluate(plan.stages, points[part].astype(float))
        within = ((points[part] >= box[0]) & (points[part] <= box[1])).all(1)
        states[part] = usable[part] & within & np.isfinite(found).all(1)
    return Served(states, plan.error, "galerkin" if carried else "map")
