"""The model of all the runs as one pytree, which turns the unknowns into an integrator's job.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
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
from koopjax._types import AnyArray, EitherArray, Mask, PyTree, StateBatch

UNDEFINED = 2.0**-100
"""This value replaces an output that is not finite, so that the solver does not fail on it. Such an
output is harmless where nothing was measured."""


class Places(NamedTuple):
    """Where each column of a point belongs in the model, in the order of the columns."""

    shared: tuple[int, ...]  # These are positions among the entries of the parameters.
    per_run: tuple[int, ...]  # These are positions among a run's per-run parameters.
    state: tuple[int, ...]  # These are components of a run's initial state.


class Setting(NamedTuple):
    """The parts of the model that the unknowns decide."""

    # The system's arrays that hold a shared unknown, by their positions.
    numbers: dict[int, AnyArray]
    per_run: AnyArray  # (N or 1, v) The per-run parameters.
    x0: StateBatch  # (N, m) The initial states.


class Preequilibration(NamedTuple):
    """How the runs come to rest before they begin, under other per-run parameters."""

    # This gives the state from which they come to rest. It is called like `Runs.initial`.
    start: Captured
    # This is called in the same way, and gives the time `(1,)` from which the field no longer
    # changes.
    until: Captured
    per_run: np.ndarray  # (N, v) The per-run parameters while they come to rest.
    # (N,) Which runs are integrated. Of runs that would come to rest alike, only the first is.
    wanted: np.ndarray
    source: np.ndarray  # (N,) The index of the run whose steady state each run takes.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Runs:
    """The model of every run of a fit, at the first guess.

    Its arrays are NumPy's on the host, and are traced inside a compiled program. Before a call,
    parts that the program does not need may be set to None.
    """

    system: System
    # This gives the initial state from the parameters, and from the steady state of any
    # pre-equilibration.
    initial: Captured | None
    schedule: Schedule  # Its arrays have a first axis of length N or 1.
    per_run: AnyArray  # (N or 1, v) The parameters that differ between runs, known or not.
    x0: EitherArray  # (N, m) The initial states.
    derived: EitherArray  # (N or 1, m) Which entries of the initial state come from `initial`.
    places: Places = dataclasses.field(metadata={"static": True})
    # (N or 1, T) Which outputs are those of the steady state. It is None if there are none.
    at_rest: EitherArray = None
    preequilibration: Preequilibration | None = None
    options: Options = dataclasses.field(default_factory=Options)

    @property
    def while_resting(self) -> "Runs":
        """The runs as they are during their pre-equilibration."""
        assert self.preequilibration is not None
        return dataclasses.replace(
            self,
            initial=self.preequilibration.start,
            per_run=self.preequilibration.per_run,
            preequilibration=None,
        )

    @property
    def shared_columns(self) -> dict[int, tuple[np.ndarray, int]]:
        """Where the shared unknowns go, for each of the system's arrays that holds any.

        The key is the array's position. The value is the flat indices of the unknowns in that
        array, and the column of a point that holds the first of them.
        """
        by_array, offset, entries = {}, 0, np.array(self.places.shared, int)
        for i, leaf in enumerate(self.system.numbers):
            (columns,) = np.nonzero(
                (entries >= offset) & (entries < offset + math.prod(leaf.shape))
            )
            if len(columns):
                by_array[i] = entries[columns] - offset, int(columns[0])
            offset += math.prod(leaf.shape)
        return by_array

    def of_runs(self, runs: np.ndarray | Array) -> "Runs":
        """Return the runs at these indices."""
        names = "schedule", "per_run", "x0", "derived", "at_rest"
        arrays = {name: getattr(self, name) for name in names}
        return dataclasses.replace(self, **batch.select(arrays, runs))

    def with_finite_outputs(self) -> "Runs":
        """Return the runs with an observer that gives `UNDEFINED` in place of NaN or infinity."""
        if (observer := self.system.observer) is None or observers.is_finite(observer):
            return self

        def observe(*arguments: PyTree) -> Array:
            outputs = observer(*arguments)
            return jnp.where(jnp.isfinite(outputs), outputs, UNDEFINED)

        # These arguments are examples of a state, the per-run parameters, the numbers and a time.
        finite = capture(observe, self.x0[0], self.per_run[0], self.system.numbers, self.x0[0, 0])
        return dataclasses.replace(self, system=dataclasses.replace(self.system, observer=finite))

    def setting(self, values: Array, rested: Array | None = None) -> Setting:
        """Return the parameters and the initial states at the unknowns `values`.

        `values` is `(R, D)`, in the user's units. `rested` holds the steady states `(N, m)` of the
        pre-equilibration, if there is one.
        """
        p, per_run, x0 = len(self.places.shared), self.per_run, self.x0
        numbers = {}
        for i, (places, column) in self.shared_columns.items():
            leaf = self.system.numbers[i]
            numbers[i] = _replaced(jnp.ravel(leaf), places, values[0], column).reshape(leaf.shape)
        per_run = _replaced(per_run, np.array(self.places.per_run), values, p)
        x0 = _replaced(x0, np.array(self.places.state), values, p + len(self.places.per_run))
        return Setting(
            numbers, per_run, self.initial_states(self.system_at(numbers), per_run, x0, rested)
        )

    def system_at(self, numbers: Mapping[int, AnyArray]) -> System:
        """Return the system with the arrays at these positions replaced."""
        all_numbers = tuple(numbers.get(i, leaf) for i, leaf in enumerate(self.system.numbers))
        return dataclasses.replace(self.system, numbers=all_numbers)

    def initial_states(
        self, system: System, per_run: AnyArray, x0: Any, rested: StateBatch | None = None
    ) -> StateBatch:
        """Return `x0`, with its `derived` entries computed from the parameters and `rested`."""
        if self.initial is None:
            return x0
        assert (rested is None) == (self.preequilibration is None)
        # This is compiled as a program of its own, which callers share, since the user's function
        # may hold a whole `solve`.
        arguments = self.initial, system.numbers, per_run, rested, self.derived, x0
        return _derived_states(*arguments)

    def job(self, setting: Setting, control: Control) -> Job:
        """Return the integrator's job for all the runs in this setting."""
        system = shared(self.system_at(setting.numbers))
        return Job(system, self.schedule, setting.x0, setting.per_run, control, self.options)


@kept
def _derived_states(
    initial: Captured,
    numbers: Sequence[AnyArray],
    per_run: Array,
    rested: StateBatch | None,
    derived: Mask,
    x0: Array,
) -> Array:
    """Return `x0`, with the values of the function `initial` in its `derived` entries."""
    # With no pre-equilibration, `initial` ignores its first argument, so a zero stands in for it.
    rested = jnp.zeros(len(per_run), per_run.dtype) if rested is None else rested
    return jnp.where(
        derived, jax.vmap(lambda x, per_run: initial(x, per_run, numbers))(rested, per_run), x0
    )


def _replaced(array: AnyArray, places: np.ndarray, values: Array, first_column: int) -> AnyArray:
    """Return `array` with new values at these `places` of its last axis.

    The new values are the columns of `values` from `first_column` on.
    """
    if not len(places):
        return array
    new = values[..., first_column : first_column + len(places)]
    if len(places) == array.shape[-1] and (np.diff(places) > 0).all():
        return new
    return jnp.broadcast_to(array, (*new.shape[:-1], array.shape[-1])).at[..., places].set(new)
