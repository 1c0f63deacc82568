"""What a fit returns: the estimates, their uncertainty, and the model at them."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from koopjax._fitting import initial, table, uncertainty
from koopjax._fitting.objective import Objective, objective_at
from koopjax._fitting.prediction import predict
from koopjax._fitting.problem import Problem
from koopjax._fitting.profile import Profile, profile
from koopjax._fitting.search import Found, Reached
from koopjax._fitting.starts import reached_best
from koopjax._fitting.uncertainty import Uncertainty
from koopjax._host import planning
from koopjax._problem.parameters import Layout
from koopjax._progress import progress


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """What `fit` returns. Print it for a table.

    Attributes:
        params: The estimates, shaped like the guess. One that is `per_run` has a first axis of
            runs, and one that is `varying` is left as it was given in `params`.
        stderr: Their standard errors, shaped the same. They allow for the fitted initial states.
            Zero for a known parameter, NaN for one on a bound, infinite for an inseparable one.
        covariance: `(p, p)`, over all the entries of `params`, in the order of `names`.
        names: A name for each entry of `params`, in the order of its leaves.
        x0, x0_stderr: The initial states and their standard errors: `(m,)` for one run given as
            `(T, k)`, and `(N, m)` otherwise. The error is zero for an entry that was not fitted.
        sse: The sum of squared residuals, each divided by its `sigma`, whatever the loss.
        converged, message: Whether an optimum of the ODE's own cost was reached, and if not, why.
        method: What gave the values and gradients: `"galerkin"`, `"map"` or `"direct"`.
        starts: The `sse` reached from each first guess, best first. Infinite where it failed.
        reached_best: How many of them reached the best optimum.
        on_bound: The names of the parameters that ended on a bound.
        inseparable: The names of those that the data cannot determine, or tell apart.
        ts, data: The times and the measurements.
        ys, residuals: The model's values, and the data minus those, in the form of the data.
        history: The cost after each step on the whole record.
        error: The largest gap between `ys` and a second solution: a rougher one for `"direct"`,
            and otherwise the integrator's, on a sample of the runs.
        relative_residual: The root mean square of the residuals over the spread of the data. Near 1
            it means a poor model, a local minimum, or very noisy data.
    """

    params: Any
    stderr: Any
    names: tuple[str, ...]
    x0: np.ndarray
    x0_stderr: np.ndarray
    sse: float
    converged: bool
    message: str
    method: str
    starts: np.ndarray
    reached_best: int
    on_bound: tuple[str, ...]
    inseparable: tuple[str, ...]
    ts: Any
    data: Any
    ys: Any
    history: np.ndarray
    error: float
    relative_residual: float
    _problem: Problem
    _reached: Reached
    _uncertainty: Uncertainty
    _places: np.ndarray  # (2, names) Each name's row and column in a point. The column may be -1.

    @functools.cached_property
    def residuals(self) -> Any:
        return jax.tree.map(np.subtract, self.data, self.ys)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        whole, free = np.zeros((len(self.names),) * 2), self._places[1] >= 0
        whole[np.ix_(free, free)] = self._uncertainty.covariance(*self._places[:, free])
        return whole

    @functools.cached_property
    def objective(self) -> Objective:
        """The cost as a pure function of the parameters, from the fitted initial states."""
        x0, noise = np.atleast_2d(self.x0), self._reached.cost.noise
        return objective_at(self._problem, self.params, x0, noise)

    def predict(self, ts: Any, run: int = 0) -> np.ndarray:
        """The model's values `(T, k)` at any times, for one of the runs."""
        return predict(self._problem, self._reached.here.point, ts, run)

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The profile-likelihood interval of one parameter, with all other unknowns refitted.

        Unlike a standard error it follows a lopsided or flat likelihood, and is open on a side
        that the data do not bound.

        Args:
            name: One of `names`, such as `"ka"`, or `"ka[3]"` for a run's own.
            level: The confidence, between 0 and 1.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does, but it is {level}.")
        entries = Layout(self.params).named(name, "profile")
        if len(entries) > 1:
            raise ValueError(
                f"{name} has {len(entries)} entries, and a profile is of one. Name it, as in "
                f"{self.names[entries[0]]!r}."
            )
        row, column = self._places[:, entries[0]]
        if column < 0:
            raise ValueError(
                f"{name} was not fitted, so it has no profile. Free it, and fit again."
            )
        if not self.converged:
            raise ValueError(
                f"a profile starts from an optimum, and this fit did not converge: {self.message}."
            )
        shared = column < self._problem.unknowns.shared
        error = float(self._uncertainty.errors[int(row), int(column)])
        where = slice(None) if shared else slice(row, row + 1), column
        with planning(), progress(f"koopjax: profiling {name}") as line:
            show = functools.partial(line.update, 0)
            return profile(self._problem, self._reached, name, where, error, level, show)

    def __repr__(self) -> str:
        return table.describe(self, self._problem, self._places)


def sum_of_squares(reached: Reached) -> float:
    residuals = reached.here.residuals
    return float(np.vdot(residuals, residuals)) + reached.cost.rest if reached.outcome else np.inf


def summarise(problem: Problem, found: Found, others: list[Reached]) -> FitResult:
    """The result of the best search, beside the ends of the `others`."""
    data, roles, reached, runs = problem.data, problem.parameters, found.reached, problem.runs
    cost, here = reached.cost, reached.here
    spread = (
        uncertainty.estimate(cost, here, data.has_sigma)
        if reached.outcome
        else uncertainty.unknown(cost)
    )
    values, errors = problem.unknowns.values(here.point), spread.errors
    params, columns = roles.tree(values), np.full((1, len(roles.free)), -1)
    columns[0, roles.columns] = np.arange(len(roles.columns))
    rows = np.arange(len(values))[:, None] * (roles.per_run & roles.free)
    places = np.array(
        [np.concatenate([[], *map(np.ravel, roles.leaves(each))]) for each in (rows, columns)],
        int,
    )
    layout, free = Layout(params), places[1] >= 0
    names, at = np.array(layout.names, object)[free], tuple(places[:, free])
    stderr = np.zeros(len(free))
    stderr[free] = errors[at]
    x0, x0_stderr = initial.at_values(runs, values).x0.astype(float), np.zeros(runs.x0.shape)
    x0_stderr[:, list(runs.places.state)] = errors[:, problem.unknowns.parameters :]
    one = not isinstance(data.data, list) and data.data.ndim < 3 and len(x0) == 1
    sse = sum_of_squares(reached)
    starts = np.r_[sse, sorted(map(sum_of_squares, others))]
    return FitResult(
        params,
        layout.rebuilt([part[()] for part in layout.split(stderr)]),
        tuple(layout.names),
        x0[0] if one else x0,
        x0_stderr[0] if one else x0_stderr,
        sse,
        found.converged,
        found.message,
        found.method,
        starts,
        reached_best(starts, cost.total),
        tuple(names[spread.on_bound[at]]),
        tuple(names[spread.inseparable[at]]),
        data.ts,
        data.data,
        data.as_given(np.ascontiguousarray(found.values)),
        np.array(reached.history),
        found.error,
        cost.size(here) if reached.outcome else np.inf,
        problem,
        reached,
        spread,
        places,
    )
