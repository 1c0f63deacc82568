"""Inner products over a tensor grid, summed one axis at a time.

After `s` axes have been summed, the working array is indexed by the basis functions of those
`s` variables and by the nodes of the others. Only functions within the total degree are kept,
so it stays far smaller than a nodes-by-basis matrix.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._polynomials.indices import as_terms, basis_size, total_degree
from koopjax._polynomials.legendre import derivative_matrix, host_table
from koopjax._polynomials.quadrature import gauss_legendre

AnyArray = Any
"""An array of NumPy or of JAX. A function that takes one computes with that array's library."""


def dot(a: AnyArray, b: AnyArray) -> AnyArray:
    """`a @ b` for a matrix `b`, as one product at full precision."""
    if isinstance(a, jax.Array) or isinstance(b, jax.Array):
        return jnp.matmul(a, b, precision="highest")
    return (a.reshape(-1, len(b)) @ b).reshape(*a.shape[:-1], b.shape[1])


def _stages(dimension: int, order: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each axis, every function's parent among those of the earlier axes, and its degree."""
    earlier: dict[tuple[int, ...], int] = {(): 0}
    for axes in range(1, dimension + 1):
        terms = as_terms(total_degree(axes, order))
        parents, degrees = np.array([(earlier[t[:-1]], t[-1]) for t in terms], np.int32).T
        yield parents, degrees
        earlier = {term: position for position, term in enumerate(terms)}


def _sum_axis(
    work: AnyArray, weighted: AnyArray, parents: np.ndarray, degrees: np.ndarray
) -> AnyArray:
    """Project the last axis, from `(parents, ..., nodes)` to `(functions, ...)`."""
    summed = dot(weighted, work.reshape(-1, work.shape[-1]).T)
    return summed.reshape(-1, *work.shape[1:-1])[degrees * len(work) + parents]


@functools.partial(jax.jit, static_argnames=("dimension", "order", "nodes"))
def project(values: Array, *, dimension: int, order: int, nodes: int) -> Array:
    """`<g_i, L_j>`, `(k, n)`, from the values of `g` on `box_grid`, `(k, nodes**dimension)`."""
    z, weights = gauss_legendre(nodes)
    weighted = jnp.asarray(host_table(z, order).T * weights, values.dtype)
    work = values[None]
    for parents, degrees in _stages(dimension, order):
        work = _sum_axis(work.reshape(len(work), -1, nodes), weighted, parents, degrees)
    return work.T


def generator(rates: AnyArray, *, order: int, nodes: int) -> AnyArray:
    """`<sum_a r_a dL_i/dz_a, L_j>`, `(n, n)`, from `r = dz/dt` on `box_grid`, `(m, nodes**m)`."""
    xp = rates.__array_namespace__()
    z, weights = gauss_legendre(nodes)
    table = host_table(z, order).T
    values, slopes, weighted = (
        xp.asarray(part, rates.dtype)
        for part in (table, derivative_matrix(order) @ table, table * weights)
    )
    # The axes of `work` are (j, i, component, nodes). Components whose derivative has been
    # taken are treated alike from then on, so they are added up in the first slot.
    work = rates[None, None]
    for axis, (parents, degrees) in enumerate(_stages(len(rates), order)):
        work = work.reshape(*work.shape[:3], -1, nodes)[:, parents]
        value, slope = (part[degrees][None, :, None, None] for part in (values, slopes))
        if axis == 0:
            taken, waiting = work[:, :, :1] * slope, work[:, :, 1:]
        else:
            taken, waiting = work[:, :, :1] * value + work[:, :, 1:2] * slope, work[:, :, 2:]
        work = xp.concatenate([taken, waiting * value], axis=2)
        work = _sum_axis(work, weighted, parents, degrees)
    return work[:, :, 0, 0].T


compiled_generator = jax.jit(generator, static_argnames=("order", "nodes"))


def project_entries(dimension: int, nodes: int, outputs: int) -> int:
    """About the most numbers held at once while sampling a function and calling `project`."""
    return (dimension + 3 * outputs) * nodes**dimension


def generator_entries(dimension: int, order: int, nodes: int) -> int:
    """About the most numbers held at once while sampling a field and calling `generator`."""
    largest = max(
        basis_size(done, order)
        * basis_size(done + 1, order)
        * (dimension - done + 1)
        * nodes ** (dimension - done)
        for done in range(dimension)
    )
    return dimension * nodes**dimension + 3 * largest
