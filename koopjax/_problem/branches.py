"""How each operation that switches is evaluated with its branch held.

A Runge-Kutta step is accurate only where the field is smooth. So during a step every switch keeps
the branch that it had at the start, even if its operands call for another, and it reports how far
it is from changing. The integrator ends the step where that distance is zero, and changes the
branch there. This is "discontinuity locking": see Park and Barton, "State event location in
differential-algebraic models" (1996).

The distance is the switch's *gap*, which is positive while its branch holds. The branch is stored
as a *count* of how often each gap has been crossed, so the integrator crosses any switch in the
same way, by adding one to a count. Every rule here is built from two kinds of held value:

- A flag, such as `a > b`, has one gap. It is true while the count is odd.
- An integer, such as `floor(x)`, has a gap below and a gap above. It is the count of the upper gap
  less that of the lower one.

The *natural* value of a switch is the one that its operands call for, if nothing is held. In
shapes, `G` is the number of gaps.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._types import DType, Shape


class Holder:
    """The branches for one evaluation of a function, and the gaps that the evaluation finds.

    The switches are always met in the same order. Each takes the next counts, and records its gaps.

    Args:
        counts: `(G,)` how often each gap has been crossed. None stands for zeros, which serves to
            find how many gaps there are.
        gap_noise: `(G,)` or None, which holds every branch. If it is given, each switch moves to
            its natural branch, unless its gap is within this distance of zero, where rounding
            would decide. So a negative distance holds nothing.
        dtype: The type of the gaps and the counts that are recorded.
    """

    def __init__(self, counts: Array | None, gap_noise: Array | None, dtype: DType) -> None:
        self.dtype, self._counts_and_noise = dtype, (counts, gap_noise)
        self.gaps: list[Array] = []
        self.counts: list[Array] = []

    @property
    def size(self) -> int:
        """The number of gaps that have been recorded so far."""
        return sum(map(len, self.gaps))

    def next_counts(self, shape: Shape) -> tuple[Array, Array | None]:
        """Return the counts and the noise of the next gaps to be recorded, in this `shape`."""
        counts, gap_noise = self._counts_and_noise
        part = slice(self.size, self.size + math.prod(shape))
        return (
            jnp.zeros(shape, self.dtype) if counts is None else counts[part].reshape(shape),
            None if gap_noise is None else gap_noise[part].reshape(shape),
        )

    def record(self, gaps: Array, counts: Array) -> None:
        """Append the gaps of a switch, and the counts that it used."""
        self.gaps.append(gaps.astype(self.dtype).ravel())
        self.counts.append(counts.astype(self.dtype).ravel())

    def results(self) -> tuple[Array, Array]:
        """Return all the recorded gaps `(G,)`, and the counts `(G,)` that were used."""
        empty = [jnp.zeros(0, self.dtype)]
        return jnp.concatenate(self.gaps or empty), jnp.concatenate(self.counts or empty)

    def hold_flag(self, difference: Array, natural: Array) -> Array:
        """Return the held value of a comparison, and record its gap.

        Args:
            difference: A smooth function that is positive where the comparison is true.
            natural: The comparison's own result, which also settles a tie or a NaN.
        """
        counts, gap_noise = self.next_counts(difference.shape)
        if gap_noise is not None:
            counts += (natural != is_odd(counts)) & ~(abs(difference) <= gap_noise)
        held = is_odd(counts)
        self.record(jnp.where(held, difference, -difference), counts)
        return held

    def hold_integer(
        self, x: Array, natural: Callable[[], Array], ends: Callable[[Array], tuple[Array, Array]]
    ) -> Array:
        """Return the held value of a whole number that `x` decides, and record its two gaps.

        Args:
            x: The value that is rounded, or looked up.
            natural: Computes the natural whole number. It is called only if branches may change.
            ends: Gives the least and the greatest `x` for which a whole number holds.
        """
        counts, gap_noise = self.next_counts((2, *x.shape))

        def gaps(counts: Array) -> Array:
            """Return the lower gap and then the upper one. `counts` has a row for each."""
            low, high = ends(counts[1] - counts[0])
            return jnp.stack([x - low, high - x])

        if gap_noise is not None:
            # Move to the natural number by adding to the upper count if it is higher, and to the
            # lower count if it is lower. Stay if a gap is within its noise, or if the number is not
            # finite.
            rise = lax.stop_gradient(natural()).astype(self.dtype) - (counts[1] - counts[0])
            rise = jnp.where(abs(gaps(counts)).min(0) <= gap_noise.max(0), 0, rise)
            rise = jnp.where(~jnp.isfinite(rise), 0, rise)
            counts += jnp.maximum(jnp.stack([-rise, rise]), 0)
        self.record(gaps(counts), counts)
        return counts[1] - counts[0]


def is_odd(counts: Array) -> Array:
    """Return which of the counts, which are whole numbers stored as floats, are odd."""
    return counts != 2 * lax.floor(counts * 0.5)


@jax.custom_jvp
def with_slope_of(value: Array, other: Array) -> Array:
    """Return `value`, with the derivatives of `other` in place of its own."""
    return value


with_slope_of.defjvp(lambda primals, tangents: (with_slope_of(*primals), tangents[1]))


HoldingRule: TypeAlias = Callable[..., Array]
"""Computes an operation's held result from a `Holder`, its operands, and its settings by name."""


