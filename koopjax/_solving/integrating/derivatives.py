"""The derivatives of a traced solution, in either mode and to any order.

With few inputs, a direction for each goes through the same rounds of two runs as the values. That
gives the whole Jacobian, checked, and a derivative in either mode is a product with it. With many,
one random direction of them all, the *probe*, goes through the rounds. The steps that pass are then
taken again, and differentiated. A gradient must agree with what the rounds found along the probe.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from koopjax._checks import nan_unless
from koopjax._compiling import batch_maximum, kept
from koopjax._ode import adjoint, methods
from koopjax._ode.adjoint import Leaves
from koopjax._ode.checkpointing import bounded_loop
from koopjax._ode.forward_mode import STRAY, moving_leaves, place_of_state, with_leaves
from koopjax._ode.job import Job, uneven
from koopjax._problem import rewrites, rules
from koopjax._problem.schedule import Schedule
from koopjax._solving.integrating.derivative_check import ALLOWANCE
from koopjax._transforming import Linear

MOST_DIRECTIONS = 48
"""With more inputs than this, taking the steps backward costs less than the Jacobian."""

_TRIES = 3  # At a gradient. Few need a second.
_TIGHTER = 100.0  # Each try's level, against the last. An eighth order takes 1.8 times the steps.


def tangents_of(job: Job, tangent: Job) -> tuple[Job, Leaves]:
    """A job's `tangent` with None for what does not move, and the leaves of it that do."""
    moved = jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangent)
    return moved, {place: move for place, move in moving_leaves(job, moved).items() if move.size}


def is_few(job: Job, moves: Leaves) -> bool:
    """Whether the whole Jacobian is the way to differentiate in the leaves that move."""
    reversible = all(function.program.is_reversible for function in job.system.functions)
    return sum(map(_count, moves.values())) <= MOST_DIRECTIONS or not reversible


def require_differentiable(job: Job, moved: Job, order: int) -> None:
    """Refuse a derivative that would go through a callback which has no rule for it."""
    for function, moves in zip(job.system.functions, moved.system.functions, strict=True):
        jaxpr, is_moving = function.program.jaxpr, lambda part: bool(jax.tree.leaves(part))
        if not rules.calls_back(function.program.with_rules):
            continue
        # Its constants, the state, `per_state` and the numbers come first. Others follow the time.
        moving = [*map(is_moving, (*moves.constants, True, moved.per_state, *moved.system.numbers))]
        types: Any = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
        moving += [is_moving(moved.schedule)] * (len(types) - len(moving))
        inputs = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in types]
        evaluate = functools.partial(_evaluated, jaxpr)
        if rules.uses_differences(evaluate, inputs, np.flatnonzero(moving).tolist(), order):
            raise TypeError(
                f"a derivative of order {order} would go through a callback, which JAX cannot "
                "differentiate. Give it a rule with jax.custom_jvp, or write it in jax.numpy."
            )


def _evaluated(jaxpr: Any, *inputs: Any) -> list[Any]:
    return rewrites.evaluate(jaxpr, inputs)


def _count(leaf: Array) -> int:
    """The real numbers that one state has in it."""
    return math.prod(leaf.shape[1:]) * (1 + jnp.iscomplexobj(leaf))


def _own_size(leaf: Array, otherwise: Any = 1) -> Array:
    return lax.stop_gradient(jnp.where(abs(leaf) > 0, abs(leaf), otherwise))


def _as_job(job: Job, rows: Leaves) -> Job:
    leaves, structure = jax.tree.flatten(job._replace(control=None))
    return jax.tree.unflatten(structure, [rows.get(i) for i in range(len(leaves))])


@functools.partial(jax.jit, static_argnames=("places", "shared"))
def each_input(job: Job, places: tuple[int, ...], shared: bool = False) -> tuple[Job, Leaves]:
    """A direction for each number in some leaves, and the directions' lengths.

    Each is as long as its input is large, so that its derivative compares with the state. The
    state's own size says little near an equilibrium, so its directions are no shorter than one.
    With `shared`, all the states get the same directions: the longest that any of them would get.
    """
    leaves = jax.tree.leaves(job)
    units = {place: _own_size(leaves[place]) for place in places}
    if place_of_state(job) in units:
        largest = lax.stop_gradient(abs(job.x)).max(1, keepdims=True)
        units[place_of_state(job)] = jnp.broadcast_to(jnp.fmax(largest, 1), job.x.shape)
    if shared:
        finite = {place: jnp.where(a < jnp.inf, a, 0) for place, a in units.items()}
        units = {place: _own_size(a.max(0, keepdims=True)) for place, a in finite.items()}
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
def by_jacobian(sensitivities: Array, is_solved: Array, moves: Leaves, units: Leaves) -> Array:
    """The change `(N, C, Q)`, from the `sensitivities` `(N, D, C, Q)` along `each_input`."""
    like = jnp.zeros((len(sensitivities), *sensitivities.shape[2:]), sensitivities.dtype)
    return product((sensitivities, is_solved), amounts_of(moves, units, len(sensitivities)), like)


