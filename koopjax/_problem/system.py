"""A user's field, observables and event, captured as one pytree that compiled code can take."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import nan_unless, refuse_complex, working_dtype
from koopjax._problem.branches import Holder
from koopjax._problem.capture import Captured, capture
from koopjax._problem.events import (
    Triggers,
    as_events,
    call_on_state,
    trigger_reset,
    trigger_values,
)
from koopjax._problem.inputs import Inputs
from koopjax._problem.integers import with_integers
from koopjax._problem.parameters import Layout
from koopjax._problem.switches import Switches, fixed_switches, held, switches_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """The functions of one state `x`, `(m,)`.

    Each takes `per_state`, `(v,)`: that state's values of the parameters that vary between states.
    """

    numbers: tuple[Any, ...]  # The arrays in params: see `Layout.arrays`.
    field: Captured
    observer: Captured | None
    triggers: Triggers | None
    has_clock: bool = dataclasses.field(metadata={"static": True})
    """Whether the field reads the time itself, and not only the time since its segment began."""
    order: int = dataclasses.field(default=0, metadata={"static": True})
    """That of the derivatives which are wanted. From 2 on, every kink counts, however many."""

    @property
    def m(self) -> int:
        return self.field.program.size

    @property
    def k(self) -> int:
        """The number of outputs at each time."""
        return (self.observer or self.field).program.size

    @property
    def events(self) -> int:
        """How many the user gave."""
        return 0 if self.triggers is None else len(self.triggers.stops)

    @property
    def has_resets(self) -> bool:
        return self.triggers is not None and self.triggers.reset is not None

    @property
    def reads_time(self) -> bool:
        """Whether anything but the field does."""
        return any(function.program.reads_time for function in self.functions[1:])

    @property
    def needs_clock(self) -> bool:
        """Whether its schedule must have a `Clock`."""
        return self.has_clock or self.triggers is not None or self.reads_time

    @functools.cached_property
    def switches(self) -> Switches:
        """Those of the field."""
        return switches_of(self.field.program, self.order > 1)

    @functools.cached_property
    def varies(self) -> tuple[bool, ...]:
        """For each gap, whether it may differ between states.

        The field's gaps come first, then those inside the triggers, then the triggers' own.
        """
        if self.triggers is None:
            return self.switches.varies
        program = self.triggers.values.program
        return self.switches.varies + switches_of(program, True).varies + (True,) * program.size

    @property
    def is_smooth(self) -> bool:
        """Whether the outputs are certainly smooth in the initial state and in `per_state`.

        It is read from the programs alone, so it holds for any parameters, and under `jit`.
        """
        observed = Switches() if self.observer is None else switches_of(self.observer.program, True)
        in_observer = any(observed.varies) or observed.fixed or observed.has_hidden
        in_motion = any(self.varies) or self.has_fixed_switches or self.has_hidden_switches
        return not (in_motion or in_observer)

    @property
    def has_fixed_switches(self) -> bool:
        """Whether the motion has switches on `per_state` alone: see `fixed_switches`."""
        return any(switches.fixed for _, switches in self._motion)

    @property
    def has_hidden_switches(self) -> bool:
        """Whether states may move on different branches, with no gap of any kind to show it."""
        if self.triggers is not None and self.triggers.reset is not None:
            # Nothing watches a reset's gaps. Even its time is each state's own.
            in_reset = switches_of(self.triggers.reset.program, True)
            if in_reset.varies or in_reset.is_loose:
                return True
        return any(switches.has_hidden for _, switches in self._motion)

    @property
    def _motion(self) -> list[tuple[Captured, Switches]]:
        """The functions that move the state, each with its switches."""
        triggers = () if self.triggers is None else (self.triggers.values, self.triggers.reset)
        others = [(f, switches_of(f.program, True)) for f in triggers if f is not None]
        return [(self.field, self.switches), *others]

    def fixed_switches(self, x: Array, per_state: Array) -> Array:
        """`(2 G,)` the gaps of the switches on `per_state` alone, followed by their counts.

        Two states take the same branches there if, and only if, their counts are equal.
        """
        found = [fixed_switches(*each, (x, per_state, self.numbers)) for each in self._motion]
        gaps, counts = zip(*found, strict=True)
        return jnp.concatenate([*gaps, *counts])

    @property
    def functions(self) -> list[Captured]:
        triggers = () if self.triggers is None else (self.triggers.values, self.triggers.reset)
        return [f for f in (self.field, *triggers, self.observer) if f is not None]

    def rate(
        self, x: Array, per_state: Array, context: Array, since: Array, counts: Array | None = None
    ) -> Array:
        """`dx/dt`, at the signed time `since` the start of the segment with this `context`.

        With the `counts` of the gaps, every branch is held.
        """
        arguments = x, per_state, self.numbers, context, since
        if counts is None:
            return self.field(*arguments)
        return held(self.field, self.switches, arguments, Holder(counts, None, counts.dtype))

    def gaps(
        self,
        x: Array,
        per_state: Array,
        clock: tuple[Array, ...],
        counts: Array,
        gap_noise: Array | None,
    ) -> tuple[list[Array], list[Array]]:
        """The gaps, and the counts that were used, each in some blocks: see `Holder`.

        The `clock` is the context, the time since its start, the run's number, and the time.
        """
        holder, common = Holder(counts, gap_noise, counts.dtype), (x, per_state, self.numbers)
        held(self.field, self.switches, (*common, *clock[:2]), holder, value=False)
        if (triggers := self.triggers) is not None:
            inside = switches_of(triggers.values.program, True)
            values = held(triggers.values, inside, (*common, *clock[2:]), holder)
            # A function that starts at zero has yet to reach the side from which it could fire.
            rises = np.pad(np.array(triggers.directions) == 1, (0, len(values) - self.events))
            holder.side(values, (values > 0) | ((values == 0) & rises))
        return holder.gaps, holder.counts

    def reset(self, x: Array, per_state: Array, passed: Array, run: Array, t: Array) -> Array:
        """The state after the triggers that `passed`: see `Triggers`."""
        assert self.triggers is not None and self.triggers.reset is not None
        return self.triggers.reset(x, per_state, self.numbers, passed, run, t)

    def observe(self, x: Array, per_state: Array, t: Array | None = None) -> Array:
        """The time may be left out unless the system `reads_time`."""
        t = jnp.full((), jnp.nan, x.dtype) if t is None else t
        return x if self.observer is None else self.observer(x, per_state, self.numbers, t)


def capture_system(
    f: Callable[..., Any],
    layout: Layout,
    m: int,
    inputs: Inputs,
    per_state: tuple[int, ...] = (),
    observe: Callable[..., Any] | None = None,
    event: Any = None,
    doses: Sequence[Any] = (),
    observer_name: str = "observables",
) -> System:
    """Check and capture the functions. The layout's entries at `per_state` vary between states.

    `doses` has, for each run or for all, a function of the parameters that gives `Jumps`, or None.
    """
    if not callable(f):
        raise TypeError(f"the field must be a function f(x, params), not {type(f).__name__}.")
    dtype = working_dtype()

    def rate(x: Array, params: Any, context: Array, since: Array) -> Array:
        drive = (inputs.read(context, since),) if inputs.width else ()
        try:
            result = f(x, params, *drive)
        except TypeError as error:
            if "positional argument" not in str(error):
                raise
            raise TypeError(
                f"the field is called as f(x, params{', u' * len(drive)}), and takes u only when "
                f"inputs= is given: {error}"
            ) from error
        if result is None or isinstance(result, dict):
            raise TypeError(
                f"the field returned {type(result).__name__}. It must return an array or a list, "
                "with one derivative for each component of the state."
            )
        value = jnp.asarray(result)
        if value.shape != (m,) or jnp.iscomplexobj(value):
            raise ValueError(
                f"the field returned {value.dtype} of shape {value.shape} for a state of shape "
                f"({m},). It must return one real derivative for each component of the state. "
                "For a complex state in solve, make x0 complex."
            )
        return value

    x, time, events, triggers = np.zeros(m, dtype), np.zeros((), dtype), as_events(event), None
    field = capture_with_params(rate, layout, per_state, x, np.zeros(inputs.width, dtype), time)
    if events or any(doses):
        values = functools.partial(trigger_values, events, doses)
        captured, reset = capture_with_params(values, layout, per_state, x, time, time), None
        if captured.program.size > sum(each.reset is None for each in events):
            change, passed = (
                functools.partial(trigger_reset, events, doses),
                np.zeros(captured.program.size, dtype),
            )
            reset = capture_with_params(change, layout, per_state, x, passed, time, time)
        kinds = tuple(int(e.direction) for e in events), tuple(e.reset is None for e in events)
        triggers = Triggers(captured, reset, *kinds) if captured.program.size else None
    observer = (
        None if observe is None else capture_observer(observe, layout, m, per_state, observer_name)
    )
    return System(layout.arrays(), field, observer, triggers, inputs.are_functions)


def capture_observer(
    observe: Callable[..., Any],
    layout: Layout,
    m: int,
    per_state: tuple[int, ...],
    name: str = "observables",
) -> Captured:
    """Check and capture observables, as a function of `x`, `per_state`, the numbers and the time."""

    def observed(x: Array, params: Any, t: Array) -> Array:
        parts = jax.tree.leaves(call_on_state(observe, name, x, params, t))
        if not parts or any(jnp.ndim(part) > 1 or jnp.iscomplexobj(part) for part in parts):
            raise ValueError(f"{name} must return a real vector, but it returns {parts}.")
        return jnp.hstack(parts)

    dtype = working_dtype()
    return capture_with_params(observed, layout, per_state, np.zeros(m, dtype), np.zeros((), dtype))


def capture_with_params(
    function: Callable[..., Array], layout: Layout, per_state: tuple[int, ...], x: Any, *rest: Any
) -> Captured:
    """`function(x, params, *rest)`, as a function of `x`, `per_state`, the numbers and the rest."""
    function = with_integers(function, layout, per_state)

    def flat(x: Array, values: Array, numbers: tuple[Array, ...], *rest: Any) -> Array:
        result = function(x, layout.overridden(numbers, per_state, values), *rest)
        refuse_complex("what a function of the parameters returns", result)
        return result.astype(x.dtype)

    def with_flags_fixed(x: Array, values: Array, numbers: tuple[Array, ...], *rest: Any) -> Array:
        # The function branches or indexes on its flags, so it holds for these values alone.
        count = len(layout.shapes)
        same = map(jnp.array_equal, numbers[count:], arrays[count:])
        return nan_unless(jnp.array(list(same)).all(), flat(x, values, numbers[:count], *rest))

    arrays = layout.arrays()
    examples = x, np.zeros(len(per_state), x.dtype), arrays, *rest
    if len(arrays) > len(layout.shapes):
        with contextlib.suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            return capture(flat, *examples)
    try:
        return capture(with_flags_fixed if len(arrays) > len(layout.shapes) else flat, *examples)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "the field and its inputs must be traceable: use jax.numpy in place of numpy and "
            "math, and jnp.where in place of if."
        ) from error
