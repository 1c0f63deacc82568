"""The steady states of a fit's runs, by the compiled program that integrates them in any case.

As in `solve`, the motion is followed to ever later horizons, until the state and its slopes are at
rest. Here the host drives that loop, so it costs no further integrator to compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._compiling import kept
from koopjax._fitting.simulating.directions import Start, States
from koopjax._fitting.simulating.motion import Motion, Summary, usable
from koopjax._ode.job import across_lanes
from koopjax._ode.status import Status
from koopjax._problem.schedule import Schedule
from koopjax._problem.system import System
from koopjax._solving.integrating.tolerance import default_tolerance
from koopjax._solving.resting import equilibrium
from koopjax._solving.resting.equilibrium import DECAYS, GROWTH, HORIZONS, MOVING
from koopjax._solving.resting.modes import Local, linearised
from koopjax._solving.resting.rounding import Rate

Follow = Callable[[Start, Schedule, Any, Any], tuple[Motion, Summary]]
"""The implicit method, from the sizes of the components and the runs that are active."""


class Rest(NamedTuple):
    states: States  # NaN for a run that does not settle.
    size: Array  # (N, m) Of the components along the way.
    steps: float  # Of the longest leg.


class _Look(NamedTuple):
    """Each run, at the end of a leg."""

    local: Local
    slopes: Array
    size: Array
    status: Array
    horizon: Array  # How long it has been followed, since the field last changed.
    enough: Array  # The horizon by which its slowest mode has decayed. Infinite until it rests.


def rest(
    follow: Follow, start: Start, schedule: Schedule, size: Any, wanted: Any, until: Any
) -> Rest:
    """Where the runs that are `wanted` come to rest. The others stay at their start.

    Their fields stay as they are from the times `until` on. Both are `(N or 1,)`.
    """
    common = start.system, start.own, schedule, until
    look, leg = _first_look(common, start.states, size, wanted)
    steps = 0.0
    for _ in range(HORIZONS):
        start = start._replace(states=States(look.local.x, look.slopes))
        motion, summary = follow(start, leg, look.size, look.status == MOVING)
        look, leg, is_moving = _next_look(common, look, motion)
        steps = max(steps, summary.steps)
        if not is_moving:
            break
    return Rest(_at_rest(look), look.size, steps)


@kept
def _at_rest(look: _Look) -> States:
    return States(
        jnp.where((look.status == int(Status.OK))[:, None], look.local.x, jnp.nan), look.slopes
    )


def _in_each_field(function: Callable[..., Any], common: Any, *arrays: Any) -> Any:
    """`function(rate, *arrays)` for each run, where `rate` is the field that it settles in."""
    system, own, schedule, until = common

    def one(system: System, own: Array, context: Array, until: Array, *arrays: Any) -> Any:
        # Just at `until`, a step in time may still be to come.
        return function(lambda x: system.rate(x, own, context, 2 * until + 1), *arrays)

    arguments = system, own, schedule.segments.context[:, 0], until, *arrays
    found = across_lanes(one, *jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), arguments))
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), found)


@kept
def _first_look(common: Any, states: States, size: Array, wanted: Array) -> tuple[_Look, Schedule]:
    local, until = _in_each_field(linearised, common, states.x), common[-1]
    zero = jnp.zeros_like(states.x[:, 0])
    status = jnp.where(wanted, MOVING, int(Status.OK)).astype(np.int8) + zero.astype(np.int8)
    horizon = jnp.maximum(jax.vmap(equilibrium.first_horizon)(local), until)
    look = _Look(
        local, states.slopes, jnp.fmax(size, abs(states.x)), status, horizon, zero + jnp.inf
    )
    return look, _leg(common, zero, jnp.where(wanted, until + horizon, 0))


@kept
def _next_look(common: Any, last: _Look, motion: Motion) -> tuple[_Look, Schedule, Array]:
    size = jnp.fmax(last.size, abs(motion.extremes).max(0))
    local, slopes = _in_each_field(linearised, common, motion.states[:, 0]), motion.slopes[:, :, 0]
    status, enough = _in_each_field(_judged, common, last, local, slopes, usable(size))
    look = _Look(local, slopes, size, status, last.horizon * GROWTH, enough)
    was_moving = last.status == MOVING
    look = jax.tree.map(
        lambda new, old: jnp.where(was_moving.reshape(-1, *[1] * (new.ndim - 1)), new, old),
        look,
        last,
    )
    is_moving = look.status == MOVING
    length = jnp.where(is_moving, look.horizon - last.horizon, 0)
    return look, _leg(common, common[-1] + last.horizon, length), is_moving.any()


def _judged(
    rate: Rate, last: _Look, local: Local, slopes: Array, size: Array
) -> tuple[Array, Array]:
    """One run's status and `enough`."""
    relative, horizon = default_tolerance(size.dtype), last.horizon
    tol = relative * size
    status, _, decay_time = equilibrium.verdict(rate, last.local, last.local.x, local, horizon, tol)
    # A state that starts at rest is soon done, but its slopes need all its modes to decay.
    decayed = jnp.maximum(horizon, decay_time)
    enough = jnp.where(jnp.isinf(last.enough) & (status == int(Status.OK)), decayed, last.enough)
    is_still = equilibrium.is_derivative_at_rest(last.slopes, slopes, tol[None], relative)
    waiting = jnp.where(horizon > DECAYS * enough, int(Status.UNSETTLED), MOVING)
    waiting = jnp.where(is_still & (horizon >= enough), int(Status.OK), waiting)
    status = jnp.where(jnp.isinf(enough), status, waiting)
    is_finite = jnp.isfinite(local.x).all() & jnp.isfinite(slopes).all()
    return jnp.where(is_finite, status, int(Status.SINGULARITY)).astype(np.int8), enough


def _leg(common: Any, since: Array, length: Array) -> Schedule:
    """A schedule shaped like the runs', of this `length` from the time `since` their start.

    All its outputs are at the end of its last segment, and the other segments have no length.
    """
    system, _, schedule, _ = common
    segments, count = schedule.segments, schedule.segments.length.shape[1]
    context, clock = (
        jnp.broadcast_to(segments.context[:, :1], segments.context.shape),
        schedule.clock,
    )
    if system.has_clock:  # A function's context begins with the time.
        context = context.at[..., 0].add(since[:, None])
    zero = jnp.zeros_like(segments.length)
    return schedule._replace(
        segments=segments._replace(
            length=zero.at[:, -1].set(length), elapsed=zero, context=context
        ),
        picks=jnp.full_like(schedule.picks, count - 1),
        distances=jnp.full_like(schedule.distances, jnp.inf),
        clock=clock and clock._replace(t0=clock.t0 + since),
    )
