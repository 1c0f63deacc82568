"""A flow map for a whole domain: one polynomial or else a chain, then the check."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from koopjax._checks import working_dtype
from koopjax._maps import stages
from koopjax._maps.projection import Budget
from koopjax._maps.stages import Stage
from koopjax._solving.integrating import direct
from koopjax._solving.planning import chaining, vouching
from koopjax._solving.planning.galerkin import Carried
from koopjax._solving.planning.staging import Request, project_stage

SECONDS = 7.0
"""Counted seconds for one plan, so that a refusal comes in about ten."""

CHAIN_SECONDS = 0.5
"""The least with which a chain has a chance."""

_ATTEMPTS = 4
_CHAINED_AXES = 18  # With more, a stage has no room for cubic terms, and gains nothing.
_CHECKS = 512  # Points in the first round of a check. Later rounds close in on the worst.
_CLIMBS = 2
_LEADS = 8  # The worst points, which a round starts from.
_FIRST_SHARE = 0.005  # Of the tolerance, for each stage of a chain. Later stages amplify its error.
_FINEST = 30  # Roundings. No stage can be asked for less.


class Plan(NamedTuple):
    stages: list[Stage] | None  # None if the tolerance was not met.
    error: np.ndarray  # (Q,) That was reached.
    held: float = 0.0  # The signed time from t0 up to which a failed plan was good.
    amplified: bool = False  # Whether every stage was accurate, and the result still was not.


def plan(
    request: Request, budget: Budget, carried: Carried | None, skip_single: bool = False
) -> Plan:
    """Nodes are carried by the operator in `carried`, or else by the integrator."""
    problem, domain, settings = request[:3]
    tol, times = settings.target.columns[0], np.arange(problem.shape[0])
    # In many dimensions a check sees few of the corners, so it leaves more room.
    limit = 0.7 if domain.dimension <= 4 else 0.5
    outcome, goal, leads = Plan(None, np.full(len(tol), np.inf)), 0.75 * limit, domain.sample(0, 0)
    for _ in range(0 if skip_single else _ATTEMPTS):
        stage, error = project_stage(
            request, goal * tol, budget, times, carried=carried, leads=leads
        )
        if stage is None:
            outcome = outcome._replace(error=error)
            break
        error, worst = check(request, [stage])
        if (error <= limit * tol).all():
            return Plan([stage], error)
        outcome, goal, leads = Plan(None, error), goal * 0.6, np.vstack([worst, leads])
    ends_on_states = problem.system.observer is None and not problem.system.events
    if carried is not None or not ends_on_states or domain.dimension > _CHAINED_AXES:
        return outcome
    share, guides = _FIRST_SHARE, chaining.guides(domain)
    relative = np.min(settings.target.tol / request.sizes)
    for _ in range(_ATTEMPTS):
        if share * relative < _FINEST * np.finfo(working_dtype()).eps:
            break
        chain, held = chaining.build(request, share * relative, guides, budget)
        if chain is None:
            return outcome if outcome.amplified else outcome._replace(held=held)
        error, worst = check(request, chain, chaining.most_stretched(domain, chain, guides))
        if (error <= limit * tol).all():
            return Plan(chain, error)
        good = (error <= tol).reshape(problem.shape).all(1)
        elapsed = problem.timeline.ts - problem.timeline.t0
        before = elapsed[abs(elapsed) < abs(elapsed[~good]).min(initial=np.inf)]
        outcome = Plan(None, error, before[abs(before).argmax()] if len(before) else 0.0, True)
        guides = np.vstack([guides, worst])  # If they left a box, the next one will hold them.
        if np.isfinite(error).all():
            share /= 3 * np.max(error / tol) / limit
    return outcome


def check(
    request: Request, planned: list[Stage], suspects: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The largest errors `(Q,)` against the integrator, on new points, and the worst points."""
    problem, domain, settings = request[:3]

    def errors_at(z: np.ndarray) -> np.ndarray:
        y = domain.coordinates(z)
        found = direct.integrate(problem, domain.states(y), settings)
        return vouching.errors(problem, stages.evaluate(planned, y), found)

    # The outputs' linear parts point to where they are largest, and least linear.
    first = np.hstack([planned[0].table, planned[0].link])
    linear = first[1 : 1 + domain.dimension, :: max(1, first.shape[1] // 32)].T
    z = [
        domain.sample(_CHECKS * (1 if len(planned) == 1 else 4), 1),
        domain.farthest(np.r_[linear, -linear]),
    ]
    z += [] if suspects is None else [suspects]
    return climb(errors_at, np.vstack(z), settings.target.columns[0], domain.confined)


def climb(
    errors_at: Callable[[np.ndarray], np.ndarray],
    z: np.ndarray,
    tol: np.ndarray,
    confined: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    rng, error = np.random.default_rng(2), errors_at(z)
    for _ in range(_CLIMBS):
        leads = z[np.argsort(-(error / tol).max(1))[:_LEADS]].repeat(_CHECKS // _LEADS // 4, 0)
        # Moving only some coordinates lets a point slide along the edge that it is on.
        moved = rng.random(leads.shape) < max(0.2, 1.5 / max(z.shape[1], 1))
        steps = rng.normal(size=leads.shape) * rng.choice([0.003, 0.03, 0.3, 3], (len(leads), 1))
        near = confined(leads + moved * steps)
        z, error = np.vstack([z, near]), np.vstack([error, errors_at(near)])
    return error.max(0), z[np.argsort(-(error / tol).max(1))[: 8 * _LEADS]]
