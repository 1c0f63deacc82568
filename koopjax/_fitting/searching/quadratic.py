"""The Gauss-Newton model of the cost around a point, and its damped minimum within the bounds.

Each run's own unknowns are eliminated by a Schur complement, so the work is linear in the runs.
Steps are in units of each unknown's *size*: a factor of e for one that is searched in logarithms,
and otherwise its magnitude, with a floor near zero.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

from typing import NamedTuple

import numpy as np

from koopjax._fitting.costs import blocks
from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.kinks import Kinks, minimise
from koopjax._fitting.searching import curvature

# An unknown near zero takes as its size the change that moves the model by a share of the data's
# spread. The share is small for a parameter, since the model may be far from linear in a weak one.
_PARAMETER_EFFECT = 0.03
_STATE_EFFECT = 0.3

# A step onto a bound can switch a whole reaction off, and with it the gradient that would bring it
# back. So a step covers at most this share of the way to a bound.
_BOUND_SHARE = 0.9
# An unknown within this share of its size from a bound may go all the way to it.
_NEAR_BOUND = 0.05

# Fisher scoring converges slowly where the noise and the predictions can stand in for one another.
# So the quadratic model takes this share of its Hessian from the observed one. The rest comes from
# the expected Hessian, which keeps the model from being flat.
_OBSERVED_SHARE = 0.9

# Each diagonal entry is raised by this share, which is more than the rounding of the normal
# equations.
_RIDGE = 1e-13
# The active set method makes at most this many passes for each column. It needs fewer than two as a
# rule.
_PASSES_PER_COLUMN = 6


class Step(NamedTuple):
    """A step that the quadratic model proposes."""

    change: np.ndarray  # (R, D) The change of each unknown, in units of its size.
    gain: float  # The fall in cost that the model predicts.
    length: float  # The largest change of any unknown.
    damping: float  # The damping that gave this step.
    held: np.ndarray  # (R, D) Which unknowns a bound stops.
    # (R, J) The derivative of each absolute value at the end of the step.
    signs: np.ndarray | None = None


class Quadratic(NamedTuple):
    """The model of the cost around a point, as a function of a step `z`.

    The cost changes by `2 gradient . z + z . hessian . z`, summed over the rows, and by twice the
    change in any absolute values.
    """

    shared: int  # The number of shared columns.
    point: np.ndarray  # (R, D)
    bounds: np.ndarray  # (2, R, D) The bounds on a point.
    sizes: np.ndarray  # (R, D) The units of a step: see `sizes_at`.
    gradient: np.ndarray  # (R, D)
    hessian: np.ndarray  # (R, D, D)
    room: np.ndarray  # (2, R, D) The bounds on a step.
    kinks: Kinks | None

    def moved(self, change: np.ndarray) -> np.ndarray:
        """Return the point after a step. A step that reaches a bound ends exactly on it."""
        lower, upper = (self.bounds - self.point) / self.sizes
        point = np.minimum(
            np.maximum(self.point + change * self.sizes, self.bounds[0]), self.bounds[1]
        )
        return np.where(
            change <= lower, self.bounds[0], np.where(change >= upper, self.bounds[1], point)
        )

    def minimum(self, damping: float) -> Step:
        """Return the step that minimises the model plus `damping |z|^2`, within the bounds."""
        if self.kinks is None:
            return self._smooth_minimum(damping)

        def solve(start: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
            """Minimise the smooth model plus a quadratic around `start`, as `minimise` asks."""
            gradient = gradient + self._damped_gradient_after(start, damping)
            room = self.room - start
            shifted = self._replace(gradient=gradient, hessian=self.hessian + hessian, room=room)
            increment = shifted._smooth_minimum(damping).change
            # An increment that reaches a bound ends exactly on it, with no rounding from the sum.
            return np.select(list(increment == room), list(self.room), start + increment)

        change, signs, gain_error = minimise(self.kinks, solve, lambda z: self._value(z, damping))
        fall = 2 * (abs(self.kinks.gaps) - abs(self.kinks.after(change).gaps)).sum()
        gain, held = float(fall) - self._value(change, 0), (change == self.room).any(0)
        return Step(
            change, max(gain, 0.0) + gain_error, float(abs(change).max()), damping, held, signs
        )

    def restraint(self, change: np.ndarray, damping: float) -> np.ndarray:
        """Return half the gradient of the damping term, after a step."""
        return damping * change * self._counted

    def _damped_gradient_after(self, change: np.ndarray, damping: float) -> np.ndarray:
        """Return half the gradient of the damped model's smooth part, after a step."""
        return self._gradient_after(change) + self.restraint(change, damping)

    def _smooth_minimum(self, damping: float) -> Step:
        """Minimise the damped model, leaving out its kinks, by an active set method.

        Each pass minimises over the unknowns that are not held on a bound. It then holds those that
        would cross a bound, or releases those that would gain by leaving one. Every pass lowers the
        model.
        """
        lower, upper = self.room
        change, gradient = np.zeros_like(lower), self.gradient
        held = self._pressed(change, gradient, damping)
        for _ in range(_PASSES_PER_COLUMN * held.shape[1]):
            increment = self._solve(gradient + self.restraint(change, damping), held, damping)
            wanted = change + increment
            blocked = (wanted < lower) | (wanted > upper)
            if not blocked.any():
                change, gradient = wanted, self._gradient_after(wanted)
                if (
                    not held.any()
                    or (pressed := held & self._pressed(change, gradient, damping))[held].all()
                ):
                    break
                held = pressed
                continue
            # Going as far as the first bound always lowers the model. Clipping the step to all the
            # bounds at once saves passes, so that is done if it lowers the model more.
            clipped = np.minimum(np.maximum(wanted, lower), upper)
            shares = np.where(blocked, (clipped - change) / increment, 1)
            first = blocked & (shares == shares.min())
            to_first_bound = np.where(
                first, clipped, np.clip(change + shares.min() * increment, lower, upper)
            )
            clip_all = self._value(clipped, damping) < self._value(to_first_bound, damping)
            change, held = (clipped, held | blocked) if clip_all else (to_first_bound, held | first)
            gradient = self._gradient_after(change)
        gain = -float(np.vdot(self.gradient + gradient, change))
        return Step(change, max(gain, 0.0), float(abs(change).max()), damping, held)

    @property
    def _counted(self) -> np.ndarray | float:
        """A factor for each entry of a point: 0 where it repeats a shared unknown, or else 1."""
        rows, size = self.point.shape
        return (
            1.0 if rows == 1 else (np.arange(rows)[:, None] == 0) | (np.arange(size) >= self.shared)
        )

    def _value(self, change: np.ndarray, damping: float) -> float:
        """Return how much a step changes the damped model's smooth part."""
        return float(np.vdot(self.gradient + self._damped_gradient_after(change, damping), change))

    def _pressed(self, change: np.ndarray, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Return flags for the unknowns that are on a bound, and would gain by crossing it."""
        gradient = blocks.pooled(gradient, self.shared) + damping * change
        return ((change == self.room[0]) & (gradient >= 0)) | (
            (change == self.room[1]) & (gradient <= 0)
        )

    def _gradient_after(self, change: np.ndarray) -> np.ndarray:
        """Return half the gradient of the undamped model's smooth part, after a step."""
        return self.gradient + (self.hessian @ change[..., None])[..., 0]

    def blocks(self, held: np.ndarray, damping: float) -> tuple[np.ndarray, ...]:
        """Eliminate the runs' own unknowns from the damped Hessian of what is not `held`.

        Returns:
            The shared unknowns' Schur complement `(p, p)`; each run's own block `(R, q, q)`; and
            how its own unknowns best follow a change of the shared ones, `(R, q, p)`.
        """
        p, (rows, size), free = self.shared, held.shape, ~held
        matrix = self.hessian * (free[:, None] & free[..., None])
        # This is a view of the diagonals, so changing it changes `matrix`.
        diagonal = matrix.reshape(rows, -1)[:, :: size + 1]
        diagonal *= 1 + _RIDGE
        # A held unknown gets a 1, which keeps the matrix invertible. The blocks' shared parts add
        # up, so only the first block gets anything there.
        added = np.where(held, 1.0, damping)
        added[1:, :p] = 0
        diagonal += added
        if p == size:
            return matrix[0], matrix[:, p:, p:], matrix[:, p:]
        follows = -np.linalg.solve(matrix[:, p:, p:], matrix[:, p:, :p])
        return (matrix[:, :p, :p] + matrix[:, :p, p:] @ follows).sum(0), matrix[:, p:, p:], follows

    def _solve(self, gradient: np.ndarray, held: np.ndarray, damping: float) -> np.ndarray:
        """Return the damped Newton step `(R, D)` for this gradient, with `held` unknowns fixed."""
        p, right_side = self.shared, np.where(held, 0, -gradient)
        schur, per_run_blocks, follows = self.blocks(held, damping)
        if p == held.shape[1]:
            return np.linalg.solve(schur, right_side[0])[None]
        shared = np.linalg.solve(
            schur, (right_side[:, :p] + (right_side[:, None, p:] @ follows)[:, 0]).sum(0)
        )
        per_run_change = (
            np.linalg.solve(per_run_blocks, right_side[:, p:, None])[..., 0] + follows @ shared
        )
        return np.hstack([np.broadcast_to(shared, (len(per_run_change), p)), per_run_change])


def sizes_at(cost: Cost, here: Evaluation) -> np.ndarray:
    """Return the size `(R, D)` of each unknown: the change in it that counts as one unit.

    It is 1 for a logarithm. For any other unknown it is the magnitude, or, near zero, the change
    that moves the model by a set share of the data's spread.
    """
    unknowns = cost.unknowns
    if unknowns.logs.all():
        return np.ones_like(here.point)
    column = np.arange(here.point.shape[1])
    effect = np.where(column < unknowns.parameters, _PARAMETER_EFFECT, _STATE_EFFECT)
    spread_cost = here.spread_cost / np.where(column < unknowns.shared, 1, len(here.point))
    response = here.information.diagonal if cost.likelihood else here.hessian.diagonal(0, 1, 2)
    least_size = effect * np.sqrt(spread_cost / blocks.pooled(response, unknowns.shared))
    # An unknown with no effect yet may come to have much, once another one leaves zero.
    least_size = np.fmin(least_size, np.maximum(abs(unknowns.guess), 1))
    return np.where(unknowns.logs, 1, np.maximum(abs(here.point), least_size))


def around(cost: Cost, here: Evaluation, learned_curvature: np.ndarray | None = None) -> Quadratic:
    """Return the quadratic model of the cost around `here`.

    `learned_curvature`, `(R, D, D)`, is added to the Gauss-Newton Hessian: see `curvature.py`.
    """
    sizes, bounds = sizes_at(cost, here), cost.unknowns.bounds
    room = (bounds - here.point) / sizes
    room = np.where(abs(room) > _NEAR_BOUND, _BOUND_SHARE * room, room)
    scales = sizes[:, None] * sizes[..., None]
    hessian = here.hessian * scales
    if learned_curvature is not None:
        free = cost.unknowns.free & (abs(room) > 0).all(0)
        pairs = free[:, None] & free[..., None]
        expected, hessian = (
            hessian,
            hessian + curvature.positive(learned_curvature * scales * pairs),
        )
        if here.surprise is not None:
            observed = expected + (here.surprise + learned_curvature) * scales * pairs
            observed = blocks.gram(blocks.root(observed, cost.unknowns.shared))
            hessian += _OBSERVED_SHARE * (observed - hessian)
    shared, gradient = cost.unknowns.shared, here.gradient * sizes
    kinks = here.kinks and Kinks(here.kinks.gaps, here.kinks.jacobian * sizes[:, None])
    return Quadratic(shared, here.point, bounds, sizes, gradient, hessian, room, kinks)