def amounts_of(moves: Leaves, units: Leaves, count: int) -> Array:
    """`(count, D)` how far the `moves` go along each of the directions of `each_input`."""
    amounts = []
    for place, move in sorted(moves.items()):
        amount = (move / units[place]).reshape(-1, math.prod(move.shape[1:]))
        amounts += [amount.real, amount.imag] if jnp.iscomplexobj(move) else [amount]
    return jnp.concatenate([jnp.broadcast_to(a, (count, a.shape[1])) for a in amounts], 1)


def _times(sensitivities: Array, factor: Array) -> Array:
    """A derivative that cannot be had does no harm where it is not wanted."""
    return jnp.where(jnp.isnan(sensitivities) & (factor == 0), 0, sensitivities) * factor


def _weighted(fixed: tuple[Array, Array], weights: Array, _: Array) -> Array:
    sensitivities, is_solved = fixed
    # A failed state's value is NaN. Arithmetic on it makes its weight NaN too, even if the result
    # is masked afterwards. So it is left out, unless nothing else remains.
    is_masked = jnp.isnan(weights) & ~is_solved[:, None, None] & is_solved.any()
    return _times(sensitivities, jnp.where(is_masked, 0, weights)[:, None]).sum((2, 3))


product = Linear(
    lambda fixed, amounts, _: _times(fixed[0], amounts[..., None, None]).sum(1), _weighted
)
"""The slopes `(N, D, C, Q)` of the states that are solved, times amounts `(N, D)`."""


@functools.partial(jax.jit, static_argnums=(1, 2))
def probe_of(job: Job, places: tuple[int, ...], seed: int, scale: Array) -> Job:
    """One direction in which each number in some leaves changes by about its own size.

    A component of the state changes by no less than its `scale`.
    """
    leaves, rng, rows = jax.tree.leaves(job), np.random.default_rng(seed), {}
    for place in places:
        leaf, shape = leaves[place], (1, 1, *leaves[place].shape[1:])
        largest = _own_size(abs(leaf).max(tuple(range(1, leaf.ndim)), keepdims=True))
        draws = rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape)
        if jnp.iscomplexobj(leaf):
            draws = draws * np.exp(1j * rng.uniform(0, np.pi, shape))
        unit = _own_size(leaf, largest)
        unit = jnp.fmax(unit, lax.stop_gradient(scale)) if place == place_of_state(job) else unit
        rows[place] = unit[:, None] * draws.astype(leaf.dtype)
    return _as_job(job, rows)


class VerifiedRun(NamedTuple):
    """A run at a level that passed its check. States that failed have a level of zero."""

    job: Job
    dense: Any  # See `methods.either_way`.
    stiff: Array
    directions: Sequence[Job]  # Those of lower orders, and then the probe.
    sensitivities: (
        Array  # (N, C, Q) Along the probe: of the values, and of their lower derivatives.
    )
    tol: Array  # Of a first derivative along the probe.


def by_steps(passed: VerifiedRun, values: Array, is_solved: Array, moves: Leaves) -> Array:
    """The change `(N, C, Q)` in the `values`."""
    like, leaves = jnp.zeros_like(values), jax.tree.leaves(passed.job)
    if len(passed.directions) == 1:
        change = _steps(passed, moves, like)
    else:
        change = _forward(bounded_loop, passed, moves, like)
    # What the check refused must be NaN, in whichever input, and so must its own derivatives.
    is_refused = jnp.isnan(passed.sensitivities)[:, None]
    anchor = _blend({place: leaves[place] for place in moves}, len(like))[..., None, None]
    refusal = nan_unless(~is_refused, 0 * anchor)
    change = jnp.where(jnp.isnan(values) | is_refused[:, 0], 0, change)
    return change + product((refusal, is_solved), _blend(moves, len(like)), like)


def _blend(leaves: Leaves, count: int) -> Array:
    """`(count, 1)` a sum in which no simple pattern of the numbers cancels."""
    rows = (leaf.real.reshape(len(leaf), -1) for leaf in leaves.values())
    sums = ((row * uneven(row.shape[1], row.dtype).T).sum(1, keepdims=True) for row in rows)
    return jnp.broadcast_to(sum(sums), (count, 1))


