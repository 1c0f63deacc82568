"""The integrator inside a user's own transformations.

Reverse mode cannot go through a loop of unknown length. With few inputs, the whole Jacobian is
carried forward instead, and a derivative in either mode is a product with it. With many, the steps
are taken again in a loop of bounded length, with checkpoints.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from koopjax._checks import nan_unless
from koopjax._compiling import batch_maximum
from koopjax._ode import batch, stiffness
from koopjax._ode.batch import Slopes, state_count
from koopjax._ode.job import Job, Run
from koopjax._ode.status import Status
from koopjax._ode.tangents import moving_leaves, pushed

MOST_DIRECTIONS = 48
"""With more inputs than this, the checkpointed loop costs less than the Jacobian."""

_FAN, _DEPTH = 32, 3  # That loop is a tree of scans, with room for 32,768 steps in each segment.
_LARGEST_IMPLICIT = 2048  # Components. Past it, the matrices would dwarf all else.


def folding_vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays with a first axis of states, which `vmap` merely makes longer."""

    def call(*arguments: Any) -> Any:
        # Only lists go in and out: the derivative of a `custom_vmap` mistakes a None for a leaf.
        (leaves, structure), layouts = jax.tree.flatten(arguments), []

        @jax.custom_batching.custom_vmap
        def flat(leaves: list[Array]) -> list[Array]:
            results, layout = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
            layouts.append(layout)
            return results

        flat.def_vmap(functools.partial(_fold, flat))
        results = flat(leaves)
        return jax.tree.unflatten(layouts[0], results)

    return call


def _fold(function: Callable[..., Any], size: int, batched: Any, leaves: list[Array]) -> Any:
    pairs = list(zip(leaves, batched[0], strict=True))
    count = max(leaf.shape[int(mapped)] for leaf, mapped in pairs)

    def fold(leaf: Array, mapped: bool) -> Array:
        if not mapped and len(leaf) == 1:
            return leaf
        rest = leaf.shape[1 + mapped :]
        whole = jnp.broadcast_to(leaf if mapped else leaf[None], (size, count, *rest))
        return whole.reshape(size * count, *rest)

    results = [a.reshape(size, count, *a.shape[1:]) for a in function([fold(*p) for p in pairs])]
    return results, [True] * len(results)


def by_state(mask: Array, new: Any, old: Any) -> Any:
    """`new` for the states of `mask`, and `old` for the others."""
    return jax.tree.map(
        lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old
    )


def either_way(
    job: Job,
    moves: Job | None,
    stiff: Array,
    dense: Any = None,
    *,
    folded: bool = True,
    loop: Any = lax.while_loop,
) -> tuple[Run, Slopes]:
    """Integrate each state by the method that `stiff` says. The explicit one may use `dense`.

    A run with `moves` goes on implicitly if it turns stiff, which its derivatives may do alone.
    `folded` promises that no transformation will reach the loops.
    """
    alone = jax.device_count() == 1

    def way(implicit: bool, stiff: Array) -> tuple[Run, Slopes]:
        level = jnp.where(stiff == implicit, job.control.level, 0)
        mine = job._replace(control=job.control._replace(level=level))
        mine = mine if implicit or dense is None else mine._replace(schedule=dense)
        # A loop over sets of lanes would run along the axis that the devices share out.
        width = batch.lane_count(mine, moves, implicit) if alone else state_count((mine, moves))
        one_kernel = alone and folded
        return batch.integrate(
            mine, moves, stiff=implicit, width=width, loop=loop, one_kernel=one_kernel
        )

    explicit = way(False, stiff)
    if job.system.m > _LARGEST_IMPLICIT:
        return explicit
    if moves is not None:
        stiff |= stiffness.wants_implicit(explicit[0].status)
    needed = batch_maximum((stiff & (job.control.level > 0)).any().astype(np.int32)) > 0
    return lax.cond(needed, lambda: by_state(stiff, way(True, stiff), explicit), lambda: explicit)


def _slopes(job: Job, moves: Job, stiff: Array, *, folded: bool) -> Array:
    """`(N, D, Q)`. NaN for a state whose run did not finish."""
    run, slopes = either_way(job, moves, stiff, folded=folded)
    return nan_unless(_is_sound(job, run)[:, None, None], slopes)


def _is_sound(job: Job, run: Run) -> Array:
    return (run.status == int(Status.OK)) | (job.control.level == 0)


