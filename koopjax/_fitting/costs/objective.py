"""The cost of a fit as a pure function, for training loops and samplers."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import is_traced, nan_unless, refuse_complex, working_dtype
from koopjax._compiling import kept, outside_traces
from koopjax._fitting.costs import densities
from koopjax._fitting.costs.likelihood import LEVEL_STEPS
from koopjax._fitting.costs.squares import Condensed, Data, condense, squares
from koopjax._fitting.posing.losses import Loss
from koopjax._fitting.posing.noise import usable_noise
from koopjax._fitting.posing.parameters import Parameters
from koopjax._fitting.posing.prior import Prior
from koopjax._fitting.posing.problem import Problem, pose
from koopjax._fitting.posing.runs import UNDEFINED, Runs, Setting
from koopjax._fitting.simulating import steady
from koopjax._host import planning
from koopjax._ode import batch, methods
from koopjax._ode.job import Job
from koopjax._ode.status import Status
from koopjax._problem.capture import Captured
from koopjax._problem.parameters import Layout
from koopjax._solving.mapping import clouds
from koopjax._solving.mapping.mapped import mapped
from koopjax._solving.mapping.plan import FEWEST_STATES, Plan, plan_for
from koopjax._solving.problem import as_options


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Measured:
    values: Any
    weights: Any
    noise: Any
    clocks: Any
    censored: Any
    sigma: Captured | None
    prior: Prior | None
    loss: Loss = dataclasses.field(metadata={"static": True})
    has_sigma: bool = dataclasses.field(metadata={"static": True})
    is_likelihood: bool = dataclasses.field(metadata={"static": True})

    def of_runs(self, rows: Array) -> "_Measured":
        names = "weights", "clocks", "censored"
        arrays = batch.select({name: getattr(self, name) for name in names}, rows)
        arrays["values"] = self.values[rows]  # They have a row for each run, even if there is one.
        return dataclasses.replace(self, **arrays)


class _Shortcut(NamedTuple):
    """How a plain sum of squares of many runs is found without their values: see `squares`."""

    plan: Plan
    condensed: Condensed | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Objective:
    """The sum of squared, weighted residuals, or the robust loss. Make one with `objective`.

    With `censored`, `prior`, Laplace noise or a function as `sigma`, it is twice the sum of minus
    the log-likelihood and the prior, with all their constants.

    It is a pytree, and works under `jit`, `vmap` and both modes of differentiation. Each call
    solves the runs and checks their error as `solve` does, so thousands of runs at the same times
    get a polynomial. Where a run cannot be solved, the cost and its gradient are NaN.

    Attributes:
        x0: `(N, m)` the initial states that a call uses by default. Entries that came from a
            function `x0(params)`, and were not fitted, follow the call's parameters.
    """

    x0: Array
    _runs: Runs
    _measured: _Measured
    _layout: Layout = dataclasses.field(metadata={"static": True})
    _parameters: Parameters = dataclasses.field(metadata={"static": True})
    _shortcut: _Shortcut | None = None

    def __call__(self, params: Any, x0: Any = None, *, runs: Any = None) -> Array:
        """The cost at `params`, from initial states `(m,)` or `(N, m)`.

        `runs` holds the indices of a minibatch, which may be traced and may repeat. The cost is
        then that of those runs alone, with their share of any prior. `params` and `x0` are still
        those of all the runs. A traced index that is out of range gives NaN.
        """
        model, given, arrays = self._setting(params, x0)
        if runs is not None:
            rows = _as_indices(runs, len(self.x0))
            return _minibatch_cost(model, self._measured, given, arrays, rows)
        if self._shortcut is not None and x0 is None:
            return _shortcut_cost(model, self._measured, given, self._shortcut)
        return _whole_cost(model, self._measured, given, arrays)

    def _setting(self, params: Any, x0: Any) -> tuple[Runs, Setting, tuple[Array, ...]]:
        """The model, what `params` and `x0` decide in it, and the arrays of all the parameters."""
        runs = self._runs if x0 is None else dataclasses.replace(self._runs, initial=None)
        refuse_complex("x0", x0)
        x0 = self.x0 if x0 is None else jnp.asarray(x0, self.x0.dtype)
        if x0.shape not in (self.x0.shape, self.x0.shape[1:]):
            raise ValueError(f"x0 must have shape {self.x0.shape}, but its shape is {x0.shape}.")
        arrays = self._layout.arrays_of(params)
        numbers, own = self._parameters.of_one_run(arrays, runs.own)
        by_place = dict(enumerate(numbers))
        x0 = runs.initial_states(runs.system_at(by_place), own, x0)
        return dataclasses.replace(runs, initial=None), Setting(by_place, own, x0), arrays


def _as_indices(runs: Any, count: int) -> Array:
    rows = jnp.asarray(runs) if is_traced(runs) else np.asarray(runs)
    if rows.ndim != 1 or not rows.size or not jnp.issubdtype(rows.dtype, jnp.integer):
        raise ValueError(
            f"runs must be a vector of one or more integer indices, but it is {rows.dtype} of "
            f"shape {rows.shape}. For a mask, pass np.flatnonzero(mask)."
        )
    if not is_traced(rows) and (rows.min() < -count or rows.max() >= count):
        raise ValueError(
            f"runs has indices from {rows.min()} to {rows.max()}, but there are only {count} runs. "
            "Count them from 0."
        )
    return jnp.asarray(rows, int)


def _job(runs: Runs, given: Setting) -> Job:
    x0 = jnp.broadcast_to(given.x0, runs.x0.shape)
    return methods.without_huge_matrices(runs.job(given._replace(x0=x0), None))  # type: ignore[arg-type]


@kept
def _shortcut_cost(runs: Runs, measured: _Measured, given: Setting, shortcut: _Shortcut) -> Array:
    values, weights = (a.reshape(len(a), -1) for a in (measured.values, measured.weights))
    data = Data(values, weights, shortcut.condensed)
    return squares(shortcut.plan, _job(runs, given), data, [])[0]


@kept
def _whole_cost(runs: Runs, measured: _Measured, given: Setting, arrays: Any) -> Array:
    return _cost(runs, measured, given, arrays, prior_share=1.0)


@kept
def _minibatch_cost(
    runs: Runs, measured: _Measured, given: Setting, arrays: Any, rows: Array
) -> Array:
    count = len(runs.x0)
    x0 = jnp.broadcast_to(given.x0, runs.x0.shape)[rows]
    given = given._replace(own=batch.select(given.own, rows), x0=x0)
    some = dataclasses.replace(runs.of_runs(rows), x0=x0)
    cost = _cost(some, measured.of_runs(rows), given, arrays, prior_share=len(rows) / count)
    return nan_unless(((rows >= -count) & (rows < count)).all(), cost)


def _cost(
    runs: Runs, measured: _Measured, given: Setting, arrays: Any, prior_share: float
) -> Array:
    """`arrays` are those of all the parameters, for the prior."""
    job, system = _job(runs, given), runs.system_at(given.numbers)
    found = clouds.solve(job, job.schedule, None, working_dtype())
    model = found.values[:, : measured.values[0].size].reshape(measured.values.shape)
    if runs.at_rest is not None:
        rested = steady.outputs(runs, given._replace(x0=job.x))
        model = jnp.where(runs.at_rest[..., None], rested[:, None], model)
    present = jnp.broadcast_to(measured.weights > 0, model.shape)
    residuals = jnp.where(present, model - measured.values, 0) * measured.weights
    solved = (found.status == int(Status.OK)).all() & ~(present & (model == UNDEFINED)).any()
    if not measured.is_likelihood:
        shrunk = measured.loss.shrink(residuals, measured.noise[None, None], jnp)
        return nan_unless(solved, (shrunk**2).sum())
    if measured.sigma is not None:
        noise = usable_noise(
            measured.sigma, system.numbers, given.own, model, measured.clocks, present
        )
    else:
        noise = jnp.ones(()) if measured.has_sigma else _likeliest_level(measured, residuals)
    prior = 0 if measured.prior is None else prior_share * measured.prior(arrays)
    return nan_unless(solved & (noise > 0).all(), 2 * (_nll(measured, residuals, noise) + prior))


def _nll(measured: _Measured, residuals: Array, noise: Array) -> Array:
    """`noise` multiplies any that is known, which the `residuals` are already divided by."""
    present, censored = measured.weights > 0, measured.censored
    laplace = measured.loss.is_laplace(residuals.shape[2])[None, None]
    logs = jnp.log(noise / jnp.where(present, measured.weights, 1))
    logs = logs if censored is None else jnp.where(censored == 0, logs, 0)
    each = densities.minus_log(measured.loss, residuals / noise, laplace, censored, jnp)
    return jnp.where(present, each + logs, 0).sum()


def _likeliest_level(measured: _Measured, residuals: Array) -> Array:
    """As `Likelihood` finds it. Newton's method converges in its derivatives too."""

    def improved(_: Array, level: Array) -> Array:
        slope = jax.grad(lambda factor: _nll(measured, residuals, level / factor))
        first, second = jax.jvp(slope, (jnp.ones_like(level),), (jnp.ones_like(level),))
        return level / jnp.clip(1 - first / abs(second), 0.5, 2)

    missed = residuals * (True if measured.censored is None else measured.censored * residuals >= 0)
    return jax.lax.fori_loop(0, LEVEL_STEPS, improved, jax.lax.stop_gradient(abs(missed).max()))


