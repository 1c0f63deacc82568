"""The derivatives of a traced solution in many inputs, by taking its steps again.

The whole Jacobian would cost too much. So one random direction of all the inputs, the *probe*, goes
through the rounds of two runs, which finds settings that are accurate for derivatives too. The
steps that pass are then taken again, and differentiated: by `jax.jvp` in forward mode, and by their
discrete adjoint in reverse (see Griewank and Walther, "Evaluating Derivatives", 2008). A gradient
times the probe must agree with what the rounds found along the probe. This is the dot-product test
of an adjoint.

`Leaves` holds arrays by their place among the leaves of a `Job`. In the shapes, `N` counts the
states, `Q` the values of each, and `C` the copies of a value (itself, then its lower derivatives).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import nan_unless
from koopjax._compiling import batch_maximum, kept
from koopjax._ode import adjoint, methods
from koopjax._ode.adjoint import Leaves
from koopjax._ode.checkpointing import bounded_loop
from koopjax._ode.forward_mode import STRAY, moving_leaves, with_leaves
from koopjax._ode.job import Job, uneven
from koopjax._ode.lanes import Loop
from koopjax._problem.schedule import Schedule
from koopjax._solving.integrating.derivative_check import ALLOWANCE
from koopjax._solving.integrating.derivatives import probe_of, product
from koopjax._transforming import Linear
from koopjax._types import Mask

_MAX_GRADIENT_TRIES = 3  # A gradient is tried at most this often. Few need a second try.
# Each try divides the local tolerance by this. An eighth-order method takes 1.8 times the steps.
_TIGHTENING_FACTOR = 100.0
# A gradient is tried again above this error ratio. The test sees only one weighted sum of its
# errors, so a single one of them may be several times larger.
_RETRY_RATIO = 1 / 8


class VerifiedRun(NamedTuple):
    """What is needed to take the steps again, with settings that passed their check."""

    job: Job  # Its control has a local tolerance of zero for each state that failed.
    dense: Schedule | None  # The explicit method's schedule: see `methods.either_way`.
    stiff: Mask  # (N,) Whether each state takes the implicit method.
    directions: Sequence[Job]  # The directions of the lower orders, and then the probe.
    # (N, C, Q) The derivatives along the probe of the values, and of their lower derivatives.
    sensitivities: Array
    tol: Array  # (N, Q) The tolerance on a first derivative along the probe.


def by_steps(verified: VerifiedRun, values: Array, is_solved: Mask, tangents: Leaves) -> Array:
    """Return the tangent `(N, C, Q)` of the `values`, by differentiating the steps themselves.

    A first derivative uses the linear map `_steps`, whose transpose is the adjoint. A higher one
    uses a bounded loop, which JAX itself can transpose.
    """
    like, leaves = jnp.zeros_like(values), jax.tree.leaves(verified.job)
    if len(verified.directions) == 1:
        change = _steps(verified, tangents, like)
    else:
        change = _forward(bounded_loop, verified, tangents, like)
    # What the check refused must be NaN, in whichever input, and so must its own derivatives. So a
    # term is added that is NaN there and zero elsewhere, and that depends on every input.
    is_refused = jnp.isnan(verified.sensitivities)[:, None]
    anchor = _uneven_sum({place: leaves[place] for place in tangents}, len(like))[..., None, None]
    refusal = nan_unless(~is_refused, 0 * anchor)
    change = jnp.where(jnp.isnan(values) | is_refused[:, 0], 0, change)
    return change + product((refusal, is_solved), _uneven_sum(tangents, len(like)), like)


def _uneven_sum(leaves: Leaves, count: int) -> Array:
    """Return a sum `(count, 1)` of each state's numbers, in which no simple pattern cancels."""
    rows = (leaf.real.reshape(len(leaf), -1) for leaf in leaves.values())
    sums = ((row * uneven(row.shape[1], row.dtype).T).sum(1, keepdims=True) for row in rows)
    return jnp.broadcast_to(sum(sums), (count, 1))


def _prepared(verified: VerifiedRun, tangents: Leaves) -> tuple[Job, Schedule | None]:
    """Return the job, with a row for each row of the `tangents`, and its dense schedule.

    A state that passed stands in for each state that failed, whose NaN would poison the shared
    gradients.
    """
    good = verified.job.control.local_tol > 0  # A state that failed has a local tolerance of zero.

    def mended(leaf: Array) -> Array:
        """Return the `leaf` with the first good state's row in place of each failed state's."""
        return leaf if len(leaf) == 1 else methods.by_state(good, leaf, leaf[good.argmax()][None])

    leaves = dict(enumerate(map(mended, jax.tree.leaves(verified.job._replace(control=None)))))
    for place, tangent in tangents.items():
        if len(leaves[place]) == 1:
            leaves[place] = jnp.broadcast_to(leaves[place], tangent.shape)
    return with_leaves(verified.job, leaves), jax.tree.map(mended, verified.dense)


