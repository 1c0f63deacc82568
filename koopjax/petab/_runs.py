"""The runs that the measurements call for, and the state from which each starts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._fitting.posing.from_rest import FromRest
from koopjax.petab._conditions import Meanings
from koopjax.petab._dynamics import Dynamics
from koopjax.petab._evaluation import RUN, Params, Scope
from koopjax.petab._events import Events
from koopjax.petab._files import Row
from koopjax.petab._formulas import Formula
from koopjax.petab._sbml import Network


class Run(NamedTuple):
    """Measurements at a steady state are a run of their own, which starts there."""

    before: str  # The condition under which the model first comes to rest, or "" for none.
    condition: str
    is_steady: bool

    @classmethod
    def of(cls, row: Row) -> "Run":
        before = row.text("preequilibrationConditionId", "")
        return cls(before, row.text("simulationConditionId"), row.number("time") == np.inf)

    def __str__(self) -> str:
        after = f" after {self.before}" if self.before else ""
        return self.condition + after + (", steady" if self.is_steady else "")


class Experiment:
    """The model of all the runs, of which none is longer than the `span`."""

    def __init__(
        self,
        network: Network,
        parameters: Mapping[str, Formula],
        conditions: Mapping[str, Row],
        runs: Sequence[Run],
        span: float,
    ) -> None:
        self._runs = runs
        self._befores = list(dict.fromkeys(run.before for run in runs if run.before))
        # The earlier conditions follow the runs', so that one field serves for all.
        keys = [*(run.condition for run in runs), *self._befores]
        self.meanings = Meanings(network, parameters, [conditions[key] for key in keys])
        # A state that is kept from the earlier condition needs no initial value of its own.
        is_set = np.array([self.meanings.is_set(state) for state in network.states]).T
        has_rested = np.array([bool(run.before) for run in runs] + [False] * len(self._befores))
        is_kept = ~is_set & has_rested[:, None]
        initial = [
            self.meanings.initial(state, np.flatnonzero(~kept).tolist())
            for state, kept in zip(network.states, is_kept.T, strict=True)
        ]
        self._is_kept = is_kept[: len(runs)]
        self.dynamics = Dynamics(network, self.meanings, initial)
        self.events = Events(network, self.meanings, self.dynamics.field, span)
        if network.events and any(run.before or run.is_steady for run in runs):
            raise NotImplementedError("steady states of a model with events are not supported.")
        if self._befores:
            earlier = Meanings(network, parameters, [conditions[key] for key in self._befores])
            self._resting = Dynamics(network, earlier, list(map(earlier.initial, network.states)))
            self._rests_after = self._resting.last_switch()
        if any(run.is_steady for run in runs):
            self._settles_after = self.dynamics.last_switch()

    def x0(self, params: Params) -> Array:
        run, x = params[RUN], self.dynamics.initial(params)
        if self._befores:
            x = self._after_rest(self._rested(params)[jnp.asarray(self._places)[run]], params)
        x = self.events.with_marks(self.events.started(x, params))
        if any(steady := [each.is_steady for each in self._runs]):
            wanted = all(steady) or jnp.array(steady)[run]
            x = self.dynamics.steady(x, params, self._settles_after, wanted)
        return x

    @property
    def x0_to_fit(self) -> Any:
        """`x0`, in the form that `fit` compiles soonest."""
        count, dynamics = len(self._runs), self.dynamics
        is_steady = np.array([run.is_steady for run in self._runs])
        if is_steady.any() == bool(self._befores):
            return self.x0  # No run rests, or some may twice.
        if is_steady.any():
            return FromRest(
                np.arange(count)[:, None],
                is_steady,
                dynamics.initial,
                lambda params: Scope(params).scalar(self._settles_after),
                lambda x, _: x,
            )
        return FromRest(
            count + self._places[:, None],
            np.array([bool(run.before) for run in self._runs]),
            dynamics.initial,
            lambda params: Scope({**params, RUN: params[RUN] - count}).scalar(self._rests_after),
            self._after_rest,
        )

    @property
    def _places(self) -> np.ndarray:
        """Each run's among the earlier conditions."""
        return np.array([self._befores.index(r.before) if r.before else 0 for r in self._runs])

    def _after_rest(self, rested: Array, params: Params) -> Array:
        is_kept = jnp.asarray(self._is_kept)[params[RUN]]
        return jnp.where(is_kept, rested, self.dynamics.initial(params))

    def _rested(self, params: Params) -> Array:
        """The steady state under each earlier condition. Runs share it, so it is found once."""

        def under(condition: Any) -> Array:
            own = {**params, RUN: condition}
            return self._resting.steady(self._resting.initial(own), own, self._rests_after)

        count = len(self._befores)
        return under(0)[None] if count == 1 else jax.vmap(under)(jnp.arange(count))
