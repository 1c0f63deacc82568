"""Finding the table in lines of text: its separator, its header and its rows."""

import csv
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from koopjax._cli.messages import Mistake, fold, listing, nearest, note, quoted
from koopjax._cli.tables.headings import distance, is_time, is_value, without_unit
from koopjax._cli.tables.numerals import is_missing, is_number, is_stamp
from koopjax._cli.tables.table import Table
from koopjax._progress import progress

_SEPARATORS = ("\t", ";", ",", "|", " ")
_PREAMBLE = 500  # Lines in which the header is sought.
_UNIT_ROWS = 3  # Rows of text allowed between the header and the numbers.
_CELL_LINES = 100  # Lines that a quoted cell may take, so that a stray quote costs little.
_COMMENT = re.compile(r"\s*(?:#+|%+|//)")
_SURELY_COMMENT = re.compile(r"\s*(?:(?:#+|%+|//)(?: |$)|```|[-=_+|:]{4}[-=_+|: ]*$)")
_ERROR_VALUE = re.compile(r"#+$|#[A-Z/0]+[!?]|#N/A")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')


class _Row(NamedTuple):
    start: int  # The index of its first line.
    end: int
    cells: list[str]


class _Header(NamedTuple):
    row: _Row
    separator: str
    known: list[int]  # The columns that should hold numbers.
    units: list[_Row]
    score: tuple[int, ...]

    def holds_data(self, cells: Sequence[str]) -> bool:
        return any(is_number(cells[i]) for i in self.known if i < len(cells))

    def is_row(self, cells: Sequence[str]) -> bool:
        """Whether these cells could be a whole row of data, but for remarks at its end."""
        if len(cells) <= self.known[-1]:
            return False
        own = [cells[i].strip(' "') for i in self.known]
        filled = [cell for cell in own if not is_missing(cell)]
        return bool(filled) and all(is_number(cell) or is_stamp(cell) for cell in filled)


def find_table(
    path: str,
    lines: list[str],
    names: Sequence[str],
    anchors: Sequence[str],
    decimal: str | None,
    separator: str | None = None,
) -> Table:
    """The table whose header has the most of `names`, or else a long table that lists them.

    `anchors` are the headings that the user gave for a long table's times and values.
    """
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        separator, lines = declared[1], ["", *lines[1:]]
    if (header := _best_header(lines, names, anchors, separator)) is None:
        raise _no_header(path, lines, names)
    for row in (header.row, *header.units):
        _check_quotes(path, lines, row, header, allowed=0)
    for row in header.units:
        note(f"{path}, line {row.start + 1} has no numbers, and is taken for units.")
    rows = _body(path, lines, header)
    if not rows:
        raise Mistake(f"{path} has no rows of numbers below its header, line {header.row.end}.")
    columns: list[Sequence[str]] = list(zip(*(row.cells for row in rows), strict=True))
    starts = [row.start + 1 for row in rows]
    units = header.units[0].cells if header.units else []
    return Table(path, header.row.cells, columns, starts, header.separator, decimal, units)


def has_table(
    lines: Sequence[str], names: Sequence[str], anchors: Sequence[str], separator: str
) -> bool:
    header = _best_header(lines, names, anchors, separator)
    return header is not None and bool(header.score[0])


def _best_header(
    lines: Sequence[str], names: Sequence[str], anchors: Sequence[str], separator: str | None
) -> _Header | None:
    def among(words: Sequence[str]) -> Callable[[str], bool]:
        folded = {fold(word) for word in words}
        return lambda cell: fold(cell) in folded or fold(without_unit(cell)) in folded

    def best(is_known: Callable[[str], bool]) -> _Header | None:
        found = (h for each in separator or _SEPARATORS for h in _headers(lines, each, is_known))
        return max(found, key=lambda header: header.score, default=None)

    is_name, is_anchor = among(names), among(anchors)
    wide = best(is_name)
    # A row of a long table has a name too, but has numbers beside it.
    if wide is not None and wide.score[0] and not any(map(is_number, wide.row.cells)):
        return wide
    long = best(lambda cell: is_anchor(cell) or is_value(cell) or is_time(cell))
    if long is not None and long.score[0]:
        rows = _rows(lines, long.row.end, long.separator)
        if any(is_name(cell) for row in rows for cell in row.cells):
            return long
    return wide


