"""The runs to fit: measurements, their noise, their inputs and their known parameters."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from koopjax import Signal
from koopjax._cli.messages import Mistake, listing, note, quoted
from koopjax._cli.models.model import Model
from koopjax._cli.tables.channels import Channel, find_channels
from koopjax._cli.tables.columns import Columns
from koopjax._cli.tables.files import read_table
from koopjax._cli.tables.headings import without_unit
from koopjax._cli.tables.inputs import as_signal
from koopjax._cli.tables.series import Samples, Series, read_samples
from koopjax._cli.tables.table import Reading, Table


@dataclasses.dataclass(frozen=True)
class Run:
    """One experiment, in order of time."""

    label: str
    ts: np.ndarray  # (T,)
    ys: np.ndarray  # (T, k), NaN where there is no measurement.
    sigma: np.ndarray  # (T, k)
    signal: Signal | None
    known: dict[str, float]  # The parameters that have a column.


@dataclasses.dataclass(frozen=True)
class Data:
    """The runs in a file, and the headings of the columns that they came from."""

    runs: list[Run]
    names: list[str]  # Of the columns of `ys`: every state, then the measured observations.
    times: dict[str, str]
    measured: dict[str, str]
    unmeasured: list[str]
    weighted: bool

    @property
    def time(self) -> str:
        return next(iter(self.times.values()))

    @property
    def known(self) -> list[str]:
        return list(self.runs[0].known)


def read_runs(path: str, model: Model, reading: Reading) -> Data:
    """The measurements in a file."""
    outputs = [*model.states, *model.observations]
    reading.require_known([*outputs, *model.inputs, *model.parameters])
    columns = Columns(read_table(path, [*outputs, *model.inputs], reading))
    keys = [columns.take(heading, "--run") for heading in reading.run]
    headings = dict.fromkeys(each for each in model.sigma.values() if isinstance(each, str))
    errors = {heading: columns.take(heading, "[sigma]") for heading in headings}
    channels = find_channels(columns, outputs, model.inputs, reading, model.parameters)
    table = columns.table
    if not keys and not reading.one_run and (key := columns.run()) is not None:
        keys = [key]
    measured = [n for n in outputs if n in channels and table.sample(channels[n].value)]
    if not measured:
        raise _nothing_measured(columns, outputs)
    sources = _sigma_sources(model, channels, measured, errors)
    known = _parameter_columns(columns, model, keys, reading)
    sigma_columns = [each for each in sources.values() if isinstance(each, int)]
    samples = read_samples(columns, channels, keys, [*sigma_columns, *known.values()], reading)
    filled = {n for s in samples.runs.values() for n in measured if not np.isnan(s[n].values).all()}
    if not (measured := [name for name in measured if name in filled]):
        raise _nothing_measured(columns, outputs)
    for name in outputs:
        if name not in channels and (hint := columns.absent(name)):
            note(f"{table.path} has no column for {name}.{hint}")
    names = [name for name in outputs if name in model.states or name in measured]
    values, runs = _known_values(table, samples, known, reading), []
    for label, series in samples.runs.items():
        own = {name: series[name] for name in measured}
        sigmas = {n: _sigma(table, n, s, sources.get(n, 1.0), samples) for n, s in own.items()}
        ts, ys, sigma = _side_by_side(names, own, sigmas)
        if len(ts):
            signal = as_signal(table, model, series, ts)
            runs.append(Run(label, ts, ys, sigma, signal, values[label]))
        else:
            note(f"{table.path}: run {quoted(label)} has no measurements, and is left out.")
    return Data(
        runs,
        names,
        times={name: table.headings[channels[name].time] for name in measured},
        measured={name: channels[name].heading for name in measured},
        unmeasured=[name for name in model.states if name not in measured],
        weighted=bool(sources),
    )


def _nothing_measured(columns: Columns, names: list[str]) -> Mistake:
    return Mistake(
        f"{columns.table.path} has no measurements of {listing(names, 'or')}. Give at least "
        f"one of them a column of numbers.{columns.absent(names[0])}"
    )


def _side_by_side(
    names: list[str], series: Mapping[str, Series], sigmas: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, values and noise of a run, with a row for each time and each repeat of it."""
    # Complex numbers sort by the time first, and then by the count of its repeats.
    keys = {
        name: each.ts + 1j * (np.arange(len(each.ts)) - np.searchsorted(each.ts, each.ts))
        for name, each in series.items()
    }
    every = np.unique(np.concatenate(list(keys.values())))
    ys, sigma = np.full((len(every), len(names)), np.nan), np.ones((len(every), len(names)))
    for name, each in series.items():
        at = np.searchsorted(every, keys[name]), names.index(name)
        ys[at], sigma[at] = each.values, sigmas[name]
    seen = ~np.isnan(ys).all(1)
    return every.real[seen], ys[seen], sigma[seen]


def _sigma_sources(
    model: Model, channels: Mapping[str, Channel], measured: list[str], errors: Mapping[str, int]
) -> dict[str, int | float]:
    """The noise of each measured name: the index of a column, or a float. `[sigma]` comes first."""
    sources: dict[str, int | float] = {}
    for name in measured:
        if (given := model.sigma.get(name)) is not None:
            sources[name] = errors[given] if isinstance(given, str) else float(given)
        elif (column := channels[name].sigma) is not None:
            sources[name] = column
    if (model.sigma or sources) and (lacking := [n for n in measured if n not in sources]):
        raise Mistake(
            f"{model.path}: [sigma] lacks {listing(lacking)}. Give everything that is measured a "
            "standard deviation, or nothing."
        )
    return sources


def _sigma(
    table: Table, name: str, series: Series, source: int | float, samples: Samples
) -> np.ndarray:
    """The standard deviation of each value of a series."""
    if isinstance(source, float):
        return np.full(len(series.rows), source)
    sigma = np.where(np.isnan(series.values), 1.0, samples.numbers[source][series.rows])
    if (bad := ~(sigma > 0)).any():
        message = f"the measurement of {name} needs a standard deviation above 0."
        raise table.mistake(series.rows[bad.argmax()], source, message)
    return sigma


def _parameter_columns(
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


def _known_values(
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
