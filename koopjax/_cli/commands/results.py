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

_LINES = 2**14  # Formatted at a time.


class Block(NamedTuple):
    """Whole trajectories of some states, or part of the trajectory of one."""

    rows: range
    samples: range
    ys: np.ndarray  # (rows, samples, m), NaN once a state has stopped.
    ok: np.ndarray  # (rows,)
    stops: np.ndarray | None  # (rows, 1 + m): when and where each stopped so far, or NaN.

    def part(self, rows: slice) -> "Block":
        stops = None if self.stops is None else self.stops[rows]
        return Block(self.rows[rows], self.samples, self.ys[rows], self.ok[rows], stops)


@dataclasses.dataclass(frozen=True)
class Times:
    """Evenly spaced times that end at `until`, made only as they are needed."""

    start: float
    until: float
    count: int

    def __call__(self, samples: range) -> np.ndarray:
        k, last = np.arange(samples.start, samples.stop, samples.step), self.count - 1
        ts = self.start + (self.until - self.start) * k / max(last, 1)
        return np.where(k == last, self.until, ts)


def write_csv(file: BinaryIO, states: InitialStates, times: Times, blocks: Iterable[Block]) -> None:
    """One line for each state and time: its number, its labels, the time and its components.

    The lines of a state that stops end with one at the time when it does.
    """
    time = distinct("t", states.names)
    headings = [distinct("run", states.names)]
    for heading in states.labels:
        headings.append(distinct(heading, [*headings, time, *states.names]))
    header = csv_header([*headings, time, *states.names])
    for block in blocks:
        file.write(header)  # Not before there is a result: standard output cannot be taken back.
        header, ts = b"", times(block.samples)
        for i, row in enumerate(block.rows):
            labels = [str(row + 1), *(cells[row] for cells in states.labels.values())]
            lines = np.column_stack([ts, block.ys[i]])
            if block.stops is not None and block.ok[i] and not np.isnan(block.stops[i, 0]):
                lines = lines[(ts - block.stops[i, 0]) * (times.until - times.start) < 0]
                if block.samples.stop == times.count:
                    lines = np.vstack([lines, block.stops[i]])
            for at in range(0, len(lines), _LINES):
                file.write(csv_rows(labels, lines[at : at + _LINES]))


def write_npz(file: BinaryIO, states: InitialStates, times: Times, blocks: Iterable[Block]) -> None:
    """The arrays `ys`, `ts`, `x0`, `ok`, `names`, `labels` and `label_names`, with no pickle.

    With a stopping condition, also `event_time` and `event_state`.
    """
    count, m = len(states.x0), len(states.names)
    ok, stops = np.ones(count, bool), []
    with zipfile.ZipFile(file, "w") as archive:
        with _member(archive, "ys", (count, times.count, m)) as member:
            for block in blocks:
                member.write(block.ys.astype("<f8", copy=False).tobytes())
                ok[block.rows.start : block.rows.stop] &= block.ok
                if block.stops is not None and block.samples.stop == times.count:
                    stops.append(block.stops)
        with _member(archive, "ts", (times.count,)) as member:
            for at in range(0, times.count, _LINES):
                member.write(times(range(times.count)[at : at + _LINES]).astype("<f8").tobytes())
        small = {
            "x0": states.x0,
            "ok": ok,
            "names": np.array(states.names, str),
            "labels": np.array(list(states.labels.values()), str).reshape(-1, count).T,
            "label_names": np.array(list(states.labels), str),
        }
        if stops:
            stopped = np.concatenate(stops)
            small |= {"event_time": stopped[:, 0], "event_state": stopped[:, 1:]}
        for name, array in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def _member(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> Iterator[IO[bytes]]:
    """A member of the archive, ready for the bytes of a float64 array."""
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
        yield member
