"""The search for a cloud's polynomial: by the paper's operator, or else by the integrator."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from koopjax._maps.projection import MOST_NODES, Budget
from koopjax._maps.region import fills_cube, node_order, region_of
from koopjax._ode.status import Status
from koopjax._polynomials.indices import Terms
from koopjax._solving.clouds import observing
from koopjax._solving.clouds.check import Served, check
from koopjax._solving.clouds.cloud import POOL, Cloud
from koopjax._solving.clouds.serving import cloud_map
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.direct import Attempt, Settings
from koopjax._solving.planning import covering, galerkin, planner
from koopjax._solving.planning.carrying import Request
from koopjax._solving.planning.courses import Course, usual_course
from koopjax._solving.planning.galerkin import Carried
from koopjax._solving.planning.planner import CheckResult, Polynomial, Task
from koopjax._solving.problem import OdeProblem

SEARCH_SHARE = 0.15
"""The share of the direct method's cost that a search may use, and as much again if it is about to
succeed. The counts are rough."""

_RAGGED_GOAL = 0.1  # Of the tolerance, if the nodes are states. Others may err several times more.
_GLANCE = 0.01  # Seconds more, so that the paper's operator gets a look however small the cloud.
_CORES = 2  # That the direct method is assumed to have.
_CHAINED_AXES = 3  # With more, no chain pays...
_CHAIN_SECONDS = 0.5  # ...and with less of a budget, none has a chance.
_EVALUATION_SHARE = 0.3  # Of the direct cost.
_TERM_SECONDS = 1e-9  # For one term at one state...
_VALUE_SECONDS = 3e-11  # ...and for each value that it adds to.


class Sample(NamedTuple):
    """What is known of a cloud before any polynomial is tried."""

    problem: OdeProblem
    points: np.ndarray  # The few that were integrated...
    settings: Settings
    solved: Attempt  # ...and what came of them.


def search(cloud: Cloud, sample: Sample, method: str, compiled: Terms) -> Served | None:
    """A new polynomial. A program for the terms in `compiled` is at hand."""
    observer = None
    if sample.problem.system.observer is not None:
        problem, settings, solved, observer = observing.for_states(*sample)
        sample = Sample(problem, sample.points, settings, solved)
    if not (sample.solved.status == Status.OK).any():
        return None
    problem, insist = sample.problem, method != "auto"
    pool = cloud.take(cloud.draw(POOL, 1)).astype(float)
    pool = np.vstack([pool[np.isfinite(pool).all(1)], sample.points])
    domain, inside = region_of(pool)
    if not insist and problem.system.has_hidden_switches:
        return None
    course = usual_course(problem, sample.points, sample.solved)
    settings = sample.settings._replace(overrun=course.overrun)
    seconds = direct.seconds_per_state(problem, settings, sample.solved)
    most = _EVALUATION_SHARE * seconds / (_TERM_SECONDS + _VALUE_SECONDS * problem.width)
    request = Request(
        problem, domain, settings, seconds / _CORES, direct.state_sizes(sample.solved)
    )
    columns = functools.partial(course.columns, problem)
    request = request._replace(most_terms=np.inf if insist else most, columns=columns)
    allowed = covering.SECONDS if insist else SEARCH_SHARE * request.node_seconds * len(cloud)
    budget, z = Budget(allowed + _GLANCE, allowed), domain.unit(domain.locate(pool[inside]))

    def check_on_cloud(name: str, new: Polynomial) -> CheckResult:
        found = cloud_map([new.stage], new.probes, new.error, request, course, observer, compiled)
        return check(cloud, found._replace(method=name))

    for name, carried in _sources(sample, request, course, budget, method):
        for task in _tasks(request, carried, course, z, insist):
            # The operator has proved itself by now, so its projection is no gamble.
            allowance = Budget(covering.SECONDS) if name == "galerkin" else budget
            task = task if name == "galerkin" else task._replace(largest=request.most_terms)
            verdict = planner.plan(task, allowance, functools.partial(check_on_cloud, name))
            if verdict.result is not None:
                return verdict.result
    could_pay = domain.dimension <= _CHAINED_AXES and budget.seconds > _CHAIN_SECONDS
    if method == "map" or (method == "auto" and could_pay and problem.system.is_smooth):
        course = course._replace(near=np.zeros_like(course.near), tol=course.tol[:0])
        request = request._replace(columns=functools.partial(course.columns, problem))
        plan = covering.chained(request, budget, covering.Plan(None, np.empty(0)))
        if plan.stages is not None:
            found = cloud_map(
                plan.stages, np.empty((0, 0)), plan.error, request, course, observer, ()
            )
            return check(cloud, found).result
    return None


def _sources(
    sample: Sample, request: Request, course: Course, budget: Budget, method: str
) -> Iterator[tuple[str, Carried]]:
    """What could carry the nodes, by the name of its method."""
    integrator, width = request.carried(), request.problem.width
    if method == "galerkin" or (method == "auto" and not course.near.any()):
        arguments = sample.problem, sample.points, sample.solved, sample.settings, budget
        operator = galerkin.find(*arguments, method != "auto")
        if operator is not None and course.near.any():  # Only the integrator knows the clearances.
            both = operator.values, integrator.values
            operator = integrator._replace(
                values=lambda x: np.c_[both[0](x), both[1](x)[:, width:]]
            )
        if operator is not None:
            yield "galerkin", operator
    if method != "galerkin":
        yield "map", integrator


def _tasks(
    request: Request, carried: Carried, course: Course, z: np.ndarray, insist: bool
) -> Iterator[Task]:
    """The nodes cover the domain if the cloud's states `z` do. Otherwise they are among those."""
    tol = np.r_[request.settings.target.columns[0], course.tol]
    covered = Task(request.domain, carried, tol, attempts=1)
    is_full = not course.counts.size and not course.fixed.size and fills_cube(z)
    if is_full:
        yield covered
    yield covered._replace(nodes=z[node_order(z, min(MOST_NODES, len(z) // 2))], goal=_RAGGED_GOAL)
    if insist and not is_full:  # There may be too few states to fit through.
        yield covered._replace(attempts=planner.ATTEMPTS)
