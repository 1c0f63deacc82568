"""The model's values, and their exact derivatives in the unknowns, through the integrator.

Three programs make them: one that starts the runs, the integrator, and one that observes. So the
integrator's, which is the slow one to compile, also serves to find steady states.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept
from koopjax._fitting.posing.runs import Runs
from koopjax._fitting.precision import precision
from koopjax._fitting.simulating import directions, motion, resting
from koopjax._fitting.simulating.directions import Start, States
from koopjax._fitting.simulating.motion import Dials, Motion, Summary
from koopjax._ode.stiffness import cost_ratio
from koopjax._problem.rewrites import is_steep
from koopjax._problem.schedule import Schedule
from koopjax._solving.integrating.comparison import STRIDE

_PATIENCE = 5.0  # A trial point may take this many times the steps of the point that it left...
_GRACE = 1500.0  # ...and these, in which the explicit method can find out that it is stiff.
_FIRST_STEPS = 2e5  # A point with no neighbour may take so many steps...
_SEGMENT_STEPS = 100.0  # ...and these for each segment.
_IMPLICIT_SLACK = 10.0  # On the level. The implicit method's estimates are far above its errors.


class Stepping(NamedTuple):
    """How to integrate."""

    level: float  # The error allowed in a step, relative to the state: one of `Precision.levels`.
    horizon: float = np.inf  # How far, after each run's start.
    stiff: bool = False  # Whether to begin with the implicit method.
    size: np.ndarray | None = None  # (N or 1, m) Of the components along a similar motion.
    patience: float | None = None  # The most steps.
    outlook: float = 0.0  # See `Control`.
    width: int = 1  # The fewest directions to carry: each new number is another program.
    stays: bool = False  # Whether the solution stays on the device.

    def after(self, solved: "Solved") -> "Stepping":
        """For trial points near one that has been solved."""
        patience = _PATIENCE * solved.steps + _GRACE
        return self._replace(
            stiff=solved.stiff,
            size=abs(solved.extremes).max(0),
            patience=patience,
            outlook=solved.outlook,
            width=solved.width,
        )

    def again(self, solved: "Solved") -> "Stepping":
        """For the same point at another level, where stability asks for no more steps."""
        outlook = solved.outlook if solved.stiff else max(solved.outlook, solved.steps)
        return self.after(solved)._replace(patience=None, outlook=outlook)


class Solved(NamedTuple):
    values: np.ndarray  # (N, T, k) NaN from where a run fails. Meaningless beyond the horizon.
    slopes: np.ndarray  # (N, T, k, D) In the user's units.
    extremes: np.ndarray  # (2, N, m) Of the motion.
    steps: float  # Of the slowest run.
    stiff: bool
    outlook: float = 0.0  # Where the implicit method proved dearer: see `Control`.
    width: int = 1  # The directions that were carried.
    x0: Any = None  # (N, m) The initial states, if the integrator was used.

    def fetched(self) -> "Solved":
        values, slopes, extremes = (np.asarray(a, float) for a in self[:3])
        return self._replace(values=values, slopes=slopes, extremes=extremes)


def integrate(runs: Runs, values: np.ndarray, stepping: Stepping) -> Solved:
    """All the runs at the unknowns `values`, `(R, D)` in the user's units."""
    dtype, rested, steps = working_dtype(), None, 0.0
    values, size = values.astype(dtype), abs(runs.x0) if stepping.size is None else stepping.size
    if isinstance(size, np.ndarray):
        size = np.broadcast_to(size, runs.x0.shape).astype(dtype)
    if runs.before is not None or runs.at_rest is not None:
        stepping = stepping._replace(
            stiff=True, outlook=0.0
        )  # Any motion is stiff once it is at rest.
    if (before := runs.before) is not None:
        stepping = stepping._replace(
            width=values.shape[1]
        )  # What reaches the later run is not yet known.
        start = _begin(runs.earlier, values, None)[0]
        wait: Any = _until(runs, values)
        follow = functools.partial(_follow, stepping._replace(horizon=np.inf))
        rested, size, steps = resting.rest(follow, start, runs.schedule, size, before.wanted, wait)
        rested, size = _copied((rested, size), before.source)
    start, reached = _begin(runs, values, rested)
    # Unless leaving directions out halves them, it is not worth the risk of a second program.
    width = max(int(reached), stepping.width)
    stepping = stepping._replace(width=width if 2 * width <= values.shape[1] else values.shape[1])
    everyone = np.ones(len(runs.x0), bool)
    found, summary, stepping = _by_either_method(stepping, start, runs.schedule, size, everyone)
    final = None
    if runs.at_rest is not None:
        follow = functools.partial(_follow, stepping._replace(horizon=np.inf))
        wanted, wait = runs.at_rest.any(1), np.zeros(1, dtype)
        final, _, steps = resting.rest(follow, start, runs.schedule, size, wanted, wait)
    arguments = dataclasses.replace(runs, initial=None, before=None), values, found, final
    outputs, slopes = cast(Any, _observed(*arguments))
    solved = Solved(
        outputs,
        slopes,
        found.extremes,  # type: ignore[arg-type]
        max(steps, summary.steps),
        stepping.stiff,
        0.0 if stepping.stiff else stepping.outlook,
        stepping.width,
        start.states.x,
    )
    return solved if stepping.stays else solved.fetched()


