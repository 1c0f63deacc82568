"""The weighted residuals as a pure function of the unknowns, through the Koopman solution."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._compiling import compiled
from koopjax._fitting.problem import Point, embed
from koopjax._flow.dynamics import Dynamics, Pinned
from koopjax._flow.target import observe
from koopjax._flow.tracks import TrackPlan, run_plan


class Outcome(NamedTuple):
    residuals: Any  # (rows, T, k) Model minus data, weighted, and zero where there is no data.
    model: Any  # (rows, T, k)
    leg_error: Any  # (m,)
    misfit: Any  # (k,) The error of condensing.
    slopes: Any = None  # (rows, T, k, p + q) The derivatives of the residuals.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Residuals:
    """A row is a run, or one of the rows that the runs were condensed to."""

    plan: TrackPlan
    dynamics: Dynamics
    picks: tuple[Any, ...]
    data: Any  # (rows, T, k)
    weights: Any  # (rows or 1, T, k)
    condensed: tuple[Any, Any, Any] | None  # A `Condensed`'s states, matrix and misfit.
    observer: Pinned | None = dataclasses.field(metadata={"static": True})
    loose: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def __call__(self, point: Point, xp: Any = jnp) -> Outcome:
        return self.of(embed(self.dynamics, self.picks, point.theta, xp), point.x0)

    def of(self, dynamics: Dynamics, x0: Any) -> Outcome:
        # Two programs, since planning has compiled the first already.
        x0 = x0.astype(self.data.dtype) if self.condensed is None else self.condensed[0]
        return _compare(self, *run_plan(self.plan, dynamics, x0))


@compiled
def _compare(self: Residuals, states: Array, leg_error: Array) -> Outcome:
    model, misfit = observe(self.observer, states), jnp.zeros_like(self.data[0, 0])
    if self.condensed is not None:
        # An observable need not be finite where it was not measured.
        defined = (self.weights > 0) | jnp.isfinite(model).all(0, keepdims=True)
        model = jnp.where(defined, model, 0)
        model, gap = (jnp.tensordot(a, model, 1, precision="highest") for a in self.condensed[1:])
        model, misfit = jnp.where(defined, model, jnp.nan), abs(gap).max((0, 1))
    residuals = jnp.where(self.weights > 0, model - self.data, 0) * self.weights
    return Outcome(residuals, model, leg_error, misfit)


@compiled
def with_slopes(residuals: Residuals, point: Point) -> Outcome:
    """The outcome, with derivatives in the parameters and in each run's own initial state.

    Runs do not affect one another, so one direction moves a component of every initial state at
    once, and the cost stays in proportion to the number of runs.
    """
    count = len(point.theta)

    def moved(step: Array) -> tuple[Array, Outcome]:
        shift = jnp.zeros_like(point.x0[0]).at[jnp.array(residuals.loose, int)].set(step[count:])
        outcome = residuals(Point(point.theta + step[:count], point.x0 + shift[None]))
        return outcome.residuals, outcome

    origin = jnp.zeros(count + len(residuals.loose), point.x0.dtype)
    slopes, outcome = jax.jacfwd(moved, has_aux=True)(origin)
    return outcome._replace(slopes=slopes)
