"""The polynomial method for one cloud, as one loop around one compiled integrator.

Compiling the integrator is slow, so the program holds it only once, and each pass of the loop gives
it one block of states. The pilot states, and the states that *go direct* because no polynomial
serves them, get rounds of two runs until each has its verdict. A node or a state of the check needs
only one run: the pilot states have shown which settings are accurate, and the polynomial is a
second opinion on each. `growth.py` describes the phases. An accelerator needs far more lanes for a
whole cloud than for the search. So there a second loop, with an integrator of its own, takes a
cloud whose polynomial has failed.

Sensitivities are treated as further values, which are interpolated and checked like the others.

In the shapes, `C` counts the directions of the sensitivities, and `A` the axes of the polynomial's
unit cube.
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
from koopjax._solving.mapping import koopman
from koopjax._solving.mapping.growth import Growth, Phase, after_pilots, after_probes, next_probes
from koopjax._solving.mapping.pilots import Pilots, pilots_of, single_run_control
from koopjax._solving.mapping.plan import MAX_AXES, CloudPlan
from koopjax._solving.mapping.region import survey

_Store = TypeVar("_Store")

Keep = Callable[[_Store, Array, Attempt], _Store]
"""A function `keep(store, rows, attempt)` that adds a block of integrated states to a store. `rows`
holds their positions in the cloud, and is past its end for a place that holds no state.
"""


class Outcome(NamedTuple, Generic[_Store]):
    """The result of a search: a polynomial for some states, and a store that holds the others."""

    # It gives the values and their sensitivities, `(1 + C, Q)`. It has no terms if it failed.
    polynomial: Interpolant
    z: Array  # (A, N) The states in the polynomial's unit cube.
    is_mapped: Array  # (N,) Which states the polynomial serves. The others went to the store.
    error: Array  # (k,) The largest error in each output, among the states that are ok.
    tol: Array  # (k,) The largest tolerance that any state that is ok was held to.
    counts: Array  # (3,) How many states each of the `METHODS` served.
    store: _Store


class _SearchState(NamedTuple, Generic[_Store]):
    """The carry of the search's loop."""

    growth: Growth
    pilots: Pilots
    series: Array | None  # The result of `koopman.series`, or None if the plan has no operator.
    largest: Array  # (2, k) The largest error and tolerance of the states that went direct.
    counts: Array  # (2,) How many states went direct, and how many of those are ok.
    store: _Store


