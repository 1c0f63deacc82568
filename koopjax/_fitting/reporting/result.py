"""What a fit returns: the estimates, their uncertainty, and the model at them."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from koopjax._fitting.costs import densities
from koopjax._fitting.costs.objective import Objective, objective_at
from koopjax._fitting.posing import initial
from koopjax._fitting.posing.problem import FitProblem
from koopjax._fitting.reporting import optima, plateau, table, uncertainty
from koopjax._fitting.reporting.estimates import Estimates
from koopjax._fitting.reporting.prediction import predict
from koopjax._fitting.reporting.profile import Profile, profile
from koopjax._fitting.reporting.uncertainty import Uncertainty
from koopjax._fitting.searching.search import Reached, SearchOptions, SearchResult
from koopjax._fitting.searching.starts import reached_best
from koopjax._host import planning
from koopjax._pickling import ProcessLocal
from koopjax._problem.parameters import Layout
from koopjax._progress import progress
from koopjax._types import ArrayLike

FIELD_IS_GONE = (
    "this result was pickled, and a pickle does not hold the model's functions, which predict, "
    "profile and objective need. Call them before pickling, or fit again from this result's params."
)


class _Search(NamedTuple):
    """The part of a result that holds the model's functions."""

    problem: FitProblem
    reached: Reached


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult(Estimates):
    """The estimates that `fit` returns, with their uncertainty. Print it for a table.

    A pickle of it keeps everything but `predict`, `profile` and `objective`, which need the field.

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
            Censored values are left out.
        nll: Minus the log-likelihood of the data, with its constants and without the prior. With
            no `sigma`, it is at the noise level that was estimated.
        converged, message: Whether an optimum of the ODE's own cost was reached, and if not, why.
        method: What gave the values and gradients: `"galerkin"`, `"map"` or `"direct"`.
        starts: The `sse` reached from each first guess, best first. Infinite where it failed. With
            a likelihood, it is the cost: twice the sum of `nll` and the prior.
        reached_best: How many of them reached the best cost.
        optima: A `FitResult` for each distinct optimum that fits as well as the best, best first.
            If there are several, the data do not choose between them, and `message` says so.
        on_bound: The names of the parameters that ended on a bound.
        inseparable: The names of those that the data cannot determine, or tell apart.
        ts, data: The times and the measurements.
        ys, residuals: The model's values, and the data minus those, in the form of the data.
        history: The cost after each step on the whole record.
        error: The largest difference between `ys` and a second solution: a rougher one for
            `"direct"`, and otherwise the integrator's, on a sample of the runs.
        relative_residual: The root mean square of the residuals over the spread of the data. Near 1
            it means a poor model, a local minimum, or very noisy data.
    """

    # Pickles refer to this class and to its fields by name, so they must not be renamed.
    _search: ProcessLocal[_Search]
    _outline: table.Outline
    _uncertainty: Uncertainty
    # This is empty if there is only one optimum. The results in it have empty `_optima` themselves.
    _optima: tuple[Self, ...]

    @property
    def optima(self) -> tuple[Self, ...]:
        """A result for each distinct optimum that fits as well as the best, best first."""
        linked = (dataclasses.replace(optimum, _optima=self._optima) for optimum in self._optima)
        return tuple(linked) or (self,)

    @property
    def _problem(self) -> FitProblem:
        return self._search.get(FIELD_IS_GONE).problem

    @property
    def _reached(self) -> Reached:
        return self._search.get(FIELD_IS_GONE).reached

    @functools.cached_property
    def residuals(self) -> Any:
        """The data minus the model's values, in the form of the data."""
        return jax.tree.map(np.subtract, self.data, self.ys)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of all the entries of `params`, in the order of `names`."""
        places = self._outline.places
        # `places[1]` holds each entry's column in a point, which is -1 if it was not fitted.
        matrix, free = np.zeros((len(self.names),) * 2), places[1] >= 0
        matrix[np.ix_(free, free)] = self._uncertainty.covariance(*places[:, free])
        return matrix

    @functools.cached_property
    def objective(self) -> Objective:
        """The cost as a pure function of the parameters, from the fitted initial states."""
        x0, noise = np.atleast_2d(self.x0), self._reached.cost.noise
        return objective_at(self._problem, self.params, x0, noise)

    def predict(self, ts: ArrayLike, run: int = 0) -> np.ndarray:
        """Return the model's values `(T, k)` at any times, for the run with the index `run`."""
        return predict(self._problem, self._reached.here, ts, run)

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """Return one parameter's profile-likelihood interval, with the other unknowns refitted.

        Unlike a standard error it follows a lopsided or flat likelihood, and is open on a side
        that the data do not bound. It spans all of `optima`.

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
        row, column = self._outline.places[:, entries[0]].tolist()
        if column < 0:
            raise ValueError(
                f"{name} was not fitted, so it has no profile. Free it, and fit again."
            )
        if not self.converged:
            raise ValueError(
                f"a profile starts from an optimum, and this fit did not converge: {self.message}."
            )
        others = [
            optimum._reached for optimum in self._optima if optimum._reached is not self._reached
        ]
        ends = [self._reached, *others]
        with planning(), progress(f"koopjax: profiling {name}") as line:
            show = functools.partial(line.update, 0)
            return profile(self._problem, ends, name, (row, column), level, show)

    def __repr__(self) -> str:
        return table.describe(self, self._outline, self._optima)

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields alone, since a cached `objective` cannot be pickled."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def sum_of_squares(problem: FitProblem, reached: Reached) -> float:
    """Return the result's `sse` at the end of a search, which is infinite if it failed."""
    if reached.outcome is None:
        return np.inf
    data, residuals = problem.data, reached.here.residuals
    if problem.is_likelihood and not data.has_sigma:
        # These residuals were divided by the estimated noise level, and `sse` is without it.
        residuals = residuals / reached.here.weights.max()
    if data.censored is not None:
        residuals = np.where(data.censored == 0, residuals, 0)
    return float(np.vdot(residuals, residuals)) + reached.cost.set_aside


