"""A dense flow map as data, and its evaluation at any times.

Time is cut into pieces. On each, the state is a Legendre series in time whose coefficients are
polynomials in the initial state. Either sum may be taken first:

- For times that all the states share, the sum over time comes first. It gives the very `Chain` that
  a map planned for those times would hold, and that is evaluated as usual.
- For each state's own times, the sum over the state comes first, as a matrix product. With many
  times that gives a state's series on every piece. With few, the pairs of a state and a time are
  sorted by their pieces, so that only the series which will be read are computed.

In shapes, `P` counts the pieces, `n` the terms in the state, and `k` the outputs at one time.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import as_real, is_traced
from koopjax._compiling import compiled, on_cpu, outside_traces
from koopjax._maps import chain as chains
from koopjax._maps.chain import Chain
from koopjax._maps.domain import Frame
from koopjax._polynomials import batching, kernels, legendre
from koopjax._polynomials.streaming import stream
from koopjax._types import AnyArray, ArrayLike, Indices, PyTree, Trajectories

_FEW_PIECES = 64
"""Up to this many pieces, comparing a time with every edge is quicker than a binary search."""

# What a step costs, counted in the multiply-adds of a large matrix product, as measured on a CPU.
# Forming one term of a polynomial for one state has this cost.
_TERM_COST = 30
# Sorting one pair of a state and a time, and putting its result back, has this cost.
_SORTING_COST = 5000
# A multiply-add has this cost in the product for one piece, which has few columns.
_NARROW_PRODUCT = 1.5

# A CPU holds this many bytes of terms and whole series at once, which fit in its cache.
_CHUNK_BYTES = 2**20
# The product for one piece takes this many pairs of a state and a time, so that their terms stay in
# the cache.
_BLOCK_PAIRS = 128
# This many pairs are sorted together, so that little is wasted on partial blocks.
_SORTED_PAIRS = 2**15


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseChain:
    """A chain of polynomials in the state, whose coefficients are series in time on `P` pieces."""

    edges: AnyArray  # (P + 1,) The ascending times at which the pieces start and the last ends.
    remainders: AnyArray  # (P + 1,) Each exact edge, less its rounded value in `edges`.
    series: Chain  # It has an output for each piece: the coefficients `(degree + 1) k` in time.
    degree: int = dataclasses.field(metadata={"static": True})

    @property
    def outputs(self) -> int:
        """The number `k` of outputs at one time."""
        return self.series.table.shape[1] // (self.degree + 1)


class SplitTimes(NamedTuple):
    """Times `(T,)` or `(..., T)`, as a sum of two arrays in the precision of a map.

    A float32 map may be asked for float64 times. Rounding those would move a late output by more
    than the tolerance, although the time since the start of its piece fits a float32 well.
    """

    rounded: AnyArray
    remainder: AnyArray | None  # None if nothing was rounded.


def as_split_times(ts: ArrayLike, dtype: np.dtype) -> SplitTimes:
    """Check the user's times, and return them for a map of this `dtype`."""
    times = as_real("ts", ts)
    if times.ndim == 0:
        raise ValueError(
            "ts must have shape (T,), or (..., T) for each state's own times, but it is one "
            "number. For a single time, pass [t]."
        )
    if not isinstance(times, jax.Array) and not hasattr(ts, "dtype"):
        times = np.asarray(ts, float)  # Python's numbers keep all their digits, even with x64 off.
    if times.dtype.itemsize <= dtype.itemsize:
        return SplitTimes(times.astype(dtype, copy=False), None)
    if isinstance(times, np.ndarray):
        with np.errstate(all="ignore"):  # A time that is not finite gives NaN in the end.
            return SplitTimes(times.astype(dtype), (times - times.astype(dtype)).astype(dtype))
    # XLA may skip a conversion there and back, but not this operation.
    rounded = lax.reduce_precision(times, np.finfo(dtype).nexp, np.finfo(dtype).nmant)
    return SplitTimes(times.astype(dtype), lax.stop_gradient(times - rounded).astype(dtype))


def is_in_span(dense: DenseChain, ts: AnyArray) -> AnyArray:
    """Return which of some rounded times the map serves. It serves no NaN."""
    return (ts >= dense.edges[0]) & (ts <= dense.edges[-1])


def evaluate(dense: DenseChain, frame: Frame | None, x0: AnyArray, ts: SplitTimes) -> Trajectories:
    """Return the outputs `(..., T, k)`. A time or a state that the map does not serve gives NaN."""
    if ts.rounded.ndim == 1:
        return chains.evaluate(_chain_at(dense, ts), x0, frame)
    count = ts.rounded.shape[-1]
    evaluate_rows = functools.partial(_at_own_times, count)
    return stream(evaluate_rows, (dense, frame), side_by_side(x0, ts), count * dense.outputs)


