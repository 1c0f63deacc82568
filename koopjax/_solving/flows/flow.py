"""`FlowMap`: the solution for a whole domain of initial states, as a function to keep."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from koopjax._checks import as_states, is_traced
from koopjax._maps import chain, sensitivity, storage
from koopjax._maps.dense import DenseChain, as_split_times
from koopjax._maps.domain import Frame
from koopjax._maps.moments import Moments
from koopjax._maps.rare.probability import Probability
from koopjax._maps.sensitivity import Sensitivity
from koopjax._memory import require_room
from koopjax._pickling import KeepsPrecision
from koopjax._problem.arguments import require_concrete
from koopjax._solving.flows import any_time, statistics, targeting
from koopjax._solving.flows.field import KeptField
from koopjax._solving.flows.parts import MapParts, require_precision
from koopjax._types import AnyArray, ArrayLike, Observable, Params, Scalar, Trajectories


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FlowMap(KeepsPrecision):
    """The solution for every initial state in a box, or for nearly all of a Gaussian.

    Make one with `flow_map`, `gaussian_map` or `load`. It is a pytree, and calling it is pure.
    A pickle of it holds what `save` writes, and so not the field. A copy loses nothing.

    Attributes:
        lower, upper: The corners of the box, the axes of uncertain parameters included. For a
            Gaussian, of the box around the ellipsoid that the map serves.
        ts: The output times.
        t0: The time of the initial states.
        tol: The tolerance that was met, for each component.
        error: The largest error found on the states that were checked. It is a sampled estimate,
            not a bound. It has one entry for each component if `tol` was given that way.
        method: What propagated the polynomial's nodes: `"galerkin"`, the Koopman matrix, or
            `"map"`, an integrator.
    """

    lower: Array
    upper: Array
    ts: Array
    t0: Array
    tol: Array
    error: Array
    # The number of legs and the order of the Koopman matrix, or zeros if it was not used.
    _legs: Array
    _chain: chain.Chain  # The polynomials that give the states at `ts`.
    _frame: Frame | None  # The coordinates of a Gaussian map, or None for a box.
    _field: KeptField | None  # It is None in a map that was loaded or unpickled.
    method: str = dataclasses.field(default="galerkin", metadata={"static": True})
    _dense: DenseChain | None = None  # The polynomials for any time, if the map is dense.

    def __call__(self, x0: ArrayLike, params: Params = None) -> Trajectories:
        """Return the states `(..., T, m)` at `ts`, from initial states `(..., m)`.

        A state outside the map's domain, or one that leaves the box of a later stage, gives NaN.
        Derivatives are checked as those of `solve` are, unless the map was loaded or unpickled.

        With `params`, the result is for those values, to the same tolerance, and is differentiable
        in them. A large batch gets a new polynomial if that passes its check. Otherwise the states
        are integrated.
        """
        require_precision(self._chain)
        table = self._chain.table
        x0 = as_states("x0", x0, self.lower.shape[-1], table.dtype)
        if not is_traced(x0):
            require_room((*x0.shape[:-1], *table.shape[:2]), max(x0.itemsize, table.itemsize))
        if params is None and is_traced(x0) and self._field is not None:
            return self._field.differentiably(self._chain, self._frame, x0)
        if params is None:
            return chain.evaluate(self._chain, x0, self._frame)
        if self._field is None:
            raise ValueError(
                "a loaded or unpickled flow map does not hold its field, so it cannot take other "
                "params. Plan again with flow_map; its uncertain= option makes parameters part of "
                "a map that can be saved."
            )
        return self._field.at_parameters(self._chain, self._frame, x0, params)

    def at(self, x0: ArrayLike, ts: ArrayLike) -> Trajectories:
        """Return the states `(..., T, m)` at any times, for a map planned with `dense=True`.

        They meet `tol` over the whole span, from `t0` to the farthest planned time on each side. A
        time outside the span, a time that is NaN and a state outside the domain each give NaN. The
        method is pure, and its derivatives in `x0` and `ts` are checked as those of `flow(x0)` are.

        Args:
            x0: `(..., m)` initial states.
            ts: `(T,)` times that all the states share, or `(..., T)` each state's own, in any
                order. Their first axes broadcast against those of `x0`.
        """
        if self._dense is None:
            raise ValueError(
                "this flow map holds only the times that it was planned for, which flow(x0) gives. "
                "For any other time, plan it with dense=True."
            )
        require_precision(self._chain)
        dtype = self._chain.table.dtype
        states, times = as_states("x0", x0, self.lower.shape[-1], dtype), as_split_times(ts, dtype)
        field = None if self._field is None else self._field.dense
        return any_time.values_at(self._dense, self._frame, field, states, times)

    def inverse(self, y: ArrayLike, t: Scalar) -> Array:
        """Return the initial states `(..., m)` that reach the states `y` at the time `t`.

        The result is NaN where no state of the map's domain leads to `y`. It is also NaN where the
        flow contracts so much that `tol` leaves the initial state in doubt. It is pure, and has
        derivatives in `y`.

        Args:
            y: `(..., m)`. With uncertain parameters it ends with their values, as the result does.
            t: One of `ts`, or any time in the span of a dense map. Another time is an error, or
                gives NaN if it is traced.
        """
        return targeting.inverse(self._parts(), y, t)

    def density(self, y: ArrayLike, t: Scalar) -> Array:
        """Return the probability density `(...)` of the state at the time `t`, at the states `y`.

        The initial states are those that the map was planned for: uniform on its box, or its
        Gaussian. They must vary along every axis. The density is 0 where no state of the domain
        leads to `y`, and NaN where `tol` leaves it in doubt. The arguments are those of `inverse`,
        so with uncertain parameters this is the joint density of the state and their values.
        """
        return targeting.density(self._parts(), y, t)

    def _parts(self) -> MapParts:
        """Return what the modules that compute the methods need of this map."""
        return MapParts(
            self._chain,
            self._dense,
            self._frame,
            self._field,
            self.lower,
            self.upper,
            self.ts,
            self.tol,
            self.error,
        )

    def moments(
        self,
        mean: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        *,
        params: Params = None,
        observables: Observable | None = None,
        higher: bool = False,
    ) -> Moments:
        """Return the mean and the covariance of the state at every time, without sampling.

        The initial states are those that the map was planned for: uniform on its box, or its
        Gaussian. The method is pure. It has derivatives in `mean`, `covariance`, `params` and
        whatever the observables close over. Under a transformation, what would be an error in the
        values gives NaN, in the derivatives too.

        Args:
            mean: `(m,)` the mean of another Gaussian. The default is the centre of the domain.
            covariance: `(m, m)` the covariance of another Gaussian. More than 0.001% of it outside
                the domain gives a warning, and more than 0.1% an error. Along an axis on which the
                map has no width, a Gaussian can have none, and the derivative in its covariance
                is zero.
            params: Other values of the parameters, as for `flow(x0, params)`.
            observables: A smooth function `g(x)`, `g(x, params)` or `g(x, params, t)`, whose `(k,)`
                values take the place of the state.
            higher: Whether to compute the skewness and the kurtosis too.
        """
        options = {"params": params, "observables": observables, "higher": higher}
        return statistics.moments(self._parts(), mean, covariance, **options)

    def probability(self, g: Callable[[Array], Scalar], seed: int = 0) -> Probability:
        """Return the probability that `g(ys) < 0`, with its standard error, however small it is.

        The initial states are those that the map was planned for. It runs on the host, and aims at
        a standard error of 1%. It warns if the map's domain leaves out too much, if the map's
        error matters, or if no failure was found.

        Args:
            g: A function, in `jax.numpy`, from one trajectory `(T, m)` to one number. It should
                fall steadily toward failure, but it need not be smooth.
            seed: The seed of the random numbers. Different seeds give independent estimates.

        Example:
            >>> from koopjax import gaussian_map
            >>> flow = gaussian_map(lambda x, k: -k * x, [2.0], [[0.01]], [1.0], 0.5, tol=1e-5)
            >>> print(f"{flow.probability(lambda ys: 1.45 - ys[-1, 0]).value:.0e}")
            5e-05
        """
        return statistics.probability(self._parts(), g, seed)

    def sensitivity(self) -> Sensitivity:
        """Return Sobol's indices: the share of each output's variance that each axis accounts for.

        The initial states are those that the map was planned for. It runs on the host.
        """
        require_concrete("sensitivity cannot run under jit, vmap or grad.", self)
        ts, tol = np.asarray(self.ts), np.asarray(self.tol, float)
        return sensitivity.indices(self._chain, self._parts().planned(), ts, tol)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the map to one `.npz` file, for `load`. The field's code is not stored."""
        facts = self.lower, self.upper, self.ts, self.t0, self.tol, self.error, self._legs
        storage.write(path, facts, self._chain, self._frame, self._dense)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.lower, Array | np.ndarray):
            return "FlowMap(traced)"
        polynomials, (legs, leg_order) = self._chain, np.asarray(self._legs)
        stages, order = len(polynomials.boxes), max(map(sum, polynomials.terms))
        lower, upper, ts = np.asarray(self.lower), np.asarray(self.upper), np.asarray(self.ts)
        box = " x ".join(f"[{a:.6g}, {b:.6g}]" for a, b in zip(lower[:8], upper, strict=False))
        box += f" x {len(lower) - 8} more" * (len(lower) > 8)
        if self._frame is not None:
            box = f"a Gaussian, out to {float(self._frame.radius):.3g} deviations, within {box}"
        times = (
            f"t = {ts[0]:g}" if len(ts) == 1 else f"{len(ts)}, from {ts.min():g} to {ts.max():g}"
        )
        if self._dense is not None:
            edges = np.asarray(self._dense.edges)
            times += (
                f", and any from {edges[0]:g} to {edges[-1]:g} by {len(edges) - 1} series of "
                f"degree {self._dense.degree}"
            )
        source = (
            f"{legs} leg{'s' * int(legs > 1)} of order {leg_order}" if legs else "integrated nodes"
        )
        tol = np.unique(self.tol) if np.ptp(np.asarray(self.tol)) == 0 else self.tol
        return (
            f"FlowMap ({polynomials.table.dtype}, {self.method})\n"
            f"  box    {box} at t0 = {float(self.t0):g}\n"
            f"  times  {times}\n"
            f"  plan   {source}, projected on "
            f"{'one polynomial' if stages == 1 else f'a chain of {stages} polynomials'} "
            f"of order {order} with {len(polynomials.terms)} terms\n"
            f"  error  {_listed(self.error)} (sampled), for a tolerance of {_listed(tol)}"
        )


def _listed(values: AnyArray) -> str:
    """Return the values in short scientific notation, with commas between them."""
    return ", ".join(f"{value:.1e}" for value in np.ravel(values))


def on_device(
    facts: list[Any],
    polynomials: chain.Chain,
    frame: Frame | None,
    dense: DenseChain | None,
    field: KeptField | None,
) -> FlowMap:
    """Return a `FlowMap` on the default device, from its `storage.FACTS` and its other parts."""
    # The last fact is `_legs`. Its count of legs is zero if the integrator propagated the nodes.
    method = "galerkin" if facts[-1][0] else "map"
    return jax.device_put(FlowMap(*facts, polynomials, frame, field, method, dense))  # type: ignore[call-arg]


def load(path: str | os.PathLike[str]) -> FlowMap:
    """Read a map written by `FlowMap.save`. It gives the same values, and runs no stored code."""
    return on_device(*storage.read(path), None)
