"""Components that all but vanish, and come back.

Below the error that a step may make, a population is noise, and it regrows from that noise. Both
runs may then end on the same wrong plateau. Such a state is integrated again, to a relative error.
These functions serve the host and traced code alike.
"""

from typing import Any

import numpy as np

from koopjax._checks import working_dtype
from koopjax._ode.job import UNDERFLOW, Job, Run
from koopjax._solving.integrating.tolerance import rates_at_start

_NOISE = 100.0  # Times the level and the state's size: a component below this may be mere error.
_FAR = 1e3  # It has fallen, or come back, if it is this many times its least size.


def least_size(x0: Any, run: Run, xp: Any) -> Any:
    """`(N, m)` the extreme that lies toward zero from the start, or beyond it."""
    return abs(xp.where(x0 > 0, run.low, run.high))


def underflowed(x0: Any, run: Run, xp: Any) -> Any:
    """`(N,)` whether a component fell to where the floats end."""
    return (
        (x0 != 0) & (least_size(x0, run, xp) < np.finfo(working_dtype()).tiny ** UNDERFLOW)
    ).any(1)


def regrew(job: Job, run: Run, level: Any, xp: Any) -> Any:
    """`(N,)` whether a component came back from noise by itself: at zero it would stay there."""
    system, segments = job.system, job.schedule.segments
    # A dose, a reset, a switch or a signal may refill it, which the field at the start cannot show.
    is_dosed = system.has_resets or segments.change is not None
    if is_dosed or system.switches.varies or (segments.context.shape[-1] and not system.has_clock):
        return xp.zeros(len(level), bool)
    least = least_size(job.x, run, xp)
    returned = xp.minimum(abs(job.x), abs(run.last)) > _FAR * least
    if xp is np and not returned.any():
        return np.zeros(len(level), bool)
    size = xp.maximum(-run.low, run.high).max(1, keepdims=True)
    returned &= least < _NOISE * level[:, None] * size
    if xp is np and not returned.any():
        return np.zeros(len(level), bool)
    return (returned & (rates_at_start(job, xp.where(returned, 0, run.last)[None])[0] == 0)).any(1)
