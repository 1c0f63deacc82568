"""Time series from a table: the runs to fit, and the inputs that drive a model."""

import argparse
import dataclasses
from collections.abc import Mapping

import numpy as np

from koopjax import Signal
from koopjax._cli.commands import options
from koopjax._cli.messages import Mistake, listing, note, quoted
from koopjax._cli.models.model import Model
from koopjax._cli.tables.columns import Columns
from koopjax._cli.tables.table import Table


@dataclasses.dataclass(frozen=True)
class Run:
    """One experiment, in order of time."""

    label: str
    ts: np.ndarray  # (T,)
    ys: np.ndarray  # (T, m), NaN where there is no measurement.
    sigma: np.ndarray  # (T, m)
    signal: Signal | None


@dataclasses.dataclass(frozen=True)
class Data:
    """The runs in a file, and the headings of the columns that they came from."""

    runs: list[Run]
    time: str
    measured: dict[str, str]
    unmeasured: list[str]


def read_runs(args: argparse.Namespace, model: Model) -> Data:
    """The measurements in `args.data`."""
    names = [*model.states, *model.inputs]
    renamed = options.renamed(args, names)
    columns = options.open_table(args, args.data, names)
    table = columns.table
    keys = [columns.take(heading, "--run") for heading in args.run]
    errors = {n: columns.take(s, "[sigma]") for n, s in model.sigma.items() if isinstance(s, str)}
    time, found = _time_and(columns, args.time, names, renamed, model)
    if not keys and not args.one_run and (key := columns.run()) is not None:
        keys = [key]
    values = table.numbers([time, *found.values(), *errors.values()])
    nothing = np.full(len(table.lines), np.nan)
    ys = np.stack([values[found[n]] if n in found else nothing for n in model.states], axis=1)
    seen = ~np.isnan(ys)
    measured = [name for name, any_ in zip(model.states, seen.any(0), strict=True) if any_]
    if not measured:
        raise Mistake(
            f"{table.path} has no measurements of {listing(model.states, 'or')}. Give at least "
            f"one of them a column of numbers.{columns.absent(model.states[0])}"
        )
    unmeasured = [name for name in model.states if name not in measured]
    for name in unmeasured:
        if name not in found and (hint := columns.absent(name)):
            note(f"{table.path} has no column for {name}.{hint}")
    sigma = _sigma(table, model, measured, seen, {n: (i, values[i]) for n, i in errors.items()})
    ts, runs = values[time], []
    rows = _timed(table, time, ts, [values[i] for i in found.values()])
    for label, own in _grouped(table, keys, rows).items():
        if not args.one_run:
            _check_order(columns, time, ts, own)
        own = own[np.argsort(ts[own], kind="stable")]
        at = own[seen[own].any(1)]
        if len(at):
            signal = _signal(table, model, found, values, ts, own, ts[at])
            runs.append(Run(label, ts[at], ys[at], sigma[at], signal))
        else:
            note(f"{table.path}: run {quoted(label)} has no measurements, and is left out.")
    headings = {name: table.headings[found[name]] for name in measured}
    return Data(runs, table.headings[time], headings, unmeasured)


def read_inputs(args: argparse.Namespace, model: Model, span: np.ndarray) -> Signal | None:
    """The model's inputs from `args.inputs`, which must cover the times in `span`."""
    if not model.inputs:
        if args.inputs:
            raise Mistake(f"{model.path} has no [inputs]. Name them there, or leave out --inputs.")
        return None
    if not args.inputs:
        raise Mistake(
            f"the model is driven by {listing(model.inputs)}. Pass --inputs FILE, a table with a "
            "column for the time and one for each input."
        )
    columns = options.open_table(args, args.inputs, model.inputs)
    time, found = _time_and(columns, args.time, list(model.inputs), dict(args.column), model)
    values = columns.table.numbers([time, *found.values()])
    ts = values[time]
    rows = _timed(columns.table, time, ts, [values[i] for i in found.values()])
    rows = rows[np.argsort(ts[rows], kind="stable")]
    return _signal(columns.table, model, found, values, ts, rows, span)


def _time_and(
    columns: Columns, heading: str | None, names: list[str], renamed: dict[str, str], model: Model
) -> tuple[int, dict[str, int]]:
    """The column of the time, and those of `names`, among which every input must have one."""
    time = columns.take(heading, "--time") if heading else None
    found = columns.match(names, renamed, keep_time=time is None)
    for name in model.inputs:
        if name not in found:
            hint = columns.absent(name) or " Add one."
            raise Mistake(f"{columns.table.path} has no column for the input {name}.{hint}")
    return columns.time() if time is None else time, found


