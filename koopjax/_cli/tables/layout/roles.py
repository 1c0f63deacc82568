"""Giving every column of a table of measurements its role."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from koopjax._cli.messages import Mistake, listing
from koopjax._cli.models.model import ModelSpec
from koopjax._cli.tables.headings import is_run
from koopjax._cli.tables.layout.censoring import uncensor
from koopjax._cli.tables.layout.channels import Channel, find_channels
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.noise import NoiseSource, sigma_entries, sigma_sources
from koopjax._cli.tables.layout.records import Records, only_measurements, take_records
from koopjax._cli.tables.table import Reading, name_of

DOSES = " doses"
"""The key of the channel of those dosing records that are no measurements: doses, resets and so on.

The space keeps it apart from every name of a model.
"""


@dataclasses.dataclass(frozen=True)
class TableLayout:
    """What each column of a table is for.

    Attributes:
        channels: Every channel by its key: the measured ones, the inputs, and `DOSES`.
        measured: The channels that measure a state or an observation, and are not empty.
        run_columns: The columns whose labels tell the runs apart.
        records: The dosing records, if the table has that layout.
        censored: For each measured channel and each row of the table, 1 if the truth is below the
            value, -1 if it is above, and otherwise 0.
        noise_sources: Where the standard deviations of each measured channel come from, if known.
        parameter_columns: The column of each parameter that has one.
    """

    channels: dict[str, Channel]
    measured: Mapping[str, Channel] = dataclasses.field(default_factory=dict)
    run_columns: Sequence[int] = ()
    records: Records | None = None
    censored: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    noise_sources: Mapping[str, NoiseSource] = dataclasses.field(default_factory=dict)
    parameter_columns: Mapping[str, int] = dataclasses.field(default_factory=dict)


def find_layout(
    columns: ColumnPool, model: ModelSpec, reading: Reading
) -> tuple[TableLayout, Reading]:
    """Give the columns of a table of measurements their roles.

    The order matters, since a column that is taken is not offered again. The columns of `--ignore`,
    of dosing records, of `--run` and of `[sigma]` go first, then the channels with their times,
    and then those that label runs, flag censored values or give parameters.

    Returns:
        The layout, and the user's options together with any options that dosing records imply.
    """
    outputs = [*model.states, *model.observations]
    columns.ignore(reading.ignore)
    records, reading = take_records(columns, model, reading)
    run_columns = [columns.take(heading, "--run") for heading in reading.run]
    sigmas = sigma_entries(columns, model)
    channels = find_channels(columns, outputs, model.inputs, reading, model.parameters)
    table = columns.table
    candidates = [i for i in columns.free if is_run(table.headings[i]) and table.repeats(i)]
    if candidates and not (run_columns or reading.one_run):
        advice = f"If all of them count, pass {table.options('--run', candidates)}. "
        run_columns = [columns.take_only(candidates, "the run", "--run", advice)]
        # The runs of dosing records are treated as if `--run` had named them, so that their curves
        # are not searched for breaks.
        if records is not None:
            reading = dataclasses.replace(reading, run=[f"#{run_columns[0] + 1}"])
    measured = {key: channel for key, channel in channels.items() if name_of(key) in outputs}
    if records is not None:
        measured = only_measurements(columns, records, measured)
    censored = uncensor(columns, measured, reading)
    measured = {
        key: channel for key, channel in measured.items() if columns.table.sample(channel.value)
    }
    if not measured:
        raise nothing_measured_mistake(columns, outputs)
    channels |= measured
    if records is not None:
        first = next(iter(measured.values()))
        amounts = records.items.get("AMT", first.value)
        channels[DOSES] = Channel("AMT", first.time, amounts, None, ~records.observed)
    if reading.dose and (records is None or not records.numbers["AMT"].any()):
        raise Mistake(f"{table.path} has no doses for --dose. Give their amounts a column AMT.")
    sources = sigma_sources(model, measured, sigmas)
    parameters = _parameter_columns(columns, model, run_columns, reading)
    layout = TableLayout(channels, measured, run_columns, records, censored, sources, parameters)
    return layout, reading


def _parameter_columns(
    columns: ColumnPool, model: ModelSpec, run_columns: list[int], reading: Reading
) -> dict[str, int]:
    """Return the columns of numbers that are headed like parameters, by the parameter's name.

    Such a column may also label the runs. So the match is made in a pool of its own, and nothing
    is taken from `columns`.
    """
    table, pool = columns.table, ColumnPool(columns.table)
    paired_headings = list(reading.column.values())
    pool.free = [
        i
        for i in (*columns.free, *run_columns)
        if table.is_numeric(i) or table.headings[i] in paired_headings
    ]
    column_of = pool.match(list(model.parameters), reading.column)
    for name, column in column_of.items():
        if model.parameters[name].per_run:
            raise Mistake(
                f"{table.path} has a column {table.name(column)}, but {model.path} asks to "
                f"estimate {name} for each run. Pass --ignore {table.name(column)}, or remove "
                "per_run = true."
            )
    return column_of


def nothing_measured_mistake(columns: ColumnPool, names: list[str]) -> Mistake:
    """Return the error for a table that has no value of any of the `names`."""
    return Mistake(
        f"{columns.table.path} has no measurements of {listing(names, 'or')}. Give at least "
        f"one of them a column of numbers.{columns.pairing_hint(names[0])}"
    )


def list_roles(
    columns: ColumnPool, layout: TableLayout, used: Collection[str]
) -> dict[int, list[str]]:
    """Return the roles of each used column in words, such as "time" or "sigma of x", for a report.

    `used` holds the keys of the channels, and the names of the parameters, that gave any values.
    """
    channels = {key: channel for key, channel in layout.channels.items() if key in used}
    several_times = len({channel.time for channel in channels.values()}) > 1
    pairs = [*columns.roles.items(), *((i, "run") for i in layout.run_columns)]
    pairs += [(i, name) for name, i in layout.parameter_columns.items() if name in used]
    pairs += [
        (source, f"sigma of {name_of(key)}")
        for key, source in layout.noise_sources.items()
        if isinstance(source, int)
    ]
    for key, channel in channels.items():
        name = name_of(key)
        pairs += [
            (channel.value, name),
            (channel.time, f"time of {name}" if several_times else "time"),
        ]
        if channel.quantity is not None:
            pairs.append((channel.quantity, "quantity"))
    roles: dict[int, list[str]] = {}
    for column, role in sorted(dict.fromkeys(pairs), key=lambda pair: pair[0]):
        roles.setdefault(column, []).append(role)
    return roles
