"""Evidence that one run is several: times that start again, or a curve that a label breaks up."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from koopjax._cli.messages import Mistake, listing, quoted
from koopjax._cli.tables.doubts.clocks import SecondClocks
from koopjax._cli.tables.doubts.curves import breaks, separation
from koopjax._cli.tables.layout.channels import Series
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading

# Runs are sought in combinations of this many columns, among this many with the fewest labels.
_COMBINED, _TRIED = 3, 8


class Divisions:
    """The unused columns that `--run` could take: they label all the `rows`, and repeat."""

    def __init__(
        self,
        columns: ColumnPool,
        keys: Sequence[int],
        rows: np.ndarray,
        clocks: SecondClocks,
        reading: Reading,
    ) -> None:
        self.table, self.keys, self.clocks, self.reading = columns.table, keys, clocks, reading
        self.labels: dict[int, np.ndarray] = {}
        for i in columns.free:
            codes = {"": 0}
            labels = np.array([codes.setdefault(c, len(codes)) for c in self.table.filled_down(i)])
            if labels[rows].all() and 2 < len(codes) <= len(rows):
                self.labels[i] = labels

    def check_order(self, time: int, series: Series) -> None:
        """Refuse times that repeat or go back. They are only noted if nothing shows another run."""
        table, rows, ts, steps = self.table, series.rows, series.ts, np.diff(series.ts)
        if self.reading.one_run or (steps > 0).all() or (steps < 0).all():
            return
        ordered = (steps >= 0).all() or (steps <= 0).all()
        at = int((steps == 0).argmax() if ordered else (steps < 0).argmax()) + 1
        before, after = (quoted(table.columns[time][rows[i]]) for i in (at - 1, at))
        if not self.clocks.timeline.kind:
            before, after = f"{ts[at - 1]:g}", f"{ts[at]:g}"
        what = f"the time {after} " + ("is repeated." if ordered else f"comes after {before}.")
        if self.clocks.timeline.is_local and re.search(r"(?<![\d:])0?[0-3]:\d\d", after):
            what += " If the clocks went back, name their zone, as in --time-zone Europe/Berlin."
        restarts = not ordered and (
            len(np.unique(ts)) < len(ts) or _separation(np.cumsum(np.r_[0, steps < 0]), series) > 1
        )
        if labels := self._separating(series, restarts):
            raise table.mistake(rows[at], time, f"{what} {self._choices(time, series, labels)}")
        if restarts:
            raise table.mistake(
                rows[at],
                time,
                f"{what} If another run starts here, add a column headed 'run' that names each, "
                f"or fit the rows above alone with {table.rows_above(rows[at])}. {self._pooling()}",
            )
        note(f"{table.path}, line {table.lines[rows[at]]}: {what} The rows are taken as one run.")

    def check_curve(self, time: int, series: Series, doses: np.ndarray) -> None:
        """Refuse a curve that zigzags between labels, or else that breaks where one changes."""
        if self.reading.one_run or self.reading.run:
            return
        _, rows, ts, values = series.without_gaps().in_order()
        labels = {i: self.labels[i][rows] for i in self._varying(rows)}
        scores = {i: separation(own, ts, values) for i, own in labels.items()}
        found = sorted((i for i in labels if scores[i] > 1), key=lambda i: -scores[i])
        how = "jump back and forth between" if found else "break off between"
        for i in found or (i for i, own in labels.items() if breaks(own, ts, values, doses)):
            cells = self.table.filled_down(i)
            names = listing(map(quoted, dict.fromkeys(cells[row] for row in rows)))
            raise Mistake(
                f"{self.table.about(i)} divides the rows: the values {how} {names}. "
                f"{self._choices(time, series, [i])}"
            )
        for i in labels:
            if not (self.table.is_numeric(i) or self.table.is_stamped(i)):
                note(f"{self.table.about(i)} changes, but the curve goes on, so it is one run.")

    def check_doses(self, dosed: np.ndarray, records: Series, measured: Sequence[Series]) -> None:
        """Refuse a dose that is earlier than a measurement between it and the run's first dose."""
        rows, firsts = np.unique(np.hstack([s.rows for s in (records, *measured)]), True)
        ts = np.hstack([each.ts for each in (records, *measured)])[firsts]
        counts = np.logical_or.accumulate(dosed[rows]) & ~np.isin(rows, records.rows)
        if (
            early := dosed[rows] & (ts < np.maximum.accumulate(np.where(counts, ts, -np.inf)))
        ).any():
            raise Mistake(
                f"{self.table.path}, line {self.table.lines[rows[early.argmax()]]}: this dose "
                f"comes before measurements above it. {self.regrouping(rows, ts)}If a subject "
                "starts afresh here, give the dose EVID 4. Otherwise sort the rows by time."
            )

    def regrouping(self, rows: np.ndarray, ts: np.ndarray) -> str:
        """A sentence on the labels, if any, under which times that go back are in order."""
        labels = self._separating(Series(0, rows, ts, np.zeros(len(ts))), restarts=True)
        return f"If the rows are several runs, pass {self._runs(labels)}. " if labels else ""

    def _varying(self, rows: np.ndarray) -> list[int]:
        """The columns with several labels in these rows, but few enough to recur; fewest first."""
        counts = {i: len(np.unique(labels[rows])) for i, labels in self.labels.items()}
        return sorted((i for i in counts if 1 < counts[i] <= len(rows) / 2), key=counts.__getitem__)

    def _separating(self, series: Series, restarts: bool) -> Sequence[int]:
        """The likeliest columns whose labels overlap in time, and explain why the times recur."""
        rows, ts = series.rows, series.ts
        ranks, varying = {}, self._varying(rows)
        several = (itertools.combinations(varying[:_TRIED], n + 1) for n in range(1, _COMBINED))
        for chosen in itertools.chain(zip(varying), *several):
            cells = np.array([self.labels[i][rows] for i in chosen]).T
            _, labels, sizes = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
            own = np.split(ts[np.argsort(labels, kind="stable")], np.cumsum(sizes)[:-1])
            spans = sorted((each.min(), each.max()) for each in own)
            overlap = any(later[0] < earlier[1] for earlier, later in itertools.pairwise(spans))
            in_order = restarts and all((np.diff(each) >= 0).all() for each in own)
            if overlap and (in_order or all(len(set(each)) == len(each) for each in own)):
                score = _separation(labels, series)
                if restarts or score > 1 or (len(chosen) == 1 and sizes.min() > 1):
                    ranks[chosen] = (in_order, -len(chosen), score)
        return max(ranks, key=ranks.__getitem__, default=())

    def _runs(self, labels: Sequence[int]) -> str:
        return self.table.options("--run", [*self.keys, *labels])

    def _choices(self, time: int, series: Series, labels: Sequence[int]) -> str:
        """The answers, of which days come before runs if the curve goes on from day to day."""
        choices = [f"If they are several runs, pass {self._runs(labels)}. "]
        if len(labels) == 1:
            _, rows, _, values = series.without_gaps()
            days, places = self.labels[labels[0]][rows], np.arange(len(rows), dtype=float)
            goes_on = len(rows) and not breaks(days, places, values, np.empty(0))
            choices.insert(0 if goes_on else 1, self.clocks.joining(time, labels[0], series.rows))
        return "".join(choices) + self._pooling()

    def _pooling(self) -> str:
        options = f"{self._runs(())} --one-run".strip()
        return f"If they come from one initial state, pass {options}."


def _separation(labels: np.ndarray, series: Series) -> float:
    """The `separation` of samples that are in any order, and may be missing."""
    _, labels, ts, values = series._replace(rows=labels).without_gaps().in_order()
    return separation(labels, ts, values) if len(ts) else 0.0
