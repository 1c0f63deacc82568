"""The cost that a search lowers, with its gradient and its Gauss-Newton Hessian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from koopjax._checks import working_dtype
from koopjax._fitting.costs import on_device
from koopjax._fitting.costs.evaluation import Evaluation, Information
from koopjax._fitting.costs.likelihood import Likelihood
from koopjax._fitting.posing.losses import Loss
from koopjax._fitting.posing.problem import Problem
from koopjax._fitting.posing.unknowns import Unknowns
from koopjax._fitting.simulating import sensitivities
from koopjax._fitting.simulating.sensitivities import Solved, Stepping

MANY_RUNS = 200
"""Fewer cost less than it takes to plan a polynomial, or to compile a reduction on the device."""

Solver = Callable[[np.ndarray, Stepping], Solved]
"""The model's values and slopes, at the unknowns in the user's units."""


@dataclasses.dataclass(frozen=True)
class Cost:
    """Its rows are the runs, or the fewer rows that they were condensed to."""

    solver: Solver
    stepping: Stepping
    unknowns: Unknowns
    targets: np.ndarray  # (N, T, k) Only as many times as lie within the horizon.
    weights: np.ndarray  # (N or 1, T, k)
    count: int  # Of the measured values.
    total: float  # The cost of residuals as large as the spread of the data.
    loss: Loss
    noise: np.ndarray  # (k,) The weighted residuals' standard deviation, for a robust loss.
    has_sigma: bool
    likelihood: Likelihood | None  # If there is one, it gives the cost in place of the squares.
    rest: float = 0.0  # The part of the cost that condensing sets aside.

    def at(self, point: np.ndarray, near: Evaluation | None = None) -> Evaluation:
        """A trial point that needs far more steps than the point `near` it is given up."""
        stepping = self.stepping if near is None else self.stepping.after(near.solved)
        return self.of(point, self.solver(self.unknowns.values(point), stepping))

    def trial(self, point: np.ndarray, near: Evaluation) -> Evaluation:
        """`at`, for a descent. With many runs it stays on the device, until it is `fetched`."""
        stays = self.likelihood is None and len(self.targets) >= MANY_RUNS
        stepping = self.stepping.after(near.solved)._replace(stays=stays)
        solved = self.solver(self.unknowns.values(point), stepping)
        if isinstance(solved.values, np.ndarray):
            return self.of(point, solved)
        units = np.where(self.unknowns.logs, np.exp(point), 1).astype(working_dtype())
        arrays = solved.values, solved.slopes, self._on_device, units
        terms, slopes, cost, gradient, hessian = on_device.reduced(self.loss, *arrays)
        cost = cost + self.rest if np.isfinite(cost + hessian.sum()) else np.inf
        local: Any = terms, slopes, gradient, hessian, None
        return Evaluation(point, solved, self.weights, None, cost, cost, self.total, *local)  # type: ignore[arg-type]

    def fetched(self, here: Evaluation) -> Evaluation:
        """A trial point with all its fields, on the host."""
        is_here = isinstance(here.solved.values, np.ndarray)
        return here if is_here else self.of(here.point, here.solved.fetched())

    @functools.cached_property
    def _on_device(self) -> Any:
        arrays = self.targets, self.weights, self.noise
        return jax.device_put(tuple(a.astype(working_dtype()) for a in arrays))

    def of(self, point: np.ndarray, solved: Solved) -> Evaluation:
        """From a solution at `point`."""
        if self.likelihood is not None:
            return self.likelihood.of(point, solved)
        times, (runs, size) = self.targets.shape[1], point.shape
        residuals = (solved.values[:, :times] - self.targets) * self.weights
        jacobian = solved.slopes[:, :times] * self.weights[..., None]
        if self._missing is not None:  # The model need not be finite where nothing was measured.
            residuals[self._missing] = jacobian[self._missing] = 0
        if self.unknowns.logs.any():
            jacobian *= np.where(self.unknowns.logs, np.exp(point), 1)[:, None, None]
        r, slopes = residuals, jacobian
        if self.loss.name is not None:
            r = self.loss.shrink(residuals, self.noise)
            slopes = jacobian * self.loss.slope(residuals, self.noise)[..., None]
        r, slopes = r.reshape(runs, 1, -1), slopes.reshape(runs, -1, size)
        cost, hessian = float(np.vdot(r, r)) + self.rest, slopes.swapaxes(1, 2) @ slopes
        cost = cost if np.isfinite(cost + hessian.sum()) else np.inf
        local = (
            r,
            slopes,
            (r @ slopes)[:, 0],
            hessian,
            Information(jacobian.reshape(runs, -1, size)),
        )
        return Evaluation(point, solved, self.weights, residuals, cost, cost, self.total, *local)

    @functools.cached_property
    def _missing(self) -> np.ndarray | None:
        missing = self.weights == 0
        return np.broadcast_to(missing, self.targets.shape) if missing.any() else None

    def size(self, here: Evaluation) -> float:
        """The root mean square of the residuals, over the spread of the data."""
        if self.likelihood is None or np.isinf(here.cost):
            return float(np.sqrt(here.cost / self.total))
        shrunk = self.loss.shrink(here.residuals, 1.0)
        return float(np.sqrt(np.vdot(shrunk, shrunk) / here.total))

    def variance(self, here: Evaluation) -> float:
        """The cost of one standard error, or less. Known noise sets it, however poor the fit."""
        mean = here.scale / self.count
        return min(mean, 1.0) if self.has_sigma else mean


def direct_cost(problem: Problem, stepping: Stepping, noise: np.ndarray | None = None) -> Cost:
    """That of the data within `stepping.horizon`, through the integrator."""
    data, within = problem.data, problem.data.times <= stepping.horizon
    times = int(within.sum(1).max())
    weights = (data.weights * within[..., None])[:, :times]
    return Cost(
        functools.partial(sensitivities.integrate, problem.runs),
        stepping,
        problem.unknowns,
        data.values[:, :times],
        weights,
        int(np.count_nonzero(weights)) * (len(data.values) // len(weights)),
        data.total(weights),
        problem.loss,
        np.ones(data.values.shape[2]) if noise is None else noise,
        data.has_sigma,
        Likelihood(problem, weights) if problem.is_likelihood else None,
    )
