"""An event as outputs of a polynomial.

The event's time and state are smooth over a cloud as long as its states all arrive in the same way,
or all never do. That changes only where the event's function grazes zero. So one more output is
projected, the *clearance*: how near the function comes to zero, apart from the event itself. A
state whose clearance is within that output's error is left to the direct method.
"""

from typing import NamedTuple

import numpy as np

from koopjax._ode.job import Run
from koopjax._ode.status import Status
from koopjax._solving.direct import Checked
from koopjax._solving.problem import Problem

_CAUTION = 4.0  # The clearance must be this many times its largest error on the nodes.


class Pattern(NamedTuple):
    """What most states of a cloud do. Without an event, its methods change nothing."""

    fitted: np.ndarray | None = None  # (Q,) The values that the polynomial gives.
    arrives: bool = False
    linger: float = -np.inf  # Nodes go on past their event, so that each output stays smooth.
    distances: np.ndarray = np.empty(0)  # (T k,) Of each output from t0.

    def columns(self, run: Run) -> np.ndarray:
        """What to project, `(N, Q + 1)`. NaN for a node that does not do as most do."""
        if self.fitted is None:
            return run.values
        usual = np.isnan(run.values[:, -1]) != self.arrives
        columns = np.c_[np.where(self.fitted, run.values, 0), run.clearance]
        return np.where(usual[:, None], columns, np.nan)

    def tolerances(self, tol: np.ndarray) -> np.ndarray:
        return tol if self.fitted is None else np.r_[tol, np.inf]

    def margin(self, columns: np.ndarray, error: np.ndarray, tol: np.ndarray) -> np.ndarray | None:
        """For each state, a number that is positive if it is sure to do as most do."""
        if self.fitted is None:
            return None
        margin, outputs = columns[:, -1] - _CAUTION * error[-1], len(self.distances)
        if not self.arrives:
            return margin
        # It must arrive before the first time that has no polynomial, and before the last.
        end = self.distances[~self.fitted[:outputs]].min(initial=self.distances.max())
        when = columns[:, outputs]
        return np.where((when > tol[outputs]) & (when < end - tol[outputs]), margin, -np.inf)

    def values(self, columns: np.ndarray) -> np.ndarray:
        """The values `(N, Q)`, with NaN where there are none."""
        if self.fitted is None:
            return columns
        values, outputs = columns[:, :-1], len(self.distances)
        values[:, ~self.fitted] = np.nan
        if self.arrives:
            values[:, :outputs][self.distances > values[:, outputs, None]] = np.nan
        return values


def pattern_of(problem: Problem, scouted: Checked) -> Pattern:
    if problem.system.event is None:
        return Pattern()
    distances = np.repeat(problem.schedule(True).distances[0], problem.system.k)
    when = scouted.run.values[scouted.status == Status.OK, len(distances)]
    arrives = bool(np.count_nonzero(~np.isnan(when)) > len(when) / 2)
    live = distances <= (np.nanmax(when) if arrives else np.inf)
    fitted = np.r_[live, np.full(1 + problem.m, arrives)]
    return Pattern(fitted, arrives, distances[live].max(initial=-np.inf), distances)
