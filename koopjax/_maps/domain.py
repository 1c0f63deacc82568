"""The initial states that a flow map serves: a box, or the ellipsoid that holds a Gaussian."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from koopjax._checks import working_dtype
from koopjax._maps.sampling import ball_points, cube_points
from koopjax._problem.arguments import as_host

_ROUNDINGS = 8  # A state this many roundings outside a box still counts as inside.
_MALFORMED = 1e3  # Roundings by which a correlation may miss being symmetric and semi-definite.
_SINGULAR = 8  # An eigenvalue of the correlations below this many roundings an axis is zero.
_THICKNESS = 4.0  # Samples of a singular Gaussian stray from its plane by a few roots of rounding.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame:
    """Coordinates `y` along the axes of a Gaussian, or of a cloud: `x = mean + y @ axes`."""

    mean: Any  # (D,)
    axes: Any  # (D, D)
    inverse: Any  # (D, D)
    spread: Any  # (D,) 1 for an axis along which the Gaussian varies, and 0 for the others.
    radius: Any  # Of the ball that the map serves. Infinite if it serves a box.

    def __call__(self, x: Array) -> Array:
        """`y` for states `(..., D)`. NaN beyond the radius."""
        lead = tuple(range(x.ndim - 1))
        mean, spread = jnp.expand_dims(self.mean, lead), jnp.expand_dims(self.spread, lead)
        y = jnp.matmul(x - mean, self.inverse, precision="highest")
        inside = ((spread * y) ** 2).sum(-1, keepdims=True) <= self.radius**2
        return y + jnp.where(inside, 0, jnp.nan).astype(y.dtype)


class Domain(NamedTuple):
    """A box in the coordinates `y`, which are the states themselves unless there is a frame."""

    box: np.ndarray  # (2, D)
    flat: np.ndarray  # (D,) Axes too thin to fit along. The map is linear across them.
    scale: np.ndarray  # (D,) A distance along each axis over which the flow may change.
    frame: Frame | None = None

    @property
    def dimension(self) -> int:
        return int((~self.flat).sum())

    @property
    def is_ball(self) -> bool:
        return self.frame is not None and self.frame.radius < np.inf and self.dimension > 1

    @property
    def span(self) -> np.ndarray:
        """The box on which a polynomial's terms are defined. It has no flat side."""
        return np.where(self.flat, self.box.mean(0) + np.outer([-1, 1], self.scale), self.box)

    def sample(self, count: int, seed: int) -> np.ndarray:
        """Points `(count, dimension)` of the unit cube, or of the ball inside it."""
        return (ball_points if self.is_ball else cube_points)(self.dimension, count, seed)

    def confined(self, z: np.ndarray) -> np.ndarray:
        """The nearest points of that cube or ball."""
        if not self.is_ball:
            return np.clip(z, -1, 1)
        return z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1)

    def farthest(self, directions: np.ndarray) -> np.ndarray:
        """The points of that cube or ball that lie farthest along some directions."""
        return self.confined(
            directions / (abs(directions).max(1, keepdims=True, initial=0) + 1e-300) * 1e9
        )

    def coordinates(self, z: np.ndarray) -> np.ndarray:
        """`y`, `(N, D)`, for such points."""
        y = np.tile(self.box.mean(0), (len(z), 1))
        y[:, ~self.flat] += z * np.diff(self.box, axis=0)[:, ~self.flat] / 2
        return np.clip(y, *self.box)

    def unit(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `coordinates`."""
        low, high = self.box[:, ~self.flat]
        return (y[:, ~self.flat] - (low + high) / 2) / ((high - low) / 2)

    def states(self, y: np.ndarray) -> np.ndarray:
        return y if self.frame is None else self.frame.mean + y @ self.frame.axes

    def locate(self, states: np.ndarray) -> np.ndarray:
        """The inverse of `states`."""
        return states if self.frame is None else (states - self.frame.mean) @ self.frame.inverse

    def limits(self, dtype: np.dtype) -> np.ndarray:
        """The box, with room for the rounding of states of this type."""
        slack = _ROUNDINGS * np.finfo(dtype).eps * abs(self.box).max(0)
        return self.box + np.array([[-1], [1]]) * slack


def bounding_domain(points: np.ndarray) -> Domain:
    """The least box that holds some points `(N, D)`."""
    box = np.stack([points.min(0), points.max(0)]).astype(float)
    return Domain(box, box[0] == box[1], np.where(box[0] == 0, 1, abs(box[0])))


def box_domain(box: np.ndarray, scale: np.ndarray) -> Domain:
    """`scale` is the size of each component along the motion."""
    # Across a thinner side, the square of the width is below rounding.
    thin = np.finfo(working_dtype()).eps ** 0.5 * scale
    return Domain(box, box[1] - box[0] <= thin, scale)


def principal_axes(covariance: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Directions `(D, D)`, and the standard deviation along each.

    They diagonalise the correlations, so units do not matter. A component that is correlated with
    no other keeps its place and its direction. One with no variance has a unit direction.
    """
    variance, eps = np.diag(covariance), np.finfo(dtype).eps
    unit = np.where(variance > 0, np.sqrt(abs(variance)), 1.0)
    correlation, slack = covariance / np.outer(unit, unit), min(_MALFORMED * eps * len(unit), 1e-3)
    skew = abs(correlation - correlation.T)
    if skew.max() > slack:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"covariance must be symmetric, but its entry [{i}, {j}] is {covariance[i, j]:.10g} "
            f"and [{j}, {i}] is {covariance[j, i]:.10g}. Fill in both triangles, or pass "
            "(C + C.T) / 2."
        )
    correlation = (correlation + correlation.T) / 2
    directions, variances = np.eye(len(unit)), np.diag(correlation).copy()
    linked = (correlation != 0) | np.eye(len(unit), dtype=bool)
    for _ in range(len(unit).bit_length()):
        linked = linked.astype(float) @ linked > 0
    for block in map(np.flatnonzero, np.unique(linked[linked.sum(1) > 1], axis=0)):
        values, vectors = np.linalg.eigh(correlation[np.ix_(block, block)])
        vectors *= np.sign(vectors[abs(vectors).argmax(0), range(len(block))])
        variances[block], directions[np.ix_(block, block)] = values[::-1], vectors.T[::-1]
    if variances.min() < -slack or (variance < 0).any() or covariance[variance == 0].any():
        raise ValueError(
            "covariance must be positive semi-definite, but it has a negative eigenvalue "
            f"({variances.min():.3g}, as a matrix of correlations). Check its entries: no variance "
            "is negative, and no correlation exceeds 1. If it was rounded, give more digits."
        )
    real = variances > _SINGULAR * np.finfo(float).eps * len(unit)
    return directions * unit, np.sqrt(np.where(real, variances, 0))


