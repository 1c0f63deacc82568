"""The verdict on two runs: a state's global error, from a fine run and a coarse one.

An integrator controls only the error of each step. How those errors add up and grow depends on the
motion, so the global error must be measured. We integrate each state twice, at local tolerances far
apart, and compare the results. This is known as reintegration: see Skeel, "Thirteen ways to
estimate global error" (Numerische Mathematik 48, 1986), and Shampine, "Error estimation and control
for ODEs" (Journal of Scientific Computing 25, 2005).

The fine run's values are returned. The difference between the two is the coarse run's error, and
the fine run's error is hundreds of times less. That margin covers the states in which the two
errors happen to be alike. A state that fails goes again at a tighter local tolerance, until it
passes or no further round could help. The *last resort* is a local tolerance far below the rounding
of the floats, which holds even a vanishing component to a relative error.

A state's *error ratio* is its largest error over the share of the tolerance that it may use, so it
passes with a ratio of at most 1. Arrays have a first axis of `N` states. `Q` is the number of
values that a run gives for a state: its outputs at all times, and then those of any events.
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
from koopjax._types import Mask

MARGIN = {False: 300.0, True: 100.0}
"""The coarse run's local tolerance over the fine one's, by whether the method is implicit.
The implicit method has the lower order. A margin costs it more steps, and its errors are also more
regular, so it gets the smaller one."""

FINE_STEP_SHARE = 0.5
"""The fine run's longest step, as a share of its segment. Without this, outputs or knots could
dictate the same steps to both runs, and so the same errors. The coarse run also has noise added,
so that the two differ where rounding is all that is left."""

AGAIN = -4
"""The verdict on a state that needs another round."""

# The two runs may differ by this share of the tolerance. A wrong value then needs both runs to be
# far off, and alike.
_TOL_SHARE = 0.5
_NEXT_ERROR_RATIO = 0.1  # A next round aims at this error ratio, so that it is likely to pass.
# One round multiplies the local tolerance by no less than this factor. An error that would call for
# a smaller factor has saturated, and no longer shows how much tighter the tolerance must be.
_MIN_TOL_FACTOR = 1e-5
# Two runs confirm a breakdown if they stop within this share of the time since t0 of each other.
_SAME_TIME_SHARE = 1e-4
# The last resort is a local tolerance of this many times the least float. At that, vanishing
# components keep every digit.
_LAST_RESORT_FACTOR = 1e6
_NEAR_ROUNDING = 1e3  # A tolerance within this many roundings of the values is blamed on rounding.
# Where a tenth of the states have a larger error ratio than this, those that pass may be lucky.
_BAD_MISS_RATIO = 30.0


class Tried(NamedTuple):
    """The settings with which a round's runs were made. `pairs.Attempt` explains the fields."""

    local_tol: Array
    stiff: Array
    explicit_steps: Array


class Verdict(NamedTuple):
    """What one round shows of each state, and the settings for its next round if it needs one."""

    status: Array  # A `Status`, or `AGAIN`.
    error: Array  # (Q,) The estimated error of each value.
    error_ratio: Array  # The largest error over the share of the tolerance that it may use.
    local_tol: Array  # The local tolerance of the next round.
    stiff: Mask  # Whether the next round is implicit.
    explicit_steps: Array  # The explicit steps that a stiff state would need: see `Control`.


def reached(job: Job, values: Array) -> Mask:
    """Return which of the `values` `(N, Q)` exist, as a mask that broadcasts against them.

    Outputs exist up to the event that stops a state. The time and the state of the stop exist only
    if it came, and the counts of the events always do.
    """
    if not job.system.events:
        return jnp.ones((1, 1), bool)
    when = values[:, columns_of(job.system, job.schedule.distances.shape[1]).when]
    outputs = jnp.repeat(~(job.schedule.distances > when), job.system.k, axis=1)
    stop = jnp.repeat(~jnp.isnan(when), 1 + job.system.m, axis=1)
    return jnp.concatenate([outputs, stop, jnp.ones((len(when), job.system.events), bool)], 1)


def _rounding(job: Job, values: Array, dtype: np.dtype) -> Array:
    """Return the rounding error `(N, Q)` of each value in a result of this `dtype`.

    A run counts an event's time from t0. The result counts it from zero, so t0 adds to its size.
    """
    sizes = abs(values)
    if job.system.events and job.schedule.clock:
        when = columns_of(job.system, job.schedule.distances.shape[1]).when
        sizes += abs(job.schedule.clock.t0[:, None]) * (np.arange(sizes.shape[1]) == when.start)
    return np.finfo(dtype).eps * sizes


