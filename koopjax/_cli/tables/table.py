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
"""The reason in `Table.skipped` for a line that the user's `--rows` leaves out."""

_SAMPLE_SIZE = 100  # This many cells are enough to tell what a column holds.


@dataclasses.dataclass(frozen=True)
class Reading:
    """What the user has said about a table. Whatever is left out is found from the file.

    Every field but `anchored` holds the command-line option of the same name. An option names a
    column by its heading, or by its position, as in `#3`.

    Attributes:
        time: The time column, or the two columns of a day and the time within it.
        column: The heading, or the quantity of a long table, for each name. The key of a further
            column of one name comes from `replicate`.
        ignore: The columns to leave unused.
        rows: The ranges of lines to read. If there are none, every line is read.
        run: The columns that label the runs.
        one_run: Whether to pool rows that look like several runs.
        quantity: The column of a long table that names the quantities.
        value: The column of a long table that holds their values.
        time_unit: The unit of time in the equations.
        table_unit: The unit of the table's times, or their form, such as `mm:ss`.
        origin: "zero" to count time from 0, or "first" to count from each run's first row.
        anchored: Whether the model refers to particular times, so that the origin matters.
        limit: The limit of cells such as `BLQ`, by name. The key "" is for all names.
        dose: The state that receives the doses of dosing records.
        keep_codes: Whether to take -9999 and the like for values, and not for missing ones.
        time_zone: The zone of dates that state none.
        date_order: The order of day, month and year, as a key of `cells.dates.ORDERS`.
        sheet: The title or the number of a workbook's sheet.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a text file.
    """

    time: Sequence[str] = ()
    column: Mapping[str, str] = dataclasses.field(default_factory=dict)
    ignore: Sequence[str] = ()
    rows: Sequence[range] = ()
    run: Sequence[str] = ()
    one_run: bool = False
    quantity: str | None = None
    value: str | None = None
    time_unit: str | None = None
    table_unit: str | None = None
    origin: str | None = None
    anchored: bool = False
    limit: Mapping[str, float] = dataclasses.field(default_factory=dict)
    dose: str | None = None
    keep_codes: bool = False
    time_zone: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def picks(self, line: int) -> bool:
        """Return whether `--rows` lets a line be read."""
        return not self.rows or any(line in lines for lines in self.rows)

    def require_known(self, names: Sequence[str], repeatable: Sequence[str] = ()) -> None:
        """Refuse a `--column` for anything but `names`, and replicates of any but `repeatable`."""
        for key in self.column:
            if (name := name_of(key)) not in names:
                hint = suggestion(name, names)
                raise Mistake(f"--column: {quoted(name)} takes no column. {hint}")
            if key != name and name not in repeatable:
                raise Mistake(f"--column: {quoted(name)} cannot have replicates. Give it once.")


def replicate(name: str, taken: Collection[str]) -> str:
    """Return the key for one more column of a quantity: `x`, or `x 2` if that is taken, and so on.

    No name has a space in it, so a replicate's key cannot be mistaken for a name.
    """
    keys = (name, *(f"{name} {n}" for n in range(2, len(taken) + 2)))
    return next(key for key in keys if key not in taken)


def name_of(key: str) -> str:
    """Return the name of the quantity that a key belongs to: `x` for both `x` and `x 2`."""
    return key.partition(" ")[0]


