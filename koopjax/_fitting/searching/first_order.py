"""An optax transformation in place of the Gauss-Newton step: one round of its updates.

A round works in coordinates in which the Gauss-Newton Hessian is the identity, and the proposed
step is about one unit long in each. So a learning rate has no units, and a constant one goes on
converging, round after round.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.searching.descent import Advance, State
from koopjax._fitting.searching.quadratic import Step

_UPDATES = 2000  # In one round.
_WAITING = 30  # Updates without progress that end a round.
_LEFT = 1e-3  # A round ends with this share of the proposed gain left, and less is no progress.


def advance_by(optimizer: Any) -> Advance:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be None or an optax transformation, such as optax.adam(1e-2), but got "
            f"{optimizer!r}."
        )
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    example = jnp.zeros(1, working_dtype())
    pair = optax.LookaheadParams.init_synced(example)
    looks_ahead = isinstance(jax.eval_shape(optimizer.init, pair), optax.LookaheadState)

    def start(z: Array) -> tuple[Any, Any]:
        params = optax.LookaheadParams.init_synced(z) if looks_ahead else z
        return params, optimizer.init(params)

    def update(carry: tuple[Any, Any], value: Array, gradient: Array) -> tuple[Any, Array]:
        params, state = carry

        def along_line(z: Array) -> Array:  # A line search reads the Gauss-Newton model.
            return value + ((gradient + (z - params) / 2) * (z - params)).sum()

        extra = {"value": value, "grad": gradient, "value_fn": along_line}
        updates, state = optimizer.update(gradient, state, params, **extra)
        params = optax.apply_updates(params, updates)
        return (params, state), params.fast if looks_ahead else params

    try:
        jax.eval_shape(lambda z: update(start(z), z[0], z), example)
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(
            "the optimizer cannot update one flat vector from its value and gradient, which is "
            f"how fit calls it ({error}). Put optax.lookahead outermost, or run the optimizer in "
            "a loop of your own on koopjax.objective."
        ) from error
    return functools.partial(_round, start, jax.jit(update))


def _round(
    start: Callable[..., Any], update: Callable[..., Any], cost: Cost, state: State, proposal: Step
) -> Evaluation:
    model, dtype, free = state.model, working_dtype(), ~proposal.held
    p, (rows, size) = model.shared, free.shape
    schur, own, follows = model.blocks(proposal.held, proposal.damping)
    unit = np.sqrt(proposal.gain / max(cost.unknowns.number(free), 1))
    for_shared, for_own = (unit * _inverse_root(block) for block in (schur, own))

    def point_at(z: np.ndarray) -> np.ndarray:
        shared = for_shared @ z[:p]
        mine = (for_own @ z[p:].reshape(rows, size - p, 1))[..., 0] + follows @ shared
        change = np.hstack([np.broadcast_to(shared, (rows, p)), mine])
        return model.moved(np.where(free, change, proposal.change))

    def gradient_at(found: Evaluation) -> np.ndarray:
        kinked = 0 if found.kinks is None else found.kinks.gradient(np.sign(found.kinks.gaps))
        slope = (found.gradient + kinked) * model.sizes * free
        shared = (slope[:, :p] + (slope[:, None, p:] @ follows)[:, 0]).sum(0)
        return np.r_[shared @ for_shared, (slope[:, None, p:] @ for_own).ravel()] / unit**2

    z = np.zeros(p + rows * (size - p), dtype)
    carry, best, waited = start(jnp.asarray(z)), state.here, 0
    target = state.here.cost - proposal.gain
    for _ in range(_UPDATES):
        found = cost.trial(point_at(np.asarray(z, float)), state.here)
        progress = _LEFT * max(best.cost - target, _LEFT * proposal.gain)
        waited = 0 if found.cost < best.cost - progress else waited + 1
        best = min(best, found, key=lambda each: each.cost)
        if np.isinf(found.cost) or waited > _WAITING or best.cost < target + _LEFT * proposal.gain:
            break
        value = np.asarray((found.cost - target) / (2 * unit**2), dtype)
        carry, z = update(carry, value, gradient_at(found).astype(dtype))
    return best


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """`W` with `W' matrix W = I`, for positive definite matrices of any scaling."""
    scale = matrix.diagonal(0, -2, -1)[..., None] ** -0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale.swapaxes(-1, -2))
    values = np.maximum(values, np.finfo(float).eps)
    return scale * (vectors / np.sqrt(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
