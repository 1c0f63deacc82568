"""The field that a dense map keeps, to give derivatives that are checked: see `any_time`.

In the shapes, `D` is the length of a point, `m + v`.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import working_dtype
from koopjax._compiling import kept, outside_traces
from koopjax._host import planning
from koopjax._maps import dense as dense_maps
from koopjax._maps.dense import DenseChain, SplitTimes
from koopjax._maps.domain import Frame
from koopjax._polynomials import batching
from koopjax._problem.inputs import Inputs
from koopjax._problem.system import System
from koopjax._solving.mapping import clouds
from koopjax._solving.planning import dense as dense_planning
from koopjax._solving.planning import transition
from koopjax._solving.planning.request import Request
from koopjax._types import AnyArray, PyTree, StateBatch, Trajectories

_PROBES = 2048
"""This many pairs of a state and a time test whether the field magnifies the map's error."""

_USUAL_QUANTILE = 0.9
"""A rate's usual size is this quantile, so that a brief transient does not excuse later errors."""

_RATE_ERROR_FACTOR = 8.0
"""How many times less accurate a rate may be than the values, relative to its size, if every
component is off by the whole tolerance. The map's true error is well below that."""


class _ScannedInputs(Inputs):
    """Inputs whose knots were found while the span was known. Traced times could not show them."""

    def __init__(self, inputs: Inputs, knots: np.ndarray) -> None:
        vars(self).update(vars(inputs), _knots=knots)

    def knots(self, *_: object, **__: object) -> np.ndarray:
        """Return the knots of the whole span, whichever times are asked for."""
        return vars(self)["_knots"]  # type: ignore[no-any-return]


