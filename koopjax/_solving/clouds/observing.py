"""Observables in a cloud: the polynomial gives the states, and the observables are applied to them.

An observable may jump, or have a peak that no node meets, even where the states are smooth. So it
is never projected itself. Instead its tolerance is turned into one on the states, and each state is
tested for whether an error of that size could matter.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._problem.system import System
from koopjax._solving.integrating import direct
from koopjax._solving.integrating.direct import Attempt, Settings
from koopjax._solving.integrating.tolerance import LOOSEST
from koopjax._solving.planning.planner import LIMIT
from koopjax._solving.problem import OdeProblem
from koopjax._types import AnyArray, EitherArray, Mask

# An observable's derivative is taken at this quantile over the sample, so that a jump at a few
# states does not tighten the tolerance of all.
_USUAL_QUANTILE = 0.9


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observer:
    """A function that applies the observables to a polynomial's states, on the device."""

    system: System  # The system with its observables.
    ts: EitherArray  # (T,) The output times.
    state_tol: AnyArray  # (m,) The tolerance that the polynomial meets in each component.
    tol: AnyArray  # (k,) The tolerance on each observable.

    @property
    def more_columns(self) -> int:
        """How many more values a state has once it is observed."""
        return len(self.ts) * (self.system.k - self.system.m)

    def __call__(self, values: Array, points: Array) -> tuple[Array, Mask]:
        """Return the `values` with observables for states, and which states are sure to meet `tol`.

        A state is sure to meet `tol` if moving each component by its own tolerance changes the
        observables by less than `tol` in all. The `points` `(N, m + v)` supply the per-state
        parameters.
        """
        m, count = self.system.m, len(self.ts) * self.system.m
        states = values[:, :count].reshape(len(values), -1, m)
        at_times = jax.vmap(self.system.observe, (0, None, 0))

        def observe(states: Array) -> Array:
            return jax.vmap(at_times, (0, 0, None))(states, points[:, m:], self.ts)

        def add_change(change: Array, step: Array) -> tuple[Array, None]:
            """Add the observables' larger change, from a `step` up or down in one component."""
            up, down = (abs(observe(states + s[None, None]) - observed) for s in (step, -step))
            return change + jnp.maximum(up, down), None

        # The states are NaN after an event's stop.
        observed, is_over = observe(states), jnp.isnan(states[..., :1])
        change = lax.scan(add_change, jnp.zeros_like(observed), jnp.diag(self.state_tol))[0]
        is_sure = ((change <= self.tol[None, None]) | is_over).all((1, 2))
        outputs = jnp.where(is_over, jnp.nan, observed).reshape(len(values), -1)
        return jnp.concatenate([outputs, values[:, count:]], 1), is_sure


def for_states(
    problem: OdeProblem, points: np.ndarray, settings: Settings, sample: Attempt
) -> tuple[OdeProblem, Settings, Attempt, Observer]:
    """Turn a problem with observables into one for the states, with a tolerance that suits them.

    Finite differences at both ends of the sample's motion show how much each component moves the
    observables. `sample` is the solution of the `points` with these `settings`.

    Returns:
        The problem without its observables, the settings for it, the `points` solved for it, and
            the `Observer` that turns its values into those of the original problem.
    """
    tol, sizes, m = settings.target.tol[0], direct.state_sizes(sample), problem.m
    # Row 0 is no step at all, and each later row moves one component of the state.
    steps = np.pad(np.diag(LOOSEST * sizes), ((1, 0), (0, points.shape[1] - m)))
    end_points = np.hstack([sample.run.last, points[:, m:]])
    ts, t0 = problem.timeline.ts, problem.timeline.t0
    last_timeline = dataclasses.replace(problem.timeline, t0=ts[abs(ts - t0).argmax()])
    pairs = (problem, points), (dataclasses.replace(problem, timeline=last_timeline), end_points)
    observed = np.stack([p.observed(np.vstack(x + steps[:, None])) for p, x in pairs])
    observed = observed.reshape(2, m + 1, len(points), -1).swapaxes(0, 1)
    changes = np.quantile(
        np.nan_to_num(abs(observed[1:] - observed[0])), _USUAL_QUANTILE, axis=2
    ).max(1)
    # Each observable's tolerance is shared between the components that it depends on.
    error_ratio = (changes * np.count_nonzero(changes, axis=0) / (LIMIT * tol)).max(1)
    state_tol = LOOSEST * sizes / np.maximum(error_ratio, 1)
    state_problem = dataclasses.replace(
        problem, system=dataclasses.replace(problem.system, observer=None)
    )
    state_settings, sample = direct.calibrate(state_problem, points, state_tol, settings.max_states)
    columns, of_event = (
        state_settings.target.columns.copy(),
        slice(state_problem.columns.outputs.stop, None),
    )
    columns[:, of_event] = np.minimum(
        columns[:, of_event], settings.target.columns[:, problem.columns.outputs.stop :]
    )
    state_settings = state_settings._replace(target=state_settings.target._replace(columns=columns))
    arrays = (np.asarray(a, working_dtype()) for a in (problem.timeline.ts, state_tol, tol))
    return state_problem, state_settings, sample, Observer(problem.system, *arrays)
