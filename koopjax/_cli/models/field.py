"""A model as the functions that the library takes: its field, its observables and its event."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax import Signal
from koopjax._cli.models.formulas import Formula, Values
from koopjax._cli.models.model import TIME, ModelSpec
from koopjax._types import ArrayLike, Scalar, StateVector

Signals = Signal | Sequence[Signal | None] | None
"""The samples of a model's inputs: one signal, one for each run, or None if it has no inputs."""


@dataclasses.dataclass(frozen=True)
class Field:
    """A model as `f(x, params)` or `f(x, params, u)`, with some formulas of its state.

    The vector `x` holds these parts, in order:

    1. The model's states.
    2. The rate of infusion into each of the `infused` states, which only jumps change.
    3. A *clock*, which is the time, if `has_clock`. Otherwise the time arrives as the input `u`.

    Attributes:
        outputs: The formulas that `observe` reports after the states.
        infused: The states that receive a dose at a steady rate.
    """

    model: ModelSpec
    outputs: tuple[Formula, ...] = ()
    infused: tuple[str, ...] = ()

    @property
    def has_clock(self) -> bool:
        """Whether `x` holds the time as its last entry.

        It must if the equations read the time while `u` carries the inputs, or if the `outputs`
        read the time.
        """
        model = self.model
        return (model.uses_time and bool(model.inputs)) or model.needs_time(self.outputs)

    @property
    def width(self) -> int:
        """The length of `x`, with its rates of infusion and its clock."""
        return len(self.model.states) + len(self.infused) + self.has_clock

    def widened(self, x: np.ndarray, time: ArrayLike, rate: ArrayLike = 0) -> np.ndarray:
        """Return the model's states `(..., m)`, followed by this field's rates and its clock.

        `time` and `rate` are the values for the added entries, and broadcast to `(...)`.
        """
        extras = [rate] * len(self.infused) + [time] * self.has_clock
        columns = [np.broadcast_to(extra, x.shape[:-1])[..., None] for extra in extras]
        return np.concatenate([x, *columns], axis=-1) if columns else x

    def inputs(self, signals: Signals) -> Signals | Callable[[Array], Array]:
        """Return what to pass as `inputs=`: the model's `signals`, the time itself, or None."""
        if self.model.inputs:
            return signals
        return _time if self.model.uses_time and not self.has_clock else None

    def __call__(self, x: StateVector, params: Values, u: Any = None) -> StateVector:
        """Return the rate of change of `x`. `u` is the vector of inputs, or the time, or None."""
        model = self.model
        values = self._values(x, params, u) | {name: u[i] for i, name in enumerate(model.inputs)}
        rates = model.evaluate(model.equations.values(), values)
        for rate_index, name in enumerate(self.infused, len(rates)):
            rates[model.states.index(name)] += x[rate_index]
        return _stacked(rates + [0.0] * len(self.infused) + [1.0] * self.has_clock, x)

    def observe(self, x: StateVector, params: Values) -> Array:
        """Return the model's states, followed by the values of the `outputs`."""
        outputs = self.model.evaluate(self.outputs, self._values(x, params))
        return jnp.concatenate([x[: len(self.model.states)], _stacked(outputs, x)])

    def event(self, x: StateVector, params: Values) -> Array:
        """Return the last of the `outputs`. A state stops when this value falls through zero."""
        return self.observe(x, params)[-1]

    def _values(self, x: StateVector, params: Values, time: Scalar | None = None) -> dict[str, Any]:
        """Return the time, the parameters and the states, by the names that formulas use."""
        states = {name: x[i] for i, name in enumerate(self.model.states)}
        return {**dict.fromkeys(TIME, x[-1] if self.has_clock else time), **params, **states}


def _stacked(values: Sequence[Scalar], like: Array) -> Array:
    """Return the numbers as a vector with the dtype of `like`."""
    return jnp.stack([jnp.asarray(value, like.dtype) for value in values])


def _time(t: Array) -> Array:
    """Return the time itself, as the input `u` through which the field reads it."""
    return t
