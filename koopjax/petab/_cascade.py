"""What SBML's events do at one instant, where several may fire and each may trigger others.

The rules are those of SBML Level 3. An event joins a queue when its trigger turns true, and works
out its values then, unless it asks for those at its turn. One that is not persistent leaves the
queue if its trigger turns false again. The triggers are read anew after each event. Without
priorities SBML allows any order, and here the queue is first in, first out.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax.petab._evaluation import Params, Scope
from koopjax.petab._formulas import ONE, ZERO, Formula, states_in

_MOST_REPEATS = 32  # Turns beyond one for each event. Events that trigger each other may never end.


@dataclasses.dataclass(frozen=True)
class Action:
    """An event under the problem's conditions. States are known by their positions."""

    trigger: Formula
    gap: Formula  # Negative where the trigger is true.
    values: dict[int, Formula]
    sizes: dict[int, Formula]  # Of each concentration's compartment, if the event resizes that.
    is_persistent: bool
    uses_trigger_time: bool  # Whether its values are those from when it was triggered.

    @property
    def changed(self) -> set[int]:
        return {*self.values, *self.sizes}

    def may_trigger(self, other: "Action") -> bool:
        return bool(self.changed & states_in(other.gap))

    def disturbs(self, other: "Action") -> bool:
        """Whether `other`, if both are due, cannot simply be carried out afterwards on its own."""
        needed = states_in(*other.values.values()) if other.uses_trigger_time else set()
        if self.gap is other.gap:  # Of two values for one state, the file's last is kept.
            needed |= other.changed
        return self.may_trigger(other) or bool(self.changed & needed)


class _Queue(NamedTuple):
    """The state between two turns, with `n` events that assign `w` of the `m` states."""

    x: Array  # (m,)
    ahead: Array  # (m,) The motion just after the instant, which decides a trigger that is on zero.
    truths: Array  # (n,) Of the triggers.
    places: Array  # (n,) In the queue, and infinite for an event that is not in it.
    aside: Array  # (n,) Events that are due as well, but that nothing has disturbed yet.
    values: Array  # (n, w) What each would assign now...
    stored: Array  # ...and when it was triggered.
    handled: Array  # (n,) Whether each has been in the queue.
    is_sound: Array  # False once an event is in the queue twice, for which there is no room.


class Cascade:
    """Some events that act on each other."""

    def __init__(self, actions: Sequence[Action]) -> None:
        targets = sorted({state for each in actions for state in each.values})
        self._targets = np.array(targets, int)
        self._values = [each.values.get(state, ZERO) for each in actions for state in targets]
        self._assigns = np.array([[i in each.values for i in targets] for each in actions], bool)
        self._sizes = {state: size for each in actions for state, size in each.sizes.items()}
        self._is_persistent = np.array([each.is_persistent for each in actions])
        self._uses_trigger_time = np.array([each.uses_trigger_time for each in actions])
        self._disturbs = np.array([[a.disturbs(b) for b in actions] for a in actions])
        self._turns = _most_turns(actions)

    def alone(self, x: Array, params: Params, t: Array) -> Array:
        """The state after a cascade that has only one event."""
        return self._assigned(x, params, t, self._assigns[0], self._evaluated(x, params, t)[0])

    def run(
        self,
        x: Array,
        params: Params,
        t: Array,
        truths: Callable[[Array], Array],
        ahead: Array,
        queued: Array,
        aside: Array,
    ) -> tuple[Array, Array]:
        """The state after the instant `t`, and which of the events were dealt with.

        The state is NaN if the events do not come to an end.

        Args:
            truths: Gives the truth of each trigger, for a state just after the instant.
            ahead: What the motion adds to `x` by then.
            queued: The events that must be dealt with.
            aside: Others that are due at this instant. They join only if the first disturb them.
        """
        count = len(queued)
        order = jnp.arange(count, dtype=x.dtype)

        def turn(queue: _Queue, number: Array) -> tuple[_Queue, None]:
            joins = queue.aside & (self._disturbs & jnp.isfinite(queue.places)[:, None]).any(0)
            places = jnp.where(joins, order, queue.places)
            is_next = jnp.isfinite(places) & (places == places.min())
            assigns = self._assigns & is_next[:, None]
            values = jnp.where(self._uses_trigger_time[:, None], queue.stored, queue.values)
            x = self._assigned(
                queue.x, params, t, assigns.any(0), jnp.where(assigns, values, 0).sum(0)
            )
            ahead = jnp.where(x == queue.x, queue.ahead, 0)
            now, values = truths(lax.stop_gradient(x) + ahead), self._evaluated(x, params, t)
            rises, lapses = now & ~queue.truths, queue.truths & ~now & ~self._is_persistent
            places = jnp.where(is_next | lapses, jnp.inf, places)
            return _Queue(
                x,
                ahead,
                now,
                jnp.where(rises, number * count + order, places),
                queue.aside & ~joins,
                values,
                jnp.where(rises[:, None], values, queue.stored),
                queue.handled | joins | rises,
                queue.is_sound & ~(rises & jnp.isfinite(places)).any(),
            ), None

        values, places = self._evaluated(x, params, t), jnp.where(queued, order, jnp.inf)
        now = truths(lax.stop_gradient(x) + ahead)
        first = _Queue(x, ahead, now, places, aside, values, values, queued, jnp.array(True))
        last, _ = lax.scan(turn, first, jnp.arange(1, self._turns + 1, dtype=x.dtype))
        has_ended = last.is_sound & jnp.isinf(last.places).all()
        return last.x * jnp.where(has_ended, 1, jnp.nan).astype(x.dtype), last.handled

    def _evaluated(self, x: Array, params: Params, t: Array) -> Array:
        return Scope(params, x, t).vector(self._values).reshape(self._assigns.shape)

    def _assigned(
        self, x: Array, params: Params, t: Array, assigns: Array | np.ndarray, values: Array
    ) -> Array:
        """`x` with some of the `values`. A compartment that is resized keeps its amounts."""
        new = x.at[self._targets].set(jnp.where(assigns, values, x[self._targets]))
        if not self._sizes:
            return new
        sizes = [self._sizes.get(state, ONE) for state in range(len(x))]
        return new * (Scope(params, x, t).vector(sizes) / Scope(params, new, t).vector(sizes))


def _most_turns(actions: Sequence[Action]) -> int:
    """Each event may be due at first, and again after each turn of one that may trigger it."""
    causes = np.array([[a is not b and a.may_trigger(b) for a in actions] for b in actions])
    turns, limit = np.ones(len(actions), int), len(actions) + _MOST_REPEATS
    for _ in range(limit):
        turns = np.minimum(1 + causes @ turns, limit)
    return min(int(turns.sum()), limit)
