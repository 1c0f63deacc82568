"""The samples of each channel in each run, on that run's time."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from koopjax._cli.messages import note, quoted
from koopjax._cli.tables.channels import Channel
from koopjax._cli.tables.columns import Columns
from koopjax._cli.tables.labels import group_rows
from koopjax._cli.tables.table import Reading
from koopjax._cli.tables.timeline import Sweep, Timeline, is_dated, read_timeline


class Series(NamedTuple):
    """One channel of one run, in order of time. A missing value is NaN."""

    column: int
    rows: np.ndarray
    ts: np.ndarray
    values: np.ndarray


class Samples(NamedTuple):
    """The series of each run by name, and the numbers in every column that was read."""

    runs: dict[str, dict[str, Series]]
    numbers: dict[int, np.ndarray]


def read_samples(
    columns: Columns,
    channels: Mapping[str, Channel],
    keys: Sequence[int],
    others: Sequence[int],
    reading: Reading,
) -> Samples:
    """The channels, split into runs by the columns `keys`. The columns `others` are read too."""
    table = columns.table
    clocks = list(dict.fromkeys(each.time for each in channels.values()))
    numeric = [i for i in clocks if not is_dated(table, i)]
    numeric += [each.value for each in channels.values()]
    numbers = table.numbers(list(dict.fromkeys([*numeric, *others])))
    timeline = read_timeline(table, clocks, numbers, reading)
    timed = {}
    for name, channel in channels.items():
        untimed = np.isnan(timeline.values[channel.time])
        if (orphans := channel.rows & untimed & ~np.isnan(numbers[channel.value])).any():
            message = "the time is missing. Fill it in, or remove the row."
            raise table.mistake(int(orphans.argmax()), channel.time, message)
        timed[name] = channel.rows & ~untimed
    rows = np.flatnonzero(np.any(list(timed.values()), axis=0))
    quantity = [each.quantity for each in channels.values() if each.quantity is not None]
    # In a long table, an input with a column of its own repeats the times of every quantity.
    checked = [n for n, each in channels.items() if each.quantity is not None or not quantity]
    runs: dict[str, dict[str, Series]] = {}
    for label, own in group_rows(table, keys, rows, [*clocks, *quantity[:1]]).items():
        sweeps = {name: (channels[name].time, own[timed[name][own]]) for name in channels}
        times = _times(columns, timeline, sweeps, [] if reading.one_run else checked)
        runs[label] = {}
        for name, (_, at) in sweeps.items():
            order, column = np.argsort(times[name], kind="stable"), channels[name].value
            at = at[order]
            runs[label][name] = Series(column, at, times[name][order], numbers[column][at])
    return Samples(runs, numbers)


def _times(
    columns: Columns, timeline: Timeline, sweeps: Mapping[str, Sweep], checked: Sequence[str]
) -> dict[str, np.ndarray]:
    """The times of each channel of one run, in the order of the rows."""
    keys = {name: (column, rows.tobytes()) for name, (column, rows) in sweeps.items()}
    distinct = {keys[name]: sweep for name, sweep in sweeps.items()}
    own = list(distinct.values())
    if not any(len(rows) for _, rows in own):
        return {name: np.empty(0) for name in sweeps}
    if _are_interleaved(own):  # Then the rows of all channels together show where midnight is.
        every = np.unique(np.concatenate([rows for _, rows in own]))
        (ts,) = timeline.times([(own[0][0], every)])
        times = [ts[np.searchsorted(every, rows)] for _, rows in own]
    else:
        times = timeline.times(own)
    by_key = dict(zip(distinct, times, strict=True))
    for key in dict.fromkeys(keys[name] for name in checked):
        _check_order(columns, *distinct[key], by_key[key], timeline.unit is not None)
    return {name: by_key[keys[name]] for name in sweeps}


def _are_interleaved(sweeps: Sequence[Sweep]) -> bool:
    """Whether channels share a time column, and their rows alternate in it."""
    spans = sorted((rows[0], rows[-1]) for _, rows in sweeps if len(rows))
    overlap = any(later[0] < earlier[1] for earlier, later in itertools.pairwise(spans))
    return overlap and len({column for column, _ in sweeps}) == 1


def _check_order(
    columns: Columns, time: int, rows: np.ndarray, ts: np.ndarray, dated: bool
) -> None:
    """Refuse rows that look like several runs, which would otherwise be fitted as one."""
    table, steps = columns.table, np.diff(ts)
    if (steps > 0).all() or (steps < 0).all():
        return
    ordered = (steps >= 0).all() or (steps <= 0).all()
    at = int((steps == 0).argmax() if ordered else (steps < 0).argmax()) + 1
    before, after = (
        quoted(table.columns[time][rows[i]]) if dated else f"{ts[i]:g}" for i in (at - 1, at)
    )
    what = f"the time {after} " + ("is repeated" if ordered else f"comes after {before}")
    zone = " If the clocks went back, pass --time-zone." * dated
    if keys := columns.separating(rows, ts):
        raise table.mistake(
            rows[at],
            time,
            f"{what}. If the rows are several runs, pass --run {table.name(keys[0])}. If they "
            f"all come from one initial state, pass --one-run.{zone}",
        )
    if not ordered and len(np.unique(ts)) < len(ts):
        raise table.mistake(
            rows[at],
            time,
            f"{what}. If another run starts here, add a column headed 'run' that names each. If "
            f"the rows all come from one initial state, pass --one-run.{zone}",
        )
    note(
        f"{table.path}, line {table.lines[rows[at]]}: {what}. The rows are taken as one run.{zone}"
    )
