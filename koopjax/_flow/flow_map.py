"""`flow_map`, which plans for a box of initial states, and the `FlowMap` that it returns."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from koopjax._checks import as_states, is_traced
from koopjax._flow import arguments, chain, moments, planner, recipe, storage
from koopjax._flow.course import split_times
from koopjax._flow.diagnosis import AccuracyError, require_basis
from koopjax._flow.dynamics import Dynamics, require_concrete
from koopjax._flow.effort import BUDGET, planning
from koopjax._flow.influence import awaken
from koopjax._flow.inputs import Forcing
from koopjax._flow.moments import Moments
from koopjax._flow.target import as_tolerance, set_target, survey
from koopjax._memory import require_room


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FlowMap:
    """The solution for every initial state in a box. Make one with `flow_map` or `load`.

    It is a pytree, and calling it is a pure function.

    Attributes:
        lower, upper: The corners of the box, the axes of uncertain parameters included.
        ts: The output times.
        t0: The time of the initial states.
        tol: The tolerance that was met, for each component.
        error: The largest error found on the states that were checked. It is a sampled estimate,
            not a bound. It has one entry for each component if `tol` was given that way.
    """

    lower: Array
    upper: Array
    ts: Array
    t0: Array
    tol: Array
    error: Array
    _legs: Array  # Their number and their order.
    _chain: chain.Chain
    _recipe: recipe.Recipe | None

    def __call__(self, x0: Any, params: Any = None) -> Array:
        """The states `(..., T, m)` at `ts`, from initial states `(..., m)`.

        A state outside the box, or one that leaves the box of a later stage, gives NaN.

        With `params`, the same legs and orders are assembled again at those values, and the result
        is differentiable in them. The accuracy was checked at the planned parameters only, and
        falls off away from them. Once its own estimate of the error passes 0.1% of the size of the
        state, the result is NaN: plan again then.
        """
        polynomials = self._chain
        table = polynomials.table
        x0 = as_states("x0", x0, self.lower.shape[-1], table.dtype)
        if not is_traced(x0):
            require_room((*x0.shape[:-1], *table.shape[:2]), max(x0.itemsize, table.itemsize))
        if params is not None:
            if self._recipe is None:
                raise ValueError(
                    "a loaded flow map does not hold its field, so it cannot take other params. "
                    "Plan again with flow_map; its uncertain= option makes parameters part of a "
                    "map that can be saved."
                )
            polynomials = recipe.rebuild(self._recipe, polynomials, params)
        return chain.evaluate(polynomials, x0)

    def moments(self, mean: Any = None, covariance: Any = None, *, higher: bool = False) -> Moments:
        """The mean and the covariance of the state at every time, without sampling.

        The initial states are uniform on the box, or Gaussian if `covariance` is given. It runs on
        the host, so call it outside `jit`.

        Args:
            mean: `(m,)` of the Gaussian. The default is the centre of the box.
            covariance: `(m, m)` of the Gaussian. More than 0.001% of it outside the box gives a
                warning, and more than 0.1% an error.
            higher: Whether to compute the skewness and the kurtosis too.
        """
        require_concrete(
            self, mean, covariance, message="moments cannot run under jit, vmap or grad."
        )
        box, tol = np.array([self.lower, self.upper], float), np.asarray(self.tol, float)
        if mean is None and covariance is None:
            return moments.uniform(self._chain, box, tol, higher)
        return moments.gaussian(self._chain, box, tol, higher, mean, covariance)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the map to one `.npz` file, for `load`. The field's code is not stored."""
        facts = self.lower, self.upper, self.ts, self.t0, self.tol, self.error, self._legs
        storage.write(path, facts, self._chain)

    def __repr__(self) -> str:
        if not all(
            isinstance(leaf, Array) and not is_traced(leaf) for leaf in jax.tree.leaves(self)
        ):
            return "FlowMap(traced)"
        polynomials, (legs, leg_order) = self._chain, np.asarray(self._legs)
        stages, order = len(polynomials.boxes), max(map(sum, polynomials.terms))
        lower, upper, ts = np.asarray(self.lower), np.asarray(self.upper), np.asarray(self.ts)
        box = " x ".join(f"[{a:.6g}, {b:.6g}]" for a, b in zip(lower, upper, strict=True))
        times = (
            f"t = {ts[0]:g}" if len(ts) == 1 else f"{len(ts)}, from {ts.min():g} to {ts.max():g}"
        )
        tol = np.unique(self.tol) if np.ptp(np.asarray(self.tol)) == 0 else self.tol
        return (
            f"FlowMap ({polynomials.table.dtype})\n"
            f"  box    {box} at t0 = {float(self.t0):g}\n"
            f"  times  {times}\n"
            f"  plan   {legs} legs of order {leg_order}, projected on "
            f"{'one polynomial' if stages == 1 else f'a chain of {stages} polynomials'} "
            f"of order {order} with {len(polynomials.terms)} terms\n"
            f"  error  {_numbers(self.error)} (sampled), for a tolerance of {_numbers(tol)}"
        )


