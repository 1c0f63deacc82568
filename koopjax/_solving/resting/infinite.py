"""`solve` with an infinite time among its outputs: the finite ones, joined to the steady state."""

import dataclasses
import functools
import math
from collections.abc import Callable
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
from koopjax._solving.resting.steady import Motion, Rest, Solve, settle
from koopjax._solving.solution import Solution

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


def is_asked(ts: Any) -> bool:
    """Whether the times are known, and one of them is infinite."""
    return not is_traced(ts) and bool(np.isposinf(arguments.as_host("ts", ts)).any())


def solve(
    finite: Solve, f: Callable[..., Any], x0: Any, ts: Any, params: Any, options: dict[str, Any]
) -> Solution:
    """`finite` is `solve` itself, and `options` are all its keywords."""
    require_autonomous(inputs=options["inputs"], event=options["event"])
    if options["method"] not in ("auto", "direct"):
        raise ValueError("only the direct method finds steady states. Leave method out.")
    is_steady = np.isposinf(ts := arguments.as_host("ts", ts))
    t0 = arguments.as_timeline(np.where(is_steady, 0, ts), options["t0"])[1]
    parts = [] if is_steady.all() else [finite(f, x0, ts[~is_steady], params, **options)]
    jumps = options["jumps"]
    if callable(jumps) and options["varying"]:
        require_autonomous(jumps=jumps)
    if len((jumps := as_jumps(jumps(params) if callable(jumps) else jumps, x0.shape[-1])).times):
        xp = jnp if is_traced(jumps, t0) else np
        last = xp.maximum(jumps.times.max(), t0)[None]
        states = {"observables": None} | ({"tol": None} if options["observables"] else {})
        dosed = finite(f, x0, last, params, **options | states)
        steady = _steady(finite, f, dosed.ys[..., 0, :], params, options)
        steady = dataclasses.replace(steady, status=_first_failure([dosed, steady]))
    else:
        steady = _steady(finite, f, x0, params, options)
    return _joined([*parts, steady], np.where(is_steady, -1, np.cumsum(~is_steady) - 1))


def require_autonomous(**options: Any) -> None:
    """Refuse any of these options that is given, alone or in a list."""
    for name, given in options.items():
        if any(given if isinstance(given, list | tuple) else [given]):
            raise ValueError(
                f"an infinite time cannot go with {name}, which could disturb a state at rest at "
                "any later time. Solve until the last change, and go on from there without it."
            )


def _steady(
    finite: Solve, f: Callable[..., Any], x0: Any, params: Any, options: dict[str, Any]
) -> Solution:
    """With one output time."""
    layout, m, dtype = Layout(params, options["varying"]), x0.shape[-1], working_dtype()
    own, parts, batch = arguments.as_varying(layout, options["varying"], x0.shape[:-1])
    system = capture_system(f, layout, m, Inputs([None]), own, options["observables"])
    tol = arguments.as_tolerance(options["tol"], system.k)
    wide = [jnp.broadcast_to(jnp.asarray(p, dtype), (*batch, p.shape[-1])) for p in (x0, *parts)]
    points = jnp.concatenate(wide, -1)
    points = points.reshape(math.prod(batch), points.shape[-1])
    each = None if tol is None else jnp.broadcast_to(tol, (system.k,))
    rest = outputs_at_rest(finite, system, points, each, throw=options["throw"])
    ok = rest.status == int(Status.OK)
    error, held = (jnp.where(ok[:, None], a, 0).max(0, initial=0) for a in (rest.error, rest.tol))
    error = error if np.ndim(tol) == 1 else error.max()
    ys = rest.x.reshape(*batch, 1, system.k)
    result = arguments.result_dtype(x0)
    ys, error, held = (a.astype(result) for a in (ys, error, held if each is None else each))
    return Solution(ys, ok.reshape(batch), error, held, rest.status.reshape(batch))


def outputs_at_rest(finite: Solve, system: System, points: Any, tol: Any, *, throw: bool) -> Rest:
    """For each point: an initial state, followed by its own parameters."""
    rest = _each_at_rest(finite, system, points, tol)
    if throw and not is_transformed(rest) and np.any(rest.status):
        raise _refusal(rest, points[:, : system.m])
    return rest


@functools.partial(kept, static=1)
def _each_at_rest(finite: Solve, system: System, points: Array, tol: Any) -> Rest:
    one = functools.partial(_one_at_rest, finite, system, tol)
    if len(points) > 1:
        return jax.vmap(one)(points)
    # With no states there is still one to follow, which gives the shapes.
    return jax.tree.map(lambda a: a[None][: len(points)], one(points.sum(0)))


def _one_at_rest(finite: Solve, system: System, tol: Any, point: Array) -> Rest:
    x0, own = point[: system.m], point[system.m :]
    tol = None if tol is None else tol.astype(point.dtype)
    if system.observer is None:
        return settle(finite, Motion(x0, system, own), tol)
    rest = settle(finite, Motion(x0, dataclasses.replace(system, observer=None), own), None)
    observe = functools.partial(system.observe, own=own, t=jnp.full((), jnp.inf, point.dtype))
    outputs = observe(rest.x)
    slopes = jax.lax.stop_gradient(abs(jax.jacfwd(observe)(rest.x)))
    error, held = (jnp.where(a > 0, slopes * a, 0).sum(1) for a in (rest.error, rest.tol))
    held = jnp.maximum(held, default_tolerance(point.dtype) * abs(outputs)) if tol is None else tol
    status = jnp.where((error <= held).all(), int(Status.OK), int(Status.ROUNDING))
    status = jnp.where(jnp.isfinite(outputs).all(), status, int(Status.SINGULARITY))
    status = jnp.where(rest.status == int(Status.OK), status, rest.status).astype(np.int8)
    outputs = nan_unless(status == int(Status.OK), outputs)
    return rest._replace(x=outputs, status=status, error=error, tol=held)


def _refusal(rest: Rest, x0: Array) -> AccuracyError:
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
    statuses = (part.status for part in parts)
    return functools.reduce(lambda a, b: jnp.where(a == int(Status.OK), b, a), statuses)


def _joined(parts: list[Solution], order: np.ndarray) -> Solution:
    """The outputs of all the `parts`, in this `order`. A state that fails in one fails in all."""
    status = _first_failure(parts)
    ok = status == int(Status.OK)
    ys = jnp.concatenate([part.ys for part in parts], -2)[..., order, :]
    error = functools.reduce(jnp.maximum, (part.error for part in parts))
    error = jnp.where(ok.any() | (ok.size == 0), error, jnp.inf)
    tol = functools.reduce(jnp.maximum, (part.tol for part in parts))
    counts = jnp.array([0, 0, 1]) * ok.sum(dtype=int)
    return Solution(nan_unless(ok[..., None, None], ys), ok, error, tol, status, _counts=counts)
