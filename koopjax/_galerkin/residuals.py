"""How far the eigenpairs of `K` are from satisfying the eigenvalue equation, on their box."""

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._compiling import compiled
from koopjax._galerkin.assembly import BoundField, Model
from koopjax._galerkin.basis import Basis, centre_and_radius
from koopjax._galerkin.polynomial import PolynomialField, exact_generator
from koopjax._polynomials.legendre import lift
from koopjax._polynomials.quadrature import gauss_legendre

# The grid is summed this many nodes at a time, so that no nodes-by-basis matrix is held whole.
_NODES_PER_CHUNK = 1024


@compiled
def residuals(model: Model, eigenvalues: Array, vectors: Array) -> Array:
    """Return the norms `(n,)` of `f . grad(phi) - lambda phi` over the reference cube.

    Each row of `vectors`, `(n, n)`, holds the coefficients of one eigenfunction:
    `phi = vectors @ L`.

    The difference is formed before it is squared. Expanding the square into Gram matrices
    would be cheaper, but an exact eigenpair would then show the square root of the rounding error
    as its residual.
    """
    if model.field is None:
        raise ValueError(
            "Residuals need the field, and this Model was built without one. Use koopjax.assemble."
        )
    basis = model.basis
    if isinstance(model.field, PolynomialField):
        return _from_coefficients(model.field, basis, eigenvalues, vectors)
    # One node more than assembly's default makes the square exact for a cubic field.
    count = max(model.nodes or 0, basis.order + 2) + 1
    return _from_grid(model.field, basis, count, eigenvalues, vectors)


def _combine(vectors: Array, real: Array) -> Array:
    """Return the complex `vectors` times the matrix `real`, in two real products."""
    parts = (jnp.matmul(part, real, precision="highest") for part in (vectors.real, vectors.imag))
    return jax.lax.complex(*parts)


def _from_coefficients(
    field: PolynomialField, basis: Basis, eigenvalues: Array, vectors: Array
) -> Array:
    """Return the residuals for a polynomial field, exactly.

    Each residual is then a polynomial, and its norm equals the norm of its Legendre coefficients.
    """
    degree = int(field.exponents.sum(axis=2).max())
    derivative = _combine(vectors, exact_generator(field, basis, basis.order + max(degree - 1, 0)))
    difference = derivative.at[:, : basis.size].add(-eigenvalues[:, None] * vectors)
    return jnp.linalg.norm(difference, axis=1)


def _from_grid(
    field: BoundField, basis: Basis, count: int, eigenvalues: Array, vectors: Array
) -> Array:
    """Return the residuals for any field, by quadrature with `count` nodes along each axis."""
    m, dtype = basis.dimension, basis.lower.dtype
    centre, radius = (part[:, None] for part in centre_and_radius(basis))
    nodes, weights = (jnp.asarray(part, dtype) for part in gauss_legendre(count))
    size = count**m
    chunk = min(size, _NODES_PER_CHUNK)

    def add_chunk(number: Array, total: Array) -> Array:
        """Add one chunk of nodes to the squared norms. Nodes past the grid's end weigh nothing."""
        flat = number * chunk + jnp.arange(chunk)
        position = jnp.stack(jnp.unravel_index(flat, (count,) * m))
        z, weight = nodes[position], jnp.where(flat < size, weights[position].prod(axis=0), 0)
        rate = jax.vmap(field, in_axes=1, out_axes=1)(centre + radius * z).astype(dtype) / radius
        values, derivatives = jax.jvp(lambda z: lift(z, basis.indices), (z,), (rate,))
        residual = _combine(vectors, derivatives) - eigenvalues[:, None] * _combine(vectors, values)
        return total + jnp.sum((residual.real**2 + residual.imag**2) * weight[None], axis=1)

    return jnp.sqrt(
        jax.lax.fori_loop(0, -(-size // chunk), add_chunk, jnp.zeros(basis.size, dtype))
    )
