"""Turning a run's dosing records into doses, and ordering those among its measurements.

`layout.records` explains the columns of the records, such as `AMT` and `ADDL`.
"""

from collections.abc import Collection, Mapping

import numpy as np

from koopjax._cli.messages import listing, quoted
from koopjax._cli.models.doses import Given
from koopjax._cli.models.model import ModelSpec
from koopjax._cli.tables.layout.channels import Series
from koopjax._cli.tables.layout.compartments import state_named
from koopjax._cli.tables.layout.records import Records
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.runs.timeline import TimeColumns
from koopjax._cli.tables.table import Reading
from koopjax._cli.units import SECONDS, unit_in

# An infusion's stated duration and that from its rate may differ by this share, through rounding.
_DURATION_RTOL = 0.05
# To follow a measurement at the same time, a dose is delayed by this share of the run's largest
# time. The delay is far above rounding, and far below any tolerance.
_RELATIVE_DELAY = 1e-11


def split_at_resets(records: Records, groups: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the rows of each run by its label, with a new run from each reset of a subject.

    `groups` holds each subject's rows. One reset makes subject `7` the runs `7 / 1` and `7 / 2`.
    """
    runs = {}
    for label, rows in groups.items():
        parts = np.split(rows, np.flatnonzero(records.resets[rows[1:]]) + 1)
        if len(parts) == 1:
            runs[label] = rows
            continue
        names = [f"{label} / {n + 1}".removeprefix(" / ") for n in range(len(parts))]
        runs |= zip(names, parts, strict=True)
        note(
            f"{records.table.path}: resets divide a subject into the runs "
            f"{listing(map(quoted, names))}. Each has its own initial state and per_run parameters."
        )
    return runs


def start_time(records: Records, series: Collection[Series], model: ModelSpec) -> float:
    """Return the time at which a run starts, which is that of its earliest record of any kind.

    The exception is a dose to which neither the table nor the model gives an amount. The initial
    state stands for that dose, so the run starts there. `series` holds all of the run's channels.
    """
    ts, rows = (np.concatenate([getattr(s, field) for s in series]) for field in ("ts", "rows"))
    if "AMT" in records.items or model.doses or not records.dosed[rows].any():
        return float(ts.min())
    return float(ts[records.dosed[rows]].min())


def read_doses(
    records: Records, series: Series, model: ModelSpec, timeline: TimeColumns, reading: Reading
) -> list[tuple[int, Given]]:
    """Return the doses of one run, each as a pair of its row and the dose.

    `series` is the run's channel `DOSES`. A further dose that `ADDL` asks for has no row of its
    own. It gets the row just past the table's end, so that it follows any measurement at its time.
    """
    table, doses = records.table, []
    scale = {item: _time_scale(records, item, timeline) for item in ("RATE", "DUR", "TINF", "II")}
    for row, time in zip(series.rows.tolist(), series.ts.tolist(), strict=True):
        if not records.numbers["AMT"][row]:
            continue
        record = {item: float(values[row]) for item, values in records.numbers.items()}
        cell = table.columns[records.items["CMT"]][row] if "CMT" in records.items else ""
        state = reading.dose or state_named(model, "1" if cell in ("", "0") else cell)
        if state is None:
            raise table.mistake(
                row,
                records.items["CMT"],
                f"{quoted(cell)} is not a state. Write the name of one, or its place among the "
                f"{len(model.states)} equations, or name it, as in --dose {model.states[0]}.",
            )
        durations = [record["AMT"] / record["RATE"] * scale["RATE"]] if record["RATE"] else []
        durations += [record[item] * scale[item] for item in ("DUR", "TINF")]
        duration = next(filter(None, durations), 0.0)
        if not np.allclose(list(filter(None, durations)), duration, rtol=_DURATION_RTOL):
            column = records.items["TINF" if record["TINF"] else "DUR"]
            message = (
                f"RATE gives another duration. To go by that, pass --ignore {table.name(column)}."
            )
            raise table.mistake(row, column, message)
        for n in range(int(record["ADDL"]) + 1):
            # Rounding to 15 digits puts a further dose at exactly the time of a measurement that
            # is meant to share it, although 3 * 0.1 is not 0.3 in floating point.
            dose_time = float(f"{time + n * record['II'] * scale['II']:.15g}") if n else time
            doses.append(
                (len(table.lines) if n else row, Given(dose_time, state, record["AMT"], duration))
            )
    return doses


def _time_scale(records: Records, item: str, timeline: TimeColumns) -> float:
    """Return the factor that converts an item's unit of time into that of the equations.

    The item's unit is the one that its column states, such as the `h` of `mg/h`. Failing that, it
    is the unit of the time column, or hours if that column holds stamps.
    """
    if item not in records.items or timeline.unit is None:
        return 1.0
    remarks = (remark.rpartition("/")[2] for remark in records.table.remarks(records.items[item]))
    default = "h" if timeline.kind else next(iter(timeline.stated.values()))
    unit = next(filter(None, map(unit_in, remarks)), default) or timeline.unit
    return SECONDS[unit] / SECONDS[timeline.unit]


def order_around_doses(
    series: Mapping[str, Series], doses: Collection[tuple[int, Given]]
) -> tuple[dict[str, Series], list[Given]]:
    """Shift times slightly, so that a dose and the measurements at its time follow the rows' order.

    A measurement in a row above a dose was taken before it, but the library reports the state just
    after a dose. So such a dose, and the measurements at its time in the rows below it, are delayed
    by a tiny time, which `_RELATIVE_DELAY` sets.

    Args:
        series: The measured series of one run, by key.
        doses: The run's doses with their rows, from `read_doses`.

    Returns:
        The series and the doses, both with their shifted times.
    """
    if not doses:
        return dict(series), []
    ts, rows = (
        np.concatenate([getattr(s, field) for s in series.values()]) for field in ("ts", "rows")
    )
    delay, shifted_doses = _RELATIVE_DELAY * (abs(ts).max(initial=0) or 1), []
    is_delayed = np.zeros(len(ts), bool)
    for row, dose in doses:
        simultaneous = abs(ts - dose.time) < delay / 2
        if (simultaneous & (rows < row)).any():
            dose = dose._replace(time=dose.time + delay)
            is_delayed |= simultaneous & (rows > row)
        elif simultaneous.any():
            # The dose comes first, and rounding must not leave it after these measurements.
            dose = dose._replace(time=min(dose.time, ts[simultaneous].min()))
        shifted_doses.append(dose)
    shifted_series = {
        key: s._replace(ts=s.ts + delay * np.isin(s.rows, rows[is_delayed]))
        for key, s in series.items()
    }
    return shifted_series, shifted_doses
