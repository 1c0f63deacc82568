"""A fit's result in words: a table of the estimates, and what the user should know about them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.reporting.estimates import Estimates
from koopjax._problem.parameters import Layout

NO_BETTER = 0.9
"""With residuals this large, over the spread of the data, the model fits hardly better than the
mean of the data."""

# Neither chance nor a rough estimate of sigma explains residuals of this many times sigma.
_MISFIT_FACTOR = 5.0
# A table has at most about this many rows that belong to single runs, and a list this many names.
_MAX_LISTED = 40
# At most this many optima are printed side by side.
_MAX_COMPARED = 6


class Outline(NamedTuple):
    """What the table needs to know beside the estimates, as plain data that can be pickled.

    Pickles hold this class, so its module, its name and the order of its fields must stay.
    """

    # (2, names) The row and the column of each parameter in a point. The column is -1 if the
    # parameter was not fitted.
    places: np.ndarray
    varying: np.ndarray  # (names,) Which parameters are known for each run.
    hidden: np.ndarray  # (names,) Which belong to later runs, for which the table has no room.
    states: tuple[int, ...]  # The components of the initial state that are fitted.
    runs: int  # The number of runs.
    unknowns: int  # The number of unknowns that are estimated.
    values: int  # The number of values in the data.
    censored: int | None  # How many of those are censored, or None if the user gave no flags.
    is_likelihood: bool
    is_weighted: bool  # Whether the cost is a sum of squares over a known sigma.
    has_prior: bool
    cost: float  # The cost at the estimates.


def outline(problem: FitProblem, cost: float) -> Outline:
    """Return the outline of a fit that ended at this `cost`."""
    roles, data = problem.parameters, problem.data
    varying = np.concatenate([[], *map(np.ravel, roles.leaves(roles.varying[None]))]) != 0
    is_late = roles.places[0] >= _MAX_LISTED / max(len(problem.runs.places.per_run), 1)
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


def describe(estimates: Estimates, outline: Outline, optima: Sequence[Estimates]) -> str:
    """Return the text that a `FitResult` prints.

    `optima` holds all the equally good optima, and is empty if there is only one.
    """
    rows = _rows(estimates, outline)
    name_width, value_width, error_width = (max(len(row[i]) for row in rows) for i in range(3))
    lines = [
        f"{r[0]:<{name_width}}  {r[1]:>{value_width}}  {r[2]:>{error_width}}  {r[3]}".rstrip()
        for r in rows
    ]
    lines += _remarks(estimates, outline)
    if optima:
        values = [_fitted_values(optimum, outline) for optimum in optima]
        if outline.is_likelihood:
            costs = {"neg. log-likelihood": [optimum.nll for optimum in optima]}
        else:
            costs = {"SSE": [optimum.sse for optimum in optima]}
        lines += ["", side_by_side(values, costs, ".optima")]
    return "\n".join(lines)


def side_by_side(
    optima: Sequence[Mapping[str, float]], costs: Mapping[str, Sequence[float]], source_of_rest: str
) -> str:
    """Return a table with a column for each optimum: the values that differ, then the `costs`.

    `source_of_rest` names the place where the user finds what there is no room for.
    """
    shown = optima[:_MAX_COMPARED]
    differing = [name for name in shown[0] if len({f"{entry[name]:.3g}" for entry in shown}) > 1]
    rows = [["optimum", *(str(i + 1) for i in range(len(shown)))]]
    rows += [[name, *(f"{entry[name]:.6g}" for entry in shown)] for name in differing[:_MAX_LISTED]]
    rows += [[name, *(f"{c:.8g}" for c in entry[:_MAX_COMPARED])] for name, entry in costs.items()]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    is_cut = len(optima) > _MAX_COMPARED or len(differing) > _MAX_LISTED
    return "\n".join(lines + [f"The rest are in {source_of_rest}."] * is_cut)


def _fitted_values(estimates: Estimates, outline: Outline) -> dict[str, float]:
    """Return the parameters and the fitted initial states, by name."""
    values = dict(
        zip(estimates.names, Layout(estimates.params).flatten(estimates.params), strict=True)
    )
    for run, x0 in enumerate(np.atleast_2d(estimates.x0)):
        prefix = f"{run}, " if outline.runs > 1 else ""
        values |= {f"x0[{prefix}{i}]": x0[i] for i in outline.states}
    return values


def _rows(estimates: Estimates, outline: Outline) -> list[tuple[str, ...]]:
    """Return the table's rows, each of a name, an estimate, a standard error and a note."""
    layout, places, hidden = Layout(estimates.params), outline.places, outline.hidden
    values, errors = layout.flatten(estimates.params), layout.flatten(estimates.stderr)
    notes = dict.fromkeys(estimates.on_bound, "on a bound")
    notes |= dict.fromkeys(estimates.inseparable, "inseparable")
    rows: list[tuple[str, ...]] = [("parameter", "estimate", "std. error", "")]
    for i in np.flatnonzero(~hidden).tolist():
        note = notes.get(estimates.names[i], "fixed" * int(places[1, i] < 0))
        row = estimates.names[i], f"{values[i]:.6g}", "-" if note else f"{errors[i]:.3g}", note
        rows.append(
            (estimates.names[i], "-", "-", "known for each run") if outline.varying[i] else row
        )
    for i in outline.states if outline.runs == 1 else ():
        rows.append(
            (f"x0[{i}]", f"{estimates.x0.flat[i]:.6g}", f"{estimates.x0_stderr.flat[i]:.3g}", "")
        )
    return rows + [("...", "", "", f"{hidden.sum():,} more in .params")] * bool(hidden.any())