def _split(lines: Sequence[str], start: int, separator: str, line: str) -> _Row:
    """The row that starts with `line`, at `lines[start]`. A quoted cell may go on for more."""
    end = start + 1
    if separator == " ":
        cells = [inside or word for inside, word in _WORD.findall(line)]
    elif '"' not in line:
        cells = line.split(separator)
    else:
        following = (lines[i] + "\n" for i in range(end, min(end + _CELL_LINES, len(lines))))
        source = itertools.chain([line + "\n"], following)
        reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
        try:
            cells, end = next(reader), start + reader.line_num
        except csv.Error:  # A cell beyond the module's limit on size.
            cells = line.split(separator)
    return _Row(start, end, [cell.strip() for cell in cells])


def _rows(lines: Sequence[str], start: int, separator: str) -> Iterator[_Row]:
    """The rows from line `start` on that are neither empty nor plainly comments."""
    while start < len(lines):
        if _SURELY_COMMENT.match(lines[start]):
            start += 1
            continue
        row = _split(lines, start, separator, lines[start])
        if any(row.cells):
            yield row
        start = row.end


def _headers(
    lines: Sequence[str], separator: str, is_known: Callable[[str], bool]
) -> Iterator[_Header]:
    """The lines that could be the header. One may be a comment, as NumPy writes it."""
    for start, line in enumerate(lines[:_PREAMBLE]):
        comment = _COMMENT.match(line)
        if comment and not line[comment.end() :].startswith(separator.strip() or "\t"):
            line = line[comment.end() :]
        row = _split(lines, start, separator, line)
        cells = row.cells
        named = [i for i, c in enumerate(cells) if is_known(c)]
        if not named or (len(cells) == 1 and re.search("[,;\t]", line)):
            continue
        known = sorted({*named, *(i for i, cell in enumerate(cells) if is_time(cell))})
        below = list(itertools.islice(_rows(lines, row.end, separator), _UNIT_ROWS + 1))
        units = list(itertools.takewhile(functools.partial(_is_text, known), below))
        if len(units) == len(below):
            units, fits = [], -1
        else:
            fits = int(len(below[len(units)].cells) == len(cells))
        # Spaces split any title into words, and must account for every cell to be believed.
        if separator == " " and fits < 1:
            continue
        score = (fits >= 0, len(known), fits, -len(units), not comment, separator != " ")
        yield _Header(row, separator, known, units, (*score, len(cells)))
        if fits == 1 and not units and not comment and len(known) > 1:
            return


def _is_text(columns: Sequence[int], row: _Row) -> bool:
    """Whether a row has words in these columns, and nothing like a measurement."""
    cells = [row.cells[i] for i in columns if i < len(row.cells)]
    if any(is_number(c) or is_stamp(c) or re.match(r"[-+]?\d*[.,;\t]\d|=", c) for c in cells):
        return False
    if any(_ERROR_VALUE.match(cell) for cell in cells):
        return False
    return not cells or not all(map(is_missing, cells))


def _body(path: str, lines: Sequence[str], header: _Header) -> list[_Row]:
    """The rows of data, each with as many cells as the header."""
    width, rows = len(header.row.cells), []
    first = (header.units or [header.row])[-1].end
    repeats = [header.row.cells, *(row.cells for row in header.units)]
    with progress(f"koopjax: reading {path}", len(lines)) as bar:
        for row in _rows(lines, first, header.separator):
            if row.end > row.start + 1:
                _check_quotes(path, lines, row, header, allowed=1)
            if row.cells not in repeats:
                rows.append(row)
            bar.update(row.end - row.start)
    if marked := [row for row in rows if _COMMENT.match(lines[row.start])]:
        plain = {row.cells[0] for row in rows if not _COMMENT.match(lines[row.start])}
        numeric = 0 in header.known or (bool(plain) and all(map(is_number, plain)))
        comments = {row.start for row in marked if _is_comment(row, header, plain, numeric)}
        rows = [row for row in rows if row.start not in comments]
    while rows and width > 1 and _is_footer(rows[-1], header):
        note(f"{path}, line {rows.pop().start + 1} has no numbers, and is taken for a footnote.")
    return [r if len(r.cells) == width else _resized(path, lines, r, header) for r in rows]


