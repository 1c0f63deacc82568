"""The direct method, from the host: every state takes its own steps, and passes its own check."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from koopjax._ode import batch
from koopjax._ode.job import Run, control
from koopjax._ode.status import Status
from koopjax._solving.integrating.comparison import AGAIN, MARGIN, STRIDE, judge
from koopjax._solving.integrating.tolerance import (
    LOOSEST,
    RESCALED,
    Target,
    first_settings,
    is_noise,
    is_tiny,
    set_target,
)
from koopjax._solving.problem import Problem

_FLUKE = 30.0
"""Where a tenth of the states miss the tolerance by this factor, those that pass may be lucky."""

_USUAL = 0.9  # The quantile of the sizes that counts: a few near a blow-up must not loosen all.
_PASSING = 0.95  # The share of states that should pass in their first round.
_STEEPEST = 1.5  # The error grows at most as about this power of the level...
_SAFETY = 0.7  # ...and a level stays this far below the one that is predicted to pass.
_SCOUTINGS = 6  # First runs, each by another method or on another scale.
_SORTED = 2**12  # States from which the two runs are made one after the other.
_PATIENCE = 3.0  # A state is postponed after this many times the usual number of steps...
_MORE_PATIENCE = 16.0  # ...and gets this many times more in each further round.


class Settings(NamedTuple):
    """How to integrate the states of one cloud."""

    target: Target
    level: float
    stiff: bool
    patience: float
    most: int  # The most states in one call: see `batch.run`.
    linger: float = -np.inf
    outlook: Any = 0.0  # See `Control`. One number, or one for each state.
    is_default: bool = False  # Whether the tolerance is.


class Checked(NamedTuple):
    """For each state: the careful run, and the verdict on it."""

    run: Run
    status: np.ndarray
    error: np.ndarray  # (Q,)
    excess: np.ndarray
    level: np.ndarray
    stiff: np.ndarray
    outlook: np.ndarray


def select(found: Checked, rows: np.ndarray) -> Checked:
    """Some of the states."""
    return Checked(Run(*(a[rows] for a in found.run)), *(a[rows] for a in found[1:]))


def run_pair(
    problem: Problem, points: np.ndarray, level: np.ndarray, scale: np.ndarray, settings: Settings
) -> tuple[Run, Run]:
    """The rough run and the careful one."""

    def runs(rows: np.ndarray, rough: np.ndarray) -> Run:
        levels = level[rows] / np.where(rough, 1, MARGIN[settings.stiff])
        limits = {"patience": settings.patience, "linger": settings.linger}
        limits["outlook"] = np.broadcast_to(settings.outlook, len(points))[rows]
        care = control(levels, scale, spoil=rough, stride=np.where(rough, 1, STRIDE), **limits)
        job = problem.job(points[rows], care, not settings.stiff)
        return batch.run(job, stiff=settings.stiff, most=2 * settings.most)[0]

    count, rows = len(points), np.arange(len(points))
    if count < _SORTED:
        both = runs(np.r_[rows, rows], np.arange(2 * count) < count)
        return Run(*(a[:count] for a in both)), Run(*(a[count:] for a in both))
    # Lanes wait for their slowest, so states that took alike many steps go side by side.
    rough = runs(rows, np.ones(count, bool))
    order = np.argsort(np.minimum(rough.steps, 2**15 - 1).astype(np.int16), kind="stable")
    careful, places = runs(order, np.zeros(count, bool)), np.empty_like(order)
    places[order] = rows
    return rough, Run(*(a.take(places, axis=0) for a in careful))


def _field(problem: Problem, points: np.ndarray) -> Callable[[np.ndarray], Any]:
    """At the initial time, for states `(n, N, m)` with the own parameters of these `points`."""
    return lambda states: [problem.rates(np.hstack([x, points[:, problem.m :]])) for x in states]


def _judged(
    problem: Problem,
    points: np.ndarray,
    runs: tuple[Run, Run],
    settings: Settings,
    level: np.ndarray,
) -> Checked:
    job = problem.job(points, None, not settings.stiff)
    tried = (
        level,
        np.full(len(level), settings.stiff),
        np.broadcast_to(settings.outlook, len(level)),
    )
    return Checked(
        runs[1],
        *judge(
            job, *runs, settings.target.columns, tried, _field(problem, points), problem.dtype, np
        ),
    )


def integrate(problem: Problem, points: np.ndarray, settings: Settings) -> Checked:
    """Every point to the tolerance, or to the reason why not."""
    level = np.full(len(points), settings.level)
    runs = run_pair(problem, points, level, settings.target.scale, settings)
    first = _judged(problem, points, runs, settings, level)
    return _finish(problem, points, settings, _without_flukes(first, level))


def _without_flukes(first: Checked, level: np.ndarray) -> Checked:
    excess = first.excess[np.isfinite(first.excess)]
    if np.count_nonzero(excess > _FLUKE) > max(len(excess) / 10, 1):
        lucky = (first.status == Status.OK) & (level > _FLUKE * np.finfo(first.error.dtype).eps)
        first.status[lucky], first.level[lucky] = AGAIN, level[lucky] / _FLUKE
    return first


def _finish(problem: Problem, points: np.ndarray, settings: Settings, first: Checked) -> Checked:
    """Further rounds for the states that need them."""
    if not (first.status == AGAIN).any():
        return first
    found = jax.tree.map(np.array, first)
    while (found.status == AGAIN).any():
        settings = settings._replace(patience=settings.patience * _MORE_PATIENCE)
        for stiff in (False, True):
            rows = np.flatnonzero((found.status == AGAIN) & (found.stiff == stiff))
            if len(rows):
                rows = rows[np.argsort(found.run.steps[rows])]  # Like beside like.
                level, now = (
                    found.level[rows],
                    settings._replace(stiff=stiff, outlook=found.outlook[rows]),
                )
                runs = run_pair(problem, points[rows], level, settings.target.scale, now)
                new = _judged(problem, points[rows], runs, now, level)
                for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(new), strict=True):
                    whole[rows] = part
    return found


def _usual(sizes: np.ndarray) -> np.ndarray:
    """`(1, m)` from `(N, m)`."""
    return np.sort(sizes, axis=0)[None, int(np.ceil(_USUAL * (len(sizes) - 1)))].astype(float)


def scout(
    problem: Problem, points: np.ndarray, tol: np.ndarray | None, most: int
) -> tuple[Settings, Checked]:
    """Solve a sample of a cloud, which must be finite, and learn from it how to solve the rest."""
    start, observed = _usual(abs(points[:, : problem.m])), problem.system.observer is not None
    first, scale = first_settings(tol, start, is_tiny(start, np), problem.dtype, observed, np)
    level = np.repeat(first, len(points))
    settings = Settings(
        Target(None, None, scale), first[0], False, np.inf, most, is_default=tol is None
    )
    # The tolerance may follow the sizes, and only runs that finish, on the right scale, show those.
    for _ in range(_SCOUTINGS):
        scale = settings.target.scale
        runs = run_pair(problem, points, level, scale, settings)
        target = _target(problem, points, tol, runs[1])
        if (runs[1].status < 0).mean() > 0.5 or (tol is not None and not observed):
            target = target._replace(scale=scale)  # So that the level keeps its meaning.
        settings = settings._replace(target=target)
        found, judged = _judged(problem, points, runs, settings, level), runs[1]
        if np.mean(found.stiff != settings.stiff) > 0.5:
            outlook = np.quantile(found.outlook, _PASSING) * (found.outlook > 0).all()
            settings = settings._replace(stiff=not settings.stiff, outlook=float(outlook))
        elif not (scale > RESCALED * target.scale).any():
            break
    else:
        runs = run_pair(problem, points, level, settings.target.scale, settings)
        found = _judged(problem, points, runs, settings, level)
    found = _finish(problem, points, settings, _without_flukes(found, level))
    final = target if found.run is judged else _target(problem, points, tol, found.run)
    if (abs(np.log2(final.columns / settings.target.columns)) > 1).any():
        settings = settings._replace(
            target=settings.target._replace(tol=final.tol, columns=final.columns)
        )
        found = integrate(problem, points, settings)
    return learned(settings, found), found


def _target(problem: Problem, points: np.ndarray, tol: np.ndarray | None, run: Run) -> Target:
    """From the sizes in the runs that finished, or else from those at the start."""
    finished, job = run.status == Status.OK, problem.job(points, None, True)
    size, low, high = run.size[finished], run.low[finished], run.high[finished]
    if not finished.any():
        low = high = points[:, : problem.m]
        size = np.nan_to_num(abs(problem.observed(points)), posinf=0)
    good = points[finished] if finished.any() else points
    state_size = _usual(np.maximum(-low, high))
    noisy = is_tiny(state_size, np)
    if (noisy & (state_size > 0)).any() and (tol is None or problem.system.observer is not None):
        span = job.schedule.distances.max(keepdims=True)
        noisy &= (state_size == 0) | (
            is_noise(_field(problem, good), low, high, span, np).mean(0) > 0.5
        )
    return set_target(job, tol, _usual(size), state_size, noisy, problem.dtype, np)


def learned(settings: Settings, found: Checked) -> Settings:
    """The settings at which nearly all states like these pass at once."""
    good = found.status == Status.OK
    if len(good) >= settings.most or not good.any():
        return settings
    room = np.maximum(found.excess, 1e-3) ** (-1 / _STEEPEST)
    passing = np.quantile(
        (np.maximum(found.level, np.finfo(found.error.dtype).eps) * room)[good], 1 - _PASSING
    )
    level = np.clip(_SAFETY * passing, np.finfo(found.error.dtype).eps, LOOSEST)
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
