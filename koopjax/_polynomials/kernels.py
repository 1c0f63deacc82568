"""Evaluation of Legendre series at many points: the choice of kernel and of chunk size.

There are three kernels. `fused.py` has two that write the series out as one expression, and
`_by_product` here forms the basis values and multiplies them by the coefficients.

In shapes, `k` counts the series, or *outputs*, and `n` the terms that they share. The polynomials
are orthonormal on the *cube* [-1, 1]^m, to which a box of states is scaled. Below `evaluate`, that
box is one array `(4, m)`, whose rows `fused.py` describes.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._compiling import on_cpu
from koopjax._polynomials import batching, fused
from koopjax._polynomials.indices import Terms
from koopjax._polynomials.legendre import lift
from koopjax._types import Tangents

WORKSPACE = 2**27
"""Bytes of intermediate values that one chunk of states may take on a device."""

CACHE = 2**20
"""Bytes of basis values that stay in a CPU core's cache."""

# A series is *short* up to this many terms and this degree. Past that degree, XLA cuts a fused
# expression in pieces.
_SHORT_TERMS, _SHORT_DEGREE = 128, 12
# With more outputs than this, the matrix product beats `across_states`, and on an accelerator it
# beats `across_outputs` too.
_MAX_FUSED_OUTPUTS = 16
# A fused kernel repays its compile time from this many states on, or from the second number if the
# series has more than `fused.BLOCK` terms.
_MIN_FUSED_STATES, _MIN_FUSED_STATES_IF_LONG = 2**12, 2**15
# On a CPU, `across_outputs` is best for a series with at most `_TINY_TERMS`, and for any short one
# whose count of outputs suits the CPU's vectors.
_TINY_TERMS, _MIN_VECTOR_OUTPUTS, _MAX_VECTOR_OUTPUTS = 40, 4, 32
# A chunk is not cut below this many states for the cache's sake, or its matrix product would be
# slow.
_MIN_CACHED_STATES = 256


def evaluate(
    terms: Terms,
    coefficients: Array,
    x: Array,
    lower: Array,
    upper: Array,
    limits: tuple[Array, Array] | None = None,
) -> Array:
    """Return the values `(..., k)` of `k` Legendre series at the points `x`, `(..., m)`.

    Args:
        terms: The `n` multi-indices of the basis.
        coefficients: `(k, n)`, for the basis that is orthonormal once the box is mapped to the
            cube.
        x: The points.
        lower: The lower corner `(m,)` of the box.
        upper: The upper corner `(m,)` of the box.
        limits: The corners of another box. Points beyond it give NaN, provided that every axis
            appears in some term.
    """
    bounded = limits is not None
    # The rows are the centre, the factor that scales to the cube, and the lower and upper limits.
    box = jnp.stack([(lower + upper) / 2, 2 / (upper - lower), *(limits or (lower, upper))])
    dtype = jnp.result_type(coefficients, x, box)
    shared = (coefficients.astype(dtype), box.astype(dtype))
    function = functools.partial(_evaluate, terms, bounded)
    return batching.keep_sharding(function, shared, x.astype(dtype))


