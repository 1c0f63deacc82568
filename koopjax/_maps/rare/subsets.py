"""Subset simulation (Au and Beck, 2001): a rare event as a product of frequent ones.

A population of points is driven toward failure in levels. At each, the quarter with the least
margins survives, and each survivor makes four steps of a Markov chain that keeps the normal
distribution and stays below the level. The method needs no picture of the region of failure, so it
suits thin and curved ones in any dimension. But it follows `g`, and so misses a region toward
which `g` does not fall until the last moment.

Every point descends from one of the independent points at the start. The estimate is a sum over
these families, whose scatter gives its variance with the chains' correlation included (Chan and
Lai, 2013).

`limit_state.py` defines `g` and its margins. In shapes, `d` counts the random variables.
"""

from typing import NamedTuple

import numpy as np

from koopjax._maps.rare.limit_state import BATCH, LimitState

_STEPS = 4  # Each chain makes this many steps, and one point in this many survives a level.
_POPULATION = _STEPS * BATCH
_ACCEPTANCE = 0.35  # The share of steps that should be accepted, for the chains to mix fastest.
_NO_HITS = 3.0  # An event that N independent trials did not show is rarer than 3 / N, at 95%.


class Failures(NamedTuple):
    """The `n` failing points that one simulation ends with."""

    points: np.ndarray  # (n, d)
    families: np.ndarray  # (n,) The index of the starting point that each descends from.
    weight: float  # The probability that each of them stands for.
    unseen: float  # If there are none, the probability that may have been missed.

    def variance(self, counted: np.ndarray) -> float:
        """Return the variance of the total weight of the points that are `counted`, `(n,)`."""
        totals = self.weight * np.bincount(self.families[counted], minlength=_POPULATION)
        return float(_POPULATION * totals.var())


def simulate(limit_state: LimitState, rng: np.random.Generator, least: float) -> Failures:
    """Make one simulation. It gives up at a level whose probability is below `least`."""
    points = rng.standard_normal((_POPULATION, limit_state.dimension))
    margins, families = limit_state(points), np.arange(_POPULATION)
    probability, step = 1.0, 0.8
    while probability > least:
        # With the level at the best point that does not survive, the product has no bias.
        level = np.partition(margins, BATCH)[BATCH]
        survivors = np.flatnonzero(margins < level)
        if level <= 0 or not len(survivors):
            break
        probability *= len(survivors) / _POPULATION
        starts = np.resize(rng.permutation(survivors), BATCH)  # Ties may leave too few.
        chain = [(points[starts], margins[starts])]
        for _ in range(_STEPS):
            moved, accepted = _move(limit_state, *chain[-1], level, step, rng)
            chain.append(moved)
            # Lengthen the step if more than the share `_ACCEPTANCE` moved, and else shorten it.
            step = min(step * (0.05 + accepted / _ACCEPTANCE) / 1.05, 2.0)
        points, margins = (np.concatenate(part) for part in zip(*chain[1:], strict=True))
        families = np.tile(families[starts], _STEPS)
    fails = margins < 0
    unseen = probability * min(_NO_HITS / len(np.unique(families)), 1)
    return Failures(points[fails], families[fails], probability / _POPULATION, unseen)


def _move(
    limit_state: LimitState,
    points: np.ndarray,
    margins: np.ndarray,
    level: float,
    step: float,
    rng: np.random.Generator,
) -> tuple[tuple[np.ndarray, np.ndarray], float]:
    """Return the points and margins after one step of each chain, and the share that moved.

    The proposal (preconditioned Crank-Nicolson) keeps the normal distribution in any dimension, so
    only the level can reject it. Its size is random, since parts of a region need different ones.
    """
    sizes = np.minimum(step * 2 ** rng.uniform(-1.5, 1.5, (len(points), 1)), 1)
    proposed = np.sqrt(1 - sizes**2) * points + sizes * rng.standard_normal(points.shape)
    new_margins = limit_state(proposed)
    is_accepted = new_margins < level
    moved = (
        np.where(is_accepted[:, None], proposed, points),
        np.where(is_accepted, new_margins, margins),
    )
    return moved, float(is_accepted.mean())
