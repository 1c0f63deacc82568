"""The arguments of a fit, checked: the data, the model of the runs, and what is unknown."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from koopjax._checks import working_dtype
from koopjax._fitting.posing import initial, observations, parameters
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
from koopjax._fitting.posing.capturing import attempt, capture_model, with_fewest_integers
from koopjax._fitting.posing.from_rest import FromRest
from koopjax._fitting.posing.losses import Loss
from koopjax._fitting.posing.noise import capture_noise
from koopjax._fitting.posing.observations import Observations
from koopjax._fitting.posing.parameters import ParameterRoles
from koopjax._fitting.posing.prior import Prior, capture_prior
from koopjax._fitting.posing.runs import Places, Runs
from koopjax._fitting.posing.states import require_real_array
from koopjax._fitting.posing.unknowns import Unknowns
from koopjax._ode import batch
from koopjax._problem.arguments import as_varying, require_concrete
from koopjax._problem.capture import Captured
from koopjax._problem.events import as_events
from koopjax._problem.inputs import Inputs
from koopjax._problem.jumps import as_jumps
from koopjax._problem.schedule import Timeline, stack
from koopjax._problem.system import System
from koopjax._solving.resting.infinite import require_autonomous
from koopjax._types import ArrayLike, Field, Observable, Params, PyTree


@dataclasses.dataclass(frozen=True)
class FitProblem:
    """Everything that defines a fit, checked and captured."""

    data: Observations
    runs: Runs
    unknowns: Unknowns
    loss: Loss
    parameters: ParameterRoles
    # A timeline holds a run's start, times, inputs and jumps. All the runs share one, or each has
    # its own.
    timelines: list[Timeline]
    noise: Captured | None  # This is the user's `sigma`, if it is a function.
    prior: Prior | None

    @property
    def is_likelihood(self) -> bool:
        """Whether the cost is twice the sum of `nll` and the prior, and not a sum of squares."""
        options = self.noise, self.prior, self.data.censored
        return bool(self.loss.laplace) or any(option is not None for option in options)

    @property
    def is_driven(self) -> bool:
        """Whether inputs, jumps, events or the time itself act on the runs."""
        segments = self.runs.schedule.segments
        has_inputs = segments.context.shape[-1] > 0 or segments.change is not None
        return has_inputs or self.runs.system.needs_clock

    @property
    def has_one_timeline(self) -> bool:
        """Whether the runs are driven and sampled alike, each from its own start."""
        times = self.data.times
        return len(times) == 1 or (not self.is_driven and bool((times == times[0]).all()))

    @property
    def alike_runs(self) -> Runs:
        """The runs, all with the first one's schedule. It is valid if `has_one_timeline` holds."""
        schedule = batch.select(self.runs.schedule, slice(1))
        return dataclasses.replace(self.runs, schedule=schedule)

    def of_runs(self, runs: np.ndarray) -> "FitProblem":
        """Return the problem of the runs at these indices, which serves only for a search."""
        data, unknowns = self.data.of_runs(runs), self.unknowns.of_runs(runs)
        selected = self.runs.of_runs(runs)
        return dataclasses.replace(self, data=data, runs=selected, unknowns=unknowns, timelines=[])


