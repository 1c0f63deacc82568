"""A polynomial on every state of a cloud, on the device, and the states that are likeliest to err.

A polynomial fails first at the ends of its axes, where its outputs are extreme, where its nodes say
little, and where a gap is grazed. So the *features* of a state are its coordinates and the last of
its columns: some outputs, then any clearances and probes. A state is served only if those are all
within their limits, and the extremes among the served states are reported, to be checked.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._compiling import on_cpu
from koopjax._maps import stages
from koopjax._maps.chain import Chain, outputs_of
from koopjax._maps.domain import Frame
from koopjax._maps.stages import Stage
from koopjax._polynomials.kernels import WORKSPACE
from koopjax._polynomials.streaming import RECYCLED
from koopjax._solving.clouds.cloud import POOL, Axes, Cloud, first_row, to_host
from koopjax._solving.clouds.observing import Observer

_GROUPS = 2**10  # The states are dealt into so many groups, and each reports its extremes.


class Features(NamedTuple):
    """Features are compared in float32, which is faster. So each is measured from its `centre`."""

    centre: Any  # (F,)
    factor: Any  # (F,) It is infinite for an axis along which the cloud does not vary.
    limits: Any  # (2, F) The features of a state that is served lie strictly between these.

    def scaled(self, rows: Any, which: slice, xp: Any) -> Any:
        """Some of the features, from those coordinates or columns, which are rows here."""
        centre, factor = self.centre[which, None], self.factor[which, None]
        return xp.where(rows == centre, 0, (rows - centre) * factor).astype(np.float32)

    def __call__(self, y: Any, columns: Any, xp: Any) -> tuple[Any, Any]:
        """The features `(F, N)` of some states, and whether each state is within the limits."""
        axes = y.shape[1]
        first = self.scaled(y.T, slice(axes), xp)
        last = self.scaled(columns[:, axes - len(self.centre) :].T, slice(axes, None), xp)
        features = xp.concatenate([first, last])
        within = (features > self.limits[0, :, None]) & (features < self.limits[1, :, None])
        return features, within.all(0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Evaluator:
    """What a device needs, to turn points into values."""

    chain: Chain
    frame: Frame | None
    features: Features
    exists: Any  # (Q,) See `Course`.
    distances: Any  # Of each output from t0, if there are events. Otherwise it is empty.
    observer: Observer | None


class Evaluated(NamedTuple):
    values: Array  # (N, Q)
    pending: Array  # (N,) The states that are left to the direct method.
    served: int
    extremes: np.ndarray  # (2 F, groups) Each group's largest features, then those negated...
    rows: np.ndarray  # ...and which states have them.


def evaluate(
    cloud: Cloud, evaluator: Evaluator, planned: list[Stage], dtype: np.dtype
) -> Evaluated:
    """The values have this `dtype`. `planned` is the evaluator's polynomial, for the host."""
    if len(cloud) <= POOL and cloud.sharding is None and evaluator.observer is None:
        return _evaluate_sample(cloud, evaluator, planned, dtype)
    (values, pending), summary = cloud.run(_evaluate, (dtype,), evaluator, cloud.points)
    return Evaluated(values, pending, int(summary[0]), summary[1], summary[2])


def _evaluate_sample(
    cloud: Cloud, evaluator: Evaluator, planned: list[Stage], dtype: np.dtype
) -> Evaluated:
    """For a cloud no larger than a sample, NumPy takes far less time than compiling would."""
    y, frame = to_host(cloud.points).astype(float), evaluator.frame
    y = y if frame is None else (y - frame.mean) @ frame.inverse
    columns = stages.evaluate(planned, y)
    pending, signed = _signed(evaluator.features, y, columns, np)
    extremes, turns = _by_group(signed, min(_GROUPS, len(y)), np)
    values, pending = _finished(evaluator, columns, pending, np)
    rows = (turns * turns.shape[2] + np.arange(turns.shape[2])).reshape(-1, turns.shape[2])
    device = cloud.points.device if cloud.points.committed else None
    arrays = jax.device_put((values.astype(dtype), pending), device)
    return Evaluated(
        arrays[0], arrays[1], int((~pending).sum()), extremes.reshape(rows.shape), rows
    )


def _evaluate(dtype: np.dtype, axes: Axes, evaluator: Evaluator, points: Array) -> tuple[Any, Any]:
    count, length = len(points), _piece_length(evaluator, points, dtype)
    shape = 2, len(evaluator.features.centre), min(_GROUPS, length)
    best = jnp.full(shape, -np.inf, np.float32), jnp.zeros(shape, np.int32)

    def one_piece(number: Array, state: Any) -> Any:
        first = jnp.minimum(number * length, count - length)  # The last overlaps the one before.
        piece = lax.dynamic_slice_in_dim(points, first, length)
        values, pending, best = _of_piece(evaluator, piece, first, state[2])
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return write(state[0], values.astype(dtype)), write(state[1], pending), best

    if length == count:
        values, pending, best = _of_piece(evaluator, points, np.int32(0), best)
    else:
        width = len(evaluator.exists) + (
            evaluator.observer.more_columns if evaluator.observer else 0
        )
        start = jnp.zeros((count, width), dtype), jnp.zeros(count, bool), best
        pieces = np.int32(0), np.int32(math.ceil(count / length))
        values, pending, best = lax.fori_loop(*pieces, one_piece, start)
    found = [a.reshape(-1, shape[2]) for a in (best[0], best[1] + first_row(axes, count))]
    found = lax.all_gather(found, axes, axis=1, tiled=True) if axes else found
    served = lax.psum(jnp.sum(~pending, dtype=np.int32), axes)
    return (values.astype(dtype), pending), (served, *found)


