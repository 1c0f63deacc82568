"""One stage of a flow map: a polynomial on a domain, through nodes that cover it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from koopjax._checks import working_dtype
from koopjax._maps.domain import Domain
from koopjax._maps.projection import FIRST_BASIS, LARGEST_BASIS, Budget, node_count, project
from koopjax._maps.stages import Stage
from koopjax._maps.terms import HIGHEST_DEGREE
from koopjax._ode import batch
from koopjax._ode.job import control
from koopjax._ode.status import Status
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.direct import Settings
from koopjax._solving.planning.galerkin import Carried
from koopjax._solving.problem import Problem

_SLOPE_SLACK = (
    100.0  # The error of a slope across a flat side, times its scale, over the tolerance.
)
_SLOPE_SECONDS = 2.0  # For those slopes, which are taken as accurately as that allows.


class Request(NamedTuple):
    problem: Problem
    domain: Domain
    settings: Settings
    node_seconds: float
    differentiable: bool  # Whether the map needs derivatives across the domain's flat sides.
    sizes: np.ndarray  # (m,) Of the components along the motion.
    most_terms: float = np.inf  # In all the stages of a chain together.


def largest_basis(dimension: int) -> int:
    """In one or two dimensions, a chain of smaller polynomials is quicker than the largest one."""
    return {1: HIGHEST_DEGREE + 1, 2: 1000}.get(dimension, LARGEST_BASIS)


def project_stage(
    request: Request,
    tol: np.ndarray,
    budget: Budget,
    outputs: np.ndarray,
    *,
    carried: Carried | None = None,
    leads: np.ndarray | None = None,
    sizes: tuple[int, int] | None = None,
    columns: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda values, points: values,
) -> tuple[Stage | None, np.ndarray]:
    """The stage, if it meets `tol` on its nodes, and its error there.

    `leads` are points that must be among the nodes. `sizes` are those of the first basis and the
    largest. `columns` picks what to project from a run's
    values and its points. All of that goes in the stage's table.
    """
    problem, domain, settings = request[:3]
    d = domain.dimension
    first, largest = sizes or (FIRST_BASIS, largest_basis(d))
    z = domain.sample(node_count(max(largest, d + 1), d), 0)
    if leads is not None and len(leads):
        z = np.insert(z, np.arange(len(leads)) * 2 % len(z), leads, axis=0)

    def carry(rows: slice) -> np.ndarray:
        points = domain.states(domain.coordinates(z[rows]))
        if carried is not None:
            return carried.values(points)
        found = direct.integrate(problem, points, settings)
        # One bad node spoils a domain: there is no direct method to leave it to.
        return columns(found.run.values, points) * (
            1 if (found.status == Status.OK).all() else np.nan
        )

    seconds = carried.seconds if carried else request.node_seconds
    found = project(z, carry, tol, budget, seconds, largest, first=first)
    if found is None or found.excess > 1:
        return None, np.full(len(tol), np.inf) if found is None else found.error
    box = np.where(domain.flat, domain.box.mean(0) + np.outer([-1, 1], domain.scale), domain.box)
    parts = [_embedded(found.indices, found.coefficients, domain.flat, None)]
    if request.differentiable and domain.flat.any():
        parts += _flat_slopes(request, z, tol, columns)
    indices, table = map(np.vstack, zip(*parts, strict=True))
    return Stage(box, indices, table, table[:, :0], outputs, True), found.error


def _embedded(
    indices: np.ndarray, coefficients: np.ndarray, flat: np.ndarray, across: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """A polynomial on all the axes, perhaps times the coordinate `across` one that is flat."""
    whole = np.zeros((len(indices), len(flat)), int)
    whole[:, ~flat] = indices
    if across is not None:
        whole[:, across], coefficients = 1, coefficients / 3**0.5
    return whole, coefficients * 2 ** (flat.sum() / 2)


def _flat_slopes(
    request: Request, z: np.ndarray, tol: np.ndarray, columns: Callable[..., np.ndarray]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The terms that are linear across a flat side, from central differences at the nodes."""
    problem, domain, settings = request[:3]
    eps, flat = np.finfo(working_dtype()).eps, np.flatnonzero(domain.flat)
    step, care = eps ** (1 / 3), control(min(settings.level, 1e3 * eps), settings.target.scale)
    shifts = np.vstack([np.zeros(len(domain.flat)), step * np.diag(domain.scale)[flat]])
    shifts = np.vstack([shifts, -shifts[1:]])

    def carry(rows: slice) -> np.ndarray:
        y = domain.coordinates(z[rows])[:, None] + shifts
        points = domain.states(y.reshape(-1, y.shape[2]))
        job = problem.job(
            points, care._replace(level=care.level.repeat(len(points))), not settings.stiff
        )
        run = batch.run(job, stiff=settings.stiff, most=2 * settings.most)[0]
        values = np.where((run.status == Status.OK)[:, None], columns(run.values, points), np.nan)
        middle, above, below = np.split(
            values.reshape(*y.shape[:2], -1), [1, 1 + len(flat)], axis=1
        )
        # The field may exist on one side only, as it does for a concentration of zero.
        slopes = (above - below) / 2
        for one_sided in (above - middle, middle - below, 0):
            slopes = np.where(np.isfinite(slopes), slopes, one_sided)
        return slopes.reshape(len(y), -1) / step

    allowed = _SLOPE_SLACK * tol
    budget = Budget(_SLOPE_SECONDS + 400 * len(shifts) * request.node_seconds)
    size = largest_basis(domain.dimension)
    found = project(
        z, carry, np.tile(allowed, len(flat)), budget, len(shifts) * request.node_seconds, size
    )
    if found is None:
        return []
    slopes = np.split(found.coefficients, len(flat), axis=1)
    return [
        _embedded(found.indices, c, domain.flat, int(axis))
        for axis, c in zip(flat, slopes, strict=True)
    ]
