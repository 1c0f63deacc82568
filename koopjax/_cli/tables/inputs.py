"""Reading the sampled inputs that drive a model, as a `Signal`."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from koopjax import Signal
from koopjax._cli.messages import Mistake, listing
from koopjax._cli.models.model import ModelSpec
from koopjax._cli.tables.files.opening import read_table
from koopjax._cli.tables.layout.channels import Series, find_channels
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.roles import TableLayout
from koopjax._cli.tables.notes import counting_notes
from koopjax._cli.tables.runs.series import read_samples
from koopjax._cli.tables.table import Reading, Table


@counting_notes()
def read_inputs(
    path: str | None, model: ModelSpec, reading: Reading, span: np.ndarray
) -> Signal | None:
    """Return the model's inputs from a table of their own, or `None` if it has no inputs.

    `path` is the file of `--inputs`, if one was given. Its samples must cover the times in `span`.
    """
    if not model.inputs:
        if path:
            raise Mistake(f"{model.path} has no [inputs]. Name them there, or leave out --inputs.")
        return None
    if not path:
        raise Mistake(
            f"the model is driven by {listing(model.inputs)}. Pass --inputs FILE, a table with a "
            "column for the time and one for each input."
        )
    reading = dataclasses.replace(reading, one_run=True, anchored=True)
    columns = ColumnPool(read_table(path, model.inputs, reading))
    # An `--ignore` that names no column here may be meant for the table of states.
    columns.ignore([heading for heading in reading.ignore if columns.has(heading)])
    channels = find_channels(columns, (), model.inputs, reading)
    (series,) = read_samples(columns, TableLayout(channels), reading).runs.values()
    return as_signal(columns.table, model, series, span)


def as_signal(
    table: Table, model: ModelSpec, series: Mapping[str, Series], span: np.ndarray
) -> Signal | None:
    """Combine the inputs of one run into one signal, or return `None` if the model has none.

    The inputs may be sampled at different times. Each is interpolated to the times of the others,
    over the stretch that all of them cover.

    Args:
        table: The table that they came from, for messages.
        model: The model, which names the inputs and their interpolation.
        series: The run's samples by name, each in order of time.
        span: Times, of which every input must cover the earliest and the latest.
    """
    signals, first, last = [], span.min(), span.max()
    for name in model.inputs:
        rows = series[name].rows
        column, filled_rows, times, samples = series[name].without_gaps()
        if (clash := (np.diff(times) == 0) & (np.diff(samples) != 0)).any():
            message = "the input has another value at the same time. Keep one of the two."
            raise table.mistake(filled_rows[clash.argmax() + 1], column, message)
        times, kept = np.unique(times, return_index=True)
        samples = samples[kept]
        # An input that is held keeps its last value for as long as it is needed.
        if model.interpolation == "hold" and len(times) and times[-1] < last:
            times, samples = np.r_[times, last], np.r_[samples, samples[-1]]
        if len(times) < 2 or times[0] > first or times[-1] < last:
            covered = f"from {times[0]:.10g} to {times[-1]:.10g}" if len(times) else "at no time"
            raise table.mistake(
                rows[0] if len(rows) else 0,
                column,
                f"the input is given {covered}, but is needed from {first:.10g} to {last:.10g}. "
                "Give it a value at both ends.",
            )
        signals.append(Signal(times, samples, model.interpolation))
    if not signals:
        return None
    start, end = max(signal.ts[0] for signal in signals), min(signal.ts[-1] for signal in signals)
    knots = np.unique(np.concatenate([signal.ts for signal in signals]))
    knots = knots[(knots >= start) & (knots <= end)]
    values = [
        signal.values if np.array_equal(signal.ts, knots) else signal(knots) for signal in signals
    ]
    return Signal(knots, np.stack(values, axis=1), model.interpolation)