def _nll(problem: FitProblem, reached: Reached) -> float:
    """Return the result's `nll` at the end of a search, which is infinite if it failed."""
    data, cost, here = problem.data, reached.cost, reached.here
    if reached.outcome is None:
        return np.inf
    if here.nll is not None:
        return here.nll
    weights = data.weights / cost.noise
    log_weights = float(np.log(weights[weights > 0]).sum()) * len(data.values) / len(weights)
    if data.has_sigma:
        cost_term = here.cost
    elif cost.loss.name is None:
        # At the likeliest variance, each value adds 1 and the logarithm of that variance.
        cost_term = data.count * (1 + np.log(here.cost / data.count))
    else:
        cost_term = (cost.loss.shrink(here.residuals / cost.noise, 1.0) ** 2).sum()
    return float(cost_term / 2 - log_weights + data.count * densities.normalisation(cost.loss))


def summarise(problem: FitProblem, ends: list[SearchResult], options: SearchOptions) -> FitResult:
    """Return the result of the searches that reached these `ends`, of which the first is best."""
    places = problem.parameters.places
    free = places[1] >= 0  # An entry that was not fitted has the column -1.
    names = np.array(Layout(problem.parameters.tree()).names, object)[free]
    ends = [plateau.reviewed(end, problem.data, names, places[:, free]) for end in ends]
    best, reached = ends[0].reached, [end.reached for end in ends]
    costs = [
        end.value if problem.is_likelihood else sum_of_squares(problem, end) for end in reached
    ]
    starts = np.r_[costs[0], sorted(costs[1:])]
    matches = reached_best(
        starts, best.here.scale if problem.is_likelihood else costs[0], best.here.spread_cost
    )
    distinct = optima.distinct(problem, ends, options)
    if len(distinct) == 1:
        return _result(problem, ends[0], starts, matches)
    caveat = optima.disagreement(distinct, names, places[:, free])
    results = tuple(_result(problem, end.with_caveat(caveat), starts, matches) for end in distinct)
    return dataclasses.replace(results[0], _optima=results)


def _result(
    problem: FitProblem, result: SearchResult, starts: np.ndarray, matches: int
) -> FitResult:
    """Return the result at the end of one search.

    `starts` holds the cost reached from each first guess, and `matches` is how many reached the
    best.
    """
    data, roles, reached, runs = problem.data, problem.parameters, result.reached, problem.runs
    cost, here = reached.cost, reached.here
    errors_and_covariance = (
        uncertainty.estimate(cost, here) if reached.outcome else uncertainty.unknown(cost)
    )
    values, errors = problem.unknowns.values(here.point), errors_and_covariance.errors
    params, places = roles.tree(values), roles.places
    # `places[1]` holds each entry's column in a point, which is -1 if it was not fitted.
    layout, free = Layout(params), places[1] >= 0
    names, indices = np.array(layout.names, object)[free], tuple(places[:, free])
    stderr = np.zeros(len(free))
    stderr[free] = errors[indices]
    x0 = initial.at_values(runs, values, here.solved.x0).x0.astype(float)
    x0_stderr = np.zeros(x0.shape)
    x0_stderr[:, list(runs.places.state)] = errors[:, problem.unknowns.parameters :]
    is_single_run = not isinstance(data.data, list) and data.data.ndim < 3 and len(x0) == 1
    return FitResult(
        params,
        layout.rebuilt([part[()] for part in layout.split(stderr)]),
        tuple(layout.names),
        x0[0] if is_single_run else x0,
        x0_stderr[0] if is_single_run else x0_stderr,
        sum_of_squares(problem, reached),
        _nll(problem, reached),
        result.converged,
        result.message,
        result.method,
        starts,
        matches,
        tuple(names[errors_and_covariance.on_bound[indices]]),
        tuple(names[errors_and_covariance.inseparable[indices]]),
        data.ts,
        data.data,
        data.as_given(np.ascontiguousarray(result.values)),
        np.array(reached.history),
        result.error,
        cost.relative_residual(here) if reached.outcome else np.inf,
        ProcessLocal(_Search(problem, reached)),
        table.outline(problem, reached.value),
        errors_and_covariance,
        (),
    )
