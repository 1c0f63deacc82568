"""Using an optax transformation in place of the Gauss-Newton step.

Each step of the descent becomes one *round* of the optimiser's updates. (This is not the solver's
round of two integrations.)

A round works in coordinates in which the Gauss-Newton Hessian is the identity, and the proposed
step is about one unit long in each coordinate. So a learning rate has no units, and a constant rate
goes on converging, round after round.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._fitting.costs.cost import Cost
from koopjax._fitting.costs.evaluation import Evaluation
from koopjax._fitting.searching.descent import Advance, DescentState
from koopjax._fitting.searching.quadratic import Step
from koopjax._types import AnyArray, PyTree

# One round makes at most this many updates.
_MAX_UPDATES = 2000
# A round ends after this many updates without progress.
_MAX_IDLE_UPDATES = 30
# A round ends when this share of the proposed gain is left. An update that gains less than this
# share of what is left makes no progress.
_GAIN_TOL = 1e-3

_OptaxCarry: TypeAlias = tuple[PyTree, PyTree]
"""The optimiser's parameters and its state."""


def advance_by(optimizer: Any) -> Advance:
    """Check an optax transformation, and return the function that makes a round of its updates."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be None or an optax transformation, such as optax.adam(1e-2), but got "
            f"{optimizer!r}."
        )
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    example = jnp.zeros(1, working_dtype())
    # `optax.lookahead` needs a pair of fast and slow parameters, so find out whether it is in use.
    pair = optax.LookaheadParams.init_synced(example)
    looks_ahead = isinstance(jax.eval_shape(optimizer.init, pair), optax.LookaheadState)

    def start(z: Array) -> _OptaxCarry:
        params = optax.LookaheadParams.init_synced(z) if looks_ahead else z
        return params, optimizer.init(params)

    def update(carry: _OptaxCarry, value: Array, gradient: Array) -> tuple[_OptaxCarry, Array]:
        """Make one update, and return the new carry and the position to evaluate next."""
        params, state = carry

        def along_line(z: Array) -> Array:
            """Return the Gauss-Newton model's value, which a line search takes for the cost."""
            return value + ((gradient + (z - params) / 2) * (z - params)).sum()

        extra_arguments = {"value": value, "grad": gradient, "value_fn": along_line}
        updates, state = optimizer.update(gradient, state, params, **extra_arguments)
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
    start: Callable[[Array], _OptaxCarry],
    update: Callable[..., tuple[_OptaxCarry, Array]],
    cost: Cost,
    state: DescentState,
    proposal: Step,
) -> Evaluation:
    """Run the optimiser towards the gain of the `proposal`, and return the best point it meets."""
    model, dtype, free = state.model, working_dtype(), ~proposal.held
    p, (rows, size) = model.shared, free.shape
    schur, per_run_blocks, follows = model.blocks(proposal.held, proposal.damping)
    unit = np.sqrt(proposal.gain / max(cost.unknowns.count_of(free), 1))
    # These matrices take the optimiser's coordinates to changes of the shared and per-run unknowns.
    for_shared, for_per_run = (unit * _inverse_root(block) for block in (schur, per_run_blocks))

    def point_at(z: np.ndarray) -> np.ndarray:
        """Return the point at the optimiser's coordinates `z`."""
        shared = for_shared @ z[:p]
        per_run_change = (for_per_run @ z[p:].reshape(rows, size - p, 1))[..., 0] + follows @ shared
        change = np.hstack([np.broadcast_to(shared, (rows, p)), per_run_change])
        return model.moved(np.where(free, change, proposal.change))

    def gradient_at(evaluation: Evaluation) -> np.ndarray:
        """Return the gradient of the rescaled cost in the optimiser's coordinates."""
        kink_gradient = (
            0
            if evaluation.kinks is None
            else evaluation.kinks.gradient(np.sign(evaluation.kinks.gaps))
        )
        gradient = (evaluation.gradient + kink_gradient) * model.sizes * free
        shared = (gradient[:, :p] + (gradient[:, None, p:] @ follows)[:, 0]).sum(0)
        return np.r_[shared @ for_shared, (gradient[:, None, p:] @ for_per_run).ravel()] / unit**2

    z: AnyArray = np.zeros(p + rows * (size - p), dtype)
    carry, best, idle_updates = start(jnp.asarray(z)), state.here, 0
    target = state.here.cost - proposal.gain
    for _ in range(_MAX_UPDATES):
        evaluation = cost.trial(point_at(np.asarray(z, float)), state.here)
        progress = _GAIN_TOL * max(best.cost - target, _GAIN_TOL * proposal.gain)
        idle_updates = 0 if evaluation.cost < best.cost - progress else idle_updates + 1
        best = min(best, evaluation, key=lambda candidate: candidate.cost)
        if (
            np.isinf(evaluation.cost)
            or idle_updates > _MAX_IDLE_UPDATES
            or best.cost < target + _GAIN_TOL * proposal.gain
        ):
            break
        value = np.asarray((evaluation.cost - target) / (2 * unit**2), dtype)
        carry, z = update(carry, value, gradient_at(evaluation).astype(dtype))
    return best


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return `W` with `W' matrix W = I`, for positive definite matrices of any scaling."""
    scale = matrix.diagonal(0, -2, -1)[..., None] ** -0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale.swapaxes(-1, -2))
    values = np.maximum(values, np.finfo(float).eps)
    return scale * (vectors / np.sqrt(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
