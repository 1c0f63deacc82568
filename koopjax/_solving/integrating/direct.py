"""The direct method for points on the host, and the settings that a sample shows for its cloud."""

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

_USUAL = 0.9  # The quantile of the sizes that counts: a few near a blow-up must not loosen all.
_PASSING = 0.95  # The share of states that should pass in their first round.
_STEEPEST = 1.5  # The error grows at most as about this power of the level...
_SAFETY = 0.7  # ...and a level stays this far below the one that is predicted to pass.
_FIRST_ROUNDS = 6  # Tries at a first round, each by another method or on another scale.
_PATIENCE = 3.0  # A state is postponed after this many times the usual number of steps...
_MORE_PATIENCE = 16.0  # ...and gets this many times more in each further round.


def select(found: Attempt, rows: np.ndarray) -> Attempt:
    """Some of the states."""
    return jax.tree.map(lambda a: a[rows], found)


def until_judged(
    one_round: Callable[[Attempt, Settings], Attempt],
    count_due: Callable[[Attempt], Sequence[int]],
    found: Attempt,
    settings: Settings,
) -> Attempt:
    """Rounds for as long as any state is due, first by the explicit method and then by the other.

    `count_due` says how many states wait for each of the two.
    """
    while any(due := count_due(found)):
        found = one_round(found, settings._replace(stiff=not due[0]))
        settings = settings._replace(max_steps=settings.max_steps * _MORE_PATIENCE)
    return found


def integrate(
    problem: OdeProblem,
    points: np.ndarray,
    settings: Settings,
    found: Attempt | None = None,
    directions: np.ndarray | None = None,
) -> Attempt:
    """Every point to the tolerance, or to the reason why not.

    Some rounds may have been made, and have `found` something already. With `directions`, which are
    `(n, m + v)`, the result has the slopes along each of them too.
    """

    def count_due(found: Attempt) -> list[int]:
        return [calls.is_due(found, stiff).sum() for stiff in (False, True)]

    found = calls.untried(len(points), settings) if found is None else found
    each = functools.partial(one_round, problem, points, directions=directions)
    return until_judged(each, count_due, found, settings)


def one_round(
    problem: OdeProblem,
    points: np.ndarray,
    found: Attempt,
    settings: Settings,
    directions: np.ndarray | None = None,
) -> Attempt:
    """A round for the points that are due for the method of `settings`. It overwrites `found`."""
    if found.run is None:
        runs = sharing.runs(problem, points, found, settings, directions)
        return sharing.verdicts(problem, points, found, runs, settings)
    rows = np.flatnonzero(calls.is_due(found, settings.stiff))
    rows = rows[np.argsort(found.steps[rows])]  # Lanes wait for their slowest.
    before = select(calls.carried(found), rows)
    after = one_round(problem, points[rows], before, settings, directions)
    for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(after), strict=True):
        whole[rows] = part
    return found


def _usual(sizes: np.ndarray) -> np.ndarray:
    """`(1, m)` from `(N, m)`."""
    return np.sort(sizes, axis=0)[None, int(np.ceil(_USUAL * (len(sizes) - 1)))].astype(float)


def calibrate(
    problem: OdeProblem, points: np.ndarray, tol: np.ndarray | None, most: int
) -> tuple[Settings, Attempt]:
    """Solve a sample of a cloud, which must be finite, and learn from it how to solve the rest."""
    tol = None if tol is None else np.full((1, problem.system.k), tol, working_dtype())
    start = problem.job(_usual(abs(points)), None, True)
    local_tol, scale = map(np.asarray, _settings_at_start(problem.dtype, start, tol))
    stiff, is_checked = problem.options.stiff is True, problem.options.check
    settings = Settings(Target(None, None, scale), float(local_tol[0]), stiff, np.inf, most)
    settings = settings._replace(is_default=tol is None)
    # The tolerance may follow the sizes, and only runs that finish, on the right scale, show those.
    for _ in range(_FIRST_ROUNDS):
        before = calls.untried(len(points), settings)
        runs = sharing.runs(problem, points, before, settings)
        target, is_blind = _target(problem, points, tol, runs[-1][0], settings.target.scale)
        settings = settings._replace(target=target)
        found = sharing.verdicts(problem, points, before, runs, settings)
        if np.mean(found.stiff != settings.stiff) > 0.5:
            explicit_steps = (
                np.quantile(found.explicit_steps, _PASSING) * (found.explicit_steps > 0).all()
            )
            settings = settings._replace(
                stiff=not settings.stiff, explicit_steps=float(explicit_steps)
            )
        elif not (is_blind and is_checked):
            break
    else:
        found = calls.untried(len(points), settings)
    if (found.status < 0).any():
        found = integrate(problem, points, settings, found)
        final = _target(problem, points, tol, found.run, target.scale)[0]
        if (abs(np.log2(final.columns / target.columns)) > 1).any():
            settings = settings._replace(target=final._replace(scale=target.scale))
            found = integrate(problem, points, settings) if is_checked else found
    return learned(settings, found), found


