"""Reading the time columns of a table as numbers, in the unit of the equations.

Plain numbers are converted at once. Stamps are kept in microseconds until the runs are known, since
each run has its own midnights to pass, and may count from its own first row.
"""

import dataclasses
import datetime
import re
from collections.abc import Mapping, Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing, quoted
from koopjax._cli.tables.cells.numerals import BadCell, is_missing
from koopjax._cli.tables.cells.stamps import DAY, SECOND, as_clock, may_be_hhmm, read_stamps
from koopjax._cli.tables.cells.zones import zone_in, zone_named
from koopjax._cli.tables.headings import without_unit
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, Table
from koopjax._cli.units import CLOCK_FORMS, SECONDS, UNITS

_PACKED_MONTH = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])")  # 202403 may be March 2024.
# These are the years 2000 to 2050, as spreadsheets count days, and as Unix counts seconds and
# milliseconds. Times that all lie in one such range may be dates.
_SERIAL_DATE_RANGES = {"day": (36_526, 54_789), "s": (9.46e8, 2.53e9), "ms": (9.46e11, 2.53e12)}

MAX_OVERNIGHT_STEP = DAY // 2
"""The longest step, in microseconds, by which a clock that goes back is taken to pass midnight."""

MORNING = DAY // 4
"""6:00 in microseconds. Times that begin earlier are as likely to be durations as times of day."""

TimeCells = tuple[int, np.ndarray]
"""A time column, and the indices of the rows in which one run's times follow each other in it."""


