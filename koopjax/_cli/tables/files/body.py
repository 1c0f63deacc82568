"""Reading the rows of data below a header, with a reason for every line that is not one of them."""

import re
from collections.abc import Sequence

from koopjax._cli.messages import Mistake, quoted, spans
from koopjax._cli.tables.cells.numerals import is_missing, is_number
from koopjax._cli.tables.files.lines import COMMENT, ERROR_VALUE, Header, TextRow, split_row
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import NOT_PICKED, Reading, Table, rows_hint
from koopjax._progress import progress


def read_body(path: str, header: Header, reading: Reading) -> Table:
    """Return the table below a header, in which every row has a cell for each heading.

    Repeats of the header, comments, footnotes and the lines outside `--rows` are left out, and are
    listed in the table's `skipped`.
    """
    head_rows, header_line = [header.row, *header.unit_rows], header.row.start + 1
    for row in head_rows:
        _check_quotes(path, header, row, max_data_lines=0)
    for row in header.unit_rows:
        note(f"{path}, line {row.start + 1} is taken for units.")
    rows, reasons, head_cells = [], {}, [row.cells for row in head_rows]
    with progress(f"koopjax: reading {path}", len(header.lines)) as bar:
        for row in header.rows():
            bar.update(row.end - row.start)
            if row.cells in head_cells:
                reasons[row.start] = "repeated header"
            elif reading.picks(row.start + 1):
                _check_quotes(path, header, row, max_data_lines=1)
                rows.append(row)
    rows = _without_commented(path, header, rows)
    while rows and _is_footnote(header, rows[-1]):
        reasons[rows[-1].start] = "footnote"
        note(f"{path}, line {rows.pop().start + 1} has no numbers, and is taken for a footnote.")
    if not rows:
        hint = " Check the lines that --rows names." if reading.rows else ""
        raise Mistake(f"{path} has no rows of numbers below its header, line {header_line}.{hint}")
    used, skipped = {i for row in (*head_rows, *rows) for i in range(row.start, row.end)}, {}
    for i, line in enumerate(header.lines):
        if i not in used and line.strip(f' "{header.separator}'):
            reason = reasons.get(i, "above the header" if i < header_line else "comment")
            skipped[i + 1] = reason if reading.picks(i + 1) else NOT_PICKED
    lines = [row.start + 1 for row in rows]
    for at, row in enumerate(rows):
        if len(row.cells) != header.width:
            try:
                rows[at] = _resized(path, header, row)
            except Mistake as error:
                goes_on = header.is_data(rows[-1].cells)
                hint = rows_hint([header_line, *lines], at + 1, skipped, goes_on=goes_on)
                raise Mistake(f"{error}{hint}") from None
    return Table(
        path,
        headings=header.row.cells,
        columns=list(zip(*(row.cells for row in rows), strict=True)),
        lines=lines,
        separator=header.separator,
        decimal=reading.decimal,
        unit_rows=[row.cells for row in header.unit_rows],
        first=header_line,
        skipped=skipped,
    )


def _check_quotes(path: str, header: Header, row: TextRow, max_data_lines: int) -> None:
    """Refuse a stray quotation mark, which would swallow the rows after it.

    A quoted cell may rightly span several lines. Such a row is accepted if its quotes close, and if
    no more than `max_data_lines` of its lines look like rows of data by themselves.
    """
    row_lines = header.lines[row.start : row.end]
    if not "".join(row_lines[1:]).strip():
        return
    data_lines = sum(header.is_data(line.split(header.separator)) for line in row_lines)
    if data_lines > max_data_lines or "".join(row_lines).count('"') % 2:
        raise Mistake(
            f'{path}, line {row.start + 1}: a quotation mark (") is not closed on its line, and '
            "takes in the rows below. Remove it or close it."
        )


def _without_commented(path: str, header: Header, rows: Sequence[TextRow]) -> list[TextRow]:
    """Return the rows without those that the user has commented out.

    A first cell such as `#2` may be a label, or the label `2` behind a comment sign. It is taken
    for a comment if the unmarked rows all start with numbers, if one of them has the same label
    without the sign, or if a space and a word follow the sign. If every row is marked, none is a
    comment.
    """
    marked = {row.start: row.cells[0] for row in rows if COMMENT.match(header.lines[row.start])}
    plain_labels = {row.cells[0] for row in rows if row.start not in marked} if marked else set()
    are_numbers = all(map(is_number, plain_labels))
    comments = {
        start
        for start, label in marked.items()
        if plain_labels and not ERROR_VALUE.match(label)
        if are_numbers or label.lstrip("#% ") in plain_labels or re.match(r"[#%] \D", label)
    }
    if comments:
        note(
            f"{path}: the numbers in lines {spans(i + 1 for i in comments)} are taken for "
            "comments. If their first cell is a label, remove the sign that it starts with."
        )
    return [row for row in rows if row.start not in comments]


def _is_footnote(header: Header, row: TextRow) -> bool:
    """Return whether a row starts with a word, does not fill the columns, and has no data."""
    first_cell, *other_cells = row.cells
    stands_apart = header.width > 1 and (len(row.cells) != header.width or not any(other_cells))
    starts_with_word = re.match(r"(?!=)\W*[^\W\d]{2}", first_cell) and not is_missing(first_cell)
    return bool(stands_apart and starts_with_word) and not header.holds_number(row.cells)


def _resized(path: str, header: Header, row: TextRow) -> TextRow:
    """Return a row padded or cut to the header's width, or refuse it if that could lose data.

    Extra cells must be empty, or be a trailing `# comment`. Cells may be lacking only after the
    last of the header's `data_columns`. With spaces as the separator none may be lacking, since
    nothing would show which one it is.
    """
    width, separator, line = header.width, header.separator, header.lines[row.start]
    cells = row.cells
    if len(cells) > width:
        cells = split_row(header.lines, row.start, separator, re.sub(r"\s#.*", "", line)).cells
    min_cells = width if separator == " " else header.data_columns[-1] + 1
    if len(cells) >= min_cells and not any(cells[width:]):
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
