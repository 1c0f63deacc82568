"""The global error of each state, from two runs: a fine one, and a coarse one to compare it with.

The fine run's values are returned. The difference between the two is the coarse run's error, and
the fine run's is hundreds of times less. That margin covers the states in which the two errors
happen to be alike. A state that fails goes again at a lower level.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._ode import stiffness
from koopjax._ode.job import Job, Run, columns_of
from koopjax._ode.status import IDLE, NOT_STIFF, PILING_UP, POSTPONED, SLIDING, STIFF, Status
from koopjax._solving.integrating import vanishing
from koopjax._solving.integrating.tolerance import row_maximum

MARGIN = {False: 300.0, True: 100.0}
"""The coarse run's level over the fine one's, for the explicit method and the implicit one.
A margin costs more steps at the lower order, whose errors are also more regular."""

FINE_STEP_SHARE = 0.5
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
_FLUKE = 30.0  # Where a tenth of the states miss by this factor, those that pass may be lucky.


class Tried(NamedTuple):
    """How a round's runs were made: see `pairs.Attempt`."""

    local_tol: Array
    stiff: Array
    explicit_steps: Array


class Verdict(NamedTuple):
    status: Array  # A `Status`, or `AGAIN`.
    error: Array  # (Q,) For each value.
    excess: Array  # The largest error over the share of the tolerance that it may use.
    local_tol: Array  # For the next round, if there is one...
    stiff: Array  # ...whether that is implicit...
    explicit_steps: Array  # ...and see `Control`.


def reached(job: Job, values: Array) -> Array:
    """`(N, Q)` which of the values exist: outputs up to the event, and the event if it came."""
    if not job.system.events:
        return jnp.ones((1, 1), bool)
    when = values[:, columns_of(job.system, job.schedule.distances.shape[1]).when]
    outputs = jnp.repeat(~(job.schedule.distances > when), job.system.k, axis=1)
    stop = jnp.repeat(~jnp.isnan(when), 1 + job.system.m, axis=1)
    return jnp.concatenate([outputs, stop, jnp.ones((len(when), job.system.events), bool)], 1)


def _rounding(job: Job, values: Array, dtype: np.dtype) -> Array:
    """That of each value in the result. An event's time is given from zero, and not from t0."""
    sizes = abs(values)
    if job.system.events and job.schedule.clock:
        when = columns_of(job.system, job.schedule.distances.shape[1]).when
        sizes += abs(job.schedule.clock.t0[:, None]) * (np.arange(sizes.shape[1]) == when.start)
    return np.finfo(dtype).eps * sizes


def _blur(job: Job, coarse: Run, fine: Run, tol: Array) -> Array:
    """About what share of the tolerance the rounding of the time takes."""
    clock = job.schedule.clock
    if not (clock and (job.system.has_clock or job.system.reads_time)):
        return jnp.zeros((), fine.size.dtype)
    share = np.finfo(working_dtype()).eps * abs(clock.t0) / row_maximum(job.schedule.distances)
    return share * row_maximum(jnp.fmax(coarse.size, fine.size)) * row_maximum(1 / tol)


def judge(
    job: Job,
    coarse: Run,
    fine: Run,
    tol: Array,
    tried: Tried,
    dtype: np.dtype,
    further: Array | float = 0.0,
) -> Verdict:
    """Compare two runs, for a result of this `dtype` with the tolerances `tol`.

    `further` is the excess of anything else that the runs carried.
    """
    found = _compared(job, coarse, fine, tol, dtype)
    excess, is_last = jnp.maximum(found.excess, further / _SHARE), _is_last_resort(tried.local_tol)
    excess = jnp.where(jnp.isnan(excess), np.inf, excess)
    # At the tightest level, a component that underflowed may have mattered, so reject the state.
    excess = jnp.where(is_last & vanishing.underflowed(job.x, fine), np.inf, excess)
    stiff, explicit_steps, is_cut_short = _next_method(job, (coarse, fine), tried)
    regrew = (coarse.status == 0) & (found.status == 0)
    regrew &= ~is_last & vanishing.regrew(job, fine, tried.local_tol)

    is_final = _is_final(coarse, fine, found, is_last, is_cut_short)
    status = jnp.where(is_final, _cause(found, is_last), np.int8(AGAIN))
    status = jnp.where(excess <= 1, np.int8(Status.OK), status)
    status = jnp.where(regrew, np.int8(AGAIN), status)
    status = jnp.where(fine.status == IDLE, np.int8(IDLE), status)
    lower = _lower_level(tried.local_tol, excess, regrew)
    local_tol = jnp.where(((excess <= 1) & ~regrew) | is_cut_short, tried.local_tol, lower)
    return Verdict(status, found.error, excess, local_tol, stiff, explicit_steps)


def without_flukes(verdict: Verdict, is_first: Array) -> Verdict:
    """If the first round went badly for many states, those that passed it go again too."""
    if len(is_first) == 1:
        return verdict
    compared = is_first & jnp.isfinite(verdict.excess)
    missed = compared & (verdict.excess > _FLUKE)
    # More than a tenth must have missed, and more than one. A single sum compiles faster than two.
    is_doubtful = (10 * missed.astype(np.int32) - compared.astype(np.int32)).sum() >= 10
    has_room = verdict.local_tol > _FLUKE * np.finfo(working_dtype()).eps
    lucky = is_doubtful & compared & has_room & (verdict.excess <= 1)
    return verdict._replace(
        status=jnp.where(lucky, np.int8(AGAIN), verdict.status),
        local_tol=jnp.where(lucky, verdict.local_tol / _FLUKE, verdict.local_tol),
    )


