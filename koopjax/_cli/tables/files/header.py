"""Finding the header among lines of text: each line that could be one is ranked."""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence

from koopjax._cli.messages import fold
from koopjax._cli.tables.cells.numerals import is_missing, is_number, is_stamp, is_word
from koopjax._cli.tables.files.lines import COMMENT, ERROR_VALUE, Header, TextRow, split
from koopjax._cli.tables.headings import (
    is_mean,
    is_time,
    is_value,
    position,
    without_unit,
)
from koopjax._cli.tables.table import Reading
from koopjax._cli.units import unit_named

SEPARATORS = "\t;,| "
_PREAMBLE = 500  # Lines in which the header is sought.
UNIT_ROWS = 3  # Rows of text allowed between the header and the numbers.
_TRIED = 10  # The best candidates that are tried, since each may cost a pass over the file.


def find_header(
    lines: Sequence[str], separators: str, names: Sequence[str], reading: Reading
) -> Header | None:
    """The header among the lines that `--rows` picks. If they begin with data, the one above."""
    starts = searched(lines, reading)
    inside = _best(lines, starts, separators, names, reading)
    if not (reading.rows and starts) or (inside is not None and inside.row.start == starts[0]):
        return inside
    worded = [i for i in range(starts[0]) if re.search(r"[^\W\deE]", lines[i])]
    nearest_first = [*worded[::-1][:_PREAMBLE], *worded[:_PREAMBLE]]
    above = _best(lines, nearest_first, separators, names, reading)
    if above is None or inside is None:
        return above or inside
    return above if above.is_data(split(lines, starts[0], above.separator).cells) else inside


def searched(lines: Sequence[str], reading: Reading) -> list[int]:
    """The indices of the lines in which a header is sought."""
    filled = (i for i, line in enumerate(lines) if line.strip() and reading.picks(i + 1))
    return list(itertools.islice(filled, _PREAMBLE))


def among(words: Iterable[str]) -> Callable[[str], bool]:
    """A test of whether a heading is one of the words, whatever its letter case and unit."""
    folded = {fold(word) for word in words}
    return lambda cell: fold(cell) in folded or fold(without_unit(cell)) in folded


def _best(
    lines: Sequence[str],
    starts: Sequence[int],
    separators: str,
    names: Sequence[str],
    reading: Reading,
) -> Header | None:
    """The best header that has one of the `names`, or that has them in the rows of a long table."""
    chosen = [*reading.time, *filter(None, [reading.value])]
    is_name, is_chosen = among(names), among(chosen)
    places = set(map(position, [*names, *chosen])) - {None}

    def named(cells: Sequence[str]) -> list[int]:
        """Dosing records have `DV` in place of a name."""
        own = [i for i, c in enumerate(cells) if is_name(c) or any(is_mean(c, n) for n in names)]
        return own or [i for i, cell in enumerate(cells) if fold(cell) == "dv"]

    def known(cells: Sequence[str], own: Sequence[int]) -> list[int]:
        """The columns of the times, and those of the names or else of a long table's values."""
        times = [i for i, cell in enumerate(cells) if is_time(cell) or is_chosen(cell)]
        values = (i for i, c in enumerate(cells) if is_value(c) or (i in places and is_word(c)))
        return sorted({*times, *(own or values)})

    found = []
    for separator in separators:
        for start in starts:
            row = _uncommented(lines, start, separator)
            own = named(row.cells)
            if header := _examined(Header(lines, separator, row, known(row.cells, own)), own):
                found.append(header)
                is_plain = header.fits and not header.units and not header.is_commented
                if own and len(header.known) > 1 and is_plain:
                    break  # A later one that is as good heads another block.
    # `3` is a position, unless a line above has it as a heading.
    literal = min(
        (h.row.start for h in found if h.has_data and named(h.row.cells)), default=math.inf
    )
    for header in sorted(found, key=_rank, reverse=True)[:_TRIED]:
        if named(header.row.cells) or (places and header.row.start < literal):
            return header
        for row in header.rows():
            labels = (cell for i, cell in enumerate(row.cells) if i not in header.known)
            if any(map(is_name, labels)) and header.is_data(row.cells):
                return header
    return None


def _rank(header: Header) -> tuple[int, ...]:
    """What speaks for a header, the weightiest first."""
    return (
        header.has_data,
        len({header.row.cells[i] for i in header.known}),
        header.fits,
        -len(header.units),
        not header.is_commented,
        header.separator != " ",
        header.width,
    )


def _examined(header: Header, named: Sequence[int]) -> Header | None:
    """The header with what the rows below it show, or `None` if they rule it out."""
    if not header.known:
        return None
    line, cells, spaced = header.lines[header.row.start], header.row.cells, header.separator == " "
    below = list(itertools.islice(header.rows(), UNIT_ROWS + 1))
    units = list(itertools.takewhile(lambda row: _is_text(header, row), below))
    data = below[len(units)].cells if len(units) < len(below) else []
    fits = len(data) == header.width
    # Spaces split any title into words, and must account for every cell to be believed.
    if (spaced and not fits) or (header.width == 1 and re.search("[,;\t]", line)):
        return None
    words_below = all(is_word(cell) for i, cell in enumerate(data) if i in named)
    if named and words_below and any(map(is_number, cells)):
        return None  # It is a row of a long table.
    units = units if data and units else _commented_units(header)
    return dataclasses.replace(header, units=units, has_data=bool(data), fits=fits)


def _is_text(header: Header, row: TextRow) -> bool:
    """Whether a row has words where the numbers should be, and nothing like a measurement."""
    cells = {i: row.cells[i] for i in header.known if i < len(row.cells)}
    if any(is_time(header.row.cells[i]) and unit_named(cell) for i, cell in cells.items()):
        return True  # The other units may be 1.
    if 2 * sum(map(is_number, row.cells)) > sum(not is_missing(c) for c in row.cells):
        return False
    for cell in cells.values():
        miswritten = ERROR_VALUE.match(cell) or re.match(r"[-+]?\d*[.,;\t]\d|=", cell)
        if is_number(cell) or is_stamp(cell) or miswritten:
            return False
    is_gap = bool(cells) and all(map(is_missing, cells.values()))
    return not is_gap or not any(is_number(cell) or is_stamp(cell) for cell in row.cells)


def _uncommented(lines: Sequence[str], start: int, separator: str) -> TextRow:
    """A row without the mark that makes it a comment. A lone `#` is a heading, and stays."""
    line, comment = lines[start], COMMENT.match(lines[start])
    if comment and not line[comment.end() :].startswith(separator.strip() or "\t"):
        line = line[comment.end() :]
    return split(lines, start, separator, line)


def _commented_units(header: Header) -> list[TextRow]:
    """The line below the header, if it is a row of units that is written as a comment."""
    if header.row.end == len(header.lines) or not COMMENT.match(header.lines[header.row.end]):
        return []
    row = _uncommented(header.lines, header.row.end, header.separator)
    fits = len(row.cells) == header.width and row.end == row.start + 1
    return [row] if fits and any(map(unit_named, row.cells)) else []
