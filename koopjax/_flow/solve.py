"""`solve`: states, times and a tolerance in, trajectories out."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from koopjax._checks import as_real, is_traced
from koopjax._flow import arguments, chain, planner
from koopjax._flow.course import Course, split_times
from koopjax._flow.diagnosis import AccuracyError, require_basis, unattainable
from koopjax._flow.direct import GROUP, Direct
from koopjax._flow.dynamics import Dynamics, require_concrete
from koopjax._flow.effort import BUDGET, Effort, planning
from koopjax._flow.inputs import Forcing
from koopjax._flow.sampling import representatives
from koopjax._flow.target import (
    Target,
    as_observer,
    as_tolerance,
    observe,
    output_count,
    set_target,
    survey,
)
from koopjax._memory import require_room


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """What `solve` returns.

    Attributes:
        ys: `(..., T, m)` states, or observables. All NaN for a state that is not `ok`.
        ok: `(...)` whether each state met the tolerance.
        error: The largest error found on the states that are `ok`. It is a sampled estimate, not a
            bound. It has one entry for each component if `tol` was given that way.
        tol: The tolerance, for each component.
    """

    ys: Array
    ok: Array
    error: Array
    tol: Array

    def __repr__(self) -> str:
        if not isinstance(self.ok, Array) or is_traced(self.ok):
            return "Solution(traced)"
        error = np.array2string(np.asarray(self.error), formatter={"all": "{:.1e}".format})
        ok = f"{np.count_nonzero(self.ok):,} of {self.ok.size:,}"
        return f"Solution(ys: {self.ys.dtype}{list(self.ys.shape)}, ok: {ok}, error: {error})"


def solve(
    f: Callable[..., Any],
    x0: Any,
    ts: Any,
    params: Any = None,
    *,
    tol: Any = None,
    t0: float = 0.0,
    inputs: Any = None,
    observables: Callable[[Array], Any] | None = None,
    throw: bool = True,
) -> Solution:
    """Solve `dx/dt = f(x, params)` from one state or from millions, to a tolerance.

    Each call plans afresh, on the host. To reuse a plan, or to work under `jit`, `vmap` or `grad`,
    use `flow_map`.

    Args:
        f: The field for one state, in `jax.numpy`. With `inputs` it is `f(x, params, u)`.
        x0: `(m,)` or `(..., m)` states at `t0`.
        ts: `(T,)` output times, in any order and on either side of `t0`.
        params: Any pytree, or `None`.
        tol: The largest absolute error allowed in the result: one number, or one for each
            component. The default is 1e-8 of each component's size in float64, 3e-4 in float32.
        t0: The time of the initial states.
        inputs: A `Signal`, or a function `u(t)`.
        observables: A function `g(x) -> (k,)` to return in place of the state. `tol` then applies
            to its values.
        throw: If false, a state that fails comes back as NaN, with `ok` false, and the rest go on.

    Raises:
        AccuracyError: If the tolerance cannot be met for some state, and `throw` is true.

    Example:
        >>> sol = solve(lambda x, rate: -rate * x, [2.0], [1.0], 0.5, tol=1e-4)
        >>> round(float(sol.ys[0, 0]), 3)
        1.213
    """
    require_concrete(x0, ts, params, tol, t0)
    dtype = arguments.result_dtype(x0)
    x0 = as_real("x0", x0, dtype)
    if x0.ndim == 0 or x0.shape[-1] == 0:
        raise ValueError(
            f"x0 must have shape (m,) or (..., m), but its shape is {x0.shape}. For one state "
            "with one component, pass [x]."
        )
    ts, t0 = arguments.as_timeline(ts, t0)
    batch, m, forcing = x0.shape[:-1], x0.shape[-1], Forcing([inputs])
    observer = as_observer(observables, m, "observables")
    k = output_count(observer, m)
    tol = as_tolerance(tol, k)
    require_room((*batch, len(ts), k if observer is None else k + m), dtype.itemsize)
    courses, position = split_times(Dynamics.build(f, params, forcing, m), forcing, ts, t0)
    require_basis(courses[0], m)
    x = np.asarray(x0).reshape(-1, m)
    finite = np.isfinite(x).all(1) if not np.isfinite(x.sum()) else np.ones(len(x), bool)
    if throw and not finite.all():
        raise ValueError(
            f"x0 is not finite in {np.count_nonzero(~finite)} states, the first being number "
            f"{finite.argmin()}. Remove them, or pass throw=False to get NaN for those alone."
        )
    ys: Any = None
    ok, error = np.zeros(len(x), bool), np.zeros(k)
    with planning() as effort:
        usable = x if finite.all() else x[finite]
        sample = usable[representatives(usable, 256)] if len(usable) else np.ones((1, m))
        sample = sample.astype(float)
        scale, paces, seen = survey(courses, sample, effort)
        target = set_target(tol, scale, seen, dtype, observer)
        if finite.sum() > GROUP:
            with contextlib.suppress(_NoMap):
                ys, error = _by_map(x0, sample, courses, position, paces, target, effort, throw)
                ok = np.array(_complete(ys)).ravel()
        rest = np.flatnonzero(finite & ~ok)
        knots = sum(len(course.knots) for course in courses)
        effort = effort.branch(BUDGET + 3e-4 * len(rest) + 2e-3 * knots)
        solved = [
            Direct(course, target, pace, effort, throw).solve(x[rest].astype(float))
            for course, pace in zip(courses, paces, strict=True)
        ]
    errors = np.max([errors for _, errors in solved], axis=0)
    ok[rest] = np.isfinite(errors).all(1)
    error = np.maximum(error, errors[ok[rest]].max(0, initial=0))
    if ys is None or not ok.all() or len(rest):
        whole = np.empty((len(x), len(ts), k), dtype) if ys is None else np.array(ys)
        whole = whole.reshape(len(x), len(ts), k)
        whole[rest] = np.concatenate([values for values, _ in solved], axis=1)[:, position]
        whole[~ok] = np.nan
        ys = _placed_like(whole.reshape(*batch, len(ts), k), x0)
    error = target.report(error if ok.any() or not len(x) else np.full(k, np.inf))
    summary = jax.device_put((error, target.tol.astype(dtype)))
    return Solution(ys, _placed_like(ok.reshape(batch), x0), *summary)


class _NoMap(Exception):
    """No flow map serves the batch's bounding box."""


