"""The global error of each state, from two runs: a careful one, and a rough one to compare it with.

The careful run's values are returned. The difference between the two is the rough run's error, and
the careful run's is hundreds of times less. That margin covers the states in which the two errors
happen to be alike. A state that fails goes again at a lower level.

These functions serve the host and traced code alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from koopjax._checks import working_dtype
from koopjax._ode import stiffness
from koopjax._ode.job import Job, Run, columns_of
from koopjax._ode.status import IDLE, NOT_STIFF, PILING_UP, POSTPONED, SLIDING, STIFF, Status
from koopjax._solving.integrating import vanishing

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
_SAME_TIME = 1e-4  # Of the time since t0. Two runs that break down this near each other confirm it.
_LAST_RESORT = 1e6  # Times the least float: a level at which vanishing components keep every digit.
_NEAR_ROUNDING = 1e3  # A tolerance within this many roundings of the values is blamed on rounding.


class Verdict(NamedTuple):
    status: Any  # A `Status`, or `AGAIN`.
    error: Any  # (Q,) For each value.
    excess: Any  # The largest error over the share of the tolerance that it may use.
    level: Any  # For the next round, if there is one...
    stiff: Any  # ...whether that is implicit...
    outlook: Any  # ...and see `Control`.


def reached(job: Job, values: Any, xp: Any) -> Any:
    """`(N, Q)` which of the values exist: outputs up to the event, and the event if it came."""
    if not job.system.events:
        return xp.ones((1, 1), bool)
    when = values[:, columns_of(job.system, job.schedule.distances.shape[1]).when]
    outputs = xp.repeat(~(job.schedule.distances > when), job.system.k, axis=1)
    stop = xp.repeat(~xp.isnan(when), 1 + job.system.m, axis=1)
    return xp.concatenate([outputs, stop, xp.ones((len(when), job.system.events), bool)], 1)


def _rounding(job: Job, values: Any, dtype: np.dtype, xp: Any) -> Any:
    """That of each value in the result. An event's time is given from zero, and not from t0."""
    sizes = abs(values)
    if job.system.events and job.schedule.clock:
        when = columns_of(job.system, job.schedule.distances.shape[1]).when
        sizes += abs(job.schedule.clock.t0[:, None]) * (np.arange(sizes.shape[1]) == when.start)
    return np.finfo(dtype).eps * sizes


def _blur(job: Job, run: Run, xp: Any) -> Any:
    """About what the rounding of the time does to the values, as a share of them."""
    if not (job.schedule.clock and (job.system.has_clock or job.system.reads_time)):
        return xp.zeros(len(run.steps), run.steps.dtype)
    return (
        np.finfo(working_dtype()).eps * abs(job.schedule.clock.t0) / job.schedule.distances.max(-1)
    )


def judge(
    job: Job,
    rough: Run,
    careful: Run,
    tol: Any,
    tried: Any,
    rates: Callable[[Any], Any],
    dtype: np.dtype,
    xp: Any,
    further: Any = 0.0,
) -> Verdict:
    """Compare two runs, for a result of this `dtype` with the tolerances `tol`.

    `tried` has the `level`, `stiff` and `outlook` with which they were made. `rates` is the field.
    `further` is the excess of anything else that the runs carried.
    """
    level, stiff, outlook = tried
    limits, rounding = np.finfo(working_dtype()), _rounding(job, careful.values, dtype, xp)
    error = abs(rough.values - careful.values) + rounding / 2
    broken, differ = ~xp.isfinite(careful.values), False
    if job.system.events:
        here, there = reached(job, careful.values, xp), reached(job, rough.values, xp)
        error, rounding = xp.where(here & there, error, 0), xp.where(here, rounding, 0)
        broken, differ = broken & here, (here != there)[:, -1 - job.system.events]
    excess = xp.maximum((error / tol).max(1), further) / _SHARE
    status = xp.where(
        (careful.status == 0) & broken.any(1), np.int8(Status.SINGULARITY), careful.status
    )
    finished = (status == 0) & (rough.status == 0)
    excess = xp.where(finished & ~xp.isnan(excess) & ~xp.asarray(differ), excess, np.inf)

    def either(outcome: int) -> Any:
        return (status == int(outcome)) | (rough.status == int(outcome))

    last, rounding = level < limits.eps / 2, (rounding / tol).max(1)
    size = xp.fmax(rough.size, careful.size).max(1, keepdims=True)
    blurred = _blur(job, careful, xp) * (size / tol).max(1)
    # It came to the last resort because small errors matter. Then so may a component that was lost.
    if xp is not np or last.any():
        excess = xp.where(last & vanishing.underflowed(job.x, careful, xp), np.inf, excess)
    apart = abs(rough.reached - careful.reached)
    confirmed = (status > 0) & (apart <= _SAME_TIME * abs(careful.reached))
    turns_stiff = ~stiff & (either(STIFF) | (either(Status.TOO_MANY_STEPS) & ~last))
    turns = turns_stiff | either(NOT_STIFF)
    waits = either(POSTPONED) & ~turns
    inaccurate = xp.where(
        xp.fmax(rounding, blurred) * _NEAR_ROUNDING > 1,
        np.int8(Status.ROUNDING),
        np.int8(Status.CHAOS),
    )
    # In the last resort, a run that cannot finish was asked for too much, and is not singular.
    cause = xp.where(
        (status > 0) & (~(last | (blurred > 1)) | (status != int(Status.TOO_MANY_STEPS))),
        status,
        inaccurate,
    )
    chatters = (status == SLIDING) | (status == PILING_UP)
    cause = xp.where(chatters, np.int8(Status.TOO_MANY_STEPS), cause)
    hopeless = (
        last | confirmed | either(Status.TOO_MANY_STEPS) | (finished & (rounding > 2 * _SHARE))
    )
    # Chatter in both runs needs no other method, and the rough run sees bounces end sooner.
    settled = chatters & (rough.status > 0) & (apart <= _SAME_TIME**0.5 * abs(careful.reached))
    verdict = xp.where((hopeless & ~waits & ~turns) | settled, cause, np.int8(AGAIN))
    verdict = xp.where(excess <= 1, np.int8(Status.OK), verdict)
    regrew = finished & ~last & vanishing.regrew(job, careful, level, rates, xp)
    verdict = xp.where(regrew, np.int8(AGAIN), verdict)
    verdict = xp.where(status == IDLE, status, verdict)
    lower = level * xp.maximum(_AIM / xp.maximum(excess, 1), _BOLDEST)
    lower = xp.where(
        (level < 2 * limits.eps) | regrew, _LAST_RESORT * limits.tiny, xp.maximum(lower, limits.eps)
    )
    stays = (verdict != AGAIN) | waits | turns
    seen = xp.maximum(
        *(stiffness.outlook_after(run.status, run.steps, xp) for run in (rough, careful))
    )
    return Verdict(
        verdict,
        error,
        excess,
        xp.where(stays, level, lower),
        stiff ^ turns,
        xp.where(turns_stiff, seen, outlook),
    )
