"""Initial states that are steady states of the same field, as after a pre-equilibration.

A function as `x0` can call `solve` for these states, but that is a second model to compile.
`FromRest` tells `fit` that the field is the same, so it can reuse its own compiled integrator.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._fitting.posing.runs import Preequilibration, Runs
from koopjax._problem.capture import Captured
from koopjax._problem.parameters import Layout
from koopjax._problem.system import capture_with_params
from koopjax._types import Params, StateVector


@dataclasses.dataclass(frozen=True)
class FromRest:
    """An `x0` that brings each run to a steady state before it begins.

    It serves `fit`, but not `objective`. The fit must have no events, jumps or `per_run`.

    Attributes:
        varying: `(N, v)` the values that replace a run's `varying` ones while it comes to rest.
        wanted: `(N,)` which runs come to rest first. The others stay at their start.
        start: `start(params)` is the state from which a run comes to rest.
        until: `until(params)` is the time from which the run's field no longer changes.
        then: `then(x, params)` is the initial state, from the steady one.
    """

    varying: np.ndarray
    wanted: np.ndarray
    start: Callable[[Params], Array]
    until: Callable[[Params], Array]
    then: Callable[[StateVector, Params], StateVector]

    def __call__(self, params: Params) -> StateVector:
        """Return the initial state as if no run came to rest, for checking the arguments."""
        return self.then(self.start(params), params)

    def posed(self, runs: Runs, layout: Layout, per_run_entries: tuple[int, ...]) -> Runs:
        """Return the `runs` with this pre-equilibration captured and attached."""
        dtype = runs.x0.dtype

        def captured(function: Callable[[Params], Array]) -> Captured:
            """Capture a function of the parameters alone, to be called like `Runs.initial`."""
            return capture_with_params(
                lambda _, params: jnp.atleast_1d(function(params)),
                layout,
                per_run_entries,
                np.zeros((), dtype),
            )

        # Runs with the same values reach the same steady state, so only the first is integrated.
        conditions = np.c_[self.varying, self.wanted]
        _, first_runs, condition_of_run = np.unique(
            conditions, return_index=True, return_inverse=True, axis=0
        )
        source = first_runs[condition_of_run.ravel()]
        wanted, varying = (
            self.wanted & (source == np.arange(len(source))),
            self.varying.astype(dtype),
        )
        preequilibration = Preequilibration(
            captured(self.start), captured(self.until), varying, wanted, source
        )
        then = capture_with_params(self.then, layout, per_run_entries, runs.x0[0])
        return dataclasses.replace(runs, initial=then, preequilibration=preequilibration)
