"""The error of a state's derivatives, from the same two runs as that of its values.

A direction is as long as its input is large. The change along it is held to the values' tolerance.
Where it is larger than the values, it is held to their relative accuracy.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._ode.batch import Derivatives
from koopjax._ode.forward_mode import STRAY
from koopjax._ode.job import Job, columns_of
from koopjax._solving.integrating.tolerance import Target, default_tolerance

SENSITIVITY_FACTOR = 100.0
"""See `Control`. The estimate of a derivative's error in a step is far above what adds up."""

ALLOWANCE = 8.0
"""On the coarse run's derivatives. The fine run's are still far within `tol`."""

_ROUGHEST = 1e-3  # Relative accuracy. Near an equilibrium, the values may need no digit at all.


def tolerance(
    job: Job, fine: Derivatives, exists: Array, size: Array, target: Target, dtype: np.dtype
) -> Array:
    """`(N, C, Q)` that of each derivative. `size` is that of the outputs."""
    digits = (size / target.tol).max(1)[:, None, None]
    # A state that stays within its tolerance of zero shows no relative accuracy.
    relative = jnp.where(digits > 1, jnp.minimum(1 / digits, _ROUGHEST), default_tolerance(dtype))
    is_known = exists[:, None] & ~jnp.isnan(fine.sensitivities)
    peaks = fine.peaks
    if size.dtype == np.float32 and job.system.varies and job.system.observer is None:
        # After a switch, a stiff mode's derivative may be a million times the state for an instant.
        # In float32 an error relative to that would exceed the state itself.
        peaks = jnp.minimum(peaks, size[:, None])
    largest = _largest(job, jnp.where(is_known, abs(fine.sensitivities), 0), peaks)
    tol = target.columns[:, None]
    stray = STRAY * jnp.finfo(size.dtype).eps * (largest / tol).max(2, keepdims=True)
    allowed = jnp.maximum(tol * jnp.maximum(stray, 1), relative * largest)
    if fine.lost is None:
        return allowed
    # Where a switch has cancelled a derivative's digits, two runs could agree only by luck.
    is_lost = (fine.lost > allowed[..., : job.system.k]).any(2, keepdims=True)
    return jnp.where(is_lost, 0, allowed)


def excess(coarse: Derivatives, fine: Derivatives, exists: Array, tol: Array) -> Array:
    """`(N,)` the largest difference over what is allowed, among the values that exist."""
    # A derivative is infinite, and so NaN, only if both runs find it so.
    both = jnp.isnan(coarse.sensitivities) & jnp.isnan(fine.sensitivities)
    apart = abs(coarse.sensitivities - fine.sensitivities) / (ALLOWANCE * tol)
    apart = jnp.where(exists[:, None] & ~both, apart, 0)
    return jnp.where(jnp.isnan(apart), jnp.inf, apart).max((1, 2))


def _largest(job: Job, sizes: Array, peaks: Array) -> Array:
    """`(N, C, Q)` how large each derivative is at any time, from its `sizes` at the outputs."""
    times = job.schedule.picks.shape[1]
    columns, peaks = columns_of(job.system, times), jnp.where(peaks < jnp.inf, peaks, 0)
    outputs = sizes[..., columns.outputs].reshape(*sizes.shape[:2], times, -1).max(2)
    if job.system.observer is None:
        outputs = jnp.maximum(outputs, peaks)
    return jnp.concatenate([jnp.tile(outputs, times), sizes[..., columns.outputs.stop :]], 2)
