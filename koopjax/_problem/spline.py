"""The polynomial pieces through a signal's samples, on the host or in traced code.

Pieces have the shape `(degree + 1, S - 1, channels)` for `S` samples, with the highest power first.
Each is a polynomial in the time since its own first sample.

A cubic piece follows from the values and the slopes at its two ends. The slopes solve a tridiagonal
system, which makes the second derivative continuous. Its first and last rows are the "not-a-knot"
conditions: the first two pieces are one cubic, and so are the last two. See de Boor, "A Practical
Guide to Splines", chapter IV.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import solve_banded

from koopjax._checks import is_traced
from koopjax._types import AnyArray

DEGREES = {"hold": 0, "linear": 1, "cubic": 3}
"""The degree of the pieces, for each kind of interpolation."""

# An overshoot of this many times the samples' range is no one's intended input.
_MAX_OVERSHOOT = 100

# This share of the samples' size is allowed too, since a constant signal has no range, and yet its
# pieces have rounding errors.
_ROUNDING_SHARE = 1e-9


def pieces_through(spacings: AnyArray, samples: AnyArray, interpolation: str) -> AnyArray:
    """Return the pieces through `samples` `(S, channels)`, with time `spacings` `(S - 1, 1)`."""
    xp = jnp if is_traced(samples) else np
    if interpolation == "hold":
        return samples[None, :-1]
    secants = xp.diff(samples, axis=0) / spacings
    if interpolation == "linear":
        return xp.stack([secants, samples[:-1]])
    slopes = _spline_slopes(spacings, secants)
    bend = (slopes[:-1] + slopes[1:] - 2 * secants) / spacings
    cubic, quadratic = bend / spacings, (secants - slopes[:-1]) / spacings - bend
    return xp.stack([cubic, quadratic, slopes[:-1], samples[:-1]])


def wild_swings(spacings: AnyArray, samples: AnyArray, pieces: AnyArray) -> AnyArray:
    """Return the size of each cubic piece's middle if that is far beyond all samples, or else 0.

    A spline swings like that on either side of a near-vertical step.
    """
    xp = jnp if is_traced(samples) else np
    middles = pieces[0]
    for coefficient in pieces[1:]:
        middles = middles * spacings / 2 + coefficient
    if xp.iscomplexobj(samples):
        samples, middles = (xp.hstack([a.real, a.imag]) for a in (samples, middles))
    low, high = samples.min(0, keepdims=True), samples.max(0, keepdims=True)
    allowed = _MAX_OVERSHOOT * (high - low) + _ROUNDING_SHARE * xp.maximum(high, -low)
    return xp.where(xp.maximum(middles - high, low - middles) > allowed, abs(middles), 0)


def _spline_slopes(spacings: AnyArray, secants: AnyArray) -> AnyArray:
    """Return the slopes `(S, channels)` of the not-a-knot spline at its samples."""
    xp = jnp if is_traced(secants) else np
    if len(spacings) == 1:  # Two samples make a line.
        return xp.concatenate([secants, secants])

    def end_row(spacings: AnyArray, secants: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return the first equation: the weights of the first two slopes, and its right side."""
        outer, inner = spacings[:1], spacings[1:2]
        if len(spacings) == 2:  # Three samples make a parabola.
            return outer, outer, 2 * outer * secants[:1]
        both = outer + inner
        total = (outer + 2 * both) * (inner / both) * secants[:1]
        return inner, both, total + outer * (outer / both) * secants[1:2]

    # The last equation is the first one of the reversed samples.
    first, last = end_row(spacings, secants), end_row(spacings[::-1], secants[::-1])
    before, after, zero = spacings[:-1], spacings[1:], xp.zeros_like(spacings[:1])
    lower = xp.concatenate([zero, after, last[1]])
    diagonal = xp.concatenate([first[0], 2 * (before + after), last[0]])
    upper = xp.concatenate([first[1], before, zero])
    right = xp.concatenate([first[2], 3 * (after * secants[:-1] + before * secants[1:]), last[2]])
    if xp is jnp:
        return _solve_tridiagonal(lower, diagonal, upper, right)
    bands = np.hstack([np.roll(upper, 1), diagonal, np.roll(lower, -1)]).T
    return solve_banded((1, 1), bands, right)


def _solve_tridiagonal(lower: Array, diagonal: Array, upper: Array, right: Array) -> Array:
    """Solve a tridiagonal system by elimination with no pivoting, which a spline's does not need.

    The three diagonals are `(S, 1)`, and the right-hand sides `(S, channels)`.
    """

    def eliminate(above: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        """Return a row's upper entry and right side, once its lower entry is 0 and its pivot 1."""
        lower, diagonal, upper, right = row
        pivot = diagonal - lower * above[0]
        reduced = upper / pivot, (right - lower * above[1]) / pivot
        return reduced, reduced

    def substitute(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return a reduced row's unknown, from the unknown of the row below."""
        unknown = row[1] - row[0] * below
        return unknown, unknown

    zeros = jnp.zeros_like(upper[0]), jnp.zeros_like(right[0])
    rows = lax.scan(eliminate, zeros, (lower, diagonal, upper, right))[1]
    return lax.scan(substitute, zeros[1], rows, reverse=True)[1]
