"""`Signal`: an input given as samples."""

import functools
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import GetAttrKey

from koopjax._checks import (
    as_inexact,
    as_real,
    is_traced,
    nan_unless,
    refuse_complex,
    working_dtype,
)
from koopjax._problem import spline
from koopjax._types import AnyArray, ArrayLike

END_ROUNDINGS = 8
"""A time within this many roundings of an end of a range is taken to be at that end."""


@jax.tree_util.register_pytree_with_keys_class
class Signal:
    """A sampled input, to pass as `inputs=` to `solve`, `flow_map` or `fit`.

    It is a pytree whose leaf is `values`. In `solve` they may be traced, so a control can be
    differentiated, mapped over with `vmap`, or passed into `jit`, which compiles again only for
    new times. Traced samples that would otherwise be refused make the whole signal NaN.

    Args:
        ts: `(S,)` the increasing times of `S` samples, not necessarily even. They may be traced.
        values: `(S,)` for one channel or `(S, ...)` for several, real or complex. The field's `u`
            is shaped like one sample.
        interpolation: `"cubic"` (a not-a-knot spline), `"linear"`, or `"hold"`, which keeps each
            value until the next sample.

    The tolerance of a solution refers to the interpolated input. Call the signal to read it.

    Example:
        >>> drive = Signal([0.0, 1.0, 2.0], [0.0, 2.0, 1.0], interpolation="linear")
        >>> float(drive(0.5))
        1.0
        >>> jax.grad(lambda signal: signal(0.25))(drive).values.tolist()
        [0.75, 0.25, 0.0]
    """

    ts: AnyArray
    values: AnyArray
    interpolation: str
    # If the signal was made from traced times, those are a second leaf of the pytree.
    _has_traced_times = False
    # A signal that JAX has rebuilt has no pieces stored, and `pieces_of` works them out.
    _pieces: AnyArray | None = None

    def __init__(self, ts: ArrayLike, values: ArrayLike, interpolation: str = "cubic") -> None:
        refuse_complex("the time of a Signal", ts)
        if not isinstance(interpolation, str) or interpolation not in spline.DEGREES:
            raise ValueError(
                f'interpolation must be "cubic", "linear" or "hold", not {interpolation!r}.'
            )
        self.ts = as_real("ts", ts) if is_traced(ts) else np.array(ts, float)
        self.values = jnp.asarray(values) if is_traced(values) else as_inexact(values)
        self.interpolation, self._has_traced_times = interpolation, is_traced(ts)
        self._pieces = pieces_of(self)
        for array in (self.ts, self.values):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    def tree_flatten_with_keys(
        self,
    ) -> tuple[list[tuple[GetAttrKey, AnyArray]], tuple[bytes | None, str]]:
        """Return the leaves of this pytree with their keys, and its static part.

        The static part is the bytes of the times, or None if they are traced, and the name of the
        interpolation. Known times are static so that `solve` can still cut time at them.
        """
        names = ["values", "ts"] if self._has_traced_times else ["values"]
        leaves = [(GetAttrKey(name), getattr(self, name)) for name in names]
        return leaves, (None if self._has_traced_times else self.ts.tobytes(), self.interpolation)

    @classmethod
    def tree_unflatten(cls, static: tuple[bytes | None, str], leaves: Sequence[AnyArray]) -> Self:
        """Rebuild the pytree from its static part and its leaves, without checking them."""
        signal = object.__new__(cls)  # JAX also rebuilds pytrees around placeholders and batches.
        signal.values, *traced_times = leaves
        signal.ts = traced_times[0] if static[0] is None else np.frombuffer(static[0])
        signal.interpolation, signal._has_traced_times = static[1], static[0] is None
        return signal

    def __call__(self, t: ArrayLike) -> Array:
        """Return the input at times `t`. A time out of range is an error, or NaN if traced."""
        if not is_traced(t, self.ts):
            require_cover(self, float(np.min(t)), float(np.max(t)))
        pieces, t, knots = jnp.asarray(pieces_of(self)), jnp.asarray(t), jnp.asarray(self.ts)
        piece = jnp.clip(jnp.searchsorted(knots, t, side="right") - 1, 0, len(knots) - 2)
        since = (t - knots[piece])[..., None]
        value = jnp.polyval(pieces[:, piece], since)
        # The last sample is returned exactly. A sloping piece still gives the derivatives there.
        last = jnp.broadcast_to(self.values[-1].ravel(), value.shape)
        if self.interpolation == "hold":
            last = last + 0 * value  # The product carries over the NaN of a refused signal.
        else:
            last = lax.stop_gradient(last) + (value - lax.stop_gradient(value))
        value = jnp.where((t >= knots[-1])[..., None], last, value)
        value = jnp.where(covers(self, t)[..., None], value, jnp.nan)
        return value.reshape(t.shape + self.values.shape[1:])

    def __repr__(self) -> str:
        if not hasattr(self.values, "shape") or self._has_traced_times:
            return f"Signal({self.ts!r}, {self.values!r}, {self.interpolation!r})"
        return (
            f"Signal({len(self.ts)} samples of shape {self.values.shape[1:]}, "
            f"t from {self.ts[0]:g} to {self.ts[-1]:g}, {self.interpolation})"
        )


