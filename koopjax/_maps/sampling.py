"""Points to build and to test a polynomial on, crowded toward the edge, where it errs most."""

import functools

import numpy as np

# In up to this many dimensions, points are spread evenly. In more they are drawn at random.
_MAX_EVEN_DIMENSION = 3


def _uniform_points(dimension: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return uniform points of `[0, 1)^dimension`.

    In few dimensions they are a Kronecker sequence, of which any first part leaves no large gaps.
    """
    if dimension > _MAX_EVEN_DIMENSION:
        return rng.random((count, dimension))
    ratio = 2.0
    for _ in range(40):  # This converges to the golden ratio's analogue in this dimension.
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return (rng.random(dimension) + np.arange(count)[:, None] * steps) % 1


@functools.lru_cache(maxsize=16)
def cube_points(dimension: int, count: int, seed: int) -> np.ndarray:
    """Return points `(count, dimension)` of `[-1, 1]^dimension`, crowded toward its surface.

    Any first few are a fair sample. The corners are among them, unless there are too many corners.
    The result is cached, and so is read-only.
    """
    rng, is_random = np.random.default_rng(seed), dimension > _MAX_EVEN_DIMENSION
    # Angles past a quarter turn land on the faces, edges and corners.
    reach = rng.choice([1.0, 1.3, 2.0, 1e9], (count, 1)) if is_random else 1.03
    points = np.sin(
        np.pi / 2 * np.clip(reach * (2 * _uniform_points(dimension, count, rng) - 1), -1, 1)
    )
    if 2**dimension <= count // 16:
        # The binary digits of each number choose one corner. Corners take every fourth row.
        corners = (np.arange(2**dimension)[:, None] >> np.arange(dimension)) % 2 * 2.0 - 1
        points[: 4 * len(corners) : 4] = rng.permutation(corners)
    points.flags.writeable = False
    return points


@functools.lru_cache(maxsize=16)
def ball_points(dimension: int, count: int, seed: int) -> np.ndarray:
    """Return points `(count, dimension)` of the unit ball, crowded toward its surface.

    Any first few are a fair sample. The result is cached, and so is read-only.
    """
    rng = np.random.default_rng(seed)
    # Uneven weights give points near the axes too, which are rare in many dimensions.
    weights = rng.random((count, dimension)) ** rng.choice([0, 0, 2, 8], (count, 1))
    directions, depth = rng.normal(size=(count, dimension)) * weights, rng.random(count)
    if dimension == 2:
        angle, depth = _uniform_points(2, count, rng).T
        directions = np.stack([np.cos(2 * np.pi * angle), np.sin(2 * np.pi * angle)], 1)
    # About one point in eleven lies on the surface itself.
    radius = np.sqrt(1 - np.maximum(1.1 * depth - 0.1, 0) ** 2)
    points = directions * (radius / np.linalg.norm(directions, axis=1))[:, None]
    points.flags.writeable = False
    return points


def spread_ranks(count: int, total: int) -> np.ndarray:
    """Return up to `count` distinct integers below `total`, densely at first and then sparsely."""
    ranks = np.arange(count) // 2 + (total ** np.linspace(0, 1, count) - 1).astype(int)
    return np.unique(np.minimum(ranks, total - 1))


def first_of_each(rows: np.ndarray) -> np.ndarray:
    """Return the row numbers `rows` without repeats, in the order of their first occurrence."""
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


def representatives(points: np.ndarray, count: int) -> np.ndarray:
    """Return the row numbers of up to `count` points that stand for a shuffled sample.

    A few extreme points come first, and the earliest points of the sample fill the other places.
    """
    if len(points) <= count:
        return np.arange(len(points))
    z = np.ascontiguousarray(points.T, float)
    z = (z - z.mean(1, keepdims=True)) / (z.std(1, keepdims=True) + 1e-300)
    along_axes = np.stack([z.argmin(1), z.argmax(1)], 1).ravel()[: count // 6]
    outermost = np.argpartition(-(z * z).sum(0), count // 6)[: count // 6]
    return first_of_each(np.r_[along_axes, outermost, :count])[:count]
