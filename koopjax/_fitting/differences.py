"""Differences, for the slopes that differentiating the field gets wrong.

There are two kinds. A slope may be infinite where the motion is not, as after a square root of
zero. And where the field jumps, as at a threshold or after a lag, its derivative misses that the
unknowns move the time of the jump.
"""

from collections.abc import Callable

import numpy as np

from koopjax._fitting.sensitivities import Solved

_STEP_POWER = 0.4  # A step is this power of the level: its effect stands well clear of the noise.
_NOISE = 100.0  # The error of a solution that crosses jumps, over the level.
_MISSED = 3e-3  # The share of a slope that may be missed. Less does not move an optimum.
_GOLDEN = 0.618  # Its multiples' fractions are unequal, so that the columns' misses do not cancel.


def corrected(
    solve: Callable[[np.ndarray], Solved],
    values: np.ndarray,
    solved: Solved,
    limits: np.ndarray,
    weights: np.ndarray,
    level: float,
) -> Solved:
    """The solution at the unknowns `values`, with slopes that agree with its neighbours.

    `weights`, `(N or 1, T, k)`, are for the first `T` times, and are zero where nothing counts.
    """

    def size(outputs: np.ndarray) -> float:
        weighted = outputs[:, : weights.shape[1]] * weights
        return float(np.linalg.norm(np.nan_to_num(weighted, posinf=0, neginf=0)))

    def missed(step: np.ndarray, chosen: slice) -> tuple[np.ndarray, np.ndarray]:
        """The change over a step in the `chosen` columns, and what their slopes leave of it."""
        move = np.zeros_like(step)
        move[:, chosen] = step[:, chosen]
        there = solve(values + move)
        mean = (solved.slopes[..., chosen] + there.slopes[..., chosen]) / 2
        change = there.values - solved.values
        return change, change - (mean * move[:, None, None, chosen]).sum(3)

    shares = level**_STEP_POWER * (1 - np.arange(values.shape[1]) * _GOLDEN % 0.5)
    step = shares * np.where(values != 0, abs(values), 1)
    step = np.where(values + step > limits[1], -step, step)
    noise, finite = _NOISE * level * size(solved.values), np.isfinite(solved.slopes)
    counts = np.broadcast_to(weights > 0, finite[:, : weights.shape[1], :, 0].shape)
    broken = ~finite[:, : weights.shape[1]][counts].all(0)
    if not broken.any() and size(missed(step, slice(None))[1]) <= noise:
        return solved
    slopes, jumps = solved.slopes.copy(), False
    for column in range(values.shape[1]):
        change, miss = missed(step, slice(column, column + 1))
        length = step[:, column, None, None]
        if broken[column]:
            slopes[..., column] = change / length
        elif size(miss) > max(noise, _MISSED * size(change)):
            slopes[..., column] += miss / length
            jumps = True
    return solved._replace(slopes=slopes, jumps=jumps)