def _check_quotes(
    path: str, lines: Sequence[str], row: _Row, header: _Header, allowed: int
) -> None:
    """Refuse a stray quotation mark, which would swallow the rows after it.

    A row on several lines is sound if its quotes close, and only `allowed` lines look like data.
    """
    own = lines[row.start : row.end]
    if not any(line.strip() for line in own[1:]):
        return
    inner = [line.split(header.separator) for line in own]
    width = len(header.row.cells)
    data = [header.is_row(c) or (len(c) >= width and header.holds_data(c)) for c in inner]
    if sum(data) > allowed or "".join(own).count('"') % 2:
        raise Mistake(
            f'{path}, line {row.start + 1}: a quotation mark (") is not closed on its line, and '
            "takes in the rows below. Remove it or close it."
        )


def _is_comment(row: _Row, header: _Header, labels: set[str], numeric: bool) -> bool:
    """Whether a row that starts like `#1` is a comment, and not data with such a first cell."""
    if len(row.cells) != len(header.row.cells):
        return True
    if _ERROR_VALUE.match(row.cells[0]) and (len(row.cells) == 1 or header.holds_data(row.cells)):
        return False
    return numeric or not header.holds_data(row.cells) or row.cells[0].lstrip("#%/") in labels


def _is_footer(row: _Row, header: _Header) -> bool:
    alone = len(row.cells) != len(header.row.cells) or not any(row.cells[1:])
    words = re.match(r"\W*[^\W\d]{2}", row.cells[0]) and not is_missing(row.cells[0])
    words = words and not row.cells[0].startswith("=")
    return bool(alone and words) and not header.holds_data(row.cells)


def _resized(path: str, lines: Sequence[str], row: _Row, header: _Header) -> _Row:
    """A row with the header's width, if what it has more or less of cannot matter."""
    width, separator = len(header.row.cells), header.separator
    cells = row.cells
    if len(cells) > width:
        cells = _split(lines, row.start, separator, re.sub(r"\s#.*", "", lines[row.start])).cells
    needed = width if separator == " " else header.known[-1] + 1
    if len(cells) >= needed and not any(cells[width:]):
        return row._replace(cells=(cells + [""] * width)[:width])
    hint = "Give every column a cell, with NA for a missing value, or start the line with '# '."
    if len(cells) > width:
        hint = "Give every column a heading."
        if separator == ",":
            hint += " If numbers have commas in them, separate the columns with semicolons."
    raise Mistake(
        f"{path}, line {row.start + 1}: {quoted(lines[row.start])} has {len(cells)} "
        f"cell{'s' * (len(cells) != 1)}, but the header on line {header.row.start + 1} has "
        f"{width}. {hint}"
    )


def _no_header(path: str, lines: Sequence[str], names: Sequence[str]) -> Mistake:
    """Why no line would do, with the line above the first numbers as the likely header."""
    wanted = f"{path} has no column for {listing(map(quoted, names), 'or')}."
    above: tuple[int, list[str]] | None = None
    for number, line in enumerate(lines[:_PREAMBLE], 1):
        cells = [cell.strip('" ') for cell in re.split(r"[\t;,|]", line) if cell.strip('" ')]
        if not cells or _COMMENT.match(line):
            continue
        numeric = (is_number(cell.split()[0]) or is_stamp(cell) for cell in cells if cell.split())
        if 2 * sum(numeric) > len(cells):
            break
        above = number, cells
    if above is None:
        return Mistake(f"{wanted} Add a first line that names the columns.")
    number, cells = above
    if any(distance(cell, name) is not None for cell in cells for name in names):
        return Mistake(f"{path}, line {number}: the header and the rows need the same separator.")
    pairs = [(name, near) for name in names if (near := nearest(name, cells))]
    name, heading = pairs[0] if pairs else (names[0], "HEADING")
    return Mistake(
        f"{wanted} Line {number} has {listing(map(quoted, cells))}. Rename the columns, or "
        f"pair them up with --column {quoted(f'{name}={heading}')}."
    )
