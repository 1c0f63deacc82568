"""Reading the runs to fit: their measurements, noise, inputs, doses and known parameters.

In the shapes here, `T` is the number of a run's times, and `k` is the length of the data's `names`.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from koopjax import Signal
from koopjax._cli.messages import Mistake, quoted, suggestion
from koopjax._cli.models.doses import Given, dose_table
from koopjax._cli.models.formulas import Formula
from koopjax._cli.models.model import ModelSpec
from koopjax._cli.tables.files.opening import read_table
from koopjax._cli.tables.headings import without_unit
from koopjax._cli.tables.inputs import as_signal
from koopjax._cli.tables.layout.channels import Channel, Series
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.noise import NoiseSource, noise_formulas
from koopjax._cli.tables.layout.records import ITEMS
from koopjax._cli.tables.layout.roles import (
    DOSES,
    TableLayout,
    find_layout,
    list_roles,
    nothing_measured_mistake,
)
from koopjax._cli.tables.notes import counting_notes, note
from koopjax._cli.tables.runs.dosing import order_around_doses, read_doses, start_time
from koopjax._cli.tables.runs.series import Samples, read_samples
from koopjax._cli.tables.runs.timeline import TimeColumns
from koopjax._cli.tables.table import Reading, Table, name_of


@dataclasses.dataclass(frozen=True)
class MeasuredRun:
    """One experiment, with its measurements in order of time.

    Attributes:
        label: What the table calls the run, or "" if no column labels the runs.
        ts: The times `(T,)`. A time is repeated if a quantity was measured more than once at it.
        ys: The measurements `(T, k)`, with NaN where there is none.
        sigma: Their standard deviations `(T, k)`, with 1 where no number gives one.
        censored: `(T, k)`, with 1 where the truth is below the value, -1 where it is above, else 0.
        signal: The inputs, if the model has any.
        known: The value of each parameter that a column gives.
        doses: The doses that the run's dosing records give.
        first: The time of the first measurement, or of the first dosing record of any kind.
        is_reset: Whether the run opens with a dosing record that resets the subject.
    """

    label: str
    ts: np.ndarray
    ys: np.ndarray
    sigma: np.ndarray
    censored: np.ndarray
    signal: Signal | None
    known: dict[str, float]
    doses: list[Given]
    first: float
    is_reset: bool


@dataclasses.dataclass(frozen=True)
class MeasuredData:
    """The runs in a file, and an account of where they came from.

    Attributes:
        runs: The runs that have any measurement, in order of appearance.
        names: The names of the columns of `ys`: every state, and then the measured observations.
        times: The heading of the time column of each measured quantity, by name.
        measured: What the table calls each measured quantity, by name.
        unmeasured: The states that have no measurements.
        weighted: Whether the model or the table gives the standard deviations.
        noise: Each quantity's standard deviation by name, if any is a formula. It then replaces
            the runs' `sigma`, and is otherwise empty.
        table: The table as text.
        timeline: The time columns, and how they were read.
        roles: The roles of each column that is used, in words.
        idle: The lines of the rows that gave no measurement, input or dose.
    """

    runs: list[MeasuredRun]
    names: list[str]
    times: dict[str, str]
    measured: dict[str, str]
    unmeasured: list[str]
    weighted: bool
    noise: dict[str, float | Formula]
    table: Table
    timeline: TimeColumns
    roles: dict[int, list[str]]
    idle: list[int]

    @property
    def time(self) -> str:
        """The heading of the first measured quantity's time column."""
        return next(iter(self.times.values()))

    @property
    def known(self) -> list[str]:
        """The names of the parameters that the table gives, and that are therefore not fitted."""
        return list(self.runs[0].known)


