"""`flow.at`: a dense map's values at any times, with derivatives that are checked.

The values come from `_maps/dense.py`, with no gradient. A rule of our own then gives their change,
since nothing has checked the derivatives of the polynomials themselves:

- In the state, it comes from a second dense polynomial, which is planned when it is first needed.
- In the time, it is the field at the map's value.

Where the second polynomial or the field would not be accurate, the integrator takes its place. A
map that was loaded has no field, so it can only differentiate its polynomials.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from koopjax._checks import is_traced
from koopjax._maps import dense as dense_maps
from koopjax._maps.dense import DenseChain, SplitTimes
from koopjax._maps.domain import Frame
from koopjax._memory import require_room
from koopjax._solving.flows.dense_field import DenseField
from koopjax._types import AnyArray, PyTree, StateBatch, Trajectories


class _OwnDerivatives(NamedTuple):
    """Stands in for the `DenseField` of a map that has none."""

    def state_change(
        self, dense: DenseChain, frame: Frame | None, x0: Array, ts: SplitTimes, tangent: Array
    ) -> Trajectories:
        """Return the change in the polynomials along a `tangent` of the states."""
        return jax.jvp(lambda x0: dense_maps.evaluate(dense, frame, x0, ts), (x0,), (tangent,))[1]

    def rates(
        self, dense: DenseChain, frame: Frame | None, x0: Array, ts: SplitTimes, ys: Array
    ) -> Trajectories:
        """Return the derivative of the polynomials in their times."""

        def values(rounded: Array) -> Trajectories:
            return dense_maps.evaluate(dense, frame, x0, ts._replace(rounded=rounded))

        return jax.jvp(values, (ts.rounded,), (jnp.ones_like(ts.rounded),))[1]


def values_at(
    dense: DenseChain, frame: Frame | None, field: DenseField | None, x0: AnyArray, ts: SplitTimes
) -> Trajectories:
    """Return the states `(..., T, m)` at times `(T,)` or `(..., T)`, from points `(..., m + v)`."""
    try:
        batch = np.broadcast_shapes(x0.shape[:-1], ts.rounded.shape[:-1])
    except ValueError:
        raise ValueError(
            f"ts has shape {ts.rounded.shape}, which does not match x0 of shape {x0.shape}. Pass "
            f"(T,) for times that all states share, or {(*x0.shape[:-1], 'T')} for their own."
        ) from None
    shape = (*batch, ts.rounded.shape[-1], dense.outputs)
    x0 = x0.astype(jnp.result_type(x0, dense.edges), copy=False)
    if not math.prod(shape):
        return jnp.zeros(shape, x0.dtype)
    if not is_traced(x0, ts):
        require_room(shape, x0.dtype.itemsize)
        return dense_maps.evaluate(dense, frame, x0, ts)
    # The rule for derivatives would turn known times into traced ones, for which a chain does more
    # work.
    known = None
    if not is_traced(dense, frame, ts):
        known = dense_maps.evaluate(dense, frame, lax.stop_gradient(x0), ts)
    return _with_derivatives(field or _OwnDerivatives(), known, x0, ts, (dense, frame))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(
    source: DenseField | _OwnDerivatives,
    known: Trajectories | None,
    x0: StateBatch,
    ts: SplitTimes,
    fixed: tuple[DenseChain, Frame | None],
) -> Trajectories:
    """Return the values, which may be `known` already. The map itself counts as a constant."""
    return dense_maps.evaluate_mappable(*fixed, x0, ts) if known is None else known


def _with_derivatives_jvp(
    source: DenseField | _OwnDerivatives, primals: PyTree, tangents: PyTree
) -> tuple[Trajectories, Trajectories]:
    """Add up the changes that the states and the times cause, as the `source` gives them."""
    ys = _with_derivatives(source, *primals)
    x0, asked_ts, fixed = jax.tree.map(jnp.asarray, tuple(primals[1:]))
    dense, frame = lax.stop_gradient(fixed)
    # The tangents follow the arguments `known`, `x0`, `ts` and `fixed`.
    tangent, time_tangent = tangents[1], tangents[2].rounded

    def for_each_time(array: Array) -> Array:
        """Give an array `(..., T)` as many axes as `ys` has."""
        return array.reshape(*[1] * (ys.ndim - 1 - array.ndim), *array.shape, 1)

    # A NaN would spoil the gradient of the other times, so a time that is served takes its place.
    is_served = dense_maps.is_in_span(dense, asked_ts.rounded)
    ts = SplitTimes(
        jnp.where(is_served, asked_ts.rounded, dense.edges[0]),
        None if asked_ts.remainder is None else jnp.where(is_served, asked_ts.remainder, 0),
    )
    is_padding = for_each_time(jnp.isnan(asked_ts.rounded))
    # Where the value is NaN, so is its derivative. Only padding has none, as in `solve`.
    failed = jnp.where(jnp.isnan(ys) & ~is_padding, jnp.nan, 0).astype(ys.dtype)
    change = jnp.zeros_like(ys)
    if not isinstance(tangent, SymbolicZero):
        change += source.state_change(dense, frame, x0, ts, tangent)
        change += failed * for_each_time(tangent.sum(-1, keepdims=True))
    if not isinstance(time_tangent, SymbolicZero):
        rates = source.rates(dense, frame, x0, ts, ys)
        change += jnp.where(jnp.isnan(ys), failed, rates) * for_each_time(time_tangent)
    return ys, jnp.where(is_padding, 0, change).astype(ys.dtype)


_with_derivatives.defjvp(_with_derivatives_jvp, symbolic_zeros=True)
