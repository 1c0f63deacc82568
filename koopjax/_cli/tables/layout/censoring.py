"""Reading censored measurements, which are only known to lie beyond a limit.

A cell may say so itself, as `<0.05` and `BLQ` (below the limit of quantification) do, or another
column may flag its row. A *side* is 1 if the truth is below the limit, -1 if it is above, and 0 for
a plain measurement, as in the `censored` argument of `koopjax.fit`.
"""

import decimal
import re
from collections.abc import Mapping

import numpy as np

from koopjax._cli.messages import quoted
from koopjax._cli.tables.cells.numerals import censoring, is_missing
from koopjax._cli.tables.layout.channels import Channel
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.table import Reading, name_of

_SIDE_OF_SIGN = {"<": 1, "≤": 1, "<=": 1, ">": -1, "≥": -1, ">=": -1, "=": 0}


def uncensor(
    columns: ColumnPool, channels: Mapping[str, Channel], reading: Reading
) -> dict[str, np.ndarray]:
    """Replace each censored cell with its limit, and return each channel's side for every row.

    The cells are rewritten in `columns.table`, so that they can be read as numbers. A cell such as
    `BLQ`, which states no limit, gets the limit from `--limit`, or else from a column like `LLOQ`.
    """
    table, sides = columns.table, {}
    row_sides, value_is_limit = _sides_from_columns(columns, channels)
    limit_column = _take_numeric(columns, "l?loq|lod", "limit")
    for key, channel in channels.items():
        cells, name = list(columns.table.columns[channel.value]), name_of(key)
        sides[key] = np.zeros(len(cells), int)
        # In a column of plain numbers, only the rows that another column flags need a look.
        has_text = bool(re.search(r"[^-+.,\deE]", "".join(cells)))
        for row in np.flatnonzero(channel.rows & (has_text | (row_sides != 0))).tolist():
            cell_limit = cells[row] if value_is_limit and not is_missing(cells[row]) else ""
            side, limit = censoring(cells[row]) or (row_sides[row], cell_limit)
            if not side:
                continue
            if not limit and side > 0:
                limit = _default_limit(
                    columns, limit_column, row, reading.limit.get(name, reading.limit.get(""))
                )
            if not limit:
                remedy = f"Pass it as --limit {name}=0.05 or the like, or write the cell as <0.05"
                raise table.mistake(
                    row,
                    channel.value,
                    f"{quoted(cells[row])} is censored, but at what limit? "
                    f"{remedy if side > 0 else 'Write the cell like >100'}. If it was not "
                    "measured, empty it.",
                )
            sides[key][row], cells[row] = side, limit
        columns.rewrite(channel.value, cells)
    return sides


def _sides_from_columns(
    columns: ColumnPool, channels: Mapping[str, Channel]
) -> tuple[np.ndarray, bool]:
    """Take the columns that flag censored rows: `BLQ`, `CENS`, or one of signs like `<` and `>`.

    Returns:
        The side that they give each row, and whether the value in a flagged row is its limit. That
        is so beside `CENS` and beside a column of signs, but not beside `BLQ` alone.
    """
    table, sides_by_column = columns.table, {}
    blq_column = _take_numeric(columns, "blq|bql|bloq", "censoring")
    cens_column = _take_numeric(columns, "cens|censored|censoring", "censoring")
    for column, allowed in ((blq_column, (0, 1)), (cens_column, (-1, 0, 1))):
        if column is not None:
            sides_by_column[column] = np.nan_to_num(table.numbers([column])[column])
            if (bad := ~np.isin(sides_by_column[column], allowed)).any():
                ignoring = table.options("--ignore", [column])
                message = f"the flag must be one of {allowed}. Correct it, or pass {ignoring}."
                raise table.mistake(int(bad.argmax()), column, message)
    for i in list(columns.free):
        if (signs := set(table.sample(i))) and signs <= _SIDE_OF_SIGN.keys():
            sides_by_column[columns.use(i, "censoring")] = np.array(
                [_SIDE_OF_SIGN.get(cell, 0) for cell in table.columns[i]]
            )
    # A flag is for a whole row, so it is unclear if a wide table measures several quantities.
    wide_names = {name_of(key) for key, channel in channels.items() if channel.quantity is None}
    row_sides = np.zeros(len(table.lines), int)
    for column, sides in sides_by_column.items():
        if sides.any() and len(wide_names) > 1:
            message = "it is not clear which measurement is censored. Write its cell like <0.05."
            raise table.mistake(int((sides != 0).argmax()), column, message)
        row_sides = np.where(sides != 0, sides, row_sides)
    return row_sides, bool(sides_by_column.keys() - {blq_column})


def _take_numeric(columns: ColumnPool, pattern: str, role: str) -> int | None:
    """Take and return the first free column whose heading matches, provided that it has numbers."""
    for i in columns.free:
        if re.fullmatch(rf"(?i)(?:{pattern})(?: \(.*\))?", columns.table.headings[i]):
            return columns.use(i, role) if columns.table.is_numeric(i) else None
    return None


def _default_limit(
    columns: ColumnPool, column: int | None, row: int, user_limit: float | None
) -> str:
    """Return a row's limit as a cell's text: the user's, or else that in `column`, or else ""."""
    if user_limit is not None:
        # The form 5e-2 has no decimal mark, and so suits a file with either.
        sign, digits, power = decimal.Decimal(repr(user_limit)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{power}"
    cell = "" if column is None else columns.table.columns[column][row]
    return "" if is_missing(cell) else cell
