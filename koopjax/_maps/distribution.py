"""The distribution of a flow map's initial states: the planned one, or another Gaussian."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import chdtrc

from koopjax._checks import as_real, is_traced
from koopjax._compiling import kept
from koopjax._maps import gaussians
from koopjax._maps.chain import Chain
from koopjax._maps.domain import Frame, as_gaussian, require_gaussian_shapes
from koopjax._problem.arguments import as_host
from koopjax._types import AnyArray, ArrayLike, Scalar, StateBatch

# A state may move by this many roundings on its way from the map's coordinates and back.
_ROUND_TRIP_ROUNDINGS = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Distribution:
    """Independent variables `u`, `(d,)`, which give the map's coordinates `centre + u @ axes`.

    Those coordinates are the `D` components of the state and the uncertain parameters, or for a
    Gaussian map the coordinates of its `frame`. Any array here may be traced.
    """

    centre: AnyArray  # (D,)
    axes: AnyArray  # (d, D)
    box: AnyArray  # (2, D) The box around the map's domain.
    frame: Frame | None
    reach: AnyArray  # (D,) Half of each side of the box. On a flat side, a typical distance.
    outside: Scalar  # The share of the distribution that lies outside the domain.
    is_normal: bool = dataclasses.field(metadata={"static": True})
    """Whether `u` is standard normal. Otherwise it is uniform on [-1, 1]."""
    wide: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """The coordinates in which the domain has some width."""
    eps: float = dataclasses.field(metadata={"static": True})
    """The relative rounding of the map's own numbers."""

    def states(self, u: Array) -> StateBatch:
        """Return the initial states `(N, D)` for values `(N, d)` of the variables.

        A state outside the domain is moved to its surface. Derivatives ignore that move.
        """
        y = self.centre[None] + jnp.matmul(u, self.axes, precision="highest")
        # This has the value zero, and the derivatives of `y`.
        tangents = y - lax.stop_gradient(y)
        if (frame := self.frame) is None:
            return lax.stop_gradient(jnp.clip(y, self.box[:1], self.box[1:])) + tangents
        # Stay far enough inside that the map's own test of a state cannot fail by rounding.
        sizes = jnp.abs(frame.mean) + jnp.matmul(
            self.box[1], jnp.abs(frame.axes), precision="highest"
        )
        margin = (
            _ROUND_TRIP_ROUNDINGS
            * self.eps
            * jnp.matmul(sizes, jnp.abs(frame.inverse), precision="highest")
        )
        radius = jnp.maximum(
            frame.radius - jnp.linalg.norm(margin * frame.spread), frame.radius / 2
        )
        thickness = jnp.maximum(self.box[1:] - margin[None], 0)
        length = jnp.linalg.norm(y * frame.spread[None], axis=1, keepdims=True)
        in_ball = y / jnp.maximum(length / radius, 1)
        y = jnp.where(frame.spread[None] > 0, in_ball, jnp.clip(y, -thickness, thickness))
        y = lax.stop_gradient(y) + tangents
        return jnp.add(frame.mean[None], jnp.matmul(y, frame.axes, precision="highest"))


def planned(
    chain: Chain, frame: Frame | None, corners: tuple[Array, Array], flat: np.ndarray | None
) -> Distribution:
    """Return the distribution that a map was planned for. It is in NumPy, unless the map is traced.

    Args:
        chain, frame: The map's polynomials and its coordinates.
        corners: The map's `lower` and `upper`.
        flat: `(D,)` the coordinates that are known to have no width, for a map that is traced.
    """
    arrays = frame, corners if frame is None else chain.limits, chain.boxes
    is_known = not is_traced(arrays)
    xp = np if is_known else jnp
    frame, box, spans = jax.tree.map(lambda array: xp.asarray(array, float), arrays)
    box = xp.asarray(box)
    size = box.shape[1]
    spread = (box[1] - box[0]) / 2 if frame is None else frame.spread
    if is_known:
        flat = spread == 0
    wide = np.arange(size) if flat is None else np.flatnonzero(~flat)
    outside: Scalar = 0.0
    if frame is not None and len(wide):
        tail = chdtrc if is_known else gaussians.chi_square_tail
        outside = tail(frame.spread.sum(), frame.radius**2)
    return Distribution(
        centre=box.mean(0) if frame is None else xp.zeros(size),
        axes=xp.diag(spread)[wide],
        box=box,
        frame=frame,
        reach=(spans[0, 1] - spans[0, 0]) / 2,
        outside=outside,
        is_normal=frame is not None,
        wide=tuple(wide.tolist()),
        eps=float(np.finfo(chain.table.dtype).eps),
    )


def another_gaussian(
    original: Distribution, mean: ArrayLike | None, covariance: ArrayLike | None
) -> Distribution:
    """Return a Gaussian in place of the `original`, whose mean or covariance fills in for a `None`.

    Values that are known are checked here. If traced values are not valid, `outside` is NaN.
    """
    size = len(original.centre)

    def as_array(name: str, value: ArrayLike | None) -> tuple[AnyArray | None, np.ndarray | None]:
        """Return `value` as an array, and again with zeros in place of numbers that are traced."""
        if value is None:
            return None, None
        if not is_traced(value):
            return (as_host(name, value),) * 2
        array = as_real(name, value)
        return array, np.zeros(array.shape)

    centre, known_mean = as_array("mean", mean)
    known_mean = np.zeros(size) if known_mean is None else known_mean
    if is_traced(covariance) or (covariance is None and original.frame is not None):
        matrix, known_matrix = as_array("covariance", covariance)
        require_gaussian_shapes(
            known_mean, np.eye(size) if known_matrix is None else known_matrix, size
        )
        return _in_map_coordinates(original, centre, None, matrix)
    # The host finds the rank, so that a singular Gaussian has fewer variables.
    _, directions, deviations = as_gaussian(known_mean, covariance, size)
    return _in_map_coordinates(
        original, centre, (deviations[:, None] * directions)[deviations > 0], None
    )


@kept
def _in_map_coordinates(
    original: Distribution, mean: Array | None, given_axes: Array | None, covariance: Array | None
) -> Distribution:
    """Return a Gaussian in the map's coordinates, with the share of it that lies outside.

    Its spread comes from `given_axes`, `(d, D)`, which the host has factored, or from a traced
    `covariance`. Where an argument is None, the `original` fills in.
    """
    frame, size = original.frame, len(original.centre)
    inverse = jnp.eye(size) if frame is None else frame.inverse
    centre = original.centre
    if mean is not None:
        mean = mean.astype(centre.dtype)
        centre = (
            mean if frame is None else jnp.matmul(mean - frame.mean, inverse, precision="highest")
        )
    is_valid = jnp.isfinite(centre).all()
    if covariance is None:
        axes = original.axes
        if given_axes is not None:
            axes = jnp.matmul(given_axes, inverse, precision="highest")
        deviations = jnp.linalg.norm(lax.stop_gradient(axes), axis=0)
    else:
        is_wide = original.box[1] > original.box[0] if frame is None else frame.spread > 0
        origin = original.centre if frame is None else frame.mean
        offsets = jnp.matmul(jnp.abs(origin), jnp.abs(inverse), precision="highest")
        axes, deviations, is_covariance = gaussians.axes_of(
            covariance, inverse, original.reach, offsets, is_wide, original.wide
        )
        is_valid &= is_covariance
    outside = gaussians.share_outside(
        *lax.stop_gradient((centre, axes)), deviations, original.box, frame
    )
    outside = jnp.where(is_valid, outside, jnp.nan)
    return dataclasses.replace(original, centre=centre, axes=axes, outside=outside, is_normal=True)
