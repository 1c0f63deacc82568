"""The events of an SBML model, as the `Event`s that `solve` and `fit` take.

The integrator finds the time at which each trigger turns true, and calls the resets one by one.
That is enough for an event that affects no other. Otherwise the event has a *group*: itself and the
events that it can trigger or disturb (see `Action.disturbs`). Its reset then deals with the whole
*instant*, the short time within which events count as simultaneous, by a `Cascade` of that group.

The integrator still calls the resets of the group's other events, which must not act a second time.
So each such event has a *mark*, an extra entry at the end of the state, which holds the time up to
which it has been dealt with.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._problem.events import Event
from koopjax._types import Mask, StateBatch, StateVector
from koopjax.petab._cascade import Action, Cascade
from koopjax.petab._conditions import Meanings
from koopjax.petab._evaluation import MOMENT, NamedParams, Scope
from koopjax.petab._files import reading
from koopjax.petab._formulas import name, rewriter, states_in
from koopjax.petab._sbml import Network, SbmlEvent
from koopjax.petab._triggers import gap_of, has_strict_comparison, step_times

# An event that has not been dealt with has this mark, which is a time before every run.
_UNMARKED = -1.0
# Fixed times that differ by more than this share cannot be confused, even in float32.
_COINCIDENCE_RTOL = 1e-3
# An instant is at least this many roundings of the time wide. Twice this must stay well below a
# `MOMENT`, or `time > 1` would fall in the same instant as `time >= 1`.
_MIN_WIDTH_ROUNDINGS = 4
# This many widths are tried for an instant, from the least up to the square root of the precision.
_WIDTH_COUNT = 24


class Events:
    """All the events of a model, under the problem's conditions.

    Args:
        network: The model.
        meanings: What its names mean under the conditions.
        field: `field(x, params, t)` gives the motion between the events.
        span: The length of the longest run, which sets the scale of the time's rounding.

    Attributes:
        mark_count: How many entries the state has after those of the model.
        may_follow_start: Whether an event can come just after a measurement at time 0.
    """

    def __init__(
        self,
        network: Network,
        meanings: Meanings,
        field: Callable[[StateVector, NamedParams, Array], StateVector],
        span: float,
    ) -> None:
        self._field, self._span = field, span
        self._actions = [_as_action(event, network, meanings) for event in network.events]
        self._true_before = np.array([event.true_before for event in network.events], bool)
        times = [_fixed_times(event, meanings.count) for event in self._actions]
        self._groups = [_group_of(first, self._actions, times) for first in range(len(times))]
        marked = sorted({j for i, group in enumerate(self._groups) for j in group if j != i})
        self._mark_indices = {j: len(network.states) + place for place, j in enumerate(marked)}
        self.mark_count = len(marked)
        self.may_follow_start = any(has_strict_comparison(event.gap) for event in self._actions)

    def for_solver(self) -> list[Event]:
        """Return an `Event` for each of the model's events, to pass to `solve` or `fit`."""
        return [
            Event(functools.partial(self._gap, i), reset=functools.partial(self._reset, i))
            for i in range(len(self._actions))
        ]

    def with_marks(self, x: StateBatch) -> StateBatch:
        """Return the model's states `(..., m)`, followed by marks that say no event has come."""
        if not self.mark_count:
            return x
        return jnp.concatenate(
            [x, jnp.full((*x.shape[:-1], self.mark_count), _UNMARKED, x.dtype)], -1
        )

    def started(self, x: StateVector, params: NamedParams) -> StateVector:
        """Return `x` after the events whose triggers turn true at the very start."""
        if self._true_before.all():
            return x
        t, triggers = jnp.zeros((), x.dtype), [action.trigger for action in self._actions]

        def truths(x: StateVector) -> Mask:
            """Return whether each trigger is true at time 0."""
            return Scope(params, x, t).vector(triggers) != 0

        due, cascade = truths(x) & ~self._true_before, Cascade(self._actions)
        return cascade.run(
            x, params, t, truths, ahead=jnp.zeros_like(x), queued=due, aside=jnp.zeros_like(due)
        )[0]

    def _gap(self, event: int, x: StateVector, params: NamedParams, t: Array) -> Array:
        """Return the gap of one event, which is negative where its trigger is true."""
        return Scope(params, x, t).scalar(self._actions[event].gap)

    def _reset(self, event: int, x: StateVector, params: NamedParams, t: Array) -> StateVector:
        """Return the state after an event, or `x` itself if its mark says it was dealt with."""
        if len(self._groups[event]) == 1:
            x_after = Cascade([self._actions[event]]).alone(x, params, t)
        else:
            x_after = self._after_instant(event, x, params, t)
        if "max" in (gap := self._actions[event].gap).kinds and not states_in(gap):
            # This trigger joins comparisons of the time, so it may describe a window with no
            # length, as `time >= 1 && time < 1` does. The integrator may still report that window.
            # So the event acts only if its trigger is true now or very soon.
            later_gaps = jax.vmap(lambda width: self._gap(event, x, params, t + width))(
                self._widths(t)
            )
            x_after = jnp.where(
                (later_gaps < 0).any() | (self._gap(event, x, params, t) < 0), x_after, x
            )
        return (
            jnp.where(t <= x[self._mark_indices[event]], x, x_after)
            if event in self._mark_indices
            else x_after
        )

    def _widths(self, t: Array) -> Array:
        """Return trial bounds on how far rounding has misplaced an event at `t`, rising in size."""
        t, eps = lax.stop_gradient(t), float(jnp.finfo(working_dtype()).eps)
        least, most = (
            _MIN_WIDTH_ROUNDINGS * eps * (t + eps * self._span),
            eps**0.5 * (t + self._span),
        )
        return least * (most / least) ** jnp.linspace(0, 1, _WIDTH_COUNT, dtype=working_dtype())

    def _after_instant(
        self, event: int, x: StateVector, params: NamedParams, t: Array
    ) -> StateVector:
        """Return the state after the `event`, and after all that it triggers or disturbs."""
        group = self._groups[event]
        actions, is_own = [self._actions[j] for j in group], np.array(group) == event
        # Which events are due is a discrete choice, so it is made without derivatives.
        fixed_x, fixed_t, fixed_params = lax.stop_gradient((x, t, params))
        rate = jnp.nan_to_num(self._field(fixed_x, fixed_params, fixed_t), posinf=0, neginf=0)

        def truths(x: StateVector, t: Array) -> Mask:
            """Return whether each trigger of the group is true, by the sign of its gap."""
            return Scope(fixed_params, x, t).vector([action.gap for action in actions]) < 0

        def turn_true(width: Array) -> Mask:
            """Return which triggers turn true within `width` of the event's time."""
            before = truths(fixed_x - width * rate, fixed_t - width)
            return ~before & truths(fixed_x + width * rate, fixed_t + width)

        # The event's time is known only up to rounding. The instant is twice the narrowest interval
        # in which its trigger is seen to turn true. Any other event whose trigger turns true within
        # the instant is due as well.
        widths = self._widths(fixed_t)
        width = 2 * widths[jax.vmap(turn_true)(widths)[:, group.index(event)].argmax()]

        # `marked` holds positions in the group, and `mark_indices` the positions of their marks in
        # the state.
        marked = np.array([i for i, j in enumerate(group) if j in self._mark_indices])
        mark_indices = np.array([self._mark_indices[group[i]] for i in marked])
        is_pending = jnp.ones(len(group), bool).at[marked].set(fixed_t > fixed_x[mark_indices])
        x_after, handled = Cascade(actions).run(
            x,
            params,
            t,
            functools.partial(truths, t=fixed_t + width),
            width * rate,
            queued=jnp.asarray(is_own),
            aside=turn_true(width) & is_pending & ~is_own,
        )
        # The marks reach one `MOMENT` past the instant. The least width, `widths[0]`, is
        # `_MIN_WIDTH_ROUNDINGS` roundings of the time.
        until = fixed_t + width + MOMENT / _MIN_WIDTH_ROUNDINGS * widths[0]
        return x_after.at[mark_indices].set(
            jnp.where(handled[marked], until, x_after[mark_indices])
        )