@jax.custom_batching.custom_vmap
def evaluate_mappable(
    dense: DenseChain, frame: Frame | None, x0: Array, ts: SplitTimes
) -> Trajectories:
    """Return what `evaluate` does. It cannot be differentiated, but `vmap` costs it nothing.

    Times that `vmap` maps over become each state's own. They would otherwise count as shared, and
    every state would get a whole table of coefficients.
    """
    return evaluate(dense, frame, x0, ts)


@evaluate_mappable.def_vmap
def _with_one_more_axis(size: int, mapped: PyTree, *arguments: PyTree) -> tuple[Array, bool]:
    """Evaluate under `vmap`, by making the mapped axis the first axis of the batch.

    The `arguments` are those of `evaluate`, and `mapped` flags their leaves that have that axis.
    """
    if any(jax.tree.leaves(mapped[:2])):  # `dense` or `frame` is mapped, so the flow maps differ.
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
        return jax.vmap(evaluate, axes)(*arguments), True
    inputs, flags = arguments[2:], tuple(mapped[2:])
    rank = max(jax.tree.leaves(jax.tree.map(lambda a, flag: a.ndim - flag, inputs, flags)))

    def aligned(array: Array, is_mapped: bool) -> Array:
        """Insert axes after the mapped one, so that the states and the times broadcast."""
        return jnp.expand_dims(array, range(1, 2 + rank - array.ndim)) if is_mapped else array

    return evaluate_mappable(*arguments[:2], *jax.tree.map(aligned, inputs, flags)), True


def _locate(dense: DenseChain, ts: SplitTimes) -> tuple[Indices, Array]:
    """Return each time's piece, and its coordinate in `[-1, 1]` there, or NaN outside the span."""
    edges, remainders, t = map(jnp.asarray, (dense.edges, dense.remainders, ts.rounded))
    method = "compare_all" if len(edges) <= _FEW_PIECES else "scan"
    piece = jnp.searchsorted(edges[1:-1], t, side="right", method=method)
    lengths, elapsed = jnp.diff(edges) + jnp.diff(remainders), t - edges[piece]
    if edges.dtype == np.float32:
        extra = jnp.zeros_like(t) if ts.remainder is None else ts.remainder
        # A float32 time that is the rounding of a jump's time is taken to mean the jump's time.
        is_on_edge = t == edges[piece]
        extra = jnp.where(is_on_edge & (extra == 0), remainders[piece], extra)
        # A time that rounds to an edge, but lies before the exact edge, is in the earlier piece.
        piece -= is_on_edge & (extra < remainders[piece]) & (piece > 0)
        elapsed = (t - edges[piece]) + (extra - remainders[piece])
    scales = 2 / jnp.where(lengths > 0, lengths, jnp.inf)
    coordinate = elapsed * scales[piece] - 1
    return piece, jnp.where(is_in_span(dense, t), coordinate, jnp.nan)


def _chain_at(dense: DenseChain, ts: SplitTimes) -> Chain:
    """Return the chain whose outputs are those at some shared times."""
    stages = len(dense.series.boxes)
    groups: tuple[AnyArray, AnyArray]
    if is_traced(dense, ts):
        table, owner = tables_at(dense, ts)
        groups = chains.group_traced_outputs(owner, stages, widest=len(owner))
    else:  # Known times give the fewest blocks, and under `jit` their table is made only once.
        table, owner = outside_traces(tables_at, dense, ts)
        # One polynomial reads no blocks, so it need not wait for the owners.
        groups = chains.group_outputs(np.asarray(owner)) if stages > 1 else (owner, owner)
    return dataclasses.replace(
        dense.series, table=table, owner=owner, blocks=groups[0], slots=groups[1]
    )


@compiled
def tables_at(dense: DenseChain, ts: SplitTimes) -> tuple[Array, Indices]:
    """Return the polynomials `(T, k, n)` of the outputs at some times, and the stage of each."""
    piece, coordinate = _locate(dense, ts)
    series = dense.series.table[piece].reshape(len(piece), dense.degree + 1, dense.outputs, -1)
    table = legendre.series(lambda j: series[:, j], coordinate[:, None, None], dense.degree)
    return table, dense.series.owner[piece]


