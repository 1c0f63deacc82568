"""Figures that say how far a fit's optimum can be trusted: a profile, and the starts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from koopjax.plot._common import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from koopjax._fitting.reporting.profile import Profile
    from koopjax._fitting.reporting.result import FitResult

_LOG_AXIS_RATIO = 10.0  # Values that span more than this factor get a logarithmic axis.
_LIKELIHOOD_LABEL = "cost, 2 (nll + prior)"


def profile(found: Profile, *, ax: Axes | None = None) -> Axes:
    """Draw the least cost at each value of a parameter, with the threshold and the interval.

    Args:
        found: The result of `FitResult.profile`.
    """
    ax, least = axes_or_new(ax), found.sse.min()
    # Between two separate optima, the curve is known only to rise above the threshold. So the line
    # is broken between neighbouring values that are both rejected inside the interval.
    rejected = (found.sse > found.threshold) & (found.lower < found.values)
    rejected &= found.values < found.upper
    line_breaks = np.flatnonzero(rejected[:-1] & rejected[1:]) + 1
    curve = (
        np.insert(coordinates, line_breaks, np.nan) for coordinates in (found.values, found.sse)
    )
    ax.plot(*curve, "o-", markersize=3, label="profile")
    ax.plot(
        found.estimate,
        np.interp(found.estimate, found.values, found.sse),
        "k*",
        ms=10,
        label="estimate",
        clip_on=False,
    )
    ax.axhline(
        found.threshold, color="C3", linestyle="--", label=f"{100 * found.level:g}% threshold"
    )
    ends, tried = np.array([found.lower, found.upper]), found.values[[0, -1]]
    ax.axvspan(*np.where(np.isfinite(ends), ends, tried), color="C0", alpha=0.1, linewidth=0)
    if found.log and found.values[-1] > _LOG_AXIS_RATIO * found.values[0]:
        ax.set_xscale("log")
    rise = found.threshold - least
    end_labels = [
        f"{end:.5g}" if np.isfinite(end) else "open" if np.isinf(end) else "unknown" for end in ends
    ]
    label = _LIKELIHOOD_LABEL if found.is_likelihood else "SSE"
    ax.set(xlabel=found.name, ylabel=label, ylim=(least - 0.1 * rise, least + 1.6 * rise))
    ax.set_title(f"interval: {end_labels[0]} to {end_labels[1]}", fontsize="medium")
    ax.legend(loc="upper center", fontsize="small")
    return ax


def starts(found: FitResult, *, ax: Axes | None = None) -> Axes:
    """Draw the sum of squared errors (SSE), or the cost, that each first guess led to.

    The starts are in order, with the best first.

    Each plateau is an optimum, or several that are equally good, which the title then says.

    Args:
        found: The result of `koopjax.fit` with `starts=`.
    """
    ax, sse, best = axes_or_new(ax), found.starts, found.reached_best
    ranks, solved = np.arange(1, len(sse) + 1), sse[np.isfinite(sse)]
    ax.plot(ranks[:best], sse[:best], "o", color="C0")
    ax.plot(ranks[best:], sse[best:], "o", color="0.55")
    # For a likelihood, `starts` holds costs and not SSEs, so the best differs from `found.sse`.
    is_likelihood = not np.isclose(sse[0], getattr(found, "sse", sse[0]), rtol=1e-12, atol=0)
    if best == len(solved) and solved.any():  # The costs differ only by rounding.
        # A likelihood's cost has no natural zero, and one standard error raises it by 1.
        ax.set_ylim((solved[0] - 1, solved[0] + 1) if is_likelihood else (0, 2 * solved.max()))
    elif solved.size and solved.max() > _LOG_AXIS_RATIO * solved.min() > 0:
        ax.set_yscale("log")
    failed = f", and {len(sse) - len(solved)} failed" * (len(solved) < len(sse))
    goal, label = ("optimum", _LIKELIHOOD_LABEL) if is_likelihood else ("SSE", "SSE")
    title = f"{best} of {len(sse)} starts reached the best {goal}{failed}"
    if (optima := len(getattr(found, "optima", ()))) > 1:
        title += f",\nbut {optima} equally good optima disagree"
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel="start, best first", ylabel=label, xlim=(0.5, len(sse) + 0.5))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax
