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
from koopjax._problem.system import System
from koopjax._progress import progress
from koopjax._solving import refusals
from koopjax._solving.clouds import memory
from koopjax._solving.clouds.cloud import Axes, Cloud, joined, placement, to_host
from koopjax._solving.clouds.search import Sample
from koopjax._solving.integrating import direct, finishing
from koopjax._solving.integrating.tolerance import Target, by_output
from koopjax._solving.mapping.plan import FEWEST_STATES
from koopjax._solving.planning.request import SAMPLE
from koopjax._solving.problem import OdeProblem
from koopjax._solving.solution import METHODS, Solution, arranged
from koopjax._types import AnyArray, ArrayModule, Mask, Shape, Times


class _SolvedBatch(NamedTuple):
    """The solved states of a batch, from which a `Solution` is made."""

    fields: dict[str, Any]  # The fields of the `Solution` that have the batch's axes.
    counts: dict[str, int]  # How many states each method served.
    error: np.ndarray  # (Q,) Each value's largest error, among the states that are ok.
    target: Target


def solve(
    problem: OdeProblem,
    parts: list[Any],
    batch: Shape,
    tol: np.ndarray | None,
    method: str,
    throw: bool,
) -> Solution:
    """Solve the points that `parts` make side by side, once each is broadcast to the `batch`.

    `parts` are the initial states `(..., m)`, and then the per-state parameters. `tol`, `method`
    and `throw` are the checked arguments of `koopjax.solve`. The result is placed where the parts
    are.
    """
    method = method if problem.options.check else "direct"  # No polynomial is trusted unchecked.
    count, (sharding, device) = math.prod(batch), placement(parts, batch)
    with jax.default_device(device or jax.default_device.value), np.errstate(all="ignore"):
        if count < FEWEST_STATES and (method in ("auto", "direct") or not count):
            solved = _solve_few(problem, joined(parts, batch), batch, tol, throw=throw)
            fields = jax.device_put(solved.fields, device if sharding is None else sharding)
        else:
            with jax.debug_nans(False), jax.debug_infs(False):
                solved = _solve_cloud(problem, Cloud.of(parts, batch), tol, method, throw=throw)
            fields = solved.fields
    counts = np.array([solved.counts.get(name, 0) for name in METHODS])
    error = by_output(solved.error[None], solved.target, problem.shape[0], np)[0]
    error = error if counts.any() or not count else np.full_like(error, np.inf)
    error = error if problem.options.check else np.full_like(error, np.nan)
    summary = error if tol is not None and np.ndim(tol) == 1 else error.max(), solved.target.tol[0]
    error, tol_used = jax.device_put([np.asarray(a, problem.dtype) for a in summary])
    return Solution(error=error, tol=tol_used, _counts=counts, **fields)


def _sample(
    problem: OdeProblem, points: np.ndarray, tol: np.ndarray | None, max_states: int, *, throw: bool
) -> Sample:
    """Solve some finite points, and learn from them how to solve up to `max_states`.

    With no points, a stand-in is solved, since the result still needs a tolerance.
    """
    stand_in = points if len(points) else np.ones((1, points.shape[1]))
    settings, solved = direct.calibrate(problem, stand_in, tol, max(max_states, 1))
    if throw and len(points) and solved.status.any():
        raise refusals.of_states(problem, points, settings, solved)
    return Sample(problem, points, settings, solved)


def _solve_few(
    problem: OdeProblem, points: np.ndarray, batch: Shape, tol: np.ndarray | None, *, throw: bool
) -> _SolvedBatch:
    """Solve a batch that is too small for a polynomial, by the direct method on the host."""
    rows = sample_rows = np.flatnonzero(np.isfinite(points).all(1))
    if throw and len(rows) < len(points):
        raise refusals.not_finite(points, problem.m)
    if len(rows) > 2 * SAMPLE:  # A smaller batch is solved whole, as its own sample.
        sample_rows = np.random.default_rng(0).permutation(rows)
        sample_rows = sample_rows[representatives(points[sample_rows], SAMPLE)]
    with progress(finishing.INTEGRATING, len(rows)) as bar:
        sample = _sample(problem, points[sample_rows], tol, len(points), throw=throw)
        solved = [(sample_rows, sample.solved)] if len(sample_rows) else []
        if len(other_rows := np.setdiff1d(rows, sample_rows)):
            bar.update(len(sample_rows))
            solved.append(
                (other_rows, direct.integrate(problem, points[other_rows], sample.settings))
            )
    values, error = np.full((len(points), problem.width), np.nan), np.zeros(problem.width)
    status = np.full(len(points), Status.NOT_FINITE, np.int8)
    for rows, attempt in solved:
        if throw and attempt.status.any():
            raise refusals.of_states(problem, points[rows], sample.settings, attempt)
        values[rows], status[rows] = attempt.values, attempt.status
        error = np.maximum(error, attempt.error[attempt.status == Status.OK].max(0, initial=0))
    fields = _fields(problem, values.reshape(*batch, problem.width), status.reshape(batch), np)
    return _SolvedBatch(fields, {"direct": int((status == 0).sum())}, error, sample.settings.target)