# A kink keeps its natural value, and only its derivative is held. The two branches agree where a
# step ends on the kink, and the held one may not exist beyond it, as in `sqrt(maximum(h, 0))`.


def _maximum(holder: Holder, a: Array, b: Array) -> Array:
    """Return `maximum(a, b)`, with the derivative of the operand that is held to be larger."""
    return with_slope_of(jnp.maximum(a, b), jnp.where(holder.hold_flag(a - b, a > b), a, b))


def _minimum(holder: Holder, a: Array, b: Array) -> Array:
    """Return `minimum(a, b)`, with the derivative of the operand that is held to be smaller."""
    return with_slope_of(jnp.minimum(a, b), jnp.where(holder.hold_flag(b - a, a < b), a, b))


def _abs(holder: Holder, x: Array) -> Array:
    """Return `abs(x)`, with the derivative on the side of zero that is held."""
    return with_slope_of(abs(x), jnp.where(holder.hold_flag(x, x >= 0), x, -x))


def _tournament(holder: Holder, x: Array, axes: tuple[int, ...], sign: int) -> tuple[Array, Array]:
    """Return the held maximum of `x` along some axes and its index, or the minimum if `sign` is -1.

    Neighbours are compared in pairs and the winners go on, so `n` entries need `n - 1` gaps.
    """
    values = jnp.moveaxis(sign * x, axes, range(len(axes)))
    values = values.reshape(-1, *values.shape[len(axes) :])
    places = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    while len(values) > 1:
        paired_count = len(values) // 2 * 2
        first, second = slice(0, paired_count, 2), slice(1, paired_count, 2)
        second_wins = holder.hold_flag(
            values[second] - values[first], values[second] > values[first]
        )
        values, places = (
            jnp.concatenate([jnp.where(second_wins, a[second], a[first]), a[paired_count:]])
            for a in (values, places)
        )
    return sign * values[0], places[0]


KINKS: dict[str, HoldingRule] = {
    "max": _maximum,
    "min": _minimum,
    "abs": _abs,
    "clamp": lambda holder, low, x, high: _minimum(holder, _maximum(holder, x, low), high),
    "reduce_max": lambda holder, x, axes, **_: with_slope_of(
        x.max(axes), _tournament(holder, x, axes, 1)[0]
    ),
    "reduce_min": lambda holder, x, axes, **_: with_slope_of(
        x.min(axes), _tournament(holder, x, axes, -1)[0]
    ),
}
"""The rules for operations whose result is continuous but whose derivative jumps, by name."""


def _rounded(holder: Holder, x: Array, natural: Callable[[Array], Array], below: float) -> Array:
    """Return a held rounding of `x`, where `natural` is the rounding itself.

    The result is the whole number `n` while `x` is between `n - below` and `n - below + 1`.
    """
    # XLA turns `floor(t / 24)` into a product with a rounded 1 / 24, and would fuse that with the
    # gap's difference. The gap would then look exact to `_ode/timing.py`. This `where` stands
    # between the two operations, and prevents the fusion.
    x = jnp.where(jnp.isfinite(x), x, jnp.nan)
    integer = holder.hold_integer(x, lambda: natural(x), lambda n: (n - below, n - below + 1))
    return integer.astype(x.dtype)


def _truncated(holder: Holder, x: Array, natural: Callable[[], Array]) -> Array:
    """Return a held rounding of `x` toward zero. The result 0 holds all the way from -1 to 1."""
    return holder.hold_integer(x, natural, lambda n: (n - (n <= 0), n + (n >= 0))).astype(x.dtype)


