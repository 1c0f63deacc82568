"""The box or ball in which a polynomial holds, in its unit coordinates.

An axis is *round* if it is one of those that span the ball. In shapes, `m` counts all the axes.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._maps.inversion.batches import length, orthonormalise, select, times_vector
from koopjax._types import Mask, StateBatch

# Newton's method gets this many steps to find the multiplier in `_into_ball`. They converge
# quadratically, after one or two for each scale of stretching.
_MULTIPLIER_STEPS = 12


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UnitRegion:
    """The unit ball along the round axes, and a range along each of the others."""

    lower: Array  # (m,) The ranges are [-1, 1], except across a flat side.
    upper: Array  # (m,)
    is_round: Mask  # (m,)
    has_ball: bool = dataclasses.field(metadata={"static": True})  # Whether any axis may be round.

    def confine(self, points: StateBatch, radius: Array | float = 1.0) -> StateBatch:
        """Return the region's nearest points to some points `(N, m)`."""
        is_round = self.is_round[None]
        radius_ratio = jnp.maximum(length(jnp.where(is_round, points, 0)) / radius, 1)[:, None]
        clipped = jnp.clip(points, self.lower[None], self.upper[None])
        return jnp.where(is_round, points / radius_ratio, clipped)

    def fill(self, cube: StateBatch) -> StateBatch:
        """Map points `(N, m)` of `[-1, 1]^m` into the region, taking surface to surface."""
        part = jnp.where(self.is_round[None], cube, 0)
        shrinking = abs(part).max(1) / jnp.maximum(length(part), jnp.finfo(cube.dtype).tiny)
        ranged = (self.lower + self.upper)[None] / 2 + cube * (self.upper - self.lower)[None] / 2
        return jnp.where(self.is_round[None], part * shrinking[:, None], ranged)

    def slide_into(self, points: StateBatch, inverses: Array) -> StateBatch:
        """Move points `(N, m)` into the region by `inverses @ w`, with `w` as short as may be.

        With the `inverses` of a map's Jacobians, `(N, m, m)`, this moves each point's image least,
        where `confine` moves the point least. On a long, thin image the two are far apart.
        """
        points, freedom = self._into_ranges(points, inverses)
        return self.confine(self._into_ball(points, freedom) if self.has_ball else points)

    def _into_ranges(self, points: StateBatch, freedom: Array) -> tuple[StateBatch, Array]:
        """Return the points after `slide_into` for the ranges, and the freedom that is left.

        A point's *freedom* is the matrix by which it may move: its shift is `freedom @ w`. This is
        an active-set method. A point goes to the face that it is farthest beyond, and from then on
        it may move only within that face.
        """
        m, floats = points.shape[1], jnp.finfo(points.dtype)

        def meet_a_face(_: Array, state: tuple[Array, Array, Mask]) -> tuple[Array, Array, Mask]:
            """Move each point to one more face, and remove its freedom to leave that face."""
            points, freedom, is_met = state
            clipped = jnp.clip(points, self.lower[None], self.upper[None])
            overshoot = jnp.where(is_met, 0, points - clipped)
            sizes = jnp.maximum(length(freedom), floats.tiny)
            is_worst = jnp.arange(m)[None] == (abs(overshoot) / sizes).argmax(1)[:, None]
            direction = jnp.where(is_worst[..., None], freedom / sizes[..., None], 0).sum(1)
            distance = jnp.where(is_worst, overshoot / sizes, 0).sum(1)
            shift = times_vector(freedom, direction)
            moved = (
                points - distance[:, None] * shift,
                freedom - shift[:, :, None] * direction[:, None],
                is_met | is_worst,
            )
            return select(abs(overshoot).max(1) > floats.eps, moved, state)

        start = points, freedom, jnp.broadcast_to(self.is_round, points.shape)
        return lax.fori_loop(0, m, meet_a_face, start)[:2]

    def _into_ball(self, points: StateBatch, freedom: Array) -> StateBatch:
        """Return the points after `slide_into` for the ball.

        With a Lagrange multiplier `mu` and the freedom `G`, a point `p` goes to
        `z = (I + mu G G')^-1 p`. Newton's method on `1 / |z| = 1` finds `mu` quickly and from
        below, as in Moré and Sorensen's solution of the trust-region problem.
        """
        is_round, (count, m) = self.is_round[None], points.shape
        start, freedom = jnp.where(is_round, points, 0), jnp.where(is_round[..., None], freedom, 0)
        identity = jnp.broadcast_to(jnp.eye(m, dtype=points.dtype), (count, m, m))
        near_enough = 1 + 4 * jnp.finfo(points.dtype).eps

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Take one Newton step. The state is the count of steps, `mu`, and the points `z`."""
            steps, mu, _ = state
            scaled = jnp.sqrt(mu)[:, None, None] * freedom
            root = orthonormalise(jnp.concatenate([identity, scaled], -1))[0]

            def solve(vectors: Array) -> Array:
                """Multiply `vectors` by the inverse of `I + mu G G'`, which is `root' root`."""
                return times_vector(root.swapaxes(1, 2), times_vector(root, vectors))

            z = solve(start)
            pull = times_vector(freedom, times_vector(freedom.swapaxes(1, 2), z))
            size = length(z)
            change = (size - 1) * size**2 / (z * solve(pull)).sum(1)
            return steps + 1, mu + jnp.where(size > near_enough, change, 0), z

        def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
            return (state[0] < _MULTIPLIER_STEPS) & (length(state[2]) > near_enough).any()

        first = jnp.int32(0), jnp.zeros(count, points.dtype), start
        return jnp.where(is_round, lax.while_loop(is_unfinished, improve, first)[2], points)
