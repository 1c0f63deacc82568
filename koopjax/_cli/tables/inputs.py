"""The sampled inputs that drive a model."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from koopjax import Signal
from koopjax._cli.messages import Mistake, listing
from koopjax._cli.models.model import Model
from koopjax._cli.tables.files.opening import read_table
from koopjax._cli.tables.layout.channels import Series, find_channels
from koopjax._cli.tables.layout.columns import ColumnPool
from koopjax._cli.tables.layout.roles import TableLayout
from koopjax._cli.tables.notes import counting_notes
from koopjax._cli.tables.runs.series import read_samples
from koopjax._cli.tables.table import Reading, Table


@counting_notes()
def read_inputs(
    path: str | None, model: Model, reading: Reading, span: np.ndarray
) -> Signal | None:
    """The model's inputs from a table of their own, which must cover the times in `span`."""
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
    columns.ignore([heading for heading in reading.ignore if columns.has(heading)])
    channels = find_channels(columns, (), model.inputs, reading)
    (series,) = read_samples(columns, TableLayout(channels), reading).runs.values()
    return as_signal(columns.table, model, series, span)


def as_signal(
    table: Table, model: Model, series: Mapping[str, Series], span: np.ndarray
) -> Signal | None:
    """The inputs of one run, which must cover `span`. Gaps are filled by interpolation."""
    channels, first, last = [], span.min(), span.max()
    for name in model.inputs:
        rows = series[name].rows
        column, own, times, samples = series[name].without_gaps()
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
