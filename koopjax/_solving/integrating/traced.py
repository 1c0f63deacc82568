"""The direct method under `jit`, `vmap` and differentiation, where failure is data.

Values come from the same rounds of two runs as on the host. Derivatives come from one more run at
the level that passed: see `derivatives`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from koopjax._compiling import remembered
from koopjax._ode import derivatives
from koopjax._ode.job import Job, Run, across_lanes, control
from koopjax._ode.status import IDLE, Status
from koopjax._problem.system import System
from koopjax._solving.integrating.comparison import AGAIN, MARGIN, STRIDE, judge, reached
from koopjax._solving.integrating.tolerance import (
    RESCALED,
    Target,
    first_settings,
    is_noise,
    is_tiny,
    set_target,
)


class Traced(NamedTuple):
    """For each state."""

    values: Array  # (Q,) NaN where there is none.
    status: Array
    error: Array  # (Q,)
    target: Target
    level: Array
    stiff: Array
    outlook: Array


def integrate(job: Job, stops: Any, tol: Any, dtype: np.dtype) -> Traced:
    """Every state of `job` to the tolerance `tol`, which is `(1, k)` or None.

    The job's control is not used. `stops` is its schedule with no outputs inside the segments.
    """
    dense = None if job.schedule.inside is None else job.schedule
    arguments = job._replace(control=None, schedule=stops), dense, tol
    leaves, structure = jax.tree.flatten(arguments)
    return _program(structure, tuple(map(jax.typeof, leaves)), dtype)(*arguments)


@remembered
def _program(structure: Any, types: Any, dtype: np.dtype) -> Callable[..., Traced]:
    """The first two arguments only keep each program in its own entry."""

    @jax.custom_jvp
    def solution(job: Job, dense: Any, tol: Any) -> Traced:
        return derivatives.folding_vmap(functools.partial(_rounds, dtype))(job, dense, tol)

    def solution_jvp(primals: Any, tangents: Any) -> tuple[Traced, Traced]:
        found, job = solution(*primals), primals[0]
        level = found.level / jnp.where(found.stiff, MARGIN[True], MARGIN[False])
        level = jnp.where(found.status == int(Status.OK), level, 0)
        job = job._replace(control=lax.stop_gradient(control(level, found.target.scale)))
        moves = derivatives.unless_zero(tangents[0])
        change = derivatives.tangent(job, moves, found.stiff, ~jnp.isnan(found.values))
        still = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), found)
        return found, still._replace(values=change)

    solution.defjvp(solution_jvp, symbolic_zeros=True)
    return jax.jit(solution)


def _rates(job: Job, states: Array) -> Array:
    """The field at the initial time, for states `(n, N, m)`."""
    clock = job.schedule.segments.context[:, 0], jnp.zeros(1, states.dtype)
    system, *rest = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), (job.system, job.own, *clock))
    return jax.vmap(lambda x: across_lanes(System.rate, system, x.T, *rest).T)(states)


def _rounds(dtype: np.dtype, job: Job, dense: Any, tol: Any) -> Traced:
    count, observed = derivatives.state_count((job, tol)), job.system.observer is not None
    job = job._replace(x=jnp.broadcast_to(job.x, (count, job.x.shape[1])))
    start = jnp.where(jnp.isfinite(job.x), abs(job.x), 1)
    level, scale = first_settings(tol, start, is_tiny(start, jnp), dtype, observed, jnp)

    def pair(found: Traced) -> tuple[Run, Run]:
        # A state's two runs lie side by side, so that they stay on its device.
        level = jnp.where(found.status == AGAIN, found.level, 0)
        margin = jnp.where(found.stiff, MARGIN[True], MARGIN[False])
        levels = jnp.stack([level, level / margin], 1).ravel()
        twice = functools.partial(jax.tree.map, lambda a: a if len(a) == 1 else jnp.repeat(a, 2, 0))
        rough, stride = jnp.tile(jnp.array([[1, 0], [1, STRIDE]]), (1, count))
        care = control(
            levels,
            twice(found.target.scale),
            spoil=rough,
            stride=stride,
            outlook=twice(found.outlook),
        )
        both = twice(job)._replace(control=care)
        runs = derivatives.either_way(both, None, twice(found.stiff), twice(dense))[0]
        halves = jax.tree.map(lambda a: a.reshape(count, 2, *a.shape[1:]), runs)
        return Run(*(a[:, 0] for a in halves)), Run(*(a[:, 1] for a in halves))

    def one_round(found: Traced) -> Traced:
        rough, careful = pair(found)
        state_size = jnp.maximum(-careful.low, careful.high)
        noisy = is_tiny(state_size, jnp)
        if tol is None or observed:
            span = job.schedule.distances.max(-1, keepdims=True)
            noisy = is_noise(functools.partial(_rates, job), careful.low, careful.high, span, jnp)
        target = set_target(job, tol, careful.size, state_size, noisy, dtype, jnp)
        # The controller keeps its scale where that is the user's, or where the run broke off.
        keeps = (careful.status != 0)[:, None] | (tol is not None and not observed)
        target = target._replace(scale=jnp.where(keeps, found.target.scale, target.scale))
        tried = found.level, found.stiff, found.outlook
        verdict = judge(
            job, rough, careful, target.columns, tried, functools.partial(_rates, job), dtype, jnp
        )
        # Two runs say little of a component that their steps took for far larger than it is.
        blind = (found.target.scale > RESCALED * target.scale).any(1) & (verdict.status != IDLE)
        verdict = verdict._replace(
            status=jnp.where(blind, np.int8(AGAIN), verdict.status),
            level=jnp.where(blind, found.level, verdict.level),
        )
        exists = reached(job, careful.values, jnp) & (verdict.status == int(Status.OK))[:, None]
        values = jnp.where(exists, careful.values, jnp.nan)
        new = Traced(values, verdict.status, verdict.error, target, *verdict[3:])
        new = jax.tree.map(lambda new, old: new.astype(old.dtype), new, found)
        return derivatives.by_state(found.status == AGAIN, new, found)

    sizes = jnp.ones((count, job.system.k), start.dtype)
    target = set_target(job, tol, sizes, start, start < 0, dtype, jnp)._replace(scale=scale)
    target = jax.tree.map(lambda a: a.astype(start.dtype), target)
    blank, status = jnp.zeros_like(target.columns), jnp.full(count, AGAIN, np.int8)
    explicit = jnp.zeros(count, bool), jnp.zeros(count, start.dtype)
    first = Traced(blank, status, blank, target, level.astype(start.dtype), *explicit)
    return lax.while_loop(lambda found: (found.status == AGAIN).any(), one_round, first)
