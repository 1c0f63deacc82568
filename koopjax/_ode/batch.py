"""The integrator on any number of states: a few lanes at a time, so that their work stays in cache.

`integrate` can be traced. `run` is for concrete states on the host, and uses all the cores.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import compiled, cores, first_alone, on_all_cores, on_cpu, remembered
from koopjax._ode import explicit, implicit, lanes, linear, sensitivities
from koopjax._ode.job import Job, Run
from koopjax._ode.lanes import Derivatives

Slopes = Any
"""`(N, D, Q)` derivatives of a run's values along `D` directions, or None."""


_LANES = 64  # On a CPU, more gain nothing and wait longer for their slowest.
_FEWEST_LANES = 8  # Two vectors.
_CACHE = 2**11  # Numbers in one stage of all the lanes, so that the stages stay in cache.
_WORKSPACE = 2**23  # Numbers that one set of lanes may hold on a CPU...
_DEVICE_WORKSPACE = 2**28  # ...and on an accelerator, which needs many lanes to be busy.
_DEVICE_LANES = 2**17
_DEVICE_CALLS = (2**10, 2**14)  # Fewer states are padded only to these. Each size compiles anew.
_BLOCK = 2**18  # Numbers that one call from the host returns, where there is a choice.
_SETS = 32  # The most sets of lanes in one such call. It takes some milliseconds.


def state_count(tree: Any) -> int:
    return max(len(leaf) for leaf in jax.tree.leaves(tree))


def select(tree: Any, rows: Any) -> Any:
    """Some of the states of a job, or of its directions."""
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[rows], tree)


def _sizes(job: Job, moves: Job | Sequence[Job] | None) -> tuple[int, int, int]:
    """For one state: its components, how many copies the directions make, and what it stores."""
    m, schedule = job.x.shape[1], job.schedule
    directions: Any = [moves] if isinstance(moves, Job) else moves or ()
    copies = sensitivities.copies_of(directions)
    times = schedule.segments.length.shape[1] + schedule.picks.shape[1]
    return m, copies, copies * (times + 1) * max(m, job.system.k)


def lane_count(job: Job, moves: Job | Sequence[Job] | None, stiff: bool) -> int:
    """How many states go side by side, if there are that many."""
    m, copies, stored = _sizes(job, moves)
    held = stored + copies * m * (32 + 4 * m * stiff)
    if not on_cpu():
        return _power_of_two(min(_DEVICE_LANES, _DEVICE_WORKSPACE / held))
    if stiff and m > linear.LARGEST_ACROSS_LANES:
        return 1  # LAPACK takes one matrix at a time.
    # A field that multiplies by a matrix needs many states to make good use of it.
    fewest = _FEWEST_LANES if job.system.field.program.operations < 32 * m else _LANES // 2
    cached = max(_CACHE / (copies * m * (2 * m if stiff else 1)), fewest)
    return _power_of_two(min(_LANES, cached, _WORKSPACE / held))


def _power_of_two(most: float) -> int:
    return 2 ** int(math.log2(max(most, 1)))


def integrate(
    job: Job, moves: Job | None = None, *, stiff: bool, width: int, one_kernel: bool = False
) -> tuple[Run, Slopes]:
    """`differentiate`, to the first order at most."""
    directions = [] if moves is None else [moves]
    run, found = differentiate(job, directions, stiff=stiff, width=width, one_kernel=one_kernel)
    return run, None if moves is None else found.slopes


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
    level = jnp.broadcast_to(job.control.level, (width,))
    x = jnp.broadcast_to(job.x, (len(job.x), width))
    return job._replace(x=x, control=job.control._replace(level=level))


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
        level = jnp.where(is_used, job.control.level, 0)
        found = function(job._replace(control=job.control._replace(level=level)), rest)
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


@remembered
def _program(structure: Any, shapes: Any, stiff: bool, width: int) -> Callable[..., Any]:
    """One compiled program. All arguments but the last two only keep it in an entry of its own."""
    whole = functools.partial(integrate, stiff=stiff, width=width, one_kernel=True)
    return first_alone(compiled(whole))


def run(job: Job, moves: Job | None = None, *, stiff: bool, most: int) -> tuple[Run, Slopes]:
    """`integrate`, from the host and into NumPy arrays.

    `most` is the largest number of states that the caller will bring. Calls that agree on it, and
    most that do not, share one compiled program.
    """
    count = state_count((job, moves))
    width, block = _shape(job, moves, stiff, most, count)
    leaves, structure = jax.tree.flatten((job, moves))
    # A lone state's arrays cannot show which of them are its own, and must get the same program.
    each = job.control
    own = set(map(id, (job.x, job.own, each.level, each.jitter, each.stride, each.outlook)))
    is_own = [len(leaf) > 1 or id(leaf) in own for leaf in leaves]
    shapes = tuple((mine, a.shape[1:], a.dtype) for mine, a in zip(is_own, leaves, strict=True))
    program = _program(structure, (block, shapes), stiff, width)
    # A few states are spread over all the cores. The lanes that they leave idle cost little.
    length = min(block, width * math.ceil(count / width / (2 * cores()))) if on_cpu() else block
    if count > 4 * length:
        common = jax.device_put({i: a for i, a in enumerate(leaves) if not is_own[i]})
        leaves = [common.get(i, a) for i, a in enumerate(leaves)]

    def one_block(first: int) -> Any:
        used = min(length, count - first)
        pairs = zip(is_own, leaves, strict=True)
        job, moves = jax.tree.unflatten(
            structure, [_block(a, first, used, block) if mine else a for mine, a in pairs]
        )
        job.control.level[used:] = 0
        return [np.asarray(a)[:used] for a in jax.tree.leaves(program(job, moves))]

    firsts = range(0, count, length)
    results = on_all_cores(one_block, firsts) if on_cpu() else list(map(one_block, firsts))
    joined = (
        results[0] if len(results) == 1 else [np.concatenate(a) for a in zip(*results, strict=True)]
    )
    return Run(*joined[: len(Run._fields)]), None if moves is None else joined[-1]


def _block(leaf: np.ndarray, first: int, used: int, size: int) -> np.ndarray:
    """A copy of some of the states, and of the last of them to fill it up."""
    part = np.empty((size, *leaf.shape[1:]), leaf.dtype)
    part[:used] = leaf if len(leaf) == 1 else leaf[first : first + used]
    part[used:] = part[used - 1]
    return part


def _shape(job: Job, moves: Job | None, stiff: bool, most: int, count: int) -> tuple[int, int]:
    """The lanes side by side, and the states in one call. Few shapes mean few programs."""
    widest = lane_count(job, moves, stiff)
    if not on_cpu():
        enough = next((size for size in _DEVICE_CALLS if size >= count), widest)
        return (min(widest, enough, 2 ** math.ceil(math.log2(most))),) * 2
    if most <= 2 and not job.system.field.program.is_plain and job.system.m > _FEWEST_LANES:
        return 1, 1  # A large state fills the vectors alone, and each of its two runs gets a core.
    if most <= 4 * _FEWEST_LANES:
        return (min(widest, most if most <= 2 else _FEWEST_LANES),) * 2
    return widest, widest * _power_of_two(min(_SETS, _BLOCK / (_sizes(job, moves)[2] * widest)))