@dataclasses.dataclass(frozen=True)
class TimeColumns:
    """The times in a table's time columns, and how they were read.

    Attributes:
        table: The table, for messages.
        values: By column, the time in every row, with NaN where there is none. Stamps are in
            microseconds, and plain numbers are already in `unit`.
        unit: The unit of what `times` returns, if it is known.
        stated: By column, the unit that the table or the user states for its numbers, or "".
        kind: The `kind` of the `Stamps`, such as "date" or "clock", or `None` for plain numbers.
        shifted: Whether each run counts from its earliest time, and not from zero.
        is_local: Whether they are dates in no time zone, so that the clocks may have changed.
    """

    table: Table
    values: dict[int, np.ndarray]
    unit: str | None
    stated: dict[int, str]
    kind: str | None = None
    shifted: bool = False
    is_local: bool = False

    def times(self, time_cells: Sequence[TimeCells]) -> list[np.ndarray]:
        """Return the times in each of one run's `time_cells`, in `unit` and from one origin."""
        times = [self.values[column][rows] for column, rows in time_cells]
        if self.kind in ("clock", "either"):
            times = self._past_midnight(time_cells, times)
        origin = min(ts.min() for ts in times if len(ts)) if self.shifted else 0
        scale = SECONDS[self.unit] * SECOND if self.kind and self.unit else 1
        return [(ts - origin) / scale for ts in times]

    def _past_midnight(
        self, time_cells: Sequence[TimeCells], times: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Return times of day, in microseconds, with a day added after each step back.

        A step back is refused if passing midnight would make it longer than `MAX_OVERNIGHT_STEP`.
        """
        table, unwrapped = self.table, []
        for (column, rows), micros in zip(time_cells, times, strict=True):
            steps = np.diff(micros, prepend=micros[:1])
            for at in np.flatnonzero(steps < 0):
                before, after = (quoted(table.columns[column][rows[i]]) for i in (at - 1, at))
                what = f"{after} comes after {before}"
                if steps[at] + DAY > MAX_OVERNIGHT_STEP:
                    raise table.mistake(
                        rows[at],
                        column,
                        f"{what}. If it is on another day, add the dates. If another run starts "
                        "here, add a column headed 'run'. Otherwise sort the rows.",
                    )
                note(f"{table.path}, line {table.lines[rows[at]]}: {what}, and so past midnight.")
            unwrapped.append(micros + DAY * np.cumsum(steps < 0))
        if all((micros < DAY).all() for micros in unwrapped):
            return unwrapped
        # A channel may have begun on the other side of midnight. So each is moved by whole days,
        # until it begins as near as it can to the first one.
        first = next(micros[0] for micros in unwrapped if len(micros))
        return [micros + DAY * np.round((first - micros[:1]) / DAY) for micros in unwrapped]


def read_timeline(
    table: Table,
    columns: Mapping[int, Sequence[str]],
    numbers: Mapping[int, np.ndarray],
    reading: Reading,
) -> TimeColumns:
    """Read the time columns, which must all hold plain numbers, or all hold stamps.

    Args:
        table: The table.
        columns: For each time column, the names that its heading may mention besides a unit.
        numbers: The values of the columns of plain numbers. A time column that is not among them
            holds stamps.
        reading: The user's options.
    """
    plain = [i for i in columns if i in numbers]
    if len(plain) == len(columns):
        stated = {i: _stated_unit(table, i, columns[i], numbers[i], reading) for i in plain}
        return _convert_units(table, numbers, stated, reading)
    if filled := [i for i in plain if table.sample(i)]:
        raise Mistake(
            f"{table.about(filled[0])} holds numbers, but another time column "
            "holds dates or clock times. Write all the times in the same way."
        )
    # The stamps of all the columns are read together, so that they share one order and one kind.
    places = [
        (row, i)
        for i in columns
        for row, cell in enumerate(table.columns[i])
        if not is_missing(cell)
    ]
    cells = [table.columns[i][row] for row, i in places]
    if reading.time_unit is None:
        raise table.mistake(
            *places[0],
            f"{quoted(cells[0])} is a date or a clock time, so the equations' unit of time is "
            f'needed. Pass --time-unit {listing(UNITS, "or")}, or put unit = "h" or the like '
            "under [time] in the model file.",
        )
    # Each place is a row and a column.
    first_column = places[0][1]
    if table.is_hhmm(first_column, reading.table_unit):
        cells = list(map(as_clock, cells))
    unit = reading.table_unit or fold(next(iter(table.remarks(first_column)), ""))
    zones = {i: _column_zone(table, i, reading) for i in columns}
    try:
        stamps = read_stamps(cells, unit, reading.date_order, [zones[i] for _, i in places])
    except BadCell as error:
        raise table.unreadable(*places[error.index], str(error)) from None
    # Dates count from the first one, which keeps their microseconds exact as floats.
    micros = np.array(stamps.micros) - (stamps.micros[0] if stamps.kind == "date" else 0)
    values = {i: np.full(len(table.lines), np.nan) for i in columns}
    cell_rows, cell_columns = np.array(places).T
    for i in columns:
        values[i][cell_rows[cell_columns == i]] = micros[cell_columns == i]
    shifted = _counts_from_first_row(table, places[0], stamps.kind, micros, reading)
    if stamps.remark:
        note(f"{table.path}: {stamps.remark}")
    stated = dict.fromkeys(columns, "")
    return TimeColumns(
        table, values, reading.time_unit, stated, stamps.kind, shifted, stamps.is_local
    )


def _column_zone(table: Table, column: int, reading: Reading) -> datetime.tzinfo | None:
    """Return the offset that a column's heading states, or else the zone of `--time-zone`."""
    user_zone = zone_named(reading.time_zone) if reading.time_zone else None
    stated = zone_in(" ".join([table.headings[column], *table.remarks(column)]))
    if user_zone and stated:
        note(f"{table.about(column)} is in {stated}, so --time-zone is not applied to it.")
    return stated or user_zone


def _counts_from_first_row(
    table: Table, place: tuple[int, int], kind: str, micros: np.ndarray, reading: Reading
) -> bool:
    """Return whether each run's stamps count from its earliest one, and not from zero.

    Unless `--origin` decides, all stamps count from the earliest, except durations in a model that
    refers to particular times. A cell like `1:30:00` may or may not be a duration. Where that
    matters, and neither the heading nor the first time settles it, the user is asked.

    Args:
        table: The table.
        place: The row and the column of the first stamp.
        kind: The `kind` of the `Stamps`.
        micros: The times of all the stamps.
        reading: The user's options.
    """
    if reading.origin == "zero" and kind == "date":
        raise table.mistake(*place, "dates have no zero to count from. Leave out --origin zero.")
    if reading.origin:
        return reading.origin == "first"
    if kind != "either" or not reading.anchored:
        return kind != "duration" or not reading.anchored
    cell, heading = table.columns[place[1]][place[0]], fold(table.headings[place[1]])
    if cell.startswith("0:") or re.search("elapsed|duration|since|after", heading):
        return False
    steps = np.diff(np.unique(micros))
    # Durations tend to begin early, or within one step of zero, or to end at exactly 24:00.
    like_durations = micros[0] < MORNING or micros[0] <= steps.max(initial=0) or micros.max() == DAY
    if like_durations and micros[0] > 0:
        raise table.mistake(
            *place,
            f"{quoted(cell)} could be a duration or a time of day. Pass --origin zero to count "
            "from 0:00, or --origin first to count from each run's first row.",
        )
    return True


def _stated_unit(
    table: Table, column: int, names: Sequence[str], values: np.ndarray, reading: Reading
) -> str:
    """Return the unit of a time column of plain numbers, or "" if they are taken as they are.

    The user's `--table-unit` decides. Without it, numbers that may stand for clock times or dates
    are refused, and so is a unit that would need converting but is not understood. `names` are the
    quantities that the heading may mention.
    """
    if reading.table_unit in CLOCK_FORMS:
        raise Mistake(
            f"{table.about(column)} holds numbers, and no times like "
            f"{reading.table_unit}. Write them with a colon, or leave out --table-unit."
        )
    if reading.table_unit:
        return reading.table_unit
    stated, place, cells = table.time_unit(column, names), table.about(column), table.sample(column)
    other_meaning = None
    if stated in ("", "h", None) and may_be_hhmm(cells):
        other_meaning = "clock times. If they are, pass --table-unit hhmm"
    elif len({cell[:4] for cell in cells}) > 1 and all(map(_PACKED_MONTH.fullmatch, cells)):
        other_meaning = "years and months. If they are, write them like 2024-03"
    if other_meaning:
        raise Mistake(
            f"{place} has cells like {quoted(cells[-1])}, which may be {other_meaning}. If they "
            "are numbers, pass their unit, as in --table-unit min."
        )
    if reading.time_unit and stated is None:
        remarks = listing(map(quoted, table.remarks(column) or [table.headings[column]]))
        raise Mistake(
            f"{place} is in a unit that is not understood: {remarks}. Pass --table-unit "
            f"{reading.time_unit} to convert nothing, or another of {listing(SECONDS)}."
        )
    if reading.time_unit and not stated and may_be_dates(table.headings[column], values):
        largest = np.nanmax(values, initial=0)
        unit = next((unit for unit, (_, end) in _SERIAL_DATE_RANGES.items() if largest < end), "ms")
        raise Mistake(
            f"{place} holds numbers that may be dates, in no stated unit. To count from each "
            f"run's first row, pass --table-unit {unit} --origin first. If they are elapsed times, "
            f"pass their unit, as in --table-unit {reading.time_unit}."
        )
    return stated or ""


def _convert_units(
    table: Table, numbers: Mapping[int, np.ndarray], stated: dict[int, str], reading: Reading
) -> TimeColumns:
    """Return time columns of plain numbers, converted from their `stated` units to the equations'.

    A column is converted only if both units are known.
    """
    units = set(stated.values()) - {""}
    if reading.time_unit is None and len(units) > 1:
        raise Mistake(
            f"{table.path}: the time columns {listing(map(table.name, stated))} differ in "
            "unit. Give that of the equations, as in --time-unit h."
        )
    unit, values = reading.time_unit or next(iter(units), None), {i: numbers[i] for i in stated}
    for i, column_unit in stated.items():
        if column_unit and unit and column_unit != unit:
            note(f"{table.about(i)} is converted from {column_unit} to {unit}.")
            values[i] = values[i] * SECONDS[column_unit] / SECONDS[unit]
    return TimeColumns(table, values, unit, stated, shifted=reading.origin == "first")


def may_be_dates(heading: str, values: np.ndarray) -> bool:
    """Return whether numbers could be a spreadsheet's or Unix's dates, by size or by heading."""
    values = values[~np.isnan(values)]
    in_range = len(values) and any(
        ((low < values) & (values < high)).all() for low, high in _SERIAL_DATE_RANGES.values()
    )
    return bool(in_range or re.match("date|timestamp", fold(without_unit(heading))))
