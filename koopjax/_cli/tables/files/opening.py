"""Opening a table, whether it is text or a workbook."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

from koopjax._cli.messages import Mistake, listing, quoted, spans
from koopjax._cli.tables.files.blocks import is_preamble, no_header_mistake
from koopjax._cli.tables.files.body import read_body
from koopjax._cli.tables.files.header import SEPARATORS, find_header
from koopjax._cli.tables.files.summaries import without_summaries
from koopjax._cli.tables.files.workbook import Sheet, is_workbook, read_sheets
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, Table
from koopjax._cli.text import decode, read_bytes


def read_table(path: str, names: Sequence[str], reading: Reading) -> Table:
    """Return the table in a file, as cells of text.

    The table is recognised by the model's `names`, or by the headings that `--column` pairs with
    them. It must have at least one, as a heading or in a long table's column of quantities.
    """
    headings = [reading.column.get(name, name) for name in names]
    raw = read_bytes(path)
    if is_workbook(raw):
        sheets = read_sheets(path, raw, reading.sheet, reading.decimal)
        title = _choose_sheet(path, sheets, headings, reading)
        path, sheet = f"{path}, sheet {quoted(title)}", sheets[title]
        table = _with_cautions(_table_in(path, sheet.lines, "\t", headings, reading), sheet)
    else:
        lines, separators = decode(path, raw, reading.encoding, headings).split("\n"), SEPARATORS
        # A file that is meant for Excel may declare its separator in a first line such as `sep=;`.
        if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
            separators, lines[0] = declared[1], ""
        table = _table_in(path, lines, separators, headings, reading)
    return without_summaries(table, headings, reading.time)


def _table_in(
    path: str, lines: Sequence[str], separators: str, headings: Sequence[str], reading: Reading
) -> Table:
    """Find the header among some lines of text, and return the table below it."""
    header = find_header(lines, separators, headings, reading)
    if header is None or is_preamble(header, reading):
        raise no_header_mistake(path, lines, headings, reading)
    return read_body(path, header, reading)


def _with_cautions(table: Table, sheet: Sheet) -> Table:
    """Warn where a spreadsheet shows something other than what is read.

    Hidden rows are noted at once. The cautions about columns are stored in the returned table, to
    be noted only for the columns that are used.
    """
    lines = set(table.lines)
    if hidden := sheet.hidden_rows & lines:
        note(
            f"{table.path}: lines {spans(hidden)} are hidden or filtered out, but are read. To "
            "leave them out, list the others with --rows, as in --rows 1-4,8-20."
        )
    cautions = {i: text for (line, i), text in sheet.cautions.items() if line in lines}
    return dataclasses.replace(table, cautions=cautions)


def _choose_sheet(
    path: str, sheets: Mapping[str, Sheet], headings: Sequence[str], reading: Reading
) -> str:
    """Return the title of the only sheet that has the table, or refuse if none or several have."""
    if len(sheets) == 1:
        return next(iter(sheets))
    headers = {
        title: find_header(sheet.lines, "\t", headings, reading) for title, sheet in sheets.items()
    }
    suitable = [title for title, header in headers.items() if header and header.has_data]
    if not suitable:
        longest = max(sheets, key=lambda title: len(sheets[title].lines))
        sheet_option = f"--sheet {longest!r} "
        reason = no_header_mistake(
            f"Sheet {quoted(longest)}", sheets[longest].lines, headings, reading, sheet_option
        )
        raise Mistake(
            f"{path}: none of the sheets {listing(map(quoted, sheets))} will do. {reason}"
        )
    if len(suitable) > 1:
        raise Mistake(
            f"{path}: the table could be on sheet {listing(map(quoted, suitable), 'or')}. "
            f"Choose one, as in --sheet {suitable[0]!r}."
        )
    return suitable[0]
