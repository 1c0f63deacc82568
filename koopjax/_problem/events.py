"""`Event`, and the events and doses of a problem as two captured functions.

A *trigger* is an event or a dose. Here a dose is a jump that the user gives as a function of the
parameters, so that its time may differ between states. It is treated as the event that the time
passes the dose's time, with a reset that adds the dose's change.

A *run* here is one of a fit's measured trajectories. Outside a fit there is only run 0. In shapes,
`J` is the number of doses.
"""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._problem.capture import Captured
from koopjax._problem.jumps import Jumps, as_jumps
from koopjax._types import Observable, Params, PyTree, Scalar, StateVector

StateFunction: TypeAlias = Callable[..., PyTree]
"""A user's function of `(x)`, `(x, params)` or `(x, params, t)`."""

Doses: TypeAlias = Sequence[Callable[[Params], Jumps] | None]
"""For each run, or once for all runs: the function that gives its doses, or None if it has none."""


@dataclasses.dataclass(frozen=True)
class Event:
    """The moment at which a function of the state passes through zero.

    Args:
        function: `g(x)`, `g(x, params)` or `g(x, params, t)`, which returns one number.
        reset: A function of the same arguments, which returns the state to go on from. Without
            one, the event stops the state.
        direction: -1 if the function must fall through zero, 1 if it must rise, and 0 for either.

    Example:
        >>> bounce = Event(lambda x: x[0], reset=lambda x: x.at[1].multiply(-0.9))
        >>> bounce.direction
        -1
    """

    function: Callable[..., Any]
    _: dataclasses.KW_ONLY
    reset: Callable[..., Any] | None = None
    direction: int = -1

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError("an event must be a function of one state, such as lambda x: x[0].")
        if self.reset is not None and not callable(self.reset):
            raise TypeError(
                "reset must be a function that returns the new state, such as lambda x: -x, or "
                "None to stop the state."
            )
        if self.direction not in (-1, 0, 1):
            raise ValueError(
                "direction must be -1 (falls through zero), 1 (rises) or 0 (either), but it is "
                f"{self.direction!r}."
            )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Triggers:
    """The user's events, followed by any doses, as captured functions.

    Both functions take the state, the per-state parameters and the shared parameters first, and the
    run's number and the time last.

    Attributes:
        values: The captured `trigger_values`. A trigger fires where its value passes through zero.
        reset: The captured `trigger_reset`, which also takes its argument `passed`. It is None if
            every trigger stops the state.
        directions: The `Event.direction` of each event. Doses have no entry.
        stops: For each event, whether it stops the state. Doses have no entry.
    """

    values: Captured
    reset: Captured | None
    directions: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    stops: tuple[bool, ...] = dataclasses.field(metadata={"static": True})


EventOption: TypeAlias = Observable | Event | Sequence[Observable | Event] | None
"""What a user may pass as `event`: a function of the state, an `Event`, or several of them."""


def as_events(event: EventOption) -> list[Event]:
    """Return the user's `event` as a list. It may be None, an `Event`, a function, or several."""
    items: Sequence[Any] = (
        event if isinstance(event, list | tuple) else [] if event is None else [event]
    )
    return [item if isinstance(item, Event) else Event(item) for item in items]


def call_on_state(
    function: StateFunction, name: str, x: PyTree, params: Params, t: Scalar
) -> PyTree:
    """Call a user's function with as few of `x`, `params` and `t` as it requires.

    `name` is what an error message calls the function.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function of one state, such as lambda x: x[0].")
    try:
        signature = inspect.signature(function)
    except ValueError:  # Some built-in functions do not tell their signature.
        return function(x)
    for arguments in ((x,), (x, params), (x, params, t)):
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        return function(*arguments)
    raise TypeError(f"{name} must take (x), (x, params) or (x, params, t), but takes {signature}.")


def trigger_values(
    events: Sequence[Event], doses: Doses, x: StateVector, params: Params, run: Array, t: Array
) -> Array:
    """Return the value of each event's function, followed by the time since each dose.

    `run` is the number of the run, as a float, and picks its doses.
    """
    values = [jnp.asarray(call_on_state(e.function, "an event", x, params, t)) for e in events]
    for value in values:
        if value.size != 1 or value.dtype == bool or jnp.iscomplexobj(value):
            raise ValueError(
                f"an event must return one real number that falls through zero, but it returns "
                f"{value.dtype} of shape {value.shape}. For x[0] < 1, return x[0] - 1. Pass "
                "several events as a list."
            )
    event_values = [value.ravel() for value in values]
    return jnp.hstack([*event_values, t - _dose_table(doses, x, params, run)[0]])


def trigger_reset(
    events: Sequence[Event],
    doses: Doses,
    x: StateVector,
    params: Params,
    passed: Array,
    run: Array,
    t: Array,
) -> StateVector:
    """Return the state after the resets and the doses of the triggers that have just fired.

    For each trigger, `passed` is 1 if its value rose through zero, -1 if it fell, and else 0. So a
    dose that is passed backward in time is taken away again.
    """
    for i, event in enumerate(events):
        if event.reset is None:
            continue
        result = call_on_state(event.reset, "reset", x, params, t)
        new = jnp.asarray(jnp.nan if result is None else result)
        if new.shape != x.shape or jnp.iscomplexobj(new):
            raise ValueError(
                f"reset must return the whole new state, real and of shape {x.shape}, but it "
                f"returns {result}. To change one component, return x.at[i].set(value)."
            )
        x = jnp.where(passed[i] != 0, new, x)
    return x + (passed[len(events) :, None] * _dose_table(doses, x, params, run)[1]).sum(0)


def _dose_table(doses: Doses, x: StateVector, params: Params, run: Array) -> tuple[Array, Array]:
    """Return the times `(J,)` and the changes `(J, m)` of one run's doses.

    A run with fewer doses than another is padded with doses of zero at an infinite time.
    """
    # A function that several runs share is evaluated only once.
    distinct = {id(f): f for f in doses or [None]}
    tables = [
        as_jumps(None if f is None else _evaluate_doses(f, params), len(x))
        for f in distinct.values()
    ]
    longest = max(len(table.times) for table in tables)

    def padded(table: Jumps) -> tuple[Array, Array]:
        times, changes = (jnp.asarray(a, x.dtype) for a in (table.times, table.changes))
        padding = 0, longest - len(times)
        return jnp.pad(times, padding, constant_values=jnp.inf), jnp.pad(changes, (padding, (0, 0)))

    if len(tables) == 1:
        return padded(tables[0])
    table_index = jnp.array([list(distinct).index(id(f)) for f in doses])[run.astype(int)]
    times, changes = map(jnp.stack, zip(*map(padded, tables), strict=True))
    return lax.dynamic_index_in_dim(times, table_index, 0, keepdims=False), changes[table_index]


def _evaluate_doses(doses: Callable[[Params], Jumps], params: Params) -> Jumps:
    """Call the user's function of the parameters, and check that it returns `Jumps`."""
    if not isinstance(jumps := doses(params), Jumps):
        raise TypeError(
            "jumps(params) must return a koopjax.Jumps(times, changes), but it returns "
            f"{type(jumps).__name__}."
        )
    return jumps
