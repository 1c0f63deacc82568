"""The eigenfunctions under a transformation, with derivatives in the state that are checked.

The law `phi(x) = exp(-lambda t) phi(x(t))` holds for every `t`, so the times for which a state is
propagated (`journey.py`) need no derivative. Forward mode through that propagation gives the whole
Jacobian, and a derivative in either mode is a product with the Jacobian. `solve` checks its own
part of it. The error of the polynomial's part is bounded as in Bernstein's inequality: each
derivative multiplies that error by about the degree, over the distance that the start must move for
the state to cross the box.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from koopjax._compiling import kept
from koopjax._eigenfunctions.atlas import Atlas
from koopjax._eigenfunctions.extension import Extended, extend
from koopjax._solving.integrating.derivatives import product
from koopjax._types import PyTree, StateBatch

_HIGHEST_ORDER = 2
"""The last step onto a cycle's section is a Taylor series of this order: see `land`."""

# Each order of derivative may err by this many times more than the one before.
_ALLOWANCE = 10.0
# Differentiation magnifies the polynomial's own error, so each order asks for this share of it.
_STRICTNESS = 1e-2

Tensors = tuple[Array, ...]
"""The real and imaginary parts `(N, m, 2)`, then their derivatives, each with an axis `m` more."""


def differentiably(atlas: Atlas, y: StateBatch) -> Array:
    """Return the eigenfunctions `(N, m)` at scaled states, and NaN where they cannot be had."""
    parts = _up_to(0, atlas, y)[0]
    return lax.complex(parts[..., 0], parts[..., 1])


@functools.partial(kept, static=1)
def _tensors(order: int, atlas: Atlas, y: StateBatch) -> Tensors:
    """Return the values and the derivatives up to `order`. Each is NaN if it fails its check."""

    def up_to(order: int, shift: Array) -> tuple[list[PyTree], Extended]:
        """Return the derivatives of each order up to `order` in a `shift` of all the states.

        Each entry of the list is a pair: one array for the values' real and imaginary parts, and
        one for the `positions` of `Extended`. The second result is the plain `Extended`.
        """
        if order == 0:
            extended = extend(atlas, y + shift[None], strictness)
            return [
                (jnp.stack([extended.values.real, extended.values.imag], -1), extended.positions)
            ], extended

        def highest(shift: Array) -> tuple[PyTree, tuple[list[PyTree], Extended]]:
            """Return the pair of the order below, to differentiate, and all that `up_to` gave."""
            lower = up_to(order - 1, shift)
            return lower[0][-1], lower

        derivative, (known, extended) = jax.jacfwd(highest, has_aux=True)(shift)
        return [*known, derivative], extended

    strictness = _STRICTNESS**order
    by_order, (_, errors, box_errors, *_) = up_to(order, jnp.zeros(y.shape[1], y.dtype))
    is_ok, tensors = jnp.isfinite(errors), []
    for k, (tensor, _) in enumerate(by_order):
        if k:
            # `by_order[1][1]` is the first derivative of the positions in the box.
            box_errors *= max(map(sum, atlas.terms)) * abs(by_order[1][1]).max(-1)
            size = abs(tensor).max(range(2, tensor.ndim))
            is_ok &= box_errors <= _ALLOWANCE**k * atlas.tol * jnp.maximum(size, 1)
        tensors.append(jnp.where(jnp.expand_dims(is_ok, range(2, tensor.ndim)), tensor, jnp.nan))
    return tuple(tensors)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _up_to(order: int, atlas: Atlas, y: StateBatch) -> Tensors:
    """Return `_tensors`, with a rule that takes its derivative from the next order."""
    return _tensors(order, atlas, y)


def _up_to_jvp(
    order: int, primals: tuple[Atlas, Array], tangents: tuple[Atlas, Array]
) -> tuple[Tensors, Tensors]:
    """Return the tensors up to `order`, and their changes: each next tensor times the tangent."""
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[0])):
        raise TypeError(
            "eigenfunctions can be differentiated only in the state at which they are called."
        )
    if order == _HIGHEST_ORDER:
        raise TypeError(f"eigenfunctions have derivatives up to order {_HIGHEST_ORDER} only.")
    tensors, (count, m) = _up_to(order + 1, *primals), primals[1].shape
    # Each eigenfunction of each state counts as a state of its own in the product, so that one
    # which is NaN does not spoil the gradient of the others.
    state_tangents, exists = jnp.repeat(tangents[1], m, 0), ~jnp.isnan(tensors[0][..., 0]).ravel()

    def change(tensor: Array) -> Array:
        """Contract a tensor's last axis with the tangents of the states."""
        sensitivities = jnp.moveaxis(tensor.reshape(count * m, 2, -1, m), -1, 1)
        like = jnp.zeros((count * m, *sensitivities.shape[2:]), sensitivities.dtype)
        return product((sensitivities, exists), state_tangents, like).reshape(tensor.shape[:-1])

    return tensors[:-1], tuple(map(change, tensors[1:]))


_up_to.defjvp(_up_to_jvp, symbolic_zeros=True)
