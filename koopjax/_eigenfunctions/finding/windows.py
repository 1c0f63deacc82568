"""A stretch of the motion, sampled evenly in time, and what can be read from it."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from koopjax._eigenfunctions.field import rounding

SAMPLES = 4096
"""The number of evenly spaced times at which a window holds the state."""

_FAINT_SHARE = 1e-2
"""No component's scale is below this share of the largest motion, both relative to the components'
sizes. A component that moves less may be dying away, and would never repeat on its own scale."""

_SWING_SHARE = 0.1  # A swing counts if the component passes its middle by this share of its scale.
# The search for a recurrence looks back from each of these shares of a window. There are several,
# since any one may fall in a spike.
_REFERENCE_PLACES = (0.99, 0.93, 0.85)


def precision() -> float:
    """Return the relative tolerance to which the motion is followed."""
    return max(1e-9, 50 * rounding())


class Window(NamedTuple):
    """The motion over one stretch of time, beside that of a neighbouring state."""

    path: np.ndarray  # (SAMPLES, m) The states, in the user's units.
    twin: np.ndarray  # (SAMPLES, m) The states from a neighbouring start.
    duration: float
    sizes: np.ndarray  # (m,) See `natural_sizes`.

    @property
    def ranges(self) -> np.ndarray:
        """The distance `(m,)` over which each component moves."""
        return np.ptp(self.path, axis=0)

    @property
    def scales(self) -> np.ndarray:
        """The ranges `(m,)`, with the positive floor that `_FAINT_SHARE` sets."""
        share = max((self.ranges / self.sizes).max(), precision())
        return np.maximum(self.ranges, _FAINT_SHARE * share * self.sizes)

    @property
    def is_sensitive(self) -> bool:
        """Whether the neighbouring motion, `twin`, has parted from the path altogether."""
        return bool((abs(self.twin - self.path) > 0.1 * self.scales).any())

    def time_to_grow(self, factor: float) -> float:
        """Return how long the swings would take to grow by `factor`, at their last rate."""
        # Compare the ranges in the window's last two quarters.
        before, last = (np.ptp(part, axis=0) for part in np.split(self.path, 4)[2:])
        growth = ((last + _SWING_SHARE * self.scales) / (before + _SWING_SHARE * self.scales)).max()
        return self.duration / 4 * np.log(factor) / np.log(growth) if growth > 1.1 else np.inf

    def oscillations(self) -> float:
        """Return how often the busiest component swings to and fro.

        A component that drifts as it swings shows that only in its increments.
        """
        signals = np.hstack([self.path[1:], np.diff(self.path, axis=0)])
        noise = 100 * precision() * abs(self.path).max(0)
        spans = np.ptp(signals, axis=0)
        least = np.maximum(_SWING_SHARE * spans, np.r_[noise, noise])
        least = np.maximum(least, _SWING_SHARE * np.r_[self.scales, self.scales / SAMPLES])
        offsets = signals - (signals.min(0) + spans / 2)
        sides = np.sign(offsets) * (abs(offsets) > least)
        return max(np.count_nonzero(np.diff(side[side != 0])) for side in sides.T) / 2

    def recurrence(self) -> tuple[np.ndarray, float] | None:
        """Return a late state that the motion had all but met before, and the time since then.

        The result is None if there is no such state.
        """
        path, closeness = self.path / self.scales, max(1e-4, 300 * precision())
        spline = CubicSpline(np.arange(SAMPLES), path)
        for late in (int(share * SAMPLES) for share in _REFERENCE_PLACES):
            # A return must cross the plane that is normal to the motion at the late state.
            normal = path[late + 1] - path[late - 1]
            heights = (path[: late - 1] - path[late]) @ normal
            before = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))
            times = before + 0.5
            # Newton's method on the spline finds the time of each crossing.
            for _ in range(4):
                misses = (spline(times) - path[late]) @ normal / (spline(times, 1) @ normal)
                times = np.clip(times - np.nan_to_num(misses), before, before + 1)
            returns = times[abs(spline(times) - path[late]).max(1, initial=0) < closeness]
            if len(returns):
                return self.path[late], (late - returns[-1]) * self.duration / (SAMPLES - 1)
        return None
