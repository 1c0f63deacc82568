"""The entry of `flow.inverse` and `flow.density`: their checks, and the polynomials for a time.

The *targets* are the states `y` whose origin is sought. A `Passage` holds the polynomials that lead
from the initial states to the time of the targets.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import as_real, as_states, is_traced
from koopjax._compiling import compiled
from koopjax._maps.dense import SplitTimes, as_split_times, is_in_span, tables_at
from koopjax._maps.inversion import answers
from koopjax._maps.inversion.passage import Passage, passage_to
from koopjax._solving.flows.parts import MapParts, require_precision
from koopjax._types import AnyArray, ArrayLike, ArrayModule, Scalar, StateBatch

# A time within this many roundings of a planned one is that time, worked out in another way.
_TIME_ROUNDINGS = 16
# An error message lists this many of the planned times.
_TIMES_LISTED = 6

# A map's true error is taken to be twice the largest that its check found, but at most `tol` and at
# least a tenth of `tol`. The check is against an integrator that was steered by `tol`, so it cannot
# vouch for much less.
_ERROR_MARGIN, _LEAST_ERROR = 2.0, 0.1


def inverse(parts: MapParts, y: ArrayLike, t: Scalar) -> StateBatch:
    """Check the arguments of `flow.inverse`, and return its result."""
    passage, targets = _pose(parts, y, t)
    return answers.inverse(passage, targets) if targets.size else targets


def density(parts: MapParts, y: ArrayLike, t: Scalar) -> Array:
    """Check the arguments of `flow.density`, and return its result."""
    _require_density(parts)
    passage, targets = _pose(parts, y, t)
    return answers.density(passage, targets) if targets.size else targets[..., 0]


def _pose(parts: MapParts, y: ArrayLike, t: Scalar) -> tuple[Passage, StateBatch]:
    """Check `y` and `t`, and return the polynomials that lead to that time, and the targets."""
    require_precision(parts.chain)
    # The field is not read, and as a static argument it would have each map compiled anew.
    parts, table = parts._replace(field=None), parts.chain.table
    k, m, y = table.shape[1], parts.lower.shape[-1], as_real("y", y, table.dtype)
    if k < m and y.shape[-1:] != (m,):
        raise ValueError(
            f"y must have shape ({m},) or (..., {m}), but its shape is {y.shape}. This map has "
            f"{m - k} uncertain parameter(s), and a state alone does not tell where it came from. "
            f"End each y with their values, after its {k} component(s), as an initial state ends. "
            "For the density of the state alone, integrate that joint density over them."
        )
    return _passage_and_targets(parts, as_states("y", y, m, table.dtype), _as_time(parts, t))


def _as_time(parts: MapParts, t: Scalar) -> SplitTimes:
    """Return `t` as times of shape `(1,)`. If it is known, refuse one that the map cannot serve."""
    if shape := as_real("t", t).shape:
        raise ValueError(
            f"t must be one time, but its shape is {shape}. For several, use jax.vmap over t."
        )
    time = as_split_times(jnp.reshape(t, 1) if is_traced(t) else [np.asarray(t)], parts.ts.dtype)
    if is_traced(t, parts):
        return time
    if parts.dense is not None:
        edges = np.asarray(parts.dense.edges)
        if not edges[0] <= time.rounded[0] <= edges[-1]:
            raise ValueError(
                f"t = {t} is outside the map's planned span, from {edges[0]} to {edges[-1]}. "
                "Plan again with a time that reaches so far."
            )
    elif not _nearest_time(ts := np.asarray(parts.ts), time.rounded[0], np)[1]:
        nearest = np.sort(ts[np.argsort(abs(ts - time.rounded))[:_TIMES_LISTED]])
        raise ValueError(
            f"t = {t} is not one of the map's planned times. The nearest are "
            f"{', '.join(map(str, nearest))}. Pass one of flow.ts, or plan with dense=True for "
            "any time in between."
        )
    return time


def _nearest_time(ts: AnyArray, t: AnyArray, xp: ArrayModule) -> tuple[Array, Array]:
    """Return the place in `ts` of the time nearest to `t`, and whether it is `t` up to rounding."""
    place = xp.abs(ts - t).argmin()
    # A time near zero has the rounding of its neighbours, as in `linspace(-1, 1, 21)`.
    gaps = xp.abs(ts - ts[place])
    size = xp.maximum(abs(ts[place]), xp.where(gaps > 0, gaps, gaps.max()).min())
    return place, abs(ts[place] - t) <= _TIME_ROUNDINGS * np.finfo(ts.dtype).eps * size


def _require_density(parts: MapParts) -> None:
    """Refuse initial states that fill no volume. Those of a traced map give NaN instead."""
    if is_traced(parts.lower, parts.upper, parts.frame):
        return
    if parts.frame is None:
        if len(flat := np.flatnonzero(np.asarray(parts.lower) == np.asarray(parts.upper))):
            raise ValueError(
                f"these states have no density, because the box has no width along the axes "
                f"{flat.tolist()}. Give every side some width, or draw samples and pass them "
                "through the map."
            )
    elif not (spread := np.asarray(parts.frame.spread)).all():
        raise ValueError(
            "this Gaussian has no density, because its covariance is singular: it has rank "
            f"{np.count_nonzero(spread)} in {len(spread)} dimensions. Give it some variance in "
            "every direction, or draw samples and pass them through the map."
        )


@compiled
def _passage_and_targets(parts: MapParts, y: Array, t: SplitTimes) -> tuple[Passage, StateBatch]:
    """Return the passage to `t` and the targets, in one precision. A bad time makes them NaN."""
    if parts.dense is None:
        chain, (place, is_served) = parts.chain, _nearest_time(parts.ts, t.rounded[0], jnp)
        outputs, stage = chain.table[place] + _without_derivative(t.rounded[0]), chain.owner[place]
    else:
        chain, is_served = parts.dense.series, jnp.all(is_in_span(parts.dense, t.rounded))
        (outputs,), (stage,) = tables_at(parts.dense, t)
    dtype = jnp.result_type(y, chain.table)
    accuracy = jnp.clip(_ERROR_MARGIN * parts.error, _LEAST_ERROR * parts.tol, parts.tol)
    bounds = jnp.stack([parts.lower, parts.upper])
    passage = passage_to(chain, parts.frame, bounds, outputs, stage, accuracy)
    passage = jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, passage)
    return passage, y.astype(dtype) + jnp.where(is_served, 0, jnp.nan).astype(dtype)


@jax.custom_jvp
def _without_derivative(t: Array) -> Array:
    """Return zero, and refuse to be differentiated: picking a planned time would give a false 0."""
    return jnp.zeros_like(t)


@_without_derivative.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Refuse the derivative in `t`. This is the `custom_jvp` rule of `_without_derivative`."""
    raise TypeError(
        "this map holds only at its planned times, so it has no derivative in t. For that, plan "
        "it with dense=True."
    )