@counting_notes()
def read_runs(path: str, model: ModelSpec, reading: Reading) -> MeasuredData:
    """Read a file of measurements of the model's states and observations, and return its runs."""
    outputs = [*model.states, *model.observations]
    _check_options(model, outputs, reading)
    replicates = [key for key in reading.column if key != name_of(key)]
    columns = ColumnPool(read_table(path, [*outputs, *replicates, *model.inputs], reading))
    layout, reading = find_layout(columns, model, reading)
    table, sources, records = columns.table, layout.noise_sources, layout.records
    dose_times = dose_table(model, model.params, len(model.states))[0]
    samples = read_samples(columns, layout, reading, dose_times)
    measured = {key: channel for key, channel in layout.measured.items() if samples.has_values(key)}
    if not measured:
        raise nothing_measured_mistake(columns, outputs)
    for name in outputs:
        if name not in layout.channels and (hint := columns.pairing_hint(name)):
            note(f"{table.path} has no column for {name}.{hint}")

    # A quantity that has replicates is reported under the headings of the first one.
    channel_of = {name_of(key): channel for key, channel in reversed(measured.items())}
    channel_of = {name: channel_of[name] for name in outputs if name in channel_of}
    names = [name for name in outputs if name in model.states or name in channel_of]
    known = _known_parameters(table, samples, layout, reading)
    runs, idle = [], np.ones(len(table.lines), bool)
    for label, series in samples.runs.items():
        measurements, dose_rows = {key: series[key] for key in measured}, []
        if records is not None:
            dose_rows = read_doses(records, series[DOSES], model, samples.timeline, reading)
        measurements, doses = order_around_doses(measurements, dose_rows)
        sigmas = {
            key: _sigmas(table, key, measurement, sources.get(key), samples)
            for key, measurement in measurements.items()
        }
        ts, ys, sigma, censored = _side_by_side(names, measurements, sigmas, layout.censored)
        if not len(ts):
            note(f"{table.path}: run {quoted(label)} has no measurements, and is left out.")
            continue
        first, is_reset = float(ts[0]), False
        if records is not None and not records.observed.all():
            first = min(first, start_time(records, series.values(), model))
            is_reset = bool(records.resets[samples.rows[label]].any())
        signal = as_signal(table, model, series, np.array([first, ts[-1]]))
        parameters = {name: by_run[label] for name, by_run in known.items()}
        runs.append(
            MeasuredRun(label, ts, ys, sigma, censored, signal, parameters, doses, first, is_reset)
        )
        for used in (series[key] for key in (*measured, *model.inputs)):
            idle[used.rows[~np.isnan(used.values)]] = False
        # The further doses of `ADDL` have a row past the end of the table.
        idle[[row for row, _ in dose_rows if row < len(idle)]] = False
    return MeasuredData(
        runs,
        names,
        times={name: table.headings[channel.time] for name, channel in channel_of.items()},
        measured={name: _quantity_label(name, channel) for name, channel in channel_of.items()},
        unmeasured=[name for name in model.states if name not in channel_of],
        weighted=bool(sources),
        noise=noise_formulas(model, sources),
        table=table,
        timeline=samples.timeline,
        roles=list_roles(columns, layout, {*measured, *model.inputs, *known}),
        idle=np.array(table.lines)[idle].tolist(),
    )


def _check_options(model: ModelSpec, outputs: list[str], reading: Reading) -> None:
    """Refuse a `--column`, `--limit` or `--dose` for a name that cannot take one."""
    reading.require_known([*outputs, *model.inputs, *model.parameters, *ITEMS], outputs)
    for option, names, known in (
        ("--limit", reading.limit, outputs),
        ("--dose", [reading.dose or ""], model.states),
    ):
        for name in (name for name in names if name and name not in known):
            raise Mistake(f"{option}: the model has no {quoted(name)}. {suggestion(name, known)}")


def _quantity_label(name: str, channel: Channel) -> str:
    """Return what the table calls a quantity, or its `name` if the table only numbers it."""
    return name if channel.quantity is not None and channel.heading.isdecimal() else channel.heading


