"""Forward-mode derivatives through the integrator's loop, with their errors under control.

Differentiating the arithmetic of the steps, with their lengths held fixed, gives the sensitivities
of the computed solution. This is internal numerical differentiation: see H. G. Bock, "Numerical
treatment of inverse problems in chemical reaction kinetics" (1981). But steps that suit the state
need not suit its derivatives. At an equilibrium the state allows steps of any length, while its
derivatives move as fast as ever. So each derivative's error is controlled too. Its estimate comes
free, as the derivative of the step's own estimate.

`along` puts one `jax.jvp` around the integrator for each order of derivative, under a `vmap` over
that order's directions. The code inside sees only values. It reaches their derivatives through
`on_derivatives`, whose `custom_jvp` rule lets what it finds in the tangents flow back into a value,
such as the length of the next step. The same rule can store a number in the tangent of an array
whose value means nothing. Two such arrays are kept in `state.LaneState`: `peak` remembers each
derivative's largest size, and `lost` the rounding that switches have left in it.

*Jitter* is the deliberate noise that the coarse run of a round gets: see `Control` in `job.py`. In
shapes, `L` is the number of lanes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import explicit
from koopjax._ode.control import least_error
from koopjax._ode.job import Control, Job, Stepper, Trial, largest
from koopjax._problem.rewrites import is_steep
from koopjax._types import PyTree, Tangents

NEGLIGIBLE = 1e-4
"""A derivative that is below this share of the state's size is held to an absolute error."""

STRAY = 10.0
"""How many roundings leak into every component of a derivative, which bounds its accuracy.

They are roundings of the state or of the derivative's largest component, whichever is larger. No
component of a derivative can be held to a smaller error than this.
"""

# A switch that leaves less than this share of a derivative has cancelled it.
_CANCELLED_SHARE = 0.25
# Where a derivative is cancelled, a run with jitter gets an error of this many of its roundings.
_JITTER_ROUNDINGS = 32.0
# With or without jitter, this many roundings of a cancelled derivative may remain, from the sums
# that built it up and took it back.
_LOST_ROUNDINGS = 2.0


def _axis(order: int) -> str:
    """Return the name of the `vmap` over one order's directions, which all share the same steps."""
    return f"koopjax_directions_{order}"


def copies_of(directions: Sequence[Job], axis: int = 1) -> int:
    """Return how many copies of an array its value and all its derivatives make together.

    `directions` has the tangents for each order, whose directions lie along `axis`.
    """
    return math.prod(1 + jax.tree.leaves(tangents)[0].shape[axis] for tangents in directions)


def moving_leaves(job: Job, tangents: Job) -> dict[int, Array]:
    """Return the `tangents` that are not None, keyed by their places among the job's leaves."""
    structure: Any = jax.tree.structure(job._replace(control=None))
    leaves = enumerate(structure.flatten_up_to(tangents._replace(control=None)))
    return {i: tangent for i, tangent in leaves if tangent is not None}


def with_leaves(job: Job, replacements: dict[int, Array]) -> Job:
    """Return the job with the leaves at some places replaced."""
    leaves, structure = jax.tree.flatten(job)
    return jax.tree.unflatten(
        structure, [replacements.get(i, leaf) for i, leaf in enumerate(leaves)]
    )


def place_of_state(job: Job) -> int:
    """Return the place of `job.x` among the job's leaves."""
    return len(jax.tree.leaves((job.system, job.schedule)))


def to_order(job: Job, order: int) -> Job:
    """Return the job, set to cross its switches so that derivatives up to this order are right."""
    return job._replace(system=dataclasses.replace(job.system, order=order))


