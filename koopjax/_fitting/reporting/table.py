"""A fit's result in words: a table of the estimates, and what the user should know about them."""

import numpy as np

from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.reporting.estimates import Estimates
from koopjax._problem.parameters import Layout

NO_BETTER = 0.9
"""Residuals this large, beside the spread of the data, are about those of its mean."""

_MISFIT = 5.0  # Residuals over sigma that neither chance nor a rough estimate of it explains.
_LISTED = 40  # The most rows of the table that belong to single runs.


def describe(found: Estimates, problem: Problem) -> str:
    rows = _rows(found, problem, problem.parameters.places)
    a, b, c = (max(len(row[i]) for row in rows) for i in range(3))
    lines = [f"{r[0]:<{a}}  {r[1]:>{b}}  {r[2]:>{c}}  {r[3]}".rstrip() for r in rows]
    return "\n".join(lines + _remarks(found, problem))


def _rows(found: Estimates, problem: Problem, places: np.ndarray) -> list[tuple[str, ...]]:
    roles, layout = problem.parameters, Layout(found.params)
    known = np.concatenate([[], *map(np.ravel, roles.leaves(roles.varying[None]))])
    values, errors = layout.flatten(found.params), layout.flatten(found.stderr)
    notes = dict.fromkeys(found.on_bound, "on a bound")
    notes |= dict.fromkeys(found.inseparable, "inseparable")
    own = places[1] >= problem.unknowns.shared
    hidden = own & (places[0] >= _LISTED / max(len(problem.runs.places.own), 1))
    rows: list[tuple[str, ...]] = [("parameter", "estimate", "std. error", "")]
    for i in np.flatnonzero(~hidden).tolist():
        note = notes.get(found.names[i], "fixed" * int(places[1, i] < 0))
        row = found.names[i], f"{values[i]:.6g}", "-" if note else f"{errors[i]:.3g}", note
        rows.append((found.names[i], "-", "-", "known for each run") if known[i] else row)
    for i in problem.runs.places.state if len(problem.runs.x0) == 1 else ():
        rows.append((f"x0[{i}]", f"{found.x0.flat[i]:.6g}", f"{found.x0_stderr.flat[i]:.3g}", ""))
    return rows + [("...", "", "", f"{hidden.sum():,} more in .params")] * bool(hidden.any())


def _remarks(found: Estimates, problem: Problem) -> list[str]:
    runs, unknowns = len(problem.runs.x0), problem.unknowns.count
    is_weighted = problem.data.has_sigma and problem.loss.name is None
    is_likelihood, censored = problem.is_likelihood, problem.data.censored
    misfit = np.sqrt(found.sse / problem.data.count)
    lines = [
        (f"Negative log-likelihood {found.nll:.8g}" if is_likelihood else f"SSE {found.sse:.8g}")
        + f" from {problem.data.count:,} values"
        + ("" if censored is None else f" ({np.count_nonzero(censored):,} censored)")
        + (f" in {runs:,} runs" if runs > 1 else "")
        + f", {unknowns:,} unknown{'s' * (unknowns > 1)}, by the {found.method} method",
        "Converged." if found.converged else f"NOT CONVERGED: {found.message}.",
    ]
    if problem.prior is not None and np.isfinite(found.nll):
        lines.insert(1, f"The prior adds {found.starts[0] / 2 - found.nll:.8g}.")
    if len(found.starts) > 1:
        best = "optimum" if is_likelihood else "SSE"
        lines.append(f"{found.reached_best} of {len(found.starts)} starts reached the best {best}.")
    if found.converged and (doubt := found.message.partition(", but ")[2]):
        lines.append(f"But {doubt}.")
    if found.inseparable:
        lines.append(
            f"The data cannot separate or determine {', '.join(found.inseparable[:_LISTED])}: "
            "other values fit as well. Fix some of them, or measure more."
        )
    if found.converged and found.relative_residual > NO_BETTER:
        lines.append(
            "The model fits hardly better than the mean of the data. Unless the noise is that "
            "large, this is a poor model or a local minimum: try bounds and starts."
        )
    elif found.converged and is_weighted and misfit > _MISFIT:
        lines.append(
            f"The residuals are {misfit:.3g} times sigma, so the standard errors are too small. If "
            "sigma is the noise, this is a poor model or a local minimum."
        )
    return lines
