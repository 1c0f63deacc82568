"""Which of the ends of several searches are equally good optima that disagree.

Absorption and elimination can swap their rates and give the same curve. Each such optimum has small
standard errors, and says nothing of the other. But the ends of searches along one flat valley
differ too, and are one optimum. Two ends are therefore distinct only if they disagree on something
that the data determine, and the cost rises on the way from one to the other.
"""

from typing import NamedTuple

import numpy as np

from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.reporting import uncertainty
from koopjax._fitting.reporting.refitting import first_guess, holding, refitting_cost
from koopjax._fitting.searching import descent, search
from koopjax._fitting.searching.determined import determined, on_bound
from koopjax._fitting.searching.quadratic import sizes_at
from koopjax._fitting.searching.search import Found, Options, Reached
from koopjax._fitting.searching.starts import cost_tolerance

LEVEL = 0.95
"""An optimum is as good as the best unless the data reject it with this confidence."""

# Two equal wells that are one standard error apart have a ridge of 1/16 of its cost between them.
_RIDGE = 0.05  # Of a standard error's cost. A search may end at a fifth of this above its optimum.
# Where the model's response to an unknown turns back, its slope vanishes, and a standard error is
# huge however narrow the well.
_WIDEST = 0.2  # So an error counts as at most this share of the unknown's size.
_STOPS = 8  # The most refits on the way from one end to the other, for one unknown.
_STEPS = 100  # Of one refit.
_NAMED = 5  # Parameters in the message.


class _End(NamedTuple):
    """A point with a cost as low as the best."""

    here: Evaluation
    errors: np.ndarray  # (R, D) In a point's units. Infinite if not determined, NaN on a bound.


def distinct(problem: Problem, ends: list[Found], options: Options) -> list[Found]:
    """One end for each optimum that is as good as the first end, which is the best. Best first."""
    best = ends[0].reached
    # A search that fell short of an optimum, with a cost so low, still shows that one is there.
    rivals = [end for end in ends[1:] if np.isfinite(end.error)]
    if not ends[0].converged or not rivals:
        return ends[:1]
    costs = np.array(search.comparable([end.reached for end in rivals], best.cost.noise))
    unit, rise = _yardsticks(best)
    kept, seen = ends[:1], [_end(best.cost, best.here, unit)]
    for i in np.argsort(costs)[: np.count_nonzero(costs <= best.value + rise)]:
        rival = rivals[i].reached
        end = _end(rival.cost, rival.here, unit)
        is_new = all((_separation(end, other) > 1).any() for other in seen)
        seen.append(end)
        if is_new and all(_has_ridge(problem, each.reached, rival, unit, options) for each in kept):
            kept.append(rivals[i])
    return kept


def disagreement(optima: list[Found], names: np.ndarray, places: np.ndarray) -> str:
    """The remark on several `optima`.

    `names` are those of the fitted parameters, and `places` their rows and columns in a point.
    """
    unit = _yardsticks(optima[0].reached)[0]
    first, *others = (_end(each.reached.cost, each.reached.here, unit) for each in optima)
    disputed = np.any([_separation(first, other) > 1 for other in others], axis=0)
    listed = names[disputed[tuple(places)]].tolist()
    listed = listed[:_NAMED] + ["others"] * (len(listed) > _NAMED)
    if disputed[:, optima[0].reached.cost.unknowns.parameters :].any():
        listed.append("the initial state")
    subject = " and ".join(filter(None, [", ".join(listed[:-1]), listed[-1]]))
    return (
        f"{len(optima)} equally good optima disagree on {subject}. The estimates and their "
        "standard errors are those of one of them. Choose by bounds, or measure more"
    )


def _yardsticks(best: Reached) -> tuple[float, float]:
    """The cost of one standard error, and the rise in cost that the data reject.

    Neither is less than what the searches resolve, which decides where the data have no noise.
    """
    resolved = cost_tolerance(best.here.scale, best.here.total)
    noise = uncertainty.noise(best.cost, best.here, determined(best.cost, best.here).rank)
    unit = np.fmax(noise.variance * noise.curvature, resolved)
    return float(unit), float(np.fmax(noise.rejected_rise(LEVEL), unit))


def _end(cost: Cost, here: Evaluation, unit: float) -> _End:
    """With the errors that go with `unit` as the cost of one standard error."""
    factors = determined(cost, here)
    errors = np.sqrt(unit * ((factors.common**2).sum(2) + (factors.own**2).sum(2)))
    errors = np.minimum(errors, _WIDEST * sizes_at(cost, here))
    errors = np.where(factors.loose | ~cost.unknowns.free, np.inf, errors)
    return _End(here, np.where(on_bound(cost, here), np.nan, errors))


def _separation(a: _End, b: _End) -> np.ndarray:
    """`(R, D)` how far apart two ends are, in the smaller of their standard errors."""
    distance, errors = abs(a.here.point - b.here.point), np.fmin(a.errors, b.errors)
    return np.where(distance > 0, distance / np.where(np.isnan(errors), 0, errors), 0)


def _has_ridge(problem: Problem, a: Reached, b: Reached, unit: float, options: Options) -> bool:
    """Whether the cost rises above that of both ends on the way between them.

    The unknown that they disagree on most is moved from one end's value to the other's, with the
    rest refitted, so that the way follows a curved valley. It is then held, and the next is moved.
    """
    cost, other_cost = (refitting_cost(problem, end, a.cost.noise) for end in (a, b))
    ends = [_end(cost, cost.at(a.here.point), unit), _end(cost, other_cost.at(b.here.point), unit)]
    ceiling = max(end.here.cost for end in ends) + _RIDGE * unit
    while (separation := _separation(*ends)).max() > 1:
        row, column = map(int, np.unravel_index(separation.argmax(), separation.shape))
        # Set out from the narrower well: long steps out of a wide one could pass over its rim.
        start, goal = sorted(ends, key=lambda end: np.nan_to_num(end.errors[row, column]))
        here, first, last = start.here, *(end.here.point[row, column] for end in (start, goal))
        # The first stop is half a standard error away, and each later one at least twice as far.
        nearest = 0.5 / separation.max() or 0.5**_STOPS
        shares = np.geomspace(nearest, 1, min(_STOPS, 1 + int(-np.log2(nearest))))
        for at in last + (1 - shares) * (first - last):
            options.show("comparing the optima")
            cost = holding(cost, row, column, at)
            left = last - here.point[row, column]
            straight = goal.here.point + (last - at) / left * (here.point - goal.here.point)
            here = _lowered(cost, first_guess(cost, straight, here), ceiling, unit)
            if not here.cost <= ceiling:
                return True
        ends = [_end(cost, here, unit), _end(cost, goal.here, unit)]
    return False


def _lowered(cost: Cost, here: Evaluation, ceiling: float, unit: float) -> Evaluation:
    """Descend until the cost is below the `ceiling`, or is at a minimum above it."""
    if here.cost <= ceiling or np.isinf(here.cost):
        return here
    goal = descent.Goal(descent.FLAT * _RIDGE * unit / here.scale, cost.stepping.level)
    state = descent.init(cost, here, goal, _STEPS, None)
    while state.here.cost > ceiling and descent.terminate(cost, state, goal) is None:
        state = descent.step(cost, state, goal, descent.gauss_newton)
    return cost.fetched(state.here)
