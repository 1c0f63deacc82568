"""The cost of a fit as a pure function, for training loops and samplers."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import nan_unless, refuse_complex, working_dtype
from koopjax._compiling import kept
from koopjax._fitting.costs import densities
from koopjax._fitting.costs.likelihood import LEVEL_STEPS
from koopjax._fitting.posing.losses import Loss
from koopjax._fitting.posing.noise import usable_noise
from koopjax._fitting.posing.parameters import Parameters
from koopjax._fitting.posing.prior import Prior
from koopjax._fitting.posing.problem import Problem, pose
from koopjax._fitting.posing.runs import UNDEFINED, Runs, Setting
from koopjax._fitting.simulating import steady
from koopjax._host import planning
from koopjax._ode.status import Status
from koopjax._problem.capture import Captured
from koopjax._problem.parameters import Layout
from koopjax._solving.integrating import traced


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Objective:
    """The sum of squared, weighted residuals, or the robust loss. Make one with `objective`.

    With `censored`, `prior`, Laplace noise or a function as `sigma`, it is twice the sum of minus
    the log-likelihood and the prior, with all their constants.

    It is a pytree, and works under `jit`, `vmap` and both modes of differentiation. Each call
    integrates the runs, stiff or not, and checks their error as `solve` does. Where a run cannot be
    solved, the cost and its gradient are NaN.

    Attributes:
        x0: `(N, m)` the initial states that a call uses by default. Entries that came from a
            function `x0(params)`, and were not fitted, follow the call's parameters.
    """

    x0: Array
    _runs: Runs
    _measured: _Measured
    _layout: Layout = dataclasses.field(metadata={"static": True})
    _parameters: Parameters = dataclasses.field(metadata={"static": True})

    def __call__(self, params: Any, x0: Any = None) -> Array:
        """The cost at `params`, from initial states `(m,)` or `(N, m)`."""
        runs = self._runs if x0 is None else dataclasses.replace(self._runs, initial=None)
        refuse_complex("x0", x0)
        x0 = self.x0 if x0 is None else jnp.asarray(x0, self.x0.dtype)
        if x0.shape not in (self.x0.shape, self.x0.shape[1:]):
            raise ValueError(f"x0 must have shape {self.x0.shape}, but its shape is {x0.shape}.")
        arrays = self._layout.arrays_of(params)
        numbers, own = self._parameters.of_one_run(arrays, runs.own)
        by_place = dict(enumerate(numbers))
        x0 = runs.initial_states(runs.system_at(by_place), own, x0)
        given = Setting(by_place, own, x0)
        arguments = dataclasses.replace(runs, initial=None), self._measured, given, arrays
        return _cost(*arguments)


@kept
def _cost(runs: Runs, measured: _Measured, given: Setting, arrays: Any) -> Array:
    """`arrays` are those of all the parameters, for the prior."""
    x0, system = jnp.broadcast_to(given.x0, runs.x0.shape), runs.system_at(given.numbers)
    job = runs.job(given._replace(x0=x0), None)  # type: ignore[arg-type]
    found = traced.integrate(job, job.schedule, None, working_dtype())
    model = found.values[:, : measured.values[0].size].reshape(measured.values.shape)
    if runs.at_rest is not None:
        rested = steady.outputs(runs, given._replace(x0=x0))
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
    prior = 0 if measured.prior is None else measured.prior(arrays)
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
    runs, data, dtype = problem.runs, problem.data, working_dtype()
    runs = runs if data.weights.all() else runs.with_finite_outputs()
    numbers = data.values, data.weights, noise, data.true_clocks, data.censored
    options = problem.noise, problem.prior, problem.loss, data.has_sigma, problem.is_likelihood
    measured = _Measured(*jax.tree.map(lambda a: a.astype(dtype), numbers), *options)  # type: ignore[call-arg]
    arrays = jax.device_put((x0.astype(dtype), runs, measured))
    return Objective(*arrays, Layout(params), problem.parameters)  # type: ignore[call-arg]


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
) -> Objective:
    """The cost that `fit` minimises, as a pure function `cost(params)` or `cost(params, x0)`.

    The arguments are those of `fit`. They must be concrete, so call this outside `jit`. A robust
    `loss` needs `sigma`, which says where it bends. In a call of the cost, a `per_run` parameter
    has a first axis of runs.

    Example:
        >>> ts = np.linspace(0, 2, 9)
        >>> cost = objective(lambda x, k: -k * x, ts, np.exp(-ts)[:, None], 0.5)
        >>> bool(jax.grad(cost)(0.5) < 0)
        True
    """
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
    params = problem.parameters.tree()
    cost = objective_at(problem, params, problem.runs.x0, np.ones(problem.runs.system.k))
    if np.isnan(cost(params)):
        others = ", or sigma is not positive," if callable(sigma) else ""
        others += "" if prior is None else " or the prior is NaN"
        raise ValueError(
            f"the model blows up, or cannot be solved, over the record{others} at these params "
            "and x0. Start from other values, or use fit, which begins on a part of the record."
        )
    return cost
