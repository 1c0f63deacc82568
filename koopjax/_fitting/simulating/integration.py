"""The model's values, and their exact derivatives in the unknowns, through the integrator.

Three compiled programs make them: one that starts the runs (`directions.py`), the integrator
(`motion.py`), and one that observes. The integrator is the slow one to compile, and since it stands
alone it can also serve to find steady states (`resting.py`).

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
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
from koopjax._fitting.simulating.directions import Launch, RunStates
from koopjax._fitting.simulating.motion import MotionSummary, RunMotion, StepLimits
from koopjax._ode.stiffness import cost_ratio
from koopjax._problem.rewrites import is_steep
from koopjax._problem.schedule import Schedule
from koopjax._solving.integrating.comparison import FINE_STEP_SHARE
from koopjax._types import AnyArray, PyTree

# A trial point is given up after this many times the integrator's steps at the point before it.
_MAX_STEP_FACTOR = 5.0
# A trial point also gets these steps, in which the explicit method can find out that it is stiff.
_EXTRA_STEPS = 1500.0
# A point with no solved neighbour to compare with may take this many steps.
_DEFAULT_MAX_STEPS = 2e5
# Every segment costs steps, so such a point gets this many more for each.
_STEPS_PER_SEGMENT = 100.0
# The implicit method's error estimates are far above its errors, so its local tolerance is looser
# by this factor.
_IMPLICIT_TOL_FACTOR = 10.0


class Stepping(NamedTuple):
    """The settings with which the runs are integrated."""

    # The error allowed in a step, relative to the state. It is one of `Precision.local_tols`.
    local_tol: float
    horizon: float = np.inf  # How far to integrate, after each run's start.
    stiff: bool = False  # Whether to begin with the implicit method.
    # (N or 1, m) How large the components were along a similar motion.
    size: np.ndarray | None = None
    max_steps: float | None = None  # The limit on the steps, or None for the default.
    # How many explicit steps a stiff run would need, or 0 if that is not known.
    explicit_steps: float = 0.0
    # The fewest directions of differentiation to integrate. Each new number of them is another
    # program to compile.
    width: int = 1
    stays_on_device: bool = False  # Whether the solution stays on the device.

    def after(self, solved: "Solved") -> "Stepping":
        """Return the settings for trial points near one that has been `solved`."""
        max_steps = _MAX_STEP_FACTOR * solved.steps + _EXTRA_STEPS
        return self._replace(
            stiff=solved.stiff,
            size=abs(solved.extremes).max(0),
            max_steps=max_steps,
            explicit_steps=solved.explicit_steps,
            width=solved.width,
        )

    def again(self, solved: "Solved") -> "Stepping":
        """Return the settings for solving the same point again, at this local tolerance.

        The number of steps that the explicit method needs for stability does not grow at a tighter
        tolerance. So the step count of an explicit solution is passed on in `explicit_steps`.
        """
        explicit_steps = (
            solved.explicit_steps if solved.stiff else max(solved.explicit_steps, solved.steps)
        )
        return self.after(solved)._replace(max_steps=None, explicit_steps=explicit_steps)


class Solved(NamedTuple):
    """The model's values for every run at one point, and what was learned in computing them.

    With `Stepping.stays_on_device`, the first three fields are JAX arrays until they are `fetched`.
    """

    # (N, T, k) They are NaN from where a run fails, and meaningless beyond the horizon.
    values: np.ndarray
    # (N, T, k, D) Their derivatives in the unknowns, in the user's units.
    sensitivities: np.ndarray
    # (2, N, m) The least and the greatest value of each component along the way.
    extremes: np.ndarray
    steps: float  # The number of steps of the slowest run.
    stiff: bool  # Whether the implicit method was used.
    # `Stepping.explicit_steps` for the next point, if the implicit method proved costlier.
    explicit_steps: float = 0.0
    width: int = 1  # The number of directions that were integrated.
    x0: AnyArray | None = None  # (N, m) The initial states, if the integrator was used.

    def fetched(self) -> "Solved":
        """Return the solution with its arrays on the host, as float64."""
        values, sensitivities, extremes = (np.asarray(a, float) for a in self[:3])
        return self._replace(values=values, sensitivities=sensitivities, extremes=extremes)


def integrate(runs: Runs, values: np.ndarray, stepping: Stepping) -> Solved:
    """Integrate all the runs at the unknowns `values`, `(R, D)` in the user's units.

    The runs first come to rest if they have a pre-equilibration. If some samples are of a steady
    state, the runs are also followed from their start until they are at rest.
    """
    dtype, rested, steps = working_dtype(), None, 0.0
    values, size = values.astype(dtype), abs(runs.x0) if stepping.size is None else stepping.size
    if isinstance(size, np.ndarray):
        size = np.broadcast_to(size, runs.x0.shape).astype(dtype)
    if runs.preequilibration is not None or runs.at_rest is not None:
        # Any motion is stiff once it is at rest.
        stepping = stepping._replace(stiff=True, explicit_steps=0.0)
    if (preequilibration := runs.preequilibration) is not None:
        # It is not yet known which directions will reach the run itself, so take them all.
        stepping = stepping._replace(width=values.shape[1])
        launch = _begin(runs.while_resting, values, None)[0]
        until: AnyArray = _settling_times(runs, values)
        follow = functools.partial(_follow, stepping._replace(horizon=np.inf))
        rested, size, steps = resting.come_to_rest(
            follow, launch, runs.schedule, size, preequilibration.wanted, until
        )
        rested, size = _rows_of((rested, size), preequilibration.source)
    launch, most_directions = _begin(runs, values, rested)
    # The directions that do not affect a run are left out only if that at least halves the width,
    # since another width may mean compiling another program.
    width = max(int(most_directions), stepping.width)
    stepping = stepping._replace(width=width if 2 * width <= values.shape[1] else values.shape[1])
    all_active = np.ones(len(runs.x0), bool)
    run_motion, summary, stepping = _by_either_method(
        stepping, launch, runs.schedule, size, all_active
    )
    steady_states = None
    if runs.at_rest is not None:
        follow = functools.partial(_follow, stepping._replace(horizon=np.inf))
        wanted, until = runs.at_rest.any(1), np.zeros(1, dtype)
        steady_states, _, steps = resting.come_to_rest(
            follow, launch, runs.schedule, size, wanted, until
        )
    arguments = (
        dataclasses.replace(runs, initial=None, preequilibration=None),
        values,
        run_motion,
        steady_states,
    )
    outputs, sensitivities = cast(Any, _observed(*arguments))
    solved = Solved(
        outputs,
        sensitivities,
        run_motion.extremes,  # type: ignore[arg-type]
        max(steps, summary.steps),
        stepping.stiff,
        0.0 if stepping.stiff else stepping.explicit_steps,
        stepping.width,
        launch.states.x,
    )
    return solved if stepping.stays_on_device else solved.fetched()


def _begin(runs: Runs, values: np.ndarray, rested: RunStates | None) -> tuple[Launch, Array]:
    """Call `directions.begin` without the schedule, which its program need not depend on."""
    arguments = dataclasses.replace(runs, schedule=None), values, rested  # type: ignore[arg-type]
    return directions.begin(*arguments)


@jax.jit
def _rows_of(arrays: PyTree, source: AnyArray) -> PyTree:
    """Return the rows `source` of each of the `arrays`."""
    return jax.tree.map(lambda array: array[source], arrays)


@kept
def _settling_times(runs: Runs, values: Array) -> Array:
    """Return the time from which each run's field no longer changes in its pre-equilibration."""
    assert runs.preequilibration is not None
    # `until` replaces the function for the initial state, so its value comes back as `x0`.
    resting_runs = dataclasses.replace(runs.while_resting, initial=runs.preequilibration.until)
    return resting_runs.setting(values).x0[:, 0]


