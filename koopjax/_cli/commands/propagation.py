"""Solving for many states and times in blocks, so that the result may exceed memory.

A *row* is the index of a state, and a *sample* is the index of an output time.
"""

import math
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from koopjax import AccuracyError, Signal, Solution, solve
from koopjax._cli.commands.results import OutputTimes, ResultBlock
from koopjax._cli.messages import Mistake
from koopjax._cli.models.doses import as_jumps
from koopjax._cli.models.field import Field
from koopjax._cli.tables.states import InitialStates
from koopjax._progress import progress
from koopjax._types import ArrayLike

CHUNK = 2**23
"""The most numbers of the result that are computed at once: 64 MB."""

# All the blocks of a result must share one default tolerance. It is taken from this many evenly
# spaced rows, together with the most extreme ones.
_PROBE_COUNT = 32


class Propagation:
    """The propagation of all the states, and what is remembered of it as the blocks go by.

    If the field has an output, each state stops where that falls through zero. The attributes below
    are complete once `blocks` has run to its end.

    Attributes:
        ends: `(N, m)` each state at the last time, or where it stopped.
        stop_times: `(N,)` when each state stopped, or NaN. It is None if the field has no output.
        error: The largest error that was found.
        failed: `(N,)` which states could not be solved.
        plotted_rows, plotted_samples: The evenly spaced states and times that are kept for the
            figure, at most `max_plotted` of each.
        plotted: `(rows, samples, m)` the trajectories of those states at those times.
        plotted_stops: `(rows, 1 + m)` when and where each of those states stopped, or NaN.
    """

    def __init__(
        self,
        field: Field,
        states: InitialStates,
        times: OutputTimes,
        signal: Signal | None,
        max_plotted: int,
    ) -> None:
        self.field, self.states, self.times = field, states, times
        self.inputs = self.field.inputs(signal)
        self.x0 = self.field.widened(states.x0, times.start)
        self.options: dict[str, Any] = {"t0": times.start, "inputs": self.inputs}
        if field.outputs:
            self.options["event"] = field.event
        if field.model.doses:
            self.options["jumps"] = as_jumps(field, field.model.params, states.varying)
        self.ends = np.empty(states.x0.shape)
        self.stop_times = np.full(len(self.x0), np.nan) if field.outputs else None
        self.error, self.failed = 0.0, np.zeros(len(self.x0), bool)
        self.plotted_rows, self.plotted_samples = (
            range(0, n, math.ceil(n / max_plotted)) for n in (len(self.x0), times.count)
        )
        self.plotted = np.empty(
            (len(self.plotted_rows), len(self.plotted_samples), len(states.names))
        )
        self.plotted_stops = np.full((len(self.plotted_rows), 1 + len(states.names)), np.nan)

    def blocks(self, tol: ArrayLike | None, keep_going: bool) -> Generator[ResultBlock, None, None]:
        """Solve and yield the result block by block, in the order in which it is stored.

        Args:
            tol: The absolute tolerance, or None for the default.
            keep_going: Whether a state that fails is left empty. Otherwise it raises a `Mistake`.
        """
        (count, width), m = self.x0.shape, len(self.states.names)
        samples_per_block = min(self.times.count, max(CHUNK // width, 1))
        rows_per_block = max(CHUNK // (width * self.times.count), 1)
        if tol is not None:
            # The entries after the first `m` are the time, if the field carries it. That is
            # integrated exactly, so it gets a loose tolerance that does not tighten the others.
            tol = np.r_[np.full(m, tol), np.maximum(abs(self.x0[:, m:]).max(0), 1.0)]
        elif rows_per_block < count or samples_per_block < self.times.count:
            evenly_spaced = np.linspace(0, count - 1, min(count, _PROBE_COUNT), dtype=int)
            coordinates = np.column_stack([self.x0, *self.states.varying.values()])
            probes = np.r_[evenly_spaced, coordinates.argmin(0), coordinates.argmax(0)]
            tol = self._solve(probes, np.array([self.times.until]), None, throw=False).tol
        with progress("koopjax: propagating", count * self.times.count) as bar:
            for rows in _pieces(count, rows_per_block):
                for samples in _pieces(self.times.count, samples_per_block):
                    block = self._solve_block(rows, samples, tol, keep_going=keep_going)
                    for part in _split_for_writing(block):
                        yield part
                        bar.update(len(part.rows) * len(part.samples))
        if self.failed.all():
            raise Mistake("every state failed. Leave out --keep-going to see why.")

    def _solve(
        self, rows: int | slice | np.ndarray, ts: np.ndarray, tol: ArrayLike | None, throw: bool
    ) -> Solution:
        """Call `solve` for some of the states, each with its own parameters if it has any."""
        options = self.options.copy()
        if self.states.varying:
            options["varying"] = {
                name: values[rows] for name, values in self.states.varying.items()
            }
        return solve(
            self.field, self.x0[rows], ts, self.field.model.params, tol=tol, throw=throw, **options
        )

    def _solve_block(
        self, rows: range, samples: range, tol: ArrayLike | None, keep_going: bool
    ) -> ResultBlock:
        """Solve one block, and record its failures, its last states and its part of the figure."""
        row_slice, ts, m = slice(rows.start, rows.stop), self.times(samples), len(self.states.names)
        solution = self._solve(row_slice, ts, tol, throw=False)
        ys, ok = np.asarray(solution.ys)[..., :m], np.asarray(solution.ok)
        if not ok.all() and not keep_going:
            raise self._failure(rows[ok.argmin()], ts, solution.tol)
        self.failed[row_slice] |= ~ok
        if ok.any():
            self.error = max(self.error, float(np.atleast_1d(solution.error)[:m].max()))
        # `i` and `j` pick the plotted states and times from this block, and `plot_i` and `plot_j`
        # give their places in `plotted`.
        (i, plot_i), (j, plot_j) = (
            _shared_slices(rows, self.plotted_rows),
            _shared_slices(samples, self.plotted_samples),
        )
        self.plotted[plot_i, plot_j] = ys[i, j]
        self.ends[row_slice], stops = ys[:, -1], None
        if self.stop_times is not None:
            stops = np.column_stack([solution.event_time, np.asarray(solution.event_state)[:, :m]])
            self.stop_times[row_slice], self.plotted_stops[plot_i] = stops[:, 0], stops[i]
            self.ends[row_slice] = np.where(np.isnan(stops[:, :1]), ys[:, -1], stops[:, 1:])
        return ResultBlock(rows, samples, ys, ok, stops)

    def _failure(self, row: int, ts: np.ndarray, tol: ArrayLike | None) -> Mistake:
        """Return the mistake that says why a state failed, which shows when it is solved alone."""
        reason = "cannot meet the tolerance. Loosen --tol, or use --keep-going to keep the others."
        try:
            self._solve(row, ts, tol, throw=True)
        except AccuracyError as error:
            reason = str(error).replace("solve(..., throw=False)", "--keep-going")
        return Mistake(f"{self.states.place(row)}: {reason}")


def _pieces(count: int, size: int) -> Iterator[range]:
    """Cut `range(count)` into consecutive ranges of at most `size` numbers."""
    return (range(count)[start : start + size] for start in range(0, count, size))


def _split_for_writing(block: ResultBlock) -> Iterator[ResultBlock]:
    """Yield a block in parts that are quick to write, so that the progress bar keeps moving."""
    for part in _pieces(len(block.rows), math.ceil(len(block.rows) / 100)):
        yield block.part(slice(part.start, part.stop))


def _shared_slices(piece: range, kept: range) -> tuple[slice, slice]:
    """Return the slices of `piece` and of `kept` that hold the numbers which both have.

    `piece` has the step 1, and `kept` starts at 0.
    """
    first, last = (math.ceil(end / kept.step) for end in (piece.start, piece.stop))
    return slice(first * kept.step - piece.start, None, kept.step), slice(first, last)
