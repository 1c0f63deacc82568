"""The direct method for samples on the host, and the settings that a sample shows for its cloud."""

import functools

import jax
import numpy as np

from koopjax._ode import batch
from koopjax._ode.job import Run
from koopjax._ode.status import Status
from koopjax._solving.integrating import rounds
from koopjax._solving.integrating.rounds import Checked, Settings
from koopjax._solving.integrating.tolerance import (
    LOOSEST,
    Target,
    first_settings,
    is_tiny,
    rescaled,
    target_after,
)
from koopjax._solving.problem import Problem

_USUAL = 0.9  # The quantile of the sizes that counts: a few near a blow-up must not loosen all.
_PASSING = 0.95  # The share of states that should pass in their first round.
_STEEPEST = 1.5  # The error grows at most as about this power of the level...
_SAFETY = 0.7  # ...and a level stays this far below the one that is predicted to pass.
_FIRST_ROUNDS = 6  # Tries at a first round, each by another method or on another scale.
_SORTED = 2**12  # States from which the two runs are made one after the other.
_PATIENCE = 3.0  # A state is postponed after this many times the usual number of steps.


def select(found: Checked, rows: np.ndarray) -> Checked:
    """Some of the states."""
    return jax.tree.map(lambda a: a[rows], found)


def run_pair(
    problem: Problem, points: np.ndarray, level: np.ndarray, scale: np.ndarray, settings: Settings
) -> tuple[Run, Run]:
    """The coarse run and the fine one."""
    count, stiff = len(points), settings.stiff
    limits = {"patience": settings.patience, "overrun": settings.overrun}

    def run(rows: np.ndarray, is_coarse: np.ndarray) -> Run:
        outlook = np.broadcast_to(settings.outlook, count)[rows]
        control = rounds.controls(level[rows], stiff, is_coarse, scale, outlook=outlook, **limits)
        job = problem.job(points.take(rows, axis=0), control, not stiff)
        return batch.run(job, stiff=stiff, most=2 * settings.most)[0]

    rows = np.arange(count)
    if count < _SORTED:
        both = run(np.tile(rows, 2), np.arange(2 * count) < count)
        return Run(*(a[:count] for a in both)), Run(*(a[count:] for a in both))
    # Lanes wait for their slowest, so states that took alike many steps go side by side.
    coarse = run(rows, np.ones(count, bool))
    order = np.argsort(np.minimum(coarse.steps, 2**15 - 1).astype(np.int16), kind="stable")
    fine, places = run(order, np.zeros(count, bool)), np.empty_like(order)
    places[order] = rows
    return coarse, Run(*(a.take(places, axis=0) for a in fine))


def _untried(count: int, settings: Settings) -> Checked:
    return rounds.untried(count, settings.level, settings.stiff, settings.outlook, np)


def _judged(
    problem: Problem, points: np.ndarray, before: Checked, runs: tuple[Run, Run], target: Target
) -> Checked:
    job = problem.job(points, None, True)
    after = rounds.judged(job, before, runs, target, problem.dtype, np)
    return rounds.without_flukes(before, after, np)


def _one_round(
    problem: Problem, points: np.ndarray, found: Checked, settings: Settings
) -> tuple[Checked, np.ndarray]:
    rows = np.flatnonzero(rounds.is_due(found, settings.stiff))
    if found.run is not None:  # Lanes wait for their slowest, so like goes beside like.
        rows = rows[np.argsort(found.run.steps[rows])]
    before, scale = select(found, rows), settings.target.scale
    settings = settings._replace(outlook=before.outlook)
    runs = run_pair(problem, points[rows], before.level, scale, settings)
    after = _judged(problem, points[rows], before, runs, settings.target)
    if found.run is not None:
        found = jax.tree.map(np.array, found)
        for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(after), strict=True):
            whole[rows] = part
        after = found
    return after, rounds.count_due(after, np)


def integrate(
    problem: Problem, points: np.ndarray, settings: Settings, found: Checked | None = None
) -> Checked:
    """Every point to the tolerance, or to the reason why not. Some rounds may be done already."""
    found = _untried(len(points), settings) if found is None else found
    one_round = functools.partial(_one_round, problem, points)
    return rounds.until_judged(one_round, found, rounds.count_due(found, np), settings)


def _usual(sizes: np.ndarray) -> np.ndarray:
    """`(1, m)` from `(N, m)`."""
    return np.sort(sizes, axis=0)[None, int(np.ceil(_USUAL * (len(sizes) - 1)))].astype(float)


