"""The profile likelihood: the least cost at each value of one parameter, with the rest refitted.

See Raue et al., "Structural and practical identifiability analysis of partially observed dynamical
models by exploiting the profile likelihood", Bioinformatics 25 (2009).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from koopjax._fitting.costs.cost import Cost, direct_cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.precision import precision
from koopjax._fitting.reporting import uncertainty
from koopjax._fitting.searching import descent, quadratic, search
from koopjax._fitting.simulating.sensitivities import Stepping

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
_CAUTION = 0.1  # Of one squared residual: the price, in a guess, of moving an unknown by its size.
_FAILURES = 12  # Halvings of a step towards values at which the model fails.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """What `FitResult.profile` returns.

    Attributes:
        name, level, estimate: The parameter, the interval's confidence, and the fitted value.
        lower, upper: The interval. An end is infinite if the data do not bound that side, within
            the parameter's own bounds. It is NaN if the model or the refits fail before the data
            decide.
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
        return (
            f"{self.name} = {self.estimate:.6g}, with the {100 * self.level:g}% profile interval "
            f"[{self.lower:.6g}, {self.upper:.6g}]"
        )


class _Node(NamedTuple):
    at: float  # The parameter, as a point holds it.
    height: float  # The root of the rise in cost, over that of the threshold's.
    found: Evaluation


_Refit = Callable[[float, _Node, _Node], _Node]
"""The node at a value, from the nearest node and another one."""


def profile(
    problem: Problem,
    reached: search.Reached,
    name: str,
    where: tuple[Any, int],
    error: float,
    level: float,
    show: Callable[[str], None],
) -> Profile:
    """That of the unknown at the index `where` of a point, whose standard error is `error`."""
    unknowns, column, point = problem.unknowns, where[1], reached.here.point
    rise, log = _rise(reached, level), bool(unknowns.logs[column])
    rough = Stepping(precision().levels[0], stiff=reached.here.solved.stiff)
    stepping = Stepping(precision().levels[1]).again(direct_cost(problem, rough).at(point).solved)
    cost = direct_cost(problem, stepping, reached.cost.noise)
    best = cost.at(point)
    options = search.Options(descent.gauss_newton, _STEPS, show)
    share = max(_GAIN * rise / (best.scale + rise), precision().aim)

    def natural(at: Any) -> Any:
        return np.exp(at) if log else at

    def refit(at: float, near: _Node, other: _Node) -> _Node:
        held = dataclasses.replace(cost, unknowns=unknowns.held(where, natural(at)))
        slope = (near.found.point - other.found.point) / ((near.at - other.at) or 1)
        guesses = near.found.point + slope * (at - near.at), _followed(held, near.found)
        tried = (held.at(np.clip(each, *held.unknowns.bounds), near.found) for each in guesses)
        start = search.at(held, min(tried, key=lambda each: each.cost), _STEPS)
        end = search.descend(start, share, options)
        height = np.sqrt(max(end.value - best.cost, 0) / rise)
        # Any point below the threshold shows that a value is inside. Only an optimum rejects it.
        decides = height < 1 - _ROUGH_END or _is_settled(end)
        return _Node(at, height if decides else np.inf, end.here)

    centre = _Node(float(best.point[where].flat[0]), 0.0, best)
    size = float(quadratic.sizes_at(cost, best)[where].flat[0])
    expected = error / (natural(centre.at) if log else 1) * scipy.special.ndtri((1 + level) / 2)
    first = float(np.fmin(_RISE * expected, _LONGEST * size)) or _LONGEST * size
    far = np.log(_FAR) if log else _FAR * size
    ends, nodes = [], [centre]
    for sign, bound in zip((-1, 1), unknowns.bounds[:, 0, column], strict=True):
        limit = sign * min(sign * bound, sign * centre.at + far)
        end, side = _walk(refit, centre, sign * first, limit)
        ends.append(float(end if np.isinf(end) else natural(end)))
        nodes += side
    nodes = sorted((node for node in nodes if np.isfinite(node.height)), key=lambda node: node.at)
    values, costs = np.array([(node.at, node.found.cost) for node in nodes]).T
    estimate, threshold = float(natural(centre.at)), best.cost + rise
    curve = natural(values), costs, threshold, log, problem.is_likelihood
    return Profile(name, level, estimate, ends[0], ends[1], *curve)


def _is_settled(end: search.Reached) -> bool:
    if end.outcome in (None, descent.Outcome.ARRIVED):
        return end.outcome is not None
    return search.is_optimum(end) or descent.is_flat(end.cost, end.here, descent.Goal(_GAIN, 0))


def _followed(held: Cost, here: Evaluation) -> np.ndarray:
    """Where the Gauss-Newton model puts the others, once one unknown moves to where it is held."""
    point = np.clip(here.point, *held.unknowns.bounds)
    gradient = (here.hessian @ (point - here.point)[..., None])[..., 0]
    kinks = here.kinks and here.kinks.after(point - here.point)
    if kinks is not None:  # At an optimum on a kink, the rest of the cost has a slope.
        gradient += here.gradient
    model = quadratic.around(held, here._replace(point=point, gradient=gradient, kinks=kinks))
    damping = _CAUTION * here.scale / held.count + precision().exact ** 2 * here.total
    return model.moved(
        descent.within(model, model.minimum(damping), descent.FIRST_RADIUS, 0).change
    )


def _rise(reached: search.Reached, level: float) -> float:
    """The rise in cost that the data reject: by F if least squares estimates the noise, and
    otherwise by chi-squared."""
    cost: Cost = reached.cost
    variance, curvature = uncertainty.variance(cost, reached.here)
    quantile = scipy.special.ndtri((1 + level) / 2)
    if not cost.has_sigma and cost.likelihood is None:
        spare = uncertainty.degrees_of_freedom(cost, reached.here)
        if spare < 1:
            raise ValueError(
                "there are as many unknowns as values, so the noise cannot be estimated, and there "
                "is no interval. Pass sigma, or add data."
            )
        quantile = scipy.special.stdtrit(spare, (1 + level) / 2)
    return float(
        max(quantile**2 * variance * curvature, precision().exact ** 2 * reached.here.total)
    )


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
