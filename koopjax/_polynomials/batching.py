"""Running a per-state function over a batch in chunks, without disturbing its sharding."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from koopjax._types import PyTree, Tangents

Batched = Callable[[PyTree, Array], Array]
"""A function `(shared, x)` that maps each of the states `x`, `(..., m)`, on its own to `(..., k)`.
`shared` is a pytree of the operands that all the states have in common.
"""


def keep_sharding(function: Batched, shared: PyTree, x: Array) -> Array:
    """Return `function(shared, x)`, sharded like `x` if that is on a mesh with explicit axes."""
    sharding = jax.typeof(x).sharding
    if not sharding.mesh.explicit_axes:
        return function(shared, x)
    spec = PartitionSpec(*tuple(sharding.spec)[: x.ndim - 1])
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        return jax.sharding.auto_axes(function, out_sharding=spec)(shared, x)


def map_chunks(function: Batched, shared: PyTree, x: Array, size: int) -> Array:
    """Return `function(shared, x)`, computed on about `size` states of each device at a time.

    This bounds the memory that the function's intermediate values take.
    """
    batch = x.shape[:-1]
    if math.prod(batch) <= size:
        return function(shared, x)
    # Cut the longest axis into strips that each lie on one device, and step along all the strips at
    # once. Stepping along the sharded axis itself would make the devices exchange their states.
    axis = batch.index(max(batch))
    devices = jax.device_count()
    # How many devices share the axis is not known here. So, as far as its length allows, the number
    # of strips is a multiple of each likely count: all the devices, or any smaller number below 8.
    strips = math.gcd(batch[axis], math.lcm(devices, *range(1, min(devices, 8))))
    length = batch[axis] // strips
    width = max(1, size * min(devices, strips) * length // math.prod(batch))
    if width >= length:
        return function(shared, x)
    # Make the chunks as equal as their number allows. `-(-a // b)` divides and rounds up.
    width = -(-length // -(-length // width))
    in_strips = x.reshape(*batch[:axis], strips, length, *x.shape[axis + 1 :])
    y = _fill(function, axis + 1, width, shared, in_strips)
    return y.reshape(*batch, y.shape[-1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _fill(function: Batched, axis: int, width: int, shared: PyTree, x: Array) -> Array:
    """Apply `function` to chunks of `width` along an `axis` of `x`, writing each result in place.

    The last chunk overlaps the one before it, so that all have one shape.
    """
    like = jax.eval_shape(function, shared, lax.slice_in_dim(x, 0, width, axis=axis))

    def write(i: Array, y: Array) -> Array:
        """Compute chunk number `i`, and write its result into `y`."""
        start = jnp.minimum(i * width, x.shape[axis] - width)
        piece = function(shared, lax.dynamic_slice_in_dim(x, start, width, axis))
        return lax.dynamic_update_slice_in_dim(y, piece, start, axis)

    blank = jnp.zeros_like(x, like.dtype, shape=(*x.shape[:-1], like.shape[-1]))
    return lax.fori_loop(0, -(-x.shape[axis] // width), write, blank)


@_fill.defjvp
def _fill_jvp(
    function: Batched, axis: int, width: int, primals: tuple[PyTree, Array], tangents: Tangents
) -> tuple[Array, Array]:
    """Differentiate an equivalent of `_fill` that stacks the chunks' results.

    In reverse mode, a loop of in-place writes would pass over the whole batch for every chunk.
    """

    def stacked(shared: PyTree, x: Array) -> Array:
        """Return what `_fill` does, by padding `x` to whole chunks and mapping over them."""
        length, count = x.shape[axis], -(-x.shape[axis] // width)
        x = jnp.moveaxis(x, axis, 0)
        filler = jnp.broadcast_to(x[-1:], (count * width - length, *x.shape[1:]))
        pieces = jnp.concatenate([x, filler]).reshape(count, width, *x.shape[1:])
        y = lax.map(jax.checkpoint(functools.partial(function, shared)), pieces)
        return jnp.moveaxis(y.reshape(count * width, *y.shape[2:])[:length], 0, axis)

    return jax.jvp(stacked, primals, tangents)
