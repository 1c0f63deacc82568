"""Points to build and to test a polynomial on, crowded toward the edge, where it errs most."""

import functools

import numpy as np

_EVEN_UP_TO = 3  # Dimensions in which points are spread evenly, and not at random.


def _shares(dimension: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Points of the unit cube. In few dimensions they leave no gaps, from the first one on."""
    if dimension > _EVEN_UP_TO:
        return rng.random((count, dimension))
    ratio = 2.0
    for _ in range(40):  # The golden ratio of this dimension.
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return (rng.random(dimension) + np.arange(count)[:, None] * steps) % 1


@functools.lru_cache(maxsize=16)
def cube_points(dimension: int, count: int, seed: int) -> np.ndarray:
    """`(count, dimension)` points of `[-1, 1]^dimension`. Any first few are a fair sample."""
    rng, many = np.random.default_rng(seed), dimension > _EVEN_UP_TO
    # Angles past a quarter turn land on the faces, edges and corners.
    reach = rng.choice([1.0, 1.3, 2.0, 1e9], (count, 1)) if many else 1.03
    points = np.sin(np.pi / 2 * np.clip(reach * (2 * _shares(dimension, count, rng) - 1), -1, 1))
    if 2**dimension <= count // 16:
        corners = (np.arange(2**dimension)[:, None] >> np.arange(dimension)) % 2 * 2.0 - 1
        points[: 4 * len(corners) : 4] = rng.permutation(corners)
    points.flags.writeable = False
    return points


@functools.lru_cache(maxsize=16)
def ball_points(dimension: int, count: int, seed: int) -> np.ndarray:
    """The same for the unit ball."""
    rng = np.random.default_rng(seed)
    # Uneven weights give points near the axes too, which are rare in many dimensions.
    weights = rng.random((count, dimension)) ** rng.choice([0, 0, 2, 8], (count, 1))
    directions, depth = rng.normal(size=(count, dimension)) * weights, rng.random(count)
    if dimension == 2:
        angle, depth = _shares(2, count, rng).T
        directions = np.stack([np.cos(2 * np.pi * angle), np.sin(2 * np.pi * angle)], 1)
    radius = np.sqrt(1 - np.maximum(1.1 * depth - 0.1, 0) ** 2)
    points = directions * (radius / np.linalg.norm(directions, axis=1))[:, None]
    points.flags.writeable = False
    return points


def spread_ranks(count: int, total: int) -> np.ndarray:
    """Up to `count` ranks below `total`: all of the first few, and ever fewer of the later ones."""
    ranks = np.arange(count) // 2 + (total ** np.linspace(0, 1, count) - 1).astype(int)
    return np.unique(np.minimum(ranks, total - 1))


def first_of_each(rows: np.ndarray) -> np.ndarray:
    """`rows` without repeats, in their order."""
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


def representatives(points: np.ndarray, count: int) -> np.ndarray:
    """The rows of `count` of some points in random order: a few extremes, and then the first."""
    if len(points) <= count:
        return np.arange(len(points))
    z = np.ascontiguousarray(points.T, float)
    z = (z - z.mean(1, keepdims=True)) / (z.std(1, keepdims=True) + 1e-300)
    along_axes = np.stack([z.argmin(1), z.argmax(1)], 1).ravel()[: count // 6]
    outermost = np.argpartition(-(z * z).sum(0), count // 6)[: count // 6]
    return first_of_each(np.r_[along_axes, outermost, :count])[:count]
