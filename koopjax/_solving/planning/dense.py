"""A dense map, posed as an ordinary map at many times.

Those times are the nodes of a `TimeGrid`, then the user's own times, and then many between the
nodes. The planner projects the values at the nodes alone. The outputs at all the other times are
read from the series in time through the nodes, so the planner's usual checks test those series as
well.

In the shapes, `D` is the length of a point.
"""

import dataclasses

import numpy as np

from koopjax._maps import stages
from koopjax._maps.chain import Chain, group_outputs
from koopjax._maps.dense import DenseChain
from koopjax._maps.projection import Budget
from koopjax._maps.timegrid import TimeGrid
from koopjax._ode.status import Status
from koopjax._solving import refusals
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.direct import Attempt
from koopjax._solving.planning import pieces, planner, transition
from koopjax._solving.planning.checking import check_domain
from koopjax._solving.planning.request import DENSE_WINDOW, SAMPLE, Request, window
from koopjax._solving.problem import OdeProblem

_MOST_MIDPOINTS = 1024
"""The most times between the nodes that are all checked. If there are more, the check takes this
many at random, and one in each piece."""

# Up to this many times are padded to the shape of a program that is compiled already.
_MOST_PADDED_TIMES = 512
# This many outputs of a state about double the work of a projection.
_COLUMNS_PER_BUDGET = 256
# A dense map may take at most this many times as long to plan as an ordinary map.
_MOST_BUDGETS = 4.0


