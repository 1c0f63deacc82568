"""The mean, spread and quantiles of many states."""

from typing import Any

import numpy as np

from koopjax._cli.messages import aligned

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
"""The median, the quartiles, and the ends of the central 95%."""


def describe(values: np.ndarray) -> dict[str, Any]:
    """The statistics of a sample. The standard deviation of one value is NaN."""
    quantiles = np.quantile(values, LEVELS)
    return {
        "mean": values.mean(),
        "sd": values.std(ddof=1) if len(values) > 1 else np.nan,
        "quantiles": {f"{level:g}": each for level, each in zip(LEVELS, quantiles, strict=True)},
    }


def summarise(
    names: list[str], until: float, ends: np.ndarray, ok: np.ndarray, stops: np.ndarray | None
) -> dict[str, Any]:
    """The statistics of the last states, `ends`, over those that are `ok`."""
    summary = {
        "until": until,
        "count": len(ok),
        "failed": np.count_nonzero(~ok),
        "states": {name: describe(ends[ok, k]) for k, name in enumerate(names)},
    }
    if stops is not None:
        times = stops[ok & ~np.isnan(stops)]
        summary |= {"stopped": len(times), "stop_time": describe(times) if len(times) else None}
    return summary


def report(summary: dict[str, Any]) -> str:
    head = f"{summary['count'] - summary['failed']:,} states at t = {summary['until']:.10g}"
    entries = list(summary["states"].items())
    if "stopped" in summary:
        head += f", or where they stopped, as {summary['stopped']:,} did"
        entries += [("stop time", summary["stop_time"])] * bool(summary["stopped"])
    if summary["failed"]:
        head += f"; another {summary['failed']:,} failed, and are left out"
    rows = [("", "mean", "std. dev.", *(f"{100 * level:g}%" for level in LEVELS))]
    for name, each in entries:
        numbers = (each["mean"], each["sd"], *each["quantiles"].values())
        rows.append((name, *("-" if np.isnan(value) else f"{value:.6g}" for value in numbers)))
    return f"{head}.\n\n{aligned(rows)}"