def along(
    function: Callable[[Job, PyTree], tuple[PyTree, PyTree]],
    job: Job,
    directions: Sequence[Job],
    arrays: PyTree = (),
) -> tuple[PyTree, PyTree]:
    """Evaluate `function(job, arrays)` with its derivatives along some directions.

    Args:
        function: It returns a pair of pytrees, of which only the first is differentiated.
        job: The point at which to differentiate.
        directions: The tangents for each order of derivative. Each is shaped like the job, with a
            first axis of directions, and with None for the arrays that are not differentiated.
        arrays: Further inputs that already have their derivatives, laid out as in the result.

    Returns:
        The function's two results. The second is unchanged. Each array of the first gains a first
        axis of length `copies_of(directions, 0)`. The axis starts with the entries that the lower
        orders alone would give. Their derivatives follow, along each of the last order's directions
        in turn. So the value comes first, and then the first derivatives.
    """

    def up_to(order: int, job: Job, arrays: PyTree) -> tuple[PyTree, PyTree]:
        """Return the result of `along` for only the first `order` of the directions."""
        if order == 0:
            values, auxiliary = function(job, jax.tree.map(lambda a: a[0], arrays))
            return jax.tree.map(lambda value: value[None], values), lax.stop_gradient(auxiliary)
        leaves, lower_copies = jax.tree.leaves(job), copies_of(directions[: order - 1], 0)
        count = copies_of([directions[order - 1]], 0) - 1
        array_tangents = jax.tree.map(
            lambda a: a[lower_copies:].reshape(count, lower_copies, *a.shape[1:]), arrays
        )

        def one_direction(
            tangents: dict[int, Array], array_tangents: Tangents
        ) -> tuple[PyTree, Tangents, PyTree]:
            """Differentiate the lower orders along one direction of this order."""
            # The state always has a tangent, if only zero, so that `on_derivatives` sees every
            # order. The product with `axis_index` makes that zero a mapped value of the `vmap`.
            zero = (0 * lax.axis_index(_axis(order))).astype(job.x.dtype)
            tangents = {place_of_state(job): zero} | tangents
            tangents = {
                i: jnp.broadcast_to(tangent, leaves[i].shape) for i, tangent in tangents.items()
            }
            return jax.jvp(
                lambda inputs, arrays: up_to(order - 1, with_leaves(job, inputs), arrays),
                (
                    {i: leaves[i] for i in tangents},
                    jax.tree.map(lambda a: a[:lower_copies], arrays),
                ),
                (tangents, array_tangents),
                has_aux=True,
            )

        all_directions = jax.vmap(one_direction, out_axes=(None, 0, None), axis_name=_axis(order))
        values, sensitivities, auxiliary = all_directions(
            tangents_by_order[order - 1], array_tangents
        )
        return jax.tree.map(_joined, values, sensitivities), auxiliary

    tangents_by_order = [moving_leaves(job, tangents) for tangents in directions]
    return up_to(len(directions), to_order(job, len(directions)), arrays)


def _joined(values: Array, sensitivities: Array) -> Array:
    """Append the `sensitivities` to the `values` along the first axis.

    The values are `(C, ...)`, and their derivatives along `D` directions are `(D, C, ...)`.
    """
    return jnp.concatenate(
        [values, sensitivities.reshape(len(sensitivities) * len(values), *values.shape[1:])]
    )


def on_derivatives(
    function: Callable[[Tangents, PyTree], tuple[Tangents, PyTree]],
    order: int,
    arrays: PyTree,
    fixed: PyTree,
) -> tuple[PyTree, PyTree]:
    """Apply a function to each derivative of the `arrays` that `along` is propagating.

    Args:
        function: It is called as `function(derivative, fixed)`, where the derivative has the
            structure of `arrays`. It returns that derivative's replacement, and a pytree of scores
            that are not negative.
        order: The number of `jax.jvp` that `along` has put around the caller.
        arrays: The values whose derivatives are wanted.
        fixed: Further values for the function, which are not differentiated.

    Returns:
        The `arrays` with their new derivatives, and the highest scores over all directions and
        orders. The scores are ordinary values, so they can steer the steps.
    """

    def from_order(
        depth: int, is_derivative: bool, arrays: PyTree, fixed: PyTree
    ) -> tuple[PyTree, PyTree]:
        """Visit `arrays` and their remaining derivatives, once `depth` orders are unwrapped."""

        def visit(arrays: PyTree, fixed: PyTree) -> tuple[PyTree, PyTree]:
            """Apply `function` to a derivative. Leave a value as it is, with scores of zero."""
            if is_derivative:
                return function(arrays, fixed)
            scores = jax.eval_shape(function, arrays, fixed)[1]
            return arrays, jax.tree.map(jnp.zeros_like, scores)

        def rule(primals: PyTree, tangents: Tangents) -> tuple[PyTree, Tangents]:
            """Unwrap one more order, visit its values and tangents, and merge their scores."""
            values, scores = from_order(depth + 1, is_derivative, *primals)
            sensitivities, tangent_scores = from_order(depth + 1, True, tangents[0], primals[1])
            # The directions share their steps, so each needs the scores of all the others.
            tangent_scores = lax.all_gather(lax.stop_gradient(tangent_scores), _axis(depth + 1))
            tangent_scores = jax.tree.map(functools.partial(largest, few=0), tangent_scores)
            scores = lax.stop_gradient(jax.tree.map(jnp.maximum, scores, tangent_scores))
            return (values, scores), (sensitivities, jax.tree.map(jnp.zeros_like, scores))

        if depth == order:
            return visit(arrays, fixed)
        watched = jax.custom_jvp(visit)
        watched.defjvp(rule)
        return watched(arrays, fixed)

    arrays, scores = from_order(0, False, arrays, lax.stop_gradient(fixed))
    return arrays, lax.stop_gradient(scores)


def without_infinite_derivatives(order: int, rate: Array) -> Array:
    """Return the field's `rate`, with any infinite derivative of it replaced by zero.

    A square root's derivative is infinite only at the instant of leaving zero, which adds nothing
    to the integral.
    """
    return on_derivatives(_zero_if_infinite, order, rate, None)[0] if order else rate


