"""The polynomial method for one cloud, as one loop around one compiled integrator.

Each pass gives the integrator one block of states. The guides, and the states that go direct, get
rounds of two runs until each has its verdict. A node or a state of the check needs only one run:
the guides vouch for the integrator's settings, and the polynomial is a second opinion on each.
`growth` describes the stages.

Derivatives ride along as further values, which are interpolated and checked like the others.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from koopjax._ode import batch, methods
from koopjax._ode.job import Job
from koopjax._ode.status import IDLE, Status
from koopjax._polynomials import interpolation
from koopjax._polynomials.interpolation import Interpolant
from koopjax._problem.schedule import Schedule
from koopjax._solving.integrating import pairs
from koopjax._solving.integrating.comparison import AGAIN
from koopjax._solving.integrating.pairs import Attempt
from koopjax._solving.integrating.tolerance import by_output
from koopjax._solving.mapping import guiding, koopman
from koopjax._solving.mapping.growth import Growth, Stage, after_guides, after_probes, next_probes
from koopjax._solving.mapping.guiding import Guides
from koopjax._solving.mapping.plan import MOST_AXES, Plan
from koopjax._solving.mapping.region import survey

_Store = TypeVar("_Store")

Keep = Callable[[_Store, Array, Attempt], _Store]
"""Adds a block of integrated states to a store. It gets their positions in the cloud, which are
past its end for the places in the block that hold no state."""


class Outcome(NamedTuple, Generic[_Store]):
    polynomial: Interpolant  # Of the values and slopes, `(1 + C, Q)`. It has no terms if it failed.
    z: Array  # (A, N) The states in its unit cube.
    is_mapped: Array  # (N,) The states that it serves. The others were given to the store.
    error: Array  # (k,) The largest in each output, among the states that are ok.
    tol: Array  # (k,) The largest tolerance that any of them was held to.
    counts: Array  # (3,) The states that each of the `METHODS` served.
    store: _Store


class _Loop(NamedTuple, Generic[_Store]):
    growth: Growth
    guides: Guides
    series: Array | None  # See `koopman.series`. None if the plan has no operator.
    largest: Array  # (2, k) The `error` and the `tol` of the states that went direct...
    counts: Array  # (2,) ...how many those are, and how many of them are ok.
    store: _Store


def search(
    dtype: np.dtype,
    plan: Plan,
    job: Job,
    dense: Schedule | None,
    tol: Array | None,
    directions: Sequence[Job],
    keep: Keep[_Store],
    store: _Store,
) -> Outcome[_Store]:
    """Find a polynomial for the states of `job`, and integrate those that it cannot serve.

    All the states must share the `directions`. The other arguments are those of
    `pairs.until_judged`. No transformation may reach this function.
    """
    count, m = batch.state_count(job), job.system.m
    # Without the barrier, XLA would spend many seconds on folding states that are constants.
    parts = lax.optimization_barrier((job.x, job.own))
    points = jnp.concatenate([jnp.broadcast_to(a, (count, a.shape[1])).T for a in parts])
    cloud = survey(points, plan.edges)

    def job_at(points: Array) -> Job:
        return job._replace(x=points[:m].T, own=points[m:].T)

    def next_block(growth: Growth) -> Array:
        """The positions of the guides, or of the next states that go direct."""
        places = growth.done + jnp.arange(plan.block, dtype=np.int32)
        guides = cloud.guides.take(places, mode="fill", fill_value=count)
        outliers = cloud.outliers.take(places, mode="fill", fill_value=count)
        direct = jnp.where(growth.polynomial.blocks > 0, outliers, places)
        return jnp.where(growth.stage == Stage.GUIDES, guides, direct)

    def one_pass(loop: _Loop) -> _Loop:
        # Both a block and the probes are made ready, and the stage says which are integrated.
        growth, guides = loop.growth, loop.guides
        is_guiding, is_direct = growth.stage == Stage.GUIDES, growth.stage == Stage.DIRECT
        rows, probes = next_block(growth), next_probes(plan, growth, points, cloud)
        block, singles = job_at(points.take(rows, axis=1, mode="clip")), job_at(probes.points)
        is_run = probes.is_new & (growth.stage != Stage.OPERATOR)
        singles = singles._replace(control=guiding.single_runs(guides, is_run))
        work = _Work(is_guiding | is_direct, block, rows < count, singles, guides.stiff)
        attempt, truth = _integrated(dtype, work, dense, tol, directions)

        # The probes' values, from the integrator or the operator, extend or check the polynomial.
        truth, series = truth[: probes.z.shape[1]], loop.series
        if series is not None:
            is_operator = growth.stage == Stage.OPERATOR
            nodes = job_at(probes.points[:, : len(truth)])
            assemble = functools.partial(koopman.series, plan, nodes, directions, guides.box)
            series = lax.cond(is_operator & (growth.done == 0), assemble, lambda: loop.series)
            carry = functools.partial(koopman.carried, plan, nodes, directions, guides, series)
            truth = lax.cond(is_operator, carry, lambda: truth)
        growth = after_probes(dtype, plan, growth, guides, probes, truth)

        # A block's states become the guides, or else go into the store.
        guides = lax.cond(is_guiding, lambda: guiding.guides_of(block, attempt), lambda: guides)
        growth = growth._replace(
            stage=jnp.where(is_guiding, after_guides(plan, guides), growth.stage),
            done=growth.done + plan.block * is_direct.astype(np.int32),
        )
        rows = jnp.where(is_direct, rows, count)
        loop = _with_direct(loop, job, attempt, rows < count)
        store = keep(loop.store, rows, attempt)
        return loop._replace(growth=growth, guides=guides, series=series, store=store)

    def is_unfinished(loop: _Loop) -> Array:
        return (loop.growth.stage != Stage.DIRECT) | (next_block(loop.growth)[0] < count)

    def shapes_of_guides() -> Guides:
        block = job_at(points[:, cloud.guides])
        return guiding.guides_of(block, pairs.untried(dtype, block, tol, directions))

    guides = jax.tree.map(jnp.zeros_like, jax.eval_shape(shapes_of_guides))
    room = jnp.zeros((plan.terms, *guides.tol.shape), points.dtype)
    dimension = cloud.region.dimension
    growth = Growth(
        stage=jnp.where(dimension <= MOST_AXES, np.int32(Stage.GUIDES), np.int32(Stage.DIRECT)),
        done=jnp.int32(0),
        polynomial=interpolation.zero(dimension, len(cloud.z), room),
        by_operator=jnp.zeros((), bool),
        error=guides.tol[0],
    )
    nothing = jnp.zeros((2, job.system.k), points.dtype), jnp.zeros(2, np.int32)
    series = None if plan.operator_order is None else koopman.blank_series(plan, job, directions)
    last = lax.while_loop(is_unfinished, one_pass, _Loop(growth, guides, series, *nothing, store))

    growth, serves = last.growth, last.growth.polynomial.blocks > 0
    of_mapped = jnp.stack([growth.error + last.guides.error, last.guides.tol[0]])
    of_mapped = of_mapped.reshape(2, -1, job.system.k).max(1)
    error, held = jnp.maximum(last.largest, jnp.where(serves, of_mapped, 0))
    served = count - last.counts[0]
    by_operator = jnp.where(growth.by_operator, served, 0)
    counts = jnp.stack([by_operator, served - by_operator, last.counts[1]])
    polynomial = interpolation.without_spare_terms(growth.polynomial)
    return Outcome(polynomial, cloud.z, cloud.inside & serves, error, held, counts, last.store)


class _Work(NamedTuple):
    """What one pass gives the integrator: rounds for a block, or else one run of each probe."""

    takes_block: Array
    block: Job
    is_used: Array  # (block,) Which places in the block hold a state.
    singles: Job  # The probes, with their control.
    are_stiff: Array  # Whether the probes take the implicit method.


def _integrated(
    dtype: np.dtype,
    work: _Work,
    dense: Schedule | None,
    tol: Array | None,
    directions: Sequence[Job],
) -> tuple[Attempt, Array]:
    """The verdicts on the block, and the values and slopes of the probes, `(lanes, 1 + C, Q)`.

    Only one of the two means anything. A probe whose run did not finish has NaN.
    """
    takes_block, block, is_used, singles, are_stiff = work

    def one_round(state: tuple[Array, Attempt, Array]) -> tuple[Array, Attempt, Array]:
        attempt = state[1]
        both, stiff = pairs.paired(block, attempt)
        x, own, control, stiff = jax.tree.map(
            functools.partial(jnp.where, takes_block),
            (both.x, both.own, both.control, stiff),
            (singles.x, singles.own, singles.control, are_stiff),
        )
        lanes = block._replace(x=x, own=own, control=control)
        run, derivatives = runs = methods.either_way(lanes, directions, stiff, dense)
        judged = functools.partial(pairs.judged, dtype, block, tol, attempt, runs)
        attempt = lax.cond(takes_block, judged, lambda: attempt)
        truth = jnp.concatenate([run.values[:, None], derivatives.slopes], 1)
        truth = jnp.where((run.status == int(Status.OK))[:, None, None], truth, jnp.nan)
        return takes_block & (attempt.status == AGAIN).any(), attempt, truth

    first = pairs.untried(dtype, block, tol, directions)
    first = first._replace(status=jnp.where(is_used, first.status, np.int8(IDLE)))
    shape = len(singles.x), 1 + first.slopes.shape[1], first.values.shape[1]
    start = jnp.ones((), bool), first, jnp.zeros(shape, block.x.dtype)
    return lax.while_loop(lambda state: state[0], one_round, start)[1:]


def _with_direct(loop: _Loop, job: Job, attempt: Attempt, is_direct: Array) -> _Loop:
    """Count the states of a block that went direct, and note their errors and tolerances."""
    is_ok = is_direct & (attempt.status == int(Status.OK))
    error = by_output(attempt.error, attempt.target, job.schedule.picks.shape[1], jnp)
    largest = jnp.where(is_ok[None, :, None], jnp.stack([error, attempt.target.tol]), 0).max(1)
    counts = jnp.stack([is_direct, is_ok]).sum(1, dtype=np.int32)
    return loop._replace(largest=jnp.maximum(loop.largest, largest), counts=loop.counts + counts)
