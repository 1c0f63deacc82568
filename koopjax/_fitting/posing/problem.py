"""The arguments of a fit, checked: the data, the model of the runs, and what is unknown."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._fitting.posing import initial, observations, parameters
from koopjax._fitting.posing.from_rest import FromRest
from koopjax._fitting.posing.losses import Loss
from koopjax._fitting.posing.noise import capture_noise
from koopjax._fitting.posing.observations import Observations
from koopjax._fitting.posing.parameters import Parameters
from koopjax._fitting.posing.prior import Prior, capture_prior
from koopjax._fitting.posing.runs import Places, Runs
from koopjax._fitting.posing.states import MATRIX, require_real_array
from koopjax._fitting.posing.unknowns import Unknowns
from koopjax._ode import batch
from koopjax._problem.arguments import as_host, as_varying, require_concrete
from koopjax._problem.capture import Captured
from koopjax._problem.events import as_events
from koopjax._problem.inputs import Inputs
from koopjax._problem.jumps import as_jumps
from koopjax._problem.parameters import Layout, holds_integers
from koopjax._problem.schedule import Timeline, stack
from koopjax._problem.system import System, capture_system, capture_with_params
from koopjax._solving.resting.infinite import require_autonomous


@dataclasses.dataclass(frozen=True)
class Problem:
    data: Observations
    runs: Runs
    unknowns: Unknowns
    loss: Loss
    parameters: Parameters
    timelines: list[Timeline]  # One for all the runs, or one for each.
    noise: Captured | None  # A function as `sigma`.
    prior: Prior | None

    @property
    def is_likelihood(self) -> bool:
        """Whether the cost is twice the sum of `nll` and the prior, and no sum of squares."""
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
        """The runs with the first one's schedule, for those that differ only in when they start."""
        schedule = batch.select(self.runs.schedule, slice(1))
        return dataclasses.replace(self.runs, schedule=schedule)

    def of_runs(self, runs: np.ndarray) -> "Problem":
        """Some of the runs, for a search."""
        data, unknowns = self.data.of_runs(runs), self.unknowns.of_runs(runs)
        some = self.runs.of_runs(runs)
        return dataclasses.replace(self, data=data, runs=some, unknowns=unknowns, timelines=[])


