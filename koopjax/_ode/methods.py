"""Explicit steps for some states and implicit ones for others, chosen inside a traced program."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh

from koopjax._compiling import batch_maximum
from koopjax._ode import batch
from koopjax._ode.job import Job, Run

LARGEST_IMPLICIT = 2048
"""Components. Past it, the matrices would dwarf all else."""


def without_huge_matrices(job: Job) -> Job:
    """The job as with `stiff=False`, if the choice is open and its state is too large.

    A traced program holds the memory of both methods, whichever the states turn out to need.
    """
    if job.options.stiff is not None or job.system.m <= LARGEST_IMPLICIT:
        return job
    return job._replace(options=dataclasses.replace(job.options, stiff=False))


def by_state(mask: Array, new: Any, old: Any) -> Any:
    """`new` for the states of `mask`, and `old` for the others."""
    return jax.tree.map(
        lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old
    )


def by_each_method(
    work: Callable[[Job, Sequence[Job], bool, int], Any],
    join: Callable[[Any, Any], Any],
    job: Job,
    directions: Sequence[Job],
    stiff: Array,
    dense: Any,
) -> Any:
    """`work(job, directions, is_implicit, width)` for each method, with the others' states idle.

    `join` gets the implicit method's result and the explicit one's, if any state is `stiff`. The
    explicit method takes the schedule `dense`, if there is one, and then the schedule is fixed.
    """

    def way(implicit: bool) -> Any:
        local_tol = jnp.where(stiff == implicit, job.control.local_tol, 0)
        mine, moves = job._replace(control=job.control._replace(local_tol=local_tol)), directions
        if dense is not None and not implicit:
            mine, still = mine._replace(schedule=dense), jax.tree.map(lambda _: None, dense)
            moves = [each._replace(schedule=still) for each in directions]
        count = batch.state_count((mine, moves))
        width = count if is_shared_out(job) else batch.lane_count(mine, moves, implicit)
        return work(mine, moves, implicit, min(width, count))

    if job.options.stiff:
        return way(True)
    explicit = way(False)
    if job.options.stiff is False:
        return explicit
    needed = batch_maximum((stiff & (job.control.local_tol > 0)).any().astype(np.int32)) > 0
    return lax.cond(needed, lambda: join(way(True), explicit), lambda: explicit)


def is_shared_out(job: Job) -> bool:
    """Whether the states may lie on several devices, so that no loop should run along them."""
    return mesh_of(job) is not None


def mesh_of(job: Job) -> AbstractMesh | None:
    """The mesh over which the states may be shared out. Inside a `shard_map` there is none."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(job)]
    meshes.append(jax.sharding.get_abstract_mesh())
    return next((mesh for mesh in meshes if mesh.size > 1 and not mesh.are_all_axes_manual), None)


def either_way(
    job: Job,
    directions: Sequence[Job],
    stiff: Array,
    dense: Any = None,
    *,
    folded: bool = True,
    loop: Any = lax.while_loop,
) -> tuple[Run, batch.Derivatives]:
    """Integrate each state by the method that `stiff` says. The explicit one may use `dense`.

    `folded` promises that no transformation will reach the loops.
    """
    one_kernel = folded and not is_shared_out(job)

    def work(job: Job, directions: Sequence[Job], implicit: bool, width: int) -> Any:
        return batch.differentiate(
            job, directions, stiff=implicit, width=width, loop=loop, one_kernel=one_kernel
        )

    def join(implicit: Any, explicit: Any) -> Any:
        return by_state(stiff, implicit, explicit)

    return by_each_method(work, join, job, directions, stiff, dense)
