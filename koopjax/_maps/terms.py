"""Choosing a polynomial's terms: higher degrees along the axes where coefficients decay slowly."""

import heapq

import numpy as np

HIGHEST_DEGREE = 100
"""Along one axis."""

_SLOWEST_DECAY = 0.05  # An axis with no visible decay must still leave room for the others.


def likeliest(decay: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` multi-indices with the least `indices @ decay`, and those sums, ascending."""
    order = np.argsort(decay, kind="stable")
    rates, found, sums = decay[order].tolist(), [()], [0.0]
    # A term is the sorted tuple of its factors' axes. Each arises once: from the one that lacks its
    # last factor, if that repeats or is the first, or else from the one whose last is an axis less.
    queue: list[tuple[float, tuple[int, ...]]] = [(rates[0], (0,))] if rates else []
    while queue and len(found) < count:
        total, factors = heapq.heappop(queue)
        last = factors[-1]
        if factors.count(last) <= HIGHEST_DEGREE:
            found.append(factors)  # type: ignore[arg-type]
            sums.append(total)
            heapq.heappush(queue, (total + rates[last], (*factors, last)))
        if last + 1 < len(rates):
            heapq.heappush(
                queue, (total - rates[last] + rates[last + 1], (*factors[:-1], last + 1))
            )
    indices = np.zeros((len(found), len(rates)), int)
    rows = np.repeat(np.arange(len(found)), [len(factors) for factors in found])
    np.add.at(indices, (rows, order[[axis for factors in found for axis in factors]]), 1)
    return indices, np.array(sums)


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