def pose(
    f: Callable[..., Any],
    ts: Any,
    ys: Any,
    params: Any,
    *,
    x0: Any,
    fit_x0: Any,
    t0: Any,
    observe: Callable[..., Any] | None,
    sigma: Any,
    inputs: Any,
    jumps: Any,
    event: Any,
    loss: Any,
    censored: Any,
    prior: Callable[[Any], Any] | None,
    varying: Any,
    per_run: Any,
    bounds: Any = None,
    fixed: Any = None,
    log: Any = None,
) -> Problem:
    """Check the arguments that `fit` and `objective` share, and capture the functions."""
    require_concrete(
        "fit and objective work on concrete values, so they cannot run under jit, vmap or grad. "
        "For many first guesses pass starts=, and for many runs per_run=. To transform the cost, "
        "make it outside with objective, and call it inside.",
        *(ts, ys, params, x0, t0, sigma, censored, varying, inputs, jumps),
    )
    require_real_array("x0", None if callable(x0) else x0)
    require_real_array("ys", ys)
    inputs, jumps = (list(a) if isinstance(a, list | tuple) else [a] for a in (inputs, jumps))
    data = observations.read(ts, ys, sigma, censored, t0, max(len(inputs), len(jumps)) > 1)
    count, _, channels = data.values.shape
    loss = Loss.named(loss, channels)
    if loss.name is not None and censored is not None:
        raise ValueError(
            f"censored values need normal or Laplace noise, and not loss={loss.name!r}. To resist "
            "outliers, pass loss='laplace'."
        )
    for name, given in (("inputs", inputs), ("jumps", jumps)):
        if len(given) not in (1, count):
            raise ValueError(
                f"{name} has {len(given)} entries for {count} runs. Give one for all the runs, or "
                "a list with one for each."
                + " Several channels go in one Signal."
                * (name == "inputs")
            )
    if data.at_rest is not None:
        require_autonomous(inputs=inputs, jumps=jumps, event=as_events(event))
    fit_x0 = not callable(x0) if fit_x0 is None else fit_x0
    if t0 is None and not np.all(fit_x0) and data.starts.any():
        first = data.starts[data.starts != 0][0]
        raise ValueError(
            f"x0 is known and the first time is {first:g}, so it is unclear when x0 holds. Pass "
            f"t0=0 if it holds at zero, or t0={first:g} if it holds at the first time."
        )
    drive = Inputs(inputs)
    doses = [each if callable(each) else None for each in jumps]
    jumps = [None if callable(each) else each for each in jumps]
    if any(each.reset is None for each in as_events(event)):
        raise ValueError(
            "in a fit every event needs a reset, since a run that stopped has no values to compare "
            "with the later data. Pass koopjax.Event(function, reset=...)."
        )
    functions = functools.partial(_capture, f, observe, x0, drive, (event, doses), data)
    layout = parameters.real_layout(params, varying)
    # A guess for each run and a vector look alike. What the functions accept tells them apart.
    single = (
        None if per_run is None else parameters.without_runs_axis(params, per_run, varying, count)
    )
    if single is not None:
        known = as_varying(layout, varying, (count,))[0]
        layout = single if isinstance(_attempt(functions, layout, known), Exception) else layout
    options = {"bounds": bounds, "fixed": fixed, "log": log, "per_run": per_run, "varying": varying}

    def captured(counts: set[int]) -> tuple[Any, ...]:
        roles = parameters.read(layout, params, count, counts, **options)
        noise = capture_noise(sigma, roles.layout, roles.own, channels) if callable(sigma) else None
        belief = None if prior is None else capture_prior(prior, roles)
        return roles, *functions(roles.layout, roles.own), noise, belief

    roles, system, derive, states, noise, belief = _holding_counts(captured, layout)
    loose = _flags(fit_x0, states.shape)
    timelines = [
        Timeline(
            float(start),
            clock,
            drive,
            as_jumps(jumps[run % len(jumps)], system.m),
            run,
            system.needs_clock,
        )
        for run, (start, clock) in enumerate(zip(data.starts, data.clocks, strict=True))
    ]
    columns, components = roles.columns, np.flatnonzero(loose.any(0))
    places = Places(
        tuple(columns[~roles.per_run[columns]].tolist()),
        tuple(map(roles.own.index, columns[roles.per_run[columns]])),
        tuple(components.tolist()),
    )
    schedule = stack([timeline.schedule(interpolate=False) for timeline in timelines])
    own = roles.values[:, list(roles.own)].astype(working_dtype())
    runs = Runs(system, derive, schedule, own, states, ~loose & (derive is not None), places)
    runs = dataclasses.replace(runs, at_rest=data.at_rest)
    states = initial.guess(runs, loose, data, params)
    runs = dataclasses.replace(runs, x0=states.astype(working_dtype()))
    runs = x0.posed(runs, roles.layout, roles.own) if isinstance(x0, FromRest) else runs
    unknowns = _unknowns(roles, places, states[:, components], loose[:, components])
    return Problem(data, runs, unknowns, loss, roles, timelines, noise, belief)


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result, or the error that says why the user's functions do not accept these shapes."""
    try:
        return function(*arguments)
    except (TypeError, ValueError, IndexError) as error:
        return error


