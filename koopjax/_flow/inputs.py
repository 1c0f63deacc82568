"""Inputs that drive a system: sampled signals and functions of time.

Inside a leg an input is a function of the time since the leg began and of a few numbers, the
leg's *context*. For a signal those are the coefficients of the polynomial piece. For a function
they are the time at the start, the direction of time, and which run's function it is.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import CubicSpline, PPoly

from koopjax._checks import is_traced


class Signal:
    """A sampled input, to pass as `inputs=` to `solve`, `flow_map` or `fit`.

    Args:
        ts: `(S,)` increasing sample times, not necessarily even.
        values: `(S,)` for one channel or `(S, ...)` for several. The field's `u` is shaped like
            one sample.
        interpolation: `"cubic"` (a not-a-knot spline), `"linear"`, or `"hold"`, which keeps each
            value until the next sample.

    The tolerance of a solution refers to the interpolated input. Call the signal to read it.

    Example:
        >>> drive = Signal([0.0, 1.0, 2.0], [0.0, 2.0, 1.0], interpolation="linear")
        >>> float(drive(0.5))
        1.0
    """

    def __init__(self, ts: Any, values: Any, interpolation: str = "cubic") -> None:
        if is_traced(ts, values):
            raise TypeError(
                "a Signal needs concrete samples, so build it outside jit, vmap and grad. To "
                "differentiate an input, put its gain or its shape in params."
            )
        self.ts, self.values = np.array(ts, float), np.array(values, float)
        self.interpolation = interpolation
        if self.ts.ndim != 1 or len(self.ts) < 2 or self.values.shape[:1] != self.ts.shape:
            raise ValueError(
                f"a Signal needs times of shape (S,), S >= 2, and values of shape (S, ...), but "
                f"got {self.ts.shape} and {self.values.shape}. Put time along the first axis."
            )
        samples = self.values.reshape(len(self.ts), -1)
        finite = np.isfinite(samples).all(1) & np.isfinite(self.ts)
        if not finite.all():
            raise ValueError(
                f"sample {finite.argmin()} of the Signal is not finite. Leave such samples out: "
                "the times need not be even."
            )
        gaps = np.diff(self.ts)
        if (gaps <= 0).any():
            at = (gaps <= 0).argmax()
            raise ValueError(
                f"the times of a Signal must increase, but {self.ts[at + 1]:g} follows "
                f"{self.ts[at]:g}. Sort them and remove repeats."
            )
        if interpolation == "cubic":
            pieces = CubicSpline(self.ts, samples).c
        elif interpolation == "linear":
            pieces = np.stack([np.diff(samples, axis=0) / gaps[:, None], samples[:-1]])
        elif interpolation == "hold":
            pieces = samples[None, :-1]
        else:
            raise ValueError(
                f'interpolation must be "cubic", "linear" or "hold", not {interpolation!r}.'
            )
        self._pieces = PPoly(pieces, self.ts)
        self.ts.flags.writeable = self.values.flags.writeable = False

    def __call__(self, t: Any) -> Array:
        """The input at times `t`. Outside the range that is an error, or NaN under a trace."""
        if not is_traced(t):
            self._require(np.min(t), np.max(t))
        t, knots = jnp.asarray(t), jnp.asarray(self.ts)
        piece = jnp.clip(jnp.searchsorted(knots, t, side="right") - 1, 0, len(knots) - 2)
        since = (t - knots[piece])[..., None]
        value = jnp.polyval(jnp.asarray(self._pieces.c)[:, piece], since)
        last = jnp.broadcast_to(self.values[-1].ravel(), value.shape)
        value = jnp.where((t >= knots[-1])[..., None], last, value)
        low, high = self._range()
        value = jnp.where(((t >= low) & (t <= high))[..., None], value, jnp.nan)
        return value.reshape(t.shape + self.values.shape[1:])

    def __repr__(self) -> str:
        return (
            f"Signal({len(self.ts)} samples of shape {self.values.shape[1:]}, "
            f"t from {self.ts[0]:g} to {self.ts[-1]:g}, {self.interpolation})"
        )

    def _range(self) -> tuple[float, float]:
        slack = 8 * np.finfo(float).eps * np.abs(self.ts[[0, -1]]).max()
        return self.ts[0] - slack, self.ts[-1] + slack

    def _require(self, first: float, last: float) -> None:
        low, high = self._range()
        if first < low or last > high:
            raise ValueError(
                f"the Signal covers the range t = {self.ts[0]:.10g} to {self.ts[-1]:.10g}, but "
                f"t = {first if first < low else last:.10g} lies outside it. Extend the signal, "
                "or keep t0 and the times within its range."
            )


@dataclasses.dataclass(frozen=True)
class Pieces:
    """Reads a signal from its context: Taylor coefficients, constant term first."""

    degree: int
    shape: tuple[int, ...]

    def __call__(self, context: Array, since: Array) -> Array:
        powers = context.reshape(self.degree + 1, *self.shape)
        value = powers[-1]
        for k in reversed(range(self.degree)):
            value = value * since + powers[k]
        return value

    def drift(self, context: Array) -> Array:
        """The rate at which the coefficients change as their point of expansion moves."""
        powers = context.reshape(self.degree + 1, -1)
        rows = [k * powers[k] for k in range(1, self.degree + 1)]
        return jnp.concatenate([*rows, jnp.zeros_like(powers[0])])


@dataclasses.dataclass(frozen=True)
class Functions:
    """Reads a function of time from its context."""

    functions: tuple[Callable[[Array], Any], ...]

    def __call__(self, context: Array, since: Array) -> Array:
        start, direction, which = context
        branches = [lambda t, u=u: jnp.asarray(u(t), t.dtype) for u in self.functions]
        t = start + jnp.sign(direction) * since
        return jax.lax.switch(jnp.round(which).astype(int), branches, t)


class Forcing:
    """The inputs of one run or of many, as the planner sees them."""

    def __init__(self, inputs: Sequence[Any]) -> None:
        distinct = {id(u): u for u in inputs}
        self._sources = list(distinct.values())
        number = {key: i for i, key in enumerate(distinct)}
        self.source = np.array([number[id(u)] for u in inputs])
        """For each run, the number of its input. Runs that share an input share a number."""
        self.reader: Pieces | Functions | None = None
        self.width = 0
        """The length of a context."""
        if all(isinstance(u, Signal) for u in self._sources):
            shapes = {u.values.shape[1:] for u in self._sources}
            if len(shapes) > 1:
                raise ValueError(f"the runs' signals have samples of different shapes: {shapes}.")
            self.reader = Pieces(max(len(u._pieces.c) for u in self._sources) - 1, shapes.pop())
            self.width = (self.reader.degree + 1) * math.prod(self.reader.shape)
        elif all(callable(u) and not isinstance(u, Signal) for u in self._sources):
            self.reader, self.width = Functions(tuple(self._sources)), 3
        elif any(u is not None for u in self._sources):
            raise TypeError(
                "inputs must be a Signal or a function u(t), of one kind for all runs. Wrap "
                "samples in Signal(ts, values), with one column for each channel."
            )

    def knots(self, run: int, start: float, end: float) -> np.ndarray:
        """How long after `start`, on the way to `end`, the input's pieces meet."""
        signal = self._sources[self.source[run]]
        if not isinstance(signal, Signal):
            return np.empty(0)
        signal._require(min(start, end), max(start, end))
        # A knot within rounding of either end would only make a leg of no length.
        slack = 8 * np.finfo(float).eps * max(abs(start), abs(end))
        first, last = np.searchsorted(signal.ts, [min(start, end) + slack, max(start, end) - slack])
        return np.sort(np.abs(signal.ts[first:last] - start))

    def contexts(self, run: int, start: float, direction: float, edges: np.ndarray) -> np.ndarray:
        """The contexts, `(L, width)`, of the legs between `edges`, the times since `start`."""
        times = start + direction * edges
        if isinstance(self.reader, Functions):
            return np.stack(np.broadcast_arrays(times[:-1], direction, self.source[run]), axis=1)
        if self.reader is None:
            return np.empty((len(edges) - 1, 0))
        spline = self._sources[self.source[run]]._pieces
        piece = np.searchsorted(spline.x, (times[:-1] + times[1:]) / 2) - 1
        piece = np.clip(piece, 0, len(spline.x) - 2)
        shift = (times[:-1] - spline.x[piece])[:, None]
        powers = np.zeros((self.reader.degree + 1, len(piece), spline.c.shape[2]))
        for j, coefficient in enumerate(spline.c[::-1, piece]):
            for k in range(j + 1):
                powers[k] += math.comb(j, k) * direction**k * coefficient * shift ** (j - k)
        return powers.swapaxes(0, 1).reshape(len(piece), self.width)
