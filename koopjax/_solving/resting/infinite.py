"""`solve` with an infinite time among its outputs.

The finite times are solved as usual, the steady state is found apart, and the two are joined.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from koopjax._checks import is_traced, is_transformed, nan_unless, working_dtype
from koopjax._compiling import kept
from koopjax._ode.status import Status
from koopjax._problem import arguments
from koopjax._problem.inputs import Inputs
from koopjax._problem.jumps import as_jumps
from koopjax._problem.parameters import Layout
from koopjax._problem.system import System, capture_system
from koopjax._solving.integrating.tolerance import default_tolerance
from koopjax._solving.refusals import AccuracyError
from koopjax._solving.resting.steady import AutonomousMotion, Rest, Solve, settle
from koopjax._solving.solution import Solution
from koopjax._types import AnyArray, ArrayLike, Field, Params

# For each status of a motion with no steady state: its cause, and what to tell the user.
_REFUSALS = {
    Status.NOT_FINITE: ("singularity", "does not start from finite values"),
    Status.BLOW_UP: ("blow-up", "grows without bound"),
    Status.SINGULARITY: ("singularity", "meets a point where the field or an output is not finite"),
    Status.TOO_MANY_STEPS: ("steps", "needs steps too short ever to come to rest"),
    Status.ROUNDING: (
        "rounding",
        "is lost in rounding: the tolerance is too small, or its slowest rate is too small beside "
        "its fastest",
    ),
    Status.UNSETTLED: ("unsettled", "does not settle: it still oscillates or drifts"),
}


def is_asked(ts: ArrayLike) -> bool:
    """Return whether the times are known, and one of them is infinite."""
    return not is_traced(ts) and bool(np.isposinf(arguments.as_host("ts", ts)).any())


def solve(
    solve_finite: Solve,
    f: Field,
    x0: AnyArray,
    ts: ArrayLike,
    params: Params,
    options: dict[str, Any],
) -> Solution:
    """Solve for times `ts` of which some are infinite.

    `solve_finite` is the public `solve`, and `options` holds all its keywords. If there are jumps,
    the search for the steady state starts from the state after the last of them.
    """
    require_autonomous(inputs=options["inputs"], event=options["event"])
    if options["method"] not in ("auto", "direct"):
        raise ValueError("only the direct method finds steady states. Leave method out.")
    is_steady = np.isposinf(ts := arguments.as_host("ts", ts))
    t0 = arguments.as_timeline(np.where(is_steady, 0, ts), options["t0"])[1]
    parts = [] if is_steady.all() else [solve_finite(f, x0, ts[~is_steady], params, **options)]
    jumps = options["jumps"]
    if callable(jumps) and options["varying"]:
        require_autonomous(jumps=jumps)
    if len((jumps := as_jumps(jumps(params) if callable(jumps) else jumps, x0.shape[-1])).times):
        xp = jnp if is_traced(jumps, t0) else np
        last_jump = xp.maximum(jumps.times.max(), t0)[None]
        for_states = {"observables": None} | ({"tol": None} if options["observables"] else {})
        after_jumps = solve_finite(f, x0, last_jump, params, **options | for_states)
        steady = _steady_solution(solve_finite, f, after_jumps.ys[..., 0, :], params, options)
        steady = dataclasses.replace(steady, status=_first_failure([after_jumps, steady]))
    else:
        steady = _steady_solution(solve_finite, f, x0, params, options)
    # The steady state is the last of the joined outputs, so each infinite time takes index -1.
    return _joined([*parts, steady], np.where(is_steady, -1, np.cumsum(~is_steady) - 1))


def require_autonomous(**options: Any) -> None:
    """Raise a `ValueError` if any of these options is given, alone or in a list."""
    for name, option in options.items():
        if any(option if isinstance(option, list | tuple) else [option]):
            raise ValueError(
                f"an infinite time cannot go with {name}, which could disturb a state at rest at "
                "any later time. Solve until the last change, and go on from there without it."
            )


def _steady_solution(
    solve_finite: Solve, f: Field, x0: AnyArray, params: Params, options: dict[str, Any]
) -> Solution:
    """Return the steady states from `x0`, `(..., m)`, as a solution with one output time."""
    layout, m, dtype = Layout(params, options["varying"]), x0.shape[-1], working_dtype()
    per_state, parts, batch = arguments.as_varying(layout, options["varying"], x0.shape[:-1])
    system = capture_system(f, layout, m, Inputs([None]), per_state, options["observables"])
    tol = arguments.as_tolerance(options["tol"], system.k)
    broadcast = [
        jnp.broadcast_to(jnp.asarray(p, dtype), (*batch, p.shape[-1])) for p in (x0, *parts)
    ]
    points = jnp.concatenate(broadcast, -1)
    points = points.reshape(math.prod(batch), points.shape[-1])
    output_tol = None if tol is None else jnp.broadcast_to(tol, (system.k,))
    rest = outputs_at_rest(solve_finite, system, points, output_tol, throw=options["throw"])
    ok = rest.status == int(Status.OK)
    error, largest_tol = (
        jnp.where(ok[:, None], a, 0).max(0, initial=0) for a in (rest.error, rest.tol)
    )
    error = error if np.ndim(tol) == 1 else error.max()
    ys = rest.x.reshape(*batch, 1, system.k)
    result_dtype = arguments.result_dtype(x0)
    ys, error, largest_tol = (
        a.astype(result_dtype)
        for a in (ys, error, largest_tol if output_tol is None else output_tol)
    )
    return Solution(ys, ok.reshape(batch), error, largest_tol, rest.status.reshape(batch))


def outputs_at_rest(
    solve_finite: Solve, system: System, points: AnyArray, tol: AnyArray | None, *, throw: bool
) -> Rest:
    """Return the outputs at the steady state of each of the `points`, `(N, m + v)`.

    A point is an initial state followed by its per-state parameters, and `tol` is `(k,)` or None.
    The result's `x` holds the outputs. With `throw`, a point that has no steady state raises an
    `AccuracyError`, except under a transformation.
    """
    rest = _each_at_rest(solve_finite, system, points, tol)
    if throw and not is_transformed(rest) and np.any(rest.status):
        raise _refusal(rest, points[:, : system.m])
    return rest


@functools.partial(kept, static=1)
def _each_at_rest(solve_finite: Solve, system: System, points: Array, tol: Array | None) -> Rest:
    """Apply `_one_at_rest` to each of the `points`, in one compiled program."""
    of_point = functools.partial(_one_at_rest, solve_finite, system, tol)
    if len(points) > 1:
        return jax.vmap(of_point)(points)
    # A lone point needs no `vmap`. With no points, the sum is a dummy that gives the shapes.
    return jax.tree.map(lambda a: a[None][: len(points)], of_point(points.sum(0)))


def _one_at_rest(solve_finite: Solve, system: System, tol: Array | None, point: Array) -> Rest:
    """Return the outputs at the steady state of one point.

    With observables, the state settles to its default tolerance. Its error then passes through the
    observables' Jacobian, and must be within `tol`.
    """
    x0, per_state = point[: system.m], point[system.m :]
    tol = None if tol is None else tol.astype(point.dtype)
    if system.observer is None:
        return settle(solve_finite, AutonomousMotion(x0, system, per_state), tol)
    rest = settle(
        solve_finite,
        AutonomousMotion(x0, dataclasses.replace(system, observer=None), per_state),
        None,
    )
    observe = functools.partial(
        system.observe, per_state=per_state, t=jnp.full((), jnp.inf, point.dtype)
    )
    outputs = observe(rest.x)
    jacobian = jax.lax.stop_gradient(abs(jax.jacfwd(observe)(rest.x)))
    error, output_tol = (jnp.where(a > 0, jacobian * a, 0).sum(1) for a in (rest.error, rest.tol))
    output_tol = (
        jnp.maximum(output_tol, default_tolerance(point.dtype) * abs(outputs))
        if tol is None
        else tol
    )
    status = jnp.where((error <= output_tol).all(), int(Status.OK), int(Status.ROUNDING))
    status = jnp.where(jnp.isfinite(outputs).all(), status, int(Status.SINGULARITY))
    status = jnp.where(rest.status == int(Status.OK), status, rest.status).astype(np.int8)
    outputs = nan_unless(status == int(Status.OK), outputs)
    return rest._replace(x=outputs, status=status, error=error, tol=output_tol)


def _refusal(rest: Rest, x0: AnyArray) -> AccuracyError:
    """Return the error that explains why the first failed state has no steady state."""
    first = int(np.flatnonzero(rest.status)[0])
    cause, words = _REFUSALS[Status(int(rest.status[first]))]
    remedy = "Look at it over finite times"
    if x0.dtype == np.float32 and cause in ("rounding", "unsettled", "steps"):
        remedy = f"Float32 may be too coarse for its slow modes, so turn on x64. {remedy}"
        cause = "float32" if cause == "rounding" else cause
    return AccuracyError(
        f"no steady state was found: the motion from {np.asarray(x0[first])} {words}. It was "
        f"followed for a time of {float(rest.horizon[first]):.3g}. {remedy}, "
        "or pass throw=False to get NaN for such states.",
        cause=cause,
    )


def _first_failure(parts: list[Solution]) -> Array:
    """Return each state's first status among the `parts` that is not `OK`, or else `OK`."""
    statuses = (part.status for part in parts)
    return functools.reduce(lambda a, b: jnp.where(a == int(Status.OK), b, a), statuses)


def _joined(parts: list[Solution], order: np.ndarray) -> Solution:
    """Join the `parts` along time, and put their outputs in this `order`.

    A state that fails in one part fails in all.
    """
    status = _first_failure(parts)
    ok = status == int(Status.OK)
    ys = jnp.concatenate([part.ys for part in parts], -2)[..., order, :]
    error = functools.reduce(jnp.maximum, (part.error for part in parts))
    error = jnp.where(ok.any() | (ok.size == 0), error, jnp.inf)
    tol = functools.reduce(jnp.maximum, (part.tol for part in parts))
    counts = jnp.array([0, 0, 1]) * ok.sum(dtype=int)  # The last of the `METHODS` is "direct".
    return Solution(nan_unless(ok[..., None, None], ys), ok, error, tol, status, _counts=counts)
