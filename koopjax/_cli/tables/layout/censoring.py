"""Measurements that are only known to lie beyond a limit, such as `<0.05` and `BLQ`."""

import decimal
import re
from collections.abc import Mapping

import numpy as np

from koopjax._cli.messages import quoted
from koopjax._cli.tables.cells.numerals import censoring, is_missing
from koopjax._cli.tables.layout.channels import Channel
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.table import Reading, name_of

_SIGNS = {"<": 1, "≤": 1, "<=": 1, ">": -1, "≥": -1, ">=": -1, "=": 0}


def uncensor(
    columns: ColumnPool, channels: Mapping[str, Channel], reading: Reading
) -> dict[str, np.ndarray]:
    """Put its limit in each censored cell, and return each channel's flags for `koopjax.fit`.

    A limit that the cell lacks is that of `--limit`, or of a column `LLOQ`.
    """
    table, flags = columns.table, {}
    marks, has_limit = _marks(columns, channels)
    limits = _headed(columns, "l?loq|lod", "limit")
    for key, channel in channels.items():
        cells, name = list(columns.table.columns[channel.value]), name_of(key)
        flags[key] = np.zeros(len(cells), int)
        worded = bool(re.search(r"[^-+.,\deE]", "".join(cells)))
        for row in np.flatnonzero(channel.rows & (worded | (marks != 0))).tolist():
            own = cells[row] if has_limit and not is_missing(cells[row]) else ""
            side, limit = censoring(cells[row]) or (marks[row], own)
            if not side:
                continue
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
        columns.rewrite(channel.value, cells)
    return flags


def _marks(columns: ColumnPool, channels: Mapping[str, Channel]) -> tuple[np.ndarray, bool]:
    """The flags that other columns give the rows, and whether a flagged value is its limit.

    It is beside `CENS` and beside a column of `<` and `>`, but not beside `BLQ`.
    """
    table, found = columns.table, {}
    below = _headed(columns, "blq|bql|bloq", "censoring")
    either = _headed(columns, "cens|censored|censoring", "censoring")
    for column, allowed in ((below, (0, 1)), (either, (-1, 0, 1))):
        if column is not None:
            found[column] = np.nan_to_num(table.numbers([column])[column])
            if (bad := ~np.isin(found[column], allowed)).any():
                ignoring = table.options("--ignore", [column])
                message = f"the flag must be one of {allowed}. Correct it, or pass {ignoring}."
                raise table.mistake(int(bad.argmax()), column, message)
    for i in list(columns.free):
        if (signs := set(table.sample(i))) and signs <= _SIGNS.keys():
            found[columns.use(i, "censoring")] = np.array(
                [_SIGNS.get(c, 0) for c in table.columns[i]]
            )
    wide = {name_of(key) for key, each in channels.items() if each.quantity is None}
    marks = np.zeros(len(table.lines), int)
    for column, own in found.items():
        if own.any() and len(wide) > 1:
            message = "it is not clear which measurement is censored. Write its cell like <0.05."
            raise table.mistake(int((own != 0).argmax()), column, message)
        marks = np.where(own != 0, own, marks)
    return marks, bool(found.keys() - {below})


def _headed(columns: ColumnPool, pattern: str, role: str) -> int | None:
    for i in columns.free:
        if re.fullmatch(rf"(?i)(?:{pattern})(?: \(.*\))?", columns.table.headings[i]):
            return columns.use(i, role) if columns.table.is_numeric(i) else None
    return None


def _limit(columns: ColumnPool, column: int | None, row: int, given: float | None) -> str:
    if given is not None:  # As 5e-2, which suits either decimal mark.
        sign, digits, power = decimal.Decimal(repr(given)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{power}"
    cell = "" if column is None else columns.table.columns[column][row]
    return "" if is_missing(cell) else cell
