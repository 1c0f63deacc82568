"""A reaction network under some conditions, as the field that `solve` and `fit` take."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

import koopjax
from koopjax._checks import working_dtype
from koopjax._types import Mask, Scalar, StateVector
from koopjax.petab._conditions import Meanings
from koopjax.petab._evaluation import NamedParams, Scope
from koopjax.petab._formulas import ONE, ZERO, FormulaTree, call, parts
from koopjax.petab._sbml import Network
from koopjax.petab._triggers import step_times


class Dynamics:
    """The field, the initial state and the steady state of a network.

    The `params` of each method hold the estimated parameters, and under `RUN` the index of the
    condition. A state may have further entries after the model's own, which stay as they are.

    Args:
        network: The model.
        meanings: What its names mean under the conditions.
        initial: The rewritten formula for each state's initial value.
    """

    def __init__(self, network: Network, meanings: Meanings, initial: list[FormulaTree]) -> None:
        self._stoichiometry, self._initial = network.stoichiometry, initial
        self._fluxes = list(map(meanings.during, network.fluxes))
        self._volumes = list(map(meanings.during, network.volumes))
        for volume, size in zip(network.volumes, self._volumes, strict=True):
            if not meanings.stays(size):
                raise NotImplementedError(
                    f"compartments that change in size between events, as {volume.value} does, "
                    "are not supported for concentrations. Give its species hasOnlySubstanceUnits."
                )
        self.is_driven = any("time" in flux.kinds for flux in self._fluxes)

    @property
    def inputs(self) -> Callable[[Array], Array] | None:
        """The `inputs` for `solve` and `fit`: the time itself if the rates depend on it."""
        return _clock if self.is_driven else None

    def field(self, x: StateVector, params: NamedParams, t: Scalar | None = None) -> StateVector:
        """Return the rate of change of the state `x`."""
        scope = Scope(params, x, t)
        fluxes, order = scope.grouped(self._fluxes)
        matrix = self._stoichiometry[:, order].astype(working_dtype())
        change = jnp.matmul(matrix, fluxes, precision="highest")
        change = change if set(self._volumes) == {ONE} else change / scope.vector(self._volumes)
        return change if len(change) == len(x) else jnp.pad(change, (0, len(x) - len(change)))

    def initial(self, params: NamedParams) -> StateVector:
        """Return the initial state that the model and the condition give."""
        return Scope(params).vector(self._initial)

    def last_switch(self) -> FormulaTree:
        """Return the time after which the field is constant, and a steady state can be sought."""
        if (times := step_times(self._fluxes)) is None:
            raise NotImplementedError(
                "steady states are not supported where the rates depend on the time, except "
                "through steps such as time > 5."
            )
        return call("max", ZERO, *times.values())

    def steady(
        self,
        x: StateVector,
        params: NamedParams,
        last_switch: FormulaTree,
        wanted: Mask | bool = True,
    ) -> StateVector:
        """Return the steady state that is reached from `x`, or `x` itself unless `wanted`.

        `last_switch` is the formula that the method of that name returns.
        """

        def field(x: StateVector, params: NamedParams, t: Scalar = math.inf) -> StateVector:
            """Return the rate, or 0 unless `wanted`. The default time is after every switch."""
            return jnp.where(wanted, self.field(x, params, t), 0)

        # First integrate up to the last switch, unless its formula holds no parameter and no number
        # but 0.
        if any(part.kind == "name" or part.value for part in _leaves(last_switch)):
            until = Scope(params).scalar(last_switch)[None]
            x = koopjax.solve(field, x, until, params, inputs=_clock, throw=False).ys[0]
        return koopjax.solve(field, x, [np.inf], params, throw=False).ys[0]


def _clock(t: Array) -> Array:
    """Return the time itself, as the input through which the field reads it."""
    return t


def _leaves(formula: FormulaTree) -> list[FormulaTree]:
    """Return the nodes of a formula that have no arguments."""
    return [part for part in parts([formula]) if not part.arguments]
