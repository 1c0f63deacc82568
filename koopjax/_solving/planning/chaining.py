"""A chain of polynomials, for a horizon that is too long for one.

Each stage goes as far as a polynomial of moderate size can. The next stage's box surrounds the
images of many *guides*, which are points of the domain that pass through the stages so far.
"""

import numpy as np

from koopjax._maps import stages
from koopjax._maps.domain import Domain, box_domain
from koopjax._maps.projection import FIRST_BASIS, Budget
from koopjax._maps.stages import Stage
from koopjax._ode.job import Run
from koopjax._polynomials.indices import basis_size
from koopjax._solving.integrating.tolerance import Target
from koopjax._solving.planning import planner, transition
from koopjax._solving.planning.carrying import DENSE_WINDOW, Request, window

FIRST_SHARE = 0.005
"""Of the tolerance, for each stage of a first try. Later stages amplify its error."""

_GUIDES = 2**13
_MARGIN = 0.04  # Of a box's width, on each side, for the states between the guides.
_STAGE_SIZES = {1: 48, 2: 400, 3: 1000}  # Terms, by dimension...
_STAGE_SIZE = 1500  # ...and in more dimensions.
_MOST_STAGES = 256
_SHRINKING, _GROWTH = 0.4472, 1.4142  # Of a stage's length. Not round, so none ends on a jump.
_STRETCH = 1.2  # A stage may be this much too long, if that ends the chain.
_STAGE_SECONDS = 0.02  # For what a stage costs besides its projection.
_CHEAPEST = 0.1  # The least that a stage's node costs, against one for the whole horizon.
_ROOMY = 0.5  # A stage that used less than this share of its terms lets the next be longer.
_NUDGE = 1e-5  # Of the domain, to see how much the chain stretches it.
_SUSPECTS = 128


def guides(domain: Domain) -> np.ndarray:
    return domain.sample(_GUIDES, 3)


def build(
    request: Request, relative: float, z: np.ndarray, budget: Budget
) -> tuple[list[Stage] | None, float]:
    """Stages that each err by at most `relative`, or None, and how far from t0 they got."""
    timeline, chain = request.problem.timeline, []
    for side in (timeline.ts < timeline.t0, timeline.ts >= timeline.t0):
        if side.any():
            found, reached = _one_side(request, np.flatnonzero(side), relative, z, budget)
            if found is None:
                return None, reached
            chain += found
    return chain, 0.0


def _one_side(
    request: Request, outputs: np.ndarray, relative: float, z: np.ndarray, budget: Budget
) -> tuple[list[Stage] | None, float]:
    problem, domain = request.problem, request.domain
    ts, t0, m = problem.timeline.ts, problem.timeline.t0, problem.m
    last = ts[outputs][abs(ts[outputs] - t0).argmax()]
    y, start, length = domain.coordinates(z), t0, _SHRINKING * (last - t0)
    scale = np.r_[request.sizes, np.maximum(abs(domain.states(y)[:, m:]).max(0), 1e-300)]
    chain: list[Stage] = []
    size = FIRST_BASIS
    while True:
        end = last if abs(last - start) <= _STRETCH * abs(length) else start + length
        if request.grid is not None and end != last:  # It becomes the edge of a piece.
            end = float(problem.dtype.type(end))
        mine = outputs[abs(ts[outputs] - t0) <= abs(end - t0)]
        largest = _STAGE_SIZES.get(domain.dimension, _STAGE_SIZE)
        part = request._replace(domain=domain)
        stage = _stage(part, (start, end, last), mine, relative * scale, budget, (size, largest))
        if stage is None:
            length = _SHRINKING * (end - start)
            if abs(length) * _MOST_STAGES <= abs(last - start) or not budget.spend(_STAGE_SECONDS):
                return None, start - t0
            continue
        chain.append(stage._replace(fresh=not chain))
        if end == last:
            return chain, 0.0
        terms = sum(len(stage.indices) for stage in chain) * (last - t0) / (end - t0)
        if terms > request.most_terms or not budget.spend(_STAGE_SECONDS):
            return None, end - t0
        y, outputs = stage(y)[1], np.setdiff1d(outputs, mine)
        margin = _MARGIN * np.ptp(y, axis=0) + relative * scale
        box = np.stack([y.min(0) - margin, y.max(0) + margin]).astype(problem.dtype).astype(float)
        domain = box_domain(box, scale)
        domain = domain if request.differentiable else domain._replace(flat=box[0] == box[1])
        # The next stage will need about the order that this one did.
        order = int(stage.indices.sum(1).max())
        is_roomy = basis_size(domain.dimension, order) < _ROOMY * largest
        size = min(basis_size(domain.dimension, order + 1 + 2 * is_roomy), 3 * len(stage.indices))
        start, length = end, (end - start) * (_GROWTH if is_roomy else 1)


