"""Choosing a polynomial's terms: higher degrees along the axes where coefficients decay slowly."""

import numpy as np

HIGHEST_DEGREE = 100
"""Along one axis."""

_SLOWEST_DECAY = 0.05  # An axis with no visible decay must still leave room for the others.


def likeliest(decay: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` multi-indices with the least `indices @ decay`, and those sums, ascending."""
    sums, choices = np.zeros(1), []
    for rate in decay:  # A term that is not among the best so far cannot get there by more factors.
        ceiling = sums[-1] if len(sums) == count else np.inf
        degrees = np.arange(int(min(HIGHEST_DEGREE, ceiling / rate)) + 1)
        counts = np.searchsorted(sums, ceiling - rate * degrees, side="right")
        counts = np.minimum(counts, count // (degrees + 1))  # Its lower degrees come before it.
        degrees, parents = degrees.repeat(counts), np.concatenate([np.arange(n) for n in counts])
        best = np.argsort(sums[parents] + rate * degrees, kind="stable")[:count]
        sums = sums[parents[best]] + rate * degrees[best]
        choices.append((parents[best], degrees[best]))
    indices, rows = np.zeros((len(sums), len(decay)), int), np.arange(len(sums))
    for axis, (parents, degrees) in reversed(list(enumerate(choices))):
        indices[:, axis], rows = degrees[rows], parents[rows]
    return indices, sums


def decay_rates(indices: np.ndarray, sizes: np.ndarray, noise: float) -> np.ndarray:
    """How fast terms of these `sizes` shrink with each axis's degree.

    The model is `size = top * exp(-indices @ decay)`. Sizes below `noise` tell nothing.
    """
    degree = indices.sum(1)
    linear = max(sizes[degree == 1].max(initial=0), noise)
    beyond = max(sizes[degree > 1].max(initial=0), noise)
    top = max(linear**2 / beyond, 2 * linear, 2 * beyond)
    decay = np.empty(indices.shape[1])
    for axis, degrees in enumerate(indices.T):
        highest = max(degrees[sizes > noise].max(initial=0), 1)
        size = max(sizes[degrees >= highest].max(initial=0), noise)
        decay[axis] = np.log(top / size) / highest
    return np.maximum(decay, _SLOWEST_DECAY)


def with_lowest(indices: np.ndarray) -> np.ndarray:
    """`indices`, after the constant and all the linear terms. A fit always has those."""
    d = indices.shape[1]
    return np.vstack([np.eye(d + 1, d, -1, dtype=int), indices[indices.sum(1) > 1]])
