"""Eigenvalues, eigenfunctions and Koopman modes, and the closed form built on them."""

import dataclasses
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._checks import as_states, as_times, is_traced, nan_unless
from koopjax._compiling import compiled
from koopjax._galerkin.assembly import Model, check_model
from koopjax._galerkin.propagation import evaluate_at_times
from koopjax._galerkin.residuals import residuals
from koopjax._types import ArrayLike, Times


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """The decomposition `V K = diag(eigenvalues) V` of a model. It is a pytree.

    These are the eigenpairs of the matrix `K`, which together give its closed form. They depend on
    the box and the order, and none of them need be an eigenpair of the system itself. For the
    system's own, use `koopjax.eigenfunctions`.

    Attributes:
        model: The model that was decomposed.
        eigenvalues: Complex, `(n,)`, by increasing magnitude, then imaginary part.
        eigenvectors: `V`, `(n, n)`. Row `i` has norm 1 and holds the coefficients of
            eigenfunction `i`.
        modes: The Koopman modes `H V^-1`, `(k, n)`, so that `g(x) = modes @ eigenfunctions(x)`.
            They mean little unless `diagonalizable` is true.
        condition: The 2-norm condition number of `V`. The closed form loses about its
            logarithm in digits.
        skew_defect: `|K + K^T| / (2 |K|)` in the Frobenius norm. It is 0 for a skew-symmetric
            `K`, whose evolution keeps the basis orthonormal, and 1 for a symmetric one.
        diagonalizable: Whether `K` can be told from a defective matrix at this precision.
    """

    model: Model = dataclasses.field(repr=False)
    eigenvalues: Array
    eigenvectors: Array = dataclasses.field(repr=False)
    modes: Array = dataclasses.field(repr=False)
    condition: Array
    skew_defect: Array
    diagonalizable: Array

    @property
    def residuals(self) -> Array:
        """The residual `|f . grad(phi) - lambda phi| / |phi|` of each pair over the box, `(n,)`.

        A residual that is large beside the system's rates marks an artefact of the truncation.
        A small one does not show that a pair is true: where the motion leaves the box, almost any
        number has a function with a small residual there. It also has the eigenvalues' units, so
        a fixed threshold changes its meaning with the unit of time. For eigenpairs that are held
        to a tolerance, use `koopjax.eigenfunctions`.

        The residuals can cost more than the decomposition, so they are computed on first use.
        """
        if (norms := vars(self).get("_residuals")) is None:
            norms = residuals(self.model, self.eigenvalues, self.eigenvectors)
            if not is_traced(norms):
                vars(self)["_residuals"] = norms
        return norms

    def eigenfunctions(self, x: ArrayLike) -> Array:
        """Return the complex values `phi(x) = V L(x)`, `(..., n)`, at the states `(..., m)`."""
        return _eigenfunctions(self.eigenvectors, self.model.basis(x))

    def propagate(self, x0: ArrayLike, ts: ArrayLike) -> Array:
        """Return `modes @ (exp(eigenvalues t) * eigenfunctions(x0))`, `(..., T, k)`.

        Up to rounding this closed form equals `koopjax.propagate` with one step, and shares its
        limits.

        Raises:
            ValueError: If `K` cannot be diagonalised. Under a JAX transformation of the
                spectrum, the result is NaN instead.
        """
        basis, dtype = self.model.basis, self.model.K.dtype
        x0, ts = as_states("x0", x0, basis.dimension, dtype), as_times("ts", ts, dtype)
        ok = self.diagonalizable
        if not is_traced(ok) and not jax.device_get(ok):
            raise ValueError(
                f"K cannot be diagonalised reliably in {dtype}: it is defective or nearly so, "
                f"and its eigenvectors have condition number {float(self.condition):.1e}. Use "
                "koopjax.propagate(model, x0, ts), which needs no eigenvectors."
            )
        coefficients = _closed_form(self.modes, self.eigenvalues, self.eigenvectors, ok, ts)
        return evaluate_at_times(basis, coefficients, x0)


def spectrum(model: Model) -> Spectrum:
    """Return the eigenvalues, eigenfunctions and Koopman modes of a model's matrix `K`.

    Nothing checks that they are the system's own, and a small residual does not show it. For the
    principal eigenvalues and eigenfunctions of an attractor, use `koopjax.eigenfunctions`.

    It works under `jit` and `vmap`, but has no derivative with respect to `K`: Koopman
    eigenvalues repeat, and eigenvectors are not differentiable there. Differentiate `propagate`.

    Example:
        >>> import koopjax as kj
        >>> model = kj.assemble(kj.systems.duffing, kj.Basis([-1, -1], [1, 1], 1))
        >>> [round(value, 2) for value in kj.spectrum(model).eigenvalues.imag.tolist()]
        [0.0, -1.0, 1.0]
    """
    check_model(model)
    return Spectrum(model, *_decompose(model.K, model.H))


@jax.custom_jvp
def _left_eigenpairs(K: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of `K` in order, and its left eigenvectors as rows."""
    eigenvalues, columns = jnp.linalg.eig(K.T)
    order = jnp.lexsort((eigenvalues.imag, jnp.abs(eigenvalues)))
    return eigenvalues[order], columns.T[order]


@_left_eigenpairs.defjvp
def _refuse_derivative(primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise TypeError(
        "spectrum cannot be differentiated: Koopman eigenvalues repeat, and eigenvectors have "
        "no derivative there. Differentiate koopjax.propagate instead."
    )


@compiled
@jax.default_matmul_precision("highest")
def _decompose(K: Array, H: Array) -> tuple[Array, ...]:
    """Diagonalise `K`, and return the fields of `Spectrum` that follow `model`, in order."""
    eigenvalues, V = _left_eigenpairs(K)
    left, singular, right = jnp.linalg.svd(V)
    inverse = (right.conj().T / singular[None].astype(V.dtype)) @ left.conj().T
    condition = singular[0] / singular[-1]

    # Rounding splits a Jordan block into eigenvectors with a condition number of about
    # 1 / sqrt(eps) or more. The second test catches vectors that do not reproduce K.
    root_eps = float(jnp.finfo(K.dtype).eps) ** 0.5
    size = jnp.linalg.norm(K)
    mismatch = jnp.linalg.norm((inverse * eigenvalues[None]) @ V - K.astype(V.dtype))
    ok = (condition < 0.1 / root_eps) & (mismatch <= root_eps * size)
    skew_defect = jnp.linalg.norm(K + K.T) / jnp.where(size == 0, 1, 2 * size)
    return eigenvalues, V, H.astype(V.dtype) @ inverse, condition, skew_defect, ok


@compiled
def _eigenfunctions(vectors: Array, lifted: Array) -> Array:
    """Return the eigenfunctions `(..., n)` from the basis's values `lifted`, `(..., n)`."""
    dtype = jnp.promote_types(lifted.dtype, jnp.complex64)
    return jnp.matmul(lifted.astype(dtype), vectors.T.astype(dtype), precision="highest")


@compiled
def _closed_form(modes: Array, eigenvalues: Array, V: Array, ok: Array, ts: Times) -> Array:
    """Return `H exp(K t)`, `(T, k, n)`, from the decomposition, or NaN unless it is `ok`."""
    growth = jnp.exp(ts.astype(V.dtype)[:, None] * eigenvalues[None])
    coefficients = jnp.matmul(modes[None] * growth[:, None], V, precision="highest").real
    return nan_unless(ok, coefficients)
