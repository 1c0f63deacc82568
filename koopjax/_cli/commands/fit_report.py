"""A fit's result by name, as JSON holds it, and as a table for the terminal."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from koopjax import FitResult
from koopjax._cli.messages import aligned, listing, note, printable, quoted
from koopjax._cli.models.model import Model
from koopjax._cli.tables.measurements import MeasuredData
from koopjax._fitting.reporting.table import side_by_side

LEVEL = 0.95
"""The confidence of a profile's interval."""

_LISTED = 20  # The most runs whose own values are printed.

OF_AN_OPTIMUM = ("params", "stderr", "sse", "nll", "on_bound", "inseparable")
"""What the JSON gives for each of the equally good optima."""


def summarise(
    model: Model, data: MeasuredData, start: float | None, found: FitResult
) -> dict[str, Any]:
    """The result in the order of the model file. A parameter that differs by run is a list."""
    summaries = [_of_optimum(model, data, start, each) for each in found.optima]
    optima = [{key: each[key] for key in (*OF_AN_OPTIMUM, "runs")} for each in summaries]
    return summaries[0] | {"optima": optima}


def _of_optimum(
    model: Model, data: MeasuredData, start: float | None, found: FitResult
) -> dict[str, Any]:
    def by_state(values: Any) -> dict[str, float]:
        return dict(zip(model.states, np.asarray(values).tolist(), strict=False))

    params = {name: np.asarray(found.params[name]).tolist() for name in model.parameters}
    stderr = {name: np.asarray(found.stderr[name]).tolist() for name in model.parameters}
    for name in data.known:
        params[name] = [each.known[name] for each in data.runs]
        stderr[name] = [0.0] * len(data.runs)
    starts = zip(data.runs, found.x0, found.x0_stderr, strict=True)
    seen = ~np.isnan(np.concatenate([each.ys for each in data.runs]))
    exact = seen & (np.concatenate([each.censored for each in data.runs]) == 0)
    squares = np.where(exact, np.concatenate(found.residuals)[:, : seen.shape[1]], 0) ** 2
    rmse = np.sqrt(squares.sum(0) / np.where(exact.any(0), exact.sum(0), np.nan))
    return {
        "params": params,
        "stderr": stderr,
        "sse": float(found.sse),
        "nll": float(found.nll),
        "converged": bool(found.converged),
        "message": found.message.replace("maximum(", "max("),  # As a model file writes it.
        "method": found.method,
        "fixed": [name for name, quantity in model.parameters.items() if quantity.fixed],
        "known": data.known,
        "per_run": [name for name, quantity in model.parameters.items() if quantity.per_run],
        "on_bound": list(found.on_bound),
        "inseparable": list(found.inseparable),
        "measurements": seen.sum(),
        "censored": (seen & ~exact).sum(),
        "rmse": {name: rmse[data.names.index(name)] for name in data.measured},
        "time": data.time,
        "times": data.times,
        "columns": data.measured,
        "unmeasured": data.unmeasured,
        "runs": [
            {
                "name": each.label,
                "start": each.first if start is None else start,
                "initial": by_state(x0),
                "stderr": by_state(errors),
            }
            for each, x0, errors in starts
        ],
    }


def note_optima(found: FitResult) -> None:
    """Point to the other optima in the JSON, whose reader may look at `params` alone."""
    if (count := len(found.optima)) > 1:
        note(f'{count} equally good optima disagree, and "params" is only the first of "optima".')


def profile_summary(found: FitResult, name: str) -> dict[str, Any]:
    profile = found.profile(name, level=LEVEL)
    entries = {key: getattr(profile, key) for key in ("lower", "upper", "values", "sse")}
    return entries | {"open": [end for end in ("lower", "upper") if math.isinf(entries[end])]}


def report(model: Model, data: MeasuredData, summary: Mapping[str, Any]) -> str:
    runs = summary["runs"]
    source = f"{summary['measurements']:,} measurements of {listing(data.measured)}"
    source += f" in {len(runs):,} runs" * (len(runs) > 1)
    times = [quoted(heading) for heading in dict.fromkeys(data.times.values())]
    head = [f"Fitted {source}, with the time in column{'s' * (len(times) > 1)} {listing(times)}."]
    if data.unmeasured and len(data.names) == len(model.states):
        head.append(f"Unmeasured, with no column of values: {listing(data.unmeasured)}.")
    parts = ["\n".join(head), _estimates(model, summary), intervals(summary), _foot(data, summary)]
    return "\n\n".join(filter(None, [*parts, _optima(summary["optima"])]))


def _optima(optima: list[dict[str, Any]]) -> str:
    """Equally good optima side by side, or nothing if there is only one."""
    if len(optima) == 1:
        return ""
    costs = {
        "SSE": [each["sse"] for each in optima],
        "neg. log-likelihood": [each["nll"] for each in optima],
    }
    return side_by_side([_by_name(each) for each in optima], costs, "--json")


def _by_name(optimum: Mapping[str, Any]) -> dict[str, float]:
    """The shared parameters, and then each run's own parameters and initial state."""
    params = optimum["params"]
    own = [name for name, value in params.items() if isinstance(value, list)]
    values = {name: value for name, value in params.items() if name not in own}
    for i, run in enumerate(optimum["runs"]):
        suffix = f" in run {printable(run['name'])}" if run["name"] else ""
        values |= {f"{name}{suffix}": params[name][i] for name in own}
        values |= {f"initial {name}{suffix}": value for name, value in run["initial"].items()}
    return values


def _figure(value: float, digits: int = 6) -> str:
    return f"{value:#.{digits}g}".rstrip(".")


def _estimates(model: Model, summary: Mapping[str, Any]) -> str:
    """The shared parameters, and then what each run has of its own."""
    held = dict.fromkeys([*summary["fixed"], *model.known_initial], "fixed")
    held |= dict.fromkeys(model.derived, "formula") | dict.fromkeys(summary["known"], "known")

    def row(name: str, value: float, stderr: float) -> tuple[str, str, str]:
        spread = _figure(stderr, 4) if math.isfinite(stderr) else "unknown"
        return name, _figure(value), held.get(name, spread)

    params, stderr = summary["params"], summary["stderr"]
    own = [name for name, value in params.items() if isinstance(value, list)]
    rows = [row(name, params[name], stderr[name]) for name in params if name not in own]
    rows = [("parameter", "estimate", "std. error")] * bool(rows) + rows
    for i, each in enumerate(summary["runs"][:_LISTED]):
        title = f"run {each['name']}" if each["name"] else "state"
        rows += [("", "", ""), (f"{title} at {each['start']:.10g}", "estimate", "std. error")]
        rows += [row(name, params[name][i], stderr[name][i]) for name in own]
        rows += [row(name, value, each["stderr"][name]) for name, value in each["initial"].items()]
    return aligned(rows).strip("\n")


def _end(value: float) -> str:
    return _figure(value) if math.isfinite(value) else "open" if math.isinf(value) else "unknown"


def intervals(summary: Mapping[str, Any]) -> str:
    rows = [
        (name, _end(p["lower"]), _end(p["upper"]))
        for name, p in summary.get("profiles", {}).items()
    ]
    return aligned([(f"{LEVEL:.0%} profile interval", "lower", "upper"), *rows]) if rows else ""


def _foot(data: MeasuredData, summary: Mapping[str, Any]) -> str:
    hidden = len(summary["runs"]) - _LISTED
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
