"""The operations that switch, each with its branch held.

A switch has one or two *gaps*, which are positive while its branch holds. Its branch is a matter of
how often each gap has been crossed, so crossing any gap is the same thing: adding one to a count.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


class Holder:
    """Hands out the counts of one evaluation in order, and collects its gaps.

    With a `gap_noise` for each gap, a switch takes the branch that its operands call for, unless
    a gap is so near zero that rounding would decide. Without `counts` all are zero, which
    serves to find how many there are.
    """

    def __init__(self, counts: Array | None, gap_noise: Array | None, dtype: Any) -> None:
        self.dtype, self._given = dtype, (counts, gap_noise)
        self.gaps: list[Array] = []
        self.counts: list[Array] = []

    @property
    def size(self) -> int:
        """How many gaps there have been so far."""
        return sum(map(len, self.gaps))

    def upcoming(self, shape: tuple[int, ...]) -> tuple[Array, Array | None]:
        """The next counts, and their slack."""
        (counts, gap_noise), part = self._given, slice(self.size, self.size + math.prod(shape))
        return (
            jnp.zeros(shape, self.dtype) if counts is None else counts[part].reshape(shape),
            None if gap_noise is None else gap_noise[part].reshape(shape),
        )

    def record(self, gaps: Array, counts: Array) -> None:
        self.gaps.append(gaps.astype(self.dtype).ravel())
        self.counts.append(counts.astype(self.dtype).ravel())

    def results(self) -> tuple[Array, Array]:
        """All the gaps, and the counts that were used."""
        none = [jnp.zeros(0, self.dtype)]
        return jnp.concatenate(self.gaps or none), jnp.concatenate(self.counts or none)

    def side(self, excess: Array, natural: Array) -> Array:
        """The held value of `natural`, which is true where `excess` is positive."""
        counts, gap_noise = self.upcoming(excess.shape)
        if gap_noise is not None:
            counts += (natural != is_odd(counts)) & ~(abs(excess) <= gap_noise)
        held = is_odd(counts)
        self.record(jnp.where(held, excess, -excess), counts)
        return held

    def stair(
        self, x: Array, natural: Callable[[], Array], ends: Callable[[Array], tuple[Array, Array]]
    ) -> Array:
        """The held value of a whole number that `x` decides. Each holds between its two `ends`."""
        counts, gap_noise = self.upcoming((2, *x.shape))

        def gaps(counts: Array) -> Array:
            low, high = ends(counts[1] - counts[0])
            return jnp.stack([x - low, high - x])

        if gap_noise is not None:
            rise = lax.stop_gradient(natural()).astype(self.dtype) - (counts[1] - counts[0])
            rise = jnp.where(abs(gaps(counts)).min(0) <= gap_noise.max(0), 0, rise)
            rise = jnp.where(~jnp.isfinite(rise), 0, rise)
            counts += jnp.maximum(jnp.stack([-rise, rise]), 0)
        self.record(gaps(counts), counts)
        return counts[1] - counts[0]


def is_odd(counts: Array) -> Array:
    return counts != 2 * lax.floor(counts * 0.5)


@jax.custom_jvp
def with_slope_of(value: Array, other: Array) -> Array:
    """`value`, with the derivatives of `other`."""
    return value


with_slope_of.defjvp(lambda primals, tangents: (with_slope_of(*primals), tangents[1]))


# A kink keeps its own value, and only its slope is held. The two branches agree where a step ends
# on it, and the held one may not exist beyond, as in `sqrt(maximum(h, 0))`.


def _larger(holder: Holder, a: Array, b: Array) -> Array:
    return with_slope_of(jnp.maximum(a, b), jnp.where(holder.side(a - b, a > b), a, b))


def _smaller(holder: Holder, a: Array, b: Array) -> Array:
    return with_slope_of(jnp.minimum(a, b), jnp.where(holder.side(b - a, a < b), a, b))


def _magnitude(holder: Holder, x: Array) -> Array:
    return with_slope_of(abs(x), jnp.where(holder.side(x, x >= 0), x, -x))


def _contest(holder: Holder, x: Array, axes: Any, sign: int) -> tuple[Array, Array]:
    """The largest entry of `sign * x` along some axes, and its place, by a knockout in pairs."""
    values = jnp.moveaxis(sign * x, axes, range(len(axes)))
    values = values.reshape(-1, *values.shape[len(axes) :])
    places = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    while len(values) > 1:
        pairs = len(values) // 2 * 2
        first, second = slice(0, pairs, 2), slice(1, pairs, 2)
        later = holder.side(values[second] - values[first], values[second] > values[first])
        values, places = (
            jnp.concatenate([jnp.where(later, a[second], a[first]), a[pairs:]])
            for a in (values, places)
        )
    return sign * values[0], places[0]


KINKS: dict[str, Callable[..., Array]] = {
    "max": _larger,
    "min": _smaller,
    "abs": _magnitude,
    "clamp": lambda holder, low, x, high: _smaller(holder, _larger(holder, x, low), high),
    "reduce_max": lambda holder, x, axes, **_: with_slope_of(
        x.max(axes), _contest(holder, x, axes, 1)[0]
    ),
    "reduce_min": lambda holder, x, axes, **_: with_slope_of(
        x.min(axes), _contest(holder, x, axes, -1)[0]
    ),
}
"""By the name of the operation: a function of a `Holder`, the operands and the settings."""


def _rounded(holder: Holder, x: Array, natural: Callable[[Array], Array], below: float) -> Array:
    """For a rounding whose results hold from so far `below` themselves."""
    # XLA turns `floor(t / 24)` into a product with a rounded 1 / 24, and would fuse that with the
    # gap's difference. The gap would then look exact to `_ode/timing.py`. A choice prevents it.
    x = jnp.where(jnp.isfinite(x), x, jnp.nan)
    whole = holder.stair(x, lambda: natural(x), lambda n: (n - below, n - below + 1))
    return whole.astype(x.dtype)


def _truncated(holder: Holder, x: Array, natural: Callable[[], Array]) -> Array:
    return holder.stair(x, natural, lambda n: (n - (n <= 0), n + (n >= 0))).astype(x.dtype)


def _divided(holder: Holder, a: Array, b: Array, *, toward_zero: bool) -> tuple[Array, Array]:
    """The held quotient, which is rounded down or `toward_zero`, and its remainder.

    Both come from `lax.rem`, which is exact. The rounding of `a / b` would move a late switch.
    """
    a, b = (each.astype(jnp.result_type(a, b)) for each in jnp.broadcast_arrays(a, b))
    rest = lax.rem(*lax.stop_gradient((a, b)))
    whole, fraction = lax.stop_gradient((jnp.round((a - rest) / b), rest / b))

    def ends(n: Array) -> tuple[Array, Array]:
        low, high = (n - (n <= 0), n + (n >= 0)) if toward_zero else (n, n + 1)
        return low - whole, high - whole

    natural = whole if toward_zero else whole - (fraction < 0)
    held = holder.stair(with_slope_of(fraction, a / b), lambda: natural, ends).astype(a.dtype)
    return held, with_slope_of(rest + b * (whole - held), a - b * held)


def _differ(holder: Holder, a: Array, b: Array) -> Array:
    """The held value of `a != b`, which is true if either is NaN."""
    return holder.side(a - b, a > b) | holder.side(b - a, ~(a >= b))


def _converted(holder: Holder, x: Array, new_dtype: Any, **_: Any) -> Array:
    if jnp.issubdtype(new_dtype, jnp.bool_):
        return _differ(holder, x, jnp.zeros_like(x))
    return _truncated(holder, x, lambda: jnp.trunc(x))


def _heaviside(holder: Holder, x: Array, at_zero: Array, **_: Any) -> Array:
    return jnp.where(holder.side(x, x > 0), 1, jnp.where(holder.side(-x, x < 0), 0, at_zero))


def _angle(holder: Holder, y: Array, x: Array) -> Array:
    y, x = jnp.broadcast_arrays(y, x)
    natural = ~jnp.signbit(y)
    turns = holder.side(y, natural).astype(y.dtype) - natural
    return lax.atan2(y, x) + jnp.where(x < 0, 2 * math.pi * turns, 0)


def place_in_table(holder: Holder, knots: Array, x: Array, natural: Callable[[], Array]) -> Array:
    """The held result of `searchsorted`."""

    def ends(place: Array) -> tuple[Array, Array]:
        low, high = (knots.at[place.astype(jnp.int32) - i].get(mode="clip") for i in (1, 0))
        return jnp.where(place > 0, low, -jnp.inf), jnp.where(place < len(knots), high, jnp.inf)

    return holder.stair(x, natural, ends)


JUMPS: dict[str, Callable[..., Array]] = {
    "gt": lambda holder, a, b: holder.side(a - b, a > b),
    "ge": lambda holder, a, b: holder.side(a - b, a >= b),
    "lt": lambda holder, a, b: holder.side(b - a, a < b),
    "le": lambda holder, a, b: holder.side(b - a, a <= b),
    "ne": _differ,
    "eq": lambda holder, a, b: ~_differ(holder, a, b),
    "signbit": lambda holder, x, **_: holder.side(-x, jnp.signbit(x)),
    "heaviside": _heaviside,
    "sign": lambda holder, x: holder.side(x, x > 0).astype(x.dtype) - holder.side(-x, x < 0),
    "floor": lambda holder, x: _rounded(holder, x, jnp.floor, 0.0),
    "ceil": lambda holder, x: _rounded(holder, x, jnp.ceil, 1.0),
    "round": lambda holder, x, **how: _rounded(holder, x, lambda x: lax.round(x, **how), 0.5),
    "convert_element_type": _converted,
    "argmax": lambda holder, x, axes, **_: _contest(holder, x, axes, 1)[1],
    "argmin": lambda holder, x, axes, **_: _contest(holder, x, axes, -1)[1],
    "floor_divide": lambda holder, a, b, **_: _divided(holder, a, b, toward_zero=False)[0],
}
"""The same for those whose result is constant while its branch holds..."""

SAWS: dict[str, Callable[..., Array]] = {
    "rem": lambda holder, a, b: _divided(holder, a, b, toward_zero=True)[1],
    "remainder": lambda holder, a, b, **_: _divided(holder, a, b, toward_zero=False)[1],
    "atan2": _angle,
}
"""...and for those whose result both moves and jumps."""
