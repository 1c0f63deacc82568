"""Checking a polynomial on a cloud's own states, and leaving out those that it cannot serve.

The states with the most extreme features are integrated, and others at random. If one fails, so
that the polynomial is wrong at an edge, the limit on that feature moves in, and the check begins
again with twice as many random states, so that the chances of all the tries to miss a fault add up
to little more than that of the first. docs/method.md says what this promises.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._maps import stages
from koopjax._maps.sampling import spread_ranks
from koopjax._maps.stages import Stage
from koopjax._problem.system import System
from koopjax._solving.clouds.cloud import Axes, Cloud
from koopjax._solving.clouds.evaluation import Evaluated, Evaluator, evaluate
from koopjax._solving.mapping.plan import DRAWS
from koopjax._solving.planning.carrying import Request
from koopjax._solving.planning.planner import LIMIT, CheckResult

_LATER = 10  # A later, like cloud gets so many times fewer. They find a fault in 2% as surely.
_ROUNDS = 6
_DRIFT = 0.01  # The share of a later cloud that may be left out besides, before a new search pays.
_MARGIN = 16  # States that a limit moves past, beyond twice the rank of the one that failed.
_MOST_LEFT = 0.3  # The share of the states that moving the limits may leave to the direct method.
_FEWEST_SERVED = 0.2  # With a smaller share within the limits, a check would not pay.


class CloudMap(NamedTuple):
    stages: list[Stage]
    evaluator: Evaluator
    request: Request  # It was planned for this.
    tol: np.ndarray  # On its columns: the values, and then any clearances.
    error: np.ndarray  # Of those, on its nodes.
    fixed: np.ndarray  # It serves only the states that take these branches: see `Course`.
    method: str = "map"


class Served(NamedTuple):
    found: CloudMap
    evaluated: Evaluated
    error: np.ndarray  # (Q,)


def check(cloud: Cloud, found: CloudMap, share_before: float | None = None) -> CheckResult:
    """The result is `Served`. `share_before` is what it served of a like cloud, if it has."""
    evaluator, width = found.evaluator, found.request.problem.width
    is_new, error = share_before is None, np.full(len(found.tol), np.inf)
    fewest = _FEWEST_SERVED if share_before is None else share_before - _DRIFT
    draws = DRAWS if is_new else DRAWS // _LATER
    system = found.request.problem.system
    if system.has_hidden_switches:  # The user insists, and any state could take another branch.
        draws = max(draws, len(cloud))
    if found.fixed.size:
        points = cloud.run(_on_branches, (), (system, found.fixed), cloud.points)[0]
        cloud = dataclasses.replace(cloud, points=points)
    for turn in range(_ROUNDS):
        evaluated = evaluate(cloud, evaluator, found.stages, found.request.problem.dtype)
        if evaluated.served < fewest * len(cloud):
            break
        if not turn:
            fewest = max(fewest, (1 - _MOST_LEFT) * evaluated.served / len(cloud))
        # The many random states for a new polynomial wait until its edges are right.
        edge, anywhere = (
            _extreme_rows(evaluated, min(draws, DRAWS) // 2),
            cloud.draw(draws, 2 + turn),
        )
        error, failed = _compare(
            found, evaluator, cloud.take(edge if is_new else np.r_[edge, anywhere])
        )
        if is_new and not failed.size:
            more, failed = _compare(found, evaluator, cloud.take(anywhere))
            error, draws = np.maximum(error, more), 2 * draws
        if not failed.size:
            error = np.maximum(error, found.error)[:width]
            return CheckResult(Served(found._replace(evaluator=evaluator), evaluated, error), error)
        evaluator = _without(failed, cloud, found, evaluator, evaluated)
        is_new, draws = True, max(draws, DRAWS)
        del evaluated  # Or the next turn would hold two results.
    return CheckResult(None, error)


def _on_branches(_: Axes, shared: tuple[System, Array], points: Array) -> tuple[Array, None]:
    """The points, with NaN for those whose fixed switches have other counts than the given ones."""
    system, fixed = shared
    x, per_state = jnp.split(points.astype(working_dtype()), [system.m], axis=1)
    counts = jax.vmap(system.fixed_switches)(x, per_state)[:, len(fixed) :]
    return jnp.where((counts == fixed[None]).all(1, keepdims=True), points, jnp.nan), None


def _extreme_rows(evaluated: Evaluated, total: int) -> np.ndarray:
    """About so many: the very extremes of each feature, and ever fewer of the next."""
    varies = np.flatnonzero(np.ptp(evaluated.extremes, axis=1) != 0)
    count = max(total // max(len(varies), 1), 2)
    ranks = spread_ranks(count, evaluated.rows.shape[1]) if count > 2 else slice(count)
    order = np.argsort(-evaluated.extremes[varies], axis=1)[:, ranks]
    return np.unique(evaluated.rows[varies[:, None], order])


def _on_host(
    found: CloudMap, evaluator: Evaluator, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the points that are within the limits: those, their columns, and their signed features."""
    y = found.request.domain.locate(points.astype(float))
    columns = stages.evaluate(found.stages, y)
    features, within = evaluator.features(y, columns, np)
    return points[within], columns[within, : len(found.tol)], np.r_[features, -features][:, within]


def _compare(
    found: CloudMap, evaluator: Evaluator, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The largest errors at some points, and the signed features of those that fail."""
    points, columns, features = _on_host(found, evaluator, points)
    if not len(points):
        return np.zeros(len(found.tol)), features
    error, width = found.request.errors(points, columns), found.request.problem.width
    allowed = np.tile(found.tol, (len(points), 1))
    allowed[:, width:] = np.minimum(allowed[:, width:], columns[:, width:])  # The clearances.
    return error.max(0), features[:, (error > LIMIT * allowed).any(1)]


def _without(
    failed: np.ndarray, cloud: Cloud, found: CloudMap, evaluator: Evaluator, evaluated: Evaluated
) -> Evaluator:
    """Blame each failure on the feature in which it ranks highest, and cut off twice that rank."""
    rows = cloud.draw(DRAWS, 0)
    sample, weight = _on_host(found, evaluator, cloud.take(rows))[2], len(cloud) / len(rows)

    def rank(kind: int, values: np.ndarray) -> np.ndarray:
        """About how many states have so much of a feature: the groups show the top of it."""
        counts = [
            np.searchsorted(np.sort(-known[kind]), -values, "right")
            for known in (evaluated.extremes, sample)
        ]
        return np.maximum(counts[0], weight * (counts[1] - 1))

    ranks = np.array([rank(kind, values) for kind, values in enumerate(failed)])
    limits = evaluator.features.limits
    ceilings = np.r_[limits[1], -limits[0]]
    for kind in np.unique(ranks.argmin(0)):
        worst = ranks[kind, ranks.argmin(0) == kind].max()
        known = np.r_[evaluated.extremes[kind], sample[kind]]
        far_enough = rank(kind, known) >= 2 * worst + _MARGIN
        ceilings[kind] = known[far_enough].max(initial=-np.inf)
    high, low = np.split(ceilings, 2)
    features = evaluator.features._replace(limits=np.stack([-low, high]))
    return dataclasses.replace(evaluator, features=features)