def _values(loop: Loop, verified: VerifiedRun, job: Job, copies: int, leaves: Leaves) -> Array:
    """Integrate the `job` with other `leaves`, and return the values and their lower derivatives.

    The result is `(N, copies, Q)`, and is NaN for a state whose run did not finish.
    """
    job, dense = with_leaves(job, leaves), verified.dense if loop is lax.while_loop else None
    run, run_derivatives = methods.either_way(
        job, verified.directions, verified.stiff, dense, folded=False, loop=loop
    )
    # A local tolerance of zero marks a lane that was left idle on purpose.
    is_sound = (run.status == 0) | (job.control.local_tol == 0)
    values = jnp.concatenate([run.values[:, None], run_derivatives.sensitivities], 1)[:, :copies]
    return nan_unless(is_sound[:, None, None], values)


def _forward(loop: Loop, verified: VerifiedRun, tangents: Leaves, like: Array) -> Array:
    """Return the derivative of `_values` along the `tangents`, in the shape of `like`."""
    job = _prepared(verified, tangents)[0]
    leaves = {place: jax.tree.leaves(job)[place] for place in tangents}
    tangents = {
        place: jnp.broadcast_to(tangent, leaves[place].shape) for place, tangent in tangents.items()
    }
    values = functools.partial(_values, loop, verified, job, like.shape[1])
    return jax.jvp(values, (leaves,), (tangents,))[1]


def _backward(verified: VerifiedRun, weights: Array, like: Leaves) -> Leaves:
    """Return the gradient of `sum(weights * values)` in the leaves of `like`, by the adjoint.

    It is computed again on shorter steps for as long as it disagrees with the probe, and is NaN if
    it never agrees well enough. Unstable steps pass the check of the values while a stiff mode is
    too small to show. Taken backward, they can amplify rounding until it swamps the gradient.
    """
    (job, dense), (probe,), weights = _prepared(verified, like), verified.directions, weights[:, 0]

    # The loop carries the number of tries so far, the best gradient, and its error ratio.
    def one_try(carry: tuple[Array, Leaves, Array]) -> tuple[Array, Leaves, Array]:
        """Compute the gradient at this try's local tolerance, and keep it if it is the best."""
        local_tol = job.control.local_tol / _TIGHTENING_FACTOR ** carry[0]
        tighter = job._replace(control=job.control._replace(local_tol=local_tol))
        gradient = adjoint.gradient(tighter, probe, verified.stiff, dense, weights, list(like))
        error_ratio = _disagreement(verified, weights, gradient)
        gradient = {p: a if len(a) == len(like[p]) else a.sum(0)[None] for p, a in gradient.items()}
        # Shorter steps add more rounding, so a later try may be worse.
        keep_best = functools.partial(jnp.where, (carry[0] == 0) | (error_ratio < carry[2]))
        gradient, error_ratio = jax.tree.map(keep_best, (gradient, error_ratio), carry[1:])
        return carry[0] + 1, gradient, error_ratio

    def needs_another_try(carry: tuple[Array, Leaves, Array]) -> Array:
        return (carry[0] < _MAX_GRADIENT_TRIES) & (
            batch_maximum((carry[2] > _RETRY_RATIO).astype(np.int32)) > 0
        )

    zero = jnp.zeros((), weights.dtype)
    first = zero, jax.tree.map(jnp.zeros_like, like), zero + jnp.inf
    _, gradient, error_ratio = lax.while_loop(needs_another_try, one_try, first)
    return {p: nan_unless(~(error_ratio > ALLOWANCE), a) for p, a in gradient.items()}


def _disagreement(verified: VerifiedRun, weights: Array, gradient: Leaves) -> Array:
    """Return the error of the `gradient` in the dot-product test, over its tolerance.

    The gradient times the probe should equal the `weights` times the sensitivities along the probe.
    """
    probe = moving_leaves(verified.job, verified.directions[0])
    terms = [jnp.where(a == 0, 0, a * probe[place][:, 0]).real for place, a in gradient.items()]
    sensitivities = verified.sensitivities[:, 0]
    known = ~jnp.isnan(sensitivities) & (weights != 0)
    difference = sum(a.sum() for a in terms) - jnp.where(known, weights * sensitivities, 0).sum()
    rounding = STRAY * jnp.finfo(weights.dtype).eps * sum(abs(a).sum() for a in terms)
    allowed = jnp.where(known, abs(weights) * verified.tol, 0).sum() + rounding
    return abs(difference) / jnp.where(allowed > 0, allowed, 1)


def _twin_forward(verified: VerifiedRun, tangents: Leaves, like: Array) -> Array:
    """Return the result of `_forward`, in a form that JAX can differentiate a second time.

    This is the `twin` of `_steps`: see `Linear`. A second probe makes the steps short enough for
    the second derivatives too.
    """
    second_probe = probe_of(verified.job, tuple(tangents), 1, verified.job.control.scale)
    return _forward(
        bounded_loop,
        verified._replace(directions=[*verified.directions, second_probe]),
        tangents,
        like,
    )


def _twin_backward(verified: VerifiedRun, weights: Array, like: Leaves) -> Leaves:
    """Return the transpose of `_twin_forward`, applied to the `weights`."""
    # `jax.vjp` returns the value and the pullback, and the pullback returns a tuple of one.
    return jax.vjp(lambda tangents: _twin_forward(verified, tangents, weights), like)[1](weights)[0]


# This is the linear map from the inputs' tangents to the first derivative of the values.
_steps = Linear(
    kept(functools.partial(_forward, lax.while_loop)),
    kept(_backward),
    twin=Linear(kept(_twin_forward), kept(_twin_backward)),
    folds=True,
)