def objective_at(problem: Problem, params: Any, x0: np.ndarray, noise: np.ndarray) -> Objective:
    """For parameters shaped like `params`, and from the initial states `x0` by default."""
    data, dtype = problem.data, working_dtype()
    runs = problem.alike_runs if problem.has_one_timeline else problem.runs
    runs = runs if data.weights.all() else runs.with_finite_outputs()
    numbers = data.values, data.weights, noise, data.true_clocks, data.censored
    options = problem.noise, problem.prior, problem.loss, data.has_sigma, problem.is_likelihood
    measured = _Measured(*jax.tree.map(lambda a: a.astype(dtype), numbers), *options)  # type: ignore[call-arg]
    arrays = jax.device_put((x0.astype(dtype), runs, measured))
    cost = Objective(*arrays, Layout(params), problem.parameters)  # type: ignore[call-arg]
    is_plain = not problem.is_likelihood and problem.loss.name is None and runs.at_rest is None
    if is_plain and runs.initial is None and not problem.parameters.per_run.any():
        shortcut = outside_traces(_find_shortcut, problem, cost, params)
        cost = dataclasses.replace(cost, _shortcut=shortcut)
    return cost


def _find_shortcut(problem: Problem, cost: Objective, params: Any) -> _Shortcut | None:
    """Solve the runs at `params`, and keep what that shows for the later calls.

    The result is None if the runs are too few for a polynomial, or if one of them fails.
    """
    if len(cost.x0) < FEWEST_STATES:
        return None
    job = _job(*cost._setting(params, None)[:2])
    # With its slopes, the Koopman matrix takes longer than the integrator does for so few nodes.
    if (plan := plan_for(job, "auto", times=None)) is None:
        return None
    answer, found = mapped(working_dtype(), plan, job, None, None, [])
    if np.any(answer.status):
        return None
    if not found.polynomial.blocks:  # At other parameters one may serve, after a full check.
        return _Shortcut(plan, None)
    data = problem.data
    with planning():
        values, weights = (a.reshape(len(a), -1) for a in (data.values, data.weights))
        return _Shortcut(plan.lightened(), condense(found, values, weights))


