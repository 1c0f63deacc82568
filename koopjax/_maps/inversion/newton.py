"""Newton's method on a polynomial, kept inside the region where that polynomial holds.

Each step aims at the point of the region whose image, by the linear model, is nearest the target.
That is the Gauss-Newton method with constraints, and is Newton's own step wherever that stays in
the region. A step is shortened until it brings the image nearer. The iteration ends at a root, or
is *blocked* at the region's edge, where no step can come noticeably nearer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from koopjax._maps.inversion.batches import (
    inverted,
    select,
    times_matrix,
    times_vector,
    with_jacobians,
)
from koopjax._maps.inversion.regions import UnitRegion
from koopjax._types import Mask, StateBatch

MOST_STEPS = 24
"""From a good seed about five steps are needed. After this many, another seed is the better
hope."""

# A step's *promise* is the fall in the squared distance that the linear model predicts. A point is
# blocked if its promise is below this share of the squared distance.
_MIN_PROMISED_SHARE = 0.01
# A step that achieves this share of its promise lets the next be twice as long, up to a full step.
_GOOD_GAIN = 0.5


class Descent(NamedTuple):
    """Where Newton's method stands for each target. It may end neither at a root nor blocked."""

    point: StateBatch  # (N, m)
    residual: StateBatch  # (N, m) The target, less the point's image.
    inverse: Array  # (N, m, m) The inverse of the Jacobian at the point.
    step: StateBatch  # (N, m) The step to the best point of the region, by the linear model.
    cost: Array  # (N,) The squared distance from the image to the target.
    promise: Array  # (N,) The part of that cost which the step would remove.
    is_root: Mask
    is_blocked: Mask


def descend(
    function: Callable[[StateBatch], StateBatch],
    region: UnitRegion,
    starts: StateBatch,
    targets: StateBatch,
    weights: Array,
    close_enough: Array,
) -> Descent:
    """Seek the points `z` of the region for which `function(z)` is nearest the `targets`.

    Args:
        function: Takes points `(N, m)` to their images `(N, m)`, each independently.
        region: Where it may be evaluated.
        starts, targets: `(N, m)`.
        weights: `(m, m)`. The distance for a residual `r` is the length of `weights @ r`.
        close_enough: `(m,)` the residual that counts as a root.
    """

    def examine(point: StateBatch) -> Descent:
        """Evaluate the function at each point, and work out the step from there."""
        values, jacobians = with_jacobians(function, point)
        residual, weighted_jacobians = targets - values, times_matrix(weights[None], jacobians)
        weighted_residual, inverse = (
            times_vector(weights[None], residual),
            inverted(weighted_jacobians),
        )
        root = point + times_vector(inverse, weighted_residual)
        step = region.slide_into(root, inverse) - point
        cost = (weighted_residual**2).sum(1)
        promise = cost - ((weighted_residual - times_vector(weighted_jacobians, step)) ** 2).sum(1)
        is_root = (abs(residual) <= close_enough[None]).all(1)
        is_blocked = (
            (promise < _MIN_PROMISED_SHARE * cost)
            & (region.confine(root) != root).any(1)
            & ~is_root
        )
        inverse = times_matrix(inverse, weights[None])
        return Descent(point, residual, inverse, step, cost, promise, is_root, is_blocked)

    def is_unfinished(state: tuple[Array, Descent, Array]) -> Array:
        count, now, _ = state
        return (count < MOST_STEPS) & ~(now.is_root | now.is_blocked).all()

    def advance(state: tuple[Array, Descent, Array]) -> tuple[Array, Descent, Array]:
        """Try a step from each point, keep it if it gains, and adjust the length of the next."""
        count, now, share = state  # Each point takes this share of its step.
        trial = examine(region.confine(now.point + share[:, None] * now.step))
        gain = now.cost - trial.cost
        is_taken = ((gain > 0) | trial.is_root) & ~(now.is_root | now.is_blocked)
        is_good = gain >= _GOOD_GAIN * share * now.promise
        share = jnp.where(is_good, jnp.minimum(2 * share, 1), share / 3)
        return count + 1, select(is_taken, trial, now), share

    # The first pass takes a step of zero, so that the function is compiled only once.
    no, zeros = jnp.zeros(len(starts), bool), jnp.zeros_like(starts)
    ones, unknown = jnp.ones_like(starts[:, 0]), jnp.full_like(starts, jnp.nan)
    matrices = jnp.zeros((*starts.shape, starts.shape[1]), starts.dtype)
    first = Descent(starts, unknown, matrices, zeros, jnp.inf * ones, ones, no, no)
    return lax.while_loop(is_unfinished, advance, (jnp.int32(0), first, ones))[1]
