"""The compiled programs behind an `Objective`, which compute a fit's cost in pure JAX.

They are the counterpart of `cost.py` and `likelihood.py`, which work on the host for `fit`.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._checks import nan_unless, working_dtype
from koopjax._compiling import kept
from koopjax._fitting.costs import densities
from koopjax._fitting.costs.likelihood import NOISE_LEVEL_STEPS
from koopjax._fitting.costs.squares import CondensedData, RunData, squares
from koopjax._fitting.posing.losses import Loss
from koopjax._fitting.posing.noise import usable_noise
from koopjax._fitting.posing.prior import Prior
from koopjax._fitting.posing.runs import UNDEFINED, Runs, Setting
from koopjax._fitting.simulating import steady
from koopjax._ode import batch, methods
from koopjax._ode.job import Job
from koopjax._ode.status import Status
from koopjax._problem.capture import Captured
from koopjax._solving.mapping import clouds
from koopjax._solving.mapping.plan import CloudPlan


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ObjectiveData:
    """The data, and all that says how to compare the model with them, as one pytree."""

    values: Array  # (N, T, k) The measurements, as in `Observations`.
    weights: Array  # (N or 1, T, k)
    noise: Array  # (k,) The standard deviation that tells a robust loss where to bend.
    clocks: Array  # (N or 1, T) The times of the samples, which are infinite at a steady state.
    censored: Array | None  # (N, T, k) 1 where the truth is below the value, and -1 above.
    sigma: Captured | None  # This is the user's `sigma`, if it is a function.
    prior: Prior | None
    loss: Loss = dataclasses.field(metadata={"static": True})
    has_sigma: bool = dataclasses.field(metadata={"static": True})
    is_likelihood: bool = dataclasses.field(metadata={"static": True})

    def of_runs(self, rows: Array) -> "ObjectiveData":
        """Return the data of the runs at the indices `rows`."""
        names = "weights", "clocks", "censored"
        arrays = batch.select({name: getattr(self, name) for name in names}, rows)
        arrays["values"] = self.values[rows]  # They have a row for each run, even if there is one.
        return dataclasses.replace(self, **arrays)


class Shortcut(NamedTuple):
    """What `squares.py` needs to sum the squares of many runs without computing their values."""

    plan: CloudPlan
    condensed: CondensedData | None


def job_for(runs: Runs, setting: Setting) -> Job:
    """Return the job that solves all the runs in this setting. Its `control` is left as None."""
    x0 = jnp.broadcast_to(setting.x0, runs.x0.shape)
    return methods.without_huge_matrices(runs.job(setting._replace(x0=x0), None))  # type: ignore[arg-type]


@kept
def shortcut_cost(
    runs: Runs, measured: ObjectiveData, setting: Setting, shortcut: Shortcut
) -> Array:
    """Return the sum of squares of all the runs, by the shortcut."""
    values, weights = (a.reshape(len(a), -1) for a in (measured.values, measured.weights))
    data = RunData(values, weights, shortcut.condensed)
    return squares(shortcut.plan, job_for(runs, setting), data, [])[0]


@kept
def whole_cost(
    runs: Runs, measured: ObjectiveData, setting: Setting, arrays: Sequence[Array]
) -> Array:
    """Return the cost of all the runs. `arrays` holds all the parameters, for the prior."""
    return _cost(runs, measured, setting, arrays, prior_share=1.0)


@kept
def minibatch_cost(
    runs: Runs, measured: ObjectiveData, setting: Setting, arrays: Sequence[Array], rows: Array
) -> Array:
    """Return the cost of the runs at the indices `rows`, or NaN if one is out of range."""
    count = len(runs.x0)
    x0 = jnp.broadcast_to(setting.x0, runs.x0.shape)[rows]
    setting = setting._replace(per_run=batch.select(setting.per_run, rows), x0=x0)
    selected = dataclasses.replace(runs.of_runs(rows), x0=x0)
    cost = _cost(selected, measured.of_runs(rows), setting, arrays, prior_share=len(rows) / count)
    return nan_unless(((rows >= -count) & (rows < count)).all(), cost)


def _cost(
    runs: Runs,
    measured: ObjectiveData,
    setting: Setting,
    arrays: Sequence[Array],
    prior_share: float,
) -> Array:
    """Solve the runs and return their cost, or NaN if one of them fails.

    `arrays` holds all the parameters, for the prior, of which the cost includes `prior_share`.
    """
    job, system = job_for(runs, setting), runs.system_at(setting.numbers)
    answer = clouds.solve(job, job.schedule, None, working_dtype())
    model = answer.values[:, : measured.values[0].size].reshape(measured.values.shape)
    if runs.at_rest is not None:
        rested = steady.outputs(runs, setting._replace(x0=job.x))
        model = jnp.where(runs.at_rest[..., None], rested[:, None], model)
    present = jnp.broadcast_to(measured.weights > 0, model.shape)
    residuals = jnp.where(present, model - measured.values, 0) * measured.weights
    is_solved = (answer.status == int(Status.OK)).all() & ~(present & (model == UNDEFINED)).any()
    if not measured.is_likelihood:
        shrunk = measured.loss.shrink(residuals, measured.noise[None, None], jnp)
        return nan_unless(is_solved, (shrunk**2).sum())
    if measured.sigma is not None:
        noise = usable_noise(
            measured.sigma, system.numbers, setting.per_run, model, measured.clocks, present
        )
    else:
        noise = jnp.ones(()) if measured.has_sigma else _likeliest_level(measured, residuals)
    prior = 0 if measured.prior is None else prior_share * measured.prior(arrays)
    return nan_unless(is_solved & (noise > 0).all(), 2 * (_nll(measured, residuals, noise) + prior))


def _nll(measured: ObjectiveData, residuals: Array, noise: Array) -> Array:
    """Return minus the log-likelihood of the data.

    The `residuals` are already divided by any noise that was given as numbers, and `noise` is a
    further factor.
    """
    present, censored = measured.weights > 0, measured.censored
    laplace = measured.loss.is_laplace(residuals.shape[2])[None, None]
    logs = jnp.log(noise / jnp.where(present, measured.weights, 1))
    logs = logs if censored is None else jnp.where(censored == 0, logs, 0)
    minus_logs = densities.minus_log(measured.loss, residuals / noise, laplace, censored, jnp)
    return jnp.where(present, minus_logs + logs, 0).sum()


def _likeliest_level(measured: ObjectiveData, residuals: Array) -> Array:
    """Return the likeliest common noise level, by Newton's method as in `Likelihood`.

    The first guess carries no derivative, since the method converges in its derivatives too.
    """

    def improved(_: Array, level: Array) -> Array:
        """Take one Newton step in the reciprocal of the level."""
        derivative = jax.grad(lambda factor: _nll(measured, residuals, level / factor))
        first, second = jax.jvp(derivative, (jnp.ones_like(level),), (jnp.ones_like(level),))
        return level / jnp.clip(1 - first / abs(second), 0.5, 2)

    # A prediction on the permitted side of a censored value's limit has no residual.
    violations = residuals * (
        True if measured.censored is None else measured.censored * residuals >= 0
    )
    return jax.lax.fori_loop(
        0, NOISE_LEVEL_STEPS, improved, jax.lax.stop_gradient(abs(violations).max())
    )