def load(path: str | os.PathLike[str]) -> FlowMap:
    """Read a map written by `FlowMap.save`. It gives the same values, and runs no stored code."""
    facts, polynomials = storage.read(path)
    return _on_device(*facts, polynomials, None)


def _on_device(*fields: Any) -> FlowMap:
    return jax.device_put(FlowMap(*fields))


def _numbers(values: Any) -> str:
    return ", ".join(f"{value:.1e}" for value in np.ravel(values))


def flow_map(
    f: Callable[..., Any],
    lower: Any,
    upper: Any,
    ts: Any,
    params: Any = None,
    *,
    tol: Any = None,
    t0: float = 0.0,
    inputs: Any = None,
    uncertain: Any = None,
) -> FlowMap:
    """Solve `dx/dt = f(x, params)` for every initial state in a box, to a tolerance.

    Planning runs on the host, so call this outside `jit`. The result is checked against an
    independent integrator on states that were not used to build it, corners and faces included.

    Args:
        f: The field for one state, in `jax.numpy`. With `inputs` it is `f(x, params, u)`.
        lower, upper: `(m,)` corners of the box. A side may have no width.
        ts: `(T,)` output times, in any order and on either side of `t0`.
        params: Any pytree, or `None`.
        tol: The largest absolute error allowed: one number, or one for each component. The default
            is 1e-8 of each component's size in float64, and 3e-4 in float32.
        t0: The time of the initial states.
        inputs: A `Signal`, or a function `u(t)`.
        uncertain: Ranges of parameters that become further axes of the box, as
            `{name: (low, high)}`. Each initial state then ends with its own values of them, in the
            order given. A pair of pytrees like `params` works too, and gives the order of their
            leaves; entries with equal ends are not axes.

    Raises:
        AccuracyError: If the tolerance cannot be met.

    Example:
        >>> from koopjax import systems
        >>> flow = flow_map(systems.pendulum, [-0.5, -0.5], [0.5, 0.5], [1.0, 2.0], tol=1e-4)
        >>> flow([[0.1, 0.2], [0.3, 0.4], [0.0, 0.5]]).shape
        (3, 2, 2)
    """
    require_concrete(lower, upper, ts, params, tol, t0)
    box, dtype = arguments.as_closed_box(lower, upper)
    ts, t0 = arguments.as_timeline(ts, t0)
    m = box.shape[1]
    tol = as_tolerance(tol, m)
    params, axes, ranges = arguments.parameter_axes(params, uncertain)
    box, forcing = np.hstack([box, ranges]), Forcing([inputs])
    dynamics = Dynamics.build(f, params, forcing, box.shape[1], axes)
    courses, position = split_times(dynamics, forcing, ts, t0)
    require_basis(courses[0], box.shape[1])
    with planning() as effort:
        scale, paces, seen = survey(courses, planner.probes(box), effort)
        # The parameters do not move, so they add no error, and no tolerance of their own.
        whole = tol if tol is None else np.r_[np.broadcast_to(tol, m), scale[m:]]
        target = set_target(whole, scale, seen, dtype)
        planned = planner.plan(courses, position, paces, box, target, effort)
        stages = planned.stages
        awake = awaken(max(courses, key=lambda course: course.span), seen, scale)
        if awake is not None:
            changed, _ = split_times(dataclasses.replace(dynamics, numbers=awake), forcing, ts, t0)
            with contextlib.suppress(AccuracyError):
                richer = planner.plan(
                    changed, position, paces, box, target, effort.branch(BUDGET / 6)
                )
                stages = recipe.serving_both(stages, richer.stages)
    polynomials = planned.chain
    if axes:
        polynomials = dataclasses.replace(polynomials, table=np.asarray(polynomials.table)[:, :m])
    error = planned.error[:m] if np.ndim(tol) == 1 else planned.error[:m].max()
    legs = sum(len(s.edges) - 1 for s in planned.stages), max(s.leg_order for s in planned.stages)
    facts = [np.asarray(a, dtype) for a in (*box, ts, t0, target.tol[:m], error)]
    facts.append(np.array(legs, np.int32))
    again = recipe.write(dynamics, stages, planned.guides, position, target)
    return _on_device(*facts, polynomials, again)
