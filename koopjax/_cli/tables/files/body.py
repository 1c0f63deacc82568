"""The rows of data below a header, and a reason for every line that is not one of them."""

import re
from collections.abc import Sequence

from koopjax._cli.messages import Mistake, quoted, spans
from koopjax._cli.tables.cells.numerals import is_missing, is_number
from koopjax._cli.tables.files.lines import COMMENT, ERROR_VALUE, Header, TextRow, split
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import NOT_PICKED, Reading, Table, rows_hint
from koopjax._progress import progress


def read_body(path: str, header: Header, reading: Reading) -> Table:
    heads, first = [header.row, *header.units], header.row.start + 1
    for row in heads:
        _check_quotes(path, header, row, allowed=0)
    for row in header.units:
        note(f"{path}, line {row.start + 1} is taken for units.")
    rows, reasons, repeats = [], {}, [row.cells for row in heads]
    with progress(f"koopjax: reading {path}", len(header.lines)) as bar:
        for row in header.rows():
            bar.update(row.end - row.start)
            if row.cells in repeats:
                reasons[row.start] = "repeated header"
            elif reading.picks(row.start + 1):
                _check_quotes(path, header, row, allowed=1)
                rows.append(row)
    rows = _without_commented(path, header, rows)
    while rows and _is_footnote(header, rows[-1]):
        reasons[rows[-1].start] = "footnote"
        note(f"{path}, line {rows.pop().start + 1} has no numbers, and is taken for a footnote.")
    if not rows:
        hint = " Check the lines that --rows names." if reading.rows else ""
        raise Mistake(f"{path} has no rows of numbers below its header, line {first}.{hint}")
    read, skipped = {i for row in (*heads, *rows) for i in range(row.start, row.end)}, {}
    for i, line in enumerate(header.lines):
        if i not in read and line.strip(f' "{header.separator}'):
            reason = reasons.get(i, "above the header" if i < first else "comment")
            skipped[i + 1] = reason if reading.picks(i + 1) else NOT_PICKED
    lines = [row.start + 1 for row in rows]
    for at, row in enumerate(rows):
        if len(row.cells) != header.width:
            try:
                rows[at] = _resized(path, header, row)
            except Mistake as error:
                goes_on = header.is_data(rows[-1].cells)
                hint = rows_hint([first, *lines], at + 1, skipped, goes_on)
                raise Mistake(f"{error}{hint}") from None
    return Table(
        path,
        headings=header.row.cells,
        columns=list(zip(*(row.cells for row in rows), strict=True)),
        lines=lines,
        separator=header.separator,
        decimal=reading.decimal,
        units=[row.cells for row in header.units],
        first=first,
        skipped=skipped,
    )


def _check_quotes(path: str, header: Header, row: TextRow, allowed: int) -> None:
    """Refuse a stray quotation mark, which would swallow the rows after it.

    A row on several lines is sound if its quotes close, and only `allowed` lines look like data.
    """
    own = header.lines[row.start : row.end]
    if not "".join(own[1:]).strip():
        return
    data = sum(header.is_data(line.split(header.separator)) for line in own)
    if data > allowed or "".join(own).count('"') % 2:
        raise Mistake(
            f'{path}, line {row.start + 1}: a quotation mark (") is not closed on its line, and '
            "takes in the rows below. Remove it or close it."
        )


def _without_commented(path: str, header: Header, rows: Sequence[TextRow]) -> list[TextRow]:
    """The other rows' labels tell whether `#2` is a label, or a row that was commented out."""
    marked = {row.start: row.cells[0] for row in rows if COMMENT.match(header.lines[row.start])}
    plain = {row.cells[0] for row in rows if row.start not in marked} if marked else set()
    numbered = all(map(is_number, plain))
    comments = {
        start
        for start, label in marked.items()
        if plain and not ERROR_VALUE.match(label)
        if numbered or label.lstrip("#% ") in plain or re.match(r"[#%] \D", label)
    }
    if comments:
        note(
            f"{path}: the numbers in lines {spans(i + 1 for i in comments)} are taken for "
            "comments. If their first cell is a label, remove the sign that it starts with."
        )
    return [row for row in rows if row.start not in comments]


def _is_footnote(header: Header, row: TextRow) -> bool:
    first, *rest = row.cells
    alone = header.width > 1 and (len(row.cells) != header.width or not any(rest))
    worded = re.match(r"(?!=)\W*[^\W\d]{2}", first) and not is_missing(first)
    return bool(alone and worded) and not header.holds_number(row.cells)


def _resized(path: str, header: Header, row: TextRow) -> TextRow:
    """A row with the header's width, if what it has more or less of cannot matter."""
    width, separator, line = header.width, header.separator, header.lines[row.start]
    cells = row.cells
    if len(cells) > width:
        cells = split(header.lines, row.start, separator, re.sub(r"\s#.*", "", line)).cells
    needed = width if separator == " " else header.known[-1] + 1
    if len(cells) >= needed and not any(cells[width:]):
        return row._replace(cells=(cells + [""] * width)[:width])
    hint = "Give every column a cell, with NA for a missing value, or start the line with '# '."
    if len(cells) > width:
        hint = "Give every column a heading."
        if separator == ",":
            hint += " If numbers have commas in them, separate the columns with semicolons."
    raise Mistake(
        f"{path}, line {row.start + 1}: {quoted(line)} has {len(cells)} "
        f"cell{'' if len(cells) == 1 else 's'}, but the header on line {header.row.start + 1} has "
        f"{width}. {hint}"
    )
