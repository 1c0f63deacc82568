"""Asking when an unused column, or the order of the rows, could change what a run means."""

import collections
import contextlib
import itertools
import re
from collections.abc import Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing, note, quoted
from koopjax._cli.tables.columns import Columns
from koopjax._cli.tables.dates import DAY, ORDERS, SECOND, as_clock, read_stamps
from koopjax._cli.tables.labels import filled_down
from koopjax._cli.tables.numerals import BadCell, is_missing
from koopjax._cli.tables.table import Reading
from koopjax._cli.tables.timeline import Timeline, is_dated, may_be_dates, may_be_hhmm
from koopjax._cli.units import SECONDS, unit_named

_SLACK = 0.02  # The share of a run's span by which planned and recorded times may differ.
_LONGER = 1.5  # Pooling is suspect if it makes steps this much longer than those within a label.
# The share of the rows whose label must recur. Readings that change slowly recur now and then too.
_RECURRING_WORDS, _RECURRING_NUMBERS = 0.5, 0.8
_LONGEST_BREAK = 100  # Whole numbers that lie further apart than this do not count days.
_WEEKDAY = re.compile(r"(?i)(?:mon|tue|wed|thu|fri|sat|sun)(?:[a-z]*day|s|rs?)?\.?")
_INDIVIDUAL = re.compile(r"(?:patient|animal|well|sample|participant|id)(?:_?id|_no\.?)?")
_DOSE = re.compile(r"dos(?:e|is|age)|bolus")


