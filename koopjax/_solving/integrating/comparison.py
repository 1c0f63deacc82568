"""The global error of each state, from two runs: a fine one, and a coarse one to compare it with.

The fine run's values are returned. The difference between the two is the coarse run's error, and
the fine run's is hundreds of times less. That margin covers the states in which the two errors
happen to be alike. A state that fails goes again at a lower level.

These functions serve the host and traced code alike.
"""

from typing import Any, NamedTuple

import numpy as np

from koopjax._checks import working_dtype
from koopjax._ode import stiffness
from koopjax._ode.job import Job, Run, columns_of
from koopjax._ode.status import IDLE, NOT_STIFF, PILING_UP, POSTPONED, SLIDING, STIFF, Status
from koopjax._solving.integrating import vanishing

MARGIN = {False: 300.0, True: 100.0}
"""The coarse run's level over the fine one's, for the explicit method and the implicit one.
A margin costs more steps at the lower order, whose errors are also more regular."""

STRIDE = 0.5
"""The fine run's longest step, as a share of its segment. Without this, outputs or knots could
dictate the same steps to both runs, and so the same errors. The coarse run also has noise added,
so that the two differ where rounding is all that is left."""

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
    coarse: Run,
    fine: Run,
    tol: Any,
    tried: Any,
    dtype: np.dtype,
    xp: Any,
    further: Any = 0.0,
) -> Verdict:
    """Compare two runs, for a result of this `dtype` with the tolerances `tol`.

    `tried` has the `level`, `stiff` and `outlook` with which they were made. `further` is the
    excess of anything else that the runs carried.
    """
    found = _compared(job, coarse, fine, tol, dtype, xp)
    excess, is_last = xp.maximum(found.excess, further / _SHARE), _is_last_resort(tried.level)
    excess = xp.where(xp.isnan(excess), np.inf, excess)
    # It came to the last resort because small errors matter. Then so may a component that was lost.
    if xp is not np or is_last.any():
        excess = xp.where(is_last & vanishing.underflowed(job.x, fine, xp), np.inf, excess)
    stiff, outlook, is_cut_short = _next_method(job, (coarse, fine), tried, xp)
    regrew = (coarse.status == 0) & (found.status == 0)
    regrew &= ~is_last & vanishing.regrew(job, fine, tried.level, xp)

    is_final = _is_final(coarse, fine, found, is_last, is_cut_short)
    status = xp.where(is_final, _cause(found, is_last, xp), np.int8(AGAIN))
    status = xp.where(excess <= 1, np.int8(Status.OK), status)
    status = xp.where(regrew, np.int8(AGAIN), status)
    status = xp.where(fine.status == IDLE, np.int8(IDLE), status)
    lower = _lower_level(tried.level, excess, regrew, xp)
    level = xp.where((status != AGAIN) | is_cut_short, tried.level, lower)
    return Verdict(status, found.error, excess, level, stiff, outlook)


def unverified(job: Job, run: Run, tried: Any, xp: Any) -> Verdict:
    """The verdict on a lone run, for `check=False`. It says only whether the run finished."""
    stiff, outlook, is_cut_short = _next_method(job, (run,), tried, xp)
    is_broken = (~xp.isfinite(run.values) & reached(job, run.values, xp)).any(1)
    status = xp.where((run.status == 0) & is_broken, np.int8(Status.SINGULARITY), run.status)
    status = xp.where(_chatters(status), np.int8(Status.TOO_MANY_STEPS), status)
    status = xp.where(is_cut_short, np.int8(AGAIN), status)
    error, excess = xp.full_like(run.values, np.nan), xp.full_like(tried.level, np.nan)
    return Verdict(status, error, excess, tried.level, stiff, outlook)


