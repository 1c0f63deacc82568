"""Looking for evidence that what was read as one run is really several.

The evidence is times that repeat or start again, or a curve that zigzags or breaks with the labels
of an unused column. The user is then offered the `--run` options that would separate the runs, and
`--one-run` to pool them after all. In the methods here, `time` is the time column of a series.
"""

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

# Runs are sought in combinations of up to this many columns, such as a site, a plot and a dose.
_MAX_COMBINED_COLUMNS = 3
# Combinations multiply quickly, so they are made of only this many columns with the fewest labels.
_MAX_CANDIDATE_COLUMNS = 8


class UnusedLabels:
    """The unused columns that `--run` could take.

    Such a column has a label in each of the `rows` that have a time. It has at least two labels,
    and fewer than there are rows.

    Attributes:
        labels: For each such column, an integer for the label in every row of the table.
    """

    def __init__(
        self,
        columns: ColumnPool,
        run_columns: Sequence[int],
        rows: np.ndarray,
        clocks: SecondClocks,
        reading: Reading,
    ) -> None:
        self.table, self.run_columns = columns.table, run_columns
        self.clocks, self.reading = clocks, reading
        self.labels: dict[int, np.ndarray] = {}
        for i in columns.free:
            codes = {"": 0}  # An empty cell gets 0, and the labels count from 1.
            labels = np.array(
                [codes.setdefault(cell, len(codes)) for cell in self.table.filled_down(i)]
            )
            if labels[rows].all() and 2 < len(codes) <= len(rows):
                self.labels[i] = labels

    def check_order(self, time: int, series: Series) -> None:
        """Refuse times that repeat or go back, if there is a sign of another run. Else note them.

        One sign is an unused column whose labels explain them. The other is that the times go back
        and then repeat, or that the values zigzag between the stretches in which the times rise.
        `series` is in the order of the rows.
        """
        table, rows, ts, steps = self.table, series.rows, series.ts, np.diff(series.ts)
        if self.reading.one_run or (steps > 0).all() or (steps < 0).all():
            return
        is_sorted = (steps >= 0).all() or (steps <= 0).all()
        at = int((steps == 0).argmax() if is_sorted else (steps < 0).argmax()) + 1
        before, after = (quoted(table.columns[time][rows[i]]) for i in (at - 1, at))
        if not self.clocks.timeline.kind:
            before, after = f"{ts[at - 1]:g}", f"{ts[at]:g}"
        what = f"the time {after} " + ("is repeated." if is_sorted else f"comes after {before}.")
        # Daylight saving time ends at night, so suggest a time zone for a time from 0:00 to 3:59.
        if self.clocks.timeline.is_local and re.search(r"(?<![\d:])0?[0-3]:\d\d", after):
            what += " If the clocks went back, name their zone, as in --time-zone Europe/Berlin."
        restarts = not is_sorted and (
            len(np.unique(ts)) < len(ts)
            or _series_separation(np.cumsum(np.r_[0, steps < 0]), series) > 1
        )
        if columns := self._separating_columns(series, restarts=restarts):
            raise table.mistake(rows[at], time, f"{what} {self._remedies(time, series, columns)}")
        if restarts:
            raise table.mistake(
                rows[at],
                time,
                f"{what} If another run starts here, add a column headed 'run' that names each, "
                f"or fit the rows above alone with {table.rows_above(rows[at])}. "
                f"{self._pooling_advice()}",
            )
        note(f"{table.path}, line {table.lines[rows[at]]}: {what} The rows are taken as one run.")

    def check_curve(self, time: int, series: Series, dose_times: np.ndarray) -> None:
        """Refuse a curve that zigzags between unused labels, or that breaks where they change.

        A jump at one of the sorted `dose_times` is no break. A column of words that changes along
        a smooth curve only gets a note. Nothing is checked if the runs have been named or pooled.
        """
        if self.reading.one_run or self.reading.run:
            return
        _, rows, ts, values = series.without_gaps().in_order()
        labels = {i: self.labels[i][rows] for i in self._varying_columns(rows)}
        scores = {i: separation(codes, ts, values) for i, codes in labels.items()}
        zigzagging = sorted((i for i in labels if scores[i] > 1), key=lambda i: -scores[i])
        how = "jump back and forth between" if zigzagging else "break off between"
        for i in zigzagging or (
            i for i, codes in labels.items() if breaks(codes, ts, values, dose_times)
        ):
            cells = self.table.filled_down(i)
            names = listing(map(quoted, dict.fromkeys(cells[row] for row in rows)))
            raise Mistake(
                f"{self.table.about(i)} divides the rows: the values {how} {names}. "
                f"{self._remedies(time, series, [i])}"
            )
        for i in labels:
            if not (self.table.is_numeric(i) or self.table.is_stamped(i)):
                note(f"{self.table.about(i)} changes, but the curve goes on, so it is one run.")

    def check_doses(self, dosed: np.ndarray, events: Series, measured: Sequence[Series]) -> None:
        """Refuse a dose that goes back in time, as it does where a subject starts afresh.

        A dose must not be earlier than any measurement between its row and the run's first dose.

        Args:
            dosed: A mask of the table's rows that are doses.
            events: The run's records that are no measurements.
            measured: The run's measured series.
        """
        rows, firsts = np.unique(
            np.hstack([series.rows for series in (events, *measured)]), return_index=True
        )
        ts = np.hstack([series.ts for series in (events, *measured)])[firsts]
        measured_after_dose = np.logical_or.accumulate(dosed[rows]) & ~np.isin(rows, events.rows)
        latest_measured = np.maximum.accumulate(np.where(measured_after_dose, ts, -np.inf))
        if (early := dosed[rows] & (ts < latest_measured)).any():
            raise Mistake(
                f"{self.table.path}, line {self.table.lines[rows[early.argmax()]]}: this dose "
                f"comes before measurements above it. {self.regrouping_advice(rows, ts)}If a "
                "subject starts afresh here, give the dose EVID 4. Otherwise sort the rows by time."
            )

    def regrouping_advice(self, rows: np.ndarray, ts: np.ndarray) -> str:
        """Return a sentence with the `--run` options that explain why `ts` go back, or else ""."""
        # Only the times matter here, so the series has no real column and no real values.
        columns = self._separating_columns(Series(0, rows, ts, np.zeros(len(ts))), restarts=True)
        return (
            f"If the rows are several runs, pass {self._run_options(columns)}. " if columns else ""
        )

    def _varying_columns(self, rows: np.ndarray) -> list[int]:
        """Return the columns with several labels in these rows, those with the fewest first.

        A column counts only if it has at least two rows to a label on average.
        """
        counts = {i: len(np.unique(labels[rows])) for i, labels in self.labels.items()}
        return sorted((i for i in counts if 1 < counts[i] <= len(rows) / 2), key=counts.__getitem__)

    def _separating_columns(self, series: Series, restarts: bool) -> Sequence[int]:
        """Return the columns whose labels best explain times that repeat or go back, if any do.

        Single columns and combinations are tried. Their labels must overlap in time, and the times
        of each label must not repeat, or else be in order if the series `restarts`. Without a
        restart, the values must also zigzag between the labels, unless it is a single column in
        which every label has several rows.

        Labels that put the times in order are preferred, then fewer columns, then a clearer zigzag.
        """
        rows, ts = series.rows, series.ts
        ranks, varying = {}, self._varying_columns(rows)
        combinations = (
            itertools.combinations(varying[:_MAX_CANDIDATE_COLUMNS], n + 1)
            for n in range(1, _MAX_COMBINED_COLUMNS)
        )
        # `zip(varying)` gives each single column as a tuple of one.
        for chosen in itertools.chain(zip(varying), *combinations):
            codes = np.array([self.labels[i][rows] for i in chosen]).T
            _, labels, sizes = np.unique(codes, axis=0, return_inverse=True, return_counts=True)
            label_times = np.split(ts[np.argsort(labels, kind="stable")], np.cumsum(sizes)[:-1])
            spans = sorted((times.min(), times.max()) for times in label_times)
            overlap = any(later[0] < earlier[1] for earlier, later in itertools.pairwise(spans))
            in_order = restarts and all((np.diff(times) >= 0).all() for times in label_times)
            if overlap and (
                in_order or all(len(set(times)) == len(times) for times in label_times)
            ):
                score = _series_separation(labels, series)
                if restarts or score > 1 or (len(chosen) == 1 and sizes.min() > 1):
                    ranks[chosen] = (in_order, -len(chosen), score)
        return max(ranks, key=ranks.__getitem__, default=())

    def _run_options(self, columns: Sequence[int]) -> str:
        """Return a `--run` for each column that labels the runs already, and for these too."""
        return self.table.options("--run", [*self.run_columns, *columns])

    def _remedies(self, time: int, series: Series, columns: Sequence[int]) -> str:
        """Return the sentences that say what to do about the labels in some unused `columns`.

        The labels may be runs, or mean nothing. A single column may also hold the days of one run,
        and that is offered first if the curve goes on from each label to the next.
        """
        remedies = [f"If they are several runs, pass {self._run_options(columns)}. "]
        if len(columns) == 1:
            _, rows, _, values = series.without_gaps()
            days, positions = self.labels[columns[0]][rows], np.arange(len(rows), dtype=float)
            goes_on = len(rows) and not breaks(days, positions, values, np.empty(0))
            remedies.insert(
                0 if goes_on else 1, self.clocks.joining_advice(time, columns[0], series.rows)
            )
        return "".join(remedies) + self._pooling_advice()

    def _pooling_advice(self) -> str:
        """Return the sentence that offers `--one-run`."""
        options = f"{self._run_options(())} --one-run".strip()
        return f"If they come from one initial state, pass {options}."


def _series_separation(labels: np.ndarray, series: Series) -> float:
    """Return the `separation` of labelled samples that are in any order, and may be missing."""
    # The labels take the place of the rows, so that they are filtered and sorted with the samples.
    _, labels, ts, values = series._replace(rows=labels).without_gaps().in_order()
    return separation(labels, ts, values) if len(ts) else 0.0
