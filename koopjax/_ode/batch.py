"""The integrator on any number of states, in sets of lanes that are small enough to stay in cache.

The arrays that enter and leave this module have their axis of states first. `width` is the number
of lanes in a set, which `lane_count` chooses.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._compiling import on_cpu
from koopjax._ode import explicit, forward_mode, implicit, lanes, linear
from koopjax._ode.job import Job, Run
from koopjax._ode.lanes import Derivatives
from koopjax._types import AnyArray, Mask, PyTree, Tangents

Leaves: TypeAlias = dict[int, Array]
"""Some arrays of a pytree, usually a job, keyed by their places among its leaves."""

# On a CPU, more lanes than this gain nothing, and wait longer for the slowest among them.
_MAX_CPU_LANES = 64
FEWEST_LANES = 8  # This many lanes fill two of a CPU's vectors.
# One Runge-Kutta stage of all the lanes should hold no more numbers than this, to stay in cache.
_MAX_STAGE_NUMBERS = 2**11
_MAX_CPU_NUMBERS = 2**23  # One set of lanes may hold this many numbers on a CPU.
# An accelerator needs many lanes to be busy, so a set may hold more numbers there, and more lanes.
_MAX_DEVICE_NUMBERS = 2**28
_MAX_DEVICE_LANES = 2**17


def state_count(tree: PyTree) -> int:
    """Return the number of states in a pytree whose arrays have a first axis of states."""
    return max(len(leaf) for leaf in jax.tree.leaves(tree))


def select(tree: PyTree, rows: AnyArray | slice) -> PyTree:
    """Return some `rows` of the states of a job, or of its tangents. Shared arrays stay whole."""
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[rows], tree)


def sizes_of(job: Job, tangents: Job | Sequence[Job] | None) -> tuple[int, int, int]:
    """Return three sizes that decide how much memory one state needs.

    They are the number of components, the number of copies of each array (one for the value and one
    for each derivative), and the count of numbers that are stored for the outputs. `tangents` is
    one job of tangents, or one for each order of derivative.
    """
    m, schedule = job.x.shape[1], job.schedule
    directions: PyTree = [tangents] if isinstance(tangents, Job) else tangents or ()
    copies = forward_mode.copies_of(directions)
    times = schedule.segments.length.shape[1] + schedule.picks.shape[1]
    return m, copies, copies * (times + 1) * max(m, job.system.k)


def lane_count(job: Job, tangents: Job | Sequence[Job] | None, stiff: bool) -> int:
    """Return how many states should be integrated side by side, if there are that many."""
    m, copies, stored = sizes_of(job, tangents)
    # Allow about 32 vectors for a step, and 4 matrices more if it is implicit.
    numbers_per_lane = stored + copies * m * (32 + 4 * m * stiff)
    if not on_cpu():
        return power_of_two(min(_MAX_DEVICE_LANES, _MAX_DEVICE_NUMBERS / numbers_per_lane))
    if stiff and m > linear.LARGEST_ACROSS_LANES:
        return 1  # LAPACK takes one matrix at a time.
    # A field with many operations for each component probably multiplies by a matrix, and that
    # product is efficient only for many states at once.
    fewest = FEWEST_LANES if job.system.field.program.operations < 32 * m else _MAX_CPU_LANES // 2
    lanes_in_cache = max(_MAX_STAGE_NUMBERS / (copies * m * (2 * m if stiff else 1)), fewest)
    return power_of_two(min(_MAX_CPU_LANES, lanes_in_cache, _MAX_CPU_NUMBERS / numbers_per_lane))


def power_of_two(most: float) -> int:
    """Return the largest power of two that does not exceed `most`, and at least 1."""
    return 2 ** int(math.log2(max(most, 1)))


def integrate(
    job: Job, tangents: Job | None = None, *, stiff: bool, width: int, one_kernel: bool = False
) -> tuple[Run, Tangents]:
    """Integrate every state, and return the run with its first derivatives.

    The derivatives are `(N, D, Q)`, along the `D` directions of `tangents`, or None if there are no
    tangents. The other arguments are those of `differentiate`.
    """
    directions = [] if tangents is None else [tangents]
    run, derivatives = differentiate(
        job, directions, stiff=stiff, width=width, one_kernel=one_kernel
    )
    return run, None if tangents is None else derivatives.sensitivities


def differentiate(
    job: Job,
    directions: Sequence[Job],
    *,
    stiff: bool,
    width: int,
    loop: lanes.Loop = lax.while_loop,
    one_kernel: bool = False,
) -> tuple[Run, Derivatives]:
    """Integrate every state, and return the run with its derivatives of any order.

    Args:
        job: The states and all that they need.
        directions: The tangents for each order of derivative. Each is shaped like the job, with a
            second axis of directions, and with None for the arrays that are not differentiated.
        stiff: Whether to use the implicit method.
        width: How many states are integrated at a time.
        loop: The loop that repeats the steps. Reverse mode needs `checkpointing.bounded_loop`.
        one_kernel: Whether to compile the loops into one CPU kernel where that is possible. It is
            allowed only where no sharding and no `vmap` can reach them.
    """
    count, stepper = state_count((job, directions)), implicit if stiff else explicit
    width, one_kernel = min(width, count), one_kernel and _needs_no_library(job, stiff)
    integrate_lanes = functools.partial(lanes.integrate, stepper, loop=loop, one_kernel=one_kernel)

    def one_set(job: Job, directions: Sequence[Job]) -> tuple[Run, Derivatives]:
        """Integrate `width` states, with their axis moved last and then back again."""
        directions = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), directions)
        result = integrate_lanes(lanes_last(job, width), directions)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)

    if width == count:
        return one_set(job, directions)
    parts, rebuild = _sets((job, directions), width)

    def one_part(part: Leaves) -> tuple[Run, Derivatives]:
        return one_set(*rebuild(part))

    results = lax.map(one_part if loop is lax.while_loop else jax.checkpoint(one_part), parts)
    return jax.tree.map(lambda a: _from_sets(a, count), results)


def lanes_last(job: Job, width: int) -> Job:
    """Return the job with its axis of states last, and `x` and `local_tol` in every lane."""
    job = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), job)
    local_tol = jnp.broadcast_to(job.control.local_tol, (width,))
    x = jnp.broadcast_to(job.x, (len(job.x), width))
    return job._replace(x=x, control=job.control._replace(local_tol=local_tol))


def summed_over_sets(
    function: Callable[[Job, PyTree], Leaves],
    job: Job,
    extras: PyTree,
    places: Sequence[int],
    width: int,
) -> Leaves:
    """Apply `function(job, extras)` to `width` states at a time, and combine the results.

    The function returns arrays shaped like the job's leaves at some `places`. Where the states
    share a leaf, the sets' results are summed, and otherwise they are joined. `extras` is any other
    pytree with a first axis of states. The lanes that pad the last set are idle.
    """
    count, leaves = state_count((job, extras)), jax.tree.leaves(job)
    if width == count:
        return function(job, extras)
    parts, rebuild = _sets((job, extras), width)

    def one_part(total: Leaves, part: tuple[Leaves, Mask]) -> tuple[Leaves, Leaves]:
        """Add one set's results for the shared leaves to `total`, and emit its other results."""
        (job, extras), is_used = rebuild(part[0]), part[1]
        local_tol = jnp.where(is_used, job.control.local_tol, 0)
        result = function(job._replace(control=job.control._replace(local_tol=local_tol)), extras)
        return {place: a + result.pop(place) for place, a in total.items()}, result

    zeros = {place: jnp.zeros_like(leaves[place]) for place in places if len(leaves[place]) == 1}
    is_used = jnp.arange(count + -count % width).reshape(-1, width) < count
    total, per_state = lax.scan(one_part, zeros, (parts, is_used))
    return total | {place: _from_sets(a, count) for place, a in per_state.items()}


