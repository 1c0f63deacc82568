"""What was made of a table's columns and rows, as JSON holds it, and as text for the terminal."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from koopjax._cli.messages import aligned, listing, quoted, ranges
from koopjax._cli.tables.layout.records import ITEMS
from koopjax._cli.tables.measurements import MeasuredData, MeasuredRun

_LISTED = 12  # The most runs that are printed.
_KINDS = {None: "numbers", "date": "dates", "clock": "clock times", "duration": "durations"}
_KINDS["either"] = "clock times or durations"


def account(data: MeasuredData) -> dict[str, Any]:
    """Every column and every line that holds something is either used or listed as unused."""
    table, timeline = data.table, data.timeline

    def column(i: int) -> dict[str, Any]:
        return {"position": i + 1, "heading": table.headings[i]}

    unused = [i for i in range(len(table.headings)) if i not in data.roles]
    reasons: dict[str, list[int]] = {}
    for line, reason in {**table.skipped, **dict.fromkeys(data.idle, "no measurement")}.items():
        reasons.setdefault(reason, []).append(line)
    stretches = [(a, b, reason) for reason, lines in reasons.items() for a, b in ranges(lines)]
    return {
        "header_line": table.first,
        "columns": [column(i) | {"roles": roles} for i, roles in data.roles.items()],
        "time": {
            "form": _KINDS[timeline.kind],
            "table_units": [each or None for each in timeline.stated.values()],
            "unit": timeline.unit,
            "origin": "first" if timeline.shifted else "zero",
        },
        "runs": [_run(each) for each in data.runs],
        "unused_columns": [column(i) for i in unused if table.headings[i] or any(table.columns[i])],
        "unused_lines": [{"first": a, "last": b, "reason": why} for a, b, why in sorted(stretches)],
    }


def _run(run: MeasuredRun) -> dict[str, Any]:
    return {
        "name": run.label,
        "first": run.first,
        "last": run.ts[-1],
        "measurements": np.count_nonzero(~np.isnan(run.ys)),
        "censored": np.count_nonzero(run.censored),
        "doses": [dose._asdict() for dose in run.doses],
    }


def describe(path: str, read: Mapping[str, Any]) -> str:
    by_role: dict[str, list[Any]] = {}
    for each in read["columns"]:
        for role in each["roles"]:
            by_role.setdefault("records" if role in ITEMS else role, []).append(each)
    rows = [(role, _columns(columns)) for role, columns in by_role.items()]
    rows.append(("times", _times(read["time"])))
    rows += [(f"run {run['name']}".strip(), _span(run)) for run in read["runs"][:_LISTED]]
    if (more := len(read["runs"]) - _LISTED) > 0:
        rows.append(("", f"and {_counted(more, 'more run')}, which --json lists"))
    unused = [_columns(read["unused_columns"])] if read["unused_columns"] else []
    lines: dict[str, list[str]] = {}
    for each in read["unused_lines"]:
        ends = dict.fromkeys(map(str, (each["first"], each["last"])))
        lines.setdefault(each["reason"], []).append("-".join(ends))
    for reason, own in lines.items():
        single = len(own) == 1 and "-" not in own[0]
        unused.append(f"{'line' if single else 'lines'} {listing(own)} ({reason})")
    rows.append(("unused", "; ".join(unused) or "nothing"))
    return f"Read {path}:\n" + aligned([("", *row) for row in rows], left=3)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _columns(columns: list[Any]) -> str:
    names = [f"{c['position']} {quoted(c['heading']) if c['heading'] else ''}" for c in columns]
    return f"{'column' if len(names) == 1 else 'columns'} {listing(map(str.strip, names))}"


def _times(time: Mapping[str, Any]) -> str:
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


def _span(run: Mapping[str, Any]) -> str:
    text = (
        f"{run['first']:.6g} to {run['last']:.6g}, {_counted(run['measurements'], 'measurement')}"
    )
    if run["censored"]:
        text += f" ({run['censored']:,} censored)"
    kinds = [("infusion" if dose["duration"] else "dose", dose["state"]) for dose in run["doses"]]
    for kind, state in dict.fromkeys(kinds):
        text += f", {_counted(kinds.count((kind, state)), kind)} into {state}"
    return text
