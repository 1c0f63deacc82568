"""Initial states that are steady states of the same field, as after a pre-equilibration.

A function as `x0` can call `solve` for them, but that is a second model to compile. Told that the
field is the same, `fit` finds them with the program that it has.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._fitting.posing.runs import Before, Runs
from koopjax._problem.parameters import Layout
from koopjax._problem.system import capture_with_params


@dataclasses.dataclass(frozen=True)
class FromRest:
    """An `x0` for `fit`, but not for `objective`. There are no events, jumps or `per_run`.

    Attributes:
        varying: `(N, v)` what each run has in place of its `varying` values while it comes to rest.
        wanted: `(N,)` which runs do so. The others stay at their start.
        start: `start(params)` is the state from which a run comes to rest...
        until: ...and `until(params)` the time from which its field stays as it is.
        then: `then(x, params)` is the initial state, from the steady one.
    """

    varying: np.ndarray
    wanted: np.ndarray
    start: Callable[[Any], Array]
    until: Callable[[Any], Array]
    then: Callable[[Array, Any], Array]

    def __call__(self, params: Any) -> Array:
        """The state without the rest, on which the arguments are checked."""
        return self.then(self.start(params), params)

    def posed(self, runs: Runs, layout: Layout, own: tuple[int, ...]) -> Runs:
        dtype = runs.x0.dtype

        def captured(function: Callable[[Any], Array]) -> Any:
            return capture_with_params(
                lambda _, params: jnp.atleast_1d(function(params)), layout, own, np.zeros((), dtype)
            )

        kinds = np.c_[self.varying, self.wanted]
        _, firsts, kind = np.unique(kinds, return_index=True, return_inverse=True, axis=0)
        source = firsts[kind.ravel()]
        wanted, varying = (
            self.wanted & (source == np.arange(len(source))),
            self.varying.astype(dtype),
        )
        before = Before(captured(self.start), captured(self.until), varying, wanted, source)
        then = capture_with_params(self.then, layout, own, runs.x0[0])
        return dataclasses.replace(runs, initial=then, before=before)
