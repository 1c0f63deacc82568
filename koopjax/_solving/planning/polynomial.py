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
from koopjax._maps.projection import MOST_NODES, Budget, project
from koopjax._maps.region import Region, node_order, region_of
from koopjax._maps.sampling import drawn
from koopjax._ode.status import Status
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.direct import Checked, Settings
from koopjax._solving.planning import courses, galerkin, planner, vouching
from koopjax._solving.planning.galerkin import Carried
from koopjax._solving.planning.staging import Request, largest_basis
from koopjax._solving.planning.vouching import CloudMap, Served
from koopjax._solving.problem import Problem

FEWEST_STATES = 2048
"""With fewer, the nodes and the check would be much of the cloud."""

SEARCH_SHARE = 0.15
"""The share of the direct method's cost that a search may use. The counts are rough, and a search
that fails must stay within a quarter."""

_GOAL = 0.1  # The error on the nodes, over the tolerance. Other states may err several times more.
_GLANCE = 0.01  # Seconds more, so that the paper's operator gets a look however small the cloud.
_POOL = 2**15  # States from which the nodes are chosen.
_CORES = 2  # That the direct method is assumed to have.
_KINKED_AXES = 4  # With more, a check could miss the few states that cross a loose kink.
_CHAINED_AXES = 3  # With more, no chain pays.
_EVALUATION_SHARE = 0.3  # Of the direct cost.
_SLAB = 2**21  # Values that a chain computes at a time.
_CHECKED_TOGETHER = 2**20  # States. A check takes some tens of bytes for each.
_TERM_SECONDS = 2e-9  # For one term at one state...
_VALUE_SECONDS = 5e-11  # ...and for each value that it adds to.
_KEPT, _KEPT_SIZE = 8, 2**22  # Polynomials that are remembered, and the most coefficients in one.


class _Memory(NamedTuple):
    region: Region
    states: int
    found: CloudMap | None  # None if the search failed.


_memories: collections.OrderedDict[Any, _Memory] = collections.OrderedDict()
_lock = threading.Lock()


def is_worth_trying(method: str, count: int) -> bool:
    return method != "direct" and (method != "auto" or count >= FEWEST_STATES)


