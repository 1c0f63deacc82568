"""Absolute values in a cost, as Laplace noise and priors have, and steps that respect them.

A *kink* is where the argument of an absolute value, its *gap*, is zero.

An optimum usually lies exactly on several kinks, where steps that follow a gradient zigzag. So the
local model keeps each absolute value, of a gap that is linear in the step. A primal-dual interior
point method finds its minimum, and solves no ODE to do so. See Wright, "Primal-Dual Interior-Point
Methods" (1997), and for the descent around it Fletcher, "Practical Methods of Optimization" (1987),
chapter 14.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The interior point method needs 10 to 20 iterations as a rule, so this limit is generous.
_MAX_ITERATIONS = 60
# Each iteration aims at this share of the current duality gap.
_CENTRING = 0.1
# An iteration goes at most this share of the way to the boundary, so that it stays inside.
_BOUNDARY_SHARE = 0.995
# The minimum is accurate enough once the duality gap is below this share of the step's gain.
_GAIN_TOL = 1e-3
# A duality gap of this much for each kink is accepted too, however small the gain is.
_NEGLIGIBLE_COST = 1e-11


class Kinks(NamedTuple):
    """The absolute values in a cost, with their gaps linearised at a point.

    Half the cost holds the sum of `abs(gaps + jacobian @ step)`. Rows with fewer kinks than others
    are padded with zeros.
    """

    gaps: np.ndarray  # (R, J)
    jacobian: np.ndarray  # (R, J, D) The derivatives of the gaps in the unknowns.

    def after(self, step: np.ndarray) -> "Kinks":
        """Return the kinks as they are after a step `(R, D)`."""
        return Kinks(self.gaps + (self.jacobian @ step[..., None])[..., 0], self.jacobian)

    def gradient(self, signs: np.ndarray) -> np.ndarray:
        """Return the gradient `(R, D)` of the sum of the absolute values.

        `signs`, `(R, J)`, holds the derivative of each absolute value in its gap, from -1 to 1.
        """
        return (signs[:, None] @ self.jacobian)[:, 0]

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Return the Gram matrix `(R, D, D)` of the Jacobian, with the `weights` `(R, J)`."""
        return self.jacobian.swapaxes(1, 2) @ (self.jacobian * weights[..., None])


def joined(*parts: Kinks | None) -> Kinks | None:
    """Return all the kinks of the `parts` as one set, or None if there are none."""
    present = [part for part in parts if part is not None]
    if not present:
        return None
    return Kinks(*(np.concatenate(arrays, 1) for arrays in zip(*present, strict=True)))


def minimise(
    kinks: Kinks,
    solve: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    smooth: Callable[[np.ndarray], float],
) -> tuple[np.ndarray, np.ndarray, float]:
    """Minimise `smooth(step)` plus twice the sum of the absolute values.

    Each gap is split as `above - below`, with both parts positive. Its dual variable, `sign`, is
    the derivative of its absolute value. At the minimum the products `above (1 - sign)` and
    `below (1 + sign)` are zero, and the iterations lead them there together. Their sum is the
    duality gap.

    Args:
        kinks: The absolute values.
        solve: `solve(step, gradient, hessian)` returns the step that minimises `smooth` plus a
            quadratic, which has twice this gradient at `step` and twice this Hessian.
        smooth: The smooth part of the model, as a function of the step.

    Returns:
        The step `(R, D)`, the derivative `(R, J)` of each absolute value after that step, and how
        much lower the true minimum may be.
    """
    step, signs = np.zeros(kinks.jacobian.shape[::2]), np.zeros_like(kinks.gaps)
    initial_sum = abs(kinks.gaps).sum()
    margin = max(initial_sum / signs.size, 1.0)
    above, below = np.maximum(kinks.gaps, 0) + margin, np.maximum(-kinks.gaps, 0) + margin
    # `infeasibility` is the share that remains of the first violation of stationarity.
    candidate, infeasibility = step, 1.0
    for _ in range(_MAX_ITERATIONS):
        duality_gap = (above * (1 - signs) + below * (1 + signs)).sum()
        gain = initial_sum - abs(kinks.after(candidate).gaps).sum() - smooth(candidate) / 2
        if (
            duality_gap <= max(_GAIN_TOL * gain, _NEGLIGIBLE_COST * signs.size)
            and infeasibility < _GAIN_TOL
        ):
            break
        target = _CENTRING * duality_gap / (2 * signs.size)
        # Newton's method makes each sign linear in its gap, as the derivative of a square is. So
        # each absolute value is replaced by a parabola, with this curvature and this slope at
        # `step`.
        centre = target / (1 - signs) - target / (1 + signs)
        curvature = 1 / (above / (1 - signs) + below / (1 + signs))
        slope = signs + curvature * (above - below - centre)
        candidate = solve(step, kinks.gradient(slope), kinks.gram(curvature))
        sign_change = curvature * (kinks.after(candidate).gaps - centre)
        above_change = (target + above * sign_change) / (1 - signs) - above
        below_change = (target - below * sign_change) / (1 + signs) - below
        # These are the shares of the way to each boundary that a whole Newton step would go.
        room_used = [
            sign_change / (1 - signs),
            -sign_change / (1 + signs),
            -above_change / above,
            -below_change / below,
        ]
        share = _BOUNDARY_SHARE / max(np.max(room_used), _BOUNDARY_SHARE)
        step, signs = step + share * (candidate - step), signs + share * sign_change
        above, below, infeasibility = (
            above + share * above_change,
            below + share * below_change,
            infeasibility * (1 - share),
        )
    return candidate, signs, 2 * float(duality_gap)
