"""The time axis of a problem: from the start, in one direction, through the output times."""

import dataclasses
import functools

import numpy as np

from koopjax._flow.dynamics import Dynamics
from koopjax._flow.inputs import Forcing, Functions

CHECKED = 512
"""The most output times that are compared with the reference integrator."""


@dataclasses.dataclass(frozen=True)
class Course:
    """A system on its way from `start`. All other times are elapsed ones, and not negative."""

    dynamics: Dynamics
    forcing: Forcing
    start: float
    times: np.ndarray  # Increasing, and distinct.
    run: int = 0  # Whose input drives it.

    @property
    def dtype(self) -> np.dtype:
        return self.dynamics.direction.dtype

    @property
    def span(self) -> float:
        return float(self.times[-1])

    def clock(self, elapsed: float) -> float:
        """The user's time."""
        return self.start + float(self.dynamics.direction) * float(elapsed)

    @functools.cached_property
    def knots(self) -> np.ndarray:
        """The times that no step may cross."""
        if isinstance(self.forcing.reader, Functions):
            # From a state at rest, steps would grow until they strode over a pulse.
            return np.linspace(0, self.span, 129)[1:-1]
        return self.forcing.knots(self.run, self.start, self.clock(self.span))

    @functools.cached_property
    def checked(self) -> np.ndarray:
        """Which outputs are checked: all, or one at random from each of many even groups."""
        count = len(self.times)
        if count <= CHECKED:
            return np.arange(count)
        places = np.arange(CHECKED - 1) + np.random.default_rng(0).random(CHECKED - 1)
        return np.unique(np.r_[(places * count / CHECKED).astype(int), count - 1])

    def check_inputs(self) -> None:
        """Raise if the course runs beyond its signal."""
        self.forcing.knots(self.run, self.start, self.clock(self.span))

    def contexts(self, edges: np.ndarray) -> np.ndarray:
        """The input's contexts for the legs between `edges`."""
        direction = float(self.dynamics.direction)
        return self.forcing.contexts(self.run, self.start, direction, edges).astype(self.dtype)


def split_times(
    dynamics: Dynamics, forcing: Forcing, ts: np.ndarray, t0: float
) -> tuple[list[Course], np.ndarray]:
    """A course for each side of `t0`, and where each of `ts` falls among their joined times."""
    courses, position, count = [], np.empty(len(ts), int), 0
    backward = ts < t0 if (ts > t0).any() else np.full(len(ts), (ts < t0).any())
    for direction, chosen in ((1, ~backward), (-1, backward)):
        if chosen.any():
            times, inverse = np.unique(np.abs(ts[chosen] - t0), return_inverse=True)
            position[chosen], count = count + inverse, count + len(times)
            sign = np.full_like(dynamics.direction, direction)
            courses.append(
                Course(dataclasses.replace(dynamics, direction=sign), forcing, t0, times)
            )
            courses[-1].check_inputs()
    return courses, position
