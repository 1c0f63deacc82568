"""Reporting a fit's result in the model's own names.

`summarise` makes the *summary*, a dict that `--json` prints as it is. `report` lays the same
summary out for the terminal.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from koopjax import FitResult
from koopjax._cli.messages import aligned, listing, note, printable, quoted
from koopjax._cli.models.model import ModelSpec
from koopjax._cli.tables.measurements import MeasuredData
from koopjax._fitting.reporting.table import side_by_side
from koopjax._types import AnyArray

LEVEL = 0.95
"""The confidence of a profile's interval."""

# Only this many runs have their own values printed. The JSON has them all.
_MAX_LISTED_RUNS = 20

OPTIMUM_KEYS = ("params", "stderr", "sse", "nll", "on_bound", "inseparable")
"""The entries that the JSON gives for each of the equally good optima."""


def summarise(
    model: ModelSpec, data: MeasuredData, start: float | None, result: FitResult
) -> dict[str, Any]:
    """Return the summary of a fit, with its parameters in the order of the model file.

    A parameter that differs by run is a list. `start` is the time of the initial states, or None
    for each run's own first time.
    """
    summaries = [_summarise_optimum(model, data, start, optimum) for optimum in result.optima]
    optima = [{key: summary[key] for key in (*OPTIMUM_KEYS, "runs")} for summary in summaries]
    return summaries[0] | {"optima": optima}


def _summarise_optimum(
    model: ModelSpec, data: MeasuredData, start: float | None, result: FitResult
) -> dict[str, Any]:
    """Return the summary of one optimum, without the list of the others."""

    def by_state(values: AnyArray) -> dict[str, float]:
        """Name the model's states, and drop any further entries that the field has added."""
        return dict(zip(model.states, np.asarray(values).tolist(), strict=False))

    params = {name: np.asarray(result.params[name]).tolist() for name in model.parameters}
    stderr = {name: np.asarray(result.stderr[name]).tolist() for name in model.parameters}
    for name in data.known:
        params[name] = [run.known[name] for run in data.runs]
        stderr[name] = [0.0] * len(data.runs)
    starts = zip(data.runs, result.x0, result.x0_stderr, strict=True)
    is_measured = ~np.isnan(np.concatenate([run.ys for run in data.runs]))
    is_uncensored = is_measured & (np.concatenate([run.censored for run in data.runs]) == 0)
    squares = (
        np.where(is_uncensored, np.concatenate(result.residuals)[:, : is_measured.shape[1]], 0) ** 2
    )
    rmse = np.sqrt(squares.sum(0) / np.where(is_uncensored.any(0), is_uncensored.sum(0), np.nan))
    return {
        "params": params,
        "stderr": stderr,
        "sse": float(result.sse),
        "nll": float(result.nll),
        "converged": bool(result.converged),
        "message": result.message.replace("maximum(", "max("),  # As a model file writes it.
        "method": result.method,
        "fixed": [name for name, quantity in model.parameters.items() if quantity.fixed],
        "known": data.known,
        "per_run": [name for name, quantity in model.parameters.items() if quantity.per_run],
        "on_bound": list(result.on_bound),
        "inseparable": list(result.inseparable),
        "measurements": is_measured.sum(),
        "censored": (is_measured & ~is_uncensored).sum(),
        "rmse": {name: rmse[data.names.index(name)] for name in data.measured},
        "time": data.time,
        "times": data.times,
        "columns": data.measured,
        "unmeasured": data.unmeasured,
        "runs": [
            {
                "name": run.label,
                "start": run.first if start is None else start,
                "initial": by_state(x0),
                "stderr": by_state(errors),
            }
            for run, x0, errors in starts
        ],
    }


def note_optima(result: FitResult) -> None:
    """Note that the JSON has further optima, since its reader may look at `params` alone."""
    if (count := len(result.optima)) > 1:
        note(f'{count} equally good optima disagree, and "params" is only the first of "optima".')


def profile_summary(result: FitResult, name: str) -> dict[str, Any]:
    """Compute a parameter's likelihood profile, and return its interval and its points."""
    profile = result.profile(name, level=LEVEL)
    entries = {key: getattr(profile, key) for key in ("lower", "upper", "values", "sse")}
    return entries | {"open": [end for end in ("lower", "upper") if math.isinf(entries[end])]}


def report(model: ModelSpec, data: MeasuredData, summary: Mapping[str, Any]) -> str:
    """Return the summary of a fit as text for the terminal."""
    runs = summary["runs"]
    source = f"{summary['measurements']:,} measurements of {listing(data.measured)}"
    source += f" in {len(runs):,} runs" * (len(runs) > 1)
    times = [quoted(heading) for heading in dict.fromkeys(data.times.values())]
    head = [f"Fitted {source}, with the time in column{'s' * (len(times) > 1)} {listing(times)}."]
    if data.unmeasured and len(data.names) == len(model.states):
        head.append(f"Unmeasured, with no column of values: {listing(data.unmeasured)}.")
    parts = [
        "\n".join(head),
        _estimates_table(model, summary),
        intervals(summary),
        _footer(data, summary),
    ]
    return "\n\n".join(filter(None, [*parts, _optima_table(summary["optima"])]))


