"""Unused columns of days or times, which may hold the half of the time that the used one lacks."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold
from koopjax._cli.tables.cells.dates import ORDERS
from koopjax._cli.tables.cells.numerals import BadCell, is_missing
from koopjax._cli.tables.cells.stamps import DAY, SECOND, as_clock, may_be_hhmm, read_stamps
from koopjax._cli.tables.headings import is_time
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.times import can_join
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.runs.timeline import MORNING, NIGHT, TimeColumns, may_be_dates
from koopjax._cli.tables.table import Reading
from koopjax._cli.units import SECONDS

_SLACK = 0.02  # The share of a run's span by which planned and recorded times may differ.
_LONGEST_BREAK = 100  # Whole numbers that lie further apart than this do not count days.
_WEEKDAY = re.compile(r"(?i)(?:mon|tue|wed|thu|fri|sat|sun)(?:[a-z]*day|s|rs?)?\.?")
# Headings that date what happened before the experiment, or to a sample after it was taken.
_OTHER_EVENT = re.compile(
    r"anal[yi]|assay|process|receiv|report|export|print|entered|modif|calibr|expir|born|birth"
)


class SecondClocks:
    """The unused columns that hold days, hours of the day, or whole instants."""

    def __init__(
        self, columns: ColumnPool, timeline: TimeColumns, keys: Sequence[int], reading: Reading
    ) -> None:
        self.table = table = columns.table
        self.timeline, self.keys, self.reading = timeline, keys, reading
        free = [i for i in columns.free if not _OTHER_EVENT.search(fold(table.headings[i]))]
        self.days = [i for i in free if self._holds_days(i)]
        stamps = {i: self._instants(i) for i in free if table.is_dated(i)}
        self.instants = {i: found for i, found in stamps.items() if found is not None}
        parts = [each % DAY > 0 for each in timeline.values.values()]
        self.in_days = timeline.kind == "date" and not np.any(parts)
        self.hours = {i: table.rough_numbers(i) for i in free if self.in_days}

    def check_days(self, time: int, rows: np.ndarray) -> None:
        """Refuse times of day beside days that change other than at the midnights between them."""
        micros = self._time_of_day(time, rows)
        # Numbers that begin before the morning are elapsed times, unless `check` sees them go back.
        if micros is not None and (self.timeline.kind or micros.min() >= MORNING):
            self._check_days(time, rows, micros)

    def _check_days(self, time: int, rows: np.ndarray, micros: np.ndarray) -> None:
        midnights = (np.diff(micros) + DAY <= NIGHT) & bool(self.timeline.kind)
        for i in (i for i in self.days if not self.reading.time and self._varies(i, rows)):
            days = self.instants[i][0] / DAY if i in self.instants else self.table.rough_numbers(i)
            if not np.array_equal(np.diff(days[rows]), midnights):
                remedies = self.joining(time, i, rows)
                if (np.diff(micros) < 0).any() and all(self.table.filled_down(i)):
                    runs = self.table.options("--run", [*self.keys, i])
                    remedies += f"If each day is a run, pass {runs}. "
                in_order = not self.timeline.kind or ((np.diff(micros) >= 0) | midnights).all()
                raise self._question(time, i, remedies, stands_alone=bool(in_order))

    def check(self, time: int, rows: np.ndarray, ts: np.ndarray) -> None:
        """Refuse hours beside times of whole days, and a rival that is headed as the time too."""
        if self.reading.time or len(self.timeline.values) > 1:
            return
        if (np.diff(ts) < 0).any() and (of_day := self._time_of_day(time, rows)) is not None:
            self._check_days(time, rows, of_day)
        for i, values in self.hours.items():
            hours, cells = values[rows], self.table.sample(i)
            fits = ((hours >= 0) & (hours < 24)).all() or all(as_clock(c) != c for c in cells)
            rising = (np.diff(ts) > 0) | (np.diff(hours) > 0)
            orders_days = (np.diff(ts) == 0).any() and rising.all()
            hinted = orders_days or self._unit(i) == "h" or may_be_hhmm(cells)
            if fits and hinted and np.ptp(hours) > 0:
                raise self._question(time, i, self.joining(time, i, rows))
        for i, (micros, kind) in self.instants.items():
            if not self._varies(i, rows) or self._agrees(micros[rows], kind, ts):
                continue
            if self.in_days and kind != "date":
                raise self._question(time, i, self.joining(time, i, rows))
            is_finer = self.in_days and bool((np.diff(micros[rows]) % DAY > 0).any())
            if (is_finer or is_time(self.table.headings[i])) and (np.diff(ts) >= 0).all():
                other = f"If that is the time, pass --time {self.table.name(i)}. "
                raise self._question(time, i, self.joining(time, i, rows) + other)
            note(f"{self.table.about(i)} tells another time than the one that is used.")

    def joining(self, time: int, other: int, rows: np.ndarray) -> str:
        """A sentence on joining two columns as a day and the time within it, if they can be."""
        of_day = other in self.days and self._time_of_day(time, rows) is not None
        readable = other in self.instants or self.table.is_numeric(other)
        is_hours = self.in_days and other not in self.days
        if readable and (of_day or is_hours) and can_join(self.table, (time, other), self.reading):
            both = self.table.options("--time", (time, other))
            return f"If they are a day and the time within it, pass {both}. "
        return "If they are a day and the time within it, write whole dates. " * of_day

    def _question(self, time: int, other: int, remedies: str, stands_alone: bool = True) -> Mistake:
        ours, theirs = self.table.name(time), self.table.name(other)
        remedies += f"If it does not count, pass --time {ours}." * stands_alone
        return Mistake(
            f"{self.table.path}: column {ours} is taken for the time, but column {theirs} tells "
            f"another. {remedies.strip()}"
        )

    def _time_of_day(self, time: int, rows: np.ndarray) -> np.ndarray | None:
        """The times in microseconds, if all lie within one day. Bare numbers may be hours."""
        kind, micros = self.timeline.kind, self.timeline.values[time][rows]
        micros = micros if kind else micros * SECONDS[self.timeline.unit or "h"] * SECOND
        within = len(rows) and ((micros >= 0) & (micros <= DAY)).all()
        return micros if within and kind not in ("date", "duration") else None

    def _varies(self, column: int, rows: np.ndarray) -> bool:
        return len({self.table.columns[column][row] for row in rows.tolist()} - {""}) > 1

    def _holds_days(self, column: int) -> bool:
        table, cells = self.table, self.table.sample(column)
        if table.is_dated(column):
            return not any(re.search(r"\d[:h]\d", cell) for cell in cells)
        if table.is_numeric(column):
            values = np.unique(table.rough_numbers(column))
            counts = np.isin(np.diff(values[~np.isnan(values)]), range(_LONGEST_BREAK)).all()
            return bool(counts) and (may_be_dates("", values) or self._unit(column) == "day")
        return bool(cells) and all(map(_WEEKDAY.fullmatch, cells))

    def _unit(self, column: int) -> str | None:
        """An unused column's unit of time. One headed `d` or `h` is more likely a length."""
        heading = self.table.headings[column]
        if fold(heading) == "date":  # NONMEM may number the days there.
            return "day"
        return self.table.time_unit(column) if len(heading) > 1 else None

    def _instants(self, column: int) -> tuple[np.ndarray, str] | None:
        """The microseconds in an unused column and their kind, if they can be read."""
        cells, micros = self.table.filled_down(column), np.full(len(self.table.lines), np.nan)
        rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
        for order in (self.reading.date_order, *ORDERS):
            with contextlib.suppress(BadCell):
                found = read_stamps([cells[row] for row in rows], "", order)
                micros[rows] = found.micros
                return micros, found.kind
        return None

    def _agrees(self, micros: np.ndarray, kind: str, ts: np.ndarray) -> bool:
        """Whether these instants are the times `ts` again, to the precision of either."""
        micros, ts = micros[~np.isnan(micros)], ts[~np.isnan(micros)]
        whole_days = kind == "date" and not (np.diff(micros) % DAY).any()
        for unit in [self.timeline.unit] if self.timeline.unit else SECONDS:
            own = ts * SECONDS[unit] * SECOND
            drift = (micros - micros[0]) - (own - own[0])
            if kind in ("clock", "either"):
                drift = (drift + DAY / 2) % DAY - DAY / 2
            allowed = DAY if whole_days else 60 * SECOND
            if np.ptp(drift) < allowed + (0 if self.in_days else _SLACK * np.ptp(own)):
                return True
        return False
