"""Measurements that are only known to lie beyond a limit, such as `<0.05` and `BLQ`."""

import decimal
import re
from collections.abc import Mapping

import numpy as np

from koopjax._cli.messages import quoted
from koopjax._cli.tables.channels import Channel
from koopjax._cli.tables.columns import Columns
from koopjax._cli.tables.numerals import censoring, is_missing
from koopjax._cli.tables.table import Reading, name_of


def uncensor(
    columns: Columns, channels: Mapping[str, Channel], reading: Reading
) -> dict[str, np.ndarray]:
    """Put its limit in each censored cell, and return each channel's flags for `koopjax.fit`.

    A cell says so itself, or else a column `CENS` or `BLQ` does. A limit that the cell lacks is
    that of `--limit`, or of a column `LLOQ`.
    """
    table, flags = columns.table, {}
    marked, below, limits = (
        _take(columns, heading, role)
        for heading, role in (
            ("cens|censored|censoring", "censoring"),
            ("blq|bql|bloq", "censoring"),
            ("l?loq|lod", "limit"),
        )
    )
    marks = np.zeros(len(table.lines))
    for column, allowed in ((below, (0, 1)), (marked, (-1, 0, 1))):
        if column is not None:
            given = np.nan_to_num(table.numbers([column])[column])
            if (bad := ~np.isin(given, allowed)).any():
                message = f"the flag must be one of {allowed}. Correct it, or pass --ignore."
                raise table.mistake(int(bad.argmax()), column, message)
            marks = np.where(given != 0, given, marks)
    wide = {name_of(key) for key, each in channels.items() if each.quantity is None}
    if marks.any() and len(wide) > 1:
        raise table.mistake(
            int((marks != 0).argmax()),
            marked if marked is not None else below or 0,
            "it is not clear which measurement is censored. Write its cell like <0.05 instead.",
        )
    for key, channel in channels.items():
        cells, name = list(columns.table.columns[channel.value]), name_of(key)
        flags[key] = np.zeros(len(cells), int)
        worded = bool(re.search(r"[^-+.,\deE]", "".join(cells)))
        for row in np.flatnonzero(channel.rows & (worded | (marks != 0))).tolist():
            found = censoring(cells[row])
            if (
                found is None and marks[row]
            ):  # Under CENS the value is the limit, but not under BLQ.
                own = marked is not None and not is_missing(cells[row])
                found = int(marks[row]), cells[row] if own else ""
            if found is None:
                continue
            side, limit = found
            if not limit and side > 0:
                limit = _limit(columns, limits, row, reading.limit.get(name, reading.limit.get("")))
            if not limit:
                remedy = f"Pass it as --limit {name}=0.05 or the like, or write the cell as <0.05"
                raise table.mistake(
                    row,
                    channel.value,
                    f"{quoted(cells[row])} is censored, but at what limit? "
                    f"{remedy if side > 0 else 'Write the cell like >100'}. If it was not "
                    "measured, empty it.",
                )
            flags[key][row], cells[row] = side, limit
        columns.table = columns.table.rewritten(channel.value, cells)
    return flags


def _take(columns: Columns, pattern: str, role: str) -> int | None:
    for i in columns.free:
        if re.fullmatch(rf"(?i)(?:{pattern})(?: \(.*\))?", columns.table.headings[i]):
            return columns.use(i, role) if columns.table.is_numeric(i) else None
    return None


def _limit(columns: Columns, column: int | None, row: int, given: float | None) -> str:
    if given is not None:  # As 5e-2, which suits either decimal mark.
        sign, digits, power = decimal.Decimal(repr(given)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{power}"
    cell = "" if column is None else columns.table.columns[column][row]
    return "" if is_missing(cell) else cell