def _divided(holder: Holder, a: Array, b: Array, *, toward_zero: bool) -> tuple[Array, Array]:
    """Return the held quotient of `a / b`, rounded down or `toward_zero`, and its remainder.

    Both come from `lax.rem`, which is exact. Where the quotient is large, as it is late in a run,
    the rounding error of `a / b` would move the switch.
    """
    a, b = (operand.astype(jnp.result_type(a, b)) for operand in jnp.broadcast_arrays(a, b))
    remainder = lax.rem(*lax.stop_gradient((a, b)))
    quotient, fraction = lax.stop_gradient((jnp.round((a - remainder) / b), remainder / b))

    def ends(n: Array) -> tuple[Array, Array]:
        """Return the range of `fraction` over which the rounded quotient is `n`."""
        low, high = (n - (n <= 0), n + (n >= 0)) if toward_zero else (n, n + 1)
        return low - quotient, high - quotient

    natural = quotient if toward_zero else quotient - (fraction < 0)
    held = holder.hold_integer(with_slope_of(fraction, a / b), lambda: natural, ends).astype(
        a.dtype
    )
    return held, with_slope_of(remainder + b * (quotient - held), a - b * held)


def _differ(holder: Holder, a: Array, b: Array) -> Array:
    """Return the held value of `a != b`, which is true if either is NaN."""
    return holder.hold_flag(a - b, a > b) | holder.hold_flag(b - a, ~(a >= b))


def _converted(holder: Holder, x: Array, new_dtype: DType, **_: Any) -> Array:
    """Return the held conversion of a float to a flag or to an integer."""
    if jnp.issubdtype(new_dtype, jnp.bool_):
        return _differ(holder, x, jnp.zeros_like(x))
    return _truncated(holder, x, lambda: jnp.trunc(x))


def _heaviside(holder: Holder, x: Array, at_zero: Array, **_: Any) -> Array:
    """Return the held step function, which has three branches: below, at and above zero."""
    return jnp.where(
        holder.hold_flag(x, x > 0), 1, jnp.where(holder.hold_flag(-x, x < 0), 0, at_zero)
    )


def _atan2(holder: Holder, y: Array, x: Array) -> Array:
    """Return the angle of `(x, y)`, continued past its jump at the negative `x` axis while held."""
    y, x = jnp.broadcast_arrays(y, x)
    natural = ~jnp.signbit(y)
    # This is 1 or -1 where the held sign of `y` is not its true one, and otherwise 0.
    turns = holder.hold_flag(y, natural).astype(y.dtype) - natural
    return lax.atan2(y, x) + jnp.where(x < 0, 2 * math.pi * turns, 0)


def place_in_table(holder: Holder, knots: Array, x: Array, natural: Callable[[], Array]) -> Array:
    """Return the held result of `searchsorted(knots, x)`, whose gaps reach to the nearest knots."""

    def ends(place: Array) -> tuple[Array, Array]:
        low, high = (knots.at[place.astype(jnp.int32) - i].get(mode="clip") for i in (1, 0))
        return jnp.where(place > 0, low, -jnp.inf), jnp.where(place < len(knots), high, jnp.inf)

    return holder.hold_integer(x, natural, ends)


JUMPS: dict[str, HoldingRule] = {
    "gt": lambda holder, a, b: holder.hold_flag(a - b, a > b),
    "ge": lambda holder, a, b: holder.hold_flag(a - b, a >= b),
    "lt": lambda holder, a, b: holder.hold_flag(b - a, a < b),
    "le": lambda holder, a, b: holder.hold_flag(b - a, a <= b),
    "ne": _differ,
    "eq": lambda holder, a, b: ~_differ(holder, a, b),
    "signbit": lambda holder, x, **_: holder.hold_flag(-x, jnp.signbit(x)),
    "heaviside": _heaviside,
    "sign": lambda holder, x: (
        holder.hold_flag(x, x > 0).astype(x.dtype) - holder.hold_flag(-x, x < 0)
    ),
    "floor": lambda holder, x: _rounded(holder, x, jnp.floor, 0.0),
    "ceil": lambda holder, x: _rounded(holder, x, jnp.ceil, 1.0),
    "round": lambda holder, x, **settings: _rounded(
        holder, x, lambda x: lax.round(x, **settings), 0.5
    ),
    "convert_element_type": _converted,
    "argmax": lambda holder, x, axes, **_: _tournament(holder, x, axes, 1)[1],
    "argmin": lambda holder, x, axes, **_: _tournament(holder, x, axes, -1)[1],
    "floor_divide": lambda holder, a, b, **_: _divided(holder, a, b, toward_zero=False)[0],
}
"""The rules for operations whose result is constant while its branch holds, by name."""

SAWS: dict[str, HoldingRule] = {
    "rem": lambda holder, a, b: _divided(holder, a, b, toward_zero=True)[1],
    "remainder": lambda holder, a, b, **_: _divided(holder, a, b, toward_zero=False)[1],
    "atan2": _atan2,
}
"""The rules for operations whose result both varies and jumps, like a sawtooth, by name."""
