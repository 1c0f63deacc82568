"""Time cut into pieces, on each of which the motion is one Legendre series in time.

This is the host's side of a dense map. The series on a piece interpolates the values at its
Chebyshev points, both ends included, which is within a small factor of the best polynomial of that
degree (Trefethen, *Approximation Theory and Approximation Practice*, chapter 16).

A piece holds its start and not its end, since an output at the time of a jump is the state after
it. Only the last piece holds both, so a jump at the very end needs a last piece of no length.
"""

from typing import NamedTuple

import numpy as np

from koopjax._checks import working_dtype
from koopjax._polynomials.legendre import host_table

_ROUNDINGS_BEFORE_JUMP = 2**14
"""A node comes before a jump by this many roundings of the time. If a jump's time is a function
of the parameters, the integrator may make it a little early."""

_MAX_EXTRAPOLATED_SHARE = 1e-3
"""The share of a piece that may lie beyond its last node. A series barely grows over so little."""

_MIN_PIECE_ROUNDINGS = 1e3
"""A piece needs this many roundings of the time for distinct nodes. A shorter one is a constant."""


class TimeGrid(NamedTuple):
    """`P` pieces of time. They follow one another, unless some were picked by `take`."""

    starts: np.ndarray  # (P,) Ascending.
    ends: np.ndarray  # (P,)
    jumps: np.ndarray  # (J,) The ascending times at which the state jumps.
    degree: int  # The degree of the series on every piece.

    @property
    def node_count(self) -> int:
        """The number of nodes in all the pieces, which is also that of the coefficients."""
        return len(self.starts) * (self.degree + 1)

    def take(self, rows: np.ndarray | slice) -> "TimeGrid":
        """Return some of the pieces."""
        return self._replace(starts=self.starts[rows], ends=self.ends[rows])

    def within(self, start: float, end: float) -> "TimeGrid":
        """Return the pieces that a motion from `start` to `end` passes, cut off at those times."""
        low, high = sorted((start, end))
        is_passed = (self.ends > low) & (self.starts < high)
        if end >= start:
            is_passed |= (self.starts == end) & (self.ends == end)
        passed = self.take(is_passed)
        return passed._replace(
            starts=np.maximum(passed.starts, low), ends=np.minimum(passed.ends, high)
        )

    def nodes(self) -> np.ndarray:
        """Return the times `(P, degree + 1)` at which each series takes the motion's values."""
        return self._times_at(np.linspace(0, np.pi, self.degree + 1))

    def midpoints(self) -> np.ndarray:
        """Return the times `(P, degree)` between the nodes, where a series errs most."""
        return self._times_at((np.arange(self.degree) + 0.5) * np.pi / self.degree)

    def series(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients `(P, degree + 1, C)` of `C` series, from values at the nodes."""
        pieces = np.arange(len(self.starts))[:, None]
        matrices = self._polynomials(pieces, self.nodes())
        # All the nodes of a very short piece are at its start, so its matrix would be singular. Its
        # values are all equal, so the matrix for any distinct nodes gives the right constant.
        matrices[self._is_instant()] = host_table(np.linspace(-1, 1, self.degree + 1), self.degree)
        first = values[:, :1]  # An offset would leak into every coefficient through rounding.
        coefficients = np.linalg.inv(matrices) @ (values - first)
        coefficients[:, :1] += first / matrices[0, 0, 0]  # The divisor is the constant polynomial.
        return coefficients

    def evaluate(self, series: np.ndarray, ts: np.ndarray) -> np.ndarray:
        """Return the values `(T, C)` of some `series` at the times `ts`, which the pieces hold."""
        pieces = np.searchsorted(self.starts[1:], ts, side="right")
        weights = self._polynomials(pieces, ts)
        return np.asarray(sum(weights[:, [j]] * series[pieces, j] for j in range(self.degree + 1)))

    def _is_instant(self) -> np.ndarray:
        """Return which pieces are too short to have distinct nodes."""
        rounding = np.spacing(np.maximum(abs(self.starts), abs(self.ends)))
        return self.ends - self.starts < _MIN_PIECE_ROUNDINGS * rounding

    def _times_at(self, angles: np.ndarray) -> np.ndarray:
        """Return each piece's times whose coordinate in `[-1, 1]` is `-cos(angles)`.

        The last time is brought forward a little if the piece ends at a jump.
        """
        lengths = self.ends - self.starts
        next_jump = np.r_[self.jumps, np.inf][np.searchsorted(self.jumps, self.starts, "right")]
        margin = _ROUNDINGS_BEFORE_JUMP * np.finfo(working_dtype()).eps * (abs(self.ends) + lengths)
        last = np.clip(next_jump - margin, self.ends - _MAX_EXTRAPOLATED_SHARE * lengths, self.ends)
        first, last = self.starts[:, None], np.where(self._is_instant(), self.starts, last)[:, None]
        shares = (1 - np.cos(angles)) / 2
        return np.where(shares == 1, last, first + shares * (last - first))

    def _polynomials(self, pieces: np.ndarray, ts: np.ndarray) -> np.ndarray:
        """Return the Legendre polynomials of some `pieces` at `ts`, along a new last axis."""
        lengths = np.where(self.ends > self.starts, self.ends - self.starts, np.inf)
        return host_table(2 * (ts - self.starts[pieces]) / lengths[pieces] - 1, self.degree)


class TimeSeries(NamedTuple):
    """The coefficients of a polynomial in the state, as functions of time."""

    grid: TimeGrid
    coefficients: np.ndarray  # (P, degree + 1, k, n) For `k` outputs and `n` terms in the state.
