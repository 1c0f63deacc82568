"""First guesses for the initial states, taken from the data.

`_fitting/__init__.py` defines the terms of a fit, and the letters of its shapes.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept
from koopjax._fitting.posing.observations import Observations
from koopjax._fitting.posing.runs import Runs
from koopjax._problem.system import System
from koopjax._types import AnyArray, Params

# The size of a state is found by trying each size in turn, up to this many components.
_MAX_GUESSED_SIZE = 16
# A negative value within this share of its channel's largest value may be noise around zero.
_NOISE_SHARE = 0.1
# Inverting the observer takes at most this many Newton steps. That is enough for a step that keeps
# failing to be halved down to rounding.
_NEWTON_STEPS = 60


def state_size(capture_of_size: Callable[[int], System | Exception], channels: int) -> int:
    """Return the one size of state that the field accepts, and that gives this many channels.

    `capture_of_size(m)` returns the system for a state of `m` components, or the error with
    which the user's functions refuse that size.
    """
    sizes, failure = [], None
    for m in range(1, _MAX_GUESSED_SIZE + 1):
        if isinstance(system := capture_of_size(m), Exception):
            failure = failure or system
        elif system.k == channels:
            sizes.append(m)
        # A state with one component for each channel is accepted at once. Any other size is
        # ambiguous if the next size works too.
        if sizes and (sizes[0] == channels or m > sizes[0]):
            break
    if len(sizes) != 1:
        raise ValueError(
            f"cannot tell the size of the state from the field, observe and the {channels} "
            "channels of ys. Pass a guess as x0, and check what observe returns."
        ) from failure
    return sizes[0]


def require_whole_state(
    capture_of_size: Callable[[int], System | Exception], channels: int
) -> None:
    """Raise a `ValueError` if the field needs a state with more components than were measured.

    The arguments are those of `state_size`.
    """
    if not isinstance(failure := capture_of_size(channels), Exception):
        return
    for m in range(channels + 1, _MAX_GUESSED_SIZE + 1):
        if not isinstance(capture_of_size(m), Exception):
            raise ValueError(
                f"ys has {channels} channels, but the field needs a state of {m} components. Say "
                "what was measured with observe=, or mark a missing channel with NaN."
            ) from failure


def guess(runs: Runs, is_fitted: np.ndarray, data: Observations, params: Params) -> np.ndarray:
    """Return first guesses `(N, m)` for the initial states, at which the field is finite.

    Entries of `runs.x0` that are NaN are filled in from each channel's first measurement.
    `is_fitted`, `(N, m)`, marks the entries that will be estimated. Any other entry that is NaN
    must have been measured at the start of its run. `params` is only quoted in an error message.
    """
    # A function `x0(params)` gives the guess for every entry, even for those that are fitted.
    from_function = dataclasses.replace(runs, derived=np.ones_like(runs.derived))
    x0 = np.asarray(runs.x0, working_dtype())
    x0 = np.asarray(from_function.initial_states(runs.system, runs.per_run, x0), float)
    finite = _at_start(runs, x0)[0]
    # `blank` marks the entries with no guess yet, and `unseen` those for which the data give none.
    blank, unseen = np.isnan(x0) & ~runs.derived, np.zeros(x0.shape, bool)
    if blank.any():
        present = np.broadcast_to(data.weights > 0, data.values.shape)
        first_sample = present.argmax(1)[:, None]
        first_values = np.where(
            present.any(1), np.take_along_axis(data.values, first_sample, 1)[:, 0], np.nan
        )
        has_observer = runs.system.observer is not None
        from_data = (
            _invert(runs, first_values, x0)
            if has_observer
            else _without_negative_noise(first_values, data, is_fitted)
        )
        unseen = blank & np.isnan(from_data)
        later = data.true_clocks > data.starts[:, None]
        late = np.take_along_axis(later[..., None], first_sample, 1)[:, 0] & present.any(1)
        inexact = unseen | (late.any(1, keepdims=True) if has_observer else late)
        if (blank & inexact & ~is_fitted).any():
            raise ValueError(
                "fit_x0=False needs the initial state, and the data do not hold all of it at t0. "
                "Pass x0, or let it be fitted."
            )
        x0 = np.where(blank, np.nan_to_num(from_data), x0)
        finite = _at_start(runs, x0)[0]
    # Many fields are singular at zero, so try the value 1 for entries that the data do not show.
    if not finite.all() and unseen.any():
        x0 = np.where(unseen & (finite == 0)[:, None], 1.0, x0)
        finite = _at_start(runs, x0)[0]
    if not finite.all():
        raise ValueError(
            f"the field, or observe, is not finite at the guess: the state {x0[finite.argmin()]} "
            f"with params {params}. Start from other values of params or x0."
        )
    return x0


def _without_negative_noise(
    first_values: np.ndarray, data: Observations, is_fitted: np.ndarray
) -> np.ndarray:
    """Return the first measurements, made positive where only noise takes them below zero.

    A population that starts from almost nothing never grows from a negative guess.
    """
    if not (is_fitted & (first_values < 0)).any():
        return first_values
    positive = -data.values.min(1) < _NOISE_SHARE * data.values.max(1)
    return np.where(is_fitted & positive, abs(first_values), first_values)


def at_values(runs: Runs, values: np.ndarray, solved_x0: AnyArray | None) -> Runs:
    """Return the runs with the unknowns set to `values`, `(R, D)` in the user's units.

    Initial states that depend on the parameters are taken from `solved_x0`, which holds those of a
    solution at the same unknowns.
    """
    places, dtype = runs.places, working_dtype()
    shared_count, per_run_count = len(places.shared), len(places.per_run)
    numbers, offset = [], 0
    for leaf in runs.system.numbers:
        numbers.append(leaf := np.array(leaf))
        for column, entry in enumerate(places.shared):
            if offset <= entry < offset + leaf.size:
                leaf.flat[entry - offset] = values[0, column]
        offset += leaf.size
    per_run = np.array(
        np.broadcast_to(
            runs.per_run,
            (len(values) if per_run_count else len(runs.per_run), runs.per_run.shape[1]),
        )
    )
    x0 = np.array(runs.x0, dtype)
    per_run[:, list(places.per_run)], x0[:, list(places.state)] = (
        values[: len(per_run), shared_count : shared_count + per_run_count],
        values[:, shared_count + per_run_count :],
    )
    system = dataclasses.replace(runs.system, numbers=tuple(numbers))
    x0 = x0 if runs.initial is None else np.asarray(solved_x0)
    return dataclasses.replace(runs, system=system, per_run=per_run, x0=x0)


def _at_start(runs: Runs, x0: np.ndarray) -> list[np.ndarray]:
    """Evaluate the model at the states `x0`, `(N, m)`, at the start of each run.

    Returns:
        Whether the field is finite `(N,)`, the outputs `(N, k)`, and their Jacobian `(N, k, m)` in
        the state. All three are arrays of floats.
    """
    context, clock = runs.schedule.segments.context[:, 0], runs.schedule.clock
    t0 = np.zeros((1, 1), context.dtype) if clock is None else clock.t0[:, None]
    arguments = runs.system, (x0.astype(working_dtype()), runs.per_run, context, t0)
    return [np.asarray(a, float) for a in _compiled_at_start(*arguments)]


@kept
def _compiled_at_start(system: System, run_arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    """Compute `_at_start` from the runs' states, per-run parameters, contexts and start times.

    A *context* holds the numbers that give the input in a segment, here the run's first.
    """

    def of_run(x: Array, per_run: Array, context: Array, t0: Array) -> tuple[Array, ...]:
        rate = system.rate(x, per_run, context, jnp.zeros((), x.dtype))
        jacobian = jax.jacfwd(system.observe)(x, per_run, t0[0])
        is_finite = jnp.isfinite(rate).all() & jnp.isfinite(x).all()
        return is_finite, system.observe(x, per_run, t0[0]), jacobian

    return jax.vmap(of_run)(
        *(jnp.broadcast_to(a, (len(run_arrays[0]), a.shape[1])) for a in run_arrays)
    )


def _invert(runs: Runs, values: np.ndarray, known_x0: np.ndarray) -> np.ndarray:
    """Return states `(N, m)` that the observer maps to `values`, `(N, k)`.

    Only the entries that are NaN in `known_x0` are solved for. The result is NaN in the other
    entries, and in those that no measured channel depends on.
    """
    blank, measured = np.isnan(known_x0), np.isfinite(values)

    def misfit(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the measured channels' residuals, and their Jacobian in the blank entries."""
        outputs, jacobian = _at_start(runs, x)[1:]
        jacobian = (
            np.nan_to_num(jacobian, posinf=0, neginf=0) * measured[..., None] * blank[:, None]
        )
        return np.where(measured, outputs - values, 0), jacobian

    x, affects_outputs, step_share = (
        np.where(blank, 1.0, known_x0),
        np.zeros_like(blank),
        np.ones((len(known_x0), 1)),
    )
    # This is Newton's method, with a step that is halved wherever it fails to lower the misfit.
    for _ in range(_NEWTON_STEPS):
        residuals, jacobian = misfit(x)
        affects_outputs |= (jacobian != 0).any(1)
        step = step_share * (np.linalg.pinv(jacobian) @ np.nan_to_num(residuals)[..., None])[..., 0]
        if (abs(step) <= 1e-13 * abs(x)).all():
            break
        better = ((misfit(x - step)[0] ** 2).sum(1) < (residuals**2).sum(1))[:, None]
        x, step_share = np.where(better, x - step, x), np.where(better, 1.0, step_share / 2)
    return np.where(affects_outputs, x, np.nan)
