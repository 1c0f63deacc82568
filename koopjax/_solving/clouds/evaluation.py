"""A polynomial on every state of a cloud, on the device, and the states that are likeliest to err.

The polynomial's results are its *columns*: the `Q` values, then the clearance of any gaps (how near
a state comes to crossing them differently), then any probes (random polynomials, which are large
where the nodes constrain the fit little). A polynomial fails first at the ends of its axes, where
its outputs are extreme, where its nodes say little, and where a gap is grazed. So the `F`
*features* of a state are its coordinates and the last of its columns: some outputs, then any
clearances and probes.

A state is served only if its features are all within their limits, and the extremes among the
served states are reported, to be checked. To find many extreme states without sorting, the states
are dealt out into *groups* like cards, and each group reports its own extremes.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, TypeVar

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
from koopjax._types import AnyArray, ArrayModule, EitherArray, Indices, Mask

_Array = TypeVar("_Array", Array, np.ndarray)

_GROUPS = 2**10  # The number of groups, and so of the extreme states reported for each feature.

_Extremes = tuple[Array, Indices]
"""Each group's largest features of either sign so far, `(2, F, groups)`, and their rows."""


class Features(NamedTuple):
    """How the features of a state are measured, and the limits on them.

    They are compared in float32, which is faster. To keep their digits, each is measured from its
    `centre`, and multiplied by its `factor`.
    """

    centre: AnyArray  # (F,)
    factor: AnyArray  # (F,) It is infinite for an axis along which the cloud does not vary.
    # (2, F) The features of a state that is served lie strictly between these. They are None only
    # while `serving.py` works them out.
    limits: EitherArray

    def scaled(self, rows: _Array, which: slice, xp: ArrayModule) -> _Array:
        """Centre and scale the `n` features in the slice `which`, given raw as `rows` `(n, N)`."""
        centre, factor = self.centre[which, None], self.factor[which, None]
        return xp.where(rows == centre, 0, (rows - centre) * factor).astype(np.float32)

    def __call__(self, y: _Array, columns: _Array, xp: ArrayModule) -> tuple[_Array, _Array]:
        """Return the features `(F, N)` of some states, and whether each state is within the limits.

        `y` `(N, D)` are their `D` coordinates in the polynomial's domain, and `columns` are the
        polynomial's results there.
        """
        axes = y.shape[1]
        of_axes = self.scaled(y.T, slice(axes), xp)
        of_columns = self.scaled(columns[:, axes - len(self.centre) :].T, slice(axes, None), xp)
        features = xp.concatenate([of_axes, of_columns])
        within = (features > self.limits[0, :, None]) & (features < self.limits[1, :, None])
        return features, within.all(0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Evaluator:
    """What a device needs to turn points into values."""

    chain: Chain  # The polynomial.
    frame: Frame | None  # The change from points to the polynomial's coordinates, if there is one.
    features: Features
    exists: np.ndarray  # (Q,) Which values the served states have: see `planning/courses.py`.
    distances: AnyArray  # Each output's distance from t0 if there are events, and else empty.
    observer: Observer | None  # It turns the states into observables, if there are any.


class Evaluated(NamedTuple):
    """A polynomial's values on a cloud, and the most extreme of the states that it serves."""

    values: Array  # (N, Q)
    pending: Mask  # (N,) The states that are left to the direct method.
    served: int  # How many states are not pending.
    extremes: np.ndarray  # (2 F, groups) Each group's largest features, then its largest negatives.
    rows: np.ndarray  # (2 F, groups) The rows of the states that have those extremes.


def evaluate(
    cloud: Cloud, evaluator: Evaluator, planned: list[Stage], dtype: np.dtype
) -> Evaluated:
    """Evaluate a polynomial on every state of the cloud, for values of this `dtype`.

    `planned` is the evaluator's polynomial in the form that the host evaluates.
    """
    if len(cloud) <= POOL and cloud.sharding is None and evaluator.observer is None:
        return _evaluate_sample(cloud, evaluator, planned, dtype)
    (values, pending), summary = cloud.run(_evaluate, (dtype,), evaluator, cloud.points)
    return Evaluated(values, pending, int(summary[0]), summary[1], summary[2])


def _evaluate_sample(
    cloud: Cloud, evaluator: Evaluator, planned: list[Stage], dtype: np.dtype
) -> Evaluated:
    """Evaluate a cloud no larger than a sample in NumPy, which is far quicker than compiling."""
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


def _evaluate(
    dtype: np.dtype, axes: Axes, evaluator: Evaluator, points: Array
) -> tuple[tuple[Array, Mask], tuple[Array, ...]]:
    """Evaluate one device's points a piece at a time, as a program for `Cloud.run`.

    Return their values and which are pending. The summary holds the last three fields of
    `Evaluated`, for the whole cloud.
    """
    count, length = len(points), _piece_length(evaluator, points, dtype)
    shape = 2, len(evaluator.features.centre), min(_GROUPS, length)
    best = jnp.full(shape, -np.inf, np.float32), jnp.zeros(shape, np.int32)

    def one_piece(
        number: Array, carry: tuple[Array, Mask, _Extremes]
    ) -> tuple[Array, Mask, _Extremes]:
        """Evaluate a piece into the carry: the values, the pending mask and the extremes."""
        first = jnp.minimum(number * length, count - length)  # The last overlaps the one before.
        piece = lax.dynamic_slice_in_dim(points, first, length)
        values, pending, best = _of_piece(evaluator, piece, first, carry[2])
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return write(carry[0], values.astype(dtype)), write(carry[1], pending), best

    if length == count:
        values, pending, best = _of_piece(evaluator, points, np.int32(0), best)
    else:
        width = len(evaluator.exists) + (
            evaluator.observer.more_columns if evaluator.observer else 0
        )
        start = jnp.zeros((count, width), dtype), jnp.zeros(count, bool), best
        pieces = np.int32(0), np.int32(math.ceil(count / length))
        values, pending, best = lax.fori_loop(*pieces, one_piece, start)
    reported = [a.reshape(-1, shape[2]) for a in (best[0], best[1] + first_row(axes, count))]
    reported = lax.all_gather(reported, axes, axis=1, tiled=True) if axes else reported
    served = lax.psum(jnp.sum(~pending, dtype=np.int32), axes)
    return (values.astype(dtype), pending), (served, *reported)


def _piece_length(evaluator: Evaluator, points: Array, dtype: np.dtype) -> int:
    """Return how many states to evaluate at once.

    That is all of them if the polynomial's own result is the final one. Otherwise the result is a
    temporary array, which must stay small.
    """
    table = evaluator.chain.table
    columns = table.shape[0] * table.shape[1]
    is_plain = (
        evaluator.frame is None and evaluator.observer is None and not len(evaluator.distances)
    )
    if is_plain and columns == len(evaluator.exists) and table.dtype == dtype:
        return len(points)
    size = len(points) * (points.shape[1] + columns) * table.dtype.itemsize
    return math.ceil(len(points) / math.ceil(size / (RECYCLED if on_cpu() else WORKSPACE)))


def _of_piece(
    evaluator: Evaluator, points: Array, first: Array | np.int32, best: _Extremes
) -> tuple[Array, Mask, _Extremes]:
    """Evaluate a piece of the points, which begins at the row `first`.

    Return its values, which of its states are pending, and the extremes `best` updated with it.
    """
    points = points.astype(working_dtype())
    y = points if evaluator.frame is None else evaluator.frame(points)
    columns = outputs_of(evaluator.chain, y)
    pending, best = _survey(evaluator.features, y, columns, first, best)
    values, pending = _finished(evaluator, columns, pending, jnp)
    if evaluator.observer is not None:
        values, is_sure = evaluator.observer(values, points)
        pending |= ~is_sure
    return values, pending, best


def _finished(
    evaluator: Evaluator, columns: _Array, pending: _Array, xp: ArrayModule
) -> tuple[_Array, _Array]:
    """Return the values among the polynomial's `columns`, and the states that are pending.

    With events, a value is NaN if it does not exist or comes after the state's stop.
    """
    if len(evaluator.chain.boxes) > 1:  # A state may have left the box of a later stage.
        pending |= xp.isnan(columns).any(1)
    values = columns[:, : len(evaluator.exists)]
    if outputs := len(evaluator.distances):  # The time of the event follows the outputs.
        distances = xp.pad(evaluator.distances, (0, len(evaluator.exists) - outputs))
        is_over = (distances[None] > values[:, outputs, None]) & evaluator.exists[outputs]
        values = xp.where(evaluator.exists[None] & ~is_over, values, np.nan)
    return values, pending


def _signed(
    features: Features, y: _Array, columns: _Array, xp: ArrayModule
) -> tuple[_Array, _Array]:
    """Return which states are beyond the limits, and the features with each sign, `(2, F, N)`.

    A state beyond the limits gets minus infinity throughout, so that it is never an extreme.
    """
    (measured, within), signs = features(y, columns, xp), np.array([1, -1], np.float32)
    return ~within, xp.where(within[None, None], signs[:, None, None] * measured[None], -np.inf)


def _by_group(signed: _Array, groups: int, xp: ArrayModule) -> tuple[_Array, _Array]:
    """Deal the states into `groups`, and return each group's largest features and their turns.

    Both results are `(2, F, groups)`. In turn `t`, group `g` gets the state `t * groups + g`.
    """
    padding = -signed.shape[2] % groups
    dealt = xp.pad(signed, ((0, 0), (0, 0), (0, padding)), constant_values=-np.inf)
    dealt = dealt.reshape(*signed.shape[:2], -1, groups)
    return dealt.max(2), dealt.argmax(2).astype(np.int32)


def _survey(
    features: Features, y: Array, columns: Array, first: Array | np.int32, best: _Extremes
) -> tuple[Mask, _Extremes]:
    """Return which states are beyond the limits, and the extremes `best` updated with the others.

    `first` is the row of the first of these states.
    """
    count, groups = len(y), best[0].shape[2]

    def updated(best: _Extremes, new: Array, offset: Array) -> _Extremes:
        """Return `best` updated with `new` features, whose rows start at `first + offset`."""
        rows = first + offset + jnp.arange(groups, dtype=np.int32)[None, None]
        return jnp.maximum(new, best[0]), jnp.where(new > best[0], rows, best[1])

    if not on_cpu():
        beyond, signed = _signed(features, y, columns, jnp)
        extremes, turns = _by_group(signed, groups, jnp)
        return beyond, updated(best, extremes, groups * turns)

    # XLA's argmax is far slower on a CPU than a loop that deals one state to each group in turn.
    def one_deal(number: Array, carry: tuple[Mask, _Extremes]) -> tuple[Mask, _Extremes]:
        """Deal one state to each group. The carry is the mask `beyond` and the extremes."""
        start = jnp.minimum(number * groups, count - groups)
        place: dict[str, Any] = {"start_index": start, "axis": 0, "allow_negative_indices": False}
        dealt = [lax.dynamic_slice_in_dim(a, slice_size=groups, **place) for a in (y, columns)]
        beyond, new = _signed(features, dealt[0], dealt[1], jnp)
        all_beyond = lax.dynamic_update_slice_in_dim(carry[0], beyond, **place)
        return all_beyond, updated(carry[1], new, start)

    deals = np.int32(0), np.int32(math.ceil(count / groups))
    return lax.fori_loop(*deals, one_deal, (jnp.zeros(count, bool), best))
