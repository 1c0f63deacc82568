"""Least squares for many runs, reduced where they were integrated.

A trial point's residuals and Jacobian stay on the device. Only the cost, the gradient and a square
root of the Hessian come to the host, with as many rows as the point has.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._compiling import kept
from koopjax._fitting.posing.losses import Loss


def reduced(loss: Loss, *arrays: Any) -> tuple[Array, Array, float, np.ndarray, np.ndarray]:
    """The terms and their slopes, then the sum of squares, and half its gradient and Hessian.

    The `arrays` are those of `reduce`.
    """
    terms, slopes, *sums = reduce(loss, *arrays)
    squares, gradient, root = (np.asarray(a, float) for a in sums)
    return terms, slopes, float(squares), gradient, root.swapaxes(1, 2) @ root


@functools.partial(kept, static=1)
def reduce(
    loss: Loss, values: Array, slopes: Array, data: tuple[Array, Array, Array], units: Array
) -> tuple[Array, ...]:
    """The `data` are the targets, their weights and the noise. `units` is shaped like a point."""
    (targets, weights, noise), (rows, size) = data, units.shape
    times, present = targets.shape[1], weights > 0
    residuals = jnp.where(present, (values[:, :times] - targets) * weights, 0)
    shrink = functools.partial(loss.shrink, noise=noise[None, None], xp=jnp)
    terms, factors = jax.jvp(shrink, (residuals,), (jnp.broadcast_to(weights, residuals.shape),))
    slopes = jnp.where(present[..., None], slopes[:, :times] * factors[..., None], 0)
    terms, slopes = terms.reshape(rows, 1, -1), slopes.reshape(rows, -1, size) * units[:, None]
    # A Gram matrix in float32 would lose the weak directions, which a square root keeps.
    return terms, slopes, (terms**2).sum(), _pull(terms, slopes), jnp.linalg.qr(slopes, mode="r")


def pull(terms: Any, slopes: Any) -> np.ndarray:
    """`(R, D)` from `(R, 1, S)` and `(R, S, D)`, computed wherever they are."""
    if isinstance(terms, np.ndarray) and isinstance(slopes, np.ndarray):
        return (terms @ slopes)[:, 0]
    return np.asarray(_pull(terms, slopes), float)


@jax.jit
def _pull(terms: Array, slopes: Array) -> Array:
    return (terms.swapaxes(1, 2) * slopes).sum(1)
