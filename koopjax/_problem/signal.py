"""`Signal`: an input given as samples."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import CubicSpline

from koopjax._checks import as_inexact, is_traced, refuse_complex

_WILD = 100  # An overshoot of this many times the samples' range is no one's intended input.


class Signal:
    """A sampled input, to pass as `inputs=` to `solve`, `flow_map` or `fit`.

    Args:
        ts: `(S,)` increasing sample times, not necessarily even.
        values: `(S,)` for one channel or `(S, ...)` for several, real or complex. The field's `u`
            is shaped like one sample.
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
        refuse_complex("the time of a Signal", ts)
        self.ts, self.values = np.array(ts, float), as_inexact(values)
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
                f"{self.ts[at]:g}. Sort them and remove repeats. For a step, give its time once, "
                'with the new value, and pass interpolation="hold".'
            )
        if interpolation == "cubic":
            pieces = CubicSpline(self.ts, samples).c
            for part in (np.real, np.imag) if np.iscomplexobj(samples) else (np.real,):
                _refuse_overshoot(self.ts, part(samples), part(pieces))
        elif interpolation == "linear":
            pieces = np.stack([np.diff(samples, axis=0) / gaps[:, None], samples[:-1]])
        elif interpolation == "hold":
            pieces = samples[None, :-1]
        else:
            raise ValueError(
                f'interpolation must be "cubic", "linear" or "hold", not {interpolation!r}.'
            )
        self._pieces = pieces  # (degree + 1, S - 1, channels), highest power first.
        self.ts.flags.writeable = self.values.flags.writeable = False

    def __call__(self, t: Any) -> Array:
        """The input at times `t`. Outside the range that is an error, or NaN under a trace."""
        if not is_traced(t):
            self._require(np.min(t), np.max(t))
        t, knots = jnp.asarray(t), jnp.asarray(self.ts)
        piece = jnp.clip(jnp.searchsorted(knots, t, side="right") - 1, 0, len(knots) - 2)
        since = (t - knots[piece])[..., None]
        value = jnp.polyval(jnp.asarray(self._pieces)[:, piece], since)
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


def _refuse_overshoot(ts: np.ndarray, samples: np.ndarray, pieces: np.ndarray) -> None:
    """Through a near-vertical step, a spline swings far beyond anything that was sampled."""
    middles = np.polyval(pieces, np.diff(ts)[:, None] / 2)
    beyond = np.maximum(middles - samples.max(0), samples.min(0) - middles)
    wild = (beyond > _WILD * np.ptp(samples, axis=0) + 1e-9 * abs(samples).max(0)).any(1)
    if wild.any():
        step = (abs(np.diff(samples, axis=0)).max(1) / np.diff(ts)).argmax()
        raise ValueError(
            f"the Signal has a near-vertical step at t = {ts[step]:g}, which makes a cubic spline "
            f"swing to {abs(middles[wild]).max():.3g}, far beyond the samples. Pass "
            'interpolation="hold" or "linear".'
        )
