"""The integrator's inputs and results, and helpers for arrays that have an axis of states.

Every array has an axis of states, whose length is 1 if all the states share the array. Callers put
that axis first. Inside the integrator it is last, so that neighbouring states fill a CPU's vectors,
and a state's place along it is its *lane*. The shapes given for a `Control`, a `Job` and a `Run`
leave that axis out.

Besides the letters of `koopjax._types`, shapes in this folder use `L` for the number of lanes, `G`
for the gaps, `k` for the outputs at one time, and `Q` for all the values of one run.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._compiling import LIBRARY_SUM, on_cpu
from koopjax._problem.capture import Program
from koopjax._problem.schedule import Schedule
from koopjax._problem.system import System
from koopjax._types import AnyArray, DType, EitherArray, PyTree, Scalar

Stepper: TypeAlias = ModuleType
"""The module `explicit` or `implicit`.

Each defines `step`, `squared_error`, `step_factor` and `ROUNDING`.
"""

FEW_ROWS = 8
"""The most components that are written out one by one, which lets XLA vectorise over the lanes."""

UNDERFLOW = 0.8
"""A number has all but underflowed if it is below `finfo.tiny ** UNDERFLOW`."""

# With more rows than this, the passes of a loop over them cost more than they save.
_MAX_LOOPED_ROWS = 64


class Control(NamedTuple):
    """The settings that decide how carefully each state is integrated.

    A setting may be a number or any kind of array. The function `control` makes them JAX arrays,
    as the integrator needs.

    Attributes:
        local_tol: The error allowed in one step, relative to the state. Zero leaves a lane idle.
        scale: `(m,)` A component that is smaller than its scale counts as having that size.
        jitter: 0 or 1. With 1, each step gets deliberate noise of several times its rounding. The
            coarse run of a round has jitter, so that the two runs differ where rounding matters.
        max_step_share: The longest step, as a share of its segment.
        max_steps: The number of steps after which a state stops as `POSTPONED`.
        overrun: Until this long after t0, a state goes on past an event that would stop it.
        explicit_steps: How many explicit steps a stiff state would need, or 0 if that is unknown.
        sensitivity_factor: The error allowed in a derivative, as a multiple of `local_tol`. The
            default is loose, because a search needs little accuracy. With infinity, the errors of
            the derivatives do not limit the steps.
    """

    local_tol: EitherArray
    scale: EitherArray
    jitter: EitherArray = 0.0
    max_step_share: EitherArray = 1.0
    max_steps: EitherArray = np.inf
    overrun: EitherArray = -np.inf
    explicit_steps: EitherArray = 0.0
    sensitivity_factor: EitherArray = 100.0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """The user's choices that decide which code is compiled: see `solve`."""

    # True allows only the implicit method, False only the explicit one, and None either.
    stiff: bool | None = None
    check: bool = True  # Whether a second run verifies the first.


class Job(NamedTuple):
    """Everything that the integrator needs: the equations, the times, the states and the settings.

    The same structure also holds *tangents*, which are directions of differentiation. Each array
    then has a further axis of directions, or is None if nothing is differentiated with respect to
    it.
    """

    system: System
    schedule: Schedule
    x: EitherArray  # (m,) The initial state, as a JAX or a NumPy array.
    per_state: EitherArray  # (v,) The values of the parameters that differ between states.
    control: Any  # A `Control`, or None where only the shapes and the times matter.
    options: Options = Options()


class Run(NamedTuple):
    """The result of integrating each state once.

    Each attribute is a JAX array in compiled code, and a NumPy array once it has come to the host.

    Attributes:
        values: `(Q,)` The `T * k` outputs, followed by what the events report: see `Columns`.
        status: A `Status`, or one of the internal outcomes in `status.py`.
        steps: The number of steps tried, accepted or not. If the status is `STIFF`, it is the
            number that the explicit method would need in all.
        reached: The signed time from t0 at which the run stopped.
        last: `(m,)` The state at that time.
        low: `(m,)` Each component's smallest value along the way.
        high: `(m,)` Each component's largest value along the way.
        size: `(k,)` How large each output is along the way.
        course: How often each gap was crossed, for the gaps that may differ between states.
        clearance: How near to zero each of those gaps came, at the moments when a small change
            would have altered its number of crossings.
    """

    values: EitherArray
    status: EitherArray
    steps: EitherArray
    reached: EitherArray
    last: EitherArray
    low: EitherArray
    high: EitherArray
    size: EitherArray
    course: EitherArray
    clearance: EitherArray


class Columns(NamedTuple):
    """The places of the parts of `Run.values`. Without events, all but `outputs` are empty."""

    outputs: slice
    when: slice  # The distance from t0 at which an event stopped the run, or NaN.
    where: slice  # The state at that time.
    counts: slice  # How often each event fired.


