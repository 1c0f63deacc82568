"""A chain of polynomials, for a horizon that is too long for one.

Each stage goes as far as a polynomial of moderate size can. The next stage's box surrounds the
images of many *guides*, which are points of the domain that pass through the stages so far.

In the shapes, `D` is the length of a point, and `d` is the number of the domain's axes that are not
flat. Unit coordinates span `[-1, 1]` on those axes.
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
from koopjax._solving.planning.request import DENSE_WINDOW, Request, window

FIRST_SHARE = 0.005
"""Each stage's share of the tolerance in a first try. It is small, as later stages amplify it."""

# This many guides show where the states go.
_GUIDES = 2**13
# A box is widened by this share of its width on each side, for the states between the guides.
_BOX_MARGIN = 0.04
# A stage has at most this many terms, by the dimension of its domain.
_STAGE_SIZES = {1: 48, 2: 400, 3: 1000}
# In a dimension that `_STAGE_SIZES` does not list, a stage has at most this many terms.
_STAGE_SIZE = 1500
# The chain is given up once a stage is so short that the rest of the horizon would need this many
# stages.
_MOST_STAGES = 256
# A stage's length shrinks by the first factor after a failure, and grows by the second after an
# easy success. They are not round numbers, so that no stage ends on a jump.
_SHRINKING, _GROWTH = 0.4472, 1.4142
# A stage may be this many times its planned length, if that ends the chain.
_LAST_STAGE_FACTOR = 1.2
# A stage costs this many counted seconds besides its projection.
_STAGE_SECONDS = 0.02
# A stage's node costs at least this share of a node for the whole horizon.
_MIN_NODE_COST_SHARE = 0.1
# A stage that used less than this share of its terms lets the next be longer.
_ROOMY_SHARE = 0.5
# Points are moved this far, in unit coordinates, to see how much the chain stretches the move.
_NUDGE = 1e-5
# This many of the most stretched points are kept for the check.
_SUSPECTS = 128


def guides(domain: Domain) -> np.ndarray:
    """Return the guides of a first try, in unit coordinates."""
    return domain.sample(_GUIDES, 3)


def build(
    request: Request, relative_tol: float, z: np.ndarray, budget: Budget
) -> tuple[list[Stage] | None, float]:
    """Plan a chain on each side of t0 that has output times.

    Args:
        request: The problem and its domain.
        relative_tol: The error that one stage may make, as a share of each component's size.
        z: `(N, d)` the guides, in unit coordinates.
        budget: The time that the search may take.

    Returns:
        The stages and 0. After a failure, None and the signed time from t0 that was reached.
    """
    timeline, chain = request.problem.timeline, []
    for side in (timeline.ts < timeline.t0, timeline.ts >= timeline.t0):
        if side.any():
            side_stages, reached = _one_side(request, np.flatnonzero(side), relative_tol, z, budget)
            if side_stages is None:
                return None, reached
            chain += side_stages
    return chain, 0.0


def _one_side(
    request: Request, outputs: np.ndarray, relative_tol: float, z: np.ndarray, budget: Budget
) -> tuple[list[Stage] | None, float]:
    """Plan the stages for the `outputs`, which index the times on one side of t0. See `build`."""
    problem, domain = request.problem, request.domain
    ts, t0, m = problem.timeline.ts, problem.timeline.t0, problem.m
    last = ts[outputs][abs(ts[outputs] - t0).argmax()]
    guide_states, start, length = domain.coordinates(z), t0, _SHRINKING * (last - t0)
    scale = np.r_[request.sizes, np.maximum(abs(domain.states(guide_states)[:, m:]).max(0), 1e-300)]
    chain: list[Stage] = []
    first_size = FIRST_BASIS
    while True:
        end = last if abs(last - start) <= _LAST_STAGE_FACTOR * abs(length) else start + length
        if request.grid is not None and end != last:  # It becomes the edge of a piece.
            end = float(problem.dtype.type(end))
        stage_outputs = outputs[abs(ts[outputs] - t0) <= abs(end - t0)]
        largest = _STAGE_SIZES.get(domain.dimension, _STAGE_SIZE)
        stage_request = request._replace(domain=domain)
        stage = _stage(
            stage_request,
            (start, end, last),
            stage_outputs,
            relative_tol * scale,
            budget,
            (first_size, largest),
        )
        if stage is None:
            length = _SHRINKING * (end - start)
            if abs(length) * _MOST_STAGES <= abs(last - start) or not budget.spend(_STAGE_SECONDS):
                return None, start - t0
            continue
        chain.append(stage._replace(fresh=not chain))
        if end == last:
            return chain, 0.0
        # Give up early if the whole horizon, at this rate, would take too many terms.
        terms = sum(len(stage.indices) for stage in chain) * (last - t0) / (end - t0)
        if terms > request.most_terms or not budget.spend(_STAGE_SECONDS):
            return None, end - t0
        guide_states, outputs = stage(guide_states)[1], np.setdiff1d(outputs, stage_outputs)
        margin = _BOX_MARGIN * np.ptp(guide_states, axis=0) + relative_tol * scale
        box = np.stack([guide_states.min(0) - margin, guide_states.max(0) + margin])
        box = box.astype(problem.dtype).astype(float)  # The map will store it in this precision.
        domain = box_domain(box, scale)
        domain = domain if request.differentiable else domain._replace(flat=box[0] == box[1])
        # The next stage will need about the order that this one did.
        order = int(stage.indices.sum(1).max())
        is_roomy = basis_size(domain.dimension, order) < _ROOMY_SHARE * largest
        first_size = min(
            basis_size(domain.dimension, order + 1 + 2 * is_roomy), 3 * len(stage.indices)
        )
        start, length = end, (end - start) * (_GROWTH if is_roomy else 1)


