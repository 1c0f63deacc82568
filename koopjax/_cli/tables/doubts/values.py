"""Unused columns that may change what the numbers mean: units, flags and doses."""

import re
from collections.abc import Iterable

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing, quoted, spans
from koopjax._cli.tables.cells.numerals import censoring, is_missing
from koopjax._cli.tables.layout.channels import Channel
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.runs.timeline import TimeColumns
from koopjax._cli.tables.table import Reading
from koopjax._cli.units import unit_named

_DOSE = re.compile(r"dos(?:e|is|age)|bolus|amount")
_EXCLUDING = re.compile(r"ignore|exclu|omit|outlier")
_UNIT = re.compile(r"[kmμunp]?(?:[glmv]|mol|pa)|.+/.+|°.|%")


def check_units(
    columns: ColumnPool, channels: Iterable[Channel], timeline: TimeColumns, reading: Reading
) -> None:
    """A column of units must name the time's, or else one unit for each channel."""
    table = columns.table
    taken = {each or timeline.unit for each in timeline.stated.values()}
    for i in columns.free:
        cells, headed = set(table.sample(i)), "unit" in fold(table.headings[i])
        units, otherwise = set(map(unit_named, cells)), f"Otherwise pass --ignore {table.name(i)}."
        of_time = None not in units and (headed or any(len(cell) > 1 for cell in cells))
        differs = len((units | taken) - {None}) > 1 and units != taken
        if of_time and differs and timeline.kind is None and not reading.table_unit:
            own = f"pass --table-unit {min(cells)!r}" if len(units) == 1 else "write all in one"
            raise Mistake(
                f"{table.about(i)} names a unit of time, {listing(sorted(cells), 'or')}. If it is "
                f"that of the times, {own}. {otherwise}"
            )
        for channel in channels if headed else ():
            used = set(np.array(table.columns[i])[channel.rows].tolist()) - {""}
            spelled = {fold(cell): cell for cell in used}
            if len(spelled) > 1 and all(map(_UNIT.fullmatch, spelled)):
                raise Mistake(
                    f"{table.about(i)} has {listing(sorted(map(quoted, spelled.values())))}. If "
                    f"these are units of {quoted(channel.heading)}, convert it to one. {otherwise}"
                )


def note_flags(columns: ColumnPool) -> None:
    """Tell of a column that sets rows apart: by its heading, or by words such as `BLQ` alone."""
    table = columns.table
    for i in columns.free:
        if _EXCLUDING.match(fold(table.headings[i])) or all(map(censoring, table.sample(i))):
            cells = zip(table.lines, map(fold, table.columns[i]), strict=True)
            lines = [n for n, c in cells if c not in ("0", "false", "no") and not is_missing(c)]
            if 0 < len(lines) < len(table.lines):
                note(
                    f"{table.about(i)} flags lines {spans(lines)}, which are read like the others. "
                    "--rows can leave them out, and a value like <0.05 is censored."
                )


class LaterDoses:
    """A column that is headed like a dose, and has one within a run, must not be dropped."""

    def __init__(self, columns: ColumnPool) -> None:
        self.table = table = columns.table
        named = [i for i in columns.free if _DOSE.match(fold(table.headings[i]))]
        named = [] if "AMT" in columns.roles.values() else named  # Then it only describes them.
        self.given = {i: table.rough_numbers(i) > 0 for i in named if table.is_numeric(i)}

    def check(self, rows: np.ndarray, ts: np.ndarray) -> None:
        for i, given in self.given.items():
            if (later := given[rows] & (ts > ts.min())).any() and not given[rows].all():
                raise self.table.mistake(
                    rows[later.argmax()],
                    i,
                    f"if this is a dose, pass {self.table.options('--column AMT=', [i])}. "
                    f"If it is none, or the model gives it, pass --ignore {self.table.name(i)}.",
                )
