"""Rows of the matrix exponential at many times, from matrix products alone.

Each time is split as `t = (whole + fraction) h`, where the power of two `h` is small enough for
a short Taylor series. The fraction takes that series, and the whole part takes one factor
`exp(2^b h K)` for each of its binary digits `b`. All the times share one chain of squarings.
No eigenvectors or linear solves are involved, so the spectrum of `K` does not matter.

This is the package's only exponential. It works in JAX or in NumPy, as `K` does: for a small basis
NumPy is done before JAX has compiled.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from koopjax._compiling import batch_maximum
from koopjax._galerkin.contraction import AnyArray, dot

_State = TypeVar("_State")

_DEGREE = 17  # With |hK| < 1, the series is cut off at the rounding of float64.
_MAX_DIGITS = 60
_BLOCKS, _BLOCK_LENGTH = 10, 12  # Room for the digits of both directions of time.


def exponential_rows(rows: AnyArray, K: AnyArray, ts: AnyArray) -> AnyArray:
    """`rows @ exp(K t)` for each time, from `(k, n)`, `(n, n)` and `(T,)` to `(T, k, n)`.

    It is differentiable in all three, in both modes and to any order. A time that is not
    finite, or with `|K t|` beyond about 1e18, gives NaN and leaves the other times alone.
    """
    xp = K.__array_namespace__()
    norm = xp.abs(_fixed(K)).sum(axis=1).max()
    horizon = xp.abs(_fixed(xp.where(xp.isfinite(ts), ts, 0))).max(initial=1)
    h = xp.ldexp(xp.ones((), K.dtype), -xp.frexp(xp.maximum(norm, 1 / horizon))[1])

    ok = xp.abs(ts / h) < 2.0**_MAX_DIGITS
    scaled = xp.where(ok, ts, 0) / h
    whole = xp.trunc(_fixed(scaled))
    result = _whole_steps(_fractional_step(rows, h * K, scaled - whole), h * K, whole)
    # A product, unlike a choice, makes the gradient NaN too.
    return result * xp.where(ok & xp.isfinite(norm), 1, np.nan).astype(K.dtype)[:, None, None]


def _fixed(a: AnyArray) -> AnyArray:
    return jax.lax.stop_gradient(a) if isinstance(a, jax.Array) else a


def _fractional_step(rows: AnyArray, A: AnyArray, fractions: AnyArray) -> AnyArray:
    """`rows @ exp(u A)` for each `|u| < 1`."""
    xp = A.__array_namespace__()

    def next_term(pair: tuple[AnyArray, AnyArray], j: AnyArray) -> Any:
        term, power = pair
        return (dot(term, A) / j, power * fractions), pair

    divisors = xp.arange(1, _DEGREE + 2, dtype=A.dtype)
    terms, powers = _scan(next_term, (rows, xp.ones_like(fractions)), divisors)
    series = dot(powers.T, terms.reshape(len(terms), rows.size))
    return series.reshape(len(fractions), *rows.shape)


def _scan(step: Callable[..., Any], state: Any, items: AnyArray) -> Any:
    """What `lax.scan` stacks."""
    if isinstance(items, jax.Array):
        return jax.lax.scan(step, state, items)[1]
    results = []
    for item in items:
        state, result = step(state, item)
        results.append(result)
    return [np.stack(part) for part in zip(*results, strict=True)]


def _even_and_odd(A: AnyArray) -> tuple[AnyArray, AnyArray]:
    """`cosh(A) - I` and `sinh(A)`, up to degree 17, in seven products (Paterson and Stockmeyer)."""
    xp, n = A.__array_namespace__(), len(A)
    A2 = dot(A, A)
    A4 = dot(A2, A2)
    powers = xp.stack([A2, A4, dot(A4, A2), dot(A4, A4)])
    # The series of cosh(A) and of sinh(A) / A, each in two blocks of those four powers.
    weights = np.array([1 / math.factorial(j) for j in range(2, _DEGREE + 1)]).reshape(8, 2).T
    blocks = dot(xp.asarray(weights.reshape(4, 4), A.dtype), powers.reshape(4, n * n))
    low, high = blocks.reshape(2, 2, n, n).swapaxes(0, 1)
    even, odd = low + dot(high, powers[3])
    return even, A + dot(odd, A)


def _whole_steps(rows: AnyArray, A: AnyArray, whole: AnyArray) -> AnyArray:
    """`rows[t] @ exp(whole[t] A)` for whole numbers: the positive ones first, then the others.

    The chain holds `F = exp(2^b A) - I`. Adding the identity would round away the slow modes'
    digits, and every squaring would double that loss.
    """
    xp = A.__array_namespace__()
    even, odd = _even_and_odd(A)
    forward = xp.frexp(whole.max(initial=0))[1]
    total = forward + xp.frexp(whole.min(initial=0))[1]

    def one_digit(i: AnyArray, state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        rows, F, left = state
        turning = i == forward
        F = xp.where(turning, even - odd, F)
        left = xp.where(turning, xp.maximum(-whole, 0), left)
        half = xp.floor(left / 2)
        rows = xp.where((left > 2 * half)[:, None, None], rows + dot(rows, F), rows)
        # A square that no time needs could overflow, and make the gradient NaN.
        F = xp.where(xp.any(half > 0), F, 0)
        return rows, 2 * F + dot(F, F), half

    start = rows, even + odd, xp.maximum(whole, 0)
    return _repeat(one_digit, total, start)[0]


def _repeat(body: Callable[[AnyArray, _State], _State], count: AnyArray, state: _State) -> _State:
    """`fori_loop` with a traced count, which reverse mode can go through.

    Unused rounds are skipped a block at a time, and a gradient stores one state for each block.
    """
    if not isinstance(count, jax.Array):
        for i in np.arange(count):
            state = body(i, state)
        return state
    count = batch_maximum(count)

    def guarded(step: Callable[[AnyArray, _State], _State]) -> Any:
        def run(state: _State, i: AnyArray) -> tuple[_State, None]:
            return jax.lax.cond(i < count, step, lambda _, state: state, i, state), None

        return jax.checkpoint(run, prevent_cse=False)

    def block(first: AnyArray, state: _State) -> _State:
        rounds = first + jnp.arange(_BLOCK_LENGTH, dtype=count.dtype)
        return jax.lax.scan(guarded(body), state, rounds)[0]

    firsts = _BLOCK_LENGTH * jnp.arange(_BLOCKS, dtype=count.dtype)
    return jax.lax.scan(guarded(block), state, firsts)[0]