def _timed(table: Table, time: int, ts: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """The rows with a time. Only one that is otherwise empty may lack it."""
    orphans = np.isnan(ts) & ~np.isnan(others).all(0)
    if orphans.any():
        message = "the time is missing. Fill it in, or remove the row."
        raise table.mistake(int(orphans.argmax()), time, message)
    return np.flatnonzero(~np.isnan(ts))


def _grouped(table: Table, keys: list[int], rows: np.ndarray) -> dict[str, np.ndarray]:
    """The rows of each run, by its label, in order of appearance."""
    groups: dict[str, list[int]] = {}
    for row in rows.tolist():
        cells = [" ".join(table.columns[key][row].split()) for key in keys]
        if "" in cells:
            message = "the run is missing. Name it in every row."
            raise table.mistake(row, keys[cells.index("")], message)
        groups.setdefault(" / ".join(cells), []).append(row)
    return {label: np.array(own) for label, own in groups.items()}


def _check_order(columns: Columns, time: int, ts: np.ndarray, rows: np.ndarray) -> None:
    """Refuse rows that look like several runs, which would otherwise be fitted as one."""
    table, own = columns.table, ts[rows]
    steps = np.diff(own)
    if (steps > 0).all() or (steps < 0).all():
        return
    ordered = (steps >= 0).all() or (steps <= 0).all()
    at = int((steps == 0).argmax() if ordered else (steps < 0).argmax()) + 1
    what = f"the time {own[at]:g} " + ("is repeated" if ordered else f"comes after {own[at - 1]:g}")
    if keys := columns.separating(ts):
        raise table.mistake(
            rows[at],
            time,
            f"{what}. If the rows are several runs, pass --run {table.name(keys[0])}. If they "
            "all come from one initial state, pass --one-run.",
        )
    if not ordered and len(np.unique(own)) < len(own):
        raise table.mistake(
            rows[at],
            time,
            f"{what}. If another run starts here, add a column headed 'run' that names each. If "
            "the rows all come from one initial state, pass --one-run.",
        )
    note(f"{table.path}, line {table.lines[rows[at]]}: {what}. The rows are taken as one run.")


def _sigma(
    table: Table,
    model: Model,
    measured: list[str],
    seen: np.ndarray,
    given: Mapping[str, tuple[int, np.ndarray]],
) -> np.ndarray:
    """The standard deviation of each measurement: all 1 if the model gives none."""
    if model.sigma and (lacking := [name for name in measured if name not in model.sigma]):
        raise Mistake(
            f"{model.path}: [sigma] lacks {listing(lacking)}. Give every measured state a "
            "standard deviation, or none."
        )
    sigma = np.ones(seen.shape)
    for k, name in enumerate(model.states):
        if name in given:
            column, values = given[name]
            if (bad := seen[:, k] & ~(values > 0)).any():
                message = f"the measurement of {name} needs a standard deviation above 0."
                raise table.mistake(int(bad.argmax()), column, message)
            sigma[seen[:, k], k] = values[seen[:, k]]
        else:
            sigma[:, k] = model.sigma.get(name, 1.0)
    return sigma


def _signal(
    table: Table,
    model: Model,
    found: Mapping[str, int],
    values: Mapping[int, np.ndarray],
    ts: np.ndarray,
    rows: np.ndarray,
    span: np.ndarray,
) -> Signal | None:
    """The inputs in `rows`, which are in order of time. Gaps are filled by interpolation."""
    channels, first, last = [], span.min(), span.max()
    for name in model.inputs:
        column = found[name]
        own = rows[~np.isnan(values[column][rows])]
        times, samples = ts[own], values[column][own]
        if (clash := (np.diff(times) == 0) & (np.diff(samples) != 0)).any():
            message = "the input has another value at the same time. Keep one of the two."
            raise table.mistake(own[clash.argmax() + 1], column, message)
        times, kept = np.unique(times, return_index=True)
        samples = samples[kept]
        if model.interpolation == "hold" and len(times) and times[-1] < last:
            times, samples = np.r_[times, last], np.r_[samples, samples[-1]]
        if len(times) < 2 or times[0] > first or times[-1] < last:
            known = f"from {times[0]:.10g} to {times[-1]:.10g}" if len(times) else "at no time"
            raise table.mistake(
                rows[0] if len(rows) else 0,
                column,
                f"the input is given {known}, but is needed from {first:.10g} to {last:.10g}. "
                "Give it a value at both ends.",
            )
        channels.append(Signal(times, samples, model.interpolation))
    if not channels:
        return None
    start, end = max(each.ts[0] for each in channels), min(each.ts[-1] for each in channels)
    knots = np.unique(np.concatenate([each.ts for each in channels]))
    knots = knots[(knots >= start) & (knots <= end)]
    filled = [e.values if np.array_equal(e.ts, knots) else e(knots) for e in channels]
    return Signal(knots, np.stack(filled, axis=1), model.interpolation)
