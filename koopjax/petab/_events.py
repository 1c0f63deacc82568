"""The events of an SBML model, as those that `solve` and `fit` take.

The integrator finds the time at which each trigger turns true, and calls the resets one by one.
That is all that an event needs if it leaves the others alone. Otherwise its reset deals with the
whole instant, by a `Cascade`. The integrator then still calls the resets of the other events, which
must not act a second time. So each such event has a *mark* at the end of the state: the time up to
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
from koopjax.petab._cascade import Action, Cascade
from koopjax.petab._conditions import Meanings
from koopjax.petab._evaluation import MOMENT, Params, Scope
from koopjax.petab._files import reading
from koopjax.petab._formulas import name, rewriter, states_in
from koopjax.petab._sbml import Network, SbmlEvent
from koopjax.petab._triggers import gap_of, has_strict_comparison, step_times

_NEVER = -1.0  # The mark of an event that has not been dealt with: a time before every run.
_APART = 1e-3  # Fixed times that differ by this share are never taken for one, even in float32.
_NARROWEST = 4  # Roundings of the time. Twice this must stay well below a `MOMENT`.
_WIDTHS = 24  # How many are tried, from there up to the square root of the precision.


class Events:
    """The `field` gives the motion between the events, and no run is longer than the `span`.

    Attributes:
        marks: How many entries the state has after those of the model.
        may_follow_start: Whether an event can come just after a measurement at time 0.
    """

    def __init__(
        self,
        network: Network,
        meanings: Meanings,
        field: Callable[[Array, Params, Array], Array],
        span: float,
    ) -> None:
        self._field, self._span = field, span
        self._actions = [_action(each, network, meanings) for each in network.events]
        self._true_before = np.array([each.true_before for each in network.events], bool)
        times = [_fixed_times(each, meanings.count) for each in self._actions]
        self._groups = [_group(first, self._actions, times) for first in range(len(times))]
        marked = sorted({j for i, group in enumerate(self._groups) for j in group if j != i})
        self._marks = {j: len(network.states) + place for place, j in enumerate(marked)}
        self.marks = len(marked)
        self.may_follow_start = any(has_strict_comparison(each.gap) for each in self._actions)

    def for_solver(self) -> list[Event]:
        return [
            Event(functools.partial(self._gap, i), reset=functools.partial(self._reset, i))
            for i in range(len(self._actions))
        ]

    def with_marks(self, x: Array) -> Array:
        """The model's states `(..., m)`, followed by marks that say that no event has come."""
        if not self.marks:
            return x
        return jnp.concatenate([x, jnp.full((*x.shape[:-1], self.marks), _NEVER, x.dtype)], -1)

    def started(self, x: Array, params: Params) -> Array:
        """`x` after the events that come at the very start."""
        if self._true_before.all():
            return x
        t, triggers = jnp.zeros((), x.dtype), [each.trigger for each in self._actions]

        def truths(x: Array) -> Array:
            return Scope(params, x, t).vector(triggers) != 0

        due, cascade = truths(x) & ~self._true_before, Cascade(self._actions)
        return cascade.run(x, params, t, truths, jnp.zeros_like(x), due, jnp.zeros_like(due))[0]

    def _gap(self, event: int, x: Array, params: Params, t: Array) -> Array:
        return Scope(params, x, t).scalar(self._actions[event].gap)

    def _reset(self, event: int, x: Array, params: Params, t: Array) -> Array:
        if len(self._groups[event]) == 1:
            new = Cascade([self._actions[event]]).alone(x, params, t)
        else:
            new = self._after_instant(event, x, params, t)
        if "max" in (gap := self._actions[event].gap).kinds and not states_in(gap):
            # The integrator may call on a window with no length, as in `time >= 1 && time < 1`.
            soon = jax.vmap(lambda width: self._gap(event, x, params, t + width))(self._widths(t))
            new = jnp.where((soon < 0).any() | (self._gap(event, x, params, t) < 0), new, x)
        return jnp.where(t <= x[self._marks[event]], x, new) if event in self._marks else new

    def _widths(self, t: Array) -> Array:
        """Ever longer times by which an event at `t` may have been misplaced by rounding."""
        t, eps = lax.stop_gradient(t), float(jnp.finfo(working_dtype()).eps)
        least, most = _NARROWEST * eps * (t + eps * self._span), eps**0.5 * (t + self._span)
        return least * (most / least) ** jnp.linspace(0, 1, _WIDTHS, dtype=working_dtype())

    def _after_instant(self, event: int, x: Array, params: Params, t: Array) -> Array:
        """The state after the `event`, and after all that it triggers or disturbs."""
        group = self._groups[event]
        actions, is_own = [self._actions[j] for j in group], np.array(group) == event
        here, now, held = lax.stop_gradient((x, t, params))
        rate = jnp.nan_to_num(self._field(here, held, now), posinf=0, neginf=0)

        def truths(x: Array, t: Array) -> Array:
            return Scope(held, x, t).vector([each.gap for each in actions]) < 0

        def turn_true(width: Array) -> Array:
            before = truths(here - width * rate, now - width)
            return ~before & truths(here + width * rate, now + width)

        # The event's time is known only up to rounding. The instant is twice the narrowest interval
        # in which its trigger is seen to turn true. Any other that does so in it is due as well.
        widths = self._widths(now)
        width = 2 * widths[jax.vmap(turn_true)(widths)[:, group.index(event)].argmax()]

        marked = np.array([i for i, j in enumerate(group) if j in self._marks])
        marks = np.array([self._marks[group[i]] for i in marked])
        is_open = jnp.ones(len(group), bool).at[marked].set(now > here[marks])
        new, handled = Cascade(actions).run(
            x,
            params,
            t,
            functools.partial(truths, t=now + width),
            width * rate,
            queued=jnp.asarray(is_own),
            aside=turn_true(width) & is_open & ~is_own,
        )
        until = now + width + MOMENT / _NARROWEST * widths[0]
        return new.at[marks].set(jnp.where(handled[marked], until, new[marks]))


