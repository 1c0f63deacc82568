"""The search for a cloud's polynomial: by the Koopman matrix, or else by the integrator.

The search tries each way to propagate the nodes, with each way to place them, until a polynomial
passes its check on the cloud. Its last try is a chain of polynomials. Unless the user insists on a
method, its budget is a share of what the direct method would cost, so a failure wastes little.
"""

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
from koopjax._solving.planning.courses import UsualCourse, usual_course
from koopjax._solving.planning.galerkin import NodePropagator
from koopjax._solving.planning.planner import CheckResult, Polynomial, Task
from koopjax._solving.planning.request import Request
from koopjax._solving.problem import OdeProblem

SEARCH_SHARE = 0.15
"""The share of the direct method's cost that a search may use, and as much again if it is about to
succeed. The counts are rough."""

# Nodes that are states of the cloud may use this share of the tolerance. Other states may err
# several times more.
_STATE_NODES_GOAL = 0.1
_EXTRA_SECONDS = 0.01  # With this much more budget, even a small cloud tries the Koopman matrix.
_ASSUMED_CORES = 2  # The direct method's cost is estimated for this many cores.
_MAX_CHAIN_AXES = 3  # With more axes than this, no chain pays.
_MIN_CHAIN_SECONDS = 0.5  # With a smaller budget than this, no chain has a chance.
_EVALUATION_SHARE = 0.3  # Evaluating a polynomial may cost this share of the direct method.
_TERM_SECONDS = 1e-9  # One term costs about this at one state.
_VALUE_SECONDS = 3e-11  # A term costs about this much more for each value that it adds to.


class Sample(NamedTuple):
    """What is known of a cloud before any polynomial is tried."""

    problem: OdeProblem
    points: np.ndarray  # The few points that were integrated.
    settings: Settings  # The settings that they showed for the rest.
    solved: Attempt  # Their solution.


def search(cloud: Cloud, sample: Sample, method: str, compiled: Terms) -> Served | None:
    """Return a new polynomial that has passed its check on the cloud, or None if none is found.

    `compiled` are the terms of an earlier polynomial, whose compiled program may be used again.
    """
    observer = None
    if sample.problem.system.observer is not None:
        problem, settings, solved, observer = observing.for_states(*sample)
        sample = Sample(problem, sample.points, settings, solved)
    if not (sample.solved.status == Status.OK).any():
        return None
    problem, insist = sample.problem, method != "auto"
    pool = cloud.take(cloud.draw(POOL, seed=1)).astype(float)
    pool = np.vstack([pool[np.isfinite(pool).all(1)], sample.points])
    domain, inside = region_of(pool)
    if not insist and problem.system.has_hidden_switches:
        return None
    course = usual_course(problem, sample.points, sample.solved)
    settings = sample.settings._replace(overrun=course.overrun)
    seconds = direct.seconds_per_state(problem, settings, sample.solved)
    max_terms = _EVALUATION_SHARE * seconds / (_TERM_SECONDS + _VALUE_SECONDS * problem.width)
    request = Request(
        problem, domain, settings, seconds / _ASSUMED_CORES, direct.state_sizes(sample.solved)
    )
    columns = functools.partial(course.columns, problem)
    request = request._replace(most_terms=np.inf if insist else max_terms, columns=columns)
    allowed = covering.SECONDS if insist else SEARCH_SHARE * request.node_seconds * len(cloud)
    budget, z = Budget(allowed + _EXTRA_SECONDS, allowed), domain.unit(domain.locate(pool[inside]))

    def check_on_cloud(name: str, polynomial: Polynomial) -> CheckResult:
        """Check a `polynomial` on the cloud. `name` is the method that propagated its nodes."""
        candidate = cloud_map(
            [polynomial.stage],
            polynomial.probes,
            polynomial.error,
            request,
            course,
            observer,
            compiled,
        )
        return check(cloud, candidate._replace(method=name))

    for name, propagator in _sources(sample, request, course, budget, method):
        for task in _tasks(request, propagator, course, z, insist=insist):
            # The operator has proved itself by now, so its projection is no gamble.
            allowance = Budget(covering.SECONDS) if name == "galerkin" else budget
            task = task if name == "galerkin" else task._replace(largest=request.most_terms)
            verdict = planner.plan(task, allowance, functools.partial(check_on_cloud, name))
            if verdict.result is not None:
                return verdict.result
    could_pay = domain.dimension <= _MAX_CHAIN_AXES and budget.seconds > _MIN_CHAIN_SECONDS
    if method == "map" or (method == "auto" and could_pay and problem.system.is_smooth):
        # A chain projects no clearances.
        course = course._replace(near=np.zeros_like(course.near), tol=course.tol[:0])
        request = request._replace(columns=functools.partial(course.columns, problem))
        plan = covering.chained(request, budget, covering.Plan(None, np.empty(0)))
        if plan.stages is not None:
            candidate = cloud_map(
                plan.stages, np.empty((0, 0)), plan.error, request, course, observer, ()
            )
            return check(cloud, candidate).result
    return None


def _sources(
    sample: Sample, request: Request, course: UsualCourse, budget: Budget, method: str
) -> Iterator[tuple[str, NodePropagator]]:
    """Yield the ways to propagate the nodes, each with its method's name, in the order to try."""
    integrator, width = request.propagator(), request.problem.width
    if method == "galerkin" or (method == "auto" and not course.near.any()):
        arguments = sample.problem, sample.points, sample.solved, sample.settings, budget
        operator = galerkin.find(*arguments, method != "auto")
        if operator is not None and course.near.any():  # Only the integrator knows the clearances.
            # So the values come from the operator, and the columns after them from the integrator.
            both = operator.values, integrator.values
            operator = integrator._replace(
                values=lambda x: np.c_[both[0](x), both[1](x)[:, width:]]
            )
        if operator is not None:
            yield "galerkin", operator
    if method != "galerkin":
        yield "map", integrator


def _tasks(
    request: Request,
    propagator: NodePropagator,
    course: UsualCourse,
    z: np.ndarray,
    *,
    insist: bool,
) -> Iterator[Task]:
    """Yield the planner's tasks, one for each way to place the nodes, in the order to try.

    Each row of `z` is a state of the cloud, in the domain's unit cube. The nodes cover the domain
    if those states do. Otherwise, or if that fails, the nodes are chosen among those states.
    """
    tol = np.r_[request.settings.target.columns[0], course.tol]
    covered = Task(request.domain, propagator, tol, attempts=1)
    is_full = not course.counts.size and not course.fixed.size and fills_cube(z)
    if is_full:
        yield covered
    yield covered._replace(
        nodes=z[node_order(z, min(MOST_NODES, len(z) // 2))], goal=_STATE_NODES_GOAL
    )
    if insist and not is_full:  # There may be too few states to fit through.
        yield covered._replace(attempts=planner.ATTEMPTS)