class Cloud(NamedTuple):
    """The states, what the scouts found, and where the results go."""

    problem: Problem
    points: np.ndarray  # (N, D)
    usable: np.ndarray  # (N,)
    values: np.ndarray  # (N, Q) To be written.
    settings: Settings
    scouts: np.ndarray  # Their rows.
    scouted: Checked

    @property
    def seconds(self) -> float:
        """What one state costs by the direct method, on one core."""
        return direct.seconds_per_state(self.problem, self.settings, self.scouted)

    @property
    def most_terms(self) -> float:
        """With more, evaluating would not cost well under integrating."""
        return (
            _EVALUATION_SHARE * self.seconds / (_TERM_SECONDS + _VALUE_SECONDS * self.problem.width)
        )

    def vouch(self, found: CloudMap, nodes: np.ndarray) -> Served | None:
        """Write and check the values, a part of the cloud at a time. `nodes` are rows of it."""
        states, error = np.zeros(len(self.points), bool), np.zeros(self.problem.width)
        length = -(-len(states) // -(-len(states) // _CHECKED_TOGETHER))
        for first in range(0, len(states), length):
            part = slice(first, first + length)
            mine = nodes[(nodes >= first) & (nodes < part.stop)] - first
            arrays = self.points[part], self.usable[part], self.settings, self.values[part], mine
            if served := vouching.vouch(self.problem, found, *arrays):
                states[part], error = served.states, np.maximum(error, served.error)
        return Served(states, error, found.method) if states.any() else None


def serve(cloud: Cloud, method: str) -> Served | None:
    """Write a polynomial's values for the cloud, and say which of them can be trusted."""
    problem, count, insist = cloud.problem, int(np.count_nonzero(cloud.usable)), method != "auto"
    pool = drawn(cloud.usable, _POOL)
    region, inside = region_of(cloud.points[pool].astype(float))
    if not insist and problem.system.is_loose and region.dimension > _KINKED_AXES:
        return None
    key = problem.key(), method, np.frexp(cloud.settings.target.columns)[1].tobytes()
    with _lock:
        memory = _memories.get(key)
    if memory is not None and memory.region.resembles(region):
        if memory.found is None and count <= 2 * memory.states and not insist:
            return None
        if served := memory.found and cloud.vouch(memory.found, pool[:0]):
            return served
    found, served = _search(cloud, method, region, pool[inside])
    if served is None or (found and found.projection.coefficients.size <= _KEPT_SIZE):
        with _lock:
            _memories[key] = _Memory(region, count, found)
            _memories.move_to_end(key)
            while len(_memories) > _KEPT:
                _memories.popitem(last=False)
    return served


def _search(
    cloud: Cloud, method: str, region: Region, core: np.ndarray
) -> tuple[CloudMap | None, Served | None]:
    """Try the methods in turn. `core` are rows of the cloud, with no outliers among them."""
    count, insist, carried = int(np.count_nonzero(cloud.usable)), method != "auto", None
    budget = Budget(planner.SECONDS if insist else SEARCH_SHARE * cloud.seconds * count / _CORES)
    budget.seconds += _GLANCE
    if method != "map":
        scouts = cloud.points[cloud.scouts]
        carried = galerkin.find(
            cloud.problem, scouts, cloud.scouted, cloud.settings, budget, insist
        )
    if carried is None and method == "galerkin":
        return None, None
    nodes = core[node_order(region.unit(cloud.points[core]), min(MOST_NODES, count // 2))]
    sources = [carried] * (carried is not None) + [None] * (method != "galerkin")
    for source in sources:
        # The operator has proved itself by now, so its projection is no gamble.
        allowance = Budget(planner.SECONDS) if source else budget
        largest = np.inf if insist or source else cloud.most_terms
        found = _fit(cloud, region, cloud.points[nodes], source, allowance, largest)
        if served := found and cloud.vouch(found, nodes[: found.projection.nodes]):
            return found, served
    system, is_small = cloud.problem.system, cloud.points.shape[1] <= _CHAINED_AXES
    can_chain = system.observer is None and system.is_smooth
    if insist or (can_chain and is_small and budget.seconds > planner.CHAIN_SECONDS):
        return None, _by_box(cloud, core, sources[-1], budget, insist)
    return None, None


def _fit(
    cloud: Cloud,
    region: Region,
    nodes: np.ndarray,
    carried: Carried | None,
    budget: Budget,
    largest: float,
) -> CloudMap | None:
    pattern = courses.pattern_of(cloud.problem, cloud.scouted)
    settings = cloud.settings._replace(linger=pattern.linger)

    def carry(rows: slice) -> np.ndarray:
        if carried is not None:
            return carried.values(nodes[rows].astype(float))
        found = direct.integrate(cloud.problem, nodes[rows], settings)
        return np.where((found.status == Status.OK)[:, None], pattern.columns(found.run), np.nan)

    tol, most = (
        pattern.tolerances(_GOAL * settings.target.columns[0]),
        int(min(largest, largest_basis(region.dimension))),
    )
    if most <= region.dimension:
        return None
    seconds = carried.seconds if carried else cloud.seconds / _CORES
    found = project(region.unit(nodes).T, carry, tol, budget, seconds, most, reach=vouching.REACH)
    if found is None or found.excess * _GOAL > vouching.LIMIT / 2:
        return None
    return CloudMap(region, found, pattern, "galerkin" if carried else "map")


def _by_box(
    cloud: Cloud, core: np.ndarray, carried: Carried | None, budget: Budget, insist: bool
) -> Served | None:
    """A flow map on the box around the cloud's core: for a chain, or for too few states to fit."""
    problem, points = cloud.problem, cloud.points
    box = np.stack([points[core].min(0), points[core].max(0)]).astype(float)
    domain, sizes = (
        Domain(box, box[0] == box[1], np.ones(box.shape[1])),
        direct.state_sizes(cloud.scouted),
    )
    most = np.inf if insist else cloud.most_terms
    request = Request(problem, domain, cloud.settings, cloud.seconds, False, sizes, most)
    plan = planner.plan(request, budget, carried, skip_single=not insist)
    if plan.stages is None:
        return None
    states, slab = np.zeros(len(points), bool), max(_SLAB // problem.width, 1)
    for first in range(0, len(points), slab):
        part = slice(first, first + slab)
        cloud.values[part] = found = stages.evaluate(plan.stages, points[part].astype(float))
        within = ((points[part] >= box[0]) & (points[part] <= box[1])).all(1)
        states[part] = cloud.usable[part] & within & np.isfinite(found).all(1)
    return Served(states, plan.error, "galerkin" if carried else "map")
