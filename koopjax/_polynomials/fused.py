"""Legendre series written out as one nested elementwise expression, which XLA fuses.

No basis value reaches memory, so a term costs about one multiply-add. The price is a compile time
in proportion to the number of terms.

The two kernels, `across_outputs` and `across_states`, evaluate `k` series that have the same `n`
terms, and return `(..., k)`. Both take these arguments:

- `terms` gives each term's degree along each axis, and `coefficients` is `(k, n)`.
- `x` holds the states, `(..., m)`.
- `box` is `(4, m)`. Its rows are the centre of the series' domain, the reciprocal of its
  half-width, and the lower and upper limits beyond which a state may be given NaN.
- `to_cube` scales that domain to the cube [-1, 1]^m, on which the Legendre polynomials are
  orthonormal. A coordinate in the cube is called `z`.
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

_ToCube = Callable[[Array, Array], Array]
"""Takes one axis's column `(4,)` of the `box`, and that component of the states. Returns `z`."""


def across_outputs(
    terms: Terms, coefficients: Array, x: Array, box: Array, to_cube: _ToCube
) -> Array:
    """Evaluate all the outputs in one pass, vectorised along them. This suits short series."""
    # A matrix product, unlike an elementwise scaling, is not fused into the loop. So the loop finds
    # each term's coefficients side by side in memory, and runs about 1.5 times as fast.
    scaled = jnp.matmul(
        jnp.diag(_normalising_factors(terms, x.dtype)), coefficients.T, precision="highest"
    )
    scaled = scaled.reshape(len(terms), *[1] * (x.ndim - 1), -1)
    axes = [to_cube(box[:, d], x[..., d : d + 1]) for d in range(x.shape[-1])]
    values = _nested(terms, lambda i: lax.index_in_dim(scaled, i, keepdims=False), axes)
    return jnp.broadcast_to(values, (*x.shape[:-1], len(coefficients)))


def apart(function: Callable[[Array], Array], x: Array, box: Array) -> Array:
    """Return `function(x)`, computed in a `cond` so that XLA fuses nothing else into its loop.

    XLA would remove a `cond` whose outcome it could foresee. So the condition is whether `box`
    contains a NaN, which is known only at run time. If it does, the whole result is NaN.
    """
    like = jax.eval_shape(function, x)
    return lax.cond(
        jnp.isnan(box).any(), lambda x: jnp.full_like(x, jnp.nan, shape=like.shape), function, x
    )


def across_states(
    terms: Terms, coefficients: Array, x: Array, box: Array, to_cube: _ToCube
) -> Array:
    """Evaluate one output at a time, vectorised along the states. This is best for long series."""
    scaled = coefficients * _normalising_factors(terms, x.dtype)[None]
    # Each output's pass of the loop gets its own copy of the box, which the product with zero makes
    # depend on its coefficients. Were the basis values the same expression in every pass, XLA would
    # hoist them out of the loop, into memory.
    boxes = box[None] + 0 * lax.stop_gradient(scaled[:, :1, None])

    def sum_of_block(part: np.ndarray) -> Array:
        """Return the sum `(k, ...)` of the terms at the positions `part`."""

        def one_output(operands: tuple[Array, Array]) -> Array:
            """Sum the block's terms for one output, from its coefficients and its copy of `box`."""
            row, box = operands
            axes = [to_cube(box[:, d], x[..., d]) for d in range(x.shape[-1])]
            chosen = tuple(terms[i] for i in part)
            return _nested(chosen, lambda i: lax.index_in_dim(row, i, keepdims=False), axes)

        return lax.map(one_output, (scaled[:, part], boxes))

    # Cut the terms into blocks of at most `BLOCK`. They are first sorted by their degrees, last
    # axis first, so that the terms of a block share as many factors as possible in `_nested`.
    parts = np.array_split(np.lexsort(np.array(terms).T), -(-len(terms) // BLOCK))
    return jnp.moveaxis(functools.reduce(operator.add, map(sum_of_block, parts)), 0, -1)


def _normalising_factors(terms: Terms, dtype: np.dtype) -> Array:
    """Return the factors `(n,)` by which the coefficients must be multiplied for `_nested`.

    The coefficients are those of orthonormal polynomials. But `_nested` uses `q_k`, the Legendre
    polynomial of degree `k` scaled so that its leading term is `(2 z)^k`, because the recurrence
    for `q_k` needs one multiplication fewer. A term's factor is the ratio of the orthonormal
    polynomial to `q_k`, multiplied over its axes.
    """
    indices = np.array(terms)
    degree = np.arange(1, indices.max() + 1)
    factors = np.cumprod(np.r_[0.5**0.5, np.sqrt(4.0 * degree**2 - 1) / (2 * degree)])
    return jnp.asarray(factors[indices].prod(1), dtype)


def _nested(terms: Terms, coefficient: Callable[[int], Array], axes: Sequence[Array]) -> Array:
    """Return the series as nested sums: `sum_a q_a(z_m) (sum_b q_b(z_m-1) (...))`.

    Each sum starts from its highest degree. Those terms are the smallest, so that order loses the
    fewest digits. `coefficient(i)` gives the scaled coefficient of term `i`, and `axes` holds the
    coordinates `z` along each axis. For the polynomials `q`, see `_normalising_factors`.
    """
    tables = []  # `tables[axis][k]` is `q_k` at the coordinates along that axis.
    for z, highest_degree in zip(axes, np.max(terms, axis=0), strict=True):
        q: list[Scalar] = [1.0, 2 * z]
        for k in range(1, highest_degree):
            q.append(q[1] * q[k] - 4 * k * k / (4 * k * k - 1) * q[k - 1])
        tables.append(q)

    def partial_sum(members: list[int], axis: int) -> Array:
        """Sum the terms at the positions `members`, with their factors for axes 0 to `axis`.

        These terms have equal degrees along each later axis, so the caller multiplies their sum by
        those factors. Once no axis is left, `members` is a single term.
        """
        if axis < 0:
            return coefficient(members[0])
        by_degree: dict[int, list[int]] = {}
        for i in members:
            by_degree.setdefault(terms[i][axis], []).append(i)
        products = (
            partial_sum(group, axis - 1) * tables[axis][degree]
            if degree
            else partial_sum(group, axis - 1)
            for degree, group in sorted(by_degree.items(), reverse=True)
        )
        return functools.reduce(operator.add, products)

    return partial_sum(list(range(len(terms))), len(axes) - 1)