def unverified(job: Job, run: Run, tried: Tried) -> Verdict:
    """The verdict on a lone run, for `check=False`. It says only whether the run finished."""
    stiff, explicit_steps, is_cut_short = _next_method(job, (run,), tried)
    is_broken = row_maximum(~jnp.isfinite(run.values) & reached(job, run.values))
    status = jnp.where((run.status == 0) & is_broken, np.int8(Status.SINGULARITY), run.status)
    status = jnp.where(_chatters(status), np.int8(Status.TOO_MANY_STEPS), status)
    status = jnp.where(is_cut_short, np.int8(AGAIN), status)
    error, excess = jnp.full_like(run.values, np.nan), jnp.full_like(tried.local_tol, np.nan)
    return Verdict(status, error, excess, tried.local_tol, stiff, explicit_steps)


def _next_method(job: Job, runs: tuple[Run, ...], tried: Tried) -> tuple[Array, Array, Array]:
    """Whether each state's next round is implicit, its outlook, and whether a run was cut short."""

    def in_any(test: Callable[[Array], Array]) -> Array:
        return functools.reduce(operator.or_, (test(run.status) for run in runs))

    is_postponed = in_any(lambda status: status == POSTPONED)
    if job.options.stiff is not None:
        return tried.stiff, tried.explicit_steps, is_postponed
    # In the last resort too many steps show only that too much was asked.
    is_stiff = in_any(lambda status: status == STIFF)
    is_stiff |= in_any(stiffness.wants_implicit) & ~_is_last_resort(tried.local_tol)
    turns_stiff = ~tried.stiff & is_stiff
    turns = turns_stiff | in_any(lambda status: status == NOT_STIFF)
    seen = (stiffness.explicit_steps_after(run.status, run.steps) for run in runs)
    explicit_steps = jnp.where(
        turns_stiff, functools.reduce(jnp.maximum, seen), tried.explicit_steps
    )
    return tried.stiff ^ turns, explicit_steps, turns | is_postponed


class _Compared(NamedTuple):
    status: Array  # The fine run's, or `SINGULARITY` if one of its values is not finite.
    error: Array
    excess: Array  # Infinite unless both runs finished, and agree on whether an event stopped them.
    rounding: Array  # The largest share of the tolerance that the values' rounding takes...
    blur: Array  # ...and that the rounding of the time does.


def _compared(job: Job, coarse: Run, fine: Run, tol: Array, dtype: np.dtype) -> _Compared:
    rounding = _rounding(job, fine.values, dtype)
    error, broken = abs(coarse.values - fine.values) + rounding / 2, ~jnp.isfinite(fine.values)
    comparable = coarse.status == 0
    if job.system.events:
        here, there = reached(job, fine.values), reached(job, coarse.values)
        error, rounding = jnp.where(here & there, error, 0), jnp.where(here, rounding, 0)
        broken, comparable = broken & here, comparable & (here == there)[:, -1 - job.system.events]
    is_broken = (fine.status == 0) & row_maximum(broken)
    status = jnp.where(is_broken, np.int8(Status.SINGULARITY), fine.status)
    excess = jnp.where(comparable & (status == 0), row_maximum(error / tol) / _SHARE, np.inf)
    blur = _blur(job, coarse, fine, tol)
    return _Compared(status, error, excess, row_maximum(rounding / tol), blur)


def _is_last_resort(local_tol: Array) -> Array:
    return local_tol < np.finfo(working_dtype()).eps / 2


def _chatters(status: Array) -> Array:
    return (status == SLIDING) | (status == PILING_UP)


def _is_final(
    coarse: Run, fine: Run, found: _Compared, is_last: Array, is_cut_short: Array
) -> Array:
    """Whether no further round could help a state that has not passed."""
    apart, when = abs(coarse.reached - fine.reached), abs(fine.reached)
    is_confirmed = (found.status > 0) & (apart <= _SAME_TIME * when)
    limit = int(Status.TOO_MANY_STEPS)
    is_too_slow = (coarse.status == limit) | (found.status == limit)
    is_too_fine = (coarse.status == 0) & (found.status == 0) & (found.rounding > 2 * _SHARE)
    # Chatter in both runs needs no other method, and the coarse run sees bounces end sooner.
    chatters = _chatters(found.status) & (coarse.status > 0) & (apart <= _SAME_TIME**0.5 * when)
    return ((is_last | is_confirmed | is_too_slow | is_too_fine) & ~is_cut_short) | chatters


def _cause(found: _Compared, is_last: Array) -> Array:
    """The `Status` of a state that is given up."""
    is_rounding = jnp.fmax(found.rounding, found.blur) * _NEAR_ROUNDING > 1
    cause = jnp.where(is_rounding, np.int8(Status.ROUNDING), np.int8(Status.CHAOS))
    # A run that was asked for more than the floats can give is not to blame for its steps.
    is_excused = (found.status == int(Status.TOO_MANY_STEPS)) & (is_last | (found.blur > 1))
    cause = jnp.where((found.status > 0) & ~is_excused, found.status, cause)
    return jnp.where(_chatters(found.status), np.int8(Status.TOO_MANY_STEPS), cause)


def _lower_level(local_tol: Array, excess: Array, regrew: Array) -> Array:
    limits = np.finfo(working_dtype())
    lower = jnp.maximum(
        local_tol * jnp.maximum(_AIM / jnp.maximum(excess, 1), _BOLDEST), limits.eps
    )
    return jnp.where((local_tol < 2 * limits.eps) | regrew, _LAST_RESORT * limits.tiny, lower)
