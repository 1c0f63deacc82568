"""The direct method under `jit`, `vmap` and differentiation, where failure is data.

Values come from the same rounds of two runs as on the host. Derivatives ride along in those runs,
and are compared as the values are: see `derivatives`.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from koopjax._compiling import kept, remembered
from koopjax._ode import batch, methods
from koopjax._ode.job import Job, control
from koopjax._ode.sensitivities import copies_of, moving_leaves
from koopjax._ode.status import Status
from koopjax._problem.rules import follows_from_its_body
from koopjax._solving.integrating import derivatives, rounds, slopes
from koopjax._solving.integrating.comparison import AGAIN, STRIDE, reached
from koopjax._solving.integrating.tolerance import (
    Target,
    first_settings,
    is_tiny,
    rescaled,
    set_target,
    target_after,
)
from koopjax._transforming import folding_vmap

_AGAIN_MARGIN = 30.0
"""The coarse run's level over that of a run which is differentiated in many inputs. The former's
derivatives are known to be within a few tolerances, so this run's are far within one."""


class Traced(NamedTuple):
    """For each state."""

    values: Array  # (Q,) NaN where there is none.
    slopes: Array  # (C, Q) See `batch.Derivatives`. NaN if they cannot be had, zero after an event.
    slope_tol: Array  # (Q,) That of the first of the slopes.
    status: Array
    error: Array  # (Q,)
    target: Target
    level: Array
    stiff: Array
    outlook: Array
    slack: Array  # See `Control`. Infinite once the derivatives are given up.


def integrate(job: Job, stops: Any, tol: Any, dtype: np.dtype) -> Traced:
    """Every state of `job` to the tolerance `tol`, which is `(1, k)` or None.

    The job's control is not used. `stops` is its schedule with no outputs inside the segments.
    """
    dense = None if job.schedule.inside is None else job.schedule
    return _solution(dtype, job._replace(control=None, schedule=stops), dense, tol, [])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@follows_from_its_body
def _solution(dtype: np.dtype, job: Job, dense: Any, tol: Any, directions: Sequence[Job]) -> Traced:
    return _programs(dtype)(job, dense, tol, directions)


@remembered
def _programs(dtype: np.dtype) -> Any:
    return kept(lambda *arguments: folding_vmap(functools.partial(_rounds, dtype))(*arguments))


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(dtype: np.dtype, primals: Any, tangents: Any) -> tuple[Traced, Traced]:
    """The solution with one more order of directions holds this one, and its derivatives."""
    job, dense, tol, directions = primals
    moved = jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangents[0])
    moves = {place: move for place, move in moving_leaves(job, moved).items() if move.size}
    if not moves:
        found = _solution(dtype, *primals)
        return found, _still(found)
    derivatives.require_differentiable(job, moved, len(directions) + 1)
    dense, is_few = (
        None if jax.tree.leaves(moved.schedule) else dense,
        derivatives.is_few(job, moves),
    )
    if is_few:
        new, units = derivatives.each_input(job, tuple(moves))
    else:
        scale = _first_settings(dtype, job, tol)[1]
        new = derivatives.probe_of(job, tuple(moves), len(directions), scale)
    higher = _solution(dtype, job, dense, tol, [*directions, new])
    found, values, along, is_solved = _lowered(higher, copies_of(directions))
    if is_few:
        change = derivatives.by_jacobian(along, is_solved, moves, units)
    else:
        again = job._replace(control=_passed(higher))
        checked = lax.stop_gradient((along[:, 0], higher.slope_tol))
        passed = derivatives.Passed(again, dense, higher.stiff, [*directions, new], *checked)
        change = derivatives.by_steps(passed, values, is_solved, moves)
    return found, _still(found)._replace(values=change[:, 0], slopes=change[:, 1:])


def _still(found: Traced) -> Traced:
    return jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), found)


@functools.partial(jax.jit, static_argnums=1)
def _lowered(higher: Traced, copies: int) -> tuple[Traced, Array, Array, Array]:
    """The solution of the order below, and its values and slopes together as `(N, C, Q)`.

    Then come their derivatives `(N, D, C, Q)`, and which states were solved.
    """
    whole = jnp.concatenate([higher.values[:, None], higher.slopes], 1)
    whole = whole.reshape(len(whole), -1, copies, whole.shape[-1])
    lower = higher._replace(slopes=whole[:, 0, 1:])
    return lower, whole[:, 0], whole[:, 1:], higher.status == int(Status.OK)


@jax.jit
def _passed(found: Traced) -> Any:
    """The control for taking the steps again, where the derivatives passed their check."""
    level = found.level / _AGAIN_MARGIN
    level = jnp.where((found.status == int(Status.OK)) & (found.slack < jnp.inf), level, 0)
    # The method has been chosen, so neither may hand a state to the other.
    outlook = jnp.where(found.stiff, 0, jnp.inf)
    options = {"stride": STRIDE, "outlook": outlook, "slack": slopes.SLACK}
    return lax.stop_gradient(control(level, found.target.scale, **options))