def _optima_table(optima: list[dict[str, Any]]) -> str:
    """Return equally good optima side by side, or an empty string if there is only one."""
    if len(optima) == 1:
        return ""
    costs = {
        "SSE": [optimum["sse"] for optimum in optima],
        "neg. log-likelihood": [optimum["nll"] for optimum in optima],
    }
    return side_by_side([_values_by_name(optimum) for optimum in optima], costs, "--json")


def _values_by_name(optimum: Mapping[str, Any]) -> dict[str, float]:
    """Return an optimum's shared parameters, and then each run's parameters and initial state."""
    params = optimum["params"]
    per_run = [name for name, value in params.items() if isinstance(value, list)]
    values = {name: value for name, value in params.items() if name not in per_run}
    for i, run in enumerate(optimum["runs"]):
        suffix = f" in run {printable(run['name'])}" if run["name"] else ""
        values |= {f"{name}{suffix}": params[name][i] for name in per_run}
        values |= {f"initial {name}{suffix}": value for name, value in run["initial"].items()}
    return values


def _format_number(value: float, digits: int = 6) -> str:
    """Return a number with this many significant digits, trailing zeros included."""
    return f"{value:#.{digits}g}".rstrip(".")


def _estimates_table(model: ModelSpec, summary: Mapping[str, Any]) -> str:
    """Return a table of the shared parameters, and then each run's parameters and initial state."""
    held = dict.fromkeys([*summary["fixed"], *model.known_initial], "fixed")
    held |= dict.fromkeys(model.derived, "formula") | dict.fromkeys(summary["known"], "known")

    def row(name: str, value: float, stderr: float) -> tuple[str, str, str]:
        """Return a row of the table. A value that was not fitted says why in place of its error."""
        spread = _format_number(stderr, 4) if math.isfinite(stderr) else "unknown"
        return name, _format_number(value), held.get(name, spread)

    params, stderr = summary["params"], summary["stderr"]
    per_run = [name for name, value in params.items() if isinstance(value, list)]
    rows = [row(name, params[name], stderr[name]) for name in params if name not in per_run]
    rows = [("parameter", "estimate", "std. error")] * bool(rows) + rows
    for i, run in enumerate(summary["runs"][:_MAX_LISTED_RUNS]):
        title = f"run {run['name']}" if run["name"] else "state"
        rows += [("", "", ""), (f"{title} at {run['start']:.10g}", "estimate", "std. error")]
        rows += [row(name, params[name][i], stderr[name][i]) for name in per_run]
        rows += [row(name, value, run["stderr"][name]) for name, value in run["initial"].items()]
    return aligned(rows).strip("\n")


def _format_interval_end(value: float) -> str:
    """Return an end of an interval as text: "open" if it is infinite, and "unknown" for NaN."""
    return (
        _format_number(value)
        if math.isfinite(value)
        else "open"
        if math.isinf(value)
        else "unknown"
    )


def intervals(summary: Mapping[str, Any]) -> str:
    """Return a table of the profile intervals, or an empty string if there are none."""
    rows = [
        (name, _format_interval_end(profile["lower"]), _format_interval_end(profile["upper"]))
        for name, profile in summary.get("profiles", {}).items()
    ]
    return aligned([(f"{LEVEL:.0%} profile interval", "lower", "upper"), *rows]) if rows else ""


def _footer(data: MeasuredData, summary: Mapping[str, Any]) -> str:
    """Return the lines under the estimates: the costs, whether it converged, and any doubts."""
    hidden = len(summary["runs"]) - _MAX_LISTED_RUNS
    rmse = ", ".join(f"{value:.4g} for {name}" for name, value in summary["rmse"].items())
    foot = [f"--json has the other {hidden:,} runs."] * (hidden > 0)
    foot += [
        f"SSE {summary['sse']:.8g}{' (weighted)' * data.weighted}; RMS residual {rmse}.",
        f"Negative log-likelihood {summary['nll']:.8g}.",
        "Converged." if summary["converged"] else f"NOT CONVERGED: {summary['message']}.",
    ]
    if starts := summary.get("starts"):
        cost = "SSE" if math.isclose(starts[0], summary["sse"]) else "likelihood"
        foot.append(f"{summary['reached_best']} of {len(starts)} starts reached the best {cost}.")
    if summary["converged"] and (doubt := summary["message"].partition(", but ")[2]):
        foot.append(f"But {doubt}.")
    if summary["on_bound"]:
        foot.append(f"On a bound, and so without a standard error: {listing(summary['on_bound'])}.")
    if summary["inseparable"]:
        foot.append(
            f"The data do not determine {listing(summary['inseparable'])}. Other values fit as "
            "well: fix some, or measure more."
        )
    return "\n".join(foot)
