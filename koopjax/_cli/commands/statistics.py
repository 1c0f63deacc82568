"""The mean, spread and quantiles of many states."""

from typing import Any

import numpy as np

from koopjax._cli.messages import aligned

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
"""The median, the quartiles, and the ends of the central 95%."""


def describe(values: np.ndarray) -> dict[str, Any]:
    """Return a sample's mean, standard deviation (NaN for one value) and quantiles."""
    quantiles = np.quantile(values, LEVELS)
    return {
        "mean": values.mean(),
        "sd": values.std(ddof=1) if len(values) > 1 else np.nan,
        "quantiles": {f"{level:g}": value for level, value in zip(LEVELS, quantiles, strict=True)},
    }


def summarise(
    names: list[str], until: float, ends: np.ndarray, ok: np.ndarray, stops: np.ndarray | None
) -> dict[str, Any]:
    """Return the statistics of the last states over those that are `ok`, as `--json` prints them.

    Args:
        names: The names of the `m` components.
        until: The last time.
        ends: `(N, m)` each state at that time, or where it stopped.
        ok: `(N,)` which states were solved.
        stops: `(N,)` when each state stopped, or NaN. It is None without a stopping condition.
    """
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
    """Return the result of `summarise` as a sentence and a table for the terminal."""
    head = f"{summary['count'] - summary['failed']:,} states at t = {summary['until']:.10g}"
    entries = list(summary["states"].items())
    if "stopped" in summary:
        head += f", or where they stopped, as {summary['stopped']:,} did"
        entries += [("stop time", summary["stop_time"])] * bool(summary["stopped"])
    if summary["failed"]:
        head += f"; another {summary['failed']:,} failed, and are left out"
    rows = [("", "mean", "std. dev.", *(f"{100 * level:g}%" for level in LEVELS))]
    for name, statistics in entries:
        numbers = (statistics["mean"], statistics["sd"], *statistics["quantiles"].values())
        rows.append((name, *("-" if np.isnan(value) else f"{value:.6g}" for value in numbers)))
    return f"{head}.\n\n{aligned(rows)}"
