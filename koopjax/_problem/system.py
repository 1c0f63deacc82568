"""A user's field, observables and event, captured as one pytree that compiled code can take."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import nan_unless, working_dtype
from koopjax._problem.capture import Captured, capture
from koopjax._problem.inputs import Inputs
from koopjax._problem.integers import with_integers
from koopjax._problem.parameters import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """The functions of one state `x`, `(m,)`.

    Each takes `own`, `(v,)`: that state's own values of the parameters that vary between states.
    """

    numbers: tuple[Any, ...]  # The arrays in params: see `Layout.arrays`.
    field: Captured
    observer: Captured | None
    event: Captured | None

    @property
    def m(self) -> int:
        return self.field.program.size

    @property
    def k(self) -> int:
        """The number of outputs at each time."""
        return (self.observer or self.field).program.size

    @property
    def is_smooth(self) -> bool:
        """False if the motion may have a kink or a jump in the state or in `own`."""
        return not any(f.program.switches_on(0, 1) for f in self.functions)

    @property
    def has_smooth_field(self) -> bool:
        """False if the field may have a kink or a jump in the state or in time."""
        return not self.field.program.switches_on(0, -1)

    @property
    def functions(self) -> list[Captured]:
        return [f for f in (self.field, self.observer, self.event) if f is not None]

    def rate(self, x: Array, own: Array, context: Array, since: Array) -> Array:
        """`dx/dt`, at the signed time `since` the start of the segment with this `context`."""
        return self.field(x, own, self.numbers, context, since)

    def observe(self, x: Array, own: Array) -> Array:
        return x if self.observer is None else self.observer(x, own, self.numbers)

    def gap(self, x: Array, own: Array) -> Array:
        """The event's function."""
        assert self.event is not None
        return self.event(x, own, self.numbers)


def capture_system(
    f: Callable[..., Any],
    layout: Layout,
    m: int,
    inputs: Inputs,
    own: tuple[int, ...] = (),
    observe: Callable[..., Any] | None = None,
    event: Callable[..., Any] | None = None,
    observer_name: str = "observables",
) -> System:
    """Check and capture the functions. The layout's entries at `own` vary between states."""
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
                f"({m},). It must return one real derivative for each component of the state."
            )
        return value

    def observed(x: Array, params: Any) -> Array:
        parts = jax.tree.leaves(call_on_state(observe, observer_name, x, params))
        if not parts or any(jnp.ndim(part) > 1 or jnp.iscomplexobj(part) for part in parts):
            raise ValueError(f"{observer_name} must return a real vector, but it returns {parts}.")
        return jnp.hstack(parts)

    def gap(x: Array, params: Any) -> Array:
        value = jnp.asarray(call_on_state(event, "event", x, params))
        if value.size != 1 or value.dtype == bool or jnp.iscomplexobj(value):
            raise ValueError(
                f"event must return one real number that falls through zero, but it returns "
                f"{value.dtype} of shape {value.shape}. For x[0] < 1, return x[0] - 1. For the "
                "first of several events, return their minimum."
            )
        return value.reshape(())

    x, clock = np.zeros(m, dtype), (np.zeros(inputs.width, dtype), np.zeros((), dtype))
    return System(
        layout.arrays(),
        capture_with_params(rate, layout, own, x, *clock),
        None if observe is None else capture_with_params(observed, layout, own, x),
        None if event is None else capture_with_params(gap, layout, own, x),
    )


def capture_with_params(
    function: Callable[..., Array], layout: Layout, own: tuple[int, ...], x: Any, *rest: Any
) -> Captured:
    """`function(x, params, *rest)`, as a function of `x`, `own`, the numbers and the rest."""
    function = with_integers(function, layout, own)

    def flat(x: Array, values: Array, numbers: tuple[Array, ...], *rest: Any) -> Array:
        return function(x, layout.overridden(numbers, own, values), *rest).astype(x.dtype)

    def with_flags_fixed(x: Array, values: Array, numbers: tuple[Array, ...], *rest: Any) -> Array:
        # The function branches or indexes on its flags, so it holds for these values alone.
        count = len(layout.shapes)
        same = map(jnp.array_equal, numbers[count:], arrays[count:])
        return nan_unless(jnp.array(list(same)).all(), flat(x, values, numbers[:count], *rest))

    arrays = layout.arrays()
    examples = x, np.zeros(len(own), x.dtype), arrays, *rest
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


def call_on_state(function: Any, name: str, x: Array, params: Any) -> Any:
    """`function(x, params)` if it requires two arguments, and `function(x)` otherwise."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of one state, such as lambda x: x[0].")
    try:
        inspect.signature(function).bind(x)
    except TypeError:
        return function(x, params)
    except ValueError:  # A built-in function that does not tell.
        pass
    return function(x)
