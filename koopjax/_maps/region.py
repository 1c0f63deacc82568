"""A cloud's own axes: those along which it varies, turned to the principal ones if oblique."""

from typing import NamedTuple

import numpy as np

from koopjax._maps.sampling import first_of_each

_TAIL = 0.025  # The share at each end of an axis that may lie arbitrarily far out.
_SAMPLE = 2048  # Points that show the quantiles and the correlations.
_OBLIQUE = 0.3  # A cloud is turned if its correlations have an eigenvalue below this.
_ROUNDINGS = 32  # A cloud this thin, in roundings of its coordinates, is flat.


class Region(NamedTuple):
    """An affine map from points to the cube, in which most of the cloud lies."""

    centre: np.ndarray  # (D,)
    axes: np.ndarray  # (c,) The components that vary.
    radius: np.ndarray  # (c,)
    turn: np.ndarray | None  # (c, c) The first `dimension` rows span the cloud.
    dimension: int

    def unit(self, points: np.ndarray) -> np.ndarray:
        """`(dimension, N)` for points `(N, D)`. NaN for a point that is off the cloud's plane."""
        offsets = np.subtract(points.T, self.centre[:, None], order="C")
        z, off = offsets, False
        if len(self.axes) < len(self.centre):
            z, off = offsets[self.axes], np.delete(offsets, self.axes, 0).any(0)
        z /= self.radius[:, None]
        if self.turn is not None:
            z = self.turn @ z
            z, off = z[: self.dimension], off | (abs(z[self.dimension :]) > 1).any(0)
        z[:, off] = np.nan
        return z

    def holds(self, points: np.ndarray) -> np.ndarray | bool:
        """Whether each point is the centre, if that is all there is: `unit` cannot mark others."""
        return bool(self.dimension) or (points == self.centre).all(1)

    def resembles(self, other: "Region") -> bool:
        """Whether two samples of one cloud could have given the two."""
        if not np.array_equal(self.axes, other.axes) or self.dimension != other.dimension:
            return False
        moved = abs(self.centre - other.centre)
        return bool(
            (moved[self.axes] + abs(self.radius - other.radius) <= self.radius / 4).all()
            and not np.delete(moved, self.axes).any()
        )


def region_of(points: np.ndarray) -> tuple[Region, np.ndarray]:
    """The region of a sample `(N, D)` in random order, and which of its points are no outliers."""
    columns = np.ascontiguousarray(points.T)
    inside = _within_fences(columns)
    region = _around(columns[:, inside])
    if region.turn is not None:  # A point may be ordinary along each axis, and far from the cloud.
        inside &= _within_fences(np.nan_to_num(region.unit(points), nan=np.inf))
        region = _around(columns[:, inside]) if inside.any() else region
    return region, inside


def _within_fences(columns: np.ndarray) -> np.ndarray:
    sample = np.sort(columns[:, :_SAMPLE], axis=1)
    tail = int(_TAIL * sample.shape[1])
    low, high = sample[:, tail, None], sample[:, -1 - tail, None]
    inside = ((columns >= 2 * low - high) & (columns <= 2 * high - low)).all(0)
    return inside if inside.any() else ~inside


def _around(columns: np.ndarray) -> Region:
    low, high = columns.min(1), columns.max(1)
    axes = np.flatnonzero(high > low)
    region = Region((low + high) / 2, axes, (high - low)[axes] / 2, None, len(axes))
    if len(axes) < 2 or columns.shape[1] < 8 * len(axes):
        return region
    z = region.unit(columns[:, : max(_SAMPLE, 16 * len(axes))].T)
    spread = z.std(1)
    standard = (z - z.mean(1, keepdims=True)) / spread[:, None]
    if not spread.all() or np.linalg.eigvalsh(standard @ standard.T)[0] > _OBLIQUE * z.shape[1]:
        return region
    turn = np.linalg.svd(np.linalg.qr(standard.T, mode="r"))[2] / spread
    turned = turn @ region.unit(columns.T)
    middle, half = (turned.max(1) + turned.min(1)) / 2, np.ptp(turned, axis=1) / 2
    coarseness = np.maximum(abs(low), abs(high))[axes] / region.radius
    noise = _ROUNDINGS * np.finfo(float).eps * (abs(turn) @ coarseness)
    centre, order = region.centre.copy(), np.argsort(half <= noise, kind="stable")
    centre[axes] += region.radius * np.linalg.solve(turn, middle)
    turn = (turn / np.where(half > noise, half, 4 * noise)[:, None])[order]
    return Region(centre, axes, region.radius, turn, int((half > noise).sum()))


def node_order(z: np.ndarray, count: int) -> np.ndarray:
    """Which of the points `(d, N)` to use as nodes, in order. Half are from the cloud's edge."""
    rng, total = np.random.default_rng(0), z.shape[1]
    z = (z - z.mean(1, keepdims=True)) / z.std(1, keepdims=True)
    # Distance finds the corners and the tails, and the largest coordinate finds the faces.
    outward = [np.argsort(-(z * z).sum(0)), np.argsort(-abs(z).max(0, initial=0))]
    edge = [rows[(total * rng.random(count) ** 5).astype(int)] for rows in outward]
    inner = rng.integers(total, size=(2, count))
    return first_of_each(np.stack([edge[0], inner[0], edge[1], inner[1]], 1).ravel())[:count]
