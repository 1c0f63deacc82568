"""A loop that JAX can differentiate in reverse, to any order: a tree of scans with checkpoints.

It is slow to compile and to run, so it serves only higher derivatives in many inputs.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import batch_maximum
from koopjax._ode.state import State
from koopjax._ode.status import Status

_FAN, _DEPTH = 182, 2  # This leaves room for 33,000 steps in each segment.


def bounded_loop(
    running: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """As `lax.while_loop`. The lanes that it cannot finish have too many steps."""

    def repeated(step: Callable[[State], State]) -> Callable[[State], State]:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def guarded(state: State, _: None) -> tuple[State, None]:
            needed = batch_maximum(running(state).astype(np.int32)) > 0
            return lax.cond(needed, step, lambda state: state, state), None

        return lambda state: lax.scan(guarded, state, length=_FAN)[0]

    for _ in range(_DEPTH):
        step = repeated(step)
    state = step(state)
    status = jnp.where(running(state), float(Status.TOO_MANY_STEPS), state.progress.status)
    return state._replace(progress=state.progress._replace(status=status))
