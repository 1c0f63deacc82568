"""Observables in a cloud: the polynomial gives the states, and they are applied to those.

An observable may jump, or have a peak that no node meets, where the states are smooth.
"""

import dataclasses
from typing import Any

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

_USUAL = 0.9  # The quantile of an observable's slopes that counts. A jump must not tighten all.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observer:
    system: System
    ts: Any
    state_tol: Any  # (m,)
    tol: Any  # (k,)

    @property
    def more_columns(self) -> int:
        """How many more values a state has once it is observed."""
        return len(self.ts) * (self.system.k - self.system.m)

    def __call__(self, values: Array, points: Array) -> tuple[Array, Array]:
        """The values with observables for states, and whether those are sure to meet `tol`.

        They are if moving each component by its own tolerance changes them by less, in all.
        """
        m, count = self.system.m, len(self.ts) * self.system.m
        states = values[:, :count].reshape(len(values), -1, m)
        at_times = jax.vmap(self.system.observe, (0, None, 0))

        def observe(states: Array) -> Array:
            return jax.vmap(at_times, (0, 0, None))(states, points[:, m:], self.ts)

        def add_change(change: Array, step: Array) -> tuple[Array, None]:
            up, down = (abs(observe(states + s[None, None]) - middle) for s in (step, -step))
            return change + jnp.maximum(up, down), None

        middle, is_over = observe(states), jnp.isnan(states[..., :1])  # After an event.
        change = lax.scan(add_change, jnp.zeros_like(middle), jnp.diag(self.state_tol))[0]
        is_sure = ((change <= self.tol[None, None]) | is_over).all((1, 2))
        outputs = jnp.where(is_over, jnp.nan, middle).reshape(len(values), -1)
        return jnp.concatenate([outputs, values[:, count:]], 1), is_sure


def for_states(
    problem: OdeProblem, points: np.ndarray, settings: Settings, sample: Attempt
) -> tuple[OdeProblem, Settings, Attempt, Observer]:
    """The problem without its observables, and that sample of `points` solved for it."""
    tol, sizes, m = settings.target.tol[0], direct.state_sizes(sample), problem.m
    steps = np.pad(np.diag(LOOSEST * sizes), ((1, 0), (0, points.shape[1] - m)))
    ends = np.hstack([sample.run.last, points[:, m:]])
    ts, t0 = problem.timeline.ts, problem.timeline.t0
    last = dataclasses.replace(problem.timeline, t0=ts[abs(ts - t0).argmax()])
    pairs = (problem, points), (dataclasses.replace(problem, timeline=last), ends)
    seen = np.stack([p.observed(np.vstack(x + steps[:, None])) for p, x in pairs])
    seen = seen.reshape(2, m + 1, len(points), -1).swapaxes(0, 1)
    changes = np.quantile(np.nan_to_num(abs(seen[1:] - seen[0])), _USUAL, axis=2).max(1)
    # Each observable's tolerance is shared between the components that it depends on.
    excess = (changes * np.count_nonzero(changes, axis=0) / (LIMIT * tol)).max(1)
    state_tol = LOOSEST * sizes / np.maximum(excess, 1)
    plain = dataclasses.replace(problem, system=dataclasses.replace(problem.system, observer=None))
    own, sample = direct.calibrate(plain, points, state_tol, settings.most)
    columns, of_event = own.target.columns.copy(), slice(plain.columns.outputs.stop, None)
    columns[:, of_event] = np.minimum(
        columns[:, of_event], settings.target.columns[:, problem.columns.outputs.stop :]
    )
    own = own._replace(target=own.target._replace(columns=columns))
    arrays = (np.asarray(a, working_dtype()) for a in (problem.timeline.ts, state_tol, tol))
    return plain, own, sample, Observer(problem.system, *arrays)
