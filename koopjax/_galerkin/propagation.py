"""The solution `H exp(K t) L(x0)` for batches of states.

`__init__.py` defines `H`, `K` and `L`. In shapes, `n` counts the basis functions, and `k` the
observables.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._checks import as_count, as_states, as_times, nan_unless
from koopjax._galerkin.assembly import Model, check_model
from koopjax._galerkin.basis import Basis, is_valid, state_matrix
from koopjax._galerkin.exponential import exponential_rows
from koopjax._polynomials import kernels
from koopjax._polynomials.indices import as_terms
from koopjax._polynomials.streaming import stream
from koopjax._types import ArrayLike, DType, StateBatch, Times, Trajectories


def propagate(model: Model, x0: ArrayLike, ts: ArrayLike, *, steps: int = 1) -> Array:
    """Return the observables at times `ts`, by the formula `g(t) = H exp(K t) L(x0)`.

    This is the raw formula, and nothing checks its error. Do not trust it if a trajectory starts
    outside the box or leaves it, or if the field is strongly nonlinear over the time of one leg.
    It then returns finite, wrong numbers with no warning, and a higher order can make them
    worse. Use a box around the whole motion and raise `steps` until the result settles, or use
    `flow_map` or `solve`, which meet a tolerance.

    Args:
        model: The result of `assemble`.
        x0: States at time 0, `(m,)` or `(..., m)`. A float array sets the result's dtype.
        ts: Times, `(T,)`, in any order and of either sign.
        steps: The number of equal legs in which each time is reached. Between legs the state is
            read back and lifted again, which stops the truncation error from compounding. A
            state then costs `T * steps` evaluations.

    Returns:
        The observables, `(..., T, k)`. By default they are the state.

    Example:
        >>> import koopjax as kj
        >>> model = kj.assemble(kj.systems.duffing, kj.Basis([-1, -1], [1, 1], 5))
        >>> kj.propagate(model, [[0.5, 0.0], [0.0, 0.5]], [1.0, 2.0, 3.0]).shape
        (2, 3, 2)
    """
    check_model(model)
    x0 = as_states("x0", x0, model.basis.dimension, model.K.dtype)
    ts = as_times("ts", ts, model.K.dtype)
    steps = as_count("steps", steps)
    dtype = jax.dtypes.canonicalize_dtype(jnp.promote_types(model.K.dtype, x0.dtype))
    # The exponential is a program of its own, so that a new batch shape or number of legs does not
    # compile it again.
    coefficients = _leg_coefficients(
        model.basis, model.K, model.H, ts, steps, with_state=steps > 1, dtype=dtype
    )
    if steps == 1:
        series, outputs = (model.basis, coefficients), len(ts) * len(model.H)
        return stream(lambda series, x: evaluate_at_times(*series, x), series, x0, outputs)
    return _evaluate_legs(model.basis, coefficients, x0, steps)


@functools.partial(jax.jit, static_argnames=("with_state", "dtype"))
def _leg_coefficients(
    basis: Basis, K: Array, H: Array, ts: Times, steps: int, with_state: bool, dtype: DType
) -> Array:
    """Return `H exp(K t / steps)`, `(T, k, n)`, which gives the observables after one leg.

    If `with_state` is set, `m` more rows come first, which give the state after the leg.
    """
    rows = jnp.concatenate([state_matrix(basis), H]) if with_state else H
    return exponential_rows(rows.astype(dtype), K.astype(dtype), ts.astype(dtype) / steps)


@jax.jit
def evaluate_at_times(basis: Basis, coefficients: Array, x0: StateBatch) -> Trajectories:
    """Evaluate the series `coefficients`, `(T, k, n)`, at states `(..., m)`, as `(..., T, k)`."""
    T, k, n = coefficients.shape
    if x0.size * T == 0:
        return jnp.zeros((*x0.shape[:-1], T, k), x0.dtype)
    return kernels.by_time(
        functools.partial(_evaluate, basis, coefficients.reshape(T * k, n)), x0, T
    )


@functools.partial(jax.jit, static_argnames="steps")
def _evaluate_legs(basis: Basis, legs: Array, x0: StateBatch, steps: int) -> Trajectories:
    """Return the observables `(..., T, k)`, reaching each time in `steps` equal legs.

    `legs`, `(T, m + k, n)`, is the result of `_leg_coefficients` with the state's rows. The times
    are taken one after another, so that only one copy of the states is in memory.
    """
    m = basis.dimension
    if x0.size * len(legs) == 0:
        return evaluate_at_times(basis, legs[:, m:], x0)

    def reach(leg: Array) -> Array:
        """Advance the states by all the legs but one, and return the observables after the last."""
        advance = jax.checkpoint(lambda x, _: (_evaluate(basis, leg[:m], x), None))
        return _evaluate(basis, leg[m:], jax.lax.scan(advance, x0, length=steps - 1)[0])

    if len(legs) == 1:
        return reach(legs[0])[..., None, :]
    return jnp.moveaxis(jax.lax.map(jax.checkpoint(reach), legs), 0, -2)


def _evaluate(basis: Basis, coefficients: Array, x: StateBatch) -> Array:
    """Evaluate the series `coefficients`, `(k, n)`, at states `(..., m)`, as `(..., k)`."""
    if x.ndim == 1:
        return _evaluate(basis, coefficients, x[None])[0]
    coefficients = nan_unless(is_valid(basis), coefficients.astype(x.dtype))
    lower, upper = basis.lower.astype(x.dtype), basis.upper.astype(x.dtype)
    return kernels.evaluate(as_terms(basis.indices), coefficients, x, lower, upper)
