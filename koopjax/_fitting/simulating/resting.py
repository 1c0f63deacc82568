"""Finding the steady states of a fit's runs, with the program that integrates them in any case.

As in `solve`, the motion is followed to ever later horizons, until the state and its sensitivities
are at rest. The stretch from one horizon to the next is called a *leg* in this file, and has
nothing to do with the legs of the Koopman matrix. Here the host drives the loop over the legs, so
there is no further integrator to compile.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._compiling import kept
from koopjax._fitting.simulating.directions import Launch, RunStates
from koopjax._fitting.simulating.motion import MotionSummary, RunMotion, usable_sizes
from koopjax._ode.job import across_lanes
from koopjax._ode.status import Status
from koopjax._problem.schedule import Schedule
from koopjax._problem.system import System
from koopjax._solving.integrating.tolerance import default_tolerance
from koopjax._solving.resting import equilibrium
from koopjax._solving.resting.equilibrium import DECAYS, GROWTH, HORIZONS, MOVING
from koopjax._solving.resting.modes import Local, linearised
from koopjax._solving.resting.rounding import Rate
from koopjax._types import AnyArray, PyTree

Follow = Callable[[Launch, Schedule, AnyArray, AnyArray], tuple[RunMotion, MotionSummary]]
"""Runs the implicit method. Its last two arguments are the sizes of the components, and flags for
the runs that are active."""

_RestingModel: TypeAlias = tuple[System, AnyArray, Schedule, AnyArray]
"""The system, the per-run parameters, the schedule, and when each field stops changing."""


class RestedRuns(NamedTuple):
    """The steady states that the runs reached."""

    states: RunStates  # They are NaN for a run that does not settle.
    size: Array  # (N, m) How large each component was along the way.
    steps: float  # The most steps that any leg took.


class _LegEnd(NamedTuple):
    """What is known of each run at the end of a leg."""

    local: Local  # The state, and the field linearised there.
    sensitivities: Array  # (N, D, m)
    size: Array  # (N, m) How large each component has been so far.
    status: Array  # (N,) It is `MOVING` until the run has settled or failed.
    horizon: Array  # (N,) How long the run has been followed since its field last changed.
    # (N,) The horizon by which its slowest mode has decayed. It is infinite until the state is at
    # rest.
    decay_horizon: Array


def come_to_rest(
    follow: Follow,
    launch: Launch,
    schedule: Schedule,
    size: AnyArray,
    wanted: AnyArray,
    until: AnyArray,
) -> RestedRuns:
    """Follow the runs that are `wanted` until they are at rest. The others stay at their start.

    Their fields no longer change from the times `until` on. `wanted` and `until` are `(N or 1,)`,
    and `size`, `(N, m)`, is how large each component is expected to be.
    """
    model = launch.system, launch.per_run, schedule, until
    leg_end, leg = _first_leg(model, launch.states, size, wanted)
    steps = 0.0
    for _ in range(HORIZONS):
        launch = launch._replace(states=RunStates(leg_end.local.x, leg_end.sensitivities))
        motion, summary = follow(launch, leg, leg_end.size, leg_end.status == MOVING)
        leg_end, leg, is_moving = _next_leg(model, leg_end, motion)
        steps = max(steps, summary.steps)
        if not is_moving:
            break
    return RestedRuns(_at_rest(leg_end), leg_end.size, steps)


@kept
def _at_rest(leg_end: _LegEnd) -> RunStates:
    """Return the steady states, with NaN for the runs that have not settled."""
    return RunStates(
        jnp.where((leg_end.status == int(Status.OK))[:, None], leg_end.local.x, jnp.nan),
        leg_end.sensitivities,
    )


def _in_each_field(
    function: Callable[..., PyTree], model: _RestingModel, *arrays: PyTree
) -> PyTree:
    """Return `function(rate, *arrays)` for each run, where `rate(x)` is its final field."""
    system, per_run, schedule, until = model

    def of_run(
        system: System, per_run: Array, context: Array, until: Array, *arrays: PyTree
    ) -> PyTree:
        # The field is read well after `until`, since it may have a jump in time at `until` itself.
        return function(lambda x: system.rate(x, per_run, context, 2 * until + 1), *arrays)

    arguments = system, per_run, schedule.segments.context[:, 0], until, *arrays
    results = across_lanes(of_run, *jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), arguments))
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), results)


@kept
def _first_leg(
    model: _RestingModel, states: RunStates, size: Array, wanted: Array
) -> tuple[_LegEnd, Schedule]:
    """Return what is known of the runs at their start, and the schedule of the first leg."""
    local, until = _in_each_field(linearised, model, states.x), model[-1]
    zero = jnp.zeros_like(states.x[:, 0])
    # Adding `zero` gives the status an entry for each run.
    status = jnp.where(wanted, MOVING, int(Status.OK)).astype(np.int8) + zero.astype(np.int8)
    horizon = jnp.maximum(jax.vmap(equilibrium.first_horizon)(local), until)
    leg_end = _LegEnd(
        local, states.sensitivities, jnp.fmax(size, abs(states.x)), status, horizon, zero + jnp.inf
    )
    return leg_end, _leg_schedule(model, zero, jnp.where(wanted, until + horizon, 0))


@kept
def _next_leg(
    model: _RestingModel, last: _LegEnd, motion: RunMotion
) -> tuple[_LegEnd, Schedule, Array]:
    """Judge the runs after the `motion` of one more leg.

    Returns:
        What is now known of them, the schedule of the next leg, and whether any is still moving.
    """
    size = jnp.fmax(last.size, abs(motion.extremes).max(0))
    local, sensitivities = (
        _in_each_field(linearised, model, motion.states[:, 0]),
        motion.sensitivities[:, :, 0],
    )
    status, decay_horizon = _in_each_field(
        _rest_status, model, last, local, sensitivities, usable_sizes(size)
    )
    leg_end = _LegEnd(local, sensitivities, size, status, last.horizon * GROWTH, decay_horizon)
    was_moving = last.status == MOVING
    leg_end = jax.tree.map(
        lambda new, old: jnp.where(was_moving.reshape(-1, *[1] * (new.ndim - 1)), new, old),
        leg_end,
        last,
    )
    is_moving = leg_end.status == MOVING
    length = jnp.where(is_moving, leg_end.horizon - last.horizon, 0)
    # `model[-1]` holds the times at which the fields stop changing, from which horizons count.
    return leg_end, _leg_schedule(model, model[-1] + last.horizon, length), is_moving.any()


def _rest_status(
    rate: Rate, last: _LegEnd, local: Local, sensitivities: Array, size: Array
) -> tuple[Array, Array]:
    """Return one run's status at the end of a leg, and its `decay_horizon`.

    `last` is the end of the leg before. `local` and `sensitivities` belong to the end of this one.
    """
    relative, horizon = default_tolerance(size.dtype), last.horizon
    tol = relative * size
    status, _, decay_time = equilibrium.verdict(rate, last.local, last.local.x, local, horizon, tol)
    # A state that starts at rest is soon done, but its sensitivities are not at rest until all its
    # modes have decayed.
    decayed = jnp.maximum(horizon, decay_time)
    decay_horizon = jnp.where(
        jnp.isinf(last.decay_horizon) & (status == int(Status.OK)), decayed, last.decay_horizon
    )
    is_still = equilibrium.is_derivative_at_rest(
        last.sensitivities, sensitivities, tol[None], relative
    )
    sensitivity_status = jnp.where(horizon > DECAYS * decay_horizon, int(Status.UNSETTLED), MOVING)
    sensitivity_status = jnp.where(
        is_still & (horizon >= decay_horizon), int(Status.OK), sensitivity_status
    )
    status = jnp.where(jnp.isinf(decay_horizon), status, sensitivity_status)
    is_finite = jnp.isfinite(local.x).all() & jnp.isfinite(sensitivities).all()
    return jnp.where(is_finite, status, int(Status.SINGULARITY)).astype(np.int8), decay_horizon


def _leg_schedule(model: _RestingModel, since: AnyArray, length: Array) -> Schedule:
    """Return the schedule of a leg of this `length`, from the time `since` the runs' start.

    It is shaped like the runs' own schedule, so that the same compiled program takes it. All its
    outputs are at the end of its last segment, and the other segments have no length.
    """
    system, _, schedule, _ = model
    segments, count = schedule.segments, schedule.segments.length.shape[1]
    context, clock = (
        jnp.broadcast_to(segments.context[:, :1], segments.context.shape),
        schedule.clock,
    )
    # A segment's context gives its input. If that is a function, the first entry is the time.
    if system.has_clock:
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