def at_every_time(
    request: Request, smooth: TimeGrid, points: np.ndarray, *, has_kinks: bool
) -> tuple[Request, Attempt]:
    """Return the request for a dense map, and the solution of a sample of `points` for it.

    `smooth` is the result of `pieces.smooth_pieces`. The motion `has_kinks` if some of the points
    cross a switch at times of their own.
    """

    def sampler(ts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sample's values at the times `ts`, and their tolerances."""
        trial = retimed(request, padded(request.problem, ts))
        values = _solved(trial, points).run.values.reshape(len(points), *trial.problem.shape)
        return values[:, : len(ts)], np.repeat(request.settings.target.tol, len(ts), 0)

    most_halvings = pieces.MOST_HALVINGS_WITH_KINKS if has_kinks else pieces.MOST_HALVINGS
    grid = pieces.resolved(request.problem, smooth, sampler, request.problem.m, most_halvings)
    dense = _on_grid(request, grid)
    sample = _solved(dense, points)
    settings = direct.learned(dense.settings, sample)
    seconds = direct.seconds_per_state(dense.problem, settings, sample)
    return dense._replace(settings=settings, node_seconds=seconds), sample


def budget_factor(request: Request) -> float:
    """Return how many times the usual budget a plan may take, for its many outputs."""
    return min(1 + request.fitted_columns / _COLUMNS_PER_BUDGET, _MOST_BUDGETS)


def at_planned_times(request: Request, chain: Chain, count: int) -> Chain:
    """Return the `chain` of a dense `request` with only the user's `count` times as its outputs."""
    first = request.fitted_columns // request.problem.m
    table, owner = (a[first : first + count].copy() for a in (chain.table, chain.owner))
    blocks, slots = group_outputs(np.asarray(owner))
    return dataclasses.replace(chain, table=table, owner=owner, blocks=blocks, slots=slots)


def jacobian(request: Request, sizes: np.ndarray) -> DenseChain | None:
    """Return the sensitivities along each axis of a point at any time, if they pass the check.

    The sensitivities may change faster than the values do, or while the values are at rest, so they
    get their own pieces of time. `sizes` are the sizes of a point's components, and the outputs are
    `(D k)` at each time.
    """
    problem, domain, directions = request.problem, request.domain, np.diag(sizes)
    points = domain.states(domain.coordinates(domain.sample(SAMPLE, 5)))

    def by_time(columns: np.ndarray) -> np.ndarray:
        """Rearrange `(N, D T k)` as `(N, T, D k)`."""
        by_axis = columns.reshape(len(columns), len(sizes), -1, problem.m)
        return by_axis.swapaxes(1, 2).reshape(len(columns), -1, len(sizes) * problem.m)

    def sampler(ts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sample's sensitivities at the times `ts`, and their tolerances."""
        trial = retimed(request, padded(problem, ts))
        values = by_time(transition.sensitivities(trial, directions, points))[:, : len(ts)]
        if not np.isfinite(values).all():
            raise refusals.AccuracyError("some slopes failed their check")
        tol, usual = request.settings.target.tol[0], np.median(abs(values), axis=0)
        return values, transition.tolerance(
            usual, *(np.tile(a, len(sizes)) for a in (tol, request.sizes))
        )

    try:
        smooth = pieces.smooth_pieces(problem, points)
        grid = pieces.resolved(problem, smooth, sampler, len(sizes) * problem.m)
    except refusals.AccuracyError:
        return None
    dense = _on_grid(request, grid)
    task, budget = transition.task_for(dense, directions, dense.settings.target.columns[0])
    tol, fitted = by_time(task.tol[None]).ravel(), len(sizes) * dense.fitted_columns

    def truth(points: np.ndarray) -> np.ndarray:
        """Return the integrated sensitivities `(N, T D k)`, ordered by time."""
        return by_time(task.propagator.values(points)).reshape(len(points), -1)

    def errors(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(abs(values - truth(points)), nan=np.inf, posinf=np.inf)

    def check(polynomial: planner.Polynomial) -> planner.CheckResult:
        stage = polynomial.stage.through_time(grid, dense.problem.timeline.ts)
        return check_domain(domain, [stage], errors, tol)

    propagator = task.propagator._replace(values=lambda points: truth(points)[:, :fitted])
    budget = Budget(budget.seconds * budget_factor(dense))
    planned = planner.plan(
        task._replace(propagator=propagator, tol=tol[:fitted]), budget, check
    ).result
    return planned and stages.as_dense_chain(planned, domain.limits(problem.dtype), problem.dtype)


def _on_grid(request: Request, grid: TimeGrid) -> Request:
    """Return the request at the nodes of a grid, at its own times, and between the nodes."""
    problem, between = request.problem, grid.midpoints()
    if between.size > _MOST_MIDPOINTS:
        drawn = np.random.default_rng(8).choice(between.ravel(), _MOST_MIDPOINTS, replace=False)
        between = np.r_[drawn, between[:, grid.degree // 2]]
    ts = np.r_[grid.nodes().ravel(), problem.timeline.ts, between.ravel()]
    if len(ts) <= _MOST_PADDED_TIMES:
        return retimed(request, padded(problem, ts))._replace(grid=grid)
    timeline = dataclasses.replace(problem.timeline, ts=ts)
    segments = len(timeline.schedule(interpolate=False).segments.length)
    exact = dataclasses.replace(problem, timeline=timeline, segments=segments)
    return retimed(request, exact)._replace(grid=grid)


def padded(problem: OdeProblem, ts: np.ndarray) -> OdeProblem:
    """Return the problem at other times, in the shape that a dense map's integrations share."""
    return window(problem, problem.timeline.t0, ts, least=DENSE_WINDOW)


def retimed(request: Request, problem: OdeProblem) -> Request:
    """Return the request for a `problem` that has other output times, to the same tolerance."""
    target = request.settings.target
    target = target._replace(columns=np.tile(target.tol, (1, problem.shape[0])))
    # A step ends on each output, so the usual number of steps is no longer known.
    settings = request.settings._replace(target=target, max_steps=np.inf)
    return request._replace(problem=problem, settings=settings)


def _solved(request: Request, points: np.ndarray) -> Attempt:
    """Integrate some points, and raise an `AccuracyError` if one of them fails."""
    attempt = request.integrated(points)
    if (attempt.status != Status.OK).any():
        raise refusals.of_states(request.problem, points, request.settings, attempt)
    return attempt
