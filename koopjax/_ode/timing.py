"""Placing a switch in time more finely than the clock can be read.

A year of hours in float32 is known to 1e-3 of an hour, which is 1% of a pulse of seven minutes. But
the gap's value at a time that can be written may well be exact, as that of `t % 24 < 0.125` is, and
then its tangent places the switch to the last digit. Other gaps, such as `sin(w t) > 0.9`, round
their own arithmetic as coarsely as the clock. Both runs of a check would share that error, so it is
measured here, and the coarse run is made to feel it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode.job import Job, uneven
from koopjax._ode.state import Passage, State, gaps_on, read_clock
from koopjax._problem.rewrites import is_steep

_OFFSETS = (0.0, 1.0, -2.0, 3.0)  # Roundings of the time, at which the gaps are read.
_UNSEEN = 4.0  # So few readings may show only this fraction of a gap's rounding...
_MOST_DOUBT = 0.5  # ...which moves its zero by about this many roundings of the time at most.


def is_timed(job: Job) -> bool:
    """Whether any gap could depend on the time."""
    return bool(job.schedule.segments.context.shape[1]) or job.system.reads_time


def gaps_now(passage: Passage, state: State) -> tuple[Array, Array]:
    """The gaps at the lanes' exact time, and how uncertain their rounding leaves each zero's time.

    Both are `(G, L)`. The gaps are read at a few times nearby, and each reading is carried along
    its tangent to the exact time. The readings of a gap that has no rounding of its own then agree.
    """
    assert state.watch is not None
    job, segment, t, motion, (value, slope, _), counts = lax.stop_gradient(
        (passage.job, passage.segment, state.progress.t, state.motion, *state.watch[:2])
    )
    now = read_clock(job, segment, t, motion.lag)[0][-1]
    tick = jnp.finfo(t.dtype).eps * jnp.maximum(abs(now), t)

    def reading(offset: Array) -> tuple[Array, Array, Array]:
        ahead = offset * tick
        (context, since, run, now), errors = read_clock(job, segment, t, motion.lag + ahead)

        def gaps(since: Array, now: Array) -> Array:
            return gaps_on(job, motion.x, (context, since, run, now), counts)[0]

        one = jnp.ones_like(t)
        found, rate = jax.jvp(gaps, (since * one, now * one), (one, one))
        # The field reads one sum of the clock's parts and the triggers another: see `System.gaps`.
        is_fields = np.arange(len(found))[:, None] < len(job.system.switches.varies)
        error = jnp.where(is_fields, *(error[None] for error in errors))
        return found, rate, error - (segment.direction * ahead)[None]

    found, rates, ways = jax.vmap(reading)(jnp.array(_OFFSETS, t.dtype))
    found += ways * (rates + rates[:1]) / 2
    is_known = (jnp.isfinite(found) & ~is_steep(rates)).all(0)
    scatter = _UNSEEN * (found.max(0) - found.min(0)) / abs(slope)
    doubt = jnp.where(is_known & (scatter > 0), jnp.minimum(scatter, _MOST_DOUBT * tick[None]), 0)
    return jnp.where(is_known, found[0], value), doubt


def mistiming(job: Job, x: Array, change: Array, doubt: Array) -> Array:
    """What a run with jitter adds to the state `x`, as if it had crossed a switch at a wrong time.

    `change` is that of the field at the switch, and `doubt` is that of its time. The switch comes
    early or late according to the change's sign, so that the two edges of a pulse do not cancel.
    """
    x, change, control = lax.stop_gradient((x, change, job.control))
    change = jnp.where(jnp.isfinite(change), change, 0)
    weights = uneven(len(x), x.dtype) / jnp.maximum(abs(x), control.scale)
    time = jnp.where((weights * change).sum(0) < 0, -doubt, doubt)
    return (control.jitter * time)[None] * change
