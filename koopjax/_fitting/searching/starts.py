"""The first guesses of a fit with several starts, and a comparison of the costs they reach."""

import numpy as np

from koopjax._fitting.posing.unknowns import Unknowns
from koopjax._fitting.precision import precision

# Two searches that end at the same optimum may differ in cost by this share.
_SAME_COST_SHARE = 1e-4
# They may also differ by the error of either solution, which may be this many times the local
# tolerance of the search.
_ERROR_FACTOR = 1e3
_OPEN_FACTOR = 10.0  # Towards a side with no bound, guesses reach this factor from the user's.


def spread(unknowns: Unknowns, count: int, seed: int) -> list[np.ndarray]:
    """Return `count` points: the user's guess, and others in a Latin hypercube within the bounds.

    The initial states are the same in all of them.
    """
    if count == 1:
        return [unknowns.guess]
    rng, size = np.random.default_rng(seed), unknowns.parameters
    guess, logs = unknowns.guess[0, :size], unknowns.logs[:size]
    lower, upper = unknowns.bounds[:, 0, :size]
    # Each parameter's range is cut into `count - 1` strata, of which each new guess gets one.
    strata = rng.permuted(np.tile(np.arange(count - 1), (size, 1)), axis=1).T
    shares = (strata + rng.random(strata.shape)) / (count - 1)
    # Where a side has no bound, `near` stands in for it. Around a guess of zero it is -1 or 1.
    factors = np.outer([1 / _OPEN_FACTOR, _OPEN_FACTOR], guess)
    near = np.where(guess != 0, np.sort(factors, axis=0), [[-1], [1]])
    near = np.where(logs, guess + np.log([[1 / _OPEN_FACTOR], [_OPEN_FACTOR]]), near)
    low, high = np.where(np.isfinite([lower, upper]), [lower, upper], near)
    points = np.tile(unknowns.guess, (count, 1, 1))
    points[1:, :, :size] = (low + shares * (high - low))[:, None]
    return list(points)


def cost_tolerance(scale: float, spread_cost: float) -> float:
    """Return by how much the costs of two searches may differ at one optimum.

    The arguments are the fields of an `Evaluation` with the same names.
    """
    error = min(_ERROR_FACTOR * precision().local_tols[0], _SAME_COST_SHARE) ** 2 * spread_cost
    return _SAME_COST_SHARE * scale + error


def reached_best(costs: np.ndarray, scale: float, spread_cost: float) -> int:
    """Return how many of the `costs` match the first, which is the best."""
    return int((abs(costs - costs[0]) <= cost_tolerance(scale, spread_cost)).sum())
