"""`solve`: states, times and a tolerance in, trajectories out.

This file checks the arguments, and hands the problem on. States that are not real vectors go
through `forms.py` first. Then an infinite time goes to `resting/`, a call under a transformation to
`mapping/`, and a plain call to `clouds/`.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from koopjax._checks import as_real, is_traced, is_transformed, working_dtype
from koopjax._memory import require_room
from koopjax._problem import arguments, own_times
from koopjax._problem.events import EventOption
from koopjax._problem.jumps import JumpsOption
from koopjax._problem.parameters import Layout
from koopjax._solving import forms
from koopjax._solving.answers import in_batch, no_answer, solution_of, with_padding
from koopjax._solving.clouds import concrete
from koopjax._solving.clouds.own_times import solve_at_own_times
from koopjax._solving.mapping import clouds
from koopjax._solving.mapping.mapped import Answer
from koopjax._solving.planning import galerkin
from koopjax._solving.problem import OdeProblem, as_options, pose
from koopjax._solving.resting import infinite
from koopjax._solving.solution import METHODS, Solution
from koopjax._types import (
    AnyArray,
    ArrayLike,
    Field,
    InputsOption,
    Observable,
    Params,
    PyTree,
    Shape,
)


def solve(
    f: Field,
    x0: PyTree,
    ts: ArrayLike,
    params: Params = None,
    *,
    tol: PyTree = None,
    t0: ArrayLike = 0.0,
    inputs: InputsOption = None,
    observables: Observable | None = None,
    throw: bool = True,
    method: str = "auto",
    varying: Mapping[str, ArrayLike] | None = None,
    jumps: JumpsOption = None,
    event: EventOption = None,
    batch_dims: int | None = None,
    stiff: bool | None = None,
    check: bool = True,
) -> Solution:
    """Solve `dx/dt = f(x, params)` from one state or from millions, to a tolerance.

    A large cloud gets a polynomial where one pays, from the Koopman matrix or from integrated
    nodes. Other states are integrated one by one, implicitly if they are stiff. All this works
    under `jit`, `vmap` and differentiation too. There a failure is NaN, with `ok` false.

    Args:
        f: The field for one state, in `jax.numpy`. With `inputs` it is `f(x, params, u)`.
        x0: `(m,)` or `(..., m)` states at `t0`. A state may also be complex, a matrix or a pytree.
            The field, the events, the changes of `jumps`, `tol` and `ys` then have its form.
        ts: `(T,)` output times, in any order and on either side of `t0`. At `np.inf` the output is
            the steady state that the motion reaches. With `(..., T)` each state has its own times,
            and NaN is padding: that output is NaN, and the state is still `ok`.
        params: Any pytree, or `None`.
        tol: The largest absolute error allowed in the result: one number, or one for each
            component. The default is 1e-8 of each component's size in float64, 3e-4 in float32.
        t0: The time of the initial states, or `(...)` each state's own. The batch axes of `t0` and
            of `ts` broadcast against those of `x0`.
        inputs: A `Signal`, whose samples may be traced, or a function `u(t)`.
        observables: A function `g(x)`, `g(x, params)` or `g(x, params, t)`, whose `(k,)` values
            are returned in place of the state. `tol` then applies to them.
        throw: If false, a state that fails comes back as NaN, with `ok` false, and the rest go on.
        method: `"auto"`, or one of `"galerkin"`, `"map"` and `"direct"` to insist on it.
        varying: Each state's own values of some parameters, as `{name: values}`. The batch's axes
            come first, and broadcast against those of `x0`.
        jumps: A `Jumps`: changes that are added to the state at known times. Or a function of
            `params` that returns one.
        event: An `Event`, or a function `g(x)`, `g(x, params)` or `g(x, params, t)` that stops the
            state when it falls through zero, or a list of either.
        batch_dims: How many first axes of `x0` are the batch. By default that is all but the last
            of an array, and none of a pytree.
        stiff: By default each state gets the explicit method or the implicit one, as it needs.
            False compiles the explicit method alone, and True the implicit one.
        check: If false, each state is integrated once. `tol` steers that run, and nothing verifies
            it: `error` is NaN, `ok` says only that the run finished, and no polynomial is used.

    Raises:
        AccuracyError: If the tolerance cannot be met for some state, and `throw` is true.

    Example:
        >>> sol = solve(lambda x, rate: -rate * x, [2.0], [1.0], 0.5, tol=1e-4)
        >>> round(float(sol.ys[0, 0]), 3), sol.method
        (1.213, 'direct')
    """
    options = {"tol": tol, "t0": t0, "inputs": inputs, "observables": observables, "throw": throw}
    options |= {"method": method, "varying": varying, "jumps": jumps, "event": event}
    options |= {"stiff": stiff, "check": check}
    is_named_tuple = hasattr(x0, "_fields")
    if forms.is_vector(x0, batch_dims):
        try:
            return _solve_vectors(f, x0, ts, params, options)
        except AttributeError:  # A named tuple is an array, unless the field reads it by name.
            if not is_named_tuple:
                raise
    form, vectors = forms.form_of(x0, batch_dims, as_pytree=is_named_tuple)
    field, options = forms.on_vectors(form, f, options)
    solution = _solve_vectors(field, vectors, ts, params, options)
    return forms.in_form(form, solution, is_observed=observables is not None)


def _solve_vectors(f: Field, x0: Any, ts: Any, params: Params, options: dict[str, Any]) -> Solution:
    """Solve states that are real vectors. `options` holds the keyword arguments of `solve`.

    `x0` and `ts` are as the user gave them, and are checked here.
    """
    method, dtype = arguments.as_method(options["method"], METHODS), arguments.result_dtype(x0)
    x0 = as_real("x0", x0, dtype)
    if x0.ndim == 0 or x0.shape[-1] == 0:
        raise ValueError(
            f"x0 must have shape (m,) or (..., m), but its shape is {x0.shape}. For one state "
            "with one component, pass [x]."
        )
    choices, t0 = as_options(options["stiff"], options["check"]), options["t0"]
    has_own_times = own_times.are_own(ts, t0)
    shared_ts, shared_t0 = (None, None) if has_own_times else (ts, t0)
    x0 = arguments.failing_at_bad_times(x0, shared_ts, shared_t0, options["jumps"])
    if not has_own_times and infinite.is_asked(ts):
        return infinite.solve(solve, f, x0, ts, params, options)
    layout = Layout(params, options["varying"])
    per_state, parts, batch = arguments.as_varying(layout, options["varying"], x0.shape[:-1])
    if has_own_times:
        throw = options["throw"] and not is_transformed(x0, ts, params, options)
        ts = own_times.as_own_times(ts, t0, batch, throw=throw)
        x0, batch = _with_nan_where(x0, ts.is_undefined), ts.t0.shape
    posing_options = {
        name: options[name] for name in ("t0", "inputs", "jumps", "observables", "event")
    }
    problem = pose(f, x0.shape[-1], ts, layout, dtype, per_state=per_state, **posing_options)
    problem = dataclasses.replace(problem, options=choices)
    _require_usable(method, problem)
    tol = arguments.as_tolerance(options["tol"], problem.system.k)
    timeline, points = problem.timeline, [x0, *parts]
    drive = timeline.ts, timeline.t0, timeline.jumps, options["inputs"]
    if is_transformed(points, tol, problem.system, drive):
        solution = _solve_traced(problem, points, batch, tol, method)
        if has_own_times:
            return dataclasses.replace(solution, ys=with_padding(solution.ys, ts.is_padding))
        return dataclasses.replace(solution, ys=arguments.without_missing_times(solution.ys, ts))
    require_room((*batch, *problem.shape), dtype.itemsize)
    if has_own_times:
        return solve_at_own_times(problem, points, ts.is_padding, tol, throw=options["throw"])
    return concrete.solve(problem, points, batch, tol, method, throw=options["throw"])


def _require_usable(method: str, problem: OdeProblem) -> None:
    """Refuse a `method` that cannot serve this problem."""
    if method in ("auto", "direct"):
        return
    if not problem.options.check:
        raise ValueError(
            f"method={method!r} makes a polynomial, which cannot be trusted unchecked. Leave out "
            "either method or check=False."
        )
    if problem.timeline.has_own_times:
        raise ValueError(
            f"method={method!r} makes one polynomial for all the states, so they cannot have their "
            "own times. Leave method out."
        )
    if method == "galerkin":
        galerkin.require_applicable(problem)


def _with_nan_where(x0: AnyArray, fails: AnyArray) -> AnyArray:
    """Return the states `(..., m)`, with NaN in those that `fails` marks.

    The NaN is added and not multiplied in. If the batch shares one initial state, a product with
    NaN would poison the gradient in that state.
    """
    xp = jnp if is_traced(x0, fails) else np
    if not is_traced(fails) and not fails.any():
        return x0
    x0 = xp.broadcast_to(x0, np.broadcast_shapes(x0.shape, (*fails.shape, 1)))
    poison = xp.where(fails, np.nan, 0).astype(x0.dtype)
    return x0 + poison.reshape(*[1] * (x0.ndim - fails.ndim - 1), *fails.shape, 1)


def _solve_traced(
    problem: OdeProblem, parts: list[Any], batch: Shape, tol: AnyArray | None, method: str
) -> Solution:
    """Solve under a transformation, where a failure is NaN and not an exception.

    `parts` are the initial states and then the per-state parameters. Side by side they make the
    points, once each is broadcast to the `batch`.
    """
    k, dtype, count = problem.system.k, working_dtype(), math.prod(batch)
    if not count:
        return solution_of(problem, in_batch(no_answer(problem, jnp), batch), tol, jnp)

    def solve_batch(parts: list[Array], tol: AnyArray | None, times: dict[str, Any]) -> Answer:
        """Solve all the points. `times` holds those of `ts` and `t0` that are traced."""
        timeline = dataclasses.replace(problem.timeline, **times)
        posed = dataclasses.replace(problem, timeline=timeline)
        per_point = [jnp.broadcast_to(jnp.asarray(p, dtype), (*batch, p.shape[-1])) for p in parts]
        per_point = [part.reshape(count, part.shape[-1]) for part in per_point]
        # The states and their own parameters stay apart, since perhaps only one of the two is being
        # differentiated.
        per_state = jnp.concatenate([lax.stop_gradient(per_point[0][:, :0]), *per_point[1:]], 1)
        x = _with_nan_where(per_point[0], posed.undefined_states())
        job = posed.job(np.empty((0, 0)), None, interpolate=True)._replace(x=x, per_state=per_state)
        tol = None if tol is None else jnp.broadcast_to(jnp.asarray(tol, dtype), (1, k))
        stops = posed.schedule(interpolate=False)
        answer = clouds.solve(job, stops, tol, posed.dtype, method, posed.operator_times)
        return in_batch(answer, batch)

    times = {"ts": problem.timeline.ts, "t0": problem.timeline.t0}
    times = {name: value for name, value in times.items() if is_traced(value)}
    mesh = jax.typeof(parts[0]).sharding.mesh if is_traced(parts[0]) else None
    if mesh is not None and mesh.explicit_axes:
        # On explicit mesh axes, JAX wants a sharding for every ambiguous operation. So the axes are
        # made automatic inside, and only the results' shardings are stated.
        spec = PartitionSpec(*tuple(jax.typeof(parts[0]).sharding.spec)[:-1])
        # The values and the statuses are sharded like the batch. The three summaries are not.
        specs = Answer(spec, spec, *[PartitionSpec()] * 3)  # type: ignore[arg-type]
        with jax.sharding.use_abstract_mesh(mesh):
            answer = jax.sharding.auto_axes(solve_batch, out_sharding=specs)(parts, tol, times)
    else:
        answer = solve_batch(parts, tol, times)
    return solution_of(problem, answer, tol, jnp)
