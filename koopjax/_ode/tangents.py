"""Carrying derivatives through the integrator's loop, under the step controller's eye.

Differentiating the finished steps is not enough. At an equilibrium the state allows steps of any
length, while its derivatives move as fast as ever. So each derivative's error is controlled too.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from koopjax._ode.job import Control, Trial

DIRECTIONS = "koopjax_directions"
"""The name of the `vmap` over directions. They all share one sequence of steps."""

NEGLIGIBLE = 1e-6
"""A derivative this small, against the state's scale, is held to an absolute error."""

_SLACK = 100.0  # The error allowed in a derivative, over the level.
_SHORTEST = 2.0**-20  # Of the span. A derivative that jumps must not stall the steps.


def pushed(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any, Any]:
    """The value of `function(*primals)`, its tangent, and its auxiliary result.

    `tangents` has None for each array that does not move, or is None itself.
    """
    if tangents is None:
        value, auxiliary = function(*primals)
        return value, None, auxiliary
    leaves, structure = jax.tree.flatten(primals)
    moves = moving_leaves(structure, filled(primals, tangents))

    def of_moving(moving: dict[int, Array]) -> Any:
        return function(
            *jax.tree.unflatten(structure, [moving.get(i, a) for i, a in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({i: leaves[i] for i in moves},), (moves,), has_aux=True)


def moving_leaves(structure: Any, tangents: Any) -> dict[int, Array]:
    """The `tangents` that are not None, by their place among the leaves of `structure`."""
    moves = enumerate(structure.flatten_up_to(tangents))
    return {i: move for i, move in moves if move is not None}


def filled(primals: Any, tangents: Any) -> Any:
    """`tangents`, with a None for each leaf of a subtree that is None as a whole."""
    return jax.tree.map(
        lambda move, part: jax.tree.map(lambda _: move, part),
        tangents,
        primals,
        is_leaf=lambda move: move is None,
    )


def squared_error(
    stepper: ModuleType,
    control: Control,
    size: Array,
    move: Trial,
    peak: Array,
    h: Array,
    span: Array,
) -> tuple[Array, Array]:
    """The stepper's, for the worst direction, and this direction's largest size yet."""
    move = lax.stop_gradient(move)
    peak = jnp.maximum(peak, (abs(move.x) / size).max(0))
    level = _SLACK * jnp.maximum(control.level, jnp.finfo(h.dtype).eps)
    ratio = stepper.squared_error(move.errors, (level * peak)[None] * size, True)
    ratio = jnp.where((ratio > 0) & (h > _SHORTEST * span), ratio, 0)  # NaN too: nothing helps it.
    return lax.pmax(ratio, DIRECTIONS), peak
