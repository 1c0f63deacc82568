"""The domain that a cloud occupies, along its principal axes if it lies obliquely.

In shapes, `D` counts a point's components, and `d` the axes along which the cloud is not flat.
"""

import numpy as np

from koopjax._maps.domain import Domain, Frame, bounding_domain
from koopjax._maps.projection import FIRST_BASIS
from koopjax._maps.sampling import first_of_each
from koopjax._polynomials.indices import highest_order, total_degree
from koopjax._polynomials.legendre import host_lift

NEAR = 1.001
"""A cloud that evenly fills a box may reach this many half-widths from the centre of its sample."""

# This share of the points, at each end of an axis, may lie arbitrarily far out.
_TAIL_SHARE = 0.025
# This many points are enough to show the quantiles and the correlations.
_SAMPLE_SIZE = 2048
# A cloud is turned to its principal axes if its correlations have an eigenvalue below this.
_OBLIQUE_EIGENVALUE = 0.3
# A cloud is flat along an axis if it is within this many roundings of its middle.
_FLAT_ROUNDINGS = 32
# A cell of a grid holds this many points on average. An even cloud then leaves none empty.
_POINTS_PER_CELL = 16


def region_of(points: np.ndarray) -> tuple[Domain, np.ndarray]:
    """Return the domain of a sample `(N, D)`, and a mask of its points that are not outliers.

    The sample must be in random order, here and throughout this file.
    """
    inside = _within_fences(points)
    domain = _domain_around(points[inside])
    if domain.frame is not None:  # A point may be ordinary along each axis, and far from the cloud.
        inside &= _within_fences(domain.unit(domain.locate(points)))
        domain = _domain_around(points[inside]) if inside.any() else domain
    return domain, inside


def central_range(points: np.ndarray) -> np.ndarray:
    """Return the range `(2, D)` of a sample in random order, without its tails."""
    ordered = np.sort(points[:_SAMPLE_SIZE].T, axis=1)
    tail = int(_TAIL_SHARE * ordered.shape[1])
    return ordered[:, [tail, -1 - tail]].T


def _within_fences(points: np.ndarray) -> np.ndarray:
    """Return a mask of the points that are not outliers, or of all the points if all are.

    An outlier lies beyond the `central_range` along some axis by more than that range's width.
    """
    low, high = central_range(points)
    inside = ((points >= 2 * low - high) & (points <= 2 * high - low)).all(1)
    return inside if inside.any() else ~inside


def _domain_around(points: np.ndarray) -> Domain:
    """Return a box around the points: along the coordinate axes, or their principal axes."""
    upright = bounding_domain(points)
    # A field that is odd or even needs half the terms on a box that is centred on zero.
    is_centred = abs(upright.box.sum(0)) < (NEAR - 1) * (upright.box[1] - upright.box[0])
    centred = np.outer([-1, 1], abs(upright.box).max(0))
    upright = upright._replace(box=np.where(is_centred, centred, upright.box))
    box, axes = upright.box, np.flatnonzero(~upright.flat)
    if len(axes) < 2 or len(points) < 8 * len(axes):
        return upright
    z = upright.unit(points[: max(_SAMPLE_SIZE, 16 * len(axes))])
    spread = z.std(0)
    standard = (z - z.mean(0)) / spread
    if not spread.all() or np.linalg.eigvalsh(standard.T @ standard)[0] > _OBLIQUE_EIGENVALUE * len(
        z
    ):
        return upright
    # The cloud is oblique. `turn` holds its principal axes as rows, in standardised coordinates.
    turn, unit = np.eye(len(box.T)), np.ones(len(box.T))
    turn[np.ix_(axes, axes)] = np.linalg.svd(np.linalg.qr(standard, mode="r"))[2]
    unit[axes] = spread * (box[1] - box[0])[axes] / 2
    inverse = turn.T / unit[:, None]
    y = (points - box.mean(0)) @ inverse
    turned = np.stack([y.min(0), y.max(0)])
    noise = _FLAT_ROUNDINGS * np.finfo(float).eps * (abs(box).max(0) * ~upright.flat) @ abs(inverse)
    flat = turned[1] - turned[0] <= 2 * noise
    turned = np.where(flat, turned.mean(0) + np.outer([-4, 4], noise), turned)
    frame = Frame(box.mean(0), turn * unit, inverse, 1.0 * ~flat, np.inf)
    return Domain(turned, flat, np.ones(len(flat)), frame)


def fills_cube(z: np.ndarray) -> bool:
    """Return whether points `(N, d)` are in every cell of a grid of at least three cells a side."""
    count, d = z.shape
    side = int((count / _POINTS_PER_CELL) ** (1 / d)) if d else 0
    if side < 3:
        return False
    cells = np.clip((z + 1) * (side / 2), 0, side - 1).astype(int) @ side ** np.arange(d)
    return bool(np.bincount(cells, minlength=side**d).all())


def node_order(z: np.ndarray, count: int) -> np.ndarray:
    """Return the rows of up to `count` of the points `(N, d)`, in the order to use them as nodes.

    Half are drawn from the cloud's edge, where a fit errs most, and half at random.
    """
    rng, total = np.random.default_rng(0), len(z)
    # The largest coordinate finds the faces, and the leverage finds corners, tails and islands.
    largest = (abs(z - z.mean(0)) / z.std(0)).max(1, initial=0)
    outward = [np.argsort(-_leverage(z)), np.argsort(-largest)]
    # The fifth power favours the first of the sorted rows, which are the farthest out.
    edge = [rows[(total * rng.random(count) ** 5).astype(int)] for rows in outward]
    inner = rng.integers(total, size=(2, count))
    return first_of_each(np.stack([edge[0], inner[0], edge[1], inner[1]], 1).ravel())[:count]


def _leverage(z: np.ndarray) -> np.ndarray:
    """Return each point's leverage `(N,)` in a fit of a small basis through the first points.

    It is large where those points say little about a polynomial's value: see `projection.py`.
    """
    d = z.shape[1]
    lifted = host_lift(z.T, total_degree(d, max(highest_order(d, FIRST_BASIS), 1) if d else 0))
    ridge = np.finfo(float).eps ** 0.5 * abs(lifted[0, 0]) * np.eye(len(lifted))
    triangle = np.linalg.qr(np.vstack([lifted[:, :_SAMPLE_SIZE].T, ridge]), mode="r")
    whitened = np.linalg.inv(triangle).T @ lifted
    return np.einsum("nk,nk->k", whitened, whitened)
