"""The direct method under `jit`, `vmap` and differentiation, where failure is data.

Values come from the same rounds of two runs as on the host. JAX cannot differentiate those loops in
reverse, and in forward mode nothing would control the error of the derivatives. So `_solution` has
a rule of its own. The rule solves the problem again with one more order of directions, whose
sensitivities are integrated beside the state and compared as the values are. This is forward
sensitivity analysis: see Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I",
section I.14. `derivatives.py` then turns the sensitivities into the tangent that JAX asked for.

The rule calls `_solution` itself, so differentiating it again adds a further order in the same way.
In the shapes, `Q` counts a state's values, `C` the copies of each (the value, then its derivatives
of the lower orders), and `D` the new directions.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import kept
from koopjax._ode import methods
from koopjax._ode.forward_mode import copies_of
from koopjax._ode.job import Control, Job, control
from koopjax._ode.status import Status
from koopjax._problem.rules import follows_from_its_body
from koopjax._problem.schedule import Schedule
from koopjax._solving.integrating import derivatives, many_inputs, pairs
from koopjax._solving.integrating.comparison import FINE_STEP_SHARE
from koopjax._solving.integrating.pairs import Attempt
from koopjax._transforming import folding_vmap, no_change
from koopjax._types import Mask, PyTree, Tangents

_REPLAY_MARGIN = 30.0
"""The coarse run's local tolerance over that of a run which is differentiated in many inputs. The
coarse run's derivatives are known to be within a few tolerances, so those of the tighter run are
far within one tolerance.
"""


def integrate(job: Job, stops: Schedule, tol: Array | None, dtype: np.dtype) -> Attempt:
    """Integrate every state of `job` to the tolerance `tol`, which is `(1, k)` or None.

    The job's control is not used. `stops` is its schedule with no outputs inside the segments, and
    `dtype` is the type of the result. A state that fails has NaN values, and a status that says
    why.
    """
    job = methods.without_huge_matrices(job)
    dense = None if job.schedule.inside is None else job.schedule
    return _solution(dtype, job._replace(control=None, schedule=stops), dense, tol, [])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@follows_from_its_body
def _solution(
    dtype: np.dtype, job: Job, dense: Schedule | None, tol: Array | None, directions: Sequence[Job]
) -> Attempt:
    """Return the result of `pairs.until_judged`. Its rule for derivatives is `solution_jvp`."""
    return _rounds(dtype, job, dense, tol, directions)


@functools.partial(kept, static=1)
def _rounds(dtype: np.dtype, *arguments: PyTree) -> Attempt:
    """Run `pairs.until_judged` as one compiled program, in which `vmap` only adds more states."""
    return folding_vmap(functools.partial(pairs.until_judged, dtype))(*arguments)


def solution_jvp(
    dtype: np.dtype,
    primals: tuple[Job, Schedule | None, Array | None, Sequence[Job]],
    tangents: Tangents,
) -> tuple[Attempt, Attempt]:
    """Return the solution and its tangent. This is the `custom_jvp` rule of `_solution`.

    The solution with one more order of directions holds both the solution that was asked for and
    its derivatives. `primals` are the arguments of `_solution` after `dtype`. Of their `tangents`,
    only the job's counts. Only the values and the sensitivities of the result have a tangent that
    is not zero.
    """
    job, dense, tol, directions = primals
    job_tangent, input_tangents = derivatives.tangents_of(job, tangents[0])
    if not input_tangents:
        attempt = _solution(dtype, *primals)
        return attempt, no_change(attempt)
    derivatives.require_differentiable(job, job_tangent, len(directions) + 1)
    # If the schedule itself is differentiated, every output must be the end of a step.
    dense = None if jax.tree.leaves(job_tangent.schedule) else dense
    is_few = derivatives.is_few(job, input_tangents)
    if is_few:
        new_directions, units = derivatives.each_input(job, tuple(input_tangents))
    else:
        scale = _settings_at_start(dtype, job, tol)[1]
        new_directions = derivatives.probe_of(job, tuple(input_tangents), len(directions), scale)
    higher = _solution(dtype, job, dense, tol, [*directions, new_directions])
    attempt, values, along, is_solved = _lowered(higher, copies_of(directions))
    if is_few:
        change = derivatives.by_jacobian(along, is_solved, input_tangents, units)
    else:
        replay_job = job._replace(control=_replay_control(higher, job.options.check))
        # The probe is the only new direction, so index 0 picks the derivatives along it.
        checked = lax.stop_gradient((along[:, 0], higher.sensitivity_tol[:, 0]))
        verified = many_inputs.VerifiedRun(
            replay_job, dense, higher.stiff, [*directions, new_directions], *checked
        )
        change = many_inputs.by_steps(verified, values, is_solved, input_tangents)
    return attempt, no_change(attempt)._replace(values=change[:, 0], sensitivities=change[:, 1:])


_solution.defjvp(solution_jvp, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=1)
def _lowered(higher: Attempt, copies: int) -> tuple[Attempt, Array, Array, Mask]:
    """Split a solution that has one more order of directions into its parts.

    Returns:
        The solution of the order below. Its values and sensitivities together, `(N, C, Q)`. Their
            derivatives along the new directions, `(N, D, C, Q)`. And which states were solved.
    """
    stacked = jnp.concatenate([higher.values[:, None], higher.sensitivities], 1)
    stacked = stacked.reshape(len(stacked), -1, copies, stacked.shape[-1])
    lower = higher._replace(
        sensitivities=stacked[:, 0, 1:], sensitivity_tol=higher.sensitivity_tol[:, : copies - 1]
    )
    return lower, stacked[:, 0], stacked[:, 1:], higher.status == int(Status.OK)


@functools.partial(jax.jit, static_argnums=1)
def _replay_control(attempt: Attempt, is_checked: bool) -> Control:
    """Return the control for taking the steps again, to differentiate them in many inputs.

    A state whose values or derivatives failed their check gets a local tolerance of zero, which
    leaves its lane idle.
    """
    local_tol, max_step_share = (
        (attempt.local_tol / _REPLAY_MARGIN, FINE_STEP_SHARE)
        if is_checked
        else (attempt.local_tol, 1.0)
    )
    local_tol = jnp.where(
        (attempt.status == int(Status.OK)) & (attempt.sensitivity_factor < jnp.inf), local_tol, 0
    )
    # The method has been chosen, so these counts stop the explicit and the implicit method from
    # handing a state to each other.
    explicit_steps = jnp.where(attempt.stiff, 0, jnp.inf)
    options = {
        "max_step_share": max_step_share,
        "explicit_steps": explicit_steps,
        "sensitivity_factor": attempt.sensitivity_factor,
    }
    return lax.stop_gradient(control(local_tol, attempt.target.scale, **options))


_settings_at_start = jax.jit(pairs.settings_at_start, static_argnums=0)
