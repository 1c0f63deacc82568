"""Least squares for many runs, summed on the device where they were integrated.

A trial point's residuals and Jacobian stay on the device. Only the cost, the gradient and a square
root of the Hessian come to the host, with as many rows as the point has.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._compiling import kept
from koopjax._fitting.posing.losses import Loss
from koopjax._types import AnyArray, PyTree


def reduced(loss: Loss, *arrays: PyTree) -> tuple[Array, Array, float, np.ndarray, np.ndarray]:
    """Call `reduce` on the `arrays`, and bring its small results to the host.

    Returns:
        The residuals after any robust loss, and their Jacobian, which both stay on the device; the
        sum of squares; and half its gradient and half its Gauss-Newton Hessian.
    """
    terms, jacobian, *sums = reduce(loss, *arrays)
    squares, gradient, root = (np.asarray(a, float) for a in sums)
    return terms, jacobian, float(squares), gradient, root.swapaxes(1, 2) @ root


@functools.partial(kept, static=1)
def reduce(
    loss: Loss, values: Array, jacobian: Array, data: tuple[Array, Array, Array], units: Array
) -> tuple[Array, ...]:
    """Compute the residuals of the model's `values`, and sum their squares.

    Args:
        loss: The loss that shrinks the residuals.
        values: `(N, T, k)` the model's values.
        jacobian: `(N, T, k, D)` their derivatives in the unknowns, in the user's units.
        data: The targets, their weights and the noise, as `Cost` has them.
        units: `(R, D)` the factors that take derivatives from the user's units to a point's. Each
            is the unknown's value if it is searched in logarithms, and otherwise 1.

    Returns:
        The residuals after the loss `(R, 1, S)`, their Jacobian `(R, S, D)`, the sum of squares,
        half its gradient `(R, D)`, and the triangular factor of the Jacobian's QR decomposition.
    """
    (targets, weights, noise), (rows, size) = data, units.shape
    times, present = targets.shape[1], weights > 0
    residuals = jnp.where(present, (values[:, :times] - targets) * weights, 0)
    shrink = functools.partial(loss.shrink, noise=noise[None, None], xp=jnp)
    # With the weights as the tangent, `factors` is each term's derivative in the model's value.
    terms, factors = jax.jvp(shrink, (residuals,), (jnp.broadcast_to(weights, residuals.shape),))
    jacobian = jnp.where(present[..., None], jacobian[:, :times] * factors[..., None], 0)
    terms, jacobian = terms.reshape(rows, 1, -1), jacobian.reshape(rows, -1, size) * units[:, None]
    # A Gram matrix in float32 would lose the weak directions, which a square root keeps.
    return (
        terms,
        jacobian,
        (terms**2).sum(),
        _gradient_of(terms, jacobian),
        jnp.linalg.qr(jacobian, mode="r"),
    )


def gradient_of(terms: AnyArray, jacobian: AnyArray) -> np.ndarray:
    """Return the product `(R, D)` of `terms` `(R, 1, S)` and their `jacobian` `(R, S, D)`.

    It is computed on the host or on the device, wherever the arrays are.
    """
    if isinstance(terms, np.ndarray) and isinstance(jacobian, np.ndarray):
        return (terms @ jacobian)[:, 0]
    return np.asarray(_gradient_of(terms, jacobian), float)


@jax.jit
def _gradient_of(terms: Array, jacobian: Array) -> Array:
    return (terms.swapaxes(1, 2) * jacobian).sum(1)