def _remarks(estimates: Estimates, outline: Outline) -> list[str]:
    """Return the lines below the table: the cost, the verdict and any warnings."""
    runs, unknowns, is_likelihood = outline.runs, outline.unknowns, outline.is_likelihood
    misfit = np.sqrt(estimates.sse / outline.values)
    lines = [
        (
            f"Negative log-likelihood {estimates.nll:.8g}"
            if is_likelihood
            else f"SSE {estimates.sse:.8g}"
        )
        + f" from {outline.values:,} values"
        + ("" if outline.censored is None else f" ({outline.censored:,} censored)")
        + (f" in {runs:,} runs" if runs > 1 else "")
        + f", {unknowns:,} unknown{'s' * (unknowns > 1)}, by the {estimates.method} method",
        "Converged." if estimates.converged else f"NOT CONVERGED: {estimates.message}.",
    ]
    if outline.has_prior and np.isfinite(estimates.nll):
        lines.insert(1, f"The prior adds {outline.cost / 2 - estimates.nll:.8g}.")
    if len(estimates.starts) > 1:
        best = "optimum" if is_likelihood else "SSE"
        lines.append(
            f"{estimates.reached_best} of {len(estimates.starts)} starts reached the best {best}."
        )
    if estimates.converged and (caveat := estimates.message.partition(", but ")[2]):
        lines.append(f"But {caveat}.")
    if estimates.inseparable:
        lines.append(
            "The data cannot separate or determine "
            f"{', '.join(estimates.inseparable[:_MAX_LISTED])}: "
            "other values fit as well. Fix some of them, or measure more."
        )
    if estimates.converged and estimates.relative_residual > NO_BETTER:
        lines.append(
            "The model fits hardly better than the mean of the data. Unless the noise is that "
            "large, this is a poor model or a local minimum: try bounds and starts."
        )
    elif estimates.converged and outline.is_weighted and misfit > _MISFIT_FACTOR:
        lines.append(
            f"The residuals are {misfit:.3g} times sigma, so the standard errors are too small. If "
            "sigma is the noise, this is a poor model or a local minimum."
        )
    return lines
