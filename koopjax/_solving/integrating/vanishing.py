"""Components that all but vanish, and come back.

Below the error that a step may make, a population is noise, and it regrows from that noise. Both
runs may then end on the same wrong plateau. Such a state is integrated again, to a relative error.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._ode.job import UNDERFLOW, Job, Run
from koopjax._solving.integrating.tolerance import rates_at_start, row_maximum

_NOISE = 100.0  # Times the level and the state's size: a component below this may be mere error.
_FAR = 1e3  # It has fallen, or come back, if it is this many times its least size.


def least_size(x0: Array, run: Run) -> Array:
    """`(N, m)` the extreme that lies toward zero from the start, or beyond it."""
    return abs(jnp.where(x0 > 0, run.low, run.high))


def underflowed(x0: Array, run: Run) -> Array:
    """`(N,)` whether a component fell to where the floats end."""
    least = np.finfo(working_dtype()).tiny ** UNDERFLOW
    return row_maximum((x0 != 0) & (least_size(x0, run) < least))


def regrew(job: Job, run: Run, local_tol: Array) -> Array:
    """`(N,)` whether a component came back from noise by itself: at zero it would stay there."""
    system, segments = job.system, job.schedule.segments
    # A dose, a reset, a switch or a signal may refill it, which the field at the start cannot show.
    is_dosed = system.has_resets or segments.change is not None
    if is_dosed or system.switches.varies or (segments.context.shape[-1] and not system.has_clock):
        return jnp.zeros(len(local_tol), bool)
    least = least_size(job.x, run)
    returned = jnp.minimum(abs(job.x), abs(run.last)) > _FAR * least
    size = row_maximum(jnp.maximum(-run.low, run.high))[:, None]
    returned &= least < _NOISE * local_tol[:, None] * size
    rates = rates_at_start(job, jnp.where(returned, 0, run.last)[None])[0]
    return row_maximum(returned & (rates == 0))
