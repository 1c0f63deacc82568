"""A polynomial for states that meet switches or events.

A result is smooth over a cloud as long as its states take the same *course*: they cross each gap
equally often. That changes only where a gap grazes zero, or closes just at an output or at another
switch. So each gap's *clearance*, how near it came to that, is projected as a further output. A
state whose clearance is within that output's error is left to the direct method.

A switch on a state's own parameters alone needs no such estimate: its branch is worked out exactly.
"""

from typing import NamedTuple

import numpy as np

from koopjax._maps.region import central_range
from koopjax._ode.job import Run
from koopjax._ode.status import Status
from koopjax._solving.integrating.direct import Attempt
from koopjax._solving.integrating.tolerance import LOOSEST
from koopjax._solving.problem import OdeProblem

_CAUTION = 4.0  # A clearance must be this many times its largest error on the nodes.


class Course(NamedTuple):
    """What most states of a cloud do. Without gaps, it changes nothing."""

    counts: np.ndarray  # How often each gap is crossed.
    fixed: np.ndarray  # The counts of the fixed switches: see `System.fixed_switches`.
    near: np.ndarray  # The gaps that have a clearance...
    tol: np.ndarray  # ...and the tolerance on each.
    exists: np.ndarray  # (Q,) The values that such states have.
    stops: np.ndarray  # (2, 1) They stop between these distances from t0. (2, 0) if they do not.
    overrun: float  # Nodes go on so long, past their event, so that each output stays smooth.

    def columns(self, problem: OdeProblem, run: Run, points: np.ndarray) -> np.ndarray:
        """What to project: the values, then the clearances. NaN for a node on another course."""
        columns = np.c_[np.where(self.exists, run.values, 0), run.clearance[:, self.near]]
        is_usual = course_of(problem, run, points) == np.r_[self.counts, self.fixed]
        return np.where(is_usual.all(1, keepdims=True), columns, np.nan)

    def limits(self, problem: OdeProblem, error: np.ndarray, tol: np.ndarray) -> np.ndarray:
        """`(2, columns)` between which a state is sure to do as most do."""
        limits = np.outer([-np.inf, np.inf], np.ones(len(error)))
        limits[0, len(self.exists) :] = _CAUTION * error[len(self.exists) :]
        if self.stops.size:
            when = problem.columns.when
            limits[:, when] = self.stops + np.outer([1, -1], tol[when])
        return limits


def course_of(problem: OdeProblem, run: Run, points: np.ndarray) -> np.ndarray:
    """`(N, G)` the counts of the gaps that a run of some points watched, then of the fixed ones."""
    return np.c_[run.course, problem.fixed_switches(points)[1]]


def usual_course(problem: OdeProblem, points: np.ndarray, sample: Attempt) -> Course:
    """The course of most of some points. `sample` is their solution, and some of them finished."""
    run, good, columns = sample.run, sample.status == Status.OK, problem.columns
    taken = course_of(problem, run, points)
    courses, votes = np.unique(taken[good], axis=0, return_counts=True)
    usual = good & (taken == courses[votes.argmax()]).all(1)
    counts, fixed = np.split(courses[votes.argmax()], [run.course.shape[1]])
    distances = np.repeat(problem.schedule(True).distances[0], problem.system.k)
    when = run.values[usual, columns.when]
    stops = bool(when.size) and not np.isnan(when).any()
    exists = np.ones(problem.width, bool)
    exists[columns.outputs] = live = distances <= (when.max() if stops else np.inf)
    exists[columns.when] = exists[columns.where] = stops
    # A state must stop before the first time that has no polynomial, and before the last.
    ends = np.array([[0], [distances[~live].min(initial=distances.max())]])
    near = np.isfinite(run.clearance[usual]).all(0)
    # A clearance needs no digits, but the polynomial must follow its shape. One that is flat for
    # most states, with a spike between the nodes, then fails on the flanks of that spike.
    low, high = central_range(run.clearance[usual][:, near])
    tol = np.maximum((high - low) / 2, LOOSEST * high)
    overrun = distances[live].max(initial=-np.inf) if problem.system.events else -np.inf
    return Course(counts, fixed, near, tol, exists, ends[:, : int(stops)], overrun)
