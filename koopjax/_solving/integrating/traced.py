"""The direct method under `jit`, `vmap` and differentiation, where failure is data.

Values come from the same rounds of two runs as on the host. Derivatives ride along in those runs,
and are compared as the values are: see `derivatives`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import kept
from koopjax._ode import methods
from koopjax._ode.forward_mode import copies_of
from koopjax._ode.job import Job, control
from koopjax._ode.status import Status
from koopjax._problem.rules import follows_from_its_body
from koopjax._solving.integrating import derivatives, pairs
from koopjax._solving.integrating.comparison import FINE_STEP_SHARE
from koopjax._solving.integrating.pairs import Attempt
from koopjax._transforming import folding_vmap, no_change

_AGAIN_MARGIN = 30.0
"""The coarse run's level over that of a run which is differentiated in many inputs. The former's
derivatives are known to be within a few tolerances, so this run's are far within one."""


def integrate(job: Job, stops: Any, tol: Any, dtype: np.dtype) -> Attempt:
    """Every state of `job` to the tolerance `tol`, which is `(1, k)` or None.

    The job's control is not used. `stops` is its schedule with no outputs inside the segments.
    """
    job = methods.without_huge_matrices(job)
    dense = None if job.schedule.inside is None else job.schedule
    return _solution(dtype, job._replace(control=None, schedule=stops), dense, tol, [])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@follows_from_its_body
def _solution(
    dtype: np.dtype, job: Job, dense: Any, tol: Any, directions: Sequence[Job]
) -> Attempt:
    return _rounds(dtype, job, dense, tol, directions)


@functools.partial(kept, static=1)
def _rounds(dtype: np.dtype, *arguments: Any) -> Attempt:
    return folding_vmap(functools.partial(pairs.until_judged, dtype))(*arguments)


def solution_jvp(dtype: np.dtype, primals: Any, tangents: Any) -> tuple[Attempt, Attempt]:
    """The solution with one more order of directions holds this one, and its derivatives."""
    job, dense, tol, directions = primals
    moved, moves = derivatives.tangents_of(job, tangents[0])
    if not moves:
        found = _solution(dtype, *primals)
        return found, no_change(found)
    derivatives.require_differentiable(job, moved, len(directions) + 1)
    dense, is_few = (
        None if jax.tree.leaves(moved.schedule) else dense,
        derivatives.is_few(job, moves),
    )
    if is_few:
        new, units = derivatives.each_input(job, tuple(moves))
    else:
        scale = _settings_at_start(dtype, job, tol)[1]
        new = derivatives.probe_of(job, tuple(moves), len(directions), scale)
    higher = _solution(dtype, job, dense, tol, [*directions, new])
    found, values, along, is_solved = _lowered(higher, copies_of(directions))
    if is_few:
        change = derivatives.by_jacobian(along, is_solved, moves, units)
    else:
        again = job._replace(control=_passed(higher, job.options.check))
        checked = lax.stop_gradient((along[:, 0], higher.slope_tol[:, 0]))
        passed = derivatives.VerifiedRun(again, dense, higher.stiff, [*directions, new], *checked)
        change = derivatives.by_steps(passed, values, is_solved, moves)
    return found, no_change(found)._replace(values=change[:, 0], sensitivities=change[:, 1:])


_solution.defjvp(solution_jvp, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=1)
def _lowered(higher: Attempt, copies: int) -> tuple[Attempt, Array, Array, Array]:
    """The solution of the order below, and its values and slopes together as `(N, C, Q)`.

    Then come their derivatives `(N, D, C, Q)`, and which states were solved.
    """
    whole = jnp.concatenate([higher.values[:, None], higher.sensitivities], 1)
    whole = whole.reshape(len(whole), -1, copies, whole.shape[-1])
    lower = higher._replace(
        sensitivities=whole[:, 0, 1:], slope_tol=higher.slope_tol[:, : copies - 1]
    )
    return lower, whole[:, 0], whole[:, 1:], higher.status == int(Status.OK)


@functools.partial(jax.jit, static_argnums=1)
def _passed(found: Attempt, is_checked: bool) -> Any:
    """The control for taking the steps again, where the derivatives passed their check."""
    local_tol, max_step_share = (
        (found.local_tol / _AGAIN_MARGIN, FINE_STEP_SHARE) if is_checked else (found.local_tol, 1.0)
    )
    local_tol = jnp.where(
        (found.status == int(Status.OK)) & (found.sensitivity_factor < jnp.inf), local_tol, 0
    )
    # The method has been chosen, so neither may hand a state to the other.
    explicit_steps = jnp.where(found.stiff, 0, jnp.inf)
    options = {
        "max_step_share": max_step_share,
        "explicit_steps": explicit_steps,
        "sensitivity_factor": found.sensitivity_factor,
    }
    return lax.stop_gradient(control(local_tol, found.target.scale, **options))


_settings_at_start = jax.jit(pairs.settings_at_start, static_argnums=0)
