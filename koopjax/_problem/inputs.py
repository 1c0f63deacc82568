"""The inputs of one run or of many, in the form that the integrator reads.

Time is cut into segments at a signal's knots. Within one, the input is a function of the time
since the segment began and of a few numbers, the segment's *context*. For a signal those are
the start's offset into the polynomial piece, and the piece's coefficients: if they are complex, all
the real parts and then all the imaginary ones. For a function they are the start, and which run's
function it is.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import is_traced
from koopjax._problem.scanning import breaks
from koopjax._problem.signal import Signal, covers, pieces_of, require_cover
from koopjax._types import AnyArray, ArrayModule, Scalar


class Inputs:
    """One input for all the runs, or one for each. Each is a `Signal`, a function or None."""

    def __init__(self, inputs: Sequence[Any]) -> None:
        distinct = {id(u): u for u in inputs}
        self._sources = list(distinct.values())
        number = {key: i for i, key in enumerate(distinct)}
        self._source = [number[id(u)] for u in inputs]
        self._sampled = all(isinstance(u, Signal) for u in self._sources)
        self._is_complex = self._sampled and any(np.iscomplexobj(u.values) for u in self._sources)
        self.width = 0
        """The length of a context. It is zero where there is no input."""
        if self._sampled:
            self._pieces = [pieces_of(u) for u in self._sources]
            shapes = {u.values.shape[1:] for u in self._sources}
            if len(shapes) > 1:
                raise ValueError(f"the runs' signals have samples of different shapes: {shapes}.")
            self._coefficients = max(map(len, self._pieces)) * math.prod(shapes.pop())
            self.width = 1 + self._coefficients * (2 if self._is_complex else 1)
        elif all(callable(u) and not isinstance(u, Signal) for u in self._sources):
            self.width = 2
        elif any(u is not None for u in self._sources):
            raise TypeError(
                "inputs must be a Signal or a function u(t), of one kind for all runs. Wrap "
                "samples in Signal(ts, values), with one column for each channel."
            )

    @property
    def are_functions(self) -> bool:
        return bool(self.width) and not self._sampled

    @property
    def has_traced_samples(self) -> bool:
        """Whether some signal's samples belong to a JAX transformation."""
        return self._sampled and is_traced(self._pieces)

    def read(self, context: Array, since: Array) -> Array:
        """The input at the signed time `since` the start of a segment."""
        if self._sampled:
            powers = (
                jax.lax.complex(*jnp.split(context[1:], 2)) if self._is_complex else context[1:]
            )
            value, *lower = powers.reshape(-1, *self._sources[0].values.shape[1:])
            for coefficient in lower:
                value = value * (context[0] + since) + coefficient
            return value
        values = jax.eval_shape(lambda t: [u(t) for u in self._sources], since)
        is_complex = any(value.dtype.kind == "c" for value in jax.tree.leaves(values))
        dtype = jnp.result_type(since.dtype, 1j) if is_complex else since.dtype
        branches = [lambda t, u=u: jnp.asarray(u(t), dtype) for u in self._sources]
        return jax.lax.switch(jnp.round(context[1]).astype(int), branches, context[0] + since)

    def knots(self, run: int, first: Scalar, last: Scalar) -> Any:
        """The times `(K,)` that no step may cross. Where times are traced, some lie beyond.

        The result is None for a function that cannot be scanned: see `scanning.breaks`.
        """
        source = self._sources[self._number(run)]
        if source is None:
            return np.empty(0)
        if not self._sampled:
            return breaks(source, first, last)
        if is_traced(first, last, source.ts):
            return source.ts
        first, last = float(first), float(last)
        require_cover(source, first, last)
        # A knot within rounding of either end would only make a segment of no length.
        slack = 8 * np.finfo(float).eps * max(abs(first), abs(last))
        ts = np.asarray(source.ts, float)
        return ts[slice(*np.searchsorted(ts, [first + slack, last - slack]))]

    def contexts(self, run: int, starts: AnyArray, ends: AnyArray, xp: ArrayModule) -> AnyArray:
        """The contexts `(..., width)` of the segments from `starts` to `ends`, each `(...)`.

        A segment that lies outside a signal's range has NaN in its context.
        """
        source = self._sources[self._number(run)]
        if source is None:
            return xp.zeros((*starts.shape, 0))
        if not self._sampled:
            return xp.stack([starts, xp.full_like(starts, self._number(run))], -1)
        knots, middles = xp.asarray(source.ts), (starts + ends) / 2
        piece = xp.clip(xp.searchsorted(knots, middles) - 1, 0, len(knots) - 2)
        offset = xp.where(covers(source, middles), starts - knots[piece], np.nan)
        # Times that are known give offsets in double precision, even beside traced samples.
        xp = jnp if self.has_traced_samples else xp
        powers = xp.asarray(self._pieces[self._number(run)]).swapaxes(0, 1)
        powers = powers.reshape(len(powers), -1)
        powers = xp.pad(powers, ((0, 0), (self._coefficients - powers.shape[1], 0)))[piece]
        parts = [powers.real, powers.imag] if self._is_complex else [powers]
        return xp.concatenate([offset[..., None], *parts], -1)

    def _number(self, run: int) -> int:
        return self._source[run % len(self._source)]
