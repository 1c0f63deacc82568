"""Checking a flow map at its switches, where a few states may do what no other does.

Random points miss a narrow band, so two searches lead the check to it. Where the ends of a chord
take different courses, the chord is halved until it ends on both sides of each switch that it
crosses. And where a gap comes nearest to closing, ever nearer points are tried, in case it closes.
Every point on the way is compared with the integrator. A *chord* is the line between two points of
the domain, and `courses.py` defines a course and a clearance.
"""

from typing import NamedTuple

import numpy as np

from koopjax._maps import stages
from koopjax._maps.stages import Stage
from koopjax._solving.planning.courses import course_of
from koopjax._solving.planning.request import Request

# Both searches start from this many points.
_FIRST_POINTS = 512
# The fixed switches are read at this many points, which needs no integration.
_SURVEYED_POINTS = 2**16
# The searches make this many passes. That many halvings leave no float between a chord's ends, so
# even a test by `==` is met.
_PASSES = 60
# Each of the two searches may take this many counted seconds. That sets how many points it tries in
# one pass.
_SEARCH_SECONDS = 1.0
# Whatever they cost, the points in a pass stay within these limits.
_MIN_PASS_POINTS, _MAX_PASS_POINTS = 32, 2048
# This many chords are kept between the same two courses, since the switch may matter along only a
# part of its surface.
_CHORDS_PER_KIND = 8
# Each pass tries this many points around each gap's nearest approach.
_TRIALS_PER_GAP = 32
# The distance of those points from the nearest approach shrinks by this factor in each pass. In the
# last pass it is a millionth of the domain.
_SHRINKING = 0.8


class _Probes(NamedTuple):
    """Points at which both the map and the integrator have been run.

    `D` is the length of a point, and `G` counts the held gaps and the fixed switches together.
    """

    points: np.ndarray  # (N, D)
    course: np.ndarray  # (N, G) The count of each gap and each fixed switch.
    clearance: np.ndarray  # (N, G) How near each of those came to changing.
    error: np.ndarray  # (N, Q) The map's error in each output.

    def take(self, rows: np.ndarray) -> "_Probes":
        """Return the probes in these `rows`."""
        return _Probes(*(field[rows] for field in self))


def _joined(*parts: _Probes) -> _Probes:
    """Return the probes of all the `parts`, one after another."""
    return _Probes(*map(np.concatenate, zip(*parts, strict=True)))


def worst_at_switches(request: Request, planned: list[Stage]) -> tuple[np.ndarray, np.ndarray]:
    """Return the point where the map was found to err most, and its errors `(Q,)` there.

    The errors are zero if there is no switch to look for. The search ends as soon as they exceed
    the tolerance.
    """
    problem, domain, tol = request.problem, request.domain, request.settings.target.columns[0]
    if not (any(problem.system.varies) or problem.system.has_fixed_switches):
        return domain.states(domain.box.mean(0)), np.zeros(problem.width)
    rng = np.random.default_rng(6)
    most = int(
        np.clip(
            _SEARCH_SECONDS / (_PASSES * request.node_seconds), _MIN_PASS_POINTS, _MAX_PASS_POINTS
        )
    )

    def probe(points: np.ndarray) -> _Probes:
        """Integrate the `points`, and compare the map with the result."""
        attempt = request.integrated(points)
        values = stages.evaluate(planned, domain.locate(points))
        clearance = np.c_[attempt.run.clearance, problem.fixed_switches(points)[0]]
        errors = request.errors_against(attempt, points, values)
        return _Probes(points, course_of(problem, attempt.run, points), clearance, errors)

    def worst_of(probes: _Probes) -> _Probes:
        """Return the one probe whose error is largest, relative to the tolerance."""
        return probes.take((probes.error / tol).max(1).argmax(keepdims=True))

    first = probe(_first_points(request))
    # The first chords join the first points in random pairs.
    starts, ends = first, first.take(rng.permutation(len(first.points)))
    nearest, worst = _nearest(first), worst_of(first)
    for turn in range(_PASSES):
        if (worst.error > tol).any():
            break
        starts, ends = _across_switches(starts, ends, most, rng)
        leads = nearest.points[rng.permutation(len(nearest.points))[: most // _TRIALS_PER_GAP]]
        z = domain.unit(domain.locate(leads.repeat(_TRIALS_PER_GAP, 0)))
        z += _SHRINKING**turn * 0.01 ** rng.random((len(z), 1)) * rng.normal(size=z.shape)
        trials = domain.states(domain.coordinates(domain.confined(z)))
        new = probe(np.vstack([_middles(starts.points, ends.points), trials]))
        middles = new.take(np.arange(len(starts.points)))
        starts, ends = _joined(starts, middles), _joined(middles, ends)
        nearest, worst = _nearest(_joined(nearest, new)), worst_of(_joined(worst, new))
    return worst.points[0], worst.error[0]


def _first_points(request: Request) -> np.ndarray:
    """Return some random points, and one on each branch of the fixed switches.

    Such branches may be many and narrow, as the entries of a table are.
    """
    points = request.domain.states(
        request.domain.coordinates(request.domain.sample(_SURVEYED_POINTS, 7))
    )
    rows = np.unique(request.problem.fixed_switches(points)[1], axis=0, return_index=True)[1]
    return points[np.union1d(np.arange(_FIRST_POINTS), rows)]


def _across_switches(
    starts: _Probes, ends: _Probes, most: int, rng: np.random.Generator
) -> tuple[_Probes, _Probes]:
    """Return the two ends of up to `most` chords whose ends take different courses.

    A chord's kind is its pair of courses. As many kinds as possible are kept.
    """
    rows = rng.permutation(np.flatnonzero((starts.course != ends.course).any(1)))
    kinds = np.unique(np.c_[starts.course, ends.course][rows], axis=0, return_inverse=True)[1]
    order = np.argsort(kinds.ravel(), kind="stable")
    rows, kinds = rows[order], kinds.ravel()[order]
    # Each chord's number within its kind.
    rank_in_kind = np.arange(len(rows)) - np.searchsorted(kinds, kinds)
    rows = rows[np.lexsort((rng.random(len(rows)), rank_in_kind))][
        : min(most, (rank_in_kind < _CHORDS_PER_KIND).sum())
    ]
    return starts.take(rows), ends.take(rows)


def _middles(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the middle of each chord.

    Floats lie too densely around zero for halving to reach it, so the last step goes there.
    """
    is_last = (starts * ends < 0) & (abs(starts - ends) < np.finfo(float).eps)
    return np.where(is_last, 0, (starts + ends) / 2)


def _nearest(probes: _Probes) -> _Probes:
    """Return, for each gap, the probe at which it comes nearest to closing."""
    return probes.take(np.unique(np.nan_to_num(probes.clearance, nan=np.inf).argmin(0)))
