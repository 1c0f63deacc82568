"""Splitting the lines of a file into rows of cells, by the separator of their header."""

import csv
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from koopjax._cli.tables.cells.numerals import censoring, is_missing, is_number, is_stamp

COMMENT = re.compile(r"\s*(?:#+|%+|//)")
"""The sign that starts a comment line."""

ERROR_VALUE = re.compile(r"#+$|#[A-Z/0]+[!?]|#N/A")
"""A spreadsheet's error, such as `#DIV/0!` or `####`, which starts like a comment but is a cell."""

# This matches a ruled line such as `----+----`, or the fence of a block of code in Markdown.
_RULE = re.compile(r"\s*(?:```|[-=_+|:]{4}[-=_+|: ]*$)")
# Between spaces, a cell is a quoted text, or a word with any bracketed unit that follows it.
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')
# A quoted cell may go on for only this many lines, so that a stray quote costs little time.
_MAX_CELL_LINES = 100


class TextRow(NamedTuple):
    """The cells of one row, which come from `lines[start:end]` of its file."""

    start: int
    end: int
    cells: list[str]


def split_row(lines: Sequence[str], start: int, separator: str, line: str | None = None) -> TextRow:
    """Return the row that begins at `lines[start]`. A quoted cell may take in further lines.

    If `line` is given, it is split in place of `lines[start]`.
    """
    end, line = start + 1, lines[start] if line is None else line
    if separator == " ":
        cells = [in_quotes or word for in_quotes, word in _SPACED_CELL.findall(line)]
    elif '"' not in line:
        cells = line.split(separator)
    else:
        following = (lines[i] + "\n" for i in range(end, min(end + _MAX_CELL_LINES, len(lines))))
        source = itertools.chain([line + "\n"], following)
        reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
        try:
            cells, end = next(reader), start + reader.line_num
        except csv.Error:  # A cell is beyond the csv module's limit on size.
            cells = line.split(separator)
    return TextRow(start, end, [cell.strip() for cell in cells])


@dataclasses.dataclass(frozen=True)
class Header:
    """A row of headings, which says how to read the lines below it.

    Attributes:
        lines: All the lines of the file.
        separator: The character between the cells.
        row: The headings, and their place in the file.
        data_columns: The columns whose headings show that they hold numbers or times, in order.
        unit_rows: The rows of text between the headings and the data, which are taken for units.
        has_data: Whether numbers follow, and not only text.
        fits: Whether the first row of data has a cell for each heading, and no more.
    """

    lines: Sequence[str]
    separator: str
    row: TextRow
    data_columns: list[int]
    unit_rows: Sequence[TextRow] = ()
    has_data: bool = False
    fits: bool = False

    @property
    def width(self) -> int:
        """The number of headings."""
        return len(self.row.cells)

    @property
    def is_commented(self) -> bool:
        """Whether the header is written as a comment, as NumPy writes it."""
        return bool(COMMENT.match(self.lines[self.row.start]))

    def holds_number(self, cells: Sequence[str]) -> bool:
        """Return whether a row's cells have a number in any of the `data_columns`."""
        return any(is_number(cells[i]) for i in self.data_columns if i < len(cells))

    def is_data(self, cells: Sequence[str]) -> bool:
        """Return whether these cells could be a row of data, even one with a bad cell or quote."""
        if len(cells) >= self.width and self.holds_number(cells):
            return True
        data_cells = (
            [cells[i].strip(' "') for i in self.data_columns]
            if len(cells) > self.data_columns[-1]
            else []
        )
        filled = [cell for cell in data_cells if not is_missing(cell)]
        return bool(filled) and all(is_number(c) or is_stamp(c) or censoring(c) for c in filled)

    def rows(self) -> Iterator[TextRow]:
        """Yield the rows below the headings and units, but no empty row, ruled line or comment."""
        start = [self.row, *self.unit_rows][-1].end
        while start < len(self.lines):
            if _RULE.match(self.lines[start]) or self._is_comment(self.lines[start]):
                start += 1
                continue
            if any((row := split_row(self.lines, start, self.separator)).cells):
                yield row
            start = row.end

    def _is_comment(self, line: str) -> bool:
        """Return whether a line is a comment.

        A row of data may also begin with a comment sign, in a label such as `# 1` or in an error
        such as `#DIV/0!`. It is recognised by having the header's width, and data in its cells.
        """
        if not COMMENT.match(line):
            return False
        cells = split_row([line], 0, self.separator).cells
        if len(cells) != self.width:
            return True
        if ERROR_VALUE.match(cells[0]) and not re.match(r"\s*#+(?: |$)", line):
            return self.width > 1 and not self.holds_number(cells)
        is_label = 0 not in self.data_columns and re.match(r"[#%] ?[^\s#%]", cells[0])
        return not (is_label and self.is_data(cells))
