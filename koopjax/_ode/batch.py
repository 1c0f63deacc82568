"""The integrator on any number of states, a few lanes at a time so that they stay in cache."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._compiling import on_cpu
from koopjax._ode import explicit, forward_mode, implicit, lanes, linear
from koopjax._ode.job import Job, Run
from koopjax._ode.lanes import Derivatives

Slopes = Any
"""`(N, D, Q)` derivatives of a run's values along `D` directions, or None."""


_LANES = 64  # On a CPU, more gain nothing and wait longer for their slowest.
FEWEST_LANES = 8  # Two vectors.
_CACHE = 2**11  # Numbers in one stage of all the lanes, so that the stages stay in cache.
_WORKSPACE = 2**23  # Numbers that one set of lanes may hold on a CPU...
_DEVICE_WORKSPACE = 2**28  # ...and on an accelerator, which needs many lanes to be busy.
_DEVICE_LANES = 2**17


def state_count(tree: Any) -> int:
    return max(len(leaf) for leaf in jax.tree.leaves(tree))


def select(tree: Any, rows: Any) -> Any:
    """Some of the states of a job, or of its directions."""
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[rows], tree)


def sizes_of(job: Job, moves: Job | Sequence[Job] | None) -> tuple[int, int, int]:
    """For one state: its components, how many copies the directions make, and what it stores."""
    m, schedule = job.x.shape[1], job.schedule
    directions: Any = [moves] if isinstance(moves, Job) else moves or ()
    copies = forward_mode.copies_of(directions)
    times = schedule.segments.length.shape[1] + schedule.picks.shape[1]
    return m, copies, copies * (times + 1) * max(m, job.system.k)


def lane_count(job: Job, moves: Job | Sequence[Job] | None, stiff: bool) -> int:
    """How many states go side by side, if there are that many."""
    m, copies, stored = sizes_of(job, moves)
    held = stored + copies * m * (32 + 4 * m * stiff)
    if not on_cpu():
        return power_of_two(min(_DEVICE_LANES, _DEVICE_WORKSPACE / held))
    if stiff and m > linear.LARGEST_ACROSS_LANES:
        return 1  # LAPACK takes one matrix at a time.
    # A field that multiplies by a matrix needs many states to make good use of it.
    fewest = FEWEST_LANES if job.system.field.program.operations < 32 * m else _LANES // 2
    cached = max(_CACHE / (copies * m * (2 * m if stiff else 1)), fewest)
    return power_of_two(min(_LANES, cached, _WORKSPACE / held))


def power_of_two(most: float) -> int:
    return 2 ** int(math.log2(max(most, 1)))


def integrate(
    job: Job, moves: Job | None = None, *, stiff: bool, width: int, one_kernel: bool = False
) -> tuple[Run, Slopes]:
    """`differentiate`, to the first order at most."""
    directions = [] if moves is None else [moves]
    run, found = differentiate(job, directions, stiff=stiff, width=width, one_kernel=one_kernel)
    return run, None if moves is None else found.sensitivities


def differentiate(
    job: Job,
    directions: Sequence[Job],
    *,
    stiff: bool,
    width: int,
    loop: lanes.Loop = lax.while_loop,
    one_kernel: bool = False,
) -> tuple[Run, Derivatives]:
    """Integrate every state, `width` at a time, with an order of derivative for each `directions`.

    Those are shaped like the job, with a second axis of directions, and None for the arrays that do
    not move. `one_kernel` is allowed only where no sharding and no `vmap` can reach the loops.
    """
    count, stepper = state_count((job, directions)), implicit if stiff else explicit
    width, one_kernel = min(width, count), one_kernel and _needs_no_library(job, stiff)
    each = functools.partial(lanes.integrate, stepper, loop=loop, one_kernel=one_kernel)

    def one_set(job: Job, directions: Sequence[Job]) -> tuple[Run, Derivatives]:
        directions = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), directions)
        found = each(lanes_last(job, width), directions)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found)

    if width == count:
        return one_set(job, directions)
    parts, whole = _sets((job, directions), width)

    def one_part(part: dict[int, Array]) -> tuple[Run, Derivatives]:
        return one_set(*whole(part))

    results = lax.map(one_part if loop is lax.while_loop else jax.checkpoint(one_part), parts)
    return jax.tree.map(lambda a: _from_sets(a, count), results)


def lanes_last(job: Job, width: int) -> Job:
    """The job as the integrator takes it, with a state and a level in each of the lanes."""
    job = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), job)
    local_tol = jnp.broadcast_to(job.control.local_tol, (width,))
    x = jnp.broadcast_to(job.x, (len(job.x), width))
    return job._replace(x=x, control=job.control._replace(local_tol=local_tol))


def summed_over_sets(
    function: Callable[[Job, Any], dict[int, Array]],
    job: Job,
    rest: Any,
    places: Sequence[int],
    width: int,
) -> dict[int, Array]:
    """`function(job, rest)` on `width` states at a time. Those that fill up a set are idle.

    It gives arrays like the job's leaves at some `places`. Those that the states share are summed.
    """
    count, leaves = state_count((job, rest)), jax.tree.leaves(job)
    if width == count:
        return function(job, rest)
    parts, whole = _sets((job, rest), width)

    def one_part(total: dict[int, Array], part: Any) -> Any:
        (job, rest), is_used = whole(part[0]), part[1]
        local_tol = jnp.where(is_used, job.control.local_tol, 0)
        found = function(job._replace(control=job.control._replace(local_tol=local_tol)), rest)
        return {place: a + found.pop(place) for place, a in total.items()}, found

    zeros = {place: jnp.zeros_like(leaves[place]) for place in places if len(leaves[place]) == 1}
    is_used = jnp.arange(count + -count % width).reshape(-1, width) < count
    total, own = lax.scan(one_part, zeros, (parts, is_used))
    return total | {place: _from_sets(a, count) for place, a in own.items()}


def _sets(tree: Any, width: int) -> tuple[dict[int, Array], Callable[[dict[int, Array]], Any]]:
    """The leaves that differ between states, in sets, and a function from a set to a whole tree."""
    leaves, structure = jax.tree.flatten(tree)
    parts = {i: _in_sets(leaf, width) for i, leaf in enumerate(leaves) if len(leaf) > 1}
    return parts, lambda part: jax.tree.unflatten(
        structure, [part.get(i, a) for i, a in enumerate(leaves)]
    )


def _from_sets(sets: Array, count: int) -> Array:
    return sets.reshape(len(sets) * sets.shape[1], *sets.shape[2:])[:count]


def _in_sets(leaf: Array, width: int) -> Array:
    if len(leaf) % width:
        filler = jnp.broadcast_to(leaf[-1:], (-len(leaf) % width, *leaf.shape[1:]))
        leaf = jnp.concatenate([leaf, filler])
    return leaf.reshape(len(leaf) // width, width, *leaf.shape[1:])


def _needs_no_library(job: Job, stiff: bool) -> bool:
    return (
        on_cpu()
        and job.schedule.inside is None
        and not (stiff and job.system.m > linear.LARGEST_ACROSS_LANES)
        and all(function.program.is_plain for function in job.system.functions)
    )
