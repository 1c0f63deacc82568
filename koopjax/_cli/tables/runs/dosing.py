"""The doses that a run's records give, and their order among its measurements."""

from collections.abc import Collection, Mapping

import numpy as np

from koopjax._cli.messages import listing, quoted
from koopjax._cli.models.doses import Given
from koopjax._cli.models.model import Model
from koopjax._cli.tables.layout.channels import Series
from koopjax._cli.tables.layout.compartments import state_named
from koopjax._cli.tables.layout.records import Records
from koopjax._cli.tables.notes import note
from koopjax._cli.tables.runs.timeline import TimeColumns
from koopjax._cli.tables.table import Reading
from koopjax._cli.units import SECONDS, unit_in

_ROUNDED = 0.05  # A duration and a rate that agree to this share differ only by rounding.
_MOMENT = 1e-11  # Of a run's last time: far above rounding, and far below any tolerance.


def split_at_resets(records: Records, groups: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The rows of each run, if each reset of a subject opens another: `7 / 1`, `7 / 2`."""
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


def first_record(records: Records, series: Collection[Series], model: Model) -> float:
    """When a run starts: at its first record, or at the dose that its initial state stands for."""
    ts, rows = (np.concatenate([getattr(s, a) for s in series]) for a in ("ts", "rows"))
    if "AMT" in records.items or model.doses or not records.dosed[rows].any():
        return float(ts.min())
    return float(ts[records.dosed[rows]].min())


def given_doses(
    records: Records, series: Series, model: Model, timeline: TimeColumns, reading: Reading
) -> list[tuple[int, Given]]:
    """The doses of one run, each with its row. A further dose of `ADDL` counts as the last row."""
    table, found = records.table, []
    scale = {item: _time_scale(records, item, timeline) for item in ("RATE", "DUR", "TINF", "II")}
    for row, time in zip(series.rows.tolist(), series.ts.tolist(), strict=True):
        if not records.numbers["AMT"][row]:
            continue
        own = {item: float(values[row]) for item, values in records.numbers.items()}
        cell = table.columns[records.items["CMT"]][row] if "CMT" in records.items else ""
        state = reading.dose or state_named(model, "1" if cell in ("", "0") else cell)
        if state is None:
            raise table.mistake(
                row,
                records.items["CMT"],
                f"{quoted(cell)} is not a state. Write the name of one, or its place among the "
                f"{len(model.states)} equations, or name it, as in --dose {model.states[0]}.",
            )
        durations = [own["AMT"] / own["RATE"] * scale["RATE"]] if own["RATE"] else []
        durations += [own[item] * scale[item] for item in ("DUR", "TINF")]
        duration = next(filter(None, durations), 0.0)
        if not np.allclose(list(filter(None, durations)), duration, rtol=_ROUNDED):
            column = records.items["TINF" if own["TINF"] else "DUR"]
            message = (
                f"RATE gives another duration. To go by that, pass --ignore {table.name(column)}."
            )
            raise table.mistake(row, column, message)
        for n in range(int(own["ADDL"]) + 1):
            # Rounding puts a further dose at the very time of a measurement that shares it.
            at = float(f"{time + n * own['II'] * scale['II']:.15g}") if n else time
            found.append((len(table.lines) if n else row, Given(at, state, own["AMT"], duration)))
    return found


def _time_scale(records: Records, item: str, timeline: TimeColumns) -> float:
    """The equations' units of time in that of a column: its own, the time's, or else hours."""
    if item not in records.items or timeline.unit is None:
        return 1.0
    remarks = (each.rpartition("/")[2] for each in records.table.remarks(records.items[item]))
    usual = "h" if timeline.kind else next(iter(timeline.stated.values()))
    unit = next(filter(None, map(unit_in, remarks)), usual) or timeline.unit
    return SECONDS[unit] / SECONDS[timeline.unit]


def in_order(
    series: Mapping[str, Series], doses: Collection[tuple[int, Given]]
) -> tuple[dict[str, Series], list[Given]]:
    """At one time, the order of the rows counts: a measurement above a dose is taken before it.

    The library measures after a dose, so such a dose and the rows below it come a moment later.
    """
    if not doses:
        return dict(series), []
    ts, rows = (np.concatenate([getattr(s, a) for s in series.values()]) for a in ("ts", "rows"))
    moment, given = _MOMENT * (abs(ts).max(initial=0) or 1), []
    later = np.zeros(len(ts), bool)
    for row, dose in doses:
        together = abs(ts - dose.time) < moment / 2
        if (together & (rows < row)).any():
            dose = dose._replace(time=dose.time + moment)
            later |= together & (rows > row)
        elif together.any():
            dose = dose._replace(time=min(dose.time, ts[together].min()))
        given.append(dose)
    moved = {
        k: s._replace(ts=s.ts + moment * np.isin(s.rows, rows[later])) for k, s in series.items()
    }
    return moved, given
