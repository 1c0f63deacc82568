"""The Gauss-Newton model of the cost around a point, and its damped minimum within the bounds.

Each run's own unknowns are eliminated by a Schur complement, so the work is linear in the runs.
Steps are in units of each unknown's *size*: an e-fold for a logarithm, and otherwise its value.
"""

from typing import NamedTuple

import numpy as np

from koopjax._fitting.cost import Cost, Evaluation

# An unknown near zero takes as its size the change that moves the model by a share of the spread.
_PARAMETER_EFFECT = 0.03  # Small, since the model may be far from linear in a weak parameter.
_STATE_EFFECT = 0.3

# A step onto a bound can switch a whole reaction off, with the slopes that would bring it back.
_APPROACH = 0.9  # So a step covers at most this share of the way there...
_NEAR = 0.05  # ...until it is within this share of the size.

_RIDGE = 1e-13  # Of each diagonal entry: more than the rounding of the normal equations.
_EXCHANGES = 8  # Of the set of unknowns that are held on bounds. Two or three settle it as a rule.


class Step(NamedTuple):
    change: np.ndarray  # (R, D)
    gain: float  # The fall in cost that the model predicts.
    length: float  # The largest change.
    damping: float
    held: np.ndarray  # (R, D) The unknowns that a bound stops.


class Quadratic(NamedTuple):
    """The cost changes by `2 gradient . z + z . hessian . z`, summed over the rows."""

    shared: int
    point: np.ndarray
    bounds: np.ndarray  # (2, R, D)
    sizes: np.ndarray  # (R, D)
    gradient: np.ndarray
    hessian: np.ndarray
    room: np.ndarray  # (2, R, D) The bounds on a step.

    def moved(self, change: np.ndarray) -> np.ndarray:
        """The point after a step. One that goes all the way to a bound ends exactly on it."""
        lower, upper = (self.bounds - self.point) / self.sizes
        point = np.minimum(
            np.maximum(self.point + change * self.sizes, self.bounds[0]), self.bounds[1]
        )
        return np.where(
            change <= lower, self.bounds[0], np.where(change >= upper, self.bounds[1], point)
        )

    def minimum(self, damping: float) -> Step:
        """With `damping |z|^2` added, by the primal-dual active set method."""
        lower, upper = self.room
        slope = pooled(self.gradient, self.shared)
        low, high = (lower == 0) & ((slope > 0) | (upper == 0)), (upper == 0) & (slope < 0)
        best = Step(np.zeros_like(slope), 0.0, 0.0, damping, low | high)
        for _ in range(_EXCHANGES):
            held = low | high
            forced = np.where(low, lower, np.where(high, upper, 0))
            wanted = forced + self._solve(self._slope(forced), held, damping)
            change = np.minimum(np.maximum(wanted, lower), upper)
            slope = self._slope(change)
            gain = -float(np.vdot(self.gradient + slope, change))
            if gain >= best.gain:
                best = Step(change, gain, float(abs(change).max()), damping, held)
            slope = pooled(slope, self.shared) + damping * change
            new_low = (wanted < lower) | (low & ((slope >= 0) | (lower == upper)))
            new_high = (wanted > upper) | (high & (slope <= 0))
            if not ((new_low != low) | (new_high != high)).any():
                return Step(change, max(gain, 0.0), float(abs(change).max()), damping, held)
            low, high = new_low, new_high
        return best

    def _slope(self, change: np.ndarray) -> np.ndarray:
        return self.gradient + (self.hessian @ change[..., None])[..., 0]

    def blocks(self, held: np.ndarray, damping: float) -> tuple[np.ndarray, ...]:
        """The damped Hessian of what is not held: the shared unknowns' Schur complement `(p, p)`,
        each run's own block `(R, q, q)`, and how its own best follow the shared, `(R, q, p)`."""
        p, (rows, size), free = self.shared, held.shape, ~held
        matrix = self.hessian * (free[:, None] & free[..., None])
        diagonal = matrix.reshape(rows, -1)[:, :: size + 1]
        diagonal *= 1 + _RIDGE
        added = np.where(held, 1.0, damping)
        added[1:, :p] = 0
        diagonal += added
        if p == size:
            return matrix[0], matrix[:, p:, p:], matrix[:, p:]
        follows = -np.linalg.solve(matrix[:, p:, p:], matrix[:, p:, :p])
        return (matrix[:, :p, :p] + matrix[:, :p, p:] @ follows).sum(0), matrix[:, p:, p:], follows

    def _solve(self, slope: np.ndarray, held: np.ndarray, damping: float) -> np.ndarray:
        p, push = self.shared, np.where(held, 0, -slope)
        schur, own, follows = self.blocks(held, damping)
        if p == held.shape[1]:
            return np.linalg.solve(schur, push[0])[None]
        shared = np.linalg.solve(schur, (push[:, :p] + (push[:, None, p:] @ follows)[:, 0]).sum(0))
        mine = np.linalg.solve(own, push[:, p:, None])[..., 0] + follows @ shared
        return np.hstack([np.broadcast_to(shared, (len(mine), p)), mine])


def pooled(values: np.ndarray, shared: int) -> np.ndarray:
    """`(R, D)` values, with each shared column's sum in all its rows."""
    if len(values) == 1:
        return values
    values = values.copy()
    values[:, :shared] = values[:, :shared].sum(0)
    return values


def sizes_at(cost: Cost, here: Evaluation) -> np.ndarray:
    """`(R, D)` the change in each unknown that counts as one unit."""
    unknowns = cost.unknowns
    if unknowns.logs.all():
        return np.ones_like(here.point)
    column = np.arange(here.point.shape[1])
    effect = np.where(column < unknowns.parameters, _PARAMETER_EFFECT, _STATE_EFFECT)
    total = cost.total / np.where(column < unknowns.shared, 1, len(here.point))
    natural = effect * np.sqrt(total / pooled(here.hessian.diagonal(0, 1, 2), unknowns.shared))
    # An unknown with no effect yet may come to have much, once another one leaves zero.
    natural = np.fmin(natural, np.maximum(abs(unknowns.guess), 1))
    return np.where(unknowns.logs, 1, np.maximum(abs(here.point), natural))


def around(cost: Cost, here: Evaluation) -> Quadratic:
    sizes, bounds = sizes_at(cost, here), cost.unknowns.bounds
    room = (bounds - here.point) / sizes
    room = np.where(abs(room) > _NEAR, _APPROACH * room, room)
    hessian = here.hessian * sizes[:, None] * sizes[..., None]
    shared = cost.unknowns.shared
    return Quadratic(shared, here.point, bounds, sizes, here.gradient * sizes, hessian, room)
