"""Opening a table, whether it is text or a workbook."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

from koopjax._cli.messages import Mistake, listing, quoted, spans
from koopjax._cli.tables.files.blocks import is_preamble, no_header
from koopjax._cli.tables.files.body import read_body
from koopjax._cli.tables.files.header import SEPARATORS, find_header
from koopjax._cli.tables.files.summaries import without_summaries
from koopjax._cli.tables.files.workbook import Sheet, is_workbook, read_sheets
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, Table
from koopjax._cli.text import decode, read_bytes


def read_table(path: str, names: Sequence[str], reading: Reading) -> Table:
    """The table that has the most of `names`, as headings or in a column of quantities."""
    headings = [reading.column.get(name, name) for name in names]
    raw = read_bytes(path)
    if is_workbook(raw):
        sheets = read_sheets(path, raw, reading.sheet, reading.decimal)
        title = _choose(path, sheets, headings, reading)
        path, sheet = f"{path}, sheet {quoted(title)}", sheets[title]
        table = _as_shown(_table_in(path, sheet.lines, "\t", headings, reading), sheet)
    else:
        lines, separators = decode(path, raw, reading.encoding, headings).split("\n"), SEPARATORS
        if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
            separators, lines[0] = declared[1], ""
        table = _table_in(path, lines, separators, headings, reading)
    return without_summaries(table, headings, reading.time)


def _table_in(
    path: str, lines: Sequence[str], separators: str, headings: Sequence[str], reading: Reading
) -> Table:
    header = find_header(lines, separators, headings, reading)
    if header is None or is_preamble(header, reading):
        raise no_header(path, lines, headings, reading)
    return read_body(path, header, reading)


def _as_shown(table: Table, sheet: Sheet) -> Table:
    """Tell where a spreadsheet shows something other than what is read."""
    lines = set(table.lines)
    if hidden := sheet.hidden & lines:
        note(
            f"{table.path}: lines {spans(hidden)} are hidden or filtered out, but are read. To "
            "leave them out, list the others with --rows, as in --rows 1-4,8-20."
        )
    cautions = {i: text for (line, i), text in sheet.cautions.items() if line in lines}
    return dataclasses.replace(table, cautions=cautions)


def _choose(
    path: str, sheets: Mapping[str, Sheet], headings: Sequence[str], reading: Reading
) -> str:
    """The title of the only sheet that has the table."""
    if len(sheets) == 1:
        return next(iter(sheets))
    headers = {t: find_header(sheet.lines, "\t", headings, reading) for t, sheet in sheets.items()}
    found = [title for title, header in headers.items() if header and header.has_data]
    if not found:
        title = max(sheets, key=lambda each: len(sheets[each].lines))
        chosen = f"--sheet {title!r} "
        largest = no_header(
            f"Sheet {quoted(title)}", sheets[title].lines, headings, reading, chosen
        )
        raise Mistake(
            f"{path}: none of the sheets {listing(map(quoted, sheets))} will do. {largest}"
        )
    if len(found) > 1:
        raise Mistake(
            f"{path}: the table could be on sheet {listing(map(quoted, found), 'or')}. "
            f"Choose one, as in --sheet {found[0]!r}."
        )
    return found[0]