def _piece_length(evaluator: Evaluator, points: Array, dtype: np.dtype) -> int:
    """All the states, if the polynomial's own result is the final one. Else it must be small."""
    table = evaluator.chain.table
    columns = table.shape[0] * table.shape[1]
    is_plain = (
        evaluator.frame is None and evaluator.observer is None and not len(evaluator.distances)
    )
    if is_plain and columns == len(evaluator.exists) and table.dtype == dtype:
        return len(points)
    size = len(points) * (points.shape[1] + columns) * table.dtype.itemsize
    return math.ceil(len(points) / math.ceil(size / (RECYCLED if on_cpu() else WORKSPACE)))


def _of_piece(evaluator: Evaluator, points: Array, first: Any, best: Any) -> tuple[Any, Any, Any]:
    """For the points from the row `first`: the values, which are pending, and the extremes."""
    points = points.astype(working_dtype())
    y = points if evaluator.frame is None else evaluator.frame(points)
    columns = outputs_of(evaluator.chain, y)
    pending, best = _survey(evaluator.features, y, columns, first, best)
    values, pending = _finished(evaluator, columns, pending, jnp)
    if evaluator.observer is not None:
        values, is_sure = evaluator.observer(values, points)
        pending |= ~is_sure
    return values, pending, best


def _finished(evaluator: Evaluator, columns: Any, pending: Any, xp: Any) -> tuple[Any, Any]:
    """The values among the polynomial's `columns`, and the states that are pending."""
    if len(evaluator.chain.boxes) > 1:  # A state may have left the box of a later stage.
        pending |= xp.isnan(columns).any(1)
    values = columns[:, : len(evaluator.exists)]
    if outputs := len(evaluator.distances):  # The time of the event follows the outputs.
        distances = xp.pad(evaluator.distances, (0, len(evaluator.exists) - outputs))
        is_over = (distances[None] > values[:, outputs, None]) & evaluator.exists[outputs]
        values = xp.where(evaluator.exists[None] & ~is_over, values, np.nan)
    return values, pending


def _signed(features: Features, y: Any, columns: Any, xp: Any) -> tuple[Any, Any]:
    """Which states are beyond the limits, and `(2, F, N)` the others' features with each sign."""
    (found, within), signs = features(y, columns, xp), np.array([1, -1], np.float32)
    return ~within, xp.where(within[None, None], signs[:, None, None] * found[None], -np.inf)


def _by_group(signed: Any, groups: int, xp: Any) -> tuple[Any, Any]:
    """The largest in each group as the states are dealt out, and in which turn it came."""
    spare = -signed.shape[2] % groups
    dealt = xp.pad(signed, ((0, 0), (0, 0), (0, spare)), constant_values=-np.inf)
    dealt = dealt.reshape(*signed.shape[:2], -1, groups)
    return dealt.max(2), dealt.argmax(2).astype(np.int32)


def _survey(features: Features, y: Array, columns: Array, first: Any, best: Any) -> tuple[Any, Any]:
    """Which states are beyond the limits, and `best`, the groups' extremes and rows, with these."""
    count, groups = len(y), best[0].shape[2]

    def better(best: Any, new: Array, offset: Array) -> Any:
        rows = first + offset + jnp.arange(groups, dtype=np.int32)[None, None]
        return jnp.maximum(new, best[0]), jnp.where(new > best[0], rows, best[1])

    if not on_cpu():
        beyond, signed = _signed(features, y, columns, jnp)
        extremes, turns = _by_group(signed, groups, jnp)
        return beyond, better(best, extremes, groups * turns)

    def one_deal(number: Array, state: Any) -> Any:  # XLA's argmax is far slower on a CPU.
        start = jnp.minimum(number * groups, count - groups)
        place: Any = {"start_index": start, "axis": 0, "allow_negative_indices": False}
        dealt = [lax.dynamic_slice_in_dim(a, slice_size=groups, **place) for a in (y, columns)]
        beyond, new = _signed(features, dealt[0], dealt[1], jnp)
        return lax.dynamic_update_slice_in_dim(state[0], beyond, **place), better(
            state[1], new, start
        )

    deals = np.int32(0), np.int32(math.ceil(count / groups))
    return lax.fori_loop(*deals, one_deal, (jnp.zeros(count, bool), best))