def _prepared(passed: VerifiedRun, moves: Leaves) -> tuple[Job, Schedule | None]:
    """The job, with a row for each row of the `moves`, and its dense schedule.

    A good state stands in for each that failed, whose NaN would poison the shared gradients.
    """
    good = passed.job.control.local_tol > 0

    def mended(leaf: Array) -> Array:
        return leaf if len(leaf) == 1 else methods.by_state(good, leaf, leaf[good.argmax()][None])

    leaves = dict(enumerate(map(mended, jax.tree.leaves(passed.job._replace(control=None)))))
    for place, move in moves.items():
        if len(leaves[place]) == 1:
            leaves[place] = jnp.broadcast_to(leaves[place], move.shape)
    return with_leaves(passed.job, leaves), jax.tree.map(mended, passed.dense)


def _values(loop: Any, passed: VerifiedRun, job: Job, copies: int, leaves: Leaves) -> Array:
    """The first `copies` of the values and their derivatives, `(N, C, Q)`."""
    job, dense = with_leaves(job, leaves), passed.dense if loop is lax.while_loop else None
    run, found = methods.either_way(
        job, passed.directions, passed.stiff, dense, folded=False, loop=loop
    )
    is_sound = (run.status == 0) | (job.control.local_tol == 0)
    values = jnp.concatenate([run.values[:, None], found.sensitivities], 1)[:, :copies]
    return nan_unless(is_sound[:, None, None], values)


def _forward(loop: Any, passed: VerifiedRun, moves: Leaves, like: Array) -> Array:
    job = _prepared(passed, moves)[0]
    leaves = {place: jax.tree.leaves(job)[place] for place in moves}
    moves = {place: jnp.broadcast_to(move, leaves[place].shape) for place, move in moves.items()}
    values = functools.partial(_values, loop, passed, job, like.shape[1])
    return jax.jvp(values, (leaves,), (moves,))[1]


def _backward(passed: VerifiedRun, weights: Array, like: Leaves) -> Leaves:
    """The gradient, on shorter steps for as long as it disagrees with the probe.

    Unstable steps pass while a stiff mode is too small to show. Taken backward, they can amplify
    rounding until it swamps the gradient.
    """
    (job, dense), (probe,), weights = _prepared(passed, like), passed.directions, weights[:, 0]

    def one_try(carry: tuple[Array, Leaves, Array]) -> tuple[Array, Leaves, Array]:
        local_tol = job.control.local_tol / _TIGHTER ** carry[0]
        tighter = job._replace(control=job.control._replace(local_tol=local_tol))
        found = adjoint.gradient(tighter, probe, passed.stiff, dense, weights, list(like))
        excess = _disagreement(passed, weights, found)
        found = {p: a if len(a) == len(like[p]) else a.sum(0)[None] for p, a in found.items()}
        return carry[0] + 1, found, excess

    def is_due(carry: tuple[Array, Leaves, Array]) -> Array:
        return (carry[0] < _TRIES) & (batch_maximum((carry[2] > 1).astype(np.int32)) > 0)

    zero = jnp.zeros((), weights.dtype)
    first = zero, jax.tree.map(jnp.zeros_like, like), zero + jnp.inf
    _, found, excess = lax.while_loop(is_due, one_try, first)
    return {p: nan_unless(~(excess > ALLOWANCE), a) for p, a in found.items()}


def _disagreement(passed: VerifiedRun, weights: Array, gradient: Leaves) -> Array:
    """How far the `gradient` is from the change along the probe, over what is allowed."""
    probe = moving_leaves(passed.job, passed.directions[0])
    terms = [jnp.where(a == 0, 0, a * probe[place][:, 0]).real for place, a in gradient.items()]
    sensitivities = passed.sensitivities[:, 0]
    known = ~jnp.isnan(sensitivities) & (weights != 0)
    apart = sum(a.sum() for a in terms) - jnp.where(known, weights * sensitivities, 0).sum()
    rounding = STRAY * jnp.finfo(weights.dtype).eps * sum(abs(a).sum() for a in terms)
    allowed = jnp.where(known, abs(weights) * passed.tol, 0).sum() + rounding
    return abs(apart) / jnp.where(allowed > 0, allowed, 1)


def _twice(passed: VerifiedRun, moves: Leaves, like: Array) -> Array:
    """`_forward`, on steps that suit its own derivatives too."""
    second = probe_of(passed.job, tuple(moves), 1, passed.job.control.scale)
    return _forward(
        bounded_loop, passed._replace(directions=[*passed.directions, second]), moves, like
    )


def _twice_backward(passed: VerifiedRun, weights: Array, like: Leaves) -> Leaves:
    return jax.vjp(lambda moves: _twice(passed, moves, weights), like)[1](weights)[0]


_steps = Linear(
    kept(functools.partial(_forward, lax.while_loop)),
    kept(_backward),
    twin=Linear(kept(_twice), kept(_twice_backward)),
    folds=True,
)