def _action(event: SbmlEvent, network: Network, meanings: Meanings) -> Action:
    place = network.states.index
    with reading(event.label):
        trigger = meanings.during(event.trigger)
        values = {place(key): meanings.during(value) for key, value in event.assignments.items()}
        sizes = {place(key): meanings.during(name(home)) for key, home in network.homes.items()}
        sizes = {state: size for state, size in sizes.items() if states_in(size) & values.keys()}
        gap = gap_of(trigger, meanings.stays)
    return Action(trigger, gap, values, sizes, event.is_persistent, event.uses_trigger_time)


def _fixed_times(action: Action, runs: int) -> set[float] | None:
    """The times at which the event may come in any run, or None unless the files fix them."""
    steps = step_times([action.trigger])
    if steps is None or action.trigger.kinds & {"state", "name"}:
        return None

    def in_run(run: int) -> set[float]:
        pick = rewriter(
            lambda part: pick(part.arguments[part.value[run][0]]) if part.kind == "choice" else None
        )
        return {pick(time).value for time in steps.values()}

    return set().union(*map(in_run, range(runs)))


def _group(first: int, actions: list[Action], times: list[set[float] | None]) -> list[int]:
    """The event `first`, and all that it can trigger or disturb, directly or through others."""

    def may_coincide(other: int) -> bool:
        mine, theirs = times[first], times[other]
        if mine is None or theirs is None:
            return True
        return any(math.isclose(a, b, rel_tol=_APART) for a in mine for b in theirs)

    group, others = [first], set(filter(may_coincide, range(len(actions)))) - {first}
    for member in group:  # The list grows as it is read.
        reached = {other for other in others if actions[member].disturbs(actions[other])}
        group += reached
        others -= reached
    return sorted(group)
