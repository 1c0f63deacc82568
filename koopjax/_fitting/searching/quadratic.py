"""The Gauss-Newton model of the cost around a point, and its damped minimum within the bounds.

Each run's own unknowns are eliminated by a Schur complement, so the work is linear in the runs.
Steps are in units of each unknown's *size*: an e-fold for a logarithm, and otherwise its value.
"""

from typing import NamedTuple

import numpy as np

from koopjax._fitting.costs import blocks
from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.posing.kinks import Kinks, minimise
from koopjax._fitting.searching import curvature

# An unknown near zero takes as its size the change that moves the model by a share of the spread.
_PARAMETER_EFFECT = 0.03  # Small, since the model may be far from linear in a weak parameter.
_STATE_EFFECT = 0.3

# A step onto a bound can switch a whole reaction off, with the slopes that would bring it back.
_APPROACH = 0.9  # So a step covers at most this share of the way there...
_NEAR = 0.05  # ...until it is within this share of the size.

# Fisher scoring converges slowly where the noise and the model can stand in for one another.
_OBSERVED = 0.9  # So the observed Hessian has this share. The rest keeps the model from being flat.

_RIDGE = 1e-13  # Of each diagonal entry: more than the rounding of the normal equations.
_PASSES = 6  # For each column, of the active set method. It needs fewer than two as a rule.


class Step(NamedTuple):
    change: np.ndarray  # (R, D)
    gain: float  # The fall in cost that the model predicts.
    length: float  # The largest change.
    damping: float
    held: np.ndarray  # (R, D) The unknowns that a bound stops.
    signs: np.ndarray | None = None  # (R, J) The slope of each absolute value at its end.


class Quadratic(NamedTuple):
    """The cost changes by `2 gradient . z + z . hessian . z`, summed over the rows, and by
    twice the change in any absolute values."""

    shared: int
    point: np.ndarray
    bounds: np.ndarray  # (2, R, D)
    sizes: np.ndarray  # (R, D)
    gradient: np.ndarray
    hessian: np.ndarray
    room: np.ndarray  # (2, R, D) The bounds on a step.
    kinks: Kinks | None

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
        """With `damping |z|^2` added."""
        if self.kinks is None:
            return self._smooth_minimum(damping)

        def solve(start: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
            gradient = gradient + self._damped_slope(start, damping)
            room = self.room - start
            near = self._replace(gradient=gradient, hessian=self.hessian + hessian, room=room)
            move = near._smooth_minimum(damping).change
            return np.select(list(move == room), list(self.room), start + move)

        change, signs, doubt = minimise(self.kinks, solve, lambda z: self._value(z, damping))
        fall = 2 * (abs(self.kinks.gaps) - abs(self.kinks.after(change).gaps)).sum()
        gain, held = float(fall) - self._value(change, 0), (change == self.room).any(0)
        return Step(change, max(gain, 0.0) + doubt, float(abs(change).max()), damping, held, signs)

    def restraint(self, change: np.ndarray, damping: float) -> np.ndarray:
        """Half the slope of the damping, after a step."""
        return damping * change * self._counted

    def _damped_slope(self, change: np.ndarray, damping: float) -> np.ndarray:
        """Half that of the smooth part of the damped model, after a step."""
        return self._slope(change) + self.restraint(change, damping)

    def _smooth_minimum(self, damping: float) -> Step:
        """By an active set method whose every pass lowers the model."""
        lower, upper = self.room
        change, slope = np.zeros_like(lower), self.gradient
        held = self._pressed(change, slope, damping)
        for _ in range(_PASSES * held.shape[1]):
            move = self._solve(slope + self.restraint(change, damping), held, damping)
            wanted = change + move
            blocked = (wanted < lower) | (wanted > upper)
            if not blocked.any():
                change, slope = wanted, self._slope(wanted)
                if (
                    not held.any()
                    or (pressed := held & self._pressed(change, slope, damping))[held].all()
                ):
                    break
                held = pressed
                continue
            # Going as far as the first bound always gains. Meeting them all at once is quicker.
            clipped = np.minimum(np.maximum(wanted, lower), upper)
            shares = np.where(blocked, (clipped - change) / move, 1)
            first = blocked & (shares == shares.min())
            short = np.where(first, clipped, np.clip(change + shares.min() * move, lower, upper))
            bold = self._value(clipped, damping) < self._value(short, damping)
            change, held = (clipped, held | blocked) if bold else (short, held | first)
            slope = self._slope(change)
        gain = -float(np.vdot(self.gradient + slope, change))
        return Step(change, max(gain, 0.0), float(abs(change).max()), damping, held)

    @property
    def _counted(self) -> np.ndarray | float:
        """One for each unknown, and zero where a shared one is repeated."""
        rows, size = self.point.shape
        return (
            1.0 if rows == 1 else (np.arange(rows)[:, None] == 0) | (np.arange(size) >= self.shared)
        )

    def _value(self, change: np.ndarray, damping: float) -> float:
        return float(np.vdot(self.gradient + self._damped_slope(change, damping), change))

    def _pressed(self, change: np.ndarray, slope: np.ndarray, damping: float) -> np.ndarray:
        """The unknowns that are on a bound, and would gain by crossing it."""
        slope = blocks.pooled(slope, self.shared) + damping * change
        return ((change == self.room[0]) & (slope >= 0)) | ((change == self.room[1]) & (slope <= 0))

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


def sizes_at(cost: Cost, here: Evaluation) -> np.ndarray:
    """`(R, D)` the change in each unknown that counts as one unit."""
    unknowns = cost.unknowns
    if unknowns.logs.all():
        return np.ones_like(here.point)
    column = np.arange(here.point.shape[1])
    effect = np.where(column < unknowns.parameters, _PARAMETER_EFFECT, _STATE_EFFECT)
    total = here.total / np.where(column < unknowns.shared, 1, len(here.point))
    response = here.information.diagonal if cost.likelihood else here.hessian.diagonal(0, 1, 2)
    natural = effect * np.sqrt(total / blocks.pooled(response, unknowns.shared))
    # An unknown with no effect yet may come to have much, once another one leaves zero.
    natural = np.fmin(natural, np.maximum(abs(unknowns.guess), 1))
    return np.where(unknowns.logs, 1, np.maximum(abs(here.point), natural))


def around(cost: Cost, here: Evaluation, extra: np.ndarray | None = None) -> Quadratic:
    """With the `extra` curvature, `(R, D, D)`, beside that of Gauss-Newton."""
    sizes, bounds = sizes_at(cost, here), cost.unknowns.bounds
    room = (bounds - here.point) / sizes
    room = np.where(abs(room) > _NEAR, _APPROACH * room, room)
    scales = sizes[:, None] * sizes[..., None]
    hessian = here.hessian * scales
    if extra is not None:
        free = cost.unknowns.free & (abs(room) > 0).all(0)
        pairs = free[:, None] & free[..., None]
        expected, hessian = hessian, hessian + curvature.positive(extra * scales * pairs)
        if here.surprise is not None:
            observed = expected + (here.surprise + extra) * scales * pairs
            observed = blocks.gram(blocks.root(observed, cost.unknowns.shared))
            hessian += _OBSERVED * (observed - hessian)
    shared, gradient = cost.unknowns.shared, here.gradient * sizes
    kinks = here.kinks and Kinks(here.kinks.gaps, here.kinks.slopes * sizes[:, None])
    return Quadratic(shared, here.point, bounds, sizes, gradient, hessian, room, kinks)
