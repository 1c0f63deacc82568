"""Checking unused columns that may change what the numbers mean: units, flags and doses."""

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

_DOSE_HEADING = re.compile(r"dos(?:e|is|age)|bolus|amount")
_EXCLUSION_HEADING = re.compile(r"ignore|exclu|omit|outlier")
# This matches a folded cell that looks like a physical unit, such as `mg`, `ng/ml`, `°c` or `%`.
_PHYSICAL_UNIT = re.compile(r"[kmμunp]?(?:[glmv]|mol|pa)|.+/.+|°.|%")


def check_units(
    columns: ColumnPool, channels: Iterable[Channel], timeline: TimeColumns, reading: Reading
) -> None:
    """Refuse an unused column of units that contradicts how the numbers were read.

    It does so if it names another unit of time than the one that was taken for the times, or if it
    gives the rows of one channel several units.
    """
    table = columns.table
    assumed = {unit or timeline.unit for unit in timeline.stated.values()}
    for i in columns.free:
        cells, headed_unit = set(table.sample(i)), "unit" in fold(table.headings[i])
        units, otherwise = set(map(unit_named, cells)), f"Otherwise pass --ignore {table.name(i)}."
        # Single letters such as `d` and `h` may be mere labels, unless the heading says "unit".
        are_time_units = None not in units and (headed_unit or any(len(cell) > 1 for cell in cells))
        differs = len((units | assumed) - {None}) > 1 and units != assumed
        if are_time_units and differs and timeline.kind is None and not reading.table_unit:
            remedy = f"pass --table-unit {min(cells)!r}" if len(units) == 1 else "write all in one"
            raise Mistake(
                f"{table.about(i)} names a unit of time, {listing(sorted(cells), 'or')}. If it is "
                f"that of the times, {remedy}. {otherwise}"
            )
        for channel in channels if headed_unit else ():
            channel_cells = set(np.array(table.columns[i])[channel.rows].tolist()) - {""}
            spellings = {fold(cell): cell for cell in channel_cells}
            if len(spellings) > 1 and all(map(_PHYSICAL_UNIT.fullmatch, spellings)):
                raise Mistake(
                    f"{table.about(i)} has {listing(sorted(map(quoted, spellings.values())))}. If "
                    f"these are units of {quoted(channel.heading)}, convert it to one. {otherwise}"
                )


def note_flags(columns: ColumnPool) -> None:
    """Note each unused column that flags some of the rows, since they are read all the same.

    Such a column has a heading like `exclude` or `outlier`, or holds only cells like `BLQ`.
    """
    table = columns.table
    for i in columns.free:
        if _EXCLUSION_HEADING.match(fold(table.headings[i])) or all(
            map(censoring, table.sample(i))
        ):
            cells = zip(table.lines, map(fold, table.columns[i]), strict=True)
            flagged = [
                line
                for line, cell in cells
                if cell not in ("0", "false", "no") and not is_missing(cell)
            ]
            if 0 < len(flagged) < len(table.lines):
                note(
                    f"{table.about(i)} flags lines {spans(flagged)}, which are read like the "
                    "others. --rows can leave them out, and a value like <0.05 is censored."
                )


class LaterDoses:
    """The unused columns that are headed like a dose, whose doses must not be dropped in silence.

    Attributes:
        has_amount: For each such column, a mask of the table's rows in which it is above 0.
    """

    def __init__(self, columns: ColumnPool) -> None:
        self.table = table = columns.table
        named = [i for i in columns.free if _DOSE_HEADING.match(fold(table.headings[i]))]
        # Beside a column `AMT`, such a column only describes the doses that are given there.
        named = [] if "AMT" in columns.roles.values() else named
        self.has_amount = {i: table.rough_numbers(i) > 0 for i in named if table.is_numeric(i)}

    def check(self, rows: np.ndarray, ts: np.ndarray) -> None:
        """Refuse an amount after the start of a series, which has these rows and times.

        An amount at the start alone, or in every row, merely describes the run.
        """
        for i, has_amount in self.has_amount.items():
            if (later := has_amount[rows] & (ts > ts.min())).any() and not has_amount[rows].all():
                raise self.table.mistake(
                    rows[later.argmax()],
                    i,
                    f"if this is a dose, pass {self.table.options('--column AMT=', [i])}. "
                    f"If it is none, or the model gives it, pass --ignore {self.table.name(i)}.",
                )
