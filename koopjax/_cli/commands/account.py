"""The account of what was made of a table's columns and rows, for JSON and for the terminal."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from koopjax._cli.messages import aligned, listing, quoted, ranges
from koopjax._cli.tables.layout.records import ITEMS
from koopjax._cli.tables.measurements import MeasuredData, MeasuredRun

# Only this many runs are printed, so that the account stays short. The JSON has them all.
_MAX_LISTED_RUNS = 12
_TIME_FORMS = {None: "numbers", "date": "dates", "clock": "clock times", "duration": "durations"}
_TIME_FORMS["either"] = "clock times or durations"


def account(data: MeasuredData) -> dict[str, Any]:
    """Return what each column and line of the table was used for, as `--json` prints it.

    Every column and every line that holds something is either used or listed as unused.
    """
    table, timeline = data.table, data.timeline

    def column(i: int) -> dict[str, Any]:
        """Return a column's position, counted from 1, and its heading."""
        return {"position": i + 1, "heading": table.headings[i]}

    unused = [i for i in range(len(table.headings)) if i not in data.roles]
    reasons: dict[str, list[int]] = {}
    for line, reason in {**table.skipped, **dict.fromkeys(data.idle, "no measurement")}.items():
        reasons.setdefault(reason, []).append(line)
    stretches = [
        (first, last, reason) for reason, lines in reasons.items() for first, last in ranges(lines)
    ]
    return {
        "header_line": table.first,
        "columns": [column(i) | {"roles": roles} for i, roles in data.roles.items()],
        "time": {
            "form": _TIME_FORMS[timeline.kind],
            "table_units": [unit or None for unit in timeline.stated.values()],
            "unit": timeline.unit,
            "origin": "first" if timeline.shifted else "zero",
        },
        "runs": [_run_account(run) for run in data.runs],
        "unused_columns": [column(i) for i in unused if table.headings[i] or any(table.columns[i])],
        "unused_lines": [
            {"first": first, "last": last, "reason": why} for first, last, why in sorted(stretches)
        ],
    }


def _run_account(run: MeasuredRun) -> dict[str, Any]:
    """Return a run's name, its first and last times, its counts of measurements, and its doses."""
    return {
        "name": run.label,
        "first": run.first,
        "last": run.ts[-1],
        "measurements": np.count_nonzero(~np.isnan(run.ys)),
        "censored": np.count_nonzero(run.censored),
        "doses": [dose._asdict() for dose in run.doses],
    }


def describe(path: str, read: Mapping[str, Any]) -> str:
    """Return `read`, which is the `account` of the table at `path`, as text for the terminal."""
    by_role: dict[str, list[Mapping[str, Any]]] = {}
    for entry in read["columns"]:
        for role in entry["roles"]:
            by_role.setdefault("records" if role in ITEMS else role, []).append(entry)
    rows = [(role, _describe_columns(columns)) for role, columns in by_role.items()]
    rows.append(("times", _describe_times(read["time"])))
    rows += [
        (f"run {run['name']}".strip(), _describe_run(run))
        for run in read["runs"][:_MAX_LISTED_RUNS]
    ]
    if (unlisted := len(read["runs"]) - _MAX_LISTED_RUNS) > 0:
        rows.append(("", f"and {_counted(unlisted, 'more run')}, which --json lists"))
    unused = [_describe_columns(read["unused_columns"])] if read["unused_columns"] else []
    lines: dict[str, list[str]] = {}
    for entry in read["unused_lines"]:
        ends = dict.fromkeys(map(str, (entry["first"], entry["last"])))
        lines.setdefault(entry["reason"], []).append("-".join(ends))
    for reason, stretches in lines.items():
        single = len(stretches) == 1 and "-" not in stretches[0]
        unused.append(f"{'line' if single else 'lines'} {listing(stretches)} ({reason})")
    rows.append(("unused", "; ".join(unused) or "nothing"))
    return f"Read {path}:\n" + aligned([("", *row) for row in rows], left=3)


def _counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in `1 dose` or `2 doses`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _describe_columns(columns: list[Mapping[str, Any]]) -> str:
    """Return the positions and headings of some columns, as in `columns 1 't' and 2 'x'`."""
    names = [
        f"{column['position']} {quoted(column['heading']) if column['heading'] else ''}"
        for column in columns
    ]
    return f"{'column' if len(names) == 1 else 'columns'} {listing(map(str.strip, names))}"


def _describe_times(time: Mapping[str, Any]) -> str:
    """Return a phrase that gives the form, the unit and the origin of the times."""
    origin = "each run's first row" if time["origin"] == "first" else "zero"
    if time["form"] != "numbers":
        return f"{time['form']}, counted in {time['unit']} from {origin}"
    stated = list(dict.fromkeys(filter(None, time["table_units"])))
    text = f"in {listing(stated)}" if stated else "in no stated unit"
    if stated not in ([], [time["unit"]]):
        text += f", converted to {time['unit']}"
    elif time["unit"] and not stated:
        text += f", taken as {time['unit']}"
    return text if time["origin"] == "zero" else f"{text}, from {origin}"


def _describe_run(run: Mapping[str, Any]) -> str:
    """Return a phrase that gives a run's span of time, its measurements and its doses."""
    text = (
        f"{run['first']:.6g} to {run['last']:.6g}, {_counted(run['measurements'], 'measurement')}"
    )
    if run["censored"]:
        text += f" ({run['censored']:,} censored)"
    kinds = [("infusion" if dose["duration"] else "dose", dose["state"]) for dose in run["doses"]]
    for kind, state in dict.fromkeys(kinds):
        text += f", {_counted(kinds.count((kind, state)), kind)} into {state}"
    return text
