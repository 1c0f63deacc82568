"""The derivatives of a traced solution, in either mode and to any order.

The rule in `traced.py` must return a tangent that is linear in the inputs' tangents, and that JAX
can transpose for reverse mode. This file builds that tangent in one of two ways.

With few inputs, a direction for each goes through the same rounds of two runs as the values. That
gives the whole Jacobian, checked, and a derivative in either mode is a product with it.

With many inputs, one random direction of them all, the *probe*, goes through the rounds. The steps
that pass are then taken again, and differentiated: by `jax.jvp` in forward mode, and by their
discrete adjoint in reverse (see Griewank and Walther, "Evaluating Derivatives", 2008). A gradient
times the probe must agree with what the rounds found along the probe. This is the dot-product test
of an adjoint.

The inputs are the leaves of a `Job`. A leaf's *place* is its index among them, and `Leaves` holds
arrays by place. A leaf *moves* if it has a tangent. In the shapes, `N` counts the states, `Q` the
values of each, `C` the copies of a value (itself, then its derivatives of the lower orders), and
`D` the directions.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr

from koopjax._checks import nan_unless
from koopjax._compiling import batch_maximum, kept
from koopjax._jax_internals import array_type
from koopjax._ode import adjoint, methods
from koopjax._ode.adjoint import Leaves
from koopjax._ode.checkpointing import bounded_loop
from koopjax._ode.forward_mode import STRAY, moving_leaves, place_of_state, with_leaves
from koopjax._ode.job import Job, uneven
from koopjax._ode.lanes import Loop
from koopjax._problem import rewrites, rules
from koopjax._problem.schedule import Schedule
from koopjax._solving.integrating.derivative_check import ALLOWANCE
from koopjax._transforming import Linear
from koopjax._types import Mask, Scalar

MOST_DIRECTIONS = 48
"""With more inputs than this, taking the steps backward costs less than the Jacobian."""

_MAX_GRADIENT_TRIES = 3  # A gradient is tried at most this often. Few need a second try.
# Each try divides the local tolerance by this. An eighth-order method takes 1.8 times the steps.
_TIGHTENING_FACTOR = 100.0


def tangents_of(job: Job, tangent: Job) -> tuple[Job, Leaves]:
    """Return a job's `tangent` with None for each symbolic zero, and its other leaves by place."""
    moved = jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangent)
    return moved, {place: leaf for place, leaf in moving_leaves(job, moved).items() if leaf.size}


def is_few(job: Job, tangents: Leaves) -> bool:
    """Return whether to differentiate by the whole Jacobian, and not by a probe.

    That is so if few numbers move, or if one of the user's functions has no reverse mode.
    """
    reversible = all(function.program.is_reversible for function in job.system.functions)
    return sum(map(_count, tangents.values())) <= MOST_DIRECTIONS or not reversible


def require_differentiable(job: Job, moved: Job, order: int) -> None:
    """Raise a `TypeError` if a derivative would go through a callback that has no rule for it.

    `moved` is the job's tangent from `tangents_of`, and `order` is the order of the derivative.
    """
    for function, tangents in zip(job.system.functions, moved.system.functions, strict=True):
        jaxpr, is_moving = function.program.jaxpr, lambda part: bool(jax.tree.leaves(part))
        if not rules.calls_back(function.program.with_rules):
            continue
        # The function's first inputs are its constants, the state, `per_state` and the numbers. The
        # others move if the schedule does.
        moving = [
            *map(is_moving, (*tangents.constants, True, moved.per_state, *moved.system.numbers))
        ]
        types = [array_type(variable) for variable in (*jaxpr.constvars, *jaxpr.invars)]
        moving += [is_moving(moved.schedule)] * (len(types) - len(moving))
        inputs = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in types]
        evaluate = functools.partial(_evaluated, jaxpr)
        if rules.uses_differences(evaluate, inputs, np.flatnonzero(moving).tolist(), order):
            raise TypeError(
                f"a derivative of order {order} would go through a callback, which JAX cannot "
                "differentiate. Give it a rule with jax.custom_jvp, or write it in jax.numpy."
            )


