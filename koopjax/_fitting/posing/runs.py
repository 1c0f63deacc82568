"""The model of an experiment as one pytree: from the unknowns to a job for the integrator."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._compiling import kept
from koopjax._ode import batch
from koopjax._ode.job import Control, Job, Options, shared
from koopjax._problem import observers
from koopjax._problem.capture import Captured, capture
from koopjax._problem.schedule import Schedule
from koopjax._problem.system import System

UNDEFINED = 2.0**-100
"""Stands for an output that is not finite, which is no failure where nothing was measured."""


class Places(NamedTuple):
    """Where the columns of a point belong, in their order."""

    shared: tuple[int, ...]  # Among the entries of the parameters.
    own: tuple[int, ...]  # In a run's own parameters.
    state: tuple[int, ...]  # In its initial state.


class Setting(NamedTuple):
    """What the unknowns decide."""

    numbers: dict[int, Any]  # Those of the system's arrays that hold a shared unknown.
    own: Any  # (N or 1, v)
    x0: Any  # (N, m)


class Before(NamedTuple):
    """The runs come to rest before they begin, with other values of their own parameters."""

    start: Captured  # The state that they then start from, like `Runs.initial`.
    until: Captured  # Likewise, `(1,)`: the time from which the field stays as it is.
    own: Any  # (N, v)
    wanted: Any  # (N,) Which runs do. Of those that would do so alike, only the first does...
    source: Any  # (N,) ...and this is its position.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Runs:
    system: System
    initial: Captured | None  # The initial state from the parameters, and any state at rest.
    schedule: Schedule  # With a first axis of N or 1.
    own: Any  # (N or 1, v) The parameters that differ between runs, known or not.
    x0: Any  # (N, m)
    derived: Any  # (N or 1, m) Which entries of the initial state come from `initial`.
    places: Places = dataclasses.field(metadata={"static": True})
    at_rest: Any = None  # (N or 1, T) Which outputs are those of the steady state, if any is.
    before: Before | None = None
    options: Options = dataclasses.field(default_factory=Options)

    @property
    def earlier(self) -> "Runs":
        """The runs as they are while they come to rest."""
        assert self.before is not None
        return dataclasses.replace(
            self, initial=self.before.start, own=self.before.own, before=None
        )

    @property
    def shared_columns(self) -> dict[int, tuple[np.ndarray, int]]:
        """For each of the system's arrays with shared unknowns: their places, and first column."""
        found, first, entries = {}, 0, np.array(self.places.shared, int)
        for i, leaf in enumerate(self.system.numbers):
            (columns,) = np.nonzero((entries >= first) & (entries < first + math.prod(leaf.shape)))
            if len(columns):
                found[i] = entries[columns] - first, int(columns[0])
            first += math.prod(leaf.shape)
        return found

    def of_runs(self, runs: np.ndarray | Array) -> "Runs":
        names = "schedule", "own", "x0", "derived", "at_rest"
        arrays = {name: getattr(self, name) for name in names}
        return dataclasses.replace(self, **batch.select(arrays, runs))

    def with_finite_outputs(self) -> "Runs":
        """The same, with `UNDEFINED` wherever the observer is not finite."""
        if (observer := self.system.observer) is None or observers.is_finite(observer):
            return self

        def observe(*arguments: Any) -> Array:
            outputs = observer(*arguments)
            return jnp.where(jnp.isfinite(outputs), outputs, UNDEFINED)

        finite = capture(observe, self.x0[0], self.own[0], self.system.numbers, self.x0[0, 0])
        return dataclasses.replace(self, system=dataclasses.replace(self.system, observer=finite))

    def setting(self, values: Array, rested: Array | None = None) -> Setting:
        """At the unknowns `values`, `(R, D)` in the user's units."""
        p, own, x0 = len(self.places.shared), self.own, self.x0
        numbers = {}
        for i, (places, column) in self.shared_columns.items():
            leaf = self.system.numbers[i]
            numbers[i] = _replaced(jnp.ravel(leaf), places, values[0], column).reshape(leaf.shape)
        own = _replaced(own, np.array(self.places.own), values, p)
        x0 = _replaced(x0, np.array(self.places.state), values, p + len(self.places.own))
        return Setting(numbers, own, self.initial_states(self.system_at(numbers), own, x0, rested))

    def system_at(self, numbers: dict[int, Any]) -> System:
        whole = tuple(numbers.get(i, leaf) for i, leaf in enumerate(self.system.numbers))
        return dataclasses.replace(self.system, numbers=whole)

    def initial_states(self, system: System, own: Array, x0: Any, rested: Any = None) -> Array:
        """`x0`, but with the entries that follow the parameters and the states that `rested`."""
        if self.initial is None:
            return x0
        assert (rested is None) == (self.before is None)
        # It is a program of its own, which callers share: it may hold a whole `solve`.
        arguments = self.initial, system.numbers, own, rested, self.derived, x0
        return _derived_states(*arguments)

    def job(self, setting: Setting, control: Control) -> Job:
        system = shared(self.system_at(setting.numbers))
        return Job(system, self.schedule, setting.x0, setting.own, control, self.options)


@kept
def _derived_states(
    initial: Captured, numbers: Any, own: Array, rested: Any, derived: Array, x0: Array
) -> Array:
    rested = jnp.zeros(len(own), own.dtype) if rested is None else rested
    return jnp.where(derived, jax.vmap(lambda x, own: initial(x, own, numbers))(rested, own), x0)


def _replaced(array: Any, places: np.ndarray, values: Array, first: int) -> Any:
    """`array`, with the columns of `values` from `first` on at these places of its last axis."""
    if not len(places):
        return array
    new = values[..., first : first + len(places)]
    if len(places) == array.shape[-1] and (np.diff(places) > 0).all():
        return new
    return jnp.broadcast_to(array, (*new.shape[:-1], array.shape[-1])).at[..., places].set(new)