def _begin(runs: Runs, values: np.ndarray, rested: States | None) -> tuple[Start, Array]:
    arguments = dataclasses.replace(runs, schedule=None), values, rested  # type: ignore[arg-type]
    return directions.begin(*arguments)


@jax.jit
def _copied(arrays: Any, source: Array) -> Any:
    return jax.tree.map(lambda array: array[source], arrays)


@kept
def _until(runs: Runs, values: Array) -> Array:
    assert runs.before is not None
    earlier = dataclasses.replace(runs.earlier, initial=runs.before.until)
    return earlier.setting(values).x0[:, 0]


def _follow(
    stepping: Stepping, start: Start, schedule: Schedule, size: Any, active: Any
) -> tuple[Motion, Summary]:
    segments = schedule.segments.length.shape[1]
    patience = stepping.patience or _FIRST_STEPS + _SEGMENT_STEPS * segments
    level = stepping.level * (_IMPLICIT_SLACK if stepping.stiff else 1)
    # Each lower level has shorter steps, even where the outputs would dictate the same ones.
    stride = STRIDE ** precision().levels.index(stepping.level)
    ratio = cost_ratio(start.system)
    if stepping.stiff:  # Beyond its stages, an implicit step's work is shared by the directions.
        outlook = stepping.outlook * ratio / (2 + (ratio - 2) / (1 + stepping.width))
    else:  # It would take a step in each segment, so only a far dearer run goes to it.
        outlook = max(stepping.outlook, ratio * segments)
    dials = Dials(level, stride, patience, outlook, stepping.horizon)
    return motion.follow(start, schedule, size, active, dials, stepping.stiff, stepping.width)


def _by_either_method(stepping: Stepping, *job: Any) -> tuple[Motion, Summary, Stepping]:
    while True:
        found, summary = _follow(stepping, *job)
        if not stepping.stiff and (
            summary.is_stiff or (summary.is_slow and stepping.patience is None)
        ):
            stepping = stepping._replace(stiff=True, outlook=summary.outlook)
        elif summary.is_not_stiff:
            patience = stepping.patience and stepping.patience + stepping.outlook
            stepping = stepping._replace(stiff=False, patience=patience)
        else:
            return found, summary, stepping


@kept
def _observed(
    runs: Runs, values: Array, found: Motion, final: States | None
) -> tuple[Array, Array]:
    """The outputs and their slopes. The `final` states are those of the samples at rest."""
    states, slopes, clock = found.states, found.slopes, runs.schedule.clock
    times = jnp.full((1, states.shape[1]), jnp.nan, states.dtype) if clock is None else clock.times
    if final is not None:
        states = jnp.where(runs.at_rest[..., None], final.x[:, None], states)
        slopes = jnp.where(runs.at_rest[:, None, :, None], final.slopes[:, :, None], slopes)
        times = jnp.where(runs.at_rest, jnp.inf, times)

    def observe(values: Array, states: Array) -> Array:
        setting = runs.setting(values)
        of_run = jax.vmap(runs.system_at(setting.numbers).observe, (0, None, 0))
        each = (jnp.broadcast_to(a, (len(states), a.shape[1])) for a in (setting.own, times))
        return jax.vmap(of_run)(states, *each)

    outputs, slopes = directions.along_each(observe, values, (states, slopes))
    outputs = jnp.where(jnp.isnan(states).any(2, keepdims=True), jnp.nan, outputs)
    slopes = jnp.moveaxis(jnp.where(is_steep(slopes), jnp.nan, slopes), 0, -1)
    return outputs, slopes / directions.units(values)[:, None, None]
