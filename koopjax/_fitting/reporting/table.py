"""A fit's result in words: a table of the estimates, and what the user should know about them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.reporting.estimates import Estimates
from koopjax._problem.parameters import Layout

NO_BETTER = 0.9
"""Residuals this large, beside the spread of the data, are about those of its mean."""

_MISFIT = 5.0  # Residuals over sigma that neither chance nor a rough estimate of it explains.
_LISTED = 40  # The most rows of the table that belong to single runs.
_COMPARED = 6  # The most optima that are printed side by side.


class Outline(NamedTuple):
    """What the table needs to know beside the estimates, as plain data that can be pickled."""

    places: np.ndarray  # (2, names) See `Parameters.places`.
    varying: np.ndarray  # (names,) Which parameters are known for each run.
    hidden: np.ndarray  # (names,) Which belong to runs too late in the list to be printed.
    states: tuple[int, ...]  # The components of the initial state that are fitted.
    runs: int
    unknowns: int
    values: int
    censored: int | None
    is_likelihood: bool
    is_weighted: bool  # Whether the cost is a sum of squares over a known sigma.
    has_prior: bool
    cost: float  # At the estimates.


def outline(problem: Problem, cost: float) -> Outline:
    roles, data = problem.parameters, problem.data
    varying = np.concatenate([[], *map(np.ravel, roles.leaves(roles.varying[None]))]) != 0
    is_late = roles.places[0] >= _LISTED / max(len(problem.runs.places.own), 1)
    return Outline(
        places=roles.places,
        varying=varying,
        hidden=(roles.places[1] >= problem.unknowns.shared) & is_late,
        states=problem.runs.places.state,
        runs=len(problem.runs.x0),
        unknowns=problem.unknowns.count,
        values=data.count,
        censored=None if data.censored is None else int(np.count_nonzero(data.censored)),
        is_likelihood=problem.is_likelihood,
        is_weighted=data.has_sigma and problem.loss.name is None,
        has_prior=problem.prior is not None,
        cost=cost,
    )


def describe(found: Estimates, outline: Outline, optima: Sequence[Estimates]) -> str:
    """`optima` are all the equally good ones, or none if `found` is alone."""
    rows = _rows(found, outline)
    a, b, c = (max(len(row[i]) for row in rows) for i in range(3))
    lines = [f"{r[0]:<{a}}  {r[1]:>{b}}  {r[2]:>{c}}  {r[3]}".rstrip() for r in rows]
    lines += _remarks(found, outline)
    if optima:
        values = [_fitted_values(each, outline) for each in optima]
        if outline.is_likelihood:
            costs = {"neg. log-likelihood": [each.nll for each in optima]}
        else:
            costs = {"SSE": [each.sse for each in optima]}
        lines += ["", side_by_side(values, costs, ".optima")]
    return "\n".join(lines)


def side_by_side(
    optima: Sequence[Mapping[str, float]], costs: Mapping[str, Sequence[float]], whole: str
) -> str:
    """A column for each optimum, with the values that differ between them, and then the `costs`.

    `whole` names the place where the user finds what there is no room for.
    """
    shown = optima[:_COMPARED]
    differing = [name for name in shown[0] if len({f"{each[name]:.3g}" for each in shown}) > 1]
    rows = [["optimum", *(str(i + 1) for i in range(len(shown)))]]
    rows += [[name, *(f"{each[name]:.6g}" for each in shown)] for name in differing[:_LISTED]]
    rows += [[name, *(f"{c:.8g}" for c in each[:_COMPARED])] for name, each in costs.items()]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    is_cut = len(optima) > _COMPARED or len(differing) > _LISTED
    return "\n".join(lines + [f"The rest are in {whole}."] * is_cut)


def _fitted_values(found: Estimates, outline: Outline) -> dict[str, float]:
    """The parameters and the fitted initial states, by name."""
    values = dict(zip(found.names, Layout(found.params).flatten(found.params), strict=True))
    for run, x0 in enumerate(np.atleast_2d(found.x0)):
        prefix = f"{run}, " if outline.runs > 1 else ""
        values |= {f"x0[{prefix}{i}]": x0[i] for i in outline.states}
    return values


def _rows(found: Estimates, outline: Outline) -> list[tuple[str, ...]]:
    layout, places, hidden = Layout(found.params), outline.places, outline.hidden
    values, errors = layout.flatten(found.params), layout.flatten(found.stderr)
    notes = dict.fromkeys(found.on_bound, "on a bound")
    notes |= dict.fromkeys(found.inseparable, "inseparable")
    rows: list[tuple[str, ...]] = [("parameter", "estimate", "std. error", "")]
    for i in np.flatnonzero(~hidden).tolist():
        note = notes.get(found.names[i], "fixed" * int(places[1, i] < 0))
        row = found.names[i], f"{values[i]:.6g}", "-" if note else f"{errors[i]:.3g}", note
        rows.append((found.names[i], "-", "-", "known for each run") if outline.varying[i] else row)
    for i in outline.states if outline.runs == 1 else ():
        rows.append((f"x0[{i}]", f"{found.x0.flat[i]:.6g}", f"{found.x0_stderr.flat[i]:.3g}", ""))
    return rows + [("...", "", "", f"{hidden.sum():,} more in .params")] * bool(hidden.any())


def _remarks(found: Estimates, outline: Outline) -> list[str]:
    runs, unknowns, is_likelihood = outline.runs, outline.unknowns, outline.is_likelihood
    misfit = np.sqrt(found.sse / outline.values)
    lines = [
        (f"Negative log-likelihood {found.nll:.8g}" if is_likelihood else f"SSE {found.sse:.8g}")
        + f" from {outline.values:,} values"
        + ("" if outline.censored is None else f" ({outline.censored:,} censored)")
        + (f" in {runs:,} runs" if runs > 1 else "")
        + f", {unknowns:,} unknown{'s' * (unknowns > 1)}, by the {found.method} method",
        "Converged." if found.converged else f"NOT CONVERGED: {found.message}.",
    ]
    if outline.has_prior and np.isfinite(found.nll):
        lines.insert(1, f"The prior adds {outline.cost / 2 - found.nll:.8g}.")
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
    elif found.converged and outline.is_weighted and misfit > _MISFIT:
        lines.append(
            f"The residuals are {misfit:.3g} times sigma, so the standard errors are too small. If "
            "sigma is the noise, this is a poor model or a local minimum."
        )
    return lines
