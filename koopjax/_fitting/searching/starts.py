"""More first guesses, spread within the bounds as a Latin hypercube."""

import numpy as np

from koopjax._fitting.posing.unknowns import Unknowns
from koopjax._fitting.precision import precision

_SAME_OPTIMUM = 1e-4  # The share by which two costs may differ at the same optimum...
_SAME_ERROR = 1e3  # ...or the error of either solution, over the level of the search.
_OPEN_FACTOR = 10.0  # Towards a side with no bound, guesses reach this factor from the user's.


def spread(unknowns: Unknowns, count: int, seed: int) -> list[np.ndarray]:
    """`count` points, of which the first is the user's guess. Initial states are not spread."""
    if count == 1:
        return [unknowns.guess]
    rng, size = np.random.default_rng(seed), unknowns.parameters
    guess, logs = unknowns.guess[0, :size], unknowns.logs[:size]
    lower, upper = unknowns.bounds[:, 0, :size]
    strata = rng.permuted(np.tile(np.arange(count - 1), (size, 1)), axis=1).T
    shares = (strata + rng.random(strata.shape)) / (count - 1)
    factors = np.outer([1 / _OPEN_FACTOR, _OPEN_FACTOR], guess)
    near = np.where(guess != 0, np.sort(factors, axis=0), [[-1], [1]])
    near = np.where(logs, guess + np.log([[1 / _OPEN_FACTOR], [_OPEN_FACTOR]]), near)
    low, high = np.where(np.isfinite([lower, upper]), [lower, upper], near)
    points = np.tile(unknowns.guess, (count, 1, 1))
    points[1:, :, :size] = (low + shares * (high - low))[:, None]
    return list(points)


def cost_tolerance(scale: float, total: float) -> float:
    """By how much two searches' costs may differ at one optimum. See `Evaluation` for the two."""
    error = min(_SAME_ERROR * precision().levels[0], _SAME_OPTIMUM) ** 2 * total
    return _SAME_OPTIMUM * scale + error


def reached_best(costs: np.ndarray, scale: float, total: float) -> int:
    """How many of these match the first."""
    return int((abs(costs - costs[0]) <= cost_tolerance(scale, total)).sum())
