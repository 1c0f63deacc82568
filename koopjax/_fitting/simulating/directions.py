"""From the unknowns to a job for the integrator, and to the directions in which they move it.

Runs do not affect one another, so one direction moves a column of the point in every run at once.
A run then carries only the directions that reach its motion: not those of another run's rates, nor
those of the noise or of an observable's scale.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._compiling import kept
from koopjax._fitting.posing.runs import Runs
from koopjax._fitting.simulating import hoisting
from koopjax._ode.job import Job
from koopjax._problem.system import System


class States(NamedTuple):
    """One for each run, with their slopes along the directions."""

    x: Any  # (N, m)
    slopes: Any  # (N, D, m) None if no unknown can move them.


class Start(NamedTuple):
    """A job and its directions, but for the schedule and the control."""

    system: System  # Hoisted.
    own: Any  # (N or 1, v) It no longer reads them.
    moves: tuple[Any, ...]  # For each of its numbers, `(N or 1, D, ...)` or None.
    states: States

    def job(self, schedule: Any, control: Any) -> tuple[Job, Job]:
        job = Job(self.system, schedule, self.states.x, self.own, control)
        still: Any = jax.tree.map(lambda _: None, job)
        system = dataclasses.replace(still.system, numbers=self.moves)
        return job, still._replace(system=system, x=self.states.slopes)


def units(values: Array) -> Array:
    """A direction is as long as its unknown is large, so that its slope compares with the state."""
    return jnp.where(values != 0, abs(values), 1)


def along_each(function: Any, values: Array, states: Any = None) -> tuple[Any, Any]:
    """`function(values, x)`, and its slopes with the directions first.

    `states` is None, or `x` and its slopes, which have the directions second.
    """
    x, slopes = (None, None) if states is None else states
    directions = jnp.eye(values.shape[1], dtype=values.dtype)[:, None] * units(values)[None]

    def along(direction: Array, move: Any) -> Any:
        return jax.jvp(function, (values, x), (direction, move))

    return jax.vmap(along, (0, 1), (None, 0))(directions, slopes)


@kept
def begin(runs: Runs, values: Array, rested: States | None) -> tuple[Start, Array]:
    """At the unknowns `values`, and the most directions that reach any one run."""

    def start(values: Array, rested: Any) -> tuple[System, Array, Array]:
        setting = runs.setting(values, rested)
        return (
            hoisting.hoisted(runs.system_at(setting.numbers), setting.own),
            setting.own,
            setting.x0,
        )

    (system, own, x), (moved, _, x_moved) = along_each(start, values, rested)
    unknown = {*runs.shared_columns, *([hoisting.OWN] if runs.places.own else [])}
    moves = tuple(
        move.swapaxes(0, 1) if sources & unknown and move.dtype == values.dtype else None
        for move, sources in zip(moved.numbers, hoisting.sources(runs.system), strict=True)
    )
    is_known = not runs.places.state and runs.initial is None and runs.at_rest is None
    is_still = is_known and any(move is not None for move in moves)
    found = Start(system, own, moves, States(x, None if is_still else x_moved.swapaxes(0, 1)))
    return found, _reached((moves, found.states.slopes)).sum(1).max()


def _reached(moves: Any) -> Array:
    """`(N or 1, D)` which directions move anything in each run."""
    each = ((move != 0).any(range(2, move.ndim)) for move in jax.tree.leaves(moves))
    return functools.reduce(jnp.logical_or, each)


def packed(moves: Job, width: int) -> tuple[Job, Any]:
    """`width` directions that hold all which reach each run, and what spreads their slopes out."""
    reached = _reached(moves)
    if width == reached.shape[1]:
        return moves, lambda slopes: slopes

    def taken(array: Array, places: Array) -> Array:
        return jnp.take_along_axis(array, places.reshape(*places.shape, *[1] * (array.ndim - 2)), 1)

    def spread(slopes: Array) -> Array:
        return jnp.where(reached[..., None], taken(slopes, reached.cumsum(1) - 1), 0)

    first = jnp.argsort(~reached, axis=1, stable=True)[:, :width]
    return jax.tree.map(lambda move: taken(move, first), moves), spread