def as_gaussian(mean: Any, covariance: Any, size: int | None = None) -> tuple[np.ndarray, ...]:
    """Check a Gaussian, and return its mean and its `principal_axes`."""
    dtype = getattr(covariance, "dtype", None)
    mean = as_host("mean", mean).copy()
    covariance = np.empty(0) if covariance is None else as_host("covariance", covariance)
    require_gaussian_shapes(mean, covariance, mean.size if size is None else size)
    return mean, *principal_axes(covariance, np.dtype(dtype if dtype == np.float32 else float))


def require_gaussian_shapes(mean: np.ndarray, covariance: np.ndarray, m: int) -> None:
    """Raise an error unless these arrays are finite, and have the shapes for `m` components."""
    if (
        not m
        or mean.shape != (m,)
        or covariance.shape != (m, m)
        or not np.isfinite(mean + covariance).all()
    ):
        raise ValueError(
            f"a Gaussian needs a finite mean of shape ({m},) and a covariance of shape ({m}, {m}), "
            f"but got {mean.shape} and {covariance.shape}. For independent components with "
            "standard deviations s, pass np.diag(s**2)."
        )


def gaussian_domain(
    mean: np.ndarray,
    directions: np.ndarray,
    deviations: np.ndarray,
    outside: float,
    dtype: np.dtype,
) -> Domain:
    """The ellipsoid that leaves out the share `outside` of a Gaussian."""
    flat = deviations == 0
    radius = np.sqrt(chdtri(max(np.count_nonzero(~flat), 1), outside))
    axes = directions * np.where(flat, 1, deviations)[:, None]
    unit = np.linalg.norm(directions, axis=0)
    inverse = np.linalg.inv(directions / unit) / unit[:, None] / np.where(flat, 1, deviations)
    certain = flat & ~directions[~flat].any(0)  # Components with no variance at all.
    rounding = (
        _ROUNDINGS * np.finfo(dtype).eps * (abs(mean) + radius * ~certain * unit) @ abs(inverse)
    )
    stray = _THICKNESS * radius * np.sqrt(_SINGULAR * np.finfo(float).eps * len(mean)) * ~certain
    half = np.where(flat, stray + rounding, radius)
    frame = Frame(mean, axes, inverse, 1.0 * ~flat, radius)
    return Domain(np.stack([-half, half]), flat, np.ones(len(mean)), frame)
