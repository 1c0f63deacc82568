"""The time columns of a table as numbers, in the unit of the equations."""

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

_PACKED_MONTH = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])")
# The years 2000 to 2050, as spreadsheets count days, and as Unix counts seconds and milliseconds.
_SERIALS = {"day": (36_526, 54_789), "s": (9.46e8, 2.53e9), "ms": (9.46e11, 2.53e12)}
NIGHT = DAY // 2  # A clock that goes back has passed midnight if that makes a step below this.
MORNING = DAY // 4  # Times that begin before this are as likely durations as times of day.

Sweep = tuple[int, np.ndarray]
"""A time column, and the rows in which one run's times follow each other in it."""


@dataclasses.dataclass(frozen=True)
class TimeColumns:
    """The times in each time column, NaN where there is none."""

    table: Table
    values: dict[int, np.ndarray]  # Microseconds if there is a `kind`, and otherwise the times.
    unit: str | None  # That of the result, if it is known.
    stated: dict[int, str]  # Each column's own unit, or "".
    kind: str | None = None  # That of `Stamps`.
    shifted: bool = False  # Whether each run counts from its earliest row.
    is_local: bool = False  # That of `Stamps`.

    def times(self, sweeps: Sequence[Sweep]) -> list[np.ndarray]:
        """The times of one run."""
        times = [self.values[column][rows] for column, rows in sweeps]
        if self.kind in ("clock", "either"):
            times = self._past_midnight(sweeps, times)
        origin = min(each.min() for each in times if len(each)) if self.shifted else 0
        scale = SECONDS[self.unit] * SECOND if self.kind and self.unit else 1
        return [(each - origin) / scale for each in times]

    def _past_midnight(self, sweeps: Sequence[Sweep], times: list[np.ndarray]) -> list[np.ndarray]:
        table, later = self.table, []
        for (column, rows), own in zip(sweeps, times, strict=True):
            steps = np.diff(own, prepend=own[:1])
            for at in np.flatnonzero(steps < 0):
                before, after = (quoted(table.columns[column][rows[i]]) for i in (at - 1, at))
                what = f"{after} comes after {before}"
                if steps[at] + DAY > NIGHT:
                    raise table.mistake(
                        rows[at],
                        column,
                        f"{what}. If it is on another day, add the dates. If another run starts "
                        "here, add a column headed 'run'. Otherwise sort the rows.",
                    )
                note(f"{table.path}, line {table.lines[rows[at]]}: {what}, and so past midnight.")
            later.append(own + DAY * np.cumsum(steps < 0))
        if all((each < DAY).all() for each in later):
            return later
        # A channel may have begun on the other side of midnight.
        first = next(each[0] for each in later if len(each))
        return [each + DAY * np.round((first - each[:1]) / DAY) for each in later]