def side_by_side(x0: AnyArray, ts: SplitTimes) -> AnyArray:
    """Return each state followed by its times, so that one array can be cut into chunks."""
    parts = [x0, *jax.tree.leaves(ts)]
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate([np.broadcast_to(a, (*batch, a.shape[-1])) for a in parts], -1)
    return _joined(
        *(part.reshape(*[1] * (len(batch) + 1 - part.ndim), *part.shape) for part in parts)
    )


@jax.jit
def _joined(*parts: Array) -> Array:
    """Join arrays along their last axis, after broadcasting the others."""
    # Adding these zeros gives every part the shape of the batch, and its sharding too.
    zeros = sum(jnp.zeros_like(part[..., :1]) for part in parts)
    return jnp.concatenate([part + zeros for part in parts], -1)


@functools.partial(compiled, static_argnums=0)
def _at_own_times(count: int, shared: tuple[DenseChain, Frame | None], rows: Array) -> Trajectories:
    """Return the outputs for `rows` that each hold a state and then its `count` split times."""
    pieces, width, terms = shared[0].series.table.shape
    pair_cost = terms * (_TERM_COST + _NARROW_PRODUCT * width) + _SORTING_COST
    # Reading the whole series forms the terms anew for each stage's end state, and for each of
    # its blocks of pieces.
    whole_cost = terms * ((3 * len(shared[0].series.boxes) - 2) * _TERM_COST + pieces * width)
    if count * pair_cost < whole_cost:
        read, size = _read_sorted_pairs, _SORTED_PAIRS // count
    else:
        room = _CHUNK_BYTES if on_cpu() else kernels.WORKSPACE
        read, size = _read_whole_series, room // ((terms + pieces * width) * rows.dtype.itemsize)

    def one_chunk(shared: tuple[DenseChain, Frame | None], rows: Array) -> Array:
        """Split the rows into states and times again, and return the outputs at those times."""
        (dense, frame), axes = shared, shared[0].series.limits.shape[1]
        x0, *times = jnp.split(rows.reshape(-1, rows.shape[-1]), [axes, axes + count], axis=1)
        rounded, remainder = (part.astype(dense.edges.dtype) for part in times)
        piece, coordinate = _locate(
            dense, SplitTimes(rounded, remainder if remainder.size else None)
        )
        ys = read(dense, x0 if frame is None else frame(x0), piece, coordinate)
        return ys.reshape(*rows.shape[:-1], -1)

    in_chunks = functools.partial(batching.map_chunks, one_chunk, size=max(size, _BLOCK_PAIRS))
    return batching.keep_sharding(in_chunks, shared, rows).reshape(*rows.shape[:-1], count, -1)


def _read_whole_series(dense: DenseChain, y: Array, piece: Indices, coordinate: Array) -> Array:
    """Return the outputs `(N T, k)`, by computing each state's series on every piece.

    `y` holds the states `(N, D)`. `piece` and `coordinate`, `(N, T)`, are the results of `_locate`.
    """
    series = chains.outputs_of(dense.series, y).reshape(-1, dense.degree + 1, dense.outputs)
    rows = piece + (len(dense.edges) - 1) * jnp.arange(len(y), dtype=piece.dtype)[:, None]
    # Without the barrier, XLA would locate each time again for every coefficient that it reads.
    rows, coordinate = lax.optimization_barrier((rows.ravel(), coordinate.reshape(-1, 1)))

    def coefficient(degree: int) -> Array:
        return series.at[rows, degree].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return legendre.series(coefficient, coordinate, dense.degree)


def _read_sorted_pairs(dense: DenseChain, y: Array, piece: Indices, coordinate: Array) -> Array:
    """Return the same as `_read_whole_series`, computing only the series that are read.

    The pairs of a state and a time are grouped in blocks whose times share one piece.
    """
    chain, count, piece = dense.series, piece.shape[1], piece.ravel()
    blocks, slots = chains.group_traced_outputs(piece, len(chain.table), widest=_BLOCK_PAIRS)
    starts = chains.stage_starts(chain, y)

    def one_block(pairs: Indices) -> Array:
        """Return the outputs for one block, given its places in the flattened `(N, T)` times."""
        stage, table = chain.owner[piece[pairs[0]]], chain.table[piece[pairs[0]]]
        series = chains.read_stage(chain, stage, table, starts[stage, pairs // count])
        series = series.reshape(len(pairs), dense.degree + 1, dense.outputs)
        return legendre.series(
            lambda j: series[:, j], coordinate.ravel()[pairs, None], dense.degree
        )

    return lax.map(jax.checkpoint(one_block), blocks).reshape(-1, dense.outputs)[slots]
