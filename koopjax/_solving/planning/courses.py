"""A polynomial for states that meet switches or events.

A result is smooth over a cloud as long as its states take the same *course*: they cross each gap
equally often. That changes only where a gap grazes zero, or closes just at an output or at another
switch. So each gap's *clearance*, how near it came to that, is projected as a further output. A
state whose clearance is within that output's error is left to the direct method.
"""

from typing import NamedTuple

import numpy as np

from koopjax._ode.job import Run
from koopjax._ode.status import Status
from koopjax._solving.integrating.direct import Checked
from koopjax._solving.problem import Problem

_CAUTION = 4.0  # A clearance must be this many times its largest error on the nodes.


class Pattern(NamedTuple):
    """What most states of a cloud do. Without gaps, its methods change nothing."""

    fitted: np.ndarray | None = None  # (Q,) The values that the polynomial gives.
    course: np.ndarray = np.empty(0)
    near: np.ndarray = np.empty(0, bool)  # The gaps that have a clearance.
    stops: bool = False
    linger: float = -np.inf  # Nodes go on past their event, so that each output stays smooth.
    distances: np.ndarray = np.empty(0)  # (T k,) Of each output from t0.

    def columns(self, run: Run) -> np.ndarray:
        """What to project: the values, then the clearances. NaN for a node on another course."""
        if self.fitted is None:
            return run.values
        columns = np.c_[np.where(self.fitted, run.values, 0), run.clearance[:, self.near]]
        return np.where((run.course == self.course).all(1, keepdims=True), columns, np.nan)

    def tolerances(self, tol: np.ndarray) -> np.ndarray:
        return np.r_[tol, np.full(np.count_nonzero(self.near), np.inf)]

    def margin(self, columns: np.ndarray, error: np.ndarray, tol: np.ndarray) -> np.ndarray | None:
        """For each state, a number that is positive if it is sure to do as most do."""
        if self.fitted is None:
            return None
        doubt, outputs = _CAUTION * error[len(tol) :] + np.finfo(float).tiny, len(self.distances)
        margin = (columns[:, len(tol) :] / doubt).min(1, initial=np.finfo(np.float32).max) - 1
        if not self.stops:
            return margin
        # It must stop before the first time that has no polynomial, and before the last.
        end = self.distances[~self.fitted[:outputs]].min(initial=self.distances.max())
        when = columns[:, outputs]
        return np.where((when > tol[outputs]) & (when < end - tol[outputs]), margin, -np.inf)

    def values(self, columns: np.ndarray) -> np.ndarray:
        """The values `(N, Q)`, with NaN where there are none."""
        if self.fitted is None:
            return columns
        values, outputs = columns[:, : len(self.fitted)], len(self.distances)
        values[:, ~self.fitted] = np.nan
        if self.stops:
            values[:, :outputs][self.distances > values[:, outputs, None]] = np.nan
        return values


def pattern_of(problem: Problem, scouted: Checked) -> Pattern:
    run, good = scouted.run, scouted.status == Status.OK
    if not run.course.shape[1] or not good.any():
        return Pattern()
    courses, counts = np.unique(run.course[good], axis=0, return_counts=True)
    course, columns = courses[counts.argmax()], problem.columns
    usual = good & (run.course == course).all(1)
    distances = np.repeat(problem.schedule(True).distances[0], problem.system.k)
    when = run.values[usual, columns.when]
    stops = bool(when.size) and not np.isnan(when).any()
    fitted = np.ones(problem.width, bool)
    fitted[columns.outputs] = live = distances <= (when.max() if stops else np.inf)
    fitted[columns.when] = fitted[columns.where] = stops
    near = np.isfinite(run.clearance[usual]).all(0)
    return Pattern(fitted, course, near, stops, distances[live].max(initial=-np.inf), distances)
