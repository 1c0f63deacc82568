"""A network under some conditions, as the field that `solve` and `fit` take."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import koopjax
from koopjax._checks import working_dtype
from koopjax.petab._conditions import Meanings
from koopjax.petab._evaluation import Params, Scope
from koopjax.petab._formulas import ONE, ZERO, Formula, call, parts
from koopjax.petab._sbml import Network
from koopjax.petab._triggers import step_times


class Dynamics:
    """Each function takes the estimated parameters, and the run's position among the conditions.

    A state may have further entries after the model's own. They stay as they are.
    """

    def __init__(self, network: Network, meanings: Meanings, initial: list[Formula]) -> None:
        self._stoichiometry, self._initial = network.stoichiometry, initial
        self._fluxes = list(map(meanings.during, network.fluxes))
        self._volumes = list(map(meanings.during, network.volumes))
        for written, size in zip(network.volumes, self._volumes, strict=True):
            if not meanings.stays(size):
                raise NotImplementedError(
                    f"compartments that change in size between events, as {written.value} does, "
                    "are not supported for concentrations. Give its species hasOnlySubstanceUnits."
                )
        self.is_driven = any("time" in flux.kinds for flux in self._fluxes)

    @property
    def inputs(self) -> Any:
        return _clock if self.is_driven else None

    def field(self, x: Array, params: Params, t: Any = None) -> Array:
        scope = Scope(params, x, t)
        fluxes, order = scope.grouped(self._fluxes)
        matrix = self._stoichiometry[:, order].astype(working_dtype())
        change = jnp.matmul(matrix, fluxes, precision="highest")
        change = change if set(self._volumes) == {ONE} else change / scope.vector(self._volumes)
        return change if len(change) == len(x) else jnp.pad(change, (0, len(x) - len(change)))

    def initial(self, params: Params) -> Array:
        """The state that the model and the condition give."""
        return Scope(params).vector(self._initial)

    def last_switch(self) -> Formula:
        """The time after which the field stays as it is, so that a steady state can be sought."""
        if (times := step_times(self._fluxes)) is None:
            raise NotImplementedError(
                "steady states are not supported where the rates depend on the time, except "
                "through steps such as time > 5."
            )
        return call("max", ZERO, *times.values())

    def steady(self, x: Array, params: Params, last_switch: Formula, wanted: Any = True) -> Array:
        """Where the motion from `x` comes to rest. Unless `wanted`, it stays at `x`."""

        def field(x: Array, params: Params, t: Any = math.inf) -> Array:
            return jnp.where(wanted, self.field(x, params, t), 0)

        if any(part.kind == "name" or part.value for part in _leaves(last_switch)):
            until = Scope(params).scalar(last_switch)[None]
            x = koopjax.solve(field, x, until, params, inputs=_clock, throw=False).ys[0]
        return koopjax.solve(field, x, [np.inf], params, throw=False).ys[0]


def _clock(t: Array) -> Array:
    return t


def _leaves(formula: Formula) -> list[Formula]:
    return [part for part in parts([formula]) if not part.arguments]
