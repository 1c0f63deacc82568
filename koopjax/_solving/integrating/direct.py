"""The direct method for points on the host, and the settings that a sample shows for its cloud.

A plain call first solves a sample with `calibrate`. That fixes the cloud's target, and finds the
method and the local tolerance at which nearly all states should pass in one round. `integrate` then
solves any further points with those `Settings`. Points are `(N, m + v)`: each is an initial state
followed by its `v` per-state parameters.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept
from koopjax._ode.job import Job, Run
from koopjax._ode.status import Status
from koopjax._solving.integrating import calls, pairs, sharing
from koopjax._solving.integrating.calls import Settings
from koopjax._solving.integrating.pairs import Attempt
from koopjax._solving.integrating.tolerance import LOOSEST, Target, is_tiny, rescaled, target_after
from koopjax._solving.problem import OdeProblem
from koopjax._types import Mask

# This quantile of the sizes counts as usual. A few states near a blow-up must not loosen all.
_USUAL_QUANTILE = 0.9
_PASSING_SHARE = 0.95  # The share of states that should pass in their first round.
_MAX_ERROR_POWER = 1.5  # The error grows at most as about this power of the local tolerance.
_SAFETY_FACTOR = 0.7  # The local tolerance is this share of the one that is predicted to pass.
_MAX_FIRST_ROUNDS = 6  # The most tries at a first round, each by another method or scale.
# A state is postponed after this many times the usual steps, so that it holds up no other lanes.
_MAX_STEP_FACTOR = 3.0
_MAX_STEP_GROWTH = 16.0  # Each further round allows this many times more steps than the last.


def select(attempt: Attempt, rows: np.ndarray) -> Attempt:
    """Return the part of an `attempt` that is about the states in `rows`."""
    return jax.tree.map(lambda a: a[rows], attempt)


def until_judged(
    one_round: Callable[[Attempt, Settings], Attempt],
    count_due: Callable[[Attempt], Sequence[int | Array]],
    attempt: Attempt,
    settings: Settings,
) -> Attempt:
    """Make rounds for as long as any state is due, by the explicit method before the implicit one.

    `attempt` records the states' progress, and is returned once each has its verdict. `one_round`
    advances the states that are due for the method that its `settings.stiff` names. `count_due`
    returns how many states wait for the explicit method, and how many for the implicit one.
    """
    while any(due := count_due(attempt)):
        attempt = one_round(attempt, settings._replace(stiff=not due[0]))
        settings = settings._replace(max_steps=settings.max_steps * _MAX_STEP_GROWTH)
    return attempt


def integrate(
    problem: OdeProblem,
    points: np.ndarray,
    settings: Settings,
    attempt: Attempt | None = None,
    directions: np.ndarray | None = None,
) -> Attempt:
    """Integrate every point until it meets the tolerance, or has a status that says why not.

    Pass an `attempt` to go on from rounds that were made already. With `directions`, which are `n`
    changes in a point, `(n, m + v)`, the result also has the sensitivities along each of them.
    """

    def count_due(attempt: Attempt) -> list[Array]:
        return [calls.is_due(attempt, stiff).sum() for stiff in (False, True)]

    attempt = calls.untried(len(points), settings) if attempt is None else attempt
    next_round = functools.partial(one_round, problem, points, directions=directions)
    return until_judged(next_round, count_due, attempt, settings)


def one_round(
    problem: OdeProblem,
    points: np.ndarray,
    attempt: Attempt,
    settings: Settings,
    directions: np.ndarray | None = None,
) -> Attempt:
    """Make a round for the points that are due, and return the progress of all the `points`.

    Only the points that are due for the method of `settings.stiff` take part. In a first round,
    that must be every point. A later round overwrites the arrays of `attempt`.
    """
    if attempt.run is None:  # No runs are recorded, so every point is due.
        runs = sharing.runs(problem, points, attempt, settings, directions)
        return sharing.verdicts(problem, points, attempt, runs, settings)
    rows = np.flatnonzero(calls.is_due(attempt, settings.stiff))
    rows = rows[np.argsort(attempt.steps[rows])]  # Lanes wait for their slowest.
    before = select(calls.for_next_round(attempt), rows)
    after = one_round(problem, points[rows], before, settings, directions)
    for all_rows, due_rows in zip(jax.tree.leaves(attempt), jax.tree.leaves(after), strict=True):
        all_rows[rows] = due_rows
    return attempt


def _usual(sizes: np.ndarray) -> np.ndarray:
    """Return the usual size `(1, m)` of each component, from its `sizes` `(N, m)` in a sample."""
    return np.sort(sizes, axis=0)[None, int(np.ceil(_USUAL_QUANTILE * (len(sizes) - 1)))].astype(
        float
    )


def calibrate(
    problem: OdeProblem, points: np.ndarray, tol: np.ndarray | None, max_states: int
) -> tuple[Settings, Attempt]:
    """Solve a sample of a cloud, and learn from it how to solve the rest.

    Args:
        problem: The problem to solve.
        points: The sample, which must be finite.
        tol: The user's tolerance on each output, or None for the default.
        max_states: The most states that will be integrated at once with the settings.

    Returns:
        The settings for the cloud, and the solved sample.
    """
    tol = None if tol is None else np.full((1, problem.system.k), tol, working_dtype())
    start = problem.job(_usual(abs(points)), None, interpolate=True)
    local_tol, scale = map(np.asarray, _settings_at_start(problem.dtype, start, tol))
    stiff, is_checked = problem.options.stiff is True, problem.options.check
    settings = Settings(Target(None, None, scale), float(local_tol[0]), stiff, np.inf, max_states)
    settings = settings._replace(is_default=tol is None)
    # The tolerance may follow the sizes, and only runs that finish, on the right scale, show those.
    for _ in range(_MAX_FIRST_ROUNDS):
        before = calls.untried(len(points), settings)
        runs = sharing.runs(problem, points, before, settings)
        # `runs[-1][0]` is the fine `Run`, without its derivatives.
        target, is_blind = _target(problem, points, tol, runs[-1][0], settings.target.scale)
        settings = settings._replace(target=target)
        attempt = sharing.verdicts(problem, points, before, runs, settings)
        # If most states want the other method, the whole sample starts again with it.
        if np.mean(attempt.stiff != settings.stiff) > 0.5:
            explicit_steps = (
                np.quantile(attempt.explicit_steps, _PASSING_SHARE)
                * (attempt.explicit_steps > 0).all()
            )
            settings = settings._replace(
                stiff=not settings.stiff, explicit_steps=float(explicit_steps)
            )
        elif not (is_blind and is_checked):
            break
    else:
        attempt = calls.untried(len(points), settings)
    if (attempt.status < 0).any():  # A negative status means that a state has no verdict yet.
        attempt = integrate(problem, points, settings, attempt)
        # The late finishers may change the usual sizes. If a tolerance then moves by more than a
        # factor of two, the sample is solved again for the new target.
        final_target = _target(problem, points, tol, attempt.run, target.scale)[0]
        if (abs(np.log2(final_target.columns / target.columns)) > 1).any():
            settings = settings._replace(target=final_target._replace(scale=target.scale))
            attempt = integrate(problem, points, settings) if is_checked else attempt
    return learned(settings, attempt), attempt


def _target(
    problem: OdeProblem, points: np.ndarray, tol: np.ndarray | None, run: Run, scale: np.ndarray
) -> tuple[Target, bool]:
    """Return the target of a sample's usual state, and whether its runs' `scale` was far too large.

    The usual state is a made-up one, with the `_usual` sizes of the runs that finished. If none
    finished, it has the usual sizes at the start.
    """
    # A negative status marks a run that was cut short, as for a change of method.
    broke_off = (run.status < 0).mean(keepdims=True) > 0.5
    if (finished := run.status == Status.OK).any():
        points, low, high, size = (a[finished] for a in (points, run.low, run.high, run.size))
    else:
        low = high = points[:, : problem.m]
        size = np.nan_to_num(abs(problem.observed(points)), posinf=0)
    state_size = _usual(np.maximum(-low, high))
    extreme = np.where((-low > high).mean(0) > 0.5, -state_size, state_size)
    usual = Run._make([None] * len(run))._replace(low=extreme, high=extreme, size=_usual(size))
    may_be_noise = bool((is_tiny(state_size) & (state_size > 0)).any())
    job = problem.job(points[:1], None, interpolate=True)
    target, is_blind = _target_shown(problem.dtype, may_be_noise, job, tol, usual, scale, broke_off)
    return jax.tree.map(lambda a: np.asarray(a, float), target), bool(np.asarray(is_blind)[0])


_settings_at_start = kept(pairs.settings_at_start, static=1, optimised=False)


@functools.partial(kept, static=2, optimised=False)
def _target_shown(
    dtype: np.dtype,
    may_be_noise: bool,
    job: Job,
    tol: Array | None,
    run: Run,
    used_scale: Array,
    broke_off: Mask,
) -> tuple[Target, Mask]:
    """Return the target that the sizes in a `run` call for, and whether that run was blind.

    A run is blind if its `used_scale` was far too large: see `tolerance.rescaled`.
    """
    target = target_after(job, tol, run, dtype, may_be_noise=may_be_noise)
    scale, is_blind = rescaled(job, tol, used_scale, target.scale, broke_off)
    return target._replace(scale=scale), is_blind


def learned(settings: Settings, attempt: Attempt) -> Settings:
    """Return settings at which nearly all states like those of `attempt` pass in one round.

    The settings stay as they are if no states are left to solve, or if no state of `attempt`
    passed.
    """
    good = attempt.status == Status.OK
    if len(good) >= settings.max_states or not good.any():
        return settings
    local_tol, eps = settings.local_tol, np.finfo(attempt.local_tol.dtype).eps
    # Unchecked runs show no errors.
    if np.isfinite(error_ratio := attempt.error_ratio[good]).all():
        allowed_growth = np.maximum(error_ratio, 1e-3) ** (-1 / _MAX_ERROR_POWER)
        passing_tol = np.quantile(
            np.maximum(attempt.local_tol[good], eps) * allowed_growth, 1 - _PASSING_SHARE
        )
        local_tol = np.clip(_SAFETY_FACTOR * passing_tol, eps, LOOSEST)
    max_steps = _MAX_STEP_FACTOR * np.quantile(attempt.steps[good], _PASSING_SHARE) + 64
    stiff = bool(attempt.stiff[good].mean() > 0.5)
    explicit_steps = (
        0.0 if stiff else float(np.quantile(attempt.explicit_steps[good], _PASSING_SHARE))
    )
    return settings._replace(
        local_tol=float(local_tol),
        stiff=stiff,
        max_steps=float(max_steps),
        explicit_steps=explicit_steps,
    )


def state_sizes(sample: Attempt) -> np.ndarray:
    """Return how large each component usually is along the motion, as `(m,)` positive numbers."""
    size = _usual(np.maximum(-sample.run.low, sample.run.high))[0]
    return np.where(size > 0, size, size[size > 0].min(initial=1.0))


def seconds_per_state(problem: OdeProblem, settings: Settings, sample: Attempt) -> float:
    """Estimate what one state costs on one core, from the steps that the `sample` took.

    The cost is counted, not timed, so that choices which rest on it are repeatable. `step_cost` is
    a rough model of one step, in units of about a nanosecond.
    """
    m, operations = problem.m, problem.system.field.program.operations
    step_cost = 60 + 2 * operations + 12 * m + 100 * len(problem.system.varies)
    if not problem.system.field.program.is_small:  # Each of its operations is dispatched alone.
        step_cost *= 2
    if settings.stiff:
        step_cost = 250 + (5 + m / 2) * operations + (25 + 3 * min(m, 20)) * m**2
    good = sample.status == Status.OK
    steps = np.median(sample.steps[good] if good.any() else sample.steps)
    return 1.2e-9 * (steps * step_cost + 6 * problem.width)