def pose(
    f: Field,
    ts: ArrayLike,
    ys: ArrayLike,
    params: Params,
    *,
    x0: InitialStates,
    fit_x0: ArrayLike | None,
    t0: ArrayLike | None,
    observe: Observable | None,
    sigma: Sigma,
    inputs: InputsArgument,
    jumps: JumpsArgument,
    event: EventArgument,
    loss: LossChoice,
    censored: ArrayLike | None,
    prior: PriorFunction | None,
    varying: Mapping[str, ArrayLike] | None,
    per_run: Selection,
    bounds: PyTree = None,
    fixed: Selection = None,
    log: Selection = None,
) -> FitProblem:
    """Check the arguments that `fit` and `objective` share, and capture the user's functions.

    `fit` describes the arguments.
    """
    require_concrete(
        "fit and objective work on concrete values, so they cannot run under jit, vmap or grad. "
        "For many first guesses pass starts=, and for many runs per_run=. To transform the cost, "
        "make it outside with objective, and call it inside.",
        *(ts, ys, params, x0, t0, sigma, censored, varying, inputs, jumps),
    )
    require_real_array("x0", None if callable(x0) else x0)
    require_real_array("ys", ys)
    input_list, jump_list = _as_list(inputs), _as_list(jumps)
    data = observations.read(
        ts, ys, sigma, censored, t0, separate=max(len(input_list), len(jump_list)) > 1
    )
    count, _, channels = data.values.shape
    named_loss = Loss.named(loss, channels)
    if named_loss.name is not None and censored is not None:
        raise ValueError(
            f"censored values need normal or Laplace noise, and not loss={named_loss.name!r}. "
            "To resist outliers, pass loss='laplace'."
        )
    for name, entries in (("inputs", input_list), ("jumps", jump_list)):
        if len(entries) not in (1, count):
            raise ValueError(
                f"{name} has {len(entries)} entries for {count} runs. Give one for all the runs, "
                "or a list with one for each."
                + " Several channels go in one Signal."
                * (name == "inputs")
            )
    if data.at_rest is not None:
        require_autonomous(inputs=input_list, jumps=jump_list, event=as_events(event))
    fit_x0 = not callable(x0) if fit_x0 is None else fit_x0
    if t0 is None and not np.all(fit_x0) and data.starts.any():
        first = data.starts[data.starts != 0][0]
        raise ValueError(
            f"x0 is known and the first time is {first:g}, so it is unclear when x0 holds. Pass "
            f"t0=0 if it holds at zero, or t0={first:g} if it holds at the first time."
        )
    run_inputs = Inputs(input_list)
    # Jumps that depend on the parameters are captured with the field. The others are scheduled.
    doses = [item if callable(item) else None for item in jump_list]
    fixed_jumps = [None if callable(item) else item for item in jump_list]
    if any(item.reset is None for item in as_events(event)):
        raise ValueError(
            "in a fit every event needs a reset, since a run that stopped has no values to compare "
            "with the later data. Pass koopjax.Event(function, reset=...)."
        )
    capture_functions = functools.partial(
        capture_model, f, observe, x0, run_inputs, (event, doses), data
    )
    layout = parameters.real_layout(params, varying)
    # A `per_run` leaf whose first axis has length N may hold a guess for each run, or be one run's
    # vector. It is taken as a vector unless the user's functions refuse it in that shape.
    one_run_layout = (
        None if per_run is None else parameters.without_runs_axis(params, per_run, varying, count)
    )
    if one_run_layout is not None:
        known = as_varying(layout, varying, (count,))[0]
        layout = (
            one_run_layout
            if isinstance(attempt(capture_functions, layout, known), Exception)
            else layout
        )
    options = {"bounds": bounds, "fixed": fixed, "log": log, "per_run": per_run, "varying": varying}

    def capture_all(
        integer_leaves: set[int],
    ) -> tuple[ParameterRoles, System, Captured | None, np.ndarray, Captured | None, Prior | None]:
        """Read the parameters' roles and capture every function, with these leaves as integers."""
        roles = parameters.read(layout, params, count, integer_leaves, **options)
        noise = (
            capture_noise(sigma, roles.layout, roles.per_run_entries, channels)
            if callable(sigma)
            else None
        )
        captured_prior = None if prior is None else capture_prior(prior, roles)
        return roles, *capture_functions(roles.layout, roles.per_run_entries), noise, captured_prior

    roles, system, initial_function, states, noise, captured_prior = with_fewest_integers(
        capture_all, layout
    )
    is_fitted = _fit_x0_flags(fit_x0, states.shape)
    timelines = [
        Timeline(
            float(start),
            clock,
            run_inputs,
            as_jumps(fixed_jumps[run % len(fixed_jumps)], system.m),
            run,
            system.needs_clock,
        )
        for run, (start, clock) in enumerate(zip(data.starts, data.clocks, strict=True))
    ]
    columns, components = roles.columns, np.flatnonzero(is_fitted.any(0))
    places = Places(
        tuple(columns[~roles.per_run[columns]].tolist()),
        tuple(map(roles.per_run_entries.index, columns[roles.per_run[columns]])),
        tuple(components.tolist()),
    )
    schedule = stack([timeline.schedule(interpolate=False) for timeline in timelines])
    per_run_values = roles.values[:, list(roles.per_run_entries)].astype(working_dtype())
    runs = Runs(
        system,
        initial_function,
        schedule,
        per_run_values,
        states,
        ~is_fitted & (initial_function is not None),
        places,
    )
    runs = dataclasses.replace(runs, at_rest=data.at_rest)
    states = initial.guess(runs, is_fitted, data, params)
    runs = dataclasses.replace(runs, x0=states.astype(working_dtype()))
    runs = x0.posed(runs, roles.layout, roles.per_run_entries) if isinstance(x0, FromRest) else runs
    unknowns = _unknowns(roles, places, states[:, components], is_fitted[:, components])
    return FitProblem(data, runs, unknowns, named_loss, roles, timelines, noise, captured_prior)


def _as_list(argument: InputsArgument | JumpsArgument) -> list[Any]:
    """Return the argument as a list, with one entry for all the runs or one for each."""
    return list(argument) if isinstance(argument, list | tuple) else [argument]


def _fit_x0_flags(fit_x0: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Check `fit_x0`, and return it as flags of the `shape` `(N, m)`."""
    if np.shape(fit_x0) not in ((), shape[1:], shape):
        raise ValueError(
            f"fit_x0 must be one flag, or one for each of the {shape[1]} components, or {shape} "
            f"for each run and component, but its shape is {np.shape(fit_x0)}."
        )
    return np.broadcast_to(np.asarray(fit_x0, bool), shape)


def _unknowns(
    roles: ParameterRoles, places: Places, x0: np.ndarray, is_fitted: np.ndarray
) -> Unknowns:
    """Return the unknowns: the estimated parameters, followed by the fitted initial states.

    `x0` and `is_fitted` have a column for each component that any run fits. In a run where that
    component is known, both of its bounds equal its value.
    """
    columns, rows = roles.columns, len(x0) if places.per_run or places.state else 1
    guesses = np.broadcast_to(roles.values[:rows, columns], (rows, len(columns)))
    limits = np.broadcast_to(roles.limits[:, None, columns], (2, rows, len(columns)))
    state_limits = np.where(is_fitted, np.array([-np.inf, np.inf])[:, None, None], x0)[:, :rows]
    return Unknowns(
        len(places.shared),
        len(columns),
        np.r_[roles.logs[columns], np.zeros(x0.shape[1], bool)],
        np.concatenate([limits, state_limits], 2),
        np.hstack([guesses, x0[:rows]]),
    )