def _follow(
    stepping: Stepping, launch: Launch, schedule: Schedule, size: AnyArray, active: AnyArray
) -> tuple[RunMotion, MotionSummary]:
    """Turn the `stepping` into limits for the integrator, and call it once.

    `motion.follow` describes the other arguments.
    """
    segments = schedule.segments.length.shape[1]
    max_steps = stepping.max_steps or _DEFAULT_MAX_STEPS + _STEPS_PER_SEGMENT * segments
    local_tol = stepping.local_tol * (_IMPLICIT_TOL_FACTOR if stepping.stiff else 1)
    # Each tighter tolerance has shorter steps, even where the outputs would dictate the same ones.
    max_step_share = FINE_STEP_SHARE ** precision().local_tols.index(stepping.local_tol)
    ratio = cost_ratio(launch.system)  # The cost of an implicit step, in explicit steps.
    if stepping.stiff:
        # An implicit step's stages cost two explicit steps. The rest of its work is shared by the
        # directions, so with many of them it is cheaper than `ratio` says.
        explicit_steps = stepping.explicit_steps * ratio / (2 + (ratio - 2) / (1 + stepping.width))
    else:
        # The implicit method takes a step in each segment, so only a far costlier run goes to it.
        explicit_steps = max(stepping.explicit_steps, ratio * segments)
    limits = StepLimits(local_tol, max_step_share, max_steps, explicit_steps, stepping.horizon)
    return motion.follow(
        launch, schedule, size, active, limits, stiff=stepping.stiff, width=stepping.width
    )


