"""A loop that JAX can differentiate in reverse, to any order: a tree of scans with checkpoints.

JAX cannot reverse a `while_loop`. So this loop has a fixed number of passes, and skips those that
are not needed. It is slow to compile and to run, so it serves only higher derivatives in many
inputs.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import batch_maximum
from koopjax._ode.state import LaneState
from koopjax._ode.status import Status

# Two nested scans of 182 passes leave room for 33,000 steps in each segment.
_SCAN_LENGTH, _NESTED_SCANS = 182, 2


def bounded_loop(
    running: Callable[[LaneState], Array], step: Callable[[LaneState], LaneState], state: LaneState
) -> LaneState:
    """Repeat `step` while `running`, as `lax.while_loop` does, but a bounded number of times.

    If the loop is still running at that bound, its lanes get the status `TOO_MANY_STEPS`.
    """

    def repeated(step: Callable[[LaneState], LaneState]) -> Callable[[LaneState], LaneState]:
        """Return a function that repeats `step` in one scan, with a checkpoint at each pass."""

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step_if_running(state: LaneState, _: None) -> tuple[LaneState, None]:
            needed = batch_maximum(running(state).astype(np.int32)) > 0
            return lax.cond(needed, step, lambda state: state, state), None

        return lambda state: lax.scan(step_if_running, state, length=_SCAN_LENGTH)[0]

    for _ in range(_NESTED_SCANS):
        step = repeated(step)
    state = step(state)
    status = jnp.where(running(state), float(Status.TOO_MANY_STEPS), state.progress.status)
    return state._replace(progress=state.progress._replace(status=status))
