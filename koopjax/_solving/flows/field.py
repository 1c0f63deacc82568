"""The field that a flow map keeps, for what its own polynomial cannot give.

That is the states at other parameters, which are solved as a cloud is under a transformation, and
derivatives that are checked. Those get a polynomial of their own, planned when it is first needed.
If that fails its check, they are integrated.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._compiling import outside_traces
from koopjax._host import planning
from koopjax._maps import chain as chains
from koopjax._maps import stages
from koopjax._maps.chain import Chain
from koopjax._maps.domain import Frame
from koopjax._ode.job import shared
from koopjax._polynomials import batching
from koopjax._problem.parameters import Layout
from koopjax._solving.flows.dense_field import DenseField
from koopjax._solving.mapping import clouds
from koopjax._solving.planning import transition
from koopjax._solving.planning.carrying import Request


@jax.tree_util.register_static
class KeptField:
    """Holds the field as it was captured when the map was planned."""

    def __init__(
        self,
        request: Request,
        layout: Layout,
        sizes: np.ndarray,
        is_single: bool,
        by_operator: bool,
        dense: DenseField | None = None,
    ) -> None:
        """`sizes` are those of a point's components. `by_operator` says what made the map.

        `dense` gives the derivatives of `flow.at`, if the map is dense.
        """
        self.dense = dense
        self._request, self._layout, self._sizes = request, layout, sizes
        # A further polynomial is checked too lightly to find the few states that meet a switch.
        self._can_project = is_single and request.problem.system.is_smooth
        self._by_operator = by_operator
        self._compiled = jax.jit(self._at_parameters)

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A captured field cannot be pickled, so an unpickled map has none, as a loaded one."""
        return type(None), ()

    @property
    def layout(self) -> Layout:
        """The parameters that the map was planned for."""
        return self._layout

    @property
    def per_state(self) -> tuple[int, ...]:
        """The entries of the parameters' vector that are uncertain, and so end each state."""
        return self._request.problem.per_state

    @property
    def flat(self) -> np.ndarray:
        """For each coordinate of the map, whether its domain has no width there."""
        return self._request.domain.flat

    @property
    def is_smooth(self) -> bool:
        """Whether the flow is certainly smooth in the initial state, at any parameters."""
        return self._request.problem.system.is_smooth

    def at_parameters(self, planned: Chain, frame: Frame | None, x0: Any, params: Any) -> Array:
        """`flow(x0, params)`."""
        return self._compiled(planned, frame, x0, self._layout.arrays_of(params))

    def _at_parameters(self, planned: Chain, frame: Frame | None, x0: Array, numbers: Any) -> Array:
        x0 = x0.astype(jnp.result_type(x0, planned.table))
        return self._solved(planned, frame, x0, numbers, "auto" if self._can_project else "direct")

    def _solved(
        self, planned: Chain, frame: Frame | None, x0: Array, numbers: Any, method: str
    ) -> Array:
        """What the map gives, from `solve`'s own functions. States outside its domain give NaN."""
        y = x0 if frame is None else frame(x0)
        low, high = jnp.expand_dims(planned.limits, range(1, x0.ndim)).astype(x0.dtype)
        inside = ((y >= low) & (y <= high)).all(-1, keepdims=True)
        values_of = functools.partial(self._values, method)
        values = batching.keep_sharding(values_of, numbers, jnp.where(inside, x0, jnp.nan))
        values = values.astype(x0.dtype)
        values += chains.nan_tangents(jnp.where(inside, 0, jnp.nan).astype(x0.dtype), x0)
        return values.reshape(*x0.shape[:-1], *planned.table.shape[:2])

    def _values(self, method: str, numbers: Any, points: Array) -> Array:
        """The values `(..., Q)` of points `(..., D)`, at the parameters with these `numbers`."""
        problem, flat = self._request.problem, points.reshape(-1, points.shape[-1])
        if not len(flat):
            return jnp.zeros((*points.shape[:-1], problem.width), points.dtype)
        job = problem.job(flat, None, True)
        job = job._replace(system=dataclasses.replace(job.system, numbers=shared(numbers)))
        tol = self._request.settings.target.tol.astype(working_dtype())
        stops, times = (
            problem.schedule(False),
            problem.operator_times if self._by_operator else None,
        )
        answer = clouds.solve(job, stops, tol, problem.dtype, method, times, is_familiar=True)
        return answer.values.reshape(*points.shape[:-1], problem.width)

    @functools.cached_property
    def _jacobian(self) -> Chain | None:
        """Its outputs are the slopes along each axis in turn. A chain's are beyond a polynomial."""
        with planning():
            stage = transition.jacobian(self._request, self._sizes) if self._can_project else None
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
        integrated = functools.partial(
            self._solved, planned, frame, numbers=numbers, method="direct"
        )
        return jax.jvp(integrated, (x0,), (move,))[1]

    def sensitivities(self, planned: Chain, frame: Frame | None, x0: Array) -> Array:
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
    return field.sensitivities(fixed[0], fixed[1], x0)


@_slopes.defjvp
def _slopes_jvp(field: KeptField, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """No polynomial has been checked for second derivatives, so the integrator gives them."""
    fixed, x0 = primals
    return jax.jvp(functools.partial(field.integrated_slopes, *fixed), (x0,), (tangents[1],))
