"""What goes into the integrator, and what comes out.

Every array has an axis of states, whose length is 1 if all the states share it. Callers put that
axis first. Inside the integrator it is last, so that neighbouring states fill a CPU's vectors, and
a state's place along it is its *lane*.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._compiling import LIBRARY_SUM, on_cpu
from koopjax._problem.schedule import Schedule
from koopjax._problem.system import System

FEW_ROWS = 8
"""Up to so many components are written out one by one, which lets XLA vectorise over the lanes."""

UNDERFLOW = 0.8
"""A number below this power of the least float has all but underflowed."""

_LOOPED_ROWS = 64  # With more, the passes of a loop over the components cost more than they save.


class Control(NamedTuple):
    """How carefully each state is integrated."""

    local_tol: Any  # The error allowed in a step, relative to the state. Zero leaves a lane idle.
    scale: Any  # (m,) A component below its scale counts as having that size.
    jitter: Any = 0.0  # 1 adds noise to each step on purpose, several times its rounding.
    max_step_share: Any = 1.0  # The longest step, as a share of its segment.
    max_steps: Any = np.inf  # The steps after which a state is postponed.
    overrun: Any = -np.inf  # Until this long after t0, a state goes on past its event.
    explicit_steps: Any = 0.0  # The explicit steps that a stiff state would need, if that is known.
    sensitivity_factor: Any = (
        100.0  # The error allowed in a derivative, over the level. A search needs little.
    )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """The user's choices that decide which code is compiled: see `solve`."""

    stiff: bool | None = None  # True for the implicit method alone, and False for the explicit one.
    check: bool = True  # Whether a second run verifies the first.


class Job(NamedTuple):
    system: System
    schedule: Schedule
    x: Any  # (m,) Initial states.
    per_state: Any  # (v,) Each state's own parameters.
    control: Any  # A `Control`. None where only the shapes and the times matter.
    options: Options = Options()


class Run(NamedTuple):
    values: Any  # (T k,) The outputs. With events, see `Columns`.
    status: Any  # A `Status`, or another outcome from `status`.
    steps: Any  # Those tried, accepted or not. If it is `STIFF`, those that it would need.
    reached: Any  # The signed time from t0 at which it stopped...
    last: Any  # (m,) ...and the state there.
    low: Any  # (m,) Each component's extremes along the way.
    high: Any
    size: Any  # (k,) How large each output is along the way.
    # For each gap that may differ between states:
    course: Any  # How often it was crossed...
    clearance: Any  # ...and how near to zero it came where a small change would alter that.


class Columns(NamedTuple):
    """Where each thing is among a run's values. All but the first are empty without events."""

    outputs: slice
    when: slice  # The distance from t0 at which an event stopped it, or NaN...
    where: slice  # ...and the state there.
    counts: slice  # How often each event came.


def columns_of(system: System, times: int) -> Columns:
    sizes = 0, times * system.k, bool(system.events), bool(system.events) * system.m, system.events
    return Columns(*itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes))))


class Trial(NamedTuple):
    """One step, before it is accepted or rejected."""

    x: Array  # (m, L) The state at its end...
    rate: Array  # (m, L) ...and the field there.
    errors: tuple[Array, ...]  # Each (m, L). What the stepper's `error` combines.
    move: Array  # (m, L) The change of the state, before its sum with the state was rounded.
    stages: Any = None


class Rate(NamedTuple):
    """The field on all lanes, from the time within the segment `(L,)` and the states `(m, L)`."""

    blocks: Callable[[Array, Array], list[Array]]
    """Its rows, in a few blocks. XLA does not vectorise a loop that also joins them."""
    is_held: bool = False  # Whether it has branches that are held.
    program: Any = None  # The field's `Program`, if it has one.

    def __call__(self, t: Array, x: Array) -> Array:
        return jnp.concatenate(self.blocks(t, x))


def shared(tree: Any) -> Any:
    """`tree`, with the first axis that makes it the same for all states."""
    return jax.tree.map(lambda leaf: leaf[None], tree)


def control(local_tol: Any, scale: Any, **others: Any) -> Control:
    """A `Control` from numbers for all the states, or arrays with one for each."""
    dtype = working_dtype()
    fields = Control(local_tol, scale, **others)._asdict().items()
    width = {"scale": (np.shape(scale)[-1],)}
    return Control(*(jnp.asarray(v, dtype).reshape(-1, *width.get(n, ())) for n, v in fields))


def across_lanes(function: Callable[..., Any], *arguments: Any) -> Any:
    """A function of one state, on all the lanes."""
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(arguments))
    axes = jax.tree.map(lambda leaf: -1 if leaf.shape[-1] > 1 else None, arguments)
    alone = jax.tree.map(lambda leaf: leaf if leaf.shape[-1] > 1 else leaf[..., 0], arguments)
    if lanes == 1:
        return jax.tree.map(lambda result: result[..., None], function(*alone))
    return jax.vmap(function, axes, -1)(*alone)


def by_rows(function: Callable[..., Any], *arguments: Any) -> Any:
    """An elementwise function of arrays `(G, L)`, computed once and on whole vectors of lanes.

    Outside a loop, XLA would repeat it in each use of a result, and for one lane at a time.
    """
    if not on_cpu() or len(jax.tree.leaves(arguments)[0]) > _LOOPED_ROWS:
        return jax.vmap(function)(*arguments)
    return lax.map(lambda row: function(*row), arguments)


def uneven(count: int, dtype: Any) -> np.ndarray:
    """`(count, 1)` weights between a half and one, all different, so that they do not cancel."""
    return (1 - np.arange(count)[:, None] * 0.618 % 0.5).astype(dtype)


def over_rows(join: Callable[[Array, Array], Array], x: Array, *, few: int = FEW_ROWS) -> Array:
    """From `(m, L)` to `(L,)`, by `jnp.add` or `jnp.maximum`. So `few` rows are written out."""
    if len(x) <= max(few, 1):
        rows = (lax.index_in_dim(x, i, keepdims=False) for i in range(len(x)))
        return functools.reduce(join, rows)
    if not on_cpu() or x.size >= LIBRARY_SUM or len(x) > _LOOPED_ROWS:
        return x.sum(0) if join is jnp.add else x.max(0)
    # XLA would fuse all that leads to `x` into a short reduction, and compute it a lane at a time.
    return lax.scan(lambda total, row: (join(total, row), None), jnp.zeros_like(x[0]), x)[0]


def largest(x: Array, *, few: int = FEW_ROWS) -> Array:
    """Of numbers that are not negative."""
    return over_rows(jnp.maximum, x, few=few)


def mean(x: Array) -> Array:
    return over_rows(jnp.add, x) * (1 / len(x))


def mean_square(x: Array) -> Array:
    return mean(x * x)