def by_time(evaluate: Callable[[Array], Array], x: Array, times: int) -> Array:
    """Call `evaluate`, which maps states `(..., m)` to `(..., T * k)`, and return `(..., T, k)`.

    `times` is the number of output times, `T`.
    """
    # XLA copies a whole result to give it an axis of length one, so add that axis beforehand.
    y = evaluate(x[..., None, :] if times == 1 else x)
    return y.reshape(*x.shape[:-1], times, y.shape[-1] // times)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _evaluate(terms: Terms, bounded: bool, shared: tuple[Array, Array], x: Array) -> Array:
    """Evaluate the series by the best kernel for its sizes.

    `shared` holds the coefficients and the box, and `bounded` says whether the box's limits apply.
    """
    k, m = len(shared[0]), x.shape[-1]
    kernel = _fused_kernel(terms, k, math.prod(x.shape[:-1]))
    if kernel is None:
        return _by_product(terms, bounded, shared, x)

    def to_cube(column: Array, x: Array) -> Array:
        """Scale one component of the states to [-1, 1], or give NaN beyond limits that apply.

        `column` holds that axis's centre, its factor of scale, and its lower and upper limits.
        """
        z = (x - column[0]) * column[1]
        return jnp.where((x >= column[2]) & (x <= column[3]), z, jnp.nan) if bounded else z

    def by_kernel(shared: tuple[Array, Array], x: Array) -> Array:
        return kernel(terms, shared[0], x, shared[1], to_cube)

    # For a single output time, `by_time` has already added that axis, so no reshape follows.
    one_time = x.shape[-2:-1] == (1,)
    if not on_cpu() or (one_time and kernel is fused.across_outputs):
        return by_kernel(shared, x)
    # Short inner loops vectorise badly. So merge the batch's axes where no sharding is at stake,
    # and keep the loop `apart`, so that the caller's reshape cannot be fused into it.
    batch = x.shape[:-1]
    x = x.reshape(-1, m) if jax.device_count() == 1 else x
    if kernel is fused.across_outputs:
        y = fused.apart(functools.partial(by_kernel, shared), x, shared[1])
    else:
        bytes_per_state = (m + k * (1 + len(terms) // fused.BLOCK)) * x.dtype.itemsize
        y = batching.map_chunks(by_kernel, shared, x, WORKSPACE // bytes_per_state)
    return y.reshape(*batch, k)


@_evaluate.defjvp
def _evaluate_jvp(
    terms: Terms, bounded: bool, primals: tuple[tuple[Array, Array], Array], tangents: Tangents
) -> tuple[Array, Array]:
    """Differentiate the matrix product, whichever kernel the values alone would take.

    Transposed, a fused kernel would make one pass over the states for each coefficient.
    """
    return jax.jvp(functools.partial(_by_product, terms, bounded), primals, tangents)


def _fused_kernel(terms: Terms, outputs: int, states: int) -> Callable[..., Array] | None:
    """Return the fused kernel that beats the matrix product at these sizes, or None."""
    n, degree = len(terms), max(map(max, terms))
    short = n <= _SHORT_TERMS and degree <= _SHORT_DEGREE
    if not on_cpu():
        return fused.across_outputs if short and outputs <= _MAX_FUSED_OUTPUTS else None
    # Writing the series out must repay its compile time, which a few states do not. But a lone
    # state may stand for millions under a `vmap`.
    if 1 < states < _MIN_FUSED_STATES or (states < _MIN_FUSED_STATES_IF_LONG and n > fused.BLOCK):
        return None
    if short and (n <= _TINY_TERMS or _MIN_VECTOR_OUTPUTS <= outputs <= _MAX_VECTOR_OUTPUTS):
        return fused.across_outputs
    return fused.across_states if outputs <= _MAX_FUSED_OUTPUTS else None


def _by_product(terms: Terms, bounded: bool, shared: tuple[Array, Array], x: Array) -> Array:
    """Evaluate the basis at the states, and multiply by the coefficients.

    This is best for many outputs, and cheap to compile. The arguments are those of `_evaluate`.
    """
    indices = np.array(terms)

    def on_chunk(shared: tuple[Array, Array], x: Array) -> Array:
        coefficients, box = shared
        centre, factor, low, high = jnp.expand_dims(box, range(1, x.ndim))
        inside = ((x >= low) & (x <= high)).all(-1, keepdims=True) if bounded else True
        # A state beyond the limits is replaced by the centre, which keeps its NaN out of the other
        # states' gradients.
        z = (jnp.where(inside, x, centre) - centre) * factor
        basis_values = jnp.moveaxis(lift(jnp.moveaxis(z, -1, 0), indices), 0, -1)
        return jnp.where(
            inside, jnp.matmul(basis_values, coefficients.T, precision="highest"), jnp.nan
        )

    n, k = len(terms), len(shared[0])
    size = WORKSPACE // ((2 * n + k) * x.dtype.itemsize)
    if on_cpu() and k < n:
        size = min(size, max(_MIN_CACHED_STATES, CACHE // (n * x.dtype.itemsize)))
    return batching.map_chunks(on_chunk, shared, x, max(size, 1))
