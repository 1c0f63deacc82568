"""Polynomials for a flow's derivatives in the initial state, from the integrator's sensitivities.

A *slope* is the change in the values as a point moves by its own size along one direction. It is
held to the values' tolerance, or to their relative accuracy where it is larger than they are.
"""

import functools
from typing import Any

import numpy as np

from koopjax._checks import working_dtype
from koopjax._maps.projection import Budget
from koopjax._maps.stages import Stage
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.comparison import MARGIN
from koopjax._solving.integrating.tolerance import LOOSEST
from koopjax._solving.planning import planner
from koopjax._solving.planning.carrying import SAMPLE, Request
from koopjax._solving.planning.checking import check_domain
from koopjax._solving.planning.galerkin import Carried
from koopjax._solving.planning.planner import Task

_SECONDS = 4.0  # Counted seconds for one such polynomial, besides its first nodes.


def tolerance(sensitivities: Any, tol: np.ndarray, sizes: np.ndarray, xp: Any = np) -> Any:
    """That on `sensitivities` of values which have these `sizes`, and the tolerance `tol`."""
    relative = np.where(tol < sizes, tol / sizes, LOOSEST)  # Smaller values show no accuracy.
    return xp.maximum(tol, relative * abs(sensitivities))


def sensitivities(request: Request, directions: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`(N, n Q)` slopes along `(n, D)` directions. NaN where they fail the check of derivatives."""
    settings = request.settings
    # The cloud's level and patience were learned from values alone, and slopes ask for more.
    level = max(
        settings.local_tol / MARGIN[settings.stiff] ** 0.5, float(np.finfo(working_dtype()).eps)
    )
    settings = settings._replace(local_tol=level, max_steps=np.inf)
    found = direct.integrate(request.problem, points, settings, directions=directions)
    run = found.run._replace(
        values=found.sensitivities.reshape(-1, request.problem.width).astype(float)
    )
    return request.columns(run, np.tile(directions, (len(points), 1))).reshape(len(points), -1)


def task_for(request: Request, directions: np.ndarray, tol: np.ndarray) -> tuple[Task, Budget]:
    """Return the task and the budget for the slopes along `directions`. `tol` is the values'."""
    domain, carry = request.domain, functools.partial(sensitivities, request, directions)
    sample = carry(domain.states(domain.coordinates(domain.sample(SAMPLE, 5))))
    usual = np.nan_to_num(np.median(abs(sample), axis=0)).reshape(len(directions), -1)
    sizes = np.resize(request.sizes, len(tol))
    seconds = 2 * len(directions) * request.node_seconds  # A slope costs as much as a value.
    task = Task(domain, Carried(carry, seconds, 0, 0), tolerance(usual, tol, sizes).ravel())
    return task, Budget(_SECONDS + 4 * SAMPLE * seconds)


def jacobian(request: Request, sizes: np.ndarray) -> Stage | None:
    """The slopes along each axis of a point, which have these `sizes`, if they pass the check."""
    task, budget = task_for(request, np.diag(sizes), request.settings.target.columns[0])

    def errors(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(abs(values - task.carried.values(points)), nan=np.inf, posinf=np.inf)

    found = planner.plan(
        task, budget, lambda new: check_domain(request.domain, [new.stage], errors, task.tol)
    ).result
    return found and found[0]


def across_flat_sides(request: Request, stage: Stage, tol: np.ndarray) -> Stage:
    """The stage, with terms that are linear across the domain's flat sides.

    They are as accurate as the budget allows. The map's own check shows if its values need more.
    """
    domain, flat = request.domain, np.flatnonzero(request.domain.flat)
    if not request.differentiable or not len(flat):
        return stage
    directions = np.diag(domain.scale)[flat]
    directions = directions if domain.frame is None else directions @ domain.frame.axes
    task, budget = task_for(request, directions, tol)
    found = planner.plan(task._replace(limit=np.inf), budget, planner.unchecked).result
    if found is None:
        return stage
    across = np.eye(len(domain.flat), dtype=int)[flat]
    indices = [found.stage.indices + axis for axis in across]
    tables = np.split(found.stage.table / 3**0.5, len(flat), axis=1)  # p_1(z) is 3^0.5 z p_0.
    table = np.vstack([stage.table, *tables])
    return stage._replace(
        indices=np.vstack([stage.indices, *indices]), table=table, link=table[:, :0]
    )
