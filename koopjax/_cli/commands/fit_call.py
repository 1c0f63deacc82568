"""A model and its data as the arguments of `koopjax.fit`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._cli.models.doses import as_jumps
from koopjax._cli.models.field import Field
from koopjax._cli.models.formulas import Formula
from koopjax._cli.models.model import TIME, Model, Quantity
from koopjax._cli.tables.measurements import MeasuredData, MeasuredRun


def estimated(model: Model, data: MeasuredData) -> dict[str, Quantity]:
    """The parameters that are neither fixed nor given by a column."""
    return {n: q for n, q in model.parameters.items() if not q.fixed and n not in data.known}


def field_for(model: Model, data: MeasuredData) -> Field:
    outputs = tuple(model.definitions[name] for name in data.names[len(model.states) :])
    infused = {dose.state for each in data.runs for dose in each.doses if dose.duration}
    return Field(model, outputs, tuple(name for name in model.states if name in infused))


def fit_arguments(model: Model, data: MeasuredData, start: float | None) -> dict[str, Any]:
    field, runs, free = field_for(model, data), data.runs, estimated(model, data)
    starts = [each.first if start is None else start for each in runs]
    guesses = field.widened(np.array([_first_guess(model, r, start) for r in runs]), starts)
    params = model.params
    varying = {name: np.array([each.known[name] for each in runs]) for name in data.known}
    if model.derived:
        own = _run_entries(model, runs, guesses)
        params |= {name: float(values[0]) for name, values in own.items()}
        varying |= own

    def padded(values: np.ndarray, filler: float) -> np.ndarray:
        return values if field.outputs else field.widened(values, filler, filler)

    fitted = np.array([name not in model.known_initial for name in model.states])
    arguments = {
        "f": field,
        "ts": [each.ts for each in runs],
        "ys": [padded(each.ys, math.nan) for each in runs],
        "params": params,
        "x0": _initial_state(model, np.nan_to_num(guesses[0])) if model.derived else guesses,
        "fit_x0": field.widened(fitted, False, False).tolist(),
        "t0": starts,
        "sigma": [padded(each.sigma, 1.0) for each in runs] if data.weighted else None,
        "bounds": {name: (q.min, q.max) for name, q in free.items()},
        "fixed": [name for name, q in model.parameters.items() if q.fixed and name not in varying],
        "inputs": field.inputs([each.signal for each in runs]),
    }
    if data.noise:
        arguments["sigma"] = _noise(model, data)
    if any(each.censored.any() for each in runs):
        arguments["censored"] = [padded(each.censored, 0) for each in runs]
    if model.doses or any(each.doses for each in runs):
        jumps = [as_jumps(field, model.params | r.known, free, r.doses) for r in runs]
        # A function sees each run's own parameters, so runs with the same doses can share one.
        alike = {tuple(r.doses): each for r, each in zip(runs, jumps, strict=True)}
        arguments["jumps"] = [alike[tuple(r.doses)] for r in runs] if callable(jumps[0]) else jumps
    asked = {
        "observe": _observer(field),
        "varying": varying,
        "log": [name for name, q in free.items() if q.log],
        "per_run": [name for name, q in free.items() if q.per_run],
    }
    return arguments | {key: value for key, value in asked.items() if value}


def _observer(field: Field) -> Callable[..., Array] | None:
    if not field.outputs:
        return None
    if field.model.needs(field.outputs).intersection(field.model.parameters):
        return field.observe
    return lambda x: field.observe(x, {})


def _noise(model: Model, data: MeasuredData) -> Callable[..., Array]:
    """`[sigma]` as a function of the predicted values, which begin with the states."""

    def sigma(y: Array, params: Mapping[str, Any], time: Array) -> Array:
        states = {name: y[k] for k, name in enumerate(model.states)}
        values, noise = {**dict.fromkeys(TIME, time), **params, **states}, jnp.ones_like(y)
        for name, entry in data.noise.items():
            own = model.evaluate([entry], values)[0] if isinstance(entry, Formula) else entry
            noise = noise.at[data.names.index(name)].set(own)
        return noise

    return sigma


def _first_guess(model: Model, run: MeasuredRun, start: float | None) -> list[float]:
    """Each state's first measurement, unless `[initial]` fixes it. NaN leaves it to the library."""
    guesses = []
    for k, name in enumerate(model.states):
        entry = model.initial.get(name)
        begins = run.ts[0] == (run.first if start is None else start)
        seen = begins and not np.isnan(run.ys[0, k])
        if isinstance(entry, Quantity) and (entry.fixed or not seen):
            guesses.append(entry.value)
        else:  # The library cannot tell which outputs of an observer are states.
            guesses.append(
                run.ys[0, k] if seen and run.ys.shape[1] > len(model.states) else math.nan
            )
    return guesses


def _entry(k: int) -> str:
    """A name that no parameter can have, for the `k`th entry of each run's initial state."""
    return f"initial {k}"


def _run_entries(
    model: Model, runs: list[MeasuredRun], guesses: np.ndarray
) -> dict[str, np.ndarray]:
    """The entries of the initial state that are not formulas, and that come from each run's data.

    The function for the initial state sees only parameters, so they reach it as known ones.
    """
    own = {}
    for k, name in enumerate(model.states):
        column = guesses[:, k]
        if name not in model.derived and not (column == column[0]).all():
            firsts = [np.r_[r.ys[~np.isnan(r.ys[:, k]), k], 0.0][0] for r in runs]
            own[_entry(k)] = np.where(np.isnan(column), firsts, column)
    clock = guesses.shape[1] - 1
    if clock >= len(model.states) and np.ptp(guesses[:, clock]):
        own[_entry(clock)] = guesses[:, clock]
    return own


def _initial_state(model: Model, shared: np.ndarray) -> Callable[[Mapping[str, Any]], Array]:
    def initial_state(params: Mapping[str, Any]) -> Array:
        entries = [params.get(_entry(k), value) for k, value in enumerate(shared)]
        values = model.evaluate(model.derived.values(), params)
        for name, value in zip(model.derived, values, strict=True):
            entries[model.states.index(name)] = value
        return jnp.stack([jnp.asarray(each, float) for each in entries])

    return initial_state