def pieces_of(signal: Signal) -> AnyArray:
    """Return the signal's polynomial pieces, in the form that `spline.py` describes.

    Bad samples are refused, or give NaN if they are traced.
    """
    if signal._pieces is not None:
        return signal._pieces
    ts, values = signal.ts, signal.values
    if ts.ndim != 1 or len(ts) < 2 or values.shape[:1] != ts.shape:
        raise ValueError(
            f"a Signal needs times of shape (S,), S >= 2, and values of shape (S, ...), but "
            f"got {ts.shape} and {values.shape}. Put time along the first axis. For a batch of "
            "signals, use jax.vmap."
        )
    ts = ts.astype(working_dtype()) if is_traced(ts) else np.asarray(ts, float)
    samples = (values if is_traced(values) else as_inexact(values)).reshape(len(ts), -1)
    _refuse_known_faults(ts, samples)
    spacings = (ts[1:] - ts[:-1])[:, None]
    if is_traced(ts, samples):
        return _traced_pieces(spacings, samples, signal.interpolation)
    pieces = spline.pieces_through(spacings, samples, signal.interpolation)
    if signal.interpolation == "cubic":
        _refuse_overshoot(ts, samples, spline.wild_swings(spacings, samples, pieces))
    return pieces


def covers(signal: Signal, t: AnyArray) -> AnyArray:
    """Return whether each of the times `t` lies within the signal's range."""
    xp = jnp if is_traced(signal.ts) else np
    first, last = xp.asarray(signal.ts)[np.array([0, -1])]
    margin = END_ROUNDINGS * np.finfo(signal.ts.dtype).eps * xp.maximum(abs(first), abs(last))
    return (t >= first - margin) & (t <= last + margin)


def require_cover(signal: Signal, first: float, last: float) -> None:
    """Refuse a span of time that reaches outside the signal's range."""
    for t in (first, last):
        if not covers(signal, np.asarray(t)) and not np.isnan(t):
            raise ValueError(
                f"the Signal covers the range t = {signal.ts[0]:.10g} to {signal.ts[-1]:.10g}, "
                f"but t = {t:.10g} lies outside it. Extend the signal, or keep t0 and the times "
                "within its range."
            )


@functools.partial(jax.jit, static_argnums=2)
def _traced_pieces(spacings: Array, samples: Array, interpolation: str) -> Array:
    """Return the pieces through traced samples, or NaN if known ones would have been refused."""
    dtype = jax.dtypes.canonicalize_dtype(complex if jnp.iscomplexobj(samples) else float)
    is_sound = jnp.isfinite(samples).all() & ((spacings > 0) & (spacings < jnp.inf)).all()
    spacings, samples = spacings.astype(dtype), samples.astype(dtype)
    pieces = spline.pieces_through(spacings, samples, interpolation)
    if interpolation == "cubic":
        is_sound &= ~(spline.wild_swings(spacings, samples, pieces) > 0).any()
    return nan_unless(is_sound, jnp.asarray(pieces))


def _refuse_known_faults(ts: AnyArray, samples: AnyArray) -> None:
    """Check the times `(S,)` and the samples `(S, channels)`, as far as they are not traced."""
    finite = np.ones(len(ts), bool) if is_traced(ts) else np.isfinite(ts)
    finite &= is_traced(samples) or np.isfinite(samples).all(1)
    if not finite.all():
        raise ValueError(
            f"sample {finite.argmin()} of the Signal is not finite. Leave such samples out: "
            "the times need not be even."
        )
    if not is_traced(ts) and (np.diff(ts) <= 0).any():
        at = (np.diff(ts) <= 0).argmax()
        raise ValueError(
            f"the times of a Signal must increase, but {ts[at + 1]:g} follows "
            f"{ts[at]:g}. Sort them and remove repeats. For a step, give its time once, "
            'with the new value, and pass interpolation="hold".'
        )


def _refuse_overshoot(ts: AnyArray, samples: AnyArray, swings: AnyArray) -> None:
    """Refuse a spline for which `spline.wild_swings` has found any `swings`."""
    if swings.any():
        step = (abs(np.diff(samples, axis=0)).max(1) / np.diff(ts)).argmax()
        raise ValueError(
            f"the Signal has a near-vertical step at t = {ts[step]:g}, which makes a cubic spline "
            f"swing to {swings.max():.3g}, far beyond the samples. Pass "
            'interpolation="hold" or "linear".'
        )
