"""Carrying derivatives through the integrator's loop, under the step controller's eye.

Differentiating the finished steps is not enough. At an equilibrium the state allows steps of any
length, while its derivatives move as fast as ever. So each derivative's error is controlled too.

`along` puts one `jax.jvp` around the integrator for each order of derivative. Inside it, the code
sees only values, and reaches their derivatives through `on_derivatives`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode import explicit
from koopjax._ode.control import least_error
from koopjax._ode.job import Control, Job, Trial, largest
from koopjax._problem.rewrites import is_steep

NEGLIGIBLE = 1e-4
"""A derivative this small, against the state's scale, is held to an absolute error."""

STRAY = 10.0
"""Roundings of the state, or of a derivative's largest component, that stray into the others."""

_CANCELLED = 0.25  # A switch that leaves less than this share of a derivative has cancelled it...
_CANCELLING = 32.0  # ...and a run with jitter is then left with this many of its roundings.
_LOST = 2.0  # Any run may be left with this many, from the sums that made it and took it back.


def _axis(order: int) -> str:
    """The name of a `vmap` over directions. They all share one sequence of steps."""
    return f"koopjax_directions_{order}"


def copies_of(directions: Sequence[Job], axis: int = 1) -> int:
    """How many arrays the derivatives make of one, with its value. They lie along an `axis`."""
    return math.prod(1 + jax.tree.leaves(moves)[0].shape[axis] for moves in directions)


def moving_leaves(job: Job, moves: Job) -> dict[int, Array]:
    """The `moves` that are not None, by their place among the job's leaves."""
    structure: Any = jax.tree.structure(job._replace(control=None))
    leaves = enumerate(structure.flatten_up_to(moves._replace(control=None)))
    return {i: move for i, move in leaves if move is not None}


def with_leaves(job: Job, given: dict[int, Array]) -> Job:
    """The job with other arrays in some places."""
    leaves, structure = jax.tree.flatten(job)
    return jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])


def place_of_state(job: Job) -> int:
    """That of `job.x` among the job's leaves."""
    return len(jax.tree.leaves((job.system, job.schedule)))


def to_order(job: Job, order: int) -> Job:
    """The job, with its switches crossed so that derivatives up to this order are right."""
    return job._replace(system=dataclasses.replace(job.system, order=order))


def along(
    function: Callable[[Job, Any], tuple[Any, Any]],
    job: Job,
    directions: Sequence[Job],
    arrays: Any = (),
) -> tuple[Any, Any]:
    """The first result of `function(job, arrays)` with its derivatives, and the second as it is.

    Each of the `directions` is shaped like the job, with a first axis of directions and None for
    the arrays that do not move, and adds an order. Each array of the first result gains a first
    axis of `copies_of(directions)`: all that the order below has, and then its derivatives along
    each of the last directions in turn. The `arrays` come with such an axis.
    """

    def up_to(order: int, job: Job, arrays: Any) -> tuple[Any, Any]:
        if order == 0:
            values, others = function(job, jax.tree.map(lambda a: a[0], arrays))
            return jax.tree.map(lambda value: value[None], values), lax.stop_gradient(others)
        leaves, lower = jax.tree.leaves(job), copies_of(directions[: order - 1], 0)
        count = copies_of([directions[order - 1]], 0) - 1
        theirs = jax.tree.map(lambda a: a[lower:].reshape(count, lower, *a.shape[1:]), arrays)

        def one_direction(moves: dict[int, Array], theirs: Any) -> Any:
            # The state always moves, if only by zero, so that `on_derivatives` sees every order.
            zero = (0 * lax.axis_index(_axis(order))).astype(job.x.dtype)
            moves = {place_of_state(job): zero} | moves
            moves = {i: jnp.broadcast_to(move, leaves[i].shape) for i, move in moves.items()}
            return jax.jvp(
                lambda given, arrays: up_to(order - 1, with_leaves(job, given), arrays),
                ({i: leaves[i] for i in moves}, jax.tree.map(lambda a: a[:lower], arrays)),
                (moves, theirs),
                has_aux=True,
            )

        each = jax.vmap(one_direction, out_axes=(None, 0, None), axis_name=_axis(order))
        values, sensitivities, others = each(moving[order - 1], theirs)
        return jax.tree.map(_joined, values, sensitivities), others

    moving = [moving_leaves(job, moves) for moves in directions]
    return up_to(len(directions), to_order(job, len(directions)), arrays)


def _joined(values: Array, sensitivities: Array) -> Array:
    return jnp.concatenate(
        [values, sensitivities.reshape(len(sensitivities) * len(values), *values.shape[1:])]
    )


