"""Projection on a total-degree Legendre basis from values at Gauss-Legendre nodes.

The tensor grid has `(order + 1)^m` nodes, which in four or more dimensions dwarfs the basis. There
a subset of about three nodes a function serves instead. They are drawn with the density that keeps
the Gram matrix near the identity (Cohen and Migliorati's weighted least squares), and the
projection divides by that matrix, so it stays exact on the basis.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from koopjax._polynomials.indices import total_degree
from koopjax._polynomials.legendre import host_lift, host_table

OVERSAMPLING = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Projector:
    """A `Grid` for traced code: `values @ matrix` are the coefficients."""

    nodes: Array  # (m, N)
    matrix: Array  # (N, n)
    order: int = dataclasses.field(metadata={"static": True})

    @property
    def indices(self) -> np.ndarray:
        return total_degree(self.nodes.shape[0], self.order)


class Grid:
    """The nodes in the cube for one dimension and order, and the projection from them."""

    def __init__(self, dimension: int, order: int) -> None:
        self.order = order
        self.indices = total_degree(dimension, order)
        points, weights = np.polynomial.legendre.leggauss(order + 1)
        count = OVERSAMPLING * len(self.indices) + 32
        self._gram = None
        if (order + 1) ** dimension <= count:
            chosen = np.indices((order + 1,) * dimension).reshape(dimension, -1)
            self.nodes = points[chosen]
            self._weighted = host_lift(self.nodes, self.indices) * weights[chosen].prod(0)
            return
        # Each basis function in turn draws a node, with its own square as the density.
        cumulative = np.cumsum(weights[:, None] * host_table(points, order) ** 2, axis=0)
        degrees = self.indices[np.arange(count) % len(self.indices)].T
        draws = np.random.default_rng(0).random(degrees.shape)
        chosen = (draws > cumulative[:-1, degrees]).sum(0)
        chosen, repeats = np.unique(chosen, axis=1, return_counts=True)
        self.nodes = points[chosen]
        lifted = host_lift(self.nodes, self.indices)
        root = np.sqrt(repeats / np.einsum("ij,ij->j", lifted, lifted))
        lifted *= root
        self._gram = scipy.linalg.cho_factor(lifted @ lifted.T, overwrite_a=True)
        lifted *= root
        self._weighted = lifted

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.nodes.shape[1]

    def project(self, values: np.ndarray) -> np.ndarray:
        """Coefficients `(..., n)` from values at the nodes, `(..., N)`."""
        flat = values.reshape(-1, self.size).astype(float)
        # An offset would leak into every coefficient through rounding: take it out first.
        offset = flat.mean(1, keepdims=True)
        coefficients = self._solve(self._weighted @ (flat - offset).T).T
        coefficients[:, :1] += offset * 2 ** (len(self.nodes) / 2)
        return coefficients.reshape(*values.shape[:-1], len(self.indices))

    def _solve(self, moments: np.ndarray) -> np.ndarray:
        if self._gram is None:
            return moments
        return scipy.linalg.cho_solve(self._gram, moments, check_finite=False)


@functools.lru_cache(maxsize=16)
def grid(dimension: int, order: int) -> Grid:
    """The shared `Grid` of this dimension and order."""
    return Grid(dimension, order)


@functools.lru_cache(maxsize=12)
def projector(dimension: int, order: int, dtype: np.dtype) -> Projector:
    """The shared `Projector` of this dimension and order."""
    source = grid(dimension, order)
    matrix = np.ascontiguousarray(source._solve(source._weighted).T, dtype)
    with jax.ensure_compile_time_eval():
        return Projector(jnp.asarray(source.nodes.astype(dtype)), jnp.asarray(matrix), order)
