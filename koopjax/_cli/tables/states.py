"""Getting the initial states to propagate: from the rows of a table, or drawn at random."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from koopjax._cli.messages import Mistake, listing
from koopjax._cli.models.draws import draw
from koopjax._cli.models.model import ModelSpec, Quantity
from koopjax._cli.tables.cells.numerals import is_number
from koopjax._cli.tables.files.opening import read_table
from koopjax._cli.tables.headings import distinct, is_time
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.notes import counting_notes, note
from koopjax._cli.tables.table import Reading


@dataclasses.dataclass(frozen=True)
class InitialStates:
    """The `N` initial states of an ensemble, and whatever else belongs to each.

    Attributes:
        names: The names of the `m` components of a state.
        x0: The states `(N, m)`.
        varying: By name, the values `(N,)` of each parameter that differs from state to state.
        labels: By heading, the columns of text to copy into the result.
        path: The table or the model file that the states came from.
        lines: The line of the table for each state. It is empty if there was no table.
    """

    names: list[str]
    x0: np.ndarray
    varying: dict[str, np.ndarray]
    labels: dict[str, Sequence[str]]
    path: str
    lines: Sequence[int]

    def name(self, row: int) -> str:
        """Return what to call a state: its first label that is no number, or else `run 3`."""
        words = (cells[row] for cells in self.labels.values() if not is_number(cells[row]))
        return next(filter(None, words), f"run {row + 1}")

    def place(self, row: int) -> str:
        """Return where a state came from, for a message: a line, a draw or `[initial]`."""
        if self.lines:
            return f"{self.path}, line {self.lines[row]}"
        return f"{self.path}, " + (f"draw {row + 1}" if len(self.x0) > 1 else "[initial]")


def spreads(model: ModelSpec) -> dict[str, Quantity]:
    """Return, by name, the initial values and parameters that have a range or a normal spread."""
    quantities = {**model.initial, **model.parameters}
    return {
        name: entry
        for name, entry in quantities.items()
        if isinstance(entry, Quantity) and entry.is_spread
    }


def draw_states(model: ModelSpec, count: int, seed: int) -> InitialStates:
    """Return `count` states from the model file alone, with a draw of whatever has a spread."""
    if lacking := [name for name in model.states if name not in model.initial]:
        raise Mistake(
            f"there is no initial value for {listing(lacking)}. Give a STATES.csv, or put "
            f"the values under [initial] in {model.path}."
        )
    x0, varying = _fill_from_model(model, {}, count, seed)
    labels = {name: _as_text(values) for name, values in varying.items()}
    return InitialStates(model.states, x0, varying, labels, model.path, ())


@counting_notes()
def read_states(
    path: str, model: ModelSpec, reading: Reading, start: float, seed: int
) -> InitialStates:
    """Return the initial states in a table, one from each row.

    A column may also give each row its own value of a parameter. The model file supplies whatever
    has no column, and `seed` is for what it draws. The other columns are kept as labels. A time
    column is only a label too, and gets a note that every state starts at the time `start`.
    """
    columns = ColumnPool(read_table(path, [*model.states, *model.parameters], reading))
    table, renamed = columns.table, reading.column
    # If the model has inputs, an `--ignore` may be meant for their table.
    columns.ignore(
        [heading for heading in reading.ignore if columns.has(heading) or not model.inputs]
    )
    # A column `t` is the time, and not a parameter `T` in another letter case.
    sought_parameters = [
        name
        for name in model.parameters
        if not is_time(name) or name in (*table.headings, *renamed)
    ]
    column_of = columns.match([*model.states, *sought_parameters], renamed)
    if not column_of:
        raise Mistake(
            f"{table.path} has no column for {listing(model.states, 'or')}. Give each state a "
            "column, and each initial state a row."
        )
    drawn = [name for name in spreads(model) if name not in column_of]
    for name in model.states:
        if name not in column_of and name not in drawn:
            lack, hint = f"{table.path} has no column for {name}", columns.pairing_hint(name)
            if (entry := model.initial.get(name)) is None:
                raise Mistake(f"{lack}.{hint or ' Add one, or give it a value under [initial].'}")
            value = f"{entry.value:g}" if isinstance(entry, Quantity) else "its formula"
            note(f"{lack}, so it starts at {value}, from [initial].{hint}")
    if drawn:
        note(f"{table.path} has no column for {listing(drawn, 'or')}, so each row gets a draw.")
    if parameters := [name for name in model.parameters if name in column_of]:
        note(f"{table.path} gives each row its own {listing(parameters)}.")
    values = table.numbers(list(column_of.values()))
    for column in column_of.values():
        if (missing := np.isnan(values[column])).any():
            message = "the value is missing. Fill it in, or remove the row."
            raise table.mistake(int(missing.argmax()), column, message)
    table.note_cautions(column_of.values())
    from_table = {name: values[column] for name, column in column_of.items()}
    x0, varying = _fill_from_model(model, from_table, len(table.lines), seed)
    labels: dict[str, Sequence[str]] = {}
    for i in sorted([*columns.free, *(column_of[name] for name in parameters)]):
        if is_time(table.headings[i]) and i in columns.free:
            note(
                f"{table.path}: column {table.name(i)} is only copied. Every row starts at "
                f"t = {start:g}, which --start changes."
            )
        if table.headings[i] or any(table.columns[i]):
            heading = distinct(table.headings[i] or f"column_{i + 1}", list(labels))
            # Parameters are written afresh from their values, as the file may have decimal commas.
            labels[heading] = table.columns[i] if i in columns.free else _as_text(values[i])
    for name in (name for name in varying if name in drawn):
        labels[distinct(name, list(labels))] = _as_text(varying[name])
    return InitialStates(model.states, x0, varying, labels, table.path, table.lines)


def _fill_from_model(
    model: ModelSpec, from_table: dict[str, np.ndarray], count: int, seed: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Complete a table's values with the model file's draws, constants and formulas.

    Returns:
        The states `(count, m)`, and by name the values `(count,)` of the parameters that vary.
    """
    values = {
        name: draw(name, quantity, count, seed)
        for name, quantity in spreads(model).items()
        if name not in from_table
    }
    values |= from_table
    varying = {name: values[name] for name in model.parameters if name in values}
    x0 = np.empty((count, len(model.states)))
    for k, name in enumerate(model.states):
        if name in values:
            x0[:, k] = values[name]
        elif isinstance(entry := model.initial[name], Quantity):
            x0[:, k] = entry.value
        else:
            (x0[:, k],) = model.evaluate([entry], {**model.params, **varying})
            if (bad := ~np.isfinite(x0[:, k])).any():
                raise Mistake(
                    f"{model.path}: the formula for {name} under [initial] is not finite for "
                    f"state {bad.argmax() + 1}. Check the values of its parameters."
                )
    return x0, varying


def _as_text(values: np.ndarray) -> Sequence[str]:
    """Return each value as the shortest text that reads back exactly."""
    return list(map(repr, values.tolist()))
