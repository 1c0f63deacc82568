"""Checking the time column against unused columns of days or times.

Such a *second clock* may hold the part of the time that the used column lacks: the days beside
times of day, or the hours beside dates. It may also be the true time. In the methods here, `time`
is the column that is used, `rows` are the indices of one run's rows, and `ts` are their times.
"""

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
from koopjax._cli.tables.runs.timeline import MAX_OVERNIGHT_STEP, MORNING, TimeColumns, may_be_dates
from koopjax._cli.tables.table import Reading
from koopjax._cli.units import SECONDS

# Two clocks may drift apart by this share of a run's span, as planned and recorded times do.
_MAX_DRIFT_SHARE = 0.02
# Whole numbers with a gap of this size or more between them are not taken to count days.
_MAX_DAY_GAP = 100
_WEEKDAY = re.compile(r"(?i)(?:mon|tue|wed|thu|fri|sat|sun)(?:[a-z]*day|s|rs?)?\.?")
# Such headings date what happened before the experiment, or to a sample after it was taken.
_OTHER_EVENT = re.compile(
    r"anal[yi]|assay|process|receiv|report|export|print|entered|modif|calibr|expir|born|birth"
)


class SecondClocks:
    """The unused columns that hold days, hours of the day, or stamps of any kind.

    Attributes:
        day_columns: The unused columns of dates, weekdays or numbered days.
        stamps: For each unused column of stamps, the microseconds in every row and their kind.
        in_whole_days: Whether the times that are used are dates with no time of day.
        hour_candidates: With `in_whole_days`, the numbers in each unused column, which may be the
            missing hours. It is otherwise empty.
    """

    def __init__(
        self,
        columns: ColumnPool,
        timeline: TimeColumns,
        run_columns: Sequence[int],
        reading: Reading,
    ) -> None:
        self.table = table = columns.table
        self.timeline, self.run_columns, self.reading = timeline, run_columns, reading
        free = [i for i in columns.free if not _OTHER_EVENT.search(fold(table.headings[i]))]
        self.day_columns = [i for i in free if self._holds_days(i)]
        attempts = {i: self._read_stamps(i) for i in free if table.is_dated(i)}
        self.stamps = {i: stamps for i, stamps in attempts.items() if stamps is not None}
        has_hours = [micros % DAY > 0 for micros in timeline.values.values()]
        self.in_whole_days = timeline.kind == "date" and not np.any(has_hours)
        self.hour_candidates = {i: table.rough_numbers(i) for i in free if self.in_whole_days}

    def check_days(self, time: int, rows: np.ndarray) -> None:
        """Refuse times of day beside unused days that change other than at their midnights."""
        micros = self._time_of_day(time, rows)
        # Plain numbers that begin before `MORNING` are taken for elapsed times. If they go back,
        # `check` compares them with the days after all.
        if micros is not None and (self.timeline.kind or micros.min() >= MORNING):
            self._compare_with_days(time, rows, micros)

    def _compare_with_days(self, time: int, rows: np.ndarray, micros: np.ndarray) -> None:
        """Refuse a column of days, unless it rises by one just where `micros` pass midnight."""
        # A step passes midnight if it goes back so far that adding a day leaves a short step. Only
        # stamps are read in that way.
        midnights = (np.diff(micros) + DAY <= MAX_OVERNIGHT_STEP) & bool(self.timeline.kind)
        for i in (i for i in self.day_columns if not self.reading.time and self._varies(i, rows)):
            days = self.stamps[i][0] / DAY if i in self.stamps else self.table.rough_numbers(i)
            if not np.array_equal(np.diff(days[rows]), midnights):
                remedies = self.joining_advice(time, i, rows)
                if (np.diff(micros) < 0).any() and all(self.table.filled_down(i)):
                    runs = self.table.options("--run", [*self.run_columns, i])
                    remedies += f"If each day is a run, pass {runs}. "
                in_order = not self.timeline.kind or ((np.diff(micros) >= 0) | midnights).all()
                raise self._question(time, i, remedies, stands_alone=bool(in_order))

    def check(self, time: int, rows: np.ndarray, ts: np.ndarray) -> None:
        """Refuse an unused column that completes or contradicts the times of one series.

        That is a column of days beside times of day that go back, one of hours beside whole days,
        or one of stamps that disagree with the times and are finer or are also headed as the time.
        Other stamps that disagree get a note. Nothing is checked if the user chose the time column,
        or if the channels have several.
        """
        if self.reading.time or len(self.timeline.values) > 1:
            return
        if (np.diff(ts) < 0).any() and (of_day := self._time_of_day(time, rows)) is not None:
            self._compare_with_days(time, rows, of_day)
        for i, values in self.hour_candidates.items():
            hours, cells = values[rows], self.table.sample(i)
            could_be_hours = ((hours >= 0) & (hours < 24)).all() or all(
                as_clock(cell) != cell for cell in cells
            )
            rising = (np.diff(ts) > 0) | (np.diff(hours) > 0)
            orders_each_day = (np.diff(ts) == 0).any() and rising.all()
            looks_like_hours = orders_each_day or self._unit(i) == "h" or may_be_hhmm(cells)
            if could_be_hours and looks_like_hours and np.ptp(hours) > 0:
                raise self._question(time, i, self.joining_advice(time, i, rows))
        for i, (micros, kind) in self.stamps.items():
            if not self._varies(i, rows) or self._agrees(micros[rows], kind, ts):
                continue
            if self.in_whole_days and kind != "date":
                raise self._question(time, i, self.joining_advice(time, i, rows))
            is_finer = self.in_whole_days and bool((np.diff(micros[rows]) % DAY > 0).any())
            if (is_finer or is_time(self.table.headings[i])) and (np.diff(ts) >= 0).all():
                switching = f"If that is the time, pass --time {self.table.name(i)}. "
                raise self._question(time, i, self.joining_advice(time, i, rows) + switching)
            note(f"{self.table.about(i)} tells another time than the one that is used.")

    def joining_advice(self, time: int, other: int, rows: np.ndarray) -> str:
        """Return a sentence on joining two columns as a day and the time within it.

        The result is "" if the columns `time` and `other` cannot be such a pair.
        """
        gives_days = other in self.day_columns and self._time_of_day(time, rows) is not None
        readable = other in self.stamps or self.table.is_numeric(other)
        gives_hours = self.in_whole_days and other not in self.day_columns
        if (
            readable
            and (gives_days or gives_hours)
            and can_join(self.table, (time, other), self.reading)
        ):
            both = self.table.options("--time", (time, other))
            return f"If they are a day and the time within it, pass {both}. "
        return "If they are a day and the time within it, write whole dates. " * gives_days

    def _question(self, time: int, other: int, remedies: str, stands_alone: bool = True) -> Mistake:
        """Return the error for a column `other` that tells another time, with the `remedies`.

        `stands_alone` says that the column `time` could be read by itself. The message then ends by
        offering that reading.
        """
        used_name, other_name = self.table.name(time), self.table.name(other)
        remedies += f"If it does not count, pass --time {used_name}." * stands_alone
        return Mistake(
            f"{self.table.path}: column {used_name} is taken for the time, but column {other_name} "
            f"tells another. {remedies.strip()}"
        )

    def _time_of_day(self, time: int, rows: np.ndarray) -> np.ndarray | None:
        """Return the times in microseconds if they could be times of day, and else `None`.

        Plain numbers in no known unit are taken for hours.
        """
        kind, micros = self.timeline.kind, self.timeline.values[time][rows]
        micros = micros if kind else micros * SECONDS[self.timeline.unit or "h"] * SECOND
        within_day = len(rows) and ((micros >= 0) & (micros <= DAY)).all()
        return micros if within_day and kind not in ("date", "duration") else None

    def _varies(self, column: int, rows: np.ndarray) -> bool:
        """Return whether a column has different texts in these rows, empty cells aside."""
        return len({self.table.columns[column][row] for row in rows.tolist()} - {""}) > 1

    def _holds_days(self, column: int) -> bool:
        """Return whether a column holds dates with no time of day, numbered days or weekdays."""
        table, cells = self.table, self.table.sample(column)
        if table.is_dated(column):
            return not any(re.search(r"\d[:h]\d", cell) for cell in cells)
        if table.is_numeric(column):
            values = np.unique(table.rough_numbers(column))
            whole_steps = np.isin(np.diff(values[~np.isnan(values)]), range(_MAX_DAY_GAP)).all()
            return bool(whole_steps) and (may_be_dates("", values) or self._unit(column) == "day")
        return bool(cells) and all(map(_WEEKDAY.fullmatch, cells))

    def _unit(self, column: int) -> str | None:
        """Return an unused column's unit of time. One headed `d` or `h` is more likely a length."""
        heading = self.table.headings[column]
        if fold(heading) == "date":  # NONMEM may number the days in a column `DATE`.
            return "day"
        return self.table.time_unit(column) if len(heading) > 1 else None

    def _read_stamps(self, column: int) -> tuple[np.ndarray, str] | None:
        """Return the microseconds in each row of an unused column, or NaN, and the stamps' kind.

        Any order of day and month that suits the cells will do. If none does, the result is `None`.
        """
        cells, micros = self.table.filled_down(column), np.full(len(self.table.lines), np.nan)
        rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
        for order in (self.reading.date_order, *ORDERS):
            with contextlib.suppress(BadCell):
                stamps = read_stamps([cells[row] for row in rows], "", order)
                micros[rows] = stamps.micros
                return micros, stamps.kind
        return None

    def _agrees(self, micros: np.ndarray, kind: str, ts: np.ndarray) -> bool:
        """Return whether unused stamps keep step with the times `ts`, whatever their origin.

        They may differ by a minute, or by a day if the stamps are whole days, and by a small drift
        besides. If the unit of `ts` is not known, any unit in which they agree will do.
        """
        micros, ts = micros[~np.isnan(micros)], ts[~np.isnan(micros)]
        whole_days = kind == "date" and not (np.diff(micros) % DAY).any()
        for unit in [self.timeline.unit] if self.timeline.unit else SECONDS:
            used_micros = ts * SECONDS[unit] * SECOND
            drift = (micros - micros[0]) - (used_micros - used_micros[0])
            if kind in ("clock", "either"):  # Times of day can be compared only modulo a day.
                drift = (drift + DAY / 2) % DAY - DAY / 2
            resolution = DAY if whole_days else 60 * SECOND
            if np.ptp(drift) < resolution + (
                0 if self.in_whole_days else _MAX_DRIFT_SHARE * np.ptp(used_micros)
            ):
                return True
        return False
