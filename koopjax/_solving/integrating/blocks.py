"""A cloud's pending states, a block at a time, on the devices that hold them.

Each program here runs on all the devices at once, each on its own part of the cloud. Only counts,
largest errors and samples come to the host. But a lone CPU's arrays are the host's own memory. Its
blocks go to `direct.integrate`, and so share the programs that the sample has compiled.

The programs are the private functions at the end, and `Pending._call` runs them. Each takes a tuple
of arrays with a row for each state. It returns a pair: new arrays of that kind, and a summary for
the host. Either may be None.
"""

import operator
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from koopjax._checks import working_dtype
from koopjax._compiling import on_each_device
from koopjax._memory import is_viewable
from koopjax._ode import batch
from koopjax._ode.job import Job
from koopjax._ode.methods import by_state
from koopjax._ode.status import IDLE, Status
from koopjax._solving.integrating import calls, direct
from koopjax._solving.integrating.calls import Settings
from koopjax._solving.integrating.pairs import Attempt, Runs
from koopjax._solving.integrating.tolerance import Target
from koopjax._solving.problem import OdeProblem
from koopjax._types import AnyArray, Indices, Mask, PyTree

_Program = Callable[..., tuple[PyTree, PyTree]]
"""A function that one device runs, and that returns per-state arrays and a summary."""


class Block(NamedTuple):
    """Some states of a cloud, and what their rounds have found."""

    rows: AnyArray  # Each state's row in its device's part of the cloud.
    points: AnyArray  # (m + v,) Each initial state, followed by its per-state parameters.
    attempt: Attempt


class BlockSummary(NamedTuple):
    """How many states of a block passed and failed, and how accurate they are."""

    passed: int | AnyArray
    failed: int | AnyArray
    error: AnyArray  # (Q,) Each value's largest error, among the states that passed.