class Doubts:
    """The checks of each run against the columns that nothing has taken."""

    def __init__(
        self, columns: Columns, timeline: Timeline, keys: Sequence[int], reading: Reading
    ) -> None:
        self.table, self.timeline, self.keys, self.reading = columns.table, timeline, keys, reading
        table = self.table
        self.stamps = {i: self._instants(i) for i in columns.free if table.is_stamped(i)}
        self.labels = {i: filled_down(table.columns[i]) for i in columns.free}
        self.numeric = [i for i in columns.free if table.is_numeric(i)]
        # Under these, every time is a whole day, and so another column may hold the hour.
        self.in_days = timeline.kind == "date" and not any(
            (each % DAY > 0).any() for each in timeline.values.values()
        )
        self.days = [i for i in columns.free if self._holds_days(i)]
        self.doses = {
            i: table.rough_numbers(i) > 0
            for i in self.numeric
            if _DOSE.match(fold(table.headings[i]))
        }
        for i in columns.free if timeline.kind is None and not reading.table_unit else ():
            self._check_units(i)

    def check_days(self, time: int, rows: np.ndarray) -> None:
        """Refuse times within a day beside a column of days, before midnight is guessed."""
        timeline, ts = self.timeline, self.timeline.values[time][rows]
        if self.reading.time or not self.days or timeline.kind in ("date", "duration"):
            return
        if timeline.kind is None and not (timeline.unit and _within_a_day(ts, timeline.unit)):
            return
        for i in self.days:
            days = {self.table.columns[i][row] for row in rows.tolist()} - {""}
            if len(days) > (2 if timeline.kind is None and _counts_up(ts) else 1):
                raise self._second_clock(time, i)

    def check(self, time: int, rows: np.ndarray, ts: np.ndarray, values: np.ndarray) -> None:
        """Refuse one channel of one run if it could be read otherwise."""
        if len(rows) < 2:
            return
        if not self.reading.time and len(self.timeline.values) == 1:
            self._check_clocks(time, rows, ts)
        for i, given in self.doses.items():
            if (later := given[rows] & (ts > ts.min())).any() and not given[rows].all():
                raise self.table.mistake(
                    rows[later.argmax()],
                    i,
                    f"if this is a dose, pass --column {quoted('AMT=' + self.table.headings[i])}. "
                    f"If the model gives it already, pass --ignore {self.table.name(i)}.",
                )
        if not self.reading.one_run:
            self._check_order(time, rows, ts)
        if not (self.reading.one_run or self.reading.run):
            self._check_labels(time, rows, ts, values)

    def _holds_days(self, column: int) -> bool:
        table, cells = self.table, self.table.sample(column)
        if is_dated(table, column, Reading()):
            return not any(re.search(r"\d[:h]\d", cell) for cell in cells)
        if column in self.numeric:
            values = np.unique(table.rough_numbers(column))
            counts = np.isin(np.diff(values[~np.isnan(values)]), range(_LONGEST_BREAK)).all()
            return bool(counts) and (may_be_dates("", values) or self._unit(column) == "day")
        return bool(cells) and all(map(_WEEKDAY.fullmatch, cells))

    def _unit(self, column: int) -> str | None:
        """An unused column's unit of time. One headed `d` or `h` is more likely a length."""
        return self.table.time_unit(column) if len(self.table.headings[column]) > 1 else None

    def _check_units(self, column: int) -> None:
        """A column of units of time must name the one that the times were taken to be in."""
        table, timeline = self.table, self.timeline
        cells = set(table.sample(column))
        units = set(map(unit_named, cells))
        named = "unit" in fold(table.headings[column]) or any(len(cell) > 1 for cell in cells)
        taken = {each or timeline.unit for each in timeline.stated.values()}
        if named and None not in units and len((units | taken) - {None}) > 1 and units != taken:
            raise Mistake(
                f"{table.path}: column {table.name(column)} names a unit of time, "
                f"{listing(sorted(cells), 'or')}. Write all the times in one unit and pass it as "
                f"--table-unit. If it means something else, pass --ignore {table.name(column)}."
            )

    def _instants(self, column: int) -> tuple[np.ndarray, str]:
        """The microseconds in an unused column, NaN if they cannot be read, and their kind."""
        cells, micros = self.table.columns[column], np.full(len(self.table.lines), np.nan)
        rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
        for order in (self.reading.date_order, *ORDERS):
            with contextlib.suppress(BadCell):
                found = read_stamps([cells[row] for row in rows], "", order, self.reading.time_zone)
                micros[rows] = found.micros
                return micros, found.kind
        return micros, "unread"

    def _check_clocks(self, time: int, rows: np.ndarray, ts: np.ndarray) -> None:
        """A second column of dates or clock times must stand still, or tell the same time."""
        table = self.table
        for i, (micros, kind) in self.stamps.items():
            distinct = {table.columns[i][row] for row in rows.tolist()} - {""}
            if len(distinct) > 1 and kind != "unread" and not self._agrees(micros[rows], kind, ts):
                raise self._second_clock(time, i)
        for i in self.numeric if self.in_days else ():
            hours, cells = table.rough_numbers(i)[rows], table.sample(i)
            rising = (np.diff(ts) > 0) | (np.diff(hours) > 0)
            fits = ((hours >= 0) & (hours < 24)).all() or all(as_clock(c) != c for c in cells)
            orders_days = (np.diff(ts) == 0).any() and rising.all()
            hinted = orders_days or self._unit(i) == "h" or may_be_hhmm(cells)
            if fits and hinted and np.ptp(hours) > 0:
                raise self._second_clock(time, i)

    def _agrees(self, micros: np.ndarray, kind: str, ts: np.ndarray) -> bool:
        """Whether these instants are the times `ts` again, to the precision of either."""
        micros, ts = micros[~np.isnan(micros)], ts[~np.isnan(micros)]
        whole_days = kind == "date" and not (np.diff(micros) % DAY).any()
        timeline = self.timeline
        for unit in [timeline.unit] if timeline.unit else SECONDS:
            own = ts * SECONDS[unit] * SECOND
            is_time_of_day = not timeline.kind and _within_a_day(ts, unit) and not _counts_up(ts)
            drift = (micros - micros[0]) - (own - own[0])
            if kind in ("clock", "either"):
                drift = (drift + DAY / 2) % DAY - DAY / 2
            allowed = DAY if whole_days else 60 * SECOND
            allowed += 0 if self.in_days else _SLACK * np.ptp(own)
            if np.ptp(drift) < allowed and not (whole_days and is_time_of_day):
                return True
        return False

    def _second_clock(self, time: int, other: int) -> Mistake:
        ours, theirs = self.table.name(time), self.table.name(other)
        return Mistake(
            f"{self.table.path}: column {ours} is taken for the time, but column {theirs} tells "
            f"another. If they are a day and the time within it, pass --time {ours} --time "
            f"{theirs}. If only one counts, pass --time {ours} or --time {theirs}."
        )

    def _check_order(self, time: int, rows: np.ndarray, ts: np.ndarray) -> None:
        """Refuse times that start again, as those of several runs would."""
        table, steps = self.table, np.diff(ts)
        if (steps > 0).all() or (steps < 0).all():
            return
        ordered = (steps >= 0).all() or (steps <= 0).all()
        at = int((steps == 0).argmax() if ordered else (steps < 0).argmax()) + 1
        dated = self.timeline.kind is not None
        before, after = (
            quoted(table.columns[time][rows[i]]) if dated else f"{ts[i]:g}" for i in (at - 1, at)
        )
        what = f"the time {after} " + ("is repeated" if ordered else f"comes after {before}")
        zone = " If the clocks went back, pass --time-zone." * dated
        for i, labels in self.labels.items():
            cells = [labels[row] for row in rows.tolist()]
            sizes = collections.Counter(cells).values()
            separates = len(set(zip(cells, ts, strict=True))) == len(ts)
            if len(sizes) > 1 and min(sizes) > 1 and separates:
                raise table.mistake(rows[at], time, f"{what}. {self._choices(time, i)}{zone}")
        if not ordered and len(np.unique(ts)) < len(ts):
            raise table.mistake(
                rows[at],
                time,
                f"{what}. If another run starts here, add a column headed 'run' that names each, "
                f"or fit the first alone with --rows {table.first}-{table.lines[rows[at - 1]]}. "
                f"If the rows all come from one initial state, pass --one-run.{zone}",
            )
        line = table.lines[rows[at]]
        note(f"{table.path}, line {line}: {what}. The rows are taken as one run.{zone}")

    def _check_labels(
        self, time: int, rows: np.ndarray, ts: np.ndarray, values: np.ndarray
    ) -> None:
        """Refuse a label that cuts the rows into blocks, or that tells interleaved curves apart."""
        for i, labels in self.labels.items():
            cells = [labels[row] for row in rows.tolist()]
            sizes = collections.Counter(cells)
            recurring = sum(size for size in sizes.values() if size > 1) / len(cells)
            enough = _RECURRING_NUMBERS if i in self.numeric else _RECURRING_WORDS
            if len(sizes) < 2 or recurring < enough or "" in sizes:
                continue
            if i in self.stamps and self.stamps[i][1] != "unread":
                continue
            if labels is not self.table.columns[i] and not _are_numbered(list(sizes)):
                continue  # Remarks here and there.
            in_blocks = sum(1 for _ in itertools.groupby(cells)) == len(sizes)
            individual = _INDIVIDUAL.fullmatch(fold(self.table.headings[i]))
            if i in self.numeric and any(re.search(r"[.,]\d*[1-9]", cell) for cell in sizes):
                in_blocks &= _breaks(np.array(cells), ts, values)  # It may be a slow sensor.
            if in_blocks or individual or _zigzags(np.array(cells), ts, values):
                raise Mistake(
                    f"{self.table.path}: column {self.table.name(i)} divides the rows into "
                    f"{listing(map(quoted, sizes))}. {self._choices(time, i)}"
                )

    def _choices(self, time: int, label: int) -> str:
        name = self.table.name
        kept = [f"--run {name(key)}" for key in self.keys]
        text = f"If they are several runs, pass {' '.join([*kept, f'--run {name(label)}'])}. "
        if label in self.days:
            text += f"If that is their day, pass --time {name(label)} --time {name(time)}. "
        if kept and not self.reading.run:
            return f"{text}If they are not, pass only {' '.join(kept)}."
        if kept:
            return f"{text}If they are not, pass --ignore {name(label)}."
        return f"{text}If they all come from one initial state, pass --one-run."


def _within_a_day(ts: np.ndarray, unit: str) -> bool:
    return bool(((ts >= 0) & (ts * SECONDS[unit] < SECONDS["day"])).all())


def _counts_up(ts: np.ndarray) -> bool:
    """Whether times rise from 0, as elapsed ones do. They may then pass one midnight."""
    return bool(ts[0] == 0 and (np.diff(ts) > 0).all())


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
