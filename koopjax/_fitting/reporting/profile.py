"""The profile likelihood: the least cost at each value of one parameter, with the rest refitted.

See Raue et al., "Structural and practical identifiability analysis of partially observed dynamical
models by exploiting the profile likelihood", Bioinformatics 25 (2009).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.precision import precision
from koopjax._fitting.reporting import uncertainty
from koopjax._fitting.reporting.refitting import first_guess, holding, refitting_cost
from koopjax._fitting.searching import descent, quadratic, search
from koopjax._fitting.searching.determined import determined

_RISE = 0.25  # The step aimed at in the signed root of the cost, as a share of the threshold's.
_LONGEST = 0.5  # Of the parameter's size: the longest first step.
_GROWTH = 2.0  # The most by which a step grows.
_FAR = 1e8  # A side that is flat over this factor of the parameter's size is open.
_TRIES = 60  # Steps on one side.
_LEAP = 3 * _RISE  # A step that rises more may have lost the valley...
_DOUBTS = 3  # ...so it is halved this many times before it is believed.
_END = 1e-4  # The error of an end, in the signed root of the cost, as a share of the threshold's...
_ROUGH_END = 1e-2  # ...and the error that will do where the refits are too rough for that.
_CROSSINGS = 6  # Refits between two nodes. A continuous profile needs two or three.
_GAIN = 1e-5  # Of the threshold's rise: what a refit may leave to gain.
_STEPS = 100  # Of one refit.
_FAILURES = 12  # Halvings of a step towards values at which the model fails.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """What `FitResult.profile` returns.

    Attributes:
        name, level, estimate: The parameter, the interval's confidence, and the fitted value.
        lower, upper: The interval. An end is infinite if the data do not bound that side, within
            the parameter's own bounds. It is NaN if the model or the refits fail before the data
            decide. It spans all of the fit's `optima`, so the data may reject values inside it.
        values: The values that were tried, ascending.
        sse: The least sum of squares at each, or the least robust loss. With a likelihood, it is
            twice the sum of `nll` and the prior.
        threshold: The `sse` at the ends of the interval.
        log: Whether the parameter was searched in logarithms.
        is_likelihood: Whether the cost is a likelihood's.
    """

    name: str
    level: float
    estimate: float
    lower: float
    upper: float
    values: np.ndarray
    sse: np.ndarray
    threshold: float
    log: bool
    is_likelihood: bool = False

    def __repr__(self) -> str:
        inside = (self.lower < self.values) & (self.values < self.upper)
        has_gap = (self.sse[inside] > self.threshold).any()
        return (
            f"{self.name} = {self.estimate:.6g}, with the {100 * self.level:g}% profile interval "
            f"[{self.lower:.6g}, {self.upper:.6g}]"
            + ", which spans several optima. The data reject values between them"
            * bool(has_gap)
        )


class _Node(NamedTuple):
    at: float  # The parameter, as a point holds it.
    height: float  # The root of the rise in cost, over that of the threshold's.
    found: Evaluation


_Refit = Callable[[float, _Node, _Node], _Node]
"""The node at a value, from the nearest node and another one."""


def profile(
    problem: Problem,
    optima: list[search.Reached],
    name: str,
    place: tuple[int, int],
    level: float,
    show: Callable[[str], None],
) -> Profile:
    """The profile of the unknown at this row and column of a point, through all the `optima`.

    The estimate is that of the first. The threshold is measured from the best.
    """
    best = min(optima, key=lambda each: each.value)
    rise, noise = _rise(best, level), best.cost.noise
    costs = [refitting_cost(problem, each, noise) for each in optima]
    centres = [cost.at(each.here.point) for cost, each in zip(costs, optima, strict=True)]
    least, unknowns = min(centre.cost for centre in centres), problem.unknowns
    walks = [
        _around(cost, centre, place, (least, rise), level, show)
        for cost, centre in zip(costs, centres, strict=True)
        if centre.cost < least + rise  # At a low confidence, the data may reject an optimum.
    ]
    ends = np.array([each for each, _ in walks])
    # An open side is open, whatever happened on the way from another optimum.
    lower = -np.inf if np.isneginf(ends).any() else ends[:, 0].min()
    upper = np.inf if np.isposinf(ends).any() else ends[:, 1].max()
    values, sse = _lower_envelope([curve for _, curve in walks])
    log = bool(unknowns.logs[place[1]])
    estimate, lower, upper = (
        float(np.exp(at) if log and np.isfinite(at) else at)
        for at in (centres[0].point[place], lower, upper)
    )
    curve = np.exp(values) if log else values, sse, least + rise, log, problem.is_likelihood
    return Profile(name, level, estimate, lower, upper, *curve)


def _around(
    cost: Cost,
    best: Evaluation,
    place: tuple[int, int],
    heights: tuple[float, float],
    level: float,
    show: Callable[[str], None],
) -> tuple[list[float], np.ndarray]:
    """The ends of the interval around one optimum, and its curve: `(2, n)` values and costs.

    `heights` are the least cost of any optimum, and the rise from it to the threshold.
    """
    least, rise = heights
    options = search.Options(descent.gauss_newton, _STEPS, show)
    share = max(_GAIN * rise / (best.scale + rise), precision().aim)

    def height_of(value: float) -> float:
        return float(np.sqrt(max(value - least, 0) / rise))

    def refit(at: float, near: _Node, other: _Node) -> _Node:
        held = holding(cost, *place, at)
        slope = (near.found.point - other.found.point) / ((near.at - other.at) or 1)
        guess = first_guess(held, near.found.point + slope * (at - near.at), near.found)
        end = search.descend(search.at(held, guess, _STEPS), share, options)
        height = height_of(end.value)
        # Any point below the threshold shows that a value is inside. Only an optimum rejects it.
        decides = height < 1 - _ROUGH_END or _is_settled(end)
        return _Node(at, height if decides else np.inf, end.here)

    centre = _Node(float(best.point[place]), height_of(best.cost), best)
    size, log = float(quadratic.sizes_at(cost, best)[place]), cost.unknowns.logs[place[1]]
    error = uncertainty.estimate(cost, best).errors[place] / (np.exp(centre.at) if log else 1)
    expected = error * scipy.special.ndtri((1 + level) / 2)
    first = float(np.fmin(_RISE * expected, _LONGEST * size)) or _LONGEST * size
    far = np.log(_FAR) if log else _FAR * size
    ends, nodes = [], [centre]
    for sign, bound in zip((-1, 1), cost.unknowns.bounds[:, 0, place[1]], strict=True):
        limit = sign * min(sign * bound, sign * centre.at + far)
        end, side = _walk(refit, centre, sign * first, limit)
        ends.append(end)
        nodes += side
    curve = sorted((node.at, node.found.cost) for node in nodes if np.isfinite(node.height))
    return ends, np.array(curve).T


def _lower_envelope(curves: list[np.ndarray]) -> np.ndarray:
    """`(2, n)` the points of these curves that no other curve passes below, in ascending order."""
    kept = []
    for i, curve in enumerate(curves):
        others = curves[:i] + curves[i + 1 :]
        beside = [np.interp(curve[0], at, costs, np.inf, np.inf) for at, costs in others]
        kept.append(curve[:, curve[1] <= np.min([curve[1], *beside], axis=0)])
    points = np.hstack(kept)
    return points[:, np.unique(points[0], return_index=True)[1]]


def _is_settled(end: search.Reached) -> bool:
    if end.outcome in (None, descent.Outcome.ARRIVED):
        return end.outcome is not None
    return search.is_optimum(end) or descent.is_flat(end.cost, end.here, descent.Goal(_GAIN, 0))


def _rise(best: search.Reached, level: float) -> float:
    """The rise in cost that the data reject, or that of the solver's error if that is more."""
    noise = uncertainty.noise(best.cost, best.here, determined(best.cost, best.here).rank)
    if noise.degrees_of_freedom < 1:
        raise ValueError(
            "there are as many unknowns as values, so the noise cannot be estimated, and there "
            "is no interval. Pass sigma, or add data."
        )
    return max(noise.rejected_rise(level), precision().exact ** 2 * best.here.total)


