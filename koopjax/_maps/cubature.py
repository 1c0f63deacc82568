"""A sequence, or *ladder*, of ever finer Gauss rules in several variables, for compiled code.

In a few variables each rule is a tensor grid. In many, a grid has too many nodes, so the ladder
begins with Smolyak's sparse rules, which are signed sums of small tensor grids (Wasilkowski and
Woźniakowski's form). A rule's `count` is the most points that it has along one variable. A sparse
rule and a grid with the same `count` are both exact up to the total degree `2 count - 1`. The
tensor grids still follow the sparse rules, since the signed weights magnify rounding.

Only the grids' shapes are stored. A node is worked out from its number when it is needed, so a rule
may have millions of them.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import roots_hermitenorm, roots_legendre

from koopjax._polynomials.indices import total_degree
from koopjax._types import AnyArray

# A rule has at most this many points along one variable. Finding them takes about half a second.
_MOST_POINTS = 4096
# A sparse rule has at most this many nodes. Beyond that its weights cost too many digits.
_MOST_SPARSE_NODES = 2**18
# Sparse rules need this many variables. With fewer, a tensor grid has no more nodes, and is more
# accurate.
_MIN_SPARSE_DIMENSION = 4
# A node of a sparse rule is off the centre in at most `count - 1` variables. So this is the least
# count that detects a term in which two variables interact.
_MIN_SPARSE_COUNT = 3
# A first rule that must reach the tails has up to this many points along each variable, which reach
# 4.5 standard deviations.
_TAIL_POINTS = 9
# Such a first rule may have this many nodes in all.
_TAIL_NODES = 2**11


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ladder:
    """`R` rules in `d` variables, made of `G` tensor grids. Nodes are numbered consecutively."""

    rule_starts: AnyArray  # (R + 1,) The number of each rule's first node, and then the total.
    has_previous: AnyArray  # (R,) Whether the rule before it is a coarser one of the same kind.
    is_exact: AnyArray  # (R,) Whether the rule is known to have no error.
    grid_starts: AnyArray  # (G,) The number of each grid's first node.
    grid_counts: AnyArray  # (G, d) Its points along each variable.
    grid_factors: AnyArray  # (G,) What its weights are multiplied by.
    line_starts: AnyArray  # For each count, where the rule in one variable begins in `lines`.
    lines: AnyArray  # (2, n) The points and the weights of those rules, one rule after another.

    def nodes(self, numbers: Array) -> tuple[Array, Array]:
        """Return the nodes `(N, d)` that have these `numbers`, and their weights `(N,)`."""
        grid = jnp.searchsorted(self.grid_starts, numbers, side="right") - 1
        counts = self.grid_counts[grid].astype(numbers.dtype)
        strides = jnp.cumprod(counts, axis=1, dtype=numbers.dtype) // counts
        # A node's number within its grid, written in mixed radix, has a digit for each variable.
        digits = (numbers - self.grid_starts[grid])[:, None] // strides % counts
        points, weights = self.lines[:, self.line_starts[counts] + digits]
        return points, weights.prod(1) * self.grid_factors[grid]


class Demands(NamedTuple):
    """What is known of an integrand beforehand, which decides where its ladder starts and ends."""

    most_nodes: int  # The most nodes that one rule may have.
    degree: float  # Its total degree if it is a polynomial, and infinity otherwise.
    interactions: int  # It is known to have terms that join this many variables.
    may_hide: bool  # Whether it may be constant near the centre and vary only in the tails.


@functools.lru_cache(maxsize=128)
def gauss_rule(count: int, *, is_normal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and weights for a standard normal variable, or a uniform one on [-1, 1]."""
    points, weights = (roots_hermitenorm if is_normal else roots_legendre)(count)
    return points, weights / weights.sum()


@functools.lru_cache(maxsize=16)
def ladder_for(dimension: int, demands: Demands, dtype: np.dtype, *, is_normal: bool) -> Ladder:
    """Return the rules to try, in order, for this many independent variables."""
    grids, rule_sizes, has_previous, is_exact = [], [], [], []
    for is_sparse in (True, False) if dimension >= _MIN_SPARSE_DIMENSION else (False,):
        for place, count in enumerate(_counts(dimension, demands, is_sparse=is_sparse)):
            tensor = np.full((1, dimension), count), np.ones(1)
            grids.append(_sparse_grids(dimension, count) if is_sparse else tensor)
            rule_sizes.append(_size(dimension, count, is_sparse=is_sparse))
            has_previous.append(place > 0)
            is_exact.append(2 * count - 1 >= demands.degree)
    counts, factors = (np.concatenate(part) for part in zip(*grids, strict=True))
    used = np.union1d(counts, [1]).astype(int)
    line_starts = np.zeros(used.max() + 1, np.int32)
    line_starts[used] = _starts(used)[:-1]
    lines = np.hstack([gauss_rule(int(count), is_normal=is_normal) for count in used])
    return Ladder(
        rule_starts=_starts(np.array(rule_sizes)),
        has_previous=np.array(has_previous),
        is_exact=np.array(is_exact),
        grid_starts=_starts(counts.prod(1))[:-1],
        grid_counts=counts.astype(np.int16),
        grid_factors=factors.astype(dtype),
        line_starts=line_starts,
        lines=lines.astype(dtype),
    )


def _counts(dimension: int, demands: Demands, *, is_sparse: bool) -> list[int]:
    """Return the `count` of each rule of one kind that is worth trying and can be afforded."""
    size = functools.partial(_size, dimension, is_sparse=is_sparse)
    most_nodes = min(demands.most_nodes, _MOST_SPARSE_NODES) if is_sparse else demands.most_nodes
    # A polynomial's derivatives have polynomials of their own, whose degree is somewhat higher.
    most_points = min(_MOST_POINTS, 2 * demands.degree + 4) if dimension else 3
    counts: list[int] = []
    count = 2
    while count <= most_points and (size(count) <= most_nodes or (is_sparse and not counts)):
        counts.append(count)
        # The step is odd, since two symmetric rules of even counts can agree about a jump.
        count += 1 if is_sparse else count // 3 | 1
    first = max(_MIN_SPARSE_COUNT, demands.interactions) if is_sparse else 2
    if demands.may_hide:
        first = max([first, *(c for c in counts if c <= _TAIL_POINTS and size(c) <= _TAIL_NODES)])
    if demands.degree < math.inf:
        first = min(first, int(demands.degree) // 2 + 1)
    # The last two rules always stay, so that there is a pair to compare.
    return [count for count in counts if count >= first or count in counts[-2:]]


def _size(dimension: int, count: int, *, is_sparse: bool) -> int:
    """Return the number of nodes in a rule. A repeated node of a sparse rule counts each time."""
    if not is_sparse:
        return count**dimension
    levels = range(max(count - dimension, 0), count)
    return sum(math.comb(2 * dimension + level - 1, level) for level in levels)


def _sparse_grids(dimension: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the shapes `(G, d)` of the tensor grids in a sparse rule, and their factors `(G,)`."""
    extra_points = total_degree(dimension, count - 1)
    shortfall = count - 1 - extra_points.sum(1)
    factors = np.array([(-1.0) ** n * math.comb(dimension - 1, n) for n in range(count)])
    kept = shortfall < dimension
    return extra_points[kept] + 1, factors[shortfall[kept]]


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Return the offset of each of some consecutive pieces, followed by their total length."""
    return np.r_[0, np.cumsum(lengths)].astype(np.int32)
