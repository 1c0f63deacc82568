"""Finding the header, and with it the separator, among the lines of a file.

Instruments put titles and settings above their tables, so the header need not be the first line.
Each line near the top is split by each separator, and becomes a candidate if it has a heading that
is known: a name of the model, or a word for the time or the values. The candidates are ranked,
chiefly by whether numbers follow them and by how many known headings they have.
"""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence

from koopjax._cli.messages import fold
from koopjax._cli.tables.cells.numerals import is_missing, is_number, is_stamp, is_word
from koopjax._cli.tables.files.lines import COMMENT, ERROR_VALUE, Header, TextRow, split_row
from koopjax._cli.tables.headings import column_position, is_mean, is_time, is_value, without_unit
from koopjax._cli.tables.table import Reading
from koopjax._cli.units import unit_named

SEPARATORS = "\t;,| "
"""The characters that may separate cells. The space stands for any run of white space."""

# The header is sought in only this many lines, so that the search is quick in a long file.
_MAX_SEARCHED_LINES = 500

MAX_UNIT_ROWS = 3
"""The number of rows of text, such as units, that may stand between the header and the numbers."""

# Only this many of the best candidates are tried, since each may cost a pass over the file.
_MAX_CANDIDATES = 10


def find_header(
    lines: Sequence[str], separators: str, names: Sequence[str], reading: Reading
) -> Header | None:
    """Return the header of the table that has some of the `names`, or `None` if there is none.

    It is sought among the lines that `--rows` picks. If the first picked line holds data, the
    header above the picked lines is returned instead.
    """
    starts = searched_lines(lines, reading)
    inside = _best_header(lines, starts, separators, names, reading)
    if not (reading.rows and starts) or (inside is not None and inside.row.start == starts[0]):
        return inside
    # A header has a letter other than the `e` of an exponent.
    with_words = [i for i in range(starts[0]) if re.search(r"[^\W\deE]", lines[i])]
    nearest_first = [*with_words[::-1][:_MAX_SEARCHED_LINES], *with_words[:_MAX_SEARCHED_LINES]]
    above = _best_header(lines, nearest_first, separators, names, reading)
    if above is None or inside is None:
        return above or inside
    return above if above.is_data(split_row(lines, starts[0], above.separator).cells) else inside


def searched_lines(lines: Sequence[str], reading: Reading) -> list[int]:
    """Return the indices of the lines in which a header is sought."""
    filled = (i for i, line in enumerate(lines) if line.strip() and reading.picks(i + 1))
    return list(itertools.islice(filled, _MAX_SEARCHED_LINES))


def heading_matcher(words: Iterable[str]) -> Callable[[str], bool]:
    """Return a test of whether a heading is one of the words, whatever its letter case and unit."""
    folded = {fold(word) for word in words}
    return lambda cell: fold(cell) in folded or fold(without_unit(cell)) in folded


def _best_header(
    lines: Sequence[str],
    starts: Sequence[int],
    separators: str,
    names: Sequence[str],
    reading: Reading,
) -> Header | None:
    """Return the best header among the lines with the indices `starts`, or `None`.

    It must have one of the `names` as a heading, or head a long table that has one in its rows. A
    name may also be a position such as `#3`, which any header can satisfy.
    """
    chosen = [*reading.time, *filter(None, [reading.value])]
    is_name, is_chosen = heading_matcher(names), heading_matcher(chosen)
    positions = set(map(column_position, [*names, *chosen])) - {None}

    def name_columns(cells: Sequence[str]) -> list[int]:
        """Return the columns that are headed by a name, or else by the `DV` of dosing records."""
        named = [
            i
            for i, cell in enumerate(cells)
            if is_name(cell) or any(is_mean(cell, name) for name in names)
        ]
        return named or [i for i, cell in enumerate(cells) if fold(cell) == "dv"]

    def data_columns(cells: Sequence[str], named: Sequence[int]) -> list[int]:
        """Return the time columns, and the `named` ones or else those of a long table's values."""
        times = [i for i, cell in enumerate(cells) if is_time(cell) or is_chosen(cell)]
        values = (
            i
            for i, cell in enumerate(cells)
            if is_value(cell) or (i in positions and is_word(cell))
        )
        return sorted({*times, *(named or values)})

    candidates = []
    for separator in separators:
        for start in starts:
            row = _uncommented(lines, start, separator)
            named = name_columns(row.cells)
            if header := _examined(
                Header(lines, separator, row, data_columns(row.cells, named)), named
            ):
                candidates.append(header)
                is_plain = header.fits and not header.unit_rows and not header.is_commented
                if named and len(header.data_columns) > 1 and is_plain:
                    break  # A later header that is as good belongs to another block of rows.
    # An option such as `--column x=3` means the third column, unless a header at or above the
    # candidate has `3` as a heading.
    first_named_line = min(
        (h.row.start for h in candidates if h.has_data and name_columns(h.row.cells)),
        default=math.inf,
    )
    for header in sorted(candidates, key=_rank, reverse=True)[:_MAX_CANDIDATES]:
        if name_columns(header.row.cells) or (positions and header.row.start < first_named_line):
            return header
        # In a long table, the names are in the rows.
        for row in header.rows():
            labels = (cell for i, cell in enumerate(row.cells) if i not in header.data_columns)
            if any(map(is_name, labels)) and header.is_data(row.cells):
                return header
    return None


