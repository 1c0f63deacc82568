"""A flow map for a whole domain: one polynomial or else a chain, checked where it errs most."""

from typing import NamedTuple

import numpy as np

from koopjax._checks import working_dtype
from koopjax._maps.projection import Budget
from koopjax._maps.stages import Stage
from koopjax._solving.planning import chaining, planner, transition
from koopjax._solving.planning.checking import check_domain, limit_on, rows_at_once
from koopjax._solving.planning.galerkin import NodePropagator
from koopjax._solving.planning.planner import GOAL, LIMIT, CheckResult, Polynomial, Task
from koopjax._solving.planning.request import Request

SECONDS = 7.0
"""One plan may take this many counted seconds, so that a refusal comes in about ten."""

# A chain is tried on at most this many axes. With more, a stage has no room for cubic terms, and
# gains nothing.
_MAX_CHAINED_AXES = 18
# A stage's relative tolerance must be at least this many roundings.
_MIN_STAGE_ROUNDINGS = 30


class Plan(NamedTuple):
    """The polynomials of a flow map, or what is known about the failure to find them."""

    stages: list[Stage] | None  # They are None if the tolerance was not met.
    error: np.ndarray  # (Q,) The largest error that was found in each output.
    good_until: float = 0.0  # The signed time from t0 up to which a failed plan was good.
    amplified: bool = False  # Whether every stage was accurate, and the result still was not.


def single(request: Request, budget: Budget, propagator: NodePropagator) -> Plan:
    """Plan one polynomial for the whole horizon, with the nodes' values from `propagator`."""
    tol, times = request.settings.target.columns[0], np.arange(request.problem.shape[0])
    fitted = slice(request.fitted_columns if request.grid else None)
    on_nodes = request._replace(columns=lambda run, x: request.columns(run, x)[:, fitted])

    def check(polynomial: Polynomial) -> CheckResult:
        """Complete the polynomial across flat sides and through time, and check it."""
        stage = polynomial.stage._replace(outputs=times)
        stage = transition.across_flat_sides(on_nodes, stage, tol[fitted])
        if request.grid is not None:
            stage = stage.through_time(request.grid, request.problem.timeline.ts)
        return check_domain(request.domain, [stage], request.errors, tol)

    limit = limit_on(request.domain)
    source = propagator._replace(values=lambda points: propagator.values(points)[:, fitted])
    task = Task(request.domain, source, tol[fitted], goal=GOAL / LIMIT * limit, limit=limit)
    planned, error, _ = planner.plan(task, budget, check)
    # A dense map that failed on its nodes has errors for those alone.
    return Plan(planned, np.resize(error, len(tol)))


def chained(request: Request, budget: Budget, failure: Plan) -> Plan:
    """Plan a chain of polynomials through integrated nodes.

    If the chain fails its check, it is built again with a tighter tolerance for each stage.
    `failure` is the result of the attempt before this one, and is returned if no chain is tried.
    """
    problem, domain, target = request.problem, request.domain, request.settings.target
    if problem.system.events or domain.dimension > _MAX_CHAINED_AXES:
        return failure
    share, guides, tol = chaining.FIRST_SHARE, chaining.guides(domain), target.columns[0]
    relative_tol = np.min(target.tol / request.sizes)
    for _ in range(planner.ATTEMPTS):
        if share * relative_tol < _MIN_STAGE_ROUNDINGS * np.finfo(working_dtype()).eps:
            break
        chain, good_until = chaining.build(request, share * relative_tol, guides, budget)
        if chain is None:
            return failure if failure.amplified else failure._replace(good_until=good_until)
        suspects = chaining.most_stretched(domain, chain, guides[: rows_at_once(len(tol))])
        passed, error, worst = check_domain(domain, chain, request.errors, tol, suspects)
        if passed:
            return Plan(chain, error)
        good = (error <= tol).reshape(problem.shape).all(1)
        elapsed = problem.timeline.ts - problem.timeline.t0
        before = elapsed[abs(elapsed) < abs(elapsed[~good]).min(initial=np.inf)]
        failure = Plan(None, error, before[abs(before).argmax()] if len(before) else 0.0, True)
        assert worst is not None
        # If the worst points left a stage's box, they now guide the next chain to hold them.
        guides = np.vstack([guides, worst])
        if np.isfinite(error).all():
            share /= 3 * np.max(error / tol) / limit_on(domain)
    return failure
