"""The field that a flow map keeps, for what its own polynomial cannot give.

The states at other parameters are solved as a cloud is under a transformation.

Derivatives in the initial state must be checked too, and a polynomial that has accurate values need
not have accurate derivatives. So the values are computed with no gradient, and a `custom_jvp`
supplies their change from a second polynomial, of the sensitivities. The second polynomial is
planned when it is first needed. If it fails its check, the derivatives are integrated, as those of
higher order always are.

Methods take the map's polynomials, `planned`, and its `frame` as arguments, since those may be
traced, while a `KeptField` is static.

In the shapes, `D` is the length of a point, `m + v`.
"""

import dataclasses
import functools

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
from koopjax._maps.moments import Numbers
from koopjax._ode.job import shared
from koopjax._polynomials import batching
from koopjax._problem.parameters import Layout
from koopjax._solving.flows.dense_field import DenseField
from koopjax._solving.mapping import clouds
from koopjax._solving.planning import transition
from koopjax._solving.planning.request import Request
from koopjax._types import AnyArray, Params, PyTree, Trajectories


@jax.tree_util.register_static
class KeptField:
    """Holds the field as it was captured when the map was planned."""

    def __init__(
        self,
        request: Request,
        layout: Layout,
        sizes: np.ndarray,
        dense: DenseField | None,
        *,
        is_single: bool,
        by_operator: bool,
    ) -> None:
        """Keep what the map was planned from.

        Args:
            request: The problem, the domain and the integrator's settings.
            layout: The parameters that the map was planned for.
            sizes: `(D,)` the sizes of a point's components.
            dense: Gives the derivatives of `flow.at`, if the map is dense.
            is_single: Whether the map is one polynomial, and not a chain.
            by_operator: Whether the Koopman matrix propagated its nodes.
        """
        self.dense = dense
        self._request, self._layout, self._sizes = request, layout, sizes
        # A further polynomial is checked too lightly to find the few states that meet a switch.
        self._can_project = is_single and request.problem.system.is_smooth
        self._by_operator = by_operator
        self._compiled = jax.jit(self._at_parameters)

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """Pickle as None, since a captured field cannot be pickled.

        An unpickled map then has no field, just as a loaded one has none.
        """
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

    def at_parameters(
        self, planned: Chain, frame: Frame | None, x0: AnyArray, params: Params
    ) -> Trajectories:
        """Return `flow(x0, params)`."""
        return self._compiled(planned, frame, x0, self._layout.arrays_of(params))

    def _at_parameters(
        self, planned: Chain, frame: Frame | None, x0: Array, numbers: Numbers
    ) -> Array:
        """Return `flow(x0, params)` for the parameters with these `numbers`. This is compiled."""
        x0 = x0.astype(jnp.result_type(x0, planned.table))
        return self._solved(planned, frame, x0, numbers, "auto" if self._can_project else "direct")

    def _solved(
        self, planned: Chain, frame: Frame | None, x0: Array, numbers: Numbers, method: str
    ) -> Array:
        """Return the states at `ts` from `solve`'s own functions, or NaN outside the domain."""
        y = x0 if frame is None else frame(x0)
        low, high = jnp.expand_dims(planned.limits, range(1, x0.ndim)).astype(x0.dtype)
        inside = ((y >= low) & (y <= high)).all(-1, keepdims=True)
        values_of = functools.partial(self._values, method)
        values = batching.keep_sharding(values_of, numbers, jnp.where(inside, x0, jnp.nan))
        values = values.astype(x0.dtype)
        values += chains.nan_tangents(jnp.where(inside, 0, jnp.nan).astype(x0.dtype), x0)
        return values.reshape(*x0.shape[:-1], *planned.table.shape[:2])

    def _values(self, method: str, numbers: Numbers, points: Array) -> Array:
        """Return the values `(..., Q)` of points `(..., D)`, at the parameters `numbers`."""
        problem, flat = self._request.problem, points.reshape(-1, points.shape[-1])
        if not len(flat):
            return jnp.zeros((*points.shape[:-1], problem.width), points.dtype)
        job = problem.job(flat, None, interpolate=True)
        job = job._replace(system=dataclasses.replace(job.system, numbers=shared(numbers)))
        tol = self._request.settings.target.tol.astype(working_dtype())
        stops = problem.schedule(interpolate=False)
        times = problem.operator_times if self._by_operator else None
        answer = clouds.solve(job, stops, tol, problem.dtype, method, times, is_familiar=True)
        return answer.values.reshape(*points.shape[:-1], problem.width)

    @functools.cached_property
    def _jacobian(self) -> Chain | None:
        """The polynomial of the sensitivities along each axis in turn, or None if there is none.

        It is not tried for a chain, whose sensitivities are beyond one polynomial.
        """
        with planning():
            stage = transition.jacobian(self._request, self._sizes) if self._can_project else None
        if stage is None:
            return None
        dtype = self._request.problem.dtype
        return stages.as_chain([stage], self._request.domain.limits(dtype), dtype)

    def differentiably(self, planned: Chain, frame: Frame | None, x0: Array) -> Array:
        """Return `flow(x0)`, with derivatives in `x0` that are checked."""
        x0 = x0.astype(jnp.result_type(x0, planned.table))
        ys = chains.evaluate(planned, lax.stop_gradient(x0), frame)
        return _with_derivatives(self, ys, x0, lax.stop_gradient((planned, frame)))

    def change(self, planned: Chain, frame: Frame | None, x0: Array, tangent: Array) -> Array:
        """Return the change in `flow(x0)`, to first order, along a `tangent` of the states."""
        if outside_traces(lambda: self._jacobian) is None:
            return self._integrated_change(planned, frame, x0, tangent)
        shares = tangent / jnp.expand_dims(self._sizes.astype(x0.dtype), range(x0.ndim - 1))
        return (_sensitivities(self, (planned, frame), x0) * shares[..., None, None]).sum(-3)

    def _integrated_change(
        self, planned: Chain, frame: Frame | None, x0: Array, tangent: Array
    ) -> Array:
        """Return the change in `flow(x0)` along a `tangent`, from the integrator."""
        numbers = self._request.problem.system.numbers
        integrated = functools.partial(
            self._solved, planned, frame, numbers=numbers, method="direct"
        )
        return jax.jvp(integrated, (x0,), (tangent,))[1]

    def sensitivities(self, planned: Chain, frame: Frame | None, x0: Array) -> Array:
        """Return the sensitivities `(..., D, T, k)` along each axis, from their polynomial."""
        assert self._jacobian is not None
        columns = chains.evaluate(jax.tree.map(jnp.asarray, self._jacobian), x0, frame)
        return columns.reshape(*x0.shape, *planned.table.shape[:2])

    def integrated_sensitivities(self, planned: Chain, frame: Frame | None, x0: Array) -> Array:
        """Return the sensitivities `(..., D, T, k)` along each axis, from the integrator."""

        def along(direction: Array) -> Array:
            tangent = jnp.zeros_like(x0) + jnp.expand_dims(direction, range(x0.ndim - 1))
            return self._integrated_change(planned, frame, x0, tangent)

        return jax.vmap(along, out_axes=-3)(jnp.diag(self._sizes.astype(x0.dtype)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(
    field: KeptField, ys: Array, x0: Array, fixed: tuple[Chain, Frame | None]
) -> Array:
    """Return the values `ys`, and give them the checked derivatives in `x0`."""
    return ys


@_with_derivatives.defjvp
def _with_derivatives_jvp(
    field: KeptField, primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    """Return `ys` and its tangent, which is its own plus the checked change that `x0` causes."""
    _, x0, (planned, frame) = primals
    ys = _with_derivatives(field, *primals)
    return ys, tangents[0] + field.change(planned, frame, x0, tangents[1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sensitivities(field: KeptField, fixed: tuple[Chain, Frame | None], x0: Array) -> Array:
    """Return the sensitivities from their polynomial, which is itself never differentiated."""
    return field.sensitivities(fixed[0], fixed[1], x0)


@_sensitivities.defjvp
def _sensitivities_jvp(field: KeptField, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Integrate the second derivatives, since no polynomial has been checked for those."""
    fixed, x0 = primals
    return jax.jvp(functools.partial(field.integrated_sensitivities, *fixed), (x0,), (tangents[1],))