def _rank(header: Header) -> tuple[int, ...]:
    """Return the key by which a better header sorts higher, with the weightiest evidence first."""
    return (
        header.has_data,
        len({header.row.cells[i] for i in header.data_columns}),
        header.fits,
        -len(header.unit_rows),
        not header.is_commented,
        header.separator != " ",
        header.width,
    )


def _examined(header: Header, named: Sequence[int]) -> Header | None:
    """Return a candidate with `unit_rows`, `has_data` and `fits` set from the rows below it.

    The result is `None` if those rows rule the candidate out. `named` holds the columns whose
    heading is a name of the model.
    """
    if not header.data_columns:
        return None
    line, cells, spaced = header.lines[header.row.start], header.row.cells, header.separator == " "
    below = list(itertools.islice(header.rows(), MAX_UNIT_ROWS + 1))
    unit_rows = list(itertools.takewhile(lambda row: _is_text(header, row), below))
    first_data = below[len(unit_rows)].cells if len(unit_rows) < len(below) else []
    fits = len(first_data) == header.width
    # Spaces split any title into words, so they are believed only if the data have as many cells.
    # A single column whose heading has another separator in it was split by the wrong one.
    if (spaced and not fits) or (header.width == 1 and re.search("[,;\t]", line)):
        return None
    words_below = all(is_word(cell) for i, cell in enumerate(first_data) if i in named)
    if named and words_below and any(map(is_number, cells)):
        return None  # The candidate is a row of a long table.
    unit_rows = unit_rows if first_data and unit_rows else _commented_units(header)
    return dataclasses.replace(header, unit_rows=unit_rows, has_data=bool(first_data), fits=fits)


def _is_text(header: Header, row: TextRow) -> bool:
    """Return whether a row has words where the numbers should be, as a row of units has.

    A row of data that is merely miswritten, or whose values are missing, does not count.
    """
    cells = {i: row.cells[i] for i in header.data_columns if i < len(row.cells)}
    if any(is_time(header.row.cells[i]) and unit_named(cell) for i, cell in cells.items()):
        return True  # A unit of time settles it, since the other units may be the number 1.
    if 2 * sum(map(is_number, row.cells)) > sum(not is_missing(cell) for cell in row.cells):
        return False
    for cell in cells.values():
        miswritten = ERROR_VALUE.match(cell) or re.match(r"[-+]?\d*[.,;\t]\d|=", cell)
        if is_number(cell) or is_stamp(cell) or miswritten:
            return False
    all_missing = bool(cells) and all(map(is_missing, cells.values()))
    return not all_missing or not any(is_number(cell) or is_stamp(cell) for cell in row.cells)


def _uncommented(lines: Sequence[str], start: int, separator: str) -> TextRow:
    """Return the row at `lines[start]` without its comment sign. A lone `#` stays, as a heading."""
    line, comment = lines[start], COMMENT.match(lines[start])
    if comment and not line[comment.end() :].startswith(separator.strip() or "\t"):
        line = line[comment.end() :]
    return split_row(lines, start, separator, line)


def _commented_units(header: Header) -> list[TextRow]:
    """Return the row below the header, in a list, if it is a comment that gives the units."""
    if header.row.end == len(header.lines) or not COMMENT.match(header.lines[header.row.end]):
        return []
    row = _uncommented(header.lines, header.row.end, header.separator)
    fits = len(row.cells) == header.width and row.end == row.start + 1
    return [row] if fits and any(map(unit_named, row.cells)) else []
