"""Legendre series written out as one nested elementwise expression, which XLA fuses.

No basis value reaches memory, so a term costs about one multiply-add. The price is a compile time
in proportion to the number of terms.

Both kernels take `n` terms, their `coefficients` `(k, n)`, the states `x` `(..., m)`, and the `box`
`(4, m)` that `kernels.evaluate` makes. They return `(..., k)`.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._polynomials.indices import Terms
from koopjax._types import Scalar

BLOCK = 640
"""The most terms in one expression. LLVM stops vectorising somewhere past a thousand."""

Unit = Callable[[Array, Array], Array]
"""A function from a column `(4,)` of the box, and that component of the states, to the coordinate
in the cube.
"""


def across_outputs(terms: Terms, coefficients: Array, x: Array, box: Array, unit: Unit) -> Array:
    """Evaluate all the outputs in one pass, vectorised along them. This suits short series."""
    # A product, unlike an elementwise scaling, is not fused into the loop. So the loop finds each
    # term's coefficients side by side in memory, which makes it half as fast again.
    scaled = jnp.matmul(jnp.diag(_factors(terms, x.dtype)), coefficients.T, precision="highest")
    scaled = scaled.reshape(len(terms), *[1] * (x.ndim - 1), -1)
    axes = [unit(box[:, d], x[..., d : d + 1]) for d in range(x.shape[-1])]
    total = _nested(terms, lambda i: lax.index_in_dim(scaled, i, keepdims=False), axes)
    return jnp.broadcast_to(total, (*x.shape[:-1], len(coefficients)))


def apart(function: Callable[[Array], Array], x: Array, box: Array) -> Array:
    """Return `function(x)`, computed in a branch so that XLA fuses nothing else into its loop.

    The branch needs a condition that XLA cannot foresee, so the result is NaN if the `box` has one.
    """
    like = jax.eval_shape(function, x)
    return lax.cond(
        jnp.isnan(box).any(), lambda x: jnp.full_like(x, jnp.nan, shape=like.shape), function, x
    )


def across_states(terms: Terms, coefficients: Array, x: Array, box: Array, unit: Unit) -> Array:
    """Evaluate one output at a time, vectorised along the states. This is best for long series."""
    scaled = coefficients * _factors(terms, x.dtype)[None]
    # Each pass gets its own copy of the box. Were the basis values the same expression in every
    # pass, XLA would hoist them out of the loop, into memory.
    boxes = box[None] + 0 * lax.stop_gradient(scaled[:, :1, None])

    def block(part: np.ndarray) -> Array:
        """Return the sum `(k, ...)` of the terms at the positions `part`."""

        def output(operands: tuple[Array, Array]) -> Array:
            row, box = operands
            axes = [unit(box[:, d], x[..., d]) for d in range(x.shape[-1])]
            chosen = tuple(terms[i] for i in part)
            return _nested(chosen, lambda i: lax.index_in_dim(row, i, keepdims=False), axes)

        return lax.map(output, (scaled[:, part], boxes))

    parts = np.array_split(np.lexsort(np.array(terms).T), -(-len(terms) // BLOCK))
    return jnp.moveaxis(functools.reduce(operator.add, map(block, parts)), 0, -1)


def _factors(terms: Terms, dtype: np.dtype) -> Array:
    """Return the factors `(n,)` that turn the products in `_nested` into orthonormal terms.

    Those are products of `q_k`, the Legendre polynomials scaled to be monic in `2 z`. Their
    recurrence needs one multiplication fewer.
    """
    indices = np.array(terms)
    degree = np.arange(1, indices.max() + 1)
    factors = np.cumprod(np.r_[0.5**0.5, np.sqrt(4.0 * degree**2 - 1) / (2 * degree)])
    return jnp.asarray(factors[indices].prod(1), dtype)


def _nested(terms: Terms, coefficient: Callable[[int], Array], axes: Sequence[Array]) -> Array:
    """Return the series as `sum_a q_a(z_m) (sum_b q_b(z_m-1) (...))`, each sum from its last term.

    The last terms are the smallest, so that order loses the fewest digits. `coefficient(i)` gives
    the scaled coefficient of term `i`, and `axes` holds the coordinates `z` along each axis.
    """
    tables = []
    for z, top in zip(axes, np.max(terms, axis=0), strict=True):
        q: list[Scalar] = [1.0, 2 * z]
        for k in range(1, top):
            q.append(q[1] * q[k] - 4 * k * k / (4 * k * k - 1) * q[k - 1])
        tables.append(q)

    def total(members: list[int], axis: int) -> Array:
        """Sum the terms `members` over the axes up to `axis`. Their later degrees are all alike."""
        if axis < 0:
            return coefficient(members[0])
        by_degree: dict[int, list[int]] = {}
        for i in members:
            by_degree.setdefault(terms[i][axis], []).append(i)
        products = (
            total(group, axis - 1) * tables[axis][degree] if degree else total(group, axis - 1)
            for degree, group in sorted(by_degree.items(), reverse=True)
        )
        return functools.reduce(operator.add, products)

    return total(list(range(len(terms))), len(axes) - 1)
