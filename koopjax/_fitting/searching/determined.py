"""What the data determine at a point: the rank of the information, and the factors of its inverse.

Each run's own unknowns are eliminated first, so the work is linear in the number of runs.
"""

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


class Determined(NamedTuple):
    """In the units of a point, `pinv(J'J)` is `common common'`, plus `own own'` within each run."""

    common: np.ndarray  # (R, D, p)
    own: np.ndarray  # (R, D, q)
    loose: np.ndarray  # (R, D) The unknowns that take part in a direction with no effect.
    rank: int  # The number of independent combinations of the unknowns that the data determine.


def on_bound(cost: Cost, here: Evaluation) -> np.ndarray:
    """`(R, D)` which of the free unknowns lie on one of their bounds."""
    return (here.point == cost.unknowns.bounds).any(0) & cost.unknowns.free


def determined(cost: Cost, here: Evaluation) -> Determined:
    """Factor the information at a point. An unknown on a bound counts as known."""
    unknowns = cost.unknowns
    active = unknowns.free & ~on_bound(cost, here)
    jacobian, extra = _rows(here.information, active, unknowns.shared)
    p, columns = unknowns.shared + extra, ((0, 0), (extra, 0))
    norms = np.sqrt(blocks.pooled(np.einsum("nsd,nsd->nd", jacobian, jacobian), p))
    sizes = np.pad(sizes_at(cost, here), columns, constant_values=1)
    effect = norms * sizes / np.sqrt(here.total)
    felt = effect > _NO_EFFECT * precision().resolution
    units = felt / np.where(felt, norms / np.maximum(effect / _STRONG, 1), 1)
    scaled = _factors(jacobian * units[:, None], p)
    common, own = ((units[..., None] * factor)[:, extra:] for factor in (scaled.common, scaled.own))
    return Determined(common, own, active & scaled.loose[:, extra:], scaled.rank - extra)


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


def _factors(jacobian: np.ndarray, p: int) -> Determined:
    """Factor a Jacobian whose columns are scaled alike, and whose first `p` are shared."""
    rows, _, size = jacobian.shape
    if jacobian.shape[1] < size:
        jacobian = np.pad(jacobian, ((0, 0), (0, size - jacobian.shape[1]), (0, 0)))
    basis, own, blind = _inverse_factor(jacobian[..., p:])
    explained = basis.swapaxes(1, 2) @ jacobian[..., :p]
    reduced = (jacobian[..., :p] - basis @ explained).reshape(rows * jacobian.shape[1], p)
    _, root, null = _inverse_factor(np.asarray(np.linalg.qr(reduced, mode="r")) if p else reduced)
    rank = np.count_nonzero(root.any(0)) + np.count_nonzero(own.any(1))
    # Each row's unknowns as they best follow the shared ones.
    follow = np.concatenate([np.broadcast_to(np.eye(p), (rows, p, p)), -own @ explained], 1)
    own, blind = (np.concatenate([np.zeros((rows, p, size - p)), a], 1) for a in (own, blind))
    drift = np.linalg.norm(follow @ null, axis=2) / np.maximum(np.linalg.norm(own, axis=2), 1)
    loose = np.maximum(drift, np.linalg.norm(blind, axis=2)) > _INVOLVED
    return Determined(follow @ root, own, loose, int(rank))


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
