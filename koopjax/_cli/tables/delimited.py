"""Finding the table in lines of text: its separator, its header and its rows."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from koopjax._cli.messages import Mistake, fold, listing, nearest, note, quoted, spans
from koopjax._cli.tables.headings import (
    distance,
    is_mean,
    is_time,
    is_value,
    position,
    without_unit,
)
from koopjax._cli.tables.numerals import censoring, is_missing, is_number, is_stamp
from koopjax._cli.tables.table import Reading, Table, end_hint
from koopjax._cli.units import unit_named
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
        return bool(filled) and all(is_number(c) or is_stamp(c) or censoring(c) for c in filled)

    def is_text(self, row: _Row) -> bool:
        """Whether a row has words where the numbers should be, and nothing like a measurement."""
        cells = {i: row.cells[i] for i in self.known if i < len(row.cells)}
        if any(is_time(self.row.cells[i]) and unit_named(cell) for i, cell in cells.items()):
            return True  # The other units may be 1.
        if 2 * sum(map(is_number, row.cells)) > sum(not is_missing(c) for c in row.cells):
            return False
        for cell in cells.values():
            if is_number(cell) or is_stamp(cell) or _ERROR_VALUE.match(cell):
                return False
            if re.match(r"[-+]?\d*[.,;\t]\d|=", cell):
                return False
        return not cells or not all(map(is_missing, cells.values()))


def find_table(
    path: str,
    lines: list[str],
    names: Sequence[str],
    reading: Reading,
    separator: str | None = None,
) -> Table:
    """The table whose header has the most of `names`, or else a long table that lists them."""
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        separator, lines = declared[1], ["", *lines[1:]]
    if (header := _chosen_header(lines, names, reading, separator)) is None:
        raise _no_header(path, lines, names, reading)
    for row in (header.row, *header.units):
        _check_quotes(path, lines, row, header, allowed=0)
    for row in header.units:
        note(f"{path}, line {row.start + 1} is taken for units.")
    rows, skipped = _body(path, lines, header, reading)
    if not rows:
        hint = " Check the lines that --rows names." * bool(reading.rows)
        raise Mistake(
            f"{path} has no rows of numbers below its header, line {header.row.end}.{hint}"
        )
    columns: list[Sequence[str]] = list(zip(*(row.cells for row in rows), strict=True))
    starts, units = [row.start + 1 for row in rows], [row.cells for row in header.units]
    headings, first = header.row.cells, header.row.start + 1
    return Table(
        path, headings, columns, starts, header.separator, reading.decimal, units, first, skipped
    )


def has_table(lines: Sequence[str], names: Sequence[str], reading: Reading, separator: str) -> bool:
    header = _chosen_header(lines, names, reading, separator)
    return header is not None and bool(header.score[0])


def _is_wanted(index: int, reading: Reading) -> bool:
    return not reading.rows or any(index + 1 in each for each in reading.rows)


def _wanted(lines: Sequence[str], reading: Reading) -> list[int]:
    """The indices of the lines in which the header is sought."""
    filled = (i for i, line in enumerate(lines) if line.strip() and _is_wanted(i, reading))
    return list(itertools.islice(filled, _PREAMBLE))


def _chosen_header(
    lines: Sequence[str], names: Sequence[str], reading: Reading, separator: str | None
) -> _Header | None:
    """The header among the lines that `--rows` picks. If they begin with data, the one above."""
    starts = _wanted(lines, reading)
    inside = _best_header(lines, starts, names, reading, separator)
    if not (reading.rows and starts) or (inside is not None and inside.row.start == starts[0]):
        return inside
    worded = [i for i in range(starts[0]) if re.search(r"[^\W\deE]", lines[i])]
    nearest_first = [*worded[::-1][:_PREAMBLE], *worded[:_PREAMBLE]]
    above = _best_header(lines, nearest_first, names, reading, separator)
    if above is None or inside is None:
        return above or inside
    first = _split(lines, starts[0], above.separator, lines[starts[0]])
    return above if above.is_row(first.cells) else inside


def _best_header(
    lines: Sequence[str],
    starts: Sequence[int],
    names: Sequence[str],
    reading: Reading,
    separator: str | None,
) -> _Header | None:
    def among(words: Iterable[str]) -> Callable[[str], bool]:
        folded = {fold(word) for word in words}
        return lambda cell: fold(cell) in folded or fold(without_unit(cell)) in folded

    def best(is_known: Callable[[int, str], bool]) -> _Header | None:
        separators = separator or _SEPARATORS
        found = (h for each in separators for h in _headers(lines, starts, each, is_known))
        return max(found, key=lambda header: header.score, default=None)

    anchors = [*reading.time, *filter(None, [reading.value])]
    is_name, is_anchor = among(names), among(anchors)
    wide = best(lambda _, cell: is_name(cell) or any(is_mean(cell, name) for name in names))
    # A row of a long table has a name too, but has numbers beside it.
    if wide is not None and wide.score[0] and not any(map(is_number, wide.row.cells)):
        return wide
    long = best(lambda _, cell: is_anchor(cell) or is_value(cell) or is_time(cell))
    if long is not None and long.score[0]:
        rows = _rows(lines, long.row.end, long)
        if any(is_name(cell) for row in rows for cell in row.cells):
            return long
    # Dosing records, and columns that are picked by position, need none of the model's names.
    places = set(map(position, [*names, *anchors]))
    other = best(lambda i, cell: fold(cell) == "dv" or (i in places and _is_word(cell)))
    other = other or (long if places - {None} else None)
    if wide is None or (other is not None and other.score[0] and other.row.start < wide.row.start):
        return other
    return wide


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell) or is_stamp(cell))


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


def _rows(lines: Sequence[str], start: int, header: _Header) -> Iterator[_Row]:
    """The rows from line `start` on that are neither empty nor plainly comments."""
    while start < len(lines):
        line = lines[start]
        if _SURELY_COMMENT.match(line):  # Unless its first cell is a label such as `# 1`.
            row = _split([], start, header.separator, line)._replace(end=start + 1)
            whole = len(row.cells) == len(header.row.cells) and header.is_row(row.cells)
            if whole and 0 not in header.known and re.match(r"[#%] \w", row.cells[0]):
                yield row
        elif any((row := _split(lines, start, header.separator, line)).cells):
            yield row
        start = row.end


def _uncommented(lines: Sequence[str], start: int, separator: str) -> _Row:
    """A row without the mark that makes it a comment. A lone `#` is a heading, and stays."""
    line, comment = lines[start], _COMMENT.match(lines[start])
    if comment and not line[comment.end() :].startswith(separator.strip() or "\t"):
        line = line[comment.end() :]
    return _split(lines, start, separator, line)


def _headers(
    lines: Sequence[str],
    starts: Sequence[int],
    separator: str,
    is_known: Callable[[int, str], bool],
) -> Iterator[_Header]:
    """The lines that could be the header. One may be a comment, as NumPy writes it."""
    for start in starts:
        row, comment = _uncommented(lines, start, separator), _COMMENT.match(lines[start])
        cells = row.cells
        named = [i for i, c in enumerate(cells) if is_known(i, c)]
        if not named or (len(cells) == 1 and re.search("[,;\t]", lines[start])):
            continue
        known = sorted({*named, *(i for i, cell in enumerate(cells) if is_time(cell))})
        header = _Header(row, separator, known, [], ())
        below = list(itertools.islice(_rows(lines, row.end, header), _UNIT_ROWS + 1))
        units = list(itertools.takewhile(header.is_text, below))
        if len(units) == len(below):
            units, fits = [], -1
        else:
            fits = int(len(below[len(units)].cells) == len(cells))
        # Spaces split any title into words, and must account for every cell to be believed.
        if separator == " " and fits < 1:
            continue
        score = (fits >= 0, len(known), fits, -len(units), not comment, separator != " ")
        yield header._replace(
            units=units or _unit_comment(lines, header), score=(*score, len(cells))
        )
        if fits == 1 and not units and not comment and len(known) > 1:
            return


def _unit_comment(lines: Sequence[str], header: _Header) -> list[_Row]:
    """The line below the header, if it is a row of units that is written as a comment."""
    if header.row.end == len(lines) or not _COMMENT.match(lines[header.row.end]):
        return []
    row = _uncommented(lines, header.row.end, header.separator)
    fits = len(row.cells) == len(header.row.cells) and row.end == row.start + 1
    return [row] if fits and any(map(unit_named, row.cells)) else []


def _body(
    path: str, lines: Sequence[str], header: _Header, reading: Reading
) -> tuple[list[_Row], dict[int, str]]:
    """The rows of data, each as wide as the header, and why each other line is left out."""
    width, rows, reasons = len(header.row.cells), [], {}
    repeats = [header.row.cells, *(row.cells for row in header.units)]
    with progress(f"koopjax: reading {path}", len(lines)) as bar:
        for row in _rows(lines, (header.units or [header.row])[-1].end, header):
            bar.update(row.end - row.start)
            if not _is_wanted(row.start, reading):
                continue
            if row.end > row.start + 1:
                _check_quotes(path, lines, row, header, allowed=1)
            if row.cells in repeats:
                reasons[row.start] = "repeated header"
            else:
                rows.append(row)
    if marked := [row for row in rows if _COMMENT.match(lines[row.start])]:
        plain = {row.cells[0] for row in rows if not _COMMENT.match(lines[row.start])}
        numeric = 0 in header.known or (bool(plain) and all(map(is_number, plain)))
        comments = {row.start for row in marked if _is_comment(row, header, plain, numeric)}
        rows = [row for row in rows if row.start not in comments]
        doubtful = [r.start + 1 for r in marked if r.start in comments and header.is_row(r.cells)]
        if doubtful and 0 not in header.known:
            note(
                f"{path}: the numbers in lines {spans(doubtful)} are taken for comments. If their "
                "first cell is a label, remove the sign that it starts with."
            )
    while rows and width > 1 and _is_footer(rows[-1], header):
        reasons[rows[-1].start] = "footnote"
        note(f"{path}, line {rows.pop().start + 1} has no numbers, and is taken for a footnote.")
    for at, row in enumerate(rows):
        if len(row.cells) != width:
            hint = end_hint(header.row.start + 1, rows[at - 1].end) if at else ""
            rows[at] = _resized(path, lines, row, header, hint)
    read = {i for row in (header.row, *header.units, *rows) for i in range(row.start, row.end)}
    skipped = {}
    for i, line in enumerate(lines):
        if i not in read and line.strip(f' "{header.separator}'):
            usual = reasons.get(i, "above the header" if i < header.row.start else "comment")
            skipped[i + 1] = usual if _is_wanted(i, reading) else "outside --rows"
    return rows, skipped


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
    if labels and re.match(r"[#%] \D", row.cells[0]):
        return True
    return numeric or not header.holds_data(row.cells) or row.cells[0].lstrip("#%/ ") in labels


def _is_footer(row: _Row, header: _Header) -> bool:
    alone = len(row.cells) != len(header.row.cells) or not any(row.cells[1:])
    words = re.match(r"\W*[^\W\d]{2}", row.cells[0]) and not is_missing(row.cells[0])
    words = words and not row.cells[0].startswith("=")
    return bool(alone and words) and not header.holds_data(row.cells)


def _resized(path: str, lines: Sequence[str], row: _Row, header: _Header, ending: str) -> _Row:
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
        f"{width}. {hint}{ending}"
    )


def _no_header(path: str, lines: Sequence[str], names: Sequence[str], reading: Reading) -> Mistake:
    """Why no line would do, with the line above the first numbers as the likely header."""
    wanted = f"{path} has no column for {listing(map(quoted, names), 'or')}."
    above: tuple[int, list[str]] | None = None
    if not (starts := _wanted(lines, reading)):
        return Mistake(f"{path} has nothing in the lines that --rows names. It has {len(lines)}.")
    for number, line in ((i + 1, lines[i]) for i in starts):
        cells = [c.strip('" ') for c in re.findall(r' *"[^"]*"|[^\t;,|]+', line) if c.strip('" ')]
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
    pairs += [(n, c) for n in names for c in cells if fold(n) in re.split(r"[\W_\d]", fold(c))]
    name, heading = pairs[0] if pairs else (names[0], "HEADING")
    return Mistake(
        f"{wanted} Line {number} has {listing(map(quoted, cells))}. Rename the columns, or "
        f"pair them up with --column {quoted(f'{name}={heading}')}, once for each replicate."
    )
