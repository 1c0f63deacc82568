"""The Jacobians of an orbit's segments: how each one's end moves with its beginning.

`solve` gives them exactly, but not for every field. A removable singularity, such as that of
`x / (1 - exp(-x))` in a neuron's gates, leaves the values accurate and fills the derivatives with
rounding. Then differences of the values take their place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._compiling import kept
from koopjax._eigenfunctions.field import LANES, RUN_ERROR, ScaledField, SolvedRuns, in_blocks
from koopjax._types import StateBatch, StateVector

_LOOSER = (
    4.0  # The derivatives' tolerance over that of the values, so that they pass where those do.
)
_STEPS = 0.03 * 2.5 ** -np.arange(8)  # Of the differences, in scaled coordinates.


class SegmentJacobians(NamedTuple):
    matrices: np.ndarray  # (K, m, m)
    errors: np.ndarray  # (K,) Of their entries.
    are_exact: bool  # Whether they came from `solve`.


def segment_jacobians(
    field: ScaledField,
    points: np.ndarray,
    durations: np.ndarray,
    runs: SolvedRuns,
    *,
    exactly: bool,
) -> SegmentJacobians:
    """The Jacobians of these `runs`. Without `exactly`, differences are taken at once."""
    if exactly:
        matrices = in_blocks(_by_solve, field, LANES, points, durations, _LOOSER * runs.tolerances)
        if np.isfinite(matrices).all():
            return SegmentJacobians(matrices, RUN_ERROR * runs.tolerances, are_exact=True)
    return _by_differences(field, points, durations)


@kept
def _by_solve(field: ScaledField, y: StateBatch, durations: Array, tol: Array) -> Array:
    def shifted(shift: StateVector) -> StateBatch:
        return field.carry(y + shift[None], durations, tol)[0]

    return jax.jacfwd(shifted)(jnp.zeros(y.shape[1], y.dtype))


def _by_differences(
    field: ScaledField, points: np.ndarray, durations: np.ndarray
) -> SegmentJacobians:
    """Central differences, extrapolated to a step of zero as in Ridders' method.

    Each column takes the entry of Richardson's table that differs least from its two parents.
    """
    count, m = points.shape
    moves = np.multiply.outer(np.outer([1, -1], _STEPS), np.eye(m))[:, :, None]
    starts = points[:, None] + moves  # (2, steps, K, m, m)
    times = np.broadcast_to(durations[:, None], starts.shape[:-1])
    ahead, behind = field.carried(starts.reshape(-1, m), times.ravel()).states.reshape(starts.shape)
    table = (ahead - behind) / (2 * _STEPS[:, None, None, None])
    best, least = np.full((count, m, m), np.nan), np.full((count, m), np.inf)
    for order in range(1, len(_STEPS)):
        parents, factor = table, (_STEPS[0] / _STEPS[1]) ** (2 * order)
        table = (factor * parents[1:] - parents[:-1]) / (factor - 1)
        for columns, errors in zip(table, abs(table - parents[:-1]).max(-1), strict=True):
            is_better = errors < least
            best[is_better], least[is_better] = columns[is_better], errors[is_better]
    return SegmentJacobians(best.mT, least.max(1), are_exact=False)
