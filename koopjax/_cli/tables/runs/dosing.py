"""The doses that a run's records give, and their order among its measurements."""

from collections.abc import Collection, Mapping

import numpy as np

from koopjax._cli.messages import Mistake, quoted
from koopjax._cli.models.doses import Given
from koopjax._cli.models.model import Model
from koopjax._cli.tables.cells.numerals import is_missing
from koopjax._cli.tables.layout.records import Records, state_named
from koopjax._cli.tables.runs.series import Series
from koopjax._cli.tables.runs.timeline import Timeline
from koopjax._cli.tables.table import Reading, Table
from koopjax._cli.units import SECONDS, unit_in

_MOMENT = 1e-11  # Of a run's last time: far above rounding, and far below any tolerance.


def given_doses(
    records: Records, series: Series, model: Model, timeline: Timeline, reading: Reading
) -> list[tuple[int, Given]]:
    """The doses of one run, each with its row. A further dose of `ADDL` counts as the last row."""
    table, found = records.table, []
    scale = {item: _time_scale(records, item, timeline) for item in ("RATE", "DUR", "TINF", "II")}
    for row, time in zip(series.rows.tolist(), series.ts.tolist(), strict=True):
        if not records.numbers["AMT"][row]:
            continue
        own = {item: float(values[row]) for item, values in records.numbers.items()}
        cell = table.columns[records.items["CMT"]][row] if "CMT" in records.items else ""
        state = reading.dose or state_named(model, "1" if is_missing(cell) or cell == "0" else cell)
        if state is None:
            raise table.mistake(
                row,
                records.items["CMT"],
                f"{quoted(cell)} is not a state. Write the name of one, or its place among the "
                f"{len(model.states)} equations, or pass --dose STATE.",
            )
        durations = [own["AMT"] / own["RATE"] * scale["RATE"]] if own["RATE"] else []
        durations += [own[item] * scale[item] for item in ("DUR", "TINF")]
        duration = next(filter(None, durations), 0.0)
        for n in range(int(own["ADDL"]) + 1):
            # Rounding puts a further dose at the very time of a measurement that shares it.
            at = float(f"{time + n * own['II'] * scale['II']:.15g}") if n else time
            found.append((len(table.lines) if n else row, Given(at, state, own["AMT"], duration)))
    return found


def _time_scale(records: Records, item: str, timeline: Timeline) -> float:
    """The equations' units of time in that of a column: its own, the time's, or else hours."""
    if item not in records.items or timeline.unit is None:
        return 1.0
    remarks = (each.rpartition("/")[2] for each in records.table.remarks(records.items[item]))
    usual = "h" if timeline.kind else next(iter(timeline.stated.values()))
    unit = next(filter(None, map(unit_in, remarks)), usual) or timeline.unit
    return SECONDS[unit] / SECONDS[timeline.unit]


def in_order(
    table: Table, series: Mapping[str, Series], doses: Collection[tuple[int, Given]]
) -> tuple[dict[str, Series], list[Given]]:
    """At one time, the order of the rows counts: a measurement above a dose is taken before it.

    The library measures after a dose, so such a dose and the rows below it come a moment later.
    """
    if not doses:
        return dict(series), []
    ts, rows = (np.concatenate([getattr(s, a) for s in series.values()]) for a in ("ts", "rows"))
    moment, given = _MOMENT * (abs(ts).max(initial=0) or 1), []
    later, first = np.zeros(len(ts), bool), min(row for row, _ in doses)
    for row, dose in doses:
        if (
            row < len(table.lines)
            and (ts[(first < rows) & (rows < row)] > dose.time + moment).any()
        ):
            raise Mistake(
                f"{table.path}, line {table.lines[row]}: this dose comes before measurements above "
                "it. If another subject or period starts here, give it an ID of its own, or pass "
                "--run for each column that tells them apart. Otherwise sort the rows by time."
            )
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
