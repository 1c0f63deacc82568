"""Turning the unknowns into a job for the integrator, with a tangent for each column of the point.

Runs do not affect one another, so one *direction* of differentiation changes a column of the point
in every run at once. A direction *reaches* a run if it changes that run's field or initial state. A
run is integrated with only the directions that reach it: not those of another run's rates, nor
those of the noise or of an observable's scale.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._compiling import kept
from koopjax._fitting.posing.runs import Runs
from koopjax._fitting.simulating import hoisting
from koopjax._ode.job import Control, Job
from koopjax._problem.schedule import Schedule
from koopjax._problem.system import System
from koopjax._types import AnyArray, EitherArray, StateBatch, Tangents

_Output = TypeVar("_Output")


class RunStates(NamedTuple):
    """A state for each run, with its sensitivities along the directions."""

    x: StateBatch  # (N, m)
    sensitivities: EitherArray  # (N, D, m) It is None if no unknown can change the states.


class Launch(NamedTuple):
    """What the integrator needs to start the runs, except for the schedule and the control."""

    # Its numbers are the parts of the field that depend on the parameters alone: see `hoisting.py`.
    system: System
    # (N or 1, v) The hoisted system no longer reads these, but a job must have them.
    per_run: AnyArray
    # For each of the system's numbers, its tangents `(N or 1, D, ...)`, or None if they are zero.
    tangents: tuple[Array | None, ...]
    states: RunStates

    def job(self, schedule: Schedule, control: Control) -> tuple[Job, Job]:
        """Return the integrator's job, and its tangents in the same structure."""
        job = Job(self.system, schedule, self.states.x, self.per_run, control)
        # None stands for a tangent that is zero.
        no_tangents: Any = jax.tree.map(lambda _: None, job)
        system = dataclasses.replace(no_tangents.system, numbers=self.tangents)
        return job, no_tangents._replace(system=system, x=self.states.sensitivities)


def direction_lengths(values: Array) -> Array:
    """Return the length of each unknown's direction: its magnitude, or 1 if it is zero.

    The sensitivities along such directions are comparable with the state itself.
    """
    return jnp.where(values != 0, abs(values), 1)


def along_each(
    function: Callable[..., _Output], values: Array, states: tuple[Array, Array] | None = None
) -> tuple[_Output, _Output]:
    """Return `function(values, x)`, and its derivatives with a first axis of directions.

    `values` holds the unknowns `(R, D)`. `states` is None, and then `x` is too, or it is `x` and
    its sensitivities, whose second axis is that of the directions.
    """
    x, sensitivities = (None, None) if states is None else states
    directions = (
        jnp.eye(values.shape[1], dtype=values.dtype)[:, None] * direction_lengths(values)[None]
    )

    def along(direction: Array, tangent: Array | None) -> tuple[_Output, _Output]:
        return jax.jvp(function, (values, x), (direction, tangent))

    return jax.vmap(along, (0, 1), (None, 0))(directions, sensitivities)


@kept
def begin(runs: Runs, values: Array, rested: RunStates | None) -> tuple[Launch, Array]:
    """Prepare the runs at the unknowns `values`, after any pre-equilibration to `rested`.

    Returns:
        The launch, and the largest number of directions that reach any one run.
    """

    def start(values: Array, rested: StateBatch | None) -> tuple[System, AnyArray, StateBatch]:
        setting = runs.setting(values, rested)
        return (
            hoisting.hoisted(runs.system_at(setting.numbers), setting.per_run),
            setting.per_run,
            setting.x0,
        )

    (system, per_run, x), (system_tangents, _, x_tangents) = along_each(start, values, rested)
    # A coefficient needs a tangent only if it was computed from an array that holds an unknown.
    unknown_sources = {*runs.shared_columns, *([hoisting.PER_RUN] if runs.places.per_run else [])}
    tangents = tuple(
        tangent.swapaxes(0, 1)
        if sources & unknown_sources and tangent.dtype == values.dtype
        else None
        for tangent, sources in zip(
            system_tangents.numbers, hoisting.sources(runs.system), strict=True
        )
    )
    # The initial states need no tangents if no unknown changes them. But the job needs at least one
    # tangent, to show how many directions there are.
    is_known = not runs.places.state and runs.initial is None and runs.at_rest is None
    omit_state_tangents = is_known and any(tangent is not None for tangent in tangents)
    launch = Launch(
        system,
        per_run,
        tangents,
        RunStates(x, None if omit_state_tangents else x_tangents.swapaxes(0, 1)),
    )
    return launch, _reaching((tangents, launch.states.sensitivities)).sum(1).max()


def _reaching(tangents: Tangents) -> Array:
    """Return flags `(N or 1, D)` for the directions that reach each run."""
    by_leaf = ((tangent != 0).any(range(2, tangent.ndim)) for tangent in jax.tree.leaves(tangents))
    return functools.reduce(jnp.logical_or, by_leaf)


def packed(tangents: Job, width: int) -> tuple[Job, Callable[[Array], Array]]:
    """Pack the directions that reach each run into `width` directions.

    Returns:
        The packed tangents, and a function that takes sensitivities `(N, width, ...)` along them
        back to `(N, D, ...)`, with zero for the directions that were left out.
    """
    reached = _reaching(tangents)
    if width == reached.shape[1]:
        return tangents, lambda sensitivities: sensitivities

    def taken(array: Array, places: Array) -> Array:
        """Return each run's entries at its own `places` along the axis of directions."""
        return jnp.take_along_axis(array, places.reshape(*places.shape, *[1] * (array.ndim - 2)), 1)

    def unpack(sensitivities: Array) -> Array:
        # A direction's packed place is the number of earlier directions that reach the run.
        return jnp.where(reached[..., None], taken(sensitivities, reached.cumsum(1) - 1), 0)

    chosen = jnp.argsort(~reached, axis=1, stable=True)[:, :width]
    return jax.tree.map(lambda tangent: taken(tangent, chosen), tangents), unpack
