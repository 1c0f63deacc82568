"""Reading the samples of each channel in each run, on that run's own time axis."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from koopjax._cli.messages import Mistake
from koopjax._cli.tables.cells.numerals import are_missing_codes
from koopjax._cli.tables.doubts.clocks import SecondClocks
from koopjax._cli.tables.doubts.labels import UnusedLabels
from koopjax._cli.tables.doubts.values import LaterDoses, check_units, note_flags
from koopjax._cli.tables.headings import without_unit
from koopjax._cli.tables.layout.channels import Channel, Series
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.roles import DOSES, TableLayout
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.runs.dosing import split_at_resets
from koopjax._cli.tables.runs.labels import group_rows
from koopjax._cli.tables.runs.timeline import TimeCells, TimeColumns, read_timeline
from koopjax._cli.tables.table import Reading, Table


class Samples(NamedTuple):
    """The numbers in a table, split into runs.

    Attributes:
        runs: The series as `runs[label][key]`, each in order of time.
        rows: The indices of each run's rows, by its label.
        numbers: The value in every row, for each column of numbers that was read.
        timeline: The time columns, and how they were read.
    """

    runs: dict[str, dict[str, Series]]
    rows: dict[str, np.ndarray]
    numbers: dict[int, np.ndarray]
    timeline: TimeColumns

    def has_values(self, key: str) -> bool:
        """Return whether a channel has a value in any run."""
        return any(not np.isnan(series[key].values).all() for series in self.runs.values())


def read_samples(
    columns: ColumnPool, layout: TableLayout, reading: Reading, dose_times: Sequence[float] = ()
) -> Samples:
    """Read the channels as numbers, split them into runs, and check each run with `doubts/`.

    `dose_times` are the times of the model's own doses. A jump in the values at one of them is no
    sign of another run.
    """
    table, channels = columns.table, layout.channels
    run_columns, records = layout.run_columns, layout.records
    numbers, timeline = _read_columns(table, layout, reading)

    # Group the rows that have a time into runs.
    has_time = {
        key: _rows_with_time(table, channel, numbers, timeline) for key, channel in channels.items()
    }
    has_value = np.any([c.rows & ~np.isnan(numbers[c.value]) for c in channels.values()], axis=0)
    sample_columns = [
        *timeline.values,
        *{channel.quantity for channel in channels.values() if channel.quantity is not None},
    ]
    timed_rows = np.flatnonzero(np.any(list(has_time.values()), axis=0))
    groups = group_rows(table, run_columns, timed_rows, sample_columns)
    if records is not None:
        groups = split_at_resets(records, groups)

    # Check the unused columns as a whole, and prepare the checks that are made on each run.
    check_units(columns, channels.values(), timeline, reading)
    note_flags(columns)
    clocks, later_doses = SecondClocks(columns, timeline, run_columns, reading), LaterDoses(columns)
    unused_labels = UnusedLabels(columns, run_columns, timed_rows, clocks, reading)
    checked, runs, time = _keys_to_check(channels, has_time), {}, next(iter(timeline.values))

    for label, rows in groups.items():
        # Drop empty rows at the end: a plate reader that was stopped pads its table with 0:00:00.
        if has_value[rows].any():
            rows = rows[rows <= rows[has_value[rows]].max()]
        clocks.check_days(time, rows)
        time_cells = {
            key: (channel.time, rows[has_time[key][rows]]) for key, channel in channels.items()
        }
        try:
            times = _channel_times(timeline, time_cells)
        except Mistake as error:  # A clock went back, and not by passing midnight.
            advice = unused_labels.regrouping_advice(rows, timeline.values[time][rows])
            raise Mistake(f"{error} {advice}".strip()) from None
        series = {}
        for key, ts in times.items():
            column, channel_rows = channels[key].value, time_cells[key][1]
            series[key] = Series(column, channel_rows, ts, numbers[column][channel_rows])
        jump_times = np.array(dose_times)
        if records is not None:
            measured = [series[key] for key in layout.measured]
            unused_labels.check_doses(records.dosed, series[DOSES], measured)
            jump_times = np.r_[jump_times, series[DOSES].ts[records.dosed[series[DOSES].rows]]]
        for key, samples in series.items():
            if key in checked and len(samples.rows) > 1:
                unused_labels.check_order(channels[key].time, samples)
                clocks.check(channels[key].time, samples.rows, samples.ts)
                later_doses.check(samples.rows, samples.ts)
        for key, channel in layout.measured.items():
            unused_labels.check_curve(channel.time, series[key], np.sort(jump_times))
        runs[label] = {key: samples.in_order() for key, samples in series.items()}
    return Samples(runs, groups, numbers, timeline)


def _read_columns(
    table: Table, layout: TableLayout, reading: Reading
) -> tuple[dict[int, np.ndarray], TimeColumns]:
    """Return the values in each column of numbers that the layout uses, and the times.

    All the numbers are read at once, since any of them may show the decimal mark. A code for a
    missing value, such as -9999, becomes NaN.
    """
    channels = layout.channels
    other_columns = [
        *(source for source in layout.noise_sources.values() if isinstance(source, int)),
        *layout.parameter_columns.values(),
    ]
    # Where there are several time columns, each heading may mention the channels that it is for.
    time_columns: dict[int, list[str]] = {channel.time: [] for channel in channels.values()}
    for key, channel in channels.items() if len(time_columns) > 1 else ():
        time_columns[channel.time] += [key, without_unit(channel.heading)]
    numeric = [i for i in time_columns if not table.is_dated(i, reading.table_unit)]
    numeric += [channel.value for channel in channels.values()]
    numbers = table.numbers(list(dict.fromkeys([*numeric, *other_columns])))
    for column in dict.fromkeys(channel.value for key, channel in channels.items() if key != DOSES):
        if (
            is_code := are_missing_codes(values := numbers[column])
        ).any() and not reading.keep_codes:
            note(
                f"{table.about(column)} has {values[is_code][0]:g}, which is taken for no value. "
                "If it is one, pass --keep-codes."
            )
            values[is_code] = np.nan
    table.note_cautions([*time_columns, *numbers])
    return numbers, read_timeline(table, time_columns, numbers, reading)


def _rows_with_time(
    table: Table, channel: Channel, numbers: Mapping[int, np.ndarray], timeline: TimeColumns
) -> np.ndarray:
    """Return a mask of a channel's rows that have a time. A value without a time is refused."""
    untimed = np.isnan(timeline.values[channel.time])
    if (untimed_values := channel.rows & untimed & ~np.isnan(numbers[channel.value])).any():
        message = "the time is missing. Fill it in, or remove the row."
        raise table.unreadable(int(untimed_values.argmax()), channel.time, message)
    return channel.rows & ~untimed


