"""A model as the functions that the library takes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._cli.models.formulas import Formula
from koopjax._cli.models.model import TIME, Model


@dataclasses.dataclass(frozen=True)
class Field:
    """A model as `f(x, params)` or `f(x, params, u)`, and some formulas of its state.

    Time arrives as the input. If the model has sampled inputs, or the `outputs` need the time, it
    is the last entry of `x` instead. Between the states and that clock, `x` has the rate of
    infusion into each of the `infused` states, which only jumps change.
    """

    model: Model
    outputs: tuple[Formula, ...] = ()
    infused: tuple[str, ...] = ()

    @property
    def has_clock(self) -> bool:
        model = self.model
        return (model.uses_time and bool(model.inputs)) or model.needs_time(self.outputs)

    @property
    def width(self) -> int:
        return len(self.model.states) + len(self.infused) + self.has_clock

    def widened(self, x: np.ndarray, time: Any, rate: Any = 0) -> np.ndarray:
        """The model's states `x`, followed by the rates and the clock that this field has."""
        extras = [rate] * len(self.infused) + [time] * self.has_clock
        columns = [np.broadcast_to(each, x.shape[:-1])[..., None] for each in extras]
        return np.concatenate([x, *columns], axis=-1) if columns else x

    def inputs(self, signals: Any) -> Any:
        """What to pass as `inputs=`, given the signals of the model's own inputs, if it has any."""
        if self.model.inputs:
            return signals
        return _time if self.model.uses_time and not self.has_clock else None

    def __call__(self, x: Array, params: Mapping[str, Any], u: Any = None) -> Array:
        model = self.model
        values = self._values(x, params, u) | {name: u[i] for i, name in enumerate(model.inputs)}
        rates = model.evaluate(model.equations.values(), values)
        for at, name in enumerate(self.infused, len(rates)):
            rates[model.states.index(name)] += x[at]
        return _stacked(rates + [0.0] * len(self.infused) + [1.0] * self.has_clock, x)

    def observe(self, x: Array, params: Mapping[str, Any]) -> Array:
        """The model's states, and then the outputs."""
        outputs = self.model.evaluate(self.outputs, self._values(x, params))
        return jnp.concatenate([x[: len(self.model.states)], _stacked(outputs, x)])

    def event(self, x: Array, params: Mapping[str, Any]) -> Array:
        """The last of the outputs."""
        return self.observe(x, params)[-1]

    def _values(self, x: Array, params: Mapping[str, Any], time: Any = None) -> dict[str, Any]:
        states = {name: x[i] for i, name in enumerate(self.model.states)}
        return {**dict.fromkeys(TIME, x[-1] if self.has_clock else time), **params, **states}


def _stacked(values: list[Any], like: Array) -> Array:
    return jnp.stack([jnp.asarray(value, like.dtype) for value in values])


def _time(t: Array) -> Array:
    return t
