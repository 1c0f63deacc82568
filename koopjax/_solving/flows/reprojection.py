"""`flow(x0, params)`: a flow map's states at other parameters, pure and differentiable.

For a large batch the nodes are integrated again and projected. The polynomial is used if it fits
the nodes that were held back. Otherwise, and for a small batch, the states are integrated.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._checks import working_dtype
from koopjax._compiling import outside_traces
from koopjax._host import planning
from koopjax._maps import chain as chains
from koopjax._maps.chain import Chain
from koopjax._maps.domain import Frame
from koopjax._maps.projection import Budget, node_count, project
from koopjax._ode.job import shared
from koopjax._ode.status import Status
from koopjax._polynomials import batching
from koopjax._polynomials.indices import Terms, as_terms
from koopjax._polynomials.legendre import host_lift
from koopjax._problem.parameters import Layout
from koopjax._solving.integrating import direct, traced
from koopjax._solving.planning.staging import Request
from koopjax._solving.problem import Problem

_FEWEST_STATES = 2**13  # With fewer, the nodes would be much of the work.
_LARGEST = 1000  # Terms.
_SECONDS = 2.0
_NUDGE = 0.02  # Of each parameter, or of 1 for one that is zero.
_SPARE = 0.02  # The basis is chosen for this share of the tolerance, so that it serves nearby too.
_LIMIT = 0.5  # The share of the tolerance that the polynomial may use on its nodes.


class Projector(NamedTuple):
    terms: Terms
    nodes: np.ndarray  # (N, D)
    lifted: np.ndarray  # (N, n)
    matrix: np.ndarray  # (n, N) It has zeros for the nodes that are held back.


@jax.tree_util.register_static
class Reprojection:
    """Holds the field as it was captured when the map was planned."""

    def __init__(self, request: Request, layout: Layout, is_single: bool) -> None:
        self._request, self._layout = request, layout
        self._can_project = is_single and not request.domain.flat.any()
        self._compiled = jax.jit(self._evaluate)

    def __call__(self, planned: Chain, frame: Frame | None, x0: Any, params: Any) -> Array:
        return self._compiled(planned, frame, x0, self._layout.arrays_of(params))

    def _evaluate(self, planned: Chain, frame: Frame | None, x0: Array, numbers: Any) -> Array:
        x0 = x0.astype(jnp.result_type(x0, planned.table))
        y = x0 if frame is None else frame(x0)
        low, high = jnp.expand_dims(planned.limits, range(1, x0.ndim)).astype(x0.dtype)
        inside = ((y >= low) & (y <= high)).all(-1, keepdims=True)

        def one_by_one(wanted: Any) -> Array:
            points = jnp.where(inside & wanted, x0, jnp.nan)
            values = batching.keep_sharding(self._integrated, numbers, points).astype(x0.dtype)
            values += chains.spoil_tangents(jnp.where(inside, 0, jnp.nan).astype(x0.dtype), x0)
            return values.reshape(*x0.shape[:-1], *planned.table.shape[:2])

        many = self._can_project and math.prod(x0.shape[:-1]) >= _FEWEST_STATES
        projector = outside_traces(lambda: self._projector) if many else None
        if projector is None:
            return one_by_one(True)
        product = functools.partial(jnp.matmul, precision="highest")
        values = self._integrated(numbers, jnp.asarray(projector.nodes))
        complete = jnp.isfinite(values).all()
        values = jnp.where(complete, values, 0)
        # An offset would leak into every coefficient through rounding: take it out first.
        offset = lax.stop_gradient(values.mean(0, keepdims=True))
        rows = product(projector.matrix, values - offset)
        misfit = abs(product(projector.lifted, rows) + offset - values)
        fits = complete & (misfit <= _LIMIT * self._request.settings.target.columns).all()
        rows = rows.at[:1].add(offset / projector.lifted[0, 0])
        table = rows.T.reshape(*planned.table.shape[:2], -1).astype(planned.table.dtype)
        polynomial = dataclasses.replace(planned, terms=projector.terms, table=table)
        return lax.cond(
            fits, lambda: chains.evaluate(polynomial, x0, frame), lambda: one_by_one(~fits)
        )

    def _integrated(self, numbers: Any, points: Array) -> Array:
        """The values `(..., Q)` of points `(..., D)`."""
        problem, settings = self._request.problem, self._request.settings
        flat = points.reshape(-1, points.shape[-1])
        if not len(flat):
            return jnp.zeros((*points.shape[:-1], problem.width), points.dtype)
        job = problem.job(flat, None, True)
        job = job._replace(system=dataclasses.replace(job.system, numbers=shared(numbers)))
        tol = settings.target.tol.astype(working_dtype())
        found = traced.integrate(job, problem.schedule(False), tol, problem.dtype)
        return found.values.reshape(*points.shape[:-1], problem.width)

    @functools.cached_property
    def _projector(self) -> Projector | None:
        """A basis for the planned parameters and for nudged ones, which wake any dormant term."""
        problem, domain, settings = self._request[:3]
        z = domain.sample(node_count(_LARGEST, domain.dimension), 0)
        points = domain.states(domain.coordinates(z))

        def carry(rows: slice) -> np.ndarray:
            both = [
                direct.integrate(p, points[rows], settings) for p in (problem, _nudged(problem))
            ]
            good = all((found.status == Status.OK).all() for found in both)
            return np.hstack([found.run.values for found in both]) * (1 if good else np.nan)

        with planning():
            tol, seconds = (
                np.tile(_SPARE * settings.target.columns[0], 2),
                2 * self._request.node_seconds,
            )
            found = project(z, carry, tol, Budget(_SECONDS), seconds, _LARGEST, prune=False)
            if found is None or found.excess * _SPARE > _LIMIT:
                return None
            lifted = host_lift(z[: found.nodes].T, found.indices).T
            matrix = np.linalg.pinv(
                lifted * (np.arange(found.nodes) % 5 != 3)[:, None], rcond=1e-13
            )
        arrays = (a.astype(working_dtype()) for a in (points[: found.nodes], lifted, matrix))
        return Projector(as_terms(found.indices), *arrays)


def _nudged(problem: Problem) -> Problem:
    def nudge(number: np.ndarray) -> np.ndarray:
        if number.dtype.kind != "f":
            return number
        return np.asarray(number + _NUDGE * np.where(number == 0, 1, number), number.dtype)

    numbers = tuple(map(nudge, problem.system.numbers))
    return dataclasses.replace(problem, system=dataclasses.replace(problem.system, numbers=numbers))
