"""Capturing the model's functions as jaxprs, for a fit.

The arguments do not always say how large the state is, or which integer parameters may become
floats. Such things are found by trying, and seeing what the user's functions accept.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._fitting.posing import initial
from koopjax._fitting.posing.arguments import (
    EventArgument,
    InitialStates,
)
from koopjax._fitting.posing.observations import Observations
from koopjax._fitting.posing.states import MATRIX_HINT, require_real_array
from koopjax._problem.arguments import as_host
from koopjax._problem.capture import Captured
from koopjax._problem.inputs import Inputs
from koopjax._problem.parameters import Layout, holds_integers
from koopjax._problem.system import System, capture_system, capture_with_params
from koopjax._types import ArrayLike, Field, Observable, Params

_Result = TypeVar("_Result")


def attempt(function: Callable[..., _Result], *arguments: Any) -> _Result | Exception:
    """Return `function(*arguments)`, or the error with which the user's functions refuse them."""
    try:
        return function(*arguments)
    except (TypeError, ValueError, IndexError) as error:
        return error


def with_fewest_integers(capture_all: Callable[[set[int]], _Result], layout: Layout) -> _Result:
    """Return `capture_all(integer_leaves)`, with as few leaves kept as integers as will work.

    An integer guess is fitted like any other, unless a function indexes or counts with it.
    `capture_all` captures the user's functions. Its argument holds the positions of the leaves of
    the parameters that stay integers.
    """
    integer_leaves = {i for i, leaf in enumerate(layout.numbers) if holds_integers(leaf)}
    if not integer_leaves:
        return capture_all(integer_leaves)
    if not isinstance(result := attempt(capture_all, set()), Exception):
        return result
    result = capture_all(integer_leaves)
    for leaf in sorted(integer_leaves):
        if not isinstance(with_fewer := attempt(capture_all, integer_leaves - {leaf}), Exception):
            result, integer_leaves = with_fewer, integer_leaves - {leaf}
    return result


def capture_model(
    f: Field,
    observe: Observable | None,
    x0: InitialStates,
    inputs: Inputs,
    triggers: tuple[EventArgument, list[Any]],
    data: Observations,
    layout: Layout,
    per_run_entries: tuple[int, ...],
) -> tuple[System, Captured | None, np.ndarray]:
    """Capture the model for one layout of the parameters.

    `triggers` holds the events, and each run's function for its doses or None. `per_run_entries`
    are the positions of the entries of the parameters that differ between runs.

    Returns:
        The system; the function for the initial state, if `x0` is one; and the initial states
        `(N, m)`, which are NaN where the user gave no number.
    """

    @functools.cache
    def system_of_size(m: int) -> System:
        return capture_system(
            f, layout, m, inputs, per_run_entries, observe, *triggers, observer_name="observe"
        )

    (count, _, channels), initial_function = data.values.shape, None
    if callable(x0):
        initial_function = _initial_function(x0, layout, per_run_entries)
        x0 = np.full(initial_function.program.size, np.nan)
    elif x0 is None and observe is None:
        initial.require_whole_state(functools.partial(attempt, system_of_size), channels)
        x0 = np.full(channels, np.nan)
    elif x0 is None:
        x0 = np.full(
            initial.state_size(functools.partial(attempt, system_of_size), channels), np.nan
        )
    x0 = as_host("x0", x0)
    if (
        not x0.ndim
        or x0.shape[:-1] not in ((), (1,), (count,))
        or not x0.size
        or np.isinf(x0).any()
    ):
        raise ValueError(
            f"x0 must be finite, of shape (m,), or ({count}, m) for a state for each run, but its "
            f"shape is {x0.shape}." + MATRIX_HINT * (x0.ndim > 1)
        )
    m = x0.shape[-1]
    if (k := m if observe is None else system_of_size(m).k) != channels:
        raise ValueError(
            f"ys has {channels} channels, but {'observe gives' if observe else 'the state has'} "
            f"{k}. Say what was measured with observe=, or mark a missing channel with NaN."
        )
    return system_of_size(m), initial_function, np.broadcast_to(x0, (count, m))


def _initial_function(
    x0: Callable[[Params], ArrayLike], layout: Layout, per_run_entries: tuple[int, ...]
) -> Captured:
    """Check and capture the user's function `x0(params)`."""

    def state(_: Array, params: Params) -> Array:
        require_real_array("x0(params)", value := x0(params))
        if (value := jnp.asarray(value)).ndim != 1 or not value.size:
            raise ValueError(
                f"x0(params) must return one run's state, a real vector, but it returns "
                f"{value.dtype} of shape {value.shape}. For what differs between runs, use "
                "varying or per_run." + MATRIX_HINT * (value.ndim > 1)
            )
        return value

    return capture_with_params(state, layout, per_run_entries, np.zeros((), working_dtype()))
