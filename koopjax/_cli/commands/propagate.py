"""Carry initial states forward in time, and write their trajectories."""

import argparse
import contextlib
import math
import shutil
import sys
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from koopjax import AccuracyError, Solution, plot, solve
from koopjax._cli.commands import figures, options, output
from koopjax._cli.commands.results import Block, Times, write_csv, write_npz
from koopjax._cli.messages import Mistake, note
from koopjax._cli.models.model import Field, Model
from koopjax._cli.models.model_file import read_model
from koopjax._cli.tables.runs import read_inputs
from koopjax._cli.tables.states import States, read_states
from koopjax._progress import progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHUNK = 2**23
"""The most numbers of the result that are computed at once: 64 MB."""

_PROBES = 32  # States from which the default tolerance of a result in chunks is taken.
_DRAWN = 1000  # The most states, and the most times, kept for the figure.
_EXAMPLE = """example:
  koopjax propagate pendulum.toml states.csv --until 10 --samples 201 --out paths.csv

  with pendulum.toml                   and states.csv
    [equations]                          angle,rate
    angle = "rate"                       0.5,0
    rate = "-w^2*sin(angle)"             1.0,0.2
    [parameters]
    w = 2
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, _EXAMPLE, "the trajectories")
    add = parser.add_argument
    add("states", metavar="STATES.csv", nargs="?", help="a state to a row (default: [initial])")
    add("--until", metavar="T", type=options.finite, required=True, help="the last time")
    add("--start", metavar="T0", type=options.finite, help="the first time (default: 0)")
    add(
        "--samples",
        metavar="N",
        type=options.count,
        default=101,
        help="evenly spaced times, both ends included; 1 gives the last alone (default: 101)",
    )
    add(
        "--tol",
        metavar="E",
        type=options.positive,
        help="the largest absolute error allowed (default: 1e-8 of each state's size)",
    )
    add("--inputs", metavar="FILE", help="a table of the model's [inputs] over time")
    add("--out", metavar="FILE", help="a .csv or .npz file (default: CSV on standard output)")
    add("--keep-going", action="store_true", help="leave a state that fails empty, and go on")
    options.add_reading(parser)


def run(args: argparse.Namespace) -> int:
    out = None if args.out == "-" else args.out
    packed = out is not None and output.suffix(out) == ".npz"
    if not packed:
        output.require_csv(out, ".csv or .npz")
    model = read_model(args.model)
    start = next(t for t in (args.start, model.start, 0.0) if t is not None)
    states, times = read_states(args, model, start), Times(start, args.until, args.samples)
    signal = read_inputs(args, model, np.array([start, args.until]))
    job = _Job(model, states, times, signal, kept=_DRAWN if args.plot else 1)
    sources = [args.model, args.states, args.inputs]
    with (
        output.created(out, [*sources, args.plot]) as file,
        figures.drawn(args.plot, sources) as figure,
    ):
        if file is not None:
            _require_space(args.out, file.name, len(states.x0) * times.count * len(states.names))
        write = write_npz if packed else write_csv
        with contextlib.closing(job.blocks(args.tol, args.keep_going)) as blocks:
            write(file or sys.stdout.buffer, states, times, blocks)
        if figure is not None:
            _draw(figure, times(job.drawn_samples), job.drawn, states.names)
    if job.failed.any():
        note(
            f"{job.failed.sum():,} of the states failed, and have no values. The first is at "
            f"{states.place(int(job.failed.argmax()))}."
        )
    if out is not None:
        print(
            f"Wrote {len(states.x0):,} x {times.count:,} samples (states x times) to {out}. "
            f"The largest error found is {job.error:.1e}.",
            file=sys.stderr,
        )
    return 0


def _require_space(out: str, name: Any, numbers: int) -> None:
    """Refuse at the outset a result that would only fill the disk. `name` is that of its draft."""
    if isinstance(name, str) and name != out and 8 * numbers > (free := shutil.disk_usage(name)[2]):
        raise Mistake(
            f"{out} would take {8 * numbers / 1e9:,.1f} GB or more, and its disk has "
            f"{free / 1e9:,.1f} GB free. Ask for fewer --samples."
        )


class _Job:
    """The propagation of all the states, and what is remembered of it as the blocks go by."""

    def __init__(self, model: Model, states: States, times: Times, signal: Any, kept: int) -> None:
        self.field, self.states, self.times = Field(model, states.carried), states, times
        self.inputs = self.field.inputs(signal)
        self.x0 = self.field.with_clock(states.x0, times.start)
        self.error, self.failed = 0.0, np.zeros(len(self.x0), bool)
        self.drawn_rows, self.drawn_samples = (
            range(0, n, math.ceil(n / kept)) for n in (len(self.x0), times.count)
        )
        self.drawn = np.empty((len(self.drawn_rows), len(self.drawn_samples), len(states.names)))

    def blocks(self, tol: Any, keep_going: bool) -> Generator[Block, None, None]:
        """The result, in the order in which it is stored."""
        (count, width), m = self.x0.shape, len(self.states.names)
        length = min(self.times.count, max(CHUNK // width, 1))
        height = max(CHUNK // (width * self.times.count), 1)
        if tol is not None:
            # What rides along with the state is exact, and must not tighten the tolerance.
            tol = np.r_[np.full(m, tol), np.maximum(abs(self.x0[:, m:]).max(0), 1.0)]
        elif height < count or length < self.times.count:
            spread = np.linspace(0, count - 1, min(count, _PROBES), dtype=int)
            probes = self.x0[np.r_[spread, self.x0.argmin(0), self.x0.argmax(0)]]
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

    def _solve(self, x0: np.ndarray, ts: np.ndarray, tol: Any, throw: bool) -> Solution:
        params, t0 = self.field.model.params, self.times.start
        return solve(self.field, x0, ts, params, tol=tol, t0=t0, inputs=self.inputs, throw=throw)

    def _block(self, rows: range, samples: range, tol: Any, keep_going: bool) -> Block:
        x0, ts, m = self.x0[rows.start : rows.stop], self.times(samples), len(self.states.names)
        solution = self._solve(x0, ts, tol, throw=False)
        ys, ok = np.asarray(solution.ys)[..., :m], np.asarray(solution.ok)
        if not ok.all() and not keep_going:
            raise self._failure(rows[ok.argmin()], ts, solution.tol)
        self.failed[rows.start : rows.stop] |= ~ok
        if ok.any():
            self.error = max(self.error, float(np.atleast_1d(solution.error)[:m].max()))
        (i, kept_i), (j, kept_j) = (
            _among(rows, self.drawn_rows),
            _among(samples, self.drawn_samples),
        )
        self.drawn[kept_i, kept_j] = ys[i, j]
        return Block(rows, samples, ys)

    def _failure(self, row: int, ts: np.ndarray, tol: Any) -> Mistake:
        """Why a state failed, which shows when it is solved alone."""
        reason = "cannot meet the tolerance. Loosen --tol, or use --keep-going to keep the others."
        try:
            self._solve(self.x0[row], ts, tol, throw=True)
        except AccuracyError as error:
            reason = str(error).replace("solve(..., throw=False)", "--keep-going")
        return Mistake(f"{self.states.place(row)}: {reason}")


def _pieces(count: int, size: int) -> Iterator[range]:
    return (range(count)[at : at + size] for at in range(0, count, size))


def _parts(block: Block) -> Iterator[Block]:
    """A block in parts that are quick to write, so that the progress bar keeps moving."""
    for part in _pieces(len(block.rows), math.ceil(len(block.rows) / 100)):
        own = slice(part.start, part.stop)
        yield Block(block.rows[own], block.samples, block.ys[own])


def _among(piece: range, kept: range) -> tuple[slice, slice]:
    """Where the numbers that two ranges share are in each. `kept` starts at 0."""
    first, last = (math.ceil(end / kept.step) for end in (piece.start, piece.stop))
    return slice(first * kept.step - piece.start, None, kept.step), slice(first, last)


def _draw(figure: "Figure", ts: np.ndarray, ys: np.ndarray, names: list[str]) -> None:
    """Each state against time, and beside them the plane of the first two."""
    rows = min(len(names), 8) if len(ts) > 1 else 0
    plane = len(names) > 1 or not rows
    figure.set_size_inches(6 * bool(rows) + 5.5 * plane, max(4.5, 1.3 * rows))
    grid = figure.add_gridspec(max(rows, 1), bool(rows) + plane)
    for k in range(rows):
        ax = figure.add_subplot(grid[k, 0])
        plot.trajectories(ts, ys, ax=ax, names=names, components=[k])
        ax.label_outer()
    if plane:
        ax = figure.add_subplot(grid[:, -1])
        if len(ys) > 20 or not rows:
            plot.cloud(ts, ys, ax=ax, names=names)
        else:
            plot.trajectories(ts, ys, ax=ax, names=names, components=[0, 1], phase=True)
