"""Initial states, from the rows of a table or drawn as the model file says."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from koopjax._cli.messages import Mistake, listing
from koopjax._cli.models.draws import draw
from koopjax._cli.models.model import Model, Quantity
from koopjax._cli.tables.cells.numerals import is_number
from koopjax._cli.tables.files.opening import read_table
from koopjax._cli.tables.headings import distinct, is_time
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.notes import counting_notes, note
from koopjax._cli.tables.table import Reading


@dataclasses.dataclass(frozen=True)
class InitialStates:
    """The initial states, and whatever else belongs to each."""

    names: list[str]
    x0: np.ndarray  # (N, m)
    varying: dict[str, np.ndarray]  # The parameters of which each state has its own value.
    labels: dict[str, Sequence[str]]  # Text to copy to the result.
    path: str
    lines: Sequence[int]

    def name(self, row: int) -> str:
        """A state's first label that is a word, or else its number."""
        words = (cells[row] for cells in self.labels.values() if not is_number(cells[row]))
        return next(filter(None, words), f"run {row + 1}")

    def place(self, row: int) -> str:
        if self.lines:
            return f"{self.path}, line {self.lines[row]}"
        return f"{self.path}, " + (f"draw {row + 1}" if len(self.x0) > 1 else "[initial]")


def spreads(model: Model) -> dict[str, Quantity]:
    """The initial states and parameters that have a range or a normal spread."""
    quantities = {**model.initial, **model.parameters}
    return {n: q for n, q in quantities.items() if isinstance(q, Quantity) and q.is_spread}


def draw_states(model: Model, count: int, seed: int) -> InitialStates:
    """States from the model file alone."""
    if lacking := [name for name in model.states if name not in model.initial]:
        raise Mistake(
            f"there is no initial value for {listing(lacking)}. Give a STATES.csv, or put "
            f"the values under [initial] in {model.path}."
        )
    x0, varying = _completed(model, {}, count, seed)
    labels = {name: _as_text(values) for name, values in varying.items()}
    return InitialStates(model.states, x0, varying, labels, model.path, ())


@counting_notes()
def read_states(
    path: str, model: Model, reading: Reading, start: float, seed: int
) -> InitialStates:
    """The states in a table. The model file supplies what has no column."""
    columns = ColumnPool(read_table(path, [*model.states, *model.parameters], reading))
    table, renamed = columns.table, reading.column
    columns.ignore([h for h in reading.ignore if columns.has(h) or not model.inputs])
    # A column t is the time, and not a parameter T in another letter case.
    own = [p for p in model.parameters if not is_time(p) or p in (*table.headings, *renamed)]
    found = columns.match([*model.states, *own], renamed)
    if not found:
        raise Mistake(
            f"{table.path} has no column for {listing(model.states, 'or')}. Give each state a "
            "column, and each initial state a row."
        )
    drawn = [name for name in spreads(model) if name not in found]
    for name in model.states:
        if name not in found and name not in drawn:
            lack, hint = f"{table.path} has no column for {name}", columns.absent(name)
            if (entry := model.initial.get(name)) is None:
                raise Mistake(f"{lack}.{hint or ' Add one, or give it a value under [initial].'}")
            value = f"{entry.value:g}" if isinstance(entry, Quantity) else "its formula"
            note(f"{lack}, so it starts at {value}, from [initial].{hint}")
    if drawn:
        note(f"{table.path} has no column for {listing(drawn, 'or')}, so each row gets a draw.")
    if parameters := [name for name in model.parameters if name in found]:
        note(f"{table.path} gives each row its own {listing(parameters)}.")
    values = table.numbers(list(found.values()))
    for column in found.values():
        if (missing := np.isnan(values[column])).any():
            message = "the value is missing. Fill it in, or remove the row."
            raise table.mistake(int(missing.argmax()), column, message)
    table.caution(found.values())
    given = {name: values[column] for name, column in found.items()}
    x0, varying = _completed(model, given, len(table.lines), seed)
    labels: dict[str, Sequence[str]] = {}
    for i in sorted([*columns.free, *(found[name] for name in parameters)]):
        if is_time(table.headings[i]) and i in columns.free:
            note(
                f"{table.path}: column {table.name(i)} is only copied. Every row starts at "
                f"t = {start:g}, which --start changes."
            )
        if table.headings[i] or any(table.columns[i]):
            heading = distinct(table.headings[i] or f"column_{i + 1}", list(labels))
            # Parameters are written as numbers: the file may have decimal commas.
            labels[heading] = table.columns[i] if i in columns.free else _as_text(values[i])
    for name in (name for name in varying if name in drawn):
        labels[distinct(name, list(labels))] = _as_text(varying[name])
    return InitialStates(model.states, x0, varying, labels, table.path, table.lines)


def _completed(
    model: Model, given: dict[str, np.ndarray], count: int, seed: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The states, and the parameters that vary, with the model file's values for all not given."""
    values = {n: draw(n, q, count, seed) for n, q in spreads(model).items() if n not in given}
    values |= given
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
    return list(map(repr, values.tolist()))