class Pending:
    """The states that are left to integrate, and the `results` so far: values and statuses.

    See `finishing.finish` for the arrays. A state's *rank* is its place among the pending states of
    its device, and `count` is the largest number of pending states on any device.
    """

    def __init__(self, problem: OdeProblem, points: Array, pending: Mask, values: Array) -> None:
        self._problem, self._points, self._sharding = problem, points, None
        if isinstance(sharding := points.sharding, NamedSharding):
            self._sharding = NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:1]))
        # The rows of the pending states are listed only if the host can read the points in place.
        self._rows = np.flatnonzero(pending) if is_viewable(points) else None
        if self._rows is None:
            (self._ranks, status), counts = self._call(_ranked, (pending,))
        else:
            device = values.device if values.committed else None
            status, counts = jax.device_put(np.zeros(len(points), np.int8), device), len(self._rows)
        self.results, self.count = (values, status), int(np.max(counts))

    def integrate(self, ranks: np.ndarray, size: int, settings: Settings) -> Block:
        """Integrate the states with these `ranks` on each device, in a block of up to `size`."""
        if self._rows is not None:
            points = np.asarray(self._points).take(rows := self._rows[ranks], axis=0)
            return Block(rows, points, direct.integrate(self._problem, points, settings))
        # No state has the rank `self.count`, so the places that are padded with it stay idle.
        wanted = np.pad(ranks, (0, size - len(ranks)), constant_values=self.count).astype(np.int32)
        cloud, first = (self._points, self._ranks), calls.untried(1, settings)
        block = self._call(_take, cloud, wanted, first)[0]

        def one_round(before: Attempt, settings: Settings) -> Attempt:
            """Make a round on the devices, and return the block's updated progress."""
            per_state, stiff = (block.points, calls.for_next_round(before)), settings.stiff
            shared = self._job(interpolate=not stiff), settings.limits(), settings.target
            static = stiff, self._problem.dtype
            after = self._call(_one_round, per_state, *shared, static=static)[0]
            return after if before.run is None else self._call(_merged, (before, after))[0]

        def count_due(attempt: Attempt) -> list[int]:
            """Count the states that are due for the explicit method, and for the implicit one."""
            return self._call(_count_due, (calls.for_next_round(attempt),))[1].sum(0).tolist()

        return block._replace(
            attempt=direct.until_judged(one_round, count_due, block.attempt, settings)
        )

    def keep(self, block: Block, size: int) -> BlockSummary:
        """Write a block of up to `size` states into the `results`, and return its summary."""
        attempt = block.attempt
        per_state: PyTree = block.rows, (attempt.values, attempt.status)
        if self._rows is None:
            passed, failed, error = self._call(_summary, (attempt.status, attempt.error))[1]
            summary = BlockSummary(passed.sum(), failed.sum(), error.max(0))
        else:  # The host's blocks may be short, and each length would compile anew.
            summary = _summary((attempt.status, attempt.error))[1]
            padding = 0, size - len(block.rows)
            rows = np.pad(block.rows, padding, constant_values=len(self._points))
            per_state = (
                rows,
                (np.pad(attempt.values, (padding, (0, 0))), np.pad(attempt.status, padding)),
            )
        self.results = self._call(_put, (self.results, *per_state), donate=True)[0]
        return summary

    def verdicts(self, block: Block, count: int) -> Attempt:
        """Return what `direct.learned` needs of a block's first `count` states, on the host."""
        if self._rows is not None:
            return block.attempt
        attempt = self._call(_first, (calls.for_next_round(block.attempt),), static=(count,))[1]
        return jax.tree.map(np.concatenate, attempt)

    def failures(self, block: Block) -> Block:
        """Return the state of a block that failed earliest, on each device where one did."""
        picked = jax.tree.map(np.concatenate, self._call(_first_failure, (block,))[1])
        return jax.tree.map(lambda a: a[picked.attempt.status > 0], picked)

    def _job(self, *, interpolate: bool) -> Job:
        """Return the problem's job without any states, for all the lanes to share."""
        return self._problem.job(np.zeros((0, self._problem.m)), None, interpolate=interpolate)

    def _call(
        self,
        function: _Program,
        per_state: tuple[PyTree, ...],
        *shared: PyTree,
        static: tuple[Hashable, ...] = (),
        donate: bool = False,
    ) -> tuple[PyTree, PyTree]:
        """Call `function(*static, per_state, *shared)` on each device's part of `per_state`.

        Return the new per-state arrays, which stay on the devices, and the summaries of all the
        devices, stacked on the host. With `donate`, the first entry of `per_state` is used up.
        """
        layout, axes = None, None
        if self._sharding is not None:
            split, replicated = self._sharding.spec, PartitionSpec()
            layout = self._sharding.mesh, (split, split, replicated), (split, replicated)
            axes = split[0] if split else None
        fixed, arguments = (function, static, axes), (per_state[0], per_state[1:], shared)
        per_state, summary = on_each_device(_summarised, fixed, layout, *arguments, donate=donate)
        return per_state, jax.tree.map(lambda a: np.asarray(a.addressable_data(0)), summary)


def _summarised(
    function: _Program,
    static: tuple[Hashable, ...],
    axes: str | tuple[str, ...] | None,
    first: PyTree,
    others: tuple[PyTree, ...],
    shared: tuple[PyTree, ...],
) -> tuple[PyTree, PyTree]:
    """Run a program on one device, and stack the summaries of the devices along the mesh `axes`.

    The `first` of the per-state arrays comes apart from the `others`, so that it can be donated.
    """
    per_state, summary = function(*static, (first, *others), *shared)
    return per_state, jax.tree.map(lambda a: lax.all_gather(a, axes) if axes else a[None], summary)


def _ranked(per_state: tuple[Mask]) -> tuple[tuple[Array, Array], Array]:
    """Return the running count of pending states and blank statuses. The summary is the total."""
    (pending,) = per_state
    ranks = jnp.cumsum(pending, dtype=np.int32)
    return (ranks, jnp.zeros(len(pending), np.int8)), pending.sum()