def _zero_if_infinite(derivative: Array, _: None) -> tuple[Array, tuple[()]]:
    """Replace the infinite entries of a derivative by zero. There are no scores."""
    return jnp.where(is_steep(derivative), 0, derivative), ()


def after_switch(
    job: Job, before: Array, after: Array, peak: Array, lost: Array | None
) -> tuple[Array, Array, Array | None]:
    """Return the state `after` a switch, `peak` and `lost`, updated where a derivative cancelled.

    Moving a short pulse changes the state hugely while the pulse lasts, and its end takes nearly
    all of that back. The huge derivative must then excuse no later errors, so the `peak` of
    `judge_derivatives` is reset. The huge derivative's rounding must also show when the two runs of
    a round are compared. A run with jitter propagates an exaggeration of that rounding, which shows
    how it grows. But the later motion may happen to hide an error in that one direction, so the
    derivatives of `lost` also keep the rounding's size.

    All the arrays are `(m, L)`, and only their derivatives change.
    """
    arrays = before, after, peak, lost
    # The indices drop the scores, of which there are none, and then `before`.
    return on_derivatives(_account_for_cancellation, job.system.order, arrays, job.control.jitter)[
        0
    ][1:]


def _account_for_cancellation(
    sensitivities: tuple[Array, Array, Array, Array | None], jitter: Array
) -> tuple[tuple[Array, Array, Array, Array | None], tuple[()]]:
    """Do the work of `after_switch` on one derivative of each of its four arrays."""
    before, after, peak, lost = sensitivities
    is_cancelled = (abs(after) < _CANCELLED_SHARE * abs(before)) & (
        abs(before) > _CANCELLED_SHARE * peak
    )
    is_cancelled &= ~is_steep(before)
    rounding = jnp.where(is_cancelled, jnp.finfo(before.dtype).eps * before, 0)
    peak = jnp.where(is_cancelled, lax.stop_gradient(abs(after)), peak)
    if lost is not None:
        lost = lax.stop_gradient(jnp.maximum(lost, _LOST_ROUNDINGS * abs(rounding)))
    return (before, after + _JITTER_ROUNDINGS * jitter[None] * rounding, peak, lost), ()


def judge_derivatives(
    stepper: Stepper, job: Job, x: Array, trial: Trial, size: Array, peak: Array
) -> tuple[Array, Array, Array]:
    """Judge the derivatives of a trial step from `x`, whose components have this `size`.

    Returns:
        The stepper's `squared_error` for the worst derivative, `(L,)`. Then the largest rate of the
        fastest mode that any derivative shows, `(L,)`, as in `explicit.mode_rates`. Then the new
        `peak`, `(m, L)`, whose derivatives hold the largest size so far of each sensitivity.
    """
    is_smooth = not job.system.switches.is_loose
    judge = functools.partial(_judge_one_derivative, stepper, is_smooth)
    (*_, peak), scores = on_derivatives(
        judge, job.system.order, (x, trial, peak), (job.control, size)
    )
    return *scores, peak


def _judge_one_derivative(
    stepper: Stepper,
    is_smooth: bool,
    sensitivities: tuple[Array, Trial, Array],
    fixed: tuple[Control, Array],
) -> tuple[tuple[Array, Trial, Array], tuple[Array, Array]]:
    """Do the work of `judge_derivatives` on one derivative of the state, the trial and the peak."""
    (start, trial, peak), (control, size) = lax.stop_gradient(sensitivities), fixed
    peak = jnp.maximum(peak, jnp.maximum(abs(start), abs(trial.x)))
    relative_size = jnp.maximum(largest(peak / size), NEGLIGIBLE)
    # A component that is large does not excuse errors in the others beyond their own size.
    scale = jnp.maximum(peak, jnp.minimum(relative_size, 1)[None] * size)
    local_tol = control.sensitivity_factor * control.local_tol
    rounding = STRAY * least_error(stepper, control) * jnp.maximum(relative_size, 1)
    allowed = jnp.maximum(local_tol[None] * scale, rounding[None] * size)
    squared_ratio = stepper.squared_error(trial.errors, allowed, is_smooth)
    # A shorter step may keep a derivative finite, so NaN rejects the step. But nothing helps a
    # derivative that was already infinite at the step's start.
    squared_ratio = jnp.where(jnp.isnan(squared_ratio), jnp.inf, squared_ratio)
    squared_ratio = jnp.where(
        is_steep(largest(abs(start))) | (control.sensitivity_factor == jnp.inf), 0, squared_ratio
    )
    fastest = (
        explicit.mode_rates(trial, scale)[0]
        if stepper is explicit
        else jnp.zeros_like(squared_ratio)
    )
    return (*sensitivities[:2], peak), (squared_ratio, jnp.where(fastest > 0, fastest, 0))
