"""Solving a batch of states under any transformation, by a polynomial if one may pay."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from koopjax._compiling import with_empty_arrays_renewed
from koopjax._ode import batch, methods
from koopjax._ode.job import Job
from koopjax._problem.schedule import Schedule
from koopjax._solving.integrating import traced
from koopjax._solving.mapping.mapped import Answer, answer_of, mapped
from koopjax._solving.mapping.plan import CloudPlan, plan_for


def solve(
    job: Job,
    stops: Schedule,
    tol: Array | None,
    dtype: np.dtype,
    method: str = "auto",
    times: np.ndarray | None = None,
    *,
    is_familiar: bool = False,
) -> Answer:
    """Solve every state of `job`, by a polynomial where one serves and by integration elsewhere.

    Args:
        job: The states, with their system and their schedule.
        stops: The job's schedule with no outputs inside its segments.
        tol: The tolerance `(1, k)`, or None for the default.
        dtype: The dtype of the result.
        method: The method that the user asked for.
        times: The output times, if the Koopman matrix may be tried. See `plan_for`.
        is_familiar: Whether a polynomial has passed a full check on the cloud's whole region
            before, at other parameters. The check is then lighter.
    """
    mesh = methods.mesh_of(job)
    axes = () if mesh is None else tuple(a for a in mesh.axis_names if a not in mesh.manual_axes)
    devices = 1 if mesh is None else math.prod(mesh.shape[axis] for axis in axes)
    divides_evenly = batch.state_count(job) % devices == 0
    plan = plan_for(job, method, times, devices) if divides_evenly else None
    if plan is None:
        return answer_of(job, traced.integrate(job, stops, tol, dtype))
    plan = plan.lightened() if is_familiar else plan
    dense = None if job.schedule.inside is None else job.schedule
    job = methods.without_huge_matrices(job)._replace(control=None, schedule=stops)
    if mesh is None:
        return mapped(dtype, plan, job, dense, tol, [])[0]  # No sensitivities are wanted.

    # Each device makes a polynomial for its own states, so no state leaves its device.
    def on_one_device(
        plan: CloudPlan, job: Job, dense: Schedule | None, tol: Array | None
    ) -> Answer:
        """Solve one device's states. Its summaries gain a first axis, to be stacked by device."""
        answer = mapped(dtype, *with_empty_arrays_renewed((plan, job, dense, tol)), [])[0]
        return Answer(*answer[:2], *(summary[None] for summary in answer[2:]))

    by_state, replicated = PartitionSpec(axes), PartitionSpec()
    job_specs = jax.tree.map(lambda leaf: by_state if len(leaf) > 1 else replicated, job)
    on_each_device = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(replicated, job_specs, replicated, replicated),
        out_specs=by_state,
        axis_names=set(axes),
        check_vma=False,
    )
    values, status, error, largest_tol, counts = on_each_device(plan, job, dense, tol)
    return Answer(values, status, error.max(0), largest_tol.max(0), jnp.sum(counts, 0))