def _solve_cloud(
    problem: OdeProblem, cloud: Cloud, tol: np.ndarray | None, method: str, *, throw: bool
) -> _SolvedBatch:
    """Solve a cloud by a polynomial where one serves, and its other states by the direct method."""
    drawn = _finite_sample(problem, cloud, throw=throw)

    # The sample is solved only on demand, since that of an earlier cloud may stand in for it.
    def solve_sample() -> Sample:
        return _sample(problem, drawn[representatives(drawn, SAMPLE)], tol, len(cloud), throw=throw)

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
        (values, pending), is_finite = cloud.run(_all_pending, static, None, cloud.points)
        if throw and not is_finite:
            raise refusals.not_finite(to_host(cloud.points), problem.m)
    else:
        # These are the fields `values`, `pending` and `served`, the count of states served.
        values, pending, counts[served.cloud_map.method] = served.evaluated[:3]
        error = served.error
    if sum(counts.values()) < len(cloud):
        finished = finishing.finish(
            problem, cloud.points, pending, values, sample.settings, throw=throw
        )
        if finished.failures is not None:
            points, failed = finished.failures
            if (failed.status == Status.NOT_FINITE).any():
                raise refusals.not_finite(to_host(cloud.points), problem.m)
            raise refusals.of_states(problem, points, sample.settings, failed)
        values, status, counts["direct"] = finished[:3]  # The third is the count that passed.
        error = np.maximum(error, finished.error)
    return _SolvedBatch(
        _cloud_fields(problem, cloud, values, status), counts, error, sample.settings.target
    )


def _cloud_fields(
    problem: OdeProblem, cloud: Cloud, values: Array, status: Array | None
) -> dict[str, Any]:
    """Return the fields of the `Solution` that have the batch's axes, on the cloud's devices.

    `values` are `(N, Q)`, and may be used up. `status` is None if a polynomial served every state.
    """
    is_ys = not problem.system.events  # The values then become `ys`, with no copy.
    if is_ys and is_viewable(values):  # XLA would copy them twice, to change their shape.
        on_host = np.zeros(len(cloud), np.int8) if status is None else np.asarray(status)
        views = np.asarray(values).reshape(*cloud.batch, -1), on_host.reshape(cloud.batch)
        device = values.device if values.committed else None
        return jax.device_put(_fields(problem, *views, np), device, may_alias=True)
    shared = problem.system, problem.timeline.t0, problem.timeline.ts
    return cloud.shaped(_fields_on_device, (problem.dtype,), shared, (values, status), donate=is_ys)


def _finite_sample(problem: OdeProblem, cloud: Cloud, *, throw: bool) -> np.ndarray:
    """Return up to `FEWEST_STATES` finite points of the cloud, drawn at random."""
    drawn = cloud.take(cloud.draw(FEWEST_STATES, seed=0))
    is_finite = np.isfinite(drawn).all(1)
    if throw and not is_finite.all():
        raise refusals.not_finite(to_host(cloud.points), problem.m)
    # Finite points are so rare that the whole cloud is searched for them.
    if np.count_nonzero(is_finite) < SAMPLE:
        drawn = np.random.default_rng(0).permutation(to_host(cloud.points))
        is_finite = np.isfinite(drawn).all(1)
    return drawn[is_finite][:FEWEST_STATES]


def _all_pending(
    width: int, dtype: np.dtype, axes: Axes, _: None, points: Array
) -> tuple[tuple[Array, Mask], Array]:
    """Return blank values and a mask with every state pending, as a program for `Cloud.run`.

    The summary says whether all the points are finite.
    """
    arrays = jnp.zeros((len(points), width), dtype), jnp.ones(len(points), bool)
    return arrays, lax.pmin(jnp.isfinite(points).all().astype(np.int32), axes)


def _fields(
    problem: OdeProblem, values: AnyArray, status: AnyArray, xp: ArrayModule
) -> dict[str, Any]:
    """Return a `Solution`'s per-state fields, from `values` `(..., Q)` and `status` `(...)`."""
    fields = arranged(problem, values, xp) | {"ok": status == 0, "status": status}
    return {name: xp.asarray(a) for name, a in fields.items()}


def _fields_on_device(
    dtype: np.dtype, shared: tuple[System, Array, Times], arrays: tuple[Array, Array | None]
) -> dict[str, Any]:
    """Return the result of `_fields` on one device, as a program for `Cloud.shaped`.

    An `OdeProblem` is no pytree, so `shared` holds the parts of it that are needed.
    """
    (system, t0, ts), (values, status) = shared, arrays
    problem = OdeProblem(system, Timeline(t0, ts, None, None), dtype)  # type: ignore[arg-type]
    status = jnp.zeros(values.shape[:-1], np.int8) if status is None else status
    return _fields(problem, values, status, jnp)