def _evaluated(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    """Evaluate a `jaxpr` on its constants followed by its arguments."""
    return rewrites.evaluate(jaxpr, inputs)


def _count(leaf: Array) -> int:
    """Return how many real numbers one state has in a `leaf`."""
    return math.prod(leaf.shape[1:]) * (1 + jnp.iscomplexobj(leaf))


def _size_or(leaf: Array, otherwise: Scalar = 1) -> Array:
    """Return the size of each number, or `otherwise` where it is zero, with no gradient."""
    return lax.stop_gradient(jnp.where(abs(leaf) > 0, abs(leaf), otherwise))


def _as_job(job: Job, rows: Leaves) -> Job:
    """Return directions in the structure of the `job`, with `rows` by place and None elsewhere."""
    leaves, structure = jax.tree.flatten(job._replace(control=None))
    return jax.tree.unflatten(structure, [rows.get(i) for i in range(len(leaves))])


@functools.partial(jax.jit, static_argnames=("places", "shared"))
def each_input(job: Job, places: tuple[int, ...], shared: bool = False) -> tuple[Job, Leaves]:
    """Return a direction for each number in the leaves at `places`, and the directions' lengths.

    Each is as long as its input is large, so that its derivative compares with the state. The
    state's own size says little near an equilibrium, so its directions are no shorter than one.
    With `shared`, all the states get the same directions: the longest that any of them would get.
    """
    leaves = jax.tree.leaves(job)
    units = {place: _size_or(leaves[place]) for place in places}
    if place_of_state(job) in units:
        largest = lax.stop_gradient(abs(job.x)).max(1, keepdims=True)
        units[place_of_state(job)] = jnp.broadcast_to(jnp.fmax(largest, 1), job.x.shape)
    if shared:
        finite = {place: jnp.where(a < jnp.inf, a, 0) for place, a in units.items()}
        units = {place: _size_or(a.max(0, keepdims=True)) for place, a in finite.items()}
    ends = np.cumsum([0, *(_count(leaves[place]) for place in places)])
    rows = {}
    for place, part in zip(places, np.split(np.eye(ends[-1]), ends[1:-1], axis=1), strict=True):
        leaf = leaves[place]
        if jnp.iscomplexobj(leaf):
            part = part[:, : part.shape[1] // 2] + 1j * part[:, part.shape[1] // 2 :]
        rows[place] = (
            part.reshape(1, -1, *leaf.shape[1:]).astype(leaf.dtype) * units[place][:, None]
        )
    return _as_job(job, rows), units


@jax.jit
def by_jacobian(sensitivities: Array, is_solved: Mask, tangents: Leaves, units: Leaves) -> Array:
    """Return the tangent `(N, C, Q)` of the solution, as the Jacobian times the inputs' `tangents`.

    The `sensitivities` `(N, D, C, Q)` are along the directions of `each_input`, whose lengths are
    `units`.
    """
    like = jnp.zeros((len(sensitivities), *sensitivities.shape[2:]), sensitivities.dtype)
    return product(
        (sensitivities, is_solved), amounts_of(tangents, units, len(sensitivities)), like
    )


def amounts_of(tangents: Leaves, units: Leaves, count: int) -> Array:
    """Return how far the `tangents` go along each direction of `each_input`, as `(count, D)`."""
    amounts = []
    for place, tangent in sorted(tangents.items()):
        amount = (tangent / units[place]).reshape(-1, math.prod(tangent.shape[1:]))
        amounts += [amount.real, amount.imag] if jnp.iscomplexobj(tangent) else [amount]
    return jnp.concatenate([jnp.broadcast_to(a, (count, a.shape[1])) for a in amounts], 1)


def _times(sensitivities: Array, factor: Array) -> Array:
    """Multiply the two, with zero where a NaN sensitivity meets a zero `factor`.

    A derivative that cannot be had then does no harm where it is not wanted.
    """
    return jnp.where(jnp.isnan(sensitivities) & (factor == 0), 0, sensitivities) * factor


def _weighted(fixed: tuple[Array, Mask], weights: Array, _: Array) -> Array:
    """Return the gradient `(N, D)` in the amounts, for these `weights`. It transposes `product`."""
    sensitivities, is_solved = fixed
    # A failed state's value is NaN. Arithmetic on it makes its weight NaN too, even if the result
    # is masked afterwards. So it is left out, unless nothing else remains.
    is_masked = jnp.isnan(weights) & ~is_solved[:, None, None] & is_solved.any()
    return _times(sensitivities, jnp.where(is_masked, 0, weights)[:, None]).sum((2, 3))


product = Linear(
    lambda fixed, amounts, _: _times(fixed[0], amounts[..., None, None]).sum(1), _weighted
)
"""The linear map from amounts `(N, D)` to their product with sensitivities `(N, D, C, Q)`.
Its fixed arrays are those sensitivities, and the mask of the states that are solved."""


@functools.partial(jax.jit, static_argnums=(1, 2))
def probe_of(job: Job, places: tuple[int, ...], seed: int, scale: Array) -> Job:
    """Return one random direction, in which each number at `places` changes by about its own size.

    A component of the state changes by no less than its `scale`.
    """
    leaves, rng, rows = jax.tree.leaves(job), np.random.default_rng(seed), {}
    for place in places:
        leaf, shape = leaves[place], (1, 1, *leaves[place].shape[1:])
        largest = _size_or(abs(leaf).max(tuple(range(1, leaf.ndim)), keepdims=True))
        draws = rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)
        if jnp.iscomplexobj(leaf):
            draws = draws * np.exp(1j * rng.uniform(0, np.pi, shape))
        unit = _size_or(leaf, largest)
        unit = jnp.fmax(unit, lax.stop_gradient(scale)) if place == place_of_state(job) else unit
        rows[place] = unit[:, None] * draws.astype(leaf.dtype)
    return _as_job(job, rows)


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

    A good state stands in for each that failed, whose NaN would poison the shared gradients.
    """
    good = verified.job.control.local_tol > 0

    def mended(leaf: Array) -> Array:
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

    # The loop carries the number of tries so far, the latest gradient, and its error ratio.
    def one_try(carry: tuple[Array, Leaves, Array]) -> tuple[Array, Leaves, Array]:
        local_tol = job.control.local_tol / _TIGHTENING_FACTOR ** carry[0]
        tighter = job._replace(control=job.control._replace(local_tol=local_tol))
        gradient = adjoint.gradient(tighter, probe, verified.stiff, dense, weights, list(like))
        error_ratio = _disagreement(verified, weights, gradient)
        gradient = {p: a if len(a) == len(like[p]) else a.sum(0)[None] for p, a in gradient.items()}
        return carry[0] + 1, gradient, error_ratio

    def is_due(carry: tuple[Array, Leaves, Array]) -> Array:
        return (carry[0] < _MAX_GRADIENT_TRIES) & (
            batch_maximum((carry[2] > 1).astype(np.int32)) > 0
        )

    zero = jnp.zeros((), weights.dtype)
    first = zero, jax.tree.map(jnp.zeros_like, like), zero + jnp.inf
    _, gradient, error_ratio = lax.while_loop(is_due, one_try, first)
    return {p: nan_unless(~(error_ratio > ALLOWANCE), a) for p, a in gradient.items()}


def _disagreement(verified: VerifiedRun, weights: Array, gradient: Leaves) -> Array:
    """Return the error ratio of the dot-product test, which is at most 1 if the `gradient` passes.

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


def _twice(verified: VerifiedRun, tangents: Leaves, like: Array) -> Array:
    """Return the result of `_forward`, in a form that JAX can differentiate a second time.

    A second probe makes the steps short enough for those further derivatives too.
    """
    second_probe = probe_of(verified.job, tuple(tangents), 1, verified.job.control.scale)
    return _forward(
        bounded_loop,
        verified._replace(directions=[*verified.directions, second_probe]),
        tangents,
        like,
    )


def _twice_backward(verified: VerifiedRun, weights: Array, like: Leaves) -> Leaves:
    """Return the transpose of `_twice`, applied to the `weights`."""
    return jax.vjp(lambda tangents: _twice(verified, tangents, weights), like)[1](weights)[0]


# This is the linear map from the inputs' tangents to the first derivative of the values.
_steps = Linear(
    kept(functools.partial(_forward, lax.while_loop)),
    kept(_backward),
    twin=Linear(kept(_twice), kept(_twice_backward)),
    folds=True,
)
