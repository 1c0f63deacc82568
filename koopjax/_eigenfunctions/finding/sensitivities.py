"""The Jacobians of an orbit's segments: how each one's end moves with its beginning.

`solve` gives them exactly, but not for every field. A removable singularity, such as that of
`x / (1 - exp(-x))` in a neuron's gates, leaves the values accurate and fills the derivatives with
rounding. Then differences of the values take their place.

In shapes, `K` counts the segments into which `cycle.py` cuts the orbit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._compiling import kept
from koopjax._eigenfunctions.field import LANES, RUN_ERROR_SHARE, ScaledField, SolvedRuns, in_blocks
from koopjax._types import StateBatch, StateVector

# The derivatives' tolerance is this many times the values', so that they pass where the values do.
_DERIVATIVE_TOL_FACTOR = 4.0
# These are the steps of the finite differences, in scaled coordinates.
_DIFFERENCE_STEPS = 0.03 * 2.5 ** -np.arange(8)


class SegmentJacobians(NamedTuple):
    """The Jacobian of each segment's last state with respect to its first."""

    matrices: np.ndarray  # (K, m, m)
    errors: np.ndarray  # (K,) The error of each matrix's entries.
    are_exact: bool  # Whether they came from `solve`.


def segment_jacobians(
    field: ScaledField,
    points: np.ndarray,
    durations: np.ndarray,
    runs: SolvedRuns,
    *,
    exactly: bool,
) -> SegmentJacobians:
    """Return the Jacobians of these `runs`. Without `exactly`, differences are taken at once."""
    if exactly:
        matrices = in_blocks(
            _by_solve, field, LANES, points, durations, _DERIVATIVE_TOL_FACTOR * runs.tolerances
        )
        if np.isfinite(matrices).all():
            return SegmentJacobians(matrices, RUN_ERROR_SHARE * runs.tolerances, are_exact=True)
    return _by_differences(field, points, durations)


@kept
def _by_solve(field: ScaledField, y: StateBatch, durations: Array, tol: Array) -> Array:
    """Return the Jacobians `(K, m, m)` by forward mode through `solve`, or NaN where it fails."""

    def shifted(shift: StateVector) -> StateBatch:
        return field.propagate(y + shift[None], durations, tol)[0]

    # Each end depends on its own start alone, so one shift of all the starts gives every Jacobian.
    return jax.jacfwd(shifted)(jnp.zeros(y.shape[1], y.dtype))


def _by_differences(
    field: ScaledField, points: np.ndarray, durations: np.ndarray
) -> SegmentJacobians:
    """Return the Jacobians by central differences, extrapolated to zero as in Ridders' method.

    Each column takes the entry of Richardson's table that differs least from its two parents.
    """
    count, m = points.shape
    offsets = np.multiply.outer(np.outer([1, -1], _DIFFERENCE_STEPS), np.eye(m))[:, :, None]
    starts = points[:, None] + offsets  # (2, steps, K, m, m)
    times = np.broadcast_to(durations[:, None], starts.shape[:-1])
    ahead, behind = field.solved(starts.reshape(-1, m), times.ravel()).states.reshape(starts.shape)
    table = (ahead - behind) / (2 * _DIFFERENCE_STEPS[:, None, None, None])
    best, least = np.full((count, m, m), np.nan), np.full((count, m), np.inf)
    for order in range(1, len(_DIFFERENCE_STEPS)):
        parents, factor = table, (_DIFFERENCE_STEPS[0] / _DIFFERENCE_STEPS[1]) ** (2 * order)
        table = (factor * parents[1:] - parents[:-1]) / (factor - 1)
        for columns, errors in zip(table, abs(table - parents[:-1]).max(-1), strict=True):
            is_better = errors < least
            best[is_better], least[is_better] = columns[is_better], errors[is_better]
    return SegmentJacobians(best.mT, least.max(1), are_exact=False)
