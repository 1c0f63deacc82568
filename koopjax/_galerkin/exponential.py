"""Rows of the matrix exponential at many times, from matrix products alone.

Each time is split as `t = (whole + fraction) h`, where the power of two `h` is small enough for
a short Taylor series. The fraction takes that series, and the whole part takes one factor
`exp(2^b h K)` for each of its binary digits `b`. All the times share one sequence of squarings.
No eigenvectors or linear solves are involved, so the spectrum of `K` does not matter.

This is the package's only exponential. It works in JAX or in NumPy, as `K` does: for a small basis
NumPy is done before JAX has compiled.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from koopjax._compiling import batch_maximum
from koopjax._galerkin.contraction import SameArray, dot

_State = TypeVar("_State")

_Pair = tuple[SameArray, SameArray]
"""A term of a Taylor series: `rows @ A^j / j!`, and each time's fraction to the power `j`."""

_Count = jax.Array | np.integer
"""A number of iterations of a loop, or the index of one iteration. It may be traced."""

# With |hK| < 1, the terms of the Taylor series past this degree are below float64's rounding.
_TAYLOR_DEGREE = 17
# The most binary digits in `t / h`, each of which costs a squaring. A longer time gives NaN.
_MAX_DIGITS = 60
# The loop over digits has this many blocks of this many iterations. Their product is twice
# `_MAX_DIGITS`, which leaves room for both directions of time.
_BLOCKS, _BLOCK_LENGTH = 10, 12


def exponential_rows(rows: SameArray, K: SameArray, ts: SameArray) -> SameArray:
    """Return `rows @ exp(K t)`, `(T, k, n)`, for `rows` `(k, n)`, `K` `(n, n)` and `ts` `(T,)`.

    It is differentiable in all three, in both modes and to any order. A time that is not
    finite, or with `|K t|` beyond about 1e18, gives NaN and leaves the other times alone.
    """
    xp = K.__array_namespace__()
    norm = xp.abs(_stop_gradient(K)).sum(axis=1).max()
    horizon = xp.abs(_stop_gradient(xp.where(xp.isfinite(ts), ts, 0))).max(initial=1)
    # `h` is the largest power of two below both `1 / norm` and the horizon.
    h = xp.ldexp(xp.ones((), K.dtype), -xp.frexp(xp.maximum(norm, 1 / horizon))[1])

    ok = xp.abs(ts / h) < 2.0**_MAX_DIGITS
    scaled = xp.where(ok, ts, 0) / h
    whole = xp.trunc(_stop_gradient(scaled))
    result = _whole_steps(_fractional_step(rows, h * K, scaled - whole), h * K, whole)
    # Multiplying by NaN, unlike selecting it with `where`, makes the gradient NaN too.
    return result * xp.where(ok & xp.isfinite(norm), 1, np.nan).astype(K.dtype)[:, None, None]


def _stop_gradient(a: SameArray) -> SameArray:
    """Return `a` as a constant for differentiation. A NumPy array stays on the host."""
    return jax.lax.stop_gradient(a) if isinstance(a, jax.Array) else a


def _fractional_step(rows: SameArray, A: SameArray, fractions: SameArray) -> SameArray:
    """Return `rows @ exp(u A)`, `(T, k, n)`, for each `u` in `fractions`, by its Taylor series.

    Each `|u|` must be below 1. The terms `rows @ A^j / j!` are shared by all the times.
    """
    xp = A.__array_namespace__()

    def next_term(
        pair: _Pair[SameArray], j: SameArray
    ) -> tuple[_Pair[SameArray], _Pair[SameArray]]:
        term, power = pair
        return (dot(term, A) / j, power * fractions), pair

    divisors = xp.arange(1, _TAYLOR_DEGREE + 2, dtype=A.dtype)
    terms, powers = _scan(next_term, (rows, xp.ones_like(fractions)), divisors)
    series = dot(powers.T, terms.reshape(len(terms), rows.size))
    return series.reshape(len(fractions), *rows.shape)


def _scan(
    step: Callable[[_Pair[SameArray], SameArray], tuple[_Pair[SameArray], _Pair[SameArray]]],
    state: _Pair[SameArray],
    items: SameArray,
) -> Sequence[SameArray]:
    """Return the stacked outputs of `lax.scan(step, state, items)`, in JAX or in NumPy."""
    if isinstance(items, jax.Array):
        return jax.lax.scan(step, state, items)[1]
    results = []
    for item in items:
        state, result = step(state, item)
        results.append(result)
    return [np.stack(part) for part in zip(*results, strict=True)]


