"""The profile likelihood: the least cost at each value of one parameter, with the rest refitted.

The parameter is walked away from its estimate in both directions, until the cost has risen to a
*threshold* that the data reject. Progress is measured by the *height*: the square root of the rise
in cost as a share of the rise to the threshold. It is 1 at the ends of the interval, and linear in
the parameter if the cost is quadratic.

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
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.precision import precision
from koopjax._fitting.reporting import uncertainty
from koopjax._fitting.reporting.refitting import first_guess, holding, refitting_cost
from koopjax._fitting.searching import descent, quadratic, search
from koopjax._fitting.searching.determined import determined

# Each step aims to raise the height by this much, so that each side takes about four steps.
_HEIGHT_STEP = 0.25
# The first step is at most this share of the parameter's size.
_MAX_FIRST_STEP = 0.5
# A step grows or shrinks by at most this factor from one accepted refit to the next.
_STEP_GROWTH = 2.0
# The interval is open, or unbounded, on a side where the cost stays below the threshold for this
# many times the parameter's size.
_OPEN_FACTOR = 1e8
# One side takes at most this many steps.
_MAX_WALK_STEPS = 60
# A step that raises the height by more than this may have lost the valley: its refit may have
# ended in another, higher local minimum.
_MAX_HEIGHT_STEP = 3 * _HEIGHT_STEP
# A step that may have lost the valley is halved this many times before it is believed.
_MAX_LEAP_HALVINGS = 3
# An end of the interval is located to within this error in the height.
_HEIGHT_TOL = 1e-4
# This error in the height will do where the refits are too rough for `_HEIGHT_TOL`.
_ROUGH_HEIGHT_TOL = 1e-2
# At most this many refits locate an end. A continuous profile needs two or three.
_MAX_CROSSING_REFITS = 6
# A refit may leave this share of the threshold's rise still to gain.
_REFIT_GAIN_SHARE = 1e-5
# One refit takes at most this many steps.
_MAX_REFIT_STEPS = 100
# A step towards values at which the model fails is halved at most this many times.
_MAX_FAILURES = 12


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The profile likelihood of one parameter and its interval, from `FitResult.profile`.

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


class _Refit(NamedTuple):
    """One value of the parameter, with the other unknowns refitted."""

    at: float  # The parameter's value, as a point holds it.
    height: float  # It is infinite if the refit failed, or could not decide on this value.
    evaluation: Evaluation


_Refitter = Callable[[float, _Refit, _Refit], _Refit]
"""Refits the other unknowns at a value of the parameter. Its first guess lies on the line through
the two earlier refits that it is given."""


def profile(
    problem: FitProblem,
    optima: list[search.Reached],
    name: str,
    place: tuple[int, int],
    level: float,
    show: Callable[[str], None],
) -> Profile:
    """Return the profile of the unknown at `place`, through all the `optima`.

    `place` is its row and column in a point, and `level` is the confidence. The estimate is that of
    the first optimum, and the threshold is measured from the best.
    """
    best = min(optima, key=lambda item: item.value)
    rise, noise = _threshold_rise(best, level), best.cost.noise
    costs = [refitting_cost(problem, item, noise) for item in optima]
    centres = [cost.at(item.here.point) for cost, item in zip(costs, optima, strict=True)]
    least, unknowns = min(centre.cost for centre in centres), problem.unknowns
    walks = [
        _around(cost, centre, place, (least, rise), level, show)
        for cost, centre in zip(costs, centres, strict=True)
        if centre.cost < least + rise  # At a low confidence, the data may reject an optimum.
    ]
    ends = np.array([item for item, _ in walks])
    # If one walk finds a side open, it is open, even if the walk from another optimum failed.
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
    least_and_rise: tuple[float, float],
    level: float,
    show: Callable[[str], None],
) -> tuple[list[float], np.ndarray]:
    """Walk both ways from one optimum, `best`.

    `least_and_rise` holds the least cost of any optimum, and the rise from it to the threshold.

    Returns:
        The two ends of the interval around this optimum, and its curve: `(2, n)` values and costs.
    """
    least, rise = least_and_rise
    options = search.SearchOptions(descent.gauss_newton, _MAX_REFIT_STEPS, show)
    share = max(_REFIT_GAIN_SHARE * rise / (best.scale + rise), precision().target_share)

    def height_of(value: float) -> float:
        return float(np.sqrt(max(value - least, 0) / rise))

    def refit_at(at: float, near: _Refit, other: _Refit) -> _Refit:
        """Refit with the parameter held at `at`, from a guess in line with two earlier refits."""
        held = holding(cost, *place, at)
        trend = (near.evaluation.point - other.evaluation.point) / ((near.at - other.at) or 1)
        guess = first_guess(held, near.evaluation.point + trend * (at - near.at), near.evaluation)
        end = search.descend(search.starting_at(held, guess, _MAX_REFIT_STEPS), share, options)
        height = height_of(end.value)
        # Any cost below the threshold shows that the value is inside the interval. A cost above it
        # rejects the value only if the refit reached its optimum.
        decides = height < 1 - _ROUGH_HEIGHT_TOL or _is_settled(end)
        return _Refit(at, height if decides else np.inf, end.here)

    centre = _Refit(float(best.point[place]), height_of(best.cost), best)
    size, log = float(quadratic.sizes_at(cost, best)[place]), cost.unknowns.logs[place[1]]
    error = uncertainty.estimate(cost, best).errors[place] / (np.exp(centre.at) if log else 1)
    # This is half the width that the interval would have if the cost were quadratic.
    half_width = error * scipy.special.ndtri((1 + level) / 2)
    first_step = (
        float(np.fmin(_HEIGHT_STEP * half_width, _MAX_FIRST_STEP * size)) or _MAX_FIRST_STEP * size
    )
    far = np.log(_OPEN_FACTOR) if log else _OPEN_FACTOR * size
    ends, refits = [], [centre]
    for sign, bound in zip((-1, 1), cost.unknowns.bounds[:, 0, place[1]], strict=True):
        limit = sign * min(sign * bound, sign * centre.at + far)
        end, side = _walk(refit_at, centre, sign * first_step, limit)
        ends.append(end)
        refits += side
    curve = sorted(
        (tried.at, tried.evaluation.cost) for tried in refits if np.isfinite(tried.height)
    )
    return ends, np.array(curve).T


def _lower_envelope(curves: list[np.ndarray]) -> np.ndarray:
    """Return the points `(2, n)` of these curves that no other passes below, in ascending order."""
    lowest = []
    for i, curve in enumerate(curves):
        others = curves[:i] + curves[i + 1 :]
        other_costs = [np.interp(curve[0], at, costs, np.inf, np.inf) for at, costs in others]
        lowest.append(curve[:, curve[1] <= np.min([curve[1], *other_costs], axis=0)])
    points = np.hstack(lowest)
    return points[:, np.unique(points[0], return_index=True)[1]]


def _is_settled(end: search.Reached) -> bool:
    """Return whether a refit ended at its optimum, or near enough to it to reject a value."""
    if end.outcome in (None, descent.DescentOutcome.ARRIVED):
        return end.outcome is not None
    return search.is_optimum(end) or descent.is_flat(
        end.cost, end.here, descent.Goal(_REFIT_GAIN_SHARE, 0)
    )


def _threshold_rise(best: search.Reached, level: float) -> float:
    """Return the rise in cost that the data reject, or the cost of the solver's error if larger."""
    noise = uncertainty.noise(best.cost, best.here, determined(best.cost, best.here).rank)
    if noise.degrees_of_freedom < 1:
        raise ValueError(
            "there are as many unknowns as values, so the noise cannot be estimated, and there "
            "is no interval. Pass sigma, or add data."
        )
    return max(
        noise.rejected_rise(level), precision().negligible_error ** 2 * best.here.spread_cost
    )