def _walk(refit: _Refit, centre: _Node, step: float, limit: float) -> tuple[float, list[_Node]]:
    """One end of the interval, and the nodes on that side."""
    sign, nodes, failures = np.sign(step), [centre], 0
    for _ in range(_TRIES):
        if (last := nodes[-1]).at == limit:
            return sign * np.inf, nodes[1:]
        if failures > _FAILURES:
            break
        node = refit(sign * min(sign * (last.at + step), sign * limit), last, nodes[-2:][0])
        leaps = node.height > max(1, last.height + _LEAP) and failures < _DOUBTS
        if leaps or np.isinf(node.height):
            step, failures = (node.at - last.at) / 2, failures + 1
        elif node.height < 1:
            nodes.append(node)
            step *= np.clip(_RISE / max(node.height - last.height, _END), 1 / _GROWTH, _GROWTH)
            failures = 0
        else:
            end, between = _crossing(refit, last, node)
            if not np.isnan(end):
                return end, [*nodes[1:], node, *between]
            # The cost does not pass through the threshold, so that node had lost the valley.
            nodes += [each for each in between if each.height < 1]
            step, failures = (node.at - nodes[-1].at) / 2, 0
    return np.nan, nodes[1:]


def _crossing(refit: _Refit, inside: _Node, outside: _Node) -> tuple[float, list[_Node]]:
    """Where the height is one, or NaN. It is close to linear, so false position soon finds that."""
    nodes: list[_Node] = []
    while True:
        share = (1 - inside.height) / (outside.height - inside.height)
        at = inside.at + share * (outside.at - inside.at)
        gap = min(1 - inside.height, outside.height - 1)
        if gap < _END or len(nodes) == _CROSSINGS:
            return at if gap < _ROUGH_END else np.nan, nodes
        if len(nodes) > 1 and (nodes[-1].height < 1) == (nodes[-2].height < 1) and gap > _ROUGH_END:
            at = (inside.at + outside.at) / 2  # It creeps up from one side.
        if np.isinf((node := refit(at, inside, outside)).height):
            return at if gap < _ROUGH_END else np.nan, nodes
        nodes.append(node)
        inside, outside = (node, outside) if node.height < 1 else (inside, node)
