"""Opening a table, whether it is text or a workbook."""

from collections.abc import Sequence

from koopjax._cli.messages import Mistake, listing, quoted
from koopjax._cli.tables.delimited import find_table, has_table
from koopjax._cli.tables.summaries import without_summaries
from koopjax._cli.tables.table import Reading, Table
from koopjax._cli.tables.workbook import is_workbook, read_sheets
from koopjax._cli.text import decode, read_bytes


def read_table(path: str, names: Sequence[str], reading: Reading) -> Table:
    """The table that has the most of `names`, as headings or in a column of quantities."""
    headings = [reading.column.get(name, name) for name in names]
    anchors = [each for each in (reading.time, reading.value) if each]
    raw = read_bytes(path)
    if is_workbook(raw):
        sheets = read_sheets(path, raw, reading.sheet, reading.decimal)
        title = _choose(path, sheets, headings, anchors)
        path, lines = f"{path}, sheet {quoted(title)}", sheets[title]
        table = find_table(path, lines, headings, anchors, reading.decimal, "\t")
    else:
        lines = decode(path, raw, reading.encoding, headings).split("\n")
        table = find_table(path, lines, headings, anchors, reading.decimal)
    return without_summaries(table, headings)


def _choose(
    path: str, sheets: dict[str, list[str]], headings: Sequence[str], anchors: Sequence[str]
) -> str:
    """The title of the only sheet that has the table."""
    if len(sheets) == 1:
        return next(iter(sheets))
    found = [title for title, lines in sheets.items() if has_table(lines, headings, anchors, "\t")]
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
