"""A flow map's polynomial at other parameters, pure and differentiable.

Its nodes are carried again, by the paper's operator if that made the map, and projected. The result
says whether it matches the integrator. When it is differentiated, so must its derivatives.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from koopjax._checks import working_dtype
from koopjax._galerkin import legs
from koopjax._maps.projection import Budget
from koopjax._ode.job import shared
from koopjax._solving.integrating import traced
from koopjax._solving.planning import planner, slopes
from koopjax._solving.planning.carrying import SAMPLE, Request
from koopjax._solving.planning.galerkin import Series
from koopjax._solving.planning.planner import LIMIT, Projector, Task
from koopjax._solving.problem import Problem

_LARGEST = 1000  # Terms.
_SECONDS = 2.0
_NUDGE = 0.02  # Of each parameter, or of 1 for one that is zero.
_DIRECTIONS = 16  # In which derivatives are checked. More parameters than that share them.


def plan(request: Request) -> Projector | None:
    """A basis for the values, and for their slopes as all the parameters are nudged.

    That wakes any term that is dormant, because its parameter is zero.
    """
    here, there = request.carried(), request._replace(problem=_nudged(request.problem)).carried()

    def with_slopes(points: np.ndarray) -> np.ndarray:
        values = here.values(points)
        return np.hstack([values, there.values(points) - values])

    tol = request.settings.target.columns[0]
    carried = here._replace(values=with_slopes, seconds=2 * here.seconds)
    task = Task(request.domain, carried, np.r_[tol, tol], goal=_NUDGE * LIMIT / 2)
    task = task._replace(largest=_LARGEST, prune=False)
    found = planner.plan(task, Budget(_SECONDS), planner.unchecked).result
    return found and planner.projector(found, request.domain)


def _nudged(problem: Problem) -> Problem:
    def nudge(number: np.ndarray) -> np.ndarray:
        if number.dtype.kind != "f":
            return number
        return np.asarray(number + _NUDGE * np.where(number == 0, 1, number), number.dtype)

    numbers = tuple(map(nudge, problem.system.numbers))
    return dataclasses.replace(problem, system=dataclasses.replace(problem.system, numbers=numbers))


def integrated(request: Request, numbers: Any, points: Array) -> Array:
    """The values `(..., Q)` of points `(..., D)`, at the parameters that have these `numbers`."""
    problem, flat = request.problem, points.reshape(-1, points.shape[-1])
    if not len(flat):
        return jnp.zeros((*points.shape[:-1], problem.width), points.dtype)
    job = problem.job(flat, None, True)
    job = job._replace(system=dataclasses.replace(job.system, numbers=shared(numbers)))
    tol = request.settings.target.tol.astype(working_dtype())
    found = traced.integrate(job, problem.schedule(False), tol, problem.dtype)
    return found.values.reshape(*points.shape[:-1], problem.width)


def _by_operator(problem: Problem, series: Series, numbers: Any, points: Array) -> Array:
    """`H exp(K t) L(x)`, as `integrated` gives the values."""
    system, box = (
        dataclasses.replace(problem.system, numbers=numbers),
        series.box.astype(points.dtype),
    )
    order, context = int(series.indices.max()), problem.schedule(True).segments.context[0, 0]
    grid, zero = legs.grid(box, order), jnp.zeros((), points.dtype)
    rates = jax.vmap(lambda x: system.rate(x[: problem.m], x[problem.m :], context, zero))(grid)
    cut = legs.cut(problem.timeline.ts - problem.timeline.t0, 1)
    rows = legs.series(rates, box, order, cut.since)
    return legs.carry(rows, box, order, cut, points).reshape(len(points), -1)


def _projected(
    request: Request, projector: Projector, series: Series | None, numbers: Any
) -> tuple[Array, Array, Array]:
    """The coefficients `(n, Q)`, the integrator's values at some nodes, and the errors there."""
    nodes, lifted, matrix = (jnp.asarray(a, working_dtype()) for a in projector[1:])
    product = functools.partial(jnp.matmul, precision="highest")
    if series is None:
        values = truth = integrated(request, numbers, nodes)
    else:
        values = _by_operator(request.problem, series, numbers, nodes)
        truth = integrated(request, numbers, nodes[:SAMPLE])
    is_complete = jnp.isfinite(values).all()
    values = jnp.where(is_complete, values, 0)
    # An offset would leak into every coefficient through rounding: take it out first.
    offset = lax.stop_gradient(values.mean(0, keepdims=True))
    rows = product(matrix, values - offset)
    errors = product(lifted[: len(truth)], rows) + offset - truth
    return rows.at[:1].add(offset / lifted[0, 0]), truth, jnp.where(is_complete, errors, jnp.nan)


def coefficients(
    request: Request, projector: Projector, series: Series | None, numbers: Any
) -> tuple[Array, Array]:
    """Those of the `projector`'s terms, `(n, Q)`, and whether they pass the check."""
    tol = request.settings.target.columns.astype(working_dtype())
    sizes = np.resize(request.sizes, tol.shape).astype(tol.dtype)

    @jax.custom_jvp
    def checked(numbers: Any) -> tuple[Array, Array]:
        rows, _, errors = _projected(request, projector, series, numbers)
        return rows, (abs(errors) <= LIMIT * tol).all()

    @functools.partial(checked.defjvp, symbolic_zeros=True)
    def checked_jvp(primals: Any, tangents: Any) -> Any:
        moves = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
        moving = {i: primals[0][i] for i in moves}

        def of_moving(moving: dict[int, Array]) -> tuple[Array, Array, Array]:
            numbers = tuple(moving.get(i, number) for i, number in enumerate(primals[0]))
            return _projected(request, projector, series, numbers)

        (rows, _, errors), linear = jax.linearize(of_moving, moving)
        _, truth, slope_errors = jax.vmap(linear)(_directions(moving))
        allowed = LIMIT * slopes.tolerance(truth, tol[None], sizes[None], jnp)
        fits = (abs(errors) <= LIMIT * tol).all() & (abs(slope_errors) <= allowed).all()
        fits &= ~is_differentiated(moving)  # Only the integrator checks second derivatives.
        return (rows, fits), (linear(moves)[0], _no_change(fits))

    return checked(tuple(numbers))


def _directions(numbers: dict[int, Array]) -> dict[int, Array]:
    """Moves of each parameter by its own size, or by 1 if it is zero, along a new first axis."""
    ends = np.cumsum([0, *(number.size for number in numbers.values())])
    count, directions = max(min(int(ends[-1]), _DIRECTIONS), 1), {}
    for first, (i, number) in zip(ends, numbers.items(), strict=False):
        is_moved = (first + np.arange(number.size)) % count == np.arange(count)[:, None]
        size = lax.stop_gradient(jnp.where(number == 0, 1, number))
        directions[i] = jnp.where(is_moved.reshape(count, *number.shape), size[None], 0)
    return directions


@jax.custom_jvp
def is_differentiated(arrays: Any) -> Array:
    """Whether a derivative in any of the arrays is being taken."""
    return jnp.zeros((), bool)


@functools.partial(is_differentiated.defjvp, symbolic_zeros=True)
def _is_differentiated_jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
    moves = any(not isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents))
    answer = is_differentiated(*primals) | moves
    return answer, _no_change(answer)


def _no_change(flag: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(flag).to_tangent_aval())