def search(
    dtype: np.dtype,
    plan: CloudPlan,
    job: Job,
    dense: Schedule | None,
    tol: Array | None,
    directions: Sequence[Job],
    keep: Keep[_Store],
    store: _Store,
) -> Outcome[_Store]:
    """Find a polynomial for the states of `job`, and integrate those that it cannot serve.

    No transformation may reach this function: its callers give it rules for `vmap` and derivatives.

    Args:
        dtype: The dtype of the result.
        plan: The sizes and the choices for this cloud.
        job: The states, with a schedule that has no outputs inside its segments.
        dense: A schedule with outputs inside its segments, for the explicit method, or None.
        tol: The tolerance `(1, k)`, or None for the default.
        directions: The tangents of the job along which sensitivities are wanted, with one entry for
            each order. All the states must share them.
        keep: The function that adds each block of integrated states to the store.
        store: The store before any state is added.
    """
    count, m = batch.state_count(job), job.system.m
    # Without the barrier, XLA would spend many seconds on folding states that are constants.
    parts = lax.optimization_barrier((job.x, job.per_state))
    points = jnp.concatenate([jnp.broadcast_to(a, (count, a.shape[1])).T for a in parts])
    cloud = survey(points, plan.edges)

    def job_at(points: Array) -> Job:
        """Return the job for other `points`, which are the columns of an array."""
        return job._replace(x=points[:m].T, per_state=points[m:].T)

    def next_block(growth: Growth, size: int = plan.block) -> Array:
        """Return the positions of the pilot states, or of the next states that go direct.

        A place that holds no state gets the position `count`, which is past the end of the cloud.
        """
        places = growth.done + jnp.arange(size, dtype=np.int32)
        pilot_rows = cloud.pilots.take(places, mode="fill", fill_value=count)
        outliers = cloud.outliers.take(places, mode="fill", fill_value=count)
        # A polynomial that has terms leaves only the outliers. Without one, every state goes
        # direct.
        direct = jnp.where(growth.polynomial.blocks > 0, outliers, places)
        return jnp.where(growth.phase == Phase.PILOTS, pilot_rows, direct)

    def one_pass(loop: _SearchState) -> _SearchState:
        """Integrate one block of states or one set of probes, and advance the search."""
        # Both a block and the probes are made ready, and the phase says which are integrated.
        growth, pilots = loop.growth, loop.pilots
        is_piloting, is_direct = growth.phase == Phase.PILOTS, growth.phase == Phase.DIRECT
        rows, probes = next_block(growth), next_probes(plan, growth, points, cloud)
        block, probe_job = job_at(points.take(rows, axis=1, mode="clip")), job_at(probes.points)
        is_run = probes.is_new & (growth.phase != Phase.OPERATOR)
        probe_job = probe_job._replace(control=single_run_control(pilots, is_run))
        work = _PassWork(is_piloting | is_direct, block, rows < count, probe_job, pilots.stiff)
        attempt, reference = _integrate_pass(dtype, work, dense, tol, directions)

        # The probes' values, from the integrator or the operator, extend or check the polynomial.
        reference, series = reference[: probes.z.shape[1]], loop.series
        if series is not None:
            is_operator = growth.phase == Phase.OPERATOR
            nodes = job_at(probes.points[:, : len(reference)])
            assemble = functools.partial(koopman.series, plan, nodes, directions, pilots.box)
            series = lax.cond(is_operator & (growth.done == 0), assemble, lambda: loop.series)
            by_matrix = functools.partial(
                koopman.propagate, plan, nodes, directions, pilots, series
            )
            reference = lax.cond(is_operator, by_matrix, lambda: reference)
        growth = after_probes(dtype, plan, growth, pilots, probes, reference)

        # A block's states become the pilot states, or else go into the store.
        pilots = lax.cond(is_piloting, lambda: pilots_of(block, attempt), lambda: pilots)
        growth = growth._replace(
            phase=jnp.where(is_piloting, after_pilots(plan, pilots), growth.phase),
            done=growth.done + plan.block * is_direct.astype(np.int32),
        )
        rows = jnp.where(is_direct, rows, count)
        loop = _count_direct(loop, job, attempt, rows < count)
        store = keep(loop.store, rows, attempt)
        return loop._replace(growth=growth, pilots=pilots, series=series, store=store)

    def wide_pass(size: int, loop: _SearchState) -> _SearchState:
        """Integrate the next `size` states of a cloud that has no polynomial."""
        rows = next_block(loop.growth, size)
        block = job_at(points.take(rows, axis=1, mode="clip"))
        attempt = pairs.until_judged(dtype, block, dense, tol, directions)
        loop = _count_direct(loop, job, attempt, rows < count)
        growth = loop.growth._replace(done=loop.growth.done + size)
        return loop._replace(growth=growth, store=keep(loop.store, rows, attempt))

    def has_states_left(loop: _SearchState) -> Array:
        return next_block(loop.growth)[0] < count

    def is_unfinished(loop: _SearchState) -> Array:
        """Return whether the first loop goes on.

        If the plan has a `wide_block`, a cloud with no polynomial is left to the second loop.
        """
        takes_the_rest = plan.wide_block is None or loop.growth.polynomial.blocks > 0
        return (loop.growth.phase != Phase.DIRECT) | (has_states_left(loop) & takes_the_rest)

    def untried_pilots() -> Pilots:
        """Return `Pilots` from before any round. Only their shapes are used."""
        block = job_at(points[:, cloud.pilots])
        return pilots_of(block, pairs.untried(dtype, block, tol, directions))

    pilots = jax.tree.map(jnp.zeros_like, jax.eval_shape(untried_pilots))
    coefficients = jnp.zeros((plan.terms, *pilots.tol.shape), points.dtype)
    dimension = cloud.region.dimension
    growth = Growth(
        phase=jnp.where(dimension <= MAX_AXES, np.int32(Phase.PILOTS), np.int32(Phase.DIRECT)),
        done=jnp.int32(0),
        polynomial=interpolation.zero(dimension, len(cloud.z), coefficients),
        by_operator=jnp.zeros((), bool),
        error=pilots.tol[0],
    )
    no_direct_states = jnp.zeros((2, job.system.k), points.dtype), jnp.zeros(2, np.int32)
    series = None if plan.operator_order is None else koopman.blank_series(plan, job, directions)
    last = lax.while_loop(
        is_unfinished, one_pass, _SearchState(growth, pilots, series, *no_direct_states, store)
    )
    if plan.wide_block is not None:
        last = lax.while_loop(has_states_left, functools.partial(wide_pass, plan.wide_block), last)

    # Join the errors, tolerances and counts of the mapped states to those of the direct ones.
    growth, serves = last.growth, last.growth.polynomial.blocks > 0
    of_mapped = jnp.stack([growth.error + last.pilots.error, last.pilots.tol[0]])
    of_mapped = of_mapped.reshape(2, -1, job.system.k).max(1)
    error, largest_tol = jnp.maximum(last.largest, jnp.where(serves, of_mapped, 0))
    served = count - last.counts[0]
    by_operator = jnp.where(growth.by_operator, served, 0)
    counts = jnp.stack([by_operator, served - by_operator, last.counts[1]])
    polynomial = interpolation.without_spare_terms(growth.polynomial)
    return Outcome(
        polynomial, cloud.z, cloud.inside & serves, error, largest_tol, counts, last.store
    )


