"""Unused columns of days or times, which must stand still or tell the same time as the used one."""

import contextlib
import re

import numpy as np

from koopjax._cli.messages import Mistake
from koopjax._cli.tables.cells.dates import ORDERS
from koopjax._cli.tables.cells.numerals import BadCell, is_missing
from koopjax._cli.tables.cells.stamps import DAY, SECOND, as_clock, may_be_hhmm, read_stamps
from koopjax._cli.tables.layout.columns import Columns
from koopjax._cli.tables.runs.timeline import Timeline, may_be_dates
from koopjax._cli.tables.table import Reading
from koopjax._cli.units import SECONDS

_SLACK = 0.02  # The share of a run's span by which planned and recorded times may differ.
_LONGEST_BREAK = 100  # Whole numbers that lie further apart than this do not count days.
_WEEKDAY = re.compile(r"(?i)(?:mon|tue|wed|thu|fri|sat|sun)(?:[a-z]*day|s|rs?)?\.?")


class SecondClocks:
    """The unused columns that hold days, hours of the day, or whole instants."""

    def __init__(self, columns: Columns, timeline: Timeline, reading: Reading) -> None:
        self.table, self.timeline, self.reading = columns.table, timeline, reading
        self.weekdays = [i for i in columns.free if _are_weekdays(self.table.sample(i))]
        self.days = [i for i in columns.free if self._holds_days(i)]
        stamps = {i: self._instants(i) for i in columns.free if self.table.is_stamped(i)}
        self.instants = {i: found for i, found in stamps.items() if found is not None}
        parts = [each % DAY > 0 for each in timeline.values.values()]
        self.in_days = timeline.kind == "date" and not np.any(parts)
        numeric = [i for i in columns.free if self.in_days and self.table.is_numeric(i)]
        self.hours = {i: self.table.rough_numbers(i) for i in numeric}

    def check_days(self, time: int, rows: np.ndarray) -> None:
        """Refuse times within a day beside days that change, before any midnight is guessed."""
        kind, unit, ts = self.timeline.kind, self.timeline.unit, self.timeline.values[time][rows]
        of_day = kind in ("clock", "either") or (not kind and unit and _within_a_day(ts, unit))
        for i in self.days if of_day and not self.reading.time else ():
            if self._count(i, rows) > (2 if not kind and _counts_up(ts) else 1):
                raise self._question(time, i)

    def check(self, time: int, rows: np.ndarray, ts: np.ndarray) -> None:
        """Refuse instants that disagree with the times, and hours beside times of whole days."""
        if self.reading.time or len(self.timeline.values) > 1:
            return
        for i, (micros, kind) in self.instants.items():
            if self._count(i, rows) > 1 and not self._agrees(micros[rows], kind, ts):
                raise self._question(time, i)
        for i, values in self.hours.items():
            hours, cells = values[rows], self.table.sample(i)
            fits = ((hours >= 0) & (hours < 24)).all() or all(as_clock(c) != c for c in cells)
            rising = (np.diff(ts) > 0) | (np.diff(hours) > 0)
            orders_days = (np.diff(ts) == 0).any() and rising.all()
            hinted = orders_days or self._unit(i) == "h" or may_be_hhmm(cells)
            if fits and hinted and np.ptp(hours) > 0:
                raise self._question(time, i)

    def _count(self, column: int, rows: np.ndarray) -> int:
        return len({self.table.columns[column][row] for row in rows.tolist()} - {""})

    def _holds_days(self, column: int) -> bool:
        table, cells = self.table, self.table.sample(column)
        if table.is_dated(column):
            return not any(re.search(r"\d[:h]\d", cell) for cell in cells)
        if table.is_numeric(column):
            values = np.unique(table.rough_numbers(column))
            counts = np.isin(np.diff(values[~np.isnan(values)]), range(_LONGEST_BREAK)).all()
            return bool(counts) and (may_be_dates("", values) or self._unit(column) == "day")
        return column in self.weekdays

    def _unit(self, column: int) -> str | None:
        """An unused column's unit of time. One headed `d` or `h` is more likely a length."""
        return self.table.time_unit(column) if len(self.table.headings[column]) > 1 else None

    def _instants(self, column: int) -> tuple[np.ndarray, str] | None:
        """The microseconds in an unused column and their kind, if they can be read."""
        cells, micros = self.table.columns[column], np.full(len(self.table.lines), np.nan)
        rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
        for order in (self.reading.date_order, *ORDERS):
            with contextlib.suppress(BadCell):
                found = read_stamps([cells[row] for row in rows], "", order, self.reading.time_zone)
                micros[rows] = found.micros
                return micros, found.kind
        return None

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

    def _question(self, time: int, other: int) -> Mistake:
        ours, theirs = self.table.name(time), self.table.name(other)
        return Mistake(
            f"{self.table.path}: column {ours} is taken for the time, but column {theirs} tells "
            f"another. If they are a day and the time within it, pass --time {ours} --time "
            f"{theirs}. If only one counts, pass --time {ours} or --time {theirs}."
        )


def _are_weekdays(cells: list[str]) -> bool:
    return bool(cells) and all(map(_WEEKDAY.fullmatch, cells))


def _within_a_day(ts: np.ndarray, unit: str) -> bool:
    return bool(((ts >= 0) & (ts * SECONDS[unit] < SECONDS["day"])).all())


def _counts_up(ts: np.ndarray) -> bool:
    """Whether times rise from 0, as elapsed ones do. They may then pass one midnight."""
    return bool(ts[0] == 0 and (np.diff(ts) > 0).all())
