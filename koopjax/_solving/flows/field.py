"""The field that a flow map keeps, for what its own polynomial cannot give.

That is the states at other parameters, and derivatives that are checked. Each gets a polynomial of
its own, planned when it is first needed. Where that fails its check, the states are integrated.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._compiling import outside_traces
from koopjax._host import planning
from koopjax._maps import chain as chains
from koopjax._maps import stages
from koopjax._maps.chain import Chain
from koopjax._maps.domain import Frame
from koopjax._polynomials import batching
from koopjax._problem.parameters import Layout
from koopjax._solving.flows import reprojection
from koopjax._solving.planning import slopes
from koopjax._solving.planning.carrying import Request
from koopjax._solving.planning.galerkin import Series
from koopjax._solving.planning.planner import Projector

_FEWEST_STATES = 2**13  # With fewer, new nodes would be much of the work.


@jax.tree_util.register_static
class KeptField:
    """Holds the field as it was captured when the map was planned."""

    def __init__(
        self,
        request: Request,
        layout: Layout,
        sizes: np.ndarray,
        is_single: bool,
        series: Series | None,
    ) -> None:
        """`sizes` are those of a point's components. `series` is the operator's, if it served."""
        self._request, self._layout, self._sizes = request, layout, sizes
        # A further polynomial is checked too lightly to find the few states that meet a switch.
        self._can_project = is_single and request.problem.system.is_smooth
        self._series = series
        self._compiled = jax.jit(self._at_parameters)

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A captured field cannot be pickled, so an unpickled map has none, as a loaded one."""
        return type(None), ()

    def at_parameters(self, planned: Chain, frame: Frame | None, x0: Any, params: Any) -> Array:
        """`flow(x0, params)`."""
        return self._compiled(planned, frame, x0, self._layout.arrays_of(params))

    def _at_parameters(self, planned: Chain, frame: Frame | None, x0: Array, numbers: Any) -> Array:
        x0 = x0.astype(jnp.result_type(x0, planned.table))
        can_project = self._can_project and not self._request.domain.flat.any()
        is_many = can_project and math.prod(x0.shape[:-1]) >= _FEWEST_STATES
        projector = outside_traces(lambda: self._projector) if is_many else None
        if projector is None:
            return self._integrated(planned, frame, x0, numbers)
        rows, fits = reprojection.coefficients(self._request, projector, self._series, numbers)
        fits &= ~reprojection.is_differentiated(x0)  # Only the integrator checks those slopes.
        table = rows.T.reshape(*planned.table.shape[:2], -1).astype(planned.table.dtype)
        polynomial = dataclasses.replace(planned, terms=projector.terms, table=table)
        return lax.cond(
            fits,
            lambda: chains.evaluate(polynomial, x0, frame),
            lambda: self._integrated(planned, frame, x0, numbers, ~fits),
        )

    def _integrated(
        self, planned: Chain, frame: Frame | None, x0: Array, numbers: Any, wanted: Any = True
    ) -> Array:
        """What the map gives, by the integrator. Under `vmap`, a `cond` runs it even unwanted."""
        y = x0 if frame is None else frame(x0)
        low, high = jnp.expand_dims(planned.limits, range(1, x0.ndim)).astype(x0.dtype)
        inside = ((y >= low) & (y <= high)).all(-1, keepdims=True)
        points = jnp.where(inside & wanted, x0, jnp.nan)
        integrated = functools.partial(reprojection.integrated, self._request)
        values = batching.keep_sharding(integrated, numbers, points).astype(x0.dtype)
        values += chains.nan_tangents(jnp.where(inside, 0, jnp.nan).astype(x0.dtype), x0)
        return values.reshape(*x0.shape[:-1], *planned.table.shape[:2])

    @functools.cached_property
    def _projector(self) -> Projector | None:
        with planning():
            return reprojection.plan(self._request)

    @functools.cached_property
    def _jacobian(self) -> Chain | None:
        """Its outputs are the slopes along each axis in turn. A chain's are beyond a polynomial."""
        with planning():
            stage = slopes.jacobian(self._request, self._sizes) if self._can_project else None
        if stage is None:
            return None
        dtype = self._request.problem.dtype
        return stages.as_chain([stage], self._request.domain.limits(dtype), dtype)

    def differentiably(self, planned: Chain, frame: Frame | None, x0: Array) -> Array:
        """`flow(x0)`, with derivatives in `x0` that are checked."""
        x0 = x0.astype(jnp.result_type(x0, planned.table))
        ys = chains.evaluate(planned, lax.stop_gradient(x0), frame)
        return _with_slopes(self, ys, x0, lax.stop_gradient((planned, frame)))

    def change(self, planned: Chain, frame: Frame | None, x0: Array, move: Array) -> Array:
        """Of `flow(x0)`, to first order in a `move` of the states."""
        if outside_traces(lambda: self._jacobian) is None:
            return self._integrated_change(planned, frame, x0, move)
        shares = move / jnp.expand_dims(self._sizes.astype(x0.dtype), range(x0.ndim - 1))
        return (_slopes(self, (planned, frame), x0) * shares[..., None, None]).sum(-3)

    def _integrated_change(
        self, planned: Chain, frame: Frame | None, x0: Array, move: Array
    ) -> Array:
        numbers = self._request.problem.system.numbers
        return jax.jvp(lambda x0: self._integrated(planned, frame, x0, numbers), (x0,), (move,))[1]

    def slopes(self, planned: Chain, frame: Frame | None, x0: Array) -> Array:
        """`(..., D, T, k)` from their polynomial."""
        assert self._jacobian is not None
        found = chains.evaluate(jax.tree.map(jnp.asarray, self._jacobian), x0, frame)
        return found.reshape(*x0.shape, *planned.table.shape[:2])

    def integrated_slopes(self, planned: Chain, frame: Frame | None, x0: Array) -> Array:
        """The same, by the integrator."""

        def along(direction: Array) -> Array:
            move = jnp.zeros_like(x0) + jnp.expand_dims(direction, range(x0.ndim - 1))
            return self._integrated_change(planned, frame, x0, move)

        return jax.vmap(along, out_axes=-3)(jnp.diag(self._sizes.astype(x0.dtype)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(field: KeptField, ys: Array, x0: Array, fixed: Any) -> Array:
    return ys


@_with_slopes.defjvp
def _with_slopes_jvp(field: KeptField, primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, x0, (planned, frame) = primals
    return _with_slopes(field, *primals), tangents[0] + field.change(
        planned, frame, x0, tangents[1]
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slopes(field: KeptField, fixed: Any, x0: Array) -> Array:
    return field.slopes(fixed[0], fixed[1], x0)


@_slopes.defjvp
def _slopes_jvp(field: KeptField, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """No polynomial has been checked for second derivatives, so the integrator gives them."""
    fixed, x0 = primals
    return jax.jvp(functools.partial(field.integrated_slopes, *fixed), (x0,), (tangents[1],))
