"""One round of the direct method, as pure functions: two runs of each state, and a verdict.

The *coarse* run is made at the round's local tolerance, and the *fine* run at a far tighter one.
Their difference estimates the global error. This is reintegration (Skeel, "Thirteen ways to
estimate global error", 1986), and `comparison.py` explains the verdict. A state that fails gets
tighter settings and another round. An `Attempt` records each state's progress from one round to the
next.

A round has three steps. `paired` makes a job with a coarse and a fine run of each state that still
needs one, `methods.either_way` integrates that job, and `judged` compares the runs. The steps are
separate so that a loop which has other work for the integrator need compile it only once. A plain
call makes its rounds from the same steps, but holds a whole cloud to one target: see `calls.py`.

With `check=False` a round has one run of each state, and nothing to compare it with. A state then
goes again only if that run was cut short, as for a change of method.

In the shapes, `Q` is the number of a state's values, and `C` that of the derivatives of each.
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
    without_chance_agreements,
)
from koopjax._solving.integrating.tolerance import (
    Target,
    first_settings,
    is_tiny,
    rescaled,
    set_target,
    target_after,
)
from koopjax._types import AnyArray, Mask, Scalar

_Tree = TypeVar("_Tree")

Runs = tuple[Run, Derivatives]
"""One run of each of some states, with its derivatives."""

_UNCHECKED_TOL_FACTOR = 100.0
"""The local tolerance of an unchecked run over that of a first coarse run. The coarse run stays
this far below the tolerance, so that most states pass at once. The unchecked run holds each step to
the tolerance itself."""

_UNCHECKED_SENSITIVITY_FACTOR = 5.0
"""The error that an unchecked step may make in a derivative, over the local tolerance. With the
usual factor, unchecked derivatives erred by up to twenty tolerances."""


class Attempt(NamedTuple):
    """The record of each state's progress through its rounds.

    Every array has a first axis of states.
    """

    values: Array  # (Q,) The fine run's values. They are NaN unless they exist and have passed.
    # (C, Q) The derivatives of the values: see `Derivatives`. They are NaN if they cannot be had,
    # and zero after an event.
    sensitivities: Array
    sensitivity_tol: Array  # (C, Q) The tolerance on each of the sensitivities.
    status: Array  # A `Status`, or `AGAIN` for a state that needs another round.
    error: Array  # (Q,) The estimated error of each value.
    target: Target
    # The local tolerance of the coarse run that passed, or else of the next coarse run.
    local_tol: Array
    stiff: Mask  # Whether the run at `local_tol` is implicit.
    explicit_steps: Array  # The explicit steps that a stiff state would need: see `Control`.
    sensitivity_factor: Array  # See `Control`. It is infinite once the derivatives are given up.
    steps: Array  # The number of steps in the fine run.
    low: Array  # (m,) Each component's least value along the fine run.
    high: Array  # (m,) Each component's greatest value along the fine run.
    error_ratio: Array  # See `Verdict`. It is NaN before the first round.
    run: Any = None  # The whole of the fine `Run` in a plain call, and None in a traced one.


def settings_at_start(dtype: np.dtype, job: Job, tol: Array | None) -> tuple[Array, Array]:
    """Return the local tolerance `(N,)` and the scale `(N, m)` for a first round.

    They follow from the initial states alone, and from the user's `tol` if that is not None.
    """
    start, observed = jnp.where(jnp.isfinite(job.x), abs(job.x), 1), job.system.observer is not None
    local_tol, scale = first_settings(tol, start, is_tiny(start), dtype, observed)
    return local_tol if job.options.check else _UNCHECKED_TOL_FACTOR * local_tol, scale


def untried(dtype: np.dtype, job: Job, tol: Array | None, directions: Sequence[Job]) -> Attempt:
    """Return the `Attempt` of the job's states before their first round.

    `dtype` is the type of the result. `directions` has an entry for each order of derivative.
    """
    count, start = len(job.x), jnp.where(jnp.isfinite(job.x), abs(job.x), 1)
    local_tol, scale = settings_at_start(dtype, job, tol)
    sizes, zero = jnp.ones((count, job.system.k), start.dtype), jnp.zeros(count, start.dtype)
    target = set_target(job, tol, sizes, start, start < 0, dtype)._replace(scale=scale)
    target = jax.tree.map(lambda a: a.astype(start.dtype), target)
    blank = jnp.zeros_like(target.columns)
    blank_sensitivities = jnp.repeat(blank[:, None], copies_of(directions) - 1, 1)
    return Attempt(
        values=blank,
        sensitivities=blank_sensitivities,
        sensitivity_tol=blank_sensitivities,
        status=jnp.full(count, AGAIN, np.int8),
        error=blank,
        target=target,
        local_tol=local_tol.astype(start.dtype),
        stiff=jnp.full(count, job.options.stiff is True),
        explicit_steps=zero,
        sensitivity_factor=zero
        + (
            derivative_check.SENSITIVITY_FACTOR
            if job.options.check
            else _UNCHECKED_SENSITIVITY_FACTOR
        ),
        steps=zero,
        low=start,
        high=start,
        error_ratio=zero + jnp.nan,
    )


def _pair_axis(job: Job) -> int:
    """Return the axis along which coarse and fine runs are stacked before they are flattened.

    Lanes wait for their slowest, so all the coarse runs come first (axis 0). But if the states are
    shared out over devices, each state's runs stay side by side on its device (axis 1).
    """
    return int(methods.is_shared_out(job))


def _joined(job: Job, coarse: Array, fine: Array) -> Array:
    """Join the rows of the `coarse` and the `fine` runs along one axis, of length `2 N`."""
    return jnp.stack([coarse, fine], _pair_axis(job)).reshape(2 * len(fine), *fine.shape[1:])


def twice(job: Job, tree: _Tree) -> _Tree:
    """Return `tree` with each state's row repeated, for its coarse run and for its fine run.

    An array with a single row is shared by all the states, and stays as it is.
    """
    if not job.options.check:
        return tree
    return jax.tree.map(lambda a: a if len(a) == 1 else _joined(job, a, a), tree)


def control_of(
    local_tol: AnyArray, stiff: Mask | bool, is_coarse: AnyArray, scale: AnyArray, **limits: Scalar
) -> Control:
    """Return the `Control` of each run of a round at this `local_tol`, be it coarse or fine.

    `limits` are further fields of the `Control`, which are the same for both runs.
    """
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


def paired(job: Job, attempt: Attempt) -> tuple[Job, Mask]:
    """Return a job with both runs of each state, and a mask of the runs that are implicit.

    A state that has its verdict gets a local tolerance of zero, which leaves its lanes idle.
    """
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
    both_controls = control_of(local_tol, stiff, is_coarse, scale, **limits)
    return twice(job, job)._replace(control=both_controls), stiff


def _apart(job: Job, runs: Runs) -> list[Runs]:
    """Split the `runs` of the job that `paired` made into the coarse ones and the fine ones."""
    if not job.options.check:
        return [runs]
    count, axis = len(job.x), _pair_axis(job)

    def half(which: int, both: Array) -> Array:
        """Return the coarse rows of `both` if `which` is 0, and the fine rows if it is 1."""
        shape = (count, 2) if axis else (2, count)
        return lax.index_in_dim(both.reshape(*shape, *both.shape[1:]), which, axis, False)

    return [jax.tree.map(functools.partial(half, which), runs) for which in (0, 1)]


def held_to(
    target: Target,
    dtype: np.dtype,
    job: Job,
    attempt: Attempt,
    runs: Sequence[Runs],
    is_blind: Mask | bool = False,
) -> Attempt:
    """Judge one round's runs against a known `target`, and return the updated `Attempt`.

    Args:
        target: Each state's own target, or with a first axis of 1, the target of their cloud.
        dtype: The type of the result.
        job: The states.
        attempt: Their progress before the round. A state that the round left idle gets `IDLE`.
        runs: The coarse runs and the fine ones, or the only ones if they are unchecked.
        is_blind: The states whose runs were made on too large a scale: see `rescaled`. They go
            again at the same local tolerance.
    """
    (coarse, coarse_derivatives), (fine, fine_derivatives) = runs[0], runs[-1]
    exists = reached(job, fine.values)
    tried = Tried(attempt.local_tol, attempt.stiff, attempt.explicit_steps)
    has_sensitivities = fine_derivatives.sensitivities.shape[1] > 0
    # With no sensitivities, their empty array also serves as their tolerance.
    sensitivity_tol = fine_derivatives.sensitivities
    is_wanted = attempt.sensitivity_factor < jnp.inf  # Infinity marks derivatives as given up.
    if has_sensitivities:
        sensitivity_tol = derivative_check.tolerance(
            job, fine_derivatives, exists, fine.size, target, dtype
        )
    if job.options.check:
        sensitivity_ratio: Array | float = 0.0
        if has_sensitivities:
            sensitivity_ratio = derivative_check.error_ratio(
                coarse_derivatives, fine_derivatives, exists, sensitivity_tol
            )
            sensitivity_ratio = jnp.where(is_wanted, sensitivity_ratio, 0)
        verdict = judge(job, coarse, fine, target.columns, tried, dtype, sensitivity_ratio)
        # A round on the wrong scale, or by the wrong method, does not count as the first.
        is_void = is_blind | (verdict.stiff != attempt.stiff)
        verdict = verdict._replace(
            status=jnp.where(is_blind & (verdict.status != IDLE), np.int8(AGAIN), verdict.status),
            local_tol=jnp.where(is_blind, attempt.local_tol, verdict.local_tol),
            error_ratio=jnp.where(is_void, attempt.error_ratio, verdict.error_ratio),
        )
        verdict = without_chance_agreements(verdict, jnp.isnan(attempt.error_ratio))
    else:
        verdict = unverified(job, fine, tried)
    is_ok = (verdict.status == int(Status.OK))[:, None]
    sensitivities = jnp.where(exists[:, None], fine_derivatives.sensitivities, 0)
    return Attempt(
        values=jnp.where(exists & is_ok, fine.values, jnp.nan),
        sensitivities=jnp.where((is_ok & is_wanted[:, None])[..., None], sensitivities, jnp.nan),
        sensitivity_tol=sensitivity_tol,
        target=target,
        sensitivity_factor=attempt.sensitivity_factor,
        steps=fine.steps,
        low=fine.low,
        high=fine.high,
        **verdict._asdict(),
    )


def judged(dtype: np.dtype, job: Job, tol: Array | None, attempt: Attempt, runs: Runs) -> Attempt:
    """Return the `attempt` updated by a round, from the `runs` of the job that `paired` made.

    Each state is held to a target of its own, which follows from `tol` and from its sizes. A state
    that had its verdict before the round stays as it is in `attempt`.
    """
    halves, used_scale = _apart(job, runs), attempt.target.scale
    fine = halves[-1][0]  # The fine `Run`, without its derivatives.
    target = target_after(job, tol, fine, dtype)
    scale, is_blind = rescaled(job, tol, used_scale, target.scale, fine.status != 0)
    new = held_to(target, dtype, job, attempt, halves, is_blind)
    scale = jnp.where((new.status == int(Status.OK))[:, None], used_scale, scale)
    new = new._replace(target=target._replace(scale=scale))
    if job.options.check and attempt.sensitivities.shape[1]:
        # Derivatives that cannot be had must not take the values with them. So a state that fails
        # starts afresh, with its derivatives given up.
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
    """Make rounds for all the states of `job` in one loop, until each has its verdict.

    Args:
        dtype: The type of the result.
        job: The states. Its schedule ends a step at every output, and its control is not used.
        dense: A schedule with outputs inside its segments, for the explicit method to use, or None.
        tol: The user's tolerance on each output, or None for the default.
        directions: For each order of derivative, the directions: see `batch.differentiate`.
    """
    count = batch.state_count((job, tol, directions))
    job = job._replace(x=jnp.broadcast_to(job.x, (count, job.x.shape[1])))

    def one_round(attempt: Attempt) -> Attempt:
        """Integrate and judge the states that are due, and return the updated `attempt`."""
        both, stiff = paired(job, attempt)
        runs = methods.either_way(both, twice(job, directions), stiff, twice(job, dense))
        return judged(dtype, job, tol, attempt, runs)

    first = untried(dtype, job, tol, directions)
    if not job.options.check and job.options.stiff is not None:
        return one_round(first)  # Nothing could cut this run short.
    return lax.while_loop(lambda attempt: (attempt.status == AGAIN).any(), one_round, first)