def _stage(
    request: Request,
    times: tuple[float, float, float],
    outputs: np.ndarray,
    tol: np.ndarray,
    budget: Budget,
    sizes: tuple[int, int],
) -> Stage | None:
    """`times` are its start, its end, and the end of the chain. `tol` is for each axis."""
    (start, end, last), (problem, _, settings), m = times, request[:3], request.problem.m
    links = len(tol) * (end != last)
    # A dense map's stage is fitted at the nodes of the pieces that it passes, if there are any.
    grid = request.grid and request.grid.within(start, end)
    grid = grid if grid is not None and len(grid.starts) else None
    ts = problem.timeline.ts[outputs] if grid is None else grid.nodes().ravel()
    least = 0 if request.grid is None else DENSE_WINDOW
    part = window(problem, start, np.r_[ts, [end] * bool(links)], least=least)

    def columns(run: Run, points: np.ndarray) -> np.ndarray:
        return np.hstack([run.values[:, : len(ts) * m + min(links, m)], points[:, m:links]])

    target = Target(tol[None, :m], np.tile(tol[:m], (1, part.shape[0])), settings.target.scale)
    level = settings.local_tol * min(1.0, np.min(tol[:m] / settings.target.tol))
    level = max(level, np.finfo(float).eps)
    share = max(abs((end - start) / ((last - problem.timeline.t0) or 1)), _CHEAPEST)
    if settings.stiff:  # Each stage's nodes begin with a fast transient, in steps of order 5.
        share = (settings.local_tol / level) ** (1 / 5)
    settings, seconds = (
        settings._replace(target=target, local_tol=level),
        request.node_seconds * share,
    )
    request = request._replace(
        problem=part, settings=settings, node_seconds=seconds, columns=columns
    )
    allowed = np.r_[np.tile(tol[:m], len(ts)), tol[:links]]
    task = planner.Task(request.domain, request.carried(), allowed, goal=1.0, limit=1.0)
    task = task._replace(first=sizes[0], largest=sizes[1])
    found = planner.plan(task, budget, planner.unchecked).result
    if found is None:
        return None
    stage = transition.across_flat_sides(request, found.stage, allowed / FIRST_SHARE)
    table, link = np.split(stage.table, [len(ts) * m], axis=1)
    stage = stage._replace(table=table, link=link, outputs=outputs)
    return stage if grid is None else stage.through_time(grid, problem.timeline.ts[outputs])


def most_stretched(domain: Domain, chain: list[Stage], z: np.ndarray) -> np.ndarray:
    """Points where the chain magnifies a small change most, and so its own errors too."""
    rng = np.random.default_rng(4)
    for distance in (0.03, 0.003, 0.0003, 0.0):
        nudged = domain.confined(z + _NUDGE * rng.normal(size=z.shape))
        here, there = (stages.evaluate(chain, domain.coordinates(a)) for a in (z, nudged))
        stretch = np.nan_to_num(
            (abs(here - there) / (np.nanmax(abs(here), 0) + 1e-300)).max(1), nan=np.inf
        )
        z = z[np.argsort(-stretch)[:_SUSPECTS]]
        if distance:
            near = z[:16].repeat(64, 0)
            z = np.vstack([z, domain.confined(near + distance * rng.normal(size=near.shape))])
    return z
