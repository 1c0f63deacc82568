"""Checking a polynomial on a cloud's own states, and leaving out those that it cannot serve.

The states with the most extreme features (see `evaluation.py`) are integrated, and others at
random. If one fails, the polynomial is taken to be wrong at an edge, and the limit on that feature
moves in. The check then begins again with twice as many random states, so that the chances of all
the tries to miss a fault add up to little more than that of the first. docs/method.md says what
this promises.

A state's *features* are its coordinates and some of the polynomial's outputs. The *signed features*
of a state are its `F` features followed by their negatives, so that both ends of a feature's range
are the largest of something.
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
from koopjax._solving.planning.planner import LIMIT, CheckResult
from koopjax._solving.planning.request import Request

# A later, similar cloud gets this many times fewer random states. They find a fault in 2% of the
# cloud as surely as the full number find a fault in 0.2%.
_LATER_DRAWS_DIVISOR = 10
_MAX_TRIES = 6  # Each try evaluates the whole cloud, so a polynomial is given up after this many.
# If the share of a later cloud that is served falls by more than this, a new search pays.
_MAX_SHARE_LOST = 0.01
_RANK_MARGIN = 16  # A limit moves past this many states, beyond twice the failed state's rank.
_MAX_SHARE_CUT = 0.3  # Moving the limits may leave this share of the states to the direct method.
_MIN_SHARE_SERVED = 0.2  # With a smaller share within the limits, a check would not pay.


class CloudMap(NamedTuple):
    """A polynomial for a cloud, with all that is needed to evaluate it and to check it."""

    stages: list[Stage]  # The polynomial, as the host evaluates it.
    evaluator: Evaluator  # The polynomial and its limits, as a device evaluates them.
    request: Request  # What it was planned for.
    tol: np.ndarray  # The tolerance on its columns: the values, and then any clearances.
    error: np.ndarray  # The largest error of each of those columns on its nodes.
    # The counts that name the fixed switches' branches. Only states on those are served.
    fixed: np.ndarray
    method: str = "map"


class Served(NamedTuple):
    """A polynomial that passed its check on a cloud, and its values there."""

    cloud_map: CloudMap
    evaluated: Evaluated
    error: np.ndarray  # (Q,) Each value's largest error, on the nodes and on the checked states.


def check(cloud: Cloud, cloud_map: CloudMap, share_before: float | None = None) -> CheckResult:
    """Evaluate a polynomial on the cloud and check it, narrowing its limits where it fails.

    The `result` of what is returned is a `Served`, or None if the polynomial cannot be trusted for
    enough of the states. If the polynomial has served a similar cloud before, `share_before` is the
    share that it served, and a lighter check suffices as long as no state fails.
    """
    evaluator, width = cloud_map.evaluator, cloud_map.request.problem.width
    is_new, error = share_before is None, np.full(len(cloud_map.tol), np.inf)
    min_share = _MIN_SHARE_SERVED if share_before is None else share_before - _MAX_SHARE_LOST
    draws = DRAWS if is_new else DRAWS // _LATER_DRAWS_DIVISOR
    system = cloud_map.request.problem.system
    if system.has_hidden_switches:  # The user insists, and any state could take another branch.
        draws = max(draws, len(cloud))
    if cloud_map.fixed.size:
        points = cloud.run(_on_branches, (), (system, cloud_map.fixed), cloud.points)[0]
        cloud = dataclasses.replace(cloud, points=points)
    for turn in range(_MAX_TRIES):
        evaluated = evaluate(cloud, evaluator, cloud_map.stages, cloud_map.request.problem.dtype)
        if evaluated.served < min_share * len(cloud):
            break
        if not turn:
            min_share = max(min_share, (1 - _MAX_SHARE_CUT) * evaluated.served / len(cloud))
        # The many random states for a new polynomial wait until its edges are right.
        extreme_rows = _extreme_rows(evaluated, min(draws, DRAWS) // 2)
        random_rows = cloud.draw(draws, seed=2 + turn)
        error, failed = _compare(
            cloud_map,
            evaluator,
            cloud.take(extreme_rows if is_new else np.r_[extreme_rows, random_rows]),
        )
        if is_new and not failed.size:
            random_error, failed = _compare(cloud_map, evaluator, cloud.take(random_rows))
            error, draws = np.maximum(error, random_error), 2 * draws
        if not failed.size:
            error = np.maximum(error, cloud_map.error)[:width]
            return CheckResult(
                Served(cloud_map._replace(evaluator=evaluator), evaluated, error), error
            )
        evaluator = _narrowed(failed, cloud, cloud_map, evaluator, evaluated)
        is_new, draws = True, max(draws, DRAWS)
        del evaluated  # Otherwise the next try would hold two results in memory at once.
    return CheckResult(None, error)


def _on_branches(_: Axes, shared: tuple[System, Array], points: Array) -> tuple[Array, None]:
    """Return the points, with NaN for those that take other branches of the fixed switches.

    This is a program for `Cloud.run`. `shared` holds the system, and the counts that name the
    wanted branches: see `System.fixed_switches`.
    """
    system, fixed = shared
    x, per_state = jnp.split(points.astype(working_dtype()), [system.m], axis=1)
    counts = jax.vmap(system.fixed_switches)(x, per_state)[:, len(fixed) :]
    return jnp.where((counts == fixed[None]).all(1, keepdims=True), points, jnp.nan), None


def _extreme_rows(evaluated: Evaluated, total: int) -> np.ndarray:
    """Return the rows of about `total` states that are extreme in some feature.

    The most extreme states of each feature are all taken, and less extreme ones ever more sparsely.
    """
    varies = np.flatnonzero(np.ptp(evaluated.extremes, axis=1) != 0)
    count = max(total // max(len(varies), 1), 2)
    ranks = spread_ranks(count, evaluated.rows.shape[1]) if count > 2 else slice(count)
    order = np.argsort(-evaluated.extremes[varies], axis=1)[:, ranks]
    return np.unique(evaluated.rows[varies[:, None], order])


def _on_host(
    cloud_map: CloudMap, evaluator: Evaluator, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Evaluate the polynomial on the host, and keep the `n` points that are within the limits.

    Return those points, their columns that have a tolerance, and their signed features `(2 F, n)`.
    """
    y = cloud_map.request.domain.locate(points.astype(float))
    columns = stages.evaluate(cloud_map.stages, y)
    features, within = evaluator.features(y, columns, np)
    return (
        points[within],
        columns[within, : len(cloud_map.tol)],
        np.r_[features, -features][:, within],
    )


