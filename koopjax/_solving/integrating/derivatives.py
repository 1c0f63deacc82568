"""The derivatives of a traced solution, in either mode and to any order.

The rule in `traced.py` must return a tangent that is linear in the inputs' tangents, and that JAX
can transpose for reverse mode. There are two ways to build it, and this file makes the directions
for both.

With few inputs, a direction for each goes through the same rounds of two runs as the values. That
gives the whole Jacobian, checked, and a derivative in either mode is a product with it. This is the
vector forward mode of Griewank and Walther, "Evaluating Derivatives" (2008). With many inputs, only
one random direction of them all, the *probe*, goes through the rounds: see `many_inputs.py`.

The inputs are the leaves of a `Job`. A leaf's *place* is its index among them, and `Leaves` holds
arrays by place. A leaf *moves* if it has a tangent. In the shapes, `N` counts the states, `Q` the
values of each, `C` the copies of a value (itself, then its derivatives of the lower orders), and
`D` the directions.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr

from koopjax._jax_internals import array_type
from koopjax._ode.adjoint import Leaves
from koopjax._ode.forward_mode import moving_leaves, place_of_state
from koopjax._ode.job import Job
from koopjax._problem import rewrites, rules
from koopjax._transforming import Linear
from koopjax._types import Mask, Scalar

MOST_DIRECTIONS = 48
"""With more inputs than this, taking the steps backward costs less than the Jacobian."""


def tangents_of(job: Job, tangent: Job) -> tuple[Job, Leaves]:
    """Return a job's `tangent` with None for each symbolic zero, and its other leaves by place."""
    moved = jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangent)
    return moved, {place: leaf for place, leaf in moving_leaves(job, moved).items() if leaf.size}


def is_few(job: Job, tangents: Leaves) -> bool:
    """Return whether to differentiate by the whole Jacobian, and not by a probe.

    That is so if few numbers move, or if one of the user's functions has no reverse mode.
    """
    reversible = all(function.program.is_reversible for function in job.system.functions)
    return sum(map(_numbers_per_state, tangents.values())) <= MOST_DIRECTIONS or not reversible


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


def _numbers_per_state(leaf: Array) -> int:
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

    The length of a direction is the magnitude of its input, so that the derivative along it has the
    units of the state. The state's own size says little near an equilibrium, so its directions are
    no shorter than one. With `shared`, all the states get the same directions: the longest that any
    of them would get.
    """
    leaves = jax.tree.leaves(job)
    units = {place: _size_or(leaves[place]) for place in places}
    if place_of_state(job) in units:
        largest = lax.stop_gradient(abs(job.x)).max(1, keepdims=True)
        units[place_of_state(job)] = jnp.broadcast_to(jnp.fmax(largest, 1), job.x.shape)
    if shared:
        finite = {place: jnp.where(a < jnp.inf, a, 0) for place, a in units.items()}
        units = {place: _size_or(a.max(0, keepdims=True)) for place, a in finite.items()}
    ends = np.cumsum([0, *(_numbers_per_state(leaves[place]) for place in places)])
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
    """Return `sensitivities * factor`, with zero where a NaN sensitivity meets a zero factor.

    A derivative that cannot be had then does no harm where it is not wanted.
    """
    return jnp.where(jnp.isnan(sensitivities) & (factor == 0), 0, sensitivities) * factor


def _product_transpose(fixed: tuple[Array, Mask], weights: Array, _: Array) -> Array:
    """Return the gradient `(N, D)` in the amounts, for these `weights`. It transposes `product`."""
    sensitivities, is_solved = fixed
    # A failed state's value is NaN. Arithmetic on it makes its weight NaN too, even if the result
    # is masked afterwards. So that weight is left out, unless every state has failed.
    is_masked = jnp.isnan(weights) & ~is_solved[:, None, None] & is_solved.any()
    return _times(sensitivities, jnp.where(is_masked, 0, weights)[:, None]).sum((2, 3))


product = Linear(
    lambda fixed, amounts, _: _times(fixed[0], amounts[..., None, None]).sum(1), _product_transpose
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
