"""The global error of each state, from two runs: a careful one, and a rough one to compare it with.

The careful run's values are returned. The difference between the two is the rough run's error, and
the careful run's is hundreds of times less. That margin covers the states in which the two errors
happen to be alike. A state that fails goes again at a lower level.

These functions serve the host and traced code alike.
"""

from typing import Any, NamedTuple

import numpy as np

from koopjax._checks import working_dtype
from koopjax._ode.job import Job, Run
from koopjax._ode.status import IDLE, POSTPONED, STIFF, Status

MARGIN = {False: 300.0, True: 100.0}
"""The rough run's level over the careful one's, for the explicit method and the implicit one.
A margin costs more steps at the lower order, whose errors are also more regular."""

STRIDE = 0.5
"""The careful run's longest step, as a share of its segment. Without this, outputs or knots could
dictate the same steps to both runs, and so the same errors. The rough run is also spoiled by
noise, so that the two differ where rounding is all that is left."""

AGAIN = -4
"""The verdict on a state that needs another round."""

_SHARE = 0.5  # Of the tolerance. A wrong value then needs both runs to be far off, and alike.
_AIM = 0.1  # The share of the tolerance that a next round aims at.
_BOLDEST = 1e-5  # The most by which one round lowers the level. A saturated error tells no more.
_SAME_TIME = 1e-3  # Of the span. Two runs that break down this near each other confirm it.
_LAST_RESORT = 1e-12  # Times rounding: a level at which even vanishing components keep every digit.
_NEAR_ROUNDING = 1e3  # A tolerance within this many roundings of the values is blamed on rounding.


class Verdict(NamedTuple):
    status: Any  # A `Status`, or `AGAIN`.
    error: Any  # (Q,) For each value.
    excess: Any  # The largest error over the share of the tolerance that it may use.
    level: Any  # For the next round, if there is one...
    stiff: Any  # ...and whether that is implicit.


def reached(job: Job, values: Any, xp: Any) -> Any:
    """`(N, Q)` which of the values exist: outputs up to the event, and the event if it came."""
    if job.system.event is None:
        return xp.ones((1, 1), bool)
    when = values[:, -1 - job.system.m, None]
    outputs = xp.repeat(~(job.schedule.distances > when), job.system.k, axis=1)
    return xp.concatenate([outputs, xp.repeat(~xp.isnan(when), 1 + job.system.m, axis=1)], 1)


def judge(
    job: Job, rough: Run, careful: Run, tol: Any, level: Any, stiff: Any, dtype: np.dtype, xp: Any
) -> Verdict:
    """Compare two runs at `level`, for a result of this `dtype` with the tolerances `tol`."""
    eps, rounding = np.finfo(working_dtype()).eps, np.finfo(dtype).eps * abs(careful.values)
    error = abs(rough.values - careful.values) + rounding / 2
    broken, differ = ~xp.isfinite(careful.values), False
    if job.system.event is not None:
        here, there = reached(job, careful.values, xp), reached(job, rough.values, xp)
        error, rounding = xp.where(here & there, error, 0), xp.where(here, rounding, 0)
        broken, differ = broken & here, here[:, -1] != there[:, -1]
    excess = (error / tol).max(1) / _SHARE
    status = xp.where(
        (careful.status == 0) & broken.any(1), np.int8(Status.SINGULARITY), careful.status
    )
    finished = (status == 0) & (rough.status == 0)
    excess = xp.where(finished & ~xp.isnan(excess) & ~xp.asarray(differ), excess, np.inf)

    def either(outcome: int) -> Any:
        return (status == int(outcome)) | (rough.status == int(outcome))

    last, rounding = level < eps / 2, (rounding / tol).max(1)
    span = job.schedule.distances.max(-1)
    confirmed = (status > 0) & (abs(rough.reached - careful.reached) <= _SAME_TIME * span)
    turns_stiff = ~stiff & (either(STIFF) | (either(Status.TOO_MANY_STEPS) & ~last))
    waits = either(POSTPONED) & ~turns_stiff
    inaccurate = xp.where(
        rounding * _NEAR_ROUNDING > 1, np.int8(Status.ROUNDING), np.int8(Status.CHAOS)
    )
    # In the last resort, a run that cannot finish was asked for too much, and is not singular.
    cause = xp.where(
        (status > 0) & (~last | (status != int(Status.TOO_MANY_STEPS))), status, inaccurate
    )
    hopeless = (
        last | confirmed | either(Status.TOO_MANY_STEPS) | (finished & (rounding > 2 * _SHARE))
    )
    verdict = xp.where(hopeless & ~waits & ~turns_stiff, cause, np.int8(AGAIN))
    verdict = xp.where(excess <= 1, np.int8(Status.OK), verdict)
    verdict = xp.where(status == IDLE, status, verdict)
    lower = level * xp.maximum(_AIM / xp.maximum(excess, 1), _BOLDEST)
    lower = xp.where(level < 2 * eps, _LAST_RESORT * eps, xp.maximum(lower, eps))
    stays = (verdict != AGAIN) | waits | turns_stiff
    return Verdict(verdict, error, excess, xp.where(stays, level, lower), stiff | turns_stiff)
