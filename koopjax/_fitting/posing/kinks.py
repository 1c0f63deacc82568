"""Absolute values in a cost, as Laplace noise and priors have, and steps that respect them.

An optimum usually lies exactly on several kinks, where steps that follow a gradient zigzag. So the
local model keeps each absolute value, of a gap that is linear in the step. A primal-dual interior
point method finds its minimum, and solves no ODE to do so. See Wright, "Primal-Dual Interior-Point
Methods" (1997), and for the descent around it Fletcher, "Practical Methods of Optimization" (1987),
chapter 14.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ITERATIONS = 60  # It needs 10 to 20 as a rule.
_CENTRING = 0.1  # Each iteration aims at this share of the duality gap.
_INSIDE = 0.995  # The share of the way to the boundary that an iteration may go.
_SLACK = 1e-3  # The share of its gain that a step may leave behind...
_NEGLIGIBLE = 1e-11  # ...and the cost, for each kink, that it may leave in any case.


class Kinks(NamedTuple):
    """Half the cost holds the sum of `abs(gaps + slopes @ step)`. Unused places are zero."""

    gaps: np.ndarray  # (R, J)
    slopes: np.ndarray  # (R, J, D)

    def after(self, step: np.ndarray) -> "Kinks":
        return Kinks(self.gaps + (self.slopes @ step[..., None])[..., 0], self.slopes)

    def gradient(self, signs: np.ndarray) -> np.ndarray:
        """`(R, D)`, where each absolute value has the slope `signs`, between -1 and 1."""
        return (signs[:, None] @ self.slopes)[:, 0]

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """`(R, D, D)` the Gram matrix of the slopes, with these weights `(R, J)`."""
        return self.slopes.swapaxes(1, 2) @ (self.slopes * weights[..., None])


def joined(*parts: Kinks | None) -> Kinks | None:
    given = [part for part in parts if part is not None]
    if not given:
        return None
    return Kinks(*(np.concatenate(arrays, 1) for arrays in zip(*given, strict=True)))


def minimise(
    kinks: Kinks,
    solve: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    smooth: Callable[[np.ndarray], float],
) -> tuple[np.ndarray, np.ndarray, float]:
    """The step that minimises `smooth(step)` plus twice the absolute values, their slopes
    there, and how much lower the true minimum may be.

    `solve(step, gradient, hessian)` gives the minimum of `smooth` plus a quadratic around `step`.
    Each gap is split as `above - below`, and the products `above (1 - sign)` and `below (1 + sign)`
    are led to zero together.
    """
    step, signs = np.zeros(kinks.slopes.shape[::2]), np.zeros_like(kinks.gaps)
    first = abs(kinks.gaps).sum()
    margin = max(first / signs.size, 1.0)
    above, below = np.maximum(kinks.gaps, 0) + margin, np.maximum(-kinks.gaps, 0) + margin
    wanted, unsolved = step, 1.0
    for _ in range(_ITERATIONS):
        duality_gap = (above * (1 - signs) + below * (1 + signs)).sum()
        gain = first - abs(kinks.after(wanted).gaps).sum() - smooth(wanted) / 2
        if duality_gap <= max(_SLACK * gain, _NEGLIGIBLE * signs.size) and unsolved < _SLACK:
            break
        target = _CENTRING * duality_gap / (2 * signs.size)
        # Newton's method makes each sign linear in its gap, as the slope of a square is.
        centre = target / (1 - signs) - target / (1 + signs)
        stiffness = 1 / (above / (1 - signs) + below / (1 + signs))
        pull = signs + stiffness * (above - below - centre)
        wanted = solve(step, kinks.gradient(pull), kinks.gram(stiffness))
        turn = stiffness * (kinks.after(wanted).gaps - centre)
        rise = (target + above * turn) / (1 - signs) - above
        fall = (target - below * turn) / (1 + signs) - below
        used = [turn / (1 - signs), -turn / (1 + signs), -rise / above, -fall / below]
        share = _INSIDE / max(np.max(used), _INSIDE)
        step, signs = step + share * (wanted - step), signs + share * turn
        above, below, unsolved = above + share * rise, below + share * fall, unsolved * (1 - share)
    return wanted, signs, 2 * float(duality_gap)
