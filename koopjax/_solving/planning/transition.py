"""Polynomials for a flow's derivatives in the initial state, from the integrator's sensitivities.

A *sensitivity* here is the change in the values, to first order, as a point moves by its own size
along one direction. It is held to the values' tolerance, or to their relative accuracy where it is
larger than they are.

In the shapes, `D` is the length of a point, and `n` is the number of directions.
"""

import functools

import numpy as np

from koopjax._checks import working_dtype
from koopjax._maps.projection import Budget
from koopjax._maps.stages import Stage
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.comparison import MARGIN
from koopjax._solving.integrating.tolerance import LOOSEST
from koopjax._solving.planning import planner
from koopjax._solving.planning.checking import check_domain
from koopjax._solving.planning.galerkin import NodePropagator
from koopjax._solving.planning.planner import Task
from koopjax._solving.planning.request import SAMPLE, Request

# One polynomial of sensitivities may take this many counted seconds, besides those for its first
# nodes.
_SECONDS = 4.0


def tolerance(sensitivities: np.ndarray, tol: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the tolerance on the `sensitivities` of values with these `sizes` and this `tol`."""
    # A value that is smaller than its tolerance shows no relative accuracy.
    relative = np.where(tol < sizes, tol / sizes, LOOSEST)
    return np.maximum(tol, relative * abs(sensitivities))


def sensitivities(request: Request, directions: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Integrate the sensitivities `(N, n Q)` of points `(N, D)` along `directions`, `(n, D)`.

    They are NaN where they fail the integrator's check of derivatives.
    """
    settings = request.settings
    # `local_tol` and `max_steps` were learned from values alone, and sensitivities ask for more.
    local_tol = max(
        settings.local_tol / MARGIN[settings.stiff] ** 0.5, float(np.finfo(working_dtype()).eps)
    )
    settings = settings._replace(local_tol=local_tol, max_steps=np.inf)
    attempt = direct.integrate(request.problem, points, settings, directions=directions)
    run = attempt.run._replace(
        values=attempt.sensitivities.reshape(-1, request.problem.width).astype(float)
    )
    return request.columns(run, np.tile(directions, (len(points), 1))).reshape(len(points), -1)


def task_for(request: Request, directions: np.ndarray, tol: np.ndarray) -> tuple[Task, Budget]:
    """Return the task and the budget for a polynomial of the sensitivities along `directions`.

    `tol`, `(Q,)`, is the tolerance of the values.
    """
    domain, values_at = request.domain, functools.partial(sensitivities, request, directions)
    sample = values_at(domain.states(domain.coordinates(domain.sample(SAMPLE, 5))))
    usual = np.nan_to_num(np.median(abs(sample), axis=0)).reshape(len(directions), -1)
    sizes = np.resize(request.sizes, len(tol))
    # Each direction integrates a value and a sensitivity, which cost about the same.
    seconds = 2 * len(directions) * request.node_seconds
    propagator = NodePropagator(values_at, seconds, 0, 0)
    task = Task(domain, propagator, tolerance(usual, tol, sizes).ravel())
    return task, Budget(_SECONDS + 4 * SAMPLE * seconds)


def jacobian(request: Request, sizes: np.ndarray) -> Stage | None:
    """Return a polynomial of the sensitivities along each axis, or None if it fails its check.

    `sizes`, `(D,)`, are the sizes of a point's components.
    """
    task, budget = task_for(request, np.diag(sizes), request.settings.target.columns[0])

    def errors(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(
            abs(values - task.propagator.values(points)), nan=np.inf, posinf=np.inf
        )

    planned = planner.plan(
        task, budget, lambda new: check_domain(request.domain, [new.stage], errors, task.tol)
    ).result
    return planned and planned[0]


def across_flat_sides(request: Request, stage: Stage, tol: np.ndarray) -> Stage:
    """Return the stage with further terms that are linear across the domain's flat sides.

    A side is flat if it is too thin to fit along. Without these terms, the map's derivatives across
    such a side would be zero. The terms are as accurate as the budget allows. The map's own check
    shows if its values need more.
    """
    domain, flat = request.domain, np.flatnonzero(request.domain.flat)
    if not request.differentiable or not len(flat):
        return stage
    directions = np.diag(domain.scale)[flat]
    directions = directions if domain.frame is None else directions @ domain.frame.axes
    task, budget = task_for(request, directions, tol)
    polynomial = planner.plan(task._replace(limit=np.inf), budget, planner.unchecked).result
    if polynomial is None:
        return stage
    across = np.eye(len(domain.flat), dtype=int)[flat]
    indices = [polynomial.stage.indices + axis for axis in across]
    # The normalised Legendre polynomial of degree 1 is 3^0.5 z times that of degree 0.
    tables = np.split(polynomial.stage.table / 3**0.5, len(flat), axis=1)
    table = np.vstack([stage.table, *tables])
    return stage._replace(
        indices=np.vstack([stage.indices, *indices]), table=table, link=table[:, :0]
    )
