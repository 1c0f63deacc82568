"""The integrator as the source of a polynomial's values, and as the truth that it is checked by."""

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
from koopjax._solving.planning.galerkin import Carried
from koopjax._solving.problem import OdeProblem

SAMPLE = 96
"""States that go first, to show the sizes, the stiffness and the cost of the motion."""

DOUBT = 1 / 8
"""The fine run's error is taken to be at most this share of the coarse run's."""

FEW = 32
"""Up to so many times or segments, every `window` reuses the whole problem's program."""

DENSE_WINDOW = 128
"""The fewest times in a `window` of a dense map, so that nearly all of them share one program."""


def window(problem: OdeProblem, start: float, ts: np.ndarray, *, least: int = 0) -> OdeProblem:
    """Return the problem from `start` to some other times, padded to one of a few shapes.

    It has room for at `least` so many times and segments.
    """

    def roomy(count: int, usual: int) -> int:
        count = max(count, least)
        if count <= usual <= FEW:
            return usual
        size = FEW
        while size < count:
            size *= 4
        return size

    ts = np.pad(ts, (0, roomy(len(ts), problem.shape[0]) - len(ts)), "edge")
    timeline = dataclasses.replace(problem.timeline, t0=start, ts=ts)
    used, usual = (len(t.schedule(False).segments.length) for t in (timeline, problem.timeline))
    return dataclasses.replace(problem, timeline=timeline, segments=roomy(used, usual))


def _values(run: Run, points: np.ndarray) -> np.ndarray:
    return run.values


class Request(NamedTuple):
    """A problem on a domain, and how to integrate it there."""

    problem: OdeProblem
    domain: Domain
    settings: Settings
    node_seconds: float
    sizes: np.ndarray  # (m,) Of the components along the motion.
    differentiable: bool = False  # Whether the map needs derivatives across the flat sides.
    most_terms: float = np.inf  # In all the stages of a chain together.
    columns: Callable[[Run, np.ndarray], np.ndarray] = _values  # What to project.
    grid: TimeGrid | None = None  # In a dense map, its nodes are the problem's first times.

    @property
    def fitted_columns(self) -> int:
        """How many of a state's first values are projected. A dense map interpolates the others."""
        if self.grid is None:
            return self.problem.width
        return self.grid.node_count * self.problem.system.k

    def carried(self) -> Carried:
        return Carried(lambda x: self._truth(self.integrated(x), x), self.node_seconds, 0, 0)

    def integrated(self, points: np.ndarray) -> Attempt:
        return direct.integrate(self.problem, points, self.settings)

    def errors(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`(N, Q)` of a polynomial's values at some points. Infinite where either has none."""
        return self.errors_against(self.integrated(points), points, values)

    def errors_against(self, found: Attempt, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`errors`, for points that have been integrated already."""
        truth, doubt = self._truth(found, points), found.error
        error = abs(values - truth) + np.finfo(self.problem.dtype).eps * abs(truth) / 2
        error[:, : doubt.shape[1]] += DOUBT * doubt
        return np.where(np.isnan(error), np.inf, error)

    def _truth(self, found: Attempt, points: np.ndarray) -> np.ndarray:
        good = (found.status == Status.OK)[:, None]
        return np.where(good, self.columns(found.run, points), np.nan)
