"""Turning a model and its data into the arguments of `koopjax.fit`.

Throughout, `start` is the time of the initial state, or None for each run's own first time.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._cli.models.doses import as_jumps
from koopjax._cli.models.field import Field
from koopjax._cli.models.formulas import Formula, Values
from koopjax._cli.models.model import TIME, ModelSpec, Quantity
from koopjax._cli.tables.measurements import MeasuredData, MeasuredRun
from koopjax._types import StateVector


def estimated(model: ModelSpec, data: MeasuredData) -> dict[str, Quantity]:
    """Return the parameters that are neither fixed nor given by a column."""
    return {
        name: quantity
        for name, quantity in model.parameters.items()
        if not quantity.fixed and name not in data.known
    }


def field_for(model: ModelSpec, data: MeasuredData) -> Field:
    """Return the model's field, with the observations and the infusions that the data have."""
    outputs = tuple(model.definitions[name] for name in data.names[len(model.states) :])
    infused = {dose.state for run in data.runs for dose in run.doses if dose.duration}
    return Field(model, outputs, tuple(name for name in model.states if name in infused))


def fit_arguments(model: ModelSpec, data: MeasuredData, start: float | None) -> dict[str, Any]:
    """Return the keyword arguments with which `koopjax.fit` fits the model to the data."""
    field, runs, free = field_for(model, data), data.runs, estimated(model, data)
    starts = [run.first if start is None else start for run in runs]
    guesses = field.widened(np.array([_first_guess(model, run, start) for run in runs]), starts)
    params = model.params
    varying = {name: np.array([run.known[name] for run in runs]) for name in data.known}
    if model.derived:
        run_entries = _run_entries(model, runs, guesses)
        params |= {name: float(values[0]) for name, values in run_entries.items()}
        varying |= run_entries

    def padded(values: np.ndarray, filler: float) -> np.ndarray:
        """Add columns of `filler` for the field's rates of infusion and its clock.

        None are added if the field has outputs, because its observer leaves those entries out.
        """
        return values if field.outputs else field.widened(values, filler, filler)

    fitted = np.array([name not in model.known_initial for name in model.states])
    arguments = {
        "f": field,
        "ts": [run.ts for run in runs],
        "ys": [padded(run.ys, math.nan) for run in runs],
        "params": params,
        "x0": _x0_function(model, np.nan_to_num(guesses[0])) if model.derived else guesses,
        "fit_x0": field.widened(fitted, time=False, rate=False).tolist(),
        "t0": starts,
        "sigma": [padded(run.sigma, 1.0) for run in runs] if data.weighted else None,
        "bounds": {name: (quantity.min, quantity.max) for name, quantity in free.items()},
        "fixed": [
            name
            for name, quantity in model.parameters.items()
            if quantity.fixed and name not in varying
        ],
        "inputs": field.inputs([run.signal for run in runs]),
    }
    if data.noise:
        arguments["sigma"] = _noise_function(model, data)
    if any(run.censored.any() for run in runs):
        arguments["censored"] = [padded(run.censored, 0) for run in runs]
    if model.doses or any(run.doses for run in runs):
        jumps = [as_jumps(field, model.params | run.known, free, run.doses) for run in runs]
        # Jumps that are a function are called with each run's own parameters, so runs with the same
        # doses can share one function.
        jumps_by_doses = {
            tuple(run.doses): run_jumps for run, run_jumps in zip(runs, jumps, strict=True)
        }
        arguments["jumps"] = (
            [jumps_by_doses[tuple(run.doses)] for run in runs] if callable(jumps[0]) else jumps
        )
    optional = {
        "observe": _observer(field),
        "varying": varying,
        "log": [name for name, quantity in free.items() if quantity.log],
        "per_run": [name for name, quantity in free.items() if quantity.per_run],
    }
    return arguments | {key: value for key, value in optional.items() if value}


def _observer(field: Field) -> Callable[..., Array] | None:
    """Return the `observe` for `fit`, if one is needed. It takes `params` only if it uses them."""
    if not field.outputs:
        return None
    if field.model.needs(field.outputs).intersection(field.model.parameters):
        return field.observe
    return lambda x: field.observe(x, {})


def _noise_function(model: ModelSpec, data: MeasuredData) -> Callable[..., Array]:
    """Return `[sigma]` as a function of the predicted values, which begin with the states."""

    def sigma(y: Array, params: Values, time: Array) -> Array:
        """Return the standard deviation of each predicted value `y`, or 1 if none is given."""
        states = {name: y[k] for k, name in enumerate(model.states)}
        values, noise = {**dict.fromkeys(TIME, time), **params, **states}, jnp.ones_like(y)
        for name, entry in data.noise.items():
            value = model.evaluate([entry], values)[0] if isinstance(entry, Formula) else entry
            noise = noise.at[data.names.index(name)].set(value)
        return noise

    return sigma


def _first_guess(model: ModelSpec, run: MeasuredRun, start: float | None) -> list[float]:
    """Return a first guess of each state at the start of a run. NaN leaves it to the library.

    A value that `[initial]` fixes comes first, then a measurement at the start, and then any other
    value under `[initial]`.
    """
    guesses = []
    for k, name in enumerate(model.states):
        entry = model.initial.get(name)
        begins_at_start = run.ts[0] == (run.first if start is None else start)
        is_measured = begins_at_start and not np.isnan(run.ys[0, k])
        if isinstance(entry, Quantity) and (entry.fixed or not is_measured):
            guesses.append(entry.value)
        else:
            # The library would take the measurement itself, but with an observer it cannot tell
            # which of the outputs are states.
            guesses.append(
                run.ys[0, k] if is_measured and run.ys.shape[1] > len(model.states) else math.nan
            )
    return guesses


def _entry_name(k: int) -> str:
    """Return a name that no parameter can have, for the `k`th entry of a run's initial state."""
    return f"initial {k}"


def _run_entries(
    model: ModelSpec, runs: list[MeasuredRun], guesses: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the entries of the initial state that are not formulas, and that differ by run.

    Each entry has values `(N,)` for the `N` runs, from the `guesses` `(N, field.width)` or from the
    runs' data. The function for the initial state sees only parameters, so the entries reach it as
    known parameters, named by `_entry_name`.
    """
    entries = {}
    for k, name in enumerate(model.states):
        column = guesses[:, k]
        if name not in model.derived and not (column == column[0]).all():
            # This is each run's first measurement of the state, or 0 if it has none.
            first_measured = [np.r_[run.ys[~np.isnan(run.ys[:, k]), k], 0.0][0] for run in runs]
            entries[_entry_name(k)] = np.where(np.isnan(column), first_measured, column)
    # If the field carries the time, that is its last entry, and the runs may start at different
    # times.
    clock = guesses.shape[1] - 1
    if clock >= len(model.states) and np.ptp(guesses[:, clock]):
        entries[_entry_name(clock)] = guesses[:, clock]
    return entries


def _x0_function(model: ModelSpec, shared: np.ndarray) -> Callable[[Values], StateVector]:
    """Return `x0` as a function of the parameters, for a model with formulas under `[initial]`.

    An entry with no formula comes from `_run_entries` if it is among those, or else from `shared`.
    """

    def initial_state(params: Values) -> StateVector:
        entries = [params.get(_entry_name(k), value) for k, value in enumerate(shared)]
        values = model.evaluate(model.derived.values(), params)
        for name, value in zip(model.derived, values, strict=True):
            entries[model.states.index(name)] = value
        return jnp.stack([jnp.asarray(entry, float) for entry in entries])

    return initial_state
