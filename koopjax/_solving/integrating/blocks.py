"""A cloud's pending states, a block at a time, on the devices that hold them.

Each program here runs on all the devices at once, each on its own part of the cloud. Only counts,
largest errors and samples come to the host. But a lone CPU's arrays are the host's own memory. Its
blocks go to `direct.integrate`, and so share the programs that the sample has compiled.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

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


class Block(NamedTuple):
    """Some states of a cloud."""

    rows: Any
    points: Any
    found: Attempt


class Summary(NamedTuple):
    passed: Any
    failed: Any
    error: Any  # (Q,) Each value's largest, among the states that passed.


class Pending:
    """The states that are left to integrate, and the `results` so far.

    See `finishing.finish` for the arrays. A state's *rank* is its place among the pending states of
    its device, and `count` is the most that any device has.
    """

    def __init__(self, problem: OdeProblem, points: Array, pending: Array, values: Array) -> None:
        self._problem, self._points, self._sharding = problem, points, None
        if isinstance(sharding := points.sharding, NamedSharding):
            self._sharding = NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:1]))
        self._rows = np.flatnonzero(pending) if is_viewable(points) else None
        if self._rows is None:
            (self._ranks, status), counts = self._call(_ranked, (pending,))
        else:
            device = values.device if values.committed else None
            status, counts = jax.device_put(np.zeros(len(points), np.int8), device), len(self._rows)
        self.results, self.count = (values, status), int(np.max(counts))

    def integrate(self, ranks: np.ndarray, size: int, settings: Settings) -> Block:
        """The pending states with these ranks on each device, in a block of up to this `size`."""
        if self._rows is not None:
            points = np.asarray(self._points).take(rows := self._rows[ranks], axis=0)
            return Block(rows, points, direct.integrate(self._problem, points, settings))
        wanted = np.pad(ranks, (0, size - len(ranks)), constant_values=self.count).astype(np.int32)
        cloud, first = (self._points, self._ranks), calls.untried(1, settings)
        block = self._call(_take, cloud, wanted, first)[0]

        def one_round(before: Attempt, settings: Settings) -> Attempt:
            own, stiff = (block.points, calls.carried(before)), settings.stiff
            shared = self._job(not stiff), settings.limits(), settings.target
            after = self._call(_one_round, own, *shared, static=(stiff, self._problem.dtype))[0]
            return after if before.run is None else self._call(_merged, (before, after))[0]

        def count_due(found: Attempt) -> list[int]:
            return self._call(_count_due, (calls.carried(found),))[1].sum(0).tolist()

        return block._replace(
            found=direct.until_judged(one_round, count_due, block.found, settings)
        )

    def keep(self, block: Block, size: int) -> Summary:
        """Put a block into the `results`."""
        found = block.found
        own: Any = block.rows, (found.values, found.status)
        if self._rows is None:
            passed, failed, error = self._call(_summary, (found.status, found.error))[1]
            summary = Summary(passed.sum(), failed.sum(), error.max(0))
        else:  # The host's blocks may be short, and each length would compile anew.
            summary, spare = _summary((found.status, found.error))[1], (0, size - len(block.rows))
            rows = np.pad(block.rows, spare, constant_values=len(self._points))
            own = rows, (np.pad(found.values, (spare, (0, 0))), np.pad(found.status, spare))
        self.results = self._call(_put, (self.results, *own), donate=True)[0]
        return summary

    def verdicts(self, block: Block, count: int) -> Attempt:
        """What `direct.learned` needs of the first states of a block."""
        if self._rows is not None:
            return block.found
        found = self._call(_first, (calls.carried(block.found),), static=(count,))[1]
        return jax.tree.map(np.concatenate, found)

    def failures(self, block: Block) -> Block:
        """The state that failed first on each device, where one did."""
        picked = jax.tree.map(np.concatenate, self._call(_first_failure, (block,))[1])
        return jax.tree.map(lambda a: a[picked.found.status > 0], picked)

    def _job(self, interpolate: bool) -> Job:
        return self._problem.job(np.zeros((0, self._problem.m)), None, interpolate)

    def _call(
        self, function: Any, own: Any, *shared: Any, static: Any = (), donate: bool = False
    ) -> tuple[Any, Any]:
        """`function(*static, own, *shared)` on each device's part of the arrays in `own`.

        It returns new arrays of that kind, and a summary. The summaries of all the devices are
        stacked, and come to the host. With `donate`, the first thing in `own` is used up.
        """
        layout, axes = None, None
        if self._sharding is not None:
            mine, common = self._sharding.spec, PartitionSpec()
            layout = self._sharding.mesh, (mine, mine, common), (mine, common)
            axes = mine[0] if mine else None
        fixed, given = (function, static, axes), (own[0], own[1:], shared)
        own, summary = on_each_device(_summarised, fixed, layout, *given, donate=donate)
        return own, jax.tree.map(lambda a: np.asarray(a.addressable_data(0)), summary)


def _summarised(
    function: Callable[..., Any], static: Any, axes: Any, first: Any, others: Any, shared: Any
) -> tuple[Any, Any]:
    own, summary = function(*static, (first, *others), *shared)
    return own, jax.tree.map(lambda a: lax.all_gather(a, axes) if axes else a[None], summary)


def _ranked(own: tuple[Array]) -> Any:
    """How many states are pending up to each one, a status for each, and how many there are."""
    (pending,) = own
    ranks = jnp.cumsum(pending, dtype=np.int32)
    return (ranks, jnp.zeros(len(pending), np.int8)), pending.sum()


def _take(cloud: tuple[Array, Array], wanted: Array, first: Attempt) -> Any:
    """A rank that no state has gives a row past the end, which stays idle."""
    points, ranks = cloud
    rows = jnp.searchsorted(ranks, wanted + 1)
    found = jax.tree.map(lambda a: jnp.broadcast_to(a, rows.shape), first)
    found = found._replace(status=jnp.where(rows < len(points), found.status, np.int8(IDLE)))
    chosen = points.take(rows, axis=0, mode="clip").astype(working_dtype())
    return Block(rows, chosen, found), None


def _one_round(
    stiff: bool, dtype: np.dtype, own: tuple[Array, Attempt], job: Job, limits: Any, target: Target
) -> Any:
    """States that are not due for this method come back as `IDLE`."""
    (points, before), width = own, batch.lane_count(job, None, stiff)
    due = calls.is_due(before, stiff)
    local_tol = jnp.where(due, before.local_tol, 0)

    def run(effort: Array, is_coarse: Array) -> tuple[Array, Runs]:
        # Lanes wait for their slowest, so like goes beside like, and idle states come last.
        order = jnp.argsort(jnp.where(due, effort, jnp.inf), stable=False)
        lanes = calls.Lanes(
            points[order], local_tol[order], before.explicit_steps[order], is_coarse
        )
        found = calls.runs(stiff, width, lanes, job, limits, [])
        places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
        found = jax.tree.map(lambda a: a[places], found)
        return found[0].steps, found

    is_coarse = jnp.array([True, False] if job.options.check else [True])
    stacked = lax.scan(run, before.steps, is_coarse)[1]  # A loop compiles the run only once.
    runs = [jax.tree.map(operator.itemgetter(i), stacked) for i in range(len(is_coarse))]
    after = calls.verdicts(dtype, (points, before, runs), job, target)
    return calls.with_run(after, runs[-1][0]), None


def _merged(own: tuple[Attempt, Attempt]) -> Any:
    before, after = own
    return by_state(after.status != IDLE, after, before), None


def _count_due(own: tuple[Attempt]) -> Any:
    return None, jnp.stack([calls.is_due(own[0], stiff).sum() for stiff in (False, True)])


def _put(own: Any) -> Any:
    """Rows past the end of the cloud are left out."""
    results, rows, parts = own
    both = zip(results, parts, strict=True)
    return tuple(a.at[rows].set(part.astype(a.dtype), mode="drop") for a, part in both), None


def _summary(own: tuple[Array, Array]) -> tuple[None, Summary]:
    status, error = own
    good = status == int(Status.OK)
    largest = error.max(0, where=good[:, None], initial=0)
    return None, Summary(good.sum(), (status > 0).sum(), largest)


def _first(count: int, own: tuple[Attempt]) -> Any:
    return None, jax.tree.map(lambda a: a[:count], own[0])


def _first_failure(own: tuple[Block]) -> Any:
    found = own[0].found
    row = jnp.argmin(jnp.where(found.status > 0, abs(found.run.reached), jnp.inf), keepdims=True)
    return None, jax.tree.map(lambda a: a[row], own[0])