def _time_rounding(job: Job, coarse: Run, fine: Run, tol: Array) -> Array:
    """Estimate the share of the tolerance that is lost to the rounding of the time itself."""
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
    sensitivity_ratio: Array | float = 0.0,
) -> Verdict:
    """Compare the two runs of each state, and decide whether it passes, fails or goes again.

    Args:
        job: The states that were integrated.
        coarse: The runs at the round's local tolerance.
        fine: The runs at a local tolerance that is tighter by the `MARGIN`.
        tol: `(N, Q)` or `(1, Q)`, the tolerance on each value.
        tried: The settings of this round.
        dtype: The type of the result, whose rounding counts as an error.
        sensitivity_ratio: `(N,)` the largest error of any sensitivities, over what they are
            allowed.
    """
    comparison = _compared(job, coarse, fine, tol, dtype)
    error_ratio = jnp.maximum(comparison.error_ratio, sensitivity_ratio / _TOL_SHARE)
    is_last = _is_last_resort(tried.local_tol)
    error_ratio = jnp.where(jnp.isnan(error_ratio), np.inf, error_ratio)
    # In the last resort, a component that underflowed may have mattered, so reject the state.
    error_ratio = jnp.where(is_last & vanishing.underflowed(job.x, fine), np.inf, error_ratio)
    stiff, explicit_steps, is_cut_short = _next_method(job, (coarse, fine), tried)
    regrew = (coarse.status == 0) & (comparison.status == 0)
    regrew &= ~is_last & vanishing.regrew(job, fine, tried.local_tol)

    is_final = _is_final(coarse, fine, comparison, is_last, is_cut_short)
    # Each of the next lines overrules those above it.
    status = jnp.where(is_final, _cause(comparison, is_last), np.int8(AGAIN))
    status = jnp.where(error_ratio <= 1, np.int8(Status.OK), status)
    status = jnp.where(regrew, np.int8(AGAIN), status)
    status = jnp.where(fine.status == IDLE, np.int8(IDLE), status)
    tighter = _tighter_tolerance(tried.local_tol, error_ratio, regrew)
    local_tol = jnp.where(((error_ratio <= 1) & ~regrew) | is_cut_short, tried.local_tol, tighter)
    return Verdict(status, comparison.error, error_ratio, local_tol, stiff, explicit_steps)


def without_chance_agreements(verdict: Verdict, is_first: Mask) -> Verdict:
    """Give the states that passed another round, if the first went badly for many others.

    Where many pairs of runs are far apart, a few will agree by chance. `is_first` `(N,)` marks the
    states for which this was the first round.
    """
    if len(is_first) == 1:
        return verdict
    compared = is_first & jnp.isfinite(verdict.error_ratio)
    missed = compared & (verdict.error_ratio > _BAD_MISS_RATIO)
    # More than a tenth must have missed, and more than one. A single sum compiles faster than two.
    is_doubtful = (10 * missed.astype(np.int32) - compared.astype(np.int32)).sum() >= 10
    has_room = verdict.local_tol > _BAD_MISS_RATIO * np.finfo(working_dtype()).eps
    lucky = is_doubtful & compared & has_room & (verdict.error_ratio <= 1)
    return verdict._replace(
        status=jnp.where(lucky, np.int8(AGAIN), verdict.status),
        local_tol=jnp.where(lucky, verdict.local_tol / _BAD_MISS_RATIO, verdict.local_tol),
    )


def unverified(job: Job, run: Run, tried: Tried) -> Verdict:
    """Return the verdict on a lone run, for `check=False`: only whether the run finished."""
    stiff, explicit_steps, is_cut_short = _next_method(job, (run,), tried)
    is_broken = row_maximum(~jnp.isfinite(run.values) & reached(job, run.values))
    status = jnp.where((run.status == 0) & is_broken, np.int8(Status.SINGULARITY), run.status)
    status = jnp.where(_chatters(status), np.int8(Status.TOO_MANY_STEPS), status)
    status = jnp.where(is_cut_short, np.int8(AGAIN), status)
    error, error_ratio = jnp.full_like(run.values, np.nan), jnp.full_like(tried.local_tol, np.nan)
    return Verdict(status, error, error_ratio, tried.local_tol, stiff, explicit_steps)


def _next_method(job: Job, runs: tuple[Run, ...], tried: Tried) -> tuple[Mask, Array, Mask]:
    """Choose between the explicit method and the implicit one for each state's next round.

    Returns:
        Whether that round is implicit, how many explicit steps the state would need, and whether a
            run of this round was cut short, to change the method or to postpone the state.
    """

    def in_any(test: Callable[[Array], Array]) -> Array:
        """Return for each state whether the status of any of its runs meets the `test`."""
        return functools.reduce(operator.or_, (test(run.status) for run in runs))

    is_postponed = in_any(lambda status: status == POSTPONED)
    if job.options.stiff is not None:
        return tried.stiff, tried.explicit_steps, is_postponed
    # In the last resort too many steps show only that too much was asked.
    is_stiff = in_any(lambda status: status == STIFF)
    is_stiff |= in_any(stiffness.wants_implicit) & ~_is_last_resort(tried.local_tol)
    turns_stiff = ~tried.stiff & is_stiff
    changes_method = turns_stiff | in_any(lambda status: status == NOT_STIFF)
    estimates = (stiffness.explicit_steps_after(run.status, run.steps) for run in runs)
    explicit_steps = jnp.where(
        turns_stiff, functools.reduce(jnp.maximum, estimates), tried.explicit_steps
    )
    return tried.stiff ^ changes_method, explicit_steps, changes_method | is_postponed


