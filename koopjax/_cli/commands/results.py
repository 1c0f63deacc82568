"""Writing trajectories block by block, as CSV or as `.npz`."""

import contextlib
import dataclasses
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, BinaryIO, NamedTuple

import numpy as np

from koopjax._cli.commands.output import csv_header, csv_rows, distinct
from koopjax._cli.tables.states import States

_LINES = 2**14  # Formatted at a time.


class Block(NamedTuple):
    """Whole trajectories of some states, or part of the trajectory of one."""

    rows: range
    samples: range
    ys: np.ndarray  # (rows, samples, m)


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


def write_csv(file: BinaryIO, states: States, times: Times, blocks: Iterable[Block]) -> None:
    """One line for each state and time: its number, its labels, the time and its components."""
    time = distinct("t", states.names)
    headings = [distinct("run", states.names)]
    for heading in states.labels:
        headings.append(distinct(heading, [*headings, time, *states.names]))
    header = csv_header([*headings, time, *states.names])
    for block in blocks:
        file.write(header)  # Not before there is a result: standard output cannot be taken back.
        header, ts = b"", times(block.samples)
        for row, ys in zip(block.rows, block.ys, strict=True):
            labels = [str(row + 1), *(cells[row] for cells in states.labels.values())]
            for at in range(0, len(ts), _LINES):
                part = slice(at, at + _LINES)
                file.write(csv_rows(labels, np.column_stack([ts[part], ys[part]])))


def write_npz(file: BinaryIO, states: States, times: Times, blocks: Iterable[Block]) -> None:
    """The arrays `ys`, `ts`, `x0`, `ok`, `names`, `labels` and `label_names`, with no pickle."""
    count, m = len(states.x0), len(states.names)
    ok = np.ones(count, bool)
    with zipfile.ZipFile(file, "w") as archive:
        with _member(archive, "ys", (count, times.count, m)) as member:
            for block in blocks:
                member.write(block.ys.astype("<f8", copy=False).tobytes())
                ok[block.rows.start : block.rows.stop] &= np.isfinite(block.ys).all((1, 2))
        with _member(archive, "ts", (times.count,)) as member:
            for at in range(0, times.count, _LINES):
                member.write(times(range(times.count)[at : at + _LINES]).astype("<f8").tobytes())
        small = {
            "x0": states.x0[:, :m],
            "ok": ok,
            "names": np.array(states.names, str),
            "labels": np.array(list(states.labels.values()), str).reshape(-1, count).T,
            "label_names": np.array(list(states.labels), str),
        }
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
