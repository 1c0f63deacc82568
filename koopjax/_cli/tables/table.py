"""A table of text cells, and the options that settle how to read one."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold, note, quoted, suggestion
from koopjax._cli.tables.cells import numerals
from koopjax._cli.tables.cells.numerals import BadCell, censoring, is_missing, is_number, is_stamp
from koopjax._cli.tables.cells.stamps import PACKED_DATE
from koopjax._cli.tables.headings import time_unit, unit_of

_SAMPLE = 100  # Cells that are enough to tell what a column holds.


@dataclasses.dataclass(frozen=True)
class Reading:
    """What the user has said about a table. Whatever is left out is found from the file."""

    time: Sequence[str] = ()  # One column, or a date and a clock time.
    column: Mapping[str, str] = dataclasses.field(default_factory=dict)  # By name, or `replicate`.
    ignore: Sequence[str] = ()
    rows: Sequence[range] = ()
    run: Sequence[str] = ()
    one_run: bool = False
    quantity: str | None = None
    value: str | None = None
    time_unit: str | None = None
    table_unit: str | None = None
    origin: str | None = None
    anchored: bool = False  # Whether the model refers to particular times.
    limit: Mapping[str, float] = dataclasses.field(default_factory=dict)  # "" is for all names.
    dose: str | None = None
    time_zone: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def picks(self, line: int) -> bool:
        """Whether `--rows` leaves a line in."""
        return not self.rows or any(line in each for each in self.rows)

    def require_known(self, names: Sequence[str], repeatable: Sequence[str] = ()) -> None:
        """Refuse a `--column` for anything but `names`, and several for any but `repeatable`."""
        for key in self.column:
            if (name := name_of(key)) not in names:
                hint = suggestion(name, names)
                raise Mistake(f"--column: {quoted(name)} takes no column. {hint}")
            if key != name and name not in repeatable:
                raise Mistake(f"--column: {quoted(name)} cannot have replicates. Give it once.")


def replicate(name: str, taken: Collection[str]) -> str:
    """The key of one more column of a quantity: `x`, then `x 2`. No name has a space in it."""
    keys = (name, *(f"{name} {n}" for n in range(2, len(taken) + 2)))
    return next(key for key in keys if key not in taken)


def name_of(key: str) -> str:
    return key.partition(" ")[0]


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells as text, with the line of the file on which each row starts."""

    path: str
    headings: list[str]
    columns: list[Sequence[str]]
    lines: list[int]
    separator: str
    decimal: str | None
    units: Sequence[Sequence[str]]  # The rows of units below the header.
    first: int  # The line of the header.
    skipped: Mapping[int, str]  # Why each other line that holds something is not among the rows.
    cautions: Mapping[int, str] = dataclasses.field(default_factory=dict)  # For a column in use.

    def name(self, column: int) -> str:
        """A column as messages call it, which is also how an option can name it."""
        heading = self.headings[column]
        return quoted(
            heading if heading and self.headings.count(heading) == 1 else f"#{column + 1}"
        )

    def about(self, column: int) -> str:
        """The beginning of a message on a whole column."""
        return f"{self.path}: column {self.name(column)}"

    def remarks(self, column: int) -> list[str]:
        """What stands in the brackets of a column's heading, and in the rows of units below."""
        below = [row[column].strip("()[] ") for row in self.units if column < len(row)]
        return [each for each in (unit_of(self.headings[column]), *below) if not is_missing(each)]

    def time_unit(self, column: int, names: Sequence[str] = ()) -> str | None:
        return time_unit(self.headings[column], self.remarks(column), names)

    def mistake(self, row: int, column: int, message: str) -> Mistake:
        place = f"{self.path}, line {self.lines[row]}, column {self.name(column)}"
        return Mistake(f"{place}: {message}")

    def unreadable(self, row: int, column: int, message: str) -> Mistake:
        """A mistake in a cell which, if it is a word, may be where the table has ended."""
        if row and not self.columns[column][row][:1].isdigit():
            message += rows_hint(self.first, self.lines[row - 1], self.lines[row])
        return self.mistake(row, column, message)

    def caution(self, used: Iterable[int]) -> None:
        """Note what a spreadsheet shows otherwise in the columns that are read."""
        for column in sorted(self.cautions.keys() & set(used)):
            note(f"{self.about(column)} {self.cautions[column]}")

    def sample(self, column: int) -> list[str]:
        """The first cells of a column that hold something."""
        cells = (cell for cell in self.columns[column] if cell and not is_missing(cell))
        return list(itertools.islice(cells, _SAMPLE))

    def is_numeric(self, column: int) -> bool:
        cells = self.sample(column)
        return 2 * sum(is_number(cell) or bool(censoring(cell)) for cell in cells) > len(cells)

    def is_stamped(self, column: int) -> bool:
        """Whether a column holds dates, clock times or durations."""
        cells = self.sample(column)
        return 2 * sum(map(is_stamp, cells)) > len(cells)

    def is_hhmm(self, column: int, unit: str | None) -> bool:
        """Whether the user's `unit`, or else the table, says that `830` means 8:30."""
        stated = [unit] if unit else self.remarks(column)
        return any(re.fullmatch(r"hh?[.,]?mm", fold(each)) for each in stated)

    def is_dated(self, column: int, unit: str | None = None) -> bool:
        """Whether a time column is stamped, or has numbers that stand for dates or clock times."""
        cells = self.sample(column)
        packed = bool(cells) and all(map(PACKED_DATE.fullmatch, cells))
        return packed or self.is_stamped(column) or self.is_hhmm(column, unit)

    def without(self, rows: Collection[int], reason: str) -> "Table":
        kept = [row for row in range(len(self.lines)) if row not in rows]
        return dataclasses.replace(
            self,
            columns=[[cells[row] for row in kept] for cells in self.columns],
            lines=[self.lines[row] for row in kept],
            skipped={**self.skipped, **{self.lines[row]: reason for row in rows}},
        )

    def filled_down(self, column: int) -> Sequence[str]:
        """A cell for every row, if each stands only at the head of its block, as merged ones do."""
        cells = self.columns[column]
        if not cells[0] or any(a and b for a, b in itertools.pairwise(cells)):
            return cells
        filled = list(cells)
        for row in range(1, len(filled)):
            filled[row] = filled[row] or filled[row - 1]
        return filled

    def repeats(self, column: int) -> bool:
        """Whether a column could label groups of rows, and does not merely number them."""
        cells = self.columns[column]
        return any(cells) and len(set(cells)) < len(cells)

    def rough_numbers(self, column: int) -> np.ndarray:
        """The values of a column that may never be used, with NaN for whatever is no number."""
        return numerals.read_roughly(self.columns[column], self.separator, self.decimal)

    def numbers(self, columns: Sequence[int]) -> dict[int, np.ndarray]:
        """The values in these columns, with NaN for the missing ones."""
        cells = [cell for column in columns for cell in self.columns[column]]
        try:
            values = numerals.read_numbers(cells, self.separator, self.decimal)
        except BadCell as error:
            which, row = divmod(error.index, len(self.lines))
            raise self.unreadable(row, columns[which], str(error)) from None
        return dict(zip(columns, values.reshape(len(columns), len(self.lines)), strict=True))


def rows_hint(header: int, above: int, line: int) -> str:
    """The remedies for a line that is no row of data, by the last row `above` it."""
    kept = f"--rows {header}-{above}"
    return f" If the table ends above this line, pass {kept}. To skip it, pass {kept},{line + 1}-."
