"""The types of the arguments that `fit` and `objective` accept in several forms."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from koopjax._problem.events import Event
from koopjax._problem.jumps import Jumps
from koopjax._problem.signal import Signal
from koopjax._types import ArrayLike, Params, PyTree

InitialStates: TypeAlias = ArrayLike | Callable[[Params], ArrayLike] | None
"""States `(m,)` or `(N, m)`, a function `x0(params)`, or None to take them from the data."""

Sigma: TypeAlias = ArrayLike | Callable[..., ArrayLike] | None
"""The noise: numbers, a function `sigma(y, params)` or `sigma(y, params, t)`, or None."""

LossChoice: TypeAlias = str | Sequence[str | None] | None
"""The name of a loss, a list with a name or None for each channel, or None for least squares."""

Selection: TypeAlias = PyTree
"""Some of the parameters: a name, a list of names, a pytree of flags like `params`, or None."""

PriorFunction: TypeAlias = Callable[[Params], ArrayLike]
"""A function of the parameters that returns minus their log density."""

_Input: TypeAlias = Signal | Callable[..., ArrayLike] | None
InputsArgument: TypeAlias = _Input | Sequence[_Input]
"""A `Signal`, a function `u(t)` or None, for all the runs or in a list with one for each."""

_Jumps: TypeAlias = Jumps | Callable[[Params], Jumps] | None
JumpsArgument: TypeAlias = _Jumps | Sequence[_Jumps]
"""A `Jumps`, a function that returns one, or None, for all the runs or in a list for each."""

EventArgument: TypeAlias = Event | Sequence[Event] | None
"""An event, a list of events, or None."""
