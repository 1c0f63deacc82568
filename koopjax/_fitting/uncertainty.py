"""The covariance of the unknowns, in a form whose size is linear in the number of runs."""

from typing import NamedTuple

import numpy as np

from koopjax._fitting.cost import Cost, Evaluation
from koopjax._fitting.precision import precision
from koopjax._fitting.quadratic import pooled, sizes_at

_INVOLVED = 1e-3  # An unknown with this share in a direction that has no effect is not determined.
_STRONG = 10.0  # Spreads for each size. A stronger effect must not make all others look like none.
_NO_EFFECT = 1e-2  # Of the resolution. A column below it is the rounding of a slope that is zero.


class Uncertainty(NamedTuple):
    """In the user's units. The covariance is `common common'`, plus `own own'` within each run."""

    common: np.ndarray  # (R, D, rank)
    own: np.ndarray  # (R, D, q)
    on_bound: np.ndarray  # (R, D)
    inseparable: np.ndarray  # (R, D)

    @property
    def errors(self) -> np.ndarray:
        """`(R, D)` standard errors."""
        errors = np.sqrt((self.common**2).sum(2) + (self.own**2).sum(2))
        return np.where(self.on_bound, np.nan, np.where(self.inseparable, np.inf, errors))

    def covariance(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """That of the unknowns at these places."""
        common, own = self.common[rows, columns], self.own[rows, columns]
        matrix = common @ common.T + (own @ own.T) * (rows[:, None] == rows)
        inseparable = self.inseparable[rows, columns]
        undefined = self.on_bound[rows, columns] | inseparable
        matrix[undefined] = matrix[:, undefined] = np.nan
        matrix[inseparable, inseparable] = np.inf
        return matrix


def unknown(cost: Cost) -> Uncertainty:
    """For a fit that failed."""
    free = cost.unknowns.free
    blank, none = np.where(free, np.nan, 0)[..., None], np.zeros_like(free)
    return Uncertainty(blank, blank, none, none)


def on_bound(cost: Cost, here: Evaluation) -> np.ndarray:
    return (here.point == cost.unknowns.bounds).any(0) & cost.unknowns.free


def degrees_of_freedom(cost: Cost, here: Evaluation) -> int:
    return cost.count - cost.unknowns.number(cost.unknowns.free & ~on_bound(cost, here))


def variance(cost: Cost, here: Evaluation, has_sigma: bool) -> tuple[float, float]:
    """The factor on `(J'J)^-1`, and the loss's mean curvature against that of a square."""
    spare = degrees_of_freedom(cost, here)
    if cost.loss.name is None:
        return 1.0 if has_sigma else here.cost / spare if spare else np.nan, 1.0
    present = np.broadcast_to(cost.weights > 0, here.residuals.shape)
    weight, curvature = (a[present] for a in cost.loss.influence(here.residuals, cost.noise))
    squares = ((weight * here.residuals[present]) ** 2).sum() / max(spare, 1)
    return squares / curvature.mean() ** 2, curvature.mean()  # Huber's, for an M-estimator.


def estimate(cost: Cost, here: Evaluation, has_sigma: bool) -> Uncertainty:
    """From the Jacobian, with each run's own unknowns eliminated and those on a bound held."""
    unknowns, (rows, size), p = cost.unknowns, here.point.shape, cost.unknowns.shared
    held = on_bound(cost, here)
    active = unknowns.free & ~held
    jacobian = here.jacobian.reshape(rows, -1, size)
    norms = np.sqrt(pooled(np.einsum("nsd,nsd->nd", jacobian, jacobian), p))
    effect = norms * sizes_at(cost, here) / np.sqrt(cost.total)
    felt = active & (effect > _NO_EFFECT * precision().resolution)
    norms = np.where(felt, norms / np.maximum(effect / _STRONG, 1), 1)
    jacobian = jacobian * (felt / norms)[:, None]
    if jacobian.shape[1] < size:
        jacobian = np.pad(jacobian, ((0, 0), (0, size - jacobian.shape[1]), (0, 0)))
    basis, own, blind = _inverse_factor(jacobian[..., p:])
    explained = basis.swapaxes(1, 2) @ jacobian[..., :p]
    reduced = (jacobian[..., :p] - basis @ explained).reshape(rows * jacobian.shape[1], p)
    _, root, null = _inverse_factor(np.asarray(np.linalg.qr(reduced, mode="r")) if p else reduced)
    # Each row's unknowns as they best follow the shared ones.
    follow = np.concatenate([np.broadcast_to(np.eye(p), (rows, p, p)), -own @ explained], 1)
    own, blind = (np.concatenate([np.zeros((rows, p, size - p)), a], 1) for a in (own, blind))
    drift = np.linalg.norm(follow @ null, axis=2) / np.maximum(np.linalg.norm(own, axis=2), 1)
    inseparable = active & (np.maximum(drift, np.linalg.norm(blind, axis=2)) > _INVOLVED)
    units = np.where(unknowns.logs, unknowns.values(here.point), 1) * felt / norms
    units = units[..., None] * np.sqrt(variance(cost, here, has_sigma)[0])
    units = np.where(unknowns.free[..., None], units, 0)
    return Uncertainty(units * (follow @ root), units * own, held, inseparable)


def _inverse_factor(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A basis of the range, `W` with `W W' = pinv(M'M)`, and a basis of the null space.

    All three keep their shapes, with zero columns in place of those that do not belong.
    """
    if not matrix.shape[-1]:
        empty = np.zeros((*matrix.shape[:-2], 0, 0))
        return matrix, empty, empty
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    kept, v = (s > precision().rank)[..., None, :], vt.swapaxes(-1, -2)
    return u * kept, v * kept / np.where(kept, s[..., None, :], 1), v * ~kept
