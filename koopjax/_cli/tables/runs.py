"""The runs to fit: measurements, their noise, their inputs and their known parameters."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from koopjax import Signal
from koopjax._cli.messages import Mistake, listing, note, quoted, suggestion
from koopjax._cli.models.doses import Given
from koopjax._cli.models.formulas import Formula
from koopjax._cli.models.model import Model
from koopjax._cli.tables.censoring import uncensor
from koopjax._cli.tables.channels import Channel, find_channels
from koopjax._cli.tables.columns import Columns
from koopjax._cli.tables.dosing import given_doses, in_order
from koopjax._cli.tables.files import read_table
from koopjax._cli.tables.inputs import as_signal
from koopjax._cli.tables.known import known_values, parameter_columns
from koopjax._cli.tables.noise import (
    Source,
    noise_formulas,
    sigma_entries,
    sigma_sources,
    sigmas_of,
)
from koopjax._cli.tables.records import ITEMS, Records, observed, take_records
from koopjax._cli.tables.series import DOSES, Series, read_samples
from koopjax._cli.tables.table import Reading, Table, name_of
from koopjax._cli.tables.timeline import Timeline


@dataclasses.dataclass(frozen=True)
class Run:
    """One experiment, in order of time."""

    label: str
    ts: np.ndarray  # (T,)
    ys: np.ndarray  # (T, k), NaN where there is no measurement.
    sigma: np.ndarray  # (T, k)
    censored: np.ndarray  # (T, k), 1 where the truth is below the value and -1 where it is above.
    signal: Signal | None
    known: dict[str, float]  # The parameters that have a column.
    doses: list[Given]

    @property
    def first(self) -> float:
        """The time of the first measurement or dose."""
        return min([float(self.ts[0]), *(dose.time for dose in self.doses)])


@dataclasses.dataclass(frozen=True)
class Data:
    """The runs in a file, and the headings of the columns that they came from."""

    runs: list[Run]
    names: list[str]  # Of the columns of `ys`: every state, then the measured observations.
    times: dict[str, str]
    measured: dict[str, str]
    unmeasured: list[str]
    weighted: bool
    noise: dict[str, float | Formula]  # In place of the runs' `sigma`, if any is a formula.
    table: Table
    timeline: Timeline
    roles: dict[int, list[str]]  # What each column that is used became.
    idle: list[int]  # The lines of the rows that gave nothing.

    @property
    def time(self) -> str:
        return next(iter(self.times.values()))

    @property
    def known(self) -> list[str]:
        return list(self.runs[0].known)


class _Layout(NamedTuple):
    """What each column is for."""

    channels: dict[str, Channel]  # Those that are measured, the inputs, and the doses.
    measured: dict[str, Channel]
    keys: list[int]  # The columns that name the runs.
    records: Records | None
    flags: dict[str, np.ndarray]  # Of the censored rows.
    sources: dict[str, Source]  # Of the noise.
    known: dict[str, int]


def _layout(columns: Columns, model: Model, outputs: list[str], reading: Reading) -> _Layout:
    columns.ignore(reading.ignore)
    records, reading = take_records(columns, model, reading)
    keys = [columns.take(heading, "--run") for heading in reading.run]
    errors = sigma_entries(columns, model)
    channels = find_channels(columns, outputs, model.inputs, reading, model.parameters)
    if not keys and not reading.one_run and (key := columns.run()) is not None:
        keys = [key]
    measured = {key: each for key, each in channels.items() if name_of(key) in outputs}
    if records is not None:
        measured = observed(columns, records, measured)
    flags, table = uncensor(columns, measured, reading), columns.table
    if not (measured := {key: each for key, each in measured.items() if table.sample(each.value)}):
        raise _nothing_measured(columns, outputs)
    channels |= measured
    if records is not None:
        first = next(iter(measured.values()))
        amounts = records.items.get("AMT", first.value)
        channels[DOSES] = Channel("AMT", first.time, amounts, None, ~records.observed)
    if reading.dose and (records is None or not records.numbers["AMT"].any()):
        raise Mistake(f"{table.path} has no doses for --dose. Give their amounts a column AMT.")
    sources = sigma_sources(model, measured, errors)
    known = parameter_columns(columns, model, keys, reading)
    return _Layout(channels, measured, keys, records, flags, sources, known)


def read_runs(path: str, model: Model, reading: Reading) -> Data:
    """The measurements in a file."""
    outputs = [*model.states, *model.observations]
    _check_options(model, outputs, reading)
    repeats = [key for key in reading.column if key != name_of(key)]
    columns = Columns(read_table(path, [*outputs, *repeats, *model.inputs], reading))
    channels, measured, keys, records, flags, sources, known = _layout(
        columns, model, outputs, reading
    )
    if records is not None and keys and not reading.run:  # The layout leaves no doubt of the runs.
        reading = dataclasses.replace(reading, run=[f"#{key + 1}" for key in keys])
    table, sigma_columns = columns.table, [i for i in sources.values() if isinstance(i, int)]
    samples = read_samples(columns, channels, keys, [*sigma_columns, *known.values()], reading)
    filled = {k for s in samples.runs.values() for k in measured if not np.isnan(s[k].values).all()}
    if not (measured := {key: each for key, each in measured.items() if key in filled}):
        raise _nothing_measured(columns, outputs)
    for name in outputs:
        if name not in channels and (hint := columns.absent(name)):
            note(f"{table.path} has no column for {name}.{hint}")
    firsts = {name_of(key): each for key, each in reversed(measured.items())}
    firsts = {name: firsts[name] for name in outputs if name in firsts}
    names = [name for name in outputs if name in model.states or name in firsts]
    values, runs = known_values(table, samples, known, reading), []
    idle = np.ones(len(table.lines), bool)
    for label, series in samples.runs.items():
        doses = []
        if records is not None:
            doses = given_doses(records, series[DOSES], model, samples.timeline, reading)
        own, given = in_order({key: series[key] for key in measured}, doses)
        sigmas = {k: sigmas_of(table, k, s, sources.get(k, 1.0), samples) for k, s in own.items()}
        ts, ys, sigma, censored = _side_by_side(names, own, sigmas, flags)
        if not len(ts):
            note(f"{table.path}: run {quoted(label)} has no measurements, and is left out.")
            continue
        signal = as_signal(table, model, series, np.r_[ts, min([ts[0], *(d.time for d in given)])])
        runs.append(Run(label, ts, ys, sigma, censored, signal, values[label], given))
        for each in (series[name] for name in (*measured, *model.inputs)):
            idle[each.rows[~np.isnan(each.values)]] = False
        idle[[row for row, _ in doses if row < len(idle)]] = False
    roles = [*columns.roles.items(), *((i, "run") for i in keys)]
    roles += [(known[name], name) for name in runs[0].known]
    roles += [(i, f"sigma of {name_of(k)}") for k, i in sources.items() if isinstance(i, int)]
    return Data(
        runs,
        names,
        times={name: table.headings[each.time] for name, each in firsts.items()},
        measured={name: _label(name, each) for name, each in firsts.items()},
        unmeasured=[name for name in model.states if name not in firsts],
        weighted=bool(sources),
        noise=noise_formulas(model, sources),
        table=table,
        timeline=samples.timeline,
        roles=_roles({k: c for k, c in channels.items() if k in (*measured, *model.inputs)}, roles),
        idle=np.array(table.lines)[idle].tolist(),
    )


def _check_options(model: Model, outputs: list[str], reading: Reading) -> None:
    reading.require_known([*outputs, *model.inputs, *model.parameters, *ITEMS], outputs)
    for option, names, known in (
        ("--limit", reading.limit, outputs),
        ("--dose", [reading.dose or ""], model.states),
    ):
        for name in (name for name in names if name and name not in known):
            raise Mistake(f"{option}: the model has no {quoted(name)}. {suggestion(name, known)}")


def _label(name: str, channel: Channel) -> str:
    """What the table calls a quantity, unless that is only the number of a compartment."""
    return name if channel.quantity is not None and channel.heading.isdecimal() else channel.heading


def _roles(channels: Mapping[str, Channel], others: list[tuple[int, str]]) -> dict[int, list[str]]:
    pairs, several = list(others), len({each.time for each in channels.values()}) > 1
    for key, each in channels.items():
        pairs += [(each.value, name_of(key)), (each.time, "time" + f" of {name_of(key)}" * several)]
        if each.quantity is not None:
            pairs.append((each.quantity, "quantity"))
    roles: dict[int, list[str]] = {}
    for column, role in sorted(dict.fromkeys(pairs), key=lambda pair: pair[0]):
        roles.setdefault(column, []).append(role)
    return roles


def _nothing_measured(columns: Columns, names: list[str]) -> Mistake:
    return Mistake(
        f"{columns.table.path} has no measurements of {listing(names, 'or')}. Give at least "
        f"one of them a column of numbers.{columns.absent(names[0])}"
    )


def _side_by_side(
    names: list[str],
    series: Mapping[str, Series],
    sigmas: Mapping[str, np.ndarray],
    flags: Mapping[str, np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The times, values, noise and flags of a run, with a row for each time and each repeat."""
    entries, keys = {}, {}
    for name in dict.fromkeys(map(name_of, series)):
        own = [(k, s) for k, s in series.items() if name_of(k) == name]
        every = np.hstack([[s.ts, s.values, sigmas[k], flags[k][s.rows]] for k, s in own])
        ts, *_ = entries[name] = every[:, np.argsort(every[0], kind="stable")]
        # Complex numbers sort by the time first, and then by the count of its repeats.
        keys[name] = ts + 1j * (np.arange(len(ts)) - np.searchsorted(ts, ts))
    every = np.unique(np.concatenate(list(keys.values())))
    ys, sigma, censored = (np.full((len(every), len(names)), each) for each in (np.nan, 1.0, 0))
    for name, (_, *own_entries) in entries.items():
        at = np.searchsorted(every, keys[name]), names.index(name)
        ys[at], sigma[at], censored[at] = own_entries
    seen = ~np.isnan(ys).all(1)
    return every.real[seen], ys[seen], sigma[seen], censored[seen]
