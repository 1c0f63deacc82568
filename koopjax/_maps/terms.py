"""Choosing a polynomial's terms: higher degrees along the axes where coefficients decay slowly.

In shapes, `d` counts the axes. A term is written as its degree along each axis.
"""

import numpy as np

HIGHEST_DEGREE = 100
"""The highest degree that a term may have along one axis."""

# No decay rate is taken to be below this, or an axis with no visible decay would get all the terms.
_SLOWEST_DECAY = 0.05


def likeliest(decay: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `count` terms that should be largest, if they shrink at the rates `decay`, `(d,)`.

    The result is the multi-indices `(count, d)` with the least `indices @ decay`, and those sums in
    ascending order. They are built up one axis at a time, keeping only the best `count`: a term
    that is not among the best so far cannot get there by gaining more factors.
    """
    sums, choices = np.zeros(1), []
    for rate in decay:
        ceiling = sums[-1] if len(sums) == count else np.inf
        degrees = np.arange(int(min(HIGHEST_DEGREE, ceiling / rate)) + 1)
        counts = np.searchsorted(sums, ceiling - rate * degrees, side="right")
        # A term ranks after its copies of each lower degree, so only so many can have this degree.
        counts = np.minimum(counts, count // (degrees + 1))
        degrees, parents = degrees.repeat(counts), np.concatenate([np.arange(n) for n in counts])
        best = np.argsort(sums[parents] + rate * degrees, kind="stable")[:count]
        sums = sums[parents[best]] + rate * degrees[best]
        choices.append((parents[best], degrees[best]))
    # Follow each term's choices back through the axes.
    indices, rows = np.zeros((len(sums), len(decay)), int), np.arange(len(sums))
    for axis, (parents, degrees) in reversed(list(enumerate(choices))):
        indices[:, axis], rows = degrees[rows], parents[rows]
    return indices, sums


def decay_rates(indices: np.ndarray, sizes: np.ndarray, noise: float) -> np.ndarray:
    """Estimate how fast `(d,)` terms of these `sizes` shrink with their degree along each axis.

    The model is `size = top * exp(-indices @ decay)`. Sizes below `noise` tell nothing.
    """
    degree = indices.sum(1)
    linear = max(sizes[degree == 1].max(initial=0), noise)
    nonlinear = max(sizes[degree > 1].max(initial=0), noise)
    # Extrapolate from the linear and the higher terms back to degree zero, but keep `top` above
    # both, so that the rates are positive.
    top = max(linear**2 / nonlinear, 2 * linear, 2 * nonlinear)
    decay = np.empty(indices.shape[1])
    for axis, degrees in enumerate(indices.T):
        highest = max(degrees[sizes > noise].max(initial=0), 1)
        size = max(sizes[degrees >= highest].max(initial=0), noise)
        decay[axis] = np.log(top / size) / highest
    return np.maximum(decay, _SLOWEST_DECAY)


def with_lowest(indices: np.ndarray) -> np.ndarray:
    """Return the constant and all the linear terms, followed by the higher ones of `indices`.

    Every fit has those lowest terms, in this order.
    """
    d = indices.shape[1]
    return np.vstack([np.eye(d + 1, d, -1, dtype=int), indices[indices.sum(1) > 1]])
