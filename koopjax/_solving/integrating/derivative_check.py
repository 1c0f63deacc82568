"""The error of a state's derivatives, from the same two runs as that of its values.

Both runs of a round also integrate the *sensitivities*: the derivatives of the values along some
directions of the inputs. Their error is estimated as that of the values is, by reintegration (see
`comparison.py`). But the user gives a tolerance only for the values, so this file derives one for
the sensitivities.

The length of a direction is the magnitude of its input, so a sensitivity has the units of the
values, and is held to their tolerance. Where it is larger than the values, it is held to their
relative accuracy. Sensitivities have the shape `(N, C, Q)`: `C` derivatives of each of the `Q`
values of a state.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._ode.batch import Derivatives
from koopjax._ode.forward_mode import STRAY
from koopjax._ode.job import Job, columns_of
from koopjax._solving.integrating.tolerance import Target, default_tolerance
from koopjax._types import Mask

SENSITIVITY_FACTOR = 100.0
"""The error that a step may make in a derivative, over the local tolerance: see `Control`.
It can be large, since the estimate of a derivative's error in a step is far above what adds up."""

ALLOWANCE = 8.0
"""By how many tolerances the two runs' derivatives may differ. That difference is the coarse run's
error, and the fine run's derivatives are still far within the tolerance."""

# A derivative's relative accuracy is never rougher than this. The values' relative accuracy is no
# guide near an equilibrium, where they may need no digit at all.
_MAX_RELATIVE_ERROR = 1e-3


def tolerance(
    job: Job, fine: Derivatives, exists: Mask, size: Array, target: Target, dtype: np.dtype
) -> Array:
    """Return the tolerance `(N, C, Q)` on each sensitivity.

    Args:
        job: The states that were integrated.
        fine: The derivatives of the fine runs.
        exists: Which values exist: see `comparison.reached`.
        size: `(N, k)` how large each output is along the motion.
        target: The tolerances on the values.
        dtype: The type of the result.
    """
    size_over_tol = (size / target.tol).max(1)[:, None, None]
    # A state that stays within its tolerance of zero shows no relative accuracy.
    relative = jnp.where(
        size_over_tol > 1,
        jnp.minimum(1 / size_over_tol, _MAX_RELATIVE_ERROR),
        default_tolerance(dtype),
    )
    is_known = exists[:, None] & ~jnp.isnan(fine.sensitivities)
    peaks = fine.peaks
    if size.dtype == np.float32 and job.system.varies and job.system.observer is None:
        # After a switch, a stiff mode's derivative may be a million times the state for an instant.
        # In float32 an error relative to that would exceed the state itself.
        peaks = jnp.minimum(peaks, size[:, None])
    largest = _largest(job, jnp.where(is_known, abs(fine.sensitivities), 0), peaks)
    tol = target.columns[:, None]
    # The rounding of a derivative's largest component strays into its other components.
    stray = STRAY * jnp.finfo(size.dtype).eps * (largest / tol).max(2, keepdims=True)
    allowed = jnp.maximum(tol * jnp.maximum(stray, 1), relative * largest)
    if fine.lost is None:
        return allowed
    # Where a switch has cancelled a derivative's digits, two runs could agree only by luck.
    is_lost = (fine.lost > allowed[..., : job.system.k]).any(2, keepdims=True)
    return jnp.where(is_lost, 0, allowed)


def error_ratio(coarse: Derivatives, fine: Derivatives, exists: Mask, tol: Array) -> Array:
    """Return each state's largest difference between the runs, over what is allowed, as `(N,)`.

    Only the derivatives of the values that exist count. `tol` is the result of `tolerance`.
    """
    # An infinite derivative is stored as NaN. It passes only if both runs find it infinite.
    both_infinite = jnp.isnan(coarse.sensitivities) & jnp.isnan(fine.sensitivities)
    ratios = abs(coarse.sensitivities - fine.sensitivities) / (ALLOWANCE * tol)
    ratios = jnp.where(exists[:, None] & ~both_infinite, ratios, 0)
    return jnp.where(jnp.isnan(ratios), jnp.inf, ratios).max((1, 2))


def _largest(job: Job, sizes: Array, peaks: Array) -> Array:
    """Return how large each sensitivity is at any time, as `(N, C, Q)`.

    `sizes` are the absolute sensitivities at the output times. `peaks` `(N, C, m)` are the largest
    that those of the state's components reached along the way.
    """
    times = job.schedule.picks.shape[1]
    columns, peaks = columns_of(job.system, times), jnp.where(peaks < jnp.inf, peaks, 0)
    outputs = sizes[..., columns.outputs].reshape(*sizes.shape[:2], times, -1).max(2)
    if job.system.observer is None:
        outputs = jnp.maximum(outputs, peaks)
    return jnp.concatenate([jnp.tile(outputs, times), sizes[..., columns.outputs.stop :]], 2)