def _keys_to_check(channels: Mapping[str, Channel], has_time: Mapping[str, np.ndarray]) -> set[str]:
    """Return the key of the first channel with each set of times, so that each is checked once."""
    keys = [key for key in channels if key != DOSES]
    # In a long table, an input with a column of its own repeats the times of every quantity.
    keys = [key for key in keys if channels[key].quantity is not None] or keys
    return set(
        {(channels[key].time, has_time[key].tobytes()): key for key in reversed(keys)}.values()
    )


def _channel_times(
    timeline: TimeColumns, time_cells: Mapping[str, TimeCells]
) -> dict[str, np.ndarray]:
    """Return the times of each channel of one run by its key, in the order of the rows."""
    # Channels often share their cells, and each distinct set of cells is converted only once.
    signatures = {key: (column, rows.tobytes()) for key, (column, rows) in time_cells.items()}
    by_signature = {signatures[key]: cells for key, cells in time_cells.items()}
    distinct = list(by_signature.values())
    if not any(len(rows) for _, rows in distinct):
        return {key: np.empty(0) for key in time_cells}
    if _are_interleaved(distinct):
        # The rows of all the channels together show where midnight is.
        all_rows = np.unique(np.concatenate([rows for _, rows in distinct]))
        (ts,) = timeline.times([(distinct[0][0], all_rows)])
        times = [ts[np.searchsorted(all_rows, rows)] for _, rows in distinct]
    else:
        times = timeline.times(distinct)
    times_by_signature = dict(zip(by_signature, times, strict=True))
    return {key: times_by_signature[signatures[key]] for key in time_cells}


def _are_interleaved(time_cells: Sequence[TimeCells]) -> bool:
    """Return whether the channels share one time column, and their rows are mixed in it."""
    spans = sorted((rows[0], rows[-1]) for _, rows in time_cells if len(rows))
    overlap = any(later[0] < earlier[1] for earlier, later in itertools.pairwise(spans))
    return overlap and len({column for column, _ in time_cells}) == 1
