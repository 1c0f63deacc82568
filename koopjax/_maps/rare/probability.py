"""The probability of failure, from two estimators that each cover the other's weakness.

Importance sampling around the design points is very efficient, however `g` is scaled. But where its
mixture fits the failures badly, as it does a thin or a strongly curved region, a few huge weights
decide the result, and its standard error is not to be trusted. Subset simulation does well there.

So the failures are split by their weight. Those whose weight is below a cap are estimated by
importance sampling, whose terms are then bounded, and the others by subset simulation. The split is
fixed by pilot samples that the estimate does not use, so the sum has no bias.

`limit_state.py` defines `g` and its margins, and `design_points.py` the design points. A *sample*
is `DRAWS` points from the mixture. A failure is *light* if its weight is within the cap, and
otherwise *heavy*.
"""

import dataclasses
import warnings

import numpy as np

from koopjax._host import planning
from koopjax._maps.rare import design_points, importance, subsets
from koopjax._maps.rare.importance import DRAWS, Mixture
from koopjax._maps.rare.limit_state import BATCH, LimitState

# Sampling stops at this relative standard error.
_TARGET_STDERR = 0.01
# Sampling also stops after this many trajectories.
_MOST_EVALUATIONS = 2**21
# Importance sampling draws at least this many samples. One weight at the cap is then 0.4% of the
# result.
_FEWEST_SAMPLES = 8
# The cap on a weight is this many times the probability. Points of greater weight cost less by
# subset simulation.
_CAP = 500
# This many samples tune the mixture before the estimate begins.
_PILOT_SAMPLES = 3
# Subset simulation gives up at this probability.
_MIN_PROBABILITY = 1e-16
# It also gives up at this share of the probability that the map's domain leaves out.
_MIN_SHARE_OF_OUTSIDE = 1e-3
# The user is warned if the map's error or its domain could change the result by a larger share.
_NOTICEABLE_SHARE = 2 * _TARGET_STDERR
# A larger relative standard error than this rests on too few points to be exact itself.
_ROUGH_STDERR = 0.25


@dataclasses.dataclass(frozen=True)
class Probability:
    """What `FlowMap.probability` returns.

    Attributes:
        value: The estimate. It is 0 only if no failure was found, which comes with a warning.
        stderr: Its standard error, which is never 0. Beside the error of sampling, it holds half of
            `outside`, and half of the probability that the map's own error could add or remove.
            If no failure was found, it is the probability down to which the search went.
        outside: The share of the initial states that the map's domain leaves out. They count as
            the nearest state on its surface does.
    """

    value: float
    stderr: float
    outside: float


