"""Inner products over a tensor grid, summed one axis at a time.

After `s` axes have been summed, the working array is indexed by the basis functions of those
`s` variables and by the nodes of the others. Only functions within the total degree are kept,
so it stays far smaller than a nodes-by-basis matrix. This is known as sum factorisation.

In shapes, `n` counts the basis functions `L`, and `k` the observables `g`.
"""

import functools
from collections.abc import Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._polynomials.indices import as_terms, basis_size, total_degree
from koopjax._polynomials.legendre import derivative_matrix, host_table
from koopjax._polynomials.quadrature import gauss_legendre

SameArray = TypeVar("SameArray", Array, np.ndarray)
"""An array of JAX or of NumPy. A function computes in the library of the arrays it is given."""


def dot(a: SameArray, b: SameArray) -> SameArray:
    """Return `a @ b` for a matrix `b`, as one product at full precision."""
    if isinstance(a, jax.Array) or isinstance(b, jax.Array):
        return jnp.matmul(a, b, precision="highest")
    return (a.reshape(-1, len(b)) @ b).reshape(*a.shape[:-1], b.shape[1])


def _parents_and_degrees(dimension: int, order: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, for each axis, how the functions of the axes so far are built from earlier ones.

    Each is its *parent*, a function of the earlier axes, times a polynomial along the new axis. The
    two arrays hold each function's parent, by position, and the degree of that polynomial.
    """
    earlier: dict[tuple[int, ...], int] = {(): 0}
    for axes in range(1, dimension + 1):
        terms = as_terms(total_degree(axes, order))
        parents, degrees = np.array([(earlier[t[:-1]], t[-1]) for t in terms], np.int32).T
        yield parents, degrees
        earlier = {term: position for position, term in enumerate(terms)}


def _sum_axis(
    work: SameArray, weighted: SameArray, parents: np.ndarray, degrees: np.ndarray
) -> SameArray:
    """Sum over the nodes of one axis, from `(parents, ..., nodes)` to `(functions, ...)`.

    `weighted`, `(order + 1, nodes)`, holds each Legendre polynomial times the quadrature weights.
    """
    summed = dot(weighted, work.reshape(-1, work.shape[-1]).T)
    # The rows are all the pairs of a degree and a parent. Keep those that are basis functions.
    return summed.reshape(-1, *work.shape[1:-1])[degrees * len(work) + parents]


@functools.partial(jax.jit, static_argnames=("dimension", "order", "nodes"))
def project(values: Array, *, dimension: int, order: int, nodes: int) -> Array:
    """Return `<g_i, L_j>`, `(k, n)`, from `g` on `box_grid`, `(k, nodes**dimension)`."""
    z, weights = gauss_legendre(nodes)
    weighted = jnp.asarray(host_table(z, order).T * weights, values.dtype)
    work = values[None]
    for parents, degrees in _parents_and_degrees(dimension, order):
        work = _sum_axis(work.reshape(len(work), -1, nodes), weighted, parents, degrees)
    return work.T


def generator(rates: SameArray, *, order: int, nodes: int) -> SameArray:
    """Return the Koopman matrix `<sum_a r_a dL_i/dz_a, L_j>`, `(n, n)`.

    `rates`, `(m, nodes**m)`, is the field `r = dz/dt` of the reference cube on `box_grid`. The term
    of component `a` takes the derivative of `L_i` along axis `a`, and its value along the others.
    """
    xp = rates.__array_namespace__()
    z, weights = gauss_legendre(nodes)
    table = host_table(z, order).T
    values, derivatives, weighted = (
        xp.asarray(part, rates.dtype)
        for part in (table, derivative_matrix(order) @ table, table * weights)
    )
    # The axes of `work` are (j, i, component, nodes). Components whose derivative has been
    # taken are treated alike from then on, so they are added up in the first slot. After the first
    # axis, the second slot holds the component whose derivative is along the present axis.
    work = rates[None, None]
    for axis, (parents, degrees) in enumerate(_parents_and_degrees(len(rates), order)):
        work = work.reshape(*work.shape[:3], -1, nodes)[:, parents]
        value, derivative = (part[degrees][None, :, None, None] for part in (values, derivatives))
        if axis == 0:
            differentiated, pending = work[:, :, :1] * derivative, work[:, :, 1:]
        else:
            differentiated, pending = (
                work[:, :, :1] * value + work[:, :, 1:2] * derivative,
                work[:, :, 2:],
            )
        work = xp.concatenate([differentiated, pending * value], axis=2)
        work = _sum_axis(work, weighted, parents, degrees)
    return work[:, :, 0, 0].T


compiled_generator = jax.jit(generator, static_argnames=("order", "nodes"))


def project_entries(dimension: int, nodes: int, outputs: int) -> int:
    """Estimate the most numbers held at once while sampling a function and calling `project`."""
    return (dimension + 3 * outputs) * nodes**dimension


def generator_entries(dimension: int, order: int, nodes: int) -> int:
    """Estimate the most numbers held at once while sampling a field and calling `generator`."""
    largest = max(
        basis_size(done, order)
        * basis_size(done + 1, order)
        * (dimension - done + 1)
        * nodes ** (dimension - done)
        for done in range(dimension)
    )
    return dimension * nodes**dimension + 3 * largest