def _by_map(
    x0: Any,
    sample: np.ndarray,
    courses: Sequence[Course],
    position: np.ndarray,
    paces: Sequence[float],
    target: Target,
    effort: Effort,
    throw: bool,
) -> tuple[Array, np.ndarray]:
    """The outputs from a flow map on the bounding box, NaN where it has none, and their error."""
    certified = [target.certify(c, sample, c.times[c.checked], effort) for c in courses]
    good = np.ones(len(sample), bool)
    for course, reference in zip(courses, certified, strict=True):
        good &= ~target.hopeless(reference).any(1)
        if throw and not good.all():
            raise unattainable(course, target, sample[~good], effort)
    # A box around a few states that fail would fail whole. Those outside it go the direct way.
    if good.mean() < 0.9:
        raise _NoMap
    box = np.stack([sample[good].min(0), sample[good].max(0)])
    of_states = target.of_states()
    try:
        budget = effort.branch(min(BUDGET, 5 + 1e-4 * math.prod(x0.shape[:-1])))
        planned = planner.plan(courses, position, paces, box, of_states, budget)
    except (AccuracyError, MemoryError):
        raise _NoMap from None
    ys = chain.evaluate(planned.chain, x0)
    if target.observer is None:
        return ys, planned.error
    # The states' tolerance came from the observables' slopes. See that it was enough.
    near = chain.evaluate(planned.chain, sample[good].astype(target.dtype))
    values, first = target.read(np.asarray(near))[:, np.unique(position, return_index=True)[1]], 0
    error = target.tol * np.max(planned.error / of_states.tol)
    for course, reference in zip(courses, certified, strict=True):
        gap = (
            abs(values[:, first + course.checked] - reference.values[good]) + reference.doubt[good]
        )
        error, first = np.maximum(error, gap.max((0, 1))), first + len(course.times)
    if not (error <= 0.7 * target.tol).all():
        raise _NoMap
    return observe(target.observer, ys), error


@jax.jit
def _complete(ys: Array) -> Array:
    return jnp.isfinite(ys).all((-2, -1))


def _placed_like(array: np.ndarray, x0: Any) -> Array:
    """`array` on the devices of `x0`, and sharded along the same batch axes."""
    sharding = getattr(x0, "sharding", None)
    if isinstance(sharding, NamedSharding):
        spec = PartitionSpec(*tuple(sharding.spec)[: x0.ndim - 1])
        return jax.device_put(array, NamedSharding(sharding.mesh, spec))
    return jax.device_put(array, x0.device if getattr(x0, "committed", False) else None)
