"""The runs to fit: measurements, their noise, their inputs and their known parameters."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from koopjax import Signal
from koopjax._cli.messages import Mistake, quoted, suggestion
from koopjax._cli.models.doses import Given, dose_table
from koopjax._cli.models.formulas import Formula
from koopjax._cli.models.model import Model
from koopjax._cli.tables.files.opening import read_table
from koopjax._cli.tables.headings import without_unit
from koopjax._cli.tables.inputs import as_signal
from koopjax._cli.tables.layout.channels import Channel, Series
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.noise import Source, noise_formulas
from koopjax._cli.tables.layout.records import ITEMS
from koopjax._cli.tables.layout.roles import (
    DOSES,
    TableLayout,
    find_layout,
    list_roles,
    nothing_measured,
)
from koopjax._cli.tables.notes import counting_notes, note
from koopjax._cli.tables.runs.dosing import first_record, given_doses, in_order
from koopjax._cli.tables.runs.series import Samples, read_samples
from koopjax._cli.tables.runs.timeline import TimeColumns
from koopjax._cli.tables.table import Reading, Table, name_of


@dataclasses.dataclass(frozen=True)
class MeasuredRun:
    """One experiment, in order of time."""

    label: str
    ts: np.ndarray  # (T,)
    ys: np.ndarray  # (T, k), NaN where there is no measurement.
    sigma: np.ndarray  # (T, k)
    censored: np.ndarray  # (T, k), 1 where the truth is below the value and -1 where it is above.
    signal: Signal | None
    known: dict[str, float]  # The parameters that have a column.
    doses: list[Given]
    first: float  # The time of the first measurement, or of the first dosing record of any kind.
    is_reset: bool  # Whether a record of a reset opens it.


@dataclasses.dataclass(frozen=True)
class MeasuredData:
    """The runs in a file, and the headings of the columns that they came from."""

    runs: list[MeasuredRun]
    names: list[str]  # Of the columns of `ys`: every state, then the measured observations.
    times: dict[str, str]
    measured: dict[str, str]
    unmeasured: list[str]
    weighted: bool
    noise: dict[str, float | Formula]  # In place of the runs' `sigma`, if any is a formula.
    table: Table
    timeline: TimeColumns
    roles: dict[int, list[str]]  # What each column that is used became.
    idle: list[int]  # The lines of the rows that gave nothing.

    @property
    def time(self) -> str:
        return next(iter(self.times.values()))

    @property
    def known(self) -> list[str]:
        return list(self.runs[0].known)


@counting_notes()
def read_runs(path: str, model: Model, reading: Reading) -> MeasuredData:
    """The measurements in a file."""
    outputs = [*model.states, *model.observations]
    _check_options(model, outputs, reading)
    repeats = [key for key in reading.column if key != name_of(key)]
    columns = ColumnPool(read_table(path, [*outputs, *repeats, *model.inputs], reading))
    layout, reading = find_layout(columns, model, reading)
    table, sources, records = columns.table, layout.sources, layout.records
    dose_times = dose_table(model, model.params, len(model.states))[0]
    samples = read_samples(columns, layout, reading, dose_times)
    measured = {key: each for key, each in layout.measured.items() if samples.has(key)}
    if not measured:
        raise nothing_measured(columns, outputs)
    for name in outputs:
        if name not in layout.channels and (hint := columns.absent(name)):
            note(f"{table.path} has no column for {name}.{hint}")
    # A quantity goes by the first of its replicates.
    firsts = {name_of(key): each for key, each in reversed(measured.items())}
    firsts = {name: firsts[name] for name in outputs if name in firsts}
    names = [name for name in outputs if name in model.states or name in firsts]
    known = _known_values(table, samples, layout, reading)
    runs, idle = [], np.ones(len(table.lines), bool)
    for label, series in samples.runs.items():
        own, doses = {key: series[key] for key in measured}, []
        if records is not None:
            doses = given_doses(records, series[DOSES], model, samples.timeline, reading)
        own, given = in_order(own, doses)
        sigmas = {k: _sigmas(table, k, s, sources.get(k), samples) for k, s in own.items()}
        ts, ys, sigma, censored = _side_by_side(names, own, sigmas, layout.flags)
        if not len(ts):
            note(f"{table.path}: run {quoted(label)} has no measurements, and is left out.")
            continue
        first, is_reset = float(ts[0]), False
        if records is not None and not records.observed.all():
            first = min(first, first_record(records, series.values(), model))
            is_reset = bool(records.resets[samples.rows[label]].any())
        signal = as_signal(table, model, series, np.array([first, ts[-1]]))
        values = {name: by_run[label] for name, by_run in known.items()}
        runs.append(
            MeasuredRun(label, ts, ys, sigma, censored, signal, values, given, first, is_reset)
        )
        for each in (series[name] for name in (*measured, *model.inputs)):
            idle[each.rows[~np.isnan(each.values)]] = False
        idle[[row for row, _ in doses if row < len(idle)]] = False
    return MeasuredData(
        runs,
        names,
        times={name: table.headings[each.time] for name, each in firsts.items()},
        measured={name: _label(name, each) for name, each in firsts.items()},
        unmeasured=[name for name in model.states if name not in firsts],
        weighted=bool(sources),
        noise=noise_formulas(model, sources),
        table=table,
        timeline=samples.timeline,
        roles=list_roles(columns, layout, {*measured, *model.inputs, *known}),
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


def _known_values(
    table: Table, samples: Samples, layout: TableLayout, reading: Reading
) -> dict[str, dict[str, float]]:
    """By name and by run, the values of those parameters that their columns settle."""
    known = {}
    for name, column in layout.known.items():
        try:
            known[name] = {
                label: _constant(table, name, layout, rows, samples.numbers[column])
                for label, rows in samples.rows.items()
            }
        except Mistake as problem:
            if name in reading.column:
                raise
            if without_unit(table.headings[column]) == name:
                note(f"{problem} For now it is fitted, as with --ignore {table.name(column)}.")
            else:  # Only the letter case made it a candidate.
                note(f"{table.about(column)} is not taken for {name}.")
        else:
            spare = name not in reading.column and column not in layout.keys
            note(
                f"{table.path} gives each run its own {name}, which is therefore not fitted."
                + f" To fit it, pass --ignore {table.name(column)}." * spare
            )
    return known


def _constant(
    table: Table, name: str, layout: TableLayout, rows: np.ndarray, values: np.ndarray
) -> float:
    """The value of a parameter in a run, of which one row may give it."""
    column = layout.known[name]
    if not len(given := rows[~np.isnan(values[rows])]):
        message = f"this run has no value of the parameter {name}. Fill one in."
        raise table.mistake(rows[0], column, message)
    if len(changed := given[values[given] != values[given[0]]]):
        message = f"the parameter {name} changes within a run."
        if all(table.columns[column]) and 2 * len(np.unique(values[given])) <= len(given):
            runs = table.options("--run", [*layout.keys, column])
            message += f" If a new run starts here, pass {runs}."
        raise table.mistake(changed[0], column, f"{message} If it varies, move it to [inputs].")
    return float(values[given[0]])


def _sigmas(
    table: Table, key: str, series: Series, source: Source | None, samples: Samples
) -> np.ndarray:
    """The standard deviation of each value of a series, or 1 if no number gives it."""
    if not isinstance(source, int):
        return np.full(len(series.rows), source if isinstance(source, float) else 1.0)
    sigma = np.where(np.isnan(series.values), 1.0, samples.numbers[source][series.rows])
    if (bad := ~(sigma > 0)).any():
        message = f"the measurement of {name_of(key)} needs a standard deviation above 0."
        raise table.mistake(series.rows[bad.argmax()], source, message)
    return sigma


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
