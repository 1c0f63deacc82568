"""Explicit steps for some states and implicit ones for others, chosen inside a traced program.

A *method* here is the explicit or the implicit stepper. A state is *idle* if its `local_tol` is 0.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh

from koopjax._compiling import batch_maximum
from koopjax._ode import batch
from koopjax._ode.job import Job, Run
from koopjax._ode.lanes import Loop
from koopjax._problem.schedule import Schedule
from koopjax._types import AnyArray, Mask, PyTree

_Result = TypeVar("_Result")

LARGEST_IMPLICIT = 2048
"""The most components for which a traced program may choose the implicit method by itself.

With more, the memory for its matrices would dwarf all else.
"""


def without_huge_matrices(job: Job) -> Job:
    """Return the job with `stiff=False`, if the choice is open and its state is too large.

    A traced program holds the memory of both methods, whichever the states turn out to need.
    """
    if job.options.stiff is not None or job.system.m <= LARGEST_IMPLICIT:
        return job
    return job._replace(options=dataclasses.replace(job.options, stiff=False))


def by_state(mask: AnyArray, new: PyTree, old: PyTree) -> PyTree:
    """Return `new` for the states of `mask`, and `old` for the others, along the first axis."""
    return jax.tree.map(
        lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old
    )


def by_each_method(
    work: Callable[[Job, Sequence[Job], bool, int], _Result],
    join: Callable[[_Result, _Result], _Result],
    job: Job,
    directions: Sequence[Job],
    stiff: Mask,
    dense: Schedule | None,
) -> _Result:
    """Do some work for each method, with the other method's states idle, and join the results.

    Args:
        work: It is called as `work(job, directions, is_implicit, width)`.
        join: It combines the implicit method's result with the explicit one's. The implicit method
            is skipped if no state needs it.
        job: The states. If its options fix the method, only that method is compiled.
        directions: The tangents for each order of derivative: see `batch.differentiate`.
        stiff: `(N,)` Which states take the implicit method.
        dense: A schedule with outputs inside its segments, or None. The explicit method takes it in
            place of the job's, and does not differentiate with respect to it.
    """

    def by_method(implicit: bool) -> _Result:
        """Do the work by one method, with the states of the other method idle."""
        local_tol = jnp.where(stiff == implicit, job.control.local_tol, 0)
        method_job, tangents = (
            job._replace(control=job.control._replace(local_tol=local_tol)),
            directions,
        )
        if dense is not None and not implicit:
            method_job, no_tangents = (
                method_job._replace(schedule=dense),
                jax.tree.map(lambda _: None, dense),
            )
            tangents = [of_order._replace(schedule=no_tangents) for of_order in directions]
        count = batch.state_count((method_job, tangents))
        width = count if is_shared_out(job) else batch.lane_count(method_job, tangents, implicit)
        return work(method_job, tangents, implicit, min(width, count))

    if job.options.stiff:
        return by_method(implicit=True)
    explicit_result = by_method(implicit=False)
    if job.options.stiff is False:
        return explicit_result
    needed = batch_maximum((stiff & (job.control.local_tol > 0)).any().astype(np.int32)) > 0
    return lax.cond(
        needed, lambda: join(by_method(implicit=True), explicit_result), lambda: explicit_result
    )


def is_shared_out(job: Job) -> bool:
    """Return whether the states may lie on several devices, so that no loop may run along them."""
    return mesh_of(job) is not None


def mesh_of(job: Job) -> AbstractMesh | None:
    """Return the mesh over which the states may be shared out, or None, as inside a `shard_map`."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(job)]
    meshes.append(jax.sharding.get_abstract_mesh())
    return next((mesh for mesh in meshes if mesh.size > 1 and not mesh.are_all_axes_manual), None)


def either_way(
    job: Job,
    directions: Sequence[Job],
    stiff: Mask,
    dense: Schedule | None = None,
    *,
    folded: bool = True,
    loop: Loop = lax.while_loop,
) -> tuple[Run, batch.Derivatives]:
    """Integrate each state by the method that `stiff` says. Return the run and its derivatives.

    `folded` allows the loops to be compiled into one kernel, and so promises that no transformation
    will reach them. For `loop`, see `batch.differentiate`. For the others, see `by_each_method`.
    """
    one_kernel = folded and not is_shared_out(job)

    def work(
        job: Job, directions: Sequence[Job], implicit: bool, width: int
    ) -> tuple[Run, batch.Derivatives]:
        return batch.differentiate(
            job, directions, stiff=implicit, width=width, loop=loop, one_kernel=one_kernel
        )

    def join(implicit: _Result, explicit: _Result) -> _Result:
        return by_state(stiff, implicit, explicit)

    return by_each_method(work, join, job, directions, stiff, dense)