def _as_action(event: SbmlEvent, network: Network, meanings: Meanings) -> Action:
    """Return an event with its formulas rewritten for the conditions, and its states as indices."""
    index_of = network.states.index
    with reading(event.label):
        trigger = meanings.during(event.trigger)
        values = {index_of(key): meanings.during(value) for key, value in event.assignments.items()}
        sizes = {
            index_of(key): meanings.during(name(compartment))
            for key, compartment in network.compartments.items()
        }
        sizes = {state: size for state, size in sizes.items() if states_in(size) & values.keys()}
        gap = gap_of(trigger, meanings.stays)
    return Action(trigger, gap, values, sizes, event.is_persistent, event.uses_trigger_time)


def _fixed_times(action: Action, run_count: int) -> set[float] | None:
    """Return the times at which the event may come in any run, or None if they are not fixed."""
    steps = step_times([action.trigger])
    if steps is None or action.trigger.kinds & {"state", "name"}:
        return None

    def in_run(run: int) -> set[float]:
        """Return the times of the trigger's steps, with each choice resolved for one run."""
        # `part.value` is the choice's table. Its row for the run has one column, which holds the
        # index of an argument.
        pick = rewriter(
            lambda part: pick(part.arguments[part.value[run][0]]) if part.kind == "choice" else None
        )
        return {pick(time).value for time in steps.values()}

    return set().union(*map(in_run, range(run_count)))


def _group_of(first: int, actions: list[Action], times: list[set[float] | None]) -> list[int]:
    """Return the event `first`, and all that it can trigger or disturb, directly or through others.

    `times` holds the result of `_fixed_times` for each event. Events that cannot come at the same
    time as `first` are left out.
    """

    def may_coincide(other: int) -> bool:
        """Return whether the event `other` can come at the same time as the event `first`."""
        first_times, other_times = times[first], times[other]
        if first_times is None or other_times is None:
            return True
        return any(
            math.isclose(a, b, rel_tol=_COINCIDENCE_RTOL) for a in first_times for b in other_times
        )

    group, others = [first], set(filter(may_coincide, range(len(actions)))) - {first}
    for member in group:  # The list grows as it is read.
        reached = {other for other in others if actions[member].disturbs(actions[other])}
        group += reached
        others -= reached
    return sorted(group)
