"""What the data determine at a point: the rank of the information, and the factors of its inverse.

The *information* is half the curvature of the cost, which is `J'J` for residuals with the Jacobian
`J`. Each run's own unknowns are eliminated first, so the work is linear in the number of runs.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

from typing import NamedTuple

import numpy as np

from koopjax._fitting.costs import blocks
from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation, Information
from koopjax._fitting.precision import precision
from koopjax._fitting.searching.quadratic import sizes_at

# An unknown is not determined if it has more than this share in a direction that has no effect.
_INVOLVED_SHARE = 1e-3
# An unknown's *effect* is how many spreads of the data the model moves when the unknown changes by
# its size. Above this effect a column is scaled differently, so that a very strong unknown does not
# make all the others look as if they had none.
_STRONG_EFFECT = 10.0
# An effect below this share of `Precision.resolution` is the rounding of a derivative that is zero.
_NO_EFFECT_SHARE = 1e-2


class Determined(NamedTuple):
    """The factors of the inverse of the information, and what the data leave undetermined.

    The standard errors are computed from these factors. In the units of a point, `pinv(J'J)` is
    `common @ common.T`, plus `per_run @ per_run.T` within each run.
    """

    # (R, D, p) The factor through which the shared unknowns couple all the runs. It has one more
    # column if the information has one for a common noise level.
    common: np.ndarray
    per_run: np.ndarray  # (R, D, q) The factor for each run's own unknowns.
    undetermined: np.ndarray  # (R, D) Which unknowns take part in a direction with no effect.
    rank: int  # The number of independent combinations of the unknowns that the data determine.


def on_bound(cost: Cost, here: Evaluation) -> np.ndarray:
    """Return flags `(R, D)` for the free unknowns that lie on one of their bounds."""
    return (here.point == cost.unknowns.bounds).any(0) & cost.unknowns.free


def determined(cost: Cost, here: Evaluation) -> Determined:
    """Factor the information at a point. An unknown on a bound counts as known."""
    unknowns = cost.unknowns
    active = unknowns.free & ~on_bound(cost, here)
    jacobian, extra_columns = _rows(here.information, active, unknowns.shared)
    p, padding = unknowns.shared + extra_columns, ((0, 0), (extra_columns, 0))
    norms = np.sqrt(blocks.pooled(np.einsum("nsd,nsd->nd", jacobian, jacobian), p))
    sizes = np.pad(sizes_at(cost, here), padding, constant_values=1)
    effect = norms * sizes / np.sqrt(here.spread_cost)
    has_effect = effect > _NO_EFFECT_SHARE * precision().resolution
    # Each column is scaled to length 1, or more if its effect is strong, or 0 if it has none.
    units = has_effect / np.where(has_effect, norms / np.maximum(effect / _STRONG_EFFECT, 1), 1)
    scaled = _factors(jacobian * units[:, None], p)
    common, per_run = (
        (units[..., None] * factor)[:, extra_columns:] for factor in (scaled.common, scaled.per_run)
    )
    return Determined(
        common,
        per_run,
        active & scaled.undetermined[:, extra_columns:],
        scaled.rank - extra_columns,
    )


def _rows(information: Information, active: np.ndarray, shared: int) -> tuple[np.ndarray, int]:
    """Return rows whose Gram matrix is all the information on the `active` unknowns.

    The second result is the number of columns that come before those of the point. It is 1 if a
    common noise level is estimated, and otherwise 0.
    """
    rows, extra_columns = np.where(active[:, None], information.rows, 0), 0
    if information.level is not None:
        rows, extra_columns = np.concatenate([information.level[..., None], rows], 2), 1
    if information.prior is None:
        return rows, extra_columns
    # The prior's curvature may be negative where the data make up for it, so add before factoring.
    matrix = blocks.gram(rows)
    matrix[:, extra_columns:, extra_columns:] += information.prior * (
        active[:, None] & active[..., None]
    )
    return blocks.root(matrix, shared + extra_columns), extra_columns


def _factors(jacobian: np.ndarray, p: int) -> Determined:
    """Return what a Jacobian determines, in the units of its own columns.

    It has a block for each row of the point. The first `p` columns are shared by all the runs. The
    columns must be scaled alike, since one fixed tolerance decides which directions have no effect.
    """
    rows, _, size = jacobian.shape
    if jacobian.shape[1] < size:
        jacobian = np.pad(jacobian, ((0, 0), (0, size - jacobian.shape[1]), (0, 0)))
    # Factor each run's own columns. Then remove from the shared columns what those can explain,
    # and factor the rest for all the runs together.
    basis, per_run, per_run_null = _inverse_factor(jacobian[..., p:])
    explained = basis.swapaxes(1, 2) @ jacobian[..., :p]
    reduced = (jacobian[..., :p] - basis @ explained).reshape(rows * jacobian.shape[1], p)
    _, root, null = _inverse_factor(np.asarray(np.linalg.qr(reduced, mode="r")) if p else reduced)
    rank = np.count_nonzero(root.any(0)) + np.count_nonzero(per_run.any(1))
    # This says how each row's unknowns best follow a change of the shared ones.
    follow = np.concatenate([np.broadcast_to(np.eye(p), (rows, p, p)), -per_run @ explained], 1)
    per_run, per_run_null = (
        np.concatenate([np.zeros((rows, p, size - p)), a], 1) for a in (per_run, per_run_null)
    )
    # This is how far each unknown moves along the shared directions that have no effect.
    drift = np.linalg.norm(follow @ null, axis=2) / np.maximum(np.linalg.norm(per_run, axis=2), 1)
    undetermined = np.maximum(drift, np.linalg.norm(per_run_null, axis=2)) > _INVOLVED_SHARE
    return Determined(follow @ root, per_run, undetermined, int(rank))


def _inverse_factor(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a basis of the range, `W` with `W W' = pinv(M'M)`, and a basis of the null space.

    `M` is the `matrix`, or each of a stack of them. The shapes of the results do not depend on its
    rank, since the columns that do not belong are zero.
    """
    if not matrix.shape[-1]:
        empty = np.zeros((*matrix.shape[:-2], 0, 0))
        return matrix, empty, empty
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    is_significant, v = (s > precision().rank_tol)[..., None, :], vt.swapaxes(-1, -2)
    return (
        u * is_significant,
        v * is_significant / np.where(is_significant, s[..., None, :], 1),
        v * ~is_significant,
    )
