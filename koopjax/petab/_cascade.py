"""What SBML's events do at one instant, where several may fire and each may trigger others.

The rules are those of SBML Level 3. An event joins a queue when its trigger turns true, and works
out its values then, unless it asks for them to be worked out when it is carried out. An event that
is not persistent leaves the queue if its trigger turns false again. The triggers are read anew
after each event. Without priorities SBML allows any order, and here the queue is first in, first
out. A *turn* carries out the event at the head of the queue.

An event is *due* if its trigger has turned true at this instant. In shapes, `n` is the number of
events, and `w` is the number of *targets*, which are the states that any of the events assigns.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._types import AnyArray, Mask, StateVector
from koopjax.petab._evaluation import NamedParams, Scope
from koopjax.petab._formulas import ONE, ZERO, FormulaTree, states_in

# Events that trigger each other may never end, so only this many turns are allowed beyond one for
# each event.
_MAX_EXTRA_TURNS = 32


@dataclasses.dataclass(frozen=True)
class Action:
    """An event under the problem's conditions. States are known by their indices.

    Attributes:
        gap: A formula that is negative where the `trigger` is true.
        values: The new value of each state that the event assigns.
        sizes: The size of each concentration's compartment, if the event resizes it.
        is_persistent: Whether it fires even if another event has made the trigger false again.
        uses_trigger_time: Whether its values are those from when it was triggered.
    """

    trigger: FormulaTree
    gap: FormulaTree
    values: dict[int, FormulaTree]
    sizes: dict[int, FormulaTree]
    is_persistent: bool
    uses_trigger_time: bool

    @property
    def changed(self) -> set[int]:
        """The states that the event assigns, or rescales by resizing their compartment."""
        return {*self.values, *self.sizes}

    def may_trigger(self, other: "Action") -> bool:
        """Return whether this event changes a state that the trigger of `other` reads."""
        return bool(self.changed & states_in(other.gap))

    def disturbs(self, other: "Action") -> bool:
        """Return whether this event interferes with `other`, so that one cascade must handle both.

        It does if it changes a state that the trigger of `other` reads, or a state whose value from
        before the instant `other` needs. It also does if both have the same trigger and change the
        same state.
        """
        needed = states_in(*other.values.values()) if other.uses_trigger_time else set()
        if self.gap is other.gap:  # If both assign one state, the later in the file must win.
            needed |= other.changed
        return self.may_trigger(other) or bool(self.changed & needed)


class _Queue(NamedTuple):
    """The situation between two turns, with `n` events that assign `w` of the `m` states.

    Attributes:
        x: `(m,)` the state.
        ahead: `(m,)` the small change that the field makes to `x` just after the instant. The
            triggers are read at `x + ahead`, which decides a trigger whose gap is zero at `x`.
        truths: `(n,)` whether each trigger is true.
        places: `(n,)` each event's place in the queue, which is infinite if it is not in it.
        aside: `(n,)` the events that are due, but stay out of the queue until an event in it
            disturbs them.
        values: `(n, w)` what each event would assign now.
        stored: `(n, w)` what each event would have assigned when it was triggered.
        handled: `(n,)` whether each event has been in the queue.
        is_valid: False once an event is in the queue twice, for which there is no room.
    """

    x: StateVector
    ahead: Array
    truths: Mask
    places: Array
    aside: Mask
    values: Array
    stored: Array
    handled: Mask
    is_valid: Mask


class Cascade:
    """A group of events that act on each other, and the means to carry them out at one instant."""

    def __init__(self, actions: Sequence[Action]) -> None:
        targets = sorted({state for action in actions for state in action.values})
        self._targets = np.array(targets, int)
        self._values = [action.values.get(state, ZERO) for action in actions for state in targets]
        self._assigns = np.array(
            [[i in action.values for i in targets] for action in actions], bool
        )
        self._sizes = {state: size for action in actions for state, size in action.sizes.items()}
        self._is_persistent = np.array([action.is_persistent for action in actions])
        self._uses_trigger_time = np.array([action.uses_trigger_time for action in actions])
        self._disturbs = np.array([[a.disturbs(b) for b in actions] for a in actions])
        self._turns = _max_turns(actions)

    def alone(self, x: StateVector, params: NamedParams, t: Array) -> StateVector:
        """Return the state after a cascade that has only one event."""
        return self._assign(x, params, t, self._assigns[0], self._assigned_values(x, params, t)[0])

    def run(
        self,
        x: StateVector,
        params: NamedParams,
        t: Array,
        truths: Callable[[StateVector], Mask],
        ahead: Array,
        queued: Mask,
        aside: Mask,
    ) -> tuple[StateVector, Mask]:
        """Return the state after the instant `t`, and `(n,)` which of the events were dealt with.

        The state is NaN if the events do not come to an end.

        Args:
            truths: Gives the truth of each trigger, for a state just after the instant.
            ahead: `(m,)` what the motion adds to `x` by then.
            queued: `(n,)` the events that must be dealt with.
            aside: `(n,)` other events that are due at this instant. Each joins the queue only if an
                event in the queue disturbs it.
        """
        count = len(queued)
        order = jnp.arange(count, dtype=x.dtype)

        def turn(queue: _Queue, turn_number: Array) -> tuple[_Queue, None]:
            """Carry out the first event in the queue, if any, and read the triggers anew."""
            joins = queue.aside & (self._disturbs & jnp.isfinite(queue.places)[:, None]).any(0)
            places = jnp.where(joins, order, queue.places)
            is_next = jnp.isfinite(places) & (places == places.min())
            assigns = self._assigns & is_next[:, None]
            values = jnp.where(self._uses_trigger_time[:, None], queue.stored, queue.values)
            x = self._assign(
                queue.x, params, t, assigns.any(0), jnp.where(assigns, values, 0).sum(0)
            )
            # A state that the event has changed is read at exactly its new value.
            ahead = jnp.where(x == queue.x, queue.ahead, 0)
            is_true, values = (
                truths(lax.stop_gradient(x) + ahead),
                self._assigned_values(x, params, t),
            )
            # An event rises if its trigger has just turned true, and then joins the end of the
            # queue. It lapses, and leaves the queue, if it is not persistent and its trigger has
            # just turned false.
            rises, lapses = is_true & ~queue.truths, queue.truths & ~is_true & ~self._is_persistent
            places = jnp.where(is_next | lapses, jnp.inf, places)
            return _Queue(
                x=x,
                ahead=ahead,
                truths=is_true,
                places=jnp.where(rises, turn_number * count + order, places),
                aside=queue.aside & ~joins,
                values=values,
                stored=jnp.where(rises[:, None], values, queue.stored),
                handled=queue.handled | joins | rises,
                is_valid=queue.is_valid & ~(rises & jnp.isfinite(places)).any(),
            ), None

        values, places = self._assigned_values(x, params, t), jnp.where(queued, order, jnp.inf)
        is_true = truths(lax.stop_gradient(x) + ahead)
        first = _Queue(x, ahead, is_true, places, aside, values, values, queued, jnp.array(True))
        # The number of turns is fixed, because a `while_loop` has no reverse derivative.
        last, _ = lax.scan(turn, first, jnp.arange(1, self._turns + 1, dtype=x.dtype))
        has_ended = last.is_valid & jnp.isinf(last.places).all()
        return last.x * jnp.where(has_ended, 1, jnp.nan).astype(x.dtype), last.handled

    def _assigned_values(self, x: StateVector, params: NamedParams, t: Array) -> Array:
        """Return `(n, w)` what each event would assign to each target, or 0 if it assigns none."""
        return Scope(params, x, t).vector(self._values).reshape(self._assigns.shape)

    def _assign(
        self, x: StateVector, params: NamedParams, t: Array, assigns: AnyArray, values: Array
    ) -> StateVector:
        """Return `x` with its targets set to the `values` `(w,)` where `assigns` is true.

        The concentrations in a compartment that is resized are rescaled, to keep their amounts.
        """
        x_after = x.at[self._targets].set(jnp.where(assigns, values, x[self._targets]))
        if not self._sizes:
            return x_after
        sizes = [self._sizes.get(state, ONE) for state in range(len(x))]
        return x_after * (
            Scope(params, x, t).vector(sizes) / Scope(params, x_after, t).vector(sizes)
        )


def _max_turns(actions: Sequence[Action]) -> int:
    """Return the most turns that the events can take at one instant, up to the limit.

    Each event may be due at first, and again after each turn of another event that may trigger it.
    """
    # `causes[i, j]` says whether event `j` may trigger event `i`.
    causes = np.array([[a is not b and a.may_trigger(b) for a in actions] for b in actions])
    turns, limit = np.ones(len(actions), int), len(actions) + _MAX_EXTRA_TURNS
    for _ in range(limit):
        turns = np.minimum(1 + causes @ turns, limit)
    return min(int(turns.sum()), limit)