@dataclasses.dataclass(frozen=True)
class Table:
    """The cells of a table as text, with what a message needs to point at them in the file.

    Attributes:
        path: The name of the file, and of the sheet if it is a workbook, for messages.
        headings: The heading of each column.
        columns: The cells, as `columns[column][row]`.
        lines: The line of the file on which each row starts.
        separator: The character between the cells.
        decimal: The decimal mark, if the user gave one.
        unit_rows: The rows of units below the header.
        first: The line of the header.
        skipped: By line, why each other line that holds something is not among the rows.
        cautions: By column, the end of a note to print if that column is used.
    """

    path: str
    headings: list[str]
    columns: list[Sequence[str]]
    lines: list[int]
    separator: str
    decimal: str | None
    unit_rows: Sequence[Sequence[str]]
    first: int
    skipped: Mapping[int, str]
    cautions: Mapping[int, str] = dataclasses.field(default_factory=dict)

    def reference(self, column: int) -> str:
        """Return what an option can call a column: its heading, or else a position such as `#3`.

        A heading will not do if it is empty, repeated, hard to quote, or looks like an option.
        """
        heading = self.headings[column]
        is_plain = quoted(heading) == f"'{heading}'" and heading[:1] not in ("", "-")
        return heading if is_plain and self.headings.count(heading) == 1 else f"#{column + 1}"

    def name(self, column: int) -> str:
        """Return a column's `reference` in quotes, for a message."""
        return quoted(self.reference(column))

    def options(self, option: str, columns: Iterable[int], between: str = " ") -> str:
        """Return an option once for each column, ready to be pasted, as in `--run 'a' --run 'b'`.

        An `option` like `--column x=` pairs each column with a name, as in `--column 'x=a'`.
        """
        flag, _, prefix = option.partition(" ")
        return between.join(f"{flag} {prefix + self.reference(i)!r}" for i in columns)

    def about(self, column: int) -> str:
        """Return the opening of a message about a whole column, such as `d.csv: column 'x'`."""
        return f"{self.path}: column {self.name(column)}"

    def remarks(self, column: int) -> list[str]:
        """Return the texts that may state a column's unit: in its heading, and in the unit rows."""
        below = [row[column].strip("()[] ") for row in self.unit_rows if column < len(row)]
        return [text for text in (unit_of(self.headings[column]), *below) if not is_missing(text)]

    def time_unit(self, column: int, names: Sequence[str] = ()) -> str | None:
        """Return a column's unit of time, as `headings.time_unit` does."""
        return time_unit(self.headings[column], self.remarks(column), names)

    def mistake(self, row: int, column: int, message: str) -> Mistake:
        """Return the error for one cell, with its file, line and column before the `message`."""
        place = f"{self.path}, line {self.lines[row]}, column {self.name(column)}"
        return Mistake(f"{place}: {message}")

    def unreadable(self, row: int, column: int, message: str) -> Mistake:
        """Return the error for a cell that cannot be read.

        If the cell is unlike the rest of its column, its line may be no row of the table at all.
        The message then also says how to leave that line out.
        """
        cells = self.columns[column]
        kinds_below = [
            _cell_kind(cell) for cell in cells[row + 1 : row + _SAMPLE_SIZE] if not is_missing(cell)
        ]
        # The usual kind is that of the first number or stamp above. Failing that, it comes from the
        # cells below, where `max` prefers "stamp" to "number" and both to "".
        usual = next(filter(None, map(_cell_kind, cells[:row])), None) or max(
            kinds_below, default=""
        )
        if usual and usual != _cell_kind(cells[row]):
            goes_on = 2 * kinds_below.count(usual) > len(kinds_below)
            message += rows_hint([self.first, *self.lines], row + 1, self.skipped, goes_on=goes_on)
        return self.mistake(row, column, message)

    def rows_above(self, row: int) -> str:
        """Return the `--rows` option that reads only the header and the rows above `row`."""
        return _rows_option(self.first, self.lines[row - 1], _unpicked_lines(self.skipped))

    def note_cautions(self, used: Iterable[int]) -> None:
        """Print the note in `cautions` for each of the `used` columns, such as a hidden one."""
        for column in sorted(self.cautions.keys() & set(used)):
            note(f"{self.about(column)} {self.cautions[column]}")

    def sample(self, column: int) -> list[str]:
        """Return the first cells of a column that are not missing, to judge what it holds."""
        cells = (cell for cell in self.columns[column] if cell and not is_missing(cell))
        return list(itertools.islice(cells, _SAMPLE_SIZE))

    def is_numeric(self, column: int) -> bool:
        """Return whether a column mostly holds numbers, censored ones such as `<0.05` included."""
        cells = self.sample(column)
        return 2 * sum(is_number(cell) or bool(censoring(cell)) for cell in cells) > len(cells)

    def is_stamped(self, column: int) -> bool:
        """Return whether a column mostly holds dates, clock times or durations."""
        cells = self.sample(column)
        return 2 * sum(map(is_stamp, cells)) > len(cells)

    def is_hhmm(self, column: int, unit: str | None) -> bool:
        """Return whether the user's `unit`, or else the table, says that `830` means 8:30."""
        stated = [unit] if unit else self.remarks(column)
        return any(re.fullmatch(r"hh?[.,]?mm", fold(text)) for text in stated)

    def is_dated(self, column: int, unit: str | None = None) -> bool:
        """Return whether a column holds stamps, or numbers that stand for dates or clock times.

        Such numbers are `20240315`, and `830` if `is_hhmm` holds for the user's `unit`.
        """
        cells = self.sample(column)
        is_packed = bool(cells) and all(map(PACKED_DATE.fullmatch, cells))
        return is_packed or self.is_stamped(column) or self.is_hhmm(column, unit)

    def without_rows(self, rows: Collection[int], reason: str) -> "Table":
        """Return the table without these rows, whose lines are listed as skipped for `reason`."""
        kept = [row for row in range(len(self.lines)) if row not in rows]
        return dataclasses.replace(
            self,
            columns=[[cells[row] for row in kept] for cells in self.columns],
            lines=[self.lines[row] for row in kept],
            skipped={**self.skipped, **{self.lines[row]: reason for row in rows}},
        )

    def filled_down(self, column: int) -> Sequence[str]:
        """Return a column's cells, with each label copied into the empty cells below it.

        Merged cells leave a label only in the first row of its block. A column that starts empty,
        or has two filled cells in a row, is not of that kind, and is returned as it is.
        """
        cells = self.columns[column]
        if not cells[0] or any(above and below for above, below in itertools.pairwise(cells)):
            return cells
        filled = list(cells)
        for row in range(1, len(filled)):
            filled[row] = filled[row] or filled[row - 1]
        return filled

    def repeats(self, column: int) -> bool:
        """Return whether a column repeats a cell, and so could label groups of rows."""
        cells = self.columns[column]
        return any(cells) and len(set(cells)) < len(cells)

    def rough_numbers(self, column: int) -> np.ndarray:
        """Return a column's values, with NaN for whatever is no number.

        No cell is refused, so this suits a column that may never be used.
        """
        return numerals.read_roughly(self.columns[column], self.separator, self.decimal)

    def numbers(self, columns: Sequence[int], beside: Sequence[int] = ()) -> dict[int, np.ndarray]:
        """Return the values by column, with NaN for missing ones. Refuse a cell that is no number.

        The columns are read together, since any cell may show which decimal mark the file uses.
        The numbers in the columns `beside` help with that too, and their other cells are ignored.
        """
        cells = [cell for column in columns for cell in self.columns[column]]
        cells += [cell if is_number(cell) else "" for i in beside for cell in self.columns[i]]
        columns = [*columns, *beside]
        try:
            values = numerals.read_numbers(cells, self.separator, self.decimal)
        except BadCell as error:
            position, row = divmod(error.index, len(self.lines))
            raise self.unreadable(row, columns[position], str(error)) from None
        return dict(zip(columns, values.reshape(len(columns), len(self.lines)), strict=True))


