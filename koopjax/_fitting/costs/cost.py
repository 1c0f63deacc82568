"""The cost that a search lowers, with its gradient and its Gauss-Newton Hessian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._fitting.costs import on_device
from koopjax._fitting.costs.evaluation import Evaluation, Information
from koopjax._fitting.costs.likelihood import Likelihood
from koopjax._fitting.posing.losses import Loss
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.posing.unknowns import Unknowns
from koopjax._fitting.simulating import integration
from koopjax._fitting.simulating.integration import Solved, Stepping

MANY_RUNS = 200
"""Fewer runs than this cost less to integrate than it takes to plan a polynomial, or to compile a
reduction on the device."""

Solver = Callable[[np.ndarray, Stepping], Solved]
"""Returns the model's values and sensitivities at the unknowns, given in the user's units."""


@dataclasses.dataclass(frozen=True)
class Cost:
    """The cost of a fit as a function of a point, together with the means to compute it.

    The first axis of its arrays holds the runs, or the fewer rows that they were condensed to.
    """

    solver: Solver
    stepping: Stepping
    unknowns: Unknowns
    # (N, T, k) The measurements, at only as many times as lie within the horizon.
    targets: np.ndarray
    weights: np.ndarray  # (N or 1, T, k)
    count: int  # The number of measured values.
    spread_cost: float  # The cost of residuals as large as the spread of the data.
    loss: Loss
    noise: np.ndarray  # (k,) The weighted residuals' standard deviation, for a robust loss.
    has_sigma: bool  # Whether the user gave the noise.
    likelihood: Likelihood | None  # Unless it is None, it gives the cost in place of the squares.
    # The constant part of the sum of squares, which condensed rows leave out: see `condensing.py`.
    set_aside: float = 0.0

    def at(self, point: np.ndarray, near: Evaluation | None = None) -> Evaluation:
        """Evaluate the cost at `point`.

        `near` is the evaluation at a nearby point. If the integrator needs far more steps than it
        did there, it gives up, and the cost is infinite.
        """
        stepping = self.stepping if near is None else self.stepping.after(near.solved)
        return self.from_solution(point, self.solver(self.unknowns.values(point), stepping))

    def trial(self, point: np.ndarray, near: Evaluation) -> Evaluation:
        """Evaluate the cost at a trial point of a descent, as `at` does.

        With many runs the large arrays stay on the device, and the residuals and the information
        are None, until the evaluation is `fetched`.
        """
        stays_on_device = self.likelihood is None and len(self.targets) >= MANY_RUNS
        stepping = self.stepping.after(near.solved)._replace(stays_on_device=stays_on_device)
        solved = self.solver(self.unknowns.values(point), stepping)
        if isinstance(solved.values, np.ndarray):
            return self.from_solution(point, solved)
        # By the chain rule, these factors take derivatives from the user's units to a point's.
        units = np.where(self.unknowns.logs, np.exp(point), 1).astype(working_dtype())
        arrays = solved.values, solved.sensitivities, self._on_device, units
        terms, shrunk_jacobian, cost, gradient, hessian = on_device.reduced(self.loss, *arrays)
        cost = cost + self.set_aside if np.isfinite(cost + hessian.sum()) else np.inf
        local_model: Any = terms, shrunk_jacobian, gradient, hessian, None
        return Evaluation(
            point, solved, self.weights, None, cost, cost, self.spread_cost, *local_model
        )  # type: ignore[arg-type]

    def fetched(self, here: Evaluation) -> Evaluation:
        """Return the evaluation of a trial point with all its fields, on the host."""
        is_on_host = isinstance(here.solved.values, np.ndarray)
        return here if is_on_host else self.from_solution(here.point, here.solved.fetched())

    @functools.cached_property
    def _on_device(self) -> tuple[Array, ...]:
        """The targets, the weights and the noise, copied to the device once."""
        arrays = self.targets, self.weights, self.noise
        return jax.device_put(tuple(a.astype(working_dtype()) for a in arrays))

    def from_solution(self, point: np.ndarray, solved: Solved) -> Evaluation:
        """Evaluate the cost from the model's solution at `point`."""
        if self.likelihood is not None:
            return self.likelihood.from_solution(point, solved)
        times, (runs, size) = self.targets.shape[1], point.shape
        residuals = (solved.values[:, :times] - self.targets) * self.weights
        jacobian = solved.sensitivities[:, :times] * self.weights[..., None]
        if self._missing is not None:  # The model need not be finite where nothing was measured.
            residuals[self._missing] = jacobian[self._missing] = 0
        if self.unknowns.logs.any():
            jacobian *= np.where(self.unknowns.logs, np.exp(point), 1)[:, None, None]
        shrunk, shrunk_jacobian = residuals, jacobian
        if self.loss.name is not None:
            shrunk = self.loss.shrink(residuals, self.noise)
            shrunk_jacobian = (
                jacobian * self.loss.shrink_derivative(residuals, self.noise)[..., None]
            )
        shrunk, shrunk_jacobian = (
            shrunk.reshape(runs, 1, -1),
            shrunk_jacobian.reshape(runs, -1, size),
        )
        cost, hessian = (
            float(np.vdot(shrunk, shrunk)) + self.set_aside,
            shrunk_jacobian.swapaxes(1, 2) @ shrunk_jacobian,
        )
        cost = cost if np.isfinite(cost + hessian.sum()) else np.inf
        local_model = (
            shrunk,
            shrunk_jacobian,
            (shrunk @ shrunk_jacobian)[:, 0],
            hessian,
            Information(jacobian.reshape(runs, -1, size)),
        )
        return Evaluation(
            point, solved, self.weights, residuals, cost, cost, self.spread_cost, *local_model
        )

    @functools.cached_property
    def _missing(self) -> np.ndarray | None:
        """Flags `(N, T, k)` for the values that were not measured, or None if all were."""
        missing = self.weights == 0
        return np.broadcast_to(missing, self.targets.shape) if missing.any() else None

    def relative_residual(self, here: Evaluation) -> float:
        """Return the root mean square of the residuals, over the spread of the data."""
        if self.likelihood is None or np.isinf(here.cost):
            return float(np.sqrt(here.cost / self.spread_cost))
        shrunk = self.loss.shrink(here.residuals, 1.0)
        return float(np.sqrt(np.vdot(shrunk, shrunk) / here.spread_cost))

    def variance(self, here: Evaluation) -> float:
        """Return a low estimate of the rise in cost when an unknown moves by one standard error.

        That rise is the variance of the weighted residuals, and is estimated by their mean square.
        If the user gave the noise it is at most 1, however poor the fit is.
        """
        mean = here.scale / self.count
        return min(mean, 1.0) if self.has_sigma else mean


def direct_cost(problem: FitProblem, stepping: Stepping, noise: np.ndarray | None = None) -> Cost:
    """Return the cost of the data within `stepping.horizon`, computed by the integrator.

    `noise`, `(k,)`, tells a robust loss where to bend.
    """
    data, within = problem.data, problem.data.times <= stepping.horizon
    times = int(within.sum(1).max())
    weights = (data.weights * within[..., None])[:, :times]
    return Cost(
        functools.partial(integration.integrate, problem.runs),
        stepping,
        problem.unknowns,
        data.values[:, :times],
        weights,
        int(np.count_nonzero(weights)) * (len(data.values) // len(weights)),
        data.spread_cost(weights),
        problem.loss,
        np.ones(data.values.shape[2]) if noise is None else noise,
        data.has_sigma,
        Likelihood(problem, weights) if problem.is_likelihood else None,
    )