def _take(cloud: tuple[Array, Array], wanted: Array, first: Attempt) -> tuple[Block, None]:
    """Gather the states with the `wanted` ranks into a block, each with the attempt `first`.

    `cloud` holds the points and the running count of `_ranked`. A rank that no state has gives a
    row past the end, which stays idle.
    """
    points, ranks = cloud
    rows = jnp.searchsorted(ranks, wanted + 1)
    attempt = jax.tree.map(lambda a: jnp.broadcast_to(a, rows.shape), first)
    attempt = attempt._replace(status=jnp.where(rows < len(points), attempt.status, np.int8(IDLE)))
    chosen = points.take(rows, axis=0, mode="clip").astype(working_dtype())
    return Block(rows, chosen, attempt), None


def _one_round(
    stiff: bool,
    dtype: np.dtype,
    per_state: tuple[Array, Attempt],
    job: Job,
    limits: dict[str, Array],
    target: Target,
) -> tuple[Attempt, None]:
    """Make one round for a block's points, and return their progress after it.

    `per_state` holds the points and their progress so far. States that are not due for the method
    that `stiff` names come back as `IDLE`.
    """
    (points, before), width = per_state, batch.lane_count(job, None, stiff)
    due = calls.is_due(before, stiff)
    local_tol = jnp.where(due, before.local_tol, 0)  # A local tolerance of zero leaves a lane idle.

    def run(effort: Array, is_coarse: Array) -> tuple[Array, Runs]:
        """Make one run of each state. `effort` is the steps that each took in the run before."""
        # Lanes wait for their slowest, so the states are sorted by effort, with idle ones last.
        order = jnp.argsort(jnp.where(due, effort, jnp.inf), stable=False)
        lanes = calls.Lanes(
            points[order], local_tol[order], before.explicit_steps[order], is_coarse
        )
        lane_runs = calls.runs(stiff, width, lanes, job, limits, [])
        places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
        lane_runs = jax.tree.map(lambda a: a[places], lane_runs)
        return lane_runs[0].steps, lane_runs

    is_coarse = jnp.array([True, False] if job.options.check else [True])
    stacked = lax.scan(run, before.steps, is_coarse)[1]  # A loop compiles the run only once.
    runs = [jax.tree.map(operator.itemgetter(i), stacked) for i in range(len(is_coarse))]
    after = calls.verdicts(dtype, (points, before, runs), job, target)
    return calls.with_run(after, runs[-1][0]), None  # `runs[-1][0]` is the fine `Run`.


def _merged(per_state: tuple[Attempt, Attempt]) -> tuple[Attempt, None]:
    """Merge the attempts from before and after a round. An idle state keeps its earlier record."""
    before, after = per_state
    return by_state(after.status != IDLE, after, before), None


def _count_due(per_state: tuple[Attempt]) -> tuple[None, Array]:
    """Count the states that wait for the explicit method, and those that wait for the implicit."""
    return None, jnp.stack([calls.is_due(per_state[0], stiff).sum() for stiff in (False, True)])


def _put(
    per_state: tuple[tuple[Array, Array], Indices, tuple[Array, Array]],
) -> tuple[tuple[Array, ...], None]:
    """Write a block's values and statuses into their rows of the results.

    Rows past the end of the cloud are left out.
    """
    results, rows, parts = per_state
    pairs = zip(results, parts, strict=True)
    return tuple(a.at[rows].set(part.astype(a.dtype), mode="drop") for a, part in pairs), None


def _summary(per_state: tuple[Array, Array]) -> tuple[None, BlockSummary]:
    """Summarise a block from its statuses and its errors."""
    status, error = per_state
    good = status == int(Status.OK)
    largest = error.max(0, where=good[:, None], initial=0)
    return None, BlockSummary(good.sum(), (status > 0).sum(), largest)


def _first(count: int, per_state: tuple[Attempt]) -> tuple[None, Attempt]:
    """Return the first `count` states of an attempt, as a summary."""
    return None, jax.tree.map(lambda a: a[:count], per_state[0])


def _first_failure(per_state: tuple[Block]) -> tuple[None, Block]:
    """Return the state that failed at the earliest time, or else the first state, as a summary."""
    attempt = per_state[0].attempt
    row = jnp.argmin(
        jnp.where(attempt.status > 0, abs(attempt.run.reached), jnp.inf), keepdims=True
    )
    return None, jax.tree.map(lambda a: a[row], per_state[0])
