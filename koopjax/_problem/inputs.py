"""The inputs of one run or of many, in the form that the integrator reads.

Time is cut into segments at a signal's knots. Within one, the input is a function of the time
since the segment began and of a few numbers, the segment's *context*.

- For a signal, the context is the offset of the segment's start into its polynomial piece, and then
  the piece's coefficients, highest power first. Complex ones are stored as all the real parts and
  then all the imaginary parts.
- For a function, it is the time at which the segment starts, and the index of the run's function.

A *run* here is one of a fit's measured trajectories. Outside a fit there is only run 0.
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
from koopjax._problem.signal import END_ROUNDINGS, Signal, covers, pieces_of, require_cover
from koopjax._types import AnyArray, ArrayModule, Scalar


class Inputs:
    """One input for all the runs, or one for each. Each is a `Signal`, a function or None.

    An input that several runs share is kept, and traced, only once.

    Attributes:
        width: The length of a context. It is zero where there is no input.
    """

    def __init__(self, inputs: Sequence[Any]) -> None:
        distinct = {id(u): u for u in inputs}
        self._distinct = list(distinct.values())
        number = {key: i for i, key in enumerate(distinct)}
        self._index_of_run = [number[id(u)] for u in inputs]
        self._are_signals = all(isinstance(u, Signal) for u in self._distinct)
        self._is_complex = self._are_signals and any(
            np.iscomplexobj(u.values) for u in self._distinct
        )
        self.width = 0
        if self._are_signals:
            self._pieces = [pieces_of(u) for u in self._distinct]
            shapes = {u.values.shape[1:] for u in self._distinct}
            if len(shapes) > 1:
                raise ValueError(f"the runs' signals have samples of different shapes: {shapes}.")
            self._coefficient_count = max(map(len, self._pieces)) * math.prod(shapes.pop())
            self.width = 1 + self._coefficient_count * (2 if self._is_complex else 1)
        elif all(callable(u) and not isinstance(u, Signal) for u in self._distinct):
            self.width = 2
        elif any(u is not None for u in self._distinct):
            raise TypeError(
                "inputs must be a Signal or a function u(t), of one kind for all runs. Wrap "
                "samples in Signal(ts, values), with one column for each channel."
            )

    @property
    def are_functions(self) -> bool:
        """Whether the inputs are functions of time, and not signals or None."""
        return bool(self.width) and not self._are_signals

    @property
    def has_traced_samples(self) -> bool:
        """Whether some signal's samples belong to a JAX transformation."""
        return self._are_signals and is_traced(self._pieces)

    def read(self, context: Array, since: Array) -> Array:
        """Return the input at the signed time `since` the start of a segment with this context."""
        if self._are_signals:
            coefficients = (
                jax.lax.complex(*jnp.split(context[1:], 2)) if self._is_complex else context[1:]
            )
            value, *lower = coefficients.reshape(-1, *self._distinct[0].values.shape[1:])
            for coefficient in lower:
                value = value * (context[0] + since) + coefficient
            return value
        values = jax.eval_shape(lambda t: [u(t) for u in self._distinct], since)
        is_complex = any(value.dtype.kind == "c" for value in jax.tree.leaves(values))
        dtype = jnp.result_type(since.dtype, 1j) if is_complex else since.dtype
        branches = [lambda t, u=u: jnp.asarray(u(t), dtype) for u in self._distinct]
        return jax.lax.switch(jnp.round(context[1]).astype(int), branches, context[0] + since)

    def knots(self, run: int, first: Scalar, last: Scalar) -> Any:
        """Return a vector of the times from `first` to `last` that no step of this run may cross.

        Where times are traced, some of the knots may lie outside that range. The result is None for
        a function that cannot be scanned: see `scanning.breaks`.
        """
        source = self._distinct[self._index(run)]
        if source is None:
            return np.empty(0)
        if not self._are_signals:
            return breaks(source, first, last)
        if is_traced(first, last, source.ts):
            return source.ts
        first, last = float(first), float(last)
        require_cover(source, first, last)
        # A knot within rounding of either end would only make a segment of no length.
        margin = END_ROUNDINGS * np.finfo(float).eps * max(abs(first), abs(last))
        ts = np.asarray(source.ts, float)
        return ts[slice(*np.searchsorted(ts, [first + margin, last - margin]))]

    def contexts(self, run: int, starts: AnyArray, ends: AnyArray, xp: ArrayModule) -> AnyArray:
        """Return the contexts `(..., width)` of the segments from `starts` to `ends`, each `(...)`.

        A segment that lies outside a signal's range has NaN in its context.
        """
        source = self._distinct[self._index(run)]
        if source is None:
            return xp.zeros((*starts.shape, 0))
        if not self._are_signals:
            return xp.stack([starts, xp.full_like(starts, self._index(run))], -1)
        knots, middles = xp.asarray(source.ts), (starts + ends) / 2
        piece = xp.clip(xp.searchsorted(knots, middles) - 1, 0, len(knots) - 2)
        offset = xp.where(covers(source, middles), starts - knots[piece], np.nan)
        # Times that are known give offsets in double precision, even beside traced samples.
        xp = jnp if self.has_traced_samples else xp
        table = xp.asarray(self._pieces[self._index(run)]).swapaxes(0, 1)
        table = table.reshape(len(table), -1)
        # A signal of lower degree than another run's gets zeros for its highest powers.
        table = xp.pad(table, ((0, 0), (self._coefficient_count - table.shape[1], 0)))[piece]
        parts = [table.real, table.imag] if self._is_complex else [table]
        return xp.concatenate([offset[..., None], *parts], -1)

    def _index(self, run: int) -> int:
        """Return the position of a run's input among the distinct ones."""
        # The remainder lets a single input serve every run.
        return self._index_of_run[run % len(self._index_of_run)]
