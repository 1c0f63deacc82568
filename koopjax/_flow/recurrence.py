"""A long recurrence on a few states, differentiated for all its steps at once.

Tangents pushed through a scan make every step several times dearer, in products too small to be
efficient. Once the states are known, though, each step can be linearised on its own, in large
batches, and only a recurrence of `m` by `m` matrices is left to run in sequence.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Move = Callable[[Any, Array, Any], tuple[Array, Array]]
"""From shared operands, states `(m, B)` and one step's data, to new states and outputs `(R, m, B)`.

No column may affect another.
"""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def follow_known(move: Move, shared: Any, x: Array, steps: Any, known: tuple[Array, Array]) -> Any:
    """`known`, with the derivatives in `shared` and `x` that it would have as a result of `move`.

    `known` holds the states before each step, `(L, m, B)`, and the outputs, `(L, R, m, B)`.
    """
    return known


@follow_known.defjvp
def _follow_known_jvp(move: Move, primals: Any, tangents: Any) -> Any:
    shared, x, steps, _ = primals
    known = follow_known(move, *primals)
    m, count = x.shape

    def for_each_step(function: Callable[[Array, Any], Any]) -> Any:
        body = jax.checkpoint(lambda pair: function(*pair))
        return lax.map(body, (known[0], steps), batch_size=max(1, 128 // count))

    def slopes(x: Array, step: Any) -> Any:
        units = jnp.broadcast_to(jnp.eye(m, dtype=x.dtype)[..., None], (m, m, count))
        return jax.vmap(lambda unit: jax.jvp(lambda x: move(shared, x, step), (x,), (unit,))[1])(
            units
        )

    def moved(shared: Any) -> Any:
        return for_each_step(functools.partial(move, shared))

    of_state, of_output = for_each_step(slopes)  # (L, m, m, B) and (L, m, R, m, B)
    _, (pushes, direct) = jax.jvp(moved, (shared,), (tangents[0],))

    def advance(change: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return (step[0] * change[:, None]).sum(0) + step[1], change

    changes = lax.scan(advance, tangents[1], (of_state, pushes))[1]
    return known, (changes, direct + (of_output * changes[:, :, None, None]).sum(1))
