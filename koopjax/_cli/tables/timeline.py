"""The time columns of a table as numbers, in the unit of the equations."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing, note, quoted
from koopjax._cli.tables.dates import DAY, SECOND, read_stamps
from koopjax._cli.tables.headings import time_unit, without_unit
from koopjax._cli.tables.numerals import BadCell, is_missing
from koopjax._cli.tables.table import Reading, Table
from koopjax._cli.units import SECONDS, UNITS, unit_named

_COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")
# The years 2000 to 2050, as spreadsheets count days, and as Unix counts seconds and milliseconds.
_SERIALS = ((36_526, 54_789), (9.46e8, 2.53e9), (9.46e11, 2.53e12))
_NIGHT = DAY // 2  # A clock that goes back has passed midnight if that makes a step below this.

Sweep = tuple[int, np.ndarray]
"""A time column, and the rows in which one run's times follow each other in it."""


@dataclasses.dataclass(frozen=True)
class Timeline:
    """The times in each time column, NaN where there is none."""

    table: Table
    values: dict[int, np.ndarray]  # Microseconds if there is a `unit`, and otherwise the times.
    unit: str | None = None
    wraps: bool = False

    def times(self, sweeps: Sequence[Sweep]) -> list[np.ndarray]:
        """The times of one run. Dates and clock times count from the earliest of them."""
        times = [self.values[column][rows] for column, rows in sweeps]
        if self.unit is None:
            return times
        if self.wraps:
            times = self._past_midnight(sweeps, times)
        origin = min(each.min() for each in times if len(each))
        return [(each - origin) / (SECONDS[self.unit] * SECOND) for each in times]

    def _past_midnight(self, sweeps: Sequence[Sweep], times: list[np.ndarray]) -> list[np.ndarray]:
        table, later = self.table, []
        for (column, rows), own in zip(sweeps, times, strict=True):
            steps = np.diff(own, prepend=own[:1])
            for at in np.flatnonzero(steps < 0):
                before, after = (quoted(table.columns[column][rows[i]]) for i in (at - 1, at))
                what = f"{after} comes after {before}"
                if steps[at] + DAY > _NIGHT:
                    raise table.mistake(
                        rows[at],
                        column,
                        f"{what}. If it is on another day, add the dates. If another run starts "
                        "here, name the runs' column with --run. Otherwise sort the rows.",
                    )
                note(f"{table.path}, line {table.lines[rows[at]]}: {what}, and so past midnight.")
            later.append(own + DAY * np.cumsum(steps < 0))
        if all((each < DAY).all() for each in later):
            return later
        # A channel may have begun on the other side of midnight.
        first = next(each[0] for each in later if len(each))
        return [each + DAY * np.round((first - each[:1]) / DAY) for each in later]


def is_dated(table: Table, column: int) -> bool:
    """Whether a time column holds dates or clock times, and not numbers."""
    cells = table.sample(column)
    return table.is_stamped(column) or (bool(cells) and all(map(_COMPACT_DATE.fullmatch, cells)))


def read_timeline(
    table: Table, columns: Sequence[int], numbers: Mapping[int, np.ndarray], reading: Reading
) -> Timeline:
    """The times in these columns. `numbers` has the values of those that hold no dates."""
    plain = [i for i in columns if i in numbers]
    if len(plain) == len(columns):
        return Timeline(table, _converted(table, {i: numbers[i] for i in plain}, reading.time_unit))
    if filled := [i for i in plain if table.sample(i)]:
        raise Mistake(
            f"{table.path}: column {table.name(filled[0])} holds numbers, but another time column "
            "holds dates or clock times. Write all the times in the same way."
        )
    places = [(r, i) for i in columns for r, c in enumerate(table.columns[i]) if not is_missing(c)]
    cells = [table.columns[i][row] for row, i in places]
    if reading.time_unit is None:
        raise table.mistake(
            *places[0],
            f"{quoted(cells[0])} is a date or a clock time, so the equations' unit of time is "
            f'needed. Pass --time-unit {listing(UNITS, "or")}, or put unit = "h" or the like '
            "under [time] in the model file.",
        )
    unit = table.unit(places[0][1])
    try:
        stamps = read_stamps(cells, unit, reading.date_order, reading.time_zone)
    except BadCell as error:
        raise table.mistake(*places[error.index], str(error)) from None
    values = {i: np.full(len(table.lines), np.nan) for i in columns}
    for (row, i), micros in zip(places, stamps.micros, strict=True):
        values[i][row] = micros - stamps.micros[0] * stamps.dated
    counted = f"time is counted in {reading.time_unit} from each run's first row."
    note(f"{table.path}: {counted} {stamps.remark}".rstrip())
    wraps = not stamps.dated and all(0 <= micros <= DAY for micros in stamps.micros)
    return Timeline(table, values, reading.time_unit, wraps)


def _converted(
    table: Table, times: dict[int, np.ndarray], unit: str | None
) -> dict[int, np.ndarray]:
    """Numbers in the equations' unit, if both that and the heading's unit are stated."""
    stated = {i: unit_named(table.unit(i)) or time_unit(table.headings[i]) for i in times}
    if unit is None:
        if len(set(stated.values()) - {None}) > 1:
            raise Mistake(
                f"{table.path}: the time columns {listing(map(table.name, times))} differ in "
                "unit. Give that of the equations with --time-unit."
            )
        return times
    converted = dict(times)
    for i, own in stated.items():
        if own is not None and own != unit:
            note(f"{table.path}: column {table.name(i)} is converted from {own} to {unit}.")
            converted[i] = times[i] * SECONDS[own] / SECONDS[unit]
        elif own is None and _may_be_dates(table.headings[i], times[i]):
            raise Mistake(
                f"{table.path}: column {table.name(i)} holds numbers that may be dates, in no "
                "stated unit. Write them as dates, or end the heading with their unit, such as "
                "(day) for a spreadsheet's dates or (s) for Unix time."
            )
    return converted


def _may_be_dates(heading: str, values: np.ndarray) -> bool:
    values = values[~np.isnan(values)]
    serial = len(values) and any(((a < values) & (values < b)).all() for a, b in _SERIALS)
    return bool(serial or re.match("date|timestamp", fold(without_unit(heading))))
