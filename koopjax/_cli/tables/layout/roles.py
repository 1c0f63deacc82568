"""The role of every column of a table of measurements, in the order in which they are given."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from koopjax._cli.messages import Mistake, listing
from koopjax._cli.models.model import Model
from koopjax._cli.tables.headings import is_run
from koopjax._cli.tables.layout.censoring import uncensor
from koopjax._cli.tables.layout.channels import Channel, find_channels
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.noise import Source, sigma_entries, sigma_sources
from koopjax._cli.tables.layout.records import Records, observed, take_records
from koopjax._cli.tables.table import Reading, name_of

DOSES = " doses"
"""The key of the channel of the records that are no measurements. No model has such a name."""


@dataclasses.dataclass(frozen=True)
class TableLayout:
    """What each column is for."""

    channels: dict[str, Channel]  # Those that are measured, the inputs, and the doses.
    measured: Mapping[str, Channel] = dataclasses.field(default_factory=dict)
    keys: Sequence[int] = ()  # The columns that name the runs.
    records: Records | None = None
    flags: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # Of censored rows.
    sources: Mapping[str, Source] = dataclasses.field(default_factory=dict)  # Of the noise.
    known: Mapping[str, int] = dataclasses.field(default_factory=dict)  # Columns of parameters.


def find_layout(columns: ColumnPool, model: Model, reading: Reading) -> tuple[TableLayout, Reading]:
    """The layout, and the options with what dosing records imply."""
    outputs = [*model.states, *model.observations]
    columns.ignore(reading.ignore)
    records, reading = take_records(columns, model, reading)
    keys = [columns.take(heading, "--run") for heading in reading.run]
    errors = sigma_entries(columns, model)
    channels = find_channels(columns, outputs, model.inputs, reading, model.parameters)
    table = columns.table
    runs = [i for i in columns.free if is_run(table.headings[i]) and table.repeats(i)]
    if runs and not (keys or reading.one_run):
        both = f"If all of them count, pass {table.options('--run', runs)}. "
        keys = [columns.one(runs, "the run", "--run", both)]
        if records is not None:
            reading = dataclasses.replace(reading, run=[f"#{keys[0] + 1}"])
    measured = {key: each for key, each in channels.items() if name_of(key) in outputs}
    if records is not None:
        measured = observed(columns, records, measured)
    flags = uncensor(columns, measured, reading)
    measured = {key: each for key, each in measured.items() if columns.table.sample(each.value)}
    if not measured:
        raise nothing_measured(columns, outputs)
    channels |= measured
    if records is not None:
        first = next(iter(measured.values()))
        amounts = records.items.get("AMT", first.value)
        channels[DOSES] = Channel("AMT", first.time, amounts, None, ~records.observed)
    if reading.dose and (records is None or not records.numbers["AMT"].any()):
        raise Mistake(f"{table.path} has no doses for --dose. Give their amounts a column AMT.")
    sources = sigma_sources(model, measured, errors)
    known = _parameter_columns(columns, model, keys, reading)
    return TableLayout(channels, measured, keys, records, flags, sources, known), reading


def _parameter_columns(
    columns: ColumnPool, model: Model, keys: list[int], reading: Reading
) -> dict[str, int]:
    """The columns of numbers that are named like parameters. One may also tell the runs apart."""
    table, spare = columns.table, ColumnPool(columns.table)
    named = list(reading.column.values())
    spare.free = [
        i for i in (*columns.free, *keys) if table.is_numeric(i) or table.headings[i] in named
    ]
    found = spare.match(list(model.parameters), reading.column)
    for name, column in found.items():
        if model.parameters[name].per_run:
            raise Mistake(
                f"{table.path} has a column {table.name(column)}, but {model.path} asks to "
                f"estimate {name} for each run. Pass --ignore {table.name(column)}, or remove "
                "per_run = true."
            )
    return found


def nothing_measured(columns: ColumnPool, names: list[str]) -> Mistake:
    return Mistake(
        f"{columns.table.path} has no measurements of {listing(names, 'or')}. Give at least "
        f"one of them a column of numbers.{columns.absent(names[0])}"
    )


def list_roles(
    columns: ColumnPool, layout: TableLayout, used: Collection[str]
) -> dict[int, list[str]]:
    """What each column became, given the channels and the parameters that were `used`."""
    channels = {key: each for key, each in layout.channels.items() if key in used}
    several = len({each.time for each in channels.values()}) > 1
    pairs = [*columns.roles.items(), *((i, "run") for i in layout.keys)]
    pairs += [(i, name) for name, i in layout.known.items() if name in used]
    pairs += [
        (i, f"sigma of {name_of(k)}") for k, i in layout.sources.items() if isinstance(i, int)
    ]
    for key, each in channels.items():
        name = name_of(key)
        pairs += [(each.value, name), (each.time, f"time of {name}" if several else "time")]
        if each.quantity is not None:
            pairs.append((each.quantity, "quantity"))
    roles: dict[int, list[str]] = {}
    for column, role in sorted(dict.fromkeys(pairs), key=lambda pair: pair[0]):
        roles.setdefault(column, []).append(role)
    return roles
