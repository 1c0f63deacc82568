"""A user's field, observables and events, captured as one pytree that compiled code can take.

The user's functions take a pytree of parameters. Their captures take two arguments in its place:
`per_state`, a vector of the entries that differ between states, and `numbers`, the arrays that all
states share. So `vmap` can map over the first and leave the second alone, and new values of either
need no new compilation.
"""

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
    Doses,
    Event,
    StateFunction,
    Triggers,
    as_events,
    call_on_state,
    trigger_reset,
    trigger_values,
)
from koopjax._problem.inputs import Inputs
from koopjax._problem.integers import with_integers
from koopjax._problem.parameters import Layout
from koopjax._problem.switches import Switches, fixed_switches, held, record_gaps, switches_of
from koopjax._types import AnyArray, Field, Observable, Params, StateVector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """The captured functions of one state `x` `(m,)`, and the parameters that all states share.

    Each method that takes `x` also takes `per_state`, a vector of that state's values of the
    parameters that differ between states.

    Attributes:
        numbers: The arrays in the parameters: see `Layout.arrays`.
        field: The right-hand side: see `rate`.
        observer: The observables, or None if the output is the state itself.
        triggers: The events and the doses, or None if there are none.
        has_clock: Whether the field reads the time itself, and not only the time since its segment
            began. It does if its inputs are functions.
        order: The order of the derivatives that are wanted. From 2 on, every kink is held, however
            many there are.
    """

    numbers: tuple[Any, ...]
    field: Captured
    observer: Captured | None
    triggers: Triggers | None
    has_clock: bool = dataclasses.field(metadata={"static": True})
    order: int = dataclasses.field(default=0, metadata={"static": True})

    @property
    def m(self) -> int:
        """The number of components of the state."""
        return self.field.program.size

    @property
    def k(self) -> int:
        """The number of outputs at each time."""
        return (self.observer or self.field).program.size

    @property
    def events(self) -> int:
        """The number of events that the user gave, which does not count doses."""
        return 0 if self.triggers is None else len(self.triggers.stops)

    @property
    def has_resets(self) -> bool:
        """Whether some event or dose changes the state, and lets it go on."""
        return self.triggers is not None and self.triggers.reset is not None

    @property
    def reads_time(self) -> bool:
        """Whether a trigger or the observer reads the time. For the field, see `has_clock`."""
        return any(function.program.reads_time for function in self.functions[1:])

    @property
    def needs_clock(self) -> bool:
        """Whether the system's schedule must have a `Clock`."""
        return self.has_clock or self.triggers is not None or self.reads_time

    @functools.cached_property
    def switches(self) -> Switches:
        """The switches of the field."""
        return switches_of(self.field.program, every_kink=self.order > 1)

    @functools.cached_property
    def varies(self) -> tuple[bool, ...]:
        """For each held gap, whether it may differ between states.

        The field's gaps come first, then those of the switches inside the triggers' functions, and
        then one for each trigger itself.
        """
        if self.triggers is None:
            return self.switches.varies
        program = self.triggers.values.program
        inside = switches_of(program, every_kink=True)
        return self.switches.varies + inside.varies + (True,) * program.size

    @property
    def is_small(self) -> bool:
        """Whether all the functions are small and need no library: see `Program.is_small`."""
        return all(function.program.is_small for function in self.functions)

    @property
    def is_smooth(self) -> bool:
        """Whether the outputs are certainly smooth in the initial state and in `per_state`.

        It is read from the programs alone, so it holds for any parameters, and under `jit`.
        """
        observed = Switches()
        if self.observer is not None:
            observed = switches_of(self.observer.program, every_kink=True)
        in_observer = any(observed.varies) or observed.fixed or observed.has_hidden
        in_motion = any(self.varies) or self.has_fixed_switches or self.has_hidden_switches
        return not (in_motion or in_observer)

    @property
    def has_fixed_switches(self) -> bool:
        """Whether the motion has switches on `per_state` alone: see `fixed_switches`."""
        return any(switches.fixed for _, switches in self._motion_functions)

    @property
    def has_hidden_switches(self) -> bool:
        """Whether states may move on different branches, with no gap of any kind to show it."""
        if self.triggers is not None and self.triggers.reset is not None:
            # Nothing watches the gaps inside a reset. Even a switch on the time may differ there,
            # since each state is reset at a time of its own.
            in_reset = switches_of(self.triggers.reset.program, every_kink=True)
            if in_reset.varies or in_reset.is_loose:
                return True
        return any(switches.has_hidden for _, switches in self._motion_functions)

    @property
    def _motion_functions(self) -> list[tuple[Captured, Switches]]:
        """The functions that move the state, each with its switches."""
        triggers = () if self.triggers is None else (self.triggers.values, self.triggers.reset)
        others = [(f, switches_of(f.program, every_kink=True)) for f in triggers if f is not None]
        return [(self.field, self.switches), *others]

    def fixed_switches(self, x: StateVector, per_state: Array) -> Array:
        """Return the gaps of the switches on `per_state` alone, followed by their counts.

        The two halves are equally long. Two states take the same branches at these switches if, and
        only if, their counts are equal.
        """
        arguments = x, per_state, self.numbers
        parts = [fixed_switches(f, switches, arguments) for f, switches in self._motion_functions]
        gaps, counts = zip(*parts, strict=True)
        return jnp.concatenate([*gaps, *counts])

    @property
    def functions(self) -> list[Captured]:
        """All the captured functions: the field, then any for the triggers, then any observer."""
        triggers = () if self.triggers is None else (self.triggers.values, self.triggers.reset)
        return [f for f in (self.field, *triggers, self.observer) if f is not None]

    def rate(
        self,
        x: StateVector,
        per_state: Array,
        context: Array,
        since: Array,
        counts: Array | None = None,
    ) -> StateVector:
        """Return `dx/dt`, at the signed time `since` the start of the segment with this `context`.

        If the `counts` of the gaps are given, each switch is held on the branch that they give.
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
        """Return the held gaps, and the counts that were used, in the order of `varies`.

        Each is a list of blocks, which the caller joins.

        Args:
            clock: The segment's context, the time since its start, the run's number, and the time.
            counts: How often each gap has been crossed.
            gap_noise: None to hold every branch, or else how near zero each gap must be for its
                branch to be held: see `Holder`.
        """
        holder, common = Holder(counts, gap_noise, counts.dtype), (x, per_state, self.numbers)
        record_gaps(self.field, self.switches, (*common, *clock[:2]), holder)
        if (triggers := self.triggers) is not None:
            inside = switches_of(triggers.values.program, every_kink=True)
            values = held(triggers.values, inside, (*common, *clock[2:]), holder)
            # A function that starts at zero has yet to reach the side from which it could fire.
            rises = np.pad(np.array(triggers.directions) == 1, (0, len(values) - self.events))
            holder.hold_flag(values, (values > 0) | ((values == 0) & rises))
        return holder.gaps, holder.counts

    def reset(self, x: Array, per_state: Array, passed: Array, run: Array, t: Array) -> Array:
        """Return the state after the triggers that have just fired: see `trigger_reset`."""
        assert self.triggers is not None and self.triggers.reset is not None
        return self.triggers.reset(x, per_state, self.numbers, passed, run, t)

    def observe(self, x: Array, per_state: Array, t: Array | None = None) -> Array:
        """Return the outputs `(k,)` of a state. `t` is needed only if the system `reads_time`."""
        t = jnp.full((), jnp.nan, x.dtype) if t is None else t
        return x if self.observer is None else self.observer(x, per_state, self.numbers, t)


def capture_system(
    f: Field,
    layout: Layout,
    m: int,
    inputs: Inputs,
    per_state: tuple[int, ...] = (),
    observe: Observable | None = None,
    event: Event | StateFunction | Sequence[Event | StateFunction] | None = None,
    doses: Doses = (),
    observer_name: str = "observables",
) -> System:
    """Check and capture a user's functions, for states of `m` components.

    Args:
        per_state: The entries of the layout's vector that differ between states.
        doses: For each run or for all, a function of the parameters that gives `Jumps`, or None.
        observer_name: What an error message calls `observe`.
    """
    if not callable(f):
        raise TypeError(f"the field must be a function f(x, params), not {type(f).__name__}.")
    dtype = working_dtype()

    def rate(x: StateVector, params: Params, context: Array, since: Array) -> StateVector:
        """Call the user's field, with its input if it has one, and check the result."""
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
        # `time` is the example of a float for both the run's number and the time.
        captured, reset = capture_with_params(values, layout, per_state, x, time, time), None
        # A reset is needed unless every trigger is an event that stops the state.
        if captured.program.size > sum(e.reset is None for e in events):
            change = functools.partial(trigger_reset, events, doses)
            passed = np.zeros(captured.program.size, dtype)
            reset = capture_with_params(change, layout, per_state, x, passed, time, time)
        directions = tuple(int(e.direction) for e in events)
        stops = tuple(e.reset is None for e in events)
        triggers = Triggers(captured, reset, directions, stops) if captured.program.size else None
    observer = (
        None if observe is None else capture_observer(observe, layout, m, per_state, observer_name)
    )
    return System(layout.arrays(), field, observer, triggers, has_clock=inputs.are_functions)


