"""Signs that what was taken for one run is several: times that start again, and unused labels."""

import collections
import itertools
import re
from collections.abc import Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing, note, quoted
from koopjax._cli.tables.doubts.clocks import SecondClocks
from koopjax._cli.tables.layout.columns import Columns
from koopjax._cli.tables.runs.timeline import Timeline
from koopjax._cli.tables.table import Reading

_LONGER = 1.5  # Pooling is suspect if it makes steps this much longer than those within a label.
# The share of the rows whose label must recur. Readings that change slowly recur now and then too.
_RECURRING_WORDS, _RECURRING_NUMBERS = 0.5, 0.8
_INDIVIDUAL = re.compile(r"(?:patient|animal|well|sample|participant|id)(?:_?id|_no\.?)?")


class Divisions:
    """The unused columns, each of which might label runs."""

    def __init__(
        self,
        columns: Columns,
        timeline: Timeline,
        keys: Sequence[int],
        clocks: SecondClocks,
        reading: Reading,
    ) -> None:
        self.table, self.keys, self.clocks, self.reading = columns.table, keys, clocks, reading
        self.dated = timeline.kind is not None
        self.labels = {i: self.table.filled_down(i) for i in columns.free}
        self.numeric = {i for i in columns.free if self.table.is_numeric(i)}

    def check(self, time: int, rows: np.ndarray, ts: np.ndarray, values: np.ndarray) -> None:
        """Refuse one channel of one run if it could be several runs."""
        if self.reading.one_run:
            return
        labels = {i: [cells[row] for row in rows.tolist()] for i, cells in self.labels.items()}
        if not ((np.diff(ts) > 0).all() or (np.diff(ts) < 0).all()):
            self._check_order(time, rows, ts, values, labels)
        for i, cells in labels.items() if not self.reading.run else ():
            if self._divides(i, cells, ts, values):
                raise Mistake(
                    f"{self.table.about(i)} divides the rows into "
                    f"{listing(map(quoted, dict.fromkeys(cells)))}. {self._choices(time, i)}"
                )

    def _check_order(
        self,
        time: int,
        rows: np.ndarray,
        ts: np.ndarray,
        values: np.ndarray,
        labels: dict[int, list[str]],
    ) -> None:
        """Times repeat or go back. That is only noted if nothing shows a second run."""
        table, steps = self.table, np.diff(ts)
        ordered = (steps >= 0).all() or (steps <= 0).all()
        at = int((steps == 0).argmax() if ordered else (steps < 0).argmax()) + 1
        before, after = (
            quoted(table.columns[time][rows[i]]) if self.dated else f"{ts[i]:g}"
            for i in (at - 1, at)
        )
        what = f"the time {after} " + ("is repeated" if ordered else f"comes after {before}")
        zone = " If the clocks went back, pass --time-zone." if self.dated else ""
        for i, cells in labels.items():
            sizes = collections.Counter(cells).values()
            separates = len(set(zip(cells, ts, strict=True))) == len(ts)
            if len(sizes) > 1 and min(sizes) > 1 and separates:
                raise table.mistake(rows[at], time, f"{what}. {self._choices(time, i)}{zone}")
        sweeps = np.cumsum(np.r_[0, steps < 0])
        if not ordered and (len(np.unique(ts)) < len(ts) or _zigzags(sweeps, ts, values)):
            raise table.mistake(
                rows[at],
                time,
                f"{what}. If another run starts here, add a column headed 'run' that names each, "
                f"or fit the first alone with --rows {table.first}-{table.lines[rows[at - 1]]}. "
                f"If the rows all come from one initial state, pass --one-run.{zone}",
            )
        line = table.lines[rows[at]]
        note(f"{table.path}, line {line}: {what}. The rows are taken as one run.{zone}")

    def _divides(self, column: int, cells: list[str], ts: np.ndarray, values: np.ndarray) -> bool:
        """Whether a label cuts the rows into blocks, or tells interleaved curves apart."""
        sizes, numeric = collections.Counter(cells), column in self.numeric
        recurring = sum(size for size in sizes.values() if size > 1) / len(cells)
        enough = _RECURRING_NUMBERS if numeric else _RECURRING_WORDS
        if len(sizes) < 2 or recurring < enough or "" in sizes:
            return False
        if column in self.clocks.instants or column in self.clocks.weekdays:
            return False  # They were held against the times.
        if self.labels[column] is not self.table.columns[column] and not _are_numbered(list(sizes)):
            return False  # Remarks here and there, which were filled down.
        labels = np.array(cells)
        if _INDIVIDUAL.fullmatch(fold(self.table.headings[column])) or _zigzags(labels, ts, values):
            return True
        in_blocks = sum(1 for _ in itertools.groupby(cells)) == len(sizes)
        may_be_sensor = numeric and any(re.search(r"[.,]\d*[1-9]", cell) for cell in sizes)
        return in_blocks and (not may_be_sensor or _breaks(labels, ts, values))

    def _choices(self, time: int, label: int) -> str:
        name = self.table.name
        kept = [f"--run {name(key)}" for key in self.keys]
        text = f"If they are several runs, pass {' '.join([*kept, f'--run {name(label)}'])}. "
        if label in self.clocks.days:
            text += f"If that is their day, pass --time {name(label)} --time {name(time)}. "
        elif self.dated or self.table.time_unit(label):
            text += "If it is a part of the time, write the whole in one column. "
        if kept and not self.reading.run:
            return f"{text}If they are not, pass only {' '.join(kept)}."
        if kept:
            return f"{text}If they are not, pass --ignore {name(label)}."
        return f"{text}If they all come from one initial state, pass --one-run."


def _breaks(labels: np.ndarray, ts: np.ndarray, values: np.ndarray) -> bool:
    """Whether the longest pause or the largest jump comes where the label changes."""
    changes = labels[1:] != labels[:-1]
    steps = np.nan_to_num(abs(np.diff([ts, values])))
    return bool((steps[:, changes].max(1) > _LONGER * steps[:, ~changes].max(1)).any())


def _are_numbered(labels: Sequence[str]) -> bool:
    """Whether labels differ only by a count, as `P1` and `P2` or `Flask A` and `Flask B` do."""
    return len({re.sub(r"\d+|\b[A-Z]\b|^[A-Z](?=\d)", "", label) for label in labels}) == 1


def _zigzags(labels: np.ndarray, ts: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values jump back and forth between the curves that the labels tell apart."""
    order = np.argsort(ts, kind="stable")
    order = order[~np.isnan(values[order])]
    apart = order[np.argsort(labels[order], kind="stable")]
    within = abs(np.diff(values[apart]))[labels[apart][1:] == labels[apart][:-1]]
    return len(within) > 1 and bool(abs(np.diff(values[order])).mean() > _LONGER * within.mean())