def _even_and_odd(A: SameArray) -> tuple[SameArray, SameArray]:
    """Return `cosh(A) - I` and `sinh(A)`, by their Taylor series up to degree 17.

    Their sum is `exp(A) - I`, and their difference is `exp(-A) - I`. The scheme of Paterson and
    Stockmeyer evaluates both in seven matrix products.
    """
    xp, n = A.__array_namespace__(), len(A)
    A2 = dot(A, A)
    A4 = dot(A2, A2)
    powers = xp.stack([A2, A4, dot(A4, A2), dot(A4, A4)])
    # The series of cosh(A) and of sinh(A) / A are each summed in two blocks of those four powers.
    weights = (
        np.array([1 / math.factorial(j) for j in range(2, _TAYLOR_DEGREE + 1)]).reshape(8, 2).T
    )
    blocks = dot(xp.asarray(weights.reshape(4, 4), A.dtype), powers.reshape(4, n * n))
    low, high = blocks.reshape(2, 2, n, n).swapaxes(0, 1)
    even, odd = low + dot(high, powers[3])
    return even, A + dot(odd, A)


def _whole_steps(rows: SameArray, A: SameArray, whole: SameArray) -> SameArray:
    """Return `rows[t] @ exp(whole[t] A)`, `(T, k, n)`, for the whole numbers `whole`, `(T,)`.

    The loop takes one binary digit in each iteration: first for the positive numbers, then for the
    negative ones.

    The squarings act on `F = exp(2^b A) - I`. Adding the identity would round away the slow
    modes' digits, and every squaring would double that loss.
    """
    xp = A.__array_namespace__()
    even, odd = _even_and_odd(A)
    # The exponent from `frexp` is a whole number's count of binary digits.
    forward_digits = xp.frexp(whole.max(initial=0))[1]
    all_digits = forward_digits + xp.frexp(whole.min(initial=0))[1]

    def one_digit(
        i: _Count, state: tuple[SameArray, SameArray, SameArray]
    ) -> tuple[SameArray, SameArray, SameArray]:
        """Apply `I + F` to the rows whose `remaining` number is odd, and go to the next digit."""
        rows, F, remaining = state
        # Once the positive times are done, the squarings start again from exp(-A) - I.
        is_turning = i == forward_digits
        F = xp.where(is_turning, even - odd, F)
        remaining = xp.where(is_turning, xp.maximum(-whole, 0), remaining)
        half = xp.floor(remaining / 2)
        rows = xp.where((remaining > 2 * half)[:, None, None], rows + dot(rows, F), rows)
        # A square that no time needs could overflow, and make the gradient NaN.
        F = xp.where(xp.any(half > 0), F, 0)
        return rows, 2 * F + dot(F, F), half

    start = rows, even + odd, xp.maximum(whole, 0)
    return _repeat(one_digit, all_digits, start)[0]


def _repeat(body: Callable[[_Count, _State], _State], count: _Count, state: _State) -> _State:
    """Run `fori_loop(0, count, body, state)` so that reverse mode works with a traced `count`.

    Unused iterations are skipped a block at a time, and a gradient stores one state for each block.
    """
    if not isinstance(count, jax.Array):
        for i in np.arange(count):
            state = body(i, state)
        return state
    count = batch_maximum(count)

    def guarded(step: Callable[[_Count, _State], _State]) -> Callable[..., tuple[_State, None]]:
        """Return a body for `scan` that applies `step` only in the iterations below `count`."""

        def run(state: _State, i: _Count) -> tuple[_State, None]:
            return jax.lax.cond(i < count, step, lambda _, state: state, i, state), None

        return jax.checkpoint(run, prevent_cse=False)

    def block(first: _Count, state: _State) -> _State:
        """Run the block of iterations that starts with number `first`."""
        iterations = first + jnp.arange(_BLOCK_LENGTH, dtype=count.dtype)
        return jax.lax.scan(guarded(body), state, iterations)[0]

    firsts = _BLOCK_LENGTH * jnp.arange(_BLOCKS, dtype=count.dtype)
    return jax.lax.scan(guarded(block), state, firsts)[0]
