"""Carrying points by the paper's formula `H exp(K t) L(x)`, with JAX's derivatives of it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from koopjax._galerkin import legs
from koopjax._ode import sensitivities
from koopjax._ode.job import Job
from koopjax._polynomials.indices import basis_size
from koopjax._problem.system import System
from koopjax._solving.mapping import guiding
from koopjax._solving.mapping.guiding import Guides
from koopjax._solving.mapping.plan import GUIDES, Plan
from koopjax._solving.planning.galerkin import OPERATOR_SHARE
from koopjax._types import Trajectories


def series_of(system: System, box: Array, order: int, cut: legs.Cut) -> Array:
    """Return `H exp(K t)` at the times of the `cut`, with the shape `(times, m, basis size)`.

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
    states = legs.carry(rows, box, order, cut, points)
    return jax.vmap(jax.vmap(system.observe, (0, None)))(states, points[:, system.m :])


def series(plan: Plan, job: Job, directions: Sequence[Job], box: Array) -> Array:
    """Return `series_of` for the plan's operator, with its slopes: `(1 + C, times, m, n)`."""
    order, cut = plan.operator_order, plan.cut
    assert order is not None and cut is not None

    def rows(job: Job, _: object) -> tuple[Array, tuple[()]]:
        return series_of(_system_of(job), box, order, cut), ()

    return sensitivities.along(rows, job, _directions_first(directions))[0]


def blank_series(plan: Plan, job: Job, directions: Sequence[Job]) -> Array:
    """Zeros in the shape of `series`."""
    assert plan.operator_order is not None and plan.cut is not None
    size = basis_size(job.x.shape[1] + job.own.shape[1], plan.operator_order)
    shape = sensitivities.copies_of(directions), len(plan.cut.since), job.system.m, size
    return jnp.zeros(shape, job.x.dtype)


def carried(plan: Plan, job: Job, directions: Sequence[Job], guides: Guides, rows: Array) -> Array:
    """The values of the job's states and their slopes, `(N, 1 + C, Q)`, from the `series` `rows`.

    The first states must be the guides. All is NaN unless the operator matches those.
    """
    order, cut = plan.operator_order, plan.cut
    assert order is not None and cut is not None

    def values(job: Job, rows: Array) -> tuple[Array, tuple[()]]:
        points = jnp.concatenate([job.x, job.own], 1)
        outputs = outputs_of(_system_of(job), guides.box, order, cut, rows, points)
        return outputs.reshape(len(outputs), -1), ()

    found = sensitivities.along(values, job, _directions_first(directions), rows)[0].swapaxes(0, 1)
    return jnp.where(guiding.excess(guides, found[:GUIDES]) <= OPERATOR_SHARE, found, jnp.nan)


def _system_of(job: Job) -> System:
    return jax.tree.map(lambda leaf: leaf[0], job.system)


def _directions_first(directions: Sequence[Job]) -> Sequence[Job]:
    return jax.tree.map(lambda move: move.swapaxes(0, 1), directions)
