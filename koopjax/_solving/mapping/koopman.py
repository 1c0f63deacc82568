"""Propagating points by the paper's formula `H exp(K t) L(x)`, with JAX's derivatives of it.

`L(x)` holds the `n` Legendre basis functions at a point, `K` is the Koopman matrix, and `H` holds
the coefficients of the state's components in that basis. The *series* is `H exp(K t)`.

`D` is the length of a point, and `C` is the number of directions of the sensitivities.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._galerkin import legs
from koopjax._ode import forward_mode
from koopjax._ode.job import Job
from koopjax._polynomials.indices import basis_size
from koopjax._problem.system import System
from koopjax._solving.mapping.pilots import Pilots, error_ratio
from koopjax._solving.mapping.plan import PILOTS, CloudPlan
from koopjax._solving.planning.galerkin import OPERATOR_SHARE
from koopjax._types import Trajectories


def series_of(system: System, box: Array, order: int, cut: legs.Cut) -> Array:
    """Return `H exp(K t)` at the times of the `cut`, with the shape `(times, m, n)`.

    The Koopman matrix `K` is assembled for the basis of this `order` on the `box`, `(2, D)`, which
    should hold the whole motion.
    """
    m, no_input, time = system.m, jnp.zeros(0, box.dtype), jnp.zeros((), box.dtype)
    rate = jax.vmap(lambda point: system.rate(point[:m], point[m:], no_input, time))
    return legs.series(rate(legs.grid(box, order)), box, order, cut.since)


def outputs_of(
    system: System, box: Array, order: int, cut: legs.Cut, rows: Array, points: Array
) -> Trajectories:
    """Return the outputs of some `points`, `(N, D)`, from the `rows` that `series_of` gave."""
    states = legs.propagate(rows, box, order, cut, points)
    return jax.vmap(jax.vmap(system.observe, (0, None)))(states, points[:, system.m :])


def series(plan: CloudPlan, job: Job, directions: Sequence[Job], box: Array) -> Array:
    """Return `series_of` for the plan's operator, and its sensitivities along the `directions`.

    The result has the shape `(1 + C, times, m, n)`.
    """
    order, cut = plan.operator_order, plan.cut
    assert order is not None and cut is not None

    def rows(job: Job, _: object) -> tuple[Array, tuple[()]]:
        return series_of(_system_of(job), box, order, cut), ()

    return forward_mode.along(rows, job, _directions_first(directions))[0]


def blank_series(plan: CloudPlan, job: Job, directions: Sequence[Job]) -> Array:
    """Return zeros in the shape of `series`, which a loop holds until the series is assembled."""
    assert plan.operator_order is not None and plan.cut is not None
    size = basis_size(job.x.shape[1] + job.per_state.shape[1], plan.operator_order)
    shape = forward_mode.copies_of(directions), len(plan.cut.since), job.system.m, size
    return jnp.zeros(shape, job.x.dtype)


def propagate(
    plan: CloudPlan, job: Job, directions: Sequence[Job], pilots: Pilots, rows: Array
) -> Array:
    """Return the values of the job's states and their sensitivities, `(N, 1 + C, Q)`.

    `rows` comes from `series`. The first states of the job must be the pilot states, and the whole
    result is NaN unless the operator matches them.
    """
    order, cut = plan.operator_order, plan.cut
    assert order is not None and cut is not None

    def values(job: Job, rows: Array) -> tuple[Array, tuple[()]]:
        points = jnp.concatenate([job.x, job.per_state], 1)
        outputs = outputs_of(_system_of(job), pilots.box, order, cut, rows, points)
        return outputs.reshape(len(outputs), -1), ()

    propagated = forward_mode.along(values, job, _directions_first(directions), rows)[0].swapaxes(
        0, 1
    )
    return jnp.where(
        error_ratio(pilots, propagated[:PILOTS]) <= OPERATOR_SHARE, propagated, jnp.nan
    )


def _system_of(job: Job) -> System:
    """Return the system that all the job's states share, without its axis of states."""
    return jax.tree.map(lambda leaf: leaf[0], job.system)


def _directions_first(directions: Sequence[Job]) -> Sequence[Job]:
    """Swap the first two axes of each leaf, so that the directions come before the states."""
    return jax.tree.map(lambda tangent: tangent.swapaxes(0, 1), directions)