class DenseField:
    """Gives the derivatives of a dense map, whose polynomials each method takes as arguments."""

    def __init__(
        self, request: Request, sizes: np.ndarray, planned: DenseChain, frame: Frame | None
    ) -> None:
        """Keep a dense map's `request`, for the user's own times, and its polynomials.

        `sizes`, `(D,)`, are the sizes of a point's components.
        """
        self._request, self._sizes, self._planned, self._frame = request, sizes, planned, frame
        timeline = request.problem.timeline
        self._span = min(timeline.ts.min(), timeline.t0), max(timeline.ts.max(), timeline.t0)
        self._inputs = _ScannedInputs(timeline.inputs, timeline.inputs.knots(0, *self._span))

    def state_change(
        self, dense: DenseChain, frame: Frame | None, x0: StateBatch, ts: SplitTimes, tangent: Array
    ) -> Trajectories:
        """Return the change in the values, to first order, along a `tangent` of the states."""
        if outside_traces(lambda: self._jacobian) is None:
            return jax.jvp(lambda x0: self._integrated(dense, frame, x0, ts), (x0,), (tangent,))[1]
        by_axis = _sensitivities(self, (dense, frame), x0, ts)
        shares = tangent / jnp.expand_dims(self._sizes.astype(x0.dtype), range(x0.ndim - 1))
        shares = jnp.expand_dims(shares[..., None, :, None], range(by_axis.ndim - x0.ndim - 2))
        return (by_axis * shares).sum(-2)

    def rates(
        self, dense: DenseChain, frame: Frame | None, x0: StateBatch, ts: SplitTimes, ys: Array
    ) -> Trajectories:
        """Return the derivative of the values `ys` in their times."""
        if outside_traces(lambda: self._field_is_accurate):
            m = ys.shape[-1]
            start = jnp.expand_dims(x0[..., None, :], range(ys.ndim - x0.ndim - 1))
            # A NaN would spoil the second derivatives of the other times.
            states = jnp.where(jnp.isnan(ys), start[..., :m], ys)
            times = jnp.expand_dims(_working_times(ts), range(ys.ndim - ts.rounded.ndim - 1))[
                ..., None
            ]
            zeros = jnp.zeros_like(ys[..., :1])
            rows = jnp.concatenate([states, start[..., m:] + zeros, times + zeros], -1)
            return batching.keep_sharding(self._field_at, None, rows).astype(ys.dtype)

        def values(rounded: Array) -> Trajectories:
            return self._integrated(dense, frame, x0, ts._replace(rounded=rounded))

        return jax.jvp(values, (ts.rounded,), (jnp.ones_like(ts.rounded),))[1]

    def sensitivities(self, frame: Frame | None, x0: StateBatch, ts: SplitTimes) -> Array:
        """Return the sensitivities `(..., T, D, k)` along each axis, from their polynomial."""
        assert self._jacobian is not None
        by_axis = dense_maps.evaluate_mappable(self._jacobian, frame, x0, ts)
        return by_axis.reshape(*by_axis.shape[:-1], x0.shape[-1], -1)

    def integrated_sensitivities(
        self, dense: DenseChain, frame: Frame | None, x0: StateBatch, ts: SplitTimes
    ) -> Array:
        """Return the same as `sensitivities`, from the integrator."""

        def along(direction: Array) -> Trajectories:
            tangent = jnp.zeros_like(x0) + jnp.expand_dims(direction, range(x0.ndim - 1))
            return jax.jvp(lambda x0: self._integrated(dense, frame, x0, ts), (x0,), (tangent,))[1]

        return jax.vmap(along, out_axes=-2)(jnp.diag(self._sizes.astype(x0.dtype)))

    @functools.cached_property
    def _jacobian(self) -> DenseChain | None:
        """The polynomial of the sensitivities, or None if there is none.

        It is not tried for a field that is not smooth, nor for a chain, whose sensitivities are
        beyond one polynomial.
        """
        if len(self._planned.series.boxes) > 1 or not self._request.problem.system.is_smooth:
            return None
        with planning():
            return jax.device_put(dense_planning.jacobian(self._request, self._sizes))  # type: ignore[no-any-return]

    @functools.cached_property
    def _field_is_accurate(self) -> bool:
        """Whether the field at the map's values gives their rates accurately.

        A stiff field magnifies the error of a value, and a switch may take the wrong branch for it.
        """
        request, rng = self._request, np.random.default_rng(9)
        system, domain, tol = request.problem.system, request.domain, request.settings.target.tol
        if any(system.switches.varies) or system.has_hidden_switches:
            return False
        points = domain.states(domain.coordinates(domain.sample(_PROBES, 9)))
        edges = np.asarray(self._planned.edges)
        # Half of the times are uniform over the span, and show the usual rates. The other half lie
        # in pieces that are drawn at random, and so reach the brief phases.
        places = rng.uniform(0, len(edges) - 1, _PROBES // 2)
        in_pieces = np.interp(places, np.arange(len(edges)), edges)
        ts = np.r_[rng.uniform(edges[0], edges[-1], _PROBES // 2), in_pieces][:, None]
        split = SplitTimes(ts.astype(edges.dtype), None)
        with planning():
            ys = dense_maps.evaluate(self._planned, self._frame, points.astype(edges.dtype), split)
            rows = np.c_[np.asarray(ys)[:, 0], points[:, system.m :], ts]
            rows = rows[np.isfinite(rows).all(1)]  # Rounding may put a point outside the domain.
            moved = rows.copy()
            moved[:, : system.m] += tol * rng.choice([-1, 1], (len(rows), system.m))
            rates, others = np.asarray(self._field_at(None, np.stack([rows, moved])))
            usual = np.quantile(abs(rates[: len(rates) // 2]), _USUAL_QUANTILE, axis=0)
            # A rate is a sensitivity along the time, whose size is the span.
            span = edges[-1] - edges[0] or 1.0
            allowed = transition.tolerance(span * np.maximum(abs(rates), usual), tol, request.sizes)
            return bool((span * abs(others - rates) <= _RATE_ERROR_FACTOR * allowed).all())

    def _field_at(self, _: None, rows: AnyArray) -> Array:
        """Return the field `(..., m)` for `rows` that each hold a point and then a time."""
        problem = self._request.problem
        flat = jnp.asarray(rows, working_dtype()).reshape(-1, rows.shape[-1])
        # At a knot, the input that follows it counts, as the state that follows a jump does.
        t, limits = flat[:, -1], jnp.finfo(flat.dtype)
        just_after = jnp.minimum(t + 4 * (limits.eps * abs(t) + limits.tiny), self._span[1])
        contexts = self._inputs.contexts(0, t, just_after.astype(flat.dtype), jnp)
        rates = _rates(problem.system, flat[:, :-1], contexts.astype(flat.dtype))
        return rates.reshape(*rows.shape[:-1], problem.m)

    def _integrated(
        self, dense: DenseChain, frame: Frame | None, x0: StateBatch, ts: SplitTimes
    ) -> Trajectories:
        """Return what the map gives, from the integrator. States outside its domain give NaN."""
        y = x0 if frame is None else frame(x0)
        low, high = jnp.expand_dims(dense.series.limits, range(1, x0.ndim)).astype(x0.dtype)
        points = jnp.where(((y >= low) & (y <= high)).all(-1, keepdims=True), x0, jnp.nan)
        times, axes = _working_times(ts), x0.shape[-1]

        def at_shared_times(times: Array, points: Array) -> Array:
            return self._solve(points.reshape(-1, axes), times).reshape(*points.shape[:-1], -1)

        def at_own_times(_: None, rows: Array) -> Array:
            """Solve `rows` that each hold a point and then its own times."""
            flat = rows.reshape(-1, rows.shape[-1])
            values = jax.vmap(self._solve)(flat[:, None, :axes], flat[:, axes:])
            return values.reshape(*rows.shape[:-1], -1)

        if times.ndim == 1:
            values = batching.keep_sharding(at_shared_times, times, points)
        else:
            rows = dense_maps.side_by_side(points, SplitTimes(times, None))
            values = batching.keep_sharding(at_own_times, None, jnp.asarray(rows))
        return values.reshape(*values.shape[:-1], times.shape[-1], -1).astype(x0.dtype)

    def _solve(self, points: Array, ts: Array) -> Array:
        """Return the values `(N, T k)` of points `(N, D)` at traced times `(T,)`."""
        problem = self._request.problem
        timeline = dataclasses.replace(problem.timeline, ts=ts, inputs=self._inputs)
        problem = dataclasses.replace(problem, timeline=timeline)
        job = problem.job(points, None, interpolate=False)
        stops = problem.schedule(interpolate=False)
        tol = self._request.settings.target.tol.astype(working_dtype())
        return clouds.solve(job, stops, tol, problem.dtype, "direct").values


def _working_times(ts: SplitTimes) -> Array:
    """Return the times in the precision that the integrator works in."""
    rounded = ts.rounded.astype(working_dtype())
    return jnp.asarray(rounded if ts.remainder is None else rounded + ts.remainder)


@kept
def _rates(system: System, points: Array, contexts: Array) -> Array:
    """Return the field `(N, m)` at some points, at the start of each one's segment.

    `contexts` has a row for each point, which describes the input over its segment.
    """
    x, per_state, since = points[:, : system.m], points[:, system.m :], jnp.zeros_like(points[:, 0])
    return jax.vmap(system.rate)(x, per_state, contexts, since)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sensitivities(
    field: DenseField, fixed: tuple[DenseChain, Frame | None], x0: StateBatch, ts: SplitTimes
) -> Array:
    """Return the sensitivities from their polynomial, which is itself never differentiated.

    `fixed` holds the map's polynomials and its frame.
    """
    return field.sensitivities(fixed[1], x0, ts)


@_sensitivities.defjvp
def _sensitivities_jvp(field: DenseField, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Integrate the second derivatives, since no polynomial has been checked for those."""
    integrated = functools.partial(field.integrated_sensitivities, *primals[0])
    return jax.jvp(integrated, tuple(primals[1:]), tuple(tangents[1:]))  # type: ignore[no-any-return]
