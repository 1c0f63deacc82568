"""The runs that the measurements call for, and the state from which each starts.

A run may begin with a *pre-equilibration*: the model comes to rest under an earlier condition, and
that steady state is the initial state, except for what the run's own condition sets.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from koopjax._fitting.posing.from_rest import FromRest
from koopjax._types import Indices, StateBatch, StateVector
from koopjax.petab._conditions import Meanings
from koopjax.petab._dynamics import Dynamics
from koopjax.petab._evaluation import RUN, NamedParams, Scope
from koopjax.petab._events import Events
from koopjax.petab._files import PetabRow
from koopjax.petab._formulas import FormulaTree
from koopjax.petab._sbml import Network


class RunKey(NamedTuple):
    """What identifies a run. Measurements that agree in all three fields belong to the same one.

    Attributes:
        before: The condition under which the model first comes to rest, or "" for none.
        condition: The condition under which the run is simulated.
        is_steady: Whether the measurements are at an infinite time. Those are a run of their own,
            which starts at the steady state.
    """

    before: str
    condition: str
    is_steady: bool

    @classmethod
    def of(cls, row: PetabRow) -> "RunKey":
        """Return the run to which a row of the table of measurements belongs."""
        before = row.text("preequilibrationConditionId", "")
        return cls(before, row.text("simulationConditionId"), row.number("time") == np.inf)

    def __str__(self) -> str:
        after = f" after {self.before}" if self.before else ""
        return self.condition + after + (", steady" if self.is_steady else "")


class Experiment:
    """The model of all the runs: their field, their events and their initial states.

    Args:
        network: The model.
        parameters: What each name in the table of parameters stands for.
        conditions: The rows of the table of conditions, by id.
        runs: The runs, in the order of their indices.
        span: The length of the longest run.
    """

    def __init__(
        self,
        network: Network,
        parameters: Mapping[str, FormulaTree],
        conditions: Mapping[str, PetabRow],
        runs: Sequence[RunKey],
        span: float,
    ) -> None:
        self._runs = runs
        self._earlier_conditions = list(dict.fromkeys(run.before for run in runs if run.before))
        # In the list of conditions, the earlier ones come after those of the runs. So one field
        # serves for all, and `RUN` is `len(runs) + i` for earlier condition `i`.
        keys = [*(run.condition for run in runs), *self._earlier_conditions]
        self.meanings = Meanings(network, parameters, [conditions[key] for key in keys])
        # A state that is kept from the earlier condition needs no initial value of its own.
        is_set = np.array([self.meanings.is_set(state) for state in network.states]).T
        has_rested = np.array(
            [bool(run.before) for run in runs] + [False] * len(self._earlier_conditions)
        )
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
        if self._earlier_conditions:
            earlier = Meanings(
                network, parameters, [conditions[key] for key in self._earlier_conditions]
            )
            self._resting = Dynamics(network, earlier, list(map(earlier.initial, network.states)))
            self._rests_after = self._resting.last_switch()
        if any(run.is_steady for run in runs):
            self._settles_after = self.dynamics.last_switch()

    def x0(self, params: NamedParams) -> StateVector:
        """Return the initial state of the run `params[RUN]`, after any rest and any events at 0."""
        run, x = params[RUN], self.dynamics.initial(params)
        if self._earlier_conditions:
            x = self._after_rest(
                self._earlier_steady_states(params)[jnp.asarray(self._earlier_indices)[run]], params
            )
        x = self.events.with_marks(self.events.started(x, params))
        if any(steady := [key.is_steady for key in self._runs]):
            wanted = all(steady) or jnp.array(steady)[run]
            x = self.dynamics.steady(x, params, self._settles_after, wanted)
        return x

    @property
    def x0_to_fit(self) -> Callable[[NamedParams], StateVector] | FromRest:
        """The same as `x0`, in the form that `fit` compiles most quickly.

        If no run needs more than one steady state, a `FromRest` lets `fit` find the steady states
        with the integrator that it compiles anyway.
        """
        count, dynamics = len(self._runs), self.dynamics
        is_steady = np.array([run.is_steady for run in self._runs])
        if is_steady.any() == bool(self._earlier_conditions):
            return self.x0  # Either no run comes to rest, or some may do so twice.
        if is_steady.any():
            return FromRest(
                varying=np.arange(count)[:, None],
                wanted=is_steady,
                start=dynamics.initial,
                until=lambda params: Scope(params).scalar(self._settles_after),
                then=lambda x, _: x,
            )
        return FromRest(
            varying=count + self._earlier_indices[:, None],
            wanted=np.array([bool(run.before) for run in self._runs]),
            start=dynamics.initial,
            # `_rests_after` numbers the earlier conditions from 0.
            until=lambda params: Scope({**params, RUN: params[RUN] - count}).scalar(
                self._rests_after
            ),
            then=self._after_rest,
        )

    @property
    def _earlier_indices(self) -> np.ndarray:
        """The index of each run's earlier condition in `_earlier_conditions`, or 0 for none."""
        return np.array(
            [self._earlier_conditions.index(run.before) if run.before else 0 for run in self._runs]
        )

    def _after_rest(self, rested: StateVector, params: NamedParams) -> StateVector:
        """Return a run's initial state, which is `rested` except for what its condition sets."""
        is_kept = jnp.asarray(self._is_kept)[params[RUN]]
        return jnp.where(is_kept, rested, self.dynamics.initial(params))

    def _earlier_steady_states(self, params: NamedParams) -> StateBatch:
        """Return the steady state under each earlier condition, found once for all its runs."""

        def under(condition: Indices | int) -> StateVector:
            """Return the steady state under the earlier condition with this index."""
            run_params = {**params, RUN: condition}
            return self._resting.steady(
                self._resting.initial(run_params), run_params, self._rests_after
            )

        count = len(self._earlier_conditions)
        return under(0)[None] if count == 1 else jax.vmap(under)(jnp.arange(count))
