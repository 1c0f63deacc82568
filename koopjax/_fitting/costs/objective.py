"""`objective`: the cost of a fit as a pure function, for training loops and samplers."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import is_traced, refuse_complex, working_dtype
from koopjax._compiling import outside_traces
from koopjax._fitting.costs.squares import condense
from koopjax._fitting.costs.traced import (
    ObjectiveData,
    Shortcut,
    job_for,
    minibatch_cost,
    shortcut_cost,
    whole_cost,
)
from koopjax._fitting.posing.arguments import (
    EventArgument,
    InitialStates,
    InputsArgument,
    JumpsArgument,
    LossChoice,
    PriorFunction,
    Selection,
    Sigma,
)
from koopjax._fitting.posing.parameters import ParameterRoles
from koopjax._fitting.posing.problem import FitProblem, pose
from koopjax._fitting.posing.runs import Runs, Setting
from koopjax._host import planning
from koopjax._problem.parameters import Layout
from koopjax._solving.mapping.mapped import mapped
from koopjax._solving.mapping.plan import FEWEST_STATES, plan_for
from koopjax._solving.problem import as_options
from koopjax._types import ArrayLike, Field, Observable, Params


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
    _measured: ObjectiveData
    _layout: Layout = dataclasses.field(metadata={"static": True})
    _parameters: ParameterRoles = dataclasses.field(metadata={"static": True})
    _shortcut: Shortcut | None = None

    def __call__(
        self, params: Params, x0: ArrayLike | None = None, *, runs: ArrayLike | None = None
    ) -> Array:
        """Return the cost at `params`, from initial states `(m,)` or `(N, m)`.

        `runs` holds the indices of a minibatch, which may be traced and may repeat. The cost is
        then that of those runs alone, with their share of any prior. `params` and `x0` are still
        those of all the runs. A traced index that is out of range gives NaN.
        """
        model, setting, arrays = self._setting(params, x0)
        if runs is not None:
            rows = _as_indices(runs, len(self.x0))
            return minibatch_cost(model, self._measured, setting, arrays, rows)
        if self._shortcut is not None and x0 is None:
            return shortcut_cost(model, self._measured, setting, self._shortcut)
        return whole_cost(model, self._measured, setting, arrays)

    def _setting(
        self, params: Params, x0: ArrayLike | None
    ) -> tuple[Runs, Setting, tuple[Array, ...]]:
        """Return the model, what `params` and `x0` decide in it, and the arrays of `params`."""
        runs = self._runs if x0 is None else dataclasses.replace(self._runs, initial=None)
        refuse_complex("x0", x0)
        x0 = self.x0 if x0 is None else jnp.asarray(x0, self.x0.dtype)
        if x0.shape not in (self.x0.shape, self.x0.shape[1:]):
            raise ValueError(f"x0 must have shape {self.x0.shape}, but its shape is {x0.shape}.")
        arrays = self._layout.arrays_of(params)
        numbers, per_run = self._parameters.of_one_run(arrays, runs.per_run)
        by_place = dict(enumerate(numbers))
        x0 = runs.initial_states(runs.system_at(by_place), per_run, x0)
        return dataclasses.replace(runs, initial=None), Setting(by_place, per_run, x0), arrays


def _as_indices(runs: ArrayLike, count: int) -> Array:
    """Check the indices of a minibatch out of `count` runs, and return them as an array."""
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


def objective_at(
    problem: FitProblem, params: Params, x0: np.ndarray, noise: np.ndarray
) -> Objective:
    """Return the problem's cost as an `Objective`, for parameters that are shaped like `params`.

    `x0` holds its default initial states `(N, m)`, and `noise`, `(k,)`, tells a robust loss where
    to bend.
    """
    data, dtype = problem.data, working_dtype()
    runs = problem.alike_runs if problem.has_one_timeline else problem.runs
    runs = runs if data.weights.all() else runs.with_finite_outputs()
    numbers = data.values, data.weights, noise, data.true_clocks, data.censored
    options = problem.noise, problem.prior, problem.loss, data.has_sigma, problem.is_likelihood
    measured = ObjectiveData(*jax.tree.map(lambda a: a.astype(dtype), numbers), *options)  # type: ignore[call-arg]
    arrays = jax.device_put((x0.astype(dtype), runs, measured))
    cost = Objective(*arrays, Layout(params), problem.parameters)  # type: ignore[call-arg]
    is_plain = not problem.is_likelihood and problem.loss.name is None and runs.at_rest is None
    if is_plain and runs.initial is None and not problem.parameters.per_run.any():
        shortcut = outside_traces(_find_shortcut, problem, cost, params)
        cost = dataclasses.replace(cost, _shortcut=shortcut)
    return cost


def _find_shortcut(problem: FitProblem, cost: Objective, params: Params) -> Shortcut | None:
    """Solve the runs at `params`, and keep what that shows for the later calls.

    The result is None if the runs are too few for a polynomial, or if one of them fails.
    """
    if len(cost.x0) < FEWEST_STATES:
        return None
    job = job_for(*cost._setting(params, None)[:2])
    # `times=None` rules out the Koopman matrix. With its derivatives, it takes longer than the
    # integrator does for so few nodes.
    if (plan := plan_for(job, "auto", times=None)) is None:
        return None
    answer, mapping = mapped(working_dtype(), plan, job, None, None, [])
    if np.any(answer.status):
        return None
    # If no polynomial serves at these parameters, one may at others, so the plan keeps its full
    # check.
    if not mapping.polynomial.blocks:
        return Shortcut(plan, None)
    data = problem.data
    with planning():
        values, weights = (a.reshape(len(a), -1) for a in (data.values, data.weights))
        return Shortcut(plan.lightened(), condense(mapping, values, weights))


def objective(
    f: Field,
    ts: ArrayLike,
    ys: ArrayLike,
    params: Params,
    *,
    x0: InitialStates = None,
    t0: ArrayLike | None = None,
    observe: Observable | None = None,
    sigma: Sigma = None,
    inputs: InputsArgument = None,
    loss: LossChoice = None,
    varying: Mapping[str, ArrayLike] | None = None,
    per_run: Selection = None,
    jumps: JumpsArgument = None,
    event: EventArgument = None,
    censored: ArrayLike | None = None,
    prior: PriorFunction | None = None,
    stiff: bool | None = None,
    check: bool = True,
) -> Objective:
    """Return the cost that `fit` minimises, as a pure `cost(params)` or `cost(params, x0)`.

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
    # If a shortcut was found, every run has already been solved at these parameters.
    if cost._shortcut is None and np.isnan(cost(params)):
        others = ", or sigma is not positive," if callable(sigma) else ""
        others += "" if prior is None else " or the prior is NaN"
        raise ValueError(
            f"the model blows up, or cannot be solved, over the record{others} at these params "
            "and x0. Start from other values, or use fit, which begins on a part of the record."
        )
    return cost
