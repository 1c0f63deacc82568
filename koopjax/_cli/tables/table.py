"""A table of text cells, and the options that settle how to read one."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from koopjax._cli.messages import Mistake, fold, quoted, ranges, suggestion
from koopjax._cli.tables.cells import numerals
from koopjax._cli.tables.cells.numerals import BadCell, censoring, is_missing, is_number, is_stamp
from koopjax._cli.tables.cells.stamps import PACKED_DATE
from koopjax._cli.tables.headings import time_unit, unit_of
from koopjax._cli.tables.notes import note

NOT_PICKED = "outside --rows"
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
    keep_codes: bool = False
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

    def handle(self, column: int) -> str:
        """What an option can call a column: its heading, or its position if that would not do."""
        heading = self.headings[column]
        is_plain = quoted(heading) == f"'{heading}'" and heading[:1] not in ("", "-")
        return heading if is_plain and self.headings.count(heading) == 1 else f"#{column + 1}"

    def name(self, column: int) -> str:
        return quoted(self.handle(column))

    def options(self, option: str, columns: Iterable[int], between: str = " ") -> str:
        """An option for each of the columns. One like `--column x=` pairs them with a name."""
        flag, _, name = option.partition(" ")
        return between.join(f"{flag} {name + self.handle(i)!r}" for i in columns)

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
        """A mistake in a cell. If it is unlike its column, its line may be no row of the table."""
        cells = self.columns[column]
        below = [_kind(cell) for cell in cells[row + 1 : row + _SAMPLE] if not is_missing(cell)]
        usual = next(filter(None, map(_kind, cells[:row])), None) or max(below, default="")
        if usual and usual != _kind(cells[row]):
            goes_on = 2 * below.count(usual) > len(below)
            message += rows_hint([self.first, *self.lines], row + 1, self.skipped, goes_on)
        return self.mistake(row, column, message)

    def rows_above(self, row: int) -> str:
        return _rows_option(self.first, self.lines[row - 1], _left_out(self.skipped))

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

    def numbers(self, columns: Sequence[int], beside: Sequence[int] = ()) -> dict[int, np.ndarray]:
        """The values in these columns, with NaN for the missing ones.

        The numbers in the columns `beside` only help to tell the decimal mark.
        """
        cells = [cell for column in columns for cell in self.columns[column]]
        cells += [cell if is_number(cell) else "" for i in beside for cell in self.columns[i]]
        columns = [*columns, *beside]
        try:
            values = numerals.read_numbers(cells, self.separator, self.decimal)
        except BadCell as error:
            which, row = divmod(error.index, len(self.lines))
            raise self.unreadable(row, columns[which], str(error)) from None
        return dict(zip(columns, values.reshape(len(columns), len(self.lines)), strict=True))


def _kind(cell: str) -> str:
    return "number" if is_number(cell) else "stamp" if is_stamp(cell) else ""


def rows_hint(lines: Sequence[int], at: int, skipped: Mapping[int, str], goes_on: bool) -> str:
    """The ways to leave out `lines[at]`, the likelier first. `lines[0]` is the header."""
    left_out, hints = _left_out(skipped), []
    if at > 1:
        above = _rows_option(lines[0], lines[at - 1], left_out)
        hints.append(f" If the table ends above this line, pass {above}.")
    if at + 1 < len(lines):
        last = max([lines[at], *left_out])
        around = _rows_option(lines[0], last, {lines[at], *left_out})
        around += f",{last + 1}-" * (last < lines[-1])
        hints.append(f" To skip this line, pass {around}.")
    follows_on = lines[at] == lines[at - 1] + 1
    return "".join(reversed(hints) if goes_on and follows_on else hints)


def _left_out(skipped: Mapping[int, str]) -> set[int]:
    return {line for line, reason in skipped.items() if reason == NOT_PICKED}


def _rows_option(first: int, last: int, left_out: Collection[int]) -> str:
    kept = ranges(line for line in range(first, last + 1) if line not in left_out)
    return "--rows " + ",".join(str(a) if a == b else f"{a}-{b}" for a, b in kept)
