"""The integrator as the source of a polynomial's values, and as the truth that it is checked by.

In the shapes, `D` is the length of a point.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from koopjax._maps.domain import Domain
from koopjax._maps.timegrid import TimeGrid
from koopjax._ode.job import Run
from koopjax._ode.status import Status
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.direct import Attempt, Settings
from koopjax._solving.planning.galerkin import NodePropagator
from koopjax._solving.problem import OdeProblem

SAMPLE = 96
"""This many states go first, to show the sizes, the stiffness and the cost of the motion."""

FINE_ERROR_SHARE = 1 / 8
"""The fine run's error is taken to be at most this share of the coarse run's."""

_SMALLEST_WINDOW = 32
"""Up to this many times or segments, every `window` reuses the whole problem's program."""

DENSE_WINDOW = 128
"""The fewest times in a `window` of a dense map, so that nearly all of them share one program."""


def window(problem: OdeProblem, start: float, ts: np.ndarray, *, least: int = 0) -> OdeProblem:
    """Return the problem from `start` to some other times, padded to one of a few shapes.

    It has room for at least `least` times and segments.
    """

    def padded_size(count: int, usual: int) -> int:
        """Return the size to pad `count` to, where the whole problem has the size `usual`."""
        count = max(count, least)
        if count <= usual <= _SMALLEST_WINDOW:
            return usual
        size = _SMALLEST_WINDOW
        while size < count:
            size *= 4
        return size

    ts = np.pad(ts, (0, padded_size(len(ts), problem.shape[0]) - len(ts)), "edge")
    timeline = dataclasses.replace(problem.timeline, t0=start, ts=ts)
    used, usual = (len(t.schedule(False).segments.length) for t in (timeline, problem.timeline))
    return dataclasses.replace(problem, timeline=timeline, segments=padded_size(used, usual))


def _values(run: Run, points: np.ndarray) -> np.ndarray:
    """Return all of a run's values. This is the default for `Request.columns`."""
    return run.values


class Request(NamedTuple):
    """A problem on a domain, and how to integrate it there."""

    problem: OdeProblem
    domain: Domain
    settings: Settings
    node_seconds: float  # The counted seconds for integrating one node.
    sizes: np.ndarray  # (m,) The size of each component along the motion.
    differentiable: bool = False  # Whether the map needs derivatives across the flat sides.
    most_terms: float = np.inf  # The most terms in all the stages of a chain together.
    # The function that picks what to project, from a run and the points that it started at.
    columns: Callable[[Run, np.ndarray], np.ndarray] = _values
    # A dense map's pieces of time, or None. The grid's nodes are the problem's first times.
    grid: TimeGrid | None = None

    @property
    def fitted_columns(self) -> int:
        """How many of a state's first values are projected. A dense map interpolates the others."""
        if self.grid is None:
            return self.problem.width
        return self.grid.node_count * self.problem.system.k

    def propagator(self) -> NodePropagator:
        """Return the integrator as a source of values at the nodes."""
        return NodePropagator(lambda x: self._truth(self.integrated(x), x), self.node_seconds, 0, 0)

    def integrated(self, points: np.ndarray) -> Attempt:
        """Integrate points `(N, D)` by the direct method."""
        return direct.integrate(self.problem, points, self.settings)

    def errors(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the errors `(N, Q)` of a polynomial's `values` at some points.

        They include the integrator's own error, and are infinite where the polynomial or the
        integrator has no value.
        """
        return self.errors_against(self.integrated(points), points, values)

    def errors_against(
        self, attempt: Attempt, points: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Return the `errors` for points that have been integrated already."""
        truth, runs_differ_by = self._truth(attempt, points), attempt.error
        error = abs(values - truth) + np.finfo(self.problem.dtype).eps * abs(truth) / 2
        error[:, : runs_differ_by.shape[1]] += FINE_ERROR_SHARE * runs_differ_by
        return np.where(np.isnan(error), np.inf, error)

    def _truth(self, attempt: Attempt, points: np.ndarray) -> np.ndarray:
        """Return the `columns` of an attempt, with NaN for each point that failed."""
        is_finished = (attempt.status == Status.OK)[:, None]
        return np.where(is_finished, self.columns(attempt.run, points), np.nan)
