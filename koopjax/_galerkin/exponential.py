"""Rows of the matrix exponential at many times, from matrix products alone.

Each time is split as `t = (whole + fraction) h`, where the power of two `h` is small enough for
a short Taylor series. The fraction takes that series, and the whole part takes one factor
`exp(2^b h K)` for each of its binary digits `b`. All the times share one chain of squarings.
No eigenvectors or linear solves are involved, so the spectrum of `K` does not matter.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._checks import nan_unless
from koopjax._compiling import batch_maximum, compiled

_State = TypeVar("_State")

_DEGREE = 13  # With |hK| <= 1/4, the series is cut off below the rounding of float64.
_MAX_DIGITS = 60
_BLOCKS, _BLOCK_LENGTH = 10, 12  # Room for the digits of both directions of time.


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


@compiled
def exponential_rows(rows: Array, K: Array, ts: Array) -> Array:
    """`rows @ exp(K t)` for each time, from `(k, n)`, `(n, n)` and `(T,)` to `(T, k, n)`.

    It is differentiable in all three, in both modes and to any order. A time that is not
    finite, or with `|K t|` beyond about 1e17, gives NaN and leaves the other times alone.
    """
    fixed_K, fixed_ts = jax.lax.stop_gradient((K, jnp.where(jnp.isfinite(ts), ts, 0)))
    norm = jnp.abs(fixed_K).sum(axis=1).max()
    horizon = jnp.abs(fixed_ts).max(initial=1)
    h = jnp.ldexp(jnp.ones((), K.dtype), -jnp.frexp(jnp.maximum(4 * norm, 1 / horizon))[1])

    ok = jnp.abs(ts / h) < 2.0**_MAX_DIGITS
    scaled = jnp.where(ok, ts, 0) / h
    whole = jnp.trunc(jax.lax.stop_gradient(scaled))
    result = _whole_steps(_fractional_step(rows, h * K, scaled - whole), h * K, whole)
    return nan_unless((ok & jnp.isfinite(norm))[:, None, None], result)


def _fractional_step(rows: Array, A: Array, fractions: Array) -> Array:
    """`rows @ exp(u A)` for each `|u| < 1`."""
    divisors = jnp.arange(1, _DEGREE + 2, dtype=A.dtype)
    _, terms = jax.lax.scan(lambda term, j: (_dot(term, A) / j, term), rows, divisors)
    powers = jnp.stack([fractions**j for j in range(_DEGREE + 1)], axis=1)
    return jnp.einsum("tj,jkn->tkn", powers, terms, precision="highest")


def _even_and_odd(A: Array) -> tuple[Array, Array]:
    """`cosh(A) - I` and `sinh(A)`, up to degree 13, in six products."""
    A2 = _dot(A, A)
    A4 = _dot(A2, A2)
    A6 = _dot(A4, A2)

    def series(shift: int) -> Array:
        c = [1 / math.factorial(2 * j + shift) for j in range(7)]
        return c[1] * A2 + c[2] * A4 + c[3] * A6 + _dot(A6, c[4] * A2 + c[5] * A4 + c[6] * A6)

    return series(0), A + _dot(A, series(1))


def _whole_steps(rows: Array, A: Array, whole: Array) -> Array:
    """`rows[t] @ exp(whole[t] A)` for whole numbers: the positive ones first, then the others.

    The chain holds `F = exp(2^b A) - I`. Adding the identity would round away the slow modes'
    digits, and every squaring would double that loss.
    """
    even, odd = _even_and_odd(A)
    forward = jnp.frexp(whole.max(initial=0))[1]
    total = forward + jnp.frexp(whole.min(initial=0))[1]

    def one_digit(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, F, left = state
        turning = i == forward
        F = jnp.where(turning, even - odd, F)
        left = jnp.where(turning, jnp.maximum(-whole, 0), left)
        half = jnp.floor(left / 2)
        rows = jnp.where((left > 2 * half)[:, None, None], rows + _dot(rows, F), rows)
        # A square that no time needs could overflow, and spoil the gradient.
        F = jnp.where(jnp.any(half > 0), F, 0)
        return rows, 2 * F + _dot(F, F), half

    start = rows, even + odd, jnp.maximum(whole, 0)
    return _repeat(one_digit, batch_maximum(total), start)[0]


def _repeat(body: Callable[[Array, _State], _State], count: Array, state: _State) -> _State:
    """`fori_loop` with a traced count, which reverse mode can go through.

    Unused rounds are skipped a block at a time, and a gradient stores one state for each block.
    """

    def guarded(step: Callable[[Array, _State], _State]) -> Any:
        def run(state: _State, i: Array) -> tuple[_State, None]:
            return jax.lax.cond(i < count, step, lambda _, state: state, i, state), None

        return jax.checkpoint(run, prevent_cse=False)

    def block(first: Array, state: _State) -> _State:
        rounds = first + jnp.arange(_BLOCK_LENGTH, dtype=count.dtype)
        return jax.lax.scan(guarded(body), state, rounds)[0]

    firsts = _BLOCK_LENGTH * jnp.arange(_BLOCKS, dtype=count.dtype)
    return jax.lax.scan(guarded(block), state, firsts)[0]
