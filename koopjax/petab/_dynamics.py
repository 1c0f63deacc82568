"""A network under some conditions, as the field and the events that `solve` and `fit` take."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import koopjax
from koopjax._checks import working_dtype
from koopjax.petab._conditions import Meanings
from koopjax.petab._evaluation import Scope
from koopjax.petab._files import reading
from koopjax.petab._formulas import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Formula,
    call,
    name,
    number,
    parts,
    rewriter,
)
from koopjax.petab._sbml import Network, Trigger

Params = Mapping[str, Any]

_LEAN = 1e-37  # Gives a gap the right sign where both sides are equal, as in time > 0 at the start.


class Dynamics:
    """Each function takes the estimated parameters, and the run's position among the conditions."""

    def __init__(self, network: Network, meanings: Meanings) -> None:
        for key in sorted(network.compartments):
            if meanings.during(name(key)).moves:
                raise NotImplementedError(
                    f"compartments that change in size, as {key} does, are not supported for "
                    "concentrations. Give its species hasOnlySubstanceUnits."
                )
        self._stoichiometry = network.stoichiometry
        self._fluxes = list(map(meanings.during, network.fluxes))
        self._volumes = list(map(meanings.during, network.volumes))
        self._resets = [_Reset(each, network.states, meanings) for each in network.triggers]
        self._initial = [meanings.at_start(name(state)) for state in network.states]
        self.is_driven = any("time" in flux.kinds for flux in self._fluxes)

    @property
    def inputs(self) -> Any:
        return _clock if self.is_driven else None

    @property
    def events(self) -> list[Any]:
        return [koopjax.Event(each.gap, reset=each.apply, direction=-1) for each in self._resets]

    def field(self, x: Array, params: Params, t: Any = None) -> Array:
        scope = Scope(params, x, t)
        fluxes, order = scope.grouped(self._fluxes)
        matrix = self._stoichiometry[:, order].astype(working_dtype())
        change = jnp.matmul(matrix, fluxes, precision="highest")
        return change if set(self._volumes) == {ONE} else change / scope.vector(self._volumes)

    def initial(self, params: Params) -> Array:
        """The state that the model and the condition give."""
        return Scope(params).vector(self._initial)

    def started(self, x: Array, params: Params) -> Array:
        """`x` after the events that come at the very start."""
        before = Scope(params, x, 0.0)
        for each in self._resets:
            if not each.true_before:
                x = jnp.where(before.scalar(each.condition), each.apply(x, params, 0.0), x)
        return x

    def last_switch(self) -> Formula:
        """The time after which the field stays as it is, so that a steady state can be sought."""
        if self._resets:
            raise NotImplementedError("steady states of a model with events are not supported.")
        times = {
            part: _crossing(call("minus", *part.arguments))
            for part in parts(self._fluxes)
            if part.kind in COMPARISONS and "time" in part.kinds
        }
        held = rewriter(lambda part: None if times.get(part) is None else name("switch"))
        if any("time" in held(flux).kinds for flux in self._fluxes):
            raise NotImplementedError(
                "steady states are not supported where the rates depend on the time, except "
                "through steps such as time > 5."
            )
        return call("max", ZERO, *(time for time in times.values() if time is not None))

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


def _crossing(gap: Formula) -> Formula | None:
    """When `gap` is zero, if it is a straight line in time."""
    if "state" in gap.kinds or not _is_straight(gap):
        return None
    first, second = (rewriter({TIME: t}.get)(gap) for t in (ZERO, ONE))
    slope = call("minus", first, second)
    return call("piecewise", call("divide", first, slope), call("neq", slope, ZERO), ZERO)


def _is_straight(formula: Formula) -> bool:
    timed = [part for part in formula.arguments if "time" in part.kinds]
    is_linear = (
        formula.kind in ("plus", "minus")
        or (formula.kind == "times" and len(timed) == 1)
        or (formula.kind == "divide" and "time" not in formula.arguments[1].kinds)
    )
    return not timed or (is_linear and all(map(_is_straight, timed)))


class _Reset:
    """An event of SBML, as a gap that falls through zero and the state that follows."""

    def __init__(self, trigger: Trigger, states: list[str], meanings: Meanings) -> None:
        with reading(trigger.label):
            self.true_before = trigger.true_before
            self.condition = meanings.during(trigger.condition)
            self._gap = _gap(self.condition)
            self._after = [meanings.during(trigger.assignments.get(s, name(s))) for s in states]

    def gap(self, x: Array, params: Params, t: Any) -> Array:
        return Scope(params, x, t).scalar(self._gap)

    def apply(self, x: Array, params: Params, t: Any) -> Array:
        return Scope(params, x, t).vector(self._after)


def _gap(condition: Formula) -> Formula:
    """A formula that is negative where `condition` is true, and positive where it is false."""
    if not condition.moves:
        return call("piecewise", number(-math.inf), condition, number(math.inf))
    match condition.kind, condition.arguments:
        case (("lt" | "leq"), (left, right)) | (("gt" | "geq"), (right, left)):
            lean = number(_LEAN if condition.kind in ("lt", "gt") else -_LEAN)
            return call("plus", call("minus", left, right), lean)
        case "eq", (left, right) if TIME in (left, right) and not (left.moves and right.moves):
            return _gap(call("geq", TIME, right if left is TIME else left))
        case "not", (inner,) if "eq" not in inner.kinds:
            return call("minus", _gap(inner))
        case "and", inner if not any(part.moves and "eq" in part.kinds for part in inner):
            return call("max", *map(_gap, inner))
        case "or", inner if not any(part.moves and "eq" in part.kinds for part in inner):
            return call("min", *map(_gap, inner))
    raise NotImplementedError(
        f"this trigger's {condition.kind!r} is not supported. Write it with inequalities"
    )
