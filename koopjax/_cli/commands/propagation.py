"""Solving for many states and times in blocks, so that the result may exceed memory."""

import math
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from koopjax import AccuracyError, solve
from koopjax._cli.commands.results import Block, Times
from koopjax._cli.messages import Mistake
from koopjax._cli.models.doses import as_jumps
from koopjax._cli.models.field import Field
from koopjax._cli.tables.states import InitialStates
from koopjax._progress import progress

CHUNK = 2**23
"""The most numbers of the result that are computed at once: 64 MB."""

_PROBES = 32  # States from which the default tolerance of a result in chunks is taken.


class Propagation:
    """The propagation of all the states, and what is remembered of it as the blocks go by.

    If the field has an output, each state stops where that falls through zero.
    """

    def __init__(
        self, field: Field, states: InitialStates, times: Times, signal: Any, kept: int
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
        self.drawn_rows, self.drawn_samples = (
            range(0, n, math.ceil(n / kept)) for n in (len(self.x0), times.count)
        )
        self.drawn = np.empty((len(self.drawn_rows), len(self.drawn_samples), len(states.names)))
        self.drawn_stops = np.full((len(self.drawn_rows), 1 + len(states.names)), np.nan)

    def blocks(self, tol: Any, keep_going: bool) -> Generator[Block, None, None]:
        """The result, in the order in which it is stored."""
        (count, width), m = self.x0.shape, len(self.states.names)
        length = min(self.times.count, max(CHUNK // width, 1))
        height = max(CHUNK // (width * self.times.count), 1)
        if tol is not None:
            # A clock in the state is exact, and must not tighten the tolerance.
            tol = np.r_[np.full(m, tol), np.maximum(abs(self.x0[:, m:]).max(0), 1.0)]
        elif height < count or length < self.times.count:
            spread = np.linspace(0, count - 1, min(count, _PROBES), dtype=int)
            every = np.column_stack([self.x0, *self.states.varying.values()])
            probes = np.r_[spread, every.argmin(0), every.argmax(0)]
            tol = self._solve(probes, np.array([self.times.until]), None, throw=False).tol
        with progress("koopjax: propagating", count * self.times.count) as bar:
            for rows in _pieces(count, height):
                for samples in _pieces(self.times.count, length):
                    block = self._block(rows, samples, tol, keep_going)
                    for part in _parts(block):
                        yield part
                        bar.update(len(part.rows) * len(part.samples))
        if self.failed.all():
            raise Mistake("every state failed. Leave out --keep-going to see why.")

    def _solve(self, rows: Any, ts: np.ndarray, tol: Any, throw: bool) -> Any:
        options = self.options.copy()
        if self.states.varying:
            options["varying"] = {name: each[rows] for name, each in self.states.varying.items()}
        return solve(
            self.field, self.x0[rows], ts, self.field.model.params, tol=tol, throw=throw, **options
        )

    def _block(self, rows: range, samples: range, tol: Any, keep_going: bool) -> Block:
        own, ts, m = slice(rows.start, rows.stop), self.times(samples), len(self.states.names)
        solution = self._solve(own, ts, tol, throw=False)
        ys, ok = np.asarray(solution.ys)[..., :m], np.asarray(solution.ok)
        if not ok.all() and not keep_going:
            raise self._failure(rows[ok.argmin()], ts, solution.tol)
        self.failed[own] |= ~ok
        if ok.any():
            self.error = max(self.error, float(np.atleast_1d(solution.error)[:m].max()))
        (i, kept_i), (j, kept_j) = (
            _among(rows, self.drawn_rows),
            _among(samples, self.drawn_samples),
        )
        self.drawn[kept_i, kept_j] = ys[i, j]
        self.ends[own], stops = ys[:, -1], None
        if self.stop_times is not None:
            stops = np.column_stack([solution.event_time, np.asarray(solution.event_state)[:, :m]])
            self.stop_times[own], self.drawn_stops[kept_i] = stops[:, 0], stops[i]
            self.ends[own] = np.where(np.isnan(stops[:, :1]), ys[:, -1], stops[:, 1:])
        return Block(rows, samples, ys, ok, stops)

    def _failure(self, row: int, ts: np.ndarray, tol: Any) -> Mistake:
        """Why a state failed, which shows when it is solved alone."""
        reason = "cannot meet the tolerance. Loosen --tol, or use --keep-going to keep the others."
        try:
            self._solve(row, ts, tol, throw=True)
        except AccuracyError as error:
            reason = str(error).replace("solve(..., throw=False)", "--keep-going")
        return Mistake(f"{self.states.place(row)}: {reason}")


def _pieces(count: int, size: int) -> Iterator[range]:
    return (range(count)[at : at + size] for at in range(0, count, size))


def _parts(block: Block) -> Iterator[Block]:
    """A block in parts that are quick to write, so that the progress bar keeps moving."""
    for part in _pieces(len(block.rows), math.ceil(len(block.rows) / 100)):
        yield block.part(slice(part.start, part.stop))


def _among(piece: range, kept: range) -> tuple[slice, slice]:
    """Where the numbers that two ranges share are in each. `kept` starts at 0."""
    first, last = (math.ceil(end / kept.step) for end in (piece.start, piece.stop))
    return slice(first * kept.step - piece.start, None, kept.step), slice(first, last)
