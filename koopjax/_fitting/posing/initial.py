"""First guesses for the initial states, from the data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept
from koopjax._fitting.posing.observations import Observations
from koopjax._fitting.posing.runs import Runs
from koopjax._problem.system import System

_LARGEST_GUESSED = 16  # Components of a state whose size is found by trying.
_NOISE = 0.1  # Of a channel's largest value. Negative values within it may be noise around zero.
_NEWTON_STEPS = 60  # Enough to halve a step down to rounding.


def state_size(captured: Callable[[int], System | Exception], channels: int) -> int:
    """The one size of state that the field accepts, and for which there are these channels."""
    sizes, failure = [], None
    for m in range(1, _LARGEST_GUESSED + 1):
        if isinstance(system := captured(m), Exception):
            failure = failure or system
        elif system.k == channels:
            sizes.append(m)
        if sizes and (sizes[0] == channels or m > sizes[0]):
            break
    if len(sizes) != 1:
        raise ValueError(
            f"cannot tell the size of the state from the field, observe and the {channels} "
            "channels of ys. Pass a guess as x0, and check what observe returns."
        ) from failure
    return sizes[0]


def guess(runs: Runs, loose: np.ndarray, data: Observations, params: Any) -> np.ndarray:
    """The initial states `(N, m)`, with the data filling in for NaN. The field is finite there."""
    from_function = dataclasses.replace(runs, derived=np.ones_like(runs.derived))
    x0 = np.asarray(runs.x0, working_dtype())
    x0 = np.asarray(from_function.initial_states(runs.system, runs.own, x0), float)
    finite = _at_start(runs, x0)[0]
    blank, unseen = np.isnan(x0) & ~runs.derived, np.zeros(x0.shape, bool)
    if blank.any():
        present = np.broadcast_to(data.weights > 0, data.values.shape)
        first = present.argmax(1)[:, None]
        values = np.where(present.any(1), np.take_along_axis(data.values, first, 1)[:, 0], np.nan)
        observed = runs.system.observer is not None
        found = _invert(runs, values, x0) if observed else _signed(values, data, loose)
        unseen = blank & np.isnan(found)
        later = data.true_clocks > data.starts[:, None]
        late = np.take_along_axis(later[..., None], first, 1)[:, 0] & present.any(1)
        inexact = unseen | (late.any(1, keepdims=True) if observed else late)
        if (blank & inexact & ~loose).any():
            raise ValueError(
                "fit_x0=False needs the initial state, and the data do not hold all of it at t0. "
                "Pass x0, or let it be fitted."
            )
        x0 = np.where(blank, np.nan_to_num(found), x0)
        finite = _at_start(runs, x0)[0]
    if not finite.all() and unseen.any():  # Zero is where many fields are singular.
        x0 = np.where(unseen & (finite == 0)[:, None], 1.0, x0)
        finite = _at_start(runs, x0)[0]
    if not finite.all():
        raise ValueError(
            f"the field, or observe, is not finite at the guess: the state {x0[finite.argmin()]} "
            f"with params {params}. Start from other values of params or x0."
        )
    return x0


def _signed(first: np.ndarray, data: Observations, loose: np.ndarray) -> np.ndarray:
    """The first measurements, made positive where only noise takes a quantity below zero.

    A population that starts from almost nothing never grows from a negative guess.
    """
    if not (loose & (first < 0)).any():
        return first
    positive = -data.values.min(1) < _NOISE * data.values.max(1)
    return np.where(loose & positive, abs(first), first)


def at_values(runs: Runs, values: np.ndarray, solved_x0: Any) -> Runs:
    """The runs with the unknowns put in: `(R, D)`, in the user's units.

    Initial states that follow the parameters are taken from a solution at those unknowns.
    """
    places, dtype = runs.places, working_dtype()
    p, q = len(places.shared), len(places.own)
    numbers, first = [], 0
    for leaf in runs.system.numbers:
        numbers.append(leaf := np.array(leaf))
        for column, entry in enumerate(places.shared):
            if first <= entry < first + leaf.size:
                leaf.flat[entry - first] = values[0, column]
        first += leaf.size
    own = np.array(
        np.broadcast_to(runs.own, (len(values) if q else len(runs.own), runs.own.shape[1]))
    )
    x0 = np.array(runs.x0, dtype)
    own[:, list(places.own)], x0[:, list(places.state)] = (
        values[: len(own), p : p + q],
        values[:, p + q :],
    )
    system = dataclasses.replace(runs.system, numbers=tuple(numbers))
    x0 = x0 if runs.initial is None else np.asarray(solved_x0)
    return dataclasses.replace(runs, system=system, own=own, x0=x0)


def _at_start(runs: Runs, x0: np.ndarray) -> list[np.ndarray]:
    """Whether the field is finite at some states, the outputs, and their slopes in the state."""
    context, clock = runs.schedule.segments.context[:, 0], runs.schedule.clock
    t0 = np.zeros((1, 1), context.dtype) if clock is None else clock.t0[:, None]
    arguments = runs.system, (x0.astype(working_dtype()), runs.own, context, t0)
    return [np.asarray(a, float) for a in _start(*arguments)]


@kept
def _start(system: System, each: tuple[Array, ...]) -> tuple[Array, ...]:
    def one(x: Array, own: Array, context: Array, t0: Array) -> tuple[Array, ...]:
        rate = system.rate(x, own, context, jnp.zeros((), x.dtype))
        slopes = jax.jacfwd(system.observe)(x, own, t0[0])
        is_finite = jnp.isfinite(rate).all() & jnp.isfinite(x).all()
        return is_finite, system.observe(x, own, t0[0]), slopes

    return jax.vmap(one)(*(jnp.broadcast_to(a, (len(each[0]), a.shape[1])) for a in each))


def _invert(runs: Runs, values: np.ndarray, given: np.ndarray) -> np.ndarray:
    """States that the observer maps to `values`. NaN in the components that it does not see."""
    blank, measured = np.isnan(given), np.isfinite(values)

    def misfit(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outputs, slopes = _at_start(runs, x)[1:]
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0) * measured[..., None] * blank[:, None]
        return np.where(measured, outputs - values, 0), slopes

    x, seen, stride = np.where(blank, 1.0, given), np.zeros_like(blank), np.ones((len(given), 1))
    for _ in range(_NEWTON_STEPS):  # With a step that halves where it fails.
        before, slopes = misfit(x)
        seen |= (slopes != 0).any(1)
        step = stride * (np.linalg.pinv(slopes) @ np.nan_to_num(before)[..., None])[..., 0]
        if (abs(step) <= 1e-13 * abs(x)).all():
            break
        better = ((misfit(x - step)[0] ** 2).sum(1) < (before**2).sum(1))[:, None]
        x, stride = np.where(better, x - step, x), np.where(better, 1.0, stride / 2)
    return np.where(seen, x, np.nan)
