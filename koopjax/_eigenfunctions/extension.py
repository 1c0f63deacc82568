"""The eigenfunctions at any number of states, which make their journeys side by side.

A *journey* is a state's propagation into a box near the attractor. `journey.py` defines its moves,
which *scout* or *check*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._compiling import kept, on_all_cores, on_cpu
from koopjax._eigenfunctions.atlas import Atlas
from koopjax._eigenfunctions.journey import CHECK, DONE, SCOUT, Journey, advance, begin
from koopjax._types import AnyArray, StateBatch


class Extended(NamedTuple):
    """The eigenfunctions at `N` states. Each field has a first axis `N`: see `Journey`."""

    values: AnyArray  # (m,) They mean nothing where the errors are infinite.
    errors: AnyArray  # (m,)
    box_errors: AnyArray  # (m,)
    positions: AnyArray  # (m,)
    is_in_basin: AnyArray


def _group_sizes(atlas: Atlas) -> tuple[int, int]:
    """Return how many states are sorted together, and how many of those then move at once."""
    if not on_cpu():
        return 2**14, 2**14
    # Each state of a block has its own copy of a polynomial's coefficients.
    is_small = atlas.coefficients[0, 0].size <= 1024
    return (4096, 256) if is_small else (1024, 64)


def extend(atlas: Atlas, y: StateBatch, strictness: float = 1.0) -> Extended:
    """Return the eigenfunctions at scaled states `(N, m)`, with `N` at least one. It is pure.

    See `advance` for `strictness`.
    """
    count, (group, block) = len(y), _group_sizes(atlas)
    block = min(block, count)
    groups = -(-count // group)
    # Make the groups equal, and each a whole number of blocks. States of NaN fill them up.
    group = -(-count // (groups * block)) * block
    padded = jnp.pad(y, ((0, groups * group - count), (0, 0)), constant_values=jnp.nan)
    extended = lax.map(
        lambda states: _one_group(atlas, states, block, strictness),
        padded.reshape(groups, group, -1),
    )
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], extended)


def _one_group(atlas: Atlas, y: StateBatch, block: int, strictness: float) -> Extended:
    """Move the states until all are done.

    The integrator's lanes wait for their slowest. So in each sweep the states are sorted, and only
    the blocks at the front move: those with states that scout or, if no state does, those with
    states to be checked.
    """

    def one_block(number: Array, journey: Journey) -> Journey:
        """Make one move for each state of the block with this `number`."""
        states = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, number * block, block), journey)
        return jax.tree.map(
            lambda full, part: lax.dynamic_update_slice_in_dim(full, part, number * block, 0),
            journey,
            advance(atlas, states, strictness),
        )

    def sweep(state: tuple[Journey, Array]) -> tuple[Journey, Array]:
        """Sort the states, and move the blocks in front. `places` holds their original rows."""
        journey, places = state
        if block < len(y):
            order = jnp.lexsort((lax.stop_gradient(journey.duration), journey.action))
            journey, places = jax.tree.map(lambda a: a[order], state)
        next_action = jnp.where((journey.action == SCOUT).any(), SCOUT, CHECK)
        blocks = ((journey.action == next_action).sum() + block - 1) // block
        return lax.fori_loop(0, blocks, one_block, journey), places

    first = begin(atlas, y), jnp.arange(len(y))
    journey, places = lax.while_loop(lambda state: (state[0].action != DONE).any(), sweep, first)
    errors = jnp.where(journey.is_in_basin[:, None], journey.errors, jnp.inf)
    extended = Extended(
        journey.values, errors, journey.box_errors, journey.positions, journey.is_in_basin
    )
    order = jnp.argsort(places)
    return jax.tree.map(lambda a: a[order], extended)


_extend = kept(extend)


def extend_on_host(atlas: Atlas, y: np.ndarray) -> Extended:
    """Run `extend` outside any transformation, on all cores, with one program for any count."""
    group = _group_sizes(atlas)[0]

    def one_group(first: int) -> Extended:
        states = np.full((group, y.shape[1]), np.nan, working_dtype())
        states[: len(y) - first] = y[first : first + group]
        return jax.device_get(_extend(atlas, states))

    parts = on_all_cores(one_group, range(0, max(len(y), 1), group))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(y)], *parts)
