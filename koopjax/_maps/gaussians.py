"""A Gaussian whose numbers may be traced: its axes, and how much of it lies outside a domain.

In shapes, `D` counts the map's coordinates, and `d` the coordinates in which its domain has width.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc, ndtr

from koopjax._maps.domain import Frame
from koopjax._types import AnyArray

_product = functools.partial(jnp.matmul, precision="highest")

# A variance counts as zero below this many roundings of the terms in its sum.
_ROUNDINGS = 8
# A covariance may miss being semi-definite by this many roundings for each axis.
_MALFORMED_ROUNDINGS = 1e3
# A covariance may miss being symmetric by this share, as a filter's covariance soon does.
_MOST_SKEW = 1e-3
# This many bisections find the saddle point far more closely than its formula holds.
_BISECTIONS = 40
# Within this many standard deviations of the mean, the saddlepoint formula divides zero by zero.
_MIN_TAIL_DISTANCE = 0.5


def axes_of(
    covariance: Array,
    inverse: AnyArray,
    reach: AnyArray,
    offsets: Array,
    is_wide: AnyArray,
    wide: tuple[int, ...],
) -> tuple[Array, Array, Array]:
    """Factor a covariance in a map's coordinates, leaving out those in which it has no width.

    Args:
        covariance: `(D, D)` of the states.
        inverse: `(D, D)` takes a change of state to a change of coordinates.
        reach: `(D,)` a typical distance in each coordinate.
        offsets: `(D,)` the size of the states in each coordinate, which sets their rounding.
        is_wide: `(D,)` whether the domain has some width in each coordinate.
        wide: The `d` coordinates for which `is_wide` may be true.

    Returns:
        The axes `(d, D)`, for which `axes.T @ axes` is the covariance of the coordinates; the
        standard deviation `(D,)` of every coordinate; and whether the matrix is a covariance.
    """
    eps, chosen = jnp.finfo(covariance).eps, np.array(wide, int)
    covariance = covariance.astype(reach.dtype)
    local = _product(inverse.T, _product((covariance + covariance.T) / 2, inverse))
    scale = jnp.where(is_wide, 1 / reach, 0)
    scaled = (local * jnp.outer(scale, scale))[np.ix_(chosen, chosen)]
    floor = jnp.finfo(reach).eps * (1 + offsets * scale).max()
    root, _, least = _root(scaled, floor, jnp.zeros_like(floor))
    axes = _product(root.T, jnp.diag(jnp.where(is_wide, reach, 0))[chosen])

    covariance, local, least = lax.stop_gradient((covariance, local, least))
    rounding = eps * jnp.diag(
        _product(jnp.abs(inverse).T, _product(abs(covariance), jnp.abs(inverse)))
    )
    deviations = jnp.sqrt(jnp.maximum(jnp.diag(local) - _ROUNDINGS * rounding, 0))
    units = jnp.sqrt(jnp.diag(covariance))  # NaN for a negative variance, which fails each test.
    bounds = jnp.outer(units, units)
    is_covariance = (
        (abs(covariance - covariance.T) <= _MOST_SKEW * bounds).all()
        & (abs(covariance) <= (1 + _MOST_SKEW) * bounds).all()
        & (least >= -_MALFORMED_ROUNDINGS * (rounding * scale**2).sum())
    )
    return axes, deviations, is_covariance


@jax.custom_jvp
def _root(matrix: Array, floor: Array, applied: Array) -> tuple[Array, Array, Array]:
    """Return an `L` for which `L @ L.T` is `matrix`, the inverse of `L`, and the least eigenvalue.

    Eigenvectors have no derivative where eigenvalues repeat, as those of a round Gaussian do. But
    an expected value depends on `L` only through `L @ L.T`, so any change of `L` will do that gives
    the right change of that product, and half of `change @ inverse.T` always does. A singular `L`
    has no inverse. So while derivatives are taken, eigenvalues are raised to a `floor` at the level
    of rounding. At other times the floor that is `applied` is zero.
    """
    values, vectors = jnp.linalg.eigh(matrix)
    deviations = jnp.sqrt(jnp.maximum(values, applied))
    inverse = vectors.T / jnp.where(deviations > 0, deviations, 1)[:, None]
    return vectors * deviations[None], inverse, values.min(initial=0)


@_root.defjvp
def _root_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    """Return the change of the root that `_root` describes, with the floor applied."""
    matrix, floor, _ = primals
    root, inverse, least = _root(matrix, floor, floor)
    change = _product(tangents[0], inverse.T) / 2
    inverse_change = -_product(inverse, _product(change, inverse))
    return (root, inverse, least), (change, inverse_change, jnp.zeros_like(least))


def share_outside(
    centre: AnyArray, axes: AnyArray, deviations: Array, box: AnyArray, frame: Frame | None
) -> Array:
    """Return the share of a Gaussian that lies beyond a `box`, or beyond the ball of a `frame`.

    The shares beyond the box's faces are added up, which may count a corner twice. `deviations`,
    `(D,)`, are the Gaussian's in each coordinate.
    """
    overshoots = jnp.stack([box[0] - centre, centre - box[1]])
    varies = deviations[None] > 0
    beyond = jnp.where(
        varies, ndtr(overshoots / jnp.where(varies, deviations[None], 1)), overshoots > 0
    ).sum(0)
    if frame is None:
        return jnp.minimum(beyond.sum(), 1)
    spread = axes * frame.spread[None]
    variances, directions = jnp.linalg.eigh(_product(spread.T, spread))
    offsets = _product(centre * frame.spread, directions)
    beyond_ball = _beyond_unit_ball(offsets / frame.radius, variances / frame.radius**2)
    return jnp.minimum(jnp.where(frame.spread > 0, 0, beyond).sum() + beyond_ball, 1)


def _beyond_unit_ball(means: Array, variances: Array) -> Array:
    """Return the probability that the squares of independent normal variables add up to over 1.

    It is Barndorff-Nielsen's saddlepoint formula, which is right to a few percent however far out
    the tail is. Where the probability is about a third or more, the result is 1.
    """
    variances = jnp.maximum(variances, jnp.finfo(variances).eps ** 2)

    def cumulants(s: Array) -> tuple[Array, Array, Array]:
        """Return the cumulant generating function of the sum at `s`, and its two derivatives."""
        gain = 1 / (1 - 2 * s * variances)
        spreads, squares = variances * gain, (means * gain) ** 2
        value = jnp.log(gain) / 2 + s * gain * means**2
        return value.sum(), (spreads + squares).sum(), (2 * spreads * (spreads + 2 * squares)).sum()

    def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        """Bisect the interval around the saddle point, where the first derivative is 1."""
        middle = (ends[0] + ends[1]) / 2
        is_below = cumulants(middle)[1] < 1
        return jnp.where(is_below, middle, ends[0]), jnp.where(is_below, ends[1], middle)

    # The cumulant generating function is finite only below this value of `s`.
    pole = (1 - _ROUNDINGS * jnp.finfo(variances).eps) / (2 * variances.max())
    s = lax.fori_loop(0, _BISECTIONS, halved, (jnp.zeros_like(pole), pole))[0]
    value, _, curvature = cumulants(s)
    distance = jnp.sqrt(2 * jnp.maximum(s - value, 0))
    corrected = distance + jnp.log(s * jnp.sqrt(curvature) / distance) / distance
    is_inside = (variances + means**2).sum() < 1
    return jnp.where(is_inside & (distance > _MIN_TAIL_DISTANCE), ndtr(-corrected), 1)


def chi_square_tail(count: Array, square: Array) -> Array:
    """Return the probability that the squares of `count` standard normals sum to over `square`."""
    return jnp.where(count > 0, gammaincc(count / 2, square / 2), 0)
