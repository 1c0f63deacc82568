"""Test points for a box or a batch, crowded toward its boundary, where polynomials err most."""

import functools

import numpy as np


@functools.lru_cache(maxsize=32)
def cube_points(dimension: int, count: int, seed: int) -> np.ndarray:
    """`(count, dimension)` points of the cube: corners, edges, faces, the centre and the inside."""
    rng = np.random.default_rng(seed)
    if 2**dimension <= count // 4:
        corners = 2.0 * np.indices((2,) * dimension).reshape(dimension, -1).T - 1
    else:
        corners = rng.choice([-1.0, 1.0], (count // 4, dimension))
    rest = count - len(corners) - 1
    reach = rng.choice([1.0, 1.3, 2.0], (rest, 1))
    angles = np.clip(reach * rng.uniform(-1, 1, (rest, dimension)), -1, 1)
    points = np.vstack([np.zeros(dimension), corners, np.sin(np.pi / 2 * angles)])
    points.flags.writeable = False
    return points


def around(points: np.ndarray, count: int, distances: np.ndarray, seed: int) -> np.ndarray:
    """`count` points of the cube, each about one of the `distances` from one of the `points`."""
    rng, centres = np.random.default_rng(seed), np.resize(points, (count, points.shape[1]))
    offsets = rng.normal(size=centres.shape) * rng.choice(distances, (count, 1))
    return np.clip(centres + offsets, -1, 1)


def in_box(points: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Points of the cube, `(N, m)`, moved to a box."""
    return np.clip((lower + upper) / 2 + (upper - lower) / 2 * points, lower, upper)


def representatives(x: np.ndarray, count: int) -> np.ndarray:
    """The rows of about `count` of the states `(N, m)`, among them the extremes along each axis."""
    if len(x) <= count:
        return np.arange(len(x))
    extremes = [pick(column) for column in x.T for pick in (np.argmin, np.argmax)]
    drawn = np.random.default_rng(0).integers(len(x), size=max(count - len(extremes), 0))
    return np.r_[extremes, drawn]
