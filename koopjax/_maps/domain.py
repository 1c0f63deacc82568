"""The initial states that a flow map serves: a box, or the ellipsoid that holds a Gaussian.

A point is written in three ways, from the user's to the polynomial's:

- As a *state* `x`, `(D,)`, which ends with the per-state parameters if there are any.
- By its *coordinates* `y`, `(D,)`, along the axes of a `Frame`. Without a frame, `y` is `x`.
- By its *unit coordinates* `z`, `(d,)`, which run from -1 to 1 across the domain. They leave out
  the *flat* axes, along which the domain is too thin to fit a polynomial.

`D` counts all the components of a point, and `d` the axes that are not flat.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from koopjax._checks import working_dtype
from koopjax._maps.sampling import ball_points, cube_points
from koopjax._problem.arguments import as_host
from koopjax._types import AnyArray, ArrayLike, Scalar

# A state that is this many roundings outside a box still counts as inside.
_EDGE_ROUNDINGS = 8
# A matrix of correlations may miss being symmetric and semi-definite by this many roundings for
# each axis, since the user probably computed it.
_MALFORMED_ROUNDINGS = 1e3
# An eigenvalue of the correlations counts as zero below this many roundings for each axis.
_SINGULAR_ROUNDINGS = 8
# Samples of a singular Gaussian stray from its plane by the square root of such an eigenvalue. The
# domain is this many times as thick, so that it holds them.
_THICKNESS_MARGIN = 4.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame:
    """Coordinates `y` along the axes of a Gaussian, or of a cloud: `x = mean + y @ axes`."""

    mean: AnyArray  # (D,) The state at which `y` is zero.
    axes: AnyArray  # (D, D) Each row is the change of state for a unit of one coordinate.
    inverse: AnyArray  # (D, D) The inverse of `axes`.
    spread: AnyArray  # (D,) 1 for an axis along which the Gaussian varies, and 0 for the others.
    radius: Scalar  # The radius of the ball that the map serves, or infinity for a box.

    def __call__(self, x: AnyArray) -> Array:
        """Return the coordinates `y` of states `(..., D)`, or NaN for one beyond the radius."""
        batch_axes = tuple(range(x.ndim - 1))
        mean = jnp.expand_dims(self.mean, batch_axes)
        spread = jnp.expand_dims(self.spread, batch_axes)
        y = jnp.matmul(x - mean, self.inverse, precision="highest")
        inside = ((spread * y) ** 2).sum(-1, keepdims=True) <= self.radius**2
        return y + jnp.where(inside, 0, jnp.nan).astype(y.dtype)


class Domain(NamedTuple):
    """A box in the coordinates `y`, which are the states themselves unless there is a frame."""

    box: np.ndarray  # (2, D) The lower and the upper corner.
    flat: np.ndarray  # (D,) Which axes are too thin to fit along. The map is linear across them.
    scale: np.ndarray  # (D,) A distance along each axis over which the flow may change.
    frame: Frame | None = None

    @property
    def dimension(self) -> int:
        """The number `d` of axes that are not flat."""
        return int((~self.flat).sum())

    @property
    def is_ball(self) -> bool:
        """Whether the unit coordinates fill a ball, and not the whole cube."""
        return self.frame is not None and bool(self.frame.radius < np.inf) and self.dimension > 1

    @property
    def span(self) -> np.ndarray:
        """The box on which a polynomial's terms are defined. It has no flat side."""
        return np.where(self.flat, self.box.mean(0) + np.outer([-1, 1], self.scale), self.box)

    def sample(self, count: int, seed: int) -> np.ndarray:
        """Return unit coordinates `(count, d)` of points that cover the domain."""
        return (ball_points if self.is_ball else cube_points)(self.dimension, count, seed)

    def confined(self, z: np.ndarray) -> np.ndarray:
        """Return the points of the domain that are nearest to `z`, in unit coordinates."""
        if not self.is_ball:
            return np.clip(z, -1, 1)
        return z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1)

    def farthest(self, directions: np.ndarray) -> np.ndarray:
        """Return the unit coordinates of the domain's farthest point in each direction."""
        # A point very far along each direction is brought back to the domain.
        return self.confined(
            directions / (abs(directions).max(1, keepdims=True, initial=0) + 1e-300) * 1e9
        )

    def coordinates(self, z: np.ndarray) -> np.ndarray:
        """Return the coordinates `y`, `(N, D)`, for unit coordinates `(N, d)`."""
        y = np.tile(self.box.mean(0), (len(z), 1))
        y[:, ~self.flat] += z * np.diff(self.box, axis=0)[:, ~self.flat] / 2
        return np.clip(y, *self.box)

    def unit(self, y: np.ndarray) -> np.ndarray:
        """Return the unit coordinates `z`, `(N, d)`, for coordinates `(N, D)`."""
        low, high = self.box[:, ~self.flat]
        return (y[:, ~self.flat] - (low + high) / 2) / ((high - low) / 2)

    def states(self, y: np.ndarray) -> np.ndarray:
        """Return the states `(N, D)` that have the coordinates `y`."""
        return y if self.frame is None else self.frame.mean + y @ self.frame.axes

    def locate(self, states: np.ndarray) -> np.ndarray:
        """Return the coordinates `y` of states `(N, D)`."""
        return states if self.frame is None else (states - self.frame.mean) @ self.frame.inverse

    def limits(self, dtype: np.dtype) -> np.ndarray:
        """Return the box `(2, D)`, widened to allow for the rounding of states of this type."""
        margin = _EDGE_ROUNDINGS * np.finfo(dtype).eps * abs(self.box).max(0)
        return self.box + np.array([[-1], [1]]) * margin