def _bounded_loop(running: Callable[[Any], Array], step: Callable[[Any], Any], state: Any) -> Any:
    def repeated(step: Callable[[Any], Any]) -> Callable[[Any], Any]:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def guarded(state: Any, _: None) -> tuple[Any, None]:
            needed = batch_maximum(running(state).astype(np.int32)) > 0
            return lax.cond(needed, step, lambda state: state, state), None

        return lambda state: lax.scan(guarded, state, length=_FAN)[0]

    for _ in range(_DEPTH):
        step = repeated(step)
    state = step(state)
    # A state that has not finished must not pass for one that has.
    spoiled = jnp.where(running(state), jnp.nan, 1).astype(state.motion.x.dtype)
    return state._replace(motion=state.motion._replace(x=state.motion.x * spoiled))


@jax.custom_jvp
def _jacobian(job: Job, moves: Job, stiff: Array) -> Array:
    return folding_vmap(functools.partial(_slopes, folded=True))(job, moves, stiff)


@functools.partial(_jacobian.defjvp, symbolic_zeros=True)
def _jacobian_jvp(primals: Any, tangents: Any) -> Any:
    # Second derivatives go through the plain loops, which any `vmap` may reach.
    def slopes(job: Job, moves: Job, stiff: Array) -> tuple[Array, None]:
        job, moves = (
            each._replace(system=dataclasses.replace(each.system, second_order=True))
            for each in (job, moves)
        )
        return _slopes(job, moves, stiff, folded=False), None

    return pushed(slopes, primals, unless_zero(tangents))[:2]


def unless_zero(tangents: Any) -> Any:
    """`tangents`, with None for each that is known to be zero."""
    return jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangents)


def tangent(job: Job, moves: Job, stiff: Array, wanted: Array) -> Array:
    """The change `(N, Q)` in the values that are `wanted`, linear in `moves`. Zero in the others.

    `moves` is shaped like the job, with None for each array that does not move.
    """
    leaves, structure = jax.tree.flatten(job._replace(control=None))
    moving = {i: move for i, move in moving_leaves(structure, moves).items() if move.size}
    if not moving:
        return jnp.zeros(wanted.shape, job.x.dtype)
    sizes = {i: math.prod(leaves[i].shape[1:]) for i in moving}
    # A direction is as long as its input is large, so that its derivative compares with the state.
    units = {i: lax.stop_gradient(jnp.where(abs(leaves[i]) > 0, abs(leaves[i]), 1)) for i in moving}
    (place,) = (i for i, leaf in enumerate(leaves) if leaf is job.x)
    if place in moving:
        units[place] = job.control.scale

    def directions(rows: dict[int, Array]) -> Job:
        return jax.tree.unflatten(structure, [rows.get(i) for i in range(len(leaves))])

    reversible = all(function.program.is_reversible for function in job.system.functions)
    if sum(sizes.values()) <= MOST_DIRECTIONS or not reversible:
        ends = np.cumsum([0, *sizes.values()])
        parts = np.split(np.eye(ends[-1], dtype=job.x.dtype), ends[1:-1], axis=1)
        rows = {
            i: part.reshape(1, -1, *leaves[i].shape[1:]) * units[i][:, None]
            for i, part in zip(moving, parts, strict=True)
        }
        slopes = _jacobian(job, directions(rows), stiff)
        slopes = jnp.where(wanted[:, None], slopes, 0)
        steps = [(move / units[i]).reshape(-1, sizes[i]) for i, move in moving.items()]
        steps = [jnp.broadcast_to(step, (len(slopes), step.shape[1])) for step in steps]
        return (slopes * jnp.concatenate(steps, 1)[..., None]).sum(1)

    # One direction of all the inputs goes along, for the step controller to watch.
    rng = np.random.default_rng(0)
    probe = {
        i: u[:, None] * rng.uniform(-1, 1, (1, 1, *u.shape[1:])).astype(u.dtype)
        for i, u in units.items()
    }
    good = job.control.level > 0

    def values(given: dict[int, Array]) -> Array:
        # A failed state stands in for a good one, or its NaN would poison the shared gradients.
        whole = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
        whole = [a if len(a) == 1 else by_state(good, a, a[good.argmax()][None]) for a in whole]
        again = jax.tree.unflatten(structure, whole)._replace(control=job.control)
        run, _ = either_way(again, directions(probe), stiff, folded=False, loop=_bounded_loop)
        return nan_unless(_is_sound(job, run)[:, None], run.values)

    return jnp.where(wanted, jax.jvp(values, ({i: leaves[i] for i in moving},), (moving,))[1], 0)
