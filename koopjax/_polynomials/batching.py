"""Running a per-state function over a batch in pieces, without disturbing its sharding."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

Batched = Callable[[Any, Array], Array]
"""Maps shared operands and states `(..., m)` to `(..., k)`, each state on its own."""


def keep_sharding(function: Batched, shared: Any, x: Array) -> Array:
    """Call `function`, so that on a mesh with explicit axes the result is sharded like `x`."""
    sharding = jax.typeof(x).sharding
    if not sharding.mesh.explicit_axes:
        return function(shared, x)
    spec = PartitionSpec(*tuple(sharding.spec)[: x.ndim - 1])
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        return jax.sharding.auto_axes(function, out_sharding=spec)(shared, x)


def map_chunks(function: Batched, shared: Any, x: Array, size: int) -> Array:
    """`function(shared, x)`, computed on about `size` states a device at a time."""
    batch = x.shape[:-1]
    if math.prod(batch) <= size:
        return function(shared, x)
    # Cut the longest axis into one lane a device, and step along all lanes at once. Stepping
    # along the sharded axis itself would make the devices exchange their states.
    axis = batch.index(max(batch))
    devices = jax.device_count()
    lanes = math.gcd(batch[axis], math.lcm(devices, *range(1, min(devices, 8))))
    length = batch[axis] // lanes
    width = max(1, size * min(devices, lanes) * length // math.prod(batch))
    if width >= length:
        return function(shared, x)
    width = -(-length // -(-length // width))
    laned = x.reshape(*batch[:axis], lanes, length, *x.shape[axis + 1 :])
    y = _fill(function, axis + 1, width, shared, laned)
    return y.reshape(*batch, y.shape[-1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _fill(function: Batched, axis: int, width: int, shared: Any, x: Array) -> Array:
    """Write each piece into the result in place. The last piece overlaps the one before it."""
    like = jax.eval_shape(function, shared, lax.slice_in_dim(x, 0, width, axis=axis))

    def write(i: Array, y: Array) -> Array:
        start = jnp.minimum(i * width, x.shape[axis] - width)
        piece = function(shared, lax.dynamic_slice_in_dim(x, start, width, axis))
        return lax.dynamic_update_slice_in_dim(y, piece, start, axis)

    blank = jnp.zeros_like(x, like.dtype, shape=(*x.shape[:-1], like.shape[-1]))
    return lax.fori_loop(0, -(-x.shape[axis] // width), write, blank)


@_fill.defjvp
def _fill_jvp(function: Batched, axis: int, width: int, primals: Any, tangents: Any) -> Any:
    # In reverse mode, a loop of in-place writes would pass over the whole batch for every piece.
    def stacked(shared: Any, x: Array) -> Array:
        length, count = x.shape[axis], -(-x.shape[axis] // width)
        x = jnp.moveaxis(x, axis, 0)
        filler = jnp.broadcast_to(x[-1:], (count * width - length, *x.shape[1:]))
        pieces = jnp.concatenate([x, filler]).reshape(count, width, *x.shape[1:])
        y = lax.map(jax.checkpoint(functools.partial(function, shared)), pieces)
        return jnp.moveaxis(y.reshape(count * width, *y.shape[2:])[:length], 0, axis)

    return jax.jvp(stacked, primals, tangents)
