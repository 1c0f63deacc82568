"""The box that a cloud occupies, and the states that a polynomial on it is checked on.

A *point* is an initial state followed by its per-state parameters, `D` numbers in all. Here the
points are the columns of an array `(D, N)`, so that neighbouring ones fill a CPU's vectors.

`A` is the number of axes of the unit cube, `[-1, 1]^A`, on which the polynomial is defined.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode.job import over_rows
from koopjax._solving.mapping.plan import DRAWS_PER_EDGE, MAX_AXES, PILOTS

# The *bulk* of the cloud is the range that each of these groups of random points covers. A few
# outliers are unlikely to be in every group, so they do not widen it.
_GROUPS, _GROUP_SIZE = 8, 32
# A point is an outlier if it lies more than this many widths of the bulk from the bulk's middle. In
# a normal distribution that is about 7 standard deviations.
_OUTLIER_DISTANCE = 2.5


class Region(NamedTuple):
    """The box around the points of a cloud, less its outliers."""

    centre: Array  # (D,)
    radius: Array  # (D,) Half the width. It is zero for a component that does not vary.
    axes: Array  # (D,) The axis of the unit cube for each component that varies.
    dimension: Array  # How many components vary. The unit cube has up to `MAX_AXES` of them.

    def unit(self, points: Array) -> Array:
        """Map `points`, `(D, N)`, of the box to the unit cube, `(A, N)`. Spare axes get zeros."""
        axes = np.arange(min(len(points), MAX_AXES), dtype=np.int32)
        components = (self.axes[None] <= axes[:, None]).sum(1, dtype=np.int32) - 1
        centre, radius = self.centre[components, None], self.radius[components, None]
        is_live = (radius > 0) & (axes < self.dimension)[:, None]
        return jnp.where(is_live, (points[components] - centre) / radius, 0)

    def points(self, z: Array) -> Array:
        """Map coordinates `z`, `(A, N)`, of the unit cube to points `(D, N)` of the box."""
        return self.centre[:, None] + self.radius[:, None] * z.take(self.axes, axis=0, mode="clip")


class Survey(NamedTuple):
    """What is known of a cloud before anything is integrated."""

    region: Region
    inside: Array  # (N,) Which points are finite and are not outliers.
    outliers: Array  # (N,) The positions of the points that are not inside, padded with `N`.
    z: Array  # (A, N) The points in the unit cube. Outliers are put at its centre.
    # (PILOTS,) The positions of the pilot states. The first half are outermost points, and the
    # second half are drawn at random.
    pilots: Array
    # The positions of the states of the check. Outermost and random ones are interleaved, so that a
    # lighter check can take just the first few.
    checks: Array


def survey(points: Array, edge_count: int) -> Survey:
    """Find the region of the `points`, `(D, N)`, and choose the pilot states and those to check.

    The check gets `edge_count` of the outermost points, and `DRAWS_PER_EDGE` random ones for each.
    The random choices are fixed when the program is traced, so results repeat.
    """
    (size, count), rng = points.shape, np.random.default_rng(0)
    # Find the bulk. `ends` holds minus its lower end, and then its upper end.
    sample = points[:, rng.integers(count, size=(_GROUPS, _GROUP_SIZE), dtype=np.int32)]
    ends = jnp.where(jnp.isfinite(sample), jnp.stack([-sample, sample]), -jnp.inf).max(3).min(2)
    middle, width = (ends[1] - ends[0])[:, None] / 2, abs(ends[1] + ends[0])[:, None]
    offsets = jnp.where(points == middle, 0, abs(points - middle) / width)
    inside = over_rows(jnp.maximum, offsets) <= _OUTLIER_DISTANCE

    lower, upper = (
        sign * jnp.where(inside[None], sign * points, -jnp.inf).max(1) for sign in (-1, 1)
    )
    varies = upper > lower
    varying_before = (np.tri(size + 1, size, -1, dtype=bool) & varies[None]).sum(1, dtype=np.int32)
    radius = jnp.where(varies, (upper - lower) / 2, 0)
    region = Region(lower + radius, radius, varying_before[:-1], varying_before[-1])

    distance = jnp.where(inside, over_rows(jnp.add, offsets**2), -1)
    outermost = _largest_of_each_group(distance, max(edge_count, PILOTS))
    farthest = outermost[_largest_of_each_group(distance[outermost], PILOTS // 2)]
    pilots = jnp.concatenate([farthest, rng.integers(count, size=PILOTS // 2, dtype=np.int32)])
    draws = rng.integers(count, size=(edge_count, DRAWS_PER_EDGE), dtype=np.int32)
    chosen = jnp.concatenate(
        [pilots, jnp.concatenate([outermost[:edge_count, None], draws], 1).ravel()]
    )
    # A chosen point that proves to be an outlier gives way to the farthest point inside.
    chosen = jnp.where(inside[chosen], chosen, farthest[distance[farthest].argmax()])

    positions = jnp.where(inside, count, jnp.arange(count, dtype=np.int32))
    # Sorting brings the outliers, whose `distance` is -1, to the front. It is slow, so it is
    # skipped if there are none.
    outliers = lax.cond(
        distance.min() < 0, lambda: lax.sort(positions, is_stable=False), lambda: positions
    )
    z = jnp.where(inside[None], region.unit(points), 0)
    return Survey(region, inside, outliers, z, chosen[:PILOTS], chosen[PILOTS:])


def _largest_of_each_group(scores: Array, groups: int) -> Array:
    """Deal the `scores` out into `groups`, and return the position of each group's largest."""
    dealt = jnp.pad(scores, (0, -len(scores) % groups), constant_values=-1).reshape(-1, groups)
    positions = lax.argmax(dealt, 0, np.int32) * groups + np.arange(groups, dtype=np.int32)
    return jnp.minimum(positions, len(scores) - 1)
