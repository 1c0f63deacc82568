"""The covariance of the unknowns, in a form whose size is linear in the number of runs."""

from typing import NamedTuple

import numpy as np

from koopjax._fitting.costs import blocks
from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation, Information
from koopjax._fitting.precision import precision
from koopjax._fitting.searching.quadratic import sizes_at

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


def variance(cost: Cost, here: Evaluation) -> tuple[float, float]:
    """The factor on `(J'J)^-1`, and the loss's mean curvature against that of a square."""
    if cost.likelihood is not None:
        return 1.0, 1.0
    spare = degrees_of_freedom(cost, here)
    if cost.loss.name is None:
        return 1.0 if cost.has_sigma else here.cost / spare if spare else np.nan, 1.0
    present = np.broadcast_to(cost.weights > 0, here.residuals.shape)
    weight, curvature = (a[present] for a in cost.loss.influence(here.residuals, cost.noise))
    squares = ((weight * here.residuals[present]) ** 2).sum() / max(spare, 1)
    return squares / curvature.mean() ** 2, curvature.mean()  # Huber's, for an M-estimator.


def estimate(cost: Cost, here: Evaluation) -> Uncertainty:
    """From the information, with each run's own unknowns eliminated and those on a bound held."""
    unknowns, held = cost.unknowns, on_bound(cost, here)
    active = unknowns.free & ~held
    jacobian, extra = _rows(here.information, active, unknowns.shared)
    p, columns = unknowns.shared + extra, ((0, 0), (extra, 0))
    norms = np.sqrt(blocks.pooled(np.einsum("nsd,nsd->nd", jacobian, jacobian), p))
    sizes = np.pad(sizes_at(cost, here), columns, constant_values=1)
    effect = norms * sizes / np.sqrt(here.total)
    felt = effect > _NO_EFFECT * precision().resolution
    norms = np.where(felt, norms / np.maximum(effect / _STRONG, 1), 1)
    common, own, loose = (a[:, extra:] for a in _factors(jacobian * (felt / norms)[:, None], p))
    units = np.where(unknowns.logs, unknowns.values(here.point), 1) * (felt / norms)[:, extra:]
    units = units[..., None] * np.sqrt(variance(cost, here)[0])
    units = np.where(unknowns.free[..., None], units, 0)
    return Uncertainty(units * common, units * own, held, active & loose)


def _rows(information: Information, active: np.ndarray, shared: int) -> tuple[np.ndarray, int]:
    """Rows whose Gram matrix is all the information on the `active` unknowns, and the number of
    columns that come before those of the point: one for a common noise level, or none."""
    rows, extra = np.where(active[:, None], information.rows, 0), 0
    if information.level is not None:
        rows, extra = np.concatenate([information.level[..., None], rows], 2), 1
    if information.prior is None:
        return rows, extra
    # The prior's curvature may be negative where the data make up for it, so add before factoring.
    matrix = blocks.gram(rows)
    matrix[:, extra:, extra:] += information.prior * (active[:, None] & active[..., None])
    return blocks.root(matrix, shared + extra), extra


def _factors(jacobian: np.ndarray, p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `common` and `own` factors of `(J'J)^-1`, and which unknowns it leaves loose."""
    rows, _, size = jacobian.shape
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
    return follow @ root, own, np.maximum(drift, np.linalg.norm(blind, axis=2)) > _INVOLVED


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
