"""Points of a polynomial's region whose images are known, from which a search can start.

Where the image of the region is wound up, Newton's method fails from the centre. So it starts from
a *seed* near the answer, and there are two signs of that. One is a short *distance* from the seed's
image to the target. It is whitened: measured against the spread of all the images, so that units do
not matter. The other is a short Newton step, which tells apart the turns of a thin, coiled image.
Seeds are ranked by both. Only the distance can rule a target out, since a step may be very long
where the image bends.

*Probes* are further points of the region, whose images stand in for targets that are known to be
reached. They show how far from the seeds such a target can be, and how many it may need.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._maps.inversion.batches import (
    length,
    orthonormalise,
    times_matrix,
    times_vector,
    with_jacobians,
)
from koopjax._maps.inversion.passage import Passage
from koopjax._maps.sampling import cube_points
from koopjax._types import StateBatch

SEEDS = 1024
"""The number of seeds. In two dimensions it is 32 a side, which resolves the highest orders."""

PROBES = 512
"""The number of probes, as many as the points on which a map's values are first checked."""

# This many probes are enough for a mean, which only weighs the distance against the step.
_PROBES_FOR_WEIGHTS = 64
# From this many dimensions on, `cube_points` are random. In fewer they are a lattice.
_MIN_RANDOM_DIMENSION = 4


class Seeds(NamedTuple):
    """Points of a stage's region, with their images."""

    points: StateBatch  # (SEEDS, m) In unit coordinates.
    images: StateBatch  # (SEEDS, m) Their images, less the centre, and whitened.
    centre: Array  # (m,) The mean of the images.
    whitening: Array  # (m, m) It makes the cloud of images about as wide in every direction.
    # (SEEDS, 2 m, m) A seed's rank for a target `y` is the squared length of
    # `gauges @ (y - centre) - offsets`. The first `m` rows measure the distance, and the others
    # the Newton step. A lower rank is better.
    gauges: Array
    offsets: Array  # (SEEDS, 2 m) They make that rank zero at the seed's own image.

    def distance(self, targets: StateBatch) -> Array:
        """Return the distance `(N,)` from each target to the nearest image of a seed."""
        whitened = times_vector(self.whitening[None], targets - self.centre[None])
        differences = (a[:, None] - b[None] for a, b in zip(self.images.T, whitened.T, strict=True))
        return jnp.sqrt(jnp.min(sum(d * d for d in differences), 0))

    def next_best(self, targets: StateBatch, last_rank: Array) -> tuple[StateBatch, Array]:
        """Return each target's best seed among those that rank after `last_rank`, and its rank."""
        shifted = (targets - self.centre[None]).T
        differences = (
            jnp.matmul(self.gauges, shifted, precision="highest") - self.offsets[..., None]
        )
        ranks = sum(differences[:, i] ** 2 for i in range(differences.shape[1]))
        ranks = jnp.where(ranks > last_rank[None], ranks, jnp.inf)
        return self.points[ranks.argmin(0)], ranks.min(0)

    def distance_error(self, uncertainty: Array) -> Array:
        """Return how much the distances of some targets may change within their errors."""
        return length(abs(times_matrix(self.whitening[None], uncertainty)).sum(-1))


def seeds_and_probes(passage: Passage, stage: Array) -> tuple[Seeds, StateBatch]:
    """Return a stage's seeds, and its probes' images, which are off by half the map's accuracy."""
    accuracy, m = passage.accuracy, len(passage.accuracy)
    cube, signs = (jnp.asarray(array, accuracy.dtype) for array in _samples(m))
    points = passage.region(stage).fill(cube)
    images, jacobians = with_jacobians(functools.partial(passage.stage_values, stage), points)
    probes, centre = images[SEEDS:] + signs * accuracy[None] / 2, images[:SEEDS].mean(0)
    shifted = images[:SEEDS] - centre[None]

    def whitening(directions: Array) -> Array:
        """Return matrices that measure lengths against the `directions` and the map's accuracy."""
        floor = jnp.broadcast_to(jnp.diag(accuracy), (len(directions), m, m))
        return orthonormalise(jnp.concatenate([directions, floor], -1))[0]

    def weighed(gauges: Array) -> Array:
        """Scale the `gauges` so that by them a typical probe is 1 from its nearest seed."""
        differences = probes[:_PROBES_FOR_WEIGHTS, None] - images[None, :SEEDS]
        return gauges / length(times_vector(gauges[None], differences)).min(1).mean()

    overall, local = whitening(shifted.T[None] / SEEDS**0.5), whitening(jacobians[:SEEDS])
    gauges = jnp.concatenate([jnp.broadcast_to(weighed(overall), local.shape), weighed(local)], 1)
    whitened, offsets = times_vector(overall, shifted), times_vector(gauges, shifted)
    return Seeds(points[:SEEDS], whitened, centre, overall[0], gauges, offsets), probes


@functools.lru_cache(maxsize=16)
def _samples(m: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the seeds and then the probes as points of the unit cube, and random signs."""
    rng = np.random.default_rng(0)
    # Probes on the seeds' own lattice would all be equally near to a seed, so they are random.
    # The last arguments, 6 and 7, only seed the random numbers.
    seeds = cube_points(m, SEEDS, 6).copy()
    probes = cube_points(max(m, _MIN_RANDOM_DIMENSION), PROBES, 7)[:, :m].copy()
    # Nearly all of those random points lie on the surface, so half are moved inside.
    for points in [probes, seeds] if m >= _MIN_RANDOM_DIMENSION else [probes]:
        points[1::2] *= rng.random((len(points) // 2, 1)) ** (1 / min(m, 2))
    return np.vstack([seeds, probes]), rng.choice([-1.0, 1.0], probes.shape)
