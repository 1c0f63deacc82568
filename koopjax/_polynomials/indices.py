"""Sets of multi-indices: which products of one-variable polynomials make up a basis.

A multi-index lists a product's degree along each axis, and its *total degree* is their sum. In
shapes, `n` counts the multi-indices.
"""

import functools
import itertools
import math

import numpy as np

Terms = tuple[tuple[int, ...], ...]
"""Multi-indices in hashable form, so that they can be static under `jit`."""


def basis_size(dimension: int, order: int) -> int:
    """Return the number of multi-indices of total degree at most `order`."""
    return math.comb(dimension + order, order)


@functools.lru_cache(maxsize=64)
def total_degree(dimension: int, order: int) -> np.ndarray:
    """Return the `(n, dimension)` multi-indices of total degree at most `order`, read-only.

    They are sorted by degree, then by the last axis, then by the one before it: in two dimensions
    00, 10, 01, 20, 11, 02. A lower order's set is a prefix of a higher one's.
    """
    blocks = [np.zeros((1, dimension), dtype=np.int64)]
    for _ in range(order):
        # Each index of the next degree arises once: from a parent, by raising an axis at or
        # beyond the parent's last non-zero one. Those parents are a prefix of their block.
        parents, children = blocks[-1], []
        # This is each parent's last axis with a non-zero degree, or 0 if it has none.
        last = np.where(parents.any(axis=1), dimension - 1 - (parents[:, ::-1] > 0).argmax(1), 0)
        for axis, count in enumerate(np.searchsorted(last, np.arange(dimension), side="right")):
            child = parents[:count].copy()
            child[:, axis] += 1
            children.append(child)
        blocks.append(np.concatenate(children))
    indices = np.concatenate(blocks)
    indices.flags.writeable = False
    return indices


def as_terms(indices: np.ndarray) -> Terms:
    """Return the hashable form of an array of multi-indices."""
    return tuple(map(tuple, indices.tolist()))


def highest_order(dimension: int, size: int) -> int:
    """Return the highest order whose basis has at most `size` functions."""
    return next(p for p in itertools.count() if basis_size(dimension, p + 1) > size)
