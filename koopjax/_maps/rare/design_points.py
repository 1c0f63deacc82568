"""The design points: in each region of failure, the failing point that is nearest to the origin.

Failing points are found by drawing from a much wider distribution. That looks only at the sign of
the limit state function `g`, so it does not matter how `g` is scaled in each region. A few of the
failing points then *descend*: they move toward the origin until they reach design points. A failing
point that lies beyond a design point, as seen from the origin, is *explained* by it. The next few
are chosen from the unexplained points, so that a region is found even if only one draw fell in it.

In shapes, `d` counts the random variables, `K` the design points, and `n` some failing points.
"""

import numpy as np

from koopjax._maps.rare.limit_state import BATCH, LimitState

# This many points are drawn from the wider distribution.
_DRAWS = 16 * BATCH
# Their standard deviation is up to this many times the true one. That brings a probability of 1e-9
# to about a tenth.
_MAX_WIDENING = 5.0
# This many points descend together, in one pass of the search.
_STARTS = 64
# The search ends after this many passes, even if each found a new design point.
_MAX_PASSES = 6
# One descent makes at most this many moves.
_MAX_MOVES = 10
# A move tries turning a point by each of these shares of the way to the boundary's normal.
_TURNS = np.array([0, 0.1, 0.35, 1])
# With each turn, it tries shortening the point to each of these shares of its length.
_LENGTHS = np.array([0.995, 0.98, 0.96, 0.93, 0.89, 0.83, 0.75, 0.6, 0.4])
# Finite differences take this step. It is large, so that it suits float32 too.
_DIFFERENCE_STEP = 1e-2
# Design points within this many standard deviations of each other serve the same failures.
_MIN_SEPARATION = 0.7
# A point is explained if it lies this share of the way to a design point, or farther.
_EXPLAINED_PROGRESS = 0.95


def find(limit_state: LimitState, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return design points `(K, d)`, perhaps none. `known`, `(n, d)`, are points that fail."""
    drawn = rng.standard_normal((_DRAWS, limit_state.dimension))
    drawn *= _MAX_WIDENING ** rng.uniform(0.25, 1, (_DRAWS, 1))
    pool = np.vstack([drawn[limit_state(drawn) < 0], rng.permutation(known)[: BATCH // 16]])
    # Beyond the radius the margin does not change along a ray, which would mislead the descent.
    pool /= np.maximum(np.linalg.norm(pool, axis=1, keepdims=True) / limit_state.radius, 1)
    pool = pool[rng.permutation(len(pool))]
    progress, design_points = np.full(len(pool), -np.inf), np.zeros((0, limit_state.dimension))
    for _ in range(_MAX_PASSES):
        if not len(pool):
            break
        # Half of the starts are those that are the least explained, and half are at random.
        starts = np.union1d(
            np.argsort(progress)[: _STARTS // 2], np.arange(len(pool))[: _STARTS // 2]
        )
        before = len(design_points)
        design_points = _joined(design_points, _descended(limit_state, pool[starts], rng))
        if len(design_points) == before:
            break
        # A point's progress is its largest projection on a design point, as a share of that design
        # point's distance from the origin.
        squares = np.maximum((design_points[before:] ** 2).sum(1), 1)
        progress = np.maximum(progress, (pool @ design_points[before:].T / squares).max(1))
        progress[starts] = np.inf
        pool = pool[progress < _EXPLAINED_PROGRESS]
        progress = progress[progress < _EXPLAINED_PROGRESS]
    return design_points


def _descended(limit_state: LimitState, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return failing points that are nearer to the origin, one from each of some failing points.

    At a design point the gradient of `g` points along the ray from the origin. So each move turns a
    point toward its gradient, as in Hasofer and Lind's iteration, and shortens it. Many such moves
    are tried at once, and the shortest that still fails is kept, so `g` need not be smooth.
    """
    count, dimension = points.shape
    steps = _DIFFERENCE_STEP * np.eye(dimension + 1, dimension, -1)
    for _ in range(_MAX_MOVES):
        nearby = limit_state((points[:, None] + steps).reshape(-1, dimension)).reshape(count, -1)
        gradients = nearby[:, 1:] - nearby[:, :1]
        is_usable = np.isfinite(gradients).all(1, keepdims=True) & gradients.any(1, keepdims=True)
        # Where the gradient is zero or not finite, a random direction near the ray replaces it.
        guesses = _unit(points) + _unit(rng.standard_normal(points.shape)) / 2
        normals = _unit(np.where(is_usable, gradients, guesses))
        # Each foot is the point of the tangent plane of `g` that is nearest to the origin.
        feet = normals * (normals * points).sum(1, keepdims=True)
        directions = _unit(points + _TURNS[:, None, None] * (feet - points))
        lengths = _LENGTHS[:, None, None, None] * np.linalg.norm(points, axis=1, keepdims=True)
        trials = (lengths * directions).reshape(-1, count, dimension)  # From the longest on.
        fails = limit_state(trials.reshape(-1, dimension)).reshape(-1, count) < 0
        if not fails.any():
            break
        shortest = len(trials) - 1 - fails[::-1].argmax(0)
        points = np.where(fails.any(0, keepdims=True).T, trials[shortest, np.arange(count)], points)
    return points


def _joined(design_points: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return `design_points`, followed by those of the `new` points that are not already there."""
    for point in new[np.argsort(np.linalg.norm(new, axis=1))]:
        if (np.linalg.norm(design_points - point, axis=1) > _MIN_SEPARATION).all():
            design_points = np.vstack([design_points, point])
    return design_points


def _unit(vectors: np.ndarray) -> np.ndarray:
    """Return the vectors along the last axis with a length of 1. A vector of zeros stays."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)
