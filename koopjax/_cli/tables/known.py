"""The parameters of which a column gives each run its own value."""

from collections.abc import Mapping

import numpy as np

from koopjax._cli.messages import Mistake, note
from koopjax._cli.models.model import Model
from koopjax._cli.tables.columns import Columns
from koopjax._cli.tables.headings import without_unit
from koopjax._cli.tables.series import Samples
from koopjax._cli.tables.table import Reading, Table


def parameter_columns(
    columns: Columns, model: Model, keys: list[int], reading: Reading
) -> dict[str, int]:
    """The columns of numbers that are named like parameters. One may also tell the runs apart."""
    table, spare = columns.table, Columns(columns.table)
    named = list(reading.column.values())
    spare.free = [
        i for i in (*columns.free, *keys) if table.is_numeric(i) or table.headings[i] in named
    ]
    found = spare.match(list(model.parameters), reading.column)
    for name, column in found.items():
        if model.parameters[name].per_run:
            raise Mistake(
                f"{table.path} has a column {table.name(column)}, but {model.path} asks to "
                f"estimate {name} for each run. Remove per_run = true, or rename the column."
            )
    return found


def known_values(
    table: Table, samples: Samples, columns: Mapping[str, int], reading: Reading
) -> dict[str, dict[str, float]]:
    """Each run's value of the parameters that have a column. One row of the run may give it."""
    known: dict[str, dict[str, float]] = {label: {} for label in samples.runs}
    for name, column in columns.items():
        values, problem = {}, None
        for label, series in samples.runs.items():
            rows = np.unique(np.concatenate([each.rows for each in series.values()]))
            given = rows[~np.isnan(samples.numbers[column][rows])]
            own = samples.numbers[column][given]
            if not len(own):
                problem = rows[0], f"this run has no value of the parameter {name}. Fill one in."
            elif (own != own[0]).any():
                problem = (
                    given[(own != own[0]).argmax()],
                    f"the parameter {name} changes within a run. If a new run starts here, pass "
                    f"--run {table.name(column)}. If it varies in time, move it to [inputs]. If "
                    "the column is something else, rename it.",
                )
            else:
                values[label] = float(own[0])
        if problem is None:
            note(f"{table.path} gives each run its own {name}, which is therefore not fitted.")
            for label, value in values.items():
                known[label][name] = value
        elif name in reading.column:
            raise table.mistake(problem[0], column, problem[1])
        elif without_unit(table.headings[column]) == name:
            note(f"{table.mistake(problem[0], column, problem[1])} For now the column is ignored.")
        else:  # Only the letter case made it a candidate.
            note(f"{table.path}: column {table.name(column)} is not taken for {name}.")
    return known
