"""A periodic orbit to full accuracy, by multiple shooting on a mesh that follows its shape.

The orbit is cut into segments. Newton's method moves each segment's first point across the motion,
and changes its duration, until every segment ends where the next begins. Short segments also keep
the digits of a fast contraction, which the Jacobian of a whole period would lose.

In shapes, `K` counts the segments. An *e-fold* is a contraction by the factor e.
"""

from typing import NamedTuple

import numpy as np

from koopjax._eigenfunctions.field import ScaledField, SolvedRuns, rounding
from koopjax._eigenfunctions.finding.sensitivities import SegmentJacobians, segment_jacobians

_FIRST_SEGMENTS, _MOST_SEGMENTS = 16, 512
_NEWTON_STEPS = 12
_MOST_HALVINGS = 40

# A segment is halved if it is long, or if its velocity changes much and it is not very short.
_LONGEST, _SHORTEST, _VELOCITY_CHANGE = 0.3, 0.02, 0.4

# It is also halved if it contracts by many e-folds. A mode with more than `_MOST_FOLDS` in a period
# would take too many segments, and is left unresolved. A segment may have `_SEGMENT_FOLDS`, or
# more if the orbit would otherwise need over `_FOLDING_SEGMENTS` segments.
_SEGMENT_FOLDS, _MOST_FOLDS, _FOLDING_SEGMENTS = 3.0, 2000.0, 200

_TRIED_TIMES = 64  # A search along the orbit tries this many times in one call.


class Orbit(NamedTuple):
    """A closed orbit in `K` segments."""

    field: ScaledField
    points: np.ndarray  # (K, m) Where each segment begins.
    durations: np.ndarray  # (K,)
    runs: SolvedRuns  # The segments, as they were last solved.
    jacobians: SegmentJacobians
    multiplier: float  # The largest magnitude among the Floquet multipliers, bar the trivial one.

    @property
    def is_neutral(self) -> bool:
        """Whether the orbit cannot be told from one that neither attracts nor repels."""
        return abs(self.multiplier - 1) <= rounding() ** 0.4


def orbit_through(
    field: ScaledField, point: np.ndarray, period: float, *, exactly: bool = True
) -> Orbit | None:
    """Return the periodic orbit near `point` with about this `period`, or None if none is found.

    See `segment_jacobians` for `exactly`.
    """
    durations, points = np.full(_FIRST_SEGMENTS, period / _FIRST_SEGMENTS), [point]
    for _ in durations[1:]:
        points.append(field.solved(points[-1][None], durations[:1]).states[0])
    return _closed(field, np.array(points), durations, exactly=exactly)


def _closed(
    field: ScaledField, points: np.ndarray, durations: np.ndarray, *, exactly: bool
) -> Orbit | None:
    """Make the segments join by Newton's method, or return None. A neutral orbit is left as is."""
    count, m = points.shape
    was_closed = False
    for _ in range(_NEWTON_STEPS):
        runs = field.solved(points, durations)
        if not np.isfinite(runs.states).all():
            return None
        jacobians = segment_jacobians(field, points, durations, runs, exactly=exactly)
        matrices, _, exactly = jacobians
        mismatches, arriving = runs.states - np.roll(points, -1, 0), field.rates(runs.states)
        # A change of duration absorbs what lies along the motion, and `across` keeps the rest.
        along = arriving / (arriving**2).sum(1, keepdims=True)
        across = np.eye(m) - arriving[:, :, None] * along[:, None, :]
        # To first order, one period takes a correction `c` at the first point to `monodromy @ c +
        # drift`. The orbit closes where that equals `c`.
        monodromy, drift = across[-1], np.zeros(m)
        for k in range(count):
            monodromy = across[k] @ matrices[k] @ monodromy
            drift = across[k] @ (matrices[k] @ drift + mismatches[k])
        if not np.isfinite(monodromy.sum() + drift.sum()):
            return None
        orbit = Orbit(
            field, points, durations, runs, jacobians, abs(np.linalg.eigvals(monodromy)).max()
        )
        is_closed = (abs(mismatches).max(1) <= runs.tolerances).all()
        if orbit.is_neutral or (is_closed and was_closed):
            return orbit
        was_closed, points, durations = is_closed, points.copy(), durations.copy()
        correction = np.linalg.lstsq(np.eye(m) - monodromy, drift)[0]
        for k in range(count):
            points[k] += correction
            miss = matrices[k] @ correction + mismatches[k]
            durations[k] -= along[k] @ miss
            correction = across[k] @ miss
        if abs(correction).max() > _LONGEST or durations.min() <= 0:
            return None
    return None