def _holding_counts(captured: Callable[[set[int]], Any], layout: Layout) -> Any:
    """`captured(counts)`, with as few of the integer leaves held at their guess as will do.

    An integer guess is fitted like any other, unless a function indexes or counts with it.
    """
    counts = {i for i, leaf in enumerate(layout.numbers) if holds_integers(leaf)}
    if not counts:
        return captured(counts)
    if not isinstance(found := _attempt(captured, set()), Exception):
        return found
    found = captured(counts)
    for leaf in sorted(counts):
        if not isinstance(fewer := _attempt(captured, counts - {leaf}), Exception):
            found, counts = fewer, counts - {leaf}
    return found


def _capture(
    f: Callable[..., Any],
    observe: Callable[..., Any] | None,
    x0: Any,
    inputs: Inputs,
    triggers: tuple[Any, Any],
    data: Observations,
    layout: Layout,
    own: tuple[int, ...],
) -> tuple[System, Captured | None, np.ndarray]:
    """The system, the function for the initial state, and the states `(N, m)` that are given."""

    @functools.cache
    def of_size(m: int) -> System:
        return capture_system(
            f, layout, m, inputs, own, observe, *triggers, observer_name="observe"
        )

    (count, _, channels), derive = data.values.shape, None
    if callable(x0):
        derive = _initial_function(x0, layout, own)
        x0 = np.full(derive.program.size, np.nan)
    elif x0 is None and observe is None:
        x0 = np.full(channels, np.nan)
    elif x0 is None:
        x0 = np.full(initial.state_size(functools.partial(_attempt, of_size), channels), np.nan)
    x0 = as_host("x0", x0)
    if (
        not x0.ndim
        or x0.shape[:-1] not in ((), (1,), (count,))
        or not x0.size
        or np.isinf(x0).any()
    ):
        raise ValueError(
            f"x0 must be finite, of shape (m,), or ({count}, m) for a state for each run, but its "
            f"shape is {x0.shape}." + MATRIX * (x0.ndim > 1)
        )
    m = x0.shape[-1]
    if (k := m if observe is None else of_size(m).k) != channels:
        raise ValueError(
            f"ys has {channels} channels, but {'observe gives' if observe else 'the state has'} "
            f"{k}. Say what was measured with observe=, or mark a missing channel with NaN."
        )
    return of_size(m), derive, np.broadcast_to(x0, (count, m))


def _initial_function(x0: Callable[[Any], Any], layout: Layout, own: tuple[int, ...]) -> Captured:
    def state(_: Array, params: Any) -> Array:
        require_real_array("x0(params)", value := x0(params))
        if (value := jnp.asarray(value)).ndim != 1 or not value.size:
            raise ValueError(
                f"x0(params) must return one run's state, a real vector, but it returns "
                f"{value.dtype} of shape {value.shape}. For what differs between runs, use "
                "varying or per_run." + MATRIX * (value.ndim > 1)
            )
        return value

    return capture_with_params(state, layout, own, np.zeros((), working_dtype()))


def _flags(fit_x0: Any, shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(fit_x0) not in ((), shape[1:], shape):
        raise ValueError(
            f"fit_x0 must be one flag, or one for each of the {shape[1]} components, or {shape} "
            f"for each run and component, but its shape is {np.shape(fit_x0)}."
        )
    return np.broadcast_to(np.asarray(fit_x0, bool), shape)


def _unknowns(roles: Parameters, places: Places, x0: np.ndarray, loose: np.ndarray) -> Unknowns:
    """`x0` and `loose` are those of the components that any run fits."""
    columns, rows = roles.columns, len(x0) if places.own or places.state else 1
    guesses = np.broadcast_to(roles.values[:rows, columns], (rows, len(columns)))
    limits = np.broadcast_to(roles.limits[:, None, columns], (2, rows, len(columns)))
    room = np.where(loose, np.array([-np.inf, np.inf])[:, None, None], x0)[:, :rows]
    return Unknowns(
        len(places.shared),
        len(columns),
        np.r_[roles.logs[columns], np.zeros(x0.shape[1], bool)],
        np.concatenate([limits, room], 2),
        np.hstack([guesses, x0[:rows]]),
    )