class _RunDifference(NamedTuple):
    """The measured difference between the two runs of each state."""

    status: Array  # The fine run's status, or `SINGULARITY` if one of its values is not finite.
    error: Array  # (Q,) The estimated error of each value.
    # See `Verdict`. It is infinite unless both runs finished, and agree on whether an event stopped
    # them.
    error_ratio: Array
    rounding: Array  # The largest share of the tolerance that the values' rounding takes.
    time_rounding: Array  # The share of the tolerance that the rounding of the time takes.


def _compared(job: Job, coarse: Run, fine: Run, tol: Array, dtype: np.dtype) -> _RunDifference:
    """Measure the difference between the runs. The arguments are those of `judge`."""
    rounding = _rounding(job, fine.values, dtype)
    error, broken = abs(coarse.values - fine.values) + rounding / 2, ~jnp.isfinite(fine.values)
    comparable = coarse.status == 0
    if job.system.events:
        in_fine, in_coarse = reached(job, fine.values), reached(job, coarse.values)
        error, rounding = jnp.where(in_fine & in_coarse, error, 0), jnp.where(in_fine, rounding, 0)
        # The column before the events' counts is part of the state at the stop. It exists only if
        # an event stopped the run, and both runs must agree on that.
        broken, comparable = (
            broken & in_fine,
            comparable & (in_fine == in_coarse)[:, -1 - job.system.events],
        )
    is_broken = (fine.status == 0) & row_maximum(broken)
    status = jnp.where(is_broken, np.int8(Status.SINGULARITY), fine.status)
    error_ratio = jnp.where(
        comparable & (status == 0), row_maximum(error / tol) / _TOL_SHARE, np.inf
    )
    time_rounding = _time_rounding(job, coarse, fine, tol)
    return _RunDifference(status, error, error_ratio, row_maximum(rounding / tol), time_rounding)


def _is_last_resort(local_tol: Array) -> Mask:
    """Return whether each local tolerance is the last resort: the only one below the rounding."""
    return local_tol < np.finfo(working_dtype()).eps / 2


def _chatters(status: Array) -> Mask:
    """Return whether each run ended by sliding along a switch, or with events that pile up."""
    return (status == SLIDING) | (status == PILING_UP)


def _is_final(
    coarse: Run, fine: Run, comparison: _RunDifference, is_last: Mask, is_cut_short: Mask
) -> Mask:
    """Return whether no further round could help a state that has not passed.

    That is so in the last resort, if both runs broke down at the same time, if a run took too many
    steps, or if rounding alone exceeds the tolerance.
    """
    apart, when = abs(coarse.reached - fine.reached), abs(fine.reached)
    is_confirmed = (comparison.status > 0) & (apart <= _SAME_TIME_SHARE * when)
    too_many_steps = int(Status.TOO_MANY_STEPS)
    is_too_slow = (coarse.status == too_many_steps) | (comparison.status == too_many_steps)
    is_too_fine = (
        (coarse.status == 0) & (comparison.status == 0) & (comparison.rounding > 2 * _TOL_SHARE)
    )
    # Chatter in both runs needs no other method, and the coarse run sees bounces end sooner.
    chatters = (
        _chatters(comparison.status) & (coarse.status > 0) & (apart <= _SAME_TIME_SHARE**0.5 * when)
    )
    return ((is_last | is_confirmed | is_too_slow | is_too_fine) & ~is_cut_short) | chatters


def _cause(comparison: _RunDifference, is_last: Mask) -> Array:
    """Return the `Status` that each state gets if it is given up."""
    is_rounding = jnp.fmax(comparison.rounding, comparison.time_rounding) * _NEAR_ROUNDING > 1
    cause = jnp.where(is_rounding, np.int8(Status.ROUNDING), np.int8(Status.CHAOS))
    # A run that was asked for more than the floats can give is not to blame for its steps.
    is_excused = (comparison.status == int(Status.TOO_MANY_STEPS)) & (
        is_last | (comparison.time_rounding > 1)
    )
    cause = jnp.where((comparison.status > 0) & ~is_excused, comparison.status, cause)
    return jnp.where(_chatters(comparison.status), np.int8(Status.TOO_MANY_STEPS), cause)


def _tighter_tolerance(local_tol: Array, error_ratio: Array, regrew: Mask) -> Array:
    """Return the local tolerance for the next round of a state that has not passed.

    It shrinks in proportion to the error, down to the rounding of the floats. After that comes the
    last resort, where a state also goes at once if a component `regrew` from noise.
    """
    floats = np.finfo(working_dtype())
    tighter = jnp.maximum(
        local_tol * jnp.maximum(_NEXT_ERROR_RATIO / jnp.maximum(error_ratio, 1), _MIN_TOL_FACTOR),
        floats.eps,
    )
    return jnp.where(
        (local_tol < 2 * floats.eps) | regrew, _LAST_RESORT_FACTOR * floats.tiny, tighter
    )
