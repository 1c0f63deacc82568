"""The samples of each channel in each run, on that run's time."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from koopjax._cli.tables.channels import Channel
from koopjax._cli.tables.columns import Columns
from koopjax._cli.tables.doubts import Doubts
from koopjax._cli.tables.headings import without_unit
from koopjax._cli.tables.labels import group_rows
from koopjax._cli.tables.table import Reading
from koopjax._cli.tables.timeline import Sweep, Timeline, is_dated, read_timeline

DOSES = " doses"
"""The key of the channel of the records that are no measurements. No model has such a name."""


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
    timeline: Timeline


def read_samples(
    columns: Columns,
    channels: Mapping[str, Channel],
    keys: Sequence[int],
    others: Sequence[int],
    reading: Reading,
) -> Samples:
    """The channels, split into runs by the columns `keys`. The columns `others` are read too."""
    table = columns.table
    clocks: dict[int, list[str]] = {each.time: [] for each in channels.values()}
    for name, each in channels.items() if len(clocks) > 1 else ():
        clocks[each.time] += [name, without_unit(each.heading)]
    numeric = [i for i in clocks if not is_dated(table, i, reading)]
    numeric += [each.value for each in channels.values()]
    numbers = table.numbers(list(dict.fromkeys([*numeric, *others])))
    timeline = read_timeline(table, clocks, numbers, reading)
    table.caution([*clocks, *numbers])
    timed = {}
    for name, channel in channels.items():
        untimed = np.isnan(timeline.values[channel.time])
        if (orphans := channel.rows & untimed & ~np.isnan(numbers[channel.value])).any():
            message = "the time is missing. Fill it in, or remove the row."
            raise table.unreadable(int(orphans.argmax()), channel.time, message)
        timed[name] = channel.rows & ~untimed
    rows = np.flatnonzero(np.any(list(timed.values()), axis=0))
    quantity = [each.quantity for each in channels.values() if each.quantity is not None]
    # In a long table, an input with a column of its own repeats the times of every quantity.
    checked = [n for n, each in channels.items() if each.quantity is not None or not quantity]
    runs: dict[str, dict[str, Series]] = {}
    doubts = Doubts(columns, timeline, keys, reading)
    for label, own in group_rows(table, keys, rows, [*clocks, *quantity[:1]]).items():
        sweeps = {name: (channels[name].time, own[timed[name][own]]) for name in channels}
        doubts.check_days(next(iter(clocks)), own)
        times, seen = _times(timeline, sweeps), set()
        for name in checked:
            column, at = sweeps[name]
            if name != DOSES and (column, at.tobytes()) not in seen:
                seen.add((column, at.tobytes()))
                doubts.check(column, at, times[name], numbers[channels[name].value][at])
        runs[label] = {}
        for name, (_, at) in sweeps.items():
            order, column = np.argsort(times[name], kind="stable"), channels[name].value
            at = at[order]
            runs[label][name] = Series(column, at, times[name][order], numbers[column][at])
    return Samples(runs, numbers, timeline)


def _times(timeline: Timeline, sweeps: Mapping[str, Sweep]) -> dict[str, np.ndarray]:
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
    return {name: by_key[keys[name]] for name in sweeps}


def _are_interleaved(sweeps: Sequence[Sweep]) -> bool:
    """Whether channels share a time column, and their rows alternate in it."""
    spans = sorted((rows[0], rows[-1]) for _, rows in sweeps if len(rows))
    overlap = any(later[0] < earlier[1] for earlier, later in itertools.pairwise(spans))
    return overlap and len({column for column, _ in sweeps}) == 1