def _stage(
    request: Request,
    times: tuple[float, float, float],
    outputs: np.ndarray,
    tol: np.ndarray,
    budget: Budget,
    sizes: tuple[int, int],
) -> Stage | None:
    """Plan one stage on the request's domain, or return None if no polynomial meets `tol`.

    Args:
        request: The whole problem, with the domain of this stage.
        times: The stage's start, its end, and the end of the chain.
        outputs: The indices of the output times that it serves.
        tol: `(D,)` the error allowed in each component of a point.
        budget: The time that the search may take.
        sizes: The number of terms in the first basis to try, and in the largest.
    """
    (start, end, last), (problem, _, settings), m = times, request[:3], request.problem.m
    # The link is the point at the stage's end, where the next stage starts. The last stage has no
    # link.
    link_width = len(tol) * (end != last)
    # A dense map's stage is fitted at the nodes of the pieces that it passes, if there are any.
    grid = request.grid and request.grid.within(start, end)
    grid = grid if grid is not None and len(grid.starts) else None
    ts = problem.timeline.ts[outputs] if grid is None else grid.nodes().ravel()
    least = 0 if request.grid is None else DENSE_WINDOW
    stage_problem = window(problem, start, np.r_[ts, [end] * bool(link_width)], least=least)

    def columns(run: Run, points: np.ndarray) -> np.ndarray:
        """Return the outputs, followed by the point at the stage's end if another stage follows."""
        return np.hstack(
            [run.values[:, : len(ts) * m + min(link_width, m)], points[:, m:link_width]]
        )

    target = Target(
        tol[None, :m], np.tile(tol[:m], (1, stage_problem.shape[0])), settings.target.scale
    )
    local_tol = settings.local_tol * min(1.0, np.min(tol[:m] / settings.target.tol))
    local_tol = max(local_tol, np.finfo(float).eps)
    cost_share = max(abs((end - start) / ((last - problem.timeline.t0) or 1)), _MIN_NODE_COST_SHARE)
    if settings.stiff:  # Each stage's nodes begin with a fast transient, in steps of order 5.
        cost_share = (settings.local_tol / local_tol) ** (1 / 5)
    settings = settings._replace(target=target, local_tol=local_tol)
    seconds = request.node_seconds * cost_share
    request = request._replace(
        problem=stage_problem, settings=settings, node_seconds=seconds, columns=columns
    )
    allowed = np.r_[np.tile(tol[:m], len(ts)), tol[:link_width]]
    task = planner.Task(request.domain, request.propagator(), allowed, goal=1.0, limit=1.0)
    task = task._replace(first=sizes[0], largest=sizes[1])
    polynomial = planner.plan(task, budget, planner.unchecked).result
    if polynomial is None:
        return None
    stage = transition.across_flat_sides(request, polynomial.stage, allowed / FIRST_SHARE)
    table, link = np.split(stage.table, [len(ts) * m], axis=1)
    stage = stage._replace(table=table, link=link, outputs=outputs)
    return stage if grid is None else stage.through_time(grid, problem.timeline.ts[outputs])


def most_stretched(domain: Domain, chain: list[Stage], z: np.ndarray) -> np.ndarray:
    """Return points at which the chain magnifies a small change most, and so its own errors too.

    The search starts from the points `z`, in unit coordinates, and tries ever nearer neighbours of
    the worst.
    """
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
