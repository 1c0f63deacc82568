"""A polynomial for states that meet switches or events.

A result is smooth over a cloud as long as its states take the same *course*: they cross each gap
equally often. That changes only where a gap grazes zero, or closes just at an output or at another
switch. So each gap's *clearance*, how near it came to that, is projected as a further output. A
state whose clearance is within that output's error is left to the direct method.

A switch that reads only per-state parameters needs no such estimate: its branch is found exactly.
"""

from typing import NamedTuple

import numpy as np

from koopjax._maps.region import central_range
from koopjax._ode.job import Run
from koopjax._ode.status import Status
from koopjax._solving.integrating.direct import Attempt
from koopjax._solving.integrating.tolerance import LOOSEST
from koopjax._solving.problem import OdeProblem

# A state is served only if its clearance is this many times the largest error of that clearance on
# the nodes.
_CLEARANCE_MARGIN = 4.0


class UsualCourse(NamedTuple):
    """The course that most states of a cloud take. Without gaps, it changes nothing."""

    counts: np.ndarray  # How often each gap is crossed.
    fixed: np.ndarray  # The counts of the fixed switches: see `System.fixed_switches`.
    near: np.ndarray  # Which gaps have a finite clearance on this course.
    tol: np.ndarray  # The tolerance on each of those clearances.
    # (Q,) Which values exist on this course. Outputs after an event has stopped a state do not.
    exists: np.ndarray
    # (2, 1) The distances from t0 between which an event stops a state on this course. The shape is
    # (2, 0) if no event does.
    stops: np.ndarray
    # Nodes are integrated to this distance from t0, even past their event, so that each output
    # stays smooth.
    overrun: float

    def columns(self, problem: OdeProblem, run: Run, points: np.ndarray) -> np.ndarray:
        """Return what to project for each point: its values, and then its clearances.

        A point that takes another course gets NaN.
        """
        columns = np.c_[np.where(self.exists, run.values, 0), run.clearance[:, self.near]]
        is_usual = course_of(problem, run, points) == np.r_[self.counts, self.fixed]
        return np.where(is_usual.all(1, keepdims=True), columns, np.nan)

    def limits(self, problem: OdeProblem, error: np.ndarray, tol: np.ndarray) -> np.ndarray:
        """Return bounds `(2, columns)` within which a state is sure to take this course.

        `error` is the polynomial's error in each of the `columns`, and `tol` is their tolerance.
        """
        limits = np.outer([-np.inf, np.inf], np.ones(len(error)))
        limits[0, len(self.exists) :] = _CLEARANCE_MARGIN * error[len(self.exists) :]
        if self.stops.size:
            when = problem.columns.when
            limits[:, when] = self.stops + np.outer([1, -1], tol[when])
        return limits


def course_of(problem: OdeProblem, run: Run, points: np.ndarray) -> np.ndarray:
    """Return each point's course, a row with the counts of its held gaps and its fixed switches."""
    return np.c_[run.course, problem.fixed_switches(points)[1]]


def usual_course(problem: OdeProblem, points: np.ndarray, sample: Attempt) -> UsualCourse:
    """Return the course that most of the `points` take.

    `sample` is their solution, in which at least one of them must have finished.
    """
    run, is_finished, columns = sample.run, sample.status == Status.OK, problem.columns
    taken = course_of(problem, run, points)
    courses, votes = np.unique(taken[is_finished], axis=0, return_counts=True)
    is_usual = is_finished & (taken == courses[votes.argmax()]).all(1)
    counts, fixed = np.split(courses[votes.argmax()], [run.course.shape[1]])
    distances = np.repeat(problem.schedule(interpolate=True).distances[0], problem.system.k)
    when = run.values[is_usual, columns.when]
    stops = bool(when.size) and not np.isnan(when).any()
    exists = np.ones(problem.width, bool)
    exists[columns.outputs] = live = distances <= (when.max() if stops else np.inf)
    exists[columns.when] = exists[columns.where] = stops
    # A state must stop before the first output time that has no polynomial, and before the last
    # output time.
    ends = np.array([[0], [distances[~live].min(initial=distances.max())]])
    near = np.isfinite(run.clearance[is_usual]).all(0)
    # A clearance needs no digits, but the polynomial must follow its shape. One that is flat for
    # most states, with a spike between the nodes, then fails on the flanks of that spike.
    low, high = central_range(run.clearance[is_usual][:, near])
    tol = np.maximum((high - low) / 2, LOOSEST * high)
    overrun = distances[live].max(initial=-np.inf) if problem.system.events else -np.inf
    return UsualCourse(counts, fixed, near, tol, exists, ends[:, : int(stops)], overrun)