def _known_parameters(
    table: Table, samples: Samples, layout: TableLayout, reading: Reading
) -> dict[str, dict[str, float]]:
    """Return the values of the parameters that the table gives, as `values[name][label]`.

    A parameter's column must have one value for each run. Otherwise the parameter is left to be
    fitted, with a note, or the table is refused if `--column` paired the column with the parameter.
    """
    known = {}
    for name, column in layout.parameter_columns.items():
        try:
            known[name] = {
                label: _value_in_run(table, name, layout, rows, samples.numbers[column])
                for label, rows in samples.rows.items()
            }
        except Mistake as problem:
            if name in reading.column:
                raise
            if without_unit(table.headings[column]) == name:
                note(f"{problem} For now it is fitted, as with --ignore {table.name(column)}.")
            else:  # The heading matched only in another letter case, so it may be something else.
                note(f"{table.about(column)} is not taken for {name}.")
        else:
            can_ignore = name not in reading.column and column not in layout.run_columns
            note(
                f"{table.path} gives each run its own {name}, which is therefore not fitted."
                + f" To fit it, pass --ignore {table.name(column)}." * can_ignore
            )
    return known


def _value_in_run(
    table: Table, name: str, layout: TableLayout, rows: np.ndarray, values: np.ndarray
) -> float:
    """Return a parameter's value in the run with these `rows`, or refuse if it has none or several.

    `values` is the parameter's whole column. It is enough if one of the run's rows has the value.
    """
    column = layout.parameter_columns[name]
    if not len(filled := rows[~np.isnan(values[rows])]):
        message = f"this run has no value of the parameter {name}. Fill one in."
        raise table.mistake(rows[0], column, message)
    if len(changed := filled[values[filled] != values[filled[0]]]):
        message = f"the parameter {name} changes within a run."
        # A full column whose values recur could label the runs.
        if all(table.columns[column]) and 2 * len(np.unique(values[filled])) <= len(filled):
            runs = table.options("--run", [*layout.run_columns, column])
            message += f" If a new run starts here, pass {runs}."
        raise table.mistake(changed[0], column, f"{message} If it varies, move it to [inputs].")
    return float(values[filled[0]])


def _sigmas(
    table: Table, key: str, series: Series, source: NoiseSource | None, samples: Samples
) -> np.ndarray:
    """Return the standard deviation of each value of a series, or 1 where no number gives it."""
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
    sides: Mapping[str, np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Merge the series of one run, each of which has its own times, into arrays on shared times.

    Each time gets as many rows as any one quantity has samples at it, replicates included. A row in
    which nothing is measured is dropped.

    Args:
        names: The quantity for each column of the result.
        series: The run's measured series, by key.
        sigmas: The standard deviation of each sample, by key.
        sides: By key, the censoring of every row of the table, as in `TableLayout.censored`.

    Returns:
        `ts` `(T,)`, and `ys`, `sigma` and `censored`, each `(T, k)`, as in `MeasuredRun`.
    """
    # A quantity's entries are `(4, n)`: the time, value, sigma and censoring of each of its `n`
    # samples.
    entries, slots = {}, {}
    for name in dict.fromkeys(map(name_of, series)):
        replicates = [(key, s) for key, s in series.items() if name_of(key) == name]
        pooled = np.hstack(
            [[s.ts, s.values, sigmas[key], sides[key][s.rows]] for key, s in replicates]
        )
        ts, *_ = entries[name] = pooled[:, np.argsort(pooled[0], kind="stable")]
        # A sample's slot is its time, and the number of samples before it at that time. As one
        # complex number, the pair sorts by the time first and then by that count.
        slots[name] = ts + 1j * (np.arange(len(ts)) - np.searchsorted(ts, ts))
    all_slots = np.unique(np.concatenate(list(slots.values())))
    ys, sigma, censored = (np.full((len(all_slots), len(names)), fill) for fill in (np.nan, 1.0, 0))
    for name, (_, *fields) in entries.items():
        at = np.searchsorted(all_slots, slots[name]), names.index(name)
        ys[at], sigma[at], censored[at] = fields
    has_value = ~np.isnan(ys).all(1)
    return all_slots.real[has_value], ys[has_value], sigma[has_value], censored[has_value]
