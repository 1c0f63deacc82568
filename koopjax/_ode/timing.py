"""The placing of a switch in time, more finely than the clock can be read.

A year of hours in float32 is known to 1e-3 of an hour, which is 1% of a pulse of seven minutes. But
at a time that a float can hold, a gap's value may well be exact, as that of `t % 24 < 0.125` is.
The gap's tangent then places the switch to the last digit. Other gaps, such as `sin(w t) > 0.9`,
round their own arithmetic as coarsely as the clock. Both runs of a round would share that error,
and so would not reveal it. It is therefore measured here, and added to the coarse run on purpose.

*Jitter* is the deliberate noise that the coarse run of a round gets: see `Control` in `job.py`. In
shapes, `L` is the number of lanes and `G` the number of gaps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode.job import Job, uneven
from koopjax._ode.state import LaneState, SegmentPassage, gaps_on, read_clock
from koopjax._problem.rewrites import is_steep

# The gaps are read at these offsets from the present, in roundings of the time.
_OFFSETS = (0.0, 1.0, -2.0, 3.0)
_SCATTER_FACTOR = 4.0  # So few readings may understate a gap's rounding by this factor.
# A gap's rounding moves its zero by at most about this many roundings of the time.
_MAX_ZERO_SHIFT = 0.5


def is_timed(job: Job) -> bool:
    """Return whether any gap could depend on the time."""
    return bool(job.schedule.segments.context.shape[1]) or job.system.reads_time


def gaps_now(passage: SegmentPassage, state: LaneState) -> tuple[Array, Array]:
    """Return the gaps at the lanes' exact time, and how uncertain the time of each one's zero is.

    Both are `(G, L)`. The gaps are read at a few times nearby, and each reading is moved along its
    tangent to the exact time. The readings of a gap that has no rounding of its own then agree, so
    their scatter measures that rounding.
    """
    assert state.watch is not None
    job, segment, t, motion, (value, slope, _), counts = lax.stop_gradient(
        (passage.job, passage.segment, state.progress.t, state.motion, *state.watch[:2])
    )
    lag = motion.lag
    assert lag is not None
    # `now` is the absolute time, which ends the clock's reading, and `tick` is one rounding of it.
    now = read_clock(job, segment, t, lag)[0][-1]
    tick = jnp.finfo(t.dtype).eps * jnp.maximum(abs(now), t)

    def reading(offset: Array) -> tuple[Array, Array, Array]:
        """Return the gaps at an offset, their rates, and the time from there to the exact one."""
        ahead = offset * tick
        (context, since, run, now), errors = read_clock(job, segment, t, lag + ahead)

        def gaps(since: Array, now: Array) -> Array:
            return gaps_on(job, motion.x, (context, since, run, now), counts)[0]

        one = jnp.ones_like(t)
        readings, rate = jax.jvp(gaps, (since * one, now * one), (one, one))
        # The field reads one sum of the clock's parts and the triggers another: see `System.gaps`.
        belongs_to_field = np.arange(len(readings))[:, None] < len(job.system.switches.varies)
        field_error, trigger_error = errors
        error = jnp.where(belongs_to_field, field_error[None], trigger_error[None])
        return readings, rate, error - (segment.direction * ahead)[None]

    readings, rates, time_shifts = jax.vmap(reading)(jnp.array(_OFFSETS, t.dtype))
    # Move each reading by the trapezoidal rule. Entry 0 is the one with no offset.
    readings += time_shifts * (rates + rates[:1]) / 2
    is_known = (jnp.isfinite(readings) & ~is_steep(rates)).all(0)
    scatter = _SCATTER_FACTOR * (readings.max(0) - readings.min(0)) / abs(slope)
    time_error = jnp.where(
        is_known & (scatter > 0), jnp.minimum(scatter, _MAX_ZERO_SHIFT * tick[None]), 0
    )
    return jnp.where(is_known, readings[0], value), time_error


def mistiming(job: Job, x: Array, change: Array, time_error: Array) -> Array:
    """Return what jitter adds to the state `x`, as if it had crossed a switch at a wrong time.

    `change` is the field's jump at the switch, `(m, L)`, and `time_error` is the uncertainty of the
    switch's time, `(L,)`. The switch comes early or late according to the jump's sign, so that the
    errors at the two edges of a pulse do not cancel.
    """
    x, change, control = lax.stop_gradient((x, change, job.control))
    change = jnp.where(jnp.isfinite(change), change, 0)
    weights = uneven(len(x), x.dtype) / jnp.maximum(abs(x), control.scale)
    time = jnp.where((weights * change).sum(0) < 0, -time_error, time_error)
    return (control.jitter * time)[None] * change
