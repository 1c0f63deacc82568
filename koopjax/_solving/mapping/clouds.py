"""A batch of states under any transformation: by a polynomial if one may pay, or else direct."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from koopjax._ode import batch, methods
from koopjax._ode.job import Job
from koopjax._problem.schedule import Schedule
from koopjax._solving.integrating import traced
from koopjax._solving.mapping.mapped import Answer, answer_of, mapped
from koopjax._solving.mapping.plan import Plan, plan_for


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
    """Every state of `job` to the tolerance `tol`, which is `(1, k)` or None.

    `stops` is the job's schedule with no outputs inside its segments. `dtype` is that of the
    result. See `plan_for` for `method` and `times`. A cloud `is_familiar` if a polynomial has
    passed a full check on its whole region before, at other parameters.
    """
    mesh = methods.mesh_of(job)
    axes = () if mesh is None else tuple(a for a in mesh.axis_names if a not in mesh.manual_axes)
    devices = 1 if mesh is None else math.prod(mesh.shape[axis] for axis in axes)
    is_even = batch.state_count(job) % devices == 0
    plan = plan_for(job, method, times, devices) if is_even else None
    if plan is None:
        return answer_of(job, traced.integrate(job, stops, tol, dtype))
    plan = plan.lightened() if is_familiar else plan
    dense = None if job.schedule.inside is None else job.schedule
    job = methods.without_huge_matrices(job)._replace(control=None, schedule=stops)
    if mesh is None:
        return mapped(dtype, plan, job, dense, tol, [])[0]

    # Each device makes a polynomial for its own states, so no state leaves its device.
    def on_one_device(plan: Plan, job: Job, dense: Schedule | None, tol: Array | None) -> Answer:
        answer = mapped(dtype, plan, job, dense, tol, [])[0]
        return Answer(*answer[:2], *(summary[None] for summary in answer[2:]))

    own, common = PartitionSpec(axes), PartitionSpec()
    shares = jax.tree.map(lambda leaf: own if len(leaf) > 1 else common, job)
    on_each_device = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(common, shares, common, common),
        out_specs=own,
        axis_names=set(axes),
        check_vma=False,
    )
    values, status, error, held, counts = on_each_device(plan, job, dense, tol)
    return Answer(values, status, error.max(0), held.max(0), jnp.sum(counts, 0))