def _walk(
    refit_at: _Refitter, centre: _Refit, step: float, limit: float
) -> tuple[float, list[_Refit]]:
    """Walk from the `centre` towards `limit`, beginning with this signed `step`.

    Returns:
        The end of the interval on that side, and the refits that were made. The end is infinite if
        the limit is reached, and NaN if the walk fails.
    """
    sign, refits, failures = np.sign(step), [centre], 0
    for _ in range(_MAX_WALK_STEPS):
        if (last := refits[-1]).at == limit:
            return sign * np.inf, refits[1:]
        if failures > _MAX_FAILURES:
            break
        # `refits[-2:][0]` is the refit before the last, or the centre if there is no other yet.
        tried = refit_at(sign * min(sign * (last.at + step), sign * limit), last, refits[-2:][0])
        leaps = (
            tried.height > max(1, last.height + _MAX_HEIGHT_STEP) and failures < _MAX_LEAP_HALVINGS
        )
        if leaps or np.isinf(tried.height):
            step, failures = (tried.at - last.at) / 2, failures + 1
        elif tried.height < 1:
            refits.append(tried)
            step *= np.clip(
                _HEIGHT_STEP / max(tried.height - last.height, _HEIGHT_TOL),
                1 / _STEP_GROWTH,
                _STEP_GROWTH,
            )
            failures = 0
        else:
            end, between = _crossing(refit_at, last, tried)
            if not np.isnan(end):
                return end, [*refits[1:], tried, *between]
            # The cost does not pass through the threshold, so that refit had lost the valley.
            refits += [refitted for refitted in between if refitted.height < 1]
            step, failures = (tried.at - refits[-1].at) / 2, 0
    return np.nan, refits[1:]


def _crossing(refit_at: _Refitter, inside: _Refit, outside: _Refit) -> tuple[float, list[_Refit]]:
    """Locate the value between two refits at which the height is 1.

    The height is close to linear, so the method of false position soon finds it.

    Returns:
        The value, or NaN if it was not found, and the refits that were made.
    """
    refits: list[_Refit] = []
    while True:
        share = (1 - inside.height) / (outside.height - inside.height)
        at = inside.at + share * (outside.at - inside.at)
        height_error = min(1 - inside.height, outside.height - 1)
        if height_error < _HEIGHT_TOL or len(refits) == _MAX_CROSSING_REFITS:
            return at if height_error < _ROUGH_HEIGHT_TOL else np.nan, refits
        if (
            len(refits) > 1
            and (refits[-1].height < 1) == (refits[-2].height < 1)
            and height_error > _ROUGH_HEIGHT_TOL
        ):
            # False position is creeping up from one side, so bisect.
            at = (inside.at + outside.at) / 2
        if np.isinf((tried := refit_at(at, inside, outside)).height):
            return at if height_error < _ROUGH_HEIGHT_TOL else np.nan, refits
        refits.append(tried)
        inside, outside = (tried, outside) if tried.height < 1 else (inside, tried)
