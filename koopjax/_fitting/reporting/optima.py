"""Finding which of the ends of several searches are equally good optima that disagree.

Absorption and elimination can swap their rates and give the same curve. Each such optimum has small
standard errors, and says nothing of the other. But the ends of searches along one flat valley
differ too, and are one optimum. Two ends are therefore distinct only if they disagree on something
that the data determine, and the cost rises on the way from one to the other.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

from typing import NamedTuple

import numpy as np

from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.reporting import uncertainty
from koopjax._fitting.reporting.refitting import first_guess, holding, refitting_cost
from koopjax._fitting.searching import descent, search
from koopjax._fitting.searching.determined import determined, on_bound
from koopjax._fitting.searching.quadratic import sizes_at
from koopjax._fitting.searching.search import Reached, SearchOptions, SearchResult
from koopjax._fitting.searching.starts import cost_tolerance

CONFIDENCE = 0.95
"""An optimum is as good as the best unless the data reject it with this confidence."""

# A *standard error's cost*, `unit_cost` below, is how much the cost rises at one standard error
# from an optimum. A rise of this share of it counts as a ridge. Two equal wells that are one
# standard error apart have a ridge of 1/16 of that cost between them, and a search may end at a
# fifth of this share above its optimum.
_RIDGE_SHARE = 0.05
# Where the model's response to an unknown turns back, its derivative vanishes, and a standard error
# is huge however narrow the well. So an error counts as at most this share of the unknown's size.
_MAX_ERROR_SIZE = 0.2
# For each unknown, there are at most this many refits on the way from one end to the other.
_MAX_STOPS = 8
# One refit takes at most this many steps.
_MAX_REFIT_STEPS = 100
# The message names at most this many parameters.
_MAX_NAMED = 5


class _End(NamedTuple):
    """The end of a search whose cost is as low as the best, with its standard errors."""

    here: Evaluation
    # (R, D) The standard errors in a point's units: infinite if not determined, and NaN on a bound.
    errors: np.ndarray


def distinct(
    problem: FitProblem, ends: list[SearchResult], options: SearchOptions
) -> list[SearchResult]:
    """Return one of the `ends` for each optimum that is as good as the best, best first.

    The first of the `ends` must be the best.
    """
    best = ends[0].reached
    # Searches that did not converge count too, since a cost as low as the best shows an optimum.
    rivals = [end for end in ends[1:] if np.isfinite(end.error)]
    if not ends[0].converged or not rivals:
        return ends[:1]
    costs = np.array(search.comparable([end.reached for end in rivals], best.cost.noise))
    unit_cost, rise = _yardsticks(best)
    optima, seen = ends[:1], [_end(best.cost, best.here, unit_cost)]
    for i in np.argsort(costs)[: np.count_nonzero(costs <= best.value + rise)]:
        rival = rivals[i].reached
        end = _end(rival.cost, rival.here, unit_cost)
        is_new = all((_separation(end, other) > 1).any() for other in seen)
        seen.append(end)
        if is_new and all(
            _has_ridge(problem, optimum.reached, rival, unit_cost, options) for optimum in optima
        ):
            optima.append(rivals[i])
    return optima


def disagreement(optima: list[SearchResult], names: np.ndarray, places: np.ndarray) -> str:
    """Return the remark that says what several `optima` disagree on.

    `names` are those of the fitted parameters, and `places` their rows and columns in a point.
    """
    unit_cost = _yardsticks(optima[0].reached)[0]
    first, *others = (
        _end(optimum.reached.cost, optimum.reached.here, unit_cost) for optimum in optima
    )
    disputed = np.any([_separation(first, other) > 1 for other in others], axis=0)
    listed = names[disputed[tuple(places)]].tolist()
    listed = listed[:_MAX_NAMED] + ["others"] * (len(listed) > _MAX_NAMED)
    if disputed[:, optima[0].reached.cost.unknowns.parameters :].any():
        listed.append("the initial state")
    subject = " and ".join(filter(None, [", ".join(listed[:-1]), listed[-1]]))
    return (
        f"{len(optima)} equally good optima disagree on {subject}. The estimates and their "
        "standard errors are those of one of them. Choose by bounds, or measure more"
    )


def _yardsticks(best: Reached) -> tuple[float, float]:
    """Return the cost of one standard error, and the rise in cost that the data reject.

    Neither is less than the smallest difference in cost that the searches can resolve. That limit
    matters when the data have no noise.
    """
    resolved = cost_tolerance(best.here.scale, best.here.spread_cost)
    noise = uncertainty.noise(best.cost, best.here, determined(best.cost, best.here).rank)
    unit_cost = np.fmax(noise.variance * noise.curvature, resolved)
    return float(unit_cost), float(np.fmax(noise.rejected_rise(CONFIDENCE), unit_cost))


def _end(cost: Cost, here: Evaluation, unit_cost: float) -> _End:
    """Attach standard errors to `here`, taking `unit_cost` as the cost of one standard error."""
    factors = determined(cost, here)
    errors = np.sqrt(unit_cost * ((factors.common**2).sum(2) + (factors.per_run**2).sum(2)))
    errors = np.minimum(errors, _MAX_ERROR_SIZE * sizes_at(cost, here))
    errors = np.where(factors.undetermined | ~cost.unknowns.free, np.inf, errors)
    return _End(here, np.where(on_bound(cost, here), np.nan, errors))


def _separation(a: _End, b: _End) -> np.ndarray:
    """Return how far apart two ends are, `(R, D)`, in the smaller of their standard errors."""
    distance, errors = abs(a.here.point - b.here.point), np.fmin(a.errors, b.errors)
    return np.where(distance > 0, distance / np.where(np.isnan(errors), 0, errors), 0)


def _has_ridge(
    problem: FitProblem, a: Reached, b: Reached, unit_cost: float, options: SearchOptions
) -> bool:
    """Return whether the cost rises above that of both ends on the way between them.

    The unknown that they disagree on most is moved from one end's value to the other's, with the
    rest refitted, so that the way follows a curved valley. It is then held, and the next is moved.
    """
    cost, other_cost = (refitting_cost(problem, end, a.cost.noise) for end in (a, b))
    ends = [
        _end(cost, cost.at(a.here.point), unit_cost),
        _end(cost, other_cost.at(b.here.point), unit_cost),
    ]
    ceiling = max(end.here.cost for end in ends) + _RIDGE_SHARE * unit_cost
    while (separation := _separation(*ends)).max() > 1:
        row, column = map(int, np.unravel_index(separation.argmax(), separation.shape))
        # Set out from the narrower well: long steps out of a wide one could pass over its rim.
        start, destination = sorted(ends, key=lambda end: np.nan_to_num(end.errors[row, column]))
        here, first, last = (
            start.here,
            *(end.here.point[row, column] for end in (start, destination)),
        )
        # The first stop is half a standard error away, and each later one at least twice as far.
        # If the separation is infinite, as on a bound, the first stop is a fixed share of the way.
        nearest = 0.5 / separation.max() or 0.5**_MAX_STOPS
        shares = np.geomspace(nearest, 1, min(_MAX_STOPS, 1 + int(-np.log2(nearest))))
        for value in last + (1 - shares) * (first - last):
            options.show("comparing the optima")
            cost = holding(cost, row, column, value)
            remaining = last - here.point[row, column]
            # One guess for the refit lies on the straight line from `here` to the destination.
            straight = destination.here.point + (last - value) / remaining * (
                here.point - destination.here.point
            )
            here = _lowered(cost, first_guess(cost, straight, here), ceiling, unit_cost)
            if not here.cost <= ceiling:
                return True
        ends = [_end(cost, here, unit_cost), _end(cost, destination.here, unit_cost)]
    return False


def _lowered(cost: Cost, here: Evaluation, ceiling: float, unit_cost: float) -> Evaluation:
    """Descend until the cost is below the `ceiling`, or is at a minimum above it."""
    if here.cost <= ceiling or np.isinf(here.cost):
        return here
    goal = descent.Goal(
        descent.FLAT_SHARE * _RIDGE_SHARE * unit_cost / here.scale, cost.stepping.local_tol
    )
    state = descent.init(cost, here, goal, _MAX_REFIT_STEPS, None)
    while state.here.cost > ceiling and descent.terminate(cost, state, goal) is None:
        state = descent.step(cost, state, goal, descent.gauss_newton)
    return cost.fetched(state.here)