def objective(
    f: Callable[..., Any],
    ts: Any,
    ys: Any,
    params: Any,
    *,
    x0: Any = None,
    t0: Any = None,
    observe: Callable[..., Any] | None = None,
    sigma: Any = None,
    inputs: Any = None,
    loss: str | Sequence[str | None] | None = None,
    varying: Mapping[str, Any] | None = None,
    per_run: Any = None,
    jumps: Any = None,
    event: Any = None,
    censored: Any = None,
    prior: Callable[[Any], Any] | None = None,
    stiff: bool | None = None,
    check: bool = True,
) -> Objective:
    """The cost that `fit` minimises, as a pure function `cost(params)` or `cost(params, x0)`.

    The arguments are those of `fit`, but for `stiff` and `check`, which are those of `solve`. They
    must be concrete, so call this outside `jit`. A robust `loss` needs `sigma`, which says where it
    bends. In a call of the cost, a `per_run` parameter has a first axis of runs, and
    `cost(params, runs=indices)` is the cost of a minibatch.

    Example:
        >>> ts = np.linspace(0, 2, 9)
        >>> cost = objective(lambda x, k: -k * x, ts, np.exp(-ts)[:, None], 0.5)
        >>> bool(jax.grad(cost)(0.5) < 0)
        True
    """
    options = as_options(stiff, check)
    with planning():
        problem = pose(
            f,
            ts,
            ys,
            params,
            x0=x0,
            fit_x0=None,
            t0=t0,
            observe=observe,
            sigma=sigma,
            inputs=inputs,
            jumps=jumps,
            event=event,
            loss=loss,
            varying=varying,
            per_run=per_run,
            censored=censored,
            prior=prior,
        )
    if problem.loss.name is not None and sigma is None and not problem.is_likelihood:
        raise ValueError("a robust loss needs the noise level: pass sigma, or use fit.")
    problem = dataclasses.replace(problem, runs=dataclasses.replace(problem.runs, options=options))
    params = problem.parameters.tree()
    cost = objective_at(problem, params, problem.runs.x0, np.ones(problem.runs.system.k))
    if cost._shortcut is None and np.isnan(cost(params)):  # A shortcut has solved every run.
        others = ", or sigma is not positive," if callable(sigma) else ""
        others += "" if prior is None else " or the prior is NaN"
        raise ValueError(
            f"the model blows up, or cannot be solved, over the record{others} at these params "
            "and x0. Start from other values, or use fit, which begins on a part of the record."
        )
    return cost