def capture_observer(
    observe: Observable,
    layout: Layout,
    m: int,
    per_state: tuple[int, ...],
    name: str = "observables",
) -> Captured:
    """Check and capture observables, as a function of `(x, per_state, numbers, t)`.

    `name` is what an error message calls them.
    """

    def observed(x: StateVector, params: Params, t: Array) -> Array:
        parts = jax.tree.leaves(call_on_state(observe, name, x, params, t))
        if not parts or any(jnp.ndim(part) > 1 or jnp.iscomplexobj(part) for part in parts):
            raise ValueError(f"{name} must return a real vector, but it returns {parts}.")
        return jnp.hstack(parts)

    dtype = working_dtype()
    return capture_with_params(observed, layout, per_state, np.zeros(m, dtype), np.zeros((), dtype))


def capture_with_params(
    function: Callable[..., Array],
    layout: Layout,
    per_state: tuple[int, ...],
    x: AnyArray,
    *others: AnyArray,
) -> Captured:
    """Capture `function(x, params, *others)` as a function of `(x, per_state, numbers, *others)`.

    *Flags*, the arrays of booleans among the parameters, are traced if the function allows it.
    Otherwise they keep their present values, and the capture gives NaN for any other values.

    Args:
        per_state: The entries of the layout's vector that differ between states.
        x: An example of the first argument. The result takes its dtype.
        others: Examples of the arguments that follow the parameters.
    """
    function = with_integers(function, layout, per_state)

    def on_arrays(x: Array, values: Array, numbers: tuple[Array, ...], *others: Array) -> Array:
        """Call `function`, on parameters rebuilt from `numbers` and the per-state `values`."""
        result = function(x, layout.overridden(numbers, per_state, values), *others)
        refuse_complex("what a function of the parameters returns", result)
        return result.astype(x.dtype)

    def with_flags_fixed(
        x: Array, values: Array, numbers: tuple[Array, ...], *others: Array
    ) -> Array:
        """Call `function` with the flags as they are now, and give NaN if they have changed."""
        # The function branches or indexes on its flags, so it holds for these values alone.
        count = len(layout.shapes)
        are_unchanged = map(jnp.array_equal, numbers[count:], arrays[count:])
        return nan_unless(
            jnp.array(list(are_unchanged)).all(), on_arrays(x, values, numbers[:count], *others)
        )

    arrays = layout.arrays()
    examples = x, np.zeros(len(per_state), x.dtype), arrays, *others
    if len(arrays) > len(layout.shapes):  # The arrays beyond the numeric leaves are flags.
        with contextlib.suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            return capture(on_arrays, *examples)
    try:
        return capture(
            with_flags_fixed if len(arrays) > len(layout.shapes) else on_arrays, *examples
        )
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "the field and its inputs must be traceable: use jax.numpy in place of numpy and "
            "math, and jnp.where in place of if."
        ) from error