def calibrate(
    problem: Problem, points: np.ndarray, tol: np.ndarray | None, most: int
) -> tuple[Settings, Checked]:
    """Solve a sample of a cloud, which must be finite, and learn from it how to solve the rest."""
    job, count = problem.job(points, None, True), len(points)
    start, observed = _usual(abs(job.x)), problem.system.observer is not None
    level, scale = first_settings(tol, start, is_tiny(start, np), problem.dtype, observed, np)
    settings = Settings(Target(None, None, scale), level[0], False, np.inf, most)
    settings = settings._replace(is_default=tol is None)
    # The tolerance may follow the sizes, and only runs that finish, on the right scale, show those.
    for _ in range(_FIRST_ROUNDS):
        before = _untried(count, settings)
        runs = run_pair(problem, points, before.level, scale, settings)
        target = _target(problem, points, tol, runs[1])
        broke_off = (runs[1].status < 0).mean(keepdims=True) > 0.5
        scale, is_blind = rescaled(job, tol, scale, target.scale, broke_off, np)
        settings = settings._replace(target=target._replace(scale=scale))
        found = _judged(problem, points, before, runs, target)
        if np.mean(found.stiff != settings.stiff) > 0.5:
            outlook = np.quantile(found.outlook, _PASSING) * (found.outlook > 0).all()
            settings = settings._replace(stiff=not settings.stiff, outlook=float(outlook))
        elif not is_blind:
            break
    else:
        found = _untried(len(points), settings)
    found = integrate(problem, points, settings, found)
    final = target if found.run is runs[1] else _target(problem, points, tol, found.run)
    if (abs(np.log2(final.columns / settings.target.columns)) > 1).any():
        settings = settings._replace(
            target=settings.target._replace(tol=final.tol, columns=final.columns)
        )
        found = integrate(problem, points, settings)
    return learned(settings, found), found


def _target(problem: Problem, points: np.ndarray, tol: np.ndarray | None, run: Run) -> Target:
    """From the sizes in the runs that finished, or else from those at the start."""
    if (finished := run.status == Status.OK).any():
        points, run = points[finished], Run(*(a[finished] for a in run))
    else:
        start, size = points[:, : problem.m], np.nan_to_num(abs(problem.observed(points)), posinf=0)
        run = run._replace(low=start, high=start, size=size)
    return target_after(problem.job(points, None, True), tol, run, _usual, problem.dtype, np)


def learned(settings: Settings, found: Checked) -> Settings:
    """The settings at which nearly all states like these pass at once."""
    good = found.status == Status.OK
    if len(good) >= settings.most or not good.any():
        return settings
    room = np.maximum(found.excess, 1e-3) ** (-1 / _STEEPEST)
    passing = np.quantile(
        (np.maximum(found.level, np.finfo(found.level.dtype).eps) * room)[good], 1 - _PASSING
    )
    level = np.clip(_SAFETY * passing, np.finfo(found.level.dtype).eps, LOOSEST)
    patience = _PATIENCE * np.quantile(found.run.steps[good], _PASSING) + 64
    stiff = bool(found.stiff[good].mean() > 0.5)
    outlook = 0.0 if stiff else float(np.quantile(found.outlook[good], _PASSING))
    return settings._replace(
        level=float(level), stiff=stiff, patience=float(patience), outlook=outlook
    )


def state_sizes(sample: Checked) -> np.ndarray:
    """`(m,)` how large each component is along the motion. None is zero."""
    size = _usual(np.maximum(-sample.run.low, sample.run.high))[0]
    return np.where(size > 0, size, size[size > 0].min(initial=1.0))


def seconds_per_state(problem: Problem, settings: Settings, sample: Checked) -> float:
    """About what a state costs on one core. It is counted, not timed, so choices are repeatable."""
    m, operations = problem.m, problem.system.field.program.operations
    step = 60 + 2 * operations + 12 * m + 100 * len(problem.system.varies)
    if not problem.system.field.program.is_plain:  # Each of its operations is dispatched alone.
        step *= 2
    if settings.stiff:
        step = 250 + (5 + m / 2) * operations + (25 + 3 * min(m, 20)) * m**2
    good = sample.status == Status.OK
    steps = np.median(sample.run.steps[good] if good.any() else sample.run.steps)
    return 1.2e-9 * (steps * step + 6 * problem.width)
