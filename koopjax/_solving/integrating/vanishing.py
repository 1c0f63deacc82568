"""Detecting components that all but vanish, and come back.

Below the error that a step may make, a population is noise, and it regrows from that noise. Both
runs may then end on the same wrong plateau, so their agreement proves nothing. Such a state is
integrated again, to a relative error: that is the last resort of `comparison.py`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._ode.job import UNDERFLOW, Job, Run
from koopjax._solving.integrating.tolerance import rates_at_start, row_maximum
from koopjax._types import Mask, StateBatch

# A component may be mere error below this many times the local tolerance times the state's size.
_NOISE_FACTOR = 100.0
# A component has fallen and come back if it starts and ends at this many times its least size.
_RECOVERY_FACTOR = 1e3


def least_size(x0: StateBatch, run: Run) -> Array:
    """Return how small each component became along a run from `x0`, as `(N, m)`.

    This is the size of the extreme that lies toward zero from the start, or beyond zero.
    """
    return abs(jnp.where(x0 > 0, run.low, run.high))


def underflowed(x0: StateBatch, run: Run) -> Mask:
    """Return for each state whether a nonzero component came near to underflow."""
    threshold = np.finfo(working_dtype()).tiny ** UNDERFLOW
    return row_maximum((x0 != 0) & (least_size(x0, run) < threshold))


def regrew(job: Job, run: Run, local_tol: Array) -> Mask:
    """Return for each state whether a component came back from noise by itself.

    It did so by itself if its rate vanishes once it is set to zero, so that nothing else feeds it.
    """
    system, segments = job.system, job.schedule.segments
    # A dose, a reset, a switch or a signal may refill a component, which the field at the start
    # cannot show.
    is_dosed = system.has_resets or segments.change is not None
    if is_dosed or system.switches.varies or (segments.context.shape[-1] and not system.has_clock):
        return jnp.zeros(len(local_tol), bool)
    least = least_size(job.x, run)
    returned = jnp.minimum(abs(job.x), abs(run.last)) > _RECOVERY_FACTOR * least
    size = row_maximum(jnp.maximum(-run.low, run.high))[:, None]
    returned &= least < _NOISE_FACTOR * local_tol[:, None] * size
    rates = rates_at_start(job, jnp.where(returned, 0, run.last)[None])[0]
    return row_maximum(returned & (rates == 0))
