"""Splitting lines of text into rows of cells, as a header says."""

import csv
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from koopjax._cli.tables.cells.numerals import censoring, is_missing, is_number, is_stamp

COMMENT = re.compile(r"\s*(?:#+|%+|//)")
ERROR_VALUE = re.compile(r"#+$|#[A-Z/0]+[!?]|#N/A")  # As spreadsheets write them.
_RULE = re.compile(r"\s*(?:```|[-=_+|:]{4}[-=_+|: ]*$)")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')
_CELL_LINES = 100  # Lines that a quoted cell may take, so that a stray quote costs little.


class TextRow(NamedTuple):
    start: int  # The index of its first line.
    end: int
    cells: list[str]


def split(lines: Sequence[str], start: int, separator: str, line: str | None = None) -> TextRow:
    """The row at `lines[start]`, or with `line` in its place. A quoted cell may take more lines."""
    end, line = start + 1, lines[start] if line is None else line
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
    return TextRow(start, end, [cell.strip() for cell in cells])


@dataclasses.dataclass(frozen=True)
class Header:
    """A line of headings, and what it makes of the lines below it."""

    lines: Sequence[str]
    separator: str
    row: TextRow
    known: list[int]  # The columns that should hold numbers or times.
    units: Sequence[TextRow] = ()
    has_data: bool = False  # Whether numbers follow, and not only text.
    fits: bool = False  # Whether their first row has a cell for each heading.

    @property
    def width(self) -> int:
        return len(self.row.cells)

    @property
    def is_commented(self) -> bool:
        """As NumPy writes a header."""
        return bool(COMMENT.match(self.lines[self.row.start]))

    def holds_number(self, cells: Sequence[str]) -> bool:
        return any(is_number(cells[i]) for i in self.known if i < len(cells))

    def is_data(self, cells: Sequence[str]) -> bool:
        """Whether these cells could be a row of data, though its quotes or a cell be amiss."""
        if len(cells) >= self.width and self.holds_number(cells):
            return True
        own = [cells[i].strip(' "') for i in self.known] if len(cells) > self.known[-1] else []
        filled = [cell for cell in own if not is_missing(cell)]
        return bool(filled) and all(is_number(c) or is_stamp(c) or censoring(c) for c in filled)

    def rows(self) -> Iterator[TextRow]:
        """The rows below the headings and the units, but for empty ones, rules and comments."""
        start = [self.row, *self.units][-1].end
        while start < len(self.lines):
            if _RULE.match(self.lines[start]) or self._is_comment(self.lines[start]):
                start += 1
                continue
            if any((row := split(self.lines, start, self.separator)).cells):
                yield row
            start = row.end

    def _is_comment(self, line: str) -> bool:
        """A line that starts like one is not, if it is data that start with `# 1` or `#DIV/0!`."""
        if not COMMENT.match(line):
            return False
        cells = split([line], 0, self.separator).cells
        if len(cells) != self.width:
            return True
        if ERROR_VALUE.match(cells[0]) and not re.match(r"\s*#+(?: |$)", line):
            return self.width > 1 and not self.holds_number(cells)
        is_label = 0 not in self.known and re.match(r"[#%] ?[^\s#%]", cells[0])
        return not (is_label and self.is_data(cells))
