"""Opening a table, whether it is text or a workbook."""

import dataclasses
from collections.abc import Mapping, Sequence

from koopjax._cli.messages import Mistake, listing, note, quoted, spans
from koopjax._cli.tables.delimited import find_table, has_table
from koopjax._cli.tables.summaries import without_summaries
from koopjax._cli.tables.table import Reading, Table
from koopjax._cli.tables.workbook import Sheet, is_workbook, read_sheets
from koopjax._cli.text import decode, read_bytes


def read_table(path: str, names: Sequence[str], reading: Reading) -> Table:
    """The table that has the most of `names`, as headings or in a column of quantities."""
    headings = [reading.column.get(name, name) for name in names]
    raw = read_bytes(path)
    if is_workbook(raw):
        sheets = read_sheets(path, raw, reading.sheet, reading.decimal)
        title = _choose(path, sheets, headings, reading)
        path, sheet = f"{path}, sheet {quoted(title)}", sheets[title]
        table = _as_shown(find_table(path, sheet.lines, headings, reading, "\t"), sheet)
    else:
        lines = decode(path, raw, reading.encoding, headings).split("\n")
        table = find_table(path, lines, headings, reading)
    return without_summaries(table, headings)


def _as_shown(table: Table, sheet: Sheet) -> Table:
    """Tell where a spreadsheet shows something other than what is read."""
    if hidden := sheet.hidden.intersection(table.lines):
        note(
            f"{table.path}: lines {spans(hidden)} are hidden or filtered out, but are read. To "
            "leave them out, list the others with --rows, as in --rows 1-4,8-20."
        )
    lines = set(table.lines)
    cautions = {i: text for (line, i), text in sheet.cautions.items() if line in lines}
    return dataclasses.replace(table, cautions=cautions)


def _choose(
    path: str, sheets: Mapping[str, Sheet], headings: Sequence[str], reading: Reading
) -> str:
    """The title of the only sheet that has the table."""
    if len(sheets) == 1:
        return next(iter(sheets))
    found = [t for t, sheet in sheets.items() if has_table(sheet.lines, headings, reading, "\t")]
    if not found:
        raise Mistake(
            f"{path}: none of the sheets {listing(map(quoted, sheets))} has a column for "
            f"{listing(map(quoted, headings), 'or')}. Name the sheet with --sheet, and pair up "
            "its columns with --column NAME=HEADING."
        )
    if len(found) > 1:
        raise Mistake(
            f"{path}: the table could be on sheet {listing(map(quoted, found), 'or')}. "
            "Choose one with --sheet NAME."
        )
    return found[0]
