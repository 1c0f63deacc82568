"""A flow map as data: a chain of polynomials, each on its own box, and its evaluation.

`stages.py` has the same polynomials while they are planned. Here they are arrays of fixed shapes,
so that compiled code can loop over them.

In shapes, `S` counts the stages, `n` the terms, and `k` the outputs at one time.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import compiled
from koopjax._host import planning
from koopjax._maps.domain import Frame
from koopjax._polynomials import batching, kernels
from koopjax._polynomials.indices import Terms
from koopjax._polynomials.legendre import host_series
from koopjax._polynomials.streaming import is_for_host, stream
from koopjax._types import AnyArray

# From this many outputs for each state, forming the terms costs little beside their product with
# the coefficients, and so the host may evaluate the polynomial.
_MANY_OUTPUTS = 48


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chain:
    """`S` stages, which share `n` terms. One polynomial is a chain of one stage.

    Each stage maps the state at its start to its outputs, and to the state at its end.
    """

    terms: Terms = dataclasses.field(metadata={"static": True})
    limits: AnyArray  # (2, m) The initial states that are accepted.
    boxes: AnyArray  # (S, 2, m) Each stage's lower and upper corner.
    # (S,) Whether a stage starts from the initial state, as the first on each side of t0 does.
    fresh: AnyArray
    links: AnyArray  # (S, m, n) The coefficients of the state at each stage's end.
    table: AnyArray  # (T, k, n) The coefficients of the outputs.
    owner: AnyArray  # (T,) The stage that serves each output time.
    # (count, width) Each row lists output times of one stage that are evaluated together.
    blocks: AnyArray
    slots: AnyArray  # (T,) The place of each output time in the flattened `blocks`.


def group_outputs(owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a chain's `blocks` and `slots`, given the stage `(T,)` of each output time.

    Blocks of equal width let one loop serve stages that have unequal numbers of outputs.
    """
    stages = np.unique(owner)
    width = -(-len(owner) // len(stages))
    blocks = []
    for stage in stages:
        outputs = np.flatnonzero(owner == stage)
        # A stage's last block is filled up with repeats of its last output time.
        blocks.append(np.pad(outputs, (0, -len(outputs) % width), mode="edge").reshape(-1, width))
    joined = np.vstack(blocks)
    # The slot of an output time is its first occurrence in the blocks.
    return joined.astype(np.int32), np.unique(joined, return_index=True)[1].astype(np.int32)


def group_traced_outputs(owner: Array, owners: int, widest: int) -> tuple[Array, Array]:
    """Return the `blocks` and `slots` of `group_outputs`, for a traced `owner`.

    Its entries are below `owners`, the number of stages or other groups. There are as many blocks
    as any `owner` could need, and no block is wider than `widest`.
    """
    width = min(-(-len(owner) // owners), widest)
    count = min(len(owner), (len(owner) + owners * (width - 1)) // width)
    sizes = jnp.bincount(owner, length=owners).astype(np.int32)
    spare = -sizes % width  # Each owner's outputs are padded to whole blocks.
    ranks = jnp.arange(len(owner), dtype=np.int32)
    sorted_owner, order = lax.sort((owner, ranks), num_keys=1)
    places = ranks + (jnp.cumsum(spare) - spare)[sorted_owner]
    # The spare places hold the first output. What is computed there is never read.
    blocks = jnp.zeros(count * width, np.int32).at[places].set(order, unique_indices=True)
    slots = jnp.zeros_like(ranks).at[order].set(places, unique_indices=True)
    return blocks.reshape(count, width), slots


def evaluate(chain: Chain, x0: AnyArray, frame: Frame | None = None) -> Array:
    """Return the outputs `(..., T, k)` for states `(..., m)`, or NaN for one that leaves a box."""
    outputs = len(chain.table) * chain.table.shape[1]
    is_wide = len(chain.boxes) == 1 and outputs >= _MANY_OUTPUTS and chain.table.dtype == np.float64
    if is_wide and is_for_host((chain, frame), x0, outputs):
        return _evaluate_on_host(chain, np.asarray(x0 if frame is None else frame(x0), float))
    return stream(_evaluate, (chain, frame), x0, outputs)


def _evaluate_on_host(chain: Chain, y: np.ndarray) -> Array:
    """Evaluate one polynomial with many outputs on the host.

    BLAS writes the outputs in place, whereas XLA's outputs would have to be copied.
    """
    table, boxes, limits = jax.device_get((chain.table, chain.boxes, chain.limits))
    columns, states = table.reshape(-1, table.shape[2]).T.copy(), y.reshape(-1, y.shape[-1])
    with planning():
        values = host_series(np.array(chain.terms), columns, states, boxes[0], limits)
    return jax.device_put(values.reshape(*y.shape[:-1], *table.shape[:2]), may_alias=True)


@compiled
def _evaluate(shared: tuple[Chain, Frame | None], x0: Array) -> Array:
    """Return the outputs `(..., T, k)` for one batch of states, as a compiled program."""
    chain, frame = shared
    x0 = x0.astype(jnp.result_type(x0, chain.table))
    y = x0 if frame is None else frame(x0)
    return kernels.by_time(functools.partial(outputs_of, chain), y, len(chain.table))


def outputs_of(chain: Chain, x0: Array) -> Array:
    """Return the outputs `(..., T k)` for states in the chain's own coordinates."""
    _, k, n = chain.table.shape
    if len(chain.boxes) == 1:
        table, (lower, upper) = chain.table.reshape(-1, n), chain.boxes[0]
        ys = kernels.evaluate(
            chain.terms, jnp.asarray(table), x0, lower, upper, tuple(chain.limits)
        )
    else:
        numbers_per_state = len(chain.boxes) * x0.shape[-1] + 3 * chain.blocks.size * k
        size = max(1, kernels.WORKSPACE // 2 // (numbers_per_state * x0.dtype.itemsize))
        ys = batching.keep_sharding(
            lambda chain, x0: batching.map_chunks(_through_stages, chain, x0, size), chain, x0
        )
    return nan_tangents(ys, x0)


def read_stage(chain: Chain, stage: Array, rows: Array, x: Array) -> Array:
    """Evaluate the polynomials with the coefficients `rows`, at states `x` that start a stage.

    A state outside the stage's box gives NaN. For a `fresh` stage, the chain's `limits` apply
    instead.
    """
    low, high = jnp.where(chain.fresh[stage], chain.limits, chain.boxes[stage])
    lower, upper = chain.boxes[stage]
    return kernels.evaluate(chain.terms, rows, x, lower, upper, (low, high))


def stage_starts(chain: Chain, x0: Array) -> Array:
    """Return the states `(S, ..., m)` at the start of every stage."""
    if len(chain.boxes) == 1:
        return x0[None]

    def link(x: Array, stage: Array) -> tuple[Array, Array]:
        """Return the states at this stage's end, and the states at its start."""
        x = jnp.where(chain.fresh[stage], x0, x)
        return read_stage(chain, stage, chain.links[stage], x), x

    return lax.scan(jax.checkpoint(link), x0, jnp.arange(len(chain.boxes)))[1]


def _through_stages(chain: Chain, x0: Array) -> Array:
    """Return the outputs `(..., T k)` of a chain of several stages, one block at a time."""

    def outputs(block: Array) -> Array:
        """Return the outputs at the times in one block, which all belong to the same stage."""
        stage = chain.owner[block[0]]
        return read_stage(
            chain, stage, chain.table[block].reshape(-1, len(chain.terms)), starts[stage]
        )

    starts = stage_starts(chain, x0)
    ys = jnp.moveaxis(lax.map(jax.checkpoint(outputs), chain.blocks), 0, -2)
    batch, k = x0.shape[:-1], chain.table.shape[1]
    ys = ys.reshape(*batch, chain.blocks.size, k)[..., chain.slots, :]
    return ys.reshape(*batch, len(chain.slots) * k)


@jax.custom_jvp
def nan_tangents(ys: Array, x0: Array) -> Array:
    """Return `ys`. Where it is NaN, its derivative in that initial state is NaN too, not zero."""
    return ys


@nan_tangents.defjvp
def nan_tangents_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    ys, (change, x0_tangent) = primals[0], tangents
    # The added term is zero, except that it is NaN where `ys` is.
    return ys, change + jnp.where(jnp.isnan(ys), ys, 0) * x0_tangent.sum(-1, keepdims=True)
