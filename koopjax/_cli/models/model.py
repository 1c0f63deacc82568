"""A system of equations as a model file states it, and the vector field that it makes."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._cli.models.formulas import Formula

TIME = ("t", "time")
"""The names of time in a formula, unless the model gives them another meaning."""


class Quantity(NamedTuple):
    """A parameter or an initial state: a first guess for `fit`, unless it is fixed."""

    value: float
    fixed: bool = False
    min: float = -math.inf
    max: float = math.inf


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """The sections of a model file. Definitions come after those that they use."""

    path: str
    equations: dict[str, Formula]
    definitions: dict[str, Formula]
    parameters: dict[str, Quantity]
    initial: dict[str, Quantity]
    box: dict[str, tuple[float, float]]
    sigma: dict[str, float | str]
    inputs: tuple[str, ...]
    interpolation: str
    start: float | None

    @property
    def states(self) -> list[str]:
        return list(self.equations)

    @property
    def params(self) -> dict[str, float]:
        return {name: quantity.value for name, quantity in self.parameters.items()}

    @functools.cached_property
    def used(self) -> set[str]:
        """The names on which the equations depend."""
        used = set().union(*(formula.names for formula in self.equations.values()))
        for name, formula in reversed(self.definitions.items()):
            if name in used:
                used |= formula.names
        return used

    @property
    def uses_time(self) -> bool:
        own = {*self.equations, *self.definitions, *self.parameters, *self.inputs}
        return bool(self.used.intersection(TIME) - own)


@dataclasses.dataclass(frozen=True)
class Field:
    """A model as `f(x, params)` or `f(x, params, u)`.

    `x` holds the model's states, then the `carried` parameters, which differ from one state to
    the next. Time arrives as the input; in a model with sampled inputs it is the last entry of `x`.
    """

    model: Model
    carried: tuple[str, ...] = ()

    @property
    def has_clock(self) -> bool:
        return self.model.uses_time and bool(self.model.inputs)

    def with_clock(self, x: np.ndarray, time: Any) -> np.ndarray:
        """`x` with `time` as a last component, if this field has one for it."""
        if not self.has_clock:
            return x
        return np.concatenate([x, np.broadcast_to(time, x.shape[:-1])[..., None]], axis=-1)

    def inputs(self, signals: Any) -> Any:
        """What to pass as `inputs=`, given the signals of the model's own inputs, if it has any."""
        if self.model.inputs:
            return signals
        return _time if self.model.uses_time else None

    def __call__(self, x: Array, params: Mapping[str, Any], u: Any = None) -> Array:
        model = self.model
        values = {**dict.fromkeys(TIME, x[-1] if self.has_clock else u), **params}
        values.update({name: x[i] for i, name in enumerate([*model.states, *self.carried])})
        values.update({name: u[i] for i, name in enumerate(model.inputs)})
        for name, formula in model.definitions.items():
            if name in model.used:
                values[name] = formula(values)
        rates = [formula(values) for formula in model.equations.values()]
        rates += [0.0] * len(self.carried) + [1.0] * self.has_clock
        return jnp.stack([jnp.asarray(rate, x.dtype) for rate in rates])


def _time(t: Array) -> Array:
    return t