def _target(
    problem: OdeProblem, points: np.ndarray, tol: np.ndarray | None, run: Run, scale: np.ndarray
) -> tuple[Target, bool]:
    """The target of a sample's usual state, and whether the `scale` of its runs was far too large.

    That state has the usual sizes of the runs that finished, or else those at the start.
    """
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
    job = problem.job(points[:1], None, True)
    target, is_blind = _shown(problem.dtype, may_be_noise, job, tol, usual, scale, broke_off)
    return jax.tree.map(lambda a: np.asarray(a, float), target), bool(np.asarray(is_blind)[0])


_settings_at_start = kept(pairs.settings_at_start, static=1, optimised=False)


@functools.partial(kept, static=2, optimised=False)
def _shown(
    dtype: np.dtype,
    may_be_noise: bool,
    job: Job,
    tol: Array | None,
    run: Run,
    used: Array,
    broke_off: Array,
) -> tuple[Target, Array]:
    target = target_after(job, tol, run, dtype, may_be_noise=may_be_noise)
    scale, is_blind = rescaled(job, tol, used, target.scale, broke_off)
    return target._replace(scale=scale), is_blind


def learned(settings: Settings, found: Attempt) -> Settings:
    """The settings at which nearly all states like these pass at once."""
    good = found.status == Status.OK
    if len(good) >= settings.most or not good.any():
        return settings
    local_tol, eps = settings.local_tol, np.finfo(found.local_tol.dtype).eps
    if np.isfinite(excess := found.excess[good]).all():  # Unchecked runs show no errors.
        room = np.maximum(excess, 1e-3) ** (-1 / _STEEPEST)
        passing = np.quantile(np.maximum(found.local_tol[good], eps) * room, 1 - _PASSING)
        local_tol = np.clip(_SAFETY * passing, eps, LOOSEST)
    max_steps = _PATIENCE * np.quantile(found.steps[good], _PASSING) + 64
    stiff = bool(found.stiff[good].mean() > 0.5)
    explicit_steps = 0.0 if stiff else float(np.quantile(found.explicit_steps[good], _PASSING))
    return settings._replace(
        local_tol=float(local_tol),
        stiff=stiff,
        max_steps=float(max_steps),
        explicit_steps=explicit_steps,
    )


def state_sizes(sample: Attempt) -> np.ndarray:
    """`(m,)` how large each component is along the motion. None is zero."""
    size = _usual(np.maximum(-sample.run.low, sample.run.high))[0]
    return np.where(size > 0, size, size[size > 0].min(initial=1.0))


def seconds_per_state(problem: OdeProblem, settings: Settings, sample: Attempt) -> float:
    """About what a state costs on one core. It is counted, not timed, so choices are repeatable."""
    m, operations = problem.m, problem.system.field.program.operations
    step = 60 + 2 * operations + 12 * m + 100 * len(problem.system.varies)
    if not problem.system.field.program.is_plain:  # Each of its operations is dispatched alone.
        step *= 2
    if settings.stiff:
        step = 250 + (5 + m / 2) * operations + (25 + 3 * min(m, 20)) * m**2
    good = sample.status == Status.OK
    steps = np.median(sample.steps[good] if good.any() else sample.steps)
    return 1.2e-9 * (steps * step + 6 * problem.width)