def _by_either_method(
    stepping: Stepping, *job: PyTree
) -> tuple[RunMotion, MotionSummary, Stepping]:
    """Call `_follow`, and change between the explicit and the implicit method until one suits.

    `job` holds the other arguments of `_follow`. The last result is the stepping that was used.
    """
    while True:
        run_motion, summary = _follow(stepping, *job)
        if not stepping.stiff and (
            summary.is_stiff or (summary.is_slow and stepping.max_steps is None)
        ):
            stepping = stepping._replace(stiff=True, explicit_steps=summary.explicit_steps)
        elif summary.is_not_stiff:
            max_steps = stepping.max_steps and stepping.max_steps + stepping.explicit_steps
            stepping = stepping._replace(stiff=False, max_steps=max_steps)
        else:
            return run_motion, summary, stepping


@kept
def _observed(
    runs: Runs, values: Array, run_motion: RunMotion, steady_states: RunStates | None
) -> tuple[Array, Array]:
    """Return the outputs `(N, T, k)`, and their sensitivities `(N, T, k, D)` in the user's units.

    The `steady_states` replace the states of the samples that were taken at rest.
    """
    states, sensitivities, clock = run_motion.states, run_motion.sensitivities, runs.schedule.clock
    times = jnp.full((1, states.shape[1]), jnp.nan, states.dtype) if clock is None else clock.times
    if steady_states is not None:
        states = jnp.where(runs.at_rest[..., None], steady_states.x[:, None], states)
        sensitivities = jnp.where(
            runs.at_rest[:, None, :, None], steady_states.sensitivities[:, :, None], sensitivities
        )
        times = jnp.where(runs.at_rest, jnp.inf, times)

    def observe(values: Array, states: Array) -> Array:
        setting = runs.setting(values)
        of_run = jax.vmap(runs.system_at(setting.numbers).observe, (0, None, 0))
        run_arrays = (
            jnp.broadcast_to(a, (len(states), a.shape[1])) for a in (setting.per_run, times)
        )
        return jax.vmap(of_run)(states, *run_arrays)

    outputs, sensitivities = directions.along_each(observe, values, (states, sensitivities))
    outputs = jnp.where(jnp.isnan(states).any(2, keepdims=True), jnp.nan, outputs)
    sensitivities = jnp.moveaxis(jnp.where(is_steep(sensitivities), jnp.nan, sensitivities), 0, -1)
    return outputs, sensitivities / directions.direction_lengths(values)[:, None, None]