def on_derivatives(
    function: Callable[[Any, Any], tuple[Any, Any]], order: int, arrays: Any, fixed: Any
) -> tuple[Any, Any]:
    """Apply `function(derivative, fixed)` to each derivative of the `arrays` that `along` carries.

    It returns that derivative's replacement, and scores that are not negative. This returns the
    `arrays` with their new derivatives, and the highest scores.
    """

    def from_order(depth: int, is_derivative: bool, arrays: Any, fixed: Any) -> tuple[Any, Any]:
        def here(arrays: Any, fixed: Any) -> tuple[Any, Any]:
            if is_derivative:
                return function(arrays, fixed)
            scores = jax.eval_shape(function, arrays, fixed)[1]
            return arrays, jax.tree.map(jnp.zeros_like, scores)

        def rule(primals: Any, tangents: Any) -> Any:
            values, scores = from_order(depth + 1, is_derivative, *primals)
            sensitivities, theirs = from_order(depth + 1, True, tangents[0], primals[1])
            theirs = lax.all_gather(lax.stop_gradient(theirs), _axis(depth + 1))
            theirs = jax.tree.map(functools.partial(largest, few=0), theirs)
            scores = lax.stop_gradient(jax.tree.map(jnp.maximum, scores, theirs))
            return (values, scores), (sensitivities, jax.tree.map(jnp.zeros_like, scores))

        if depth == order:
            return here(arrays, fixed)
        watched = jax.custom_jvp(here)
        watched.defjvp(rule)
        return watched(arrays, fixed)

    arrays, scores = from_order(0, False, arrays, lax.stop_gradient(fixed))
    return arrays, lax.stop_gradient(scores)


def past_infinite_slopes(order: int, rate: Array) -> Array:
    """A root's slope is infinite for the instant at which it leaves zero, which adds nothing."""
    return on_derivatives(_finite, order, rate, None)[0] if order else rate


def _finite(slope: Array, _: None) -> tuple[Array, tuple[()]]:
    return jnp.where(is_steep(slope), 0, slope), ()


def after_switch(
    job: Job, before: Array, after: Array, peak: Array, lost: Array | None
) -> tuple[Array, Array, Array | None]:
    """The state `after` a switch, the `peak` of `judged` and `lost`, where a derivative cancelled.

    Moving a short pulse changes the state hugely while it lasts, and its end takes nearly all of
    that back. The huge value must then excuse no errors, and its rounding must show in the check.
    A run with jitter carries that rounding on, which shows how it grows. But the later motion may
    happen to hide that one direction, so the derivatives of `lost` also keep the rounding's size.
    """
    arrays = before, after, peak, lost
    return on_derivatives(_cancelled, job.system.order, arrays, job.control.jitter)[0][1:]


def _cancelled(sensitivities: tuple[Array, Array, Array, Array | None], jitter: Array) -> Any:
    before, after, peak, lost = sensitivities
    is_cancelled = (abs(after) < _CANCELLED * abs(before)) & (abs(before) > _CANCELLED * peak)
    is_cancelled &= ~is_steep(before)
    rounding = jnp.where(is_cancelled, jnp.finfo(before.dtype).eps * before, 0)
    peak = jnp.where(is_cancelled, lax.stop_gradient(abs(after)), peak)
    if lost is not None:
        lost = lax.stop_gradient(jnp.maximum(lost, _LOST * abs(rounding)))
    return (before, after + _CANCELLING * jitter[None] * rounding, peak, lost), ()


def judged(
    stepper: ModuleType, job: Job, x: Array, trial: Trial, size: Array, peak: Array
) -> tuple[Array, Array, Array]:
    """What the derivatives make of a step from `x`, where the components have this `size`.

    That is the stepper's `squared_error` and the first of `explicit.paces`, both for the worst
    derivative. Then comes `peak`, whose derivatives hold the largest size that each has had.
    """
    is_smooth = not job.system.switches.is_loose
    judge = functools.partial(_judge, stepper, is_smooth)
    (*_, peak), scores = on_derivatives(
        judge, job.system.order, (x, trial, peak), (job.control, size)
    )
    return *scores, peak


def _judge(
    stepper: ModuleType, is_smooth: bool, sensitivities: Any, fixed: tuple[Control, Array]
) -> Any:
    (start, trial, peak), (control, size) = lax.stop_gradient(sensitivities), fixed
    peak = jnp.maximum(peak, jnp.maximum(abs(start), abs(trial.x)))
    share = jnp.maximum(largest(peak / size), NEGLIGIBLE)
    # A component that is large does not excuse errors in the others beyond their own size.
    scale = jnp.maximum(peak, jnp.minimum(share, 1)[None] * size)
    local_tol = control.sensitivity_factor * control.local_tol
    rounding = STRAY * least_error(stepper, control) * jnp.maximum(share, 1)
    allowed = jnp.maximum(local_tol[None] * scale, rounding[None] * size)
    square = stepper.squared_error(trial.errors, allowed, is_smooth)
    # A shorter step may keep a derivative finite. Once it is lost, nothing helps.
    square = jnp.where(jnp.isnan(square), jnp.inf, square)
    square = jnp.where(
        is_steep(largest(abs(start))) | (control.sensitivity_factor == jnp.inf), 0, square
    )
    fastest = explicit.paces(trial, scale)[0] if stepper is explicit else jnp.zeros_like(square)
    return (*sensitivities[:2], peak), (square, jnp.where(fastest > 0, fastest, 0))