def read_timeline(
    table: Table,
    columns: Mapping[int, Sequence[str]],
    numbers: Mapping[int, np.ndarray],
    reading: Reading,
) -> TimeColumns:
    """The times in these columns, each with the names that its heading may hold besides a unit.

    `numbers` has the values of those that hold no dates.
    """
    plain = [i for i in columns if i in numbers]
    if len(plain) == len(columns):
        stated = {i: _stated_unit(table, i, columns[i], numbers[i], reading) for i in plain}
        return _converted(table, numbers, stated, reading)
    if filled := [i for i in plain if table.sample(i)]:
        raise Mistake(
            f"{table.about(filled[0])} holds numbers, but another time column "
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
    first = places[0][1]
    if table.is_hhmm(first, reading.table_unit):
        cells = list(map(as_clock, cells))
    unit = reading.table_unit or fold(next(iter(table.remarks(first)), ""))
    zones = {i: _zone(table, i, reading) for i in columns}
    try:
        stamps = read_stamps(cells, unit, reading.date_order, [zones[i] for _, i in places])
    except BadCell as error:
        raise table.unreadable(*places[error.index], str(error)) from None
    micros = np.array(stamps.micros) - (stamps.micros[0] if stamps.kind == "date" else 0)
    values = {i: np.full(len(table.lines), np.nan) for i in columns}
    rows, owners = np.array(places).T
    for i in columns:
        values[i][rows[owners == i]] = micros[owners == i]
    shifted = _counts_from_first_row(table, places[0], stamps.kind, micros, reading)
    if stamps.remark:
        note(f"{table.path}: {stamps.remark}")
    stated = dict.fromkeys(columns, "")
    return TimeColumns(
        table, values, reading.time_unit, stated, stamps.kind, shifted, stamps.is_local
    )


def _zone(table: Table, column: int, reading: Reading) -> datetime.tzinfo | None:
    """The offset in a column's heading holds. Failing one, `--time-zone` does."""
    given = zone_named(reading.time_zone) if reading.time_zone else None
    stated = zone_in(" ".join([table.headings[column], *table.remarks(column)]))
    if given and stated:
        note(f"{table.about(column)} is in {stated}, so --time-zone is not applied to it.")
    return stated or given


def _counts_from_first_row(
    table: Table, place: tuple[int, int], kind: str, micros: np.ndarray, reading: Reading
) -> bool:
    """All do but durations, if the model refers to their zero. `1:30:00` may or may not be one."""
    if reading.origin == "zero" and kind == "date":
        raise table.mistake(*place, "dates have no zero to count from. Leave out --origin zero.")
    if reading.origin:
        return reading.origin == "first"
    if kind != "either" or not reading.anchored:
        return kind != "duration" or not reading.anchored
    cell, heading = table.columns[place[1]][place[0]], fold(table.headings[place[1]])
    if cell.startswith("0:") or re.search("elapsed|duration|since|after", heading):
        return False
    gaps = np.diff(np.unique(micros))
    early = micros[0] < MORNING or micros[0] <= gaps.max(initial=0) or micros.max() == DAY
    if early and micros[0] > 0:
        raise table.mistake(
            *place,
            f"{quoted(cell)} could be a duration or a time of day. Pass --origin zero to count "
            "from 0:00, or --origin first to count from each run's first row.",
        )
    return True


def _stated_unit(
    table: Table, column: int, names: Sequence[str], values: np.ndarray, reading: Reading
) -> str:
    """The unit of a column of numbers, or "" if they are to be taken as they are."""
    if reading.table_unit in CLOCK_FORMS:
        raise Mistake(
            f"{table.about(column)} holds numbers, and no times like "
            f"{reading.table_unit}. Write them with a colon, or leave out --table-unit."
        )
    if reading.table_unit:
        return reading.table_unit
    own, place, cells = table.time_unit(column, names), table.about(column), table.sample(column)
    packed = None
    if own in ("", "h", None) and may_be_hhmm(cells):
        packed = "clock times. If they are, pass --table-unit hhmm"
    elif len({cell[:4] for cell in cells}) > 1 and all(map(_PACKED_MONTH.fullmatch, cells)):
        packed = "years and months. If they are, write them like 2024-03"
    if packed:
        raise Mistake(
            f"{place} has cells like {quoted(cells[-1])}, which may be {packed}. If they are "
            "numbers, pass their unit, as in --table-unit min."
        )
    if reading.time_unit and own is None:
        remarks = listing(map(quoted, table.remarks(column) or [table.headings[column]]))
        raise Mistake(
            f"{place} is in a unit that is not understood: {remarks}. Pass --table-unit "
            f"{reading.time_unit} to convert nothing, or another of {listing(SECONDS)}."
        )
    if reading.time_unit and not own and may_be_dates(table.headings[column], values):
        size = np.nanmax(values, initial=0)
        unit = next((unit for unit, (_, end) in _SERIALS.items() if size < end), "ms")
        raise Mistake(
            f"{place} holds numbers that may be dates, in no stated unit. To count from each "
            f"run's first row, pass --table-unit {unit} --origin first. If they are elapsed times, "
            f"pass their unit, as in --table-unit {reading.time_unit}."
        )
    return own or ""


def _converted(
    table: Table, numbers: Mapping[int, np.ndarray], stated: dict[int, str], reading: Reading
) -> TimeColumns:
    """Numbers in the equations' unit, if both that and the column's unit are stated."""
    units = set(stated.values()) - {""}
    if reading.time_unit is None and len(units) > 1:
        raise Mistake(
            f"{table.path}: the time columns {listing(map(table.name, stated))} differ in "
            "unit. Give that of the equations, as in --time-unit h."
        )
    unit, values = reading.time_unit or next(iter(units), None), {i: numbers[i] for i in stated}
    for i, own in stated.items():
        if own and unit and own != unit:
            note(f"{table.about(i)} is converted from {own} to {unit}.")
            values[i] = values[i] * SECONDS[own] / SECONDS[unit]
    return TimeColumns(table, values, unit, stated, shifted=reading.origin == "first")


def may_be_dates(heading: str, values: np.ndarray) -> bool:
    """Whether numbers could be dates, as a spreadsheet or Unix counts them."""
    values = values[~np.isnan(values)]
    serial = len(values) and any(((a < values) & (values < b)).all() for a, b in _SERIALS.values())
    return bool(serial or re.match("date|timestamp", fold(without_unit(heading))))
