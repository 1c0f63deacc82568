"""Initial states from a table, one to a row."""

import argparse
import dataclasses
from collections.abc import Sequence

import numpy as np

from koopjax._cli.commands import options
from koopjax._cli.commands.output import distinct
from koopjax._cli.messages import Mistake, listing, note
from koopjax._cli.models.model import Model
from koopjax._cli.tables.headings import is_time


@dataclasses.dataclass(frozen=True)
class States:
    """The initial states, and whatever else their rows hold."""

    names: list[str]
    carried: tuple[str, ...]  # The parameters that have a column.
    x0: np.ndarray  # (N, names + carried)
    labels: dict[str, Sequence[str]]  # The columns that are not states, to copy to the result.
    path: str
    lines: Sequence[int]

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}" if self.lines else f"{self.path}, [initial]"


def read_states(args: argparse.Namespace, model: Model, start: float) -> States:
    """The states in `args.states`. The model's `[initial]` supplies those without a column."""
    renamed = options.renamed(args, [*model.states, *model.parameters, *model.inputs])
    if args.states is None:
        if lacking := [name for name in model.states if name not in model.initial]:
            raise Mistake(
                f"there is no initial value for {listing(lacking)}. Give a STATES.csv, or put "
                f"the values under [initial] in {model.path}."
            )
        x0 = np.array([[model.initial[name].value for name in model.states]])
        return States(model.states, (), x0, {}, model.path, ())
    columns = options.open_table(args, args.states, [*model.states, *model.parameters])
    table = columns.table
    # A column t is the time, and not a parameter T in another letter case.
    own = [p for p in model.parameters if not is_time(p) or p in (*table.headings, *renamed)]
    found = columns.match([*model.states, *own], renamed)
    for name in model.states:
        if name not in found:
            lack, hint = f"{table.path} has no column for {name}", columns.absent(name)
            if name not in model.initial:
                raise Mistake(f"{lack}.{hint or ' Add one, or give it a value under [initial].'}")
            note(f"{lack}, so it starts at {model.initial[name].value:g}, from [initial].{hint}")
    if carried := tuple(name for name in model.parameters if name in found):
        note(f"{table.path} gives each row its own {listing(carried)}.")
    values = table.numbers(list(found.values()))
    x0 = np.empty((len(table.lines), len(model.states) + len(carried)))
    for k, name in enumerate([*model.states, *carried]):
        x0[:, k] = values[found[name]] if name in found else model.initial[name].value
        if (missing := np.isnan(x0[:, k])).any():
            message = "the value is missing. Fill it in, or remove the row."
            raise table.mistake(int(missing.argmax()), found[name], message)
    labels: dict[str, Sequence[str]] = {}
    for i in sorted([*columns.free, *(found[name] for name in carried)]):
        if is_time(table.headings[i]) and i in columns.free:
            note(
                f"{table.path}: column {table.name(i)} is only copied. Every row starts at "
                f"t = {start:g}, which --start changes."
            )
        if table.headings[i] or any(table.columns[i]):
            heading = distinct(table.headings[i] or f"column_{i + 1}", list(labels))
            labels[heading] = table.columns[i]
    for i in (found[name] for name in carried):  # As numbers: the file may have decimal commas.
        labels[table.headings[i]] = list(map(repr, values[i].tolist()))
    return States(model.states, carried, x0, labels, table.path, table.lines)
