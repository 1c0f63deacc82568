"""Finding where a table keeps each measured quantity and each input.

In a wide table that is a column of its own, and in a long table it is some of the rows of a shared
column. A `Channel` describes either, so that the later steps need not tell the two layouts apart.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from koopjax._cli.messages import Mistake, fold, listing, quoted, suggestion
from koopjax._cli.tables.cells.numerals import is_missing
from koopjax._cli.tables.headings import is_run, is_sigma, is_value, spelling_distance, without_unit
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.replicates import take_replicates
from koopjax._cli.tables.layout.times import likely_time, settled_time, take_time_columns
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.table import Reading, name_of


class Channel(NamedTuple):
    """The columns of one quantity, and the rows that count for it.

    Attributes:
        heading: What the table calls the quantity: a heading, or a cell in a long table.
        time: The column of its times.
        value: The column of its values.
        sigma: The column of its standard deviations, if it is in a long table that has one.
        rows: A mask of the table's rows that belong to it.
        quantity: The column whose cells name it, if it is in a long table.
    """

    heading: str
    time: int
    value: int
    sigma: int | None
    rows: np.ndarray
    quantity: int | None = None


class Series(NamedTuple):
    """The `n` samples of one channel in one run.

    Attributes:
        column: The column of the values.
        rows: The table's row for each sample, `(n,)`.
        ts: The times `(n,)`, in the unit of the equations.
        values: The values `(n,)`, with NaN for a missing one.
    """

    column: int
    rows: np.ndarray
    ts: np.ndarray
    values: np.ndarray

    def in_order(self) -> "Series":
        """Return the series sorted by time. Samples at the same time keep their order."""
        order = np.argsort(self.ts, kind="stable")
        return Series(self.column, self.rows[order], self.ts[order], self.values[order])

    def without_gaps(self) -> "Series":
        """Return the series without the samples whose value is missing."""
        kept = ~np.isnan(self.values)
        return Series(self.column, self.rows[kept], self.ts[kept], self.values[kept])


def find_channels(
    columns: ColumnPool,
    names: Sequence[str],
    inputs: Sequence[str],
    reading: Reading,
    reserved: Collection[str] = (),
) -> dict[str, Channel]:
    """Take the columns of the quantities that the table has, and return their channels by key.

    The table is read as a wide one if a name heads a column, unless `--quantity` or `--value` says
    otherwise. Failing that, it is a long one if some column has the names in its cells.

    Args:
        columns: The table's columns, from which those that are used are taken.
        names: The quantities that may be measured. A replicate gets a key such as `x 2`.
        inputs: The model's inputs, each of which must have a channel.
        reading: The user's options.
        reserved: Names that mean something else, such as parameters. A column that one of them
            heads is not taken for a replicate, nor guessed to hold the values of a long table.
    """
    replicates = [key for key in reading.column if key not in names and name_of(key) in names]
    time, wanted = settled_time(columns, reading), [*names, *replicates, *inputs]
    table, channels = columns.table, {}
    # A heading that is exactly `t` or another name does not count as this name in another letter
    # case. So the time `t` is not taken for a state `T`, nor an input `u` for a state `U`.
    claimed = {"t", *wanted, *reserved}
    has_named_column = any(
        spelling_distance(heading, reading.column.get(name, name)) is not None
        for name in names or inputs
        for heading in table.headings
        if without_unit(heading) not in claimed - {name} or name in reading.column
    )
    is_wide = has_named_column and not (reading.quantity or reading.value)
    if not is_wide and (quantity := _quantity_column(columns, wanted, reading)) is not None:
        value = columns.take(reading.value, "--value") if reading.value else None
        labels = _quantity_labels(columns, quantity, wanted, reading.column)
        # Even in a long table, an input may have a column of its own.
        column_of = columns.match(
            [name for name in inputs if name not in labels], reading.column, keep_time=time is None
        )
        time = likely_time(columns) if time is None else time
        sigma, time_of = _sigma_column(columns), dict.fromkeys(column_of, time)
        value = _value_column(columns, reserved) if value is None else value
        cells = np.array(table.columns[quantity], object)
        for row in np.flatnonzero(cells == "").tolist():
            if not is_missing(table.columns[value][row]):
                raise table.mistake(row, quantity, "the quantity is missing. Name it in every row.")
        for name, spellings in labels.items():
            channels[name] = Channel(
                spellings[0], time, value, sigma, np.isin(cells, spellings), quantity
            )
    else:
        column_of = columns.match(wanted, reading.column, keep_time=time is None)
        column_of |= take_replicates(
            columns,
            {name: column_of[name] for name in names if name in column_of},
            reading,
            reserved,
        )
        time_of = take_time_columns(columns, column_of, time) if column_of else {}
    all_rows = np.ones(len(table.lines), bool)
    channels |= {
        key: Channel(table.headings[i], time_of[key], i, None, all_rows)
        for key, i in column_of.items()
    }
    for name in inputs:
        if name not in channels:
            hint = columns.pairing_hint(name) or " Add one."
            raise Mistake(f"{table.path} has no column for the input {name}.{hint}")
    return {key: channels[key] for key in (*wanted, *column_of) if key in channels}


def _quantity_column(columns: ColumnPool, names: Sequence[str], reading: Reading) -> int | None:
    """Take the column whose cells name the quantities, or return `None` if there is none."""
    if reading.quantity:
        return columns.take(reading.quantity, "--quantity")
    table, labels = columns.table, [reading.column.get(name, name) for name in names]
    candidates = [
        i
        for i in columns.free
        if not (table.is_numeric(i) or table.is_stamped(i) or is_run(table.headings[i]))
        if any(
            spelling_distance(cell, label) is not None
            for cell in set(table.columns[i])
            for label in labels
        )
    ]
    if candidates:
        return columns.take_only(candidates, "the quantities' names", "--quantity")
    if reading.value:
        raise Mistake(f"{table.path}: --value is for a long table, and needs --quantity too.")
    return None


def _quantity_labels(
    columns: ColumnPool, column: int, names: Sequence[str], renamed: Mapping[str, str]
) -> dict[str, list[str]]:
    """Return the texts that stand for each name in a long table's column of quantities.

    Each text goes to the name that it spells most closely, as a heading does. A name may have
    several texts only if they differ in no more than case and spacing. `renamed` holds the user's
    pairings from `--column`.
    """
    table, unknown = columns.table, []
    labels: dict[str, list[str]] = {}
    for cell in filter(None, dict.fromkeys(table.columns[column])):
        distances = {
            name: distance
            for name in names
            if (distance := spelling_distance(cell, renamed.get(name, name))) is not None
        }
        nearest = [name for name in distances if distances[name] == min(distances.values())]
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
    """Take a long table's column of standard deviations, or return `None` if it has none."""
    table = columns.table
    named = [i for i in columns.free if is_sigma(table.headings[i]) and table.sample(i)]
    if len(named) > 1:
        raise Mistake(
            f"{table.path}: the noise could be column {listing(map(table.name, named), 'or')}. To "
            f"take the first, pass {table.options('--ignore', named[1:])}."
        )
    return columns.use(named[0]) if named else None


def _value_column(columns: ColumnPool, reserved: Collection[str]) -> int:
    """Take a long table's column of values: by its heading, or as the only numeric one left."""
    table = columns.table
    named = [i for i in columns.free if is_value(table.headings[i]) and table.sample(i)]
    numeric = [i for i in columns.free if columns.may_be_measured(i, reserved)]
    if not (named or numeric):
        raise Mistake(f"{table.path} has no column of values. Add one, headed 'value'.")
    return columns.take_only(named or numeric, "the values", "--value")