def least_period(orbit: Orbit) -> float:
    """Return the period of an orbit that may have been traced several times over."""
    periods = orbit.durations.sum() / np.arange(1, _TRIED_TIMES + 1)
    runs = orbit.field.solved(np.tile(orbit.points[0], (_TRIED_TIMES, 1)), periods)
    returns = abs(runs.states - orbit.points[0]).max(1) <= 100 * orbit.runs.tolerances.max()
    return periods[returns].min(initial=periods[0])


def refined(orbit: Orbit) -> Orbit | None:
    """Return the orbit on a mesh that resolves its shape and its contraction, or None."""
    field, points, durations = orbit[:3]
    for _ in range(_MOST_HALVINGS):
        # A spike that no point has met yet may be far larger than the sizes allow for.
        sizes = field.sizes * np.maximum(np.ptp(points, axis=0) / 2, 1)
        field, points = field.resized(sizes), points * field.sizes
        points = points / field.sizes
        rows = np.flatnonzero(_is_too_long(field, points, durations))
        if not 0 < len(rows) <= _MOST_SEGMENTS - len(points):
            break
        durations = durations.copy()
        durations[rows] /= 2
        middles = field.solved(points[rows], durations[rows]).states
        if not np.isfinite(middles).all():
            return None
        points = np.insert(points, rows + 1, middles, 0)
        durations = np.insert(durations, rows + 1, durations[rows])
    return _closed(field, points, durations, exactly=orbit.jacobians.are_exact)


def _is_too_long(field: ScaledField, points: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """Return which segments `(K,)` must be halved, for their length, bending or contraction."""

    def length(vectors: np.ndarray) -> np.ndarray:
        return np.linalg.norm(vectors, axis=1)

    first, chords = field.rates(points), np.roll(points, -1, 0) - points
    last, mean = np.roll(first, -1, 0), chords / durations[:, None]
    speed = np.maximum(length(first), length(last))
    change = np.maximum(length(last - first), length(mean - first))
    bends = (change > _VELOCITY_CHANGE * speed) & (length(chords) > _SHORTEST)

    decay = np.sort(-np.linalg.eigvals(field.jacobians(points)).real, axis=1).clip(0)
    folds = durations[:, None] * (decay + np.roll(decay, -1, 0)) / 2
    folds = (folds * (folds.sum(0) <= _MOST_FOLDS)).max(1)
    contracts = folds > max(_SEGMENT_FOLDS, folds.sum() / _FOLDING_SEGMENTS)
    return (length(chords) > _LONGEST) | bends | contracts


def peak_of(orbit: Orbit) -> np.ndarray:
    """Return the point of the orbit at which its first non-constant component is largest."""
    axis = np.argmax(np.ptp(orbit.points, axis=0) > rounding() ** 0.4)
    top = orbit.points[:, axis].argmax()
    point, span = orbit.points[top - 1], orbit.durations[top - 1] + orbit.durations[top]
    peak, shares = orbit.points[top], np.linspace(0, 1, _TRIED_TIMES)
    # Narrow the span, again and again, to the interval in which the component stops rising.
    while span > rounding() * orbit.durations.sum():
        states = orbit.field.solved(np.tile(point, (_TRIED_TIMES, 1)), span * shares).states
        rising = orbit.field.rates(states)[:, axis] > 0
        if not (turns := rising[:-1] & ~rising[1:]).any():
            break
        peak = point = states[np.where(turns, states[:-1, axis], -np.inf).argmax()]
        span *= shares[1]
    return peak
