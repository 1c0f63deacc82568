"""A table of text cells, and the options that settle how to read one."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold, quoted, suggestion
from koopjax._cli.tables.headings import unit_of
from koopjax._cli.tables.numerals import BadCell, is_missing, is_number, is_stamp, read_numbers

_SAMPLE = 100  # Cells that are enough to tell what a column holds.


@dataclasses.dataclass(frozen=True)
class Reading:
    """What the user has said about a table. Whatever is left out is found from the file."""

    time: str | None = None
    column: Mapping[str, str] = dataclasses.field(default_factory=dict)
    run: Sequence[str] = ()
    one_run: bool = False
    quantity: str | None = None
    value: str | None = None
    time_unit: str | None = None
    time_zone: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def require_known(self, names: Sequence[str]) -> None:
        """Refuse a `--column` for anything but `names`."""
        for name in self.column:
            if name not in names:
                hint = suggestion(name, names)
                raise Mistake(f"--column: {quoted(name)} takes no column. {hint}")


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells as text, with the line of the file on which each row starts."""

    path: str
    headings: list[str]
    columns: list[Sequence[str]]
    lines: list[int]
    separator: str
    decimal: str | None
    units: Sequence[str]  # The row of units below the header, if there is one.

    def name(self, column: int) -> str:
        """A column as messages call it."""
        return quoted(self.headings[column]) if self.headings[column] else str(column + 1)

    def unit(self, column: int) -> str:
        """The unit in a column's heading, or else in the row of units, in lower case."""
        below = self.units[column] if column < len(self.units) else ""
        return unit_of(self.headings[column]) or fold(below).strip("()[]")

    def mistake(self, row: int, column: int, message: str) -> Mistake:
        place = f"{self.path}, line {self.lines[row]}, column {self.name(column)}"
        return Mistake(f"{place}: {message}")

    def sample(self, column: int) -> list[str]:
        """The first cells of a column that hold something."""
        cells = (cell for cell in self.columns[column] if cell and not is_missing(cell))
        return [cell for _, cell in zip(range(_SAMPLE), cells, strict=False)]

    def is_numeric(self, column: int) -> bool:
        cells = self.sample(column)
        return 2 * sum(map(is_number, cells)) > len(cells)

    def is_stamped(self, column: int) -> bool:
        """Whether a column holds dates, clock times or durations."""
        cells = self.sample(column)
        return 2 * sum(map(is_stamp, cells)) > len(cells)

    def keeping(self, rows: Sequence[int]) -> "Table":
        columns: list[Sequence[str]] = [[cells[row] for row in rows] for cells in self.columns]
        return dataclasses.replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def numbers(self, columns: Sequence[int]) -> dict[int, np.ndarray]:
        """The values in these columns, with NaN for the missing ones."""
        cells = [cell for column in columns for cell in self.columns[column]]
        try:
            values = read_numbers(cells, self.separator, self.decimal)
        except BadCell as error:
            which, row = divmod(error.index, len(self.lines))
            raise self.mistake(row, columns[which], str(error)) from None
        return dict(zip(columns, values.reshape(len(columns), len(self.lines)), strict=True))