def _compare(
    cloud_map: CloudMap, evaluator: Evaluator, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate some points, and compare the results with the polynomial.

    Return each column's largest error, and the signed features `(2 F, n)` of the points that fail.
    """
    points, columns, features = _on_host(cloud_map, evaluator, points)
    if not len(points):
        return np.zeros(len(cloud_map.tol)), features
    error, width = cloud_map.request.errors(points, columns), cloud_map.request.problem.width
    allowed = np.tile(cloud_map.tol, (len(points), 1))
    # A clearance may not err by more than its own size, or the state could cross the gap.
    allowed[:, width:] = np.minimum(allowed[:, width:], columns[:, width:])
    return error.max(0), features[:, (error > LIMIT * allowed).any(1)]


def _narrowed(
    failed: np.ndarray,
    cloud: Cloud,
    cloud_map: CloudMap,
    evaluator: Evaluator,
    evaluated: Evaluated,
) -> Evaluator:
    """Return the evaluator with narrower limits, which leave out the states that `failed`.

    `failed` holds their signed features. A state's *rank* in a feature is the number of states that
    are at least as extreme. Each failure is blamed on the feature in which it is most extreme, and
    the limit on that feature cuts off twice its rank.
    """
    rows = cloud.draw(DRAWS, seed=0)
    # `sample` holds the signed features of random states, each of which stands for `weight` states.
    sample, weight = _on_host(cloud_map, evaluator, cloud.take(rows))[2], len(cloud) / len(rows)

    def rank(feature: int, values: np.ndarray) -> np.ndarray:
        """Estimate how many states have at least these `values` of a signed `feature`.

        The groups' extremes show the top of its range, and the random sample shows the rest.
        """
        counts = [
            np.searchsorted(np.sort(-known[feature]), -values, "right")
            for known in (evaluated.extremes, sample)
        ]
        return np.maximum(counts[0], weight * (counts[1] - 1))

    ranks = np.array([rank(feature, values) for feature, values in enumerate(failed)])
    limits = evaluator.features.limits
    ceilings = np.r_[limits[1], -limits[0]]
    for feature in np.unique(ranks.argmin(0)):
        worst = ranks[feature, ranks.argmin(0) == feature].max()
        known = np.r_[evaluated.extremes[feature], sample[feature]]
        far_enough = rank(feature, known) >= 2 * worst + _RANK_MARGIN
        ceilings[feature] = known[far_enough].max(initial=-np.inf)
    high, low = np.split(ceilings, 2)
    features = evaluator.features._replace(limits=np.stack([-low, high]))
    return dataclasses.replace(evaluator, features=features)
