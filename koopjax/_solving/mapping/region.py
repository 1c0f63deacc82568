"""The box that a cloud occupies, and the states that a polynomial on it is checked on.

A *point* is an initial state followed by its own parameters, `D` numbers in all. Here the points
are the columns of an array `(D, N)`, so that neighbouring ones fill a CPU's vectors.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode.job import over_rows
from koopjax._solving.mapping.plan import DRAWS_PER_EDGE, GUIDES, MOST_AXES

_GROUPS, _GROUP_SIZE = 8, 32  # A sample in so many groups shows where the bulk of the cloud lies.
_FENCE = 2.5  # Widths of the bulk. Beyond so many from its middle lie outliers: about 7 sigma.


class Region(NamedTuple):
    """The box around the points of a cloud, less its outliers."""

    centre: Array  # (D,)
    radius: Array  # (D,) Zero for a component that does not vary.
    axes: Array  # (D,) For a component that varies, how many before it do.
    dimension: Array  # How many components vary. The unit cube has up to `MOST_AXES` of them.

    def unit(self, points: Array) -> Array:
        """The coordinates `(A, N)` in the unit cube of points in the box. Spare axes are zero."""
        axes = np.arange(min(len(points), MOST_AXES), dtype=np.int32)
        components = (self.axes[None] <= axes[:, None]).sum(1, dtype=np.int32) - 1
        centre, radius = self.centre[components, None], self.radius[components, None]
        is_live = (radius > 0) & (axes < self.dimension)[:, None]
        return jnp.where(is_live, (points[components] - centre) / radius, 0)

    def points(self, z: Array) -> Array:
        """The inverse of `unit`."""
        return self.centre[:, None] + self.radius[:, None] * z.take(self.axes, axis=0, mode="clip")


class Survey(NamedTuple):
    """What is known of a cloud before anything is integrated."""

    region: Region
    inside: Array  # (N,) Which points are finite, and no outliers.
    outliers: Array  # (N,) The positions of the others, and then `N` for as long as there is room.
    z: Array  # (A, N) The points in the unit cube. Outliers are put at its centre.
    guides: Array  # (GUIDES,) Positions of points inside: half outermost, and half at random.
    checks: Array  # Further positions of points inside. Any first few are a fair share of them.


def survey(points: Array, edges: int) -> Survey:
    """Look over the points. The check gets so many of the outermost, and random ones besides."""
    (size, count), rng = points.shape, np.random.default_rng(0)
    # The range that every group of the sample covers is not widened by a few outliers.
    sample = points[:, rng.integers(count, size=(_GROUPS, _GROUP_SIZE), dtype=np.int32)]
    ends = jnp.where(jnp.isfinite(sample), jnp.stack([-sample, sample]), -jnp.inf).max(3).min(2)
    middle, width = (ends[1] - ends[0])[:, None] / 2, abs(ends[1] + ends[0])[:, None]
    offsets = jnp.where(points == middle, 0, abs(points - middle) / width)
    inside = over_rows(jnp.maximum, offsets) <= _FENCE

    lower, upper = (
        sign * jnp.where(inside[None], sign * points, -jnp.inf).max(1) for sign in (-1, 1)
    )
    varies = upper > lower
    before = (np.tri(size + 1, size, -1, dtype=bool) & varies[None]).sum(1, dtype=np.int32)
    radius = jnp.where(varies, (upper - lower) / 2, 0)
    region = Region(lower + radius, radius, before[:-1], before[-1])

    distance = jnp.where(inside, over_rows(jnp.add, offsets**2), -1)
    outermost = _largest_of_each_group(distance, max(edges, GUIDES))
    farthest = outermost[_largest_of_each_group(distance[outermost], GUIDES // 2)]
    guides = jnp.concatenate([farthest, rng.integers(count, size=GUIDES // 2, dtype=np.int32)])
    draws = rng.integers(count, size=(edges, DRAWS_PER_EDGE), dtype=np.int32)
    chosen = jnp.concatenate([guides, jnp.concatenate([outermost[:edges, None], draws], 1).ravel()])
    chosen = jnp.where(inside[chosen], chosen, farthest[distance[farthest].argmax()])

    positions = jnp.where(inside, count, jnp.arange(count, dtype=np.int32))
    outliers = lax.cond(
        distance.min() < 0, lambda: lax.sort(positions, is_stable=False), lambda: positions
    )
    z = jnp.where(inside[None], region.unit(points), 0)
    return Survey(region, inside, outliers, z, chosen[:GUIDES], chosen[GUIDES:])


def _largest_of_each_group(scores: Array, groups: int) -> Array:
    """Deal the scores out into so many groups, and give the position of each group's largest."""
    dealt = jnp.pad(scores, (0, -len(scores) % groups), constant_values=-1).reshape(-1, groups)
    positions = lax.argmax(dealt, 0, np.int32) * groups + np.arange(groups, dtype=np.int32)
    return jnp.minimum(positions, len(scores) - 1)