def _sets(tree: PyTree, width: int) -> tuple[Leaves, Callable[[Leaves], PyTree]]:
    """Split the leaves that differ between states into sets, each as `(sets, width, ...)`.

    Return those leaves, and a function that rebuilds the whole tree from one set of them.
    """
    leaves, structure = jax.tree.flatten(tree)
    parts = {i: _in_sets(leaf, width) for i, leaf in enumerate(leaves) if len(leaf) > 1}
    return parts, lambda part: jax.tree.unflatten(
        structure, [part.get(i, a) for i, a in enumerate(leaves)]
    )


def _from_sets(sets: Array, count: int) -> Array:
    """Join `(sets, width, ...)` into `(count, ...)`, and drop the padding."""
    return sets.reshape(len(sets) * sets.shape[1], *sets.shape[2:])[:count]


def _in_sets(leaf: Array, width: int) -> Array:
    """Split `(N, ...)` into `(sets, width, ...)`, padded with copies of the last state."""
    if len(leaf) % width:
        filler = jnp.broadcast_to(leaf[-1:], (-len(leaf) % width, *leaf.shape[1:]))
        leaf = jnp.concatenate([leaf, filler])
    return leaf.reshape(len(leaf) // width, width, *leaf.shape[1:])


def _needs_no_library(job: Job, stiff: bool) -> bool:
    """Return whether the loops run on a CPU and call no library, so that they fit one kernel."""
    return (
        on_cpu()
        and job.schedule.inside is None
        and not (stiff and job.system.m > linear.LARGEST_ACROSS_LANES)
        and job.system.is_small
    )