def columns_of(system: System, times: int) -> Columns:
    """Return the layout of a run's values, if there are this many output `times`."""
    sizes = 0, times * system.k, bool(system.events), bool(system.events) * system.m, system.events
    return Columns(*itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes))))


class Trial(NamedTuple):
    """One step, before it is accepted or rejected."""

    x: Array  # (m, L) The state at the step's end.
    rate: Array  # (m, L) The field at that state.
    # Estimates of the error, each (m, L), which the stepper's `squared_error` combines.
    errors: tuple[Array, ...]
    increment: Array  # (m, L) The change of the state, before rounding in its sum with the state.
    stages: Array | None = None  # (13, m, L) The field at each stage, if the step is explicit.


class Rate(NamedTuple):
    """The field on all the lanes, as a function of the time in the segment and of the states.

    It takes times `(L,)` and states `(m, L)`, and returns `dx/dt` as `(m, L)`.
    """

    blocks: Callable[[Array, Array], list[Array]]
    """The field's rows in a few blocks, since XLA does not vectorise a loop that joins them."""
    is_held: bool = False  # Whether the field has branches that are held.
    program: Program | None = None  # The captured field's program, if there is one.

    def __call__(self, t: Array, x: Array) -> Array:
        """Return the field `(m, L)`, with its blocks joined."""
        return jnp.concatenate(self.blocks(t, x))


def shared(tree: PyTree) -> PyTree:
    """Give each array a first axis of length 1, which marks it as shared by all the states."""
    return jax.tree.map(lambda leaf: leaf[None], tree)


def control(local_tol: Scalar, scale: AnyArray, **others: Any) -> Control:
    """Build a `Control` of arrays in the working dtype, each with a first axis of states.

    Each setting is either one value for all the states, or an array with a value for each.
    """
    dtype = working_dtype()
    fields = Control(local_tol, scale, **others)._asdict().items()
    trailing_shapes = {"scale": (np.shape(scale)[-1],)}
    return Control(
        *(
            jnp.asarray(value, dtype).reshape(-1, *trailing_shapes.get(name, ()))
            for name, value in fields
        )
    )


def across_lanes(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Apply a function of one state to all the lanes, which are the last axis of every array.

    An argument whose last axis has length 1 is shared, and is not copied for each lane.
    """
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(arguments))
    axes = jax.tree.map(lambda leaf: -1 if leaf.shape[-1] > 1 else None, arguments)
    squeezed = jax.tree.map(lambda leaf: leaf if leaf.shape[-1] > 1 else leaf[..., 0], arguments)
    if lanes == 1:
        return jax.tree.map(lambda result: result[..., None], function(*squeezed))
    return jax.vmap(function, axes, -1)(*squeezed)


def by_rows(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Apply an elementwise function to arrays `(G, L)`, one row at a time.

    On a CPU this is a loop, so that each result is computed once and on whole vectors of lanes.
    Outside a loop, XLA would repeat the function in each use of a result, and for one lane at a
    time.
    """
    if not on_cpu() or len(jax.tree.leaves(arguments)[0]) > _MAX_LOOPED_ROWS:
        return jax.vmap(function)(*arguments)
    return lax.map(lambda row: function(*row), arguments)


def uneven(count: int, dtype: DType) -> np.ndarray:
    """Return `(count, 1)` weights between 0.5 and 1, all different, so that terms do not cancel."""
    # Multiples of the golden fraction, 0.618, spread out well when they are taken modulo 0.5.
    return (1 - np.arange(count)[:, None] * 0.618 % 0.5).astype(dtype)


def over_rows(join: Callable[[Array, Array], Array], x: Array, *, few: int = FEW_ROWS) -> Array:
    """Reduce `x` from `(m, L)` to `(L,)`, in the way that XLA compiles best for its size.

    Args:
        join: `jnp.add`, or `jnp.maximum` for numbers that are not negative.
        x: The rows to reduce.
        few: Up to this many rows are written out one by one.
    """
    if len(x) <= max(few, 1):
        rows = (lax.index_in_dim(x, i, keepdims=False) for i in range(len(x)))
        return functools.reduce(join, rows)
    if not on_cpu() or x.size >= LIBRARY_SUM or len(x) > _MAX_LOOPED_ROWS:
        return x.sum(0) if join is jnp.add else x.max(0)
    # XLA would fuse all that leads to `x` into a short reduction, and compute it a lane at a time.
    return lax.scan(lambda total, row: (join(total, row), None), jnp.zeros_like(x[0]), x)[0]


def largest(x: Array, *, few: int = FEW_ROWS) -> Array:
    """Return each lane's largest entry of `x`, `(m, L)`, which must not be negative."""
    return over_rows(jnp.maximum, x, few=few)


def mean(x: Array) -> Array:
    """Return each lane's mean of `x`, `(m, L)`."""
    return over_rows(jnp.add, x) * (1 / len(x))


def mean_square(x: Array) -> Array:
    """Return each lane's mean of the squares of `x`, `(m, L)`."""
    return mean(x * x)
