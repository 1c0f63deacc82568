"""Evaluation of Legendre series at many points: the choice of kernel and of chunk size."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._compiling import on_cpu
from koopjax._polynomials import batching, fused
from koopjax._polynomials.indices import Terms
from koopjax._polynomials.legendre import lift

WORKSPACE = 2**27
"""Bytes of intermediate values that one chunk of states may take on a device."""

CACHE = 2**20
"""Bytes of basis values that stay in a CPU core's cache."""


def evaluate(
    terms: Terms,
    coefficients: Array,
    x: Array,
    lower: Array,
    upper: Array,
    limits: tuple[Array, Array] | None = None,
) -> Array:
    """The series with `coefficients`, `(k, n)`, on a box, at points `x`, `(..., m)`: `(..., k)`.

    Points beyond `limits` give NaN, provided that every axis appears in some term.
    """
    bounded = limits is not None
    box = jnp.stack([(lower + upper) / 2, 2 / (upper - lower), *(limits or (lower, upper))])
    dtype = jnp.result_type(coefficients, x, box)
    shared = (coefficients.astype(dtype), box.astype(dtype))
    function = functools.partial(_evaluate, terms, bounded)
    return batching.keep_sharding(function, shared, x.astype(dtype))


def by_time(evaluate: Callable[[Array], Array], x: Array, times: int) -> Array:
    """`evaluate`, from states `(..., m)` to `(..., T k)`, with its result as `(..., T, k)`."""
    # XLA copies a whole result to give it an axis of length one, so add that axis beforehand.
    y = evaluate(x[..., None, :] if times == 1 else x)
    return y.reshape(*x.shape[:-1], times, y.shape[-1] // times)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _evaluate(terms: Terms, bounded: bool, shared: tuple[Array, Array], x: Array) -> Array:
    k, m = len(shared[0]), x.shape[-1]
    kernel = _fused_kernel(terms, k, math.prod(x.shape[:-1]))
    if kernel is None:
        return _by_product(terms, bounded, shared, x)

    def unit(box: Array, x: Array) -> Array:
        z = (x - box[0]) * box[1]
        return jnp.where((x >= box[2]) & (x <= box[3]), z, jnp.nan) if bounded else z

    def run(shared: tuple[Array, Array], x: Array) -> Array:
        return kernel(terms, shared[0], x, shared[1], unit)

    one_time = x.shape[-2:-1] == (1,)  # See `by_time`: no reshape follows.
    if not on_cpu() or (one_time and kernel is fused.across_outputs):
        return run(shared, x)
    # Short inner loops vectorise badly. So merge the batch's axes where no sharding is at stake,
    # and put the loop in a branch, where the caller's reshape cannot be fused into it.
    batch = x.shape[:-1]
    x = x.reshape(-1, m) if jax.device_count() == 1 else x
    if kernel is fused.across_outputs:
        y = fused.apart(functools.partial(run, shared), x, shared[1])
    else:
        spare = (m + k * (1 + len(terms) // fused.BLOCK)) * x.dtype.itemsize
        y = batching.map_chunks(run, shared, x, WORKSPACE // spare)
    return y.reshape(*batch, k)


@_evaluate.defjvp
def _evaluate_jvp(terms: Terms, bounded: bool, primals: Any, tangents: Any) -> Any:
    # Transposed, a fused kernel would make one pass over the states for each coefficient.
    return jax.jvp(functools.partial(_by_product, terms, bounded), primals, tangents)


def _fused_kernel(terms: Terms, outputs: int, states: int) -> Any:
    """The fused kernel that beats the matrix product at these sizes, if one does."""
    n, degree = len(terms), max(map(max, terms))
    short = n <= 128 and degree <= 12  # Past that degree, XLA cuts the expression in pieces.
    if not on_cpu():
        return fused.across_outputs if short and outputs <= 16 else None
    # Unrolling must earn its compile time. A lone state may be one of a `vmap`'s millions.
    if 1 < states < 2**12 or (states < 2**15 and n > fused.BLOCK):
        return None
    if short and (n <= 40 or 4 <= outputs <= 32):
        return fused.across_outputs
    return fused.across_states if outputs <= 16 else None


def _by_product(terms: Terms, bounded: bool, shared: tuple[Array, Array], x: Array) -> Array:
    """Lift the states, then multiply: best for many outputs, and cheap to compile."""
    indices = np.array(terms)

    def run(shared: tuple[Array, Array], x: Array) -> Array:
        coefficients, box = shared
        centre, factor, low, high = jnp.expand_dims(box, range(1, x.ndim))
        inside = ((x >= low) & (x <= high)).all(-1, keepdims=True) if bounded else True
        # Replacing a stray state keeps its NaN out of the other states' gradients.
        z = (jnp.where(inside, x, centre) - centre) * factor
        lifted = jnp.moveaxis(lift(jnp.moveaxis(z, -1, 0), indices), 0, -1)
        return jnp.where(inside, jnp.matmul(lifted, coefficients.T, precision="highest"), jnp.nan)

    n, k = len(terms), len(shared[0])
    size = WORKSPACE // ((2 * n + k) * x.dtype.itemsize)
    if on_cpu() and k < n:
        size = min(size, max(256, CACHE // (n * x.dtype.itemsize)))
    return batching.map_chunks(run, shared, x, max(size, 1))
