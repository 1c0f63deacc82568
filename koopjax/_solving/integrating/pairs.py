"""One round of the direct method, as pure functions: two runs of each state, and a verdict.

A round has three steps. `paired` makes a job with a coarse and a fine run of each state that still
needs one, `methods.either_way` integrates that job, and `judged` compares the runs. The steps are
apart so that a loop which has other work for the integrator need compile it only once. A plain call
makes its rounds from the same steps, but holds a whole cloud to one target: see `calls.py`.

With `check=False` a round has one run of each state, and nothing to compare it with. A state then
goes again only if that run was cut short, as for a change of method.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode import batch, methods
from koopjax._ode.batch import Derivatives
from koopjax._ode.forward_mode import copies_of
from koopjax._ode.job import Control, Job, Run, control
from koopjax._ode.status import IDLE, Status
from koopjax._problem.schedule import Schedule
from koopjax._solving.integrating import derivative_check
from koopjax._solving.integrating.comparison import (
    AGAIN,
    FINE_STEP_SHARE,
    MARGIN,
    Tried,
    judge,
    reached,
    unverified,
    without_flukes,
)
from koopjax._solving.integrating.tolerance import (
    Target,
    first_settings,
    is_tiny,
    rescaled,
    set_target,
    target_after,
)

_Tree = TypeVar("_Tree")

Runs = tuple[Run, Derivatives]
"""One run of each of some states, with its derivatives."""

_UNCHECKED = 100.0
"""The level of an unchecked run over that of a first coarse run. The latter stays so far below the
tolerance, for most states to pass at once. The former holds each step to the tolerance itself."""

_UNCHECKED_SLACK = 5.0
"""See `Control`. With the usual slack, unchecked derivatives erred by up to twenty tolerances."""


class Attempt(NamedTuple):
    """What the rounds so far have found. Every array has a first axis of states."""

    values: Array  # (Q,) Those of the fine run, and NaN where there is none.
    sensitivities: (
        Array  # (C, Q) See `batch.Derivatives`. NaN if they cannot be had, zero after an event.
    )
    slope_tol: Array  # (C, Q) The tolerance on each of the slopes.
    status: Array  # A `Status`, or `AGAIN` for a state that needs another round.
    error: Array  # (Q,)
    target: Target
    local_tol: Array  # That of the coarse run which passed, or else of the next one.
    stiff: Array  # Whether that run is implicit.
    explicit_steps: Array  # See `Control`.
    sensitivity_factor: Array  # See `Control`. Infinite once the derivatives are given up.
    steps: Array  # Those of the fine run.
    low: Array  # (m,) Each component's extremes along the fine run.
    high: Array
    excess: Array  # See `Verdict`. NaN before the first round.
    run: Any = None  # The whole of the fine `Run`. Only plain calls keep it.


def settings_at_start(dtype: np.dtype, job: Job, tol: Array | None) -> tuple[Array, Array]:
    """The level and the scale of a first round, from the initial states alone."""
    start, observed = jnp.where(jnp.isfinite(job.x), abs(job.x), 1), job.system.observer is not None
    local_tol, scale = first_settings(tol, start, is_tiny(start), dtype, observed)
    return local_tol if job.options.check else _UNCHECKED * local_tol, scale


def untried(dtype: np.dtype, job: Job, tol: Array | None, directions: Sequence[Job]) -> Attempt:
    """The states of `job` before their first round, for a result of this `dtype`."""
    count, start = len(job.x), jnp.where(jnp.isfinite(job.x), abs(job.x), 1)
    local_tol, scale = settings_at_start(dtype, job, tol)
    sizes, zero = jnp.ones((count, job.system.k), start.dtype), jnp.zeros(count, start.dtype)
    target = set_target(job, tol, sizes, start, start < 0, dtype)._replace(scale=scale)
    target = jax.tree.map(lambda a: a.astype(start.dtype), target)
    blank = jnp.zeros_like(target.columns)
    blank_slopes = jnp.repeat(blank[:, None], copies_of(directions) - 1, 1)
    return Attempt(
        values=blank,
        sensitivities=blank_slopes,
        slope_tol=blank_slopes,
        status=jnp.full(count, AGAIN, np.int8),
        error=blank,
        target=target,
        local_tol=local_tol.astype(start.dtype),
        stiff=jnp.full(count, job.options.stiff is True),
        explicit_steps=zero,
        sensitivity_factor=zero
        + (derivative_check.SENSITIVITY_FACTOR if job.options.check else _UNCHECKED_SLACK),
        steps=zero,
        low=start,
        high=start,
        excess=zero + jnp.nan,
    )


def _pair_axis(job: Job) -> int:
    """Lanes wait for their slowest, so like runs go together, unless they would leave a device."""
    return int(methods.is_shared_out(job))


def _joined(job: Job, coarse: Array, fine: Array) -> Array:
    return jnp.stack([coarse, fine], _pair_axis(job)).reshape(2 * len(fine), *fine.shape[1:])


def twice(job: Job, tree: _Tree) -> _Tree:
    """`tree`, with a row for each of the two runs in every array that differs between states."""
    if not job.options.check:
        return tree
    return jax.tree.map(lambda a: a if len(a) == 1 else _joined(job, a, a), tree)


def control_of(
    local_tol: Array, stiff: Any, is_coarse: Any, scale: Array, **limits: Any
) -> Control:
    """For the coarse run of a round at this `local_tol`, or for the fine one."""
    local_tol = jnp.where(
        is_coarse, local_tol, local_tol / jnp.where(stiff, MARGIN[True], MARGIN[False])
    )
    return control(
        local_tol,
        scale,
        jitter=is_coarse,
        max_step_share=jnp.where(is_coarse, 1, FINE_STEP_SHARE),
        **limits,
    )


def paired(job: Job, attempt: Attempt) -> tuple[Job, Array]:
    """A job with both runs of each state, and which are implicit. Judged states stay idle."""
    count, local_tol = len(job.x), jnp.where(attempt.status == AGAIN, attempt.local_tol, 0)
    local_tol, stiff, scale = twice(job, (local_tol, attempt.stiff, attempt.target.scale))
    limits = twice(
        job,
        {
            "explicit_steps": attempt.explicit_steps,
            "sensitivity_factor": attempt.sensitivity_factor,
        },
    )
    if not job.options.check:
        return job._replace(control=control(local_tol, scale, **limits)), stiff
    is_coarse = _joined(job, jnp.ones(count, bool), jnp.zeros(count, bool))
    both = control_of(local_tol, stiff, is_coarse, scale, **limits)
    return twice(job, job)._replace(control=both), stiff


def _apart(job: Job, runs: Runs) -> list[Runs]:
    """The coarse runs and the fine ones, from those of the job that `paired` made."""
    if not job.options.check:
        return [runs]
    count, axis = len(job.x), _pair_axis(job)

    def half(which: int, both: Array) -> Array:
        shape = (count, 2) if axis else (2, count)
        return lax.index_in_dim(both.reshape(*shape, *both.shape[1:]), which, axis, False)

    return [jax.tree.map(functools.partial(half, which), runs) for which in (0, 1)]


def held_to(
    target: Target,
    dtype: np.dtype,
    job: Job,
    attempt: Attempt,
    runs: Sequence[Runs],
    is_blind: Array | bool = False,
) -> Attempt:
    """What one round's runs show of the states, against a `target` that is known.

    Args:
        target: Each state's own, or with a first axis of 1, that of their cloud.
        dtype: That of the result.
        job: The states.
        attempt: The states before the round. Those that it left idle come back as `IDLE`.
        runs: The coarse runs and the fine ones, or the only ones if they are unchecked.
        is_blind: The states whose runs were made on too large a scale: see `rescaled`. They go
            again at the same level.
    """
    (coarse, coarse_slopes), (fine, fine_slopes) = runs[0], runs[-1]
    exists, tried = (
        reached(job, fine.values),
        Tried(attempt.local_tol, attempt.stiff, attempt.explicit_steps),
    )
    has_slopes, slope_tol = fine_slopes.sensitivities.shape[1] > 0, fine_slopes.sensitivities
    is_wanted = attempt.sensitivity_factor < jnp.inf
    if has_slopes:
        slope_tol = derivative_check.tolerance(job, fine_slopes, exists, fine.size, target, dtype)
    if job.options.check:
        further: Array | float = 0.0
        if has_slopes:
            further = derivative_check.excess(coarse_slopes, fine_slopes, exists, slope_tol)
            further = jnp.where(is_wanted, further, 0)
        verdict = judge(job, coarse, fine, target.columns, tried, dtype, further)
        # A round on the wrong scale, or by the wrong method, does not count as the first.
        is_void = is_blind | (verdict.stiff != attempt.stiff)
        verdict = verdict._replace(
            status=jnp.where(is_blind & (verdict.status != IDLE), np.int8(AGAIN), verdict.status),
            local_tol=jnp.where(is_blind, attempt.local_tol, verdict.local_tol),
            excess=jnp.where(is_void, attempt.excess, verdict.excess),
        )
        verdict = without_flukes(verdict, jnp.isnan(attempt.excess))
    else:
        verdict = unverified(job, fine, tried)
    is_ok = (verdict.status == int(Status.OK))[:, None]
    known = jnp.where(exists[:, None], fine_slopes.sensitivities, 0)
    return Attempt(
        values=jnp.where(exists & is_ok, fine.values, jnp.nan),
        sensitivities=jnp.where((is_ok & is_wanted[:, None])[..., None], known, jnp.nan),
        slope_tol=slope_tol,
        target=target,
        sensitivity_factor=attempt.sensitivity_factor,
        steps=fine.steps,
        low=fine.low,
        high=fine.high,
        **verdict._asdict(),
    )


def judged(dtype: np.dtype, job: Job, tol: Array | None, attempt: Attempt, runs: Runs) -> Attempt:
    """The states after a round, from the `runs` of the job that `paired` made.

    Each state is held to a target of its own, which follows from `tol` and from its sizes.
    """
    halves, used = _apart(job, runs), attempt.target.scale
    fine = halves[-1][0]
    target = target_after(job, tol, fine, dtype)
    scale, is_blind = rescaled(job, tol, used, target.scale, fine.status != 0)
    new = held_to(target, dtype, job, attempt, halves, is_blind)
    scale = jnp.where((new.status == int(Status.OK))[:, None], used, scale)
    new = new._replace(target=target._replace(scale=scale))
    if job.options.check and attempt.sensitivities.shape[1]:
        # Derivatives that cannot be had must not take the values with them.
        gives_up = (attempt.sensitivity_factor < jnp.inf) & (new.status > 0)
        new = new._replace(
            status=jnp.where(gives_up, np.int8(AGAIN), new.status),
            local_tol=jnp.where(gives_up, settings_at_start(dtype, job, tol)[0], new.local_tol),
            sensitivity_factor=jnp.where(gives_up, jnp.inf, attempt.sensitivity_factor),
        )
    new = jax.tree.map(lambda new, old: new.astype(old.dtype), new, attempt)
    return methods.by_state(attempt.status == AGAIN, new, attempt)


def until_judged(
    dtype: np.dtype, job: Job, dense: Schedule | None, tol: Array | None, directions: Sequence[Job]
) -> Attempt:
    """Rounds for all the states of `job` at once, until each has its verdict.

    `dense` is a schedule with outputs inside its segments, for the explicit method to use.
    """
    count = batch.state_count((job, tol, directions))
    job = job._replace(x=jnp.broadcast_to(job.x, (count, job.x.shape[1])))

    def one_round(attempt: Attempt) -> Attempt:
        both, stiff = paired(job, attempt)
        runs = methods.either_way(both, twice(job, directions), stiff, twice(job, dense))
        return judged(dtype, job, tol, attempt, runs)

    first = untried(dtype, job, tol, directions)
    if not job.options.check and job.options.stiff is not None:
        return one_round(first)  # Nothing could cut this run short.
    return lax.while_loop(lambda attempt: (attempt.status == AGAIN).any(), one_round, first)
