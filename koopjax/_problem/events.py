"""`Event`, and the events and doses of a problem as two captured functions."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._problem.capture import Captured
from koopjax._problem.jumps import Jumps, as_jumps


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
    """The user's events, followed by any doses that depend on the parameters.

    A dose is the event that the time passes its own. Both functions take the state, `per_state`
    and the numbers first, and the run's number and the time last.
    """

    values: Captured  # Each one's function.
    reset: Captured | None  # It also takes, for each, 1 if it rose, -1 if it fell, and else 0.
    directions: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # Of the events.
    stops: tuple[bool, ...] = dataclasses.field(metadata={"static": True})  # Likewise.


def as_events(event: Any) -> list[Event]:
    given = event if isinstance(event, list | tuple) else [] if event is None else [event]
    return [each if isinstance(each, Event) else Event(each) for each in given]


def call_on_state(function: Any, name: str, x: Array, params: Any, t: Any) -> Any:
    """`function` of as few of `x`, `params` and `t` as it requires."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of one state, such as lambda x: x[0].")
    try:
        signature = inspect.signature(function)
    except ValueError:  # A built-in function that does not tell.
        return function(x)
    for arguments in ((x,), (x, params), (x, params, t)):
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        return function(*arguments)
    raise TypeError(f"{name} must take (x), (x, params) or (x, params, t), but takes {signature}.")


def trigger_values(
    events: Sequence[Event], doses: Sequence[Any], x: Array, params: Any, run: Array, t: Array
) -> Array:
    values = [jnp.asarray(call_on_state(e.function, "an event", x, params, t)) for e in events]
    for value in values:
        if value.size != 1 or value.dtype == bool or jnp.iscomplexobj(value):
            raise ValueError(
                f"an event must return one real number that falls through zero, but it returns "
                f"{value.dtype} of shape {value.shape}. For x[0] < 1, return x[0] - 1. Pass "
                "several events as a list."
            )
    return jnp.hstack([*(value.ravel() for value in values), t - _table(doses, x, params, run)[0]])


def trigger_reset(
    events: Sequence[Event],
    doses: Sequence[Any],
    x: Array,
    params: Any,
    passed: Array,
    run: Array,
    t: Array,
) -> Array:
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
    return x + (passed[len(events) :, None] * _table(doses, x, params, run)[1]).sum(0)


def _table(doses: Sequence[Any], x: Array, params: Any, run: Array) -> tuple[Array, Array]:
    """The times and changes of one run's doses. `doses` has a function, or None, for each run."""
    distinct = {id(f): f for f in doses or [None]}
    tables = [
        as_jumps(None if f is None else _called(f, params), len(x)) for f in distinct.values()
    ]
    most = max(len(table.times) for table in tables)

    def padded(table: Jumps) -> tuple[Array, Array]:
        times, changes = (jnp.asarray(a, x.dtype) for a in (table.times, table.changes))
        spare = 0, most - len(times)
        return jnp.pad(times, spare, constant_values=jnp.inf), jnp.pad(changes, (spare, (0, 0)))

    if len(tables) == 1:
        return padded(tables[0])
    which = jnp.array([list(distinct).index(id(f)) for f in doses])[run.astype(int)]
    times, changes = map(jnp.stack, zip(*map(padded, tables), strict=True))
    return lax.dynamic_index_in_dim(times, which, 0, False), changes[which]


def _called(doses: Callable[[Any], Any], params: Any) -> Jumps:
    if not isinstance(found := doses(params), Jumps):
        raise TypeError(
            "jumps(params) must return a koopjax.Jumps(times, changes), but it returns "
            f"{type(found).__name__}."
        )
    return found