def _next_method(job: Job, runs: tuple[Run, ...], tried: Any, xp: Any) -> tuple[Any, Any, Any]:
    """Whether each state's next round is implicit, its outlook, and whether a run was cut short."""
    outcomes = xp.stack([run.status for run in runs])
    is_postponed = (outcomes == POSTPONED).any(0)
    if job.options.stiff is not None:
        return tried.stiff, tried.outlook, is_postponed
    # In the last resort too many steps show only that too much was asked.
    is_last = _is_last_resort(tried.level)
    is_stiff = xp.where(is_last, outcomes == STIFF, stiffness.wants_implicit(outcomes)).any(0)
    turns_stiff = ~tried.stiff & is_stiff
    turns = turns_stiff | (outcomes == NOT_STIFF).any(0)
    seen = stiffness.outlook_after(outcomes, xp.stack([run.steps for run in runs]), xp).max(0)
    return tried.stiff ^ turns, xp.where(turns_stiff, seen, tried.outlook), turns | is_postponed


class _Compared(NamedTuple):
    status: Any  # The fine run's, or `SINGULARITY` if one of its values is not finite.
    error: Any
    excess: Any  # Infinite unless both runs finished, and agree on whether an event stopped them.
    rounding: Any  # The largest share of the tolerance that the values' rounding takes...
    blur: Any  # ...and that the rounding of the time does.


def _compared(job: Job, coarse: Run, fine: Run, tol: Any, dtype: np.dtype, xp: Any) -> _Compared:
    rounding = _rounding(job, fine.values, dtype, xp)
    error, broken = abs(coarse.values - fine.values) + rounding / 2, ~xp.isfinite(fine.values)
    comparable = coarse.status == 0
    if job.system.events:
        here, there = reached(job, fine.values, xp), reached(job, coarse.values, xp)
        error, rounding = xp.where(here & there, error, 0), xp.where(here, rounding, 0)
        broken, comparable = broken & here, comparable & (here == there)[:, -1 - job.system.events]
    status = xp.where((fine.status == 0) & broken.any(1), np.int8(Status.SINGULARITY), fine.status)
    excess = xp.where(comparable & (status == 0), (error / tol).max(1) / _SHARE, np.inf)
    blur = _blur(job, fine, xp) * (xp.fmax(coarse.size, fine.size).max(1) / tol.min(1))
    return _Compared(status, error, excess, (rounding / tol).max(1), blur)


def _is_last_resort(level: Any) -> Any:
    return level < np.finfo(working_dtype()).eps / 2


def _chatters(status: Any) -> Any:
    return (status == SLIDING) | (status == PILING_UP)


def _is_final(coarse: Run, fine: Run, found: _Compared, is_last: Any, is_cut_short: Any) -> Any:
    """Whether no further round could help a state that has not passed."""
    apart, when = abs(coarse.reached - fine.reached), abs(fine.reached)
    is_confirmed = (found.status > 0) & (apart <= _SAME_TIME * when)
    limit = int(Status.TOO_MANY_STEPS)
    is_too_slow = (coarse.status == limit) | (found.status == limit)
    is_too_fine = (coarse.status == 0) & (found.status == 0) & (found.rounding > 2 * _SHARE)
    # Chatter in both runs needs no other method, and the coarse run sees bounces end sooner.
    chatters = _chatters(found.status) & (coarse.status > 0) & (apart <= _SAME_TIME**0.5 * when)
    return ((is_last | is_confirmed | is_too_slow | is_too_fine) & ~is_cut_short) | chatters


def _cause(found: _Compared, is_last: Any, xp: Any) -> Any:
    """The `Status` of a state that is given up."""
    is_rounding = xp.fmax(found.rounding, found.blur) * _NEAR_ROUNDING > 1
    cause = xp.where(is_rounding, np.int8(Status.ROUNDING), np.int8(Status.CHAOS))
    # A run that was asked for more than the floats can give is not to blame for its steps.
    is_excused = (found.status == int(Status.TOO_MANY_STEPS)) & (is_last | (found.blur > 1))
    cause = xp.where((found.status > 0) & ~is_excused, found.status, cause)
    return xp.where(_chatters(found.status), np.int8(Status.TOO_MANY_STEPS), cause)


def _lower_level(level: Any, excess: Any, regrew: Any, xp: Any) -> Any:
    limits = np.finfo(working_dtype())
    lower = xp.maximum(level * xp.maximum(_AIM / xp.maximum(excess, 1), _BOLDEST), limits.eps)
    return xp.where((level < 2 * limits.eps) | regrew, _LAST_RESORT * limits.tiny, lower)
