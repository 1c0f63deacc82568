"""`solve` on concrete states: a sample first, then a polynomial, then the direct method."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._host import planning
from koopjax._maps.sampling import representatives
from koopjax._memory import is_viewable
from koopjax._ode.status import Status
from koopjax._problem.schedule import Timeline
from koopjax._progress import progress
from koopjax._solving import refusals
from koopjax._solving.clouds import memory
from koopjax._solving.clouds.cloud import Axes, Cloud, joined, placement, to_host
from koopjax._solving.clouds.search import Sample
from koopjax._solving.integrating import direct, finishing
from koopjax._solving.integrating.tolerance import Target, by_output
from koopjax._solving.mapping.plan import FEWEST_STATES
from koopjax._solving.planning.carrying import SAMPLE
from koopjax._solving.problem import OdeProblem
from koopjax._solving.solution import METHODS, Solution, arranged


class _Found(NamedTuple):
    fields: dict[str, Any]  # Those of the `Solution` that have the batch's axes.
    counts: dict[str, int]  # The states that each method served.
    error: np.ndarray  # (Q,)
    target: Target


def solve(
    problem: OdeProblem,
    parts: list[Any],
    batch: tuple[int, ...],
    tol: Any,
    method: str,
    throw: bool,
) -> Solution:
    """Solve the points that `parts` make side by side, once each is broadcast to the `batch`."""
    method = method if problem.options.check else "direct"  # No polynomial is trusted unchecked.
    count, (sharding, device) = math.prod(batch), placement(parts, batch)
    with jax.default_device(device or jax.default_device.value), np.errstate(all="ignore"):
        if count < FEWEST_STATES and (method in ("auto", "direct") or not count):
            found = _solve_few(problem, joined(parts, batch), batch, tol, throw)
            fields = jax.device_put(found.fields, device if sharding is None else sharding)
        else:
            with jax.debug_nans(False), jax.debug_infs(False):
                found = _solve_cloud(problem, Cloud.of(parts, batch), tol, method, throw)
            fields = found.fields
    counts = np.array([found.counts.get(name, 0) for name in METHODS])
    error = by_output(found.error[None], found.target, problem.shape[0], np)[0]
    error = error if counts.any() or not count else np.full_like(error, np.inf)
    error = error if problem.options.check else np.full_like(error, np.nan)
    summary = error if np.ndim(tol) == 1 else error.max(), found.target.tol[0]
    error, held = jax.device_put([np.asarray(a, problem.dtype) for a in summary])
    return Solution(error=error, tol=held, _counts=counts, **fields)


def _sample(problem: OdeProblem, points: np.ndarray, tol: Any, most: int, throw: bool) -> Sample:
    """Solve some finite points, and learn from them how to solve up to `most`."""
    stand_in = points if len(points) else np.ones((1, points.shape[1]))
    settings, solved = direct.calibrate(problem, stand_in, tol, max(most, 1))
    if throw and len(points) and solved.status.any():
        raise refusals.of_states(problem, points, settings, solved)
    return Sample(problem, points, settings, solved)


def _solve_few(
    problem: OdeProblem, points: np.ndarray, batch: tuple[int, ...], tol: Any, throw: bool
) -> _Found:
    rows = first = np.flatnonzero(np.isfinite(points).all(1))
    if throw and len(rows) < len(points):
        raise refusals.not_finite(points, problem.m)
    if len(rows) > 2 * SAMPLE:  # If fewer would be left, all go at once.
        first = np.random.default_rng(0).permutation(rows)
        first = first[representatives(points[first], SAMPLE)]
    with progress(finishing.INTEGRATING, len(rows)) as bar:
        sample = _sample(problem, points[first], tol, len(points), throw)
        solved = [(first, sample.solved)] if len(first) else []
        if len(rest := np.setdiff1d(rows, first)):
            bar.update(len(first))
            solved.append((rest, direct.integrate(problem, points[rest], sample.settings)))
    values, error = np.full((len(points), problem.width), np.nan), np.zeros(problem.width)
    status = np.full(len(points), Status.NOT_FINITE, np.int8)
    for rows, found in solved:
        if throw and found.status.any():
            raise refusals.of_states(problem, points[rows], sample.settings, found)
        values[rows], status[rows] = found.values, found.status
        error = np.maximum(error, found.error[found.status == Status.OK].max(0, initial=0))
    fields = _fields(problem, values.reshape(*batch, problem.width), status.reshape(batch), np)
    return _Found(fields, {"direct": int((status == 0).sum())}, error, sample.settings.target)


def _solve_cloud(problem: OdeProblem, cloud: Cloud, tol: Any, method: str, throw: bool) -> _Found:
    drawn = _finite_sample(problem, cloud, throw)

    def solve_sample() -> Sample:
        return _sample(problem, drawn[representatives(drawn, SAMPLE)], tol, len(cloud), throw)

    served, counts, error, status = None, {}, np.zeros(problem.width), None
    if method == "direct" or not len(drawn):
        sample = solve_sample()
    else:
        with planning():
            sample, served = memory.serve(cloud, drawn, problem, tol, method, solve_sample)
        if served is None and method != "auto" and throw:
            raise refusals.of_polynomial(*sample, method)
    if served is None:
        static = problem.width, problem.dtype
        (values, pending), is_finite = cloud.run(_untouched, static, None, cloud.points)
        if throw and not is_finite:
            raise refusals.not_finite(to_host(cloud.points), problem.m)
    else:
        values, pending, counts[served.found.method] = served.evaluated[:3]
        error = served.error
    if sum(counts.values()) < len(cloud):
        rest = finishing.finish(
            problem, cloud.points, pending, values, sample.settings, throw=throw
        )
        if rest.failures is not None:
            points, failed = rest.failures
            if (failed.status == Status.NOT_FINITE).any():
                raise refusals.not_finite(to_host(cloud.points), problem.m)
            raise refusals.of_states(problem, points, sample.settings, failed)
        values, status, counts["direct"] = rest[:3]
        error = np.maximum(error, rest.error)
    return _Found(
        _cloud_fields(problem, cloud, values, status), counts, error, sample.settings.target
    )


def _cloud_fields(problem: OdeProblem, cloud: Cloud, values: Array, status: Any) -> dict[str, Any]:
    is_ys = not problem.system.events  # The values then become `ys`, with no copy.
    if is_ys and is_viewable(values):  # XLA would copy them twice, to change their shape.
        status = np.zeros(len(cloud), np.int8) if status is None else np.asarray(status)
        views = np.asarray(values).reshape(*cloud.batch, -1), status.reshape(cloud.batch)
        device = values.device if values.committed else None
        return jax.device_put(_fields(problem, *views, np), device, may_alias=True)
    shared = problem.system, problem.timeline.t0, problem.timeline.ts
    return cloud.shaped(_fields_on_device, (problem.dtype,), shared, (values, status), is_ys)


def _finite_sample(problem: OdeProblem, cloud: Cloud, throw: bool) -> np.ndarray:
    """Points of the cloud, at random."""
    drawn = cloud.take(cloud.draw(FEWEST_STATES, 0))
    is_finite = np.isfinite(drawn).all(1)
    if throw and not is_finite.all():
        raise refusals.not_finite(to_host(cloud.points), problem.m)
    if np.count_nonzero(is_finite) < SAMPLE:  # They are so rare that they must be looked for.
        drawn = np.random.default_rng(0).permutation(to_host(cloud.points))
        is_finite = np.isfinite(drawn).all(1)
    return drawn[is_finite][:FEWEST_STATES]


def _untouched(width: int, dtype: np.dtype, axes: Axes, _: None, points: Array) -> tuple[Any, Any]:
    """Blank values, states that are all pending, and whether they are all finite."""
    arrays = jnp.zeros((len(points), width), dtype), jnp.ones(len(points), bool)
    return arrays, lax.pmin(jnp.isfinite(points).all().astype(np.int32), axes)


def _fields(problem: OdeProblem, values: Any, status: Any, xp: Any) -> dict[str, Any]:
    fields = arranged(problem, values, xp) | {"ok": status == 0, "status": status}
    return {name: xp.asarray(a) for name, a in fields.items()}


def _fields_on_device(dtype: np.dtype, shared: Any, arrays: Any) -> dict[str, Any]:
    (system, t0, ts), (values, status) = shared, arrays
    problem = OdeProblem(system, Timeline(t0, ts, None, None), dtype)  # type: ignore[arg-type]
    status = jnp.zeros(values.shape[:-1], np.int8) if status is None else status
    return _fields(problem, values, status, jnp)