class _PassWork(NamedTuple):
    """What one pass gives the integrator: rounds for a block, or else one run of each probe."""

    takes_block: Array  # Whether this pass integrates the block, and not the probes.
    block: Job
    is_used: Array  # (block,) Which places in the block hold a state.
    probe_job: Job  # The probes, with their control.
    are_stiff: Array  # Whether the probes take the implicit method.


def _integrate_pass(
    dtype: np.dtype,
    work: _PassWork,
    dense: Schedule | None,
    tol: Array | None,
    directions: Sequence[Job],
) -> tuple[Attempt, Array]:
    """Return the verdicts on the block, and the probes' values and sensitivities.

    The second result is `(lanes, 1 + C, Q)`, with NaN for a probe whose run did not finish. Only
    one of the two results means anything, and `work.takes_block` says which.
    """
    takes_block, block, is_used, probe_job, are_stiff = work

    def one_round(carry: tuple[Array, Attempt, Array]) -> tuple[Array, Attempt, Array]:
        """Run the integrator once. The carry holds whether to go on, and then the two results."""
        attempt = carry[1]
        paired, stiff = pairs.paired(block, attempt)
        x, per_state, control, stiff = jax.tree.map(
            functools.partial(jnp.where, takes_block),
            (paired.x, paired.per_state, paired.control, stiff),
            (probe_job.x, probe_job.per_state, probe_job.control, are_stiff),
        )
        lanes = block._replace(x=x, per_state=per_state, control=control)
        run, derivatives = runs = methods.either_way(lanes, directions, stiff, dense)
        judged = functools.partial(pairs.judged, dtype, block, tol, attempt, runs)
        attempt = lax.cond(takes_block, judged, lambda: attempt)
        reference = jnp.concatenate([run.values[:, None], derivatives.sensitivities], 1)
        reference = jnp.where((run.status == int(Status.OK))[:, None, None], reference, jnp.nan)
        return takes_block & (attempt.status == AGAIN).any(), attempt, reference

    first = pairs.untried(dtype, block, tol, directions)
    first = first._replace(status=jnp.where(is_used, first.status, np.int8(IDLE)))
    shape = len(probe_job.x), 1 + first.sensitivities.shape[1], first.values.shape[1]
    start = jnp.ones((), bool), first, jnp.zeros(shape, block.x.dtype)
    return lax.while_loop(lambda carry: carry[0], one_round, start)[1:]


def _count_direct(loop: _SearchState, job: Job, attempt: Attempt, is_direct: Array) -> _SearchState:
    """Count the states of a block that went direct, and note their errors and tolerances."""
    is_ok = is_direct & (attempt.status == int(Status.OK))
    error = by_output(attempt.error, attempt.target, job.schedule.picks.shape[1], jnp)
    largest = jnp.where(is_ok[None, :, None], jnp.stack([error, attempt.target.tol]), 0).max(1)
    counts = jnp.stack([is_direct, is_ok]).sum(1, dtype=np.int32)
    return loop._replace(largest=jnp.maximum(loop.largest, largest), counts=loop.counts + counts)
