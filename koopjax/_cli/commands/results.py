"""Writing trajectories block by block, as CSV or as `.npz`."""

import contextlib
import dataclasses
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, BinaryIO, NamedTuple

import numpy as np

from koopjax._cli.commands.output import csv_header, csv_rows
from koopjax._cli.tables.headings import distinct
from koopjax._cli.tables.states import InitialStates

# Only this many lines are formatted at a time, so that their text takes little memory.
_LINES_PER_WRITE = 2**14


class ResultBlock(NamedTuple):
    """A block of the result: whole trajectories of some states, or part of the trajectory of one.

    Attributes:
        rows: The indices of its states.
        samples: The indices of its times.
        ys: `(rows, samples, m)` the states, which are NaN once they have stopped.
        ok: `(rows,)` whether each state was solved.
        stops: `(rows, 1 + m)` when and where each state has stopped so far, or NaN. It is None if
            there is no stopping condition.
    """

    rows: range
    samples: range
    ys: np.ndarray
    ok: np.ndarray
    stops: np.ndarray | None

    def part(self, rows: slice) -> "ResultBlock":
        """Return the block of some of these rows, counted from this block's first."""
        stops = None if self.stops is None else self.stops[rows]
        return ResultBlock(self.rows[rows], self.samples, self.ys[rows], self.ok[rows], stops)


@dataclasses.dataclass(frozen=True)
class OutputTimes:
    """Evenly spaced times that end at `until`, made only as they are needed."""

    start: float
    until: float
    count: int

    def __call__(self, samples: range) -> np.ndarray:
        """Return the times with these indices. The last of all is exactly `until`."""
        k, last = np.arange(samples.start, samples.stop, samples.step), self.count - 1
        ts = self.start + (self.until - self.start) * k / max(last, 1)
        return np.where(k == last, self.until, ts)


def write_csv(
    file: BinaryIO, states: InitialStates, times: OutputTimes, blocks: Iterable[ResultBlock]
) -> None:
    """Write one line for each state and time: its number, its labels, the time and its components.

    If a state stops, its last line is at the time of the stop.
    """
    time = distinct("t", states.names)
    headings = [distinct("run", states.names)]
    for heading in states.labels:
        headings.append(distinct(heading, [*headings, time, *states.names]))
    header = csv_header([*headings, time, *states.names])
    for block in blocks:
        # The header waits for the first result, because standard output cannot be taken back.
        file.write(header)
        header, ts = b"", times(block.samples)
        for i, row in enumerate(block.rows):
            labels = [str(row + 1), *(cells[row] for cells in states.labels.values())]
            lines = np.column_stack([ts, block.ys[i]])
            if block.stops is not None and block.ok[i] and not np.isnan(block.stops[i, 0]):
                # Keep the times before the stop, whether the time runs forwards or backwards.
                lines = lines[(ts - block.stops[i, 0]) * (times.until - times.start) < 0]
                if block.samples.stop == times.count:
                    lines = np.vstack([lines, block.stops[i]])
            for start in range(0, len(lines), _LINES_PER_WRITE):
                file.write(csv_rows(labels, lines[start : start + _LINES_PER_WRITE]))


def write_npz(
    file: BinaryIO, states: InitialStates, times: OutputTimes, blocks: Iterable[ResultBlock]
) -> None:
    """Write the arrays `ys`, `ts`, `x0`, `ok`, `names`, `labels` and `label_names`, with no pickle.

    With a stopping condition, also write `event_time` and `event_state`. `np.savez` would need all
    of `ys` in memory, so the archive is written here, block by block.
    """
    count, m = len(states.x0), len(states.names)
    ok, stops = np.ones(count, bool), []
    with zipfile.ZipFile(file, "w") as archive:
        with _array_member(archive, "ys", (count, times.count, m)) as member:
            for block in blocks:
                member.write(block.ys.astype("<f8", copy=False).tobytes())
                ok[block.rows.start : block.rows.stop] &= block.ok
                if block.stops is not None and block.samples.stop == times.count:
                    stops.append(block.stops)
        with _array_member(archive, "ts", (times.count,)) as member:
            for start in range(0, times.count, _LINES_PER_WRITE):
                member.write(
                    times(range(times.count)[start : start + _LINES_PER_WRITE])
                    .astype("<f8")
                    .tobytes()
                )
        small_arrays = {
            "x0": states.x0,
            "ok": ok,
            "names": np.array(states.names, str),
            "labels": np.array(list(states.labels.values()), str).reshape(-1, count).T,
            "label_names": np.array(list(states.labels), str),
        }
        if stops:
            stopped = np.concatenate(stops)
            small_arrays |= {"event_time": stopped[:, 0], "event_state": stopped[:, 1:]}
        for name, array in small_arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def _array_member(
    archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]
) -> Iterator[IO[bytes]]:
    """Open a `.npy` member of the archive, ready for the bytes of a float64 array of this shape."""
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
        yield member