def bounding_domain(points: np.ndarray) -> Domain:
    """Return the smallest box that holds some points `(N, D)`."""
    box = np.stack([points.min(0), points.max(0)]).astype(float)
    return Domain(box, box[0] == box[1], np.where(box[0] == 0, 1, abs(box[0])))


def box_domain(box: np.ndarray, scale: np.ndarray) -> Domain:
    """Return the domain of a `box`, `(2, D)`, with its very thin sides marked as flat.

    `scale`, `(D,)`, is the size of each component along the motion.
    """
    # Across a thinner side, the square of the width is below rounding.
    thin = np.finfo(working_dtype()).eps ** 0.5 * scale
    return Domain(box, box[1] - box[0] <= thin, scale)


def principal_axes(covariance: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return a covariance's directions `(D, D)`, and the standard deviation along each.

    The directions are rows. They diagonalise the correlations, so units do not matter. A component
    that is correlated with no other keeps its place and its direction. One with no variance has a
    unit direction. `dtype` is the precision in which the user gave the covariance.

    Raises:
        ValueError: If the matrix is not symmetric and positive semi-definite.
    """
    variance, eps = np.diag(covariance), np.finfo(dtype).eps
    unit = np.where(variance > 0, np.sqrt(abs(variance)), 1.0)
    correlation = covariance / np.outer(unit, unit)
    allowance = min(_MALFORMED_ROUNDINGS * eps * len(unit), 1e-3)
    skew = abs(correlation - correlation.T)
    if skew.max() > allowance:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"covariance must be symmetric, but its entry [{i}, {j}] is {covariance[i, j]:.10g} "
            f"and [{j}, {i}] is {covariance[j, i]:.10g}. Fill in both triangles, or pass "
            "(C + C.T) / 2."
        )
    correlation = (correlation + correlation.T) / 2
    directions, variances = np.eye(len(unit)), np.diag(correlation).copy()
    # Find the blocks of components that are correlated, directly or through others. Each squaring
    # doubles the length of the paths that are followed.
    linked = (correlation != 0) | np.eye(len(unit), dtype=bool)
    for _ in range(len(unit).bit_length()):
        linked = linked.astype(float) @ linked > 0
    for block in map(np.flatnonzero, np.unique(linked[linked.sum(1) > 1], axis=0)):
        values, vectors = np.linalg.eigh(correlation[np.ix_(block, block)])
        # Make each eigenvector's largest entry positive, so that the signs are repeatable.
        vectors *= np.sign(vectors[abs(vectors).argmax(0), range(len(block))])
        variances[block], directions[np.ix_(block, block)] = values[::-1], vectors.T[::-1]
    if variances.min() < -allowance or (variance < 0).any() or covariance[variance == 0].any():
        raise ValueError(
            "covariance must be positive semi-definite, but it has a negative eigenvalue "
            f"({variances.min():.3g}, as a matrix of correlations). Check its entries: no variance "
            "is negative, and no correlation exceeds 1. If it was rounded, give more digits."
        )
    is_nonzero = variances > _SINGULAR_ROUNDINGS * np.finfo(float).eps * len(unit)
    return directions * unit, np.sqrt(np.where(is_nonzero, variances, 0))


def as_gaussian(
    mean: ArrayLike, covariance: ArrayLike | None, size: int | None = None
) -> tuple[np.ndarray, ...]:
    """Check a Gaussian, and return its mean followed by the two results of `principal_axes`.

    `size` is the number of components that it must have. By default that is the size of the mean.
    """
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
    """Return the ellipsoid that leaves out the share `outside` of a Gaussian.

    `directions` and `deviations` are the result of `principal_axes`, and `dtype` is that of the
    states which the map will be given.
    """
    flat = deviations == 0
    radius = np.sqrt(chdtri(max(np.count_nonzero(~flat), 1), outside))
    axes = directions * np.where(flat, 1, deviations)[:, None]
    unit = np.linalg.norm(directions, axis=0)
    inverse = np.linalg.inv(directions / unit) / unit[:, None] / np.where(flat, 1, deviations)
    certain = flat & ~directions[~flat].any(0)  # These components have no variance at all.
    # A flat axis gets enough thickness for the rounding of the states, and for the distance by
    # which the samples of a singular Gaussian stray from its plane.
    rounding = (
        _EDGE_ROUNDINGS
        * np.finfo(dtype).eps
        * (abs(mean) + radius * ~certain * unit)
        @ abs(inverse)
    )
    stray = (
        _THICKNESS_MARGIN
        * radius
        * np.sqrt(_SINGULAR_ROUNDINGS * np.finfo(float).eps * len(mean))
        * ~certain
    )
    half = np.where(flat, stray + rounding, radius)
    frame = Frame(mean, axes, inverse, 1.0 * ~flat, radius)
    return Domain(np.stack([-half, half]), flat, np.ones(len(mean)), frame)
