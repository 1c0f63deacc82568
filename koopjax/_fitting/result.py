"""What a fit returns: the estimates, their uncertainty, and the table that shows them."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from koopjax._fitting.objective import Objective, plan_objective
from koopjax._fitting.problem import Point, Problem
from koopjax._fitting.search import Found
from koopjax._flow.solve import solve


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """What `fit` returns. Print it for a table.

    Attributes:
        params: The estimates, shaped like the guess.
        stderr: Their standard errors, shaped the same. They allow for the fitted initial states.
            Zero for a fixed parameter, NaN for one on a bound, infinite for an inseparable one.
        covariance: `(p, p)`, over all the entries of `params`, in the order of `names`.
        names: A name for each entry of `params`, in the order of its leaves.
        x0, x0_stderr: The initial states and their standard errors: `(m,)` for one run given as
            `(T, k)`, and `(N, m)` otherwise.
        sse: The sum of squared residuals, each divided by its `sigma`, whatever the loss.
        converged, message: Whether an optimum of the ODE's own cost was reached, and if not, why.
        on_bound: The names of the parameters that ended on a bound.
        inseparable: The names of those that the data cannot determine, or tell apart.
        ts, data: The times and the measurements.
        ys, residuals: The model's values, and the data minus those, in the form of the data.
        history: The cost after each step on the whole record.
        error: The largest gap between `ys` and an independent integrator, on a sample of the runs.
        relative_residual: The root mean square of the residuals over the spread of the data. Near 1
            it means a poor model, a local minimum, or very noisy data.
    """

    params: Any
    stderr: Any
    covariance: np.ndarray
    names: tuple[str, ...]
    x0: np.ndarray
    x0_stderr: np.ndarray
    sse: float
    converged: bool
    message: str
    on_bound: tuple[str, ...]
    inseparable: tuple[str, ...]
    ts: Any
    data: Any
    ys: Any
    history: np.ndarray
    error: float
    relative_residual: float
    _problem: Problem
    _point: Point
    _noise: np.ndarray

    @functools.cached_property
    def residuals(self) -> Any:
        return jax.tree.map(np.subtract, self.data, self.ys)

    @functools.cached_property
    def objective(self) -> Objective:
        """The cost as a pure function of the parameters, planned at the estimates."""
        return plan_objective(self._problem, self._point, self._noise)

    def predict(self, ts: Any, run: int = 0) -> np.ndarray:
        """The model's values `(T, k)` at any times, for one of the runs."""
        problem, x0 = self._problem, self._point.x0[run]
        solution = solve(
            problem.f,
            x0,
            ts,
            self.params,
            t0=problem.data.starts[run % len(problem.data.starts)],
            inputs=problem.inputs[run % len(problem.inputs)],
            observables=None if problem.observer is None else problem.observer.function,
        )
        return np.asarray(solution.ys)

    def __repr__(self) -> str:
        problem, layout = self._problem, self._problem.layout
        rows = [("parameter", "estimate", "std. error", "")]
        values, errors = layout.flatten(self.params), layout.flatten(self.stderr)
        for name, value, error, free in zip(self.names, values, errors, problem.free, strict=True):
            note = "on a bound" if name in self.on_bound else "" if free else "fixed"
            note = "inseparable" if name in self.inseparable else note
            rows.append((name, f"{value:.6g}", "-" if note else f"{error:.3g}", note))
        for i in problem.loose if len(self._point.x0) == 1 else ():
            rows.append((f"x0[{i}]", f"{self.x0.flat[i]:.6g}", f"{self.x0_stderr.flat[i]:.3g}", ""))
        a, b, c = (max(len(row[i]) for row in rows) for i in range(3))
        lines = [f"{r[0]:<{a}}  {r[1]:>{b}}  {r[2]:>{c}}  {r[3]}".rstrip() for r in rows]
        runs = len(self._point.x0)
        lines.append(
            f"SSE {self.sse:.8g} from {problem.data.counts.sum():,} values"
            + (f" in {runs:,} runs" if runs > 1 else "")
            + f", {problem.unknowns:,} unknown{'s' * (problem.unknowns > 1)}"
        )
        lines.append("Converged." if self.converged else f"NOT CONVERGED: {self.message}.")
        if self.inseparable:
            lines.append(
                f"The data cannot separate or determine {', '.join(self.inseparable)}: other "
                "values fit as well. Fix some of them, or measure more."
            )
        if self.converged and self.relative_residual > 0.5:
            lines.append(
                "The residuals are over half the spread of the data. Unless the noise is that "
                "large, this is a poor model or a local minimum: try another guess."
            )
        return "\n".join(lines)


def summarise(problem: Problem, found: Found) -> FitResult:
    """The result of a search, with its standard errors."""
    data, layout, engine, free = problem.data, problem.layout, found.engine, problem.free
    (theta, x0), count = found.point, int(data.counts.sum())
    p, sse, model = len(theta), np.inf, np.full(data.values.shape, np.nan)
    covariance, x0_stderr = np.full((p, p), np.nan), np.zeros_like(x0)
    x0_stderr[:, problem.loose] = np.nan
    held = inseparable = np.zeros(p, bool)
    if found.linear is not None:
        side = found.linear.side * found.converged
        theta = np.where(side == 0, theta, np.where(side < 0, *problem.bounds))
        held = (theta == problem.bounds).any(0)
        raw, model = engine.raw(found.point), engine.model(found.point)
        sse = float(np.vdot(raw, raw)) + engine.rest
        linear = engine.linearise(found.point, robust=False) if problem.loss.name else found.linear
        spare = count - problem.unknowns + held.sum()
        variance = 1.0 if data.has_sigma else sse / spare if spare else np.nan
        if problem.loss.name:  # Huber's estimate for an M-estimator.
            present = np.broadcast_to(engine.weights > 0, raw.shape)
            weight, curvature = (a[present] for a in problem.loss.influence(raw, engine.noise))
            variance = ((weight * raw[present]) ** 2).sum() / max(spare, 1) / curvature.mean() ** 2
        covariance, inseparable, x0_variance = linear.uncertainty(held)
        covariance = variance * covariance
        covariance[held | inseparable] = covariance[:, held | inseparable] = np.nan
        covariance[inseparable, inseparable] = np.inf
        if problem.loose:
            x0_stderr[:, problem.loose] = np.sqrt(variance * x0_variance)
    numbers = problem.tracks(theta).dynamics.numbers
    whole = np.zeros((len(free), len(free)))
    whole[np.ix_(free, free)] = covariance
    names = np.array(layout.names, object)[free]
    one = not isinstance(data.data, list) and data.data.ndim < 3 and len(x0) == 1
    return FitResult(
        layout.rebuilt([np.asarray(number)[()] for number in numbers]),
        layout.rebuilt([part[()] for part in layout.split(np.sqrt(np.diag(whole)))]),
        whole,
        tuple(layout.names),
        x0[0] if one else x0,
        x0_stderr[0] if one else x0_stderr,
        sse,
        bool(found.converged),
        found.message,
        tuple(names[held]),
        tuple(names[inseparable]),
        data.ts,
        data.data,
        data.as_given(model),
        np.array(found.history),
        found.error,
        engine.size if found.linear is not None else np.inf,
        problem,
        Point(theta, x0),
        engine.noise,
    )