@functools.partial(jax.jit, static_argnums=0)
def _first_settings(dtype: np.dtype, job: Job, tol: Any) -> tuple[Array, Array]:
    start, observed = jnp.where(jnp.isfinite(job.x), abs(job.x), 1), job.system.observer is not None
    return first_settings(tol, start, is_tiny(start, jnp), dtype, observed, jnp)


def _pair(job: Job, dense: Any, directions: Sequence[Job], found: Traced) -> tuple[Any, ...]:
    """The coarse runs and the fine ones, each with their derivatives, where they are wanted."""
    count, level = len(job.x), jnp.where(found.status == AGAIN, found.level, 0)
    # Lanes wait for their slowest, so like runs go together, unless they would leave their device.
    axis = int(methods.is_shared_out(job))

    def joined(first: Array, second: Array) -> Array:
        return jnp.stack([first, second], axis).reshape(2 * count, *first.shape[1:])

    def half(which: int, both: Array) -> Array:
        shape = (count, 2) if axis else (2, count)
        return lax.index_in_dim(both.reshape(*shape, *both.shape[1:]), which, axis, False)

    twice = functools.partial(jax.tree.map, lambda a: a if len(a) == 1 else joined(a, a))
    level, stiff, scale = twice((level, found.stiff, found.target.scale))
    limits = twice({"outlook": found.outlook, "slack": found.slack})
    settings = rounds.controls(
        level, stiff, joined(jnp.ones(count, bool), jnp.zeros(count, bool)), scale, **limits
    )
    both = twice(job)._replace(control=settings)
    runs = methods.either_way(both, twice(directions), stiff, twice(dense))
    return tuple(jax.tree.map(functools.partial(half, which), runs) for which in (0, 1))


def _rounds(dtype: np.dtype, job: Job, dense: Any, tol: Any, directions: Sequence[Job]) -> Traced:
    count = batch.state_count((job, tol, directions))
    job = job._replace(x=jnp.broadcast_to(job.x, (count, job.x.shape[1])))
    start = jnp.where(jnp.isfinite(job.x), abs(job.x), 1)
    level, scale = _first_settings(dtype, job, tol)

    def one_round(found: Traced) -> Traced:
        (coarse, coarse_slopes), (fine, fine_slopes) = _pair(job, dense, directions, found)
        target = target_after(job, tol, fine, lambda sizes: sizes, dtype, jnp)
        exists, further = reached(job, fine.values, jnp), jnp.zeros_like(level)
        is_checked = (found.slack < jnp.inf) & bool(directions)
        slope_tol = found.slope_tol[:, None]
        if directions:
            slope_tol = slopes.tolerance(job, fine_slopes, exists, fine.size, target, dtype)
            further = slopes.excess(coarse_slopes, fine_slopes, exists, slope_tol)
            further = jnp.where(is_checked, further, 0)
        used = found.target.scale
        scale, is_blind = rescaled(job, tol, used, target.scale, fine.status != 0, jnp)
        verdict = rounds.judged(job, found, (coarse, fine), target, dtype, jnp, further, is_blind)
        # Derivatives that cannot be had must not take the values with them.
        gives_up = is_checked & (verdict.status > 0)
        status = jnp.where(gives_up, np.int8(AGAIN), verdict.status)
        is_ok = (status == int(Status.OK))[:, None]
        known = jnp.where(exists[:, None], fine_slopes.slopes, 0)
        new = Traced(
            rounds.results(job, fine.values, status, jnp),
            jnp.where((is_ok & is_checked[:, None])[..., None], known, jnp.nan),
            slope_tol[:, 0],
            status,
            verdict.error,
            target._replace(scale=jnp.where(is_ok, used, scale)),
            jnp.where(gives_up, level, verdict.level),
            verdict.stiff,
            verdict.outlook,
            jnp.where(gives_up, jnp.inf, found.slack),
        )
        new = jax.tree.map(lambda new, old: new.astype(old.dtype), new, found)
        return methods.by_state(found.status == AGAIN, new, found)

    sizes, zero = jnp.ones((count, job.system.k), start.dtype), jnp.zeros(count, start.dtype)
    target = set_target(job, tol, sizes, start, start < 0, dtype, jnp)._replace(scale=scale)
    target = jax.tree.map(lambda a: a.astype(start.dtype), target)
    blank = jnp.zeros_like(target.columns)
    first = Traced(
        values=blank,
        slopes=jnp.repeat(blank[:, None], copies_of(directions) - 1, 1),
        slope_tol=blank,
        status=jnp.full(count, AGAIN, np.int8),
        error=blank,
        target=target,
        level=level.astype(start.dtype),
        stiff=zero > 0,
        outlook=zero,
        slack=zero + slopes.SLACK,
    )
    return lax.while_loop(lambda found: (found.status == AGAIN).any(), one_round, first)
