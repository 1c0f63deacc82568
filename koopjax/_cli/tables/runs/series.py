"""The samples of each channel in each run, on that run's time."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from koopjax._cli.messages import Mistake
from koopjax._cli.tables.cells.numerals import are_codes
from koopjax._cli.tables.doubts.clocks import SecondClocks
from koopjax._cli.tables.doubts.labels import Divisions
from koopjax._cli.tables.doubts.values import LaterDoses, check_units, note_flags
from koopjax._cli.tables.headings import without_unit
from koopjax._cli.tables.layout.channels import Channel, Series
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.roles import DOSES, TableLayout
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.runs.dosing import split_at_resets
from koopjax._cli.tables.runs.labels import group_rows
from koopjax._cli.tables.runs.timeline import Sweep, TimeColumns, read_timeline
from koopjax._cli.tables.table import Reading, Table


class Samples(NamedTuple):
    """The series and the rows of each run, and the numbers in every column that was read."""

    runs: dict[str, dict[str, Series]]
    rows: dict[str, np.ndarray]
    numbers: dict[int, np.ndarray]
    timeline: TimeColumns

    def has(self, name: str) -> bool:
        return any(not np.isnan(series[name].values).all() for series in self.runs.values())


def read_samples(
    columns: ColumnPool, layout: TableLayout, reading: Reading, doses: Sequence[float] = ()
) -> Samples:
    """The channels, split into runs. `doses` are the times at which the model makes them jump."""
    table, channels, keys, records = columns.table, layout.channels, layout.keys, layout.records
    numbers, timeline = _read_columns(table, layout, reading)
    timed = {name: _timed(table, each, numbers, timeline) for name, each in channels.items()}
    filled = np.any([c.rows & ~np.isnan(numbers[c.value]) for c in channels.values()], axis=0)
    identity = [
        *timeline.values,
        *{c.quantity for c in channels.values() if c.quantity is not None},
    ]
    timed_rows = np.flatnonzero(np.any(list(timed.values()), axis=0))
    groups = group_rows(table, keys, timed_rows, identity)
    if records is not None:
        groups = split_at_resets(records, groups)
    check_units(columns, channels.values(), timeline, reading)
    note_flags(columns)
    clocks, later_doses = SecondClocks(columns, timeline, keys, reading), LaterDoses(columns)
    divisions = Divisions(columns, keys, timed_rows, clocks, reading)
    checked, runs, time = _distinct(channels, timed), {}, next(iter(timeline.values))
    for label, rows in groups.items():
        if filled[rows].any():  # A plate reader that was stopped pads the table with 0:00:00.
            rows = rows[rows <= rows[filled[rows]].max()]
        clocks.check_days(time, rows)
        sweeps = {name: (each.time, rows[timed[name][rows]]) for name, each in channels.items()}
        try:
            times = _times(timeline, sweeps)
        except Mistake as error:  # A clock went back, and not past midnight.
            regrouping = divisions.regrouping(rows, timeline.values[time][rows])
            raise Mistake(f"{error} {regrouping}".strip()) from None
        series = {}
        for name, ts in times.items():
            column, at = channels[name].value, sweeps[name][1]
            series[name] = Series(column, at, ts, numbers[column][at])
        given = np.array(doses)
        if records is not None:
            measured = [series[name] for name in layout.measured]
            divisions.check_doses(records.dosed, series[DOSES], measured)
            given = np.r_[given, series[DOSES].ts[records.dosed[series[DOSES].rows]]]
        for name, each in series.items():
            if name in checked and len(each.rows) > 1:
                divisions.check_order(channels[name].time, each)
                clocks.check(channels[name].time, each.rows, each.ts)
                later_doses.check(each.rows, each.ts)
        for name, channel in layout.measured.items():
            divisions.check_curve(channel.time, series[name], np.sort(given))
        runs[label] = {name: each.in_order() for name, each in series.items()}
    return Samples(runs, groups, numbers, timeline)


def _read_columns(
    table: Table, layout: TableLayout, reading: Reading
) -> tuple[dict[int, np.ndarray], TimeColumns]:
    """All the numbers are read at once, since any of them may show the decimal mark."""
    channels = layout.channels
    others = [*(i for i in layout.sources.values() if isinstance(i, int)), *layout.known.values()]
    clocks: dict[int, list[str]] = {each.time: [] for each in channels.values()}
    for name, each in channels.items() if len(clocks) > 1 else ():
        clocks[each.time] += [name, without_unit(each.heading)]
    numeric = [i for i in clocks if not table.is_dated(i, reading.table_unit)]
    numeric += [each.value for each in channels.values()]
    numbers = table.numbers(list(dict.fromkeys([*numeric, *others])))
    for column in dict.fromkeys(each.value for key, each in channels.items() if key != DOSES):
        if (codes := are_codes(values := numbers[column])).any() and not reading.keep_codes:
            note(
                f"{table.about(column)} has {values[codes][0]:g}, which is taken for no value. "
                "If it is one, pass --keep-codes."
            )
            values[codes] = np.nan
    table.caution([*clocks, *numbers])
    return numbers, read_timeline(table, clocks, numbers, reading)


def _timed(
    table: Table, channel: Channel, numbers: Mapping[int, np.ndarray], timeline: TimeColumns
) -> np.ndarray:
    """Which rows of a channel have a time. All that have a value must."""
    untimed = np.isnan(timeline.values[channel.time])
    if (orphans := channel.rows & untimed & ~np.isnan(numbers[channel.value])).any():
        message = "the time is missing. Fill it in, or remove the row."
        raise table.unreadable(int(orphans.argmax()), channel.time, message)
    return channel.rows & ~untimed


def _distinct(channels: Mapping[str, Channel], timed: Mapping[str, np.ndarray]) -> set[str]:
    """One channel for each set of times, so that a doubt is raised once."""
    names = [name for name in channels if name != DOSES]
    # In a long table, an input with a column of its own repeats the times of every quantity.
    names = [name for name in names if channels[name].quantity is not None] or names
    return set({(channels[n].time, timed[n].tobytes()): n for n in reversed(names)}.values())


def _times(timeline: TimeColumns, sweeps: Mapping[str, Sweep]) -> dict[str, np.ndarray]:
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