class _Part:
    """The mean of some independent estimates of one part of the probability."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.value, self.variance, self.cost = 0.0, 0.0, 0
        self._runs, self._rng = 0, rng
        self._failures: list[np.ndarray] = []

    def add(self, points: np.ndarray, terms: np.ndarray, variance: float, cost: int) -> None:
        """Take in an estimate: the sum of `terms`, one for each of some failing `points`."""
        self.value = float(self._runs * self.value + terms.sum()) / (self._runs + 1)
        self.variance = float(self._runs**2 * self.variance + variance) / (self._runs + 1) ** 2
        self._runs, self.cost = self._runs + 1, self.cost + cost
        # Keep some failures, drawn in proportion to their terms, for `typical`.
        if terms.any() and len(self._failures) < _FEWEST_SAMPLES:
            count = BATCH // _FEWEST_SAMPLES
            self._failures.append(self._rng.choice(points, count, p=terms / terms.sum()))

    def typical(self, total: float) -> np.ndarray:
        """Draw failing points of this part: the share of `BATCH` that its value is of `total`."""
        return self._rng.choice(np.vstack(self._failures), int(BATCH * self.value / total))


def estimate(limit_state: LimitState, outside: float, error: np.ndarray, seed: int) -> Probability:
    """Return the probability that the margin is negative, and warn if it cannot be relied on.

    Args:
        limit_state: Gives the margins.
        outside: The share of the distribution that the map's domain leaves out.
        error: `(k,)` the error of the map's outputs.
        seed: The seed of the random numbers.
    """
    rng, least = np.random.default_rng(seed), max(_MIN_PROBABILITY, _MIN_SHARE_OF_OUTSIDE * outside)
    with planning():
        pilot = subsets.simulate(limit_state, rng, least)
        centres = design_points.find(limit_state, pilot.points, rng)
        value = variance = map_effect = 0.0
        if len(centres):
            mixture, cap = _tuned(limit_state, centres, pilot, rng)
            value, variance, typical = _sampled(limit_state, mixture, cap, least, rng)
        if value > 0:
            map_effect = value * limit_state.share_in_doubt(typical, error, rng)
    if value == 0:
        bound = pilot.unseen + outside
        _warn(
            f"no failure was found, so the probability is too small to find: probably below "
            f"{bound:.1e}, which stderr gives. To search further, let g fall steadily toward "
            "failure" + (", and plan with a smaller outside=." if outside else ".")
        )
        return Probability(0.0, bound, outside)
    if outside > _NOTICEABLE_SHARE * value:
        _warn(
            f"the map's domain leaves out {outside:.1e} of the initial states, which is too much "
            f"for a probability of {value:.1e}. Plan again with outside={value / 1000:.0e} or less."
        )
    if map_effect > _NOTICEABLE_SHARE * value:
        _warn(
            f"the map's error could change this probability by {100 * map_effect / value:.2g}%, "
            "since so many trajectories fail by less than it. Plan again with a smaller tol."
        )
    if variance > (_ROUGH_STDERR * value) ** 2:
        _warn(
            "so few failures were found that the probability and its standard error are rough. "
            "Let g fall steadily toward failure, with each of its conditions on a like scale."
        )
    stderr = float(np.sqrt(variance + (outside / 2) ** 2 + (map_effect / 2) ** 2))
    return Probability(min(value, 1.0), stderr, outside)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)  # This points at the caller of `FlowMap.probability`.


def _tuned(
    limit_state: LimitState, centres: np.ndarray, pilot: subsets.Failures, rng: np.random.Generator
) -> tuple[Mixture, float]:
    """Return a mixture around the design points `centres`, after pilot samples, and its cap.

    There is no cap if subset simulation found no failure, since it could not take on the rest.
    """
    mixture = importance.around(centres, pilot.points)
    by_subsets, cap = pilot.weight * len(pilot.points), np.inf
    for _ in range(_PILOT_SAMPLES):
        points = mixture.failures(limit_state, rng)
        weights = mixture.weights(points)
        if by_subsets:
            cap = _CAP * max(by_subsets, weights.sum() / DRAWS)
        mixture = mixture.improved(points, np.minimum(weights, cap))
    return mixture, cap


def _sampled(
    limit_state: LimitState, mixture: Mixture, cap: float, least: float, rng: np.random.Generator
) -> tuple[float, float, np.ndarray]:
    """Return the probability, its variance, and some points `(n, d)` that are typical failures."""
    # The heavy part is estimated twice: `heavy` by subset simulation, and `heavy_by_weights` by
    # importance sampling, in case subset simulation misses a region.
    light, heavy, heavy_by_weights = _Part(rng), _Part(rng), _Part(rng)

    def sample_by_importance() -> None:
        points = mixture.failures(limit_state, rng)
        weights = mixture.weights(points)
        for part, is_in_part in ((light, weights <= cap), (heavy_by_weights, weights > cap)):
            terms = weights[is_in_part] / DRAWS
            variance = max(terms @ terms - terms.sum() ** 2 / DRAWS, 0)
            part.add(points[is_in_part], terms, variance, DRAWS)

    def simulate_subsets() -> None:
        before, run = limit_state.evaluations, subsets.simulate(limit_state, rng, least)
        is_heavy = mixture.weights(run.points) > cap
        terms, cost = np.full(is_heavy.sum(), run.weight), limit_state.evaluations - before
        heavy.add(run.points[is_heavy], terms, run.variance(is_heavy), cost)

    for _ in range(_FEWEST_SAMPLES):
        sample_by_importance()
    if cap < np.inf:
        simulate_subsets()
    while True:
        # Heavy weights that subset simulation does not account for lie in a region that it misses.
        unaccounted = heavy_by_weights.value - heavy.value
        is_missed = unaccounted > 2 * np.sqrt(heavy_by_weights.variance + heavy.variance)
        heavy_part = heavy_by_weights if is_missed else heavy
        value, variance = light.value + heavy_part.value, light.variance + heavy_part.variance
        if variance < (_TARGET_STDERR * value) ** 2 or limit_state.evaluations >= _MOST_EVALUATIONS:
            break
        # One more evaluation lowers a part's variance by that variance over its cost so far.
        if not is_missed and heavy.variance * light.cost > light.variance * heavy.cost:
            simulate_subsets()
        else:
            sample_by_importance()
    # The variance must not be zero: even if all the points so far gave the same term, the next
    # might not.
    variance += (value / light.cost) ** 2
    typical = [part.typical(value) for part in (light, heavy_part) if part.value]
    return value, variance, np.vstack(typical) if typical else mixture.centres
