"""Where a table keeps each measured quantity and input: in a column, or in some of its rows."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing, quoted, suggestion
from koopjax._cli.tables.cells.numerals import is_missing
from koopjax._cli.tables.headings import distance, is_run, is_sigma, is_value, without_unit
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.replicates import further_columns
from koopjax._cli.tables.layout.times import likely_time, settled_time, times_of
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, name_of


class Channel(NamedTuple):
    """The columns of one quantity, and the rows that count for it."""

    heading: str
    time: int
    value: int
    sigma: int | None
    rows: np.ndarray  # A flag for each row.
    quantity: int | None = None  # The column that names it, in a long table.


class Series(NamedTuple):
    """The samples of one channel in one run. A missing value is NaN."""

    column: int
    rows: np.ndarray
    ts: np.ndarray
    values: np.ndarray

    def in_order(self) -> "Series":
        order = np.argsort(self.ts, kind="stable")
        return Series(self.column, self.rows[order], self.ts[order], self.values[order])

    def without_gaps(self) -> "Series":
        kept = ~np.isnan(self.values)
        return Series(self.column, self.rows[kept], self.ts[kept], self.values[kept])


def find_channels(
    columns: ColumnPool,
    names: Sequence[str],
    inputs: Sequence[str],
    reading: Reading,
    reserved: Collection[str] = (),
) -> dict[str, Channel]:
    """The channels of those `names` and `inputs` that the table has. Every input must have one.

    A replicate has a key of its own, such as `x 2`. A column with a `reserved` name is not
    taken for the values of a long table.
    """
    repeats = [key for key in reading.column if key not in names and name_of(key) in names]
    time, wanted = settled_time(columns, reading), [*names, *repeats, *inputs]
    table, channels = columns.table, {}
    # A column t is the time, and no sign of a state T. Nor is an input u one of a state U.
    claimed = {"t", *wanted, *reserved}
    headed = any(
        distance(heading, reading.column.get(name, name)) is not None
        for name in names or inputs
        for heading in table.headings
        if without_unit(heading) not in claimed - {name} or name in reading.column
    )
    is_wide = headed and not (reading.quantity or reading.value)
    if not is_wide and (quantity := _quantity_column(columns, wanted, reading)) is not None:
        value = columns.take(reading.value, "--value") if reading.value else None
        labels = _labels(columns, quantity, wanted, reading.column)
        found = columns.match([n for n in inputs if n not in labels], reading.column, time is None)
        time = likely_time(columns) if time is None else time
        sigma, times = _sigma_column(columns), dict.fromkeys(found, time)
        value = _value_column(columns, reserved) if value is None else value
        cells = np.array(table.columns[quantity], object)
        for row in np.flatnonzero(cells == "").tolist():
            if not is_missing(table.columns[value][row]):
                raise table.mistake(row, quantity, "the quantity is missing. Name it in every row.")
        for name, own in labels.items():
            channels[name] = Channel(own[0], time, value, sigma, np.isin(cells, own), quantity)
    else:
        found = columns.match(wanted, reading.column, keep_time=time is None)
        found |= further_columns(
            columns, {n: found[n] for n in names if n in found}, reading, reserved
        )
        times = times_of(columns, found, time) if found else {}
    every = np.ones(len(table.lines), bool)
    channels |= {n: Channel(table.headings[i], times[n], i, None, every) for n, i in found.items()}
    for name in inputs:
        if name not in channels:
            hint = columns.absent(name) or " Add one."
            raise Mistake(f"{table.path} has no column for the input {name}.{hint}")
    return {name: channels[name] for name in (*wanted, *found) if name in channels}


def _quantity_column(columns: ColumnPool, names: Sequence[str], reading: Reading) -> int | None:
    """The column whose cells name the quantities, if this could be a long table."""
    if reading.quantity:
        return columns.take(reading.quantity, "--quantity")
    table, labels = columns.table, [reading.column.get(name, name) for name in names]
    found = [
        i
        for i in columns.free
        if not (table.is_numeric(i) or table.is_stamped(i) or is_run(table.headings[i]))
        if any(distance(c, each) is not None for c in set(table.columns[i]) for each in labels)
    ]
    if found:
        return columns.one(found, "the quantities' names", "--quantity")
    if reading.value:
        raise Mistake(f"{table.path}: --value is for a long table, and needs --quantity too.")
    return None


def _labels(
    columns: ColumnPool, column: int, names: Sequence[str], renamed: Mapping[str, str]
) -> dict[str, list[str]]:
    """The cells that stand for each name. The closest spelling wins, as among headings."""
    table, unknown = columns.table, []
    labels: dict[str, list[str]] = {}
    for cell in filter(None, dict.fromkeys(table.columns[column])):
        far = {n: d for n in names if (d := distance(cell, renamed.get(n, n))) is not None}
        nearest = [name for name in far if far[name] == min(far.values())]
        problem = f"could be {listing(nearest, 'or')}" if len(nearest) > 1 else ""
        if not nearest:
            unknown.append(cell)
        elif fold(first := labels.setdefault(nearest[0], [cell])[0]) != fold(cell):
            problem = f"and {quoted(first)} could each be {nearest[0]}"
        elif first != cell:
            labels[nearest[0]].append(cell)
        if problem:
            message = f"{quoted(cell)} {problem}. Rename one, so that they differ by more."
            raise table.mistake(table.columns[column].index(cell), column, message)
    for name in renamed.keys() & set(names) - labels.keys():
        if not columns.has(renamed[name]):
            hint = suggestion(renamed[name], unknown)
            raise Mistake(f"{table.path} has no quantity {quoted(renamed[name])}. {hint}")
    if unknown:
        note(
            f"{table.path}: the rows of {listing(map(quoted, unknown))} are left out, since the "
            "model has no such name. --column NAME=QUANTITY pairs one up."
        )
    for name, cells in labels.items():
        if len(cells) > 1:
            note(f"{table.path}: {listing(map(quoted, cells))} are each taken for {name}.")
    return labels


def _sigma_column(columns: ColumnPool) -> int | None:
    table = columns.table
    named = [i for i in columns.free if is_sigma(table.headings[i]) and table.sample(i)]
    if len(named) > 1:
        raise Mistake(
            f"{table.path}: the noise could be column {listing(map(table.name, named), 'or')}. To "
            f"take the first, pass {table.options('--ignore', named[1:])}."
        )
    return columns.use(named[0]) if named else None


def _value_column(columns: ColumnPool, reserved: Collection[str]) -> int:
    """The column that is headed like a value, or else the only numbers left."""
    table = columns.table
    named = [i for i in columns.free if is_value(table.headings[i]) and table.sample(i)]
    numeric = [i for i in columns.free if columns.may_be_measured(i, reserved)]
    if not (named or numeric):
        raise Mistake(f"{table.path} has no column of values. Add one, headed 'value'.")
    return columns.one(named or numeric, "the values", "--value")