def _cell_kind(cell: str) -> str:
    """Return "number", "stamp", or "" for any other cell."""
    return "number" if is_number(cell) else "stamp" if is_stamp(cell) else ""


def rows_hint(lines: Sequence[int], at: int, skipped: Mapping[int, str], goes_on: bool) -> str:
    """Return advice on leaving out a bad line with `--rows`: by ending above it, or by skipping it.

    Args:
        lines: The line of the header, followed by the line of each row.
        at: The index of the bad line in `lines`.
        skipped: The table's skipped lines. Any that `--rows` already leaves out stay out.
        goes_on: Whether data follow the bad line. Skipping it is then the likelier remedy and is
            named first, unless other lines separate it from the row above.
    """
    unpicked, hints = _unpicked_lines(skipped), []
    if at > 1:
        above = _rows_option(lines[0], lines[at - 1], unpicked)
        hints.append(f" If the table ends above this line, pass {above}.")
    if at + 1 < len(lines):
        last = max([lines[at], *unpicked])
        around = _rows_option(lines[0], last, {lines[at], *unpicked})
        around += f",{last + 1}-" * (last < lines[-1])
        hints.append(f" To skip this line, pass {around}.")
    is_adjacent = lines[at] == lines[at - 1] + 1
    return "".join(reversed(hints) if goes_on and is_adjacent else hints)


def _unpicked_lines(skipped: Mapping[int, str]) -> set[int]:
    """Return the lines that were skipped because `--rows` leaves them out."""
    return {line for line, reason in skipped.items() if reason == NOT_PICKED}


def _rows_option(first: int, last: int, left_out: Collection[int]) -> str:
    """Return an option like `--rows 1-4,6` for the lines `first` to `last`, but for `left_out`."""
    kept = ranges(line for line in range(first, last + 1) if line not in left_out)
    return "--rows " + ",".join(str(a) if a == b else f"{a}-{b}" for a, b in kept)
